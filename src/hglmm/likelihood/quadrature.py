"""Adaptive Gauss–Hermite quadrature, for one grouping with a few effects.

With loadings z and ΛΛᵀ = Γ, η = offset + xᵀβ + zᵀΛu, and u ~ N(0, I) in each group. A group's likelihood is summed
over nodes about its mode, scaled by its curvature there. E is the mean over those nodes, weighted by their posterior.
Under REML the coefficients get a Laplace integral: with H = −∂² log L / ∂β² at the best β,

    −2 llf = −2 log L + log|H| − p log 2π.

Shapes: n rows, g groups, q effects, k nodes, p coefficients.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise, product
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse, special

from hglmm.base import work
from hglmm.base.arrays import Array, Index, Values, unique_rows
from hglmm.base.errors import InfeasibleError
from hglmm.families.links import Slopes
from hglmm.likelihood.approximation import METHODS, Approximation, Evaluation, Method
from hglmm.likelihood.mode import Guess, Mode, Projection, find_mode
from hglmm.likelihood.problem import Problem
from hglmm.likelihood.propagation import Propagation, SiteEvaluation
from hglmm.linalg.dense import inverse
from hglmm.search.trust_region import positive
from hglmm.solvers.base import Solver
from hglmm.terms.pattern import Groups

MOST_EFFECTS = 3
_COUNTS = (4, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160)
"""The nodes on each axis, as they are tried. Smaller rules can agree by accident."""
_MOST_NODES = 12_000
"""The most nodes in one group's grid."""
_TOLERANCE = 1e-4
_TOLERANCE_PER_GROUP = 1e-6
"""More nodes are not worth having once they change −2 llf by less than the larger of these, with one effect."""
_SLACK_PER_EFFECT = 5
"""Each further effect multiplies that tolerance by this."""
_NEGLIGIBLE = 1e-12
"""The weight below which a corner of the grid is left out."""
_CELLS = 400_000
"""Rows times nodes in one pass."""
_KEPT_CELLS = 4_000_000
"""Up to so many, the passes are kept for the gradient and not made again."""
_SETTLED = 1e-11
"""The gain that Newton's method for the coefficients may leave."""
_MOST_STEPS = 50
_MOST_HALVINGS = 12
_UNCHECKED_GAIN = 100 * _TOLERANCE
"""A Newton step with less gain is taken unchecked, since the error of the nodes could hide that gain."""


def groups_of(problem: Problem) -> Index | None:
    """Return each row's group, or None unless the latent terms share one grouping and have few enough effects."""
    terms = problem.terms
    if not all(isinstance(term.pattern, Groups) and problem.rows.sites[term.label].is_direct for term in terms):
        return None
    if not 1 <= sum(term.amplitude.rank for term in terms) <= MOST_EFFECTS:
        return None
    codes = [unique_rows(problem.rows.sites[term.label].points)[1] for term in terms]
    return codes[0] if all(np.array_equal(one, codes[0]) for one in codes) else None


@cache
def _grid(count: int, size: int) -> tuple[Array, Array]:
    """Return the nodes (k, q), and the logs of their weights over the standard normal density there."""
    nodes, weights = special.roots_hermitenorm(count)
    places = np.array(list(product(range(count), repeat=size)))
    logs = np.log(weights / weights.sum())[places].sum(axis=1)
    least = np.log(_NEGLIGIBLE) if size > 1 else -np.inf
    kept = logs > least
    return nodes[places[kept]], logs[kept] + (nodes[places[kept]] ** 2).sum(axis=1) / 2


class _Pass:
    """Some whole groups at all of their nodes. `rows` are in order of their `groups`, which count from 0."""

    def __init__(self, problem: Problem, mode: Mode, loadings: Array, rows: Index, groups: Index, count: int) -> None:
        self.rows, self.groups = rows, groups
        self.values = mode.values
        self.likelihood = problem.likelihood.take(rows).as_column()
        self.matrix = problem.rows.matrix[rows]
        self._sums = sparse.csr_array((np.ones(len(rows)), (groups, np.arange(len(rows)))))
        own = loadings[rows]
        size = own.shape[1]
        curvature = np.maximum(mode.slopes[1][rows], 0)
        precision = np.eye(size) + self.summed(curvature[:, None, None] * own[:, :, None] * own[:, None])
        roots = np.linalg.cholesky(precision)
        nodes, logs = _grid(count, size)
        self.u = self.summed(mode.slopes[0][rows, None] * own)[:, :, None] + np.linalg.inv(roots).mT @ nodes.T
        fixed = problem.rows.offset[rows] + self.matrix @ mode.point.beta
        self.eta = fixed[:, None] + sum(own[:, [axis]] * self.u[groups, axis] for axis in range(size))
        densities = np.nan_to_num(self.likelihood.log_density(self.eta, self.values), nan=-1e300, neginf=-1e300)
        logs = logs + self.summed(densities) - (self.u**2).sum(axis=1) / 2
        total = special.logsumexp(logs, axis=1)
        self.log_likelihood = float(total.sum() - np.log(roots.diagonal(axis1=1, axis2=2)).sum())
        self.weights = np.exp(logs - total[:, None])

    def summed(self, by_row: Array) -> Array:
        """Sum over the rows of each group."""
        return (self._sums @ by_row.reshape(len(by_row), -1)).reshape(-1, *by_row.shape[1:])

    def _where_weighty(self, slopes: Slopes) -> Slopes:
        """Zero the derivatives at nodes with no posterior weight, where they may not be finite."""
        weighty = (self.weights > 1e-200)[self.groups]
        return np.where(weighty, slopes[0], 0), np.where(weighty, slopes[1], 0), np.where(weighty, slopes[2], 0)

    @cached_property
    def slopes(self) -> Slopes:
        """d, W and W′, each (n, k)."""
        return self._where_weighty(self.likelihood.derivatives(self.eta, self.values))

    @cached_property
    def family_slopes(self) -> dict[str, Slopes]:
        found = self.likelihood.parameter_derivatives(self.eta, self.values)
        return {name: self._where_weighty(slopes) for name, slopes in found.items()}

    def centred(self, by_node: Array) -> Array:
        """Subtract each group's posterior mean over its nodes."""
        return by_node - (self.weights * by_node).sum(axis=1, keepdims=True)

    @cached_property
    def spread(self) -> Array:
        """s − E[s], (p, g, k), where s = Xᵀd is a group's score in the coefficients."""
        columns = [self.centred(self.summed(column[:, None] * self.slopes[0])) for column in self.matrix.T]
        return np.reshape(columns, (len(columns), *self.weights.shape))

    def curvature(self) -> tuple[Array, Array]:
        """Return the score E[s], (p,), and H = E[XᵀWX] − Var(s), (p, p)."""
        score, curvature = ((self.weights[self.groups] * slope).sum(axis=1) for slope in self.slopes[:2])
        spread = (self.spread * np.sqrt(self.weights)).reshape(len(self.spread), self.weights.size)
        return score @ self.matrix, self.matrix.T @ (curvature[:, None] * self.matrix) - spread @ spread.T

    def sensitivities(self, covariance: Array | None, shift: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives of −2 log L + tr(CH) + λᵀE[s] in each row's ℓ, d and W at each node, (n, k).

        C and the `shift` λ are held fixed. The last two terms are REML's, and are left out without a `covariance` C.
        """
        weights = self.weights[self.groups]
        if covariance is None:
            return -2 * weights, 0 * weights, 0 * weights
        turned = self.matrix @ covariance
        leverages = np.einsum("ij,ij->i", turned, self.matrix)[:, None]
        along = (self.matrix @ shift)[:, None]
        crossed = sum(
            (own[:, None] * spread[self.groups] for own, spread in zip(turned.T, self.spread, strict=True)), 0.0
        )
        score, curvature, _ = self.slopes
        variance = np.einsum("pgk,pgk->gk", np.tensordot(covariance, self.spread, 1), self.spread)
        inside = self.centred(self.summed(leverages * curvature + along * score) - variance)
        return weights * (inside[self.groups] - 2), weights * (along - 2 * crossed), weights * leverages

    def in_eta(self, sensitivities: tuple[Array, Array, Array]) -> Array:
        """Return the derivatives in η, (n, k), from the `sensitivities` by the chain rule."""
        score, curvature, rise = self.slopes
        return sensitivities[0] * score - sensitivities[1] * curvature + sensitivities[2] * rise


class Summed(Evaluation):
    """The likelihood by quadrature, at the coefficients of Laplace's `mode`, which also places the nodes."""

    def __init__(self, owner: "Quadrature", mode: Mode, count: int) -> None:
        super().__init__(owner.problem, owner.method)
        self.mode, self._owner, self._count = mode, owner, count
        self._roots = [term.amplitude.root(term.own(mode.values)) for term in self.problem.terms]
        self._cells = len(owner.order) * len(_grid(count, owner.dimension)[0])
        self._kept = list(self._make_passes()) if self._cells < _KEPT_CELLS else None

    def _make_passes(self) -> Iterator[_Pass]:
        owner = self._owner
        loadings = owner.loadings @ linalg.block_diag(*(root for root, _ in self._roots))
        cuts = np.linspace(0, len(owner.order), self._cells // _CELLS + 2)[:-1].astype(np.intp)
        for start, stop in pairwise([*np.unique(np.searchsorted(owner.groups, owner.groups[cuts])), len(owner.order)]):
            groups = owner.groups[start:stop] - owner.groups[start]
            yield _Pass(self.problem, self.mode, loadings, owner.order[start:stop], groups, self._count)

    def _passes(self) -> Iterator[_Pass]:
        return iter(self._kept or self._make_passes())

    @cached_property
    def at_beta(self) -> float:
        """−2 log L."""
        return self.problem.ridge @ self.mode.point.beta**2 - 2 * sum(one.log_likelihood for one in self._passes())

    @cached_property
    def curvature(self) -> tuple[Array, Array]:
        """The score and H, with the ridge."""
        scores, curvatures = zip(*(one.curvature() for one in self._passes()), strict=True)
        return sum(scores) - self.problem.ridge * self.mode.point.beta, sum(curvatures) + np.diag(self.problem.ridge)

    @cached_property
    def _inverse(self) -> tuple[Array, float]:
        return inverse(self.curvature[1])

    @cached_property
    def value(self) -> float:  # type: ignore[override]
        restriction = self._restriction(self._inverse[1]) if self.method.integrates else 0.0
        value = self.at_beta + restriction
        if not np.isfinite(value):
            raise InfeasibleError("the likelihood is not finite")
        return value

    def gradient(self, names: Sequence[str]) -> Array:
        """Return the gradient of `value`.

        Under REML the best β moves too, which adds λᵀ ∂E[s], with λ = C·∂ log|H| / ∂β.
        """
        problem = self.problem
        loadings = self._owner.loadings
        covariance = self._inverse[0] if self.method.integrates else None
        shift = np.zeros(len(problem.basis))
        if covariance is not None:
            pulls = sum(
                one.in_eta(one.sensitivities(covariance, shift)).sum(axis=1) @ one.matrix for one in self._passes()
            )
            shift = covariance @ (pulls + 2 * problem.ridge * self.mode.point.beta)
        slopes = dict.fromkeys((item.name for item in problem.likelihood.parameters), 0.0)
        in_root = np.zeros((loadings.shape[1], self._owner.dimension))
        in_beta = 2 * problem.ridge * self.mode.point.beta
        for one in self._passes():
            sensitivities = one.sensitivities(covariance, shift)
            in_eta = one.in_eta(sensitivities)
            in_beta = in_beta + in_eta.sum(axis=1) @ one.matrix
            for axis, column in enumerate(loadings[one.rows].T):
                in_root[axis] += np.einsum("gk,gqk->q", one.summed(column[:, None] * in_eta), one.u)
            if not slopes:
                continue
            for name, own in one.family_slopes.items():
                slopes[name] += sum(float((a * b).sum()) for a, b in zip(sensitivities, own, strict=True))
        top = left = 0
        for term, (root, root_slopes) in zip(problem.terms, self._roots, strict=True):
            own_block = in_root[top : top + root.shape[0], left : left + root.shape[1]]
            for name, slope in root_slopes.items():
                slopes[term.names[name]] = slopes.get(term.names[name], 0.0) + float(np.vdot(own_block, slope))
            top, left = top + root.shape[0], left + root.shape[1]
        return np.append([slopes[name] for name in names], [] if self.method.integrates else in_beta)

    @cached_property
    def normal(self) -> Evaluation:
        """A normal posterior to predict from.

        It is that of expectation propagation, whose moments are almost those of the nodes, or Laplace's if that fails.
        """
        mode = self.mode
        plain = METHODS["ml"]
        with suppress(InfeasibleError):
            guess = Guess(mode.point.beta, mode.point.eta)
            mode = Propagation(self.problem, self._owner.solver, plain, guess)(mode.values, mode.point.beta).mode
        covariance = self._inverse[0] if self.method.integrates else None
        return _Saved(self.problem, self.method, mode, covariance)


class _Saved(SiteEvaluation):
    """The posterior that is saved, with the coefficients' `covariance` from quadrature if there is one."""

    def __init__(self, problem: Problem, method: Method, mode: Mode, covariance: Array | None) -> None:
        projection = Projection.of(problem, mode.prior, mode.factor)
        projection = projection if covariance is None else replace(projection, covariance=covariance)
        super().__init__(problem, method, replace(mode, projection=projection))

    @property
    def arrays(self) -> dict[str, Array]:
        return super().arrays | {"covariance": self.projection.covariance}


class Quadrature(Approximation):
    """Adaptive Gauss–Hermite quadrature.

    The number of nodes is fixed at the first evaluation, so that the likelihood is smooth from then on.
    """

    name = "quadrature"
    title = "adaptive quadrature"
    shapes: ClassVar = Propagation.shapes | {"covariance": "pp"}
    effort = 3.0
    precision = 1e-7
    stride = 3.0

    def __init__(self, problem: Problem, solver: Solver, method: Method, guess: Guess) -> None:
        super().__init__(problem, solver, method, guess)
        groups = groups_of(problem)
        assert groups is not None
        self.order = np.argsort(groups, kind="stable")
        self.groups = groups[self.order]
        self.count = 0
        """The nodes on each axis, or 0 until they are chosen."""
        self.dimension = sum(term.amplitude.rank for term in problem.terms)
        self.loadings = np.hstack([problem.rows.sites[term.label].loadings for term in problem.terms])

    def _mode(self, values: Values, beta: Array, wanted: Sequence[str]) -> Mode:
        problem = replace(self.problem, floored=True)
        mode = find_mode(problem, self.solver.at(values, wanted), values, self.guess, beta, self.solver.reuse)
        self.guess = Guess(beta, mode.point.eta)
        return mode

    def _choose_node_count(self, mode: Mode) -> int:
        """Return the fewest nodes on an axis at which the likelihood has stopped changing."""
        size = self.dimension
        counts = [count for count in _COUNTS if count**size <= _MOST_NODES]
        tolerance = max(_TOLERANCE, _TOLERANCE_PER_GROUP * self.groups[-1]) * _SLACK_PER_EFFECT ** (size - 1)
        previous = np.inf
        for count in counts:
            work.require_more()
            with suppress(InfeasibleError):
                value = Summed(self, mode, count).value
                if abs(value - previous) < tolerance:
                    break
                previous = value
        return count

    def _evaluate(self, values: Values, beta: Array | None, wanted: Sequence[str]) -> Evaluation:
        mode = self._mode(values, self.guess.beta if beta is None else beta, wanted)
        if not self.count:
            self.count = self._choose_node_count(mode)
        found = Summed(self, mode, self.count)
        if beta is not None:
            return found
        # Newton's method for the coefficients, with step halving.
        for _ in range(_MOST_STEPS):
            score, curvature = found.curvature
            step = np.linalg.solve(positive(curvature), score) if len(score) else score
            gain = score @ step
            if gain < _SETTLED:
                return found
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                moved = Summed(self, self._mode(values, found.mode.point.beta + length * step, wanted), self.count)
                if moved.at_beta < found.at_beta or gain < _UNCHECKED_GAIN:
                    break
            found = moved
        raise InfeasibleError("the search for the coefficients did not converge")

    def finer(self, evaluation: Evaluation) -> "Quadrature | None":
        other = Quadrature(self.problem, self.solver, self.method, self.guess)
        with np.errstate(all="ignore"):
            other.count = other._choose_node_count(evaluation.mode)
        return other if other.count > self.count else None

    def restore(self, values: Values, arrays: Mapping[str, Array]) -> Evaluation:
        mode = Propagation(self.problem, self.solver, METHODS["ml"], self.guess).restore(values, arrays).mode
        return _Saved(self.problem, self.method, mode, arrays["covariance"])
