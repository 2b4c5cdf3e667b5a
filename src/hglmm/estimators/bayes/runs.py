"""Several chains, run until their Monte Carlo error is small, and the estimate that their draws make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, InputError, quoted
from hglmm.base.parameters import Constraints
from hglmm.base.work import CALL
from hglmm.estimators.bayes import diagnostics
from hglmm.estimators.bayes.chain import Chain, Leg, run_leg
from hglmm.estimators.bayes.interpolation import Interpolator
from hglmm.estimators.bayes.normal_scores import NormalScores
from hglmm.estimators.bayes.posterior_estimate import MixtureEstimate
from hglmm.estimators.bayes.priors import PriorDistribution, Priors
from hglmm.estimators.bayes.target import Target
from hglmm.estimators.block_estimate import Estimator
from hglmm.estimators.record import Record
from hglmm.estimators.soundness import prior_alarms
from hglmm.estimators.starts import Start
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.laplace import is_singular
from hglmm.precisions.form import JITTER
from hglmm.runtime.parallel import Failure, Workers
from hglmm.runtime.threads import one_core
from hglmm.solvers.base import Solver
from hglmm.solvers.choice import make_solver

_WARM_UP = 120
"""The iterations that the step sizes and the anchors need."""
_MOST_THINNING = 8
"""A run is doubled until it is so many times as long as was asked for."""
_AIMED_SIZE = 400
_AIMED_R_HAT = 1.01
"""The effective sample size and the R-hat that a run is lengthened to reach."""
_LEAST_SIZE = 200
_MOST_R_HAT = 1.05
"""A run that misses either of these gets a warning."""
_WARM_UP_EACH = 30
"""The further iterations of warm-up for each hyperparameter."""
_PILOT_EACH = 25
"""The draws for each hyperparameter that only shape the shared proposal."""
_DRAWS_TO_TRUST = 300
"""The pooled draws that count as much as the chains' own proposals."""
_BEST_EFFICIENCY = 0.7
"""A short run aims at an effective sample size of no more than this share of its draws."""
_FULL_RUN = 2000
"""With fewer draws, the aim for R-hat is looser in proportion."""

# Some draws are kept with their η, as the components of the mixture that predictions use.
_PREDICTION_WORK = 500_000 * CALL
"""A prediction rebuilds each component. As many are kept as fit this work."""
_COMPONENTS_PER_EVALUATION = 4
"""So many components cost as much to rebuild as one evaluation of the likelihood."""
_FEWEST_COMPONENTS, _MOST_COMPONENTS = 200, 2000
"""The range within which that work decides."""
_MOST_FIELD_COMPONENTS = 400
"""A map costs a kriging for each. So many leave a Monte Carlo error of a twentieth of a standard error, at most."""
_MOST_ETA_ENTRIES = 3e7
"""The components' η may take no more than 240 MB."""
_FEWEST_FOR_A_MIXTURE = 50
"""So many are kept even if they take more."""


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    rng: np.random.Generator
    workers: Workers


def _count_components(target: Target) -> float:
    """Return how many draws to keep with their η, within the limits on work and memory."""
    if target.clones != 1:
        return 1
    affordable = _PREDICTION_WORK / max(target.solver.cost / _COMPONENTS_PER_EVALUATION, 100 * CALL)
    count = np.clip(affordable, _FEWEST_COMPONENTS, _MOST_COMPONENTS)
    if any(term.pattern.position() for term in target.problem.terms):
        count = min(count, _MOST_FIELD_COMPONENTS)
    return min(count, max(_MOST_ETA_ENTRIES / len(target.problem.rows), _FEWEST_FOR_A_MIXTURE))


class Run:
    """Several chains on one target, which are warmed up and sampled as the run is built.

    `kept` holds the arrays of `run_leg`, by chain and draw. `shift` is how far the exact posterior of x is thought to
    lie from Laplace's.
    """

    def __init__(self, target: Target, settings: Settings, start: Values, shift: Array | float = 0.0) -> None:
        self.target, self.settings = target, settings
        self.thin = 1
        if not (len(target.problem.basis) or target.space.parameters):
            raise InputError("The model has no parameters to sample.")
        try:
            with one_core():
                self.laplace, covariance = target.normal(start)
        except InfeasibleError as error:
            raise InputError(f"The chains cannot start: {error}. Check fix, start and priors.") from None
        centre = np.clip(self.laplace + shift, target.space.lower, target.space.upper)
        self.normal_map = NormalScores(target.priors, centre)
        centre, slopes = self.normal_map.forward(centre)
        anchors = target.guess.eta[:, None]
        covariance = covariance * np.outer(slopes, slopes)
        self.chains = [
            Chain(rng, self.normal_map, anchors, centre, covariance) for rng in settings.rng.spawn(settings.chains)
        ]
        # Floor division of the negative rounds up.
        self.eta_every = -int(-settings.draws * settings.chains // _count_components(target))
        pilot = self._advance(warm_up=_WARM_UP + _WARM_UP_EACH * len(centre), draws=_PILOT_EACH * len(centre) + 1)
        self._pool(pilot)
        self.kept = self._advance(0, settings.draws)

    def _advance(self, warm_up: int, draws: int) -> dict[str, Array]:
        """Run every chain further, and return the new draws by chain."""
        settings = self.settings
        title = "Sampling" if self.target.clones == 1 else f"Sampling {self.target.clones} clones"
        legs = [Leg(chain, warm_up, draws, self.thin, self.eta_every) for chain in self.chains]
        pieces = settings.workers.map(title, partial(run_leg, self.target), legs)
        if failed := [piece for piece in pieces if isinstance(piece, Failure)]:
            raise InputError(f"A chain failed: {failed[0].reason}. Check fix, start and priors.")
        self.chains = [chain for chain, _ in pieces]
        return {name: np.array([kept[name] for _, kept in pieces]) for name in pieces[0][1]}

    def _pool(self, kept: dict[str, Array]) -> None:
        """Give every chain the proposal that all their draws suggest."""
        if kept["x"].size:
            pooled = np.array([self.normal_map.forward(x)[0] for x in np.concatenate(kept["x"])])
            trust = len(pooled) / (len(pooled) + _DRAWS_TO_TRUST)
            centres, covariances = [one.centre for one in self.chains], [one.covariance for one in self.chains]
            centre = trust * pooled.mean(axis=0) + (1 - trust) * np.mean(centres, axis=0)
            covariance = trust * np.cov(pooled.T) + (1 - trust) * np.mean(covariances, axis=0)
            for chain in self.chains:
                chain.centre, chain.covariance = centre, covariance

    @property
    def unconstrained(self) -> Array:
        """x and then the coefficients, (chains, draws, h + p)."""
        return np.concatenate([self.kept["x"], self.kept["betas"]], axis=2)

    @property
    def values(self) -> Array:
        """The hyperparameters on their natural scale, (chains, draws, h)."""
        return self.target.space.natural(self.kept["x"])

    def _find_poorly_mixed(self, basis: Array, least_size: float, most_r_hat: float) -> Array:
        """Mark the user's coefficients and the hyperparameters, (p + h,), that miss this effective size or R-hat."""
        draws = np.concatenate([self.kept["betas"] @ basis.T, self.kept["x"]], axis=2)
        return (diagnostics.effective_sizes(draws) < least_size) | (diagnostics.r_hats(draws) > most_r_hat)

    def lengthen(self, basis: Array) -> None:
        """Run on, with the draws ever further apart, until they are good enough or the limit is reached."""
        total = self.settings.draws * self.settings.chains
        if total < _LEAST_SIZE:
            return
        size = min(_AIMED_SIZE, _BEST_EFFICIENCY * total)
        r_hat = 1 + (_AIMED_R_HAT - 1) * max(1, _FULL_RUN / total)
        while self.thin < _MOST_THINNING and self._find_poorly_mixed(basis, size, r_hat).any():
            self._pool(self.kept)
            more = self._advance(0, self.settings.draws)
            self.kept = {name: np.hstack([draws, more[name]])[:, 1::2] for name, draws in self.kept.items()}
            self.thin *= 2

    def alarms(self, names: Sequence[str], basis: Array) -> list[str]:
        """Return a warning if the Monte Carlo error of any parameter is not small."""
        poor = np.array([*names, *self.target.space.names])[self._find_poorly_mixed(basis, _LEAST_SIZE, _MOST_R_HAT)]
        if not len(poor):
            return []
        return [
            f"The Monte Carlo error is not small for {quoted(poor)}: R-hat is over {_MOST_R_HAT} or the effective "
            f"sample size under {_LEAST_SIZE}. See diagnostics, and ask for more draws."
        ]

    def components(self) -> dict[str, Array]:
        """Return the draws that were kept with their η, as the equally weighted components of a mixture."""
        ends = np.cumsum([self.kept[name].shape[2] for name in ("x", "betas")])
        x, betas, etas = np.split(np.concatenate(self.kept["parts"]), ends, axis=1)
        return {
            "values": self.target.space.natural(x),
            "betas": betas,
            "etas": etas,
            "weights": np.full(len(x), 1 / len(x)),
        }


class SampledEstimate(MixtureEstimate):
    """A posterior from Markov chains. `arrays` also holds `beta_draws` and `value_draws`, by chain and draw."""

    estimator = Estimator("mcmc", "model.sample({})", has_tests=False)
    title = "Markov chain Monte Carlo"
    shapes: ClassVar = MixtureEstimate.shapes | {"beta_draws": "cdp", "value_draws": "cdh"}

    @cached_property
    def _kriger(self) -> tuple[Solver, float]:
        """The solver to predict by, and its noise.

        For a small field the dense solver is faster. It gives the sparse one's results once it has the same jitter,
        which it needs only where Σ is nearly singular.
        """
        solver, values = self.solver, self.record.values
        if solver.is_approximate or not any(term.pattern.position() for term in solver.terms):
            return solver, solver.noise
        other = make_solver("auto", solver.terms, solver.sites, solver.count)
        if not other.holds_covariance:
            return solver, solver.noise
        singular = is_singular(self.problem, other.at(values), JITTER * self.problem.typical_variance(values))
        if singular:
            return other, solver.noise + JITTER
        return other, solver.noise

    @cached_property
    def _last_interpolator(self) -> dict[tuple, Interpolator]:
        """By the values of the hyperparameters. If those are fixed, every draw shares one prior and one factor."""
        return {}

    def _conditional(self, values: dict[str, float], beta: Array, eta: Array, weight: float) -> Conditional:
        """Return the normal distribution of the latent effects, given that they are η − offset − Xβ at the data."""
        problem, key = self.problem, tuple(values.items())
        if (interpolator := self._last_interpolator.get(key)) is None:
            solver, noise = self._kriger
            interpolator = Interpolator(solver.at(values), noise, problem.typical_variance(values) or 1)
            self._last_interpolator.clear()
            self._last_interpolator[key] = interpolator
        state, factor = interpolator.through(eta - problem.rows.offset - problem.rows.matrix @ beta)
        return Conditional(values, interpolator.prior, beta, state, factor, None, weight)

    @property
    def covariance(self) -> Array:
        gaps = np.concatenate(self.arrays["beta_draws"]) - self.record.beta
        return gaps.T @ gaps / (len(gaps) - 1)

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        limits = np.quantile(np.concatenate(self.arrays["value_draws"]), [alpha / 2, 1 - alpha / 2], axis=0)
        return {name: (low, high) for name, low, high in zip(self.record.free, *limits, strict=True)}


def summed_up(
    run: Run, components: dict[str, Array], notes: list[str], alarms: list[str]
) -> tuple[Record, dict[str, Array]]:
    """Return the record of the means of a run's draws, and the arrays of its estimate."""
    space, values = run.target.space, run.values
    means = space.start | dict(zip(space.names, values.mean(axis=(0, 1)).tolist(), strict=True))
    record = Record(
        method="",
        values=means,
        shown=means,
        free=space.names,
        beta=run.kept["betas"].mean(axis=(0, 1)),
        eta=components["etas"].mean(axis=0),
        llf=None,
        converged=not alarms,
        notes=[*run.target.solver.notes, *notes, *alarms],
        alarms=alarms,
        bounds=space.bounds,
    )
    return record, components | {"beta_draws": run.kept["betas"], "value_draws": values}


def sample(
    start: Start,
    solver: Solver,
    constraints: Constraints,
    names: Sequence[str],
    given: Mapping[str, PriorDistribution] | None,
    settings: Settings,
) -> SampledEstimate:
    """Sample the posterior by Markov chain Monte Carlo, under the `given` priors and defaults for the rest."""
    problem = start.problem
    priors = Priors(problem, start.parameters, constraints, names, given)
    run = Run(Target(problem, solver.choice, priors, start.guess, 1), settings, priors.space.start)
    run.lengthen(problem.basis)
    thinning = f", {run.thin} iterations apart" if run.thin > 1 else ""
    notes = [f"{settings.chains} chains of {settings.draws:,} draws{thinning}."]
    record, arrays = summed_up(run, run.components(), notes, run.alarms(names, problem.basis))
    record = record.with_alarms(prior_alarms(start, solver, constraints))
    return SampledEstimate(problem, solver, record, start.parameters, arrays)
