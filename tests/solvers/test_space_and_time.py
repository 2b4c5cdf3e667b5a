"""The quick solvers for fields in space and time, and the options that go with them, against the dense solver."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from support import CONTEXT, landscape, numeric_gradient, table

import hglmm
from hglmm.solvers.choice import QUICKEST, make_solver

SURVEY = "r ~ z + exponential(x, y) + exponential(x, y, time=year)"
TRUTH = {"exponential.variance": 0.5, "exponential.range": 0.3}
TRUTH |= {"exponential_2.variance": 0.4, "exponential_2.range": 0.2, "exponential_2.time_rho": 0.6}
ONE_RANGE = {"exponential_2.range": "exponential.range"}


@cache
def survey(n=500, stations=None, seed=0, family="poisson"):
    rng = np.random.default_rng(seed)
    places = rng.random((stations or n, 2))[rng.permutation(n) % (stations or n)]
    rows = pd.DataFrame(places, columns=["x", "y"]).assign(z=rng.normal(size=n), year=rng.integers(5, size=n))
    rows["g"] = rng.integers(12, size=n)
    noise = {"residual.variance": 0.3} if family == "gaussian" else {}
    return hglmm.simulate(SURVEY, rows, family, params=[1.0, 0.4], hyperparams=TRUTH | noise, seed=seed)


def at_truth(solver, formula=SURVEY, data=None, **more):
    data = survey() if data is None else data
    return hglmm.fit(formula, data, "poisson", method="reml", solver=solver, fix=TRUTH | more)


def assert_predicts_alike(found, exact, new, share, **options):
    ours, theirs = (one.predict(new, "link", **options) for one in (found, exact))
    assert (abs(ours["estimate"] - theirs["estimate"]) / theirs["se"]).max() < share
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=share / 2)


@pytest.mark.parametrize("stations", [None, 120])
@pytest.mark.slow
def test_a_sum_of_fields_is_near_the_dense_fit_and_predicts_each_term(stations, tmp_path):
    formula, data = f"{SURVEY} + (1 | g)", survey(stations=stations)
    summed, dense = (
        at_truth(one, formula, data, **{"g.variance": 0.1}) for one in (hglmm.Vecchia(45, summed=True), "dense")
    )
    assert "The sum exponential + exponential_2" in summed.notes[0]
    assert abs(summed.llf - dense.llf) < 2 * summed.llf_error < 3
    new = survey(40, seed=1).assign(year=lambda rows: rows["year"] + 1)
    for terms in (None, ["exponential"], ["exponential_2", "g"], ["g"]):
        assert_predicts_alike(summed, dense, new, 0.2, terms=terms)
    hglmm.save(summed, tmp_path / "summed.fit")
    pd.testing.assert_frame_equal(hglmm.load(tmp_path / "summed.fit").predict(new), summed.predict(new), rtol=1e-4)
    ours, theirs = (hglmm.aggregate(one, new, draws=1000, seed=1).iloc[0] for one in (summed, dense))
    np.testing.assert_allclose(ours, theirs, atol=0.3 * theirs["se"])


@pytest.mark.parametrize("solver", [hglmm.Vecchia(8, summed=True), hglmm.Knots(12), "sparse", "dense"])
@pytest.mark.parametrize("tie", [None, ONE_RANGE | {"exponential_2.variance": "exponential.variance"}])
def test_gradients_match_differences(solver, tie):
    model = hglmm.Model(SURVEY, survey(70), "poisson")
    if tie:
        model.design = model.design.tied(tie)
    surface, x = landscape(model, solver=solver)
    surface.value(x)
    np.testing.assert_allclose(surface.gradient(), numeric_gradient(surface.value, x), rtol=1e-4, atol=1e-4)


def test_knots_approach_the_dense_fit_and_state_their_error(tmp_path):
    dense, few, many = map(at_truth, ("dense", hglmm.Knots(30), hglmm.Knots(250)))
    assert few.solver == "knots" and many.llf_error < few.llf_error / 2
    for one in (few, many):
        assert abs(one.llf - dense.llf) < 2 * one.llf_error
    new = survey(40, seed=1)
    assert_predicts_alike(many, dense, new, 0.5)
    hglmm.save(few, tmp_path / "knots.fit")
    pd.testing.assert_frame_equal(hglmm.load(tmp_path / "knots.fit").predict(new), few.predict(new), rtol=1e-6)


def test_knots_are_exact_where_stations_repeat():
    data = survey(stations=40)
    knots, dense = (at_truth(one, data=data) for one in (hglmm.Knots(40), "dense"))
    assert (knots.llf, knots.llf_error) == (pytest.approx(dense.llf, abs=1e-5), 0)


@pytest.mark.parametrize(("rows", "quickest", "named"), [(400, "dense", "dense"), (1500, "vecchia", "dense")])
def test_a_default_fit_leaves_the_exact_solver_sooner_than_a_named_method(rows, quickest, named):
    design = hglmm.Model("r ~ z + exponential(x, y)", survey(rows), "poisson").design
    solvers = [make_solver(one, design.terms, design.rows.sites, rows).name for one in (QUICKEST, "auto")]
    assert solvers == [quickest, named]


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["r ~ z + exponential(x, y)", SURVEY])
def test_a_default_fit_is_within_a_quarter_of_a_standard_error_of_the_exact_one(formula, tmp_path):
    quick, dense = (hglmm.fit(formula, survey(1500), "poisson", solver=one) for one in ("auto", "dense"))
    assert "vecchia" in set(quick.history["solver"])
    assert (abs(quick.params - dense.params) / dense.bse).max() < 0.25
    np.testing.assert_allclose(quick.bse, dense.bse, rtol=0.03)
    limits = dense.hyper_conf_int()
    assert (abs(quick.hyperparams - dense.hyperparams) / (limits["upper"] - limits["lower"])).max() < 0.25 / 4
    hglmm.save(quick, tmp_path / "quick.fit")
    np.testing.assert_allclose(hglmm.load(tmp_path / "quick.fit").bse, quick.bse, rtol=1e-4)


@pytest.mark.parametrize("solver", ["dense", "sparse", hglmm.Vecchia(60)])
def test_a_random_walk_has_the_covariance_of_its_steps(solver):
    data = survey(150, stations=30, family="gaussian").assign(year=lambda rows: 2000 + 2 * rows["year"])
    fix = {"exponential.variance": 0.3, "exponential.range": 0.4, "residual.variance": 0.5}
    fit = hglmm.fit("r ~ 0 + exponential(x, y, time=year, process='rw')", data, method="ml", fix=fix, solver=solver)
    both = pd.concat([data, data[:5].assign(year=2014)])
    steps = (both["year"].to_numpy() - 2000) / 2
    covariance = 0.3 * np.exp(-cdist(*[both[["x", "y"]]] * 2) / 0.4) * (1 + np.minimum.outer(steps, steps))
    total = covariance[:150, :150] + 0.5 * np.eye(150)
    tolerance = 1e-6 if isinstance(solver, str) else 0.02
    assert fit.llf == pytest.approx(stats.multivariate_normal(cov=total).logpdf(data["r"]), abs=tolerance)
    weights = np.linalg.solve(total, covariance[:150, 150:]).T
    ahead = fit.predict(both[150:], "link")
    np.testing.assert_allclose(ahead["estimate"], weights @ data["r"], atol=tolerance)
    np.testing.assert_allclose(
        ahead["se"] ** 2, np.diag(covariance[150:, 150:] - weights @ covariance[:150, 150:]), atol=tolerance
    )


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_tied_fit_is_the_best_of_those_with_equal_ranges(solver, tmp_path):
    model = hglmm.Model(SURVEY, survey(150, stations=40), "poisson")
    tied = model.fit("reml", tie=ONE_RANGE, solver=solver)
    best = tied.hyperparams["exponential.range"]
    assert tied.hyperparams["exponential_2.range"] == best and tied.n_params == 6
    same = ("exponential.range", "exponential_2.range")
    below, at, above = (model.fit("reml", fix=dict.fromkeys(same, best * k)).llf for k in (0.9, 1, 1.1))
    assert max(below, above) < at == pytest.approx(tied.llf, abs=1e-4)
    hglmm.save(tied, tmp_path / "tied.fit")
    loaded = hglmm.load(tmp_path / "tied.fit")
    assert str(loaded.summary()) == str(tied.summary()) and "tied" in str(tied.summary())
    assert hglmm.anova(tied, model.fit("reml"))["df"].iloc[1] == 1


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_tied_variances_of_groupings_equal_one_term_over_both(family):
    data = table(90, family=family)
    tied = hglmm.fit("r ~ z + (1 | g) + (1 | node)", data, family, method="ml", tie={"node.variance": "g.variance"})
    same = sum(data[name].to_numpy()[:, None] == data[name].to_numpy() for name in ("g", "node"))
    context = {"K": pd.DataFrame(same + 1e-9 * np.eye(90))}
    one = hglmm.fit(
        "r ~ z + known(row, covariance=K)", data.assign(row=range(90)), family, method="ml", context=context
    )
    assert tied.llf == pytest.approx(one.llf, abs=1e-4)


@pytest.mark.parametrize(
    ("tie", "options", "words"),
    [
        (
            {"exponential.range": "exponential_2.variance"},
            {},
            "'exponential.range' and 'exponential_2.variance' are unlike",
        ),
        (ONE_RANGE | {"exponential.range": "exponential_2.range"}, {}, "'exponential.range'.* circle"),
        ({"exponential.range": "exponential.range"}, {}, "circle"),
        ({"exponential.rang": "exponential_2.range"}, {}, "exponential.range"),
        (ONE_RANGE, {"fix": {"exponential_2.range": 1}}, "is tied to 'exponential.range'"),
    ],
)
def test_a_tie_that_makes_no_sense_is_refused(tie, options, words):
    with pytest.raises(hglmm.InputError, match=words):
        hglmm.fit(SURVEY, survey(70), "poisson", tie=tie, **options)


def test_predicting_ahead_equals_fits_to_the_earlier_years():
    data = survey(200)
    found = hglmm.cross_validate(at_truth("dense", data=data), ahead="year").predictions
    assert found.loc[data["year"] == 0, "estimate"].isna().all()
    for year in (2, 4):
        expected = at_truth("dense", data=data[data["year"] < year]).predict(data[data["year"] == year], "link")
        np.testing.assert_allclose(found.loc[expected.index, ["link", "link_se"]], expected.iloc[:, :2], rtol=1e-5)
    assert found.loc[data["year"] == 1, "estimate"].notna().all()
    with pytest.raises(hglmm.InputError, match=r"C\(year\) gives each time its own"):
        hglmm.cross_validate(hglmm.fit("r ~ C(year)", data, "poisson"), ahead="year")


def test_a_walk_needs_a_time():
    with pytest.raises(hglmm.InputError, match="needs time="):
        hglmm.Model("r ~ icar(node, graph=W, process='rw')", table(), "poisson", context=CONTEXT)
