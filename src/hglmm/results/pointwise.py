"""A sampler's draws as ArviZ takes them, with each row's log-likelihood."""

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import UnavailableError, import_optional
from hglmm.estimators.block_estimate import BlockEstimate

if TYPE_CHECKING:
    from hglmm.results.fit import Fit

_RESERVED = ("chain", "draw", "sample", "__sample__", ".", "..")


def _arviz_name(name: str, taken: Any) -> str:
    """Return the name in a form that ArviZ accepts, and that is not yet `taken`."""
    name = name.replace("/", "÷")
    while name in (*_RESERVED, *taken):
        name += "_"
    return name


def posterior(named: list[tuple[str, Array]]) -> dict[str, Array]:
    """Return the draws by parameter, under names that ArviZ accepts."""
    found: dict[str, Array] = {}
    for name, draws in named:
        taken = [*found, *(other for other, _ in named if other != name)]
        found[_arviz_name(name, taken)] = draws
    return found


def _thinned(estimate: BlockEstimate, chains: int, count: int) -> BlockEstimate:
    """Return the estimate with `count` draws from each chain, among those whose η was kept."""
    per_chain = len(estimate.weights) // chains
    chosen = per_chain * np.arange(chains)[:, None] + np.arange(count) * per_chain // count
    thinned = copy(estimate)
    keys = {"beta_draws": "betas", "value_draws": "values", "eta_draws": "etas"}
    thinned.arrays = estimate.arrays | {key: estimate.arrays[source][chosen] for key, source in keys.items()}
    return thinned


def _log_densities(estimate: BlockEstimate) -> Array:
    """Return each row's log density under each draw, (chains, draws, n)."""
    record = estimate.record
    etas = estimate.arrays["eta_draws"]
    values = estimate.arrays["value_draws"]
    found = np.empty(etas.shape)
    for at in np.ndindex(etas.shape[:2]):
        drawn = record.values | dict(zip(record.free, values[at].tolist(), strict=True))
        found[at] = estimate.problem.likelihood.log_density(etas[at], drawn)
    return found


def inference_data(fit: "Fit") -> Any:
    """Return ArviZ's InferenceData, with the posterior, the pointwise log-likelihood and the response."""
    estimate, design = fit.estimate, fit.design
    if estimate.estimator.has_tests or estimate.draws is None:
        raise UnavailableError(
            f"A fit by {estimate.title} has no pointwise log-likelihood by draw. One by sample() has; or use "
            "hglmm.cross_validate."
        )
    chains = len(estimate.draws[0])
    count = min(len(one.weights) for one in estimate.block_estimates) // chains
    thinned = estimate.with_estimates([_thinned(one, chains, count) for one in estimate.block_estimates])
    pointwise = np.zeros((chains, count, fit.nobs))
    for one in thinned.blocks:
        pointwise[..., one.block.rows] += _log_densities(one.estimate)
    name = _arviz_name(design.formula.response.text, ["row"])
    groups = {
        "posterior": type(fit)(design, thinned).to_arviz(),
        "log_likelihood": {name: pointwise},
        "observed_data": {name: design.likelihood.rows.y},
    }
    # A coefficient may be named like the response, or like the dimension.
    dimension = _arviz_name("row", groups["posterior"])
    labels = {
        "coords": {dimension: np.arange(fit.nobs) if design.frequencies else design.used},
        "dims": {name: [dimension]},
    }
    return as_container(groups, **labels)


def as_container(groups: dict[str, Any], **labels: Any) -> Any:
    """Return ArviZ's InferenceData; or from its version 1, a DataTree."""
    arviz = import_optional("arviz", "arviz")
    return (
        arviz.from_dict(**groups, **labels) if arviz.__version__.startswith("0.") else arviz.from_dict(groups, **labels)
    )
