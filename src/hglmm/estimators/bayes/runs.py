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
_AIM, _LEAST = (400, 1.01), (200, 1.05)
"""The effective sample size and R-hat to run for, and those short of which the run has failed."""
_WARM_UP_EACH, _PILOT_EACH = 30, 25
"""For each hyperparameter: further iterations of warm-up, and draws that only shape the shared proposal."""
_DRAWS_TO_TRUST = 300
"""The pooled draws that count as much as the chains' own proposals."""
_BEST_EFFICIENCY, _FULL_RUN = 0.7, 2000
"""A short run aims lower: at this share of its draws, and at an R-hat looser in proportion below so many."""
_PARTS_WORK, _PARTS_PER_EVALUATION, _PARTS = 500_000 * CALL, 4, (200, 2000)
"""A prediction rebuilds each part, at a fraction of an evaluation's cost. As many are kept as fit this work and
range."""
_FIELD_PARTS = 400
"""A map costs a kriging for each. So many leave a Monte Carlo error of a twentieth of a standard error, at most."""
_PARTS_ENTRIES, _LEAST_PARTS = 3e7, 50
"""But their η may take no more than 240 MB, unless that leaves too few for a mixture."""


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    rng: np.random.Generator
    workers: Workers


class Run:
    """`kept` holds `x`, `betas` and `parts` by chain and draw."""

    def __init__(self, target: Target, settings: Settings, start: Values, shift: Array | float = 0.0) -> None:
        """`shift` is how far the exact posterior of x is thought to lie from Laplace's."""
        self.target, self.settings, self.thin = target, settings, 1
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
        shape = self.normal_map, target.guess.eta[:, None], centre, covariance * np.outer(slopes, slopes)
        self.chains = [Chain(rng, *shape) for rng in settings.rng.spawn(settings.chains)]
        affordable = _PARTS_WORK / max(target.solver.cost / _PARTS_PER_EVALUATION, 100 * CALL)
        parts = np.clip(affordable, *_PARTS) if target.clones == 1 else 1
        parts = min(parts, _FIELD_PARTS) if any(term.pattern.position() for term in target.problem.terms) else parts
        parts = min(parts, max(_PARTS_ENTRIES / len(target.problem.rows), _LEAST_PARTS))
        self.eta_every = -int(-settings.draws * settings.chains // parts)
        self._pool(self._advance(_WARM_UP + _WARM_UP_EACH * len(centre), _PILOT_EACH * len(centre) + 1))
        self.kept = self._advance(0, settings.draws)

    def _advance(self, warm_up: int, draws: int) -> dict[str, Array]:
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

    def short_of(self, standard: tuple[float, float], basis: Array) -> Array:
        """Which of the user's coefficients and the hyperparameters, (p + h,), miss an effective size and R-hat."""
        draws = np.concatenate([self.kept["betas"] @ basis.T, self.kept["x"]], axis=2)
        return (diagnostics.effective_sizes(draws) < standard[0]) | (diagnostics.r_hats(draws) > standard[1])

    def lengthen(self, basis: Array) -> None:
        """Run on, with the draws ever further apart, until they are good enough or the limit is reached."""
        total = self.settings.draws * self.settings.chains
        aim = min(_AIM[0], _BEST_EFFICIENCY * total), 1 + (_AIM[1] - 1) * max(1, _FULL_RUN / total)
        while self.thin < _MOST_THINNING and total >= _LEAST[0] and self.short_of(aim, basis).any():
            self._pool(self.kept)
            more = self._advance(0, self.settings.draws)
            self.kept = {name: np.hstack([draws, more[name]])[:, 1::2] for name, draws in self.kept.items()}
            self.thin *= 2

    def alarms(self, names: Sequence[str], basis: Array) -> list[str]:
        poor = np.array([*names, *self.target.space.names])[self.short_of(_LEAST, basis)]
        return [
            f"The Monte Carlo error is not small for {quoted(poor)}: R-hat is over {_LEAST[1]} or the effective sample "
            f"size under {_LEAST[0]}. See diagnostics, and ask for more draws."
        ] * bool(len(poor))

    def parts(self) -> dict[str, Array]:
        """The draws that have their η, as the parts of a mixture."""
        ends = np.cumsum([self.kept[name].shape[2] for name in ("x", "betas")])
        x, betas, etas = np.split(np.concatenate(self.kept["parts"]), ends, axis=1)
        return {
            "values": self.target.space.natural(x),
            "betas": betas,
            "etas": etas,
            "weights": np.full(len(x), 1 / len(x)),
        }


class SampledEstimate(MixtureEstimate):
    """`arrays` also holds `beta_draws` and `value_draws`, by chain and draw."""

    estimator = Estimator("mcmc", "model.sample({})", has_tests=False)
    title = "Markov chain Monte Carlo"
    shapes: ClassVar = MixtureEstimate.shapes | {"beta_draws": "cdp", "value_draws": "cdh"}

    @cached_property
    def _kriger(self) -> tuple[Solver, float]:
        """The solver to predict by, and its noise. A small field's dense one is the faster. It equals the sparse one
        once it has that one's jitter, which it needs only where Σ is near singular."""
        solver, values = self.solver, self.record.values
        if solver.is_approximate or not any(term.pattern.position() for term in solver.terms):
            return solver, solver.noise
        other = make_solver("auto", solver.terms, solver.sites, solver.count)
        if not other.holds_covariance:
            return solver, solver.noise
        singular = is_singular(self.problem, other.at(values), JITTER * self.problem.typical_variance(values))
        return other, solver.noise + JITTER * singular

    def _conditional(self, values: dict[str, float], beta: Array, eta: Array, weight: float) -> Conditional:
        """Given η at the data, the latent effects are normal.

        They are kriged from η − offset − Xβ, with the least noise that the solver can factor.
        """
        problem, (solver, noise) = self.problem, self._kriger
        prior = solver.at(values)
        weights = np.full(len(eta), 1 / (noise * (problem.typical_variance(values) or 1)))
        factor = prior.factor(weights)
        state = factor.solve(prior.lift(weights * (eta - problem.rows.offset - problem.rows.matrix @ beta)))
        return Conditional(values, prior, beta, state, factor, None, weight)

    @property
    def covariance(self) -> Array:
        gaps = np.concatenate(self.arrays["beta_draws"]) - self.record.beta
        return gaps.T @ gaps / (len(gaps) - 1)

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        limits = np.quantile(np.concatenate(self.arrays["value_draws"]), [alpha / 2, 1 - alpha / 2], axis=0)
        return {name: (low, high) for name, low, high in zip(self.record.free, *limits, strict=True)}


def summed_up(
    run: Run, parts: dict[str, Array], notes: list[str], alarms: list[str]
) -> tuple[Record, dict[str, Array]]:
    """The record of the means of a run's draws, and the arrays of its estimate."""
    space, values = run.target.space, run.values
    means = space.start | dict(zip(space.names, values.mean(axis=(0, 1)).tolist(), strict=True))
    record = Record(
        "",
        means,
        means,
        space.names,
        run.kept["betas"].mean(axis=(0, 1)),
        parts["etas"].mean(axis=0),
        None,
        not alarms,
        [*run.target.solver.notes, *notes, *alarms],
        alarms,
        space.bounds,
    )
    return record, parts | {"beta_draws": run.kept["betas"], "value_draws": values}


def sample(
    start: Start,
    solver: Solver,
    constraints: Constraints,
    names: Sequence[str],
    given: Mapping[str, PriorDistribution] | None,
    settings: Settings,
) -> SampledEstimate:
    problem = start.problem
    priors = Priors(problem, start.parameters, constraints, names, given)
    run = Run(Target(problem, solver.choice, priors, start.guess, 1), settings, priors.space.start)
    run.lengthen(problem.basis)
    notes = [
        f"{settings.chains} chains of {settings.draws:,} draws{f', {run.thin} iterations apart' * (run.thin > 1)}."
    ]
    record, arrays = summed_up(run, run.parts(), notes, run.alarms(names, problem.basis))
    record = record.with_alarms(prior_alarms(start, solver, constraints))
    return SampledEstimate(problem, solver, record, start.parameters, arrays)
