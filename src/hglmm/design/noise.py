"""Gaussian noise that is more than one variance: known for each row, or correlated within subjects.

A residual covariance is a latent term to the solvers, beside noise that is too small to matter. This module keeps
that out of sight: such a term is no part of a fitted mean, and is drawn afresh for a new observation.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hglmm.base.arrays import RowFinder
from hglmm.base.errors import InputError
from hglmm.design.formula.parser import Grouping
from hglmm.design.predictors import Predictors, Rows
from hglmm.families.base import Family
from hglmm.families.continuous import KnownNoise
from hglmm.families.links import Link
from hglmm.observations.likelihood import Likelihood
from hglmm.terms.sites import Sites

_NEGLIGIBLE = 1e-7
"""The noise beside a residual covariance, as a share of the variance about the fixed part."""
_IN_MMRM = ("us", "cs", "ar1", "toep")
_NEW_SUBJECTS = -1e12
"""Below the code of any level, seen or unseen."""


def check_options(family: Family, link: Link, given: Mapping[str, Any]) -> None:
    """Raise InputError unless `se` and `residual` suit the family and the other options that are `given`."""
    named = [name for name, one in given.items() if one is not None]
    for option in (name for name in ("se", "residual") if name in named):
        if not (family.is_normal and link.name == "identity"):
            remedy = "Use a term such as us(0 + visit | id)" if option == "residual" else "Use trials or weights"
            raise InputError(f"{option}= belongs to the gaussian family with the identity link. {remedy}.")
        rivals = ("weights", "residual", "dispersion") if option == "se" else ("weights", "dispersion", "frequencies")
        for other in (name for name in rivals if name in named):
            raise InputError(f"{option}= and {other}= both say how the residuals vary, so give only one of them.")


def refuse_residual_in_formula(predictors: Predictors, family: Family) -> None:
    """Refuse mmrm's spelling of a residual covariance, which in a formula would be glmmTMB's of another model."""
    for written in predictors.formula.latent if family.is_normal else ():
        if isinstance(written, Grouping) and written.structure in _IN_MMRM and len(written.effects.factors) == 1:
            coding = next(one.loadings for one in predictors.locators.values() if one.term.text == written.text)
            if getattr(coding, "levels", None) and "Intercept" in getattr(coding, "names", ()):
                raise InputError(spellings(written))


def spellings(written: Grouping) -> str:
    name, (visit, *_) = written.structure, written.effects.factors
    subject = ":".join(group.text for group in written.groups)
    return (
        f"{written.text} could mean two things. For the covariance of the residuals, as in mmrm, take it out of the "
        f"formula and give residual='{name}({visit} | {subject})'. For random effects beside independent noise, as in "
        f"glmmTMB, write {name}(0 + {visit} | {subject})."
    )


def beside_residual(likelihood: Likelihood, rows: Rows) -> Likelihood:
    """Return the likelihood with the negligible noise that stands beside a residual covariance."""
    if likelihood.rows.ends is not None:
        raise InputError("A censored response takes no residual=. Use a term such as us(0 + visit | id).")
    target = likelihood.rows.y - rows.offset
    residuals = target - rows.matrix @ np.linalg.lstsq(rows.matrix, target)[0]
    return replace(likelihood, family=KnownNoise(_NEGLIGIBLE * max(float(residuals.var()), 1e-12 * target.var())))


def residual_at(fitted: Sites, new: Sites, *, is_observation: bool) -> Sites:
    """Return the sites at which rows to be predicted meet a residual covariance.

    A visit that a known subject missed is predicted from that subject's other visits. Any other row has no residual in
    its mean, and a fresh one as a new observation.
    """
    seen = fitted.loadings.any(axis=1)
    cells = [np.column_stack([one.points, one.loadings.argmax(axis=1)]) for one in (fitted, new)]
    is_known = RowFinder(fitted.points[seen])(new.points) >= 0
    is_repeat = RowFinder(cells[0][seen])(cells[1]) >= 0
    if is_observation:
        return replace(new, points=np.where(is_repeat[:, None], _NEW_SUBJECTS + new.points, new.points))
    return replace(new, loadings=new.loadings * (is_known & ~is_repeat)[:, None])
