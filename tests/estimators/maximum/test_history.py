"""`Fit.history` records each step of a fit, and the reason for the next."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import layout, table

import hglmm
from hglmm.base import work
from hglmm.estimators.maximum import correction
from hglmm.estimators.maximum.policy import POLICY
from hglmm.likelihood.propagation import Propagation

GROUPS = "r ~ z + (1 | g)"
FIELD = "r ~ z + exponential(x, y)"


def grouped(family="poisson", *, groups=12, size=15, variance=0.5, intercept=3):
    rows = layout(groups * size).assign(g=np.arange(groups * size) // size)
    return hglmm.simulate(GROUPS, rows, family, params=[intercept, 0.5], hyperparams={"g.variance": variance}, seed=0)


def spatial(family, count, *, variance, intercept):
    values = {"exponential.variance": variance, "exponential.range": 0.2}
    return hglmm.simulate(FIELD, layout(count), family, params=[intercept, 0.5], hyperparams=values, seed=0)


def steps(fit):
    return list(zip(fit.history["step"], fit.history["approximation"], strict=True))


def test_a_sound_laplace_fit_is_one_search():
    fit = hglmm.fit(GROUPS, grouped(), "poisson")
    assert list(fit.history) == [
        "part",
        "step",
        "approximation",
        "solver",
        "evaluations",
        "llf",
        "converged",
        "next",
        "work",
    ]
    assert steps(fit) == [("search", "laplace")]
    search = fit.history.iloc[0]
    assert search["part"] == "main"
    assert search["converged"]
    assert search["evaluations"] > 1
    assert search["llf"] == pytest.approx(fit.llf)
    assert search["next"].startswith("Laplace's approximation is sound")


def test_small_binary_groups_are_corrected_by_quadrature():
    fit = hglmm.fit(GROUPS, grouped("binomial", groups=100, size=3, variance=4, intercept=0), "binomial")
    first, *later = steps(fit)
    assert first == ("search", "laplace")
    assert set(later) == {("correct", "quadrature")}
    assert "stopped early" in fit.history["next"][0]
    assert not fit.history["converged"][0]
    assert fit.history["converged"].iloc[-1]
    assert fit.history["llf"].iloc[-1] == pytest.approx(fit.llf)


def test_a_binary_field_is_corrected_by_expectation_propagation():
    fit = hglmm.fit(FIELD, spatial("binomial", 120, variance=4, intercept=0), "binomial", restarts=False)
    assert steps(fit) == [("search", "laplace"), ("correct", "ep")]
    assert "too flat for Laplace's approximation to be checked" in fit.history["next"][0]
    assert fit.history["llf"][1] == pytest.approx(fit.llf)


def test_a_correction_that_was_asked_for_says_so():
    fit = hglmm.fit(GROUPS, grouped(), "poisson", approximation="ep")
    assert steps(fit) == [("search", "laplace"), ("correct", "ep")]
    assert fit.history["next"][0].startswith("approximation='ep' was asked for")


def test_a_variance_at_zero_brings_restarts():
    data = spatial("poisson", 80, variance=0, intercept=1)
    history = hglmm.fit(FIELD, data, "poisson").history
    assert history["step"].tolist() == ["search", "restarts"]
    assert "another maximum, since exponential.variance is at a limit" in history["next"][0]
    assert history["llf"][1] >= history["llf"][0]
    assert hglmm.fit(FIELD, data, "poisson", restarts=False).history["step"].tolist() == ["search"]


def test_an_absorbed_term_begins_the_fit_again():
    with pytest.warns(hglmm.ConvergenceWarning, match="cannot determine 'g.variance'"):
        fit = hglmm.fit("r ~ z + C(g) + (1 | g)", grouped(), "poisson")
    assert steps(fit) == [("search", "laplace"), ("search", "laplace")]
    assert fit.history["next"].str.contains("absorbs a term").tolist() == [True, False]
    assert fit.hyperparams["g.variance"] == 0


def test_a_vecchia_solver_grows_until_the_estimates_stand_still():
    formula = "r ~ z + exponential(x, y, time=year)"
    rows = layout(500).assign(year=np.arange(500) % 10)
    values = {"exponential.variance": 1, "exponential.range": 0.2, "exponential.time_rho": 0.8}
    data = hglmm.simulate(formula, rows, "poisson", params=[1.5, 0.5], hyperparams=values, seed=0)
    fit = hglmm.fit(formula, data, "poisson", method="reml", solver="vecchia", restarts=False)
    history = fit.history
    assert history["step"][0] == "search" and set(history["step"][1:]) == {"refine"}
    assert set(history["solver"]) == {"vecchia"}
    shifts = [float(re.search(r"would move an estimate by about (\S+)", one)[1]) for one in history["next"] if one]
    assert shifts[0] >= POLICY.most_solver_shift > shifts[-1]
    assert history["llf"].iloc[-1] == pytest.approx(fit.llf)


def test_a_hurdle_logs_its_two_blocks():
    fit = hglmm.fit(GROUPS, grouped(intercept=1), "hurdle_poisson", zero="~ z")
    history = fit.history
    assert history["part"].tolist() == ["main", "zero"]
    assert history["step"].tolist() == ["search", "search"]
    assert history["next"][0].startswith("Laplace's approximation is sound")
    assert history["next"][1] == "Laplace's approximation is exact for this model."
    assert history["llf"].sum() == pytest.approx(fit.llf)


def test_a_glm_makes_one_attempt_with_no_solver():
    fit = hglmm.fit("r ~ z", grouped(), "poisson")
    assert fit.history[["step", "solver", "converged", "next"]].to_numpy().tolist() == [["glm", "none", True, ""]]
    assert fit.history["llf"][0] == pytest.approx(fit.llf)


def test_a_correction_whose_first_evaluation_never_ends_leaves_laplaces_fit(monkeypatch):
    def endless(*_):
        for _ in range(1000):
            work.require_more()
            work.spend(work.SECOND)
        pytest.fail("Nothing limited the work.")

    model = hglmm.Model(FIELD, table(), "poisson")
    laplace = model.fit("ml")
    monkeypatch.setattr(Propagation, "_evaluate", endless)
    with pytest.warns(hglmm.ConvergenceWarning, match="this is Laplace's fit"):
        fit = model.fit("ml", approximation="ep")
    assert fit.llf == pytest.approx(laplace.llf, abs=1e-4)
    assert fit.history["work"].sum() < 10


def test_a_failed_search_that_rose_above_the_one_that_is_kept_gets_a_warning(monkeypatch):
    search, peaks = correction._search_with_enough_nodes, []

    def first_fails_higher(*arguments, **options):
        peaks.append(peak := search(*arguments, **options))
        failed = replace(peak.minimum, value=peak.minimum.value - 3, converged=False)
        return replace(peak, minimum=failed) if len(peaks) == 1 else peak

    monkeypatch.setattr(correction, "_search_with_enough_nodes", first_fails_higher)
    with pytest.warns(hglmm.ConvergenceWarning, match="rose 1.5 higher"):
        assert hglmm.fit(FIELD, table(), "poisson", approximation="ep").converged
