"""Expectation propagation. Each row's density is replaced by a normal site with precision τ, so the solvers see W = τ.

A sweep takes η's posterior means m and variances v under the sites, and moves every site at once so that its row's
posterior has the moments that the true density would give it. At the fixed point

    −2 llf = −2 Σ log Z + aᵀΣa + log|I + τΣ|,   and under REML + log|XᵀMX| − p log 2π.

That is stationary in the sites, so its gradient is that of a linear mixed model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.likelihood.approximation import Approximation, Evaluation, Method
from hglmm.likelihood.mode import Guess, Mode, Point, Projection, find_mode
from hglmm.likelihood.problem import Problem
from hglmm.likelihood.tilted import Tilted
from hglmm.solvers.base import Dual, Factor, Prior, Solver

_MOST_SWEEPS, _MANY_SWEEPS = 80, 12
_EFFORT = 3.0
_SWEEP_WORK, _SWEEP_SHARE = 50 * work.CALL, 0.6
"""The overhead of a sweep, and its share of the solver's work for a whole evaluation."""
_MANY_COLUMNS = 16
_TIGHT_TOLERANCE, _LOOSE_TOLERANCE = 1e-10, 1e-4
"""The `misfit` at which sweeps stop, where they are quick and where they are not. The estimates are then within about
its root, in standard errors, of those at the fixed point."""
_ROUNDING, _PATIENCE = 1e-7, 3
"""A misfit under the first number that has not halved in so many sweeps is put down to rounding."""
_STRIDE = 10.0
_AT_ONCE = 1e-9
"""A first sweep with more misfit is followed by a second, which leaves differences of the gradient almost no error."""
_MEMORY = 5
"""The sweeps that Anderson's extrapolation combines."""
_SETBACK = 4.0
"""A sweep that multiplies the least misfit by more than this is taken back, and made again with half the step."""
_LEAST_DAMPING = 1 / 64
_MOST_PUSHES, _SHARE_IN_MEANS = 6, 0.02
"""Where a factor is costly, the means are settled on each, until they hold this share of the misfit."""
_SEPARATED = 1e-3
"""The curvature below which a row that a diverging coefficient reaches has left the likelihood."""


def site_mode(
    problem: Problem,
    prior: Prior,
    values: Values,
    sites: Array,
    beta: Array | None,
    factor: Factor | None = None,
    projection: Projection | None = None,
) -> Mode:
    """Return the posterior under sites exp(νη − τη²/2), given as the rows ν and τ of `sites` (2, n).

    With b = ν − τ·offset: β = CEᵀb unless it is given, and f = S(b − τXβ). The `factor` and the `projection` at
    this τ are made unless they are given.
    """
    (pull, weights), rows = sites, problem.rows
    factor = factor or prior.factor(weights)
    if beta is None:
        projection = projection or Projection.of(problem, prior, factor)
        beta = projection.covariance @ ((pull - weights * rows.offset) @ (rows.matrix - projection.shift.effect))
    fixed = rows.offset + rows.matrix @ beta
    latent = prior.latent(factor.solve(prior.lift(pull - weights * fixed)))
    eta = fixed + latent.effect
    slopes = pull - weights * eta, weights, np.zeros(len(eta))
    joint = -(latent.penalty + problem.ridge @ beta**2) / 2
    return Mode(values, prior, Point(beta, latent, eta), slopes, joint, factor, projection)


class SiteEvaluation(Evaluation):
    """The posterior under known sites, as a saved fit holds them. Its value is that of the sites alone."""

    def __init__(self, problem: Problem, method: Method, mode: Mode) -> None:
        super().__init__(problem, method)
        self.mode = mode
        self.value = -2 * mode.joint + mode.factor.logdet + (self._restriction() if method.integrates else 0.0)

    @property
    def arrays(self) -> dict[str, Array]:
        return {"curvature": self.mode.factor.weights, "score": self.mode.slopes[0]}

    def gradient(self, names: Sequence[str]) -> Array:
        """In θ: tr(P ∂Σ) − aᵀ ∂Σ a. In φ: −2 Σ E′[∂ log p]. In β: −2 Xᵀa."""
        score, point = self.mode.slopes[0], self.mode.point
        own = Dual(score[:, None], point.latent.as_column())
        slopes = self._covariance_slopes(own.combine(-np.eye(1)), own)
        slopes |= {name: -2 * slope for name, slope in self._expected_slopes().items()}
        gradient = np.array([slopes[name] for name in names])
        if self.method.integrates:
            return gradient
        return np.append(gradient, 2 * (self.problem.ridge * point.beta - score @ self.problem.rows.matrix))

    def _expected_slopes(self) -> dict[str, float]:
        return {}


@dataclass(frozen=True)
class Sweep:
    """One update of all the sites of a posterior. `push` and `bend` (n,) are the changes in a and in τ, and `step` is
    how the posterior's centre answers the first."""

    before: Evaluation
    tilted: Tilted
    log_mass: Array
    push: Array
    bend: Array
    step: Point

    @classmethod
    def of(cls, before: Evaluation, variances: Array) -> "Sweep":
        problem, mode = before.problem, before.mode
        score, curvature = mode.slopes[0], mode.factor.weights
        # Under a flat prior, a separated row's posterior is no more than the ridge's: it stays as Laplace has it.
        reached = problem.rows.matrix[:, problem.ridge > 0].any(axis=1) & before.method.integrates
        local = reached & (np.abs(curvature) < _SEPARATED)
        tilted = Tilted(problem.likelihood, mode.values, mode.point.eta, variances, score, curvature, local)
        log_mass, push, bend = tilted.matched()
        if not np.isfinite(log_mass.sum() + push.sum() + bend.sum()):
            raise InfeasibleError("a row's posterior has no mass")
        return cls(before, tilted, log_mass, push, bend, before.answer(push))

    @property
    def sites(self) -> Array:
        """The updated ν and τ."""
        weights = self.tilted.curvature + self.bend
        return np.array([self.tilted.score + self.push + weights * self.tilted.means, weights])

    @cached_property
    def misfit(self) -> float:
        """δᵀVδ + Σ (v·Δτ)²/2, for the push δ: about twice the divergence of the posterior from the next one."""
        return self.misfit_in_means + float(((self.tilted.variances * self.bend) ** 2).sum() / 2)

    @cached_property
    def misfit_in_means(self) -> float:
        return float(abs(self.push @ self.step.eta))

    @property
    def pushed_mode(self) -> Mode:
        """The posterior after the push alone, which keeps its factor."""
        mode = self.before.mode
        slopes = mode.slopes[0] + self.push - mode.factor.weights * self.step.eta, *mode.slopes[1:]
        point = mode.point.plus(1, self.step)
        joint = -(point.latent.penalty + self.before.problem.ridge @ point.beta**2) / 2
        return replace(mode, point=point, slopes=slopes, joint=joint)

    def with_settled_means(self, tolerance: float, share: float = 0.0) -> "Sweep":
        """Return the last of some sweeps that move the sites' scores alone, and so need no new factor or variances.

        They end when the misfit in the means is under the `tolerance`, or under a `share` of the whole misfit.
        """
        sweep, before = self, self.before
        for _ in range(_MOST_PUSHES):
            if sweep.misfit_in_means < max(tolerance, share * sweep.misfit):
                break
            pushed = SiteEvaluation(before.problem, before.method, sweep.pushed_mode)
            try:
                following = Sweep.of(pushed, self.tilted.variances)
            except InfeasibleError:
                break
            if following.misfit_in_means > sweep.misfit_in_means:
                break
            sweep = following
        return sweep

    @property
    def joint_gain(self) -> float:
        """What the rows' pushes add to Σ log Z together, beyond what each does alone: (δᵀVδ − Σ vδ²)/2."""
        return float(self.push @ self.step.eta - self.tilted.variances @ self.push**2) / 2


class Propagated(SiteEvaluation):
    """After the `last` sweep. Its push costs no new factor, so it is applied too."""

    def __init__(self, last: Sweep) -> None:
        before = last.before
        super().__init__(before.problem, before.method, replace(last.pushed_mode, joint=before.mode.joint))
        self.value -= 2 * (last.log_mass.sum() + last.joint_gain)
        self._tilted = last.tilted

    def _expected_slopes(self) -> dict[str, float]:
        return self._tilted.family_slopes()

    def coefficient_curvature(self) -> Array | None:
        """2XᵀMX. It leaves out how one row's site answers another's, which for many columns is as much noise."""
        return 2 * self.projection.information if len(self.problem.basis) > _MANY_COLUMNS else None


@dataclass(frozen=True)
class SiteGuess(Guess):
    """With ν and τ from nearby hyperparameters."""

    sites: Array | None = None


class Propagation(Approximation):
    name, title = "ep", "expectation propagation"
    shapes: ClassVar = {"curvature": "n", "score": "n"}
    spreads_coefficients = True
    stride = _STRIDE

    def __init__(self, problem: Problem, solver: Solver, method: Method, guess: Guess) -> None:
        super().__init__(problem, solver, method, guess)
        self.tolerance = _TIGHT_TOLERANCE if self.is_quick else _LOOSE_TOLERANCE
        self.sweeps = 0
        self.precision = self.tolerance

    @property
    def effort(self) -> float:  # type: ignore[override]
        """A density that is not concave needs many more sweeps, each damped."""
        sweeps = self.sweeps / max(self.evaluations, 1)
        return _EFFORT if sweeps < _MANY_SWEEPS else _EFFORT * sweeps / 2

    def _evaluate(self, values: Values, beta: Array | None, wanted: Sequence[str]) -> Evaluation:
        prior = self.solver.at(values, wanted)
        beta = self.guess.beta if beta is None and not self.method.integrates else beta
        sites = self.guess.sites if isinstance(self.guess, SiteGuess) else None
        try:
            last = self.converge(
                prior, values, beta, self._first_sites(prior, values, beta) if sites is None else sites
            )
        except InfeasibleError:
            if sites is None:
                raise
            last = self.converge(prior, values, beta, self._first_sites(prior, values, beta))
        found = Propagated(last)
        self.guess = SiteGuess(found.mode.point.beta, found.mode.point.eta, sites=last.sites)
        return found

    def _first_sites(self, prior: Prior, values: Values, beta: Array | None) -> Array:
        """Laplace's expansion, without its negative curvatures."""
        mode = find_mode(replace(self.problem, floored=True), prior, values, self.guess, beta, self.solver.reuse)
        return np.array([mode.slopes[0] + mode.factor.weights * mode.point.eta, mode.factor.weights])

    def _sweep(self, prior: Prior, values: Values, beta: Array | None, sites: Array, enough: float) -> Sweep:
        self.sweeps += 1
        work.spend(_SWEEP_WORK + _SWEEP_SHARE * self.solver.cost)
        before = SiteEvaluation(self.problem, self.method, site_mode(self.problem, prior, values, sites, beta))
        sweep = Sweep.of(before, before.variances)
        if self.is_quick or sweep.misfit < enough:
            return sweep
        return sweep.with_settled_means(enough / 4, _SHARE_IN_MEANS)

    def converge(self, prior: Prior, values: Values, beta: Array | None, sites: Array) -> Sweep:
        """Return the last of some sweeps, extrapolated by Anderson's method and damped for as long as they
        overshoot."""
        history: list[tuple[Array, Array, Array]] = []
        least, damping, misfits = np.inf, 1.0, list[float]()
        for _ in range(_MOST_SWEEPS):
            work.require_more()
            is_first_of_two = not misfits and self.tolerance == _LOOSE_TOLERANCE
            try:
                enough = _AT_ONCE if is_first_of_two else self.tolerance
                sweep: Sweep | None = self._sweep(prior, values, beta, sites, enough)
            except InfeasibleError:
                sweep = None
            misfits.append(sweep.misfit if sweep else np.inf)
            if sweep and (sweep.misfit < _AT_ONCE if is_first_of_two else self._has_settled(misfits)):
                return sweep
            if sweep and sweep.misfit < _SETBACK * least:
                variances = np.maximum(sweep.tilted.variances, 0)
                residual = np.append(np.sqrt(variances) * sweep.push, variances * sweep.bend)
                history, least = [*history[1 - _MEMORY :], (sites, sweep.sites, residual)], min(least, sweep.misfit)
            elif history and damping > _LEAST_DAMPING:
                history, damping, least = history[-1:], damping / (2 if len(history) == 1 else 1), least * _SETBACK**0.5
            else:
                break
            del sweep  # Frees its factor before the next is made.
            sites = _extrapolated(history, damping)
        raise InfeasibleError("expectation propagation did not converge")

    def _has_settled(self, misfits: list[float]) -> bool:
        """Whether the last misfit is small enough, or is as small as the rounding of the solver's variances allows."""
        has_stalled = len(misfits) > _PATIENCE and misfits[-1 - _PATIENCE] < 2 * min(misfits[-_PATIENCE:])
        if has_stalled and misfits[-1] < _ROUNDING:
            self.tolerance = self.precision = max(self.tolerance, 2 * misfits[-1])
        return misfits[-1] < (max(self.tolerance, _LOOSE_TOLERANCE) if len(misfits) == _MOST_SWEEPS else self.tolerance)

    def restore(self, values: Values, arrays: Mapping[str, Array]) -> Evaluation:
        beta, sites = self.guess.beta, _saved_sites(self.guess.eta, arrays)
        return SiteEvaluation(
            self.problem, self.method, site_mode(self.problem, self.solver.at(values), values, sites, beta)
        )

    @classmethod
    def guess_from(cls, beta: Array, eta: Array, arrays: Mapping[str, Array]) -> Guess:
        return SiteGuess(beta, eta, sites=_saved_sites(eta, arrays))


def _saved_sites(eta: Array, arrays: Mapping[str, Array]) -> Array:
    return np.array([arrays["score"] + arrays["curvature"] * eta, arrays["curvature"]])


def _extrapolated(history: Sequence[tuple[Array, Array, Array]], damping: float) -> Array:
    """The mixture of the damped updates whose residuals come nearest to cancelling. Each entry of `history` is some
    sites, their update, and the residual between the two."""
    updates = np.array([old + damping * (new - old) for old, new, _ in history])
    residuals = np.array([residual for *_, residual in history])
    if len(history) == 1:
        return updates[0]
    gaps = residuals[:-1] - residuals[-1]
    shares = np.linalg.lstsq(gaps @ gaps.T, -gaps @ residuals[-1], rcond=1e-10)[0]
    mixed = updates[-1] + np.tensordot(shares, updates[:-1] - updates[-1], 1)
    # Extrapolation must not be what makes a precision negative.
    return np.where((mixed[1] < updates[-1, 1] / 2) & (updates[-1, 1] > 0), updates[-1], mixed)
