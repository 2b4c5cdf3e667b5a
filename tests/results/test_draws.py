"""Joint draws, and what is computed from them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats
from scipy.spatial.distance import cdist
from support import fitted, layout, table

import hglmm
from hglmm.runtime.memory import TooLargeError

FIELD = "r ~ z + exponential(x, y)"
NEW = layout(12, seed=5).set_axis(range(100, 112))


def kriging(fit, data, new):
    """The mean and covariance of η at the new rows, for a gaussian `FIELD`."""
    variance, reach, noise = fit.hyperparams
    points, both = (
        pd.concat([data, new])[["x", "y"]],
        np.column_stack([np.ones(len(data) + len(new)), [*data["z"], *new["z"]]]),
    )
    prior, n = variance * np.exp(-cdist(points, points) / reach) + 1e4 * both @ both.T, len(data)
    gain = np.linalg.solve(prior[:n, :n] + noise * np.eye(n), prior[:n, n:]).T
    return gain @ data["r"], prior[n:, n:] - gain @ prior[:n, n:]


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_draws_exceedances_and_derived_quantities_are_those_of_kriging(solver):
    fit = fitted(FIELD, "gaussian", solver=solver)
    mean, covariance = kriging(fit, table(80, family="gaussian"), NEW)
    drawn = fit.predict_draws(NEW, 20_000, "link", seed=1)
    assert drawn.index.equals(NEW.index) and drawn.shape == (12, 20_000)
    np.testing.assert_allclose(drawn.mean(axis=1), mean, atol=0.015)
    np.testing.assert_allclose(np.cov(drawn), covariance, atol=0.015)
    deviations = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(
        fit.predict(NEW, above=0.2)["probability"], stats.norm.sf(0.2, mean, deviations), atol=1e-4
    )
    total = stats.norm(mean.sum(), np.sqrt(covariance.sum()))
    assert hglmm.aggregate(fit, NEW, above=1, seed=1)["probability"].item() == pytest.approx(total.sf(1), abs=0.025)
    derived = hglmm.derive(fit, lambda values, rows: values.sum(), NEW, draws=4000, seed=1).iloc[0]
    np.testing.assert_allclose(derived, [total.mean(), total.std(), *total.interval(0.95)], atol=0.12 * total.std())


def models():
    counts = hglmm.Model("r ~ z + (1 | g)", table(100), "poisson")
    yield "poisson", counts.fit
    yield "integrated", lambda: hglmm.integrate(counts.fit())
    yield "sampled", lambda: counts.sample(draws=300, chains=2, seed=1)
    yield "pql", counts.fit_pql
    for family in ("binomial", "tweedie", "hurdle_poisson", "zero_inflated_poisson", "ordinal", "truncated_poisson"):
        yield family, lambda family=family: fitted("r ~ z + (1 | g)", family, 150)
    yield "zero part", lambda: fitted("r ~ z + s(x, k=5)", "zero_inflated_poisson", 300, zero="~ z + (1 | h)")
    yield "dispersion", lambda: fitted("r ~ z + exponential(x, y)", "gamma", dispersion="~ h")


@pytest.mark.filterwarnings("ignore::hglmm.ConvergenceWarning")
@pytest.mark.parametrize("make", [pytest.param(make, id=name) for name, make in models()])
@pytest.mark.slow
def test_draws_agree_with_predictions_and_every_analysis_survives_saving(make, tmp_path):
    fit = make()
    hglmm.save(fit, tmp_path / "model.fit")
    loaded = hglmm.load(tmp_path / "model.fit")
    drawn, expected = loaded.predict_draws(NEW, 4000, seed=1), fit.predict(NEW, "expected")
    np.testing.assert_allclose((drawn.mean(axis=1) - expected["estimate"]) / expected["se"], 0, atol=0.15)
    np.testing.assert_allclose(drawn.std(axis=1), expected["se"], rtol=0.2)
    middle = float(expected["estimate"].median())
    np.testing.assert_allclose((drawn > middle).mean(axis=1), fit.predict(NEW, above=middle)["probability"], atol=0.06)
    if not fit.design.likelihood.family.labels:
        observed, cut = fit.predict_draws(NEW, 4000, "observation", seed=2), middle + 0.1
        np.testing.assert_allclose(
            (observed > cut).mean(axis=1), fit.predict(NEW, "observation", above=cut)["probability"], atol=0.04
        )
    for analysis in (
        lambda one: hglmm.aggregate(one, NEW, "h", draws=200, seed=1),
        lambda one: hglmm.derive(one, lambda values, rows: values.max(), NEW, "h", draws=200, seed=1),
        lambda one: hglmm.average_effects(one, "z"),
        lambda one: hglmm.check(one)[["statistic"]],
        lambda one: one.residuals("leave_one_out", seed=1),
    ):
        np.testing.assert_allclose(analysis(loaded), analysis(fit), rtol=0.01, atol=1e-3)
    assert fit.residuals("leave_one_out", seed=1).std() == pytest.approx(1, abs=0.2)


def test_a_seed_gives_the_same_draws_however_they_are_run():
    fit = fitted(FIELD)
    alone = fit.predict_draws(NEW, 1200, "observation", seed=3)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(fit.predict_draws(NEW, 1200, "observation", seed=3, executor=pool), alone)
        with pytest.raises(hglmm.InputError, match=r"group 'a'.*ZeroDivisionError"):
            hglmm.derive(fit, lambda values, rows: 1 / 0, NEW, "h", executor=pool)


def test_a_row_with_a_gap_has_no_draws_and_too_many_are_refused():
    fit = fitted(FIELD)
    drawn = fit.predict_draws(NEW.assign(z=NEW["z"].mask(NEW.index == 103)), 5)
    assert drawn.isna().any(axis=1).tolist() == (NEW.index == 103).tolist()
    for ask in (
        fit.predict_draws,
        lambda new, n: fit.simulate(n, new=new),
        lambda new, n: hglmm.aggregate(fit, new, draws=n),
    ):
        with pytest.raises(TooLargeError, match="GB"):
            ask(NEW, 10**12)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda values, rows: values, r"type ndarray of shape \(\d+,\) for the group 'a'"),
        (lambda values, rows: {"top": "high"}, "'top' was of type str for the group 'a'"),
        (lambda values, rows: {rows["h"].iloc[0]: 1}, "keys 'b' for the group 'b', but the keys 'a'"),
        (lambda values, rows: rows["lacking"], "failed for the group 'a': KeyError"),
    ],
)
def test_a_faulty_function_is_named_with_its_group(function, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.derive(fitted(FIELD), function, NEW, "h", draws=5)


def test_a_dict_of_results_adds_a_level_and_each_group_gets_its_own_rows():
    def function(values, rows):
        return {"rows": len(values), "east": rows["x"].max()}

    found = hglmm.derive(fitted(FIELD), function, NEW, "h", draws=5)["estimate"].unstack()
    np.testing.assert_allclose(found[["rows", "east"]], NEW.groupby("h")["x"].agg(["size", "max"]))


def test_the_plug_in_total_is_the_sum_of_the_predictions_and_lies_within_its_limits():
    fit = fitted(FIELD)
    found = hglmm.aggregate(fit, NEW, "h", "size", kind="response", seed=0)
    np.testing.assert_allclose(found["estimate"], (fit.predict(NEW)["estimate"] * NEW["size"]).groupby(NEW["h"]).sum())
    assert found["estimate"].between(found["lower"], found["upper"]).all()


def test_a_grid_gives_what_its_table_does():
    fit, axes = fitted(FIELD), {"y": np.linspace(0, 1, 3), "x": np.linspace(0, 1, 4)}
    z = xarray.DataArray(np.linspace(-1, 1, 12).reshape(3, 4), axes)
    grid = xarray.Dataset({"z": z.where(z < 0.9), "area": 2 + z, "zone": z > 0})
    cells = grid.to_dataframe().reset_index().dropna()
    drawn = fit.predict_draws(grid, 7, seed=1)
    assert drawn.dims == ("draw", "y", "x") and drawn[:, -1, -1].isnull().all()
    np.testing.assert_allclose(drawn.to_numpy().reshape(7, -1)[:, :-1].T, fit.predict_draws(cells, 7, seed=1))
    expected = hglmm.aggregate(fit, cells, "zone", "area", draws=50, seed=1)
    for weights in ("area", grid["area"]):
        np.testing.assert_allclose(hglmm.aggregate(fit, grid, "zone", weights, draws=50, seed=1), expected)
    centres = [
        hglmm.derive(fit, lambda values, rows: values @ rows["area"], one, draws=20, seed=1) for one in (grid, cells)
    ]
    np.testing.assert_allclose(*centres)
    np.testing.assert_allclose(
        fit.predict(grid, above=3)["probability"].to_numpy().ravel()[:-1], fit.predict(cells, above=3)["probability"]
    )
    np.testing.assert_allclose(
        fit.random_effects(new=grid)["se"].to_numpy().ravel()[:-1], fit.random_effects(new=cells)["se"]
    )
    assert fit.simulate(3, new=grid, seed=0).dims == ("draw", "y", "x")


def test_effects_at_new_rows_are_the_fitted_ones_or_the_priors():
    fit = fitted("r ~ z + (1 + z | g) + s(x, k=5)")
    found = fit.random_effects("g", new={"g": ["g3", "unseen", None]})
    np.testing.assert_allclose(found.loc[0], fit.random_effects("g").loc["g3"])
    np.testing.assert_allclose(found.loc[1, "se"] ** 2, fit.hyperparams.filter(regex=r"^g\.variance"), atol=1e-6)
    assert found.loc[2].isna().all().all()
    curve = fit.random_effects("s(x)")
    np.testing.assert_allclose(fit.random_effects("s(x)", new={"x": curve.index[:3]}), curve.iloc[:3], rtol=1e-6)


def test_responses_simulated_at_new_rows_have_the_models_moments():
    fit = fitted(FIELD, "gaussian")
    variance, reach, noise = fit.hyperparams
    drawn = fit.simulate(20_000, new=NEW, seed=0)
    np.testing.assert_allclose(drawn.mean(axis=1), fit.predict(NEW, terms=[])["estimate"], atol=0.03)
    points = NEW[["x", "y"]]
    np.testing.assert_allclose(
        np.cov(drawn), variance * np.exp(-cdist(points, points) / reach) + noise * np.eye(12), atol=0.05
    )
    given = fit.simulate(4000, new=NEW, conditional=True, seed=0)
    np.testing.assert_allclose(given.std(axis=1), fit.predict(NEW, "observation")["se"], rtol=0.05)


def test_a_grid_repeated_by_year_is_kriged_in_pieces_as_the_sparse_solver_does_it_whole():
    formula, fix = (
        "r ~ exponential(x, y) + exponential(x, y, by=h)",
        {"exponential.range": 0.3, "exponential_2.range": 0.1},
    )
    new = layout(400, seed=1)[["x", "y"]].merge(pd.DataFrame({"h": ["a", "b", "unseen"]}), how="cross")
    dense, exact = (
        hglmm.fit(formula, table(100, family="gaussian"), fix=fix, solver=one) for one in ("dense", hglmm.Vecchia(100))
    )
    np.testing.assert_allclose(dense.predict(new), exact.predict(new), atol=2e-3)
    np.testing.assert_allclose(
        dense.predict(new), pd.concat([dense.predict(new[k : k + 100]) for k in range(0, 1200, 100)])
    )
