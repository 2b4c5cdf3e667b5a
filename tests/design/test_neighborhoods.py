import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import MultiPolygon, Point, Polygon, box

import hglmm
from hglmm.runtime import memory
from hglmm.tables.shapes import centres

BOWTIE = Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
SPLIT = MultiPolygon([box(178, -1, 180, 1), box(-180, -1, -179, 1)])


def areas(shapes, crs=None):
    return geopandas.GeoDataFrame({"id": range(len(shapes))}, geometry=list(shapes), crs=crs)


def edges(frame, *coords, **options):
    return sorted(map(tuple, hglmm.neighbors(frame, "id", *coords, **options).to_numpy().tolist()))


def counts(frame):
    return [len(edges(frame, rook=rook)) for rook in (False, True)]


def grid(west, south, step, noise=0):
    x, y = np.divmod(np.arange(100), 10)
    x, y, rng = west + step * x, south + step * y, np.random.default_rng(0)
    cells = shapely.get_coordinates(shapely.box(x, y, x + step, y + step)).reshape(100, 5, 2)[:, :4]
    return shapely.polygons(cells + rng.integers(-noise, noise + 1, cells.shape) * np.spacing(np.abs(cells).max()))


@pytest.mark.parametrize("noise", [0, 4])
@pytest.mark.parametrize(
    ("west", "south", "step", "crs"),
    [(10.05, 50.05, 0.1, 4326), (-0.3, -0.3, 0.1, None), (500000.1, 6600000.7, 0.3, 32633), (0, 0, 1e-9, None)],
)
def test_rounding_neither_loses_an_edge_nor_makes_a_corner_a_border(west, south, step, crs, noise):
    frame = areas(grid(west, south, step, noise), crs)
    assert counts(frame) == [342, 180]
    assert counts(frame.set_geometry(frame.rotate(31, origin=(west, south)))) == [342, 180]


def test_real_gaps_stay_and_real_overlaps_join():
    x, y = 500000, 6600000
    assert counts(areas([box(x, y, x + 9, y + 9), box(x + 9.0001, y, x + 20, y + 9)], 32633)) == [0, 0]
    assert counts(areas([box(0, 0, 9, 9), box(1, 1, 2, 2), box(8, 8, 10, 10)])) == [2, 2]


def test_borders_without_shared_vertices_and_corners_however_sharp():
    bricks = areas([box(0, 0, 3, 1), box(1, 1 + 1e-15, 2, 2)])
    assert counts(bricks.set_geometry(bricks.rotate(17, origin=(0, 0)))) == [1, 1]
    assert counts(areas([box(0, -1, 1, 0), Polygon([(0, 0), (1, 1e-6), (0, 1)])])) == [1, 0]
    assert counts(areas([box(0, -1, 2, 0), Polygon([(0, 0), (1, 1), (2, 0), (1, 2)])])) == [1, 0]


@pytest.mark.parametrize("crs", [4326, 3857])
def test_polygons_meet_across_the_antimeridian(crs):
    frame = areas([box(179, 0, 180, 1), box(-180, 0, -179, 1), box(-180, 1, -179, 2)], 4326).to_crs(crs)
    assert counts(frame) == [3, 2]


def test_other_seams_and_polygons_drawn_across_one():
    assert counts(areas([box(359, 0, 360, 1), box(0, 0, 1, 1)], 4326)) == [1, 1]
    assert counts(areas([box(359, 0, 360, 1), box(0, 0, 1, 1)])) == [0, 0]
    assert counts(areas([box(199, 0, 200, 1), box(-200, 0, -199, 1)], 4807)) == [1, 1]
    across = [box(179, 0, -179, 1), box(178, 0, 179, 1), box(-179, 0, -178, 1), box(0, 0, 1, 1)]
    assert edges(areas(across, 4326), rook=True) == [(0, 1), (0, 2)]


@pytest.mark.parametrize("crs", [None, 4326])
def test_invalid_polygons_have_their_edges_and_centres(crs):
    doubled, flat = MultiPolygon([box(2, 0, 3, 1), box(2, 0, 3, 1)]), Polygon([(3, 0), (3, 1), (3, 0.5)])
    frame = areas([BOWTIE, box(1, 0, 2, 1), doubled, flat], crs)
    assert edges(frame) == edges(frame, rook=True) == edges(frame, k=1) == [(0, 1), (1, 2), (2, 3)]
    np.testing.assert_allclose(centres(frame.geometry), [[0.5, 1.5, 2.5, 3], [0.5] * 4], atol=1e-4)


@pytest.mark.parametrize("nothing", [None, Polygon(), Point(np.inf, 0)])
def test_an_area_without_a_shape_is_named(nothing):
    frame = areas([box(0, 0, 1, 1), nothing, box(1, 0, 2, 1)], 4326)
    with pytest.warns(hglmm.DataWarning, match="geometry of '1'"):
        assert edges(frame, rook=True) == [(0, 2)]
    with pytest.warns(hglmm.DataWarning, match="geometry of '1'"):
        assert edges(frame[1:2]) == []
    with pytest.raises(hglmm.InputError, match="empty or infinite geometry in row 1"):
        edges(frame, k=1)
    assert edges(frame.assign(id=[0, 2, 2])) == edges(frame.assign(id=[0, 2, 2]), k=1) == [(0, 2)]
    assert centres(frame.geometry)[0].isna().tolist() == [False, True, False]


def test_longitudes_and_latitudes_are_measured_on_the_sphere():
    frame = areas([Point(0, 60), Point(1.5, 60), Point(0, 61), Point(0, 61.1), Point(1.6, 60)], 4326)
    on_sphere = [(0, 1), (1, 4), (2, 3)]
    assert edges(frame, k=1) == edges(frame, within=85) == edges(frame.to_crs(4807), within=85) == on_sphere
    assert edges(frame.to_crs(3857), within=85, sphere=True) == edges(frame.to_crs(32631), within=85e3) == on_sphere
    assert edges(frame.set_crs(None, allow_override=True), k=1, sphere=True) == on_sphere
    assert edges(frame, k=1, sphere=False) == [(0, 2), (1, 4), (2, 3)]
    assert edges(frame.to_crs(32631).set_crs(4326, allow_override=True), k=1) == on_sphere


def test_named_columns_are_measured_as_they_are():
    frame = areas([Point(0, 60), Point(1.5, 60), Point(0, 61)], 4326).assign(
        x=[0, 1, 5], lon=[0, 1.5, 0], lat=[60, 60, 61]
    )
    assert edges(frame, ["x"], within=1) == edges(frame, ["lon", "lat"], within=85, sphere=True) == [(0, 1)]
    with pytest.warns(hglmm.DataWarning, match="in degrees"):
        assert edges(frame, ["lon", "lat"], within=1) == [(0, 2)]


def test_rounding_breaks_no_tie_in_distance():
    frame = areas(grid(500000.1, 6600000.7, 0.1), 32633)
    assert len(edges(frame, within=0.1)) == len(edges(frame, k=1)) == 180


def test_centres_across_the_antimeridian_and_at_the_poles():
    cap = areas([Point(0, 0).buffer(5e5).difference(Point(0, 0).buffer(1e5))], 3031).to_crs(4326).geometry[0]
    holed = Polygon(
        box(170, -5, -170, 5).exterior, [box(-180, -4, -171, 4).exterior, box(171, -4, 179.99999, 4).exterior]
    )
    shapes = [
        SPLIT,
        box(178, -1, -179, 1),
        shapely.MultiPoint([(178, 0), (-179, 0)]),
        shapely.LineString([(178, 0), (-179, 0)]),
    ]
    x, y = centres(areas([*shapes, holed, box(200, -1, 202, 1), box(-100, -1, 100, 1)], 4326).geometry)
    np.testing.assert_allclose([x % 360, y], [[179.5] * 4 + [180, 201, x[6] % 360], [0] * 7], atol=1e-4)
    assert x[6] == pytest.approx(0, abs=1e-9)
    x, y = centres(
        areas([box(-180, 80, 180, 90), cap, box(0, 0, 90, 90), box(10, 60, 10 + 1e-6, 60 + 1e-6)], 4326).geometry
    )
    np.testing.assert_allclose(y, [90, -90, np.degrees(np.arctan(0.5**0.5)), 60 + 5e-7], rtol=0, atol=1e-9)
    np.testing.assert_allclose(x[2:], [45, 10 + 5e-7], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("spread", "options"), [(1, {"within": 1e9}), (1, {"k": 4000}), (0, {"k": 1})])
def test_too_many_pairs_are_refused_first(monkeypatch, spread, options):
    monkeypatch.setattr(memory, "budget", lambda: 1e8)
    with pytest.raises(memory.TooLargeError, match="pairs of neighbours"):
        edges(pd.DataFrame({"id": range(5000), "x": spread * np.arange(5000)}), "x", **options)
