"""Data and models that several test files share."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hglmm
from hglmm.base.parameters import Constraints, Space
from hglmm.families import FAMILIES
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.choice import APPROXIMATIONS
from hglmm.likelihood.objective import Objective
from hglmm.solvers.choice import make_solver
from hglmm.terms.kernels import KERNELS

DATA = Path(__file__).parent / "data"

MAY_REACH_A_RIDGE = pytest.mark.filterwarnings("ignore:The data cannot determine 'Intercept'")
"""For tests on so few rows that a range may stop at its bound, which is rightly warned of."""

TERMS = [
    "(1 | g)",
    "(1 | g:h)",
    "(1 | g/h)",
    "(1 + z | g)",
    "(1 + z + x | g)",
    "(1 + z || g)",
    "nugget()",
    *(f"{name}(x, y)" for name in KERNELS),
    "matern(x, y, smoothness=1.5)",
    "matern(x, smoothness=2.5)",
    "exponential(x, y, z, by=h)",
    "exponential(lon, lat, sphere=True)",
    "exponential(x, y, slope=z) + (1 | g) + nugget()",
    "exponential(x, y, anisotropy=True, by=h)",
    "exponential(x, y, time=t)",
    "matern(area, node, time=t, by=h, smoothness=1.5)",
    "exponential(x, y, time=t, process='rw')",
    "leroux(node, graph=W, time=t, by=h, process='rw')",
    "gneiting(x, y, time=t)",
    "gneiting(x, y, time=t, anisotropy=True, by=h)",
    "ar1(t)",
    "ar1(t, by=g, slope=z)",
    "ar1(x)",
    "arma(t, p=1, q=1)",
    "arma(t, p=2, q=3, by=g)",
    "arma(t, p=3, q=0, by=h)",
    "arma(t, p=0, q=1)",
    *(f"{name}(node, graph=W)" for name in ("car", "sar", "sma", "icar", "bym2", "leroux", "network")),
    "sar(node, graph=W, transpose=True, by=h)",
    "icar(node, graph=W, time=t)",
    "bym2(node, graph=W, time=t, by=h) + nugget(slope=z)",
    "network(node, graph=W, by=h)",
    "tail_down(node, graph=S)",
    "tail_up(node, graph=S, weight=area)",
    "tail_up(node, graph=S, weight=area, time=t) + tail_down(node, graph=S, by=h)",
    "known(node, covariance=K)",
    "known(node, precision=K, by=h)",
]
_CHILDREN = np.array([node for node in range(1, 15) if node != 2])
# Two streams, and the same with some loops. Nodes from 12 have no data.
STREAM = pd.DataFrame({"from": _CHILDREN, "to": (_CHILDREN - 1) // 2, "length": 0.5 + _CHILDREN % 3})
ROADS = pd.concat([STREAM, pd.DataFrame({"from": [3, 7, 5], "to": [4, 10, 6], "length": [1.0, 2.0, 0.7]})])
_ROOT = np.random.default_rng(0).standard_normal((15, 30)) / 5
CONTEXT = {"W": ROADS, "S": STREAM, "K": pd.DataFrame(_ROOT @ _ROOT.T)}
FAMILY_VALUES = {"variance": 0.4, "shape": 4.0, "precision": 15.0, "zero_probability": 0.2}
FAMILY_VALUES |= {"scale": 0.7, "power": 1.4, "df": 9.0, "lower_cut": -1.5, "upper_cut": 1.8, "gap[2]": 1.2}
LIKELIHOOD_FAMILIES = [name for name, family in FAMILIES.items() if family.has_likelihood]


def read(name):
    name = name.removesuffix(".csv")
    return hglmm.datasets.load(name) if name in hglmm.datasets.names() else pd.read_csv(DATA / f"{name}.csv")


def layout(n=60, seed=0):
    """Covariates, coordinates, groups, times and nodes, with some locations repeated."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, n))
    x[-3:], y[-3:] = x[:3], y[:3]
    node = rng.permutation(n) % 12
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "z": rng.standard_normal(n),
            "lon": 170 + 20 * x,
            "lat": 60 + 10 * y,
            "g": [f"g{level}" for level in rng.permutation(n) % 8],
            "h": rng.choice(["a", "b"], n),
            "t": rng.choice([1, 2, 3, 5, 6, 9], n),
            "node": node,
            "area": 3.0 ** -np.floor(np.log2(node + 1)),
            "size": rng.integers(1, 9, n),
        }
    )


def table(n=60, seed=0, family="poisson", link=None):
    """`layout`, with a response `r` that has spatial and group structure."""
    if family.startswith("hurdle_"):
        return table(n, seed, family.replace("hurdle_", "zero_inflated_"), link)
    own = {f"{FAMILIES[family].label}.{p.name}": FAMILY_VALUES[p.name] for p in FAMILIES[family].parameters}
    params = [1.0 if FAMILIES[family].scale == "log" else 0.0, 0.4]
    if family == "ordinal":
        params, own = {"cut[1|2]": -0.7, "cut[2|3]": 0.5, "z": 0.4}, {}
    return hglmm.simulate(
        "r ~ z + exponential(x, y) + (1 | g)",
        layout(n, seed),
        family,
        params=params,
        hyperparams={"exponential.variance": 0.4, "exponential.range": 0.3, "g.variance": 0.3, **own},
        seed=seed,
        link=link,
        **sizes(family),
    )


def sizes(family):
    """The options that a family's `table` needs."""
    return {"trials": "size"} if family == "beta_binomial" else {}


@cache
def fitted(formula="r ~ z + exponential(x, y) + (1 | g)", family="poisson", n=80, **options):
    return hglmm.fit(formula, table(n, family=family), family, context=CONTEXT, **sizes(family), **options)


def landscape(model, method="reml", solver="dense", approximation="laplace"):
    """The objective over the search's coordinates, and a point of it that is not special."""
    start = model._setup.starts[0]
    problem, space = start.problem, Space(start.parameters, Constraints())
    engine = make_solver(solver, problem.terms, problem.rows.sites, len(problem.rows))
    surface = Objective(
        APPROXIMATIONS[approximation](problem, engine, replace(METHODS[method], noise=1e-13), start.guess), space
    )
    x = surface.place(space.start)
    return surface, x + 0.2 * np.sin(1 + np.arange(len(x)))


def numeric_gradient(function, x, step=1e-4):
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])


def assert_same_fit(first, second, rtol=2e-3):
    assert abs(first.llf - second.llf) < 1e-4
    np.testing.assert_allclose((first.params.to_numpy() - second.params.to_numpy()) / first.bse, 0, atol=rtol)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)


def awkward(n=48, seed=0):
    """Columns of the kinds whose reading depends on the format version of a saved fit."""
    rng, place = np.random.default_rng(seed), np.arange(n)
    series = np.cumsum(rng.standard_normal(n)) / 3
    return pd.DataFrame(
        {
            "r": series + 0.5 * rng.standard_normal(n) + (-1.0) ** place,
            "x": 6 * rng.random(n),
            "k": place % 4,
            "flag": place % 3 == 0,
            "kind": np.array(["A", "__other__", "b"])[rng.integers(3, size=n)],
            "g": place % 5 * 1.0,
            "day": pd.date_range("2023-03-05", periods=n, tz="Europe/Berlin"),
            "month": pd.period_range("2019-01", periods=n, freq="M"),
            "second": pd.date_range("2023-03-05", periods=n, freq="s"),
            "week": pd.date_range("2023-03-05", periods=n, freq="7D"),
            "even": 2 * place,
        }
    )


@cache
def districts():
    """Deaths in 16 square districts over 4 years, with expected counts; and the squares, of which one has no data."""
    import geopandas
    import shapely

    rng, (row, column) = np.random.default_rng(5), np.divmod(np.arange(16), 4)
    names = [f"d{place:02}" for place in range(16)]
    squares = geopandas.GeoDataFrame(
        {"district": names}, geometry=shapely.box(column, row, column + 1, row + 1), crs=32617
    )
    data = pd.DataFrame({"district": np.repeat(names, 4), "year": np.tile(np.arange(2020, 2024), 16)})
    data["expected"] = rng.uniform(5, 40, 64).round(2)
    eta = np.repeat(0.3 * (column - 1.5) + 0.2 * rng.normal(size=16), 4) + 0.25 * rng.normal(size=64)
    data["deaths"] = rng.poisson(data["expected"] * np.exp(eta))
    return data[data["district"] != "d15"], squares


DISEASE = "deaths ~ offset(log(expected)) + bym2(district, graph=W) + icar(district, graph=W, time=year)"


@cache
def disease_fit():
    data, squares = districts()
    return hglmm.fit(DISEASE, data, "poisson", context={"W": hglmm.neighbors(squares, "district")}, shapes=squares)
