"""Vecchia's approximation: each location is conditioned on a few neighbours among the coarser ones."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.base.errors import InfeasibleError
from hglmm.linalg.compiled import conditionals
from hglmm.linalg.compiled.neighbors import ordered_neighbors
from hglmm.linalg.compiled.triangle import Triangle, column_layout
from hglmm.linalg.lower import Lower
from hglmm.precisions.conditioning import CANDIDATES, check_graph, expected_loss, select_neighbors
from hglmm.precisions.form import JITTER, Covariance, Form, Precision, neighbor_rows
from hglmm.runtime.threads import cores, in_threads

_BATCH = 50_000
"""Pairs of points in one pass of NumPy, so that its arrays stay in the cache."""


class Cliques:
    """The structure of B, the pattern of Q, and the `places` in it of each clique's pairs.

    These depend on the graph alone, so fields on the same points share them.
    """

    def __init__(self, order: Index, members: Index) -> None:
        self.order = order
        self.members = members
        self.real = members >= 0
        self.starts = np.append(0, self.real.sum(axis=1).cumsum()).astype(np.int32)
        self.columns = members[self.real]
        slots = sparse.csr_array((np.flatnonzero(self.real), self.columns, self.starts)).tocsc()
        starts, rows, self.places = conditionals.clique_pattern(members, slots.indptr.astype(np.int64), slots.data)
        self.lower = Lower(starts, rows)
        self.layout = column_layout(self.starts, self.columns)


class VecchiaForm(Form):
    """The form of Vecchia's approximation to a field.

    `position` maps points to coordinates in which to seek neighbours; no neighbour is farther than `reach`.

    The neighbours are the nearest, unless they are chosen by their correlation at the values `tuned`, or a saved
    `graph` gives them. Q = BᵀB, where row i of B is (1, −b)/√d for the regression of point i on its neighbours.
    It shares what it can with the `others` of its model.
    """

    exact = False

    def __init__(
        self,
        pattern: Covariance,
        nodes: Array,
        position: Callable[[Array], Array],
        reach: float,
        neighbors: int,
        tuned: Values | None = None,
        graph: tuple[Index, Index] | None = None,
        others: Sequence["VecchiaForm"] = (),
    ) -> None:
        self.pattern = pattern
        self.position = position
        self.reach = reach
        self.is_nearest = not (tuned or graph)
        self.size = len(nodes)
        self.spread = min(neighbors, len(nodes) - 1)
        if graph:
            check_graph(*graph, self.size, self.spread)
        elif tuned:
            order, near = ordered_neighbors(position(nodes), min(CANDIDATES * self.spread, self.size - 1), reach)
            graph = order, select_neighbors(pattern, tuned, nodes[order], near, self.spread)
        twin = next((one for one in others if self.is_nearest and one.has_nearest(position(nodes), reach)), None)
        self.cliques: Cliques
        if twin:
            self.cliques = twin.cliques
        elif graph:
            self.cliques = Cliques(*graph)
        else:
            self.cliques = Cliques(*ordered_neighbors(position(nodes), self.spread, reach))
        self.graph = (self.cliques.order, self.cliques.members)
        self.nodes = nodes[self.cliques.order]
        self.is_tuned = bool(tuned)
        self.lower = self.cliques.lower
        self.count = len(self.cliques.lower)
        rows, columns = self.lower.rows, self.lower.columns
        self.batches = in_threads(
            lambda part: (part, pattern.separate(self.nodes.take(rows[part], 0), self.nodes.take(columns[part], 0))),
            list(spans(len(rows), _BATCH)),
        )

    def has_nearest(self, positions: Array, reach: float) -> bool:
        """Whether its cliques are those of the nearest neighbours among these points."""
        alike = self.is_nearest and self.reach == reach and len(positions) == self.size
        return alike and np.array_equal(positions[self.cliques.order], self.position(self.nodes))

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.position(self.nodes))

    def cliques_of(self, points: Array, values: Values) -> Index:
        """Choose the neighbours of new points, as the nodes' were chosen.

        Each has one more, so that a point beside a node sees as much as the node does.
        """
        count = min(self.spread + 1, self.size)
        sought = min(CANDIDATES * count, self.size) if self.is_tuned else count
        found = self.tree.query(self.position(points), sought, distance_upper_bound=self.reach, workers=cores())[1]
        near = np.column_stack([self.size + np.arange(len(points)), np.where(found < self.size, found, -1)])
        if sought > count:
            near = select_neighbors(self.pattern, values, np.vstack([self.nodes, points]), near, count)
        near[:, 0] = 0
        return near.astype(np.int32)

    def expected_loss(self, values: Values, information: float, anew: bool = False) -> float:
        placed = self.pattern.position(values) if anew else None
        position = placed[0] if placed else self.position
        return expected_loss(
            self.pattern, values, self.nodes, [position(self.nodes)], self.cliques.members, information, anew=anew
        )

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        return _VecchiaPrecision(self, values, wanted)


class _VecchiaPrecision(Precision):
    form: VecchiaForm

    def __init__(self, form: VecchiaForm, values: Values, wanted: Collection[str]) -> None:
        super().__init__(form, values)
        cliques = form.cliques
        names = [parameter.name for parameter in form.pattern.parameters if parameter.name in wanted]
        correlate = form.pattern.at(values, wanted)
        matrices = np.empty((1 + len(names), len(form.lower)))
        roots = np.zeros((len(matrices), *cliques.members.shape))

        def evaluate(batch: tuple[slice, Any]) -> None:
            part, separation = batch
            matrices[0, part], slopes = correlate(separation)
            for matrix, name in zip(matrices[1:], names, strict=True):
                matrix[part] = slopes[name]

        def regress(part: slice) -> None:
            conditionals.regress(cliques.members[part], cliques.places[part], matrices, self._jitter, roots, part.start)

        def assemble(place: int) -> None:
            matrices[place] = 0
            conditionals.symmetric_product(cliques.places, roots[0], roots[place], matrices[place])

        in_threads(evaluate, form.batches)
        self._jitter = JITTER * float(matrices[0, form.lower.diagonal].max())
        in_threads(regress, list(spans(form.size, math.ceil(form.size / cores()))))
        if not np.isfinite(roots).all():
            raise InfeasibleError("a covariance among neighbours is not positive definite")
        in_threads(assemble, range(len(matrices)))
        self.entries = np.divide(matrices[0], 2, out=matrices[0])
        self._triangle = Triangle(cliques.layout, roots[0][cliques.real])
        self.logdet = self._triangle.logdet
        for name, matrix, root in zip(names, matrices[1:], roots[1:], strict=True):
            self.slopes[name] = matrix, 2 * float((root[:, 0] / roots[0, :, 0]).sum())

    def multiply(self, u: Array) -> Array:
        """Return Qu as Bᵀ(Bu), since Q's own entries would cancel."""
        return self._triangle.multiply(u)

    def solve(self, right: Array) -> Array:
        return self._triangle.solve(right)

    def colour(self, noise: Array) -> Array:
        return self._triangle.solve(noise, forward=False)

    def extend(self, points: Array) -> tuple[Any, Array]:
        form = self.form
        cliques = form.cliques_of(points, self.values)
        correlate = form.pattern.at(self.values)
        count = cliques.shape[1] - 1
        first, second = np.tril_indices(count + 1)
        step = max(_BATCH // len(first), 1)
        root = np.zeros((1, len(points), count + 1))
        places = np.arange(step * len(first), dtype=np.int32).reshape(step, -1)

        def regress(part: slice) -> None:
            members = form.nodes.take(cliques[part], 0)
            members[:, 0] = points[part]
            matrix = correlate(form.pattern.separate(members.take(first, 1), members.take(second, 1)))[0]
            conditionals.regress(cliques[part], places, matrix.reshape(1, -1), self._jitter, root, part.start)

        in_threads(regress, list(spans(len(points), step)))
        return neighbor_rows(-root[0, :, 1:] / root[0, :, :1], cliques[:, 1:], form.size), root[0, :, 0] ** -2.0
