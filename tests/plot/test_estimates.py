import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose
from scipy import stats

import hglmm
from hglmm import plot

LIMITS = ["lower", "upper"]


def labels(ticks):
    return [tick.get_text() for tick in ticks]


def check_intervals(ax, expected):
    """Each label stands beside its own dot and interval, from the top down."""
    places = ax.get_yticks()
    segments = np.array(ax.collections[0].get_segments())
    assert labels(ax.get_yticklabels()) == list(expected.index)
    assert_allclose(ax.lines[-1].get_xydata(), np.column_stack([expected["estimate"], places]))
    assert_allclose(segments[:, :, 0], expected[LIMITS])
    assert_allclose(segments[:, 0, 1], places)
    assert ax.yaxis_inverted()


@pytest.mark.parametrize(("intercept", "names"), [(False, ["z"]), (True, ["Intercept", "z"])])
def test_coefficients_have_wald_intervals(counts, ax, intercept, names):
    assert plot.coefficients(counts, intercept=intercept, alpha=0.2, ax=ax) is ax
    half = stats.norm.ppf(0.9) * counts.bse
    expected = pd.DataFrame({"estimate": counts.params, "lower": counts.params - half, "upper": counts.params + half})
    check_intervals(ax, expected.loc[names])
    assert ax.get_xlabel() == "estimate and 80% limits, log scale"


def test_a_lone_intercept_is_shown(spatial, ax):
    plot.coefficients(spatial, ax=ax)
    check_intervals(ax, spatial.conf_int().assign(estimate=spatial.params))


def test_random_effects_are_sorted_with_their_labels(grouped, ax):
    plot.random_effects(grouped, alpha=0.1, ax=ax)
    check_intervals(ax, grouped.random_effects(alpha=0.1).sort_values("estimate", ascending=False))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("effect and 90% limits, identity scale", "site")


def test_of_random_slopes_the_last_is_shown(data, ax):
    fit = hglmm.fit("grouped ~ z + (1 + z | site)", data)
    plot.random_effects(fit, ax=ax)
    check_intervals(ax, fit.random_effects().xs("z", level="effect").sort_values("estimate", ascending=False))
    assert ax.get_xlabel().startswith("slope of z")


@pytest.mark.parametrize(("kind", "label"), [("response", "count"), ("link", "count, log scale")])
def test_the_effect_of_a_covariate_is_the_prediction_along_it(data, ax, drawn, kind, label):
    fit = hglmm.fit("count ~ z + area", data, "poisson")
    plot.effect(fit, "z", at={"area": 2}, kind=kind, alpha=0.1, ax=ax)
    z, estimate = drawn(ax, "estimate").T
    expected = fit.predict({"z": z, "area": np.full(len(z), 2)}, kind, alpha=0.1)
    assert_allclose(z[[0, -1]], [data["z"].min(), data["z"].max()])
    assert_allclose(estimate, expected["estimate"])
    assert_allclose(drawn(ax, "90% limits"), np.column_stack([z, expected[LIMITS]]))
    assert_allclose(drawn(ax, "data")[:, 0], data["z"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", label)


def test_the_effect_of_a_factor_is_its_group_means(data, ax):
    plot.effect(hglmm.fit("count ~ soil", data, "poisson"), "soil", ax=ax)
    groups = data.groupby("soil")["count"]
    means = groups.mean()
    ratio = np.exp(stats.norm.ppf(0.975) / np.sqrt(groups.sum()))
    assert labels(ax.get_xticklabels()) == list(means.index)
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([ax.get_xticks(), means]), rtol=1e-6)
    segments = np.array(ax.collections[0].get_segments())
    assert_allclose(segments[:, :, 1], np.column_stack([means / ratio, means * ratio]), rtol=1e-5)


@pytest.mark.parametrize(("where", "site"), [(None, "A"), ({"site": "D"}, "D")])
def test_a_series_is_one_level_with_its_forecast_and_data(data, ax, drawn, where, site):
    fit = hglmm.fit("serial ~ ar1(t, by=site)", data)
    new = pd.DataFrame({"site": np.repeat(["A", "D"], 15), "t": np.tile(np.arange(15), 2)})
    plot.series(fit, new, where=where, ax=ax)
    expected = fit.predict(new).assign(t=new["t"])[new["site"] == site]
    assert_allclose(drawn(ax, "estimate"), expected[["t", "estimate"]])
    assert_allclose(drawn(ax, "95% limits"), expected[["t", *LIMITS]])
    assert_allclose(drawn(ax, "data"), data.loc[data["site"] == site, ["t", "serial"]])
    assert ax.get_title() == f"site: {site}"


def test_a_series_averages_the_rows_at_each_local_time(data, ax, drawn):
    local = pd.Timestamp("2024-01-01") + pd.to_timedelta(data["t"], "D")
    fit = hglmm.fit("grouped ~ z", data.assign(day=local.dt.tz_localize("Asia/Tokyo")))
    plot.series(fit, time="day", ax=ax)
    expected = fit.fittedvalues.groupby(local).mean()
    assert_allclose(drawn(ax, "estimate"), np.column_stack([date2num(expected.index), expected]))


def test_a_smooth_is_the_prediction_less_the_intercept(data, ax, drawn):
    fit = hglmm.fit("spatial ~ s(x)", data)
    plot.smooth(fit, alpha=0.1, ax=ax)
    x, curve = drawn(ax, "estimate").T
    assert_allclose(curve, fit.predict({"x": x})["estimate"] - fit.params["Intercept"], atol=1e-8)
    # The curve's ends are rows of the data, where random_effects gives its limits.
    ends = fit.random_effects(alpha=0.1).sort_index().iloc[[0, -1]]
    assert_allclose(drawn(ax, "90% limits")[[0, -1], 1:], ends[LIMITS])
    assert_allclose(drawn(ax, "data")[:, 0], data["x"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", f"{fit.smooths.index[0]}, identity scale")


def test_a_smooth_of_two_variables_is_a_surface_that_is_blank_far_from_the_data(data, ax):
    fit = hglmm.fit("spatial ~ s(x, y)", data)
    plot.smooth(fit, ax=ax)
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    cells = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    values = mesh.get_array().ravel()
    expected = fit.predict(pd.DataFrame(cells, columns=["x", "y"]))["estimate"] - fit.params["Intercept"]
    assert_allclose(values.compressed(), expected[~values.mask], atol=1e-8)
    places = data[["x", "y"]].to_numpy()
    distances = np.linalg.norm((cells[:, None] - places) / np.ptp(places, axis=0), axis=2).min(axis=1)
    assert distances[values.mask].min() > distances[~values.mask].max() > 0.09
    assert_allclose(ax.lines[0].get_xydata(), places)
