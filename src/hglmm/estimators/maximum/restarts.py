"""Further starting values: where else a likelihood's maximum may lie, given the best one found so far.

Those that move variances between terms are proposed here. A parameter proposes its own in `Parameter.others`, and a
term in `Pattern.further_starts` and `Amplitude.further_starts`.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hglmm.base.arrays import Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Parameter, Space
from hglmm.estimators.maximum.levels import Levels
from hglmm.estimators.maximum.policy import POLICY
from hglmm.likelihood.mode import Mode
from hglmm.likelihood.problem import Problem
from hglmm.search.trust_region import Minimum

# Shares of a source's starting variance.
_QUIET = 0.01
"""For the family's own noise, when a term replaces it."""
_FAINT = 0.03
"""For a source that is all but absent."""
_WEAK = 0.1
"""For all the terms at once."""
_LEADING, _STRONG = 2, 10
"""For one source that takes nearly all the variation, and for one that dominates."""
_MOST_TAKEN = 5
"""The most that a term keeps of its own, and takes of the noise: a wild fit is no guide."""

_WILD_RESIDUAL = 3.0
"""Standardized residuals are cut off here, so that no single row makes a pattern."""
_NEARBY = (0.6, 0.8, 1.25, 1.6)
"""Multiples of a rugged range, whose maxima lie close together."""
_FEWEST_TO_SCATTER = 4
_SCATTERED_PAIRS = 2
_SCATTER = 1.3
"""How far a scattered start is from the first values, in each of the search's coordinates."""


class Restarts:
    """Proposes starts, given the `best` minimum so far; more of them where an evaluation is `cheap`."""

    def __init__(self, problem: Problem, space: Space, best: Minimum, *, cheap: bool) -> None:
        self.problem, self.space, self.best, self.cheap = problem, space, best, cheap
        self.levels = Levels(problem.likelihood, space)
        self.start = self._with_levels(space.start)
        self.found = self._with_levels(space.unpack(best.x[: len(space.names)]))
        self.edges = space.at_edge(self.found)
        # A term at zero has no say in its other parameters, so further starts bring it back.
        self.stuck = [*self.edges, *self.levels.runaways(best.errors)]
        self.revived = self._with_levels(self.found | {name: space.start[name] for name in self.stuck})
        self.free = [*space.free, *self.levels.parameters]
        self.sources = [item for item in self.free if item.relative and not item.joint]
        """The parameters that each set the size of one source of variation."""
        self.vague = [
            item.name
            for item, error in zip(space.free, best.errors, strict=False)
            if not item.is_variance and error > (POLICY.vague_joint_error if item.joint else POLICY.vague_error)
        ]
        """Variances alone rarely have a second maximum, so their being vague is no cause for doubt."""
        self.doubt = self._find_doubt()

    def _with_levels(self, values: Values) -> dict[str, float]:
        return {**values, **self.levels.at(values)}

    @property
    def reason(self) -> str:
        """Why further starts are tried, as the end of a sentence."""
        if self.doubt:
            return self.doubt
        if any(item.rugged for item in self.space.free):
            return "the likelihood is rugged"
        if any(term.has_loadings for term in self.problem.terms):
            return "other factors could fit as well"
        return "a latent term could replace the family's own noise"

    def _find_doubt(self) -> str | None:
        if not self.best.converged:
            return "the search did not converge"
        if self.edges:
            return f"{next(iter(self.edges))} is at a limit"
        if self.problem.floored:
            return "the log density is not concave"
        if len(self.space.free) > 1 and self.vague:
            return f"{self.vague[0]} is vaguely determined"
        return None

    def _at(self, item: Parameter, share: float) -> float:
        """Return the value at which `item` gives `share` times the variance that it gave at the start."""
        return self.start[item.name] * share**item.power

    def variants(self, start: Values) -> Iterator[Values]:
        """Yield `start`; and in case its variances are far off, the same with those found, and with the first ones."""
        yield start
        if not self.cheap:
            return
        # A source is gone at its lower limit; or at its upper one, if it is a precision.
        gone = [item for item in self.sources if self.edges.get(item.name) == (item.power < 0)]
        found = {
            item.name: self._at(item, _FAINT) if item in gone else self.revived[item.name] for item in self.sources
        }
        for variances in (found, {item.name: self._at(item, 1) for item in self.sources}):
            if (moved := {**start, **variances}) != start:
                yield moved

    def without_noise(self) -> Iterator[Values]:
        """Yield starts in which a nugget, or a field of very short range, replaces the family's noise and extra zeros.

        That often gives a second maximum, with no sign of it at the first.
        """
        likelihood, start, free = self.problem.likelihood, self.start, self.space.names
        own = [item for item in likelihood.parameters if item.name in free] + self.levels.parameters
        own = [item for item in own if item.relative or item.others]
        if not own or likelihood.is_quadratic:
            return
        quiet = {item.name: self._at(item, _QUIET) if item.relative else min(item.others) for item in own}
        # At the start, the noise has as much variance as all the terms together.
        noise = sum((self.found[one.name] / start[one.name]) ** one.power if one.relative else 1 for one in own)
        for term in self.problem.terms:
            name = term.variance_name
            short = {item.name: item.others[0] for item in term.parameters if item.is_range and item.name in free}
            if name in free and (term.pattern.is_nugget or (short and self.cheap)):
                kept = min(self.found[name], _MOST_TAKEN * start[name])
                taken = min(noise, _MOST_TAKEN) * len(self.problem.terms) * start[name]
                yield self.found | quiet | short | {name: kept + taken}

    def with_other_roles(self) -> Iterator[Values]:
        """Yield starts in which another of several fields takes the shortest scale.

        Whichever field first takes up the local variation keeps it, and leaves the others the wide trends. No change
        in one parameter leads from one such maximum to another.
        """
        fields = {}
        for term in self.problem.terms:
            ranges = [item for item in term.parameters if item.is_range and item.name in self.space.names]
            if ranges and term.pattern.position() is not None:
                fields[ranges[0]] = {item.name: self.start[item.name] for item in term.parameters}
        if len(fields) < 2 or not self.doubt:
            return
        afresh = {name: value for own in fields.values() for name, value in own.items()}
        shortest = min(fields, key=lambda item: self.found[item.name] / self.start[item.name])
        yield from (self.found | afresh | {item.name: item.others[0]} for item in fields if item is not shortest)

    def from_residuals(self, mode: Mode) -> Iterator[Values]:
        """Yield the starts that the terms' amplitudes find in what the best fit, whose `mode` this is, leaves over."""
        score, curvature = mode.slopes[:2]
        residuals = np.clip(score / np.sqrt(np.maximum(np.abs(curvature), 1e-12)), -_WILD_RESIDUAL, _WILD_RESIDUAL)
        for term in self.problem.terms:
            sites = self.problem.rows.sites[term.label]
            for own in term.amplitude.further_starts(term.own(self.found), sites, residuals):
                change = {term.names[name]: value for name, value in own.items()}
                if set(change) <= set(self.space.names):
                    yield self.found | change

    def others(self, *, only_vague: bool) -> Iterator[Values]:
        """Yield starts with parameters off their limits, then with each one's other values, then the bold ones.

        With `only_vague`, a parameter that a sound search has determined well is left where it is.
        """
        space = self.space
        is_sound = self.best.converged and not self.stuck and not self.problem.floored
        doubted = self.vague if only_vague and is_sound else [item.name for item in self.free]
        if self.cheap and (not self.best.converged or (self.stuck and len(space.free) > 1)):
            yield self.revived
            yield self.start | {item.name: self._at(item, _WEAK) for item in space.free if item.is_variance}
        for item in self.free:
            if item.others and (item.rugged or (self.doubt and item.name in doubted)):
                base = self.start if self.cheap and not item.rugged else self.revived
                values = list(item.others)
                if item.rugged and item.is_range:
                    values += [self.found[item.name] * multiple for multiple in _NEARBY]
                yield from ({**base, item.name: value} for value in values)
        if self.cheap and self.doubt:
            yield from ({**self.revived, **change} for change in self._bold_changes())
            yield from self._scattered()

    def _scattered(self) -> Iterator[Values]:
        """Yield starts that move all parameters at once, where there are too many for single changes to cover."""
        space = self.space
        if len(space.free) < _FEWEST_TO_SCATTER or all(item.is_variance or item.joint for item in space.free):
            return
        centre = space.pack(space.start)
        for signs in np.random.default_rng(0).choice([-1.0, 1.0], (_SCATTERED_PAIRS, len(centre))):
            for step in (_SCATTER * signs, -_SCATTER * signs):
                with suppress(InfeasibleError):
                    yield self._with_levels(space.unpack(np.clip(centre + step, space.lower, space.upper)))

    def _bold_changes(self) -> Iterator[Values]:
        """Yield changes for a flat likelihood: each source taking nearly all the variation, a strong term, a rough
        field, and the terms' own proposals."""
        sources = self.sources

        def led_by(leader: Parameter, share: float) -> dict[str, float]:
            return {one.name: self._at(one, share if one is leader else _FAINT) for one in sources}

        if len(sources) > 1:
            yield from (led_by(leader, _LEADING) for leader in sources)
        if sources:
            yield led_by(sources[0], _STRONG)
            if shortest := {item.name: min(item.others) for item in self.space.free if item.is_range}:
                yield led_by(sources[0], _LEADING) | shortest
            for item in self.space.free:
                if item.is_range and item.rugged:
                    yield led_by(sources[0], _LEADING) | {item.name: item.others[0]}
        for term in self.problem.terms:
            yield from (change for change in term.further_starts() if set(change) <= set(self.space.names))
