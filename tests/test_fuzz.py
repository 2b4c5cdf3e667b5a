"""Any input gives a result or an InputError."""

import io
import json
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CONTEXT, DATA, table

import hglmm

pytestmark = pytest.mark.filterwarnings("ignore::hglmm.DataWarning")
ROWS = table(30)
WORDS = r"""
r z x y g h t node area W K 0 1 2 -1 1e999 0.5 True None 'a' `z` ` ' . + + + - * : / ^ ** | || ~ , , = ( ( ) ) [ ] { }
% < é \ I( C( log( bs( poly( cr( scale( offset( cbind( where( mean( exponential( matern( ar1( arma( car( known( nugget(
tail_up( gneiting( by= time= slope= name= graph= sphere= covariance= smoothness= p= df= levels= weight=
"""
PIECES = WORDS.split()
TERMS = st.builds(
    "{}{}, {}{})".format,
    st.sampled_from([piece for piece in PIECES if len(piece) > 1 and piece.endswith("(")]),
    st.sampled_from(PIECES[:9]),
    st.sampled_from(["", *(piece for piece in PIECES if len(piece) > 1 and piece.endswith("="))]),
    st.sampled_from(PIECES[:22]),
)


@settings(max_examples=600)
@given(st.lists(st.sampled_from(PIECES) | TERMS, max_size=7).map(lambda pieces: "r ~ " + " ".join(pieces)) | st.text())
def test_formulas(formula):
    with suppress(hglmm.InputError):
        assert np.isfinite(hglmm.Model(formula, ROWS, "poisson", context=CONTEXT).design.rows.matrix).all()


def mutated(content):
    def apply(edits):
        changed = bytearray(content)
        for place, length, insert in edits:
            changed[place : place + length] = insert
        return bytes(changed)

    edit = st.tuples(st.integers(0, len(content)), st.integers(0, 3), st.binary(max_size=3))
    return st.lists(edit, min_size=1, max_size=4).map(apply)


def workbook():
    ROWS.head(3).to_excel(buffer := io.BytesIO())
    return buffer.getvalue()


SPELLINGS = 'a b 1 2.5 1,234 007 NA - 1e999 inf 31/12/2024 1/2/03 2024-02-30 Total true " é 5% (3) sep=;'
CELLS = st.sampled_from([*SPELLINGS.split(), ""])
GRIDS = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)).encode(),
    st.lists(st.lists(CELLS, max_size=4), max_size=5),
    st.sampled_from(",;\t "),
)


@settings(max_examples=500)
@given(content=GRIDS | st.binary() | mutated(workbook()) | mutated(ROWS.head(3).to_parquet()))
def test_tables(tmp_path, content):
    (file := tmp_path / "table.csv").write_bytes(content)
    with suppress(hglmm.InputError):
        assert all(isinstance(name, str) for name in hglmm.read_table(file).columns)


def paths(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node[:3]) if isinstance(node, list) else ():
        yield from ([key, *rest] for rest in ([], *paths(child)))


@settings(max_examples=200)
@given(name=st.sampled_from(["glm", "dense", "sparse", "vecchia", "pql", "mcmc"]), data=st.data())
def test_saved_fits(tmp_path, name, data):
    source, file = DATA / "saved-1" / f"{name}.fit", tmp_path / "a.fit"
    if data.draw(st.integers(0, 4)):
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(file, "w") as new:
            node = content = json.loads(old.read("fit.json"))
            *route, last = data.draw(st.sampled_from(list(paths(content))))
            for key in route:
                node = node[key]
            node[last] = data.draw(st.sampled_from([None, -1, 0, 10**12, 1e308, "", "1", "x", [], {}, True]))
            for member in old.namelist():
                new.writestr(member, json.dumps(content) if member == "fit.json" else old.read(member))
    else:
        file.write_bytes(data.draw(mutated(source.read_bytes())))
    with suppress(hglmm.InputError), np.errstate(all="ignore"):
        assert hglmm.load(file).predict().shape[1] == 4
