import geopandas
import libpysal
import networkx
import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acf
from support import ROADS, STREAM, assert_same_fit, fitted, read, table

import hglmm

AREAL = "r ~ z + car(node, graph=W)"
GRAPH = networkx.from_pandas_edgelist(ROADS, "from", "to", "length")
BOTH_WAYS = pd.concat([ROADS, ROADS.rename(columns={"from": "to", "to": "from"})])


def covariance(text, data, values, **context):
    design = hglmm.Model(f"r ~ {text}", data.assign(r=range(len(data))), "poisson", context=context).design
    (term,), (sites,) = design.terms, design.rows.sites.values()
    return term.covariance(
        {f"{term.label}.{name}": value for name, value in ({"variance": 1} | values).items()}, sites, sites
    )


def row_standardized():
    weights = libpysal.weights.W({node: list(GRAPH[node]) for node in GRAPH}, silence_warnings=True)
    weights.transform = "r"
    return weights


@pytest.mark.parametrize(
    "graph",
    [
        lambda: GRAPH,
        lambda: networkx.to_pandas_adjacency(GRAPH).iloc[::-1].rename(columns=str),
        lambda: libpysal.graph.Graph.from_dicts({node: list(GRAPH[node]) for node in GRAPH}),
        row_standardized,
        lambda: polars.from_pandas(ROADS),
        lambda: pd.concat([BOTH_WAYS, ROADS, pd.DataFrame({"from": [3], "to": [3]})]).sample(frac=1, random_state=0),
        lambda: pd.DataFrame({"From": ROADS["from"].map("{:03}".format), "To": ROADS["to"].map("{:03}".format)}),
    ],
)
def test_every_form_of_a_graph_gives_the_same_fit(graph):
    assert_same_fit(hglmm.fit(AREAL, table(80), "poisson", context={"W": graph()}), fitted(AREAL))


def test_areal_covariances_are_their_formulas_with_an_island_and_two_components():
    data, edges = pd.DataFrame({"id": range(16)}), ROADS.assign(weight=ROADS["length"])
    links = np.zeros((16, 16))
    links[edges["from"], edges["to"]] = edges["weight"]
    links += links.T
    one, degrees = np.eye(16), np.diag(links.sum(axis=1))
    padded = degrees + one * (np.diag(degrees) == 0)
    averaging, intrinsic = np.linalg.solve(padded, links), linalg.pinvh(padded - links, 1e-9)
    scaled = intrinsic.copy()
    for part in map(list, [*networkx.connected_components(GRAPH), {15}]):
        scaled[part] /= np.exp(np.log(np.diag(intrinsic)[part]).mean())
    for name, expected in {
        "car": np.linalg.inv(padded - 0.6 * links),
        "sar": np.linalg.inv((one - 0.6 * averaging).T @ (one - 0.6 * averaging)),
        "sma": (one + 0.6 * averaging) @ (one + 0.6 * averaging).T,
        "leroux": np.linalg.inv(0.6 * (degrees - links) + 0.4 * one),
        "icar": intrinsic,
        "bym2": 0.6 * scaled + 0.4 * one,
    }.items():
        with pytest.warns(hglmm.DataWarning, match="'15'.*islands"):
            found = covariance(f"{name}(id, graph=W)", data, {"rho": 0.6, "mixing": 0.6}, W=edges)
        np.testing.assert_allclose(found, expected, atol=1e-6, err_msg=name)


def test_distances_along_roads_and_streams_are_those_of_networkx():
    data = pd.DataFrame({"id": range(15)})
    roads = GRAPH.subgraph(networkx.node_connected_component(GRAPH, 0))
    found = covariance("network(id, graph=W)", data, {"range": 2}, W=GRAPH)
    assert found[3, 10] == pytest.approx(np.exp(-networkx.resistance_distance(roads, 3, 10, "length") / 2))
    assert found[3, 5] == 0
    along = networkx.floyd_warshall_numpy(
        networkx.from_pandas_edgelist(STREAM, "from", "to", "length"), range(15), "length"
    )
    np.testing.assert_allclose(
        covariance("tail_down(id, graph=W)", data, {"range": 2}, W=STREAM), np.exp(-along / 2), atol=1e-12
    )


def test_arma_is_the_autocorrelation_of_statsmodels_across_gaps():
    times, values = np.array([0, 1, 2, 5, 40]), {"ar[1]": 1.1, "ar[2]": -0.4, "ma[1]": 0.5, "ma[2]": 0.3, "ma[3]": -0.2}
    expected = arma_acf([1, -1.1, 0.4], [1, 0.5, 0.3, -0.2], 41)[abs(times[:, None] - times)]
    np.testing.assert_allclose(
        covariance("arma(t, p=2, q=3)", pd.DataFrame({"t": times}), values), expected, atol=1e-12
    )


def test_lags_come_from_dates_in_days():
    data = table(80)
    days = pd.Timestamp("2024-02-27") + pd.to_timedelta(data["t"], "D")
    for dates in (days, days.dt.date, days.dt.strftime("%Y-%m-%d"), data["t"] + 1000.1):
        assert_same_fit(
            hglmm.fit("r ~ z + ar1(t, by=g)", data.assign(t=dates), "poisson"), fitted("r ~ z + ar1(t, by=g)")
        )
    for unit in (0.01, 7, 86400):
        assert hglmm.fit("r ~ z + ar1(t, by=g)", data.assign(t=data["t"] * unit), "poisson").llf == pytest.approx(
            fitted("r ~ z + ar1(t, by=g)").llf, abs=1e-4
        )


def extended(*edge):
    return pd.concat([STREAM, pd.DataFrame([edge], columns=STREAM.columns)])


@pytest.mark.parametrize(
    ("term", "graph", "message"),
    [
        ("car(g, graph=W)", ROADS, "lacks 8 ids of 'g'"),
        ("network(node, graph=W)", ROADS.query("`from` != 11"), "lacks 1 id of 'node': '11'"),
        ("car(node, graph=W)", ROADS.assign(weight=-1), "'weight' is negative"),
        ("car(node, graph=W)", ROADS[:0], "no edges"),
        ("car(node, graph=W)", np.eye(12), "no ids"),
        ("car(node)", None, "needs graph="),
        ("network(node, graph=W)", ROADS.assign(length=0), "'length' is not positive"),
        ("network(node, graph=W)", extended(0, 1, 9), "more than one length for the edges 0–1"),
        ("tail_down(node, graph=W)", extended(0, 7, 1), "cycle through '0', '1', '3', '7'"),
        ("tail_down(node, graph=W)", extended(7, 4, 1), "divides at '7'"),
        ("tail_up(node, graph=W, weight=1 + 0 * area)", STREAM, "do not add up.*1 has 1 against 2"),
        ("tail_up(node, graph=W, weight=size)", STREAM, "more than one value"),
        ("known(node, covariance=W)", pd.DataFrame(1 - np.eye(12)), "not positive semidefinite"),
        ("known(node, precision=W)", pd.DataFrame(np.eye(12) - 1 / 12), "not positive definite"),
        ("known(node, covariance=W)", pd.DataFrame(np.tri(12)), "symmetric"),
        ("circular(x, y, z)", None, "at most 2 dimensions"),
        ("circular(lon, lat, sphere=True)", None, "not on the sphere"),
        ("exponential(x, anisotropy=True)", None, "two coordinates"),
        ("gneiting(x, y, z, time=t, interaction=0.9)", None, r"must lie in \[0, 0.66"),
        ("arma(x)", None, "not a whole number of steps"),
        ("ar1(node, by=node)", None, "only one value within"),
    ],
)
def test_bad_terms_name_their_cause(term, graph, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.Model(f"r ~ {term}", table(), "poisson", context={"W": graph})


def test_arma_refuses_fixed_values_that_are_not_stationary():
    with pytest.raises(hglmm.InputError, match="do not make a valid covariance"):
        hglmm.fit("r ~ arma(t, p=2, q=0)", table(), "poisson", fix={"arma.ar[1]": 0.9, "arma.ar[2]": 0.5})


def test_neighbors_by_distance_count_and_contiguity():
    def pairs(edges):
        return set(map(frozenset, edges.to_numpy()))

    assert pairs(hglmm.neighbors(read("texas"), "fips", ["x", "y"], within=150)) == pairs(read("texas_edges"))
    line = {"id": list("abcd"), "x": [0, 1, 3, 7]}
    assert pairs(hglmm.neighbors(line, "id", ["x"], k=1)) == set(map(frozenset, ["ab", "bc", "cd"]))
    x, y = np.divmod(np.arange(9), 3)
    squares = geopandas.GeoDataFrame({"id": range(9)}, geometry=shapely.box(x, y, x + 1, y + 1))
    assert [len(hglmm.neighbors(squares, "id", rook=rook)) for rook in (False, True)] == [20, 12]
