"""The pilot fit, which gives a large model its starting values."""

from functools import cache

import numpy as np
import pytest
from support import layout

import hglmm
from hglmm.estimators.maximum import laplace_search, pilot
from hglmm.estimators.maximum.policy import POLICY

FORMULA = "r ~ z + exponential(x, y)"


@cache
def survey(variance=1.0):
    values = {"exponential.variance": variance, "exponential.range": 0.2}
    return hglmm.simulate(FORMULA, layout(360), "poisson", params=[2, 0.5], hyperparams=values, seed=0)


def fitted(data, **options):
    return hglmm.fit(FORMULA, data, "poisson", solver="dense", approximation="laplace", restarts=False, **options)


@pytest.fixture
def small_pilots(monkeypatch):
    """Lets 360 rows count as a large model."""
    monkeypatch.setitem(vars(POLICY), "pilot_fewest_rows", 100)


@pytest.fixture
def starts(monkeypatch):
    """For each search of all the rows, the values that it started from, and those it would have had with no pilot."""
    seen = []

    def record(run, space, method):
        values = pilot.starting_values(run, space, method)
        seen.append((values, space.start))
        return values

    monkeypatch.setattr(laplace_search, "starting_values", record)
    return seen


def test_its_rows_do_not_depend_on_the_order_of_the_table():
    chosen = []
    for data in (survey(), survey().sample(frac=1, random_state=1)):
        rows = pilot.pilot_rows(fitted(data).estimate.problem, 100)
        chosen.append(data.index[rows].tolist())
    assert chosen[0] == chosen[1]
    assert len(set(chosen[0])) == 100


@pytest.mark.usefixtures("small_pilots")
def test_its_values_are_near_those_of_the_full_fit(starts):
    fit = fitted(survey())
    assert fit.history["step"].tolist() == ["pilot", "search"]
    assert fit.history["next"][0] == "The estimates from these 100 rows are the next start."
    values, usual = starts[0]
    assert values != usual
    for name, estimate in fit.hyperparams.items():
        assert 0.5 < values[name] / estimate < 2


def test_it_does_not_change_the_maximum(monkeypatch):
    without = fitted(survey())
    monkeypatch.setitem(vars(POLICY), "pilot_fewest_rows", 100)
    fit = fitted(survey())
    assert fit.history["step"][0] == "pilot"
    assert fit.llf == pytest.approx(without.llf, abs=1e-4)
    np.testing.assert_allclose(fit.hyperparams, without.hyperparams, rtol=0.01)


def test_a_small_model_has_none():
    assert fitted(survey()).history["step"].tolist() == ["search"]


@pytest.mark.usefixtures("small_pilots")
def test_none_is_made_after_given_starting_values(starts):
    fit = fitted(survey(), start={"exponential.range": 0.3})
    assert fit.history["step"].tolist() == ["search"]
    assert starts[0][0]["exponential.range"] == 0.3


@pytest.mark.usefixtures("small_pilots")
def test_a_vague_pilot_is_dropped(starts):
    first = fitted(survey(variance=0.0)).history.iloc[0]
    assert first["step"] == "pilot"
    assert first["next"].endswith("vague, so they give no start.")
    values, usual = starts[0]
    assert values == usual
