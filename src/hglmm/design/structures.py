"""Covariance structures over the levels of a factor: glmmTMB's in the formula, and mmrm's for the residual."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, check_count, listing, quoted, rows_at
from hglmm.design.catalog import Arguments, learn_groups
from hglmm.design.fixed import Coding
from hglmm.design.formula.expressions import Categorical, Expression, Scope
from hglmm.design.formula.parser import Call, Grouping
from hglmm.tables.columns import refuse
from hglmm.tables.levels import Levels
from hglmm.terms.amplitudes.base import Amplitude
from hglmm.terms.amplitudes.diagonal import Diagonal
from hglmm.terms.amplitudes.factors import Factors
from hglmm.terms.amplitudes.structured import Autoregressive, CompoundSymmetry, Identity, Toeplitz
from hglmm.terms.amplitudes.unstructured import Unstructured
from hglmm.terms.pattern import Pattern

Builder = Callable[[Sequence[str], Array, float], Amplitude]
OF_RESIDUALS: dict[str, Builder] = {
    "us": Unstructured,
    "cs": partial(CompoundSymmetry, heterogeneous=False),
    "csh": partial(CompoundSymmetry, heterogeneous=True),
    "ar1": partial(Autoregressive, heterogeneous=False),
    "ar1h": partial(Autoregressive, heterogeneous=True),
    "toep": partial(Toeplitz, heterogeneous=False),
    "toeph": partial(Toeplitz, heterogeneous=True),
}
"""By mmrm's names."""
OF_EFFECTS: dict[str, Builder] = {
    "us": Unstructured,
    "diag": Diagonal,
    "homdiag": partial(Identity, heterogeneous=False),
    "cs": OF_RESIDUALS["csh"],
    "homcs": OF_RESIDUALS["cs"],
    "toep": OF_RESIDUALS["toeph"],
    "homtoep": OF_RESIDUALS["toep"],
    "ar1": OF_RESIDUALS["ar1"],
    "hetar1": OF_RESIDUALS["ar1h"],
}
"""By glmmTMB's names, which differ."""
MOST_LEVELS, MOST_UNSTRUCTURED = 100, 30


def amplitude_of(written: Grouping, coding: Coding | None, scope: Scope) -> tuple[Amplitude, list[str]]:
    """Return the amplitude of a term such as cs(0 + visit | id), with any notes."""
    names, loadings = (coding.names, coding.matrix) if coding else ([""], np.ones((len(scope.frame), 1)))
    if written.rank:
        return Factors([name or "Intercept" for name in _level_names(coding, names)], written.rank, 1.0), []
    if len(names) == 1 and written.structure in ("us", "diag", "homdiag"):
        return Diagonal(names, loadings, 1.0), []
    if coding is None or len(names) == 1:
        raise InputError("It needs several effects. If the visits are numbers, write 0 + factor(visit) before the bar.")
    amplitude = OF_EFFECTS[written.structure](names, loadings, 1.0)
    if not getattr(amplitude, "uses_order", False):
        return amplitude, []
    if "Intercept" in names or len(coding.levels) != 1 or len(written.effects.factors) != 1:
        visit, subject = next(iter(written.effects.factors)), written.groups[-1].text
        raise InputError(
            f"It needs one factor and no intercept, as in {written.structure}(0 + {visit} | {subject}). For the "
            f"covariance of Gaussian residuals, as in mmrm, give residual='{written.structure}({visit} | {subject})'."
        )
    ((text, levels),) = coding.levels.items()
    return amplitude, _check_visits(written.effects.factors[text], levels, scope, uses_order=True)


def _level_names(coding: Coding | None, names: Sequence[str]) -> Sequence[str]:
    """Return the bare levels, if the effects are those of one factor; or else their `names`."""
    levels = [list(map(str, one.labels)) for one in coding.levels.values()] if coding else []
    return levels[0] if len(levels) == 1 and len(levels[0]) == len(names) and "Intercept" not in names else names


def _declared(visit: Expression, scope: Scope) -> list | None:
    """Return the levels of a factor, if the user has put them in order."""
    value = visit.value(scope)
    if isinstance(value, Categorical) and value.options.get("levels") is not None:
        return list(value.options["levels"])
    column = visit.series(scope)
    return list(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else None


def _check_visits(visit: Expression, levels: Levels, scope: Scope, *, uses_order: bool) -> list[str]:
    """Refuse a level that no row has, and return a note if the order of the levels is doubtful."""
    declared, seen = _declared(visit, scope), Levels.of(visit.series(scope))
    absent = (
        [one for one, code in zip(declared, seen.codes(pd.Series(declared)), strict=True) if code < 0]
        if declared
        else []
    )
    if absent:
        raise InputError(
            f"No subject has {quoted(absent)} of '{visit.text}'. Remove that level; lags then count the levels that "
            "remain. For lags in real time, use a term such as ar1(time, by=id)."
        )
    labels = levels.labels
    are_numbers = all(isinstance(one, int | float | np.number) for one in labels)
    if uses_order and are_numbers and not np.allclose(np.diff(labels), np.diff(labels)[:1]):
        return [
            f"The values of '{visit.text}' are unevenly spaced, but each counts as one step from the last: "
            f"{listing(map(str, labels), 30)}. For lags in real time, use a term such as ar1({visit.text}, by=id)."
        ]
    if declared or not all(isinstance(one, str) for one in labels):
        return []
    pieces = [re.split(r"(-?\d+\.?\d*)", one) for one in labels]
    naturally = [[float(part) if place % 2 else part for place, part in enumerate(one)] for one in pieces]
    are_alike = len({tuple(one[::2]) for one in pieces}) == 1
    if naturally == sorted(naturally) and (are_alike or not uses_order):
        return []
    return [
        f"The levels of '{visit.text}' are taken in the order of their text: {listing(labels, 30, width=400)}. For "
        f"another order, write factor({visit.text}, levels=[...]), or use an ordered pandas Categorical."
    ]


@dataclass(frozen=True)
class Indicators:
    """Loadings that are 1 at each row's level of a `factor`. With an `arm`, they are 0 in the other arms' rows."""

    factor: Expression
    levels: Levels
    arm: tuple[Expression, Levels, int] | None = None

    def encode(self, scope: Scope) -> Array:
        codes = _codes(self.factor, self.levels, scope)
        if self.arm:
            arm, arms, own = self.arm
            codes = np.where(_codes(arm, arms, scope) == own, codes, -1)
        return 1.0 * (codes[:, None] == np.arange(len(self.levels)))


def _codes(factor: Expression, levels: Levels, scope: Scope) -> Array:
    column = factor.series(scope)
    codes = levels.codes(column)
    refuse(column, codes < 0, f"has a level that the fit does not know. Its levels are {quoted(levels.labels, 10)}")
    return codes


def shared_by_levels(arguments: Arguments, pattern: Pattern) -> tuple[Amplitude, Indicators]:
    """Return the amplitude and the loadings of a term with `loadings=`."""
    factor, scope = arguments.call.options["loadings"], arguments.scope
    if "slope" in arguments.call.options:
        raise InputError("It takes loadings= or slope=, not both.")
    levels = scope.learn("loadings", factor.text, lambda: Levels.of(factor.series(scope)))
    rank = check_count("rank", arguments.value("rank", 1))
    return Factors(list(map(str, levels.labels)), rank, pattern.typical_variance), Indicators(factor, levels)


def residual_terms(written: Call, scope: Scope) -> Iterator[tuple[str, Pattern, Amplitude, Indicators]]:
    """Yield the label, pattern, amplitude and loadings of the residual's covariance, or of each arm's."""
    (visit, subject), arm = written.arguments, written.options.get("by")
    build = OF_RESIDUALS[written.options["structure"].value(scope)]
    levels = scope.learn(
        "visits", visit.text, lambda: Levels(_declared(visit, scope) or Levels.of(visit.series(scope)).labels)
    )
    most = MOST_UNSTRUCTURED if build is Unstructured else MOST_LEVELS
    if not 2 <= len(levels) <= most:
        raise InputError(
            f"It takes 2 to {most} visits, and '{visit.text}' has {len(levels):,}. For times, add ar1(time, by=id)."
        )
    columns = [one.series(scope) for one in (arm, subject) if one]
    _refuse_repeats([*columns, visit.series(scope)])
    pattern = learn_groups(columns, scope)
    pattern.notes += tuple(_note_changes_of_arm(*columns, visit.series(scope)) if arm else ())
    names = [str(label) for label in levels.labels]
    arms = scope.learn("arms", arm.text, lambda: Levels.of(columns[0])) if arm else Levels([""])
    for place, label in enumerate(arms.labels):
        visits = Indicators(visit, levels, (arm, arms, place) if arm else None)
        loadings = visits.encode(scope)
        if not place:
            uses_order = getattr(getattr(build, "func", build), "uses_order", False)
            pattern.notes += tuple(_check_visits(visit, levels, scope, uses_order=uses_order))
        if absent := [name for name, count in zip(names, loadings.sum(axis=0), strict=True) if not count]:
            raise InputError(f"No subject in the arm '{label}' has {quoted(absent)}. Use one covariance for all arms.")
        # The arm's own rows set the starts, and each arm's share of the starting variance is made whole again.
        amplitude = build(names, loadings[loadings.any(axis=1)], 1 / len(arms))
        yield f"residual[{label}]" if arm else "residual", pattern, amplitude, visits


def _note_changes_of_arm(*columns: pd.Series) -> list[str]:
    """Return a note if a subject is in two arms, unless subjects seem to be numbered afresh in each."""
    arm, subject, visit = (pd.factorize(column)[0] for column in columns)
    cells = pd.DataFrame({"arm": arm, "subject": subject, "visit": visit})
    changes = cells.groupby("subject")["arm"].transform("nunique").to_numpy() > 1
    if not changes.any() or cells.duplicated(["subject", "visit"]).any():
        return []
    return [
        f"The subject {quoted(columns[1][changes].unique())} is in several arms, and counts as another subject in each."
    ]


def _refuse_repeats(columns: Sequence[pd.Series]) -> None:
    cells = pd.DataFrame(dict(enumerate(pd.factorize(column)[0] for column in columns)))
    if len(repeated := np.flatnonzero(cells.duplicated(keep=False))):
        *_, subject, visit = (column.iloc[repeated[0]] for column in columns)
        rows = repeated[(cells.iloc[repeated] == cells.iloc[repeated[0]]).all(axis=1)]
        others = cells.iloc[repeated].drop_duplicates().shape[0] - 1
        more = f", and {others:,} more visits are repeated" if others else ""
        raise InputError(
            f"The subject '{subject}' has the visit '{visit}' more than once, in {rows_at(columns[0].index[rows])}"
            f"{more}. Keep one row for each visit, or their mean."
        )
