"""From a workbook and a GeoPackage to the numbers that are published."""

import io
import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import DISEASE, disease_fit, districts, read, table

import hglmm

RESULTS = ["estimate", "se", "lower", "upper"]


def from_json(result):
    assert result[0] == 0, result[2]
    return pd.DataFrame(json.loads(result[1]))


@pytest.fixture
def disease(run):
    hglmm.save(disease_fit(), "disease.fit")
    districts()[0].to_excel("deaths.xlsx", index=False)
    return disease_fit()


def test_relative_risks_from_a_workbook_and_polygons_as_a_table_a_map_and_a_layer(run, disease, tmp_path):
    data, squares = districts()
    squares.to_file("districts.gpkg")
    options = "--family", "poisson", "--graph", "W=districts.gpkg", "--save", "a.fit"
    assert run("fit", "deaths.xlsx", DISEASE, *options)[0] == 0
    (tmp_path / "districts.gpkg").unlink()
    pd.DataFrame({"District": squares["district"][::-1]}).to_csv("names.csv", index=False)
    asked = "--set", "expected=1", "--set", "year=2023", "--above", "1", "--out", "risks.gpkg", "--map", "risks.png"
    assert run("predict", "a.fit", "names.csv", *asked)[0] == 0
    layer = geopandas.read_file("risks.gpkg")[::-1].reset_index(drop=True)
    expected = disease.predict(squares.assign(expected=1, year=2023), above=1)
    assert_allclose(layer[[*RESULTS, "probability"]], expected, atol=1e-3)
    assert layer.geom_equals(squares.geometry).all() and layer.crs == squares.crs
    assert (tmp_path / "risks.png").read_bytes().startswith(b"\x89PNG")

    own = pd.read_csv(io.StringIO(run("predict", "a.fit", "--per", "1")[1]))
    assert_allclose(own["estimate"], disease.fittedvalues / data["expected"], rtol=1e-3)


def test_set_keeps_the_column_that_it_replaces_and_repeats_the_rows(run, disease):
    data = districts()[0]
    out = run("predict", "disease.fit", "deaths.xlsx", "--set", "expected=1", "--set", "expected=100")[1]
    found = pd.read_csv(io.StringIO(out))
    assert_allclose(found["expected (input)"], np.tile(data["expected"], 2))
    assert_allclose(found["estimate"], np.outer([1, 100], disease.fittedvalues / data["expected"]).ravel())


def test_totals_by_area_are_a_layer_of_relative_risks(run, disease):
    data, squares = districts()
    asked = "--by", "district", "--per", "1", "--above", "1", "--seed", "1", "--draws", "500"
    assert run("aggregate", "disease.fit", *asked, "--out", "a.gpkg", "--map", "a.png")[0] == 0
    layer = geopandas.read_file("a.gpkg")
    means = disease.predict(kind="expected")["estimate"].groupby(data["district"]).sum()
    assert_allclose(layer["estimate"], means / data.groupby("district")["expected"].sum())
    assert layer.geom_equals(squares.geometry[:15]).all()
    assert ((layer["probability"] > 0.975) == (layer["lower"] > 1)).all()


def test_a_yearly_index_repeats_a_grid_that_has_no_years(run, tmp_path):
    data = table().assign(year=lambda rows: 2020 + rows.index % 3)
    hglmm.save(fit := hglmm.fit("r ~ C(year) + z", data, "poisson"), "a.fit")
    cells = pd.DataFrame({"z": np.linspace(-1, 1, 20), "Area": np.linspace(1, 3, 20)})
    cells.to_csv("cells.csv", index=False, sep=";", decimal=",")
    grid = cells.merge(pd.DataFrame({"year": [2020, 2021, 2022]}), how="cross")
    for weights, own in (("area", "Area"), ("2.5", 2.5)):
        asked = "--by", "year", "--weights", weights, "--seed", "1", "--json", "--plot", "index.png"
        found, expected = (
            from_json(run("aggregate", "a.fit", "cells.csv", *asked)),
            hglmm.aggregate(fit, grid, "year", own, seed=1),
        )
        assert list(found["year"]) == [2020, 2021, 2022]
        assert_allclose(found[RESULTS], expected, rtol=0.05)
        assert_allclose(found["estimate"], expected["estimate"])
    chosen = from_json(run("aggregate", "a.fit", "cells.csv", "--set", "year=2020", "--set", "year=2022", "--json"))
    assert_allclose(chosen["estimate"], expected["estimate"].iloc[[0, 2]] / 2.5)
    assert (tmp_path / "index.png").exists()


@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")
def test_a_total_over_a_geotiff_by_year(run):
    xarray = pytest.importorskip("xarray")
    hglmm.save(fit := hglmm.fit("r ~ C(year) + z", table().assign(year=lambda d: d.index % 2), "poisson"), "a.fit")
    z = xarray.DataArray(np.linspace(-1, 1, 20).reshape(4, 5), {"y": np.arange(4.0)[::-1], "x": np.arange(5.0)})
    hglmm.write_grid(z.to_dataset(name="z"), "z.tif")
    found = from_json(run("aggregate", "a.fit", "z.tif", "--by", "year", "--weights", "4", "--json"))
    each = [fit.predict({"z": z, "year": year}, "expected")["estimate"].sum() for year in (0, 1)]
    assert_allclose(found["estimate"], 4 * np.array(each), rtol=1e-6)
    assert run("predict", "a.fit", "z.tif", "--by", "year", "--log", "--map", "z.png")[0] == 0


def test_a_trials_contrasts_by_visit(run):
    trial = table(120, family="gaussian").assign(id=lambda d: d.index // 3, visit=lambda d: d.index % 3 * 4)
    trial.assign(dose=trial["id"] % 3 * 10).to_excel("trial.xlsx", index=False)
    model = "r ~ C(dose) * C(visit)", "--residual", "us(visit | id)", "--save", "a.fit", "--report", "a.html"
    assert run("fit", "trial.xlsx", *model, "--df", "kenward-roger")[0] == 0
    asked = "dose", "--within", "visit", "--control", "0", "--df", "kenward-roger", "--adjust", "none"
    found = from_json(run("means", "a.fit", *asked, "--json", "--out", "a.xlsx", "--plot", "a.png"))
    # With no dropout, each visit has its own one-way analysis of variance.
    for visit, rows in trial.assign(dose=trial["id"] % 3).groupby("visit"):
        exact, own = smf.ols("r ~ C(dose)", rows).fit(), found[found["visit"] == visit]
        assert_allclose(
            own[["estimate", "se", "pvalue"]], np.transpose([exact.params, exact.bse, exact.pvalues])[1:], rtol=2e-3
        )
    assert_allclose(hglmm.read_table("a.xlsx")["estimate"], found["estimate"])
    with open("a.html", encoding="utf-8") as page:
        assert "By visit" in page.read()


def test_population_averages_and_marginal_means_differ_as_they_should(run):
    data = table(family="binomial")
    hglmm.save(fit := hglmm.fit("r ~ h + z + (1 | g)", data, "binomial", fix={"g.variance": 4}), "a.fit")
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    eta = fit.predict(data.assign(h="a"), "link", terms=[])["estimate"].to_numpy()
    exact = (1 / (1 + np.exp(-eta[:, None] - 2 * nodes)) @ weights).mean() / weights.sum()
    assert from_json(run("means", "a.fit", "h", "--population", "--json"))["estimate"][0] == pytest.approx(exact, 1e-4)
    _, out, errors = run("means", "a.fit", "--by", "h", "--at", "z=0", "--at", "z=1", "--json")
    typical = pd.DataFrame(json.loads(out))
    assert_allclose(typical["estimate"], fit.predict(typical[["h", "z"]], terms=[])["estimate"])
    assert "--population gives those" in " ".join(errors.split())


def test_a_cluster_is_saved_with_the_fit_and_serves_every_table(run):
    data = table(family="gaussian")
    data.to_csv("rows.csv", index=False)
    exact = smf.ols("r ~ h", data).fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(data["g"])[0]})
    found = json.loads(run("fit", "rows.csv", "r ~ h", "--cluster", "g", "--save", "a.fit", "--json")[1])
    assert_allclose(list(found["bse"].values()), exact.bse)
    assert set(found["df"].values()) == {data["g"].nunique() - 1}
    assert "cluster-robust standard errors, by g" in run("fit", "rows.csv", "r ~ h", "--cluster", "g")[1]
    pairs = from_json(run("means", "a.fit", "h", "--control", "a", "--json"))
    averages = from_json(run("means", "a.fit", "h", "--control", "a", "--population", "--json"))
    assert_allclose(pairs["se"], exact.bse[1:])
    assert_allclose(averages[[*RESULTS, "pvalue"]], pairs[[*RESULTS, "pvalue"]], rtol=1e-5)
    plain = from_json(run("means", "a.fit", "h", "--control", "a", "--cluster", "none", "--json"))
    assert_allclose(plain["se"], smf.ols("r ~ h", data).fit().bse[1:])


def test_check_prints_the_tests_of_the_library(run):
    hglmm.save(fit := hglmm.fit("r ~ z", table(), "poisson"), "a.fit")
    found = from_json(run("check", "a.fit", "--simulations", "19", "--json", "--plot", "a.png")).set_index("test")
    assert_allclose(found, hglmm.check(fit, simulations=19))
    assert found.loc["zeros", "statistic"] == (table()["r"] == 0).sum()


def test_compare_gives_aicc_and_akaike_weights(run):
    data = read("cells")
    formulas = {"a.fit": "cells ~ tnf", "b.fit": "cells ~ tnf + ifn"}
    for name, formula in formulas.items():
        hglmm.save(hglmm.fit(f"log({formula.replace(' ~', ') ~')}", data), name)
    found = from_json(run("compare", *formulas, "--json"))
    sizes = np.array([3, 4])
    llf = np.array([smf.ols(f"np.log({one.replace(' ~', ') ~')}", data).fit().llf for one in formulas.values()])
    aicc = -2 * llf + 2 * sizes * len(data) / (len(data) - sizes - 1)
    assert_allclose(found[["aicc", "delta_aicc"]], np.column_stack([aicc, aicc - aicc.min()]), atol=1e-6)
    assert_allclose(found["weight"], np.exp(-aicc / 2) / np.exp(-aicc / 2).sum())
    assert "delta_aicc" in run("compare", *formulas)[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("aggregate disease.fit --by region", "fit with --keep region"),
        ("aggregate disease.fit --by year --out a.gpkg", "needs --by district"),
        ("aggregate disease.fit --set expected=1,5", "one number, with a decimal point"),
        ("aggregate disease.fit deaths.xlsx --out deaths.xlsx", "would replace"),
        ("predict disease.fit --per 1 --kind link", "--per divides"),
        ("predict disease.fit --by year", "give --map"),
        ("means disease.fit", "Name the column"),
        ("means disease.fit expected --df many", "--df takes"),
        ("means disease.fit expected --population --kind link", "take no --kind"),
    ],
)
def test_bad_options_name_their_cause(run, disease, command, message):
    status, out, errors = run(*command.split())
    assert (status, out) == (2, "") and message in errors
