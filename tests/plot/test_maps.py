import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglmm
from hglmm import plot


def colour_bar(ax):
    """Return the label and the range of the colour bar."""
    bar = ax.figure.axes[-1]
    return (bar.get_xlabel(), bar.get_xlim()) if bar.get_xlabel() else (bar.get_ylabel(), bar.get_ylim())


def colours(values, name="viridis"):
    return matplotlib.colormaps[name](np.asarray((values - values.min()) / np.ptp(values)))


def cells_of(mesh):
    corners = np.asarray(mesh.get_coordinates())
    centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    return pd.DataFrame(centres, columns=["x", "y"]).assign(value=np.ma.filled(mesh.get_array().ravel(), np.nan))


@pytest.mark.parametrize(
    ("column", "palette", "title"),
    [
        ("estimate", "viridis", "spatial"),
        ("se", "magma", "standard error of spatial"),
        ("upper", "viridis", "upper limit of spatial"),
    ],
)
def test_points_have_the_colours_of_their_predictions(spatial, data, ax, column, palette, title):
    plot.map(spatial, column=column, ax=ax)
    expected = data[["x", "y"]].join(spatial.predict()).sort_values("x")
    dots = ax.collections[0]
    dots.update_scalarmappable()
    assert_allclose(dots.get_offsets(), expected[["x", "y"]])
    assert_allclose(dots.get_facecolor(), colours(expected[column], palette))
    assert colour_bar(ax) == (title, pytest.approx((expected[column].min(), expected[column].max())))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("x", "y", 1)


def test_a_shuffled_grid_is_an_image_the_right_way_round(spatial, ax):
    grid = pd.DataFrame([(x, y) for x in range(9) for y in range(20, 26)], columns=["x", "y"])
    plot.map(spatial, grid.sample(frac=1, random_state=0), ax=ax)
    cells = cells_of(ax.collections[0])
    assert_allclose(cells.sort_values(["x", "y"])[["x", "y"]], grid)
    assert_allclose(cells["value"], spatial.predict(cells)["estimate"])


def test_a_rate_is_the_total_over_the_exposure_of_the_rows_at_one_place(counts, data, ax):
    new = data.assign(lon=data["t"] ** 2 / 100, lat=60 + data["t"] / 11)
    plot.map(counts, new, coords=["lon", "lat"], per=1000, ax=ax)
    rates = 1000 * np.exp(counts.params["Intercept"] + counts.params["z"] * data["z"])
    pooled = (rates * data["area"]).groupby(data["t"]).sum() / data["area"].groupby(data["t"]).sum()
    assert_allclose(ax.collections[0].get_array(), pooled)
    assert colour_bar(ax)[0] == "count per 1,000 area"
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(60.5)))


def test_polygons_are_filled_with_their_own_effects(data, ax):
    geopandas = pytest.importorskip("geopandas")
    shapely = pytest.importorskip("shapely")
    west = data["site"].map("ABCDEF".index)
    fit = hglmm.fit("grouped ~ (1 | site)", geopandas.GeoDataFrame(data, geometry=shapely.box(west, 0, west + 1, 1)))
    plot.field(fit, ax=ax)
    effects = fit.random_effects()["estimate"]
    shapes = ax.collections[0]
    sites = [round(path.vertices[:, 0].min()) for path in shapes.get_paths()]
    assert set(sites) == set(range(6))
    assert_allclose(shapes.get_facecolor(), colours(effects)[sites])
    assert colour_bar(ax)[1] == pytest.approx((effects.min(), effects.max()))


def test_a_field_is_the_prediction_less_the_intercept(spatial, data, ax):
    plot.field(spatial, ax=ax)
    cells = cells_of(ax.collections[0]).dropna()
    assert len(cells) > 3000
    expected = spatial.predict(cells)["estimate"] - spatial.params["Intercept"]
    assert_allclose(cells["value"], expected, atol=1e-8)
    assert_allclose(np.unique(ax.lines[0].get_xydata(), axis=0), data[["x", "y"]].sort_values("x"))
    assert colour_bar(ax)[1] == pytest.approx((expected.min(), expected.max()))
