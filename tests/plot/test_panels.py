"""Maps by year, relative risks, and the errors of what stands for several rows."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import disease_fit, districts

import hglmm
from hglmm import plot
from hglmm.plot.colours import Colours


def bar_of(ax):
    return ax.figure.axes[-1]._colorbar


def painted(ax):
    """The colour of each square, by its district."""
    shapes = ax.collections[0]
    corners = [path.vertices.min(axis=0) for path in shapes.get_paths()]
    return pd.DataFrame(shapes.get_facecolor(), [f"d{round(4 * y + x):02}" for x, y in corners]).sort_index()


def image_of(ax):
    corners = np.asarray(ax.collections[0].get_coordinates())
    centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    values = np.ma.filled(ax.collections[0].get_array().ravel(), np.nan)
    return pd.DataFrame(centres, columns=["x", "y"]).assign(value=values).dropna()


@pytest.fixture(scope="module")
def yearly(data):
    rows = data.assign(year=data["t"] % 3 + 2020)
    rows["out"] = rows["spatial"] + np.sin(rows["x"] + 2 * rows["year"])
    fixed = {"exponential.variance": 1, "exponential.range": 3, "exponential.time_rho": 0.4, "residual.variance": 0.1}
    return hglmm.fit("out ~ exponential(x, y, time=year)", rows, fix=fixed)


def test_relative_risks_get_a_panel_for_each_year_on_one_scale_that_diverges_at_one(ax):
    fit, data = disease_fit(), districts()[0]
    panels = plot.map(fit, by="year", ax=ax)
    risks = fit.fittedvalues / data["expected"]
    widest = np.exp(np.abs(np.log(risks)).max())
    assert [one.get_title() for one in panels] == ["2020", "2021", "2022", "2023"]
    assert len(panels.figure.axes) == 5 and panels.figure.axes[-1].get_ylabel() == "relative risk"
    for panel, (_, own) in zip(panels, risks.groupby(data["year"]), strict=True):
        assert_allclose(painted(panel).loc["d15"], [0.6, 0.6, 0.6, 1])
        assert_allclose(painted(panel)[:15], colormaps["RdBu_r"](0.5 + np.log(own) / np.log(widest) / 2), atol=0.02)


def test_a_plain_table_is_drawn_on_the_polygons_and_its_threshold_is_a_relative_risk(ax):
    fit = disease_fit()
    new = pd.DataFrame({"district": districts()[1]["district"], "year": 2022, "expected": 37.0})
    plot.map(fit, new, above=1.2, ax=ax)
    chances = fit.predict(new.assign(expected=1), above=1.2)["probability"]
    assert_allclose(painted(ax), colormaps["RdYlBu_r"](chances), atol=0.02)
    assert (bar_of(ax).vmin, bar_of(ax).vmax) == (0, 1)
    assert ax.figure.axes[-1].get_ylabel() == "P(relative risk > 1.2)"


@pytest.mark.parametrize(
    ("name", "is_standardized", "label"), [("E", 0, "relative risk"), ("n", 1, "relative risk"), ("n", 0, "count")]
)
def test_expected_counts_are_known_by_their_name_or_their_sum(data, ax, name, is_standardized, label):
    scale = data["count"].sum() / data["area"].sum() if is_standardized else 1
    fit = hglmm.fit(f"count ~ z + offset(log({name}))", data.assign(**{name: scale * data["area"]}), "poisson")
    assert bar_of(plot.map(fit, ax=ax)).ax.get_xlabel() == label
    counts = plot.map(fit, relative=False, ax=Figure().add_subplot()).collections[0].get_array()
    assert_allclose(np.sort(counts), np.sort(fit.fittedvalues))


def test_the_error_of_an_average_over_years_is_that_of_the_average(yearly, ax):
    grid = pd.MultiIndex.from_product([range(1, 9, 2), range(20, 25), range(2020, 2023)], names=["x", "y", "year"])
    grid = grid.to_frame(index=False)
    rows, values = yearly.design.frame, yearly.hyperparams

    def covariance(a, b):
        apart = [np.subtract.outer(a[name].to_numpy(), b[name].to_numpy()) for name in ("x", "y", "year")]
        return np.exp(-np.hypot(*apart[:2]) / 3) * 0.4 ** np.abs(apart[2])

    inverse, cross = (
        np.linalg.inv(covariance(rows, rows) + values["residual.variance"] * np.eye(72)),
        covariance(grid, rows),
    )
    left = 1 - cross @ inverse.sum(axis=1)
    joint = covariance(grid, grid) - cross @ inverse @ cross.T + np.outer(left, left) / inverse.sum()
    exact = np.sqrt([joint[start : start + 3, start : start + 3].mean() for start in range(0, 60, 3)])
    drawn = image_of(plot.map(yearly, grid, column="se", ax=ax)).sort_values(["x", "y"])["value"]
    assert_allclose(drawn, exact, rtol=0.04)
    assert (np.sqrt(np.diag(joint)).reshape(-1, 3).mean(axis=1) > 1.15 * exact).all()


def test_a_field_in_time_has_a_map_for_each_time(yearly, ax):
    panels = plot.field(yearly, by="year", where={"year": [2020, 2022]}, ax=ax)
    single = plot.field(yearly, ax=Figure().add_subplot())
    assert [one.get_title() for one in (*panels, single)] == ["2020", "2022", "year: 2020"]
    for panel, year in zip((*panels, single), (2020, 2022, 2020), strict=True):
        cells = image_of(panel)[::50]
        assert_allclose(cells["value"], yearly.random_effects(new=cells.assign(year=year))["estimate"], atol=1e-8)
        assert len(panel.lines[0].get_xydata()) == 24
    assert panels[0].collections[0].norm is panels[1].collections[0].norm


def test_each_level_of_a_shared_field_is_its_loading_times_the_factor(data, ax):
    long = pd.concat(
        [data.assign(kind=kind, out=size * data["spatial"] + data["z"] / 5) for kind, size in (("a", 1), ("b", -2))]
    )
    fit = hglmm.fit("out ~ 0 + kind + exponential(x, y, loadings=kind)", long, fix={"residual.variance": 0.1})
    first, second = (image_of(one)["value"] for one in plot.field(fit, by="kind", ax=ax))
    score = image_of(plot.field(fit, ax=Figure().add_subplot()))["value"]
    assert_allclose([first, second], np.outer(fit.loadings()["estimate"], score), atol=1e-8)


def test_sources_of_different_families_share_no_map_and_no_scale(data, ax):
    long = pd.concat([data.assign(source="net"), data.assign(source="seen", count=1 * (data["count"] > 5))])
    fit = hglmm.fit("count ~ source + z", long, {"net": "poisson", "seen": "binomial"}, family_by="source")
    with pytest.raises(hglmm.InputError, match="by='source'"):
        plot.map(fit, ax=ax)
    net, seen = plot.map(fit, by="source", ax=ax)
    assert net.collections[0].norm.vmax > 5 and seen.collections[0].norm.vmax < 1


def test_cells_beside_a_gap_in_the_grid_keep_their_size(spatial, ax):
    grid = pd.DataFrame([(x, y) for x in (0, 1, 2, 3, 7, 8, 9) for y in (20, 21, 22, 25, 26)], columns=["x", "y"])
    mesh = plot.map(spatial, grid, ax=ax).collections[0]
    corners = np.asarray(mesh.get_coordinates())
    assert_allclose(np.diff(corners[0, :, 0]), 1)
    assert_allclose(np.diff(corners[:, 0, 1]), 1)
    assert_allclose(image_of(ax).sort_values(["x", "y"])[["x", "y"]], grid)


def test_a_wild_cell_is_left_beyond_the_scale_and_a_log_scale_is_one(counts, data, ax):
    new = data.assign(z=np.where(data.index == 5, 20, data["z"]))
    values = counts.predict(new)["estimate"]
    bar = bar_of(plot.map(counts, new, ax=ax))
    assert bar.extend == "max" and bar.vmax == pytest.approx(values.drop(5).max())
    norm = plot.map(counts, log=True, ax=Figure().add_subplot()).collections[0].norm
    assert isinstance(norm, LogNorm) and norm(np.sqrt(norm.vmin * norm.vmax)) == pytest.approx(0.5)
    assert Colours.of(np.array([1.0, 2.0]), "", limits=(0, 10)).norm(5) == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "x"}, "72 panels"),
        ({"where": {"site": "Z"}}, "No row is left with 'site' as 'Z'"),
        ({"log": True}, "needs positive values"),
        ({"per": 1000}, "offset"),
        ({"above": 0, "column": "se"}, "maps a probability"),
        ({"by": "site", "ax": []}, "6 panels"),
        ({"colour": "red"}, "option"),
    ],
)
def test_a_map_that_cannot_be_drawn_says_why(spatial, ax, options, message):
    with pytest.raises(hglmm.InputError, match=message):
        plot.map(spatial, **{"ax": ax, **options})


def test_a_field_that_does_not_vary_by_a_column_says_so(spatial, ax):
    with pytest.raises(hglmm.InputError, match="is the same for every 'site'"):
        plot.field(spatial, by="site", ax=ax)
