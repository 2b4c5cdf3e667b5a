from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from support import CONTEXT, LIKELIHOOD_FAMILIES, MAY_REACH_A_RIDGE, TERMS, landscape, numeric_gradient, sizes, table

import hglmm
from hglmm.families import FAMILIES
from hglmm.likelihood.compressed import Compressed
from hglmm.likelihood.laplace import CompressedEvaluation, LaplaceEvaluation


def assert_gradient(model, method, solver="dense"):
    surface, x = landscape(model, method, solver)
    surface.value(x)
    np.testing.assert_allclose(surface.gradient(), numeric_gradient(surface.value, x), rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize(
    ("method", "solver"), [("reml", "dense"), ("ml", "dense"), ("ml-gls", "dense"), ("ml", hglmm.Vecchia(5))]
)
@pytest.mark.parametrize("term", TERMS)
def test_gradient_for_every_term(term, method, solver):
    full_rank = " + nugget(name='rank')" * (method == "ml-gls")
    assert_gradient(hglmm.Model(f"r ~ z + {term}{full_rank}", table(), "poisson", context=CONTEXT), method, solver)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("family", "link"),
    [(name, FAMILIES[name].links[0]) for name in LIKELIHOOD_FAMILIES] + [("binomial", "cloglog"), ("beta", "probit")],
)
def test_gradient_for_every_family(family, link, method):
    data = table(family=family, link=link)
    model = hglmm.Model(
        "r ~ z + exponential(x, y) + (1 | g)", data, family, link=link, weights=data["size"] / 4, **sizes(family)
    )
    assert_gradient(model, method)


@MAY_REACH_A_RIDGE
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_gaussian_likelihood_is_the_closed_form(method):
    data = table(family="gaussian")
    fit = hglmm.fit("r ~ z + exponential(x, y)", data, method=method)
    variance, reach, noise = fit.hyperparams
    distance = np.hypot(*(data[[c]].to_numpy() - data[c].to_numpy() for c in "xy"))
    total = variance * np.exp(-distance / reach) + noise * np.eye(len(data))
    design = np.column_stack([np.ones(len(data)), data["z"]])
    information = design.T @ np.linalg.solve(total, design)
    beta = np.linalg.solve(information, design.T @ np.linalg.solve(total, data["r"]))
    llf = stats.multivariate_normal(design @ beta, total).logpdf(data["r"])
    llf += (np.log(2 * np.pi) - np.linalg.slogdet(information)[1] / 2) * (method == "reml")
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    np.testing.assert_allclose(fit.params, beta, rtol=1e-3)


def test_negative_curvature_enters_the_determinant_exactly():
    data = table(40, family="zero_inflated_poisson")
    fix = {"g.variance": 0.3, "family.zero_probability": 0.3}
    fit = hglmm.fit("r ~ 0 + offset(0.7 + 0 * z) + (1 | g)", data, "zero_inflated_poisson", fix=fix, solver="dense")
    assert (fit.estimate.blocks[0].estimate.evaluation.mode.slopes[1] < 0).any()
    llf = 0
    for _, group in data.groupby("g"):

        def loss(u, y=group["r"]):
            counted = np.log(0.3 * (y == 0) + 0.7 * stats.poisson(np.exp(0.7 + u)).pmf(y)).sum()
            return -counted - stats.norm(0, 0.3**0.5).logpdf(u)

        u = optimize.minimize_scalar(loss, (-1, 1), tol=1e-10).x
        llf += -loss(u) - np.log((loss(u + 1e-3) - 2 * loss(u) + loss(u - 1e-3)) / 1e-6 / (2 * np.pi)) / 2
    assert fit.llf == pytest.approx(llf, abs=1e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_pole_of_the_approximation_is_not_taken_for_its_maximum(method):
    model = hglmm.Model(
        "r ~ z + exponential(x, y) + (1 | g)", table(80, family="zero_inflated_poisson"), "zero_inflated_poisson"
    )
    fit = model.fit(method)
    assert fit.converged and fit.bse["z"] < 0.25
    start = model._setup.starts[0]
    model._setup.starts[0] = replace(start, problem=replace(start.problem, floored=True))
    assert_gradient(model, method)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("term", ["(1 | g)", "(1 + z | g) + (1 | node)", "(1 + z + x || g) + (1 | g:node)"])
def test_a_compressed_gaussian_model_is_the_dense_one(term, method, monkeypatch):
    model = hglmm.Model(f"r ~ z + offset(x) + {term}", table(90, family="gaussian"), weights="size")
    found = []
    for kind in (CompressedEvaluation, LaplaceEvaluation):
        objective, x = landscape(model, method)
        assert isinstance(objective.at(x), kind)
        found.append([objective.value(x), *objective.gradient(), *objective.information().ravel()])
        monkeypatch.setattr(Compressed, "of", lambda problem: None)
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-8)
