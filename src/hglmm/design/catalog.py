"""The latent terms that a formula may call, each as a function from its arguments to its pattern."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.errors import InputError, choose
from hglmm.design.formula.expressions import Scope
from hglmm.design.formula.parser import Call
from hglmm.tables.levels import Levels
from hglmm.terms import areal, networks, nodes
from hglmm.terms.clock import Clock, Times
from hglmm.terms.drift import Drift
from hglmm.terms.kernels import KERNELS, Exponential, Kernel
from hglmm.terms.pattern import Groups, Nugget, Pattern, Product
from hglmm.terms.series import Ar1, Arma
from hglmm.terms.spacetime import Gneiting
from hglmm.terms.spatial import Spatial


def learn_groups(columns: Sequence[pd.Series], scope: Scope) -> Groups:
    return Groups(columns, [scope.learn("groups", str(one.name), partial(Levels.of, one)) for one in columns])


def times_name(times: str, copies: str | None) -> str:
    """Return the name under which the counting of a term's times is learned."""
    return times if copies is None else f"{times} by {copies}"


class Arguments:
    """A call's arguments, handed to its builder. Each option that is asked for becomes a valid one."""

    def __init__(self, call: Call, scope: Scope) -> None:
        self.call, self.scope = call, scope
        self.asked: list[str] = []

    def columns(self, count: int | None = None) -> list[pd.Series]:
        """Return the positional arguments as columns. If a `count` is given, there must be that many."""
        if count is not None and len(self.call.arguments) != count:
            raise InputError(f"It takes {count or 'no'} column before its options, not {len(self.call.arguments)}.")
        return [argument.series(self.scope) for argument in self.call.arguments]

    def column(self, option: str) -> pd.Series | None:
        self.asked.append(option)
        return self.call.options[option].series(self.scope) if option in self.call.options else None

    def value(self, option: str, default: object = None) -> Any:
        """Return an option's value, which may name entries of the context but no column."""
        self.asked.append(option)
        if option not in self.call.options:
            return default
        return self.call.options[option].value(Scope(pd.DataFrame(), self.scope.context))

    def flag(self, option: str) -> bool:
        value = self.value(option, default=False)
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{option}= must be True or False.")
        return bool(value)

    def fix(self, pattern: Pattern, name: str) -> None:
        """Hold the pattern's parameter, if the call gives it a value."""
        if (value := self.value(name)) is not None:
            pattern.fix(name, value)

    def copies(self) -> Groups | None:
        """Return the groups that `by=` names, if it is given."""
        column = self.column("by")
        return None if column is None else learn_groups([column], self.scope)

    def times(self, column: pd.Series) -> Times:
        copies = self.column("by")
        name = times_name(str(column.name), None if copies is None else str(copies.name))
        times = Times(column, copies, self.scope.learned.get(("times", name)))
        self.scope.learned["times", name] = times.counting
        return times

    def extended(self, base: Pattern, timed: bool = True) -> Pattern:
        """Return `base`, multiplied by the patterns that the options `by` and `time` ask for."""
        column = self.column("time") if timed else None
        time = None if column is None else self._process(self.times(column))
        if timed and column is None and "process" in self.call.options:
            raise InputError("process= says how the term changes in time, so it needs time=.")
        copies = self.copies()
        return Product(base, time, copies) if time or copies else base

    def _process(self, times: Times) -> Clock:
        is_walk = choose("process", self.value("process", "ar1"), ("ar1", "rw")) == "rw"
        return Drift(times) if is_walk else Ar1(times, "time_rho")


def _space(kernel: Kernel, arguments: Arguments) -> Spatial:
    columns = arguments.columns()
    return Spatial(kernel, columns, sphere=arguments.flag("sphere"), anisotropy=arguments.flag("anisotropy"))


def _field(kernel: Kernel, arguments: Arguments) -> Pattern:
    pattern = _space(kernel, arguments)
    for parameter in kernel.parameters:
        arguments.fix(pattern, parameter.name)
    return arguments.extended(pattern)


def _gneiting(arguments: Arguments) -> Pattern:
    if (column := arguments.column("time")) is None:
        raise InputError("It needs time=, the column of times.")
    pattern = Gneiting(_space(Exponential(), arguments), Clock(arguments.times(column)), arguments.copies())
    arguments.fix(pattern, "interaction")
    return pattern


def _nugget(arguments: Arguments) -> Pattern:
    arguments.columns(0)
    return Nugget(arguments.scope.frame.index)


def _ar1(arguments: Arguments) -> Pattern:
    return arguments.extended(Ar1(arguments.times(*arguments.columns(1))), timed=False)


def _arma(arguments: Arguments) -> Pattern:
    orders = arguments.value("p", 1), arguments.value("q", 1)
    return arguments.extended(Arma(arguments.times(*arguments.columns(1)), *orders), timed=False)


def _on_graph(kind: Callable[..., Pattern], arguments: Arguments, *more: object) -> Pattern:
    return arguments.extended(kind(*arguments.columns(1), arguments.value("graph"), *more))


def _known(arguments: Arguments) -> Pattern:
    (ids,) = arguments.columns(1)
    covariance = arguments.value("covariance")
    precision = arguments.value("precision")
    if (covariance is None) == (precision is None):
        raise InputError("It needs one of covariance=K and precision=Q, with the matrix passed in context.")
    base = nodes.KnownPrecision(ids, precision) if covariance is None else nodes.KnownCovariance(ids, covariance)
    return arguments.extended(base)


_BUILDERS: dict[str, Callable[[Arguments], Pattern]] = {
    **{name: partial(_field, kernel) for name, kernel in KERNELS.items()},
    "nugget": _nugget,
    "gneiting": _gneiting,
    "ar1": _ar1,
    "arma": _arma,
    "car": partial(_on_graph, areal.Car),
    "sar": lambda arguments: _on_graph(areal.Sar, arguments, arguments.flag("transpose")),
    "sma": partial(_on_graph, areal.Sma),
    "icar": partial(_on_graph, areal.Icar),
    "bym2": partial(_on_graph, areal.Bym2),
    "leroux": partial(_on_graph, areal.Leroux),
    "network": lambda arguments: _on_graph(networks.Network, arguments, arguments.column("by")),
    "tail_down": partial(_on_graph, networks.TailDown),
    "tail_up": lambda arguments: _on_graph(networks.TailUp, arguments, arguments.column("weight")),
    "known": _known,
}


def builders(context: Mapping[str, object]) -> dict[str, Callable[[Arguments], Pattern]]:
    """Return the builder of each term by its name, including the user's own kernels in `context`."""
    found = dict(_BUILDERS)
    for name, entry in context.items():
        entry = entry() if isinstance(entry, type) and issubclass(entry, Kernel) else entry
        if isinstance(entry, Kernel):
            found[name] = partial(_field, entry)
    return found
