"""Exponential correlation along roads and streams."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from hglmm.base.arrays import Array, Index, Values, chain_ends, spans, unique_rows
from hglmm.base.errors import InputError, listing, quoted
from hglmm.linalg.lower import Lower
from hglmm.linalg.plans import exact_plan
from hglmm.precisions.form import Form
from hglmm.precisions.markov import Markov
from hglmm.tables.columns import numbers, refuse
from hglmm.terms.graphs import Graph
from hglmm.terms.kernels import Exponential
from hglmm.terms.nodes import Nodes, require_pairs
from hglmm.terms.pattern import Correlator, Covariances, Pattern
from hglmm.terms.spatial import range_parameter

_SAMPLE = 200
"""Points whose distances set the range's start and limits; all pairs would cost too much."""
_CELLS = 5_000_000
"""Entries of G that are solved for at a time, to bound memory."""
_SAME_WEIGHT = 1e-9
"""Two weights of a node that differ by less than this share differ only by rounding."""
_WRITTEN_WEIGHT = 1e-4
"""The share by which inflows may exceed a node's weight, as weights are written with few digits."""


class _Along(Nodes):
    """A separation is a distance, and a factor that is 0 where the two points are independent."""

    def __init__(self, ids: pd.Series, given: object) -> None:
        self.graph = Graph.read(given, ids, "length", islands=False)
        super().__init__(ids, self.graph.levels)

    def calibrate(self, points: Array) -> None:
        """Set the range's start and limits from the distances between some of the `points`, (n, width)."""
        some = unique_rows(points)[0]
        some = some[:: len(some) // _SAMPLE + 1]
        distances, factors = self.separate(some[:, None], some[None])
        apart = np.where((factors > 0) & (distances > 0), distances, np.inf)
        if np.isinf(apart).all():
            apart = self.graph.values[:, None]
        nearest, extent = apart.min(axis=1), apart[np.isfinite(apart)].max()
        least, spacing = min(self.graph.values.min(), nearest.min()), np.median(nearest[np.isfinite(nearest)])
        self.parameters = (range_parameter("range", least, float(spacing), extent, Exponential()),)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        """exp(−u) · factor, where u = distance / range. Its derivative in the range is itself times u / range."""

        def covariances(separation: tuple[Array, Array]) -> Covariances:
            u = separation[0] / values["range"]
            correlation = Exponential().correlation(u) * separation[1]
            return correlation, {"range": correlation * u / values["range"]} if "range" in wanted else {}

        return covariances


class Network(_Along):
    """In resistance distance: Gᵢᵢ + Gⱼⱼ − 2Gᵢⱼ, where G inverts the Laplacian with each component earthed."""

    def __init__(self, ids: pd.Series, given: object, by: pd.Series | None = None) -> None:
        counts = [ids.nunique()] if by is None else ids.groupby(pd.factorize(by)[0]).nunique()
        require_pairs(counts, "Aggregate the rows to fewer nodes, or use a term with a sparse form, such as car.")
        super().__init__(ids, given)
        self.notes = self.graph.one_way
        conductances = self.graph.adjacency("length").power(-1.0)
        self._component = csgraph.connected_components(conductances, directed=False)[1]
        diagonal = conductances.sum(axis=1)
        diagonal[np.unique(self._component, return_index=True)[1]] += 1 / self.graph.values.mean()
        laplacian = sparse.diags_array(diagonal) - conductances
        lower = Lower.of_matrix(laplacian)
        self._factor = exact_plan(lower).factor(lower.entries(laplacian))
        self._own = self._factor.inverse()[lower.diagonal]
        self.calibrate(self.encode([ids]))

    def separate(self, left: Array, right: Array) -> tuple[Array, Array]:
        sides = [np.unique(side, return_inverse=True) for side in super().separate(left, right)]
        (few, at_few), (many, at_many) = sorted(sides, key=lambda side: len(side[0]))
        shared = np.empty((len(many), len(few)))
        for part in spans(len(few), _CELLS // len(self._own) + 1):
            shared[:, part] = self._factor.solve((np.arange(len(self._own))[:, None] == few[part]) * 1.0)[many]
        first, second = few[at_few], many[at_many]
        distances = (self._own[first] + self._own[second] - 2 * shared[at_many, at_few]) * (first != second)
        return np.maximum(distances, 0), self._component[first] == self._component[second]


class _Stream(_Along):
    """Edges point downstream. `below` is each node's next one down, with the sea as one more node at the end."""

    repeats = True

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        graph, size = self.graph, len(self.levels)
        flows = sparse.csr_array((graph.values, (graph.sources, graph.targets)), (size, size))
        loop = csgraph.connected_components(flows, connection="strong")[1]
        if (cyclic := np.bincount(loop)[loop] > 1).any():
            raise InputError(
                f"The stream has a cycle through {quoted(self.levels.take(np.flatnonzero(cyclic)))}. List each edge "
                "once, pointing downstream. For a graph with loops, use network."
            )
        if (forks := np.bincount(graph.sources, minlength=size) > 1).any():
            raise InputError(
                f"The stream divides at {quoted(self.levels.take(np.flatnonzero(forks)))}: more than one edge leaves "
                "there. Edges must point downstream. For a braided stream, use network."
            )
        self.below, lengths = np.full(size + 1, size), np.zeros(size + 1)
        self.below[graph.sources], lengths[graph.sources] = graph.targets, graph.values
        upward = sparse.csr_array((np.ones(size), (self.below[:-1], np.arange(size))), (size + 1, size + 1))
        self.order = csgraph.depth_first_order(upward, size, return_predecessors=False)[1:]
        self.height, self.catchment = lengths, np.ones(size + 1, int)
        for node in self.order:
            self.height[node] += self.height[self.below[node]]
        for node in self.order[::-1]:
            self.catchment[self.below[node]] += self.catchment[node]
        self.rank = np.append(np.argsort(self.order), -1)

    def drains_to(self, upper: Index, lower: Index) -> Array:
        """Whether `upper` is `lower` or upstream of it: in depth-first order, a node's catchment follows it."""
        return (self.rank[upper] >= self.rank[lower]) & (self.rank[upper] < self.rank[lower] + self.catchment[lower])


class TailDown(_Stream):
    """In distance along the stream, whether or not water flows from one point to the other."""

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        self._jumps = [self.below]
        while (self._jumps[-1] != len(self.levels)).any():
            self._jumps.append(self._jumps[-1][self._jumps[-1]])
        self.calibrate(self.encode([ids]))

    def separate(self, left: Array, right: Array) -> tuple[Array, Array]:
        """hᵢ + hⱼ − 2hₖ, where h is the distance to the outlet and k the junction; and whether there is a junction."""
        first, second = super().separate(left, right)
        # The lowest node below `first` that `second` does not drain to is found by ever shorter jumps.
        last = first
        for jump in self._jumps[::-1]:
            last = np.where(self.drains_to(second, jump[last]), last, jump[last])
        junction = np.where(self.drains_to(second, first), first, self.below[last])
        return self.height[first] + self.height[second] - 2 * self.height[junction], junction < len(self.levels)

    def form(self, points: Array, whole: Pattern) -> Form:
        parents = self.rank[self.below[self.order]]
        return Markov(self, self.order[:, None] * 1.0, np.flatnonzero(parents >= 0), parents[parents >= 0])


class TailUp(_Stream):
    """Between flow-connected points only, times √(upstream weight / downstream weight). A point is both."""

    width = 2

    def __init__(self, ids: pd.Series, given: object, weights: pd.Series | None) -> None:
        super().__init__(ids, given)
        if weights is None:
            raise InputError("It needs weight=, a column such as the area that drains to each node.")
        self.inputs, self._known = (*self.inputs, str(weights.name)), np.zeros((0, 2))
        self._known = unique_rows(self.encode([ids, weights]))[0]
        self.calibrate(self._known)

    def _next_down(self, nodes: Index) -> Index:
        """For each of some distinct nodes, the place of the next of them downstream, or −1."""
        found, jump = np.full(len(self.below), -1), self.below.copy()
        found[nodes], jump[nodes] = np.arange(len(nodes)), nodes
        return found[chain_ends(jump)[self.below[nodes]]]

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        weights = numbers(columns[1])
        refuse(columns[1], weights <= 0, "is not positive. A weight is a share of the flow, such as a catchment's area")
        points = np.column_stack([super().encode(columns), weights])
        codes, given = unique_rows(np.vstack([self._known, points]))[0].T
        nodes, first, place = np.unique(codes.astype(np.intp), return_index=True, return_inverse=True)
        if (varying := given > given[first][place] * (1 + _SAME_WEIGHT)).any():
            twice = quoted(self.levels.take(np.unique(codes[varying])))
            raise InputError(f"'{columns[1].name}' has more than one value at {twice}. A node has one weight.")
        down, weights = self._next_down(nodes), given[first]
        inflow = np.bincount(down[down >= 0], weights[down >= 0], len(nodes))
        if (short := inflow > weights * (1 + _WRITTEN_WEIGHT)).any():
            faults = zip(self.levels.take(nodes[short]), weights[short], inflow[short], strict=True)
            raise InputError(
                f"The weights in '{columns[1].name}' do not add up: a node's must be at least the sum of those that "
                f"flow into it, but {listing((f'{n} has {w:g} against {i:g}' for n, w, i in faults), 3)}."
            )
        return points

    def describe(self, points: Array) -> list[pd.Index]:
        return [*super().describe(points), pd.Index(points[:, 1])]

    def support(self, points: Array) -> Array:
        return unique_rows(points)[0]

    def separate(self, left: Array, right: Array) -> tuple[Array, Array]:
        """|hᵢ − hⱼ|, where h is the distance to the outlet; and √(lesser / greater weight), or 0 if not connected."""
        first, second = super().separate(left, right)
        shares = np.sqrt(np.minimum(left[..., 1], right[..., 1]) / np.maximum(left[..., 1], right[..., 1]))
        joined = self.drains_to(first, second) | self.drains_to(second, first)
        return np.abs(self.height[first] - self.height[second]), shares * joined

    def form(self, points: Array, whole: Pattern) -> Form:
        nodes = unique_rows(points)[0]
        nodes = nodes[np.argsort(-self.rank[nodes[:, 0].astype(np.intp)])]
        down = self._next_down(nodes[:, 0].astype(np.intp))
        return Markov(self, nodes, down[down >= 0], np.flatnonzero(down >= 0))
