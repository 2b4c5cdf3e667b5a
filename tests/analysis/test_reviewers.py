"""What a reviewer asks for, against R's own packages: tests/data/reviewer.R has the calls."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, read

import hglmm
from hglmm.analysis import tukey

R, TRIAL = json.loads((DATA / "reviewer.json").read_text()), read("trial")
MODELS = {
    "slopes": ("level ~ a * b + x + (x | g)", "gaussian", {}),
    "crossed": ("level ~ a + x + (1 | g) + (1 | h)", "gaussian", {}),
    "counts": ("count ~ a * b + x + (1 | g)", "poisson", {"method": "ml"}),
    "events": ("event ~ a + x + (1 | g)", "binomial", {"method": "ml"}),
    "negative": ("sparse ~ a + x + (1 | g)", "negative_binomial", {"method": "ml"}),
    "gamma": ("mass ~ a + x + (1 | g)", "gamma", {"method": "ml"}),
    "trials": ("cbind(hits, 6 - hits) ~ x + (1 | g)", "binomial", {"method": "ml", "link": "probit"}),
    "zeros": ("sparse ~ a + x + (1 | g)", "zero_inflated_poisson", {"method": "ml", "zero": "~ a"}),
    "linear": ("level ~ a + x", "gaussian", {"weights": "w"}),
    "rates": ("count ~ a + x + offset(log(w))", "poisson", {}),
    "masses": ("mass ~ a + x", "gamma", {"link": "log"}),
}
PAIRS = ["estimate", "se", "lower", "upper", "pvalue"]
pytestmark = pytest.mark.filterwarnings("ignore:.*Laplace")


@cache
def fitted(name):
    formula, family, options = MODELS[name]
    return hglmm.fit(formula, TRIAL, family, **options)


@pytest.mark.parametrize("kind", [2, 3])
def test_types_two_and_three_are_those_of_car_in_any_coding(kind):
    for formula in ("level ~ a * b + a * x", "level ~ C(a, Helmert) * flag + C(a, Helmert) * x"):
        table = hglmm.anova(hglmm.fit(formula, TRIAL.assign(flag=TRIAL["b"] == "u")), type=kind)
        np.testing.assert_allclose(table[["df", "F"]], R[f"lm_{kind}"], rtol=1e-6)
    np.testing.assert_allclose(hglmm.anova(fitted("counts"), type=kind)[["df", "chi2"]], R[f"counts_{kind}"], rtol=3e-3)


def test_a_test_at_a_baseline_says_so():
    with pytest.warns(hglmm.DataWarning, match="'a', 'b' is at the baseline"):
        assert "type=2" in hglmm.anova(fitted("counts")).attrs["note"]
    assert not hglmm.anova(hglmm.fit("level ~ C(a, Sum) * C(b, Sum)", TRIAL)).attrs


def test_an_empty_cell_leaves_type_two_alone():
    data = TRIAL.query("not (a == 'c' and b == 'u')")
    fit, small, large = (hglmm.fit(f"level ~ {right}", data) for right in ("a * b", "b", "a + b"))
    expected = (small.deviance - large.deviance) / 2 / (fit.deviance / fit.df_resid)
    assert hglmm.anova(fit, type=2).loc["a", "F"] == pytest.approx(expected)
    with pytest.raises(hglmm.InputError, match="no type III test"):
        hglmm.anova(fit, type=3)


def test_drop1_keeps_to_the_margins():
    table = hglmm.drop1(fitted("counts"))
    assert list(table.index) == ["(none)", "x", "a:b"] and list(table["df"]) == [0, 1, 2]
    np.testing.assert_allclose(table[["aic", "statistic", "pvalue"]][1:], R["drop_counts"], rtol=2e-3)
    np.testing.assert_allclose(hglmm.drop1(fitted("masses"))[["deviance"]], R["drop_masses"], rtol=1e-6)
    smaller = hglmm.fit("sparse ~ a + x + (1 | g)", TRIAL, "zero_inflated_poisson", method="ml")
    assert hglmm.drop1(fitted("zeros")).loc["zero.a", "llf"] == pytest.approx(smaller.llf, abs=1e-3)


def test_kenward_roger_is_that_of_pbkrtest():
    for name in ("slopes", "crossed"):
        np.testing.assert_allclose(fitted(name).tidy(df="kenward-roger")[["se", "df"]], R[f"kr_{name}"], rtol=1e-3)
    table = hglmm.anova(fitted("slopes"), type=3, df="kenward-roger")
    np.testing.assert_allclose(table[["df_denom", "F", "pvalue"]], R["kr_tests"], rtol=2e-3)
    pairs = hglmm.marginal_means(fitted("slopes"), "a", pairwise=True, df="kenward-roger")
    np.testing.assert_allclose(pairs[PAIRS], R["kr_pairs"], rtol=2e-3)
    with pytest.raises(hglmm.InputError, match="gaussian"):
        fitted("counts").tidy(df="kenward-roger")


@pytest.mark.parametrize("groups", [5, 7, 12])
def test_kenward_roger_is_exact_in_a_balanced_design(groups):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), 3)
    data = pd.DataFrame(
        {"g": g, "a": (g % 3).astype(str), "y": 3 * rng.normal(size=groups)[g] + rng.normal(size=len(g))}
    )
    found = hglmm.anova(hglmm.fit("y ~ a + (1 | g)", data), df="kenward-roger")
    exact = hglmm.anova(hglmm.fit("y ~ a", data.groupby(["g", "a"], as_index=False).mean()))
    np.testing.assert_allclose(found, exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("key", "name", "contrast"),
    [
        ("ratios", "counts", "ratio"),
        ("odds_ratios", "events", "odds_ratio"),
        ("risk_ratios", "events", "ratio"),
        ("differences", "events", "difference"),
        ("whole_differences", "zeros", "difference"),
    ],
)
def test_contrasts_on_the_response_scale_are_those_of_emmeans(key, name, contrast):
    table = hglmm.marginal_means(fitted(name), "a", contrast=contrast, df=np.inf)
    np.testing.assert_allclose(table[PAIRS], R[key], rtol=3e-3, atol=5e-4)
    assert table.index[0] == ("a - b" if contrast == "difference" else "a / b")


def test_a_logged_response_gives_ratios_of_geometric_means():
    table = hglmm.marginal_means(hglmm.fit("log(mass) ~ a + x", TRIAL), "a", contrast="ratio")
    np.testing.assert_allclose(table[PAIRS], R["geometric"], rtol=1e-4)


def test_a_difference_counts_the_error_of_the_share_of_zeros():
    constant, formula = (
        hglmm.fit("sparse ~ a + x", TRIAL, "zero_inflated_poisson", **options) for options in ({}, {"zero": "~ 1"})
    )
    first, second = (hglmm.marginal_means(fit, "a", contrast="difference")[PAIRS] for fit in (constant, formula))
    np.testing.assert_allclose(first, second, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("count", [2, 5, 100])
@pytest.mark.parametrize("degrees", [1, 2.5, 20, 3000])
def test_the_studentized_range(count, degrees):
    q, nu = np.array([0.0, 0.7, 3.0, 5.5, 7.0]), np.full(5, degrees)
    np.testing.assert_allclose(tukey.tail(q, count, nu), stats.studentized_range.sf(q, count, nu), rtol=2e-5, atol=1e-9)
    assert stats.studentized_range.sf(tukey.critical(0.05, count, nu[:1]), count, degrees) == pytest.approx(0.05, 2e-5)
    np.testing.assert_allclose(tukey.tail(4 * q, 2, nu), 2 * stats.t.sf(4 * q / 2**0.5, degrees), rtol=2e-5)


@pytest.mark.parametrize("name", R["shares"])
def test_r_squared_and_the_icc_are_those_of_performance(name):
    fit = fitted(name)
    np.testing.assert_allclose([*hglmm.r_squared(fit), *hglmm.icc(fit)], R["shares"][name], rtol=2e-3)
    shares = hglmm.variance_shares(fit)["share"]
    assert list(shares.index) == ["(fixed)", "g", "(residual)"] and shares.sum() == pytest.approx(1)


def test_the_unit_of_an_offset_does_not_change_r_squared():
    fits = (hglmm.fit(f"count ~ x + offset(log({unit} * w)) + (1 | g)", TRIAL, "poisson") for unit in (1, 1000))
    np.testing.assert_allclose(*map(hglmm.r_squared, fits), rtol=1e-3)


def test_profile_limits_are_those_of_lme4_and_glm():
    fit = fitted("crossed")
    np.testing.assert_allclose(
        hglmm.profile(fit, fit.params.index)[["lower", "upper"]], R["profile_crossed"], atol=1e-3
    )
    found = hglmm.profile(fitted("rates"), coefficients=True)
    np.testing.assert_allclose(found[["lower", "upper"]], R["profile_rates"], atol=1e-4)


@pytest.mark.filterwarnings("ignore::hglmm.ConvergenceWarning")
def test_a_separated_coefficient_has_one_finite_limit():
    data = pd.DataFrame({"y": [0] * 10 + [0, 1] * 5, "g": np.repeat(["b", "a"], 10)})
    limits = hglmm.profile(hglmm.fit("y ~ 0 + g", data, "binomial"), "g[b]").iloc[0]
    assert limits["lower"] == -np.inf
    assert 20 * np.log1p(np.exp(limits["upper"])) == pytest.approx(stats.chi2.isf(0.05, 1), rel=2e-3)


@pytest.mark.parametrize("name", R["robust"])
def test_robust_errors_are_those_of_sandwich(name):
    np.testing.assert_allclose(fitted(name).cov_params(cluster="g"), R["robust"][name], rtol=1e-4)
    assert (fitted(name).tidy(cluster=TRIAL["g"].to_numpy())["df"] == TRIAL["g"].nunique() - 1).all()


def test_robust_errors_of_a_linear_mixed_model_have_their_closed_form():
    fit, bread, meat = hglmm.fit("level ~ x + (1 | g)", TRIAL), 0, 0
    for _, rows in TRIAL.groupby("g"):
        x = np.column_stack([np.ones(len(rows)), rows["x"]])
        weighted = np.linalg.solve(fit.hyperparams.iloc[0] + fit.hyperparams.iloc[1] * np.eye(len(rows)), x)
        score = (rows["level"] - x @ fit.params) @ weighted
        bread, meat = bread + x.T @ weighted, meat + np.outer(score, score)
    count, inverse = TRIAL["g"].nunique(), np.linalg.inv(bread)
    np.testing.assert_allclose(fit.cov_params(cluster="g"), count / (count - 1) * inverse @ meat @ inverse, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {"method": "ml"}),
        ("poisson", {"approximation": "ep"}),
        ("binomial", {"approximation": "quadrature"}),
        ("hurdle_poisson", {"zero": "~ x"}),
        ("gaussian", {"dispersion": "~ x"}),
    ],
)
def test_robust_errors_agree_with_a_true_model(family, options):
    rng, g = np.random.default_rng(1), np.arange(1500) // 5
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    eta = 0.5 + 0.4 * data["x"] + 0.7 * rng.normal(size=300)[g]
    counts = rng.poisson(np.exp(eta))
    y = {"binomial": eta + rng.logistic(size=len(g)) > 0, "gaussian": eta + rng.normal(size=len(g))}.get(family, counts)
    fit = hglmm.fit("y ~ x + (1 | g)", data.assign(y=y), family, restarts=False, **options)
    ratios = fit.tidy(cluster="g").set_index("term")["se"] / fit.bse
    np.testing.assert_allclose(ratios.drop("zero.Intercept", errors="ignore"), 1, atol=0.15)


def test_clusters_must_be_independent():
    with pytest.raises(hglmm.InputError, match=r"\(1 \| h\) ties together"):
        fitted("crossed").tidy(cluster="g")
    with pytest.raises(hglmm.InputError, match="too few"):
        hglmm.anova(fitted("rates"), cluster="b")


@pytest.mark.parametrize("text", R["formulas"])
def test_functions_give_the_coefficients_of_r(text):
    np.testing.assert_allclose(hglmm.fit(f"level ~ {text}", TRIAL).params, R["formulas"][text], rtol=1e-6)
