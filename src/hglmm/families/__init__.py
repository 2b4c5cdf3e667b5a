"""Response distributions and links."""

from functools import cache
from typing import Any

from hglmm.base.errors import InputError, choose, unknown
from hglmm.families import continuous, conway, counts, ordered, tailed, tweedie, zeros
from hglmm.families.base import Family
from hglmm.families.links import LINKS, Link
from hglmm.families.occupancy import Occupancy
from hglmm.families.poisson_link import PoissonLink

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        continuous.Gaussian(),
        counts.Poisson(),
        counts.Binomial(),
        counts.NegativeBinomial(),
        continuous.Gamma(),
        continuous.ScaledInverseGaussian(),
        continuous.InverseGaussian(),
        continuous.Beta(),
        zeros.Truncated(counts.Poisson()),
        zeros.Truncated(counts.NegativeBinomial()),
        zeros.Inflated(counts.Poisson()),
        zeros.Inflated(counts.NegativeBinomial()),
        counts.QuasiPoisson(),
        counts.QuasiBinomial(),
        tweedie.Tweedie(),
        counts.LinearNegativeBinomial(),
        conway.ComPoisson(),
        counts.BetaBinomial(),
        ordered.OrderedBeta(),
        tailed.Lognormal(),
        tailed.Weibull(),
        tailed.Student(),
        ordered.Ordinal(),
    )
}
_PREFIXES: dict[str, type[zeros.Modified]] = {
    "zero_inflated": zeros.Inflated,
    "hurdle": zeros.Hurdle,
    "delta": zeros.Hurdle,
    "truncated": zeros.Truncated,
    "poisson_link": PoissonLink,
}
_ALIASES = {
    "nbinom2": "negative_binomial",
    "nbinom1": "linear_negative_binomial",
    "beta_family": "beta",
    "ordbeta": "ordered_beta",
    "compois": "com_poisson",
    "t_family": "student",
    "bernoulli": "binomial",
    "normal": "gaussian",
}
_CENSORED = "with the response written as interval(low, high), or with cells such as >10"
_ELSEWHERE = {
    "zigamma": "hurdle_gamma, since a gamma response has no zeros of its own",
    "zilognormal": "hurdle_lognormal",
    "zip": "zero_inflated_poisson",
    "zinb": "zero_inflated_negative_binomial",
    "zoib": "ordered_beta, for proportions with exact zeros and ones",
    "tobit": f"gaussian, {_CENSORED}",
    "genpois": "com_poisson, for counts that vary more or less than Poisson's",
    **dict.fromkeys(("cumulative", "ocat", "clm", "polr"), "ordinal"),
    **dict.fromkeys(("cox", "coxph"), "weibull with Surv(time, status); there is no Cox model"),
    **dict.fromkeys(
        ("multinomial", "multinom", "categorical"), "ordinal if the levels have an order; there is no other"
    ),
}
"""What to use for families of other packages whose nearest name here is another model."""
_LINKS_IN_R = {"Gamma": "inverse", "inverse.gaussian": "inverse_squared"}


def _folded(name: str) -> str:
    """Return `name` in lower case without punctuation, so that the spellings of R and statsmodels match ours."""
    return "".join(filter(str.isalnum, name.casefold()))


_SPELLINGS = {_folded(name): ours for name, ours in ({name: name for name in FAMILIES} | _ALIASES).items()}


@cache
def _named(name: str) -> Family:
    """Return the family with this name or alias, which may have a prefix such as `hurdle_`."""
    folded = _folded(name)
    if folded in _SPELLINGS:
        return FAMILIES[_SPELLINGS[folded]]
    if folded == Occupancy.name:
        return Occupancy()
    if folded in _ELSEWHERE:
        raise InputError(f"There is no family '{name}'. Use {_ELSEWHERE[folded]}.")
    if (base := folded.removeprefix("censored").removeprefix("cens")) in _SPELLINGS:
        raise InputError(f"There is no family '{name}'. Use {_SPELLINGS[base]}, {_CENSORED}.")
    for prefix, kind in _PREFIXES.items():
        rest = folded.removeprefix(_folded(prefix))
        if folded.startswith(_folded(prefix)) and rest in _SPELLINGS:
            return _combined(kind, FAMILIES[_SPELLINGS[rest]])
    raise unknown(
        "family", name, [*FAMILIES, "hurdle_poisson", "hurdle_negative_binomial", "hurdle_gamma", "occupancy"]
    )


def _combined(kind: type[zeros.Modified], base: Family) -> Family:
    """Return `base` with its zeros modified by `kind`. Raises InputError if there is no such family."""
    name = f"{kind.prefix}_{base.name}"
    if base.support[0] != 0 or base.atoms or isinstance(base, zeros.Modified) or not base.has_likelihood:
        raise InputError(
            f"There is no {name}: that prefix takes a family of counts or of positive values, which has a likelihood "
            f"and no rule of its own for zeros. Use {base.name} alone, or a family such as hurdle_gamma."
        )
    if kind is PoissonLink:
        return _with_poisson_link(base)
    if not base.discrete and not kind.has_hurdle:
        raise InputError(f"There is no {name}: the {base.name} family has no zeros of its own. Use hurdle_{base.name}.")
    return FAMILIES.get(name) or kind(base)


def _with_poisson_link(base: Family) -> Family:
    if base.discrete or base.scale != "log":
        raise InputError(
            "link='poisson' belongs to a delta family of positive amounts: delta_gamma or delta_lognormal."
        )
    return PoissonLink(base)


def resolve(family: Any, link: str | None) -> tuple[Family, Link]:
    """Return the family and the link that a user named."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        family = _named(family if isinstance(family, str) else choose("family", family, FAMILIES))
    if link == "poisson":
        family, link = (
            _with_poisson_link(family.base if isinstance(family, zeros.Hurdle) else FAMILIES["poisson"]),
            None,
        )
    if link is not None and choose("link", link, LINKS) not in family.links:
        raise InputError(f"The {family.name} family does not take the {link} link. It takes {', '.join(family.links)}.")
    return family, LINKS[link or family.links[0]]


def link_notes(family: Any, link: object) -> list[str]:
    """Return a note if the user spelled the family as R does, and R's default link for it is not ours."""
    if link is None and isinstance(family, str) and family in _LINKS_IN_R:
        return [f"The link is log. R's default for {family} is link='{_LINKS_IN_R[family]}'."]
    return []
