"""Amplitudes of reduced rank, and rows that meet several points, against covariances that are built entry by entry."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats
from support import CONTEXT, layout, numeric_gradient, table

import hglmm
from hglmm.base.parameters import INF, Constraints, Parameter, Space
from hglmm.design.predictors import Rows
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.choice import APPROXIMATIONS
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.problem import Problem
from hglmm.solvers.choice import make_solver
from hglmm.terms.amplitudes.base import Amplitude
from hglmm.terms.amplitudes.diagonal import Diagonal
from hglmm.terms.amplitudes.factors import Factors
from hglmm.terms.amplitudes.roughness import Roughness
from hglmm.terms.amplitudes.structured import Structured
from hglmm.terms.amplitudes.unstructured import Unstructured
from hglmm.terms.sites import Sites

ROWS, NEW_ROWS = 40, 6


class Rectangle(Amplitude):
    """Three effects from two copies of the pattern, with every entry of Λ free."""

    names, rank = ("a", "b", "c"), 2
    parameters = tuple(Parameter(f"entry[{place}]", -INF, start=np.sin(place + 1) / 2) for place in range(6))

    def root(self, values):
        names = [item.name for item in self.parameters]
        slopes = dict(zip(names, np.eye(6).reshape(6, 3, 2), strict=True))
        return np.reshape([values[name] for name in names], (3, 2)), slopes


LOADINGS = np.random.default_rng(0).standard_normal((ROWS, 3))
AMPLITUDES = [
    Diagonal([""], LOADINGS[:, :1], 1.0),
    Diagonal("abc", LOADINGS, 1.0),
    Unstructured("abc", LOADINGS, 1.0),
    Roughness(["x", "y"], np.array([[1.0, 2, 0], [0, 3, 4]]), 1.0, ROWS, ""),
    Rectangle(),
    Factors("abc", 2, 1.0),
    *(kind("abc", LOADINGS, 1.0, heterogeneous=each) for kind in Structured.__subclasses__() for each in (True, False)),
]


@pytest.mark.parametrize("amplitude", AMPLITUDES, ids=lambda one: type(one).__name__)
def test_an_amplitudes_root_and_covariance_agree_and_have_the_right_derivatives(amplitude):
    values = {item.name: 0.9 * item.start + 0.02 for item in amplitude.parameters}
    root = amplitude.root(values)[0]
    assert root.shape == (amplitude.size, amplitude.rank)
    np.testing.assert_allclose(root @ root.T, amplitude.covariance(values)[0], atol=1e-12)
    for function in (amplitude.root, amplitude.covariance):
        for name, slope in function(values)[1].items():
            up, down = (function(values | {name: values[name] + step})[0] for step in (1e-6, -1e-6))
            np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("amplitude", AMPLITUDES, ids=lambda one: type(one).__name__)
def test_an_amplitudes_covariance_is_semidefinite_wherever_a_search_can_go(amplitude):
    space, rng = Space(amplitude.parameters, Constraints()), np.random.default_rng(0)
    for move in 4 * rng.standard_normal((20, len(space.names))):
        values = space.unpack(np.clip(space.pack(space.start) + move, space.lower, space.upper))
        roots = np.linalg.eigvalsh(amplitude.covariance(values)[0])
        assert roots[0] > -1e-12 * roots[-1]


def mapped(points, count, seed):
    """Rows that each take a weighted sum of up to three points."""
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(count), 3), rng.integers(len(points), size=3 * count)
    weights = sparse.csr_array((rng.random(3 * count), places), (count, len(points)))
    return Sites(points, rng.standard_normal((count, 3)), weights).take(slice(None))


def problem_of(text, family, several_points=True):
    """The problem, its starting values, and sites for new rows."""
    design = hglmm.Model(f"r ~ z + {text}", table(ROWS, family=family), family, context=CONTEXT).design
    term = replace(design.terms[0], amplitude=Rectangle())
    points = design.rows.sites[term.label].points
    new = design.encode(layout(8, 5).assign(g=["g1", "p", "q", "g2"] * 2), [term.label])[0].sites[term.label].points
    sites = mapped(np.unique(points, axis=0), ROWS, 1) if several_points else Sites(points, LOADINGS)
    rows = replace(design.rows, sites={term.label: sites})
    problem = Problem(design.likelihood, (term,), rows, np.eye(2), np.zeros(2))
    return problem, Space(problem.parameters, Constraints()), mapped(np.unique(new, axis=0), NEW_ROWS, 2)


def entry_by_entry(term, values, left, right):
    own = term.own(values)
    root = term.amplitude.root(own)[0]
    pattern = term.pattern.at(own)(term.pattern.separate(left.points[:, None], right.points[None]))[0]
    weights = left.weights.toarray(), right.weights.toarray()
    return np.einsum("ip,pq,jq,ia,ar,br,jb->ij", weights[0], pattern, weights[1], left.loadings, root, root,
                     right.loadings, optimize=True)  # fmt: skip


def approximation_of(problem, solver, name="laplace"):
    engine = make_solver(solver, problem.terms, problem.rows.sites, ROWS)
    return APPROXIMATIONS[name](problem, engine, METHODS["ml"], Guess(np.zeros(2), problem.likelihood.first_eta))


TERMS = ["(1 | g)", "exponential(x, y)", "bym2(node, graph=W)", "ar1(t, by=h)"]


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("text", TERMS)
def test_the_likelihood_and_predictions_are_those_of_the_multivariate_normal(text, solver):
    problem, space, new = problem_of(text, "gaussian")
    (term,), values, beta = problem.terms, space.start, np.array([0.1, 0.3])
    sites, y = problem.rows.sites[term.label], problem.likelihood.rows.y
    covariance = entry_by_entry(term, values, sites, sites) + values["residual.variance"] * np.eye(ROWS)
    evaluation = approximation_of(problem, solver)(values, beta)
    expected = stats.multivariate_normal(problem.rows.matrix @ beta, covariance).logpdf(y)
    assert -evaluation.value / 2 == pytest.approx(expected, abs=1e-5)

    cross, prior = entry_by_entry(term, values, new, sites), entry_by_entry(term, values, new, new)
    weights = np.linalg.solve(covariance, cross.T).T
    rows = Rows(np.zeros((NEW_ROWS, 2)), np.zeros(NEW_ROWS), {term.label: new})
    mean, variance = replace(evaluation.posterior, projection=None).moments(rows)
    np.testing.assert_allclose(mean, weights @ (y - problem.rows.matrix @ beta), atol=1e-5)
    np.testing.assert_allclose(variance, np.diag(prior - weights @ cross.T), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "solver", "name"),
    [
        *((text, solver, "laplace") for text in TERMS for solver in ("dense", "sparse")),
        ("(1 | g)", "dense", "quadrature"),
    ],
)
def test_the_gradient_is_that_of_the_value(text, solver, name):
    problem, space, _ = problem_of(text, "poisson", several_points=name != "quadrature")
    objective = Objective(approximation_of(problem, solver, name), space)
    objective.value(x := objective.place(space.start) + 0.05)
    np.testing.assert_allclose(objective.gradient(), numeric_gradient(objective.value, x), rtol=2e-3, atol=2e-3)


def test_joined_sites_keep_their_covariances():
    problem, space, new = problem_of("exponential(x, y)", "gaussian")
    (term,) = problem.terms
    direct = Sites(new.points[:2], LOADINGS[:2])
    both = Sites.joined([new, direct])
    found = term.covariance(space.start, both, both)
    np.testing.assert_allclose(found[:NEW_ROWS, :NEW_ROWS], entry_by_entry(term, space.start, new, new))
    np.testing.assert_allclose(found[NEW_ROWS:, NEW_ROWS:], term.covariance(space.start, direct, direct))
    np.testing.assert_allclose(term.variances(space.start, both), np.diag(found))
