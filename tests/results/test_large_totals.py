"""What large totals do to save work, against the plain way."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import layout

import hglmm
from hglmm.posterior import posterior
from hglmm.results import draws
from hglmm.solvers import dense


def test_paired_draws_in_threads_give_the_gamma_posterior_of_a_total(monkeypatch):
    monkeypatch.setattr(draws, "_LARGE", 0)
    data = layout(150).assign(r=lambda rows: np.random.default_rng(0).poisson(np.exp(2 - 30 * rows["x"] ** 2)))
    fit = hglmm.fit("r ~ s(x) + (1 | g)", data, "poisson")
    total, count = hglmm.aggregate(fit, seed=1).iloc[0], data["r"].sum()
    limits = stats.gamma(count).ppf([0.025, 0.975])
    np.testing.assert_allclose(total, [count, count**0.5, *limits], atol=0.2 * count**0.5)


def test_a_grid_for_each_year_predicts_as_its_rows_do_one_year_at_a_time(monkeypatch):
    data = layout(200).assign(r=lambda rows: np.random.default_rng(0).poisson(np.exp(1 + np.sin(5 * rows["x"]))))
    fix = {f"exponential{k}.{name}": 0.3 for k in ("", "_2") for name in ("variance", "range")}
    fit = hglmm.fit("r ~ exponential(x, y) + exponential(x, y, by=g)", data, "poisson", method="reml", fix=fix)
    grid = layout(400, 1)[["x", "y"]].merge(data[["g"]].drop_duplicates(), how="cross")
    apart = pd.concat([fit.predict(rows[:60], "link") for _, rows in grid.groupby("g")])
    monkeypatch.setattr(dense.DenseFactor, "explained", None)  # The grid must go by pieces.
    assert fit.predict(grid, "link").loc[apart.index].to_numpy() == pytest.approx(apart.to_numpy(), abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "delta_gamma"},
        {"family": "zero_inflated_poisson", "zero": "~ x"},
        {"family": "gaussian", "dispersion": "~ (1 | g)"},
    ],
)
def test_paired_draws_by_chunks_give_the_totals_of_plain_draws(monkeypatch, options):
    rng, data = np.random.default_rng(0), layout(200)
    data["r"] = rng.poisson(np.exp(1.5 + np.sin(5 * data["x"]))) * (rng.random(200) < 0.8)
    fit = hglmm.fit("r ~ exponential(x, y)", data, **options)
    new = layout(90, 1).assign(band=lambda rows: rows["y"] > 0.5)
    plain = hglmm.aggregate(fit, new, "band", kind="observation", seed=1)
    monkeypatch.setattr(draws, "_LARGE", 0)
    monkeypatch.setattr(posterior, "_CACHED_ROWS", 30)
    paired = hglmm.aggregate(fit, new, "band", kind="observation", seed=2, draws=4001)
    assert (paired - plain).div(plain["se"], axis=0).abs().max(axis=None) < 0.25


def test_the_mean_of_a_hurdle_is_that_of_its_draws():
    rng, data = np.random.default_rng(0), layout(200)
    data["r"] = rng.gamma(3, np.exp(np.sin(5 * data["x"]))) * (rng.random(200) < data["y"])
    fit, new = hglmm.fit("r ~ exponential(x, y)", data, "delta_gamma"), layout(12, 1)
    drawn, expected = fit.predict_draws(new, 20_000, kind="response", seed=1), fit.predict(new, "expected")
    np.testing.assert_allclose(expected["estimate"], drawn.mean(axis=1), rtol=0.02)
    np.testing.assert_allclose(expected["se"], drawn.std(axis=1), rtol=0.05)
