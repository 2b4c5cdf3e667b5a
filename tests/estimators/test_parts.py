"""Formulas for zeros and dispersion, cuts, and censoring."""

import warnings
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import special, stats
from scipy.spatial.distance import pdist
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import assert_same_fit, landscape, layout, numeric_gradient

import hglmm


@cache
def survey(n=240, seed=0):
    """A response of each kind. The zeros and the spread have causes of their own."""
    rng, rows = np.random.default_rng(seed), layout(n, seed)
    group, zeros, spread = rng.standard_normal((3, 8))[:, rows["g"].str[1].astype(int)]
    eta = 1 + 0.5 * rows["z"] + 0.5 * group + 0.7 * np.sin(6 * rows["x"]) * np.cos(5 * rows["y"])
    present = rng.random(n) > special.expit(-1 - rows["z"] + zeros)
    amount, score = rng.gamma(4, np.exp(eta) / 4), 2 * eta + rng.logistic(size=n)
    return rows.assign(
        count=present * rng.poisson(np.exp(eta + 0.5)),
        mass=present * amount,
        level=eta + np.exp(-1 + 0.3 * rows["z"] + 0.5 * spread) * rng.standard_normal(n),
        grade=pd.cut(score, [-np.inf, 1, 2.5, 4, np.inf], labels=["none", "few", "<b>some", "many"]),
        cover=np.where(
            score < 0, 0, np.where(score > 5, 1, rng.beta(8 * special.expit(eta - 1), 8 * special.expit(1 - eta)))
        ),
        assay=np.where(amount < 1.5, "<1.5", amount.round(3).astype(str)),
        time=np.minimum(amount, 5),
        died=amount < 5,
    )


FIELD = "z + h + exponential(x, y)"
MODELS = {
    "delta": (f"mass ~ {FIELD}", "delta_gamma", {"zero": "~ z + (1 | g)"}),
    "hurdle": ("count ~ z + h + (1 | g)", "hurdle_poisson", {}),
    "inflated": ("count ~ z + h + (1 | g)", "zero_inflated_poisson", {"zero": "~ z"}),
    "stacked zeros": (f"count ~ {FIELD}", "zero_inflated_poisson", {"zero": "~ z + (1 | g)"}),
    "spread": (f"level ~ {FIELD}", "gaussian", {"dispersion": "~ z"}),
    "stacked spread": ("level ~ z + h + (1 | g)", "gaussian", {"dispersion": "~ z + (1 | g)"}),
    "tweedie": (f"mass ~ {FIELD}", "tweedie", {}),
    "cover": ("cover ~ z + h + (1 | g)", "ordered_beta", {}),
    "ordinal": ("grade ~ z + h + (1 | g)", "ordinal", {}),
    "cells": (f"assay ~ {FIELD}", "lognormal", {}),
    "survival": ("Surv(time, died) ~ z + h + (1 | g)", "weibull", {"dispersion": "~ h"}),
}


def model(name, data=None):
    formula, family, sides = MODELS[name]
    return hglmm.Model(formula, survey() if data is None else data, family, **sides)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ["inflated", "stacked zeros", "spread", "stacked spread", "ordinal", "survival"])
def test_the_gradient_matches_differences(name, method):
    objective, x = landscape(model(name, survey(90)), method)
    objective.value(x)
    np.testing.assert_allclose(objective.gradient(), numeric_gradient(objective.value, x), atol=1e-3, rtol=2e-4)


def test_the_gradient_matches_differences_where_one_value_of_a_censored_family_varies_and_one_does_not():
    rows = survey(40).assign(mass=lambda rows: np.where(rows["mass"] > 6, ">6", rows["mass"].round(3).astype(str)))
    objective, x = landscape(hglmm.Model("mass ~ z + (1 | g)", rows, "tweedie", dispersion="~ z"), "ml")
    objective.value(x)
    np.testing.assert_allclose(objective.gradient(), numeric_gradient(objective.value, x), atol=1e-3, rtol=2e-4)


@pytest.mark.parametrize("name", ["delta", "stacked zeros", "stacked spread", "cells"])
def test_the_solvers_agree(name):
    dense, sparse = (model(name).fit("ml", solver=solver, restarts=False) for solver in ("dense", "sparse"))
    assert_same_fit(dense, sparse)
    np.testing.assert_allclose(dense.predict(layout(5, 3)), sparse.predict(layout(5, 3)), rtol=2e-3)
    assert model(name).fit("ml", solver=hglmm.Vecchia(40), restarts=False).llf == pytest.approx(dense.llf, abs=0.05)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_responses_unit_changes_nothing(unit):
    plain = model("stacked spread").fit("ml")
    scaled = model("stacked spread", survey().assign(level=unit * survey()["level"])).fit("ml")
    assert scaled.llf + plain.nobs * np.log(unit) == pytest.approx(plain.llf, abs=1e-4)
    np.testing.assert_allclose(
        scaled.tvalues.drop("dispersion.Intercept"), plain.tvalues.drop("dispersion.Intercept"), atol=5e-3
    )
    np.testing.assert_allclose(scaled.predict(kind="observation") / unit, plain.predict(kind="observation"), atol=2e-3)


def test_extra_zeros_and_cuts_match_statsmodels():
    data, columns = survey(), sm.add_constant(survey()["z"])
    ours = hglmm.fit("count ~ z", data, "zero_inflated_poisson", zero="~ z")
    theirs = sm.ZeroInflatedPoisson(data["count"], columns, columns).fit(disp=0, maxiter=500, gtol=1e-9)
    np.testing.assert_allclose(ours.params, np.roll(theirs.params, 2), atol=1e-4)
    np.testing.assert_allclose(ours.predict()["estimate"], theirs.predict(), rtol=1e-4)
    ours, theirs = hglmm.fit("grade ~ z", data, "ordinal"), OrderedModel(data["grade"], data[["z"]], distr="logit")
    theirs = theirs.fit(method="newton", disp=0)
    assert ours.llf == pytest.approx(theirs.llf) and ours.bse["z"] == pytest.approx(theirs.bse["z"], rel=1e-3)
    np.testing.assert_allclose(ours.predict(kind="probabilities"), theirs.predict(), atol=1e-4)


@cache
def hurdle_and_halves():
    """A hurdle model, and separate fits of its positive amounts and of its zeros."""
    data = survey()
    amounts = hglmm.fit(f"mass ~ {FIELD}", data[data["mass"] > 0], "gamma", method="ml")
    zeros = hglmm.fit("I(mass == 0) ~ z + (1 | g)", data, "binomial", method="ml")
    return model("delta").fit("ml"), amounts, zeros


def test_a_hurdle_is_its_two_models():
    data = survey()
    fit, amounts, zeros = hurdle_and_halves()
    assert fit.llf == pytest.approx(amounts.llf + zeros.llf, abs=1e-4)
    expected = amounts.predict(data, "expected")["estimate"] * (1 - zeros.predict(data, "expected")["estimate"])
    np.testing.assert_allclose(fit.predict(data, "expected")["estimate"], expected, rtol=2e-3)
    assert hglmm.aggregate(fit, data, seed=0)["estimate"].item() == pytest.approx(expected.sum(), rel=0.01)


def test_a_hurdles_tables_are_those_of_its_two_models():
    fit, amounts, zeros = hurdle_and_halves()
    columns = ["estimate", "se"]
    np.testing.assert_allclose(fit.tidy()[columns], pd.concat([amounts.tidy(), zeros.tidy()])[columns], atol=1e-3)
    for term, half, own in zip(fit.design.terms, (amounts, zeros), ("exponential", "g"), strict=True):
        ours, theirs = fit.random_effects(term.label), half.random_effects()
        np.testing.assert_allclose(ours.loc[theirs.index, columns], theirs[columns], atol=1e-3)
        np.testing.assert_allclose(
            hglmm.profile(fit, f"{term.label}.variance"), hglmm.profile(half, f"{own}.variance"), rtol=2e-3
        )


def test_a_hurdles_marginal_means_are_products_of_its_two_models():
    fit, amounts, zeros = hurdle_and_halves()
    z = survey()["z"].mean()
    main_rows, zero_row = np.array([[1, z, 0], [1, z, 1]]), np.array([1, z])
    zero = special.expit(zero_row @ zeros.params)
    means = np.exp(main_rows @ amounts.params.to_numpy()) * (1 - zero)
    # The delta method for the log of the mean, in which the two models' errors are independent.
    main_variances = np.diag(main_rows @ amounts.cov_params().to_numpy() @ main_rows.T)
    errors = means * np.sqrt(main_variances + zero**2 * (zero_row @ zeros.cov_params() @ zero_row))
    found = hglmm.marginal_means(fit, "h")
    np.testing.assert_allclose(found["estimate"], means, rtol=1e-3)
    np.testing.assert_allclose(found["se"], errors, rtol=1e-3)


def test_a_hurdles_cross_validation_is_that_of_refits():
    data = survey().assign(fold=np.arange(240) % 2)
    found = hglmm.cross_validate(hglmm.fit("mass ~ z", data, "hurdle_gamma", zero="~ z"), "fold")
    expected = pd.Series(np.nan, data.index)
    for fold, held in data.groupby("fold"):
        rest = data[data["fold"] != fold]
        amounts = hglmm.fit("mass ~ z", rest[rest["mass"] > 0], "gamma")
        zeros = hglmm.fit("I(mass == 0) ~ z", rest, "binomial")
        expected[held.index] = amounts.predict(held, "expected")["estimate"] * (
            1 - zeros.predict(held, "expected")["estimate"]
        )
    np.testing.assert_allclose(found.predictions["estimate"], expected, rtol=0.02)
    assert found.scores["rmse"] == pytest.approx(np.sqrt(np.mean((data["mass"] - expected) ** 2)), rel=5e-3)


def assert_contrasts_follow_from_coefficients(fit):
    slope, error = fit.params["h[T.b]"], fit.bse["h[T.b]"]
    columns = ["estimate", "se"]
    np.testing.assert_allclose(hglmm.marginal_means(fit, "h", pairwise=True)[columns], [[-slope, error]], rtol=1e-6)
    np.testing.assert_allclose(hglmm.contrast(fit, "z = 0")[columns], [[fit.params["z"], fit.bse["z"]]], rtol=1e-6)
    if fit.family == "ordinal":
        expected, contrast = np.exp(-slope), "odds_ratio"
    else:
        first, second = hglmm.marginal_means(fit, "h")["estimate"]
        expected, contrast = first / second, "ratio"
    assert hglmm.marginal_means(fit, "h", contrast=contrast)["estimate"].item() == pytest.approx(expected, rel=1e-6)


def assert_variances_follow_from_estimates(fit):
    found, data = hglmm.variance_shares(fit)["variance"], survey()
    fixed = fit.params["z"] * data["z"] + fit.params["h[T.b]"] * (data["h"] == "b")
    assert found["(fixed)"] == pytest.approx(fixed.var())
    label = fit.design.terms[0].label
    assert found[label] == pytest.approx(fit.hyperparams[f"{label}.variance"])


def assert_variogram_follows_from_residuals(fit):
    distances = pdist(survey()[["x", "y"]])
    halved_squares = pdist(fit.residuals("pearson").to_numpy()[:, None]) ** 2 / 2
    expected = stats.binned_statistic(distances, halved_squares, bins=15, range=(0, distances.max() / 2)).statistic
    np.testing.assert_allclose(hglmm.variogram(fit, ["x", "y"])["semivariance"], expected)


@pytest.mark.parametrize("name", ["inflated", "stacked spread", "ordinal"])
def test_a_refit_at_a_profile_limit_has_the_critical_likelihood_ratio(name):
    options = {"method": "ml", "approximation": "laplace", "restarts": False}
    fit = model(name).fit(**options)
    for limit in hglmm.profile(fit, "g.variance").iloc[0][["lower", "upper"]]:
        held = model(name).fit(fix={"g.variance": limit}, **options)
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_the_error_of_a_mean_is_the_delta_methods_over_all_coefficients():
    fit, z = model("inflated").fit("ml"), 0.7
    mean, zero = np.exp(fit.params.iloc[:2] @ [1, z]), special.expit(fit.params.iloc[3:] @ [1, z])
    slopes = mean * (1 - zero) * np.array([1, z, 0, -zero, -zero * z])
    found = fit.predict({"z": [z], "h": ["a"]}, terms=[])
    assert found["se"].item() == pytest.approx(np.sqrt(slopes @ fit.cov_params() @ slopes), rel=2e-3)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "delta")) for name in MODELS])
@pytest.mark.slow
def test_every_analysis_serves_the_fit_after_loading(name, tmp_path):
    matplotlib.use("agg")
    fit, new = model(name).fit(restarts=False), layout(6, 3)
    hglmm.save(fit, tmp_path / "a.fit")
    loaded = hglmm.load(tmp_path / "a.fit")
    assert str(loaded.summary()) == str(fit.summary()) and fit.converged
    for kind in ("link", "response", "expected", "observation"):
        np.testing.assert_allclose(found := loaded.predict(new, kind), fit.predict(new, kind), rtol=1e-4, atol=1e-6)
        assert (found["lower"] <= found["estimate"]).all() and (found["estimate"] <= found["upper"]).all()
    assert 0.75 < loaded.residuals("quantile", seed=0).std() < 1.15
    total = hglmm.aggregate(loaded, new, seed=0)
    assert total["estimate"].item() == pytest.approx(fit.predict(new, "expected")["estimate"].sum(), rel=0.02)
    formula, family, sides = MODELS[name]
    smaller = hglmm.fit(formula.replace("z + h", "h"), survey(), family, restarts=False, **sides)
    assert hglmm.anova(smaller, loaded)["pvalue"].iloc[1] < 1e-4 and hglmm.anova(loaded)["pvalue"]["z"] < 1e-4
    tables = [
        hglmm.marginal_means(loaded, "h", pairwise=True),
        hglmm.marginal_means(loaded, "h", df="satterthwaite"),
        hglmm.contrast(loaded, "z = 0"),
        hglmm.marginal_means(loaded, "h", contrast="odds_ratio" if family == "ordinal" else "ratio"),
        hglmm.variance_shares(loaded),
        loaded.tidy()[["estimate", "se"]],
        hglmm.cross_validate(loaded).scores,
        hglmm.profile(loaded, fit.hyperparams.index[0])[["lower", "upper"]].clip(0, 1e9),
        hglmm.variogram(loaded, ["x", "y"]),
        *(loaded.random_effects(term.label) for term in fit.design.terms),
    ]
    assert all(np.isfinite(one.to_numpy(float)).all() for one in tables)
    assert_contrasts_follow_from_coefficients(loaded)
    assert_variances_follow_from_estimates(loaded)
    assert_variogram_follows_from_residuals(loaded)
    assert hglmm.bootstrap(loaded, 2, seed=0).failed == hglmm.cross_validate(loaded, 2, seed=0).failed == 0
    assert loaded.simulate(2, seed=0).notna().all(axis=None)
    page = hglmm.report(loaded, tmp_path / "a.html").read_text("utf-8")
    assert "left out" not in page and "<b>some" not in page
    for part in fit.design.parts:
        assert hglmm.plot.effect(loaded, "h" if name == "survival" else "z", part=part).lines
    pyplot.close("all")
    hglmm.save(hglmm.integrate(loaded), tmp_path / "b.fit")
    averaged = hglmm.load(tmp_path / "b.fit").predict(new)
    assert (abs(averaged["estimate"] - fit.predict(new)["estimate"]) < averaged["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hurdle", "inflated", "ordinal", "survival"])
def test_the_sampler_agrees_with_the_maximum(name, tmp_path):
    with warnings.catch_warnings(action="ignore", category=hglmm.ConvergenceWarning):
        fit, sampled = model(name).fit(), model(name).sample(draws=200, chains=2, seed=0)
    assert (abs(sampled.params - fit.params) < 0.7 * fit.bse).all()
    hglmm.save(sampled, tmp_path / "a.fit")
    found = hglmm.load(tmp_path / "a.fit").predict(layout(6, 3))
    assert (abs(found["estimate"] - fit.predict(layout(6, 3))["estimate"]) < found["se"]).all()


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("level ~ z", "tweedie", {}, r"'level'.* row"),
        ("mass ~ z", "lognormal", {}, r"'mass'.* row"),
        ("mass ~ z", "ordered_beta", {}, r"'mass'.* row"),
        ("h ~ z", "ordinal", {}, r"no order.*ordered\(h"),
        ("grade ~ 0 + z", "ordinal", {}, "cuts are its intercept"),
        ("interval(time, x) ~ z", "gaussian", {}, "reversed"),
        ("Surv(time, size) ~ z", "weibull", {}, "is no status"),
        ("count ~ z", "poisson", {"zero": "~ z"}, "zero_inflated_poisson"),
        ("count ~ z", "poisson", {"dispersion": "~ z"}, "negative_binomial"),
        ("mass ~ z", "zero_inflated_gamma", {}, "hurdle_gamma"),
        ("mass ~ z", "hurdle_gamma", {"zero": "~ depth"}, "depth"),
        ("level ~ z", "gaussian", {"dispersion": "~ (1 | g)", "approximation": "ep"}, "laplace"),
    ],
)
def test_bad_input_names_its_cause(formula, family, options, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.fit(formula, survey(), family, **options)


def test_an_estimator_that_cannot_serve_names_one_that_can():
    for call in (model("delta").fit_pql, model("cells").fit_quasi, model("stacked zeros").sample):
        with pytest.raises(hglmm.InputError, match=r"fit\(\)"):
            call()


def test_an_unused_level_and_a_part_with_no_zeros_get_notes():
    data = survey()
    fit = hglmm.fit("grade ~ z", data[data["grade"] != "few"], "ordinal")
    assert "'few'" in fit.notes[0] and fit.params.index[0] == "cut[none|<b>some]"
    fit = hglmm.fit("time ~ z + (1 | g)", data, "hurdle_gamma")
    assert any("No response is zero" in note for note in fit.notes)
    assert fit.llf == pytest.approx(hglmm.fit("time ~ z + (1 | g)", data, "gamma", method="ml").llf, abs=1e-3)
