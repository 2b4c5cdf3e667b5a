"""Everything that relies on formulaic's private hooks, which a new release may remove or change.

Nothing here fails on import. Each feature is tried on a small example when it is first used, and raises an InputError
unless the result is right.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import FactorValues, transforms

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError

_EXAMPLE_OPTIONS = {"bs": {"df": 4}, "cc": {"df": 4}, "cr": {"df": 4}, "cs": {"df": 4}, "poly": {"degree": 2}}


def _unsupported(feature: str, remedy: str) -> InputError:
    return InputError(
        f"{feature} cannot be used with the installed version of formulaic. {remedy}, or install formulaic 1.2."
    )


@cache
def _passes(check: Callable[..., bool], *arguments: str) -> bool:
    """Return whether a check succeeds. A changed hook may raise any error, which counts as a failure."""
    try:
        return check(*arguments)
    except MemoryError:
        raise
    except Exception:
        return False


def stateful_transform(name: str) -> Callable[..., Any]:
    """Return formulaic's transform of this name, which keeps what it learns in its `_state` argument."""

    def transform(*arguments: Any, **options: Any) -> Any:
        if not _passes(_keeps_state, name):
            raise _unsupported(f"{name}()", "Work out its columns first")
        return transforms.TRANSFORMS[name](*arguments, **options)

    return transform


def _keeps_state(name: str) -> bool:
    """Return whether a transform encodes new rows by what it learned from the first ones."""
    state: dict[str, Any] = {}

    def encode(x: Array) -> Array:
        result = transforms.TRANSFORMS[name](x, _state=state, **_EXAMPLE_OPTIONS.get(name, {}))
        return np.column_stack(list(result.values())) if isinstance(result, dict) else np.asarray(result)

    x = np.arange(12.0) ** 2
    fitted = encode(x)
    return bool(state) and np.allclose(encode(x[2:8]), fitted[2:8])


class _MissingContrasts:
    """Stands in for contrasts that formulaic lacks. A subclass has their name, and raises when it is called."""

    def __init__(self, *arguments: object, **options: object) -> None:
        raise _unsupported(f"The coding {type(self).__name__}", "Choose other contrasts")


def find_contrasts(name: str) -> type:
    """Return formulaic's class for contrasts such as Sum or contr.sum, or a stand-in that refuses to be used."""
    try:
        if name.startswith("contr."):
            return getattr(transforms.ContrastsRegistry, name.removeprefix("contr."))
        return transforms.TRANSFORMS[name]
    except (AttributeError, KeyError, TypeError):
        return type(name, (_MissingContrasts,), {})


def require_contrasts(arguments: Sequence[object]) -> None:
    """Raise an InputError if any of these arguments of C() stands in for contrasts that formulaic lacks."""
    for argument in arguments:
        if isinstance(argument, type) and issubclass(argument, _MissingContrasts):
            argument()


def boolean_factor(share: Array, centre: float) -> FactorValues:
    """Return a boolean as a factor, from each row's `share` of True.

    Its contrast with False is `share - centre`, and keeps the column's plain name.
    """
    if not _passes(_encodes_booleans):
        raise _unsupported("A predictor that is true or false", "Convert it to 0 and 1")
    return _boolean_factor(share, centre)


def _boolean_factor(share: Array, centre: float) -> FactorValues:
    def encoder(values: object, reduced_rank: bool, **state: object) -> FactorValues:
        if reduced_rank:
            return FactorValues({True: share - centre}, kind="categorical", format="{name}")
        return FactorValues({False: 1 - share, True: share}, kind="categorical", format="{name}[{field}]")

    return FactorValues(share, kind="categorical", spans_intercept=True, encoder=encoder)


def _encodes_booleans() -> bool:
    factor = _boolean_factor(np.array([0.0, 1.0, 1.0]), centre=0.5)
    reduced = {"Intercept": [1, 1, 1], "f": [-0.5, 0.5, 0.5]}
    full = {"f[False]": [1, 0, 0], "f[True]": [0, 1, 1]}
    return _example_columns("1 + f", factor) == reduced and _example_columns("0 + f", factor) == full


def keep_every_level(factor: FactorValues) -> FactorValues:
    """Return the factor with columns for levels that start with two underscores, which formulaic would skip."""
    if not _passes(_keeps_every_level):
        raise _unsupported("A level that starts with two underscores", "Rename the level")
    return _wrap_labels(factor)


@dataclass(frozen=True)
class _Label:
    """A level's label that prints as itself but is no `str`, so that formulaic does not look at its spelling."""

    label: object

    def __str__(self) -> str:
        return str(self.label)


def _wrap_labels(factor: FactorValues) -> FactorValues:
    from formulaic.utils.cast import as_columns

    original = factor.__formulaic_metadata__

    def encoder(*arguments: object, **options: object) -> FactorValues:
        columns = as_columns(original.encoder(*arguments, **options))
        metadata = columns.__formulaic_metadata__
        metadata = replace(metadata, drop_field=_Label(metadata.drop_field))
        return FactorValues({_Label(label): column for label, column in columns.items()}, metadata=metadata)

    return FactorValues(factor.__wrapped__, metadata=replace(original, encoder=encoder))


def _keeps_every_level() -> bool:
    labels = ["__a", "b", "__c"]
    factor = _wrap_labels(transforms.C(pd.Series(pd.Categorical(labels, labels)), levels=labels))
    reduced = {"Intercept": [1, 1, 1], "f[T.b]": [0, 1, 0], "f[T.__c]": [0, 0, 1]}
    full = {"f[__a]": [1, 0, 0], "f[b]": [0, 1, 0], "f[__c]": [0, 0, 1]}
    return _example_columns("1 + f", factor) == reduced and _example_columns("0 + f", factor) == full


def _example_columns(formula: str, factor: FactorValues) -> dict[str, list[float]]:
    """Return the columns, by name, that formulaic builds for a factor `f` of three rows."""
    spec = formulaic.ModelSpec(formula=formulaic.Formula(formula), output="numpy", na_action="ignore")
    built = spec.get_model_matrix(pd.DataFrame(index=range(3)), context={"f": factor})
    return dict(zip(built.model_spec.column_names, np.asarray(built, float).T.tolist(), strict=True))
