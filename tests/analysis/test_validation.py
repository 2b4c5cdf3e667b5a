import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist
from support import CONTEXT, ROADS, fitted, layout, table

import hglmm

FORMULA = "r ~ z + exponential(x, y) + (1 | g)"


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(("family", "tolerance"), [("gaussian", 1e-6), ("poisson", 0.06), ("binomial", 0.06)])
def test_leave_one_out_agrees_with_refits(family, tolerance, solver):
    data, fit = table(80, family=family), fitted(FORMULA, family, solver=solver)
    found = hglmm.cross_validate(fit).predictions
    for row in range(0, 80, 9):
        refit = hglmm.fit(FORMULA, data.drop(row), family, fix=fit.hyperparams)
        link = refit.predict(data.loc[[row]], "link").iloc[0]
        assert found.loc[row, "link"] == pytest.approx(link["estimate"], abs=tolerance * link["se"])
        assert found.loc[row, "link_se"] == pytest.approx(link["se"], rel=tolerance)
    # The density is that of the last of those rows, averaged over the refit's posterior.
    eta = refit.predict_draws(data.loc[[row]], 40_000, "link", seed=0).to_numpy()[0]
    own = fit.design.likelihood.take([row]).log_density(eta, fit.estimate.record.values)
    assert found["log_density"][row] == pytest.approx(np.log(np.exp(own).mean()), abs=0.02)


def test_folds_are_real_refits_with_their_offsets_and_trials():
    data = hglmm.simulate(
        "r ~ z + (1 | g)", layout(80), "binomial", trials="size", params=[0, 1], hyperparams={"g.variance": 1}, seed=1
    )
    formula = "r ~ z + offset(x) + (1 | g)"
    result = hglmm.cross_validate(hglmm.fit(formula, data, "binomial", trials="size"), "h")
    refit = hglmm.fit(formula, data[data["h"] == "b"], "binomial", trials="size")
    expected = refit.predict(data[data["h"] == "a"], "observation")
    np.testing.assert_allclose(result.predictions.loc[expected.index, expected.columns], expected, rtol=2e-3)
    assert result.scores["rmse"] == pytest.approx(((data["r"] - result.predictions["estimate"]) ** 2).mean() ** 0.5)


def test_groups_and_blocks_stay_whole_and_auc_is_mann_whitney():
    data, fit = table(80, family="binomial"), fitted("r ~ z", "binomial")
    grouped = hglmm.cross_validate(fit, 4, group="g", seed=0)
    assert (grouped.predictions["fold"].groupby(data["g"]).nunique() == 1).all()
    folds = hglmm.cross_validate(fit, 2, block=0.5, coords=["x", "y"], seed=0).predictions["fold"]
    assert (folds.groupby([data[name] - data[name].min() < 0.5 for name in "xy"]).nunique() == 1).all()
    ones, zeros = (grouped.predictions["estimate"][data["r"] == value] for value in (1, 0))
    assert grouped.scores["auc"] == pytest.approx(stats.mannwhitneyu(ones, zeros)[0] / len(ones) / len(zeros))


def test_a_level_that_only_one_fold_has_is_not_predicted():
    data = table().assign(kind=["rare"] + ["a", "b"] * 29 + ["a"], r=lambda frame: frame["r"] + 1)
    for folds in (None, 3):
        with pytest.warns(hglmm.DataWarning, match="1 row cannot be predicted"):
            result = hglmm.cross_validate(hglmm.fit("r ~ kind", data, "poisson"), folds, seed=0)
        assert result.predictions["estimate"].isna().tolist() == [True] + [False] * 59


def test_the_bootstrap_recovers_the_standard_errors_and_counts_failures():
    fit = fitted("r ~ z + offset(x)")
    np.testing.assert_allclose(hglmm.bootstrap(fit, 300, seed=0).summary["se"], fit.bse, rtol=0.13)
    rare = hglmm.fit("r ~ 1", {"r": [1] + [0] * 9}, "binomial")
    with pytest.warns(hglmm.ConvergenceWarning, match="refits failed"):
        result = hglmm.bootstrap(rare, 20, seed=0)
    assert result.failed == 20 - len(result.draws) > 0


@pytest.mark.slow
def test_processes_and_threads_give_the_serial_numbers():
    fit = fitted("r ~ z + car(node, graph=W)")
    serial = hglmm.bootstrap(fit, 4, seed=3).draws
    pd.testing.assert_frame_equal(hglmm.bootstrap(fit, 4, seed=3, n_jobs=2).draws, serial, check_exact=True)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(hglmm.bootstrap(fit, 4, seed=3, executor=pool).draws, serial, check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_cluster_gives_the_serial_numbers_though_a_worker_stops():
    from distributed import Client, LocalCluster

    fit = fitted("r ~ z + (1 | g)")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(hglmm.profile(fit, executor=client), hglmm.profile(fit), check_exact=True)
        before, unfinished = len(cluster.scheduler.transition_log), []

        def stop_a_worker():
            while sum(step[2] == "memory" for step in list(cluster.scheduler.transition_log)[before:]) < 10:
                time.sleep(0.01)
            unfinished.extend(task for task in list(cluster.scheduler.tasks.values()) if task.state != "memory")
            next(iter(cluster.workers.values())).process.process._process.kill()

        stopper = threading.Thread(target=stop_a_worker, daemon=True)
        stopper.start()
        found = hglmm.bootstrap(fit, 100, seed=1, executor=client).draws
        stopper.join()
    assert unfinished
    pd.testing.assert_frame_equal(found, hglmm.bootstrap(fit, 100, seed=1).draws, check_exact=True)


def test_the_variogram_is_the_mean_of_half_squared_differences():
    data, fit = table(80), fitted("r ~ z")
    found = hglmm.variogram(fit, ["x", "y"], bins=4, max_distance=0.4)
    halves = pdist(fit.residuals("pearson").to_numpy()[:, None]) ** 2 / 2
    expected = (
        pd.Series(halves).groupby(pd.cut(pdist(data[["x", "y"]]), [-1, 0.1, 0.2, 0.3, 0.4]), observed=True).mean()
    )
    np.testing.assert_allclose(found["semivariance"], expected)
    marginal = hglmm.variogram(fitted("r ~ z + exponential(x, y)", "gaussian", 300), kind="marginal")
    np.testing.assert_allclose(marginal["semivariance"], marginal["fitted"], rtol=0.3)


def test_morans_i_is_its_formula_and_finds_a_field():
    data, fit = table(80), fitted("r ~ z")
    links = np.zeros((15, 15))
    links[ROADS["from"], ROADS["to"]] = 1
    links = (links + links.T)[:12, :12]
    means = fit.residuals("pearson").groupby(data["node"]).mean().to_numpy()
    centred = means - means.mean()
    expected = centred @ (links / links.sum(axis=1, keepdims=True)) @ centred / (centred @ centred)
    assert hglmm.moran(fit, CONTEXT["W"], "node", seed=0)["statistic"] == pytest.approx(expected)
    assert hglmm.moran(fitted("r ~ z", n=300), coords=["x", "y"], seed=0)["pvalue"] < 0.01


def test_leave_one_out_of_pql_equals_refits_of_its_pseudo_data():
    data, formula = table(50), "r ~ z + (1 | g)"
    fit = hglmm.Model(formula, data, "poisson").fit_pql()
    pseudo = data.assign(r=np.log(fit.fittedvalues) + fit.residuals("working"), w=fit.fittedvalues)
    found = hglmm.cross_validate(fit).predictions
    for row in range(6):
        refit = hglmm.fit(formula, pseudo.drop(row), weights="w", fix={**fit.hyperparams, "residual.variance": 1})
        expected = refit.predict(data.loc[[row]], "link").iloc[0, :2]
        np.testing.assert_allclose(found.loc[row, ["link", "link_se"]], expected, rtol=1e-4)


def test_leave_one_out_of_the_marginal_quasi_likelihood_is_near_real_refits():
    data, formula = table(50), "r ~ z + (1 | g) + nugget()"
    fit = hglmm.Model(formula, data, "poisson").fit_quasi()
    found = hglmm.cross_validate(fit).predictions
    for row in range(6):
        refit = hglmm.Model(formula, data.drop(row), "poisson").fit_quasi(fix=fit.hyperparams)
        expected = refit.predict(data.loc[[row]], "link").iloc[0]
        assert found.loc[row, "link"] == pytest.approx(expected["estimate"], abs=0.1 * expected["se"])
        assert found.loc[row, "link_se"] == pytest.approx(expected["se"], rel=0.05)


def test_weights_that_count_rows_are_not_resampled_in_silence():
    fit = hglmm.fit("r ~ z", table().assign(w=10), "poisson", weights="w")
    with pytest.raises(hglmm.InputError, match="Repeat the rows"):
        hglmm.bootstrap(fit)
    with pytest.warns(hglmm.DataWarning, match="all of its weight"):
        hglmm.cross_validate(fit)
    mean, new = fit.predict(kind="expected"), fit.predict(kind="observation")
    np.testing.assert_allclose(new["se"] ** 2, mean["estimate"] + mean["se"] ** 2)


def test_bootstrapped_angles_stay_beside_the_estimate():
    formula, truth = "r ~ exponential(x, y, anisotropy=True)", {"exponential.range": 1, "exponential.ratio": 0.1}
    truth |= {"exponential.variance": 1, "residual.variance": 0.01}
    data = hglmm.simulate(formula, layout(), params=[0], hyperparams=truth | {"exponential.angle": 0}, seed=1)
    found = hglmm.bootstrap(hglmm.fit(formula, data, fix=truth), 12, seed=0)
    angles = found.draws["exponential.angle"]
    assert angles.std() < 0.2 and not angles.between(0, np.pi).all()
