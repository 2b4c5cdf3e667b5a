"""The posterior of η that respects every row's likelihood, at given hyperparameters and a flat prior on β.

A fit leaves a normal distribution for η. That is good enough for coefficients, but not for the mean of exp η. A zero
says that η is low and not how low, so where there are only zeros, η has a long lower tail and a wall above. A normal
distribution such as −30 ± 18 has an upper tail that the zeros rule out, and that tail is all of its mean. Three steps
mend that, and a fit pays only for those that it needs:

1. A coefficient that diverges is held far out, as its posterior is all at infinity.
2. Expectation propagation moves the normal distribution q from the mode to the mean. The posterior is q times the
   product over the rows of likelihood / site.
3. For most rows that ratio is all but constant. The η of the other rows is sampled, and given those the rest is normal.

The sampler has a fixed seed, so the result is a function of the fit alone.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.errors import InfeasibleError
from hglmm.base.work import ENTRY, MULTIPLY, metered, spent
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.conditional import Conditional, Shifts, cavities
from hglmm.likelihood.mode import Guess, Mode, Projection
from hglmm.likelihood.problem import Problem
from hglmm.likelihood.propagation import Propagation, SiteEvaluation, Sweep, site_mode
from hglmm.linalg.dense import semidefinite_root
from hglmm.observations.main_only import MainOnly
from hglmm.observations.stacked import Stacked
from hglmm.posterior.hamiltonian import Chains
from hglmm.posterior.slope_table import SlopeTable
from hglmm.runtime.threads import blas_threads, first_then_in_threads, in_threads
from hglmm.solvers.base import Factor, Solver

_FAR_OUT, _FARTHEST_OUT = 3.0, 25.0
"""A diverging coefficient is held between these multiples of its estimate, which has already taken its rows' η to about
−18."""
_MISFIT = 2e-3
"""Expectation propagation stops within about the root of this, in standard errors, of its fixed point."""
_SLIGHT_BEND = 0.01
"""If new curvatures would change no row's mean of exp η by this share, the fit's own factor is kept."""
_SLIGHT_MOVE = 0.1
"""In standard deviations. If nothing would move by more, the fit's own distribution stands."""
_MEAN_ERROR, _SKEWNESS = 0.007, 0.3
"""A row is sampled if q has its mean response off by the first share, or if its η may be as skewed as the second."""
_WALL_DEVIATION, _WALL_SKEWNESS = 1.2, 0.7
"""Normal limits are in doubt if a one-sided row has this standard deviation, and some row this skewness."""
_PROBES = 24
_PINNED = 1e-3
"""The variance that is left to a sampled row, given its draw."""
_MOST_DENSE_ROWS = 2500
"""Up to so many sampled rows, their covariance is formed. Beyond that, each step of the sampler is a solve."""
_LARGE_MATRIX = 500
_CHAINS = (32, 128)
_DRAWS = (256, 4096)
_MOST_LARGE_DRAWS = 768
"""Where many rows are sampled, each draw must later be kriged from them all, at every new row."""
_WORK = 1.5e9 * ENTRY
"""The kept draws are as many as take this work, within the range above; and likewise the chains."""
_LIKELIHOOD_WORK = 30 * ENTRY
_COSTLY_LIKELIHOOD = 10
"""A family that takes so many times that work has its slopes tabled."""
_SOLVES_PER_EVALUATION = 40
_MOST_SHIFT_ENTRIES = 3e7
_SLIGHT_LEVERAGE, _EFFECTIVE_SHARE = 0.25, 0.1
"""A row is left out by reweighting the draws if its leverage is under the first, and they keep the second share of
their effective number."""
_CELLS = 4_000_000


@dataclass(frozen=True)
class Covariance:
    """The covariance V = S + ECEᵀ of η at the rows of a problem, under a normal posterior."""

    problem: Problem
    mode: Mode
    factor: Factor
    projection: Projection

    @cached_property
    def left_over(self) -> Array:
        return self.problem.rows.matrix - self.projection.shift.effect

    def answer(self, pushes: Array) -> Shifts:
        """Return how the posterior's mean answers each column of `pushes` on the rows' scores."""
        beta = self.projection.covariance @ (self.left_over.T @ pushes)
        return Shifts(beta, self.factor.solve(self.mode.prior.lift(pushes)) - self.projection.shift.state @ beta)

    def times(self, columns: Array) -> Array:
        shifts = self.answer(columns)
        return self.problem.rows.matrix @ shifts.beta + self.mode.prior.latent(shifts.state).effect

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws from N(0, V): effects from the prior, less what pseudo-data about them would reveal."""
        curvature, effects = self.factor.weights[:, None], self.mode.prior.draw(count, rng)
        noise = np.sqrt(np.maximum(curvature, 0)) * rng.standard_normal(effects.shape)
        return effects - self.times(curvature * effects + noise)

    def on_all_rows(self, rows: Index, columns: Array) -> Array:
        """Return `columns`, which are over some `rows`, with zeros for the others."""
        whole = np.zeros((len(self.problem.rows), columns.shape[1]))
        whole[rows] = columns
        return whole


def _product(matrix: Array, columns: Array) -> Array:
    """Return `matrix` times `columns`, worked out in the matrix's own precision, and on all cores if it is large."""
    if len(matrix) < _LARGE_MATRIX:
        return matrix @ columns
    columns, shares = columns.astype(matrix.dtype), list(spans(len(matrix), len(matrix) // 4 + 1))
    return np.vstack(in_threads(lambda rows: matrix[rows] @ columns, shares), dtype=float)


class SampledRows:
    """The posterior of some `rows` of η, as deviations x from the mean of q: a `hamiltonian.Target`.

    Under q, the rows have the standard deviations `spreads`.
    """

    def __init__(self, covariance: Covariance, rows: Index, spreads: Array, solver: Solver) -> None:
        mode, count = covariance.mode, len(rows)
        self._covariance, self._rows, self._values = covariance, rows, mode.values
        self._likelihood = covariance.problem.likelihood.take(rows).as_column()
        self._mean, self._score, self._curvature = (one[rows, None] for one in (mode.point.eta, *mode.slopes[:2]))
        self._root = self._matrix = None
        self._slopes: Callable[[Array], Array] = self._exact_slopes
        likelihood_work = max(_LIKELIHOOD_WORK * count, self._counted_work())
        if likelihood_work > _COSTLY_LIKELIHOOD * _LIKELIHOOD_WORK * count:
            # The chains accept by the exact density, so a rough gradient costs only a few refusals.
            self._slopes = SlopeTable(self._exact_slopes, spreads)
        self.work = likelihood_work + solver.cost / _SOLVES_PER_EVALUATION
        """Of one step of one chain."""
        if count <= _MOST_DENSE_ROWS:
            units = np.eye(count)
            chunks = list(spans(count, min(_CELLS // len(mode.point.eta) + 1, _LARGE_MATRIX // 2)))
            matrix = np.hstack([*first_then_in_threads(lambda span: self._through_solver(units[:, span]), chunks)])
            self._matrix = (matrix + matrix.T) / 2
            self._root = semidefinite_root(np.asfortranarray(self._matrix))
            if count >= _LARGE_MATRIX:
                # Seven digits are far more than a sampler can show, and take half the time.
                self._matrix, self._root = self._matrix.astype(np.float32), self._root.astype(np.float32)
            self.work = likelihood_work + MULTIPLY * count * min(count, 2 * self._root.shape[1])

    def _counted_work(self) -> float:
        """Of the gradient for one chain. A family that sums a series takes hundreds of times as long as most."""
        chains = np.zeros((len(self._rows), _CHAINS[0]))
        with np.errstate(all="ignore"):
            self.gradient(chains)  # Fills any tables that the family keeps.
            with metered():
                self.gradient(chains)
                return spent() / _CHAINS[0]

    def _through_solver(self, columns: Array) -> Array:
        return self._covariance.times(self._covariance.on_all_rows(self._rows, columns))[self._rows]

    def draw_normal(self, count: int, rng: np.random.Generator) -> Array:
        if self._root is None:
            return self._covariance.draw(count, rng)[self._rows]
        return _product(self._root, rng.standard_normal((self._root.shape[1], count)))

    def times_covariance(self, columns: Array) -> Array:
        if self._root is None or self._matrix is None:
            return self._through_solver(columns)
        if 2 * self._root.shape[1] < len(self._root):
            return self._root @ (self._root.T @ columns)
        return _product(self._matrix, columns)

    def log_densities(self, x: Array) -> Array:
        return self._likelihood.log_density(self._mean + x, self._values)

    def potential(self, x: Array) -> Array:
        return (x * (self._score - self._curvature * x / 2) - self.log_densities(x)).sum(axis=0)

    def gradient(self, x: Array) -> Array:
        return self._score - self._curvature * x - self._slopes(x)

    def _exact_slopes(self, x: Array) -> Array:
        return self._likelihood.derivatives(self._mean + x, self._values)[0]


class ExactPosterior:
    """Mends the `normal` distribution of a fit, whose rows' sites have this `score`. Each step is taken on first use.

    Without a number of `draws`, as many are made as the work allows. With 0, no row is sampled.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        normal: Conditional,
        score: Array,
        draws: int | None = None,
        seed: int = 0,
    ) -> None:
        self._fitted, self._solver, self._normal, self._score = problem, solver, normal, score
        self._draws, self._seed = draws, seed
        self._eta = problem.rows.offset + problem.rows.matrix @ normal.beta + normal.prior.latent(normal.state).effect
        self._held = problem.ridge > 0

    @cached_property
    def has_walls(self) -> bool:
        """Whether one-sided rows make the posterior so skewed that even the limits of η are not those of a normal."""
        likelihood = self._fitted.likelihood
        if self._held.any():
            return True
        if not likelihood.one_sided.any():
            return False
        with blas_threads(self._solver.parallel):
            variances = self._first.variances[: len(likelihood.one_sided)][likelihood.one_sided]
            return bool(
                variances.max() > (_WALL_DEVIATION * likelihood.smoothness) ** 2
                and self._skewness.max() > _WALL_SKEWNESS
            )

    # Step 1: diverging coefficients.

    @cached_property
    def _problem(self) -> Problem:
        """The problem with each diverging coefficient in its offset, and with a likelihood for each row of η."""
        problem, held = self._fitted, self._held
        if problem.likelihood.is_stacked:
            stacked, normal = cast(Stacked, problem.likelihood), self._normal
            likelihood = MainOnly.of(stacked, self._eta, normal.values, self._score, normal.factor.weights)
            problem = replace(problem, likelihood=likelihood)
        if not held.any():
            return problem
        offset = problem.rows.offset + problem.rows.matrix @ self._held_beta
        # Their columns are now empty, and any ridge keeps them out of the way.
        rows = replace(problem.rows, matrix=problem.rows.matrix * ~held, offset=offset)
        return replace(problem, rows=rows, ridge=held.astype(float))

    @property
    def _held_beta(self) -> Array:
        # No latent effect must be able to bring those rows back, however large its variance is.
        variance = self._fitted.typical_variance(self._normal.values) if self._held.any() else 0.0
        return np.where(self._held, min(_FAR_OUT + variance / 30, _FARTHEST_OUT) * self._normal.beta, 0)

    # Step 2: expectation propagation.

    @cached_property
    def _first(self) -> SiteEvaluation:
        """The posterior under the fit's own sites and factor."""
        normal = self._normal
        projection = None if self._held.any() else normal.projection
        sites = np.array([self._score + normal.factor.weights * self._eta, normal.factor.weights])
        return self._under(sites, normal.factor, projection)

    def _under(
        self, sites: Array, factor: Factor | None = None, projection: Projection | None = None
    ) -> SiteEvaluation:
        mode = site_mode(self._problem, self._normal.prior, self._normal.values, sites, None, factor, projection)
        return SiteEvaluation(self._problem, METHODS["reml"], mode)

    @cached_property
    def _propagated(self) -> Sweep:
        """The last sweep, whose `before` is q. If the sweeps fail, q is the fit's own, and step 3 has more to do."""
        first, unit = self._first, self._problem.likelihood.unit
        with np.errstate(all="ignore"):
            sweep = Sweep.of(first, first.variances)
            with suppress(InfeasibleError):
                if (first.variances**2 * np.abs(sweep.bend)).max() / 2 < _SLIGHT_BEND * unit**2:
                    return sweep.with_settled_means(_MISFIT / 10)
                mode = first.mode
                propagation = Propagation(
                    self._problem, self._solver, METHODS["reml"], Guess(mode.point.beta, mode.point.eta)
                )
                propagation.tolerance = _MISFIT
                sites = np.array([mode.slopes[0] + mode.factor.weights * mode.point.eta, mode.factor.weights])
                return propagation.converge(mode.prior, mode.values, None, sites).with_settled_means(_MISFIT / 10)
        return sweep

    @cached_property
    def _covariance(self) -> Covariance:
        before = self._propagated.before
        return Covariance(self._problem, before.mode, before.mode.factor, before.projection)

    # Step 3: sampling the rows that are far from normal.

    @cached_property
    def _skewness(self) -> Array:
        """About the most skewness of each row's η: Σⱼ τⱼVᵢⱼ² / √Vᵢᵢ, in the density's own scale.

        It counts the skewness that many rows make together, each too weak to show any alone.
        """
        tilted, scale = self._propagated.tilted, self._problem.likelihood.smoothness
        deviations = np.sqrt(np.maximum(tilted.variances, 1e-300))
        if deviations.max() < _SKEWNESS * scale:
            return np.zeros(len(deviations))
        signs = np.random.default_rng(self._seed).choice([-1.0, 1.0], (len(deviations), _PROBES))
        from_data = (self._covariance.times(np.sqrt(np.abs(tilted.curvature))[:, None] * signs) ** 2).mean(axis=1)
        return np.minimum(from_data / deviations, deviations) / scale

    @cached_property
    def sampled_rows(self) -> Index:
        if self._draws == 0:
            return np.zeros(0, np.intp)
        with blas_threads(self._solver.parallel), np.errstate(all="ignore"):
            is_off = ~(self._propagated.tilted.mean_errors() < _MEAN_ERROR) | (self._skewness > _SKEWNESS)
        return np.flatnonzero(is_off[: len(self._fitted.likelihood.rows.y)])

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """Draws of the `sampled_rows`, as deviations from the mean of q, and the log densities of their responses."""
        rows, rng = self.sampled_rows, np.random.default_rng(self._seed)
        spreads = np.sqrt(self._propagated.tilted.variances[rows])
        target = SampledRows(self._covariance, rows, spreads, self._solver)
        # A wall is about as steep as its row's η is wide.
        steepness = spreads.max() / self._problem.likelihood.smoothness
        step = 0.5 / max(steepness, 1)
        count = int(np.clip(_WORK * step / (20 * target.work), *_CHAINS))
        chains = Chains(target, np.zeros((len(rows), _CHAINS[0] if self._draws else count)), step, rng)
        chains.warm_up()
        affordable = min(_WORK / (chains.steps * target.work), _MOST_SHIFT_ENTRIES / max(self._normal.prior.size, 1))
        if len(rows) >= _LARGE_MATRIX:
            affordable = min(affordable, _MOST_LARGE_DRAWS)
        draws = self._draws or int(np.clip(affordable, *_DRAWS))
        deviations = chains.sample(-(-draws // chains.x.shape[1]))[:, :draws]
        with np.errstate(all="ignore"):
            return deviations, target.log_densities(deviations)

    @cached_property
    def _is_normal_enough(self) -> bool:
        """Whether no sum of rows would move by more than a small share of its standard deviation."""
        if self._held.any() or len(self.sampled_rows):
            return False
        first, last = self._first.mode, self._covariance.mode
        pushed = last.slopes[0] - first.slopes[0] + first.factor.weights * (last.point.eta - first.point.eta)
        return last.factor is first.factor and abs(pushed @ (last.point.eta - first.point.eta)) < _SLIGHT_MOVE**2

    @cached_property
    def conditional(self) -> Conditional:
        """The posterior, for any rows."""
        if self._is_normal_enough:
            return self._normal
        with blas_threads(self._solver.parallel):
            covariance, shifts = self._covariance, None
            mode = covariance.mode
            if len(rows := self.sampled_rows):
                # To fix a row's η is to observe it all but exactly.
                weights, precision = mode.factor.weights.copy(), 1 / (_PINNED * self._problem.likelihood.unit**2)
                weights[rows] += precision
                factor = mode.prior.factor(weights)
                covariance = Covariance(self._problem, mode, factor, Projection.of(self._problem, mode.prior, factor))
                shifts = covariance.answer(covariance.on_all_rows(rows, precision * self._sample[0]))
        free = ~self._held
        projection = replace(covariance.projection, covariance=covariance.projection.covariance * np.outer(free, free))
        beta = mode.point.beta + self._held_beta
        return replace(
            self._normal,
            beta=beta,
            state=mode.point.latent.state,
            factor=covariance.factor,
            projection=projection,
            shifts=shifts,
        )

    def left_out(self) -> tuple[Array, Array, Index, Array]:
        """Return the mean and the variance of each row's η given the other rows; and for the rows where that is not
        normal, their places and equally likely draws of it.

        Where many rows make a wall together, it stands without any one of them. The posterior's draws then serve, each
        weighted by 1 over that row's likelihood.
        """
        with blas_threads(self._solver.parallel):
            tilted, rows = self._propagated.tilted, self.sampled_rows
            means, variances = cavities(self._problem, tilted.means, tilted.variances, tilted.score, tilted.curvature)
            is_shared = np.abs(tilted.curvature * tilted.variances)[rows] < _SLIGHT_LEVERAGE
            if not is_shared.any():
                return means, variances, rows[:0], np.zeros((0, 0))
            deviations, log_densities = (one[is_shared] for one in self._sample)
        weights = np.exp(log_densities.min(axis=1, keepdims=True) - log_densities)
        count = weights.shape[1]
        is_even = weights.sum(axis=1) ** 2 > _EFFECTIVE_SHARE * count * (weights**2).sum(axis=1)
        rows, draws = rows[is_shared][is_even], np.empty((is_even.sum(), count))
        for place, (own, own_weights) in enumerate(zip(deviations[is_even], weights[is_even], strict=True)):
            order = np.argsort(own)
            ends = own_weights[order].cumsum()
            draws[place] = own[order][np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])]
        return means, variances, rows, tilted.means[rows, None] + draws
