"""Prediction onto xarray grids and GeoTIFFs."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from support import table

import hglmm

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")
TRANSFORM = rasterio.Affine(0.2, 0, 0, 0, -0.25, 1)
X, Y = 0.1 + 0.2 * np.arange(5), 0.875 - 0.25 * np.arange(4)
Z = np.where(np.eye(4, 5), -9999, np.arange(20).reshape(4, 5) - 10).astype("int16")
T = np.full((4, 5), 2, "int16")


@pytest.fixture(scope="module")
def fit():
    return hglmm.fit("r ~ z + C(t) + exponential(x, y)", table(80), "poisson")


@pytest.fixture(scope="module")
def expected(fit):
    rows = pd.DataFrame({"x": np.tile(X, 4), "y": Y.repeat(5), "z": np.where(Z < -99, np.nan, Z / 10).ravel(), "t": 2})
    return fit.predict(rows).to_numpy().T.reshape(4, 4, 5)


def geotiff(path, transform=TRANSFORM, crs="EPSG:32633", **layers):
    about = {"height": 4, "width": 5, "count": len(layers), "dtype": "int16", "nodata": -9999}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **about) as file:
        file.write(np.array(list(layers.values())))
        file.descriptions, file.scales = list(layers), [0.1 if name == "z" else 1 for name in layers]
    return path


def test_a_geotiff_comes_back_with_its_system_and_its_empty_cells(fit, expected, tmp_path):
    hglmm.write_grid(fit.predict(hglmm.read_grid(geotiff(tmp_path / "in.tif", z=Z, t=T))), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.crs.to_epsg(), file.descriptions) == (32633, ("estimate", "se", "lower", "upper"))
        assert file.transform == TRANSFORM and np.isnan(file.nodata)
        np.testing.assert_allclose(file.read(), expected, rtol=1e-6)


def test_layers_as_stored_in_any_order_and_with_further_axes(fit, expected, tmp_path):
    import rioxarray

    with rioxarray.open_rasterio(geotiff(tmp_path / "z.tif", z=Z)) as stored:
        flipped = xarray.DataArray(T.T, {"x": X + 1e-9, "y": Y[::-1]}, ("x", "y"))
        found = fit.predict({"z": stored, "t": flipped})
    np.testing.assert_allclose(found.to_array(), expected, rtol=1e-6)
    assert found.rio.crs.to_epsg() == 32633
    years = hglmm.read_grid(tmp_path / "z.tif").assign_coords(t=[1, 2]).rename(x="easting", y="northing")
    np.testing.assert_allclose(fit.predict(years).sel(t=2).to_array(), expected, rtol=1e-6)


def test_a_grid_is_the_mask_where_no_layer_is_needed(tmp_path):
    found = hglmm.fit("r ~ exponential(x, y)", table(80), "poisson").predict(
        hglmm.read_grid(geotiff(tmp_path / "z.tif", z=Z))
    )
    np.testing.assert_array_equal(found["estimate"].isnull(), Z < -99)


def test_errors_name_the_layers(fit, tmp_path):
    z = geotiff(tmp_path / "z.tif", z=Z)
    with pytest.raises(hglmm.InputError, match="no layer 't'"):
        fit.predict(hglmm.read_grid(z))
    with pytest.raises(hglmm.InputError, match="'t' and 'z' do not line up: along x"):
        hglmm.read_grid(z, t=geotiff(tmp_path / "t.tif", rasterio.Affine(0.2, 0, 0.1, 0, -0.25, 1), t=T))
    with pytest.raises(hglmm.InputError, match="'t' and 'z' have different coordinate systems"):
        hglmm.read_grid(z, t=geotiff(tmp_path / "t.tif", crs="EPSG:32634", t=T))
    apart = {name: xarray.DataArray(T, {"y": Y, "x": X + shift}, ("y", "x")) for name, shift in (("z", 0), ("t", 0.1))}
    with pytest.raises(hglmm.InputError, match="'z', 't' do not line up"):
        fit.predict(xarray.merge([{name: one} for name, one in apart.items()], join="outer", compat="override"))
    for content in (b"<VRTDataset/>", z.read_bytes()[:200], b""):
        (tmp_path / "bad.tif").write_bytes(content)
        with pytest.raises(hglmm.InputError, match=r"bad\.tif"):
            hglmm.read_grid(tmp_path / "bad.tif")


def test_a_dataset_of_flat_columns_stays_a_table(fit):
    rows = table(5)[["x", "y", "z", "t"]]
    np.testing.assert_allclose(fit.predict(rows.to_xarray()), fit.predict(rows))


@pytest.mark.slow
def test_from_the_command_line(fit, expected, tmp_path):
    hglmm.save(fit, tmp_path / "a.fit")
    geotiff(tmp_path / "z.tif", z=Z)
    command = [sys.executable, "-m", "hglmm", "predict", "a.fit", "z.tif", "--set", "t=2", "--out", "out.tif"]
    subprocess.run([*command, "--map", "map.png"], cwd=tmp_path, check=True)
    np.testing.assert_allclose(hglmm.read_grid(tmp_path / "out.tif").to_array(), expected, rtol=1e-5)
    shown = subprocess.run([*command[:3], "table", "a.fit", "--format", "latex"], cwd=tmp_path, capture_output=True)
    assert f"{fit.params['z']:.3f}" in shown.stdout.decode() and (tmp_path / "map.png").stat().st_size
