"""Population averages, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import fitted, layout, numeric_gradient, table

import hglmm


def test_under_a_log_link_they_are_lognormal_means_with_the_delta_methods_error():
    fit, data = fitted("r ~ z + h + (1 | g)", method="ml"), table(80)

    def averages(point):
        intercept, slope, effect, variance = point
        return np.exp(intercept + np.array([0, effect]) + variance / 2) * np.exp(slope * data["z"]).mean()

    order = [list(fit.params.index).index(name) for name in ("Intercept", "z", "h[T.b]")]
    point, basis = np.append(fit.params.iloc[order], fit.hyperparams), np.eye(4)
    basis[:3, :3] = fit.estimate.basis[order]
    slopes = numeric_gradient(averages, point).T @ basis
    found = hglmm.average_effects(fit, "h")
    np.testing.assert_allclose(found["estimate"], averages(point))
    np.testing.assert_allclose(
        found["se"] ** 2, np.diag(slopes @ fit.estimate.covariance_with(["g.variance"]) @ slopes.T), rtol=1e-4
    )
    ratio = hglmm.average_effects(fit, "h", contrast="ratio").iloc[0]
    expected = fit.tidy().set_index("term").loc["h[T.b]"]
    np.testing.assert_allclose(
        ratio[["estimate", "pvalue"]], [np.exp(-expected["estimate"]), expected["pvalue"]], rtol=1e-4
    )
    slope = hglmm.average_effects(fit, "z")["estimate"].item()
    assert slope == pytest.approx(point[1] * np.exp(point[3] / 2) * fit.predict(terms=[])["estimate"].mean(), rel=1e-5)


def test_prevalences_integrate_over_random_slopes_within_each_group_of_rows():
    data = table(300, family="binomial").assign(late=lambda rows: rows["t"] > 3)
    values = {"g.variance": 2.0, "g.variance[z]": 0.5}
    fit = hglmm.fit("r ~ z + h + (1 + z || g)", data, "binomial", fix=values)
    nodes = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    found = hglmm.average_effects(fit, "h", by="late")
    for (late, level), estimate in found["estimate"].items():
        rows = data[data["late"] == late].assign(h=level)
        eta = fit.predict(rows, "link", terms=[])[["estimate"]].to_numpy()
        assert estimate == pytest.approx(
            special.expit(eta + np.sqrt(2 + 0.5 * rows[["z"]].to_numpy() ** 2) * nodes).mean(), abs=1e-4
        )
    differences = hglmm.average_effects(fit, "h", by="late", contrast="difference")["estimate"]
    np.testing.assert_allclose(differences, -found["estimate"].unstack().diff(axis=1)["b"])
    assert "average_effects" in repr(hglmm.marginal_means(fit, "h"))
    assert type(hglmm.marginal_means(fit, "h", kind="link")) is pd.DataFrame


def test_in_a_linear_model_with_a_smooth_they_are_the_predictions():
    fit = fitted("r ~ h + s(x, k=6)", "gaussian")
    found = hglmm.average_effects(fit, "x", at={"x": [0.2, 0.8], "h": "a"})
    expected = fit.predict({"x": [0.2, 0.8], "h": ["a", "a"]})
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize("family", ["hurdle_poisson", "zero_inflated_poisson", "ordinal"])
def test_with_several_predictors_they_are_the_means_of_simulated_responses(family):
    fit, new = fitted("r ~ z + h + (1 | g)", family, 200), layout(20, seed=4)
    found = hglmm.average_effects(fit, "h", new=new.drop(columns="g"))
    for level, estimate in found["estimate"].items():
        drawn = fit.simulate(1500, new=new.assign(h=level, g=[f"new{k}" for k in range(20)]), seed=1)
        assert estimate == pytest.approx(drawn.to_numpy(float).mean(), rel=0.03)


@pytest.mark.parametrize("family", ["zero_inflated_poisson", "hurdle_poisson", "ordinal"])
def test_without_latent_terms_one_rows_error_is_that_of_its_prediction(family):
    fit, row = fitted("r ~ z + h", family, 200), pd.DataFrame({"z": [0.5], "h": ["b"]})
    np.testing.assert_allclose(
        hglmm.average_effects(fit, "h", new=row).loc["b", ["estimate", "se"]], fit.predict(row).iloc[0, :2], rtol=0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "g"}, "Unknown column of the fixed part"),
        ({"variable": "z", "contrast": "ratio"}, "no levels to compare"),
        ({"variable": "h", "contrast": "odds_ratio"}, "of probabilities"),
        ({"variable": "h", "new": {"z": [1.0, None]}}, "no prediction for row 1"),
    ],
)
def test_what_has_no_average_is_refused(options, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.average_effects(fitted("r ~ z + h + (1 | g)"), **options)
