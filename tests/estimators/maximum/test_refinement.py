"""Vecchia's approximation knows its own error."""

from functools import cache

import numpy as np
import pytest
from support import layout

import hglmm
from hglmm.precisions import vecchia
from hglmm.solvers import refinement

YEARLY = "r ~ z + exponential(x, y, time=year)"


@cache
def survey():
    rows = layout(500).assign(year=np.arange(500) % 10)
    values = {"exponential.variance": 1, "exponential.range": 0.2, "exponential.time_rho": 0.8}
    return hglmm.simulate(YEARLY, rows, "poisson", params=[1.5, 0.5], hyperparams=values, seed=0).eval("z = 30 * z")


@cache
def fitted(solver, formula=YEARLY):
    return hglmm.fit(formula, survey(), "poisson", method="reml", solver=solver, restarts=False)


@pytest.mark.parametrize(("neighbors", "most_error"), [(3, 15), (8, 4)])
def test_the_error_is_about_what_it_is_said_to_be(neighbors, most_error):
    fit, exact = fitted(hglmm.Vecchia(neighbors)), fitted("dense")
    true_error = abs(fit.llf - exact.llf)
    assert exact.llf_error == 0
    assert true_error < most_error
    # anova() doubles the stated error, so it must be at least half of the true one.
    assert 0.5 < fit.llf_error / true_error < 2.6
    assert f"with {neighbors} neighbours" in fit.notes[0] and any("log-likelihood off by" in one for one in fit.notes)


def test_neighbours_are_added_until_the_estimates_stand_still():
    fit, exact = fitted("vecchia"), fitted("dense")
    assert abs(fit.llf - exact.llf) < 0.5
    assert fit.llf_error < 1
    limits = exact.hyper_conf_int(0.617)  # Half a standard error on each side.
    assert fit.hyperparams.between(limits["lower"], limits["upper"]).all()
    assert ((fit.params - exact.params).abs() < exact.bse / 2).all()


def test_anova_looks_closer_where_the_errors_could_turn_it(monkeypatch):
    both = f"{YEARLY} + exponential(x, y)"
    fits = [fitted(hglmm.Vecchia(3), formula) for formula in (YEARLY, both)]
    np.testing.assert_allclose(
        hglmm.anova(*fits)["llf"], [fitted("dense", one).llf for one in (YEARLY, both)], atol=0.05
    )
    monkeypatch.setattr(refinement, "_MOST_DENSE_ROWS", 0)
    monkeypatch.setattr(refinement, "_MOST_COMPARED", 0)
    with pytest.warns(hglmm.ConvergenceWarning, match="could change the verdict"):
        hglmm.anova(*fits)


def test_a_saved_fit_holds_its_neighbours(tmp_path, monkeypatch):
    hglmm.save(fit := fitted(hglmm.Vecchia(8)), tmp_path / "a.fit")
    monkeypatch.setattr(vecchia, "ordered_neighbors", None)
    loaded = hglmm.load(tmp_path / "a.fit")
    np.testing.assert_allclose(
        loaded.predict(survey()[:9].assign(x=0.5)), fit.predict(survey()[:9].assign(x=0.5)), rtol=1e-7
    )
    assert loaded.llf_error == fit.llf_error
