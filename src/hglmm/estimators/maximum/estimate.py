"""The estimate at a likelihood's maximum, and the errors that its curvature there gives."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError, UnavailableError, UnfittableError
from hglmm.estimators.block_estimate import BlockEstimate, Estimator, Working, wald_limits
from hglmm.likelihood.approximation import QUICK, Approximation, Evaluation
from hglmm.likelihood.choice import APPROXIMATIONS
from hglmm.likelihood.conditional import Conditional, Stencil
from hglmm.likelihood.estimated_variances import prasad_rao
from hglmm.likelihood.laplace import noiseless
from hglmm.likelihood.objective import Objective
from hglmm.runtime.threads import blas_threads
from hglmm.search.trust_region import differences
from hglmm.solvers.base import Solver, retry_with_exact_factors
from hglmm.solvers.choice import make_solver
from hglmm.terms.term import random_terms

_NUDGE = 1e-3
"""A step in the search's coordinates that is short enough to be straight, and long beside the tolerance of the mode."""
_LONGEST_NUDGE, _FARTHEST = 0.1, 10.0
"""That step for a rough approximation; and the largest standard error that is followed."""
_ON_LIMIT = 1e-9
_NO_CURVATURE = 1e-6
"""A hyperparameter with less curvature than this has no effect, as the range of a term with no variance has none."""
_FLATTEST = 1e-7
"""A ridge that is flat to rounding gets this curvature, and so a huge variance and not a negative one."""
_WIDEST = 2.0
"""A standard error in the search's coordinates beyond which no slope at the estimate says how β̂ would move."""
_DEAR = 200 * QUICK
_MOST_FOLLOWED_WORK = 50 * QUICK
"""Each loading takes an evaluation. A model that is larger than this has many rows to determine each."""
_MOST_SHARED_BYTES = 1e8
_MANY_PARAMETERS = 10
_SPANNED = 1e-3
"""A naive variance that loses all but this share as the noise goes to zero is in a direction that Σ does not span."""


class _Traced(Objective):
    """Keeps the coefficients at each point where the gradient is taken; and if it `traces_covariance`, theirs."""

    trail: list[tuple[Array, Array]]

    @property
    def traces_covariance(self) -> bool:
        """Whether the model is Gaussian, and either has C at no cost from central differences, or has so many
        hyperparameters that their evaluations are worth saving."""
        near = self.approximation
        is_free = near.method.integrates and near.is_quick
        return near.problem.likelihood.is_quadratic and (is_free or len(self.space.names) >= _MANY_PARAMETERS)

    def gradient(self) -> Array:
        x, evaluation, _ = self._current()
        covariance = evaluation.beta_covariance if self.traces_covariance else np.zeros(0)
        self.trail.append((x, np.append(evaluation.beta, covariance)))
        return super().gradient()


@contextmanager
def _needed_for_errors() -> Iterator[None]:
    """Tell the user of a failure near the estimate, from which there is no search to step back."""
    try:
        yield
    except InfeasibleError as error:
        raise UnfittableError(f"The standard errors cannot be worked out: {error}. See the fit's notes.") from None


class MaximumEstimate(BlockEstimate):
    estimator = Estimator(
        "laplace", "model.fit({})", maximizes_likelihood=True, can_refit=True, uses_approximation=True
    )

    @property
    def title(self) -> str:  # type: ignore[override]
        return APPROXIMATIONS[self.record.approximation].title

    @property
    def shapes(self) -> dict[str, str]:  # type: ignore[override]
        return self.approximation.shapes

    @property
    def covers_family(self) -> bool:
        return not self.method.integrates or self.approximation.spreads_coefficients

    def _near(self, solver: Solver | None = None) -> Approximation:
        """The likelihood, ready to be evaluated near its maximum."""
        guess = self.approximation.guess_from(self.record.beta, self.record.eta, self.arrays)
        return self.approximation(self.problem, solver or self.solver, self.method, guess)

    def _at(self, x: Array, approximation: Approximation) -> Evaluation:
        count = len(self.space.names)
        values, beta = self.space.unpack(x[:count]), None if self.method.integrates else x[count:]
        with blas_threads(self.solver.parallel), _needed_for_errors():
            found = approximation(values, beta).normal
            _ = found.projection  # It is made on first use, and may fail too.
        return found

    @cached_property
    def _coordinates(self) -> Array:
        return np.append(self.space.pack(self.record.values), [] if self.method.integrates else self.record.beta)

    @cached_property
    def evaluation(self) -> Evaluation:
        with blas_threads(self.solver.parallel), _needed_for_errors():
            if self.arrays:
                return self._near().restore(self.record.values, self.arrays)
            return self._near()(self.record.values, None if self.method.integrates else self.record.beta)

    @cached_property
    def _joint_covariance(self) -> Array:
        """2·H⁻¹ over the search's coordinates, where H is the Hessian of −2 llf; zero for those on a limit."""
        x, count = self._coordinates, len(self.space.names)
        covariance = np.zeros((len(x), len(x)))
        if not len(x):
            return covariance
        hessian = self._curvature[0]
        inside = np.ones(len(x), bool)
        inside[:count] = np.minimum(x[:count] - self.space.lower, self.space.upper - x[:count]) > _ON_LIMIT
        unbounded = np.isinf(self.space.lower) & np.array([not item.period for item in self.space.free], bool)
        inside[:count] &= unbounded | (np.diag(hessian)[:count] > _NO_CURVATURE)
        scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)[inside]), 1e-200))
        roots, vectors = np.linalg.eigh(hessian[np.ix_(inside, inside)] / np.outer(scale, scale))
        vectors = vectors / scale[:, None]
        covariance[np.ix_(inside, inside)] = 2 * (vectors / np.maximum(np.abs(roots), _FLATTEST)) @ vectors.T
        return covariance

    @cached_property
    def _curvature(self) -> tuple[Array, Array, Array]:
        """H, from differences of the gradient; and from the same evaluations, J = ∂β̂/∂x, (p, h [+ p]), and if they
        traced it ∂C/∂x, (h [+ p], p²)."""
        with blas_threads(self.curvature_solver.parallel), _needed_for_errors():
            return retry_with_exact_factors(self._differences, self.curvature_solver)

    @cached_property
    def curvature_solver(self) -> Solver:
        """The solver for differences of the likelihood, which need few digits."""
        choice, solver = self.record.curvature_solver, self.solver
        return make_solver(choice, solver.terms, solver.sites, solver.count) if choice else solver

    def _is_dear(self, solver: Solver) -> bool:
        """Whether a difference along every coefficient costs more than its last digits are worth."""
        return solver.cost * len(self.basis) > _DEAR or (solver.is_approximate and solver.cost > QUICK)

    def _differences(self, solver: Solver) -> tuple[Array, Array, Array]:
        objective, x = _Traced(self._near(solver), self.space, None, self.penalty), self._coordinates
        objective.trail = []
        objective.value(x)
        gradient, guide = objective.gradient(), objective.information()
        guide[np.diag_indices(len(x))] = np.maximum(np.abs(np.diag(guide)), 1e-200)
        quick, count, known = objective.approximation.is_quick, len(self.space.names), None
        if not self.method.integrates and (self.problem.likelihood.is_quadratic or self._is_dear(solver)):
            known = objective.at(x).coefficient_curvature()
        if known is not None:
            guide[count:, count:] = known
        # A coefficient that diverges has next to no curvature, which would call for a huge step.
        longest = (
            np.inf if not self.problem.likelihood.one_sided.any() else _LONGEST_NUDGE * self.problem.likelihood.unit
        )
        # An incomplete factor runs on one core, so a second copy of the likelihood can use another.
        helpers = []
        if solver.is_approximate and not quick and solver.footprint < _MOST_SHARED_BYTES:
            helpers.append(_Traced(copy(objective.approximation), self.space, None, self.penalty))
            helpers[0].trail = objective.trail
        central = quick and count < _MANY_PARAMETERS
        hessian = differences(
            objective, x, gradient, guide, central, None if known is None else count, longest, helpers
        )
        first, *others = objective.trail
        trail = [first, *sorted(others, key=lambda step: step[0].tolist())]  # Threads leave it in any order.
        places, betas = (np.array(column) for column in zip(*trail, strict=True))
        slopes = np.linalg.lstsq(places - places[0], betas - betas[0])[0]
        return hessian, slopes[:, : len(self.basis)].T, slopes[:, len(self.basis) :]

    @cached_property
    def covariance(self) -> Array:
        """Under ML, the coefficients' block of 2·H⁻¹. Under REML, C; or C + JVJᵀ, where V is the hyperparameters'."""
        if not self.method.integrates:
            return self._joint_covariance[len(self.record.free) :, len(self.record.free) :]
        if not (self.approximation.spreads_coefficients and self.record.free):
            return self.evaluation.projection.covariance
        roots, vectors = np.linalg.eigh(self._joint_covariance)
        moves = self._curvature[1] @ vectors * np.sqrt(roots.clip(0, _WIDEST**2))
        return self.evaluation.projection.covariance + moves @ moves.T

    def covariance_with(self, names: Sequence[str]) -> Array:
        """Under REML the coefficients follow the named hyperparameters only if the mean depends on those."""
        if not names:
            return self.covariance
        count, places = len(self.space.names), [self.space.names.index(name) for name in names]
        slopes = self.space.jacobian(self._coordinates[:count], self.record.values)[places]
        shared, beta = self._joint_covariance[:, :count] @ slopes.T, self.covariance
        own = slopes @ shared[:count]
        if not self.method.integrates:
            cross = shared[count:]
        else:
            follows = self.covers_family or self.problem.likelihood.family.has_own_mean
            cross = self._curvature[1] @ shared if follows else np.zeros((len(beta), len(names)))
            if not self.covers_family:
                beta = beta + cross @ np.linalg.pinv(own, 1e-14, hermitian=True) @ cross.T
        return np.block([[beta, cross], [cross.T, own]])

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        edges, count = self.space.at_edge(self.record.values), len(self.record.free)
        jacobian = self.space.jacobian(self._coordinates[:count], self.record.values)
        errors = np.sqrt(np.abs(np.diag(jacobian @ self._joint_covariance[:count, :count] @ jacobian.T)))
        return {
            item.name: wald_limits(item, self.record.shown[item.name], error if item.name not in edges else 0, alpha)
            for item, error in zip(self.space.free, errors, strict=True)
        }

    @cached_property
    def _naive(self) -> Conditional:
        return self._noiseless()

    def _noiseless(self, times: float = 1.0) -> Conditional:
        if any(term.is_smooth for term in self.problem.terms):
            raise UnavailableError("A model with smooths has no naive standard errors. Use the corrected ones.")
        noise = times * self.solver.noise * self.problem.typical_variance(self.record.values)
        with blas_threads(self.solver.parallel):
            factor, projection = noiseless(self.problem, self.conditional.prior, noise)
        return replace(self.conditional, factor=factor, projection=projection)

    @cached_property
    def naive_covariance(self) -> Array:
        """(XᵀΣ⁻¹X)⁻¹, extrapolated from two small noises to none."""
        if not random_terms(self.problem.terms):
            return self.covariance
        near, far = (self._noiseless(times).projection for times in (1, 2))
        assert near and far
        roots, vectors = np.linalg.eigh(2 * near.covariance - far.covariance)
        spanned = roots > _SPANNED * np.einsum("ij,ik,kj->j", vectors, near.covariance, vectors)
        return (vectors * roots * spanned) @ vectors.T

    @cached_property
    def conditional(self) -> Conditional:
        with blas_threads(self.solver.parallel), _needed_for_errors():
            return self.evaluation.posterior

    def normal_with_score(self) -> tuple[Conditional, Array]:
        return self.evaluation.posterior, self.evaluation.mode.slopes[0]

    @property
    def working(self) -> Working:
        mode = self.evaluation.mode
        return Working(self, mode.slopes[0], mode.factor.weights, mode.point.eta)

    def leave_one_out(self) -> tuple[Array, Array]:
        mode = self.evaluation.mode
        with blas_threads(self.solver.parallel):
            return self.conditional.cavities(self.problem, mode.point.eta, mode.slopes[0])

    def _clipped(self, x: Array) -> Array:
        count = len(self.space.names)
        return np.append(x[:count].clip(self.space.lower, self.space.upper), x[count:])

    def covariance_slopes(self, known: Collection[str] = ()) -> tuple[Array, Array]:
        moving = np.flatnonzero(np.diag(self._joint_covariance)[: len(self.record.free)])
        moving = np.array([place for place in moving if self.space.names[place] not in known], np.intp)
        slopes = np.zeros((len(moving), *self.covariance.shape))
        if len(moving) and self._curvature[2].size:
            return self._curvature[2][moving].reshape(slopes.shape), self._joint_covariance[np.ix_(moving, moving)]
        x, near = self._coordinates, self._near(self.curvature_solver)
        for slope, place in zip(slopes, moving, strict=True):
            ends = [self._clipped(x + step * np.eye(len(x))[place]) for step in (_NUDGE, -_NUDGE)]
            up, down = (self._at(end, near).projection.covariance for end in ends)
            slope += (up - down) / (ends[0] - ends[1])[place]
        return slopes, self._joint_covariance[np.ix_(moving, moving)]

    def _followed(self) -> list[int]:
        """Return the places of the hyperparameters whose errors count in predictions: those of the family that move
        the mean, and loadings, which act as coefficients of the factors."""
        likelihood, names = self.problem.likelihood, self.space.names
        own = [item.name for item in likelihood.parameters] if likelihood.mean_has_parameters else []
        loadings = [item.name for item in self.space.free if item.is_loading]
        is_affordable = len(loadings) * self.solver.cost < _MOST_FOLLOWED_WORK
        return [names.index(name) for name in (*own, *(loadings if is_affordable else ())) if name in names]

    @cached_property
    def _perturbed(self) -> tuple[tuple[Conditional, float], ...]:
        """The `Conditional.perturbed`. Every other parameter follows the `_followed` ones, as their covariance says."""
        if not (own := self._followed()):
            return ()
        covariance, x, near, found = self._joint_covariance, self._coordinates, self._near(), []
        roots, vectors = np.linalg.eigh(covariance[np.ix_(own, own)])
        kept = roots > 0
        directions = (
            covariance[:, own]
            @ vectors[:, kept]
            / np.sqrt(roots[kept])
            * np.minimum(_FARTHEST / np.sqrt(roots[kept]), 1)
        )
        for direction in directions.T:
            step = min(_NUDGE * near.stride, _LONGEST_NUDGE) / max(np.abs(direction).max(), 1)
            step *= 1 if np.array_equal(self._clipped(x + step * direction), x + step * direction) else -1
            moved = self._at(self._clipped(x + step * direction), near).posterior
            found.append((replace(moved, factor=self.conditional.factor, projection=None), step))
        return tuple(found)

    def with_full_errors(self) -> BlockEstimate:
        """The perturbations carry what the family's parameters explain of `covariance`, so C is set to the rest."""
        if not (self.covers_family and (projection := self.conditional.projection)):
            return self
        moves = np.reshape(
            [(moved.beta - self.conditional.beta) / size for moved, size in self._perturbed], (-1, len(self.basis))
        )
        widened = copy(self)
        projection = replace(projection, covariance=self.covariance - moves.T @ moves)
        widened.conditional = replace(self.conditional, projection=projection)
        return widened

    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        plain = self.conditional if corrected or not random_terms(self.problem.terms) else self._naive
        yield replace(plain, perturbed=self._perturbed, stencil=self._stencil if corrected else ())

    @cached_property
    def _stencil(self) -> Stencil:
        """Where sampling errors are known, predictions allow for the estimated variances."""
        likelihood = self.problem.likelihood
        has_known_errors = likelihood.is_quadratic and not likelihood.parameters
        if not has_known_errors or self.solver.is_approximate or any(term.is_residual for term in self.problem.terms):
            return ()
        with blas_threads(self.solver.parallel):
            return prasad_rao(self.problem, self.solver, self.conditional, self.record.free)
