"""A model in plain words, and the code that would fit it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hglmm.base.errors import listing, plural
from hglmm.observations.parts import MAIN, ZERO
from hglmm.plot.style import response_name
from hglmm.results.fit import Fit
from hglmm.results.summary import number, side_words
from hglmm.terms import areal, clock, networks, nodes, pattern, spatial
from hglmm.terms.term import Term

_MEANINGS = (
    (pattern.Nugget, "Each row has extra variation of its own"),
    (pattern.Groups, "Rows with the same {} share an effect"),
    (spatial.Spatial, "Rows that are close in {} are alike"),
    (clock.Clock, "Rows that are close in time ({}) are alike"),
    (areal.Areal, "Neighbouring areas ({}) are alike"),
    (networks.Network | networks.TailDown | networks.TailUp, "Sites ({}) that are close along the network are alike"),
    (nodes.Nodes, "Levels of {} are as alike as the given matrix says"),
)


_MOST_EXPLAINED = 6
"""A model with more slopes gets no sentence on each."""
_LARGEST_EXPLAINED = 20
"""A slope or confidence limit beyond this gives a ratio too extreme to be worth stating."""


def _describe_term(term: Term) -> str:
    base = term.pattern.base
    if term.is_smooth:
        whose = "mean" if term.part == MAIN else f"{term.part} part"
        return f"The {whose} changes smoothly with {listing(base.inputs)}: {term.text}."
    if term.is_residual:
        return f"The residuals of one {base.inputs[-1]} are correlated between visits: {term.text}."
    text = next(words for kind, words in _MEANINGS if isinstance(base, kind)).format(" and ".join(base.inputs))
    if time := term.pattern.time:
        text += f", and more so when they are close in {time.inputs[0]} too"
    if copies := term.pattern.copies:
        text += f", within each {copies.inputs[0]}"
    if term.has_loadings:
        text += f", through {plural(term.amplitude.rank, 'factor')} on which {term.amplitude.size} levels load"
    elif slopes := [name for name in term.amplitude.names if name not in ("", "Intercept")]:
        text += f", with their own slope for {listing(slopes)}"
    if term.part != MAIN:
        text += f", in the {term.part} part"
    return f"{text}: {term.text}."


def _describe_change(fit: Fit, coefficient: str) -> str:
    """Return the change in a covariate whose effect the coefficient measures, as the subject of a sentence."""
    coding = fit.design.predictors.coding
    if coefficient in coding.booleans:
        return f"{coefficient} being true and not false"
    for factor, levels in coding.levels.items():
        names = {f"{factor}[T.{label}]": label for label in levels.labels}
        baseline = [label for name, label in names.items() if name not in coding.names]
        if coefficient in names and len(baseline) == 1:
            return f"{factor} being '{names[coefficient]}' and not '{baseline[0]}'"
    return f"One unit more of {coefficient}"


def describe(fit: Fit, inference: Mapping[str, Any]) -> list[str]:
    """Return sentences that say what the model is, and what its slopes mean. `inference` has `df` and `cluster`."""
    design = fit.design
    covariates = [name for name in design.predictors.coding.columns_by_term if name != "Intercept"]
    sentences = [
        f"{response_name(fit)} is modelled in {fit.nobs:,} rows, with the {fit.family.replace('_', ' ')} "
        + ("families, each with its own link." if design.outcome.source_inputs else f"family and the {fit.link} link.")
    ]
    if design.unit:
        sentences.append(f"Each row of the model is a {design.unit} with all its visits. Its mean is the occupancy.")
    if covariates:
        sentences.append(f"Its mean depends on {listing(covariates, 12)}.")
    elif not design.predictors.smooths:
        sentences.append("There are no covariates.")
    sentences += [f"It is offset by {offset.text}." for offset in design.formula.offsets]
    sentences += [f"The {part} part is {words}." for part, words in side_words(design).items()]
    sentences += dict.fromkeys(map(_describe_term, design.terms))
    return sentences + _describe_slopes(fit, inference)


def _multiplied_quantity(fit: Fit) -> str | None:
    """Return the name of what an exponentiated slope multiplies; None if the link gives no such reading."""
    family = fit.design.likelihood.family
    if fit.link == "log":
        if family.is_truncated:
            return "the main part's mean before truncation"
        return "the main part's mean" if ZERO in fit.design.parts else "the mean"
    if fit.link == "logit":
        if family.cut_names:
            return "the odds of a higher level"
        if family.has_trials:
            return "the odds"
    return None


def _describe_slopes(fit: Fit, inference: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each slope that can be read as a ratio of means or of odds."""
    names = fit.design.predictors.coding.names
    quantity = _multiplied_quantity(fit)
    table = fit.tidy(**inference).set_index("term")[["estimate", "lower", "upper"]]
    slopes = table.reindex([name for name in names if name != "Intercept"]).dropna()
    sentences = []
    if quantity and len(slopes) <= _MOST_EXPLAINED and "Intercept" in names:
        for name, row in np.exp(slopes[slopes.abs().max(axis=1) < _LARGEST_EXPLAINED]).iterrows():
            sentences.append(
                f"{_describe_change(fit, name)}, with all else held, multiplies {quantity} by "
                f"{number(row['estimate'])} (95% limits {number(row['lower'])} to {number(row['upper'])})."
            )
    return sentences


def python_code(fit: Fit) -> str:
    """Return Python code that fits the same model again."""
    design, estimate = fit.design, fit.estimate
    own = {source.label: source.likelihood for source in design.likelihood.sources}
    families, links = {k: one.family.name for k, one in own.items()}, {k: one.link.name for k, one in own.items()}
    model = [repr(fit.formula), "data", f"family={families.get('', families)!r}", f"link={links.get('', links)!r}"]
    model += [f"family_by={one.text!r}" for one in design.outcome.source_inputs]
    sizes = {"trials": design.outcome.trials, "weights": design.outcome.weights, "frequencies": design.frequencies}
    for role, given in (sizes | {"se": design.outcome.errors}).items():
        if given:
            model.append(f"{role}={role}" if given.text == f"({role})" else f"{role}={given.text!r}")
    model += [
        f"{part}={text!r}"
        for part, text in {**design.sides, "residual": design.residual, "unit": design.unit}.items()
        if text
    ]
    if design.context:
        model.append(f"context={{{', '.join(f'{name!r}: {name}' for name in design.context)}}}")
    # Naming the method of a default fit would switch its corrections off.
    options = [repr(fit.method)] if fit.method and not estimate.record.adjusts_df else []
    remark = ""
    if fit.approximation not in (None, "laplace") or estimate.record.penalized:
        chosen = estimate.record.penalized or len(estimate.block_estimates) > 1
        options.append(f"approximation={'auto' if chosen else fit.approximation!r}")
    if estimate.draws:
        options.append("chains={}, draws={}".format(*estimate.draws[0].shape))
        remark = "  # Add your priors and seed, if any."
    if fixed := {name: value for name, value in estimate.record.shown.items() if name not in estimate.record.free}:
        options.append(f"fix={fixed!r}")
    if design.ties:
        options.append(f"tie={design.ties!r}")
    if bounds := estimate.record.bounds:
        shown = {name: tuple(float(end) if np.isfinite(end) else None for end in ends) for name, ends in bounds.items()}
        options.append(f"bounds={shown}")
    if design.terms:
        options.append(f"solver={estimate.solver.code}")
    call = estimate.estimator.code.format(", ".join(options))
    return f"import hglmm\n\nmodel = hglmm.Model({', '.join(model)})\nfit = {call}{remark}"
