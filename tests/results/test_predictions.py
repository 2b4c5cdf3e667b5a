"""Against the joint normal distribution of the coefficients and all effects, written out in full."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from support import CONTEXT, fitted, layout, table

import hglmm
from hglmm.results.prediction import predictive_at

FORMULA = "r ~ z + exponential(x, y) + (1 | g) + nugget()"
VALUES = {"exponential.variance": 0.4, "exponential.range": 0.3, "g.variance": 0.2, "nugget.variance": 0.1}
SOLVERS = ["dense", "sparse", hglmm.Vecchia(50)]


def joint(data, fit, cross, own, matrix):
    """The mean and covariance of matrix·β plus effects that have these covariances."""
    eta = np.log(fit.fittedvalues.to_numpy())
    design, pseudo = np.column_stack([np.ones(len(data)), data["z"]]), eta + data["r"] / np.exp(eta) - 1
    inverse = np.linalg.inv(covariance(data, data) + np.diag(0.1 + np.exp(-eta)))
    among = np.linalg.inv(design.T @ inverse @ design)
    beta, rest = among @ design.T @ inverse @ pseudo, matrix - cross @ inverse @ design
    return matrix @ beta + cross @ inverse @ (
        pseudo - design @ beta
    ), own - cross @ inverse @ cross.T + rest @ among @ rest.T


def covariance(left, right):
    same = left["g"].to_numpy()[:, None] == right["g"].to_numpy()
    return 0.4 * np.exp(-cdist(left[["x", "y"]], right[["x", "y"]]) / 0.3) + 0.2 * same


@cache
def exact_draws():
    """Draws of η at 30 new rows, by importance sampling from the normal distribution at the mode."""
    data, new, rng = table(), layout(30, seed=3), np.random.default_rng(0)
    fit, both = hglmm.fit(FORMULA, data, "poisson", method="reml", fix=VALUES), pd.concat([data, new])
    prior = covariance(both, both) + 0.1 * np.eye(90)
    mean, among = joint(data, fit, prior[:, :60], prior, np.column_stack([np.ones(90), both["z"]]))
    moves = rng.standard_normal((400_000, 90)) @ np.linalg.cholesky(among).T
    at_data = moves[:, :60]
    weights = np.exp((1 + at_data + at_data**2 / 2 - np.exp(at_data)) @ fit.fittedvalues.to_numpy())
    return (mean + moves[rng.choice(len(moves), 100_000, p=weights / weights.sum())])[:, 60:]


@pytest.mark.parametrize("solver", SOLVERS)
def test_totals_agree_with_brute_force_simulation(solver):
    new, rng, means = layout(30, seed=3), np.random.default_rng(0), np.exp(exact_draws())
    fit = hglmm.fit(FORMULA, table(), "poisson", method="reml", fix=VALUES, solver=solver)
    for kind, drawn in (("expected", means), ("observation", rng.poisson(means))):
        totals = pd.DataFrame(drawn * new["size"].to_numpy()).T.groupby(new["h"]).sum().T
        expected = np.column_stack([totals.mean(), totals.std(), *totals.quantile([0.025, 0.975]).to_numpy()])
        np.testing.assert_allclose(
            hglmm.aggregate(fit, new, "h", "size", kind=kind, draws=20000, seed=1), expected, 0.03
        )
        found = fit.predict(new, kind)
        np.testing.assert_allclose(found[["estimate", "se"]].T, [drawn.mean(axis=0), drawn.std(axis=0)], 0.04)
    levels = (drawn <= found["upper"].to_numpy()).mean(axis=0), (drawn < found["upper"].to_numpy()).mean(axis=0)
    assert (levels[0] > 0.973).all() and (levels[1] < 0.977).all()
    average = hglmm.aggregate(fit, new, average=True, draws=10)["estimate"].item()
    assert average == pytest.approx(fit.predict(new, "expected")["estimate"].mean())
    with pytest.raises(hglmm.InputError, match="no prediction for row 2"):
        hglmm.aggregate(fit, new.assign(z=new["z"].mask(new.index == 2)))


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_random_effects_include_the_coefficients_uncertainty(solver):
    data = table()
    fit = hglmm.fit(FORMULA, data, "poisson", method="reml", fix=VALUES, solver=solver)
    for label, cross in (("g", 0.2 * pd.get_dummies(data["g"]).to_numpy().T), ("nugget", 0.1 * np.eye(60))):
        mean, among = joint(data, fit, cross, cross.max() * np.eye(len(cross)), np.zeros((len(cross), 2)))
        np.testing.assert_allclose(
            fit.random_effects(label)[["estimate", "se"]].T, [mean, np.diag(among) ** 0.5], atol=1e-6
        )
    assert fit.random_effects("exponential").index.names == ["x", "y"]


def test_random_effects_list_slopes_and_areas_without_data():
    assert fitted("r ~ z + (1 + z | g)").random_effects().index[:2].tolist() == [("g0", "Intercept"), ("g0", "z")]
    assert fitted("r ~ z + car(node, graph=W)").random_effects("car").index.tolist() == list(range(15))
    assert len(hglmm.fit("r ~ icar(node, graph=W, time=t)", table(), "poisson", context=CONTEXT).random_effects()) == 90


@pytest.mark.parametrize("family", ["gaussian", "gamma", "beta", "zero_inflated_poisson", "negative_binomial"])
def test_limits_for_an_observation_are_quantiles_of_the_predictive_distribution(family):
    fit, new = fitted("r ~ z + (1 | g)", family), layout(4, seed=2).assign(g="new")
    found, rows = fit.predict(new, "observation", alpha=0.2), fit.design.encode(new, ["g"])[0]
    link = predictive_at(fit.design, fit.estimate, rows, exact=True).mixture
    eta = np.column_stack([link.quantile(level) for level in (np.arange(1000) + 0.5) / 1000])
    distribution = fit.design.likelihood.take(slice(4)).as_column().distribution(eta, fit.estimate.record.values)
    for column, level in (("lower", 0.1), ("upper", 0.9)):
        at = found[[column]].to_numpy()
        assert (distribution.cdf(at).mean(axis=1) > level - 1e-3).all()
        assert (distribution.cdf(at - 1e-6).mean(axis=1) < level + 1e-3).all()


def test_simulated_responses_have_the_models_moments():
    data, fit = table(), hglmm.fit(FORMULA, table(family="gaussian"), fix=VALUES | {"residual.variance": 0.2})
    np.testing.assert_allclose(
        np.cov(fit.simulate(20000, seed=0)), covariance(data, data) + 0.3 * np.eye(60), atol=0.04
    )
    np.testing.assert_allclose(fit.simulate(4000, seed=0, conditional=True).mean(axis=1), fit.fittedvalues, atol=0.03)


def test_integration_of_a_linear_model_gives_a_t_interval():
    fit = fitted("r ~ z", "gaussian", 12)
    averaged = hglmm.integrate(fit, priors={"residual.variance": stats.loguniform(1e-6, 1e6)})
    np.testing.assert_allclose(averaged.conf_int(0.1), fit.conf_int(0.1), atol=0.02 * fit.bse.min())
    new = layout(5, seed=1)
    link = fit.predict(new, "link")
    np.testing.assert_allclose(
        averaged.predict(new, "link")["upper"], link["estimate"] + stats.t(10).ppf(0.975) * link["se"], atol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["r ~ z + exponential(x, y)", FORMULA])
def test_integration_agrees_with_the_sampler_and_ignores_units(formula):
    data = table(50, family="gaussian" if formula != FORMULA else "poisson")
    model = hglmm.Model(formula, data, "gaussian" if formula != FORMULA else "poisson")
    averaged, sampled = hglmm.integrate(model.fit()), model.sample(seed=1, chains=2)
    np.testing.assert_allclose(averaged.conf_int(0.2), sampled.conf_int(0.2), atol=0.3 * sampled.bse.max())
    scaled = hglmm.integrate(hglmm.fit(formula, data.assign(x=data["x"] * 1e3, y=data["y"] * 1e3), model.fit().family))
    np.testing.assert_allclose(scaled.conf_int(), averaged.conf_int(), atol=0.01)
    for kind in ("expected", "observation"):
        np.testing.assert_allclose(
            averaged.predict(data[:5], kind)["se"], sampled.predict(data[:5], kind)["se"], rtol=0.25
        )


def test_a_fit_can_go_to_another_process():
    fit = fitted("r ~ z + sar(node, graph=W) + ar1(t)", solver="sparse")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())


def test_quasi_predictions_without_trials_take_the_typical_number():
    data = table(family="binomial").assign(trials=20, r=lambda frame: 8 * frame["r"] + frame["size"])
    fit, new = hglmm.Model(FORMULA, data, "binomial", trials="trials").fit_quasi(), layout(4, seed=2)
    with pytest.warns(hglmm.DataWarning, match="lack 'trials'"):
        pd.testing.assert_frame_equal(fit.predict(new), fit.predict(new.assign(trials=20)))
    pd.testing.assert_frame_equal(fit.predict(new.assign(trials=0)), fit.predict(new.assign(trials=20)))


def test_cloning_predicts_the_fixed_part_with_its_standard_error():
    fit = hglmm.Model("r ~ z", table(), "poisson").fit_cloning(20, draws=400, chains=2, seed=1)
    exact = hglmm.fit("r ~ z", table(), "poisson").bse["Intercept"]
    assert fit.predict({"z": 0}, "link")["se"].item() == pytest.approx(exact, rel=0.1)


def test_new_rows_of_another_kind_or_place_do_not_pass_in_silence():
    data = table().assign(day=lambda frame: pd.Timestamp("2023-05-01") + pd.to_timedelta(frame["t"], "D"))
    fit = hglmm.fit("r ~ day + exponential(x, y)", data, "poisson")
    with pytest.raises(hglmm.InputError, match="'day' held dates"):
        fit.predict(data.assign(day=45047))
    with pytest.warns(hglmm.DataWarning, match="far outside"):
        fit.predict(data.assign(x=data["x"] + 50))


def test_a_row_of_no_weight_and_no_exposure_has_no_prediction():
    data = table().assign(effort=np.arange(60) % 4)
    fit = hglmm.fit("r ~ z + offset(log(effort))", data, "poisson", weights=np.sign(data["effort"]))
    assert fit.fittedvalues.isna().equals(data["effort"].eq(0).rename(None))
    with pytest.warns(hglmm.DataWarning, match="leaves out"):
        assert len(hglmm.aggregate(fit, by=[], draws=10)) == 1


@pytest.mark.parametrize(
    "kind", [lambda t: pd.to_timedelta(t, "D"), lambda t: [pd.Period("2020-01-01") + k for k in t]]
)
def test_marginal_means_hold_durations_and_periods_at_their_mean(kind):
    data = table()
    found, expected = (hglmm.fit("r ~ h + t", rows, "poisson") for rows in (data.assign(t=kind(data["t"])), data))
    pd.testing.assert_frame_equal(hglmm.marginal_means(found, ["h", "h"]), hglmm.marginal_means(expected, "h"))
