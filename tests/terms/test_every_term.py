"""What must hold of every term in `support.TERMS`."""

import re

import numpy as np
import pandas as pd
import pytest
from support import CONTEXT, TERMS, landscape, layout, table

import hglmm
from hglmm.design.catalog import builders

for_every_term = pytest.mark.parametrize("text", TERMS)


def setting(text, data=None):
    model = hglmm.Model(f"r ~ z + {text}", table() if data is None else data, "poisson", context=CONTEXT)
    surface, x = landscape(model)
    return model, surface.space.unpack(x)


@pytest.mark.parametrize("name", builders({}))
def test_the_list_names_every_term(name):
    # Whole names only, so that icar does not count for car.
    assert any(name in re.findall(r"(\w+)\(", text) for text in TERMS)


@for_every_term
def test_covariance_is_positive_semidefinite_with_the_right_derivatives(text):
    model, values = setting(text)
    for term in model.design.terms:
        sites = model.design.rows.sites[term.label]
        covariance = term.covariance(values, sites, sites)
        assert np.linalg.eigvalsh(covariance)[0] > -1e-9
        np.testing.assert_allclose(term.variances(values, sites), np.diag(covariance), atol=1e-7)
        slopes = term.at(values, list(values))(term.pairs(sites, sites))[1]
        assert set(slopes) == {parameter.name for parameter in term.parameters}
        for name, (scale, slope) in slopes.items():
            step = 1e-5 * abs(values[name])
            up, down = (term.covariance({**values, name: values[name] + h}, sites, sites) for h in (step, -step))
            np.testing.assert_allclose(scale * slope, (up - down) / (2 * step), atol=2e-5 * np.abs(slope).max() * scale)


@for_every_term
def test_precision_inverts_covariance(text):
    model, values = setting(text)
    for term in model.design.terms:
        points, own = model.design.rows.sites[term.label].points, term.own(values)
        form = term.pattern.form(points, term.pattern)
        precision, identity = form.at(own), np.eye(form.size)
        free = identity if form.constraints is None else identity - (form.constraints.T @ form.constraints).toarray()
        matrix = free @ form.lower.operator(precision.entries)(free) + identity - free
        loadings = precision.loadings(points)[0] @ free
        expected = term.pattern.at(own)(term.pattern.separate(points[:, None], points[None]))[0]
        np.testing.assert_allclose(loadings @ np.linalg.solve(matrix, loadings.T), expected, atol=1e-5)
        assert precision.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)
        root = loadings @ precision.colour(identity)
        np.testing.assert_allclose(root @ root.T, expected, atol=1e-5)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@for_every_term
@pytest.mark.slow
def test_prediction_equals_a_refit_with_the_new_rows_all_but_weightless(text, solver):
    data, new = table(), layout(12, seed=5)
    new = new.assign(t=[0, 1, 4, 7, 9, 12] * 2, node=range(3, 15), area=3.0 ** -np.floor(np.log2(np.arange(4, 16))))
    new.loc[:2, ["g", "h"]] = "unseen"
    if "process" in text:  # A walk starts at the first time, which a refit must not move.
        new["t"] = new["t"].clip(1)
    model, values = setting(text)
    found = model.fit(fix=values, solver=solver).predict(new, "link")
    both = pd.concat([data, new.assign(r=1)], ignore_index=True)
    for faint in (0, 1e-9):
        weights = np.where(both.index < len(data), 1, faint)
        options = {"context": CONTEXT, "weights": weights, "fix": values, "solver": "dense"}
        refit = hglmm.fit(f"r ~ z + {text}", both, "poisson", **options)
        np.testing.assert_allclose(found, refit.predict(kind="link").tail(len(new)), atol=2e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
@for_every_term
def test_the_sparse_solver_equals_the_dense_one(text, method):
    model, values = setting(text)
    (dense, x), (sparse, _) = (landscape(model, method, solver) for solver in ("dense", "sparse"))
    assert sparse.value(x) == pytest.approx(dense.value(x), abs=1e-5)
    np.testing.assert_allclose(sparse.gradient(), dense.gradient(), atol=1e-4)
    np.testing.assert_allclose(sparse.information(), dense.information(), atol=1e-3, rtol=1e-3)
    first, second = (model.fit(method, fix=values, solver=solver) for solver in ("dense", "sparse"))
    for terms in (None, [model.design.terms[-1].label]):
        np.testing.assert_allclose(second.predict(terms=terms), first.predict(terms=terms), rtol=1e-4)
