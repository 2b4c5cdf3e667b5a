"""The figures that suit a model, by section of its report."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hglmm import plot
from hglmm.analysis import roles
from hglmm.analysis.positions import term_of_kind
from hglmm.design.exposure import exposure_column, fitted_exposures, has_expected_counts
from hglmm.observations.parts import MAIN
from hglmm.plot.places import can_map
from hglmm.plot.style import MOST_TICKS
from hglmm.results.fit import Fit
from hglmm.tables.levels import Levels
from hglmm.terms.nodes import Nodes
from hglmm.terms.pattern import Groups, Nugget
from hglmm.terms.spatial import Spatial
from hglmm.terms.term import Term, random_terms

_MOST = 4
"""Of each kind of plot that a model may have many of."""
_MOST_PANELS = 6
"""More would be too small on a phone."""
_PANELS_HEIGHT = 1.5
_LOG_SPREAD = 30
"""A map is on a logarithmic scale if its highest twentieth is this many times its lowest."""


class Choice(NamedTuple):
    """A caption, what draws the plot, and its height as a multiple of the usual."""

    caption: str
    draw: Callable[..., object]
    height: float = 1.0


def by_section(fit: Fit, inference: Mapping[str, Any]) -> dict[str, Iterator[Choice]]:
    """Return the figures of each section. `inference` has the report's `df` and `cluster`."""
    return {"Maps": _maps(fit), "Effects": _effects(fit, inference), "Checks": _checks(fit)}


def round_exposure(fit: Fit) -> float | None:
    """Return the `per` for rates: 1 for relative risks, or else the least power of ten that makes the rate 1 or more.

    A map of counts would only show the exposure.
    """
    design = fit.design
    if exposure_column(design) is None:
        return None
    if has_expected_counts(design):
        return 1.0
    rate = fit.fittedvalues.iloc[design.used].sum() / fitted_exposures(design).sum()
    return 10.0 ** min(max(math.ceil(-math.log10(max(rate, 1e-300))), 0), 9)


def _in_panels(fit: Fit, choice: Choice, column: str | None) -> Choice:
    """Return the map with a panel for each level of a column, or for some that are evenly spaced among them."""
    if column is None or column not in fit.design.frame:
        return choice
    levels = Levels.of(fit.design.frame[column].iloc[fit.design.used]).labels
    some = [levels[place] for place in np.unique(np.linspace(0, len(levels) - 1, _MOST_PANELS).round().astype(int))]
    which = f"each {column}" if len(some) == len(levels) else f"{len(some)} of the {len(levels):,} values of {column}"
    draw = partial(choice.draw, by=column, where={column: some})
    return Choice(f"{choice.caption} A panel for {which}.", draw, _PANELS_HEIGHT if len(some) > 2 else 1.0)


def _field_maps(fit: Fit, term: Term) -> Iterator[Choice]:
    draw = partial(plot.field, fit, term.label)
    if term.has_loadings:
        caption = f"The factors of {term.text}, which each level multiplies by its own loadings."
        yield Choice(caption, partial(draw, by="factor") if term.amplitude.rank > 1 else draw)
        return
    scale = f"on the {fit.link} scale" if term.part == MAIN else f"in the {term.part} part"
    effect = Choice(f"What {term.text} adds to the covariates, {scale}. Lighter is higher.", draw)
    if layers := roles.layer_columns(term):
        yield _in_panels(fit, effect, layers[0])
    else:
        yield effect
        yield Choice("How uncertain that is. Lighter is less certain.", partial(draw, column="se"))


def _is_skewed(fit: Fit, per: float | None) -> bool:
    design = fit.design
    values = fit.fittedvalues.iloc[design.used] / (fitted_exposures(design) if per else 1)
    return fit.link == "log" and bool(values.quantile(0.95) > _LOG_SPREAD * values.quantile(0.05))


def _maps(fit: Fit) -> Iterator[Choice]:
    if not can_map(fit):
        return
    design, per = fit.design, round_exposure(fit)
    terms = [term for term in random_terms(design.terms) if isinstance(term.pattern.base, Spatial | Nodes)]
    layers = [name for term in terms for name in roles.layer_columns(term)]
    by = roles.response_column(design) or next(iter(layers), None)
    name = "relative risk" if has_expected_counts(design) else "rate" if per else "mean"
    draw = partial(plot.map, fit, per=per)
    mapped = partial(draw, log=_is_skewed(fit, per))
    yield _in_panels(fit, Choice(f"The fitted {name} at each place with data, over all its rows.", mapped), by)
    yield _in_panels(fit, Choice("Its standard error.", partial(mapped, column="se")), by)
    if has_expected_counts(design):
        yield _in_panels(fit, Choice("The probability that the relative risk is above 1.", partial(draw, above=1)), by)
    for term in terms[:_MOST]:
        yield from _field_maps(fit, term)


def _covariates(fit: Fit) -> list[str]:
    design = fit.design
    factors = (factor for part in design.parts.values() for factor in part.formula.fixed.factors.values())
    return list(dict.fromkeys(name for factor in factors for name in factor.names() if name in design.frame))


def _mean_plots(fit: Fit, inference: Mapping[str, Any]) -> Iterator[Choice]:
    """Yield the mean along each covariate: by arm over a trial's visits, and by response where there are several."""
    design, draw, names = fit.design, partial(plot.effect, fit, **inference), _covariates(fit)
    if trial := roles.visit_and_arm(design):
        yield Choice(f"The mean of each {trial[1]} at each {trial[0]}.", partial(draw, trial[0], by=trial[1]))
        names = [name for name in names if name not in trial]
    response = roles.response_column(design)
    for name in names[:_MOST]:
        caption = f"The mean along {name}, with other columns at their averages and latent effects at zero."
        if design.outcome.source_inputs and name == response:
            continue
        is_by_response = response in _covariates(fit) and name != response
        # Rare and common species, or different families, have nothing in common but the link scale.
        yield Choice(caption, partial(draw, name, by=response, kind="link") if is_by_response else partial(draw, name))


def _term_plots(fit: Fit, terms: Sequence[Term]) -> Iterator[Choice]:
    for term in terms:
        if term.has_loadings and term.amplitude.rank > 1:
            caption = "Levels whose lines point the same way occur together."
            yield Choice(caption, partial(plot.ordination, fit, term.label), 1.2)
        if term.amplitude.size > 2 and term.amplitude.rank > 1 and not term.is_smooth:
            matrix = fit.correlation(term.label).fillna(0).to_numpy()
            if np.triu(matrix, 1).any():
                draw = partial(plot.correlation, fit, term.label, cluster=term.has_loadings)
                yield Choice(f"The correlations of {term.label}, from {term.text}.", draw, 1.1)
        if term.is_smooth:
            yield Choice(f"What {term.label} adds to the other terms.", partial(plot.smooth, fit, term.label))


def _effects(fit: Fit, inference: Mapping[str, Any]) -> Iterator[Choice]:
    design = fit.design
    if design.outcome.errors:
        height = float(np.clip(fit.nobs / 18, 1, 3))
        yield Choice("Each row with its own limits, beside the model's mean.", partial(plot.forest, fit), height)
    yield from _mean_plots(fit, inference)
    if (found := roles.time_term(design)) and found[1] in design.frame:
        term = found[0]
        is_averaged = not term.pattern.copies and bool(design.frame[found[1]].duplicated().any())
        which = "averaged over each time's rows" if is_averaged else "in the first series if there are several"
        draw = partial(plot.series, fit, kind="expected" if is_averaged else "response", per=round_exposure(fit))
        yield Choice(f"The fitted mean over time, {which}.", draw)
    yield from _term_plots(fit, design.terms)
    if 1 < len(design.kept) - len(design.coefficients.trends) <= MOST_TICKS:
        caption = "Each is in its own covariate's units, so one that looks near zero may still matter: see the table."
        yield Choice(caption, partial(plot.coefficients, fit, **inference))
    for term in random_terms(design.terms)[:_MOST]:
        if isinstance(term.pattern, Groups | Nodes) and not (isinstance(term.pattern, Nugget) or term.is_residual):
            caption = f"The effects of {term.text}{'' if term.part == MAIN else f' in the {term.part} part'}"
            yield Choice(f"{caption}, in order of size.", partial(plot.random_effects, fit, term.label))


def _checks(fit: Fit) -> Iterator[Choice]:
    yield Choice("Residuals near the dashed line support the family.", partial(plot.residuals, fit, "normal"))
    yield Choice(
        "A funnel or a curve here suggests another family or a missing covariate.", partial(plot.residuals, fit)
    )
    if term_of_kind(fit, Spatial):
        yield Choice(
            "How differences grow with distance. The dots should follow the line.", partial(plot.variogram, fit)
        )
    if fit.estimate.draws:
        yield Choice(
            "The parameter that mixed worst. Its chains should overlap, with no trend.", partial(plot.traces, fit)
        )
    if fit.estimate.cloning_table is not None:
        yield Choice("The solid line should fall as fast as the dashed one.", partial(plot.cloning, fit))
