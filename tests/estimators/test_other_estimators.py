import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from scipy.spatial.distance import cdist
from support import CONTEXT, layout, read, table

import hglmm
from hglmm.estimators import quasi_likelihood as working
from hglmm.estimators.bayes import diagnostics


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_quasi_likelihood_solves_its_estimating_equations_and_kriges(solver):
    data, new = table(), layout(5, seed=1)
    fit = hglmm.Model("r ~ z + exponential(x, y) + nugget()", data, "quasipoisson").fit_quasi(solver=solver)
    variance, reach, nugget = fit.hyperparams
    matrix, mean = np.column_stack([np.ones(60), data["z"]]), fit.fittedvalues.to_numpy()
    among, cross = (variance * np.exp(-cdist(rows[["x", "y"]], data[["x", "y"]]) / reach) for rows in (data, new))
    inverse = np.linalg.inv((among + nugget * np.eye(60)) / np.sqrt(np.outer(mean, mean)))
    weighted = inverse @ (data["r"] / mean - 1)
    np.testing.assert_allclose(matrix.T @ weighted, 0, atol=1e-3)
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(matrix.T @ inverse @ matrix), rtol=1e-4)
    fixed = fit.params["Intercept"] + fit.params["z"] * new["z"]
    kriged = fixed + np.exp(-fixed / 2) * (cross / np.sqrt(mean) @ weighted)
    np.testing.assert_allclose(fit.predict(new, "link")["estimate"], kriged, atol=1e-4)
    assert "quasi" in str(fit.summary()) and np.isfinite(hglmm.cross_validate(fit).scores["rmse"])
    with pytest.raises(hglmm.UnavailableError, match="no likelihood"):
        _ = fit.aic


def test_quasi_likelihood_with_a_nugget_alone_is_a_quasi_glm_and_needs_full_rank():
    data = table()
    fit, glm = hglmm.Model("r ~ z + nugget()", data, "poisson").fit_quasi(), hglmm.fit("r ~ z", data, "quasipoisson")
    np.testing.assert_allclose([*fit.bse, *fit.hyperparams], [*glm.bse, *glm.hyperparams], rtol=1e-3)
    with pytest.raises(hglmm.InputError, match="Add nugget"):
        hglmm.Model("r ~ z + exponential(x, y)", data, "poisson").fit_quasi()


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "gamma", "negative_binomial", "beta", "gaussian"])
def test_pql_is_a_fixed_point_of_the_linear_mixed_model(family):
    data = table(100, family=family.removeprefix("quasi"))
    fit = hglmm.Model("r ~ z + (1 | g)", data, family).fit_pql()
    likelihood, record = fit.design.likelihood, fit.estimate.record
    pseudo = data.assign(r=record.eta + fit.residuals("working"), w=likelihood.information(record.eta, record.values))
    linear = hglmm.fit(
        "r ~ z + (1 | g)", pseudo, weights="w", fix={"residual.variance": 1} if family == "poisson" else {}
    )
    assert fit.converged
    np.testing.assert_allclose(
        [*fit.params, *fit.bse, fit.hyperparams.iloc[0], 1], [*linear.params, *linear.bse, *linear.hyperparams], 2e-3
    )
    np.testing.assert_allclose(fit.random_effects("g"), linear.random_effects("g"), atol=2e-3)
    assert (fit.hyper_conf_int()["lower"] < fit.hyperparams).all()


def test_an_iteration_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(working, "_MAX_ROUNDS", 1)
    with pytest.warns(hglmm.ConvergenceWarning, match="did not converge"):
        assert not hglmm.Model("r ~ z + (1 | g)", table(), "poisson").fit_pql().converged


@pytest.mark.slow
@pytest.mark.parametrize("term", ["(1 | g)", "(1 | h) + nugget()"])
def test_the_sampler_matches_numerical_integration(term):
    data = pd.DataFrame({"r": [0, 0, 1, 4, 9, 0], "g": list("abcdef"), "h": list("aaabbb")})
    name, fix = ("g.variance", None) if "g)" in term else ("nugget.variance", {"h.variance": 0})
    priors = {"Intercept": stats.t(4, 1, 1), name: stats.gamma(2)}
    fit = hglmm.Model(f"r ~ 1 + {term}", data, "poisson").sample(priors=priors, fix=fix, seed=0, draws=1500, chains=2)
    beta, variance, z = np.linspace(-5, 5, 121)[:, None], np.linspace(0.02, 16, 200), np.linspace(-7, 7, 201)
    means = np.exp(beta[..., None] + np.sqrt(variance)[:, None] * z)
    density = priors["Intercept"].pdf(beta) * priors[name].pdf(variance)
    for count in data["r"]:
        density = density * (stats.poisson.pmf(count, means) @ stats.norm.pdf(z))
    for label, values in (("Intercept", beta), (name, variance)):
        mean = (density * values).sum() / density.sum()
        spread = np.sqrt((density * (values - mean) ** 2).sum() / density.sum())
        assert fit.draws[label].mean() == pytest.approx(mean, abs=0.1 * spread)
        assert fit.draws[label].std() == pytest.approx(spread, rel=0.1)


@pytest.mark.slow
def test_cloning_ignores_the_prior_and_gives_skewed_intervals_that_match_integration():
    data = read("binary_clusters")
    priors = {"cluster.variance": stats.lognorm(1, scale=1), "z": stats.norm(0, 1)}
    fit = hglmm.Model("event ~ z + (1 | cluster)", data, "binomial").fit_cloning(
        40, priors=priors, seed=2, chains=2, draws=800
    )
    assert fit.hyperparams.item() == pytest.approx(3.402, rel=0.04)
    assert fit.cloning_diagnostics["eigenvalue"].iloc[-1] < 0.05
    found, u = fit.random_effects("cluster"), np.linspace(-12, 12, 241)
    draws = fit.draws.assign(**{"cluster.variance": np.log(fit.draws["cluster.variance"])})
    members, signs = pd.get_dummies(data["cluster"]).T, 2 * data[["event"]].to_numpy() - 1
    mixed = 0
    for intercept, slope, spread in np.random.default_rng(0).multivariate_normal(draws.mean(), 40 * draws.cov(), 300):
        logs = special.log_expit(signs * (intercept + slope * data[["z"]].to_numpy() + u))
        density = np.exp(members.to_numpy() @ logs) * stats.norm.pdf(u, 0, np.exp(spread / 2))
        totals = density.sum(axis=1, keepdims=True)
        mixed = mixed + np.exp(np.log(totals).sum()) * density / totals
    empty = (data.groupby("cluster")["event"].sum() == 0).to_numpy()
    limits = [np.interp([0.025, 0.975], (row.cumsum() - row / 2) / row.sum(), u) for row in mixed[empty]]
    np.testing.assert_allclose((found.loc[empty, ["lower", "upper"]] - np.array(limits)).mean(), 0, atol=0.1)
    below, above = (found["estimate"] - found["lower"])[empty], (found["upper"] - found["estimate"])[empty]
    assert below.mean() > 1.15 * above.mean()


@pytest.mark.slow
def test_cloning_flags_what_cannot_be_estimated():
    model = hglmm.Model("r ~ z + (1 | g) + (1 | twin)", table().assign(twin=lambda frame: frame["g"]), "poisson")
    with pytest.warns(hglmm.ConvergenceWarning, match="Not estimable from these data: 'g.variance', 'twin.variance'"):
        assert not model.fit_cloning(100, seed=0, chains=2, draws=300).converged


@pytest.mark.slow
def test_chains_repeat_under_a_seed_and_admit_a_large_error():
    from arviz_stats.base import array_stats

    model = hglmm.Model("r ~ z + bym2(node, graph=W)", table(), "poisson", context=CONTEXT)
    with pytest.warns(hglmm.ConvergenceWarning, match="Monte Carlo error is not small"):
        first, second = (model.sample(draws=30, chains=2, seed=5, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(first.draws, second.draws, check_exact=True)
    assert array_stats.rhat(first.to_arviz()["z"]) == first.diagnostics.loc["z", "r_hat"]
    assert "R-hat" in str(first.summary()) and first.simulate(3, seed=0).shape == (60, 3)


def test_single_chain_diagnostics_are_calibrated_and_see_a_drift():
    rng = np.random.default_rng(0)
    chains = [sm.tsa.arma_generate_sample([1, -0.5], [1], 1500, distrvs=rng.standard_normal) for _ in range(200)]
    assert np.mean([diagnostics.long_run_variance(chain) for chain in chains]) == pytest.approx(4, rel=0.05)
    assert np.std([diagnostics.geweke(chain) for chain in chains]) == pytest.approx(1, abs=0.15)
    assert 0.02 < np.mean([diagnostics.heidelberger_welch(chain)[1] > 0 for chain in chains]) < 0.12
    assert diagnostics.heidelberger_welch(chains[0] + np.linspace(0, 2, 1500))[0] < 0.01
    assert diagnostics._cramer_von_mises(0.4614) == pytest.approx(0.05, abs=1e-3)


@pytest.mark.slow
def test_draws_of_an_intrinsic_field_in_time_can_be_predicted():
    """Its precision is lost to rounding beside rows that are all but exact."""
    edges = read("nc_sids_edges")
    rows = read("nc_sids")[["county"]].merge(pd.DataFrame({"year": range(12)}), how="cross")
    formula = "r ~ rw(year) + bym2(county, graph=W) + icar(county, graph=W, time=year)"
    fixed = {
        "rw.variance": 0.002,
        "bym2.variance": 0.03,
        "bym2.mixing": 0,
        "icar.variance": 0.04,
        "icar.time_rho": 0.98,
    }
    rows["r"] = np.random.default_rng(0).poisson(30, len(rows))
    model = hglmm.Model(formula, rows, "poisson", context={"W": edges})
    sampled = model.sample(draws=1000, chains=2, fix=fixed, seed=1).predict(rows[::40], "link")
    normal = model.fit(fix=fixed).predict(rows[::40], "link")
    assert (abs(sampled["estimate"] - normal["estimate"]) < 0.3 * normal["se"]).all()
    np.testing.assert_allclose(sampled["se"], normal["se"], rtol=0.15)


def test_the_mean_of_draws_with_different_loadings_is_kriged_though_no_one_draw_could_give_it():
    rng, (site, species) = np.random.default_rng(0), np.divmod(np.arange(120), 4)
    eta = 2 + rng.standard_normal(30)[site] * np.array([0.8, 0.5, -0.6, 0.3])[species]
    rows = pd.DataFrame({"site": site, "species": np.array(list("abcd"))[species], "r": rng.poisson(np.exp(eta))})
    with warnings.catch_warnings(action="ignore", category=hglmm.ConvergenceWarning):
        fit = hglmm.Model("r ~ species + rr(0 + species | site, d=1)", rows, "poisson").sample(
            draws=100, chains=1, seed=1
        )
    estimate = fit.estimate.block_estimates[0]
    central = estimate.central
    kriged = estimate.problem.rows.matrix @ central.beta + central.prior.latent(central.state).effect
    np.testing.assert_allclose(kriged, estimate.record.eta, atol=0.05)
