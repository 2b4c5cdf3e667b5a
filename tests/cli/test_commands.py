import io
import json
import subprocess
import sys
import warnings

import geopandas
import pandas as pd
import pytest
import shapely
from support import read, table

import hglmm

AREAL = "deaths ~ offset(log(births)) + bym2(county, graph=W)"


def imported(code):
    command = [sys.executable, "-c", f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1].split())


def test_help_and_small_fits_import_no_more_than_they_need():
    assert not {"numpy", "pandas"} & imported(
        "sys.argv[1:] = ['fit', '--help']; from hglmm.cli.app import main; main()"
    )
    fit = "hglmm.fit('turnout ~ car(fips, graph=W)', load('texas'), context={'W': load('texas_edges')}).predict()"
    assert not {"numba", "matplotlib"} & imported(f"import hglmm; from hglmm.datasets import load; {fit}")


def test_from_a_messy_file_to_predictions_and_a_report(run, tmp_path):
    data = read("nc_sids")
    expected = hglmm.fit(AREAL, data, "poisson", context={"W": read("nc_sids_edges")})
    data.rename(columns=str.upper).assign(odd="1.234 or so").to_csv("sids.csv", sep=";", decimal=",", index=False)
    read("nc_sids_edges").rename(columns=str.title).to_excel("edges.xlsx", index=False)
    status, out, _ = run(
        "fit", "sids.csv", AREAL, "--family", "poisson", "--graph", "W=edges.xlsx", "--json", "--save", "a.fit"
    )
    found = json.loads(out)
    assert status == 0 and list(found)[:7] == ["params", "bse", "hyperparams", "llf", "nobs", "converged", "notes"]
    assert found["llf"] == pytest.approx(expected.llf)
    predicted = pd.read_csv(io.StringIO(run("predict", "a.fit", "sids.csv", "--kind", "link")[1]))
    pd.testing.assert_frame_equal(predicted.iloc[:, -4:], expected.predict(kind="link"))
    assert run("predict", "a.fit", "sids.csv", "--out", "p.xlsx", "--map", "p.png")[0] == 0
    assert run("report", "a.fit", "--out", "a.html")[0] == 0
    assert "<h2>Maps</h2>" in (tmp_path / "a.html").read_text("utf-8") and (tmp_path / "p.png").exists()


def test_compare_and_cv(run):
    for name, formula in (("a", "r ~ z"), ("b", "r ~ z + (1 | g)")):
        run("fit", "rows.csv", formula, "--family", "poisson", "--save", name)
    fits = [hglmm.load(name) for name in "ab"]
    assert json.loads(run("compare", "a", "b", "--json")[1])[1]["pvalue"] == pytest.approx(
        hglmm.anova(*fits)["pvalue"][1]
    )
    assert "pvalue" in run("compare", "a", "b")[1]
    scores = json.loads(run("cv", "b", "--folds", "3", "--seed", "1", "--json", "--out", "cv.csv")[1])
    assert scores["rmse"] == pytest.approx(hglmm.cross_validate(fits[1], 3, seed=1).scores["rmse"])


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("--estimator pql --method ml --bounds g.variance=0.1:", 0),
        ("--estimator quasi --fix g.variance=1", 0),
        ("--integrate --solver sparse", 0),
        ("--estimator mcmc --draws 20 --chains 1 --seed 1 --report r.html", 1),
        ("--estimator cloning --draws 20 --chains 1 --clones 2 --seed 1 --report r.html", 1),
    ],
)
def test_estimators(run, options, status):
    found = run("fit", "rows.csv", "r ~ z + (1 | g) + nugget()", "--family", "poisson", "--json", *options.split())
    assert found[0] == status and json.loads(found[1])["llf"] is None and "Traceback" not in found[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "r ~ z"], "no file 'absent.csv'"),
        (["rows.csv", "r ~ zz"], "Did you mean 'z'"),
        (["rows.csv", "r ~ car(node, graph=W)"], "--graph W=FILE"),
        (["rows.csv", "r ~ (1 | g)", "--fix", "g.variance"], "a name, '=' and a value"),
        (["rows.csv", "r ~ z", "--save", "rows.csv"], "would replace"),
        (["rows.csv", "r ~ z", "--report", "no/r.html"], "no folder"),
        (["rows.csv", "r ~ z", "--draws", "5"], "does not apply"),
        (["rows.csv", "r ~ z", "--save", "raw.xlsx"], "no name for a fit"),
        (["rows.csv", "r ~ z", "--report", "raw.xlsx"], "cannot be a '.xlsx' file"),
        (["rows.csv", "r ~ z", "--text", "sizes"], "Did you mean 'size'"),
        (["rows.csv", "r ~ z", "--graph", "W=rows.csv"], "does not use 'W'"),
        (["rows.csv", "r ~ z", "--family", "negative_binomal"], "Did you mean 'negative_binomial'"),
        (["rows.csv", "r ~ z", "--family", "binomial"], "with --trials,"),
        (["rows.csv", "r ~ (1 | g)", "--family", "quasipoisson"], "--estimator pql"),
        (["rows.csv", "r ~ exponential(x + y)"], "with commas"),
        (["stray.csv", "r ~ z"], "'z' holds numbers, but has text in row 4 ('lost')"),
    ],
)
def test_bad_input_gets_one_message(run, tmp_path, arguments, message):
    (tmp_path / "stray.csv").write_text("r;z\n1;0,5\n2;1,5\n4;lost\n3;2,5\n")
    status, out, error = run("fit", *arguments)
    assert (status, out, error.count("\n")) == (2, "", 1) and message in error


def test_demo(run, tmp_path):
    status, out, _ = run("demo")
    assert status == 0 and "Asheville" in out and str(tmp_path / "hglmm-demo.html") in out


def test_ids_and_unread_columns_keep_their_spelling(run, tmp_path):
    data = table().assign(
        plot=lambda frame: frame["g"].replace({f"g{k}": f"1.{k + 1}" for k in range(7)} | {"g7": "1.10"})
    )
    data.to_csv("plots.csv", index=False)
    run("fit", "plots.csv", "r ~ (1 | plot)", "--family", "poisson", "--save", "a.fit")
    (tmp_path / "new.csv").write_text("plot,tag,code,n\n1.10,12E3,NA,4\n")
    *kept, estimate = run("predict", "a.fit", "new.csv")[1].splitlines()[1].split(",")[:5]
    assert kept == ["1.10", "12E3", "NA", "4"]
    expected = hglmm.fit("r ~ (1 | g)", data, "poisson").predict({"g": "g7"})["estimate"].item()
    assert float(estimate) == pytest.approx(expected, rel=1e-4)


def test_polygons_in_a_layer_of_their_own_give_the_graph_and_the_map(run, tmp_path):
    boxes = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in range(12)]
    areas = geopandas.GeoDataFrame({"node": range(12)}, geometry=boxes, crs=32632)
    for layer in ("areas", "other"):
        areas.to_file("map.gpkg", layer=layer)
    table()[["r", "node"]].to_csv("cases.csv", index=False)
    command = ["fit", "cases.csv", "r ~ icar(node, graph=W)", "--family", "poisson", "--report", "a.html", "--graph"]
    assert "W=FILE::SHEET" in run(*command, "W=map.gpkg")[2]
    assert run(*command, "W=map.gpkg::areas")[0] == 0
    assert "<h2>Maps</h2>" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("spelling", "levels", "term", "warning"),
    [
        ("{} km/h", 8, "v", "units or clock times, such as '0 km/h'"),
        ("{}.5°C", 8, "v", "a factor with 8 levels"),
        ("{} m2", 8, "v", "units or clock times"),
        ("1{}:30", 8, "v", "units or clock times"),
        ("00{}", 8, "v", "leading zeros"),
        ("{} km/h", 8, "C(v)", ""),
        ("{} mg", 3, "v", ""),
        ("site {}", 8, "v", ""),
    ],
)
def test_numbers_that_become_a_factor_are_warned_of(run, spelling, levels, term, warning):
    rows = pd.DataFrame({"r": range(24), "v": [spelling.format(row % levels) for row in range(24)]})
    rows.to_csv("labels.csv", index=False)
    code, out, err = run("fit", "labels.csv", f"r ~ {term}", "--json")
    assert not code
    assert len(json.loads(out)["params"]) == levels
    assert warning in err if warning else not err


def test_parts_and_non_detects_from_a_spreadsheet(run):
    rows = table(120, family="lognormal")
    rows["r"] = rows["r"].round(2).where(rows["r"] > 1.5, "<1.5")
    rows.to_excel("assays.xlsx", index=False)
    options = ("--family", "lognormal", "--dispersion", "~ h", "--save", "a.fit", "--json")
    found = json.loads(run("fit", "assays.xlsx", "r ~ z + (1 | g)", *options)[1])
    fit = hglmm.fit("r ~ z + (1 | g)", rows, "lognormal", dispersion="~ h")
    assert found["params"] == pytest.approx(fit.params.to_dict(), abs=1e-4) and "censored" in found["notes"][0]
    predicted = pd.read_csv(io.StringIO(run("predict", "a.fit", "assays.xlsx", "--part", "dispersion")[1]))
    assert predicted["estimate"].tolist() == pytest.approx(fit.predict(part="dispersion")["estimate"], rel=1e-3)
    assert (predicted["r"] == "<1.5").tolist() == (rows["r"] == "<1.5").tolist()


@pytest.mark.parametrize(
    ("formula", "dispersion"),
    [
        ("r ~ s(z, bs='cr', k=5) + (1 | g)", None),
        ("r ~ te(x, y, k=3)", "~ s(z, k=4)"),
        ("r ~ z + rw(t)", None),
        ("r ~ s(z, k=4, by=dose)", None),
    ],
)
def test_smooths_from_a_file_to_predictions_and_a_report(run, tmp_path, formula, dispersion):
    rows = table(120, family="gaussian").assign(dose=["1.1", "1.10", "2.5"] * 40)
    rows.to_csv("curves.csv", index=False)
    options = ("--save", "a.fit", "--report", "a.html", "--json", *["--dispersion", dispersion] * bool(dispersion))
    found = json.loads(run("fit", "curves.csv", formula, *options)[1])
    fit = hglmm.fit(formula, rows.astype({"dose": float}), dispersion=dispersion)
    assert found["llf"] == pytest.approx(fit.llf, abs=1e-4)
    predicted = pd.read_csv(io.StringIO(run("predict", "a.fit", "curves.csv")[1]))
    assert predicted["estimate"].tolist() == pytest.approx(fit.predict()["estimate"], abs=1e-3)
    assert all(label in (tmp_path / "a.html").read_text() for label in fit.smooths.index)


@pytest.mark.slow
def test_knots_ties_and_predicting_ahead(run):
    formula, tie = "r ~ z + exponential(x, y) + exponential(x, y, time=t, process='rw')", "exponential_2.range"
    options = ["--family", "poisson", "--method", "reml", "--knots", "20", "--tie", f"{tie}=exponential.range"]
    _, printed, _ = run("fit", "rows.csv", formula, *options, "--json", "--save", "walk.fit")
    fit = hglmm.fit(formula, table(), "poisson", method="reml", solver=hglmm.Knots(20), tie={tie: "exponential.range"})
    assert json.loads(printed)["hyperparams"] == pytest.approx(fit.hyperparams.to_dict(), rel=1e-4, abs=1e-8)
    scores = json.loads(run("cv", "walk.fit", "--ahead", "t", "--json")[1])
    with warnings.catch_warnings(action="ignore"):
        assert scores["rmse"] == pytest.approx(hglmm.cross_validate(fit, ahead="t").scores["rmse"], rel=1e-3)


def test_residual_covariances_and_known_errors(run):
    read("visits").to_csv("trial.csv", index=False)
    read("studies").to_csv("studies.csv", index=False)
    printed = run("fit", "trial.csv", "y ~ arm", "--residual", "ar1h(visit | id)", "--json")[1]
    assert json.loads(printed)["llf"] == pytest.approx(
        hglmm.fit("y ~ arm", read("visits"), residual="ar1h(visit | id)").llf
    )
    printed = run("fit", "studies.csv", "effect ~ nugget()", "--se", "se", "--json")[1]
    assert json.loads(printed)["llf"] == pytest.approx(hglmm.fit("effect ~ nugget()", read("studies"), se="se").llf)
