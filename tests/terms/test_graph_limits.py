"""Graphs whose edges run one way, and graphs and matrices that are large."""

import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import assert_same_fit

import hglmm
from hglmm.runtime import memory
from hglmm.terms import networks, nodes

RNG = np.random.default_rng(0)
POINTS = RNG.random((20, 2))
DATA = pd.DataFrame({"id": np.arange(60) % 20, "y": RNG.normal(size=60) + np.tile(3 * POINTS[:, 0], 3)})
NEAREST = libpysal.weights.KNN(POINTS, 3, silence_warnings=True)
DIRECTED = networkx.DiGraph(NEAREST.neighbors)
PLAIN = DIRECTED.to_undirected()
PATH = pd.DataFrame({"from": range(19), "to": range(1, 20)})


def symmetry_notes(fit):
    return [note for note in fit.notes if "made symmetric" in note]


def sar(graph):
    return hglmm.fit("y ~ sar(id, graph=W)", DATA, "gaussian", context={"W": graph})


@pytest.mark.parametrize(
    ("graph", "noted"),
    [
        (NEAREST, True),
        (libpysal.graph.Graph.from_W(NEAREST).transform("r"), True),
        (DIRECTED, True),
        (networkx.MultiDiGraph(DIRECTED), True),
        (networkx.to_pandas_adjacency(DIRECTED), True),
        (networkx.to_pandas_edgelist(DIRECTED, "from", "to"), True),
        (PLAIN, False),
        (PLAIN.to_directed(), False),
        (networkx.MultiGraph([*PLAIN.edges, *((b, a) for a, b in PLAIN.edges)]), False),
        (networkx.to_pandas_adjacency(PLAIN), False),
        (networkx.to_pandas_edgelist(PLAIN, "from", "to"), False),
        (libpysal.graph.Graph.from_dicts({n: list(PLAIN[n]) for n in PLAIN}).assign_self_weight(0), False),
    ],
)
def test_one_way_edges_get_a_note_that_is_saved(graph, noted, tmp_path):
    fit = sar(graph)
    assert len(symmetry_notes(fit)) == noted
    assert_same_fit(fit, sar(PLAIN))
    hglmm.save(fit, tmp_path / "fit.hglmm")
    assert hglmm.load(tmp_path / "fit.hglmm").notes == fit.notes


@pytest.mark.parametrize("term", ["car", "network"])
def test_a_directed_graph_with_no_pair_both_ways_gets_the_note(term):
    model = hglmm.Model(
        f"y ~ {term}(id, graph=W)", DATA, "gaussian", context={"W": networkx.path_graph(20, networkx.DiGraph)}
    )
    assert "19 edges in one direction only, such as '0' to '1'" in symmetry_notes(model.design)[0]


def test_streams_get_no_note_and_loops_of_no_length_are_ignored():
    loop = pd.concat([PATH.assign(length=1), pd.DataFrame({"from": [3], "to": [3], "length": [0]})])
    for graph in (networkx.path_graph(20, networkx.DiGraph), loop):
        assert not hglmm.Model("y ~ tail_down(id, graph=W)", DATA, "gaussian", context={"W": graph}).design.notes


def banded(size, beside=0.4):
    return pd.DataFrame.sparse.from_spmatrix(sparse.diags([beside, 1.0, beside], [-1, 0, 1], (size, size)))


@pytest.mark.parametrize(
    ("term", "graph", "message"),
    [
        ("known(id, covariance=W)", lambda: banded(1000), "covariance over 1,000 ids"),
        ("network(id, graph=W)", lambda: networkx.path_graph(1000), "covariance over 1,000 ids"),
        ("known(id, precision=W)", lambda: pd.DataFrame(1 + np.eye(1000)), "links or more"),
        ("car(id, graph=W)", lambda: pd.DataFrame(np.ones((1000, 1000))), "links or more"),
        ("sar(id, graph=W)", lambda: networkx.star_graph(999), "neighbours of neighbours"),
        ("sma(id, graph=W)", lambda: networkx.star_graph(999), "neighbours of neighbours"),
    ],
)
def test_what_would_not_fit_is_refused_as_the_model_is_read(monkeypatch, term, graph, message):
    monkeypatch.setattr(memory, "budget", lambda: 1e7)
    data = pd.DataFrame({"id": range(1000), "y": np.sin(np.arange(1000))})
    with pytest.raises(hglmm.InputError, match=f"{message}.*GB of memory"):
        hglmm.Model(f"y ~ {term}", data, "gaussian", context={"W": graph()})


def test_a_network_is_limited_by_the_nodes_with_data_in_each_copy(monkeypatch):
    monkeypatch.setattr(memory, "budget", lambda: 1e7)
    ids, roads = pd.Series(range(900), name="id"), networkx.path_graph(900)
    assert len(networks.Network(ids[::9], roads).levels) == len(networks.Network(ids, roads, ids % 9).levels) == 900


def test_a_large_covariance_is_dense_only_where_there_are_data(monkeypatch):
    def known(matrix):
        return hglmm.fit(
            "y ~ known(id, covariance=K)", DATA.assign(id=DATA["id"] * 3 // 2), "gaussian", context={"K": matrix}
        )

    whole, new = known(banded(900)), pd.DataFrame({"id": range(900)})
    expected = whole.predict(new)
    monkeypatch.setattr(nodes, "_CHECKED_WHOLE", 100)
    monkeypatch.setattr(memory, "budget", lambda: 1e7)
    pd.testing.assert_frame_equal(known(banded(900)).predict(new), expected)
    with pytest.raises(hglmm.InputError, match="not positive semidefinite"):
        known(banded(900, 2.0))
