"""Counts that an agency has suppressed."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hglmm
from hglmm.analysis.recensoring import censor_like_data

COUNTS = np.random.default_rng(0).poisson(2.5, 200)
IS_HIDDEN = (COUNTS >= 1) & (COUNTS <= 4)


def suppressed(text):
    return pd.DataFrame({"y": np.where(IS_HIDDEN, text, COUNTS.astype(str))})


@pytest.mark.parametrize("text", ["1-4", "1 to 4", "1–4"])
def test_a_range_in_a_cell_is_an_interval(text):
    def loss(mean):
        hidden = stats.poisson.cdf(4, mean) - stats.poisson.cdf(0, mean)
        return -np.where(IS_HIDDEN, np.log(hidden), stats.poisson.logpmf(COUNTS, mean)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.5, 6))
    assert hglmm.fit("y ~ 1", suppressed(text), "poisson").llf == pytest.approx(-best.fun, abs=1e-6)


def test_a_limit_beside_published_zeros_is_warned_of():
    with pytest.warns(hglmm.DataWarning, match="replace those cells by '1 to 4'"):
        hglmm.fit("y ~ 1", suppressed("<5"), "poisson")


def test_simulations_are_suppressed_by_the_same_rule():
    likelihood = hglmm.Model("y ~ 1", suppressed("1-4"), "poisson").design.likelihood
    drawn = np.arange(200.0) % 8
    rows = censor_like_data(likelihood, drawn, {}, np.random.default_rng(0))
    is_hidden = (drawn >= 1) & (drawn <= 4)
    np.testing.assert_array_equal(rows.ends, [np.where(is_hidden, 1, drawn), np.where(is_hidden, 4, drawn)])
