"""Kinds of real data that break mixed-model packages, on each solver and estimator that they apply to."""

import warnings

import numpy as np
import pandas as pd
import polars
import pytest
from scipy import special, stats
from support import CONTEXT, assert_same_fit, fitted, layout, table

import hglmm

FIELD = "r ~ z + exponential(x, y) + (1 | g)"
SOLVERS = pytest.mark.parametrize("solver", ["dense", "sparse", hglmm.Vecchia(10)])


def estimated(estimator, formula, data, family="poisson", **model_options):
    model = hglmm.Model(formula, data, family, context=CONTEXT, **model_options)
    if estimator == "integrate":
        return hglmm.integrate(model.fit())
    if estimator == "sample":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The Monte Carlo error")
            return model.sample(draws=20, chains=1, seed=0)
    return getattr(model, estimator)() if estimator.startswith("fit_") else model.fit(solver=estimator)


EVERY_WAY = pytest.mark.parametrize(
    "way", ["dense", "sparse", "vecchia", "fit_pql", "fit_quasi", "integrate", "sample"]
)


@EVERY_WAY
def test_new_rows(way):
    data = table(40)
    formula = "r ~ poly(z, 2) + bs(size, df=4) + scale(x) + h + offset(log(lat)) + exponential(x, y, by=h) + nugget()"
    fit, new = estimated(way, formula, data), layout(9, seed=3).set_axis([5, 5, 1, 9, 8, 7, 3, 2, 0])
    whole = fit.predict(new, "link")
    reordered = new.assign(h=pd.Categorical(new["h"], ["b", "unused", "a"]))
    for rows in ([2], [4, 0]):
        np.testing.assert_allclose(fit.predict(reordered.iloc[rows], "link"), whole.iloc[rows], rtol=1e-6)
    gapped = fit.predict(new.assign(y=new["y"].mask(np.arange(9) == 1)), "link")
    assert gapped.iloc[1].isna().all() and gapped.index.equals(new.index)
    np.testing.assert_allclose(gapped.iloc[2:], whole.iloc[2:], rtol=1e-6)
    shifted = fit.predict(new.assign(lat=2 * new["lat"]), "link", terms=[]) - fit.predict(new, "link", terms=[])
    np.testing.assert_allclose(shifted["estimate"], np.log(2))
    beside = [fit.predict(data.assign(x=data["x"] + step)[:5], "link") for step in (0, 1e-9)]
    np.testing.assert_allclose(*beside, atol=2e-3)
    with pytest.raises(hglmm.InputError, match=r"'h' has a level that the fit does not know.*'c'"):
        fit.predict(new.assign(h="c"))
    assert fit.predict(new[:0]).empty


@SOLVERS
@pytest.mark.parametrize("term", ["(1 | g)", "matern(x, y, by=g, smoothness=0.8)", "ar1(t, by=g)", "arma(t, by=g)"])
def test_an_unseen_level_gets_a_fresh_effect(term, solver):
    fit, new = fitted(f"r ~ z + {term}", n=120, solver=solver), layout(4).assign(g="unseen")
    found, fixed = fit.predict(new, "link"), fit.predict(new, "link", terms=[])
    np.testing.assert_allclose(found["estimate"], fixed["estimate"])
    np.testing.assert_allclose(found["se"] ** 2, fixed["se"] ** 2 + fit.hyperparams.iloc[0], rtol=1e-6)


def test_an_unknown_node_is_named_and_chunks_change_nothing():
    fit = hglmm.fit("r ~ z + car(node, graph=W) + nugget()", table(), "poisson", context=CONTEXT)
    with pytest.raises(hglmm.InputError, match="'99'"):
        fit.predict(layout(4).assign(node=99))
    whole = fit.predict(layout(50))
    fit.estimate.solver.chunk = 7
    pd.testing.assert_frame_equal(fit.predict(layout(50)), whole)


@pytest.mark.parametrize("kind", ["response", "expected", "observation"])
def test_limits_stay_in_range_far_from_the_data(kind):
    found = fitted(FIELD, "binomial").predict(layout(5).assign(z=[-300, -9, 0, 9, 300]), kind)
    assert ((found >= 0) & (found <= 1 + 1e-12)).drop(columns="se").all().all()


@EVERY_WAY
def test_missing_values_and_a_disorderly_index(way):
    data = table(40).assign(unused=np.nan).set_axis([3, 3, 1, 0] * 10)
    gapped = data.assign(z=data["z"].mask(np.arange(40) == 0), g=data["g"].mask(np.arange(40) == 1))
    with pytest.warns(hglmm.DataWarning, match="Dropped 2 rows") as caught:
        fit = estimated(way, "r ~ z + (1 | g) + nugget()", gapped)
    clean = estimated(way, "r ~ z + (1 | g) + nugget()", data.iloc[2:])
    assert len(caught) == 1 and fit.fittedvalues.index.equals(data.index)
    for found, expected in ((fit.residuals("pearson"), clean.residuals("pearson")), (fit.predict(), clean.predict())):
        np.testing.assert_allclose(found.iloc[2:], expected)
        assert np.isnan(found.iloc[:2].to_numpy()).all()


@SOLVERS
@pytest.mark.parametrize("kernel", ["exponential(x, y)", "gaussian(x, y)"])
def test_nearly_equal_coordinates(kernel, solver):
    data = table(80)
    nudged = hglmm.fit(f"r ~ z + {kernel}", data.assign(x=data["x"] + 1e-13 * data.index), "poisson", solver=solver)
    assert nudged.llf == pytest.approx(fitted(f"r ~ z + {kernel}").llf, abs=0.5 if nudged.solver == "vecchia" else 1e-4)


@pytest.mark.parametrize("way", ["dense", "sparse", "vecchia", "fit_pql", "fit_quasi"])
def test_awkward_units(way):
    data = table()
    raw = data.assign(
        x=5e5 + 1e3 * data["x"],
        y=5e6 + 1e3 * data["y"],
        z=1e-6 * data["z"],
        t=data["t"] + 2010,
        size=data["size"] + 1e6,
    )
    first, second = (
        estimated(way, "r ~ z + size + t + I(t^2) + exponential(x, y) + nugget()", rows) for rows in (data, raw)
    )
    np.testing.assert_allclose(second.predict(), first.predict(), rtol=2e-3)
    np.testing.assert_allclose(*(fit.tvalues[["z", "size", "I(t ** 2)"]] for fit in (first, second)), rtol=2e-3)


@SOLVERS
def test_the_sphere(solver):
    data = table(80)
    assert "look like longitude" in fitted("r ~ exponential(lon, lat)").notes[0]
    west = data.assign(lon=(data["lon"] + 180) % 360 - 180)
    fit = hglmm.fit("r ~ exponential(lon, lat, sphere=True)", west, "poisson", solver=solver)
    assert_same_fit(fit, fitted("r ~ exponential(lon, lat, sphere=True)", solver=solver))
    assert np.ptp(fit.predict({"lon": [0, 77, -120], "lat": [90] * 3})["estimate"]) < 1e-12
    with pytest.raises(hglmm.InputError, match="not a latitude"):
        fit.predict({"lon": [0], "lat": [91]})


@EVERY_WAY
def test_aliased_columns_and_odd_names(way):
    data = table(40).assign(twice=lambda frame: 2 * frame["z"], h=lambda frame: pd.Categorical(frame["h"], list("abc")))
    odd = data.rename(columns={"r": "gamma", "z": "I", "h": "C", "g": "range", "size": "log", "x": "é.x", "y": "y 1"})
    fit = estimated(way, "gamma ~ I + twice + C(C) + log(log) + é.x + `y 1` + (1 | range) + nugget()", odd)
    clean = estimated(way, "r ~ z + h + log(size) + x + y + (1 | g) + nugget()", data)
    assert np.isnan(fit.params["twice"]) and "'twice'" in fit.notes[0] and "unused levels" in fit.notes[1]
    np.testing.assert_allclose(fit.params.dropna(), clean.params, rtol=1e-6)
    assert hglmm.anova(fit).loc["twice", "df"] == 0


@pytest.mark.parametrize(
    ("formula", "family", "change", "message"),
    [
        ("r ~ z", "beta", {"r": [0, 0.5, 1, 0.2]}, "rows 0, 2"),
        ("r ~ z", "gamma", {"r": [1, 0, 2, 3]}, "row 1.*gaussian"),
        ("r ~ z", "poisson", {"r": [1, -1, 2, 3]}, "negative.*row 1"),
        ("r ~ z", "poisson", {"r": [1, 1.5, 2, 3]}, "row 1.*quasipoisson"),
        ("r ~ z", "binomial", {"r": [1, 0, 2, 0]}, "row 2.*trials="),
        ("r ~ z", "poisson", {"z": [1, np.inf, 2, 3]}, "infinite.*row 1"),
        ("r ~ offset(log(z))", "poisson", {"z": [1, 0, 2, 3]}, "row 1.*logarithm"),
        ("r ~ z", "poison", {}, "Did you mean 'poisson'"),
        ("r ~ exponental(z)", "poisson", {}, "Did you mean 'exponential'"),
        ("r ~ z", "poisson", {"r": [2] * 4}, "constant"),
        ("r ~ (1 | g)", "poisson", {"g": ["a"] * 4}, "only one level"),
        ("r ~ exponential(z)", "poisson", {"z": [1] * 4}, "one location"),
        ("r ~ z", "poisson", {"r": [], "z": []}, "no rows"),
        ("r ~ nugget()", "gaussian", {}, "cannot be told apart"),
    ],
)
def test_bad_data_are_named(formula, family, change, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.fit(formula, {"r": [1, 0, 2, 4], "z": [0.1, 0.4, 0.2, 0.9]} | change, family)


@pytest.mark.parametrize("way", ["dense", "sparse", "vecchia", "fit_pql", "fit_quasi"])
def test_a_level_with_only_zeros_leaves_the_others_right(way):
    data = table()
    both = pd.concat([data, layout(6, seed=1).assign(r=0, h="c")], ignore_index=True)
    formula = "r ~ z + h + (1 | g)" + " + nugget()" * (way == "fit_quasi")
    with pytest.warns(hglmm.ConvergenceWarning, match=r"Separation.* on 'h\[T.c\]',"):
        fit = estimated(way, formula, both)
    rest, slack = estimated(way, formula, data), 0.1 if way == "fit_quasi" else 0.01
    assert fit.converged and (abs(fit.params[rest.params.index] - rest.params) < slack * rest.bse).all()


@SOLVERS
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_variance_at_zero(method, solver):
    data = pd.concat([table(30).assign(twin=label) for label in "abc"])
    fit, without = (
        hglmm.fit(f"r ~ z + exponential(x, y){more}", data, "poisson", method=method, solver=solver)
        for more in (" + (1 | twin)", "")
    )
    assert fit.converged and fit.hyperparams["twin.variance"] == 0 and "estimated at zero" in fit.notes[-1]
    assert fit.llf == pytest.approx(without.llf, abs=1e-5)


def test_the_poisson_limit_and_the_ridge():
    data = layout().assign(r=np.arange(60) % 3 + 4)
    fit = hglmm.fit("r ~ z", data, "negative_binomial")
    assert "Poisson limit" in fit.notes[0] and fit.llf == pytest.approx(
        hglmm.fit("r ~ z", data, "poisson").llf, abs=1e-4
    )
    with pytest.warns(hglmm.ConvergenceWarning, match="cannot determine 'Intercept'"):
        trend = hglmm.fit("r ~ exponential(x)", data.assign(r=np.round(np.exp(5 + 3 * data["x"]))), "poisson")
    assert trend.converged and "only its ratio to the variance" in trend.notes[0]


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_huge_counts_pin_their_groups_down(family, solver):
    rng, groups = np.random.default_rng(0), np.arange(40) % 10
    eta = rng.normal(size=10)
    draws = (
        rng.poisson(np.exp(16 + eta[groups]))
        if family == "poisson"
        else rng.binomial(10**7, special.expit(eta[groups]))
    )
    trials = np.full(40, 10**7) if family == "binomial" else None
    fit = hglmm.fit("r ~ (1 | g)", {"r": draws, "g": groups}, family, trials=trials, solver=solver)
    assert fit.converged and fit.hyperparams.item() == pytest.approx(eta.var(ddof=1), rel=2e-3)


def test_beta_responses_beside_the_ends():
    r = np.append(np.random.default_rng(0).beta(0.5, 0.5, 50), [1e-12, 1 - 1e-12])
    assert hglmm.fit("r ~ 1", {"r": r}, "beta").llf == pytest.approx(
        stats.beta.logpdf(r, *stats.beta.fit(r, floc=0, fscale=1)).sum()
    )


@pytest.mark.parametrize("kernel", ["spherical", "wave"])
@pytest.mark.slow
def test_the_best_of_several_maxima_is_found(kernel):
    model = hglmm.Model(f"r ~ z + {kernel}(x, y)", table(100, seed=2), "poisson")
    assert model.fit().llf > max(model.fit(fix={f"{kernel}.range": r}).llf for r in np.geomspace(0.01, 3, 30)) - 0.01


def test_an_interrupt_stops_a_fit_and_gives_the_threads_back(monkeypatch):
    from threadpoolctl import threadpool_info

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    before = threadpool_info()
    monkeypatch.setattr("hglmm.likelihood.laplace.LaplaceEvaluation.gradient", interrupt)
    with pytest.raises(KeyboardInterrupt):
        hglmm.fit(FIELD, table(), "poisson")
    assert threadpool_info() == before


def test_a_variance_that_laplace_cannot_be_trusted_for_is_warned_of():
    pairs = pd.DataFrame({"g": np.arange(120) // 2}).assign(r=lambda rows: rows["g"] < 12)
    with pytest.warns(hglmm.ConvergenceWarning, match="Laplace approximation fails"):
        hglmm.fit("r ~ (1 | g)", pairs, "binomial", method="ml")


@pytest.mark.parametrize("source", ["dict", "polars", "parquet"])
def test_long_ids_beside_a_gap_stay_apart(source, tmp_path):
    data = {"r": table()["r"].tolist(), "id": [None, *(2**59 + k % 8 for k in range(59))]}
    if source != "dict":
        (data := polars.DataFrame(data)).write_parquet(tmp_path / "ids.parquet")
    with pytest.warns(hglmm.DataWarning, match="Dropped 1 row"):
        rows = hglmm.read_table(tmp_path / "ids.parquet") if source == "parquet" else data
        assert len(hglmm.fit("r ~ (1 | id)", rows, "poisson").random_effects()) == 8


def test_arma_on_monthly_dates_reaches_the_maximum_and_says_what_a_step_is():
    months = pd.DataFrame({"day": pd.date_range("2015-01-01", periods=60, freq="MS")})
    truth = {"ar1.variance": 1, "ar1.rho": 0.993}
    data = hglmm.simulate("r ~ ar1(day)", months, "poisson", params=[2], hyperparams=truth, seed=0)
    fit = hglmm.fit("r ~ arma(day, p=1, q=0)", data, "poisson")
    assert "arma counts in steps of 1 month" in str(fit.summary())
    assert fit.llf == pytest.approx(hglmm.fit("r ~ ar1(day)", data, "poisson").llf, abs=1e-3)
