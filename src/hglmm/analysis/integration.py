"""A fit whose intervals allow for the hyperparameters being estimated."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from hglmm.base.errors import ConvergenceWarning, InfeasibleError, InputError, warn
from hglmm.estimators.bayes.grid import integrate_estimate
from hglmm.results.fit import Fit, checked
from hglmm.runtime.progress import Progress
from hglmm.solvers.base import with_fit_solver


def integrate(fit: Fit, *, priors: Mapping[str, Any] | None = None, progress: bool | None = None) -> Fit:
    """Average a Laplace fit over the posterior of its free hyperparameters, with a flat prior on the coefficients.

    `priors` holds frozen scipy.stats distributions by hyperparameter; the others get the default priors of
    `Model.sample`. The result predicts like any fit, and its `hyperparams` are posterior medians.
    """
    estimate = checked(fit).estimate
    if estimate.record.llf is None:
        raise estimate.lacks("likelihood to integrate")
    try:
        with Progress("Integrating", progress) as shown:
            averaged = with_fit_solver(partial(integrate_estimate, estimate, priors, shown), estimate.solver)
    except InfeasibleError as error:
        raise InputError(f"The posterior cannot be evaluated: {error}. Check the priors.") from None
    for alarm in averaged.record.alarms:
        warn(alarm, ConvergenceWarning)
    return Fit(fit.design, averaged)
