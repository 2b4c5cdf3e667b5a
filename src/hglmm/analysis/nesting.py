"""Whether one model is a special case of another, which a likelihood-ratio test needs."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InputError
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.results.fit import Fit
from hglmm.terms.amplitudes.structured import Identity
from hglmm.terms.term import Term

_NEUTRAL = (0.0, 1.0, 0.5, 2.0)
"""Where a further parameter may make its term a simpler one: no correlation, a ratio of 1, the exponential kernel."""
_MOST_TRIES = 300
"""Combinations of those values, whose number grows as a power of the parameters'."""
_LARGEST_GRAPH = 2000
"""Over more nodes a dense covariance for each try costs too much, so the terms are compared by their text."""
_IN_SPAN = 1e-7
"""The share of a column's length that rounding may leave outside a space that holds it."""
_SAMPLE = 20
"""Rows whose covariances with all the others are compared."""
_ARBITRARY_SHIFT = 0.137
"""Moves starting values to ones in no special relation to one another, or to any that the larger model holds."""


def is_nested(small: Fit, large: Fit) -> bool:
    """Whether `small` is a special case of `large`. It is False also where that cannot be established."""
    if small.link != large.link or small.family not in (large.family, *large.design.likelihood.family.special_cases):
        return False
    return _respects_fixed(small, large) and any(
        _has_columns(rows, large.design.rows) and _has_terms(small, rows, large)
        for rows in _alignments(small.design, large.design)
    )


def _has_columns(ours: Rows, theirs: Rows) -> bool:
    """Whether their design matrices span our columns and offsets, in each part. A part with no formula is constant."""
    constant = Rows(np.ones((len(ours), 1)), np.zeros(len(ours)), {})
    pairs = [(ours, theirs)]
    for part in ours.others | theirs.others:
        pairs.append((ours.others.get(part, constant), theirs.others.get(part, constant)))
    return all(
        _spans(large.matrix, np.column_stack([small.matrix, small.offset - large.offset])) for small, large in pairs
    )


def _order_by_contents(design: Design, columns: list[str]) -> Index:
    """Return an order of the used rows that depends only on their values in these columns."""
    if not columns:
        return np.arange(len(design.used))
    hashes = pd.util.hash_pandas_object(design.frame[columns].iloc[design.used], index=False)
    return np.argsort(hashes.to_numpy(), kind="stable")


def _alignments(ours: Design, theirs: Design) -> Iterator[Rows]:
    """Yield our rows in their order, matched by position, by label, or by the columns that both models read."""
    shared = [name for name in ours.frame if name in theirs.frame]
    first = _order_by_contents(ours, shared)
    second = _order_by_contents(theirs, shared)
    labels = [one.frame.index[one.used] for one in (ours, theirs)]
    by_label = [labels[0].get_indexer(labels[1])] if labels[0].is_unique else []
    for order in (np.arange(len(first)), *by_label, first[np.argsort(second)]):
        if np.array_equal(ours.likelihood.rows.y[order], theirs.likelihood.rows.y):
            yield ours.rows.take(order)


def _spans(matrix: Array, needed: Array) -> bool:
    """Whether each column b of `needed` (n, k) is in the span Q of `matrix` (n, p): b − QQᵀb is all but zero."""
    basis = np.linalg.qr(matrix)[0]
    left = np.linalg.norm(needed - basis @ (basis.T @ needed), axis=0)
    return bool((left <= _IN_SPAN * np.linalg.norm(needed, axis=0)).all())


def _respects_fixed(small: Fit, large: Fit) -> bool:
    """Whether each variance or family's parameter that the larger model holds fixed has that value in the smaller."""
    ours, theirs = small.estimate.space.fixed, large.estimate.space.fixed
    shapes = {f"{term.label}.{item.name}" for term in large.design.terms for item in term.pattern.parameters}
    absent = dict.fromkeys(set(theirs) - set(small.estimate.record.values), 0.0)
    return all((ours | absent).get(name) == value for name, value in theirs.items() if name not in shapes)


def _has_terms(small: Fit, rows: Rows, large: Fit) -> bool:
    """Whether each latent term of the smaller model, on its aligned `rows`, is a special case of one of the larger."""
    space = small.estimate.space
    values = space.unpack(np.clip(space.pack(space.start) + _ARBITRARY_SHIFT, space.lower, space.upper))
    spare = list(large.design.terms)
    for term in small.design.terms:
        if not any(values[term.names[item.name]] for item in term.amplitude.parameters if item.is_variance):
            continue
        ours = rows.sites[term.label]
        for other in (one for one in spare if one.part == term.part):
            theirs = large.design.rows.sites[other.label]
            if not _has_loadings(other, theirs.loadings, term, ours.loadings):
                continue
            if _has_pattern(large, other, term, ours.points, values):
                # One grouping with random slopes can stand for several, but one field cannot stand for two.
                spare = [one for one in spare if one is not other or not other.pattern.parameters]
                break
        else:
            return False
    return True


def _has_loadings(large: Term, theirs: Array, small: Term, ours: Array) -> bool:
    """Whether the larger term's Γ over `theirs` (n, k) can give every covariance of the smaller's over `ours`."""
    if large.amplitude.correlated:
        return _spans(theirs, ours)
    if not (large.amplitude.independent and small.amplitude.independent):
        is_diagonal = large.amplitude.independent and isinstance(small.amplitude, Identity)
        return (is_diagonal or large.amplitude.includes(small.amplitude)) and np.array_equal(theirs, ours)
    return all(any(_spans(one[:, None], column[:, None]) for one in theirs.T) for column in ours.T)


def _has_pattern(fit: Fit, large: Term, small: Term, points: Array, values: Values) -> bool:
    """Whether some values of the larger term's parameters give the smaller's covariances, up to a factor."""
    own = small.own(values)
    held = fit.estimate.space.fixed
    shapes = [own[item.name] for item in small.pattern.parameters]
    choices = {}
    for item in large.pattern.parameters:
        tries = (own[item.name],) if item.name in own else (*_NEUTRAL, *shapes)
        name = f"{large.label}.{item.name}"
        choices[item.name] = [held[name]] if name in held else [one for one in tries if item.lower <= one <= item.upper]
    if max(large.pattern.dense_size, small.pattern.dense_size) > _LARGEST_GRAPH:
        return large.text == small.text and all(own[name] in tries for name, tries in choices.items())
    some = slice(None, None, max(1, len(points) // _SAMPLE))
    theirs = fit.design.rows.sites[large.label].points
    wanted = small.pattern.at(own)(small.pattern.separate(points[some, None], points[None]))[0].reshape(-1, 1)
    separation = large.pattern.separate(theirs[some, None], theirs[None])
    for tried in islice(product(*choices.values()), _MOST_TRIES):
        # The end of a parameter's range may be one that its term cannot be evaluated at.
        with suppress(ArithmeticError, InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            found = large.pattern.at(dict(zip(choices, tried, strict=True)))(separation)[0].reshape(-1, 1)
            if np.isfinite(found).all() and _spans(found, wanted):
                return True
    return False
