"""Joint draws of predictions at a table's rows, made in batches, here or on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.errors import InputError, choose
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import MAIN, likelihood_of_part, values_by_row
from hglmm.posterior import scales
from hglmm.posterior.draws import Batch, Sampler
from hglmm.posterior.predictive import Predictive
from hglmm.results import effects, new_rows
from hglmm.results.prediction import as_users_link, predictive_at
from hglmm.runtime import memory
from hglmm.runtime.parallel import Workers
from hglmm.runtime.threads import blas_threads, first_then_in_threads

KINDS = ("link", "response", "observation")
_TITLE = "Drawing batches"
_LARGE = 10_000_000
"""The rows times draws that take about a second."""
_COPIES = 3
"""Of a table of draws that exist at once: its batches, the batches joined, and the result."""


Task = tuple[slice, np.random.Generator]
"""The span of the draws in one batch, and their source of random numbers."""


@dataclass(frozen=True)
class _Reading:
    """The way from draws of the predictors `parts` at some rows to one `kind` of prediction.

    `errors`, (parts, rows, errors), are the errors that all rows share and that the sampler leaves out.
    """

    likelihood: Likelihood
    kind: str
    parts: list[str]
    errors: Array

    def take(self, rows: Index) -> "_Reading":
        return replace(self, likelihood=self.likelihood.take(rows), errors=self.errors[:, rows])

    def draw_errors(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((self.errors.shape[2], count))

    def values(self, batch: Batch, shared: Array, rng: np.random.Generator) -> Array:
        """Return the predictions (rows, draws), given the `shared` errors from `draw_errors`."""
        predictors = [batch.predictors[part] for part in self.parts]
        if len(shared):
            predictors = list(predictors + self.errors @ shared)
        if self.kind == "link":
            return predictors[0]
        likelihood = self.likelihood.as_column()
        eta, further = scales.inside(likelihood, predictors[0]), zip(self.parts[1:], predictors[1:], strict=True)
        values = values_by_row(likelihood.family, batch.values, dict(further))
        return likelihood.draw(eta, values, rng) if self.kind == "observation" else likelihood.mean(eta, values)


@dataclass(frozen=True)
class _Drawer:
    """Makes one batch of draws at all the rows, and returns what `reduce` makes of it. It holds all that a worker
    needs."""

    sampler: Sampler
    reading: _Reading
    reduce: Callable[[Array], Any]

    def __call__(self, task: Task) -> object:
        span, rng = task
        with np.errstate(all="ignore"):
            drawn = [
                self.reading.values(batch, self.reading.draw_errors(len(batch), rng), rng)
                for batch in self.sampler.draw(span, rng)
            ]
        return self.reduce(drawn[0] if len(drawn) == 1 else np.hstack(drawn))


class _Summer:
    """Makes one batch of draws of the weighted `sums` (sums, rows), in antithetic pairs.

    It goes through the rows a chunk at a time, and so never holds the predictions at all of them.
    """

    def __init__(self, sampler: Sampler, reading: _Reading, sums: sparse.csr_array) -> None:
        self._sampler, self._count = sampler, sums.shape[0]
        self._readings = [reading.take(chunk) for chunk in sampler.chunks]
        by_column = sums.tocsc()
        shares = [by_column[:, chunk].tocsr() for chunk in sampler.chunks]
        self._met = [np.flatnonzero(np.diff(share.indptr)) for share in shares]
        """For each chunk, the sums that it has rows in."""
        self._shares = [share[met] for share, met in zip(shares, self._met, strict=True)]

    def __call__(self, task: Task) -> Array:
        span, rng = task
        totals = np.zeros((self._count, span.stop - span.start))
        shared = self._readings[0].draw_errors(totals.shape[1], rng)
        with np.errstate(all="ignore"):
            for place, batch in enumerate(self._sampler.draw_pairs(span, rng)):
                totals[self._met[place]] += self._shares[place] @ self._readings[place].values(batch, shared, rng)
        return totals


class Drawing:
    """The rows of `new`, or of the fit, ready for joint draws of one of the `KINDS`.

    `places` are those of the rows that can be predicted, and `labels` the terms that are kept. With `expanded`, even a
    row that the fit left out of its likelihood is there as often as its frequency says.
    """

    def __init__(
        self,
        design: Design,
        estimate: Estimate,
        new: pd.DataFrame | None,
        kind: str,
        terms: Sequence[str] | None,
        part: str | None,
        *,
        expanded: bool = False,
    ) -> None:
        self.kind, self.part = choose("kind", kind, KINDS), new_rows.checked_part(design, part)
        if kind == "observation" and part not in (None, MAIN):
            raise InputError(f"The {part} part is not observed. Use another kind.")
        self.labels = new_rows.term_labels(design, terms)
        self._design, self._estimate = design, estimate if self.labels else estimate.for_fixed_part()
        with blas_threads(estimate.posterior.parallel):
            chunks = list(new_rows.chunks_to_predict(design, self._estimate, new, self.labels, kind, part))
        if expanded and new is None and design.frequencies:
            chunks = new_rows.with_idle_rows_repeated(design, chunks)
        self.places: Index = np.concatenate([np.zeros(0, np.intp), *(places for _, places in chunks)])
        self._chunks = [as_users_link(design, rows) if kind == "link" else rows for rows, _ in chunks]

    def by_row(self, function: Callable[..., Array], *beside: Array, exact: bool = True) -> Array:
        """Return a `function` of each row's own distribution, and of its entries of any arrays `beside`.

        The first axis of the result must be the rows.
        """
        posterior, whole = self._estimate.posterior, self._rows
        order = whole.order_by_place() if len(self._chunks) > 1 else np.arange(len(whole))

        def of_chunk(span: slice) -> Array:
            with np.errstate(all="ignore"):
                rows = order[span]
                return function(self._predictive(whole.take(rows), exact=exact), *(one[rows] for one in beside))

        each = map if posterior.is_mixture else first_then_in_threads
        with blas_threads(posterior.parallel):
            found = list(each(of_chunk, list(spans(len(whole), max(map(len, self._chunks))))))
        return np.concatenate(found)[np.argsort(order)]

    @cached_property
    def _rows(self) -> Rows:
        return Rows.joined(self._chunks)

    def _predictive(self, rows: Rows, *, exact: bool) -> Predictive:
        return predictive_at(self._design, self._estimate, rows, self.part, exact=exact)

    def _shared_errors(self) -> tuple[list[str], Array]:
        """Return the parts that are read, and their `_Drawer.errors`."""

        def errors_of(predictive: Predictive) -> Array:
            return predictive.link_errors if self.kind == "link" else predictive.errors

        # One row shows whether there are any, and most models have none.
        first = self._predictive(self._chunks[0].take(slice(1)), exact=True)
        parts = first.moments.parts
        # A mixture's own draws have them already.
        if self._estimate.posterior.is_mixture or not errors_of(first).shape[2]:
            return parts, np.zeros((len(parts), len(self.places), 0))
        return parts, np.nan_to_num(self.by_row(errors_of)).transpose(1, 0, 2)

    def _sampler_and_reading(self, count: int, rng: np.random.Generator) -> tuple[Sampler, _Reading]:
        posterior = self._estimate.posterior
        with blas_threads(posterior.parallel), np.errstate(all="ignore"):
            sampler = posterior.sampler(self._rows, count, rng)
            parts, errors = self._shared_errors()
        likelihood = likelihood_of_part(new_rows.likelihood_at(self._design, self._rows), self.part)
        return sampler, _Reading(likelihood, self.kind, parts, errors)

    def map(self, reduce: Callable[[Array], object], count: int, rng: np.random.Generator, workers: Workers) -> list:
        """Return what `reduce` makes of each batch (places, draws) of `count` draws in all.

        The batches and their seeds do not depend on the `workers`, so neither do the results.
        """
        sampler, reading = self._sampler_and_reading(count, rng)
        drawer, tasks = _Drawer(sampler, reading, reduce), _tasks(count, sampler.batch_size, rng)
        return workers.map_all(_TITLE, drawer, tasks, threaded=self._estimate.posterior.parallel)

    def sums(self, sums: sparse.csr_array, count: int, rng: np.random.Generator, workers: Workers) -> Array:
        """Return `count` draws, (sums, draws), of the weighted `sums` (sums, places).

        Many draws at many rows are made in antithetic pairs, which halves the work and leaves the error of a limit
        about as it was.
        """
        posterior = self._estimate.posterior
        if posterior.is_mixture or count * len(self._rows) <= _LARGE:
            return np.hstack(self.map(sums.dot, count, rng, workers))
        sampler, reading = self._sampler_and_reading(count, rng)
        summer, tasks = _Summer(sampler, reading, sums), _tasks(count, 2 * sampler.batch_size, rng)
        return np.hstack(workers.map_all(_TITLE, summer, tasks, threaded=posterior.parallel, side_by_side=True))


def _tasks(count: int, batch_size: int, rng: np.random.Generator) -> list[Task]:
    batches = list(spans(count, batch_size))
    return list(zip(batches, rng.spawn(len(batches)), strict=True))


def require_memory(rows: int, count: int) -> None:
    """Raise TooLargeError unless a table of so many draws fits in memory."""
    remedy = "Ask for fewer, or use hglmm.derive or hglmm.aggregate, which keep only their results."
    memory.require(8.0 * _COPIES * rows * count, f"{count:,} draws at {rows:,} rows", remedy)


def table_of_draws(
    design: Design, drawing: Drawing, index: pd.Index, count: int, rng: np.random.Generator, workers: Workers
) -> pd.DataFrame:
    """Return the table of `Fit.predict_draws`."""
    drawn = np.zeros((0, count))
    if len(drawing.places):
        # Draws come grouped by the components of the posterior, but any few columns should be a fair sample.
        drawn = np.hstack(drawing.map(np.asarray, count, rng, workers))[:, rng.permutation(count)]
    if drawing.kind == "observation":
        return effects.table_of_responses(design.likelihood.family, drawn, drawing.places, index)
    return effects.on_index(pd.DataFrame(drawn, copy=False), drawing.places, index)
