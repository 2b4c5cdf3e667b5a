import numpy as np
import pytest
from support import assert_same_fit, fitted, read, table

import hglmm

FORMULA = "r ~ z + exponential(x, y) + nugget()"


def test_errors_and_predictions_are_the_papers_equations_9_11_and_12():
    data, new = table(50), table(8, seed=3)
    fit = hglmm.fit(FORMULA, data, "poisson", method="reml", fix={"nugget.variance": 0.1})
    variance, reach, nugget = fit.hyperparams

    def kernel(a, b):
        return variance * np.exp(-np.hypot(*(a[[c]].to_numpy() - b[c].to_numpy() for c in "xy")) / reach)

    X, U = (np.column_stack([np.ones(len(frame)), frame["z"]]) for frame in (data, new))
    precision, cross = np.linalg.inv(kernel(data, data) + nugget * np.eye(50)), kernel(new, data)
    naive = np.linalg.inv(X.T @ precision @ X)
    gls = naive @ X.T @ precision
    w = fit.predict(kind="link")["estimate"].to_numpy()
    error = np.linalg.inv(np.diag(np.exp(w)) + precision - precision @ X @ gls)
    np.testing.assert_allclose(fit.params, gls @ w, rtol=1e-6)
    np.testing.assert_allclose(fit.bse_naive**2, np.diag(naive), rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params(), gls @ error @ gls.T + naive, rtol=1e-6)
    left_over = U - cross @ precision @ X
    kriging = left_over @ gls + cross @ precision
    eleven = variance + nugget + np.diag(left_over @ naive @ left_over.T - cross @ precision @ cross.T)
    found = fit.predict(new, "link")
    np.testing.assert_allclose(found["estimate"], kriging @ w, rtol=1e-6)
    np.testing.assert_allclose(found["se"] ** 2, eleven + np.diag(kriging @ error @ kriging.T), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(new, "link", corrected=False)["se"] ** 2, eleven, rtol=1e-6)


def test_naive_errors_are_zero_where_the_covariance_does_not_reach():
    fit = fitted("r ~ z + (1 | g)")
    np.testing.assert_allclose(fit.bse_naive, [np.sqrt(fit.hyperparams.iloc[0] / 8), 0], atol=1e-5)


def test_balanced_groups_give_the_analysis_of_variance_estimates():
    data = table(80, family="gaussian")
    fit = hglmm.fit("r ~ 1 + (1 | g)", data)
    within, between = data.groupby("g")["r"].var().mean(), 10 * data.groupby("g")["r"].mean().var()
    np.testing.assert_allclose(fit.hyperparams, [(between - within) / 10, within], rtol=1e-4)
    limits = within * np.exp(np.array([-1, 1]) * 1.959964 * np.sqrt(2 / 72))
    np.testing.assert_allclose(fit.hyper_conf_int().loc["residual.variance"], limits, rtol=1e-3)
    assert fit.aic == pytest.approx(-2 * fit.llf + 6) and fit.bic == pytest.approx(-2 * fit.llf + 3 * np.log(80))


def test_fix_start_and_bounds():
    model = hglmm.Model("r ~ z + exponential(x, y)", table(80), "poisson")
    free = model.fit()
    assert_same_fit(free, model.fit(start={"exponential.range": 1.5, "exponential.variance": 3}))
    cap = free.hyperparams["exponential.range"] / 2
    bounded, fixed = model.fit(bounds={"exponential.range": (None, cap)}), model.fit(fix={"exponential.range": cap})
    assert_same_fit(bounded, fixed)
    assert bounded.hyperparams["exponential.range"] == cap and "bound that you set" in bounded.notes[0]
    assert fixed.n_params == free.n_params - 1 and fixed.hyper_conf_int().loc["exponential.range"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"exponential.rnage": 1}}, "Did you mean 'exponential.range'"),
        ({"fix": {"exponential.range": -1}}, "must lie in"),
        ({"start": {"exponential.range": "far"}}, "must be a number"),
        ({"bounds": {"exponential.range": (2, 1)}}, "wrong order"),
        ({"bounds": {"exponential.range": (1, 2)}, "start": {"exponential.range": 3}}, "outside its bounds"),
        ({"method": "REML"}, "Did you mean 'reml'"),
        ({"method": "ml-gls"}, "full rank"),
        ({"metod": "ml"}, "Did you mean 'method'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.fit("r ~ z + exponential(x, y)", table(), "poisson", **options)


def test_whole_weights_equal_repeated_rows_and_zero_weights_equal_none():
    data = table(60).assign(w=lambda frame: frame["size"] % 3)
    weighted = hglmm.fit("r ~ z + (1 | g)", data, "poisson", weights="w")
    assert_same_fit(weighted, hglmm.fit("r ~ z + (1 | g)", data.loc[data.index.repeat(data["w"])], "poisson"))
    assert weighted.nobs == (data["w"] > 0).sum() and weighted.fittedvalues.notna().all()


def test_the_maximum_where_a_nugget_takes_the_familys_noise_is_found():
    formula = "r ~ z + nugget()"
    truth = {"nugget.variance": 1.5, "family.shape": 1.5}
    data = hglmm.simulate(formula, table(200), "gamma", params=[0, 0.5], hyperparams=truth, seed=5)
    model = hglmm.Model(formula, data, "gamma")
    # With no noise of its own, the gamma model is a normal one for the logarithms.
    lognormal = hglmm.fit("log(r) ~ z", data, method="ml").llf - np.log(data["r"]).sum()
    assert model.fit("ml", restarts=False).llf < lognormal - 0.5
    assert model.fit("ml").llf == pytest.approx(lognormal, abs=1e-3)


@pytest.mark.slow
def test_further_starts_leave_the_best_ones_mode_in_place():
    # With so little noise in a density that is not concave, a mode sought from afar ends in the wrong place.
    data = read("several_modes")
    formula = "count ~ z + exponential(x, y, anisotropy=True)"
    with pytest.warns(hglmm.ConvergenceWarning, match="all but stripes"):
        fit = hglmm.fit(formula, data, "inverse_gaussian", method="ml")
    assert fit.converged and np.isfinite(fit.bse).all()
    assert fit.llf >= hglmm.fit(formula, data, "inverse_gaussian", method="ml", restarts=False).llf
