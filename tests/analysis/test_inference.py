import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multicomp import pairwise_tukeyhsd
from support import fitted, read, table

import hglmm


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("poisson", sm.families.Poisson()),
        ("binomial", sm.families.Binomial()),
        ("gaussian", sm.families.Gaussian()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_the_glm_toolkit_agrees_with_statsmodels(family, theirs):
    data = table(120, family=family)
    fit = hglmm.fit("r ~ z + g + offset(x)", data, family)
    peer = smf.glm("r ~ z + g", data, family=theirs, offset=data["x"]).fit(tol=1e-12)
    assert fit.null_deviance == pytest.approx(peer.null_deviance)
    for kind in ("response", "pearson", "deviance", "working"):
        np.testing.assert_allclose(fit.residuals(kind), getattr(peer, f"resid_{kind}"), atol=1e-5)
    assert hglmm.anova(fit).loc["g", "chi2"] == pytest.approx(
        peer.wald_test_terms(scalar=True).table.loc["g"].iloc[0], 1e-4
    )
    smaller = smf.glm("r ~ z", data, family=theirs, offset=data["x"]).fit()
    sequence = hglmm.anova(fit, test="deviance")
    np.testing.assert_allclose(sequence["resid_deviance"], [peer.null_deviance, smaller.deviance, peer.deviance])
    drop = smaller.deviance - peer.deviance
    expected = stats.chi2.sf(drop, 7) if peer.scale == 1 else stats.f.sf(drop / 7 / peer.scale, 7, peer.df_resid)
    assert sequence.loc["g", "pvalue"] == pytest.approx(expected, 1e-3)
    assert hglmm.anova(fit, hglmm.fit("r ~ z + offset(x)", data, family)).loc[0, "pvalue"] == pytest.approx(
        expected, 1e-3
    )


def test_goodness_of_fit():
    fit = hglmm.fit("cells ~ tnf + ifn", read("cells"), "poisson")
    tests = hglmm.goodness_of_fit(fit)
    np.testing.assert_allclose(tests["pvalue"], stats.chi2.sf([fit.deviance, fit.pearson_chi2], 13))
    binary = hglmm.goodness_of_fit(fitted("r ~ z", "binomial"))
    assert binary["pvalue"].isna().tolist() == [True, True, False]
    assert 40 < hglmm.goodness_of_fit(fitted()).loc["pearson", "df"] < 78


@pytest.mark.parametrize("family", ["poisson", "beta", "zero_inflated_negative_binomial", "truncated_poisson"])
def test_quantile_residuals_are_standard_normal(family):
    fit = fitted("r ~ z", family)
    data = table(80, family=family).assign(r=0)
    data = pd.concat([data.assign(r=column) for _, column in fit.simulate(20, seed=1).items()], ignore_index=True)
    assert stats.kstest(hglmm.fit("r ~ z", data, family).residuals("quantile", seed=0), "norm").pvalue > 0.05


def test_contrasts_in_every_spelling():
    fit = fitted("r ~ z + h + (1 | g)")
    row = np.array([0, 2, -1.0])
    for spelling in (row, {"z": 2, "h[T.b]": -1}, "2 * z - h[T.b]", {"one": "2*z = `h[T.b]`"}, [list(row)]):
        found = hglmm.contrast(fit, spelling).iloc[0]
        assert (found["estimate"], found["se"]) == pytest.approx(
            (row @ fit.params, (row @ fit.cov_params() @ row) ** 0.5)
        )
    assert hglmm.contrast(fit, "z = 1")["statistic"].item() == pytest.approx((fit.params["z"] - 1) / fit.bse["z"])
    slopes, covariance = fit.params.iloc[1:], fit.cov_params().iloc[1:, 1:]
    joint = hglmm.contrast(fit, ["z", "h[T.b]", "z + h[T.b]"], joint=True).iloc[0]
    assert (joint["df"], joint["chi2"]) == pytest.approx((2, slopes @ np.linalg.solve(covariance, slopes)))
    for text, message in (("z * z", "not linear"), ("zz", "Did you mean 'z'")):
        with pytest.raises(hglmm.InputError, match=message):
            hglmm.contrast(fit, text)


def test_marginal_means_give_tukeys_honest_differences():
    data = table(family="gaussian").query("g < 'g4'")
    fit, peer = hglmm.fit("r ~ g", data), pairwise_tukeyhsd(data["r"], data["g"])
    np.testing.assert_allclose(hglmm.marginal_means(fit, "g")["estimate"], data.groupby("g")["r"].mean())
    pairs = hglmm.marginal_means(fit, "g", pairwise=True)
    np.testing.assert_allclose(pairs["pvalue"], peer.pvalues, atol=1e-6)
    np.testing.assert_allclose(-pairs[["upper", "lower"]], peer.confint, atol=1e-4)
    plain = hglmm.marginal_means(fit, "g", pairwise=True, adjust="none")["pvalue"]
    holm = hglmm.marginal_means(fit, "g", pairwise=True, adjust="holm")["pvalue"]
    np.testing.assert_allclose(holm, sm.stats.multipletests(plain, method="holm")[1])


def test_marginal_means_average_other_factors_equally():
    fit = fitted("r ~ z + h * g")
    grid = pd.MultiIndex.from_product([["a", "b"], [f"g{k}" for k in range(8)]], names=["h", "g"]).to_frame(index=False)
    expected = fit.predict(grid.assign(z=0.5), "link")["estimate"].groupby(grid["h"]).mean()
    np.testing.assert_allclose(hglmm.marginal_means(fit, "h", at={"z": 0.5})["estimate"], np.exp(expected), rtol=1e-6)


def test_satterthwaite_gives_the_exact_degrees_of_a_split_plot():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"plot": np.repeat(range(9), 4), "sub": list("abcd") * 9})
    data = data.assign(
        whole=(data["plot"] % 3).astype(str) + "w", r=2 * rng.normal(size=9)[data["plot"]] + rng.normal(size=36)
    )
    fit = hglmm.fit("r ~ whole + sub + (1 | plot)", data)
    np.testing.assert_allclose(hglmm.anova(fit, df="satterthwaite")["df_denom"], [6, 24], rtol=2e-3)
    np.testing.assert_allclose(hglmm.marginal_means(fit, "whole", df="satterthwaite")["df"], 6, rtol=2e-3)


def test_likelihood_ratio_tests():
    data = table(100)

    def fit(formula, family="poisson", **options):
        return hglmm.fit(formula, data, family, **options)

    refitted = hglmm.anova(fit("r ~ z + (1 | g)"), fit("r ~ 1 + (1 | g)"))
    ratio = 2 * (fit("r ~ z + (1 | g)", method="ml").llf - fit("r ~ 1 + (1 | g)", method="ml").llf)
    assert refitted.index.tolist() == [1, 0] and set(refitted["method"]) == {"ml"}
    assert refitted.loc[0, "pvalue"] == pytest.approx(stats.chi2.sf(ratio, 1), 1e-3)
    for larger in (fit("r ~ z + (1 | g)"), fit("r ~ z", "negative_binomial")):
        boundary = hglmm.anova(fit("r ~ z"), larger).loc[1]
        assert boundary["pvalue"] == pytest.approx(stats.chi2.sf(boundary["statistic"], 1) / 2)
    held = hglmm.anova(fit("r ~ z + (1 | g)", fix={"g.variance": 1}), fit("r ~ z + (1 | g)")).loc[1]
    assert (held["method"], held["df"]) == ("reml", 1) and held["pvalue"] == pytest.approx(
        stats.chi2.sf(held["statistic"], 1)
    )
    assert hglmm.anova(fit("r ~ z"), fit("r ~ x + y"))["pvalue"].isna().all()
    with pytest.raises(hglmm.InputError, match="different rows"):
        hglmm.anova(fit("r ~ z"), hglmm.fit("r ~ 1", data[1:], "poisson"))


def test_profile_limits_are_where_refits_lose_the_chi_squared_quantile():
    data, formula = table(120), "r ~ z + (1 | g) + (1 | h)"
    fit = hglmm.fit(formula, data, "poisson")
    limits = hglmm.profile(fit)
    assert limits.loc["h.variance", "lower"] == 0
    for value in limits.loc["g.variance", ["lower", "upper"]]:
        assert fit.llf - hglmm.fit(formula, data, "poisson", fix={"g.variance": value}).llf == pytest.approx(
            1.92, abs=0.01
        )
    surface = hglmm.profile(fit, surface=True, points=3)
    assert surface["llf"][4] == pytest.approx(hglmm.fit(formula, data, "poisson", fix=surface.iloc[4, :2]).llf)


def test_the_covariance_of_parameters_that_constrain_one_another_is_that_of_their_limits():
    fit = hglmm.fit("r ~ z + (1 + z | g)", table(200, family="gaussian"), method="ml")
    names = ["g.variance", "g.variance[z]"]
    errors = np.sqrt(np.diag(fit.estimate.covariance_with(names))[2:])
    limits = fit.hyper_conf_int(0.3173).loc[names]  # One standard error each way, on the log scale.
    np.testing.assert_allclose(
        errors, fit.hyperparams[names] * np.log(limits["upper"] / limits["lower"]) / 2, rtol=1e-3
    )
