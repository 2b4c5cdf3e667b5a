"""Expectation propagation and quadrature, against exact integrals and differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import CONTEXT, LIKELIHOOD_FAMILIES, TERMS, landscape, layout, numeric_gradient, read, sizes, table

import hglmm
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.maximum.optimizer import find_minimum
from hglmm.likelihood.propagation import Propagation

NOT_NORMAL = [family for family in LIKELIHOOD_FAMILIES if family != "gaussian"]
CLUSTERS = "event ~ z + (1 | cluster)"


def assert_gradient(model, method, solver, approximation):
    objective, x = landscape(model, method, solver, approximation)
    while finer := objective.approximation.finer(objective.at(x)):  # As a fit does.
        objective = objective.of(finer)
    np.testing.assert_allclose(objective.gradient(), numeric_gradient(objective.value, x, 1e-3), atol=1e-3, rtol=2e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("family", NOT_NORMAL)
def test_the_gradients_for_every_family(family, method):
    data = table(40, family=family)
    assert_gradient(hglmm.Model("r ~ z + exponential(x, y)", data, family, **sizes(family)), method, "dense", "ep")
    assert_gradient(hglmm.Model("r ~ z + (1 | g)", data, family, **sizes(family)), method, "sparse", "quadrature")


@pytest.mark.parametrize("solver", ["dense", "sparse", hglmm.Vecchia(5)])
@pytest.mark.parametrize("term", TERMS[3::5])
def test_the_gradient_of_propagation_for_terms_on_every_solver(term, solver):
    model = hglmm.Model(f"r ~ z + {term}", table(40, family="binomial"), "binomial", link="probit", context=CONTEXT)
    assert_gradient(model, "reml", solver, "ep")


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("term", ["(1 + z | g)", "(1 | g) + (0 + z | g)", "(1 + z + x | g)"])
def test_the_gradient_of_quadrature_over_several_effects(term, method):
    assert_gradient(
        hglmm.Model(f"r ~ z + {term}", table(40), "poisson", weights="area"), method, "sparse", "quadrature"
    )


@pytest.mark.parametrize("variance", [0.3, 9.0])
@pytest.mark.parametrize("approximation", ["ep", "quadrature"])
def test_independent_rows_get_their_exact_integrals(approximation, variance):
    data = table(25)
    fit = hglmm.fit(
        "r ~ z + nugget()", data, "poisson", method="ml", approximation=approximation, fix={"nugget.variance": variance}
    )
    masses = [
        integrate.quad(
            lambda eta, y=y, mean=mean: stats.poisson.pmf(y, np.exp(eta)) * stats.norm.pdf(eta, mean, variance**0.5),
            -25,
            8,
            points=[np.log(y + 0.5)],
        )[0]
        for y, mean in zip(data["r"], fit.params["Intercept"] + fit.params["z"] * data["z"], strict=True)
    ]
    assert fit.llf == pytest.approx(np.log(masses).sum(), abs=2e-4)


def test_a_probit_field_is_near_its_orthant_probability():
    data, fix = table(10, 2, family="binomial"), {"exponential.variance": 3.0, "exponential.range": 0.4}
    model = hglmm.Model("r ~ 0 + exponential(x, y)", data, "binomial", link="probit")
    points, signs = data[["x", "y"]].to_numpy(), 2 * data["r"].to_numpy() - 1
    covariance = 3 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.4) + np.eye(10)
    exact = np.log(
        stats.multivariate_normal(cov=covariance * np.outer(signs, signs), seed=0, abseps=1e-8).cdf(np.zeros(10))
    )
    ep, laplace = (model.fit("ml", approximation=name, fix=fix).llf for name in ("ep", "laplace"))
    assert abs(ep - exact) < 0.02 < 0.1 < abs(laplace - exact)


def test_restricted_quadrature_is_a_laplace_integral_of_the_exact_likelihood():
    data = table(40, family="binomial")
    fit = hglmm.fit(
        "r ~ 1 + (1 | g)", data, "binomial", method="reml", approximation="quadrature", fix={"g.variance": 2}
    )
    grid = np.linspace(-12, 12, 2001)

    def exact(beta):
        rows = pd.DataFrame(stats.bernoulli.logpmf(data["r"].to_numpy()[:, None], special.expit(beta + grid)))
        logs = rows.groupby(data["g"]).sum() + stats.norm.logpdf(grid, 0, 2**0.5) + np.log(grid[1] - grid[0])
        return special.logsumexp(logs, axis=1).sum()

    down, top, up = (exact(fit.params.item() + step) for step in (-0.01, 0, 0.01))
    curvature = (2 * top - up - down) / 1e-4
    assert abs(up - down) < 1e-5 and fit.bse.item() == pytest.approx(curvature**-0.5, rel=1e-3)
    assert fit.llf == pytest.approx(top + np.log(2 * np.pi / curvature) / 2, abs=1e-3)


def test_the_variance_of_binary_clusters_by_each_approximation():
    model = hglmm.Model(CLUSTERS, read("binary_clusters"), "binomial")
    for name, variance in (("laplace", 2.68), ("ep", 3.19), ("quadrature", 3.40)):
        assert model.fit("ml", approximation=name).hyperparams.item() == pytest.approx(variance, abs=0.01)
    default, named = model.fit(), model.fit("ml")
    assert (default.approximation, default.method, default.notes) == ("quadrature", "ml", [])
    assert "adaptive quadrature (ml)" in str(default.summary())
    assert named.approximation == "laplace" and "approximation='quadrature'" in named.notes[0]
    assert model.fit(approximation="laplace").llf == model.fit("reml").llf


@pytest.mark.parametrize("term", ["(1 | g)", "exponential(x, y)"])
@pytest.mark.parametrize("intercept", [-1.0, 1.0, 2.5, 5.0])
def test_laplace_is_kept_exactly_where_a_correction_would_change_little(term, intercept):
    values = {"g.variance": 1} if "g" in term else {"exponential.variance": 1, "exponential.range": 0.15}
    rows = layout(80 if intercept > 0 else 200)  # Fewer rows of low counts would be sparse, and fitted by ML.
    data = hglmm.simulate(f"r ~ z + {term}", rows, "poisson", params=[intercept, 0.5], hyperparams=values, seed=1)
    model = hglmm.Model(f"r ~ z + {term}", data, "poisson")
    default, laplace, corrected = (model.fit(approximation=one, restarts=False) for one in (None, "laplace", "ep"))
    excess = max(
        ((corrected.params - laplace.params).abs() / laplace.bse).max() / 0.2, abs(corrected.llf - laplace.llf) / 0.5
    )
    kept = default.approximation == "laplace"
    assert kept == (not any("not sound" in one for one in laplace.notes))
    # The check takes one Newton step, and so measures the excess to a few percent.
    assert excess < 1.05 if kept else excess > 0.95
    assert default.approximation != "laplace" or default.llf == laplace.llf


def test_the_penalty_holds_a_flat_variance_and_stays_out_of_llf():
    pairs = pd.DataFrame({"g": np.arange(60) // 2}).assign(r=lambda rows: rows["g"] < 12)
    model = hglmm.Model("r ~ (1 | g)", pairs, "binomial")
    fit = model.fit()

    def exact(variance):
        return model.fit(approximation="quadrature", fix={"g.variance": variance}).llf

    variance = fit.hyperparams.item()
    scores = [exact(one) - np.hypot(1, one**0.5 - 2) for one in variance * np.array([0.97, 1, 1.03])]
    assert np.argmax(scores) == 1 and fit.llf == pytest.approx(exact(variance), abs=1e-3) and "penalty" in fit.notes[0]


@pytest.mark.parametrize("after_the_search", [False, True])
def test_a_failed_correction_leaves_laplaces_fit_and_a_warning(monkeypatch, after_the_search):
    def fail(*arguments):
        raise InfeasibleError("no")

    def search_and_fail(objective, *arguments, **options):
        outcome, objective.at = find_minimum(objective, *arguments, **options), fail
        return outcome

    if after_the_search:
        monkeypatch.setattr("hglmm.estimators.maximum.correction.find_minimum", search_and_fail)
    else:
        monkeypatch.setattr(Propagation, "converge", fail)
    with pytest.warns(hglmm.ConvergenceWarning, match="so this is Laplace's fit"):
        fit = hglmm.fit("r ~ z + exponential(x, y)", table(), "poisson", approximation="ep")
    assert fit.approximation == "laplace"
    assert fit.llf == pytest.approx(hglmm.fit("r ~ z + exponential(x, y)", table(), "poisson", method="reml").llf)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("(1 | g)", {"approximation": "agq"}, "'auto', 'laplace', 'ep', 'quadrature'"),
        ("(1 | g) + (1 | h)", {"approximation": "quadrature"}, "Use approximation='ep'"),
        ("(z + x + y | g)", {"approximation": "quadrature"}, "up to 3 effects"),
        ("nugget()", {"approximation": "ep", "method": "ml-gls"}, "belongs to approximation='laplace'"),
    ],
)
def test_what_cannot_be_served_is_told_what_would_work(term, options, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.fit(f"r ~ z + {term}", table(), "poisson", **options)


@pytest.mark.parametrize(
    ("term", "approximation", "solver", "method"),
    [
        ("exponential(x, y)", "ep", "dense", "reml"),
        ("exponential(x, y)", "ep", hglmm.Vecchia(8), "ml"),
        ("(1 | g)", "quadrature", "sparse", "reml"),
    ],
)
@pytest.mark.slow
def test_a_corrected_fit_serves_every_analysis_after_loading(term, approximation, solver, method, tmp_path):
    data = table(70, 1)
    model, options = hglmm.Model(f"r ~ z + h + {term}", data, "poisson"), {"solver": solver, "restarts": False}
    fit = model.fit(method, approximation=approximation, **options)
    hglmm.save(fit, tmp_path / "a.fit")
    loaded, name = hglmm.load(tmp_path / "a.fit"), fit.hyperparams.index[0]
    np.testing.assert_allclose(loaded.predict(layout(5, 3)), fit.predict(layout(5, 3)), rtol=1e-7)
    assert str(loaded.summary()) == str(fit.summary()) and loaded.approximation == approximation
    lower = hglmm.profile(loaded, name)["lower"].item()
    assert fit.llf - model.fit(method, approximation=approximation, fix={name: lower}, **options).llf == pytest.approx(
        1.92, abs=0.05
    )
    compared = hglmm.anova(hglmm.fit(f"r ~ z + {term}", data, "poisson", method="ml", **options), loaded)
    assert compared["llf"].iloc[1] == pytest.approx(
        model.fit("ml", approximation=approximation, **options).llf, abs=0.02
    )
    assert set(compared["approximation"]) == {approximation}
    assert hglmm.bootstrap(loaded, 2, seed=0).failed == hglmm.cross_validate(loaded, 2, seed=0).failed == 0
    assert hglmm.aggregate(loaded, seed=0)["estimate"].item() == pytest.approx(data["r"].sum(), rel=0.02)
    assert np.isfinite(hglmm.cross_validate(loaded).scores).all()
    assert np.isfinite(hglmm.marginal_means(loaded, "h", df="satterthwaite")).all(axis=None)
    hglmm.save(hglmm.integrate(loaded), tmp_path / "b.fit")
    averaged = hglmm.load(tmp_path / "b.fit")
    assert averaged.approximation == approximation
    np.testing.assert_allclose(
        averaged.predict(kind="link")["estimate"], fit.predict(kind="link")["estimate"], atol=0.3
    )
    assert f"approximation=&#39;{approximation}" in hglmm.report(loaded, tmp_path / "a.html").read_text("utf-8")
