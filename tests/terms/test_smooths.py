"""Splines and random walks."""

import warnings
from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import interpolate, optimize, special
from support import landscape, layout, numeric_gradient

import hglmm
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.laplace import Laplace
from hglmm.solvers.dense import DenseSolver


@cache
def curved(n=200, seed=0):
    rng, rows = np.random.default_rng(seed), layout(n, seed)
    rows = rows.assign(u=rng.random(n), year=rng.choice([0, 1, 2, 3, 5, 6, 9, 10, 11, 14], n))
    rows = rows.assign(day=pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(rows["u"] * 300, "D"))
    eta = 1 + np.sin(6 * rows["u"]) + 0.4 * rng.standard_normal(8)[rows["g"].str[1].astype(int)]
    eta += 0.5 * np.cos(rows["year"] / 3) + 0.5 * np.sin(6 * rows["x"]) * np.cos(5 * rows["y"])
    present = rng.random(n) > special.expit(-1 + 2 * np.cos(5 * rows["x"]))
    return rows.assign(
        r=rng.poisson(np.exp(eta)),
        level=eta + 0.3 * np.exp(np.sin(5 * rows["x"]) / 2) * rng.standard_normal(n),
        mass=present * rng.gamma(4, np.exp(eta) / 4),
        count=present * rng.poisson(np.exp(eta + 1)),
        grade=pd.cut(2 * eta + rng.logistic(size=n), [-np.inf, 1, 3, np.inf], labels=["a", "b", "c"]),
    )


def new_rows():
    return curved(7, 1).assign(u=[-0.5, 0, 0.3, 0.5, 0.9, 1, 1.4], year=[-3, 0, 4, 6.5, 14, 15, 20])


TERMS = [
    "s(u)",
    "h + s(u, k=5, bs='cr', by=h)",
    "s(u, bs='cc', limits=[0, 1]) + (1 | g)",
    "s(x, y, k=12) + s(u, by=z, k=5)",
    "te(u, x, k=[5, 3], bs=['tp', 'cr']) + exponential(x, y) + nugget()",
    "rw(year) + (1 | g)",
    "s(u) + rw(year, order=2, by=h)",
    "z + rw(u, slope=z, by=h)",
    "rw(u, order=2)",
]


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("terms", TERMS)
def test_each_solver_has_the_likelihood_gradient_and_predictions_of_the_whole_covariance(terms, solver):
    model = hglmm.Model(f"r ~ {terms}", curved(70), "poisson")
    objective, x = landscape(model, "reml", solver)
    value, gradient = objective.value(x), objective.gradient()
    np.testing.assert_allclose(gradient, numeric_gradient(objective.value, x), atol=1e-3, rtol=2e-4)
    problem, ours = objective.approximation.problem, objective.at(x)
    whole = DenseSolver(problem.terms, problem.rows.sites, len(problem.rows))
    theirs = Laplace(problem, whole, METHODS["reml"], objective.anchor(x))(objective.values(x))
    assert value == pytest.approx(theirs.value, abs=1e-4)
    rows = model.design.encode(new_rows(), [term.label for term in problem.terms])[0]
    rows = replace(rows, matrix=rows.matrix @ problem.basis)
    np.testing.assert_allclose(ours.posterior.moments(rows), theirs.posterior.moments(rows), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("basis", ["tp", "cr"])
def test_with_a_knot_at_every_point_a_spline_is_the_smoothing_spline(basis):
    x = np.sort(np.random.default_rng(0).random(25))
    y = np.sin(6 * x) + 0.2 * np.random.default_rng(1).standard_normal(25)
    fit = hglmm.fit(f"y ~ s(x, k=25, bs='{basis}')", {"x": x, "y": y})

    def smoother(penalty):
        return np.array([interpolate.make_smoothing_spline(x, one, lam=penalty)(x) for one in np.eye(25)]).T

    penalty = np.exp(
        optimize.brentq(lambda log: np.trace(smoother(np.exp(log))) - 1 - fit.smooths["edf"].item(), -15, 2)
    )
    np.testing.assert_allclose(fit.fittedvalues, smoother(penalty) @ y, atol=1e-6)
    errors = np.sqrt(np.diag(smoother(penalty)) * fit.hyperparams["residual.variance"])
    np.testing.assert_allclose(fit.predict(kind="link")["se"], errors, rtol=1e-5)


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_is_the_penalty_on_differences_over_every_step(order):
    data = curved()
    fit = hglmm.fit(f"level ~ rw(year, order={order})", data)
    steps, (variance, noise) = np.arange(-2, 18), fit.hyperparams
    rows, differences = (data["year"].to_numpy()[:, None] == steps) * 1.0, np.diff(np.eye(20), order, axis=0)
    covariance = np.linalg.inv(rows.T @ rows / noise + differences.T @ differences / variance)
    found = fit.predict({"year": steps}, "link", terms=[])
    np.testing.assert_allclose(found["estimate"], covariance @ rows.T @ data["level"] / noise, atol=1e-5)
    np.testing.assert_allclose(found["se"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert fit.smooths.loc["rw", "edf"] == pytest.approx(np.trace(covariance @ rows.T @ rows) / noise - 1, abs=1e-4)
    assert fit.random_effects("rw")["estimate"][data["year"]].sum() == pytest.approx(0, abs=1e-5)


def test_curves_sum_to_zero_repeat_in_a_cycle_and_go_on_straight():
    fit = hglmm.fit("level ~ s(u) + s(year, bs='cc', k=6, limits=[0, 15])", curved())
    assert fit.random_effects("s(u)")["estimate"].sum() == pytest.approx(0, abs=1e-8)
    found = fit.predict({"u": [2, 3, 4, 0.5, 0.5], "year": [1, 1, 1, 2, 32]})["estimate"]
    assert found[0] - found[1] == pytest.approx(found[1] - found[2]) and found[3] == pytest.approx(found[4])


def test_dates_and_units_change_nothing():
    plain = hglmm.fit("r ~ s(u)", curved(), "poisson")
    for variable in ("day", "I(1e6 + 1e-3 * u)"):
        other = hglmm.fit(f"r ~ s({variable})", curved().iloc[::-1], "poisson")
        np.testing.assert_allclose(other.predict(curved(7, 1)), plain.predict(curved(7, 1)), rtol=1e-3)


def test_a_smooth_is_part_of_the_mean():
    fit, grid = hglmm.fit("level ~ h + s(u, by=h) + rw(year) + (1 | g)", curved()), [0.2, 0.8]
    new = pd.DataFrame({"u": grid, "h": "a", "year": 3})
    predicted = fit.predict(new, "link", terms=[])
    means = hglmm.marginal_means(fit, "u", at={"u": grid, "h": "a", "year": 3})
    np.testing.assert_allclose(means[["estimate", "se"]], predicted[["estimate", "se"]], rtol=1e-6)
    assert predicted["estimate"][0] > predicted["estimate"][1] + 1
    pair = hglmm.marginal_means(fit, "u", at={"u": grid, "h": "a", "year": 3}, pairwise=True)
    total = hglmm.aggregate(fit, new, terms=[], seed=0, draws=20_000)["se"].item()
    assert pair["se"].item() ** 2 + total**2 == pytest.approx(2 * (predicted["se"] ** 2).sum(), rel=0.04)
    np.testing.assert_allclose(fit.simulate(2000, seed=0).mean(axis=1), fit.predict(terms=[])["estimate"], atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["s(u)", "s(u, bs='cc', limits=[0, 1])", "rw(year)"])
def test_the_test_of_a_flat_truth_has_its_level(term):
    rng, data = np.random.default_rng(0), curved(80)
    found = [hglmm.fit(f"r ~ {term}", data.assign(r=rng.normal(size=80))).smooths["pvalue"].item() for _ in range(150)]
    assert 0.04 < np.mean(np.array(found) < 0.1) < 0.17


def test_a_basis_that_is_too_small_gets_a_note():
    data = curved().assign(r=np.sin(25 * curved()["u"]) + np.random.default_rng(0).normal(0, 0.3, 200))
    assert "k looks too small for s(u)" in hglmm.fit("r ~ s(u, k=5)", data).notes[-1]
    assert not hglmm.fit("r ~ s(u, k=25)", data).notes


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        ("s(year, k=20)", "has k=10, since there are 10 distinct"),
        ("s(year, bs='cc')", "as the same point"),
        ("u + s(u)", "already holds the trend of s(u)"),
        ("s(u, by=h)", "may want h as a term"),
    ],
)
def test_what_was_changed_or_assumed_gets_a_note(terms, note):
    fit = hglmm.fit(f"level ~ {terms}", curved())
    assert note in fit.notes[0] and fit.params.notna().all()


def test_a_repeated_trend_changes_no_fit():
    first, second = (hglmm.fit(f"level ~ {terms}", curved()) for terms in ("s(u)", "u + s(u) + s(u)"))
    np.testing.assert_allclose(first.predict(), second.predict(), atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(g)", r"holds labels.*\(1 \| g\)"),
        ("s(g, bs='re')", r"\(1 \| g\)"),
        ("s(u, bs='ps')", "'tp', 'cr', 'cc'"),
        ("s(I(1 * (u > 0.5)))", "2 distinct values"),
        ("s(u, k=2)", "k must"),
        ("s(u, 20)", "k=20"),
        ("s(u, fx=True)", "option"),
        ("s(x, y, bs='cr')", "te"),
        ("s(year, bs='cc', limits=[0, 5])", "outside limits"),
        ("s(u):z", "by=z"),
        ("te(x, y, k=[3, 4, 5])", "one for each"),
        ("rw(year, order=3)", "1 or 2"),
    ],
)
def test_bad_input_names_its_cause(terms, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.fit(f"level ~ {terms}", curved())


def test_the_users_own_function_named_s_is_still_called():
    fit = hglmm.fit("level ~ s(u)", curved(), context={"s": np.sqrt})
    assert list(fit.params.index) == ["Intercept", "s(u)"] and fit.smooths.empty


def test_vecchia_and_the_other_estimators_agree():
    model = hglmm.Model("r ~ s(u) + rw(year) + exponential(x, y)", curved(), "poisson")
    dense, near = (model.fit("reml", solver=solver, restarts=False) for solver in ("dense", hglmm.Vecchia(60)))
    assert near.solver == "vecchia" and near.llf == pytest.approx(dense.llf, abs=0.02)
    for other in (near, model.fit(approximation="ep", restarts=False), model.fit_pql()):
        np.testing.assert_allclose(other.smooths["edf"], dense.smooths["edf"], atol=0.15)
    with pytest.raises(hglmm.InputError, match="fit_pql"):
        model.fit_quasi()


MODELS = {
    "counts": ("r ~ h + s(u) + rw(year, order=2) + (1 | g)", "poisson", {}),
    "surface": ("level ~ h + s(u, by=h, k=6) + te(x, day, k=3)", "gaussian", {}),
    "delta": ("mass ~ h + s(u) + (1 | g)", "delta_gamma", {"zero": "~ s(x)"}),
    "zeros": ("count ~ h + s(u) + (1 | g)", "zero_inflated_poisson", {"zero": "~ s(x, k=6)"}),
    "spread": ("level ~ h + s(u) + exponential(x, y)", "gaussian", {"dispersion": "~ s(x, k=6)"}),
    "ordinal": ("grade ~ h + s(u) + (1 | g)", "ordinal", {}),
}


@pytest.mark.parametrize("name", [pytest.param(one, marks=[pytest.mark.slow] * (one != "counts")) for one in MODELS])
@pytest.mark.slow
def test_every_analysis_serves_the_fit_after_loading(name, tmp_path):
    matplotlib.use("agg")
    formula, family, sides = MODELS[name]
    fit, new = hglmm.fit(formula, curved(), family, restarts=False, **sides), curved(7, 1)
    hglmm.save(fit, tmp_path / "a.fit")
    loaded = hglmm.load(tmp_path / "a.fit")
    assert str(loaded.summary()) == str(fit.summary()) and fit.converged
    assert fit.smooths["pvalue"].min() < 1e-6 and (fit.smooths["edf"] > 0.9).all()
    assert "zero" not in sides or fit.smooths["pvalue"].iloc[-1] < 0.01
    for kind in ("link", "response", "expected", "observation"):
        np.testing.assert_allclose(loaded.predict(new, kind), fit.predict(new, kind), rtol=1e-4, atol=1e-6)
    total = hglmm.aggregate(loaded, new, seed=0)["estimate"].item()
    assert total == pytest.approx(fit.predict(new, "expected")["estimate"].sum(), rel=0.02)
    at = {"u": [0.25, 0.75], "h": "a", "x": 0.5, "year": 3, "day": new["day"][0]}
    at = {key: value for key, value in at.items() if key in fit.design.columns([])}
    means = hglmm.marginal_means(loaded, "u", at=at)["estimate"]
    np.testing.assert_allclose(means, fit.predict(pd.DataFrame(at), terms=[])["estimate"], rtol=1e-6)
    straight = hglmm.fit(formula.replace("s(u)", "u"), curved(), family, restarts=False, **sides)
    compared = hglmm.anova(straight, loaded).iloc[1]
    assert name == "surface" or (compared["df"] == 1 and compared["pvalue"] < 0.05)
    assert list(hglmm.anova(loaded).index[1:]) == list(fit.smooths.index)
    tables = [
        hglmm.marginal_means(loaded, "h", pairwise=True),
        hglmm.cross_validate(loaded).scores,
        hglmm.variogram(loaded, ["x", "y"]),
        hglmm.marginal_means(loaded, "h", contrast="odds_ratio" if name == "ordinal" else "ratio", part="main"),
        hglmm.variance_shares(loaded),
        hglmm.drop1(loaded)[["llf", "aic"]],
        hglmm.profile(loaded, "h[T.b]"),
        loaded.tidy()[["estimate", "se"]],
        *(loaded.random_effects(term.label) for term in fit.design.terms),
    ]
    assert all(np.isfinite(one.to_numpy(float)).all() for one in tables)
    assert hglmm.bootstrap(loaded, 2, seed=0).failed == hglmm.cross_validate(loaded, 2, seed=0).failed == 0
    page = hglmm.report(loaded, tmp_path / "a.html").read_text("utf-8")
    assert "left out" not in page and all(f"What {label} adds" in page for label in fit.smooths.index)
    assert hglmm.plot.effect(loaded, "u").lines
    pyplot.close("all")


@pytest.mark.slow
def test_posteriors_agree_with_the_maximum(tmp_path):
    model, new = hglmm.Model("r ~ s(u, k=6) + rw(year)", curved(), "poisson"), curved(7, 1)
    fit = model.fit()
    with warnings.catch_warnings(action="ignore", category=hglmm.ConvergenceWarning):
        others = hglmm.integrate(fit), model.sample(draws=150, chains=2, seed=0)
    for other in others:
        hglmm.save(other, tmp_path / "a.fit")
        loaded, expected = hglmm.load(tmp_path / "a.fit"), fit.predict(new, "link")
        found = loaded.predict(new, "link")
        assert (abs(found["estimate"] - expected["estimate"]) < 0.5 * expected["se"]).all()
        np.testing.assert_allclose(found["se"], expected["se"], rtol=0.25)
        np.testing.assert_allclose(loaded.smooths["edf"], fit.smooths["edf"], atol=0.7)
        means = [hglmm.marginal_means(one, "u", at={"u": [0.2, 0.8]}, pairwise=True) for one in (loaded, fit)]
        np.testing.assert_allclose(*(one[["estimate", "se"]] for one in means), rtol=0.2)
