"""Each block of a model's observations, arranged as a `Problem` that an approximation and a solver can take.

Blocks share no parameter, so each is fitted apart, on its own solver and by its own approximation. Within a block:

- The first predictor is η, and its coefficients are the problem's own.
- The coefficients of any further predictor, and the gaps between an ordinal family's cuts, are *side coefficients*.
  The search moves them beside the hyperparameters.
- The latent effects of a further predictor are further rows of η; see `hglmm.observations.stacked`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hglmm.base.arrays import Array, Index, Values
from hglmm.design.fixed import independent_columns, orthonormal_basis
from hglmm.design.predictors import Rows
from hglmm.likelihood.problem import Problem
from hglmm.observations.blocks import Observations, blocks_of_observations
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import Linked, Side
from hglmm.observations.parts import MAIN, parameter_of
from hglmm.observations.stacked import Stacked
from hglmm.terms.sites import Sites


@dataclass(frozen=True)
class Block:
    """The `problem` of the observations at the model's `rows`.

    The block's coefficients are the problem's own, followed by the side coefficients named `sides`. For each predictor
    that it reads, `columns` has the matrix from those to the coefficients of that predictor's design matrix.
    `to_user` takes them to all the coefficients that the user sees.
    """

    problem: Problem
    rows: Index
    columns: dict[str, Array]
    sides: list[str]
    to_user: Array
    is_plain: bool
    """Whether it is the whole model, with one predictor and no cuts: an ordinary GLMM."""

    @property
    def parts(self) -> list[str]:
        return list(self.columns)

    def rows_of(self, part: str, rows: Rows, basis: Array) -> Rows:
        """Return one predictor's share of the model's `rows`, for an estimate whose problem has this `basis`.

        Side coefficients are left out: `from_sides` gives what they add.
        """
        own = rows.part(part)
        labels = [term.label for term in self.problem.terms if term.part == part and term.label in rows.sites]
        matrix = own.matrix @ (self.columns[part][:, : len(basis)] @ basis)
        return Rows(matrix, own.offset, {label: rows.sites[label] for label in labels}, rows.sizes)

    def from_sides(self, rows: Rows, values: Values) -> Array:
        """Return what the side coefficients among `values` add to each predictor, (n, m)."""
        added = np.zeros((len(rows), len(self.columns)))
        if self.sides:
            sides = [values[name] for name in self.sides]
            for place, (part, columns) in enumerate(self.columns.items()):
                added[:, place] = rows.part(part).matrix @ (columns[:, -len(sides) :] @ sides)
        return added


def split_into_blocks(model: Problem, *, full_rank: bool = False) -> list[Block]:
    """Return the blocks of a model. Each drops the columns that its rows leave aliased, unless the design matrices are
    known to have `full_rank`."""
    blocks = blocks_of_observations(model.likelihood, [MAIN, *model.rows.others])
    return [_arrange(model, observations, full_rank) for observations in blocks]


def _arrange(model: Problem, observations: Observations, full_rank: bool) -> Block:
    likelihood, (first, *further) = observations.likelihood, observations.parts
    rows = model.rows if len(observations.rows) == len(model.rows) else model.rows.take(observations.rows)
    terms = tuple(term for term in model.terms if term.part in observations.parts)

    def sites_of(part: str) -> dict[str, Sites]:
        return {term.label: rows.sites[term.label] for term in terms if term.part == part}

    matrix = rows.part(first).matrix
    kept = np.arange(matrix.shape[1]) if full_rank else independent_columns(matrix)[0]
    own_rows = Rows(
        matrix if len(kept) == matrix.shape[1] else matrix[:, kept], rows.part(first).offset, sites_of(first)
    )
    bases, held = {first: np.eye(matrix.shape[1])[:, kept]}, likelihood.side_bases
    bases |= {part: held[part] if part in held else orthonormal_basis(rows.part(part).matrix) for part in further}
    sides = tuple(_side(likelihood, part, rows.part(part), bases[part]) for part in further if part not in held)
    if latent := tuple(part for part in further if sites_of(part)):
        likelihood = Stacked(likelihood.family, likelihood.link, likelihood.rows, sides=sides, latent_parts=latent)
        effects = [Rows(0 * own_rows.matrix, 0 * own_rows.offset, sites_of(part)) for part in latent]
        own_rows = combine_predictors([own_rows, *effects], likelihood.sums * likelihood.predictor_units)
    elif sides:
        likelihood = Linked(likelihood.family, likelihood.link, likelihood.rows, sides=sides)

    gaps = likelihood.names if likelihood.family.cut_names else []
    side_names = [*(f"{part}[{place}]" for part in further for place in range(bases[part].shape[1])), *gaps]
    columns = _columns_by_part(bases, len(gaps))
    problem = Problem(likelihood, terms, own_rows, np.eye(len(kept)), np.zeros(len(kept)))
    is_plain = not (model.rows.others or likelihood.family.cut_names)
    return Block(problem, observations.rows, columns, side_names, _to_user(model, columns), is_plain)


def _side(likelihood: Likelihood, part: str, rows: Rows, basis: Array) -> Side:
    return Side(part, str(parameter_of(part, likelihood.family)), rows.matrix @ basis, rows.offset)


def _columns_by_part(bases: dict[str, Array], gaps: int) -> dict[str, Array]:
    """Return each basis, widened to all of the block's coefficients. The `gaps` between cuts are in no predictor."""
    width, start, columns = sum(basis.shape[1] for basis in bases.values()) + gaps, 0, {}
    for part, basis in bases.items():
        columns[part] = np.zeros((len(basis), width))
        columns[part][:, start : start + basis.shape[1]] = basis
        start += basis.shape[1]
    return columns


def _to_user(model: Problem, columns: dict[str, Array]) -> Array:
    width = next(iter(columns.values())).shape[1]
    absent = {part: np.zeros((model.rows.part(part).matrix.shape[1], width)) for part in (MAIN, *model.rows.others)}
    matrix = np.vstack(list((absent | columns).values()))
    if cuts := len(model.likelihood.family.cut_names):
        # Each cut is the sum of the gaps below it, less the intercept.
        gaps_below = linalg.block_diag(np.zeros((0, width - cuts + 1)), np.tri(cuts, cuts - 1, -1))
        matrix = np.vstack([gaps_below - matrix[0], matrix[1:]])
    return matrix


def combine_predictors(predictors: Sequence[Rows], weights: Array) -> Rows:
    """Return, for each line of `weights` (r, m), that combination of the m predictors of n rows: r·n rows in all."""
    sites = {
        label: Sites.joined([own.times(weight) for weight in column])
        for rows, column in zip(predictors, weights.T, strict=True)
        for label, own in rows.sites.items()
    }
    matrix = np.concatenate(np.tensordot(weights, [rows.matrix for rows in predictors], 1))
    return Rows(matrix, (weights @ [rows.offset for rows in predictors]).ravel(), sites)
