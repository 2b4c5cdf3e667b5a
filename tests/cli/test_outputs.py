import base64
import csv
import datetime as dt
import io
import json
import re
import resource
import shutil
import sqlite3
import sys
import warnings
from contextlib import closing, contextmanager
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

import geopandas
import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest

import hglmm
from hglmm.base.errors import InputError
from hglmm.cli.app import main
from hglmm.io.tables import export, workbooks
from hglmm.runtime import memory

ID = 123456789012345679
ROWS = pd.DataFrame({"z": np.arange(12.0), "r": np.sin(np.arange(12))})
TYPED = pa.table(
    {
        "z": [1.0, 2.0, 3.0],
        "id": [ID, None, ID + 1],
        "small": pa.array([1, None, 3], "int16"),
        "huge": pa.array([2**64 - 1, None, 1], "uint64"),
        "flag": [True, None, False],
        "day": [dt.date(2024, 3, 1), None, dt.date(2024, 7, 1)],
        "clock": pa.array([dt.time(1, 2, 3), None, dt.time(4)], pa.time32("ms")),
        "zoned": pa.array([1704106800000, None, 1719828000000], pa.timestamp("ms", "Europe/Paris")),
        "span": [dt.timedelta(hours=30), None, dt.timedelta(0)],
        "price": pa.array([Decimal("1.10"), None, Decimal("-2.00")], pa.decimal128(12, 2)),
        "list": [[ID, None], None, []],
        "record": [{"a": ID}, None, {"a": None}],
        "map": pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int32())),
        "raw": [b"\xff\x00", None, b"a"],
        "level": pa.array(["b", None, "a"]).dictionary_encode(),
        "text": ["2024-01-02", None, "2024-01-03"],
        "nothing": pa.array([None] * 3, "int32"),
    }
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    hglmm.save(hglmm.fit("r ~ z", ROWS), "a.fit")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["hglmm", *line.split()])
        monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def points(count=3, **columns):
    shapes = geopandas.points_from_xy(range(count), range(count))
    return geopandas.GeoDataFrame({"z": np.arange(count) / 2, **columns}, geometry=shapes, crs=3857)


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_parquet_columns_pass_through(run):
    pq.write_table(TYPED, "new.parquet")
    for suffix in ("parquet", "xlsx", "csv"):
        assert run(f"predict a.fit new.parquet --out p.{suffix}")[0] == 0
    assert pq.read_table("p.parquet").select(TYPED.column_names).equals(pq.read_table("new.parquet"))
    assert pd.read_parquet("p.parquet")["id"][0] == ID
    assert (
        Path("p.csv")
        .read_text()
        .splitlines()[1]
        .startswith(f"1.0,{ID},1,{2**64 - 1},True,2024-03-01,01:02:03,2024-01-01 12:00:00+01:00,")
    )
    cell = dict(zip(*list(openpyxl.load_workbook("p.xlsx").active.values)[:2], strict=True))
    assert [cell[name] for name in ("id", "small", "flag", "zoned", "price", "list", "raw", "clock")] == [
        *(str(ID), 1, True, "2024-01-01T12:00:00+01:00", 1.1, f"[{ID}, null]", "ff00", dt.time(1, 2, 3))
    ]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
@pytest.mark.parametrize("left_out", [[], ["day", "raw"]])
def test_columns_pass_into_and_out_of_geographic_files(run, suffix, left_out):
    points().to_parquet("new.parquet")
    table = pq.read_table("new.parquet")
    for name in set(TYPED.column_names[1:]) - set(left_out):
        table = table.append_column(name, TYPED[name])
    pq.write_table(table, "new.parquet")
    assert run(f"predict a.fit new.parquet --out p.{suffix}")[0] == 0
    assert run(f"predict a.fit p.{suffix} --out q.{suffix}")[0] == 0
    assert hglmm.read_table(f"q.{suffix}")["id"].tolist() == [ID, pd.NA, ID + 1]
    rows = list(csv.DictReader(io.StringIO(run(f"predict a.fit q.{suffix}")[1])))
    assert [row["id"] for row in rows] == [str(ID), "", str(ID + 1)]
    assert [row["small"] + row["flag"] for row in rows] == ["1True", "", "3False"]
    assert [row["zoned"][11:] for row in rows] == ["12:00:00+01:00", "", "12:00:00+02:00"]
    assert json.loads(rows[0]["record"]) == {"a": ID} and "se (input 2)" in rows[0]
    assert left_out or (rows[0]["day"], rows[0]["raw"]) == ("2024-03-01", "ff00")


def test_ids_that_a_float_holds_and_ids_that_are_a_tables_key(run):
    Path("new.csv").write_text(f"z,id\n1,{10**17}\n2,\n")
    assert run("predict a.fit new.csv")[1].splitlines()[1].startswith(f"1,{10**17},")
    points(plot=[ID, ID + 1, ID + 2]).to_file("new.gpkg", FID="plot", SPATIAL_INDEX="NO")
    assert run("predict a.fit new.gpkg")[1].splitlines()[1].startswith(f"{ID},")


def test_features_keep_their_ids_and_their_bracketed_labels(run):
    feature = points(1, label=["[1]"], list=[[1, 2]]).to_geo_dict()["features"][0] | {"id": ID}
    Path("new.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    assert run("predict a.fit new.geojson --out p.geojson")[0] == 0
    found = json.loads(Path("p.geojson").read_text())["features"][0]["properties"]
    assert (found["id"], found["label"]) == (ID, "[1]")


def test_a_zoned_time_that_the_model_reads_keeps_its_zone(run):
    times = [f"2024-01-{day:02}T12:00:00+02:00" for day in range(1, 13)]
    ROWS.assign(z=times).to_csv("times.csv", index=False)
    assert run("fit times.csv r~z --save t.fit")[0] == 0
    assert re.match(r"2024-01-01.12:00:00\+02:00", run("predict t.fit times.csv")[1].splitlines()[1])


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet", "xlsx"])
def test_names_that_clash(run, suffix):
    names = ["SE", "Estimate", "fid", "geom", "sindex", "se", "se (input)", "crs"]
    points().assign(**{name: f"[{place}]" for place, name in enumerate(names)}).to_parquet("new.parquet")
    assert run(f"predict a.fit new.parquet --out p.{suffix}")[0] == 0
    found = hglmm.read_table(f"p.{suffix}")
    assert {f"[{place}]" for place in range(len(names))} <= set(map(str, found.iloc[0]))
    assert found["se"].dtype == float and found["se (input)"][0] == "[6]"


def test_a_geopackage_keeps_what_it_has(run):
    points().to_file("p.gpkg", layer="grid")
    points(2).to_file("p.gpkg", layer="P")
    with closing(sqlite3.connect("p.gpkg", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=WAL; CREATE TABLE styles(a INTEGER); INSERT INTO styles VALUES (7)")
        assert "another program has it open" in run("predict a.fit p.gpkg --sheet grid --out p.gpkg")[2]
        Path("left").mkdir()
        for name in ("p.gpkg", "p.gpkg-wal"):
            shutil.copy(name, "left")
    for _ in range(2):
        assert run("predict a.fit left/p.gpkg --sheet grid --out left/p.gpkg")[0] == 0
    assert [file.name for file in Path("left").iterdir()] == ["p.gpkg"]
    assert set(pyogrio.list_layers("left/p.gpkg")[:, 0]) - {"styles"} == {"grid", "P", "p (predicted)"}
    assert query("left/p.gpkg", "SELECT a, (SELECT count(*) FROM P) FROM styles") == [(7, 2)]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet", "xlsx", "csv"])
def test_a_full_disk_leaves_the_old_file(run, suffix):
    points(1500).to_parquet("new.parquet")
    export.write_table(points(), out := Path(f"p.{suffix}"))
    before, files = out.read_bytes(), set(Path().iterdir())
    for room in (0, 1000, len(before) + 5000):
        with room_for(room):
            status, _, error = run(f"predict a.fit new.parquet --out {out}")
        assert status == 2 and error.startswith(f"Error: Cannot write '{out}'") and error.count("\n") == 1
        assert out.read_bytes() == before and set(Path().iterdir()) == files


def test_other_sheets_and_protected_files_are_refused_before_the_work(run):
    ROWS.to_excel("book.xlsx", sheet_name="mine")
    assert "destroy its sheet 'mine'" in run("predict a.fit rows.csv --out book.xlsx")[2]
    assert [run("cv a.fit --out p.xlsx")[0] for _ in range(2)] == [0, 0]
    Path("shut").mkdir(0o555)
    Path("a.fit").chmod(0o444)
    for name in ("shut/b.fit", "a.fit"):
        status, shown, error = run(f"fit rows.csv r~z --save {name}")
        assert (status, shown) == (2, "") and "write-protected" in error
        with pytest.raises(InputError, match="write-protected"):
            hglmm.save(hglmm.load("a.fit"), name)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full device")
def test_one_failed_output_does_not_lose_the_others(run, monkeypatch):
    status, shown, error = run("fit rows.csv r~z --save /dev/full --report a.html")
    assert status == 2 and "Intercept" in shown and "No space" in error and Path("a.html").exists()
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, _, error = run("fit rows.csv r~z --save b.fit")
    assert status == 2 and "standard output" in error and hglmm.load("b.fit")


def test_labels_stay_text(tmp_path):
    labels = ["first\r=1+1", 'a"\r\nb', "a\x02b", "<r>x</r>", "_x0041_", "a\tb"]
    frame = pd.DataFrame({labels[0]: labels, "n": 1})
    for delimiter in ",\t":
        rows = csv.reader(io.StringIO(export.as_csv(frame, delimiter), newline=""), delimiter=delimiter)
        assert [row[0] for row in rows] == [labels[0], *labels]
    export.write_table(frame, tmp_path / "a.xlsx")
    assert [row[0] for _, row in workbooks.read_sheet(tmp_path / "a.xlsx", None, ())] == [labels[0], *labels]


def test_a_report_takes_any_label_and_changes_nothing_global(tmp_path, monkeypatch):
    data = ROWS.assign(g=["a\x02b", "日本語", "W" * 40] * 4)
    fit = hglmm.fit("r ~ g", data)
    monkeypatch.setattr(matplotlib, "rc_context", None)
    page = hglmm.report(fit, tmp_path / "a.html", title="a\x02\udc80").read_text()
    images = [ElementTree.fromstring(base64.b64decode(one)) for one in re.findall('base64,([^"]+)', page)]
    text = "".join(part for image in images for part in image.itertext())
    assert "\x02" not in page and r"a\x02b" in text and "日本語" in text


def test_only_cells_with_values_count_to_a_sheets_size(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in [["a", "b"], *[[k, -k] for k in range(7)]]:
        book.active.append(row)
    for place in ("XFD1", "C1048576"):
        book.active[place].number_format = "0.00"
    book.save(file := tmp_path / "a.xlsx")
    assert hglmm.read_table(file).shape == (7, 2)
    book.active["ZZ90000"] = 1
    book.save(file)
    monkeypatch.setattr(memory, "_left_under_ulimit", lambda: 1e9)
    with pytest.raises(InputError, match="far cells"):
        hglmm.read_table(file)
