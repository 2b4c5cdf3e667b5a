"""A fit averaged over the posterior of its hyperparameters, on a grid or by importance sampling."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.bayes.hyperposterior import HyperPosterior
from hglmm.estimators.bayes.posterior_estimate import MixtureEstimate
from hglmm.estimators.bayes.priors import Priors
from hglmm.estimators.block_estimate import BlockEstimate, Estimator
from hglmm.estimators.record import Record
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.choice import APPROXIMATIONS
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.mode import Guess
from hglmm.posterior.components import Components, systematic_sample
from hglmm.posterior.exact import ExactPosterior
from hglmm.posterior.mixture import Mixture
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver

_STEPS = {1: 0.4, 2: 1.0, 3: 1.5}
"""The grid's spacing in posterior standard deviations, by the number of hyperparameters."""
_DEPTH = 4.5
"""The grid spreads until the log density has fallen this far."""
_MOST_NODES = 500
_SAMPLES = 128
_SAMPLED_NODES, _SAMPLED_BYTES = (8, 24), 1e9
"""Where one-sided rows must be sampled, that is done at as many nodes as fit in this memory, within this range."""
_DRAWS_PER_NODE = 128


def integrate_estimate(
    estimate: BlockEstimate, given: Mapping[str, Any] | None, progress: Progress, solver: Solver
) -> "IntegratedEstimate":
    problem, old = estimate.problem, estimate.record
    priors = Priors(problem, estimate.parameters, estimate.constraints, [], given)
    space = priors.space
    approximation = estimate.approximation(problem, solver, METHODS["reml"], Guess(old.beta, old.eta))
    found: dict[bytes, tuple[Any, ...]] = {}

    def log_density(x: Array) -> float:
        if (x < space.lower).any() or (x > space.upper).any():
            return -np.inf
        try:
            evaluation = approximation(values := space.unpack(x))
        except InfeasibleError:
            return -np.inf
        normal = evaluation.normal
        point, free = normal.mode.point, [values[name] for name in space.names]
        found[x.tobytes()] = free, point.beta, point.eta, normal.projection.covariance
        progress.advance()
        return float(priors.hyper(x).sum() - evaluation.value / 2)

    with blas_threads(solver.parallel):
        edges = estimate.space.at_edge(old.values)
        start = space.start | {name: old.values[name] for name in space.names if not edges}
        centre, covariance = HyperPosterior(approximation, priors).normal(start)
        roots, vectors = np.linalg.eigh(covariance)
        rule = _grid(log_density, centre, vectors * np.sqrt(roots)) if len(centre) <= 3 else None
        nodes, logs = rule or _sampled(log_density, centre, covariance)
    weights = special.softmax(logs)
    kept = np.flatnonzero(weights > 1e-4 / len(weights) ** 0.5)
    columns = map(np.array, zip(*(found[nodes[place].tobytes()] for place in kept), strict=True))
    arrays = dict(zip(("values", "betas", "etas", "covariances"), columns, strict=True))
    arrays["weights"] = weights = weights[kept] / weights[kept].sum()
    medians = [_quantile(column, weights, 0.5) for column in arrays["values"].T]
    values = old.values | dict(zip(space.names, medians, strict=True))
    notes = [f"Averaged over {len(kept)} values of the hyperparameters, which are shown as posterior medians."]
    notes += [note for note in old.alarms if note.startswith("Separation")]
    alarms = []
    if not rule and 1 / (weights @ weights) < 15:
        alarms = ["Few of the sampled hyperparameters carry weight, so the average is rough. Use Model.sample()."]
    record = Record(
        "",
        values,
        values,
        space.names,
        weights @ arrays["betas"],
        weights @ arrays["etas"],
        None,
        not alarms,
        [*solver.notes, *notes, *alarms],
        alarms,
        old.bounds,
        approximation.evaluations,
        old.approximation,
        corrects_limits=True,
    )
    integrated = IntegratedEstimate(problem, solver, record, estimate.parameters, arrays)
    integrated.history[:0] = estimate.history
    return integrated


def _grid(log_density: Callable[[Array], float], centre: Array, axes: Array) -> tuple[list[Array], Array] | None:
    """A lattice that spreads from the mode wherever the density is high, so that it follows skewed ridges."""
    size = len(centre)
    axes, queue = axes * _STEPS.get(size, 1.0), [(0,) * size]
    seen, nodes, logs = set(queue), [], []
    while queue:
        cell = queue.pop()
        nodes.append(centre + axes @ np.array(cell))
        logs.append(log_density(nodes[-1]))
        if len(logs) > _MOST_NODES:
            return None
        if logs[-1] > logs[0] - _DEPTH:
            around = [(*cell[:k], cell[k] + move, *cell[k + 1 :]) for k in range(size) for move in (-1, 1)]
            queue += [other for other in around if other not in seen]
            seen.update(around)
    return nodes, np.array(logs)


def _sampled(log_density: Callable[[Array], float], centre: Array, covariance: Array) -> tuple[list[Array], Array]:
    """Fixed quasi-random points from a t distribution, then more from one with the moments that those showed."""
    from scipy.stats import multivariate_t, qmc

    engine, proposals, nodes, logs = qmc.Sobol(len(centre) + 1, seed=0), [], list[Array](), list[float]()
    for _ in range(2):
        uniform = engine.random(_SAMPLES)
        white = special.ndtri(uniform[:, 1:]) / np.sqrt(special.chdtri(6, uniform[:, :1]) / 6)
        nodes += list(centre + white @ np.linalg.cholesky(covariance).T)
        logs += map(log_density, nodes[-_SAMPLES:])
        proposals.append(multivariate_t(centre, covariance, df=6))
        ratios = np.array(logs) - special.logsumexp([one.logpdf(nodes) for one in proposals], axis=0)
        weights = special.softmax(ratios)
        centre = weights @ nodes
        covariance = 0.8 * np.cov(np.transpose(nodes), aweights=weights, ddof=0) + covariance / 5
    return nodes, ratios


def _quantile(values: Array, weights: Array, probability: float) -> float:
    order = np.argsort(values)
    return float(np.interp(probability, weights[order].cumsum() - weights[order] / 2, values[order]))


class IntegratedEstimate(MixtureEstimate):
    estimator = Estimator("integrated", "hglmm.integrate(model.fit({}))", uses_approximation=True, has_tests=False)
    shapes: ClassVar = MixtureEstimate.shapes | {"covariances": "kpp"}

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{APPROXIMATIONS[self.record.approximation].title}, integrated over the hyperparameters"

    def _conditional(self, values: dict[str, float], beta: Array, eta: Array, weight: float) -> Conditional:
        return replace(self._evaluation(values, beta, eta).posterior, weight=weight)

    def components(self, *, exact: bool) -> Components:
        return self._exact_components if exact and self.exact else self._components

    def _mended(self, place: int, draws: int = _DRAWS_PER_NODE, seed: int = 0) -> ExactPosterior:
        evaluation = self._evaluation(*self._node(place))
        return ExactPosterior(self.problem, self.solver, evaluation.posterior, evaluation.mode.slopes[0], draws, seed)

    def _propagated(self, place: int) -> Conditional:
        return self._mended(place, draws=0).conditional

    @cached_property
    def _exact_components(self) -> Components:
        """Every node, mended; or where rows must be sampled, a sample of the nodes, each with its own draws."""
        assert self.exact
        if not len(self.exact.sampled_rows):
            return self._kept(self._propagated)
        count = int(np.clip(_SAMPLED_BYTES / max(self.solver.footprint, 1), *_SAMPLED_NODES))
        places = systematic_sample(self.weights, count, 0.5)
        return Components.of([self._mended(place, seed=seed).conditional for seed, place in enumerate(places)])

    @cached_property
    def covariance(self) -> Array:
        weights, gaps = self.arrays["weights"], self.arrays["betas"] - self.record.beta
        return np.tensordot(weights, self.arrays["covariances"], 1) + gaps.T @ (weights[:, None] * gaps)

    def combination_limits(self, rows: Array, alpha: float) -> Array:
        deviations = np.sqrt(np.einsum("ij,kjl,il->ik", rows, self.arrays["covariances"], rows, optimize=True))
        mixture = Mixture(self.arrays["weights"], rows @ self.arrays["betas"].T, deviations)
        return np.array([mixture.quantile(alpha / 2), mixture.quantile(1 - alpha / 2)])

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        weights = self.arrays["weights"]
        return {
            name: (_quantile(column, weights, alpha / 2), _quantile(column, weights, 1 - alpha / 2))
            for name, column in zip(self.record.free, self.arrays["values"].T, strict=True)
        }
