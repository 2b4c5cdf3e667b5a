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
from hglmm.runtime.progress import tell

_DEGREES = 5.0
"""Of the t proposal for x, whose tails must be heavier than the posterior's."""
_WINDOWS = (0.2, 0.5, 1.0)
"""The shares of the warm-up after which the proposals are fitted to the draws again."""
_START_SPREADS = (1.5, 1.0, 0.5, 0.2, 0.0)
"""In standard deviations: a chain starts overdispersed, for R-hat's sake, and nearer the centre where that fails."""
_WALKS_IN_WARM_UP, _WALKS = 0.4, 0.2
"""The share of the moves of x that are random walks; more while the t proposal is still rough."""
_WALK_SCALE, _MOST_LOG_WALK = 2, 1.5
"""A walk's first step is this over √h, near the best for a normal. Its log may grow by at most the second number."""
_AIMS = {"x": 0.3, "b": 0.5, "z": 0.35, "e": 0.35}
"""The rates of acceptance that the step sizes are adapted to. That of b is higher, since it follows a gradient."""
_SIZE_JITTER = (0.3, 2.5)
"""A step is scaled by a uniform draw from this range, cut off at 1, so about a third are shortened."""
_RATE, _RATE_DELAY = 2, 4
"""Adaptation has the gain 2 / √(iteration + 4), which starts at 1 and dies away."""
_DRAWS_TO_TRUST = 5
"""The effective draws for each hyperparameter at which their covariance counts as much as the old one."""
_MANY_CLONES = 8
"""With fewer, moves of z and e cost far less than a new factor does, and are made twice."""


@dataclass
class Chain:
    """`centre` and `covariance` shape the proposals for x, in the coordinates of `normal_map`. `anchors` place the
    target's quadratic, and `steps` are the logs of the adapted step sizes."""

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
    Every `eta_every` of those is kept among the `parts` too, with its η."""

    chain: Chain
    warm_up: int
    draws: int
    thin: int = 1
    eta_every: int = 1


def run_leg(target: Target, leg: Leg) -> tuple[Chain, dict[str, Array]]:
    """The chain where it ends, and its draws: `x` (draws, h), `betas` (draws, p) and `parts` (fewer, h + p + n)."""
    with np.errstate(all="ignore"):
        walker, kept = _Walker(target, leg.chain), dict[str, list[Array]](x=[], betas=[], parts=[])
        walker.warm_up(leg.warm_up)
        for draw in range(leg.draws):
            tell(f"draw {draw + 1:,} of {leg.draws:,} in this chain")
            for _ in range(leg.thin):
                walker.sweep()
            kept["x"].append(walker.at.x)
            kept["betas"].append(target.coefficients(walker.at, walker.b))
            if draw % leg.eta_every == 0:
                kept["parts"].append(np.concatenate([kept["x"][-1], kept["betas"][-1], walker.eta[:, 0]]))
    leg.chain.state = {"x": walker.at.x, "b": walker.b, "z": walker.z, "e": walker.e}
    return leg.chain, {name: np.array(draws) for name, draws in kept.items()}


class _Walker:
    def __init__(self, target: Target, chain: Chain) -> None:
        self.target, self.chain, self.rng, self.rate = target, chain, chain.rng, 0.0
        self.of_effect, self.of_row, self.sums = target.blocks
        self.root: Array = np.linalg.cholesky(chain.covariance)
        state = chain.state or self._first_state()
        self.b, self.z, self.e = state["b"], state["z"], state["e"]
        self._settle(state["x"])

    def _settle(self, x: Array) -> None:
        if not (at := self.target.expand(x, self.chain.anchors)):
            raise InfeasibleError("the posterior cannot be evaluated where the chain stands")
        self.at, (self.eta, self.weights, self.rest) = at, self._evaluate(at)

    def _first_state(self) -> dict[str, Array]:
        target, rng, priors = self.target, self.rng, self.target.priors
        for spread in _START_SPREADS:
            y = self.chain.centre + spread * self.root @ rng.standard_normal(len(self.root))
            x = np.clip(self.chain.normal_map.back(y)[0], priors.space.lower, priors.space.upper)
            at = target.expand(x, self.chain.anchors)
            if at and np.isfinite(at.log_density):
                break
        else:
            raise InfeasibleError("the posterior density is zero wherever the chains tried to start")
        root, centre = target.axes @ at.root, target.coefficients(at, np.zeros(len(at.root)))
        beta = priors.supported(centre + root @ rng.standard_normal(len(root)), root @ root.T)
        b = np.linalg.solve(root, beta - centre)
        nuggets = len(at.reach) * bool(getattr(target.solver, "nuggets", ()))
        z, e = (rng.standard_normal((size, target.columns)) / 2 for size in (len(self.of_effect), nuggets))
        return {"x": at.x, "b": b, "z": z, "e": e}

    def _evaluate(self, at: Expansion) -> tuple[Array, Array, float]:
        """At the present b, z and e: η, the rows' log weights, and the rest of the log density."""
        eta = at.eta + (at.reach @ self.b)[:, None]
        if len(self.z):
            eta = eta + self._shared(at, self.z)
        if len(self.e):
            eta += self._own(at, self.e)
        return eta, self.target.log_weights(at, eta), self._rest(at, self.b)

    def _rest(self, at: Expansion, b: Array) -> float:
        return at.log_density + self.target.priors.excess(at.x, self.target.coefficients(at, b))

    @staticmethod
    def _shared(at: Expansion, z: Array) -> Array:
        """The change in η, (n, K), that z makes: ZL⁻ᵀz, over 1 + vW where there is a nugget of variance v."""
        change = at.factor.z @ at.factor.cholesky.colour(z)
        return change if at.factor.damping is None else at.factor.damping[:, None] * change

    @staticmethod
    def _own(at: Expansion, e: Array) -> Array:
        """The change in η, (n, K), that the nuggets make: e·√(v / (1 + vW))."""
        return np.sqrt(at.factor.nugget * cast(Array, at.factor.damping))[:, None] * e

    def _gain(self, weights: Array, rest: float) -> float:
        """The rise in the log density, apart from the standard normal densities of b, z and e."""
        share = self.target.clones / self.target.columns
        return share * float(weights.sum() - self.weights.sum()) + rest - self.rest

    def _accepts(self, gain: Array | float) -> Any:
        return np.log(self.rng.random(np.shape(gain))) < gain

    def _adapt(self, name: str, accepted: Array | float, most: float = 0.0) -> None:
        if self.rate:
            self.chain.steps[name] = np.minimum(self.chain.steps[name] + self.rate * (accepted - _AIMS[name]), most)

    def _size(self, name: str) -> Array:
        """A step of 1 is an independent draw. Smaller ones, mixed in, escape the tails where those would stick."""
        return np.exp(self.chain.steps[name]) * min(1.0, self.rng.uniform(*_SIZE_JITTER))

    def move_hyperparameters(self) -> None:
        """A Metropolis–Hastings step in x's normal scores y, with b, z and e held: a random walk, or an independent
        draw from a t distribution, for which `bias` is log t(y) − log t(y′)."""
        (y, slopes), centre, size = self.chain.normal_map.forward(self.at.x), self.chain.centre, len(self.root)
        noise = self.root @ self.rng.standard_normal(size)
        walking = self.rng.random() < (_WALKS_IN_WARM_UP if self.rate else _WALKS)
        if walking:
            moved, bias = y + np.exp(self.chain.steps["x"]) * _WALK_SCALE / np.sqrt(size) * noise, 0.0
        else:
            moved = centre + noise / np.sqrt(self.rng.chisquare(_DEGREES) / _DEGREES)
            old, new = (np.linalg.solve(self.root, np.column_stack([y - centre, moved - centre])) ** 2).sum(axis=0)
            bias = (_DEGREES + size) / 2 * np.log((_DEGREES + new) / (_DEGREES + old))
        accepted, (moved, stretch) = False, self.chain.normal_map.back(moved)
        if at := self.target.expand(moved, self.chain.anchors, self.at.quadratic):
            eta, weights, rest = self._evaluate(at)
            if accepted := self._accepts(self._gain(weights, rest) + bias + np.log(slopes * stretch).sum()):
                self.at, self.eta, self.weights, self.rest = at, eta, weights, rest
        if walking:
            self._adapt("x", accepted, _MOST_LOG_WALK)

    def move_coefficients(self) -> None:
        """A Crank–Nicolson step about the point g that the weights' gradient pulls b towards: b′ = kb + (1 − k)g +
        s·noise, with k = √(1 − s²)."""
        target, size = self.target, self._size("b")
        keep = np.sqrt(1 - size**2)
        noise = self.rng.standard_normal(len(self.b))
        b = keep * self.b + (1 - keep) * target.pull(self.at, self.eta) + size * noise
        eta = self.eta + (self.at.reach @ (b - self.b))[:, None]
        weights, rest = target.log_weights(self.at, eta), self._rest(self.at, b)
        back = (self.b - keep * b - (1 - keep) * target.pull(self.at, eta)) / size
        gain = self._gain(weights, rest) + (self.b @ self.b - b @ b + noise @ noise - back @ back) / 2
        if accepted := self._accepts(gain):
            self.b, self.eta, self.weights, self.rest = b, eta, weights, rest
        self._adapt("b", accepted)

    def _proposal(self, name: str, old: Array, blocks: Index | slice) -> Array:
        """√(1 − s²)·old + s·noise, which keeps a standard normal, so that the weights alone decide. Each block has
        its own s."""
        size = self._size(name)
        size = size[blocks, None] if np.ndim(size) else size
        return np.sqrt(1 - size**2) * old + size * self.rng.standard_normal(old.shape)

    def _keep(self, rows: Array, eta: Array, weights: Array) -> None:
        self.eta, self.weights = np.where(rows, eta, self.eta), np.where(rows, weights, self.weights)

    def move_effects(self) -> None:
        """All blocks of all clones at once; each is accepted on its own."""
        z = self._proposal("z", self.z, self.of_effect)
        eta = self.eta + self._shared(self.at, z - self.z)
        weights = self.target.log_weights(self.at, eta)
        accepted = self._accepts(self.sums @ (weights - self.weights))
        self.z = np.where(accepted[self.of_effect], z, self.z)
        self._keep(accepted[self.of_row], eta, weights)
        self._adapt("z", accepted.mean(axis=1))

    def move_nuggets(self) -> None:
        e = self._proposal("e", self.e, slice(None))
        eta = self.eta + self._own(self.at, e - self.e)
        weights = self.target.log_weights(self.at, eta)
        accepted = self._accepts(weights - self.weights)
        self.e = np.where(accepted, e, self.e)
        self._keep(accepted, eta, weights)
        self._adapt("e", accepted.mean(axis=1))

    def sweep(self) -> None:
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
        """Adapt the step sizes. After each window, fit the proposal for x to the later draws; and but for the last,
        put each row's anchors at the mean of its η ± one standard deviation."""
        chain, seen, start = self.chain, [], 0
        for stop in (int(share * iterations) for share in _WINDOWS if iterations):
            about, first, second = self.at.eta, 0 * self.at.eta, 0 * self.at.eta
            for count in range(start, stop):
                self.rate = _RATE / np.sqrt(count + _RATE_DELAY)
                tell("warming up")
                self.sweep()
                seen.append(chain.normal_map.forward(self.at.x)[0])
                first += (self.eta - about).mean(axis=1, keepdims=True) / (stop - start)
                second += ((self.eta - about) ** 2).mean(axis=1, keepdims=True) / (stop - start)
            if len(self.root):
                recent = np.array(seen[len(seen) // 3 :])
                worth = len(np.unique(recent[:, 0])) / 2
                trust = worth / (worth + _DRAWS_TO_TRUST * len(self.root))
                chain.centre = recent.mean(axis=0)
                chain.covariance = trust * np.cov(recent.T) + (1 - trust) * chain.covariance
                self.root = np.linalg.cholesky(chain.covariance)
            # New anchors change what b and z mean, so the last window is left for them to settle in.
            if stop < iterations and len(self.z):
                chain.anchors = about + first + np.sqrt(np.maximum(second - first**2, 0)) * np.array([-1, 1])
                self._settle(self.at.x)
            start = stop
        self.rate = 0.0
