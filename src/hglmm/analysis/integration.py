"""A fit whose intervals allow for the hyperparameters being estimated."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from hglmm.base.errors import InfeasibleError, InputError
from hglmm.estimators.bayes.grid import integrate_estimate
from hglmm.estimators.bayes.priors import check_priors
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.setup import entries_for
from hglmm.results.fit import Fit, checked, fit_with_warnings
from hglmm.runtime.progress import Progress
from hglmm.solvers.base import retry_with_exact_factors


def integrate(fit: Fit, *, priors: Mapping[str, Any] | None = None, progress: bool | None = None) -> Fit:
    """Average a Laplace fit over the posterior of its free hyperparameters, with a flat prior on the coefficients.

    `priors` holds frozen scipy.stats distributions by hyperparameter; the others get the default priors of
    `Model.sample`. The result predicts like any fit, and its `hyperparams` are posterior medians.
    """
    estimate = checked(fit).estimate
    if estimate.record.llf is None:
        raise estimate.lacks("likelihood to integrate")
    check_priors(priors, estimate.parameters, [])

    def integrated(one: BlockEstimate) -> BlockEstimate:
        own = entries_for([item.name for item in one.parameters], priors)
        return retry_with_exact_factors(partial(integrate_estimate, one, own, shown), one.solver)

    try:
        with Progress("Integrating", progress) as shown:
            averaged = estimate.with_estimates(list(map(integrated, estimate.block_estimates)))
    except InfeasibleError as error:
        raise InputError(f"The posterior cannot be evaluated: {error}. Check the priors.") from None
    return fit_with_warnings(fit.design, averaged)
