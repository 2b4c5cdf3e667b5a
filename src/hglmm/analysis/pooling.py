"""Rubin's rules for fits to multiply imputed data."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, check_alpha, quoted
from hglmm.results.fit import Fit
from hglmm.results.noted import with_notes
from hglmm.results.tidy import exponentiated
from hglmm.results.wald import Degrees, critical_value, two_sided

_UNADJUSTED = "These p-values and limits are for one comparison at a time, whatever adjustment the tables had."


def pool(results: Iterable[Fit] | Iterable[pd.DataFrame], *, df: Degrees = None, alpha: float = 0.05) -> pd.DataFrame:
    """Combine the results from multiply imputed data by Rubin's rules, with Barnard and Rubin's degrees of freedom.

    The table has `estimate`, `se`, `lower`, `upper`, `statistic`, `df`, `pvalue`, and `missing_information`: the
    fraction of information that the missing values cost.

    Args:
        results: A fit to each completed table; or from each fit a table of `marginal_means` or of `contrast`. Ratios
            are pooled as logarithms.
        df: For fits, the degrees of freedom that complete data would have, as in `Fit.tidy`.
        alpha: One minus the level of the limits.
    """
    check_alpha(alpha)
    given = [] if isinstance(results, Fit | pd.DataFrame) else list(results)
    if len(given) < 2:
        raise InputError("pool takes a list of two results or more: one for each imputed table.")
    if all(isinstance(one, Fit) for one in given):
        fits = [one for one in given if isinstance(one, Fit)]
        _check_fits(fits)
        return _rubin([fit.tidy(df=df).set_index("term") for fit in fits], alpha)
    tables = [one for one in given if isinstance(one, pd.DataFrame) and {"estimate", "se", "df"} <= set(one)]
    if len(tables) < len(given):
        raise InputError("pool takes either fits, or tables with estimate, se and df, as marginal_means gives.")
    if df is not None:
        raise InputError("A table has its own degrees of freedom. Give df= to marginal_means, and not to pool.")
    tables = [table.set_index("term") if "term" in table else table for table in tables]
    notes = [_UNADJUSTED] if "pvalue" in tables[0] and len(tables[0]) > 1 else []
    if all(_is_symmetric(table, np.asarray) for table in tables):
        return with_notes(_rubin(tables, alpha), notes)
    if not all(_is_symmetric(table, np.log) for table in tables):
        raise InputError("These estimates are skewed, so Rubin's rules do not hold. Pool the tables of kind='link'.")
    logs = [table.assign(estimate=np.log(table["estimate"]), se=table["se"] / table["estimate"]) for table in tables]
    return with_notes(exponentiated(_rubin(logs, alpha)), notes)


def _check_fits(fits: Sequence[Fit]) -> None:
    for what in ("formula", "family", "link", "estimator", "nobs"):
        if len(found := dict.fromkeys("".join(str(getattr(fit, what)).split()) for fit in fits)) > 1:
            raise InputError(f"These fits cannot be pooled, since they differ in their {what}: {quoted(found)}.")
    if len(found := dict.fromkeys(str(fit.design.residual) for fit in fits)) > 1:
        raise InputError(f"These fits cannot be pooled, since they differ in their residual: {quoted(found)}.")
    if failed := [place for place, fit in enumerate(fits) if not fit.converged]:
        raise InputError(f"The fits at {quoted(failed)} in the list did not converge, so they cannot be pooled.")


def _is_symmetric(table: pd.DataFrame, scale: Callable[[Array], Array]) -> bool:
    """Whether each estimate lies midway between its limits on this scale."""
    if not {"lower", "upper"} <= set(table):
        return True
    with np.errstate(all="ignore"):
        lower, centre, upper = scale(table[["lower", "estimate", "upper"]].dropna().to_numpy(float).T)
        return bool((np.abs(lower + upper - 2 * centre) <= 1e-6 * (upper - lower)).all())


def _rubin(tables: Sequence[pd.DataFrame], alpha: float) -> pd.DataFrame:
    index, count = tables[0].index, len(tables)
    for table in tables:
        if not table.index.equals(index):
            unlike = table.index.symmetric_difference(index, sort=False)
            cause = f"only some have {quoted(unlike)}" if len(unlike) else "their rows are in different orders"
            raise InputError(f"These results cannot be pooled, since {cause}. Give each table the same levels.")

    def column(name: str) -> Array:
        return np.array([table[name].to_numpy(float) for table in tables])

    between = (1 + 1 / count) * column("estimate").var(axis=0, ddof=1)
    total = (column("se") ** 2).mean(axis=0) + between
    share = between / total
    complete = np.minimum(np.nan_to_num(column("df"), nan=np.inf), 1e15).mean(axis=0)
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    degrees = 1 / (share**2 / (count - 1) + 1 / observed)
    centre, error = column("estimate").mean(axis=0), np.sqrt(total)
    reach = critical_value(alpha, degrees) * error
    found = {"estimate": centre, "se": error, "lower": centre - reach, "upper": centre + reach}
    found |= {"statistic": centre / error, "df": degrees, "pvalue": two_sided(centre / error, degrees)}
    return pd.DataFrame(found | {"missing_information": share + 2 * (1 - share) / (degrees + 3)}, index)
