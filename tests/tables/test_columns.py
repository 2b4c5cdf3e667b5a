"""A column is the same thing whichever library or file it comes from."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from support import awkward

import hglmm

DATA = awkward(60)


def assert_least_squares(fit, *columns, data=DATA):
    expected = sm.OLS(data["r"].to_numpy(), np.column_stack(columns).astype(float)).fit()
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-9)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-7)


def test_a_boolean_is_a_factor_of_two_levels():
    flag, x, one = DATA["flag"], DATA["x"], np.ones(60)
    for formula, names, columns in (
        ("flag", ["Intercept", "flag"], [one, flag]),
        ("0 + flag", ["flag[False]", "flag[True]"], [~flag, flag]),
        ("flag * x", ["Intercept", "flag", "x", "flag:x"], [one, flag, x, flag * x]),
        ("flag / x", ["Intercept", "flag", "flag[False]:x", "flag[True]:x"], [one, flag, ~flag * x, flag * x]),
        ("x:(x > 3)", ["Intercept", "x:x > 3[False]", "x:x > 3[True]"], [one, x * (x <= 3), x * (x > 3)]),
        ("0 + I(1 * flag)", ["I(1 * flag)"], [flag]),
    ):
        fit = hglmm.fit(f"r ~ {formula}", DATA)
        assert list(fit.params.index) == names
        assert_least_squares(fit, *columns)
    assert len(hglmm.Model("r ~ (0 + flag | g)", DATA).hyperparameter_names) == 4


def test_new_rows_may_spell_a_boolean_in_any_way():
    fit = hglmm.fit("r ~ 0 + flag", DATA)
    for flags in ([False, True], [0, 1], ["FALSE", "true"], pd.array([False, True], "boolean")):
        np.testing.assert_allclose(fit.predict({"flag": flags})["estimate"], fit.params)
    assert fit.predict({"flag": 0.5})["estimate"].item() == pytest.approx(fit.params.mean())
    with pytest.raises(hglmm.InputError, match="neither true nor false"):
        fit.predict({"flag": ["maybe"]})


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
@pytest.mark.parametrize("kind", [object, "boolean", "bool[pyarrow]", pl.DataFrame, pa.table])
def test_a_boolean_with_a_gap_is_the_same_factor_after_loading_too(kind, tmp_path):
    columns = {"r": DATA["r"].tolist(), "k": DATA["k"].tolist(), "flag": [None, *DATA["flag"].tolist()[1:]]}
    data = kind(columns) if kind in (pl.DataFrame, pa.table) else pd.DataFrame(columns).astype({"flag": kind})
    hglmm.save(fit := hglmm.fit("r ~ C(k) + flag", data), tmp_path / "a.fit")
    expected = hglmm.marginal_means(hglmm.fit("r ~ C(k) + C(flag)", DATA[1:]), "k")
    for one in (fit, hglmm.load(tmp_path / "a.fit")):
        pd.testing.assert_frame_equal(hglmm.marginal_means(one, "k"), expected)
        assert list(hglmm.marginal_means(one, "flag").index) == [False, True]


@pytest.mark.parametrize("labels", [["1", "2", "10"], [1, 2, 10]])
def test_levels_that_look_like_numbers_stay_levels_in_every_library(labels, tmp_path):
    data = DATA[["r"]].assign(dose=pd.Categorical.from_codes(np.arange(60) % 3, labels))
    arrow = pa.Table.from_pandas(data)
    forms = [arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype)]
    forms += [pl.from_pandas(data)] * isinstance(labels[0], str)
    for form in forms:
        hglmm.save(fit := hglmm.fit("r ~ dose", form), tmp_path / "a.fit")
        for one in (fit, hglmm.load(tmp_path / "a.fit")):
            np.testing.assert_allclose(one.fittedvalues, data.groupby("dose", observed=True)["r"].transform("mean"))


def test_columns_may_be_named_by_numbers():
    matrix = np.random.default_rng(0).standard_normal((60, 3))
    fit = hglmm.fit("r ~ .", pd.DataFrame(matrix).assign(r=DATA["r"]))
    assert list(fit.params.index) == ["Intercept", "0", "1", "2"] and list(hglmm.anova(fit).index) == ["0", "1", "2"]
    assert_least_squares(fit, np.ones(60), matrix)
    np.testing.assert_allclose(fit.predict(pd.DataFrame(matrix))["estimate"], fit.fittedvalues)
    assert_least_squares(hglmm.fit("r ~ 0 + `1`:`2`", pd.DataFrame(matrix).assign(r=DATA["r"])), matrix[:, 1:].prod(1))


@pytest.mark.parametrize("formula", ["r ~ land", "r ~ (1 | land)", "r ~ ar1(even, by=land)"])
def test_levels_that_are_spelt_alike_stay_apart_with_a_note(formula):
    spellings = ["forest", "FOREST", "forest.", "ｆｏｒｅｓｔ", "A+", "A-"]
    fit = hglmm.fit(formula, DATA.assign(land=spellings * 10), restarts=False)
    (note,) = (note for note in fit.notes if "kept apart" in note)
    assert all(f"'{one}'" in note for one in spellings[:4]) and "A+" not in note
    assert len(fit.params) == (6 if formula == "r ~ land" else 1)


@pytest.mark.parametrize("formula", ["kind", "0 + kind", "C(kind, Sum)", "C(kind, Treatment('__other__'))", "kind * k"])
def test_a_level_may_start_with_underscores(formula):
    fit = hglmm.fit(f"r ~ {formula}", DATA)
    plain = hglmm.fit(f"r ~ {formula}".replace("__other__", "B"), DATA.replace({"kind": {"__other__": "B"}}))
    assert [name.replace("__other__", "B") for name in fit.params.index] == list(plain.params.index)
    np.testing.assert_allclose(fit.params, plain.params)
    np.testing.assert_allclose(fit.predict(DATA[:3]), plain.predict()[:3])


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv, hglmm.read_table])
def test_a_dot_leaves_out_unnamed_row_numbers(read, tmp_path):
    DATA[["r", "x"]].set_axis(range(1, 61)).to_csv(tmp_path / "a.csv")
    hglmm.save(fit := hglmm.fit("r ~ .", read(tmp_path / "a.csv"), weights=np.ones(60)), tmp_path / "a.fit")
    for one in (fit, hglmm.load(tmp_path / "a.fit")):
        assert_least_squares(one, np.ones(60), DATA["x"])
        assert "only numbers or names the rows" in one.notes[0]


def test_a_column_that_the_user_calls_text_is_a_factor(tmp_path):
    DATA[["r"]].assign(calves=["0", "1", "2+"] * 20).to_csv(tmp_path / "a.csv", index=False)
    hglmm.save(hglmm.fit("r ~ calves", hglmm.read_table(tmp_path / "a.csv", text=["calves"])), tmp_path / "a.fit")
    assert list(hglmm.load(tmp_path / "a.fit").params.index) == ["Intercept", "calves[T.1]", "calves[T.2+]"]
    with pytest.raises(hglmm.InputError, match="holds numbers, but has text"):
        hglmm.fit("r ~ calves", pd.read_csv(tmp_path / "a.csv"))


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_counts_may_be_off_by_rounding(precision):
    data = DATA.assign(won=np.arange(60) + 41, n=100)
    data["p"] = (data["won"] / 100).astype(precision)
    expected = hglmm.fit("won ~ x", data, "binomial", trials="n").llf
    assert hglmm.fit("I(p * n) ~ x", data, "binomial", trials="n").llf == expected
    assert hglmm.fit("cbind(p * n, n - p * n) ~ x", data.assign(p=data["won"] / 100), "binomial").llf == expected
    with pytest.raises(hglmm.InputError, match="not a whole number"):
        hglmm.fit("I(p * n - 0.01) ~ x", data, "binomial", trials="n")
