"""Every analysis takes η to the response in one way, with the error of the family's own parameters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP
from support import layout, table

import hglmm


@cache
def inflated():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.poisson(20, 400) * (rng.random(400) > 0.4)})


@pytest.mark.filterwarnings("ignore::hglmm.ConvergenceWarning")
@pytest.mark.parametrize("estimator", ["ml", "reml", "integrate", "sample"])
def test_the_mean_of_inflated_counts_has_the_error_of_a_mean(estimator, tmp_path):
    model = hglmm.Model("y ~ 1", inflated(), "zero_inflated_poisson")
    fit = (
        model.sample(draws=400, chains=2, seed=0)
        if estimator == "sample"
        else model.fit("ml" if estimator == "ml" else "reml")
    )
    hglmm.save(hglmm.integrate(fit) if estimator == "integrate" else fit, tmp_path / "a.fit")
    fit, error = hglmm.load(tmp_path / "a.fit"), stats.sem(inflated()["y"])
    rows = [fit.predict(inflated()[:1], kind) for kind in ("response", "expected")]
    for row in (*rows, hglmm.aggregate(fit, average=True, seed=0)):
        assert row["se"].item() == pytest.approx(error, rel=0.1 if estimator == "sample" else 0.04)
        assert (row["upper"] - row["lower"]).item() == pytest.approx(3.92 * error, rel=0.12)


def test_a_truncated_mean_has_the_delta_methods_error():
    data = table(300, family="truncated_negative_binomial")
    fit, matrix = (
        hglmm.fit("r ~ h", data, "truncated_negative_binomial"),
        np.column_stack([np.ones(300), data["h"] == "b"]),
    )
    peer = TruncatedLFNegativeBinomialP(data["r"].to_numpy(), matrix).fit(disp=0, method="bfgs", gtol=1e-7, maxiter=500)

    def means(params):
        mean = np.exp([params[0], params[0] + params[1]])
        return mean / (1 - (1 + params[2] * mean) ** (-1 / params[2]))

    slopes = np.array([(means(peer.params + step) - means(peer.params - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    expected = np.sqrt(np.diag(slopes.T @ peer.cov_params() @ slopes))
    for found in (fit.predict({"h": ["a", "b"]}), hglmm.marginal_means(fit, "h")):
        np.testing.assert_allclose(found["se"], expected, rtol=0.01)
    np.testing.assert_allclose(fit.predict({"h": ["a"]}, "link")["se"], peer.bse[0], rtol=0.01)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("family", ["zero_inflated_negative_binomial", "truncated_poisson"])
def test_marginal_means_agree_with_predictions(family, solver):
    fit = hglmm.fit("r ~ h + (1 | g)", table(200, family=family), family, solver=solver)
    means, predicted = hglmm.marginal_means(fit, "h", df=1e9), fit.predict({"h": ["a", "b"]}, terms=[])
    np.testing.assert_allclose(means[predicted.columns], predicted, rtol=1e-6)


@pytest.mark.parametrize("formula", ["route / drug", "route + drug", "route / drug + h"])
def test_nested_levels_are_averaged_within_their_nest(formula):
    data = table(100).assign(
        drug=list("abcde") * 20, route=["oral", "oral", "oral", "iv", "iv"] * 20, h=list("aaaaabbbbb") * 10
    )
    data = data if "h" in formula else data[3:]
    fit, cells = hglmm.fit(f"r ~ {formula}", data), data.groupby(["route", "drug"])["r"].mean()
    np.testing.assert_allclose(hglmm.marginal_means(fit, "route")["estimate"], cells.groupby("route").mean())
    np.testing.assert_allclose(hglmm.marginal_means(fit, "drug")["estimate"], cells.droplevel(0).sort_index())


def test_tukeys_family_is_the_means_that_exist():
    data = table(120).assign(a=list("aabc") * 30, b=list("xyxy") * 30)
    with pytest.warns(hglmm.DataWarning, match="is NaN"):
        found = hglmm.marginal_means(hglmm.fit("r ~ a * b", data), ["a", "b"], pairwise=True).dropna()
    expected = stats.tukey_hsd(*(rows["r"] for _, rows in data.groupby(["a", "b"])))
    np.testing.assert_allclose(found["pvalue"], expected.pvalue[np.triu_indices(4, 1)], atol=1e-6)


def test_simulating_says_that_it_ignores_weights_that_count_rows():
    with pytest.warns(hglmm.DataWarning, match="one is drawn for each row"):
        hglmm.fit("r ~ z", table(), "poisson", weights="size").simulate()
    hglmm.fit("r ~ z", table(), weights="size").simulate()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_variogram_of_a_sound_model_follows_its_line(family):
    formula, values = "r ~ z + exponential(x, y)", {"exponential.variance": 0.6, "exponential.range": 0.08}
    tables = []
    for seed in range(6):
        data = hglmm.simulate(formula, layout(400), family, params=[-0.3, 0.4], hyperparams=values, seed=seed)
        tables.append(hglmm.variogram(hglmm.fit(formula, data, family, restarts=False), kind="marginal"))
    found = pd.concat(tables)
    assert (found["semivariance"] / found["fitted"]).mean() == pytest.approx(1, abs=0.05)
    assert found["semivariance"].between(found["lower"], found["upper"]).mean() > 0.9
    wrong = hglmm.variogram(hglmm.fit("r ~ z", data, family), kind="marginal")
    assert family == "binomial" or (wrong["semivariance"] > wrong["upper"]).mean() > 0.5


@pytest.mark.filterwarnings("ignore::hglmm.ConvergenceWarning")
def test_draws_have_names_that_arviz_takes():
    fit = hglmm.Model("r ~ I(z / size) + draw", table().assign(draw=lambda rows: rows["x"]), "poisson").sample(
        draws=20, chains=1, seed=0
    )
    assert list(fit.to_arviz()) == ["Intercept", "I(z ÷ size)", "draw_"]
    assert list(fit.draws.columns) == list(fit.diagnostics.index) == list(fit.params.index)
