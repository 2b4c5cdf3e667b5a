"""A fit's polygons, as given and as saved."""

import pandas as pd
import pytest
import shapely
from support import districts

import hglmm
from hglmm.design.areas import with_polygons
from hglmm.io.saved import shapes as saved_shapes

FORMULA = "deaths ~ offset(log(expected)) + (1 | district)"


def reopened(fit, path, **options):
    hglmm.save(fit, path, **options)
    return hglmm.load(path)


def test_the_datas_own_polygons_are_saved_with_the_column_that_names_them(tmp_path):
    data, squares = districts()
    fit = hglmm.fit("deaths ~ year", squares.merge(data).assign(secret=1.5, region="r"), "poisson")
    source = reopened(reopened(fit, tmp_path / "a.fit", keep="region"), tmp_path / "b.fit", keep="region").design.source
    assert set(source.columns) == {"deaths", "year", "district", "region", "geometry"}
    assert source.geom_equals(fit.design.source.geometry).all() and source.crs == squares.crs


def test_an_area_in_several_pieces_is_one_shape_and_one_without_data_is_kept(tmp_path):
    data, squares = districts()
    island = squares[:1].assign(geometry=shapely.box(-2, 0, -1, 1)).set_crs(squares.crs)
    fit = reopened(hglmm.fit(FORMULA, data, "poisson", shapes=pd.concat([squares, island])), tmp_path / "a.fit")
    found = with_polygons(fit.design, pd.DataFrame({"district": ["d15", "d00", "elsewhere"]}))
    assert found.area.tolist()[:2] == [1, 2] and found.geometry[2] is None


def test_cells_that_name_their_area_stay_cells():
    data, squares = districts()
    design = hglmm.Model(FORMULA, data, "poisson", shapes=squares).design
    cells = pd.DataFrame({"district": "d00", "x": [0.2, 0.7], "y": 0.5})
    assert with_polygons(design, cells) is cells


def test_without_geopandas_a_fit_opens_and_predicts(tmp_path, monkeypatch):
    data, squares = districts()
    fit = hglmm.fit(FORMULA, data, "poisson", shapes=squares)
    hglmm.save(fit, tmp_path / "a.fit")
    monkeypatch.setattr(saved_shapes, "find_spec", lambda name: None)
    pd.testing.assert_frame_equal(hglmm.load(tmp_path / "a.fit").predict(), fit.predict())


def test_shapes_that_do_not_match_the_data_are_named():
    data, squares = districts()
    with pytest.raises(hglmm.InputError, match="column in common"):
        hglmm.Model(FORMULA, data, "poisson", shapes=squares.rename(columns={"district": "NAME"}))
    with pytest.raises(hglmm.InputError, match=r"'d00', .* and the shapes 'D00'"):
        hglmm.Model(FORMULA, data, "poisson", shapes=squares.assign(district=squares["district"].str.upper()))
    with pytest.warns(hglmm.DataWarning, match="'d00' has no shape"):
        hglmm.Model(FORMULA, data, "poisson", shapes=squares[1:])
