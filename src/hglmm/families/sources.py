"""A family for each level of a column. `hglmm.observations.joint` gives each row its own."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.families import resolve
from hglmm.families.base import Family, Response
from hglmm.families.links import Link, Slopes


class OwnLinks(Link):
    """Stands for the links of several families. It leaves η as it is, for each family to read through its own."""

    name = "own"

    def __call__(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def slopes(self, eta: Array) -> Slopes:
        return np.ones_like(eta), 0 * eta, 0 * eta

    def to_scale(self, scale: Link, eta: Array) -> tuple[Array, Slopes | None]:
        return eta, None


class Sources(Family):
    """Describes the families of the levels of `column` together: it is discrete, for one, if all of them are.

    `members` has each level's family and link, by the level's text.
    """

    mean_needs_trials = True

    def __init__(self, column: str, given: Mapping[str, tuple[Any, str | None]]) -> None:
        self.column, self.members = column, {level: _member(level, *named) for level, named in given.items()}
        families = [family for family, _ in self.members.values()]
        names = {level: family.name for level, (family, _) in self.members.items()}
        is_one = len(set(names.values())) == 1
        self.name = f"{families[0].name} by {column}" if is_one else ", ".join(f"{k}={one}" for k, one in names.items())
        scales = {family.scale for family in families}
        self.scale = next(scale for scale in ("identity", "log", "logit") if scale in scales)
        self.discrete = all(family.discrete for family in families)
        self.has_trials = all(family.has_trials for family in families)
        self.atoms = (0.0,) if not self.discrete and any(one.discrete or one.atoms for one in families) else ()
        self.support = min(one.support[0] for one in families), max(one.support[1] for one in families)

    @property
    def has_own_mean(self) -> bool:
        return True

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        raise TypeError("Each member has a density of its own.")

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        raise TypeError("Each member has a variance of its own.")


def _member(level: str, given: Any, named_link: str | None) -> tuple[Family, Link]:
    """Return one level's family, labelled so that its parameters have names of their own."""
    family, link = resolve(given, named_link)
    if family.has_two_stages or family.has_visits or family.labels or not family.has_likelihood:
        raise InputError(
            f"The {family.name} family of '{level}' cannot be one of several, which need one predictor and a "
            "likelihood each. For zeros among amounts use tweedie; or give the presences and the amounts as two levels."
        )
    if not (link.whole_line or link.name == family.scale):
        raise InputError(f"The {link.name} link of '{level}' cannot be one of several. Use {family.links[0]}.")
    family = copy(family)
    family.label = f"family[{level}]"
    return family, link
