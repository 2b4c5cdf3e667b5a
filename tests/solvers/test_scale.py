import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from support import (
    LIKELIHOOD_FAMILIES,
    MAY_REACH_A_RIDGE,
    assert_same_fit,
    fitted,
    landscape,
    layout,
    numeric_gradient,
    table,
)

import hglmm
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.linalg import plans
from hglmm.linalg.compiled.probed import ProbedPlan
from hglmm.precisions.vecchia import VecchiaForm
from hglmm.runtime import memory
from hglmm.solvers import factoring, sparse
from hglmm.solvers.choice import make_solver
from hglmm.solvers.drawing import source_of_draws

FIELD = "r ~ z + exponential(x, y) + (1 | g)"


@pytest.fixture
def no_fill(monkeypatch):
    monkeypatch.setattr(factoring, "INCOMPLETE_FROM", 0)


COSTLY = ("student", "com_poisson", "zero_inflated_negative_binomial")


@MAY_REACH_A_RIDGE
@pytest.mark.parametrize(
    "family", [pytest.param(one, marks=[pytest.mark.slow] * (one in COSTLY)) for one in LIKELIHOOD_FAMILIES]
)
@pytest.mark.slow
def test_the_sparse_solver_fits_every_family_as_the_dense_one_does(family):
    dense, found = (fitted(FIELD, family, solver=solver) for solver in ("dense", "sparse"))
    assert_same_fit(found, dense)
    if family != "ordinal":
        np.testing.assert_allclose(found.bse_naive, dense.bse_naive, rtol=5e-3, atol=1e-6)


@pytest.mark.parametrize("term", ["(1 + z | g) + (1 | node) + ar1(t, by=g) + nugget()", "exponential(x, y, by=g)"])
def test_the_supernodal_factor_serves_a_whole_fit(term, monkeypatch):
    monkeypatch.setattr(plans, "SMALL", 0)
    monkeypatch.setattr(plans, "needs_compiled_code", lambda size, entries: True)
    dense, found = (hglmm.fit(f"r ~ z + {term}", table(200), "poisson", solver=name) for name in ("dense", "sparse"))
    assert_same_fit(found, dense)
    np.testing.assert_allclose(found.predict(layout(9, seed=4)), dense.predict(layout(9, seed=4)), rtol=2e-3)


@pytest.mark.parametrize("term", ["exponential(x, y)", "matern(lon, lat, sphere=True)", "cubic(x, y, by=h, time=t)"])
def test_vecchia_with_all_earlier_points_is_the_dense_likelihood(term, no_fill):
    model = hglmm.Model(f"r ~ z + {term} + (1 | g) + nugget()", table(40), "poisson")
    (dense, x), (rough, _), design = landscape(model), landscape(model), model.design
    field, group, sites = design.terms[0], design.terms[1], design.rows.sites
    nodes = np.unique(sites[field.label].points, axis=0)
    forms = {field.label: VecchiaForm(field.pattern, nodes, *field.pattern.position(), 40)}
    forms["g"] = group.pattern.form(sites["g"].points, group.pattern)
    rough.approximation.solver = sparse.SparseSolver(design.terms, sites, 40, forms, 40, fill=False)
    assert not rough.approximation.solver.fill
    assert rough.value(x) == pytest.approx(dense.value(x), abs=1e-6)
    np.testing.assert_allclose(rough.gradient(), dense.gradient(), atol=1e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_gradient_without_fill_is_that_of_its_own_likelihood(method, no_fill):
    model = hglmm.Model(
        "r ~ z + exponential(x, y, anisotropy=True) + (1 | g) + nugget()", table(150), "negative_binomial"
    )
    surface, x = landscape(model, method, hglmm.Vecchia(4))
    surface.value(x)
    np.testing.assert_allclose(surface.gradient(), numeric_gradient(surface.value, x), atol=3e-4)
    assert not surface.approximation.solver.fill


@pytest.mark.parametrize("term", ["exponential(x, y)", "matern(x, y, smoothness=1.5)", "gaussian(x, y)"])
def test_vecchia_is_close_to_the_dense_fit_and_repeats(term, no_fill):
    model, new = hglmm.Model(f"r ~ z + {term} + (1 | g)", table(500), "poisson"), layout(50, seed=1)
    dense, found, again = (model.fit(solver=solver) for solver in ("dense", "vecchia", "vecchia"))
    assert (found.solver, found.llf) == ("vecchia", again.llf) and "Vecchia's method" in found.notes[0]
    assert (abs(found.params - dense.params) < 0.1 * dense.bse).all()
    np.testing.assert_allclose(found.bse, dense.bse, rtol=0.05)
    np.testing.assert_allclose(found.predict(new, "link")["se"], dense.predict(new, "link")["se"], rtol=0.05)


@pytest.mark.parametrize(
    ("term", "n", "expected"),
    [
        ("exponential(x, y)", 1500, "dense"),
        ("exponential(x, y) + (1 | g)", 9000, "vecchia"),
        ("exponential(node, size)", 9000, "sparse"),
        ("(1 | g) + ar1(x, by=h)", 9000, "sparse"),
        ("exponential(node, size, time=t)", 9000, "sparse"),
    ],
)
def test_the_automatic_choice(term, n, expected):
    design = hglmm.Model(f"size ~ {term}", layout(n), "poisson").design
    assert make_solver("auto", design.terms, design.rows.sites, n).name == expected


def test_what_would_not_fit_in_memory_is_refused_with_an_alternative(monkeypatch):
    monkeypatch.setattr(memory, "budget", lambda: 2e8)
    data = layout(4000).assign(node=range(4000))
    context = {"W": pd.DataFrame({"from": range(3999), "to": range(1, 4000)})}
    for term, solver, message in (
        ("network(node, graph=W)", "auto", "about 0.5 GB.*such as car"),
        ("exponential(x, y)", "dense", "about 0.7 GB.*'auto'"),
        ("exponential(x, y)", "sparse", "GB.*solver='vecchia'"),
    ):
        with pytest.raises(hglmm.InputError, match=message):
            hglmm.fit(f"size ~ {term}", data, "poisson", context=context, solver=solver)


def test_vecchia_draws_have_the_fields_covariance():
    design = hglmm.Model("r ~ exponential(x, y)", table(200), "poisson").design
    values, sites = {"exponential.variance": 2.0, "exponential.range": 0.2}, design.rows.sites["exponential"]
    drawn = (
        make_solver("vecchia", design.terms, design.rows.sites, 200).at(values).draw(20000, np.random.default_rng(0))
    )
    np.testing.assert_allclose(np.cov(drawn), design.terms[0].covariance(values, sites, sites), atol=0.1)


SUMS = [
    "exponential(x, y) + exponential(x, y, slope=z)",
    "exponential(x, y) + (1 | many)",
    "exponential(x, y) + exponential(x, y, time=t)",
    "(1 | many) + (1 | other)",
]


def summed(term, n, monkeypatch):
    monkeypatch.setattr(factoring, "_UNLIKE_FROM", 0)
    rng = np.random.default_rng(2)
    data = table(n).assign(many=rng.integers(n // 6, size=n), other=rng.integers(n // 9, size=n))
    effects = sum(0.4 * rng.standard_normal(n)[data[name]] for name in ("many", "other") if name in term)
    data["r"] = rng.poisson((data["r"] + 0.5) * np.exp(effects))
    return hglmm.Model(f"r ~ z + h + {term}", data, "poisson")


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("term", SUMS)
def test_probes_give_the_exact_factors_likelihood_and_their_own_gradient(term, method, no_fill, monkeypatch):
    model, choice = summed(term, 200, monkeypatch), {"name": "vecchia", "neighbors": 12, "probes": True}
    solvers = (choice, choice | {"fill": True}) if "exponential" in term else ("iterative", "dense")
    (probed, x), (exact, _) = (landscape(model, method, solver) for solver in solvers)
    assert isinstance(probed.approximation.solver.plan, ProbedPlan)
    assert abs(probed.value(x) - exact.value(x)) < 4 * probed.at(x).mode.factor.error
    np.testing.assert_allclose(probed.gradient(), numeric_gradient(probed.value, x, 1e-3), atol=0.02, rtol=1e-3)


@pytest.mark.parametrize("term", SUMS[1::2])
def test_a_probed_fit_is_the_dense_one_within_its_error_and_repeats(term, no_fill, monkeypatch, tmp_path):
    model, solver = summed(term, 400, monkeypatch), "vecchia" if "exponential" in term else "iterative"
    dense, found, again = (model.fit("ml", solver=one, restarts=False) for one in ("dense", solver, solver))
    assert found.llf == again.llf and abs(found.llf - dense.llf) < 3 * found.llf_error
    assert (abs(found.params - dense.params) < 0.1 * dense.bse).all()
    hglmm.save(found, tmp_path / "a.fit")
    np.testing.assert_allclose(hglmm.load(tmp_path / "a.fit").predict(), dense.predict(), rtol=0.03)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_closed_form_errors_under_ml_are_those_of_differences(family, monkeypatch):
    model = hglmm.Model("r ~ z + h + C(t) + exponential(x, y)", table(300, family=family), family)
    differenced = model.fit("ml").bse
    monkeypatch.setattr(MaximumEstimate, "_is_dear", lambda self, solver: True)
    np.testing.assert_allclose(model.fit("ml").bse, differenced, rtol=0.01)


@pytest.mark.slow
def test_draws_of_a_large_field_in_space_and_time_keep_the_variance_of_a_regional_mean():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((12_000, 3)), columns=["x", "y", "r"]).assign(year=rng.integers(20, size=12_000))
    design = hglmm.Model("r ~ exponential(x, y, time=year)", rows).design
    values = {"exponential.variance": 2.0, "exponential.range": 0.1, "exponential.time_rho": 0.7}
    solver = source_of_draws(design.terms[0], design.rows.sites, len(rows), values)
    drawn, ratios = solver.at(values).draw(600, rng), []
    for _, year in rows[rows["x"] < 0.5].groupby("year"):
        exact = 2 * np.exp(-cdist(year[["x", "y"]], year[["x", "y"]]) / 0.1).mean()
        ratios.append(drawn[year.index].mean(axis=0).std() / np.sqrt(exact))
    assert solver.neighbors and np.mean(ratios) == pytest.approx(1, abs=0.05)
