"""Predictions for the rows of the fit or for new ones, in chunks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hglmm.base.arrays import Index, spans
from hglmm.base.errors import InputError, check_alpha, choose
from hglmm.base.kinds import Table
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Response
from hglmm.families.likelihood import Likelihood
from hglmm.likelihood.predictive import Predictive
from hglmm.results.scales import KINDS, link, observation
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.tables import table

COLUMNS = ["estimate", "se", "lower", "upper"]
_MIXTURE_CELLS, _MATRIX_CELLS = 4_000_000, 10_000_000
"""The most rows times parts, and rows times coefficients, in a chunk: they bound its memory."""


def term_labels(design: Design, terms: Sequence[str] | str | None) -> list[str]:
    labels = [term.label for term in design.terms]
    if terms is None:
        return labels
    if not isinstance(terms, str | list | tuple):
        raise InputError("terms must be a list of the labels of latent terms; [] leaves them all out.")
    named = [terms] if isinstance(terms, str) else terms
    return list(dict.fromkeys(choose("term", label, labels) for label in named))


def chunk_size(estimate: Estimate) -> int:
    columns = len(estimate.problem.basis) + 1
    return min(estimate.solver.chunk, _MIXTURE_CELLS // estimate.parts, _MATRIX_CELLS // columns)


def pieces(design: Design, new: pd.DataFrame | None, labels: Sequence[str], size: int) -> Iterator[tuple[Rows, Index]]:
    """The rows that can be predicted, a chunk at a time, with their places in `new` or in the fit's own table."""
    if new is None:
        own = replace(design.rows, sites={label: design.rows.sites[label] for label in labels})
        yield from ((own.take(part), design.used[part]) for part in spans(len(own), size))
        if len(idle := design.idle):
            known = idle[design.predictors.encodable(design.frame.iloc[idle])]
            yield from ((rows, known[at]) for rows, at in pieces(design, design.frame.iloc[known], labels, size))
        return
    for part in spans(len(new), size):
        rows, places = design.encode(new.iloc[part], labels, part.start)
        if rows is not None:
            yield rows, places + part.start


def ready(
    design: Design, estimate: Estimate, new: pd.DataFrame | None, labels: Sequence[str], observed: bool
) -> Iterator[tuple[Rows, Index]]:
    """`pieces`, in the estimate's basis, with the trials and weights that a new response, if `observed`, needs."""
    if observed:
        estimate.require_distribution("distribution for a new observation")
    needed = observed or (not estimate.has_distribution and bool(labels))
    frame = design.frame if new is None else new
    sizes, known = design.sizes(frame, typical=not observed) if needed else (None, None)
    for rows, places in pieces(design, new, labels, chunk_size(estimate)):
        if sizes is not None and known is not None:
            kept = np.flatnonzero(known[places])
            rows, places = replace(rows.take(kept), sizes=sizes.take(places[kept])), places[kept]
        if len(places):
            yield estimate.problem.in_basis(rows), places


def for_rows(design: Design, rows: Rows) -> Likelihood:
    return replace(design.likelihood, rows=rows.sizes or Response(*np.ones((3, len(rows)))))


def predict(
    design: Design,
    estimate: Estimate,
    new: Table | None,
    kind: str,
    alpha: float,
    terms: Sequence[str] | None,
    corrected: bool,
    progress: bool | None,
) -> pd.DataFrame:
    summarize, labels = KINDS[choose("kind", kind, KINDS)], term_labels(design, terms)
    check_alpha(alpha)
    estimate = estimate if labels else estimate.fixed_part()
    new = None if new is None else table.as_frame(new, "new rows")
    frame = design.frame if new is None else new
    result = np.full((len(frame), len(COLUMNS)), np.nan)
    single = list(estimate.conditionals(corrected)) if estimate.parts == 1 else None
    with Progress("Predicting", progress, len(frame)) as shown, blas_threads(estimate.solver.parallel):
        for rows, places in ready(design, estimate, new, labels, summarize is observation):
            eta = Predictive.of(single or estimate.conditionals(corrected), rows)
            eta = eta.widened(eta.shifts) if summarize is link and estimate.covers_family else eta
            with np.errstate(all="ignore"):
                result[places] = np.column_stack(summarize(for_rows(design, rows), estimate.record.values, eta, alpha))
            shown.advance(steps=len(rows))
    return pd.DataFrame(result, frame.index, COLUMNS)
