"""Which rows, terms and parts a prediction reads, encoded in chunks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.errors import InputError, choose
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Response
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import DISPERSION, FURTHER_PARTS, MAIN, ZERO, likelihood_of_part, parameter_of, parts_read

_CERTAIN_ZERO = 10.0
"""The logit of a zero beyond which a hurdle's mean is 0, whatever its positive part may be."""


def term_labels(design: Design, terms: Sequence[str] | str | None) -> list[str]:
    """Return the labels of the terms that the `terms` argument keeps. Smooths are always among them."""
    labels = [term.label for term in design.terms]
    if terms is None:
        return labels
    if not isinstance(terms, str | list | tuple):
        raise InputError("terms must be a list of the labels of latent terms; [] leaves them all out.")
    named = [terms] if isinstance(terms, str) else terms
    smooths = [term.label for term in design.terms if term.is_smooth]
    return list(dict.fromkeys([*(choose("term", label, labels) for label in named), *smooths]))


def needed_parts(design: Design, kind: str, part: str | None) -> list[str]:
    """Return the parts that a prediction depends on. New rows need not have the columns of the others."""
    if kind == "link":
        return [part or MAIN]
    family = likelihood_of_part(design.likelihood, part).family
    parts = parts_read(family, design.parts, part)
    if part != DISPERSION and kind != "observation" and not family.dispersion_moves_mean:
        return [one for one in parts if one != DISPERSION]
    return parts


def needed_columns(design: Design, kind: str, terms: Sequence[str] | None, part: str | None) -> list[str]:
    return design.columns(term_labels(design, terms), needed_parts(design, kind, checked_part(design, part)))


def encoded_chunks(
    design: Design,
    new: pd.DataFrame | None,
    labels: Sequence[str],
    size: int,
    parts: Sequence[str] | None = None,
    certain_zeros: Callable[[Rows], Array] | None = None,
) -> Iterator[tuple[Rows, Index]]:
    """Yield the rows that can be predicted, `size` at a time, with their places in `new` or in the fit's own table."""
    if new is None:
        own = replace(design.rows, sites={label: design.rows.sites[label] for label in labels})
        yield from ((own.take(span), design.used[span]) for span in spans(len(own), size))
        if len(idle := design.idle):
            known = idle[design.encodable(design.frame.iloc[idle])]
            for rows, places in encoded_chunks(design, design.frame.iloc[known], labels, size):
                yield rows, known[places]
        return
    for span in spans(len(new), size):
        encoded, places = design.encode(new.iloc[span], labels, span.start, parts, certain_zeros)
        if encoded is not None:
            yield encoded, places + span.start


def with_idle_rows_repeated(design: Design, chunks: Sequence[tuple[Rows, Index]]) -> list[tuple[Rows, Index]]:
    """Return the `encoded_chunks` of a fit's own table, with each idle row as often as its frequency says."""
    found = []
    for rows, places in chunks:
        counts = design.frequencies_of(places) if places[0] in design.idle else 1
        if len(kept := np.repeat(np.arange(len(places)), counts)):
            found.append((rows.take(kept), places[kept]))
    return found


def chunks_to_predict(
    design: Design,
    estimate: Estimate,
    new: pd.DataFrame | None,
    labels: Sequence[str],
    kind: str,
    part: str | None = None,
    *,
    exact: bool = True,
) -> Iterator[tuple[Rows, Index]]:
    """Yield `encoded_chunks`, with any trials and weights that this `kind` of prediction needs."""
    is_observed = kind == "observation"
    if is_observed:
        estimate.require_distribution("distribution for a new observation")
    scale_needs_sizes = not estimate.estimator.has_distribution and bool(labels)
    family = design.likelihood.family
    mean_needs_sizes = (
        family.mean_needs_trials and (kind != "link" or bool(design.outcome.source_inputs)) and part in (None, MAIN)
    )
    sizes = known = None
    if is_observed or scale_needs_sizes or mean_needs_sizes:
        sizes, known = design.sizes(design.frame if new is None else new, typical=not is_observed)
    parts = needed_parts(design, kind, part)
    is_hurdle = family.has_hurdle and {MAIN, ZERO} <= set(parts)
    certain_zeros = partial(_are_certain_zeros, estimate) if is_hurdle else None
    size = estimate.posterior.chunk_size(exact=exact)
    for rows, places in encoded_chunks(design, new, labels, size, parts, certain_zeros):
        if sizes is not None and known is not None:
            kept = np.flatnonzero(known[places])
            rows, places = replace(rows.take(kept), sizes=sizes.take(places[kept])), places[kept]
        if len(places):
            yield design.to_predict(rows, kind), places


def _are_certain_zeros(estimate: Estimate, rows: Rows) -> Array:
    """Return which rows a hurdle holds to be zero, as in a year with no catch."""
    block = estimate.posterior.block_of(ZERO)
    return block.means_with(block.source.central, rows, random_effects=False)[ZERO] > _CERTAIN_ZERO


def likelihood_at(design: Design, rows: Rows) -> Likelihood:
    """Return the model's likelihood with the trials and weights of these rows, and no response."""
    return replace(design.likelihood, rows=rows.sizes or Response(*np.ones((3, len(rows)))), varying={})


def checked_part(design: Design, part: str | None) -> str | None:
    if part is not None and choose("part", part, (MAIN, *FURTHER_PARTS)) not in design.parts:
        name = parameter_of(part, design.likelihood.family)
        remedy = (
            f"It is the constant hyperparams['{name}']; {part}='~ 1' would make it a part"
            if name
            else "Nor has its family such a parameter"
        )
        raise InputError(f"This model has no formula for the {part} part. {remedy}.")
    return part
