"""What the data cannot determine is named."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, table

import hglmm

RNG = np.random.default_rng(3)
VISITS = pd.DataFrame({"id": np.arange(120) // 2, "time": np.arange(120) % 2, "site": np.arange(120) // 12})
VISITS["y"] = RNG.normal(size=60)[VISITS["id"]] + RNG.normal(size=120) * (1 + VISITS["time"]) / 2
VISITS["count"] = RNG.poisson(np.exp(1 + VISITS["y"] / 2))
VISITS["east"], VISITS["z"] = VISITS["site"] ** 1.5, RNG.normal(size=120)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("term", "variance"),
    [("(1 | site)", "site.variance"), ("ar1(site)", "ar1.variance"), ("exponential(east)", "exponential.variance")],
)
def test_a_term_that_the_fixed_part_absorbs_adds_nothing(term, variance, method, solver):
    with pytest.warns(hglmm.ConvergenceWarning, match=f"cannot determine '{variance}'"):
        fit = hglmm.fit(f"y ~ C(site) + {term} + (1 | id)", VISITS, method=method, solver=solver, start={variance: 9})
    assert fit.hyperparams[variance] == 0
    assert_same_fit(fit, hglmm.fit("y ~ C(site) + (1 | id)", VISITS, method=method))


def test_absorption_is_found_for_any_family_estimator_and_part_of_a_term():
    model = hglmm.Model("count ~ C(site) + z + (z | site)", VISITS, "poisson")
    for estimator in ("fit", "fit_pql"):
        with pytest.warns(hglmm.ConvergenceWarning, match=r"'site.variance', 'site.corr\[Intercept,z\]':"):
            fit = getattr(model, estimator)()
        plain = getattr(hglmm.Model("count ~ C(site) + z + (0 + z | site)", VISITS, "poisson"), estimator)()
        np.testing.assert_allclose(fit.bse, plain.bse, rtol=2e-3)


@pytest.mark.parametrize(
    ("terms", "named", "spared"),
    [
        ("(time | id)", ["id.variance", "id.variance[time]", "residual.variance"], []),
        ("(I(time + 2020) | id) + (1 | site)", ["residual.variance"], ["site.variance"]),
        ("(1 | id) + (1 | site:id)", ["id.variance", "site:id.variance"], ["residual.variance"]),
        ("ar1(time, by=id)", ["ar1.variance", "ar1.rho", "residual.variance"], []),
    ],
)
def test_confounded_parameters_are_named_and_get_no_limits(terms, named, spared, tmp_path):
    with pytest.warns(hglmm.ConvergenceWarning, match="cannot tell them apart") as caught:
        hglmm.save(hglmm.fit(f"y ~ time + {terms}", VISITS), tmp_path / "a.fit")
    message, fit = str(caught[0].message), hglmm.load(tmp_path / "a.fit")
    assert all(f"'{name}'" in message for name in named) and not any(f"'{name}'" in message for name in spared)
    assert fit.hyper_conf_int().loc[named].isna().all(axis=None) and message in fit.notes


def test_holding_one_of_the_confounded_settles_the_rest():
    assert not hglmm.fit("y ~ time + (time | id)", VISITS, fix={"residual.variance": 0.1}).notes


def test_two_fields_that_come_out_as_one_are_named():
    with pytest.warns(hglmm.ConvergenceWarning, match="'exponential.variance', 'matern.variance'"):
        hglmm.fit(
            "r ~ z + exponential(x, y) + matern(x, y, smoothness=0.5)",
            table(150, 1),
            "poisson",
            fix={"exponential.range": 0.3, "matern.range": 0.3},
        )


@pytest.mark.parametrize("seed", range(4))
def test_a_correlation_of_all_but_one_gets_its_note(seed):
    rng = np.random.default_rng(seed)
    data = VISITS.assign(y=rng.normal(size=10)[VISITS["site"]] * (1 - VISITS["z"]) + rng.normal(size=120))
    fit = hglmm.fit("y ~ z + (z | site)", data)
    singular = abs(fit.hyperparams["site.corr[Intercept,z]"]) > 0.9998
    assert sum("fewer dimensions" in note for note in fit.notes) == singular


def test_an_intercept_that_a_range_on_its_bound_takes_away_is_warned_of():
    data = table(100).assign(r=lambda rows: 10 * rows["x"] + np.sin(100 * rows["z"]) / 20)
    with pytest.warns(hglmm.ConvergenceWarning, match="determine 'Intercept', which goes with .*'exponential.range'"):
        hglmm.fit("r ~ z + exponential(x, y)", data)


def test_an_effect_for_each_binary_row_is_named_with_the_coefficients_that_it_rescales():
    with pytest.warns(hglmm.ConvergenceWarning, match="determine 'nugget.variance'.*So could the coefficients"):
        hglmm.fit("r ~ z + nugget()", table(200, family="binomial"), "binomial", method="ml")
