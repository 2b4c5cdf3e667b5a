"""The pairs among several means, and their p-values and limits adjusted for how many there are."""

import numpy as np
import pandas as pd

from hglmm.analysis import dunnett, tukey
from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, choose, unknown
from hglmm.results.wald import critical_value
from hglmm.tables.levels import Levels

ADJUSTMENTS = ("tukey", "dunnett", "bonferroni", "holm", "none")


def choose_adjustment(adjust: str, control: object) -> str:
    """Return the adjustment to make. Against a `control`, Dunnett's takes the place of Tukey's."""
    if choose("adjustment", adjust, ADJUSTMENTS) == "dunnett" and control is None:
        raise InputError("Dunnett's method compares each level with one. Name that with control=.")
    return "dunnett" if control is not None and adjust == "tukey" else adjust


def pair_labels(means: pd.Index, contrast: str | None, control: object = None) -> tuple[Index, Index, pd.Index]:
    """Return the first and the second of each pair of means, and the pairs' labels. A `control` is every second."""
    first, second = np.triu_indices(len(means), 1)
    if control is not None:
        first = np.delete(np.arange(len(means)), place := _place_of(control, means))
        second = np.full(len(first), place)
    sign = "-" if contrast in (None, "difference") else "/"
    names = [", ".join(map(str, label)) if means.nlevels > 1 else str(label) for label in means]
    return first, second, pd.Index([f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)])


def _place_of(control: object, means: pd.Index) -> int:
    if means.nlevels > 1:
        return list(means).index(
            choose("control", tuple(control) if isinstance(control, list | tuple) else control, list(means))
        )
    place = Levels(means).codes(pd.Series([control]))[0]
    if place < 0:
        raise unknown("control", control, [str(label) for label in means])
    return int(place)


def _by_dunnett(table: pd.DataFrame, covariance: Array, alpha: float) -> tuple[Array, Array]:
    """Return the p-values and the critical values of comparisons that have this `covariance`."""
    known = table["pvalue"].notna().to_numpy()
    deviations, raw = np.sqrt(covariance.diagonal()[known]), table["pvalue"].to_numpy()
    loadings = dunnett.common_factor(covariance[np.ix_(known, known)] / np.outer(deviations, deviations))
    p, critical, degrees = raw.copy(), raw.copy(), table["df"].to_numpy()[known]
    p[known] = dunnett.tail(np.minimum(table["statistic"].abs().to_numpy()[known], 1e100), loadings, degrees)
    critical[known] = dunnett.critical(alpha, loadings, degrees)
    return np.clip(p, raw, known.sum() * raw), critical


def adjusted(
    table: pd.DataFrame, adjust: str, means: int, alpha: float, covariance: Array | None = None
) -> pd.DataFrame:
    """Return the table of the pairs among so many `means`, adjusted. Holm's method takes Bonferroni's limits.

    Dunnett's needs the `covariance` of the pairs.
    """
    if adjust == "none" or table["pvalue"].count() < 2:
        return table
    p, degrees, count = table["pvalue"].to_numpy(), table["df"].to_numpy(), max(int(table["pvalue"].count()), 1)
    critical = critical_value(alpha / count, degrees)
    if adjust == "tukey":
        degrees = np.minimum(np.nan_to_num(degrees, nan=np.nanmin(degrees)), 1e15)
        distinct, place = np.unique(degrees.round(4), return_inverse=True)
        critical = tukey.critical(alpha, means, distinct)[place] / np.sqrt(2)
        ranges = np.sqrt(2) * np.nan_to_num(table["statistic"].abs().to_numpy(), posinf=1e100)
        p = np.clip(tukey.tail(ranges, means, degrees), p, count * p)
    elif adjust == "dunnett":
        assert covariance is not None
        p, critical = _by_dunnett(table, covariance, alpha)
    elif adjust == "holm":
        order, p = np.argsort(p), p.copy()
        p[order] = np.maximum.accumulate((count - np.arange(len(p))) * p[order])
    else:
        p = count * p
    reach = critical * table["se"]
    return table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach, pvalue=np.minimum(p, 1))
