"""A graph, from any of the forms that users keep one in, joined to the data by id."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import DataWarning, InputError, listing, plural, quoted, warn
from hglmm.runtime import memory
from hglmm.tables.columns import numbers, refuse
from hglmm.tables.levels import Levels

_FORMS = (
    "a table with the columns from and to, a square frame with the ids as its index and its columns, a libpysal W "
    "or Graph, or a networkx graph"
)
_BYTES_PER_EDGE = 200
"""An edge's row of the table, with its two labels, and the sorted copies of its codes."""
_BYTES_PER_ENTRY = 64
"""An entry of a sparse matrix, with the copies that put it in order and test its symmetry."""
_SAME_VALUE = 1e-9
"""Two listings of an edge whose values differ by less than this share differ only by rounding."""
ORDERED = "from_to_only"
"""A column that marks the edges of a graph whose own type tells the two directions apart."""


def is_square(given: object) -> TypeGuard[pd.DataFrame]:
    """Return whether `given` is a frame that holds a matrix, as opposed to a table of edges."""
    return isinstance(given, pd.DataFrame) and not {"from", "to"} <= {str(c).strip().casefold() for c in given.columns}


def _require_memory(count: int, bytes_per_link: float) -> None:
    """Raise an error if a graph of `count` links would not fit in memory."""
    remedy = "Keep only the links between near neighbours, or only the ids that the data need."
    memory.require(bytes_per_link * float(count), f"A graph or matrix with {count:,} links or more", remedy)


def _nonzero_entries(column: pd.Series) -> tuple[Index, Array]:
    """Return the rows and the values of the entries that are not zero."""
    stored = column.array
    if isinstance(stored, pd.arrays.SparseArray) and stored.dtype.subtype.kind in "fiub":
        # Some releases of pandas fill a frame made from a sparse matrix with NaN.
        if (pd.isna(stored.fill_value) or stored.fill_value == 0) and np.isfinite(stored.sp_values).all():
            kept = stored.sp_values != 0
            return stored.sp_index.indices[kept], stored.sp_values[kept].astype(float)
        column = column.sparse.to_dense()
    values = numbers(column)
    rows = np.flatnonzero(values)
    return rows.astype(np.int32), values[rows]


def square_matrix(frame: pd.DataFrame, bytes_per_entry: float = _BYTES_PER_ENTRY) -> tuple[Levels, sparse.csr_array]:
    """Return the labels of a square frame, and its entries as a sparse matrix with columns in the order of its rows."""
    if frame.shape[1] == len(frame) + 1:
        frame = frame.set_index(frame.columns[0])
    levels = Levels(frame.index)
    order = levels.codes(pd.Series(frame.columns.to_flat_index()))
    if len(levels) != len(frame) or sorted(order) != list(range(len(frame))):
        raise InputError(
            f"The frame's columns ({quoted(frame.columns, 3)}) are not from and to, nor are they the labels of its "
            f"rows ({quoted(frame.index, 3)}), each once."
        )
    rows = [np.zeros(0, np.int32)]
    values = [np.zeros(0)]
    starts = [0]
    most = memory.budget() / bytes_per_entry
    for _, column in frame.items():
        places, entries = _nonzero_entries(column)
        rows.append(places)
        values.append(entries)
        starts.append(starts[-1] + len(places))
        if starts[-1] > most:
            _require_memory(starts[-1], bytes_per_entry)
    pointers = np.array(starts, sparse.get_index_dtype(maxval=starts[-1]))
    matrix = sparse.csc_array((np.concatenate(values), np.concatenate(rows), pointers), frame.shape)
    return levels, matrix[:, np.argsort(order)].tocsr()


def _directed_table(sources: pd.Index, targets: pd.Index, values: Array) -> pd.DataFrame:
    """Return a table of edges that is marked as directed."""
    return pd.DataFrame({"from": sources, "to": targets, "weight": values, "length": values, ORDERED: 1.0})


def edge_table(given: Any) -> tuple[pd.DataFrame, list[object]]:
    """Return the graph as a table of edges with lower-case headers, and any nodes that are declared beside them."""
    if is_square(given):
        levels, matrix = square_matrix(given, _BYTES_PER_EDGE)
        found = matrix.tocoo()
        return _directed_table(levels.take(found.row), levels.take(found.col), found.data), levels.labels
    links = getattr(given, "adjacency", None)
    if isinstance(links, pd.Series) and hasattr(given, "unique_ids"):
        # A libpysal Graph. Its isolates are loops of no weight.
        _require_memory(len(links), _BYTES_PER_EDGE)
        sources, targets = (links.index.get_level_values(side) for side in (0, 1))
        return _directed_table(sources, targets, links.to_numpy())[sources != targets], given.unique_ids.tolist()
    if hasattr(given, "neighbors") and hasattr(given, "cardinalities"):
        # A libpysal W.
        neighbors, weights = given.neighbors, given.weights
        _require_memory(sum(map(len, neighbors.values())), _BYTES_PER_EDGE)
        rows = [(i, j, w, w) for i in neighbors for j, w in zip(neighbors[i], weights[i], strict=True)]
        return pd.DataFrame(rows, columns=["from", "to", "weight", "length"]).assign(**{ORDERED: 1.0}), list(neighbors)
    if hasattr(given, "is_directed"):
        # A networkx graph.
        _require_memory(given.number_of_edges(), _BYTES_PER_EDGE)
        rows = [(i, j, d.get("weight", 1), d.get("length", d.get("weight", 1))) for i, j, d in given.edges(data=True)]
        table = pd.DataFrame(rows, columns=["from", "to", "weight", "length"])
        return table.assign(**{ORDERED: 1.0}) if given.is_directed() else table, list(given.nodes)
    if not isinstance(given, pd.DataFrame):
        columns = given.to_dict(as_series=False) if hasattr(given, "lazy") else given
        if not isinstance(columns, Mapping) or not {"from", "to"} <= set(columns):
            raise InputError(f"graph= must be {_FORMS}. A bare matrix has no ids to join it to the data by.")
        given = pd.DataFrame(columns)
    _require_memory(len(given), _BYTES_PER_EDGE)
    table = given.rename(columns=lambda name: str(name).strip().casefold())
    if not table.columns.is_unique:
        raise InputError(f"The graph has repeated columns: {quoted(table.columns[table.columns.duplicated()])}.")
    refuse(table["from"], table["from"].isna().to_numpy(), "is empty in the graph. Every edge needs its ends")
    # A row with no second end declares an island.
    return table[table["to"].notna()], table["from"][table["to"].isna()].tolist()


def _encode_ends(table: pd.DataFrame, declared: list[object]) -> tuple[Levels, Index, Index]:
    """Return the graph's nodes, and the codes among them of each edge's source and target."""
    sources, source_labels = pd.factorize(table["from"])
    targets, target_labels = pd.factorize(table["to"])
    labels = pd.Series([*source_labels.tolist(), *target_labels.tolist(), *declared], dtype=object)
    levels = Levels.of(labels)
    codes = levels.codes(labels)
    return levels, codes[sources], codes[len(source_labels) + targets]


@dataclass(frozen=True)
class Graph:
    """Distinct directed edges between the codes of `levels`, none from a node to itself."""

    levels: Levels
    sources: Index
    targets: Index
    values: Array
    notes: tuple[str, ...]
    one_way: tuple[str, ...] = ()
    """A note, if `adjacency` adds the reverse of edges that were given in one direction only."""

    @classmethod
    def read(cls, given: object, ids: pd.Series, measure: str, islands: bool) -> "Graph":
        """Read and check the user's graph against the data's `ids`.

        `measure` names the column of the edges' values. `islands` allows ids that the graph lacks.
        """
        if given is None:
            raise InputError("It needs graph=W, with the graph passed as context={'W': edges}.")
        table, declared = edge_table(given)
        values = numbers(table[measure]) if measure in table else np.ones(len(table))
        levels, sources, targets = _encode_ends(table, declared)
        if measure in table:
            if islands:
                bad, fault = values < 0, "is negative in the graph. It must be zero or more"
            else:
                bad, fault = values <= 0, "is not positive in the graph. It must be above zero"
            refuse(table[measure], bad & (sources != targets), fault)
        real = (sources != targets) & (values > 0)
        if not real.any():
            raise InputError("The graph has no edges between different nodes.")
        absent = Levels.of(ids[levels.codes(ids) < 0]).labels
        if absent and (not islands or len(absent) > ids.nunique() / 2):
            raise InputError(
                f"The graph lacks {plural(len(absent), 'id')} of '{ids.name}': {quoted(absent)}. Its own ids are "
                f"{quoted(levels.labels)}. Check that both use the same ids."
            )
        alone = [*absent, *levels.take(np.setdiff1d(np.arange(len(levels)), [sources[real], targets[real]]))]
        notes: tuple[str, ...] = ()
        if alone and islands:
            notes = (f"No edge of the graph names {quoted(alone, 10)} of '{ids.name}': taken as islands.",)
            doubt = " If they do have neighbours, the graph spells them in another way." if absent else ""
            warn(
                f"{notes[0]} An island has no neighbour, so its effect is independent of the others.{doubt}",
                DataWarning,
            )
        if absent:
            levels = Levels([*levels.labels, *absent])
        graph = cls(levels, sources[real], targets[real], values[real], notes).distinct(measure)
        # A table that lists each pair once says nothing of direction. One that lists any both ways does.
        listed = (sources * len(levels) + targets)[sources != targets]
        if ORDERED in table or np.isin(graph.targets * len(levels) + graph.sources, listed).any():
            return replace(graph, one_way=graph._one_way_notes(str(ids.name)))
        return graph

    def _one_way_notes(self, name: str) -> tuple[str, ...]:
        """Return a note on the edges that are listed in one direction only, if there are any."""
        size = len(self.levels)
        lone = np.flatnonzero(~np.isin(self.targets * size + self.sources, self.sources * size + self.targets))
        if not len(lone):
            return ()
        source, target = (self.levels.labels[ends[lone[0]]] for ends in (self.sources, self.targets))
        return (
            f"The graph of '{name}' has {plural(len(lone), 'edge')} in one direction only, such as '{source}' to "
            f"'{target}'. It was made symmetric: every edge counts in both directions.",
        )

    def distinct(self, measure: str, undirected: bool = False) -> "Graph":
        """Return the graph with each edge once, and raise an error if two listings of an edge differ in value."""
        ends = (self.sources, self.targets)
        sources, targets = (np.minimum(*ends), np.maximum(*ends)) if undirected else ends
        _, first, place = np.unique(sources * len(self.levels) + targets, return_index=True, return_inverse=True)
        differ = np.abs(self.values - self.values[first][place]) > _SAME_VALUE * self.values
        if differ.any():
            pairs = zip(self.levels.take(sources[differ]), self.levels.take(targets[differ]), strict=True)
            raise InputError(
                f"The graph gives more than one {measure} for the edges {listing(f'{a}–{b}' for a, b in pairs)}. "
                f"Give each edge one {measure}, the same in both directions."
            )
        return replace(self, sources=sources[first], targets=targets[first], values=self.values[first])

    def adjacency(self, measure: str) -> sparse.csr_array:
        """Return the symmetric (nodes, nodes) matrix of the edges' values."""
        size = len(self.levels)
        standardized = measure == "weight" and np.allclose(self.values * np.bincount(self.sources)[self.sources], 1)
        # Rows that were only divided by their number of neighbours stand for plain adjacency.
        values = np.ones(len(self.values)) if standardized else self.values
        once = replace(self, values=values).distinct(measure, undirected=True)
        half = sparse.csr_array((once.values, (once.sources, once.targets)), (size, size))
        return half + half.T
