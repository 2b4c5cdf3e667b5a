"""Hyperparameters, and the map between their natural values and the vector that a search moves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, InputError, choose

INF = math.inf
COMPLEX_STEP = 1e-30
_DEFAULT_REACH = 18.0
"""The box of a log or a logit that has no `limits`: about 10⁻⁸ from an end."""
_WIDENING = 1e3
"""The factor of room that a search gets beyond a user's bound that lies past the default limit."""
_ZERO_VARIANCE = 1e-7
"""A variance within this share of its start from its lower limit counts as on it."""
_ON_LIMIT = 1e-6
"""The relative distance within which any other value counts as on its limit."""
_LOWER = 0
"""The place of the lower end in a pair such as `limits`, `closed` or `edges`."""
_UPPER = 1
Bounds = dict[str, tuple[float, float]]
"""The lower and upper end, by name."""


@dataclass(frozen=True)
class Scale:
    """Maps value**power in (lower, upper) onto the real line: by a log, a logit, or not at all.

    A negative value is not raised to the power.
    """

    lower: float = -INF
    upper: float = INF
    power: float = 1.0

    def forward(self, value: Array | float) -> Array:
        """Return x = log(r − lower) − log(upper − r), with r = value**power.

        The second term needs a finite `upper`. With no finite `lower`, x = r.
        """
        with np.errstate(divide="ignore"):
            value = np.asarray(value, float)
            raised = value if self.power == 1 else np.where(value < 0, value, np.abs(value) ** self.power)
            if self.lower == -INF:
                return raised
            above = np.log(raised - self.lower)
            return above if self.upper == INF else above - np.log(self.upper - raised)

    def inverse(self, x: Any) -> Any:
        """Return the value whose `forward` is x."""
        if self.lower == -INF:
            return x
        with np.errstate(over="ignore"):
            raised = self.lower + (np.exp(x) if self.upper == INF else (self.upper - self.lower) / (1 + np.exp(-x)))
        if self.power == 1:
            return raised
        value = np.maximum(np.maximum(raised, 1e-300) ** (1 / self.power), 1e-280)
        return np.where(raised < 0, raised, value)[()] if self.lower <= -1 else value

    def slope(self, value: float) -> float:
        """∂value/∂x."""
        if self.lower == -INF:
            return 1.0
        power = 1.0 if self.power == 1 or value < 0 else self.power
        raised = value**power
        slope = raised - self.lower
        if self.upper < INF:
            slope *= (self.upper - raised) / (self.upper - self.lower)
        return slope if power == 1 else slope * value / (max(raised, 1e-300) * power)


class JointScale(Protocol):
    """Coordinates for parameters that constrain one another, in which every point is valid."""

    def around(self, starts: Array) -> "JointScale":
        """The coordinates that suit a search from these values."""
        return self

    def expand(self, x: Array, unit: float) -> Array:
        """The natural values. It must accept complex input, which gives its derivatives exactly."""

    def jacobian(self, x: Array, unit: float) -> Array:
        """The derivatives of the natural values in the coordinates, by complex steps."""
        return np.transpose(
            [self.expand(x + nudge, unit).imag / COMPLEX_STEP for nudge in np.eye(len(x)) * 1j * COMPLEX_STEP]
        )

    def reduce(self, values: Array, unit: float) -> Array:
        """The coordinates; not finite where the values are invalid together."""

    def box(self) -> tuple[Array, Array]:
        """The coordinates' lower and upper limits."""

    def remark(self, values: Array) -> tuple[int, str] | None:
        """Return the member that shows it best, and what it means, if the values are at the edge of what is valid."""


@dataclass(frozen=True)
class Parameter:
    """A hyperparameter of a family or a kernel: its name, its domain, and where a search starts.

    Only the first four fields matter to most subclasses. `limits` is the default box of the search. A `knee`
    widens the search's scale beyond the domain, so that an edge is a few steps away and not infinitely far; it
    applies to value**`power`. `others` are further starting values, and `edges` what an estimate at the lower
    or the upper limit means. A `relative` parameter has its limits and knee in multiples of its start. An estimate
    under `negligible` means what one at the lower limit does, and one over `vast` what one at the upper limit does. One
    at the lower limit gets the warning `alarm`, if any.
    """

    name: str
    lower: float = 0.0
    upper: float = INF
    start: float = 1.0
    limits: tuple[float, float] | None = None
    knee: float = 0.0
    power: float = 1.0
    relative: bool = False
    closed: tuple[bool, bool] = (False, False)
    others: tuple[float, ...] = ()
    edges: tuple[str, str] = ("", "")
    fixed: float | None = None
    period: float | None = None
    joint: JointScale | None = None
    is_variance: bool = False
    is_range: bool = False
    rugged: bool = False
    negligible: float = -INF
    is_loading: bool = False
    alarm: str = ""
    vast: float = INF

    @property
    def scale(self) -> Scale:
        """The unconstrained scale of Wald limits and of samplers."""
        return Scale() if self.period else Scale(self.lower, self.upper, self.power if self.lower < 0 else 1.0)

    @property
    def search_scale(self) -> Scale:
        """The scale on which the optimizer moves: the domain, widened by the `knee`."""
        if self.period:
            return Scale()
        knee = self.knee * (self.start**self.power if self.relative else 1)
        return Scale(self.lower - knee, self.upper + knee, self.power)

    @property
    def box(self) -> tuple[float, float]:
        """The optimizer's default limits, as natural values."""
        if self.limits is None:
            reach = INF if self.scale.lower == -INF else _DEFAULT_REACH
            return float(self.scale.inverse(-reach)), float(self.scale.inverse(reach))
        unit = self.start if self.relative else 1
        return self.limits[0] * unit, self.limits[1] * unit

    def admit(self, value: Any, option: str, closed: bool = False) -> float:
        """Return `value` as a number, or raise InputError unless it lies in the domain. `closed` admits both ends."""
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise InputError(f"{option} for '{self.name}' must be a number, not {value!r}.") from None
        ends = [end for end, shut in zip((self.lower, self.upper), self.closed, strict=True) if shut or closed]
        if not (self.lower < number < self.upper or number in ends):
            opening = "[" if self.closed[_LOWER] else "("
            closing = "]" if self.closed[_UPPER] else ")"
            domain = f"{opening}{self.lower:g}, {self.upper:g}{closing}"
            raise InputError(f"{option} for '{self.name}' is {number:g}, but it must lie in {domain}.")
        return number


def variance_parameter(name: str, start: float = 1.0, joint: JointScale | None = None) -> Parameter:
    return Parameter(
        name,
        start=start,
        limits=(1e-12, 1e9),
        knee=0.05,
        relative=True,
        closed=(True, False),
        joint=joint,
        is_variance=True,
        edges=("is estimated at zero: the data show no such variation", ""),
    )


@dataclass(frozen=True)
class Constraints:
    """What the user asked of the hyperparameters."""

    fix: Mapping[str, float] | None = None
    start: Mapping[str, float] | None = None
    bounds: Mapping[str, Sequence[float | None]] | None = None
    restarts: bool = True
    budget: float = 1.0
    """The work that a search may take, as a multiple of the usual."""

    def with_fixed(self, values: Values) -> "Constraints":
        """Return constraints that also fix these values, and drop any start or bounds for them."""
        given: tuple[Any, ...] = self.fix, self.start, self.bounds
        fix, start, bounds = (dict[str, Any]({} if one is None else one) for one in given)
        start, bounds = ({name: one for name, one in each.items() if name not in values} for each in (start, bounds))
        return replace(self, fix={**fix, **values}, start=start, bounds=bounds)

    def checked(self, parameters: Sequence[Parameter]) -> tuple[dict[str, float], dict[str, float], Bounds]:
        """Validate the constraints against the parameters, and return the fixed values, the starts and the bounds."""
        known = {parameter.name: parameter for parameter in parameters}

        def entries(option: str, given: Any) -> list[tuple[Parameter, Any]]:
            if given is not None and not hasattr(given, "items"):
                raise InputError(f"{option} must be a dict keyed by hyperparameter name.")
            pairs = () if given is None else given.items()
            return [(known[choose("hyperparameter", name, known)], value) for name, value in pairs]

        fix = {item.name: item.fixed for item in parameters if item.fixed is not None}
        fix |= {item.name: item.admit(value, "fix") for item, value in entries("fix", self.fix)}
        start = {item.name: item.admit(value, "start") for item, value in entries("start", self.start)}
        bounds = {item.name: _bounds(item, pair) for item, pair in entries("bounds", self.bounds)}
        for name, (low, high) in bounds.items():
            for option, given in (("fix", fix), ("start", start)):
                if name in given and not low <= given[name] <= high:
                    raise InputError(f"{option} for '{name}' is {given[name]:g}, outside its bounds {low:g}, {high:g}.")
            if low == high:
                fix[name] = low
        return fix, start, bounds


def _bounds(parameter: Parameter, pair: Any) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise InputError(f"bounds for '{parameter.name}' must be a pair (lower, upper); None leaves a side open.")
    low, high = (
        end if given is None or given in (-INF, INF, "inf", "-inf") else parameter.admit(given, "bounds", closed=True)
        for given, end in zip(pair, (parameter.lower, parameter.upper), strict=True)
    )
    if low > high:
        raise InputError(f"bounds for '{parameter.name}' are in the wrong order: {low:g} is above {high:g}.")
    return low, high


class Space:
    """The h free hyperparameters, as the vector x that the optimizer moves.

    x lies in the box from `lower` to `upper`, all (h,). `limits`, (h, 2), is the box of the natural values.
    """

    def __init__(self, parameters: Sequence[Parameter], constraints: Constraints, jointly: bool = True) -> None:
        """Unless `jointly`, parameters that constrain one another still move one by one."""
        self.parameters = tuple(parameters)
        self.fixed, starts, self.bounds = constraints.checked(parameters)
        self.free = [parameter for parameter in parameters if parameter.name not in self.fixed]
        self.names = [parameter.name for parameter in self.free]
        self.started = set(starts)
        self._scales = [parameter.search_scale for parameter in self.free]
        self.limits = np.array([self._limits(parameter) for parameter in self.free]).reshape(-1, 2)
        ends = np.array([scale.forward(pair) for scale, pair in zip(self._scales, self.limits, strict=True)])
        self.lower, self.upper = np.sort(ends.reshape(-1, 2)).T.copy()
        self._groups: dict[JointScale, list[Parameter]] = {}
        for parameter in parameters:
            if parameter.joint is not None:
                self._groups.setdefault(parameter.joint, []).append(parameter)
        self._groups = {
            joint.around(np.array([member.start for member in members])): members
            for joint, members in self._groups.items()
        }
        # Joint coordinates cannot hold one member still, so a constrained group moves member by member.
        self._joints = {
            joint: [self.names.index(member.name) for member in members]
            for joint, members in self._groups.items()
            if jointly and not any(member.name in self.fixed or member.name in self.bounds for member in members)
        }
        for joint, places in self._joints.items():
            self.lower[places], self.upper[places] = joint.box()
        self.start = {parameter.name: parameter.start for parameter in parameters} | starts | self.fixed

    def _limits(self, parameter: Parameter) -> tuple[float, float]:
        low, high = parameter.box
        given = self.bounds.get(parameter.name, (parameter.lower, parameter.upper))
        low = given[0] if given[0] > parameter.lower else low
        high = given[1] if given[1] < parameter.upper else high
        if low < high:
            return low, high
        # The user's one bound lies beyond the default limit on the other side.
        if given[0] > parameter.lower:
            return low, min(low * _WIDENING, (low + parameter.upper) / 2)
        return (high + (_WIDENING - 1) * parameter.lower) / _WIDENING, high

    def check_joint(self, values: Values) -> None:
        """Raise InfeasibleError unless parameters that constrain one another are valid together."""
        for joint, members in self._groups.items():
            if not np.isfinite(joint.reduce(np.array([values[one.name] for one in members]), members[0].start)).all():
                names = ", ".join(member.name for member in members)
                raise InfeasibleError(f"the values of {names} do not make a valid covariance together")

    def pack(self, values: Values) -> Array:
        """The x of these values, moved into the box."""
        natural = np.array([values[name] for name in self.names])
        inside = np.clip(natural, *self.limits.T)
        x = np.array([scale.forward(value) for scale, value in zip(self._scales, inside, strict=True)], float)
        if self._joints:
            self.check_joint(values)
        for joint, places in self._joints.items():
            x[places] = joint.reduce(natural[places], self.free[places[0]].start)
        return np.clip(x, self.lower, self.upper)

    def natural(self, x: Array) -> Array:
        """Return the natural values of the coordinates along the last axis, each through its own scale."""
        natural = np.empty(x.shape)
        for place, scale in enumerate(self._scales):
            natural[..., place] = scale.inverse(x[..., place])
        return np.clip(natural, *self.limits.T)

    def unpack(self, x: Array) -> dict[str, float]:
        """All the values at x, the fixed ones too. Raises InfeasibleError if they are not valid together."""
        natural = self.natural(x)
        for joint, places in self._joints.items():
            natural[places] = joint.expand(x[places], self.free[places[0]].start)
        values = self.start | dict(zip(self.names, natural.tolist(), strict=True))
        if len(self._joints) < len(self._groups):
            self.check_joint(values)
        return values

    def jacobian(self, x: Array, values: Values) -> Array:
        """∂values/∂x over the free parameters, (h, h): diagonal, but for joint blocks found by complex steps."""
        jacobian = np.diag([scale.slope(values[name]) for scale, name in zip(self._scales, self.names, strict=True)])
        for joint, places in self._joints.items():
            jacobian[np.ix_(places, places)] = joint.jacobian(x[places], self.free[places[0]].start)
        return jacobian

    def at_edge(self, values: Values) -> dict[str, int]:
        """The free parameters that sit on a limit: 0 for the lower, 1 for the upper."""
        edges = {}
        for parameter, (low, high) in zip(self.free, self.limits, strict=True):
            value = values[parameter.name]
            below = _ON_LIMIT * min(abs(low), 1 - min(low, 0.5))
            slack = _ZERO_VARIANCE * parameter.start if parameter.is_variance else below
            room = max(parameter.upper - high, _ON_LIMIT) if math.isfinite(high) else INF
            if math.isfinite(low) and value <= low + slack:
                edges[parameter.name] = _LOWER
            elif math.isfinite(high) and value >= high - _ON_LIMIT * min(abs(high), room):
                edges[parameter.name] = _UPPER
        return edges

    def edge_alarms(self, values: Values) -> list[str]:
        """The warnings for estimates at a default lower limit, in terms that have any variance."""
        at_lower = [name for name, side in self.at_edge(values).items() if side == _LOWER]
        idle = tuple(name.removesuffix("variance") for name in at_lower if name.endswith(".variance"))
        doubted = [name for name in at_lower if name not in self.bounds and not name.startswith(idle)]
        return [item.alarm for item in self.free if item.alarm and item.name in doubted]

    def edge_notes(self, values: Values) -> list[str]:
        """What each estimate on a limit means. A term with no variance leaves its other parameters meaningless."""
        edges = {item.name: _LOWER for item in self.free if values[item.name] < item.negligible}
        edges |= {item.name: _UPPER for item in self.free if values[item.name] > item.vast} | self.at_edge(values)
        shown = self.reported(values)
        notes = []
        at_zero = [name for name, side in edges.items() if name.endswith(".variance") and side == _LOWER]
        idle = tuple(name.removesuffix("variance") for name in at_zero)
        for parameter in self.free:
            side = edges.get(parameter.name)
            name = parameter.name
            if side is None or (name.startswith(idle) and not parameter.relative):
                continue
            if shown[name] in self.bounds.get(name, ()) and shown[name] not in (parameter.lower, parameter.upper):
                notes.append(f"{name} is at the bound that you set, {shown[name]:g}.")
            else:
                notes.append(f"{name} {parameter.edges[side] or f'is at its limit, {shown[name]:g}'}.")
        for joint, members in self._groups.items():
            remark = joint.remark(np.array([values[member.name] for member in members]))
            if not remark:
                continue
            place, meaning = remark
            if members[place].name in self.names and not any(one.name in edges for one in members):
                notes.append(f"{members[place].name} {meaning}.")
        return notes

    def reported(self, values: Values) -> dict[str, float]:
        """`values` as the user sees them: angles wrapped, and a search's floor as the edge that it stands for."""
        shown = dict(values)
        edges = self.at_edge(values)
        for parameter in self.free:
            if parameter.period and parameter.name not in self.bounds:
                shown[parameter.name] %= parameter.period
            side = edges.get(parameter.name)
            if side is not None and parameter.joint is None:
                ends = self.bounds.get(parameter.name, (parameter.lower, parameter.upper))
                if parameter.closed[side] or parameter.lower < ends[side] < parameter.upper:
                    shown[parameter.name] = ends[side]
        return shown


def prefixed(label: str, parameters: Sequence[Parameter]) -> tuple[Parameter, ...]:
    """Return the parameters with `label` and a dot before each name."""
    return tuple(replace(parameter, name=f"{label}.{parameter.name}") for parameter in parameters)
