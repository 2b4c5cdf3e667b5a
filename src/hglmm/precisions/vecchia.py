"""Vecchia's approximation: each location is conditioned on a few neighbours among the coarser ones."""

from collections.abc import Callable, Collection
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
from hglmm.precisions.conditioning import CANDIDATES, check_graph, expected_loss, most_telling
from hglmm.precisions.form import JITTER, Covariance, Form, Precision, neighbor_rows
from hglmm.runtime.threads import cores, in_threads

_BATCH = 50_000
"""Pairs of points in one pass of NumPy, so that its arrays stay in the cache."""


class VecchiaForm(Form):
    """`position` maps points to coordinates in which to seek neighbours; no neighbour is farther than `reach`.

    The neighbours are the nearest, unless they are chosen by their correlation at the values `tuned`, or a saved
    `graph` gives them. Q = BᵀB, where row i of B is (1, −b)/√d for the regression of point i on its neighbours.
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
    ) -> None:
        self.pattern, self.position, self.reach = pattern, position, reach
        self.size, self.spread = len(nodes), min(neighbors, len(nodes) - 1)
        if graph:
            check_graph(*graph, self.size, self.spread)
        elif tuned:
            order, near = ordered_neighbors(position(nodes), min(CANDIDATES * self.spread, self.size - 1), reach)
            graph = order, most_telling(pattern, tuned, nodes[order], near, self.spread)
        self.graph = order, self.cliques = graph or ordered_neighbors(position(nodes), self.spread, reach)
        # One more than a node has, so that a point beside a node sees as much; more where the nearest are not best.
        self.predictors = min(self.spread + 1 + self.spread // 2 * bool(tuned), self.size)
        self.nodes, self.real = nodes[order], self.cliques >= 0
        self.root_starts = np.append(0, self.real.sum(axis=1).cumsum()).astype(np.int32)
        self.root_columns = self.cliques[self.real]
        slots = sparse.csr_array((np.flatnonzero(self.real), self.root_columns, self.root_starts)).tocsc()
        starts, rows, self.places = conditionals.clique_pattern(self.cliques, slots.indptr.astype(np.int64), slots.data)
        self.lower, self.count = Lower(starts, rows), len(rows)
        self.layout, columns = column_layout(self.root_starts, self.root_columns), self.lower.columns
        self.batches = in_threads(
            lambda part: (part, pattern.separate(self.nodes.take(rows[part], 0), self.nodes.take(columns[part], 0))),
            list(spans(len(rows), _BATCH)),
        )

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.position(self.nodes))

    def expected_loss(self, values: Values, information: float) -> float:
        return expected_loss(self.pattern, values, self.nodes, self.position(self.nodes), self.cliques, information)

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        return _VecchiaPrecision(self, values, wanted)


class _VecchiaPrecision(Precision):
    form: VecchiaForm

    def __init__(self, form: VecchiaForm, values: Values, wanted: Collection[str]) -> None:
        super().__init__(form, values)
        names = [parameter.name for parameter in form.pattern.parameters if parameter.name in wanted]
        correlate, matrices = form.pattern.at(values, wanted), np.empty((1 + len(names), len(form.lower)))
        roots = np.zeros((len(matrices), *form.cliques.shape))

        def evaluate(batch: tuple[slice, Any]) -> None:
            matrices[0, batch[0]], slopes = correlate(batch[1])
            for matrix, name in zip(matrices[1:], names, strict=True):
                matrix[batch[0]] = slopes[name]

        def regress(part: slice) -> None:
            conditionals.regress(form.cliques[part], form.places[part], matrices, JITTER, roots, part.start)

        def assemble(place: int) -> None:
            matrices[place] = 0
            conditionals.symmetric_product(form.places, roots[0], roots[place], matrices[place])

        in_threads(evaluate, form.batches)
        in_threads(regress, list(spans(form.size, -(-form.size // cores()))))
        if not np.isfinite(roots).all():
            raise InfeasibleError("a covariance among neighbours is not positive definite")
        in_threads(assemble, range(len(matrices)))
        self.entries, self._triangle = matrices[0] / 2, Triangle(form.layout, roots[0][form.real])
        self._root = sparse.csr_array((self._triangle.values, form.root_columns, form.root_starts), (form.size,) * 2)
        self.logdet = self._triangle.logdet
        for name, matrix, root in zip(names, matrices[1:], roots[1:], strict=True):
            self.slopes[name] = matrix, 2 * float((root[:, 0] / roots[0, :, 0]).sum())

    def multiply(self, u: Array) -> Array:
        return self._root.T @ (self._root @ u)

    def solve(self, right: Array) -> Array:
        return self._triangle.solve(right)

    def colour(self, noise: Array) -> Array:
        return self._triangle.solve(noise, forward=False)

    def extend(self, points: Array) -> tuple[Any, Array]:
        form = self.form
        count, correlate = form.predictors, form.pattern.at(self.values)
        found = form.tree.query(form.position(points), count, distance_upper_bound=form.reach, workers=cores())[1]
        cliques = np.column_stack([np.zeros(len(points)), np.where(found < form.size, found, -1)]).astype(np.int32)
        first, second = np.tril_indices(count + 1)
        step, root = max(_BATCH // len(first), 1), np.zeros((1, len(points), count + 1))
        places = np.arange(step * len(first), dtype=np.int32).reshape(step, -1)

        def regress(part: slice) -> None:
            members = form.nodes.take(cliques[part], 0)
            members[:, 0] = points[part]
            matrix = correlate(form.pattern.separate(members.take(first, 1), members.take(second, 1)))[0]
            conditionals.regress(cliques[part], places, matrix.reshape(1, -1), JITTER, root, part.start)

        in_threads(regress, list(spans(len(points), step)))
        return neighbor_rows(-root[0, :, 1:] / root[0, :, :1], cliques[:, 1:], form.size), root[0, :, 0] ** -2.0
