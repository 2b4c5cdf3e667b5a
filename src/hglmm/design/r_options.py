"""The arguments that R's fitting functions take, and how each is spelt here."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

from hglmm.base.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OURS = {
    "REML": "method='reml' for REML=TRUE, or method='ml' for REML=FALSE",
    "random": "the grouping in the formula: random=~1 | g is + (1 | g), and random=~x | a/b is + (x | a/b)",
    "re_formula": "the grouping in the formula, as in + (x | g)",
    "groups": "the grouping in the formula, as in + (1 | g)",
    "ziformula": "zero='~ x', with a family such as zero_inflated_poisson; or for a truncated one, hurdle_poisson",
    "zi": "zero='~ x', with a family such as zero_inflated_poisson; or for a truncated one, hurdle_poisson",
    "dispformula": "dispersion='~ x'",
    "nAGQ": "method='ml' with approximation='laplace' for nAGQ=1, or with approximation='quadrature' for more nodes",
    "offset": "the offset in the formula, as in + offset(log(exposure))",
    "subset": "the rows that you want as the data, as in data.query('year > 2000')",
    "correlation": "a term in the formula, such as + ar1(time, by=g) or + exponential(x, y)",
    **dict.fromkeys(("priors", "prior"), "Model(...).sample(priors=...), since fit() maximizes the likelihood"),
    "control": "start=, bounds= or budget=; the search has no other settings",
    "contrasts": "them in the formula, as in C(f, contr.sum)",
}


class ForeignOptionError(InputError, TypeError):
    """An argument in another package's spelling. It is a TypeError too, as any unknown argument is."""


def refusing_r_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function so that another package's argument raises an error that gives our spelling."""

    known = signature(function).parameters

    @wraps(function)
    def checked(*values: Arguments.args, **options: Arguments.kwargs) -> Result:
        if foreign := [f"For {name}=, write {_OURS[name]}." for name in options if name in _OURS and name not in known]:
            raise ForeignOptionError(f"That is another package's spelling. {' '.join(foreign)}")
        return function(*values, **options)

    return checked
