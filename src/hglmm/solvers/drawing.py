"""Sources of draws from one term's prior. They need no factor of a posterior, so they can be cheaper than a solver."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.linalg.dense import semidefinite_root
from hglmm.runtime import memory
from hglmm.solvers.base import Solver
from hglmm.solvers.choice import QUICKEST, Choice, make_solver
from hglmm.terms.separable import Separated
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_DRAWING_LOSS = 0.002
"""The expected loss for each location up to which simulated regional means have their standard deviation to a few
percent."""
_DRAWING_NEIGHBORS = (20, 30, 45)
"""The numbers of neighbours that are tried in turn to reach `_DRAWING_LOSS`."""
_SEPARATED_FROM = 5_000
"""The rows from which a field in space and time is drawn as a field in space for each time."""
_CELLS_PER_ROW = 6
"""That is quicker up to so many pairs of a place and a time for each row, since each needs far fewer neighbours."""


class Draws(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw effects from the prior, (rows, count)."""


class Source(Protocol):
    def at(self, values: Values) -> Draws: ...


def source_of_draws(term: Term, sites: Mapping[str, Sites], count: int, values: Values) -> Source:
    """Return a source of one term's effects at `count` rows, which suits about these `values`."""
    is_large_field = count >= _SEPARATED_FROM and term.pattern.position() is not None
    separated = Separated.of(term, sites[term.label]) if is_large_field else None
    if separated is None or len(separated.places) * len(separated.times) > _CELLS_PER_ROW * count:
        return _solver_for_drawing("auto", term, sites, count, values)
    places = separated.places
    space = _solver_for_drawing(QUICKEST, separated.space, {term.label: places}, len(places), values)
    return _SeparatedSource(separated, space)


@dataclass(frozen=True)
class _SeparatedSource:
    separated: Separated
    space: Solver

    def at(self, values: Values) -> Draws:
        root = semidefinite_root(self.separated.time_covariance(values, self.separated.times))
        separated = self.separated
        return _SeparatedDraws(self.space.at(values), root, separated.place_of * len(root) + separated.time_of)


@dataclass(frozen=True)
class _SeparatedDraws:
    """Independent fields in `space`, mixed by a `root` of the covariance in time, and read at each row's cell."""

    space: Draws
    root: Array
    cells: Index

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        fields = self.space.draw(self.root.shape[1] * count, rng)
        return (self.root @ fields.reshape(len(fields), -1, count)).reshape(-1, count)[self.cells]


def _solver_for_drawing(choice: Choice, term: Term, sites: Mapping[str, Sites], count: int, values: Values) -> Solver:
    """Return a solver for drawing one term's effects from their prior, at about these `values`.

    The nearest neighbours can lose most of the variance of a regional mean, above all in space and time.
    """
    solver = make_solver(choice, [term], sites, count)
    if not solver.neighbors:
        return solver
    size = len(solver.graphs[term.label][0])
    total = term.variances(values, sites[term.label]).sum()
    # As if each location were seen once, through noise of the field's own variance.
    weights = np.full(count, size / total if total else 0.0)
    with suppress(memory.TooLargeError):
        for neighbors in _DRAWING_NEIGHBORS:
            if solver.expected_loss(values, weights) <= _DRAWING_LOSS * size:
                break
            solver = make_solver(solver.choice | {"neighbors": neighbors, "tuned": values}, [term], sites, count)
    return solver
