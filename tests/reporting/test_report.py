import shutil
from io import BytesIO

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from support import disease_fit, districts, fitted, table

import hglmm
from hglmm import plot
from hglmm.reporting import tables

NAME, DOLLARS = "<script>x</script>", r"$\bad$ and $"


def awkward_fit():
    data = table().rename(columns={"z": NAME, "x": DOLLARS}).replace({"g1": DOLLARS, "a": "=1+1", "b": "$^$"})
    return hglmm.fit(f"r ~ `{NAME}` + h + exponential(`{DOLLARS}`, y) + (1 | g) + ar1(t)", data, "poisson")


def drawn(function, *arguments, **options):
    ax = Figure().add_subplot()
    assert function(*arguments, ax=ax, **options) is ax
    assert ax.get_xlabel() and ax.get_ylabel()
    ax.figure.savefig(BytesIO(), format="png", dpi=30)
    return ax


def test_every_plot_of_a_laplace_fit_takes_awkward_labels():
    fit = awkward_fit()
    for function in (plot.map, plot.field, plot.coefficients, plot.series, plot.residuals, plot.variogram):
        drawn(function, fit)
    for function, argument in (
        (plot.effect, NAME),
        (plot.effect, "h"),
        (plot.random_effects, "g"),
        (plot.residuals, "g"),
    ):
        drawn(function, fit, argument)
    for names in ("exponential.range", None):
        drawn(plot.surface, fitted(), names, points=3)


def test_maps_show_the_predictions_on_points_grids_and_polygons():
    fit, data = fitted("r ~ exponential(x, y)"), table(80)[:70]
    points = drawn(plot.map, fit, data, column="se").collections[0]
    np.testing.assert_allclose(np.sort(points.get_array()), np.sort(fit.predict(data)["se"]))
    grid = pd.MultiIndex.from_product([np.linspace(0, 1, 5), np.linspace(0, 1, 6)], names=["y", "x"]).to_frame(
        index=False
    )
    image = drawn(plot.map, fit, grid).collections[0]
    assert isinstance(image, QuadMesh)
    np.testing.assert_allclose(image.get_array().ravel(), fit.predict(grid)["estimate"])
    cells = geopandas.GeoDataFrame(grid, geometry=shapely.box(grid["x"], grid["y"], grid["x"] + 0.2, grid["y"] + 0.25))
    assert len(drawn(plot.map, fit, cells).collections[0].get_paths()) == 30


def test_the_code_in_a_report_fits_the_model_again():
    from hglmm.reporting.words import python_code

    fit = hglmm.Model("r ~ z + (1 | g)", table(), "poisson", weights="size").fit_pql(
        "ml", bounds={"g.variance": (0.5, None)}
    )
    exec(python_code(fit), scope := {"data": table()})
    assert str(scope["fit"].summary()) == str(fit.summary())


def test_the_report_in_a_browser(tmp_path):
    if not (browser_path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    file, errors, requests = hglmm.report(awkward_fit(), tmp_path / "report.html"), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(viewport={"width": 375, "height": 700})
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert page.evaluate("[document.scripts.length, [...document.images].every(i => i.naturalWidth > 0)]") == [
            0,
            True,
        ]
        assert page.locator("img").count() >= 10
        assert NAME in page.locator("table").first.inner_text()
        assert "left out" not in page.inner_text("body")
    assert not errors and [url for url in requests if not url.startswith("data:")] == [file.as_uri()]


def test_plotted_residuals_are_standard_normal_under_a_field_that_follows_each_row():
    truth, formula = {"exponential.variance": 1, "exponential.range": 0.03}, "r ~ exponential(x, y)"
    data = hglmm.simulate(formula, table(400), "poisson", params=[2.5], hyperparams=truth, seed=0)
    fit = hglmm.fit(formula, data, "poisson", fix=truth)
    eta, residuals = drawn(plot.residuals, fit).lines[-1].get_data()
    assert fit.residuals("quantile", seed=0).std() < 0.6
    assert np.std(residuals) == pytest.approx(1, abs=0.1) and abs(np.corrcoef(eta, residuals)[0, 1]) < 0.12


def test_the_words_name_the_success_and_the_baseline(tmp_path):
    fit = hglmm.fit("r ~ h", table(family="binomial").astype({"r": str}).replace({"0": "Ja", "1": "Nein"}), "binomial")
    page = hglmm.report(fit, tmp_path / "a.html").read_text("utf-8").replace("&#39;", "'")
    assert "r = Nein is modelled" in page and "h being 'b' and not 'a'" in page


def test_a_model_with_an_exposure_is_mapped_as_rates(tmp_path):
    sids = hglmm.datasets.load("nc_sids")
    fit = hglmm.fit("deaths ~ offset(log(births)) + exponential(x, y)", sids, "poisson")
    ax = hglmm.plot.map(fit, per=1000, ax=Figure().add_subplot())
    np.testing.assert_allclose(
        np.sort(ax.collections[0].get_array()), np.sort(1000 * fit.fittedvalues / sids["births"])
    )
    assert "The fitted rate" in hglmm.report(fit, tmp_path / "a.html").read_text("utf-8")


def test_the_table_by_area_has_relative_risks_as_themselves(tmp_path):
    fit, data = disease_fit(), districts()[0]
    (result,) = tables._by_area(fit, {})
    sums = data.assign(fitted=fit.fittedvalues).groupby("district").sum()
    exact = hglmm.aggregate(fit, by="district", per=1, above=1, seed=2)
    np.testing.assert_allclose(result.table["relative risk"], sums["fitted"] / sums["expected"])
    np.testing.assert_allclose(result.table[["observed", "expected"]], sums[["deaths", "expected"]])
    np.testing.assert_allclose(result.table["P(above 1)"], exact["probability"], atol=0.04)
    page = hglmm.report(fit, tmp_path / "a.html").read_text("utf-8")
    assert "The fitted relative risk" in page and "A panel for each year" in page and "left out" not in page


def test_the_code_of_a_default_fit_is_a_default_fit():
    from hglmm.reporting.words import python_code

    fit = hglmm.fit("r ~ z + (1 | g)", table(family="gaussian"))
    exec(python_code(fit), scope := {"data": table(family="gaussian")})
    pd.testing.assert_frame_equal(scope["fit"].tidy(), fit.tidy())
    assert fit.df_tests["Intercept"] < fit.df_resid
