import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import read

import hglmm
from hglmm.io.tables import export, workbooks

CLEAN = pd.DataFrame(
    {
        "site": ["Müller", "Åsa", "b c", "None"],
        "id": ["007", "012", "7", "100"],
        "count": [1091, 487, 3, 12000],
        "depth": [0.5, -12.25, np.nan, 1234.5],
        "day": pd.to_datetime(["2024-03-31", "2024-04-02", "2023-12-01", "2024-01-13"]),
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = "site;id;count;depth;day\nMüller;007;1.091;0,5;31.03.2024\nÅsa;012;487;-12,25;02.04.2024\n"
GERMAN += "b c;7;3;;01.12.2023\nNone;100;12.000;1.234,5;13.01.2024\n"
SAVED = {
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "german": GERMAN.encode(),
    "declared": f"sep=;\n{GERMAN}".encode(),
    "title": f"Survey of 2024,,,,\n# made by hand\n\n{TEXT}\n,,,,\n".encode(),
    "spaces": TEXT.replace(",", " , ").replace("\n", "\u00a0\n\n").encode(),
    "thousands": TEXT.replace("1091", '"1,091"').replace("12000", "12 000").replace("1234.5", '"1,234.5"').encode(),
    "missing": TEXT.replace("3,,", "3,#N/A,").replace(",-12", ",−12").encode(),
    "american": TEXT.replace("2024-03-31", "3/31/2024").replace("2024-04-02", "4/2/24").encode(),
    "months": TEXT.replace("2024-03-31", "31-Mar-2024").replace("2024-04-02", '"April 2, 2024"').encode(),
    "trailing commas": TEXT.replace("\n", ",,\n").encode(),
}


def table_of(tmp_path, content, **options):
    (file := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return hglmm.read_table(file, **options)


def assert_clean(frame):
    pd.testing.assert_frame_equal(pd.DataFrame(frame[CLEAN.columns]), CLEAN, check_dtype=False)


@pytest.mark.parametrize("name", SAVED)
def test_text_as_people_save_it(tmp_path, name):
    assert_clean(table_of(tmp_path, SAVED[name]))


def test_a_code_page_and_a_total_are_read_with_a_warning(tmp_path):
    with pytest.warns(hglmm.DataWarning, match="cp1252"):
        assert_clean(table_of(tmp_path, GERMAN.encode("cp1252")))
    with pytest.warns(hglmm.DataWarning, match="row 6 \\('Total'\\)"):
        assert_clean(table_of(tmp_path, f"{TEXT}Total,,13581,,\n"))


@pytest.mark.parametrize(
    ("content", "message", "settled", "value"),
    [
        ("a;b\n1.234;x\n5;y\n", "row 2.*--decimal", {"decimal": ","}, 1234),
        ("a,b\n03/04/2024,1\n", "row 2.*--day-first", {"day_first": True}, pd.Timestamp("2024-04-03")),
        ("a;b\n1,5;1\n2,5;2\nlost;3\n", "'a' has 'lost' in row 4", {"missing": ["lost"]}, 1.5),
        ("a,b\n1,1\n2,2\ndead,3\n", "'dead' in row 4.*--text", {"text": ["a"]}, "1"),
        ("a,b\n1,2\n3,4,5\n", "Row 3 has 3 cells", None, None),
        ('a,b\n1,2\n"3,4\n5,6\n7,8\n', "Line 3.*quotation", None, None),
        ("1,2\n3,4\n", "no row of column names", None, None),
        ("a,b\né,1\nü,2\nç,3\nö,4\n".encode() + b"\xe9,5\n", "line 6 has a byte", None, None),
        ("a,b\n", "no rows", None, None),
        ("", "empty", None, None),
    ],
)
def test_what_is_unclear_is_named_with_its_remedy(tmp_path, content, message, settled, value):
    with pytest.raises(hglmm.InputError, match=message):
        table_of(tmp_path, content)
    if settled:
        assert table_of(tmp_path, content, **settled)["a"][0] == value


def test_workbooks_parquet_and_shapes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"About this survey": ["By boat."]}).to_excel(writer, sheet_name="notes", index=False)
        CLEAN.to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "a.parquet")
    shapes = geopandas.GeoDataFrame(CLEAN, geometry=geopandas.points_from_xy([1, 2, 3, 4], [5, 6, 7, 8]), crs=4326)
    shapes.to_file(tmp_path / "a.geojson")
    shapes.to_crs(3857).to_file(tmp_path / "a.gpkg")
    shapes.drop(columns="day").to_file(tmp_path / "a.shp")
    for suffix in ("xlsx", "parquet", "geojson", "gpkg"):
        assert_clean(hglmm.read_table(tmp_path / f"a.{suffix}"))
    assert hglmm.read_table(tmp_path / "a.shp")["lat"].tolist() == [5, 6, 7, 8]


def test_a_workbook_past_the_limits_is_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(file := tmp_path / "far.xlsx")
    with pytest.raises(hglmm.InputError, match="spans 16,384,000,000 cells"):
        hglmm.read_table(file)
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2_000_000))
    monkeypatch.setattr(workbooks, "MAX_UNPACKED", 1e6)
    with pytest.raises(hglmm.InputError, match="unpacks to"):
        hglmm.read_table(file)


def test_a_square_matrix_in_a_file_is_a_graph(tmp_path):
    data, edges = read("texas"), read("texas_edges")
    square = pd.crosstab(edges["from"], edges["to"]).reindex(index=data["fips"], columns=data["fips"], fill_value=0)
    graphs = [edges, table_of(tmp_path, square.rename_axis(index=None).to_csv())]
    first, second = (hglmm.fit("turnout ~ icar(fips, graph=W)", data, context={"W": graph}) for graph in graphs)
    assert first.llf == pytest.approx(second.llf)


def test_labels_stay_text_in_spreadsheets(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "{=A1}", "@x", "-2+3"], "value": [-1.5, 2, 3, 4]})
    export.write_table(frame, tmp_path / "out.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows()]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ("=name", *frame["=name"])]
    assert export.as_csv(frame).splitlines() == ["'=name,value", "'=1+1,-1.5", "{=A1},2.0", "'@x,3.0", "'-2+3,4.0"]


@pytest.mark.parametrize("footer", [",36,18", "Gesamt,36,18", "Mean,4.5,2.25\nSD,2.4,1.2"])
def test_summary_rows_are_left_out(footer, tmp_path):
    body = "state,n,z\n" + "".join(f"{'SD' if k == 8 else 'ND'},{k},{k / 2}\n" for k in range(1, 9))
    (tmp_path / "a.csv").write_text(body + footer)
    with pytest.warns(hglmm.DataWarning, match="Left out row 10"):
        assert hglmm.read_table(tmp_path / "a.csv")["n"].tolist() == list(range(1, 9))


@pytest.mark.parametrize("name", ["a.parquet", "a.gpkg"])
def test_the_options_apply_to_typed_files_too(name, tmp_path):
    rows = {"depth": [1.5, -9999], "year": [2020, 2021], "day": ["02.04.2023", "lost"], "id": ["1", "2"]}
    export.write_table(
        geopandas.GeoDataFrame(rows, geometry=geopandas.points_from_xy([0, 1], [0, 1]), crs=32632), tmp_path / name
    )
    found = hglmm.read_table(tmp_path / name, missing=["-9999", "lost"], text=["year"])
    assert found.loc[0, list(rows)].tolist() == [1.5, "2020", pd.Timestamp("2023-04-02"), "1"]
    assert found.loc[1, ["depth", "day"]].isna().all()
