"""Effects at the levels of a factor, such as visits, whose correlations follow a pattern with few parameters."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.parameters import JointScale, Parameter, variance_parameter
from hglmm.terms.amplitudes.base import Amplitude, Matrices
from hglmm.terms.amplitudes.diagonal import Diagonal
from hglmm.terms.amplitudes.roots import cholesky_with_slopes

_INSIDE = 1e-6
"""How far a correlation stays from the end of its range, so that the matrix stays positive definite."""
_SINGULAR = "is at its limit: the effects vary in fewer dimensions than the term has"
_LEAST_VARIANCE = 1e-300


class Structured(Amplitude):
    """Γ = diag(σ) C diag(σ). A subclass gives the correlations C. Unless `heterogeneous`, all the σ are one.

    The other arguments are those of `Diagonal`.
    """

    uses_order: ClassVar[bool] = False
    """Whether C depends on the order of the levels."""

    def __init__(self, names: Sequence[str], loadings: Array, typical: float, *, heterogeneous: bool) -> None:
        self.names, self.heterogeneous = tuple(names), heterogeneous
        each = Diagonal(names, loadings, typical)
        self._variances = each.variance_names if heterogeneous else ["variance"] * self.size
        variances = each.parameters if heterogeneous else [variance_parameter("variance", 1 / each.mean_squares.sum())]
        self.parameters = (*variances, *self._correlation_parameters())

    @property
    def lags(self) -> Array:
        """The distance between each pair of levels, (k, k)."""
        return np.abs(np.subtract.outer(range(self.size), range(self.size)))

    @abstractmethod
    def _correlation_parameters(self) -> Sequence[Parameter]: ...

    @abstractmethod
    def _correlations(self, values: Values) -> Matrices:
        """Return C, (k, k), and its derivatives."""

    def _deviations(self, values: Values) -> Matrices:
        """Return σ, (k,), and its derivatives."""
        deviations = np.sqrt(np.maximum([values[name] for name in self._variances], _LEAST_VARIANCE))
        is_own = {name: np.array(self._variances) == name for name in self._variances}
        return deviations, {name: own / (2 * deviations) for name, own in is_own.items()}

    def covariance(self, values: Values) -> Matrices:
        (deviations, in_deviations), (matrix, in_matrix) = self._deviations(values), self._correlations(values)
        scales = np.outer(deviations, deviations)
        halves = {name: np.outer(slope, deviations) * matrix for name, slope in in_deviations.items()}
        slopes = {name: half + half.T for name, half in halves.items()}
        return scales * matrix, slopes | {name: scales * slope for name, slope in in_matrix.items()}

    def root(self, values: Values) -> Matrices:
        deviations, in_deviations = self._deviations(values)
        lower, in_lower = cholesky_with_slopes(*self._correlations(values))
        slopes = {name: slope[:, None] * lower for name, slope in in_deviations.items()}
        return deviations[:, None] * lower, slopes | {name: deviations[:, None] * one for name, one in in_lower.items()}

    def includes(self, other: Amplitude) -> bool:
        if isinstance(other, Structured):
            is_simpler = isinstance(other, type(self) | Identity) or isinstance(self, Toeplitz)
            return is_simpler and self.heterogeneous >= other.heterogeneous
        return other.independent and self.heterogeneous


class Identity(Structured):
    """No correlation."""

    def _correlation_parameters(self) -> Sequence[Parameter]:
        return ()

    def _correlations(self, values: Values) -> Matrices:
        return np.eye(self.size), {}


def _correlation(name: str, lowest: float, joint: "PartialCorrelations | None" = None) -> Parameter:
    limits = (lowest + _INSIDE, 1 - _INSIDE)
    return Parameter(name, lowest, 1, 0.0, limits, knee=0.05, joint=joint, edges=(_SINGULAR, _SINGULAR))


class CompoundSymmetry(Structured):
    """One correlation for all pairs. It may be negative, down to −1/(k − 1)."""

    def _correlation_parameters(self) -> Sequence[Parameter]:
        return [_correlation("corr", -1 / (self.size - 1))]

    def _correlations(self, values: Values) -> Matrices:
        apart = 1 - np.eye(self.size)
        return np.eye(self.size) + values["corr"] * apart, {"corr": apart}


class Autoregressive(Structured):
    """ρ to the power of the lag."""

    uses_order = True

    def _correlation_parameters(self) -> Sequence[Parameter]:
        return [_correlation("rho", -1)]

    def _correlations(self, values: Values) -> Matrices:
        rho, lags = float(values["rho"]), self.lags
        return rho**lags, {"rho": lags * rho ** np.maximum(lags - 1, 0)}


class Toeplitz(Structured):
    """One correlation for each lag."""

    uses_order = True

    def _correlation_parameters(self) -> Sequence[Parameter]:
        joint = PartialCorrelations(self.size - 1)
        return [_correlation(f"corr[{lag}]", -1, joint) for lag in range(1, self.size)]

    def _correlations(self, values: Values) -> Matrices:
        names, lags = {lag: f"corr[{lag}]" for lag in range(1, self.size)}, self.lags
        by_lag = np.array([1.0, *(values[name] for name in names.values())])
        return by_lag[lags], {name: 1.0 * (lags == lag) for lag, name in names.items()}


class PartialCorrelations(JointScale):
    """Coordinates for the correlations at lags 1 to `count`: the inverse tanh of their partial correlations.

    Any of those give a positive definite matrix. The two are related by the Durbin–Levinson recursion.
    """

    def __init__(self, count: int) -> None:
        self._count = count

    def expand(self, x: Array, unit: float) -> Array:
        correlations, weights, left = np.zeros(0, x.dtype), np.zeros(0, x.dtype), 1.0
        for partial in np.tanh(x):
            correlations = np.append(correlations, weights @ correlations[::-1] + partial * left)
            weights, left = np.append(weights - partial * weights[::-1], partial), left * (1 - partial**2)
        return correlations

    def reduce(self, values: Array, unit: float) -> Array:
        partials, weights, left = np.full(self._count, np.nan), np.zeros(0), 1.0
        for lag, correlation in enumerate(values):
            partial = (correlation - weights @ values[:lag][::-1]) / left
            if not abs(partial) < 1:
                break
            partials[lag] = partial
            weights, left = np.append(weights - partial * weights[::-1], partial), left * (1 - partial**2)
        return np.arctanh(partials)

    def box(self) -> tuple[Array, Array]:
        upper = np.full(self._count, np.arctanh(1 - 100 * _INSIDE))
        return -upper, upper

    def remark(self, values: Array) -> tuple[int, str] | None:
        at_limit = np.flatnonzero(~(np.abs(self.reduce(values, 1.0)) < 0.9 * self.box()[1]))
        return (int(at_limit[0]), _SINGULAR) if len(at_limit) else None
