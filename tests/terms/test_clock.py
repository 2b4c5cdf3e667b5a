"""Neither the unit nor the zone of times changes a fit."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit

import hglmm

N = 90
PLACES = np.arange(N)
BERLIN = pd.date_range("2023-02-20", periods=N, tz="Europe/Berlin")
TIMES = {
    "berlin": BERLIN,
    "berlin as text": BERLIN.astype(str),
    "berlin in arrow": pd.Series(BERLIN).convert_dtypes(dtype_backend="pyarrow"),
    "hours across summer time": pd.date_range("2023-10-27", periods=N, freq="h", tz="Europe/Berlin"),
    "utc midnights in berlin": pd.date_range("2023-02-20", periods=N, tz="UTC").tz_convert("Europe/Berlin"),
    "berlin in utc": BERLIN.tz_convert("UTC"),
    "santiago": pd.date_range("2023-08-15", periods=N).tz_localize("America/Santiago", nonexistent="shift_forward"),
    "thirtieths": [pd.Timestamp("2015-01-30") + pd.DateOffset(months=k) for k in range(N)],
    "first weekdays": pd.date_range("2015-01", periods=N, freq="BMS"),
    "decimal years": np.round(2000 + PLACES / 12, 4),
    "seconds": pd.date_range("2023-02-20", periods=N, freq="s"),
    "milliseconds": pd.date_range("2023-02-20", periods=N, freq="10ms"),
    "fortnights": pd.date_range("2023-02-20", periods=N, freq="14D"),
    "months": pd.period_range("2015-01", periods=N, freq="M"),
    "month ends": pd.date_range("2015-01", periods=N, freq="ME"),
    "years": [date(1600 + k, 7, 1) for k in range(N)],
    "1600": [date(1600, 2, 1) + timedelta(k) for k in range(N)],
    "durations": pd.to_timedelta(PLACES, "min"),
    "tenths": 1000 + PLACES / 10,
    "even": 2 * PLACES,
    "nanoseconds": PLACES * 86_400 * 10**9,
}


@cache
def series(rho):
    values = {"ar1.variance": 1.0, "ar1.rho": rho, "residual.variance": 0.2}
    return hglmm.simulate("r ~ ar1(t)", {"t": PLACES}, params=[0], hyperparams=values, seed=1)


@cache
def by_place(rho, term):
    return hglmm.fit(f"r ~ {term}", series(rho))


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize(("rho", "term"), [(-0.7, "ar1(t)"), (0.7, "ar1(t)"), (-0.7, "arma(t, q=0)")])
@pytest.mark.slow
def test_the_unit_of_time_does_not_matter(name, rho, term):
    data = series(rho).assign(t=TIMES[name])
    fit = hglmm.fit(f"r ~ {term}", data)
    assert_same_fit(fit, by_place(rho, term))
    np.testing.assert_allclose(fit.predict(data[-2:]), by_place(rho, term).predict()[-2:], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "rho", "lag", "steps"),
    [
        ("berlin", -0.7, "1 day", 1),
        ("fortnights", 0.7, "1 day", 1 / 14),
        ("months", -0.7, "1 month", 1),
        ("seconds", 0.7, "1 second", 1),
    ],
)
def test_the_summary_names_the_lag_of_rho(name, rho, lag, steps, tmp_path):
    hglmm.save(hglmm.fit("r ~ ar1(t)", series(rho).assign(t=TIMES[name]), solver="sparse"), tmp_path / "a.fit")
    fit = hglmm.load(tmp_path / "a.fit")
    assert f"ar1.rho is the correlation at a lag of {lag}" in str(fit.summary())
    assert fit.hyperparams["ar1.rho"] == pytest.approx(
        by_place(rho, "ar1(t)").hyperparams["ar1.rho"] ** steps, abs=1e-3
    )
    expected = by_place(rho, "ar1(t)").hyper_conf_int().loc["ar1.rho"] ** steps
    np.testing.assert_allclose(fit.hyper_conf_int().loc["ar1.rho"], expected, atol=1e-3)


def test_times_without_a_zone_are_read_in_the_columns(tmp_path):
    tokyo = pd.date_range("2023-02-20", periods=N, tz="Asia/Tokyo")
    formula, naive = "r ~ t + I(t >= '2023-03-01') + ar1(t)", series(-0.7).assign(t=tokyo.tz_localize(None))
    expected = hglmm.fit(formula, naive)
    for zoned in (tokyo, BERLIN):
        naive.assign(t=zoned).to_csv(tmp_path / "a.csv", index=False)
        assert_same_fit(hglmm.fit(formula, hglmm.read_table(tmp_path / "a.csv")), expected)
        hglmm.save(hglmm.fit(formula, naive.assign(t=zoned)), tmp_path / "a.fit")
        assert_same_fit(fit := hglmm.load(tmp_path / "a.fit"), expected)
        assert str(fit.random_effects().index.tz) == str(zoned.tz)
        for new in (naive["t"], zoned.tz_convert("America/Denver"), naive["t"].astype(str)):
            np.testing.assert_allclose(fit.predict({"t": new}), expected.predict(), atol=1e-5)


def test_one_instant_is_one_group_in_any_zone():
    data = series(0.7).assign(t=BERLIN[PLACES // 6 * 6])
    for formula in ("r ~ (1 | t)", "r ~ C(t)"):
        fit = hglmm.fit(formula, data)
        for new in (data["t"].dt.tz_convert("Asia/Tokyo"), data["t"].dt.tz_localize(None)):
            np.testing.assert_allclose(fit.predict({"t": new}), fit.predict())


@pytest.mark.parametrize("name", ["1600", "durations", "months", "berlin"])
def test_times_of_every_kind_are_covariates_in_the_report(name, tmp_path):
    fit = hglmm.fit("r ~ t + ar1(t)", series(0.7).assign(t=TIMES[name]))
    assert fit.tvalues["t"] == pytest.approx(hglmm.fit("r ~ t + ar1(t)", series(0.7)).tvalues["t"], rel=0.01)
    assert "left out" not in hglmm.report(fit, tmp_path / "a.html").read_text("utf-8")


def test_a_file_from_one_season_forecasts_across_a_change_of_the_clocks():
    days = pd.date_range(end="2023-10-31", periods=N + 3, tz="Europe/Berlin").astype(str)
    fit = hglmm.fit("r ~ arma(t, q=0)", series(-0.7).assign(t=days[:N]))
    expected = by_place(-0.7, "arma(t, q=0)").predict({"t": N + np.arange(3)})
    np.testing.assert_allclose(fit.predict({"t": days[N:]}), expected, atol=1e-4)


def test_a_zone_that_the_fit_did_not_have_is_warned_of():
    fit = hglmm.fit("r ~ t", series(0.7).assign(t=BERLIN.tz_localize(None)))
    with pytest.warns(hglmm.DataWarning, match="taken in UTC"):
        np.testing.assert_allclose(fit.predict({"t": BERLIN}), fit.predict({"t": BERLIN.tz_convert("UTC")}))
