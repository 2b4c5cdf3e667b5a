"""The search for a likelihood's maximum, and where else it may lie, given the best one found so far."""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.parameters import Parameter, Space
from hglmm.base.work import CALL
from hglmm.likelihood.approximation import QUICK
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.problem import Problem
from hglmm.search.multistart import improved
from hglmm.search.trust_region import Minimum, minimize
from hglmm.terms.pattern import Nugget

_FAINT = 0.03
"""The share of its starting variance that a source of variation gets when it is all but absent."""
_CHEAP = 2500 * CALL
"""The work of an evaluation, below which further starts get whole searches and not just a look."""
_TOLERANCES = (1e-7, 1e-4)
"""The gain in −2 llf that a search may leave, where evaluations are quick and where they are not."""
_MARGINS = (20.0, 2.0, -0.01)
"""How far behind the best a start may be and still be searched from: if cheap, if quick, and otherwise."""
_RUGGED_ROUNDS = 3
"""A rugged likelihood is explored again around each better maximum, up to so many times."""
_VAGUE = (0.55, 0.4)
"""The standard error in the search's coordinates that makes an estimate doubtful: alone, and among joint ones."""
_COEFFICIENTS_PER_COST = 40
"""So many coefficients double the time of an evaluation, since each needs a solve."""
_QUIET, _WEAK, _LEADING, _STRONG = 0.01, 0.1, 2, 10
"""Further shares of a starting variance: for noise that a term replaces, for all terms at once, for one source that
takes nearly all, and for one that dominates."""
_MOST_TAKEN = 5
"""In starting variances, the most that a term keeps of its own, and takes of the noise: a wild fit is no guide."""
_NEARBY = (0.6, 0.8, 1.25, 1.6)
"""Multiples of a rugged range, whose maxima lie close together."""
_CORRELATIONS, _CANCELLING = (-0.995, -0.9, 0.9, 0.995), -0.9
"""Strong values for one part of a series, and the multiple of them at which the other part all but cancels it."""
_STRIPE_ANGLES, _STRIPE_RATIO = 8, 0.1
"""Stripes are seen only from near their own direction, so several are tried, at a strong anisotropy."""


_ABOVE_NOISE = 20.0
"""A search cannot tell gains apart that are under so many times the error of its values."""

Leave = Callable[[Objective, Array, float], bool]
"""From the point that a search is at and the gain that it still expects: whether to go no further."""


def optimum(
    objective: Objective,
    start: Values,
    explore: bool = True,
    tolerance: float | None = None,
    leave: Leave | None = None,
) -> Minimum:
    """Search from `start`, then from further starts if the likelihood may have another maximum."""
    approximation, space = objective.approximation, objective.space
    problem = approximation.problem

    def cost() -> float:
        return approximation.effort * approximation.solver.cost * (1 + len(problem.basis) / _COEFFICIENTS_PER_COST)

    tolerance = tolerance or max(_TOLERANCES[cost() >= QUICK], _ABOVE_NOISE * approximation.precision)
    if not len(x := objective.place(start)):
        return Minimum(x, objective.value(x), True, np.zeros((0, 0)), np.zeros((0, 0)))

    def give_up(x: Array, value: float, gain: float) -> bool:
        return objective.is_degenerate() or bool(leave and leave(objective, x, gain))

    best = minimize(objective, x, tolerance, give_up=give_up)
    if not explore or best.abandoned or (not best.converged and objective.is_degenerate(best.x)):
        return best
    cheap, margin = cost() < _CHEAP, _MARGINS[(cost() >= _CHEAP) + (cost() >= QUICK)]
    for _ in range(_RUGGED_ROUNDS if any(item.rugged for item in space.free) else 1):
        further, found = Restarts(problem, space, best, cheap), best
        tries = [([other], np.inf if cheap else margin) for other in further.without_noise()]
        best = improved(
            objective, best, [*tries, *((further.forms(one), margin) for one in further.others())], tolerance
        )
        if best is found:
            break
    return best


class Restarts:
    """Further starting values; more of them where an evaluation is `cheap`."""

    def __init__(self, problem: Problem, space: Space, best: Minimum, cheap: bool) -> None:
        self.problem, self.space, self.best, self.cheap = problem, space, best, cheap
        self.found = space.unpack(best.x[: len(space.names)])
        self.edges = space.at_edge(self.found)
        # A term at zero has no say in its other parameters, so further starts bring it back.
        self.revived = self.found | {name: space.start[name] for name in self.edges}
        self.sources = [item for item in space.free if item.relative and not item.joint]

    def _at(self, item: Parameter, share: float) -> float:
        """The value at which `item` gives `share` times the variance that it gave at the start."""
        return self.space.start[item.name] * share**item.power

    def forms(self, start: Values) -> Iterator[Values]:
        """`start`; and in case its variances are far off, the same with those found, and with the first ones."""
        yield start
        gone = [item for item in self.sources if self.edges.get(item.name) == (item.power < 0)]
        found = {
            item.name: self._at(item, _FAINT) if item in gone else self.revived[item.name] for item in self.sources
        }
        for spreads in (found, {item.name: self._at(item, 1) for item in self.sources}) if self.cheap else ():
            if (moved := {**start, **spreads}) != start:
                yield moved

    def without_noise(self) -> Iterator[Values]:
        """A nugget, or a field whose range is the spacing of the data, can stand in for the family's own noise and
        extra zeros. That often gives a second maximum, with no sign of it at the first."""
        likelihood, start, free = self.problem.likelihood, self.space.start, self.space.names
        own = [item for item in likelihood.parameters if item.name in free and (item.relative or item.others)]
        quiet = {item.name: self._at(item, _QUIET) if item.relative else min(item.others) for item in own}
        # At the start, the noise has as much variance as all the terms together.
        noise = [(self.found[one.name] / start[one.name]) ** one.power if one.relative else 1 for one in own]
        for term in self.problem.terms if own and not likelihood.is_quadratic else ():
            name = term.parameters[0].name
            short = {item.name: item.others[0] for item in term.parameters if item.is_range and item.name in free}
            if name in free and (isinstance(term.pattern, Nugget) or (short and self.cheap)):
                taken = min(sum(noise), _MOST_TAKEN) * len(self.problem.terms) * start[name]
                yield self.found | quiet | short | {name: min(self.found[name], _MOST_TAKEN * start[name]) + taken}

    def _is_doubtful(self) -> bool:
        # Variances alone rarely have a second maximum, so their being vague is no cause for doubt.
        vague = len(self.space.free) > 1 and any(
            error > _VAGUE[bool(item.joint)] and not item.is_variance
            for item, error in zip(self.space.free, self.best.errors, strict=False)
        )
        return vague or not self.best.converged or bool(self.edges) or self.problem.floored

    def others(self) -> Iterator[Values]:
        """Starts with parameters off their limits, then with each one's other values, then the bold ones."""
        space, doubtful = self.space, self._is_doubtful()
        if self.cheap and (not self.best.converged or (self.edges and len(space.free) > 1)):
            yield self.revived
            yield space.start | {item.name: self._at(item, _WEAK) for item in space.free if item.is_variance}
        for item in space.free:
            if item.others and (item.rugged or doubtful):
                base = space.start if self.cheap and not item.rugged else self.revived
                near = self.found[item.name] * np.array(_NEARBY * (item.rugged and item.is_range))
                yield from ({**base, item.name: other} for other in (*item.others, *near))
        if self.cheap and doubtful:
            yield from ({**self.revived, **change} for change in self._bold_changes())

    def _bold_changes(self) -> Iterator[Values]:
        """For a flat likelihood: each source of variation taking nearly all of it; a strong term; a rough field;
        series whose two parts all but cancel; stripes."""
        free, sources = self.space.free, self.sources

        def shared(leader: Parameter, share: float) -> dict[str, float]:
            return {one.name: self._at(one, share if one is leader else _FAINT) for one in sources}

        for leader in sources if len(sources) > 1 else ():
            yield shared(leader, _LEADING)
        if sources:
            yield shared(sources[0], _STRONG)
            if shortest := {item.name: min(item.others) for item in free if item.is_range}:
                yield shared(sources[0], _LEADING) | shortest
        for first, second in combinations([item for item in free if item.joint and item.others], 2):
            yield from ({first.name: value, second.name: _CANCELLING * value} for value in _CORRELATIONS)
        for angle, ratio in pairwise(free):
            if angle.period and ratio.edges[0]:
                turns = np.arange(_STRIPE_ANGLES) * angle.period / _STRIPE_ANGLES
                yield from ({angle.name: turn, ratio.name: _STRIPE_RATIO} for turn in turns)
