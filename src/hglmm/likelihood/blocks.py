"""A model with several predictors, or with cuts, as the one or two problems that the engine takes.

A hurdle's likelihood is a product, so its zeros and its other values are pieces that are fitted apart, each on its
own solver and by its own approximation. Any other such model is one piece.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hglmm.base.arrays import Array, Index, Values
from hglmm.design.fixed import independent_columns
from hglmm.design.predictors import Rows
from hglmm.families import resolve
from hglmm.families.base import Response
from hglmm.families.ordered import Ordinal
from hglmm.families.zeros import Hurdle
from hglmm.likelihood.problem import Problem
from hglmm.observations.censoring import like, uncensored
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import MAIN, ZERO, Linked, Side, parameter_of
from hglmm.observations.stacked import Stacked
from hglmm.terms.sites import Sites


@dataclass(frozen=True)
class Piece:
    """`problem` is of the observations `chosen`, and its own η is the predictor of the first of `parts`.

    `columns` has, for each part, the matrix that takes the piece's coefficients to those of the part's design. The
    piece's are the problem's own, and then the hyperparameters `sides`.
    """

    problem: Problem
    chosen: Index
    columns: dict[str, Array]
    sides: list[str]

    @property
    def parts(self) -> list[str]:
        return list(self.columns)

    def coefficients(self, beta: Array, values: Values) -> Array:
        return np.append(beta, [values[name] for name in self.sides])

    def rows_of(self, part: str, rows: Rows, basis: Array) -> Rows:
        """A predictor at any rows, for an estimate with this `basis`. A side's coefficients are left out."""
        own = rows.part(part)
        sites = {
            term.label: rows.sites[term.label]
            for term in self.problem.terms
            if term.part == part and term.label in rows.sites
        }
        return Rows(own.matrix @ (self.columns[part][:, : len(basis)] @ basis), own.offset, sites)

    def from_sides(self, rows: Rows, values: Values) -> Array:
        """What the sides' coefficients add to each predictor, (n, m)."""
        own = self.coefficients(np.zeros(len(self.problem.basis)), values)
        return np.column_stack([rows.part(part).matrix @ (columns @ own) for part, columns in self.columns.items()])


def is_composite(problem: Problem) -> bool:
    return bool(problem.rows.others) or isinstance(problem.likelihood.family, Ordinal)


def split(whole: Problem) -> list[Piece]:
    likelihood, everything = whole.likelihood, np.arange(len(whole.rows))
    parts, family = [MAIN, *whole.rows.others], uncensored(whole.likelihood.family)
    if not isinstance(family, Hurdle):
        return [_piece(whole, Likelihood(likelihood.family, likelihood.link, likelihood.rows), everything, parts)]
    response = likelihood.rows
    weights = response.weights if likelihood.counts_rows else np.ones(len(everything))
    zeros = Likelihood(*resolve("binomial", None), Response(1.0 * (response.y == 0), np.ones(len(everything)), weights))
    rest = Likelihood(like(likelihood.family, family.rest), likelihood.link, response)
    others = [part for part in parts if part != ZERO]
    return [_piece(whole, rest, np.flatnonzero(response.y), others), _piece(whole, zeros, everything, [ZERO])]


def _piece(whole: Problem, likelihood: Likelihood, chosen: Index, parts: Sequence[str]) -> Piece:
    rows, likelihood = whole.rows.take(chosen), likelihood.take(chosen)
    terms, bases = tuple(term for term in whole.terms if term.part in parts), []
    for part in parts:
        matrix = rows.part(part).matrix
        bases.append(np.eye(matrix.shape[1])[:, independent_columns(matrix)[0]])
        if part != parts[0]:
            triangle = np.linalg.qr(matrix @ bases[-1], mode="r")
            bases[-1] = bases[-1] @ np.linalg.inv(triangle) * np.sign(np.diag(triangle)) * np.sqrt(len(rows))
    sides = tuple(
        Side(part, str(parameter_of(part, likelihood.family)), rows.part(part).matrix @ basis, rows.part(part).offset)
        for part, basis in zip(parts[1:], bases[1:], strict=True)
    )
    names = [name for side in sides for name in side.coefficients]
    names += likelihood.names * isinstance(likelihood.family, Ordinal)
    size, lead = bases[0].shape[1], rows.part(parts[0])
    own = {part: {term.label: rows.sites[term.label] for term in terms if term.part == part} for part in parts}
    engine_rows = Rows(lead.matrix @ bases[0], lead.offset, own[parts[0]])
    if latent := tuple(part for part in parts[1:] if own[part]):
        likelihood = Stacked(likelihood.family, likelihood.link, likelihood.rows, sides=sides, latent=latent)
        effects = [Rows(0 * engine_rows.matrix, 0 * lead.offset, own[part]) for part in latent]
        engine_rows = summed([engine_rows, *effects], likelihood.sums * [1, *[likelihood.unit] * len(latent)])
    elif sides:
        likelihood = Linked(likelihood.family, likelihood.link, likelihood.rows, sides=sides)
    together = linalg.block_diag(*bases, np.zeros((0, len(names) * (not sides))))
    columns = dict(zip(parts, np.split(together, np.cumsum([len(basis) for basis in bases])[:-1]), strict=True))
    return Piece(Problem(likelihood, terms, engine_rows, np.eye(size), np.zeros(size)), chosen, columns, names)


def summed(predictors: Sequence[Rows], shares: Array) -> Rows:
    """For each line of `shares` (r, m), that combination of the m predictors of n rows: r·n rows in all."""
    sites = {
        label: Sites.joined([one.times(share) for share in column])
        for rows, column in zip(predictors, shares.T, strict=True)
        for label, one in rows.sites.items()
    }
    matrix = np.concatenate(np.tensordot(shares, [rows.matrix for rows in predictors], 1))
    return Rows(matrix, (shares @ [rows.offset for rows in predictors]).ravel(), sites)


def share_of(given: Mapping[str, object] | None, names: Collection[str]) -> dict[str, object] | None:
    return None if given is None else {name: one for name, one in given.items() if name in names}
