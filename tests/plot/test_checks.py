import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from scipy import stats

import hglmm
from hglmm import plot


@pytest.mark.parametrize("against", ["fitted", "z"])
def test_pearson_residuals_stand_over_their_rows(counts, data, ax, against):
    plot.residuals(counts, against, kind="pearson", ax=ax)
    mean = counts.predict()["estimate"]
    x = np.log(mean) if against == "fitted" else data["z"]
    assert_allclose(ax.lines[-1].get_xydata(), np.column_stack([x, (data["count"] - mean) / np.sqrt(mean)]))
    assert ax.get_xlabel() == ("fitted value, log scale" if against == "fitted" else "z")
    assert ax.get_ylabel() == "pearson residual"


def test_residuals_against_a_factor_stand_over_its_labels(grouped, data, ax):
    plot.residuals(grouped, "site", kind="response", ax=ax)
    x, y = ax.lines[-1].get_xydata().T
    ticks = [tick.get_text() for tick in ax.get_xticklabels()]
    assert [ticks[int(place)] for place in x] == list(data["site"])
    assert_allclose(y, data["grouped"] - grouped.predict()["estimate"])


def test_the_normal_plot_has_sorted_residuals_over_normal_quantiles(counts, ax):
    plot.residuals(counts, "normal", seed=5, ax=ax)
    x, y = ax.lines[-1].get_xydata().T
    assert_allclose(stats.norm.cdf(x), np.arange(1, 144, 2) / 144)
    assert_allclose(y, np.sort(counts.residuals("leave_one_out", seed=5)))
    assert_allclose(*ax.lines[0].get_data())


def test_default_residuals_stand_over_each_rows_prediction_from_the_others(spatial, ax):
    plot.residuals(spatial, ax=ax)
    held_out = hglmm.cross_validate(spatial).predictions
    scores = (held_out["observed"] - held_out["estimate"]) / held_out["se"]
    assert_allclose(ax.lines[-1].get_xydata(), np.column_stack([held_out["link"], scores]), atol=1e-6)
    assert ax.get_xlabel() == "prediction from the other rows, identity scale"


def test_the_variogram_has_the_data_the_model_and_its_envelope(spatial, ax, drawn):
    plot.variogram(spatial, bins=6, ax=ax)
    expected = hglmm.variogram(spatial, kind="marginal", bins=6)
    dots = ax.collections[0]
    assert_allclose(dots.get_offsets(), expected[["distance", "semivariance"]])
    assert_allclose(stats.rankdata(dots.get_sizes()), stats.rankdata(expected["pairs"]))
    assert_allclose(drawn(ax, "model"), expected[["distance", "fitted"]])
    assert_allclose(drawn(ax, "95% of simulations"), expected[["distance", "lower", "upper"]])
    assert ax.get_ylabel() == "semivariance, identity scale"


def test_a_profile_is_the_likelihood_of_refits(grouped, data, ax):
    name = grouped.hyperparams.index[0]
    plot.surface(grouped, name, points=5, ax=ax)
    model = hglmm.Model(grouped.formula, data)
    for value, drop in ax.lines[0].get_xydata()[[0, -1]]:
        assert drop == pytest.approx(model.fit(fix={name: value}).llf - grouped.llf, abs=1e-4)
    assert_allclose(ax.lines[1].get_ydata(), -stats.chi2.ppf(0.95, 1) / 2)
    assert ax.get_xlabel() == name


def test_the_contour_of_a_surface_is_the_joint_confidence_region(grouped, data, ax):
    plot.surface(grouped, points=9, ax=ax)
    names = [ax.get_xlabel(), ax.get_ylabel()]
    assert_allclose(ax.lines[0].get_xydata()[0], grouped.hyperparams[names])
    model = hglmm.Model(grouped.formula, data)
    contour = ax.collections[1].get_paths()[0].vertices
    for point in contour[:: len(contour) // 3]:
        drop = model.fit(fix=dict(zip(names, point, strict=True))).llf - grouped.llf
        assert drop == pytest.approx(-stats.chi2.ppf(0.95, 2) / 2, abs=0.1)


@pytest.fixture(scope="module")
def cloned(data):
    return hglmm.Model("count ~ z", data, "poisson").fit_cloning(20, draws=400, chains=2, seed=1)


@pytest.mark.parametrize("name", [None, "Intercept", "z"])
def test_traces_are_the_draws_of_each_chain(cloned, ax, drawn, name):
    plot.traces(cloned, name, ax=ax)
    name = name or cloned.diagnostics["ess"].idxmin()
    for chain in (0, 1):
        assert_allclose(drawn(ax, f"chain {chain}")[:, 1], cloned.draws.loc[chain, name])
    assert len({to_hex(line.get_color()) for line in ax.lines}) == 2
    assert ax.get_ylabel() == name


def test_cloning_compares_the_eigenvalue_with_one_over_the_clones(cloned, ax, drawn):
    plot.cloning(cloned, ax=ax)
    found = cloned.cloning_diagnostics
    clones = found.index.to_numpy()
    assert_allclose(drawn(ax, "posterior"), np.column_stack([clones, found["eigenvalue"]]))
    assert_allclose(drawn(ax, "1/K"), np.column_stack([clones, clones[0] / clones]))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [str(count) for count in clones]
    assert ax.get_xscale() == ax.get_yscale() == "log"
