"""The attributes and coordinate systems of grids and geographic files, which cannot be taken on trust."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray
from support import layout

import hglmm
from hglmm.io.tables.export import write_table

# rioxarray warns of the scales, and its older versions call them offsets.
pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning", "ignore:Scales differ across bands", "ignore:Offsets differ across bands"
)

STORED = np.arange(24).reshape(2, 3, 4) + 1
ROWS = layout(40).assign(
    depth=lambda rows: rows["z"], heat=lambda rows: rows["x"], r=lambda rows: 2 * rows["z"] + np.sin(rows.index)
)


@pytest.fixture
def stack(tmp_path):
    """A file of two bands of whole numbers, each with its own scale."""
    about = {"count": 2, "height": 3, "width": 4, "dtype": "int16", "nodata": -32768, "crs": "EPSG:32633"}
    with rasterio.open(
        tmp_path / "stack.tif", "w", transform=rasterio.Affine(10, 0, 5e5, 0, -10, 6e6), **about
    ) as file:
        file.write(np.where(STORED == 1, -32768, STORED).astype("int16"))
        file.descriptions, file.scales = ("heat", "depth"), (0.5, 0.1)
    with rioxarray.open_rasterio(tmp_path / "stack.tif") as opened:
        return opened.load()


def depths_behind(predicted, fit):
    return (predicted["estimate"].to_numpy() - fit.params["Intercept"]) / fit.params["depth"]


@pytest.mark.parametrize("bands", [[2, 1], [2], 2])
def test_descriptions_and_scales_follow_the_band_coordinate(stack, bands):
    fit = hglmm.fit("r ~ depth", ROWS)
    np.testing.assert_allclose(depths_behind(fit.predict(stack.sel(band=bands)), fit), 0.1 * STORED[1])


def test_a_layer_that_was_scaled_by_hand_is_not_scaled_again(stack):
    fit, layer = hglmm.fit("r ~ depth", ROWS), stack.sel(band=2, drop=True)
    scaled = (0.1 * layer).drop_attrs(deep=False).assign_attrs(scale_factor=0.1)
    with pytest.warns(hglmm.DataWarning, match="applied already"):
        np.testing.assert_allclose(depths_behind(fit.predict({"depth": scaled}), fit), 0.1 * STORED[1])


def test_metres_are_not_taken_for_degrees(stack):
    for formula in ("r ~ lon + lat", "r ~ depth + s(lon, lat, k=5)"):
        with pytest.raises(hglmm.InputError, match="are degrees, and the grid is projected"):
            hglmm.fit(formula, ROWS).predict(stack)


def test_two_zones_are_refused_also_after_a_layer_with_none(stack):
    layer = stack.sel(band=2, drop=True).drop_attrs(deep=False)
    layers = {"z": layer.drop_vars("spatial_ref"), "depth": layer, "heat": layer.rio.write_crs("EPSG:32634")}
    with pytest.raises(hglmm.InputError, match="different coordinate systems"):
        hglmm.fit("r ~ depth + heat", ROWS).predict(layers)


def placed(crs):
    rows = ROWS.assign(x=5e5 + 40 * ROWS["x"], y=6e6 - 30 * ROWS["y"])
    return geopandas.GeoDataFrame(rows, geometry=geopandas.points_from_xy(rows["x"], rows["y"]), crs=crs)


def test_a_saved_fit_keeps_its_coordinate_system(stack, tmp_path):
    hglmm.save(hglmm.fit("r ~ depth + x + y", placed("EPSG:32634")), tmp_path / "a.fit")
    for new in (stack, placed("EPSG:32633")):
        with pytest.raises(hglmm.InputError, match="EPSG:32634"):
            hglmm.load(tmp_path / "a.fit").predict(new)


def test_a_geotiff_gets_true_values_and_loses_its_old_side_files(stack, tmp_path):
    for ending in (".ovr", ".aux.xml"):
        (tmp_path / f"out.tif{ending}").write_text("old")
    hglmm.write_grid(stack.sel(band=1), tmp_path / "out.tif")
    assert not list(tmp_path.glob("out.tif.*"))
    np.testing.assert_allclose(
        hglmm.read_grid(tmp_path / "out.tif")["heat"], np.where(STORED[0] == 1, np.nan, 0.5 * STORED[0])
    )
    hglmm.write_grid(stack, tmp_path / "both.tif")
    np.testing.assert_allclose(hglmm.read_grid(tmp_path / "both.tif")["depth"], 0.1 * STORED[1])


def test_a_grid_goes_to_netcdf_and_comes_back_with_cell_bounds(stack, tmp_path):
    hglmm.write_grid(stack.sel(band=2), tmp_path / "one.tif")
    grid, fit = hglmm.read_grid(tmp_path / "stack.tif", extra=tmp_path / "one.tif"), hglmm.fit("r ~ depth", ROWS)
    grid["y_bnds"] = ("y", "bnds"), grid["y"].to_numpy()[:, None] + [-5, 5]
    grid["y"].attrs["bounds"] = "y_bnds"
    grid.to_netcdf(tmp_path / "grid.nc", engine="scipy")
    with xarray.open_dataset(tmp_path / "grid.nc", engine="scipy") as again:
        np.testing.assert_allclose(depths_behind(fit.predict(again), fit), 0.1 * STORED[1])
        assert dict(hglmm.fit("r ~ x", ROWS).predict(again.drop_vars("spatial_ref")).sizes) == {"y": 3, "x": 4}


def test_geojson_from_a_system_with_no_code_is_in_degrees(tmp_path):
    rows = placed("+proj=tmerc +lon_0=14.2 +x_0=500000 +ellps=WGS84")
    write_table(rows[["r", "geometry"]], tmp_path / "a.geojson")
    np.testing.assert_allclose(geopandas.read_file(tmp_path / "a.geojson").geometry.x, rows.to_crs(4326).geometry.x)


def test_a_folder_may_have_an_exclamation_mark(tmp_path):
    (folder := tmp_path / "wow!").mkdir()
    write_table(placed("EPSG:32633")[["r", "geometry"]], folder / "a!.gpkg")
    np.testing.assert_allclose(hglmm.read_table(folder / "a!.gpkg")["r"], ROWS["r"])
    assert sorted(one.name for one in tmp_path.rglob("*")) == ["a!.gpkg", "wow!"]


def test_a_stata_file_is_read(tmp_path):
    rows = pd.DataFrame({"r": [1.5, 2.0], "arm": pd.Categorical(["drug", "placebo"], ["placebo", "drug"])})
    rows.to_stata(tmp_path / "a.dta", write_index=False)
    pd.testing.assert_frame_equal(hglmm.read_table(tmp_path / "a.dta"), rows)
