"""The approximations by name, and which of them a model needs."""

from hglmm.base.errors import InputError, choose
from hglmm.likelihood.approximation import Approximation, Method
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.problem import Problem
from hglmm.likelihood.propagation import Propagation
from hglmm.likelihood.quadrature import MOST_EFFECTS, Quadrature, groups_of

APPROXIMATIONS: dict[str, type[Approximation]] = {kind.name: kind for kind in (Laplace, Propagation, Quadrature)}
AUTO = "auto"


def is_exact(problem: Problem, method: Method | None = None) -> bool:
    """Whether Laplace's integral is the true one: of a normal density, or over nothing."""
    return problem.likelihood.is_quadratic or not (problem.terms or (method and method.integrates))


def approximation_named(name: str, problem: Problem, method: Method | None) -> type[Approximation]:
    """Where all of them are exact, the cheapest stands for the one named."""
    return Laplace if is_exact(problem, method) else APPROXIMATIONS[name]


def correction_for(problem: Problem) -> type[Approximation]:
    return Propagation if groups_of(problem) is None else Quadrature


def check(name: object, problem: Problem, method: Method) -> str:
    """`name`, if it is an approximation that can serve this model."""
    name = choose("approximation", name, [AUTO, *APPROXIMATIONS])
    if problem.likelihood.is_stacked and name not in (AUTO, Laplace.name):
        raise InputError(
            f"approximation='{name}' cannot serve latent terms in dispersion=, or in the zero= of a zero-inflated "
            "family. Use approximation='laplace', or a hurdle family."
        )
    if name == Quadrature.name and groups_of(problem) is None:
        raise InputError(
            f"Quadrature serves a model whose only latent term is one grouping with up to {MOST_EFFECTS} effects, such "
            "as (1 + x | g). Use approximation='ep', which serves every model, or 'auto'."
        )
    if method.substitutes and name not in (AUTO, Laplace.name):
        raise InputError("method='ml-gls' belongs to approximation='laplace'. Use that, or method='reml' or 'ml'.")
    return Laplace.name if method.substitutes or problem.likelihood.is_stacked else name
