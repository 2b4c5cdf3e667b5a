"""What large totals do to save work, against the plain way."""

import numpy as np
import pandas as pd
import pytest
from support import layout

import hglmm
from hglmm.results import draws


def test_paired_draws_in_threads_give_the_gamma_posterior_of_a_total(monkeypatch):
    monkeypatch.setattr(draws, "_LARGE", 0)
    data = layout(150).assign(r=lambda rows: np.random.default_rng(0).poisson(np.exp(2 - 30 * rows["x"] ** 2)))
    fit = hglmm.fit("r ~ s(x) + (1 | g)", data, "poisson")
    total, count = hglmm.aggregate(fit, seed=1).iloc[0], data["r"].sum()
    reach = 1.96 * count**0.5
    np.testing.assert_allclose(total, [count, count**0.5, count - reach, count + reach], atol=0.2 * count**0.5)


def test_a_grid_for_each_year_predicts_as_its_rows_do_one_year_at_a_time():
    data = layout(200).assign(r=lambda rows: np.random.default_rng(0).poisson(np.exp(1 + np.sin(5 * rows["x"]))))
    fix = {f"exponential{k}.{name}": 0.3 for k in ("", "_2") for name in ("variance", "range")}
    fit = hglmm.fit("r ~ exponential(x, y) + exponential(x, y, by=g)", data, "poisson", method="reml", fix=fix)
    grid = layout(400, 1)[["x", "y"]].merge(data[["g"]].drop_duplicates(), how="cross")
    apart = pd.concat([fit.predict(rows[:60], "link") for _, rows in grid.groupby("g")])
    assert fit.predict(grid, "link").loc[apart.index].to_numpy() == pytest.approx(apart.to_numpy(), abs=1e-8)
