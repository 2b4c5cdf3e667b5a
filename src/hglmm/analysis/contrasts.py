"""Linear combinations of the coefficients, as users write them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose, quoted
from hglmm.design.formula.expressions import Expression, Scope
from hglmm.results.fit import Fit, checked
from hglmm.results.wald import Degrees, Wald
from hglmm.tables.columns import numbers


def contrast(
    fit: Fit,
    combinations: Any,
    *,
    value: ArrayLike = 0.0,
    joint: bool = False,
    df: Degrees = None,
    cluster: Any = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate and test linear combinations of the coefficients, on the link scale.

    Args:
        fit: Any fit.
        combinations: Text such as `"trt[T.b] - trt[T.c] = 0"`, a dict of weights by coefficient, or a vector of
            them; or several of those in a list, a dict by label, a frame or a matrix.
        value: What the combinations are tested against.
        joint: Give one F test of them all, in place of a row for each.
        df: "satterthwaite", "kenward-roger", a number, or None for the fit's own degrees of freedom.
        cluster: A column, by name or as an array, for cluster-robust errors.
        alpha: One minus the level of the limits.
    """
    design = checked(fit).design
    labelled = _label_combinations(combinations)
    found = np.array([_read_combination(one, design.names) for _, one in labelled])
    rows = found[:, :-1]
    labels = [label for label, _ in labelled]
    if np.shape(value) not in ((), (len(rows),)):
        raise InputError(f"value must be a number, or one for each of the {len(rows)} combinations.")
    aliased = np.delete(rows, design.kept, axis=1).any(axis=1) & ~design.coefficients.estimable(rows)
    if aliased.any():
        raise InputError(f"The data cannot determine {quoted(np.array(labels)[aliased])}: a coefficient is aliased.")
    wald = Wald(design, fit.estimate, df, cluster)
    values = found[:, -1] + value
    if joint:
        return pd.DataFrame([wald.together(rows[:, design.kept], values)], ["joint"])
    return wald.each(rows[:, design.kept], values, alpha).set_axis(labels)


def _is_number(given: object) -> bool:
    return isinstance(given, int | float | np.number)


def _label_combinations(given: Any) -> list[tuple[object, object]]:
    """Return each combination with its label: its key, its text, or else its position."""
    if isinstance(given, pd.DataFrame):
        given = {label: row.dropna() for label, row in given.iterrows()}
    if isinstance(given, Mapping) and given and not any(map(_is_number, given.values())):
        return list(given.items())
    several = isinstance(given, list | tuple | np.ndarray) and not (len(given) and _is_number(given[0]))
    if several and not len(given):
        raise InputError("There are no combinations to estimate.")
    combinations = given if several else [given]
    return [(one if isinstance(one, str) else place, one) for place, one in enumerate(combinations)]


def _read_combination(given: Any, names: list[str]) -> Array:
    """Return a combination's p weights, followed by the value that it is set equal to: (p + 1,)."""
    if isinstance(given, str):
        return _parse_combination(given, names)
    if hasattr(given, "keys"):
        weights = {choose("coefficient", name, names): weight for name, weight in given.items()}
        given = [weights.get(name, 0) for name in names]
    if np.shape(given) != (len(names),):
        raise InputError(f"A combination needs {len(names)} weights, for {quoted(names, 20)}; or give them by name.")
    return np.append(numbers(pd.Series(given, name="weights")), 0)


def _parse_combination(text: str, names: list[str]) -> Array:
    """Return the weights and the value of a combination that is written as text, (p + 1,).

    With f = left side − right side, weight j is f(eⱼ) − f(0), and the value is −f(0).
    """
    spellings = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    # A coefficient's name need not be an identifier, so each becomes b0, b1 and so on. The longest match wins.
    renamed = re.sub(rf"`?(?<![\w.])({spellings})(?![\w\[(])`?", lambda m: f" `b{names.index(m[1])}` ", text)
    sides = renamed.split("=")
    if len(sides) > 2:
        raise InputError(f"'{text}' has more than one '='. Give several combinations as a list.")
    expression = Expression.parse(f"({sides[0]}) - ({sides[1] if len(sides) == 2 else 0})")
    # At each unit vector, at zero, and at one more point that shows whether it is linear.
    probe = np.linspace(-1.3, 2.9, len(names))
    points = pd.DataFrame(np.vstack([np.eye(len(names)), 0 * probe, probe])).add_prefix("b")
    for name in expression.names():
        if name not in points:
            choose("coefficient", name, names)
    found = numbers(expression.series(Scope(points, {})).rename(text))
    at_zero, at_probe = found[-2:]
    weights = found[:-2] - at_zero
    if not np.isclose(at_probe, weights @ probe + at_zero):
        raise InputError(f"'{text}' is not linear in the coefficients.")
    return np.append(weights, -at_zero)
