"""The families with series or special functions inside, against independent sums, far out and at their edges."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hglmm
from hglmm.families import resolve
from hglmm.families.base import Response
from hglmm.families.quantiles import NegativeBinomialDistribution
from hglmm.observations.likelihood import Likelihood


def evaluate(name, y, mean, trials=1.0, **own):
    family, link = resolve(name, None)
    y = np.asarray(y, float)
    likelihood = Likelihood(family, link, Response(y, np.full(len(y), trials), np.ones(len(y))))
    eta, values = link(np.full(len(y), float(mean))), {f"family.{key}": one for key, one in own.items()}
    return likelihood.log_density(eta, values), likelihood.distribution(eta, values).cdf(y)


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.99])
@pytest.mark.parametrize(("mean", "scale"), [(0.05, 2.0), (3.0, 0.5), (4000.0, 1.5)])
def test_tweedie_is_a_poisson_sum_of_gammas(power, mean, scale):
    y, events = mean * np.array([1e-4, 0.3, 1, 1.2, 30]), np.arange(1, 200_000)[:, None]
    rate, shape = mean ** (2 - power) / scale / (2 - power), (2 - power) / (power - 1)
    sums, shares = stats.gamma(events * shape, scale=mean / rate / shape), stats.poisson(rate).logpmf(events)
    density, below = evaluate("tweedie", y, mean, scale=scale, power=power)
    np.testing.assert_allclose(density, special.logsumexp(shares + sums.logpdf(y), axis=0), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(below, np.exp(-rate) + (np.exp(shares) * sums.cdf(y)).sum(axis=0), atol=1e-7)
    assert evaluate("tweedie", [0], mean, scale=scale, power=power)[0] == pytest.approx(-rate)


@pytest.mark.parametrize(("mean", "shape"), [(0.01, 3), (2.5, 0.1), (2.5, 8), (40, 0.4), (3000, 1), (3000, 2.5)])
def test_conway_and_maxwells_counts_have_the_mean_that_was_asked_for(mean, shape):
    y = np.arange(6000)
    density, below = evaluate("com_poisson", y, mean, shape=shape)
    assert np.exp(density).sum() == pytest.approx(1, abs=1e-6) and np.exp(density) @ y == pytest.approx(mean, rel=1e-6)
    np.testing.assert_allclose(np.diff(density + shape * special.gammaln(y + 1), 2), 0, atol=1e-8)
    np.testing.assert_allclose(below, np.exp(density).cumsum(), atol=1e-6)


def test_overdispersed_counts_in_the_thousands():
    y = np.array([0, 1, 2500, 3000, 9000])
    for scale in (1e-3, 0.5, 400):
        expected = stats.nbinom(3000 / scale, 1 / (1 + scale)).logpmf(y)
        np.testing.assert_allclose(evaluate("nbinom1", y, 3000, scale=scale)[0], expected, rtol=1e-7)
    for precision in (0.05, 30, 1e6):
        expected = stats.betabinom(9000, 0.3 * precision, 0.7 * precision).logpmf(y)
        np.testing.assert_allclose(evaluate("beta_binomial", y, 0.3, 9000, precision=precision)[0], expected, rtol=1e-7)


def test_a_limit_far_in_the_tail_keeps_its_digits():
    y = np.random.default_rng(0).standard_normal(200)
    data = pd.DataFrame({"low": [*y, 30, np.nan], "high": [*y, np.nan, -45]})
    fit = hglmm.fit("interval(low, high) ~ 1", data, fix={"residual.variance": 1})
    normal = stats.norm(fit.params.item())
    assert fit.llf == pytest.approx(normal.logpdf(y).sum() + normal.logsf(30) + normal.logcdf(-45), abs=1e-6)


@pytest.mark.parametrize(
    ("alias", "name"),
    [
        ("NBINOM2", "negative_binomial"),
        ("truncated_nbinom1", "truncated_linear_negative_binomial"),
        ("delta_Gamma", "hurdle_gamma"),
        ("zero_inflated_betabinomial", "zero_inflated_beta_binomial"),
        ("inverse.gaussian", "inverse_gaussian"),
    ],
)
def test_other_programs_names(alias, name):
    assert resolve(alias, None)[0].name == name


def test_negative_binomial_quantiles_are_scipys_and_survive_a_huge_mean():
    rng = np.random.default_rng(0)
    size, share, wanted = np.exp(rng.uniform(-4, 6, 300)), rng.uniform(0.01, 0.99, 300), rng.random(300)
    ours = NegativeBinomialDistribution(size, share)
    np.testing.assert_array_equal(ours.ppf(wanted), stats.nbinom.ppf(wanted, size, share))
    np.testing.assert_array_equal(ours.isf(wanted**9), stats.nbinom.isf(wanted**9, size, share))
    extreme = NegativeBinomialDistribution(np.array([1e-123, 2e95]), 1 - 3e-8).isf(0.5)
    np.testing.assert_allclose(extreme, [0, 6e87], rtol=1e-6)


def test_a_truncated_mean_is_infinite_or_huge_at_an_infinite_limit():
    family = resolve("truncated_negative_binomial", None)[0]
    assert family.mean(np.array([np.inf]), 2.0)[0] > 1e100
