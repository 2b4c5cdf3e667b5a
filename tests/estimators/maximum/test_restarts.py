"""Further starts, against the same model written in another way."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hglmm


def proportions_without_noise(seed, n=50):
    """A rough field explains everything, so one maximum has the family's own noise and another has none."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "z": rng.normal(size=n)})
    distances = np.hypot(*(np.subtract.outer(rows[name].to_numpy(), rows[name].to_numpy()) for name in "xy"))
    field = np.linalg.cholesky(np.exp(-distances / 0.05)) @ rng.normal(size=n)
    return rows.assign(share=1 / (1 + np.exp(2 - 1.5 * field)))


@pytest.mark.parametrize("seed", range(4))
def test_a_constant_dispersion_formula_finds_the_maximum_of_the_plain_model(seed):
    rows, formula = proportions_without_noise(seed), "share ~ z + exponential(x, y)"
    with warnings.catch_warnings(action="ignore"):
        plain = hglmm.Model(formula, rows, "beta").fit("ml")
        linked = hglmm.Model(formula, rows, "beta", dispersion="~ 1").fit("ml")
    assert linked.llf == pytest.approx(plain.llf, abs=0.01)


def test_a_field_of_stripes_warns_unless_the_ratio_has_bounds():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.random(80), "y": rng.random(80)})
    rows["r"] = np.sin(20 * rows["x"]) + 0.1 * rng.normal(size=80)
    model = hglmm.Model("r ~ exponential(x, y, anisotropy=True)", rows)
    with pytest.warns(hglmm.ConvergenceWarning, match="all but stripes"):
        assert model.fit().hyperparams["exponential.ratio"] == pytest.approx(0.02)
    with warnings.catch_warnings(action="error"):
        assert model.fit(bounds={"exponential.ratio": (0.2, 1)}).hyperparams["exponential.ratio"] == pytest.approx(0.2)
