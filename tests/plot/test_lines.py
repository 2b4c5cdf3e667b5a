"""Series, indices and effects with a line for each group."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import disease_fit, districts

import hglmm
from hglmm import plot

LIMITS = ["lower", "upper"]


def test_one_districts_series_has_only_its_own_data_on_the_scale_of_the_line(ax, drawn):
    fit, data = disease_fit(), districts()[0]
    own = data[data["district"] == "d06"]
    new = pd.DataFrame({"district": "d06", "year": range(2020, 2026), "expected": 1})
    plot.series(fit, new, ax=ax)
    assert_allclose(drawn(ax, "data"), np.column_stack([own["year"], own["deaths"] / own["expected"]]))
    assert_allclose(drawn(ax, "estimate")[:, 1], fit.predict(new)["estimate"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("year", "relative risk")
    counts = plot.series(fit, new.assign(expected=10), relative=False, ax=Figure().add_subplot())
    assert_allclose(drawn(counts, "data")[:, 1], 10 * own["deaths"] / own["expected"])


def test_a_series_over_all_districts_has_the_limits_of_their_total(ax, drawn):
    fit, data = disease_fit(), districts()[0]
    plot.series(fit, kind="expected", ax=ax)
    totals, sums = hglmm.aggregate(fit, by="year", seed=3), data.groupby("year")[["deaths", "expected"]].sum()
    assert_allclose(drawn(ax, "estimate")[:, 1], totals["estimate"] / sums["expected"])
    assert_allclose(drawn(ax, "95% limits")[:, 1:], totals[LIMITS].div(sums["expected"], axis=0), rtol=0.01)
    assert_allclose(drawn(ax, "mean of the data")[:, 1], sums["deaths"] / sums["expected"])


@pytest.mark.parametrize("count", [3, 15])
def test_a_series_has_a_line_for_each_group(ax, drawn, count):
    fit, data = disease_fit(), districts()[0]
    names = data["district"].unique()[:count]
    plot.series(fit, by="district", where={"district": names}, ax=ax)
    for name in names:
        assert_allclose(drawn(ax, name)[:, 1], (fit.fittedvalues / data["expected"])[data["district"] == name])
    assert [one.get_text() for one in ax.get_legend().get_texts()] == list(names)


def test_an_effect_has_a_line_for_each_of_many_levels(data, ax, drawn):
    fit = hglmm.fit("count ~ z + C(t)", data, "poisson")
    z, line = drawn(plot.effect(fit, "z", by="t", ax=ax), "11").T
    assert_allclose(line, fit.predict({"z": z, "t": np.full(len(z), 11)})["estimate"])


def index_table():
    index = pd.MultiIndex.from_product([["north", "south"], [2003, 2004, 2007]], names=["region", "year"])
    return pd.DataFrame({"estimate": [5.0, 7, 6, 2, 3, 1]}, index).eval("lower = estimate / 2\nupper = estimate * 2")


@pytest.mark.parametrize("is_from_a_file", [False, True])
def test_an_index_has_its_years_along_the_axis_and_a_line_for_each_region(ax, drawn, is_from_a_file):
    table = index_table()
    plot.index(table.reset_index() if is_from_a_file else table, label="biomass", ax=ax)
    for region, bars in zip(("north", "south"), ax.collections, strict=True):
        assert_allclose(drawn(ax, region), table.loc[region, ["estimate"]].reset_index(), atol=0.1)
        assert_allclose(np.array(bars.get_segments())[:, :, 1], table.loc[region, LIMITS])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()[0]) == ("year", "biomass", 0)


def test_each_derived_quantity_has_a_panel(counts, ax):
    table = hglmm.derive(counts, lambda values, rows: {"top": values.max(), "sum": values.sum()}, by="soil", draws=50)
    for panel, name in zip(plot.index(table, ax=ax), ("top", "sum"), strict=True):
        assert panel.get_ylabel() == name
        assert_allclose(panel.lines[0].get_ydata(), table.xs(name, level="quantity")["estimate"])
    with pytest.raises(hglmm.InputError, match="lacks 'lower'"):
        plot.index(table[["estimate", "upper"]])


def test_one_wild_limit_runs_off_the_axis(ax):
    table = index_table()
    table.iloc[0, 2] = 1e6
    assert 14 <= plot.index(table, ax=ax).get_ylim()[1] < 30


@pytest.mark.parametrize("against", ["normal", "fitted", "soil"])
def test_a_wild_residual_is_marked_on_the_edge(data, ax, against):
    fit = hglmm.fit("grouped ~ z + soil", data.assign(grouped=data["grouped"].where(data.index != 3, 1000)))
    residuals = fit.residuals("pearson")
    plot.residuals(fit, against, kind="pearson", ax=ax)
    low, high = ax.get_ylim()
    assert low < residuals.drop(3).min() and residuals.drop(3).max() < high < residuals[3] / 2
    assert [len(line.get_xdata()) for line in ax.lines if line.get_marker() == "^"] == [1]


def test_correlations_keep_their_labels_when_clustered(data, ax):
    fit = hglmm.fit("serial ~ 1", data.assign(visit=data["t"] % 3, id=data.index // 3), residual="us(visit | id)")
    plot.correlation(fit, cluster=True, ax=ax)
    names = [tick.get_text() for tick in ax.get_yticklabels()]
    assert_allclose(ax.images[0].get_array(), fit.correlation().loc[names, names])


def test_an_effect_refuses_one_axis_for_two_families():
    rng, source = np.random.default_rng(0), np.resize(["net", "seen"], 60)
    rows = pd.DataFrame({"source": source, "z": rng.standard_normal(60)})
    rows["r"] = np.where(source == "net", rng.poisson(3, 60), rng.binomial(1, 0.5, 60))
    fit = hglmm.fit("r ~ source + z", rows, {"net": "poisson", "seen": "binomial"}, family_by="source")
    with pytest.raises(hglmm.InputError, match="mix different families"):
        hglmm.plot.effect(fit, "z", by="source")
