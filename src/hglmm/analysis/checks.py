"""Simulation tests of a fit, from each row's prediction by the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis.autocorrelation import Neighborhood
from hglmm.analysis.replicas import Replicas, both_tails, repeated_rows, upper_tail
from hglmm.analysis.totals import excess_notes
from hglmm.base.arrays import Array, generator
from hglmm.base.errors import InputError
from hglmm.base.kinds import PerRow, Seed
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Response
from hglmm.observations.likelihood import Likelihood
from hglmm.posterior import scales
from hglmm.results import left_out
from hglmm.results.fit import Fit, checked
from hglmm.results.noted import with_notes
from hglmm.runtime.parallel import Executor, Workers

_PROBABILITIES = special.ndtr(np.linspace(-2.5, 2.5, 21))
"""Where the distribution of the residuals is compared with the uniform one."""
_NEIGHBORS = 8
_TINY = 1e-12

Result = tuple[float, float, float]
"""A statistic, what the model expects of it, and the p-value."""


@dataclass(frozen=True)
class _Statistics:
    """Computes the statistics for the data or for a simulation. None is randomized, so none loses power that way."""

    optional: dict[str, set[str]]
    """By source, which of the tests of dispersion and of zeros apply."""
    neighborhood: Neighborhood | None

    def __call__(self, estimate: Estimate) -> dict[str, Array]:
        likelihood = estimate.problem.likelihood
        low, high, of_zero = np.full((3, len(likelihood.rows.y)), np.nan)
        for rows, predictive in left_out.predictives(estimate, exact=False):
            low[rows], high[rows] = left_out.tails_at_ends(predictive, rough=True)[0]
            for label, places, own in predictive.likelihood.sources:
                if "zeros" in self.optional[label]:
                    mixture = predictive.mixture.take(np.arange(len(rows))[places])
                    of_zero[rows[places]] = scales.probability_of_zero(own, mixture)
        if not np.isfinite(low + high).any():
            raise InputError("No row can be predicted from the others.")
        low, high = np.clip([low, high], _TINY, 1 - _TINY)
        found: dict[str, Array] = {}
        for label, places, own in likelihood.sources:
            each = _of_one_source(own.rows, low[places], high[places], of_zero[places], self.optional[label])
            found |= {f"{name}[{label}]" if label else name: one for name, one in each.items()}
        if self.neighborhood:
            scores = np.nan_to_num(_score_moments(low, high)[0])
            found["spatial"] = np.asarray(self.neighborhood.moran(self.neighborhood.means(scores)))
        return found


def _of_one_source(response: Response, low: Array, high: Array, of_zero: Array, optional: set[str]) -> dict[str, Array]:
    """Return the statistics of some rows, from the probabilities below their two ends and those of a zero."""
    known, found = np.isfinite(low + high), dict[str, Array]()
    if not known.any():
        return found
    if "dispersion" in optional:
        found["dispersion"] = _score_moments(low, high)[1][known].mean()
    if "zeros" in optional:
        seen = known & ~response.is_censored
        found["zeros"] = np.array(
            [np.sum(response.y[seen] == 0), of_zero[seen].sum(), of_zero[seen] @ (1 - of_zero[seen])]
        )
    return found | {"uniformity": _share_below(low[known], high[known])}


def _share_below(low: Array, high: Array) -> Array:
    """Return the share of the rows under each of the `_PROBABILITIES`, with each spread evenly between its ends."""
    width = np.maximum(high - low, _TINY)
    return np.array([np.clip((one - low) / width, 0, 1).mean() for one in _PROBABILITIES])


def _score_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and the mean square of a normal score between each pair of probabilities."""
    ends, middle, is_narrow = special.ndtri([low, high]), special.ndtri((low + high) / 2), high - low < 1e-9
    densities = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / np.where(is_narrow, 1, high - low)
    mean, square = densities[0] - densities[1], 1 + ends[0] * densities[0] - ends[1] * densities[1]
    return np.where(is_narrow, middle, mean), np.where(is_narrow, middle**2, square)


def _dispersion(replicas: Replicas, values: Array) -> Result:
    expected, residuals = replicas.regress(np.log(np.maximum(values, _TINY)))
    return values[0], float(np.exp(expected)), both_tails(residuals)


def _zeros(replicas: Replicas, values: Array) -> Result:
    counts, means, variances = values.T
    deviations = np.sqrt(variances + 0.25)
    bias, residuals = replicas.regress((counts - means) / deviations)
    expected = max(means[0] + bias * deviations[0], 0)
    # No count could be nearer to what is expected than this.
    return counts[0], expected, 1.0 if abs(counts[0] - expected) < 0.5 else both_tails(residuals)


def _uniformity(replicas: Replicas, values: Array) -> Result:
    residuals = replicas.regress(values)[1]
    spreads = residuals.std(axis=0)
    # Each probability counts by its own spread, so that the tails matter as much as the middle.
    distances = ((residuals / np.maximum(spreads, 0.1 * spreads.max() + _TINY)) ** 2).sum(axis=1)
    gaps = np.abs(residuals).max(axis=1)
    return gaps[0], gaps[1:].mean(), upper_tail(distances)


def _spatial(replicas: Replicas, values: Array) -> Result:
    expected, residuals = replicas.regress(values)
    return values[0], float(expected), upper_tail(residuals)


_TESTS = {"dispersion": _dispersion, "zeros": _zeros, "uniformity": _uniformity, "spatial": _spatial}


def _can_test_dispersion(fit: Fit, likelihood: Likelihood) -> bool:
    """Categories have no dispersion, and a fitted normal variance is the very statistic."""
    is_fitted = bool(likelihood.varying) or any(item.name in fit.estimate.record.free for item in likelihood.parameters)
    return not (likelihood.is_categorical or (likelihood.family.is_normal and is_fitted))


def _can_test_zeros(likelihood: Likelihood) -> bool:
    """Zeros must be possible, and their share not fitted by a parameter of its own."""
    family = likelihood.family
    has_zeros = (family.discrete and not family.is_truncated) or 0 in family.atoms
    return has_zeros and not (likelihood.is_categorical or family.without_zeros)


def check(
    fit: Fit,
    *,
    graph: object = None,
    id: PerRow | None = None,
    coords: Sequence[str] | None = None,
    sphere: bool = False,
    simulations: int | None = None,
    seed: Seed = 0,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test a fit against responses simulated from it: each test's `statistic`, what is `expected`, and the `pvalue`.

    Each row is compared with its prediction from the others. A test that does not apply to the model is left out.
    With `family_by`, each level has tests of its own, but for the last.

    - `dispersion`: the mean square of the quantile residuals. It is too large if the data vary more than the family
      allows.
    - `zeros`: the number of zeros.
    - `uniformity`: the largest gap between the distribution of the quantile residuals and that in the simulations.
    - `spatial`: Moran's I of the residuals, against positive autocorrelation.

    Args:
        fit: Any fit that has a distribution.
        graph: With `id`, `coords` and `sphere`, says which rows are neighbours, as in `moran`. By default that is
            taken from the model's field or areal term, or from columns named like coordinates.
        simulations: By default 199; or for a large model, 79 or 39.
        seed: For the simulations.
        n_jobs: The number of processes for them.
        executor: A Dask client or a `concurrent.futures.Executor` to run them on.
    """
    likelihood, workers, rng = checked(fit).design.likelihood, Workers(n_jobs, executor, progress), generator(seed)
    try:
        neighborhood = Neighborhood.of(fit, graph, id, coords, _NEIGHBORS, sphere=sphere).take(
            repeated_rows(likelihood)
        )
    except InputError:
        if graph is not None or coords is not None:
            raise
        neighborhood = None
    optional = {}
    for label, _, own in likelihood.sources:
        applies = {"dispersion": _can_test_dispersion(fit, own), "zeros": _can_test_zeros(own)}
        optional[label] = {name for name in applies if applies[name]}
    statistics = _Statistics(optional, neighborhood)
    replicas = Replicas.simulate(fit.estimate, statistics, simulations, rng, workers)
    usable = {name: values for name, values in replicas.statistics.items() if np.isfinite(values).all()}
    results = {name: _TESTS[name.partition("[")[0]](replicas, values) for name, values in usable.items()}
    table = pd.DataFrame.from_dict(results, "index", float, ["statistic", "expected", "pvalue"])
    table.attrs["simulations"] = len(replicas)
    return with_notes(table, excess_notes(fit))
