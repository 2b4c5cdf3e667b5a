"""The posterior that respects every row's likelihood, against a closed form and against the exact sampler."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import CONTEXT, layout

import hglmm

pytestmark = pytest.mark.filterwarnings("ignore::hglmm.ConvergenceWarning")

TERMS = [
    "s(depth)",
    "(1 | g)",
    "nugget()",
    "exponential(x, y)",
    "s(depth) + matern(x, y, smoothness=1.5, by=h)",
    "(1 + z | g) + ar1(t)",
    "bym2(node, graph=W) + rw(t)",
]
WAYS = [
    {},
    {"method": "ml"},
    {"method": "reml", "solver": "sparse"},
    {"approximation": "ep", "solver": "dense"},
    {"method": "reml", "solver": "vecchia"},
]


def with_zeros(seed, n=120):
    """Counts that stop at a depth, and that are zero throughout one level of `f`."""
    rng = np.random.default_rng(seed)
    rows = layout(n, seed).assign(depth=rng.uniform(20, 600, n), f=rng.choice(["p", "q", "none"], n, p=[0.4, 0.4, 0.2]))
    eta = rng.uniform(0.5, 3) - ((rows["depth"] - 150) / 90) ** 2 + np.sin(5 * rows["x"])
    return rows.assign(mean=np.exp(eta) * (rows["f"] != "none"), r=rng.poisson(np.exp(eta)) * (rows["f"] != "none"))


def assert_is_gamma(totals, counts):
    """Under a flat prior on a level's coefficient, its total mean is Gamma(Σy, 1), whatever the latent terms are."""
    for (_, total), count in zip(totals.iterrows(), counts, strict=True):
        slack = 0.3 * np.sqrt(count) + 0.01 * count + 1e-6
        limits = stats.gamma(count).ppf([0.025, 0.975]) if count else [0, 0]
        assert total["estimate"] == pytest.approx(count, abs=slack)
        assert total["se"] == pytest.approx(np.sqrt(count), abs=slack / 2)
        np.testing.assert_allclose(total[["lower", "upper"]], limits, atol=2 * slack)


@pytest.mark.parametrize("seed", range(2 * len(TERMS)))
def test_the_total_of_each_level_is_gamma(seed):
    data, term, way = with_zeros(seed), TERMS[seed % len(TERMS)], WAYS[seed % len(WAYS)]
    fit = hglmm.fit(f"r ~ f + {term}", data, "poisson", context=CONTEXT, restarts=False, **way)
    assert_is_gamma(hglmm.aggregate(fit, by="f", draws=2000, seed=seed), data.groupby("f")["r"].sum())


@pytest.mark.parametrize(
    "way", [{"approximation": "quadrature"}, {"solver": "iterative", "method": "ml"}, "integrate", "pql"]
)
def test_the_total_is_gamma_by_the_other_ways_too(way):
    data = with_zeros(20).assign(band=lambda rows: rows["depth"] // 40)
    model = hglmm.Model("r ~ (1 | band)", data, "poisson")
    fit = hglmm.integrate(model.fit()) if way == "integrate" else model.fit_pql() if way == "pql" else model.fit(**way)
    assert_is_gamma(hglmm.aggregate(fit, seed=0), [data["r"].sum()])


def test_a_single_count_has_an_exponential_posterior():
    fit = hglmm.fit("r ~ 1", {"r": [1, 0, 0, 0]}, "poisson")
    assert_is_gamma(hglmm.aggregate(fit, seed=0), [1])
    assert fit.predict(above=0.5)["probability"][0] == pytest.approx(np.exp(-2), abs=0.02)


def test_the_total_is_gamma_with_no_zeros_at_all():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"r": 1 + rng.poisson(np.exp(rng.normal(1, 1, 400)))})
    assert_is_gamma(hglmm.aggregate(hglmm.fit("r ~ nugget()", data, "poisson", method="ml"), seed=0), [data["r"].sum()])


def of_family(family, seed):
    data, rng = with_zeros(seed, 200), np.random.default_rng(seed)
    mean = 3 * np.exp(-(((data["depth"] - 150) / 90) ** 2) + np.sin(5 * data["x"])).to_numpy()
    events = rng.poisson(mean)
    responses = {
        "tweedie": rng.gamma(2 * events, 0.5),
        "delta_gamma": (events > 0) * rng.gamma(3, (1 + mean) / 3),
        "binomial": rng.binomial(1, mean / (1 + mean)),
        "negative_binomial": rng.poisson(mean * rng.gamma(3, 1 / 3, len(mean))),
    }
    return data.assign(r=responses[family])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mean of .* new row")
@pytest.mark.parametrize("family", ["tweedie", "delta_gamma", "binomial", "negative_binomial"])
def test_totals_at_new_rows_agree_with_the_sampler(family):
    data, new = of_family(family, 1), with_zeros(2, 300).query("30 < depth < 580")
    model = hglmm.Model("r ~ s(depth, k=6) + exponential(x, y)", data, family)
    fit = model.fit(fix={name: 0.3 for name in model.fit(restarts=False).hyperparams.index if name.endswith("range")})
    sampled = model.sample(fix=fit.estimate.record.values, draws=2000, chains=2, seed=1)
    ours, theirs = (hglmm.aggregate(one, new, "h", seed=1) for one in (fit, sampled))
    np.testing.assert_allclose((ours - theirs).div(theirs["se"], axis=0), 0, atol=1 / 3)


def test_a_hurdles_years_with_no_zero_and_with_no_catch():
    rng, year = np.random.default_rng(0), np.repeat([1, 2, 3], 80)
    data = pd.DataFrame({"year": year, "r": rng.gamma(4, 2, 240) * (rng.random(240) < np.array([0, 0.5, 1, 0])[year])})
    fit = hglmm.fit("r ~ C(year)", data, "delta_gamma")
    found = hglmm.aggregate(fit, data, "year", average=True, seed=0)
    np.testing.assert_allclose(found["estimate"], data.groupby("year")["r"].mean(), rtol=0.01, atol=1e-6)
    assert found.loc[3, "upper"] < 1e-6


def test_a_binomial_level_of_zeros_expects_none():
    fit = hglmm.fit("r ~ f", {"r": [0] * 10 + [0, 1] * 10, "f": ["a"] * 10 + ["b"] * 20}, "binomial")
    np.testing.assert_allclose(fit.predict({"f": ["a", "b"]}, "expected")["estimate"], [0, 0.5], atol=0.01)


def test_a_dispersion_at_the_poisson_limit_gives_poissons_error():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"f": ["a"] * 100 + ["b"] * 100, "r": [*rng.binomial(10, 0.5, 100), *rng.negative_binomial(2, 0.3, 100)]}
    )
    found = hglmm.fit("r ~ f", data, "negative_binomial", dispersion="~ f").predict({"f": ["a"]}, "observation").iloc[0]
    assert found["se"] == pytest.approx(np.sqrt(found["estimate"]), rel=0.02)


def test_limits_and_bands_stay_down_where_nothing_was_caught():
    data = with_zeros(3, 300)
    model, deep = hglmm.Model("r ~ s(depth)", data, "poisson"), pd.DataFrame({"depth": [450.0, 500, 580]})
    fit = model.fit()
    assert (fit.predict(deep)["upper"] < 0.2).all()
    assert (hglmm.marginal_means(fit, "depth", at=deep.to_dict("list"))["upper"] < 0.2).all()
    normal = fit.estimate.posterior.moments(fit.design.encode(deep, ["s(depth)"])[0], exact=False)
    np.testing.assert_allclose(fit.predict(deep, "link")["se"] ** 2, normal.covariances.ravel())
    named = model.fit("reml").predict(deep, "link")
    np.testing.assert_allclose(named["upper"], named["estimate"] + special.ndtri(0.975) * named["se"])


def test_far_beyond_the_data_a_median_stands_in_with_a_warning():
    fit = hglmm.fit("r ~ s(depth)", with_zeros(3, 300), "poisson")
    new = pd.DataFrame({"depth": [150.0, 3000, 4000]})
    for predict in (lambda: fit.predict(new, "expected"), lambda: hglmm.aggregate(fit, new, "depth", seed=0)):
        with pytest.warns(hglmm.DataWarning, match="2 new rows.*out of range in 'depth'"):
            found = predict()
        assert found["estimate"].between(found["lower"], found["upper"]).all()
    with warnings.catch_warnings(action="error"):
        fit.predict(kind="expected")


def test_a_total_is_in_proportion_to_its_offset_however_large():
    data = with_zeros(3, 300).assign(area=lambda rows: 1 + rows.index % 2, site=lambda rows: rows.index % 30)
    fit = hglmm.fit("r ~ offset(log(area)) + (1 | site)", data, "poisson", fix={"site.variance": 5})
    new = pd.DataFrame({"site": [100, 101], "area": 1.0})
    small, large = (hglmm.aggregate(fit, new.assign(area=area), seed=0)["estimate"].item() for area in (1.0, 1000.0))
    assert large == pytest.approx(1000 * small)


def test_estimates_do_not_depend_on_the_seed():
    fit = hglmm.fit("r ~ s(depth)", with_zeros(3), "poisson")
    first, second = (hglmm.aggregate(fit, with_zeros(4), draws=200, seed=seed)["estimate"].item() for seed in (1, 2))
    assert first == second


def test_a_tweedie_interval_starts_at_exactly_zero():
    fit = hglmm.fit("r ~ x", of_family("tweedie", 0)[:50], "tweedie")
    assert (fit.predict(kind="observation")["lower"] == 0).all()
    assert hglmm.cross_validate(fit).scores["coverage"] > 0.92


def test_merging_binary_rows_into_trials_changes_no_estimate():
    rng, sites = np.random.default_rng(0), layout(60)[["x", "y"]][3:]
    chance = special.expit(4 * np.sin(7 * sites["x"]) + rng.normal(0, 2, 57))
    rows = pd.concat([sites.assign(r=rng.binomial(1, chance)) for _ in range(2)])
    merged = rows.groupby(["x", "y"], as_index=False).agg(r=("r", "sum"), n=("r", "size"))
    apart = hglmm.fit("r ~ exponential(x, y)", rows, "binomial")
    together = hglmm.fit("r ~ exponential(x, y)", merged, "binomial", trials="n")
    np.testing.assert_allclose(together.hyperparams, apart.hyperparams, rtol=0.1)


def test_a_few_clumped_counts_do_not_send_the_variance_away():
    data = layout(150).assign(r=0)
    data.loc[[5, 30, 61, 77, 102, 140], "r"] = [1, 12, 2, 7, 1, 4]
    fit = hglmm.fit("r ~ exponential(x, y)", data, "poisson")
    assert fit.hyperparams["exponential.variance"] < 20 and "penalty" in " ".join(fit.notes)
    assert_is_gamma(hglmm.aggregate(fit, seed=0), [27])


def test_a_family_with_tabled_slopes_has_the_posterior_of_its_special_case():
    rows = pd.DataFrame({"g": list("aaabbbccc"), "f": list("ppppppqqq"), "r": [0, 0, 0, 2, 1, 3, 0, 1, 0]})
    fixed = {"g.variance": 4.0, "family.shape": 1.0}
    fit = hglmm.Model("r ~ f + (1 | g)", rows, "com_poisson").fit(fix=fixed)
    assert_is_gamma(hglmm.aggregate(fit, by="f", seed=1), [6, 1])
