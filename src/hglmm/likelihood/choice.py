"""The approximations by name, and which of them a model needs."""

from hglmm.base.errors import InputError, choose
from hglmm.likelihood.approximation import Approximation, Method
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.problem import Problem
from hglmm.likelihood.propagation import Propagation
from hglmm.likelihood.quadrature import MOST_EFFECTS, Quadrature, groups_of

APPROXIMATIONS: dict[str, type[Approximation]] = {kind.name: kind for kind in (Laplace, Propagation, Quadrature)}
AUTO = "auto"
_MOST_SUMMED_EFFECTS = 8
"""Where more levels load on a few factors, EP is all but exact, and takes a fraction of quadrature's work."""


def is_exact(problem: Problem, method: Method | None = None) -> bool:
    """Whether Laplace's approximation is exact: the integrand is normal, or there is nothing to integrate over."""
    return problem.likelihood.is_quadratic or not (problem.terms or (method and method.integrates))


def approximation_named(name: str, problem: Problem, method: Method | None) -> type[Approximation]:
    """Return the approximation called `name`, or Laplace's, the cheapest, if all of them are exact."""
    return Laplace if is_exact(problem, method) else APPROXIMATIONS[name]


def correction_for(problem: Problem) -> type[Approximation]:
    """Return the approximation that corrects Laplace's: quadrature if it applies, or else expectation propagation."""
    has_many_effects = any(term.amplitude.size > _MOST_SUMMED_EFFECTS for term in problem.terms)
    return Propagation if has_many_effects or groups_of(problem) is None else Quadrature


def check(name: object, problem: Problem, method: Method) -> str:
    """Return the name of the approximation to use. Raises InputError if `name` cannot serve this model."""
    name = choose("approximation", name, [AUTO, *APPROXIMATIONS])
    if problem.likelihood.is_stacked and name not in (AUTO, Laplace.name):
        raise InputError(
            f"approximation='{name}' cannot serve latent terms in dispersion=, or in the zero= of a zero-inflated or "
            "Poisson-link family. Use approximation='laplace', or a hurdle family."
        )
    if name == Quadrature.name and groups_of(problem) is None:
        raise InputError(
            f"Quadrature serves a model whose only latent term is one grouping with up to {MOST_EFFECTS} effects, such "
            "as (1 + x | g). Use approximation='ep', which serves every model, or 'auto'."
        )
    if method.substitutes and name not in (AUTO, Laplace.name):
        raise InputError("method='ml-gls' belongs to approximation='laplace'. Use that, or method='reml' or 'ml'.")
    return Laplace.name if method.substitutes or problem.likelihood.is_stacked else name
