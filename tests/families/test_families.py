import numpy as np
import pytest
from scipy import stats
from support import FAMILY_VALUES, LIKELIHOOD_FAMILIES

from hglmm.families import FAMILIES
from hglmm.families.base import Response
from hglmm.families.links import LINKS
from hglmm.families.ordered import Ordinal
from hglmm.observations.likelihood import Likelihood

PAIRS = [(name, link) for name in LIKELIHOOD_FAMILIES for link in FAMILIES[name].links]


def example(name, link, weighted=True, n=40):
    rng = np.random.default_rng(1)
    family, link = Ordinal(link=link) if name == "ordinal" else FAMILIES[name], LINKS[link]
    trials = rng.integers(1, 9, n).astype(float) if family.has_trials else np.ones(n)
    weights = rng.uniform(0.5, 2, n) if weighted else np.ones(n)
    eta = link(rng.uniform(0.5, 4, n) if family.scale in ("log", "identity") else rng.uniform(0.1, 0.9, n))
    empty = Likelihood(family, link, Response(np.zeros(n), trials, weights))
    values = {p.name: FAMILY_VALUES[p.name.split(".")[1]] for p in empty.parameters}
    return Likelihood(family, link, Response(empty.draw(eta, values, rng).astype(float), trials, weights)), eta, values


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_derivatives_match_finite_differences(name, link):
    likelihood, eta, values = example(name, link)

    def stack(eta, values):
        return np.array([likelihood.log_density(eta, values), *likelihood.derivatives(eta, values)[:2]])

    h = 1e-6
    score, curvature, rise = likelihood.derivatives(eta, values)
    numeric = (stack(eta + h, values) - stack(eta - h, values)) / (2 * h)
    np.testing.assert_allclose([score, -curvature, rise], numeric, rtol=1e-5, atol=1e-6)
    for key, slopes in likelihood.parameter_derivatives(eta, values).items():
        up, down = (stack(eta, values | {key: values[key] + step}) for step in (h, -h))
        np.testing.assert_allclose(slopes, (up - down) / (2 * h), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("name", "link"), [pair for pair in PAIRS if LINKS[pair[1]].whole_line])
@pytest.mark.parametrize("far", [-700.0, 700.0])
def test_everything_is_finite_far_out(name, link, far):
    likelihood, eta, values = example(name, link)
    eta = np.full_like(eta, far)
    assert np.isfinite([likelihood.log_density(eta, values), *likelihood.derivatives(eta, values)]).all()


@pytest.mark.parametrize("name", LIKELIHOOD_FAMILIES)
def test_density_mean_and_variance_are_those_of_the_distribution(name):
    family = FAMILIES[name]
    likelihood, eta, values = example(name, family.links[0], weighted=family.weights_divide_dispersion)
    distribution, y = likelihood.distribution(eta, values), likelihood.rows.y
    density = distribution.cdf(y) - distribution.cdf(family.before(y))
    if hasattr(distribution, "pdf"):
        density = distribution.pdf(y)
    elif not family.discrete:
        h = 1e-3 * np.minimum(y, family.support[1] - y)
        far, near = (distribution.cdf(y + k * h) - distribution.cdf(y - k * h) for k in (2, 1))
        density = np.divide(8 * near - far, 12 * h, density, where=h > 0)
    np.testing.assert_allclose(likelihood.log_density(eta, values), np.log(density), atol=1e-8)
    many = np.tile(eta[:, None], 20_000)
    drawn = likelihood.as_column().draw(many, values, np.random.default_rng(2)) / likelihood.rows.trials[:, None]
    np.testing.assert_allclose(drawn.mean(axis=1), likelihood.mean(eta, values), rtol=0.06)
    np.testing.assert_allclose(drawn.var(axis=1), likelihood.variance(eta, values), rtol=0.2)


@pytest.mark.parametrize("name", LIKELIHOOD_FAMILIES)
def test_no_mean_beats_the_saturated_one(name):
    likelihood, eta, values = example(name, FAMILIES[name].links[0])
    values = likelihood.unscaled(values)
    best = likelihood.log_density(eta, values) + likelihood.unit_deviances(eta, values) / 2
    grid = likelihood.as_column().log_density(np.append(np.linspace(-25, 8, 6001), 15)[None], values).max(axis=1)
    np.testing.assert_allclose(best, grid, atol=2e-3)


def test_the_negative_binomial_keeps_its_digits_at_the_poisson_limit():
    likelihood, eta, _ = example("negative_binomial", "log", weighted=False)
    y, mean, values = likelihood.rows.y, np.exp(eta), {"family.shape": 1e8}
    np.testing.assert_allclose(likelihood.log_density(eta, values), stats.poisson(mean).logpmf(y), atol=1e-6)
    slope = likelihood.parameter_derivatives(eta, values)["family.shape"][0]
    np.testing.assert_allclose(-1e16 * slope, ((y - mean) ** 2 - y) / 2, atol=1e-5)
