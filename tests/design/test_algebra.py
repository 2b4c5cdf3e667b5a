"""Formulas mean what they do in R, or are refused."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from support import awkward

import hglmm
from hglmm.design import fixed
from hglmm.design.formula import algebra, functions
from hglmm.runtime import memory

DATA = awkward(60)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k > 1 & flag", (DATA["k"] > 1) & DATA["flag"]),
        ("k > 1 && x < 3", (DATA["k"] > 1) & (DATA["x"] < 3)),
        ("flag | k == 1 & x > 2", DATA["flag"] | ((DATA["k"] == 1) & (DATA["x"] > 2))),
        ("kind == 'A' | kind == 'b'", DATA["kind"] != "__other__"),
        ("(k > 1) & flag", (DATA["k"] > 1) & DATA["flag"]),
    ],
)
def test_and_and_or_bind_more_loosely_than_comparisons(text, expected):
    slope = hglmm.fit(f"r ~ I({text})", DATA).params.iloc[1]
    assert slope == pytest.approx(DATA["r"][expected].mean() - DATA["r"][~expected].mean())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exp(x + 0 | g)", r"exponential\(x, by=g\)"),
        ("k:exp(x + 0 | g)", "grouping stands alone"),
        ("log(1 | g)", "grouping stands alone"),
        *((text, r"inside I\(\)") for text in ("2:x", "x:2", "x * 2", "1 / x", "0:x", "x + 2", "x^0.5", "x^k")),
    ],
)
def test_what_would_be_another_model_is_refused(text, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.Model(f"r ~ {text}", DATA)


def test_a_power_of_one_term_gets_a_note():
    assert "write I(x^2)" in hglmm.fit("r ~ x + x^2", DATA).notes[0]


@pytest.mark.parametrize(
    "text", ["(a+b+c+d)**3", "(c + a:b + d)**2 - a:b:c", "a / (b + c)**2 + d:(a + 1)", "(a*b)**2:c"]
)
def test_terms_come_in_formulaics_order(text):
    assert list(map(str, algebra.TermReader(None).read(text).terms)) == list(map(str, Formula(text)))


def test_limits_count_what_is_really_there():
    rng = np.random.default_rng(0)
    data = (
        pd.DataFrame(rng.standard_normal((900, 800)))
        .add_prefix("a_rather_long_name_of_a_covariate_")
        .assign(r=rng.random(900))
    )
    assert len(hglmm.fit("r ~ .", data).params) == 801
    few = data.iloc[:, -9:].set_axis([*"abcdefgh", "r"], axis=1)
    assert len(hglmm.fit("r ~ (a+b+c+d+e+f)^6", few).params) == 64
    assert len(hglmm.fit("r ~ .^8", few).params) == 256
    assert len(hglmm.fit("r ~ a*b*c*d*e*f*g*h", (few > 0).assign(r=few["r"])).params) == 256
    with pytest.raises(hglmm.InputError, match="2,000 terms"):
        hglmm.Model("r ~ .^2", data)


def test_what_is_too_large_is_refused_before_it_is_built(monkeypatch):
    data = pd.DataFrame({"r": np.arange(8000.0), "h": np.arange(8000) % 4000, "g": np.arange(8000) % 7})
    monkeypatch.setitem(functions.BASES, "bs", None)
    monkeypatch.setattr(memory, "budget", lambda: 1e8)
    with pytest.raises(memory.TooLargeError, match="bs"):
        hglmm.Model("r ~ bs(h, df=500)", data)
    with pytest.raises(memory.TooLargeError, match="belongs in a term"):
        hglmm.Model("r ~ C(h)", data)
    monkeypatch.setattr(fixed.Coding, "_materialize", None)
    with pytest.raises(hglmm.InputError, match="not 4,000"):
        fixed.Coding(algebra.TermReader(None).read("1 + C(h)"), fixed.Scope(data, {}), 20)
