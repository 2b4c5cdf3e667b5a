"""Response distributions and links."""

from typing import Any

from hglmm.base.errors import InputError, choose
from hglmm.families import continuous, counts, zeros
from hglmm.families.base import Family
from hglmm.families.links import LINKS, Link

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
        zeros.TruncatedPoisson(),
        zeros.TruncatedNegativeBinomial(),
        zeros.ZeroInflatedPoisson(),
        zeros.ZeroInflatedNegativeBinomial(),
        counts.QuasiPoisson(),
        counts.QuasiBinomial(),
    )
}


def resolve(family: Any, link: str | None) -> tuple[Family, Link]:
    """The family and the link that a user named."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        family = FAMILIES[choose("family", family, FAMILIES)]
    if link is not None and choose("link", link, LINKS) not in family.links:
        raise InputError(f"The {family.name} family does not take the {link} link. It takes {', '.join(family.links)}.")
    return family, LINKS[link or family.links[0]]
