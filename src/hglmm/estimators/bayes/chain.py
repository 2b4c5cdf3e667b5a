"""One Markov chain. Its state is plain arrays, so that it can be carried on by any worker.

The state is in the coordinates of `target.py`, for K columns of clones: hyperparameters x (h,), coefficients b (p,),
latent effects z (q, K), and nuggets e (n, K), which is empty if there are none.
"""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.bayes.normal_scores import NormalScores
from hglmm.estimators.bayes.target import Expansion, Target
from hglmm.runtime.progress import report_status

_DEGREES = 5.0
"""The degrees of freedom of the t proposal for x, whose tails must be heavier than the posterior's."""
_WINDOWS = (0.2, 0.5, 1.0)
"""The shares of the warm-up after which the proposals are fitted to the draws again."""
_START_SPREADS = (1.5, 1.0, 0.5, 0.2, 0.0)
"""In standard deviations: a chain starts overdispersed, for R-hat's sake, and nearer the centre where that fails."""
_WALKS = 0.2
"""The share of the moves of x that are random walks."""
_WALKS_IN_WARM_UP = 0.4
"""The same in the warm-up, while the t proposal is still rough."""
_WALK_SCALE = 2
"""A random walk's first step is this over √h, near the best for a normal."""
_MOST_LOG_WALK = 1.5
"""The most by which adaptation may raise the log of that step."""
_TARGET_ACCEPTANCE = {"x": 0.3, "b": 0.5, "z": 0.35, "e": 0.35}
"""The rates of acceptance that the step sizes are adapted to. That of b is higher, since it follows a gradient."""
_SIZE_JITTER = (0.3, 2.5)
"""A step is scaled by a uniform draw from this range, cut off at 1, so about a third are shortened."""
_RATE = 2
_RATE_DELAY = 4
"""Adaptation has the gain 2 / √(iteration + 4), which starts at 1 and dies away."""
_DRAWS_TO_TRUST = 5
"""The effective draws for each hyperparameter at which their covariance counts as much as the old one."""
_MANY_CLONES = 8
"""With fewer, moves of z and e cost far less than a new factor does, and are made twice."""


@dataclass
class Chain:
    """A chain's state, its random generator and its tuning.

    `centre` and `covariance` shape the proposals for x, in the coordinates of `normal_map`. `anchors` place the
    target's quadratic, and `steps` are the logs of the adapted step sizes.
    """

    rng: np.random.Generator
    normal_map: NormalScores
    anchors: Array
    centre: Array
    covariance: Array
    state: dict[str, Array] = field(default_factory=dict)
    steps: dict[str, Array | float] = field(default_factory=lambda: {"x": 0.0, "b": 0.0, "z": 0.0, "e": 0.0})


@dataclass(frozen=True)
class Leg:
    """A stretch of a chain to run: `warm_up` iterations, then `draws` that are `thin` apart.

    Every `eta_every`-th draw is also kept whole, with its η, under the key "parts".
    """

    chain: Chain
    warm_up: int
    draws: int
    thin: int = 1
    eta_every: int = 1


def run_leg(target: Target, leg: Leg) -> tuple[Chain, dict[str, Array]]:
    """Run a stretch of a chain, and return the chain where it ends and its draws.

    The draws are "x" (draws, h), "betas" (draws, p), and "parts" (fewer, h + p + n): x, β and η side by side.
    """
    with np.errstate(all="ignore"):
        walker = _Walker(target, leg.chain)
        kept: dict[str, list[Array]] = {"x": [], "betas": [], "parts": []}
        walker.warm_up(leg.warm_up)
        for draw in range(leg.draws):
            report_status(f"draw {draw + 1:,} of {leg.draws:,} in this chain")
            for _ in range(leg.thin):
                walker.sweep()
            kept["x"].append(walker.at.x)
            kept["betas"].append(target.coefficients(walker.at, walker.b))
            if draw % leg.eta_every == 0:
                kept["parts"].append(np.concatenate([kept["x"][-1], kept["betas"][-1], walker.eta[:, 0]]))
    leg.chain.state = {"x": walker.at.x, "b": walker.b, "z": walker.z, "e": walker.e}
    return leg.chain, {name: np.array(draws) for name, draws in kept.items()}


class _Walker:
    """The sampler's moves, and the state that they update. `at` is the target's expansion at the current x."""

    def __init__(self, target: Target, chain: Chain) -> None:
        self.target = target
        self.chain = chain
        self.rng = chain.rng
        self.rate = 0.0
        """The gain of the adaptation of step sizes. It is zero outside the warm-up."""
        self.of_effect, self.of_row, self.sums = target.blocks
        self.root: Array = np.linalg.cholesky(chain.covariance)
        state = chain.state or self._first_state()
        self.b, self.z, self.e = state["b"], state["z"], state["e"]
        self._move_to(state["x"])

    def _move_to(self, x: Array) -> None:
        """Set the hyperparameters to x, and evaluate the posterior there."""
        at = self.target.expand(x, self.chain.anchors)
        if not at:
            raise InfeasibleError("the posterior cannot be evaluated where the chain stands")
        self.at = at
        self.eta, self.log_weights, self.unweighted = self._evaluate(at)

    def _first_state(self) -> dict[str, Array]:
        """Draw a starting state at which the posterior density is positive."""
        target, rng, priors = self.target, self.rng, self.target.priors
        for spread in _START_SPREADS:
            y = self.chain.centre + spread * self.root @ rng.standard_normal(len(self.root))
            x = np.clip(self.chain.normal_map.back(y)[0], priors.space.lower, priors.space.upper)
            at = target.expand(x, self.chain.anchors)
            if at and np.isfinite(at.log_density):
                break
        else:
            raise InfeasibleError("the posterior density is zero wherever the chains tried to start")
        root = target.axes @ at.root
        centre = target.coefficients(at, np.zeros(len(at.root)))
        beta = priors.supported(centre + root @ rng.standard_normal(len(root)), root @ root.T)
        b = np.linalg.solve(root, beta - centre)
        nuggets = len(at.reach) if getattr(target.solver, "nuggets", ()) else 0
        z = rng.standard_normal((len(self.of_effect), target.columns)) / 2
        e = rng.standard_normal((nuggets, target.columns)) / 2
        return {"x": at.x, "b": b, "z": z, "e": e}

    def _evaluate(self, at: Expansion) -> tuple[Array, Array, float]:
        """Return η, the rows' log weights, and the remainder of the log density, at the current b, z and e."""
        eta = at.eta + (at.reach @ self.b)[:, None]
        if len(self.z):
            eta = eta + self._effects_change(at, self.z)
        if len(self.e):
            eta += self._nuggets_change(at, self.e)
        return eta, self.target.log_weights(at, eta), self._unweighted_log_density(at, self.b)

    def _unweighted_log_density(self, at: Expansion, b: Array) -> float:
        """Return the log density without the rows' weights and the standard normal densities of b, z and e."""
        return at.log_density + self.target.priors.excess(at.x, self.target.coefficients(at, b))

    @staticmethod
    def _effects_change(at: Expansion, z: Array) -> Array:
        """Return the change in η, (n, K), that z makes: ZL⁻ᵀz, over 1 + vW where there is a nugget of variance v."""
        change = at.factor.z @ at.factor.cholesky.colour(z)
        return change if at.factor.damping is None else at.factor.damping[:, None] * change

    @staticmethod
    def _nuggets_change(at: Expansion, e: Array) -> Array:
        """Return the change in η, (n, K), that the nuggets make: e·√(v / (1 + vW))."""
        return np.sqrt(at.factor.nugget * cast(Array, at.factor.damping))[:, None] * e

    def _log_ratio(self, weights: Array, unweighted: float) -> float:
        """Return the rise in the log density, apart from the standard normal densities of b, z and e."""
        share = self.target.clones / self.target.columns
        return share * float(weights.sum() - self.log_weights.sum()) + unweighted - self.unweighted

    def _accepts(self, gain: Array | float) -> Any:
        """Draw the Metropolis decision for each log acceptance ratio in `gain`."""
        return np.log(self.rng.random(np.shape(gain))) < gain

    def _adapt(self, name: str, accepted: Array | float, most: float = 0.0) -> None:
        """In the warm-up, move a log step size towards its target acceptance rate, but not above `most`."""
        if self.rate:
            self.chain.steps[name] = np.minimum(
                self.chain.steps[name] + self.rate * (accepted - _TARGET_ACCEPTANCE[name]), most
            )

    def _draw_step_size(self, name: str) -> Array:
        """Draw a step size near the adapted one.

        A step of 1 is an independent draw. Smaller ones, mixed in, escape the tails where those would stick.
        """
        return np.exp(self.chain.steps[name]) * min(1.0, self.rng.uniform(*_SIZE_JITTER))

    def move_hyperparameters(self) -> None:
        """Take a Metropolis–Hastings step in x's normal scores y, with b, z and e held.

        The proposal is either a random walk or an independent draw from a t distribution.
        """
        y, slopes = self.chain.normal_map.forward(self.at.x)
        centre = self.chain.centre
        size = len(self.root)
        noise = self.root @ self.rng.standard_normal(size)
        walking = self.rng.random() < (_WALKS_IN_WARM_UP if self.rate else _WALKS)
        if walking:
            proposed = y + np.exp(self.chain.steps["x"]) * _WALK_SCALE / np.sqrt(size) * noise
            log_proposal_ratio = 0.0
        else:
            proposed = centre + noise / np.sqrt(self.rng.chisquare(_DEGREES) / _DEGREES)
            old, new = (np.linalg.solve(self.root, np.column_stack([y - centre, proposed - centre])) ** 2).sum(axis=0)
            log_proposal_ratio = (_DEGREES + size) / 2 * np.log((_DEGREES + new) / (_DEGREES + old))
        x, inverse_slopes = self.chain.normal_map.back(proposed)
        accepted = False
        if at := self.target.expand(x, self.chain.anchors, self.at.quadratic):
            eta, weights, unweighted = self._evaluate(at)
            log_jacobian = np.log(slopes * inverse_slopes).sum()
            accepted = self._accepts(self._log_ratio(weights, unweighted) + log_proposal_ratio + log_jacobian)
            if accepted:
                self.at = at
                self.eta, self.log_weights, self.unweighted = eta, weights, unweighted
        if walking:
            self._adapt("x", accepted, most=_MOST_LOG_WALK)

    def move_coefficients(self) -> None:
        """Take a Crank–Nicolson step in b, about the point g that the weights' gradient pulls it towards.

        The proposal is b′ = kb + (1 − k)g + s·noise, with k = √(1 − s²).
        """
        target = self.target
        size = self._draw_step_size("b")
        keep = np.sqrt(1 - size**2)
        noise = self.rng.standard_normal(len(self.b))
        b = keep * self.b + (1 - keep) * target.pull(self.at, self.eta) + size * noise
        eta = self.eta + (self.at.reach @ (b - self.b))[:, None]
        weights = target.log_weights(self.at, eta)
        unweighted = self._unweighted_log_density(self.at, b)
        back = (self.b - keep * b - (1 - keep) * target.pull(self.at, eta)) / size
        gain = self._log_ratio(weights, unweighted) + (self.b @ self.b - b @ b + noise @ noise - back @ back) / 2
        accepted = self._accepts(gain)
        if accepted:
            self.b = b
            self.eta, self.log_weights, self.unweighted = eta, weights, unweighted
        self._adapt("b", accepted)

    def _propose(self, name: str, old: Array, blocks: Index | slice) -> Array:
        """Return the Crank–Nicolson proposal √(1 − s²)·old + s·noise, in which each block has its own s.

        It leaves a standard normal invariant, so the weights alone decide whether it is accepted.
        """
        size = self._draw_step_size(name)
        if np.ndim(size):
            size = size[blocks, None]
        return np.sqrt(1 - size**2) * old + size * self.rng.standard_normal(old.shape)

    def _keep_rows(self, rows: Array, eta: Array, weights: Array) -> None:
        self.eta = np.where(rows, eta, self.eta)
        self.log_weights = np.where(rows, weights, self.log_weights)

    def move_effects(self) -> None:
        """Propose new latent effects for all blocks of all clones at once, and accept each block on its own."""
        z = self._propose("z", self.z, self.of_effect)
        eta = self.eta + self._effects_change(self.at, z - self.z)
        weights = self.target.log_weights(self.at, eta)
        accepted = self._accepts(self.sums @ (weights - self.log_weights))
        self.z = np.where(accepted[self.of_effect], z, self.z)
        self._keep_rows(accepted[self.of_row], eta, weights)
        self._adapt("z", accepted.mean(axis=1))

    def move_nuggets(self) -> None:
        """Propose new nuggets for all rows of all clones at once, and accept each on its own."""
        e = self._propose("e", self.e, slice(None))
        eta = self.eta + self._nuggets_change(self.at, e - self.e)
        weights = self.target.log_weights(self.at, eta)
        accepted = self._accepts(weights - self.log_weights)
        self.e = np.where(accepted, e, self.e)
        self._keep_rows(accepted, eta, weights)
        self._adapt("e", accepted.mean(axis=1))

    def sweep(self) -> None:
        """Run one iteration: update x, b, z and e in turn."""
        if len(self.root):
            self.move_hyperparameters()
        if len(self.b):
            self.move_coefficients()
        for _ in range(2 if self.target.columns < _MANY_CLONES else 1):
            if len(self.z):
                self.move_effects()
            if len(self.e):
                self.move_nuggets()

    def warm_up(self, iterations: int) -> None:
        """Run the warm-up, which adapts the step sizes and the proposals.

        After each window, the proposal for x is fitted to the later draws. After each but the last, each row's anchors
        move to the mean of its η ± one standard deviation.
        """
        if not iterations:
            return
        chain = self.chain
        seen = []
        start = 0
        for share in _WINDOWS:
            stop = int(share * iterations)
            # The first two moments of η over this window, about a fixed point.
            about = self.at.eta
            first, second = 0 * about, 0 * about
            for count in range(start, stop):
                self.rate = _RATE / np.sqrt(count + _RATE_DELAY)
                report_status("warming up")
                self.sweep()
                seen.append(chain.normal_map.forward(self.at.x)[0])
                first += (self.eta - about).mean(axis=1, keepdims=True) / (stop - start)
                second += ((self.eta - about) ** 2).mean(axis=1, keepdims=True) / (stop - start)
            if len(self.root):
                self._fit_proposal(np.array(seen[len(seen) // 3 :]))
            # New anchors change what b and z mean, so the last window is left for them to settle in.
            if stop < iterations and len(self.z):
                chain.anchors = about + first + np.sqrt(np.maximum(second - first**2, 0)) * np.array([-1, 1])
                self._move_to(self.at.x)
            start = stop
        self.rate = 0.0

    def _fit_proposal(self, draws: Array) -> None:
        """Centre the proposal for x on `draws` of its normal scores, and move its covariance towards theirs."""
        chain = self.chain
        effective_size = len(np.unique(draws[:, 0])) / 2
        trust = effective_size / (effective_size + _DRAWS_TO_TRUST * len(self.root))
        chain.centre = draws.mean(axis=0)
        chain.covariance = trust * np.cov(draws.T) + (1 - trust) * chain.covariance
        self.root = np.linalg.cholesky(chain.covariance)
