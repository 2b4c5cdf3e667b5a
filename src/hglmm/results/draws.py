"""Joint draws of predictions at a table's rows, made in batches, here or on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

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
_LARGE = 10_000_000
"""The rows times draws that take about a second."""
_COPIES = 3
"""Of a table of draws that exist at once: its batches, the batches joined, and the result."""


@dataclass(frozen=True)
class _Drawer:
    """Makes one batch of draws. It holds all that a worker needs.

    `errors`, (parts, rows, errors), are the errors that all rows share and that the `sampler` leaves out.
    """

    sampler: Sampler
    likelihood: Likelihood
    kind: str
    parts: list[str]
    errors: Array
    reduce: Callable[[Array], Any]
    is_sum: bool

    def __call__(self, task: tuple[slice, np.random.Generator]) -> object:
        span, rng = task
        with np.errstate(all="ignore"):
            each = (self._values(batch, rng) for batch in self.sampler.draw(span, rng))
            if self.is_sum:
                return np.hstack([self.reduce(values) for values in each])
            drawn = list(each)
        return self.reduce(drawn[0] if len(drawn) == 1 else np.hstack(drawn))

    def _values(self, batch: Batch, rng: np.random.Generator) -> Array:
        predictors = [batch.predictors[part] for part in self.parts]
        if count := self.errors.shape[2]:
            predictors = list(predictors + self.errors @ rng.standard_normal((count, len(batch))))
        if self.kind == "link":
            return predictors[0]
        eta, further = scales.inside(self.likelihood, predictors[0]), zip(self.parts[1:], predictors[1:], strict=True)
        values = values_by_row(self.likelihood.family, batch.values, dict(further))
        return (
            self.likelihood.draw(eta, values, rng) if self.kind == "observation" else self.likelihood.mean(eta, values)
        )


class Drawing:
    """The rows of `new`, or of the fit, ready for joint draws of one of the `KINDS`.

    `places` are those of the rows that can be predicted, and `labels` the terms that are kept.
    """

    def __init__(
        self,
        design: Design,
        estimate: Estimate,
        new: pd.DataFrame | None,
        kind: str,
        terms: Sequence[str] | None,
        part: str | None,
    ) -> None:
        self.kind, self.part = choose("kind", kind, KINDS), new_rows.checked_part(design, part)
        if kind == "observation" and part not in (None, MAIN):
            raise InputError(f"The {part} part is not observed. Use another kind.")
        self.labels = new_rows.term_labels(design, terms)
        self._design, self._estimate = design, estimate if self.labels else estimate.for_fixed_part()
        with blas_threads(estimate.posterior.parallel):
            chunks = list(new_rows.chunks_to_predict(design, self._estimate, new, self.labels, kind, part))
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

    def map(
        self,
        reduce: Callable[[Array], object],
        count: int,
        rng: np.random.Generator,
        workers: Workers,
        *,
        is_sum: bool = False,
    ) -> list:
        """Return what `reduce` makes of each batch (places, draws) of `count` draws in all.

        The batches and their seeds do not depend on the `workers`, so neither do the results.

        If `reduce` `is_sum`, it is safe in threads. Many such draws are also made in antithetic pairs, which halves the
        work and leaves the error of a limit as it was.
        """
        design, posterior, rows = self._design, self._estimate.posterior, self._rows
        is_large = count * len(rows) > _LARGE
        with blas_threads(posterior.parallel), np.errstate(all="ignore"):
            sampler = posterior.sampler(rows, count, rng, paired=is_sum and is_large)
            parts, errors = self._shared_errors()
        likelihood = likelihood_of_part(new_rows.likelihood_at(design, rows), self.part).as_column()
        batches = list(spans(count, sampler.batch_size))
        tasks = list(zip(batches, rng.spawn(len(batches)), strict=True))
        drawer = _Drawer(sampler, likelihood, self.kind, parts, errors, reduce, is_sum)
        at_once = is_sum and is_large and not posterior.is_mixture
        return workers.map_all("Drawing batches", drawer, tasks, threaded=posterior.parallel, side_by_side=at_once)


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
