"""What must not matter to a fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CONTEXT, MAY_REACH_A_RIDGE, assert_same_fit, fitted, layout, table

import hglmm

SOLVERS = st.sampled_from(["dense", "sparse", hglmm.Vecchia(8)])
SEEDS = st.integers(0, 10**6)
FIELD = "r ~ z + exponential(x, y) + (1 | g)"


def refit(formula, data, **options):
    return hglmm.fit(formula, data, "poisson", context=CONTEXT, **options)


@given(SEEDS, SOLVERS, st.sampled_from([FIELD, "r ~ h + (1 + z | g)", "r ~ z + bym2(node, graph=W) + ar1(t, by=g)"]))
@pytest.mark.slow
def test_the_order_of_rows(seed, solver, formula):
    assert_same_fit(
        refit(formula, table(80).sample(frac=1, random_state=seed), solver=solver), fitted(formula, solver=solver)
    )


@given(st.lists(st.text(min_size=1).filter(str.strip) | st.integers(), min_size=8, max_size=8, unique_by=str), SOLVERS)
@pytest.mark.slow
def test_the_names_of_levels(names, solver):
    data = table(80)
    renamed = data.assign(g=[names[int(level[1:])] for level in data["g"]])
    assert_same_fit(refit(FIELD, renamed, solver=solver), fitted(FIELD, solver=solver))


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(0, 6.28), st.floats(-1e4, 1e4), SOLVERS)
def test_units_and_a_rotation_of_the_map(log_metres, log_unit, angle, shift, solver):
    data, expected = table(80), fitted(FIELD, solver=solver, method="ml")
    moved = ((data["x"] + 1j * data["y"]).to_numpy() * np.exp(1j * angle) + shift) * 10**log_metres
    found = refit(
        FIELD, data.assign(x=moved.real, y=moved.imag, z=data["z"] * 10**log_unit), solver=solver, method="ml"
    )
    assert found.llf == pytest.approx(expected.llf, abs=1e-4)
    np.testing.assert_allclose(found.tvalues, expected.tvalues, rtol=2e-3)
    np.testing.assert_allclose(found.hyperparams / [1, 10**log_metres, 1], expected.hyperparams, rtol=5e-3)


@given(st.floats(-1e6, 1e6), st.sampled_from(["ar1(t, by=g)", "arma(t, p=1, q=0, by=g)", "car(node, graph=W, time=t)"]))
def test_a_shift_in_time(shift, term):
    data = table(80)
    assert_same_fit(refit(f"r ~ z + {term}", data.assign(t=data["t"] + shift)), fitted(f"r ~ z + {term}"))


@MAY_REACH_A_RIDGE
@given(st.integers(0, 50), SOLVERS, st.sampled_from(["reml", "ml"]))
@pytest.mark.slow
def test_binomial_rows_grouped_or_split(seed, solver, method):
    truth = {"exponential.variance": 1, "exponential.range": 0.3, "g.variance": 1}
    data = hglmm.simulate(
        FIELD, layout(50, seed), "binomial", trials="size", params=[0, 1], hyperparams=truth, seed=seed
    )
    split = data.loc[data.index.repeat(data["size"])]
    split = split.assign(r=split.groupby(level=0).cumcount() < split["r"])
    first = hglmm.fit(FIELD, data, "binomial", trials="size", solver=solver, method=method)
    second = hglmm.fit(FIELD, split, "binomial", solver=solver, method=method)
    np.testing.assert_allclose([second.params, second.bse], [first.params, first.bse], atol=5e-3 * first.bse.min())


@pytest.mark.slow
@MAY_REACH_A_RIDGE
@given(seed=st.integers(0, 50), solver=SOLVERS, family=st.sampled_from(["gaussian", "beta", "negative_binomial"]))
def test_saving_and_loading(tmp_path, seed, solver, family):
    fit = hglmm.fit(FIELD, table(50, seed, family), family, solver=solver)
    hglmm.save(fit, tmp_path / "a.fit")
    np.testing.assert_allclose(hglmm.load(tmp_path / "a.fit").predict(layout(9)), fit.predict(layout(9)), rtol=1e-6)
