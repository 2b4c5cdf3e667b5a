"""Further starts, against the same model written in another way."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import read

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


def test_two_fields_find_their_roles():
    rng, formula = np.random.default_rng(5), "r ~ exponential(x, y) + exponential(x, y, time=year)"
    rows = pd.DataFrame(rng.random((500, 2)) * [4, 1], columns=["x", "y"]).assign(year=rng.integers(8, size=500))
    truth = {"exponential.variance": 1, "exponential.range": 1e-4}
    truth |= {"exponential_2.variance": 4, "exponential_2.range": 0.5, "exponential_2.time_rho": 0.8}
    model = hglmm.Model(
        formula, hglmm.simulate(formula, rows, "poisson", params=[2], hyperparams=truth, seed=5), "poisson"
    )
    from_truth = model.fit("reml", start=truth | {"exponential.range": 0.003}, restarts=False)
    assert model.fit("reml", restarts=False).llf < from_truth.llf - 3
    assert model.fit("reml").llf == pytest.approx(from_truth.llf, abs=0.01)


def test_a_rugged_field_finds_a_narrow_maximum_at_the_spacing_of_the_data():
    model = hglmm.Model("count ~ z + f + spherical(x, y)", read("narrow_maximum"))
    on_grid = [model.fit(fix={"spherical.range": reach}, restarts=False).llf for reach in np.geomspace(0.02, 2, 60)]
    assert model.fit().llf > max(on_grid) - 1e-3 > model.fit(restarts=False).llf + 0.05


def test_a_range_far_beyond_the_data_gets_a_note():
    rows = proportions_without_noise(0)
    fit = hglmm.fit("share ~ exponential(x, y)", rows)
    space = fit.estimate.block_estimates[0].space
    notes = [space.edge_notes({**fit.hyperparams, "exponential.range": reach}) for reach in (5, 20)]
    assert ["10 times the extent" in " ".join(one) for one in notes] == [False, True]


def test_a_field_of_stripes_warns_unless_the_ratio_has_bounds():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.random(80), "y": rng.random(80)})
    rows["r"] = np.sin(20 * rows["x"]) + 0.1 * rng.normal(size=80)
    model = hglmm.Model("r ~ exponential(x, y, anisotropy=True)", rows)
    with pytest.warns(hglmm.ConvergenceWarning, match="all but stripes"):
        assert model.fit().hyperparams["exponential.ratio"] == pytest.approx(0.02)
    with warnings.catch_warnings(action="error"):
        assert model.fit(bounds={"exponential.ratio": (0.2, 1)}).hyperparams["exponential.ratio"] == pytest.approx(0.2)
