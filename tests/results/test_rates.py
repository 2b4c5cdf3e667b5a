"""Rates and relative risks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import districts, table

import hglmm

RESULTS = ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize(
    ("family", "link"), [("poisson", None), ("tweedie", None), ("delta_gamma", None), ("delta_gamma", "poisson")]
)
@pytest.mark.parametrize("kind", ["response", "expected"])
def test_a_rate_is_the_prediction_at_that_exposure(family, link, kind):
    data = table()
    fit = hglmm.fit("r ~ z + offset(log(size))", data, family, link=link)
    expected = fit.predict(data.assign(size=10), kind, above=4)
    assert_allclose(fit.predict(kind=kind, per=10, above=4), expected, rtol=1e-4, atol=1e-7)


def test_a_groups_relative_risk_has_the_gamma_posterior_of_its_total():
    data = districts()[0]
    fit = hglmm.fit("deaths ~ 0 + district + offset(log(expected))", data, "poisson")
    found, sums = hglmm.aggregate(fit, by="district", per=1, above=1, seed=1), data.groupby("district").sum()
    exact = stats.gamma(sums["deaths"], scale=1 / sums["expected"])
    ends = np.column_stack([exact.mean(), exact.std(), exact.ppf(0.025), exact.ppf(0.975)])
    assert (np.abs(found[RESULTS] - ends).max(axis=1) < 0.35 * exact.std()).all()
    assert_allclose(found["probability"], exact.sf(1), atol=0.04)


def test_aicc_counts_the_rows_that_weights_repeat():
    counted = pd.DataFrame({"y": [0, 1, 0, 1], "arm": list("aabb"), "n": [12, 8, 5, 15]})
    repeated = counted.loc[counted.index.repeat(counted["n"])]
    tables = [
        hglmm.anova(*(hglmm.fit(formula, data, "poisson", **options) for formula in ("y ~ 1", "y ~ arm")))
        for data, options in ((counted, {"weights": "n"}), (repeated, {}))
    ]
    assert_allclose(*(one[["aicc", "weight"]] for one in tables))


def test_a_model_with_no_row_to_spare_gets_no_weight():
    data = pd.DataFrame({"y": [3, 5, 9], "z": [0, 1, 2]})
    found = hglmm.anova(hglmm.fit("y ~ 1", data, "poisson"), hglmm.fit("y ~ z", data, "poisson"))
    assert list(found["weight"]) == [1, 0] and found["aicc"].iloc[1] == np.inf


def test_an_exposure_that_is_also_the_weights_is_warned_of():
    fit = hglmm.fit("r ~ z + offset(log(size))", table(), "poisson")
    with pytest.warns(hglmm.DataWarning, match="counts twice"):
        hglmm.aggregate(fit, weights="size", draws=2)
