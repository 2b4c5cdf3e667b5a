"""A model in plain words, and the code that would fit it again."""

import numpy as np

from hglmm.base.errors import listing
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


def _term(term: Term) -> str:
    base = term.pattern.base
    if term.is_smooth:
        whose = "mean" if term.part == MAIN else f"{term.part} part"
        return f"The {whose} changes smoothly with {listing(base.inputs)}: {term.text}."
    text = next(words for kind, words in _MEANINGS if isinstance(base, kind)).format(" and ".join(base.inputs))
    if time := term.pattern.time:
        text += f", and more so when they are close in {time.inputs[0]} too"
    if copies := term.pattern.copies:
        text += f", within each {copies.inputs[0]}"
    if slopes := [name for name in term.amplitude.names if name not in ("", "Intercept")]:
        text += f", with their own slope for {listing(slopes)}"
    return f"{text}{f', in the {term.part} part' * (term.part != MAIN)}: {term.text}."


def _change(fit: Fit, coefficient: str) -> str:
    coding = fit.design.predictors.coding
    if coefficient in coding.booleans:
        return f"{coefficient} being true and not false"
    for factor, levels in coding.levels.items():
        names = {f"{factor}[T.{label}]": label for label in levels.labels}
        baseline = [label for name, label in names.items() if name not in coding.names]
        if coefficient in names and len(baseline) == 1:
            return f"{factor} being '{names[coefficient]}' and not '{baseline[0]}'"
    return f"One unit more of {coefficient}"


def describe(fit: Fit) -> list[str]:
    design = fit.design
    covariates = [name for name in design.predictors.coding.columns_by_term if name != "Intercept"]
    sentences = [
        f"{response_name(fit)} is modelled in {fit.nobs:,} rows, with the {fit.family.replace('_', ' ')} "
        f"family and the {fit.link} link.",
        *([f"Its mean depends on {listing(covariates, 12)}."] if covariates else []),
        *["There are no covariates."] * (not covariates and not design.predictors.smooths),
        *(f"It is offset by {offset.text}." for offset in design.formula.offsets),
        *(f"The {part} part is {words}." for part, words in side_words(design).items()),
        *dict.fromkeys(map(_term, design.terms)),
    ]
    family = design.likelihood.family
    mean = "the main part's mean" if ZERO in design.parts or family.is_truncated else "the mean"
    if family.is_truncated:
        mean += " before truncation"
    odds = "the odds of a higher level" if family.cut_names else "the odds" if family.has_trials else None
    ratio = {"log": mean, "logit": odds}.get(fit.link)
    slopes = (
        fit.conf_int()
        .assign(estimate=fit.params)
        .loc[[k for k in design.predictors.coding.names if k != "Intercept"]]
        .dropna()
    )
    if ratio and len(slopes) <= 6 and "Intercept" in design.predictors.coding.names:
        for name, row in np.exp(slopes[slopes.abs().max(axis=1) < 20]).iterrows():
            sentences.append(
                f"{_change(fit, name)}, with all else held, multiplies {ratio} by {number(row['estimate'])} "
                f"(95% limits {number(row['lower'])} to {number(row['upper'])})."
            )
    return sentences


def python_code(fit: Fit) -> str:
    design, estimate = fit.design, fit.estimate
    model = [repr(fit.formula), "data", f"family={fit.family!r}", f"link={fit.link!r}"]
    for role in ("trials", "weights"):
        if given := getattr(design.outcome, role):
            model.append(f"{role}={role}" if given.text == f"({role})" else f"{role}={given.text!r}")
    model += [f"{part}={text!r}" for part, text in design.sides.items() if text]
    if design.context:
        model.append(f"context={{{', '.join(f'{name!r}: {name}' for name in design.context)}}}")
    options, remark = [repr(fit.method)] if fit.method else [], ""
    if fit.approximation not in (None, "laplace") or estimate.record.penalized:
        chosen = estimate.record.penalized or len(estimate.block_estimates) > 1
        options.append(f"approximation={'auto' if chosen else fit.approximation!r}")
    if estimate.draws:
        options.append("chains={}, draws={}".format(*estimate.draws[0].shape))
        remark = "  # Add your priors and seed, if any."
    if fixed := {name: value for name, value in estimate.record.shown.items() if name not in estimate.record.free}:
        options.append(f"fix={fixed!r}")
    if bounds := estimate.record.bounds:
        shown = {name: tuple(float(end) if np.isfinite(end) else None for end in ends) for name, ends in bounds.items()}
        options.append(f"bounds={shown}")
    if design.terms:
        options.append(f"solver={estimate.solver.code}")
    call = estimate.estimator.code.format(", ".join(options))
    return f"import hglmm\n\nmodel = hglmm.Model({', '.join(model)})\nfit = {call}{remark}"
