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


class _AlongEdges(Nodes):
    """Exponential correlation in a distance along a graph's edges.

    The separation of two points is their distance, and a factor that is 0 where they are independent.
    """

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
        nearest = apart.min(axis=1)
        extent = apart[np.isfinite(apart)].max()
        least = min(self.graph.values.min(), nearest.min())
        spacing = np.median(nearest[np.isfinite(nearest)])
        self.parameters = (range_parameter("range", least, float(spacing), extent, Exponential()),)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        """Return the function from separations to correlations and their derivatives.

        exp(−u) · factor, where u = distance / range. Its derivative in the range is itself times u / range.
        """

        def covariances(separation: tuple[Array, Array]) -> Covariances:
            distance, factor = separation
            u = distance / values["range"]
            correlation = Exponential().correlation(u) * factor
            if "range" in wanted:
                return correlation, {"range": correlation * u / values["range"]}
            return correlation, {}

        return covariances


class Network(_AlongEdges):
    """Exponential correlation in resistance distance, for graphs that may have loops.

    The distance is Gᵢᵢ + Gⱼⱼ − 2Gᵢⱼ, where G inverts the Laplacian with one node of each component grounded.
    """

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
        self._inverse_diagonal = self._factor.inverse()[lower.diagonal]
        self.calibrate(self.encode([ids]))

    def separate(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the resistance distances, and whether the two points are connected."""
        sides = [np.unique(side, return_inverse=True) for side in super().separate(left, right)]
        (few, at_few), (many, at_many) = sorted(sides, key=lambda side: len(side[0]))
        shared = np.empty((len(many), len(few)))
        diagonal = self._inverse_diagonal
        for batch in spans(len(few), _CELLS // len(diagonal) + 1):
            unit_vectors = (np.arange(len(diagonal))[:, None] == few[batch]).astype(float)
            shared[:, batch] = self._factor.solve(unit_vectors)[many]
        first, second = few[at_few], many[at_many]
        distances = np.where(first == second, 0.0, diagonal[first] + diagonal[second] - 2 * shared[at_many, at_few])
        return np.maximum(distances, 0), self._component[first] == self._component[second]


class _Stream(_AlongEdges):
    """A pattern on a stream network, whose edges point downstream.

    The sea is one more node, at the end. For each node, `below` is the next one downstream, `height` the distance to
    the outlet, `catchment` the number of nodes that drain to it, itself included, and `rank` its place in `order`, a
    depth-first walk up from the sea.
    """

    repeats = True

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        graph = self.graph
        size = len(self.levels)
        flows = sparse.csr_array((graph.values, (graph.sources, graph.targets)), (size, size))
        loop = csgraph.connected_components(flows, connection="strong")[1]
        cyclic = np.bincount(loop)[loop] > 1
        if cyclic.any():
            raise InputError(
                f"The stream has a cycle through {quoted(self.levels.take(np.flatnonzero(cyclic)))}. List each edge "
                "once, pointing downstream. For a graph with loops, use network."
            )
        forks = np.bincount(graph.sources, minlength=size) > 1
        if forks.any():
            raise InputError(
                f"The stream divides at {quoted(self.levels.take(np.flatnonzero(forks)))}: more than one edge leaves "
                "there. Edges must point downstream. For a braided stream, use network."
            )
        self.below = np.full(size + 1, size)
        self.below[graph.sources] = graph.targets
        lengths = np.zeros(size + 1)
        lengths[graph.sources] = graph.values
        upward = sparse.csr_array((np.ones(size), (self.below[:-1], np.arange(size))), (size + 1, size + 1))
        self.order = csgraph.depth_first_order(upward, size, return_predecessors=False)[1:]
        self.height = lengths
        self.catchment = np.ones(size + 1, int)
        for node in self.order:
            self.height[node] += self.height[self.below[node]]
        for node in self.order[::-1]:
            self.catchment[self.below[node]] += self.catchment[node]
        self.rank = np.append(np.argsort(self.order), -1)

    def drains_to(self, upper: Index, lower: Index) -> Array:
        """Return whether `upper` is `lower` or upstream of it. In depth-first order, a node's catchment follows it."""
        return (self.rank[upper] >= self.rank[lower]) & (self.rank[upper] < self.rank[lower] + self.catchment[lower])


class TailDown(_Stream):
    """The tail-down model: correlation in stream distance, whether or not water flows from one point to the other."""

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        # Entry k holds the node that lies 2ᵏ edges downstream of each node.
        self._ancestors = [self.below]
        while (self._ancestors[-1] != len(self.levels)).any():
            self._ancestors.append(self._ancestors[-1][self._ancestors[-1]])
        self.calibrate(self.encode([ids]))

    def separate(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the stream distances, and whether the two points have a junction.

        The distance is hᵢ + hⱼ − 2hₖ, where h is the distance to the outlet and k the junction.
        """
        first, second = super().separate(left, right)
        # The lowest node below `first` that `second` does not drain to is found by ever shorter jumps.
        last = first
        for jump in self._ancestors[::-1]:
            last = np.where(self.drains_to(second, jump[last]), last, jump[last])
        junction = np.where(self.drains_to(second, first), first, self.below[last])
        return self.height[first] + self.height[second] - 2 * self.height[junction], junction < len(self.levels)

    def form(self, points: Array, whole: Pattern) -> Form:
        parents = self.rank[self.below[self.order]]
        return Markov(self, self.order[:, None].astype(float), np.flatnonzero(parents >= 0), parents[parents >= 0])


class TailUp(_Stream):
    """The tail-up model: correlation between flow-connected points only.

    It is multiplied by √(upstream weight / downstream weight), so a point is a node's code and its weight.
    """

    width = 2

    def __init__(self, ids: pd.Series, given: object, weights: pd.Series | None) -> None:
        super().__init__(ids, given)
        if weights is None:
            raise InputError("It needs weight=, a column such as the area that drains to each node.")
        self.inputs = (*self.inputs, str(weights.name))
        # `encode` checks new weights against the known ones, of which there are none yet.
        self._known = np.zeros((0, 2))
        self._known = unique_rows(self.encode([ids, weights]))[0]
        self.calibrate(self._known)

    def _next_down(self, nodes: Index) -> Index:
        """Return, for each of some distinct nodes, the index of the next of them downstream, or −1."""
        found = np.full(len(self.below), -1)
        found[nodes] = np.arange(len(nodes))
        jump = self.below.copy()
        jump[nodes] = nodes
        return found[chain_ends(jump)[self.below[nodes]]]

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        weights = numbers(columns[1])
        refuse(columns[1], weights <= 0, "is not positive. A weight is a share of the flow, such as a catchment's area")
        points = np.column_stack([super().encode(columns), weights])
        codes, given = unique_rows(np.vstack([self._known, points]))[0].T
        nodes, first, place = np.unique(codes.astype(np.intp), return_index=True, return_inverse=True)
        varying = given > given[first][place] * (1 + _SAME_WEIGHT)
        if varying.any():
            twice = quoted(self.levels.take(np.unique(codes[varying])))
            raise InputError(f"'{columns[1].name}' has more than one value at {twice}. A node has one weight.")
        down = self._next_down(nodes)
        weights = given[first]
        inflow = np.bincount(down[down >= 0], weights[down >= 0], len(nodes))
        short = inflow > weights * (1 + _WRITTEN_WEIGHT)
        if short.any():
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
        """Return the stream distances, and the factors √(lesser / greater weight), or 0 if not flow-connected."""
        first, second = super().separate(left, right)
        shares = np.sqrt(np.minimum(left[..., 1], right[..., 1]) / np.maximum(left[..., 1], right[..., 1]))
        joined = self.drains_to(first, second) | self.drains_to(second, first)
        return np.abs(self.height[first] - self.height[second]), shares * joined

    def form(self, points: Array, whole: Pattern) -> Form:
        nodes = unique_rows(points)[0]
        nodes = nodes[np.argsort(-self.rank[nodes[:, 0].astype(np.intp)])]
        down = self._next_down(nodes[:, 0].astype(np.intp))
        return Markov(self, nodes, down[down >= 0], np.flatnonzero(down >= 0))
