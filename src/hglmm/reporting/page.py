"""The page, and the choice of its plots."""

import base64
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jinja2
import pandas as pd

from hglmm import plot
from hglmm.analysis import replicas
from hglmm.analysis.checks import check
from hglmm.analysis.positions import term_of_kind
from hglmm.base.errors import InputError, escape_unprintable
from hglmm.base.version import __version__
from hglmm.base.work import ENTRY
from hglmm.io.files import FilePath, replacing, require_writable
from hglmm.io.svg import as_svg
from hglmm.observations.parts import MAIN
from hglmm.plot.maps import can_map, exposure
from hglmm.reporting import words
from hglmm.results.fit import Fit, checked
from hglmm.results.summary import number
from hglmm.terms.nodes import Nodes
from hglmm.terms.pattern import Groups, Nugget
from hglmm.terms.series import Clock
from hglmm.terms.spatial import Spatial
from hglmm.terms.term import random_terms

_MOST = 4
"""Of each kind of plot that a model may have many of."""
_MOST_WORK = 6e10 * ENTRY
"""That the simulation tests may take."""

Choice = tuple[str, Callable[..., object]]
"""A caption, and what draws the plot."""


def _round_exposure(fit: Fit) -> float | None:
    """The least power of ten for which the typical rate is 1 or more. A map of counts would only show the exposure."""
    if (name := exposure(fit)) is None:
        return None
    rate = fit.fittedvalues.sum() / fit.design.frame[name].iloc[fit.design.used].astype(float).sum()
    return 10.0 ** min(max(math.ceil(-math.log10(max(rate, 1e-300))), 0), 9)


def _maps(fit: Fit) -> Iterator[Choice]:
    if not can_map(fit):
        return
    for term in random_terms(fit.design.terms)[:_MOST]:
        if isinstance(term.pattern.base, Spatial | Nodes):
            scale = f"on the {fit.link} scale" if term.part == MAIN else f"in the {term.part} part"
            caption = f"What {term.text} adds to the covariates, {scale}. Lighter is higher."
            if term.all_parameters[0].is_loading:
                caption = f"The first factor of {term.text}, which each level multiplies by its own loading."
            yield caption, partial(plot.field, fit, term.label)
            yield "How uncertain that is. Lighter is less certain.", partial(plot.field, fit, term.label, column="se")
    per = _round_exposure(fit)
    caption = f"The fitted {'rate' if per else 'mean'} at each place with data, averaged over its rows."
    yield caption, partial(plot.map, fit, per=per)
    yield "Its standard error.", partial(plot.map, fit, column="se", per=per)


def _effects(fit: Fit) -> Iterator[Choice]:
    design = fit.design
    if design.outcome.errors:
        yield "Each row with its own limits, beside the model's mean.", partial(plot.forest, fit)
    for term in design.terms:
        if term.all_parameters[0].is_loading and term.amplitude.rank > 1:
            yield "Levels whose lines point the same way occur together.", partial(plot.ordination, fit, term.label)
        if term.is_smooth:
            yield f"What {term.label} adds to the other terms.", partial(plot.smooth, fit, term.label)
    if len(design.kept) - len(design.coefficients.trends) > 1:
        caption = "Each is in its own covariate's units, so one that looks near zero may still matter: see the table."
        yield caption, partial(plot.coefficients, fit)
    factors = (factor for part in design.parts.values() for factor in part.formula.fixed.factors.values())
    covariates = dict.fromkeys(name for factor in factors for name in factor.names() if name in design.frame)
    for name in list(covariates)[:_MOST]:
        caption = f"The mean along {name}, with other columns at their averages and latent effects at zero."
        yield caption, partial(plot.effect, fit, name)
    if term_of_kind(fit, Clock):
        yield "The fitted mean over time. Of several series, the first is shown.", partial(plot.series, fit)
    for term in random_terms(design.terms)[:_MOST]:
        if isinstance(term.pattern, Groups | Nodes) and not (isinstance(term.pattern, Nugget) or term.is_residual):
            where = "" if term.part == MAIN else f" in the {term.part} part"
            yield f"The effects of {term.text}{where}, in order of size.", partial(plot.random_effects, fit, term.label)


def _checks(fit: Fit) -> Iterator[Choice]:
    yield "Residuals near the dashed line support the family.", partial(plot.residuals, fit, "normal")
    yield "A funnel or a curve here suggests another family or a missing covariate.", partial(plot.residuals, fit)
    if term_of_kind(fit, Spatial):
        yield "How differences grow with distance. The dots should follow the line.", partial(plot.variogram, fit)
    if fit.estimate.draws:
        yield "The parameter that mixed worst. Its chains should overlap, with no trend.", partial(plot.traces, fit)
    if fit.estimate.cloning_table is not None:
        yield "The solid line should fall as fast as the dashed one.", partial(plot.cloning, fit)


_SECTIONS = {"Maps": _maps, "Effects": _effects, "Checks": _checks}


def _tests(fit: Fit, notes: list[str]) -> pd.DataFrame | None:
    """Return the table of `check`, if it can be had soon. Its notes, or why there is none, are added to `notes`."""
    if not (fit.estimate.estimator.has_distribution and fit.design.likelihood.family.has_likelihood):
        return None
    if replicas.COUNTS[-1] * replicas.work_of_one(fit.estimate) > _MOST_WORK:
        notes.append("The simulation tests were left out, as they would take minutes. hglmm.check runs them.")
        return None
    try:
        table = check(fit)
    except InputError as error:
        notes.append(f"The simulation tests were left out. {error}")
        return None
    notes += table.attrs.get("notes", [])
    return table


def _image(draw: Callable[..., object]) -> str:
    """As an image, and not as inline markup, so that nothing in a label can act on the page."""
    return base64.b64encode(as_svg(draw)).decode()


def report(fit: Fit, path: FilePath, *, title: str | None = None, command: str | None = None) -> Path:
    """Write one HTML file that needs no network: the model in words, its estimates, notes, maps and checks.

    `command` is a command line to show as the way to reproduce it. The path is returned.
    """
    path, notes = require_writable(path), checked(fit).notes
    sections: dict[str, list[tuple[str, str]]] = {}
    for section, choices in _SECTIONS.items():
        for caption, draw in choices(fit):
            try:
                image = _image(draw)
            except InputError as error:
                notes.append(f"A plot was left out. {error}")
            else:
                sections.setdefault(section, []).append((caption, image))
    tests = _tests(fit, notes)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    environment.filters["number"] = number
    page = environment.get_template("report.html").render(
        title=title or f"A model of {fit.design.formula.response.text}",
        fit=fit,
        summary=fit.summary(),
        notes=notes,
        sentences=words.describe(fit),
        sections=sections,
        tests=tests,
        code=words.python_code(fit),
        command=command,
        version=__version__,
    )
    with replacing(path) as draft:
        draft.write_text(escape_unprintable(page), "utf-8")
    return path
