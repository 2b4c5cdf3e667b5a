"""Formulas and weights that mean something else in R, or that are easily meant in another way."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import CONTEXT, assert_same_fit, fitted, layout, table

import hglmm


@pytest.mark.parametrize("by", ["ordered(h)", "stored"])
def test_an_ordered_by_gives_difference_smooths(by, tmp_path):
    data = table(150, family="gaussian").assign(stored=lambda rows: pd.Categorical(rows["h"], ordered=True))
    data["r"] += np.sin(6 * data["x"])
    fit = hglmm.fit(f"r ~ h + s(x) + s(x, by={by})", data)
    assert fit.smooths.index.tolist() == ["s(x)", "s(x)[b]"]
    assert fit.smooths["pvalue"].iloc[0] < 1e-4 < 0.05 < fit.smooths["pvalue"].iloc[1]
    hglmm.save(fit, tmp_path / "a.fit")
    pd.testing.assert_frame_equal(hglmm.load(tmp_path / "a.fit").smooths, fit.smooths, rtol=1e-5)
    assert len(hglmm.fit("r ~ h + s(x, by=stored)", data).smooths) == 2


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("r ~ z", "zero_inflated_poisson", {"zero": "~0"}, "drop zero="),
        ("r ~ z", "gaussian", {"dispersion": "~ -1"}, "residual.variance"),
        ("r ~ bym2(node, graph=W, slope=C(t))", "poisson", {"context": CONTEXT}, r"C\(t\) is a factor"),
        ("r ~ offset(factor(t))", "poisson", {}, "is a factor"),
        ("r ~ z + offset(area)", "poisson", {}, r"offset\(log\(area\)\)"),
        ("r ~ z + offset(area) + (1 | g)", "poisson", {}, r"offset\(log\(area\)\)"),
        ("r ~ z", "ziGamma", {}, "Use hurdle_gamma"),
        ("r ~ z", "censored_poisson", {}, r"Use poisson, with the response written as interval"),
        ("r ~ z", "poisson", {"priors": {}}, r"sample\(priors"),
    ],
)
def test_the_message_leads_to_the_model_that_was_meant(formula, family, options, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.fit(formula, table().assign(area=np.geomspace(100, 9000, 60)), family, **options)


@pytest.mark.parametrize(
    ("formula", "family", "options", "note"),
    [
        ("r ~ z", "zero_inflated_poisson", {"zero": "~ ."}, "every other column"),
        ("r ~ z + offset(size)", "poisson", {}, "offset(log(size))"),
        ("Surv(size, r > 2) ~ z", "gaussian", {}, "weibull or lognormal"),
        ("interval(r, r + 1) ~ z", "gaussian", {"weights": "size"}, "frequencies="),
        ("r ~ z", "hurdle_gamma", {"weights": "size"}, "frequencies="),
        ("I(r > 2) ~ z", "binomial", {"weights": np.linspace(0.5, 3, 60)}, "cluster="),
    ],
)
def test_a_likely_slip_gets_a_note(formula, family, options, note):
    assert note in " ".join(hglmm.Model(formula, table()[["r", "z", "size"]], family, **options).design.notes)


@pytest.mark.parametrize(
    ("written", "ends"), [("log(y)", "log(low), log(high)"), ("I(-sqrt(y))", "-sqrt(high), -sqrt(low)")]
)
def test_a_transformed_response_is_censored_at_the_transformed_limit(written, ends):
    y = np.random.default_rng(0).lognormal(size=60)
    data = pd.DataFrame(
        {"y": np.where(y < 1, "<1", y.astype(str)), "low": np.where(y < 1, np.nan, y), "high": np.maximum(y, 1)}
    )
    assert_same_fit(hglmm.fit(f"{written} ~ 1", data), hglmm.fit(f"interval({ends}) ~ 1", data))


@pytest.mark.parametrize("end", ["Inf", "NA"])
def test_ifelse_may_leave_an_end_open(end):
    data = table(family="gamma").assign(e=lambda rows: 1 * (rows["h"] == "a"))
    assert_same_fit(
        hglmm.fit(f"interval(r, ifelse(e == 1, r, {end})) ~ z", data, "weibull"),
        hglmm.fit("Surv(r, e) ~ z", data, "weibull"),
    )


def test_weeks_with_leading_zeros_are_smoothed_as_numbers():
    data = table(family="gaussian").assign(
        number=np.arange(60) % 20, week=lambda rows: rows["number"].map("{:02}".format)
    )
    fit, plain = hglmm.fit("r ~ s(week)", data), hglmm.fit("r ~ s(number)", data)
    np.testing.assert_allclose(fit.predict({"week": ["09", "10"]}), plain.predict({"number": [9, 10]}))


@pytest.mark.parametrize(
    "written",
    [
        "factor(word, levels=c('low', 'mid', 'high'))",
        "factor(word, c('low', 'mid', 'high'))",
        "cut(x, c(0, 0.3, 0.6, 1))",
    ],
)
def test_an_ordinal_response_takes_the_order_that_the_formula_gives(written):
    data = layout(90).assign(code=lambda rows: np.digitize(rows["x"], [0.3, 0.6]))
    data["word"] = np.array(["low", "mid", "high"])[data["code"]]
    assert_same_fit(hglmm.fit(f"{written} ~ z", data, "ordinal"), hglmm.fit("code ~ z", data, "ordinal"))


def test_simulating_from_a_fits_numbers_says_that_its_curve_is_lost():
    fit = fitted("r ~ s(x)", "gaussian")
    with pytest.warns(hglmm.DataWarning, match=r"fit.simulate\(new="):
        hglmm.simulate(fit.formula, layout(), params=fit.params, hyperparams=fit.hyperparams)


def test_tests_count_what_weights_repeat():
    tally = pd.DataFrame({"score": [1, 2, 3] * 2, "arm": list("aaabbb"), "n": [30, 20, 10, 12, 22, 31]})
    rows = hglmm.fit("score ~ arm", tally.loc[tally.index.repeat(tally["n"])], "ordinal")
    np.testing.assert_allclose(hglmm.fit("score ~ arm", tally, "ordinal", weights="n").pvalues, rows.pvalues, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::hglmm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("r ~ z + h", "gaussian"),
        ("interval(floor(r), floor(r) + 1) ~ z + h", "gaussian"),
        ("r ~ h + s(z, k=5) + (1 | g)", "gamma"),
        ("r ~ scale(z) + h + nugget()", "poisson"),
        ("r ~ z + h", "hurdle_poisson"),
        ("r ~ z + h", "ordinal"),
    ],
)
def test_frequencies_equal_repeated_rows_in_every_number(formula, family, tmp_path):
    data = table(family=family).assign(n=np.random.default_rng(1).integers(0, 4, 60))
    hglmm.save(hglmm.fit(formula, data, family, frequencies="n"), tmp_path / "a.fit")
    fit, repeated = hglmm.load(tmp_path / "a.fit"), hglmm.fit(formula, data.loc[data.index.repeat(data["n"])], family)
    for numbers in (
        lambda one: one.tidy("all").select_dtypes("number"),
        lambda one: one.glance().select_dtypes("number"),
        lambda one: one.predict(layout(5, seed=1), "expected"),
        lambda one: hglmm.marginal_means(one, "h"),
        lambda one: hglmm.average_effects(one, "h"),
        lambda one: hglmm.average_effects(one, "z"),
        lambda one: hglmm.aggregate(one, by="h", seed=1),
        lambda one: hglmm.cross_validate(one).scores,
        lambda one: hglmm.check(one)["statistic"],
    ):
        np.testing.assert_allclose(numbers(fit), numbers(repeated), rtol=2e-3, atol=1e-6)
    for by_row in (fit.fittedvalues, fit.residuals(), fit.predict_draws(n=2), hglmm.cross_validate(fit).predictions):
        assert by_row.index.equals(data.index)


def test_a_total_counts_a_row_of_no_weight_as_often_as_it_occurs():
    data = table().assign(n=np.arange(60) % 3, w=np.arange(60) % 4 > 0)
    fit = hglmm.fit("r ~ z + (1 | g)", data, frequencies="n", weights=data["w"].astype(float))
    total = fit.predict()["estimate"] @ data["n"]
    assert hglmm.aggregate(fit, draws=2)["estimate"].item() == pytest.approx(total)
    assert hglmm.derive(fit, lambda drawn, rows: len(drawn), draws=2)["estimate"].item() == data["n"].sum()


def test_a_frequency_must_be_a_count_and_fit_in_memory():
    for n, message in ((0.5, "no whole number"), (1e12, "GB")):
        with pytest.raises(hglmm.InputError, match=message):
            hglmm.fit("r ~ z", table().assign(n=n), frequencies="n")


@pytest.mark.parametrize("written", ["log10(r)", "log2(r)", "log(r, 10)", "I(log(r))", "Surv(log(r), r > 0)"])
def test_a_ratio_of_logged_responses_is_of_geometric_means(written):
    data = table(family="gamma")
    logs = np.log(data["r"]).groupby(data["h"]).mean()
    for means in (hglmm.marginal_means, hglmm.average_effects):
        assert means(hglmm.fit(f"{written} ~ h", data), "h", contrast="ratio")["estimate"].item() == pytest.approx(
            np.exp(logs["a"] - logs["b"])
        )


def test_other_transforms_have_their_own_ratio_or_none():
    data = table(family="beta")
    logits = special.logit(data["r"]).groupby(data["h"]).mean()
    found = hglmm.marginal_means(hglmm.fit("logit(r) ~ h", data), "h", contrast="odds_ratio")
    assert found["estimate"].item() == pytest.approx(np.exp(logits["a"] - logits["b"]))
    for written in ("logit(r)", "log1p(r)", "log(r + 1)", "sqrt(r)"):
        with pytest.raises(hglmm.InputError, match="would not be that of the original values"):
            hglmm.marginal_means(hglmm.fit(f"{written} ~ h", data), "h", contrast="ratio")


def test_a_coefficient_that_rests_on_one_cluster_has_no_robust_error():
    data = table(200, family="gaussian").assign(
        f=lambda rows: np.where(rows["g"] == "g0", "z", np.where(rows["g"] < "g4", "a", "b"))
    )
    with pytest.warns(hglmm.DataWarning, match="robust covariance is singular"):
        within = hglmm.fit("r ~ z + g", data).tidy(cluster="g").set_index("term")["se"]
        lone = hglmm.fit("r ~ f", data).tidy(cluster="g")["se"]
        joint = hglmm.anova(hglmm.fit("r ~ z + f", data), cluster="g")["pvalue"]
    assert within.notna().tolist() == (within.index == "z").tolist()
    assert lone.isna().tolist() == [False, False, True] and joint.isna().to_dict()["f"] and joint["z"] >= 0


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_under_one_degree_of_freedom_points_to_integrate():
    rng = np.random.default_rng(7)
    places = rng.random((80, 2))
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.8)
    data = pd.DataFrame(places, columns=["x", "y"])
    data["r"] = np.linalg.cholesky(covariance) @ rng.normal(size=80) + 0.1 * rng.normal(size=80)
    fit = hglmm.fit("r ~ exponential(x, y)", data)
    with pytest.warns(hglmm.ConvergenceWarning, match="integrate"):
        assert fit.tidy(df="satterthwaite")["df"].item() < 1


def test_an_exponentiated_weibull_coefficient_says_what_it_is_a_ratio_of():
    fit = fitted("r ~ z", "weibull")
    assert (
        "mean times" in repr(fit.tidy(exponentiate=True))
        and "mean times" in hglmm.side_by_side(fit, exponentiate=True).text()
    )
