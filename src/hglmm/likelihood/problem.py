"""A model as arrays, with its coefficients in a well-conditioned basis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.parameters import Parameter
from hglmm.design.predictors import Rows
from hglmm.observations.likelihood import Likelihood
from hglmm.terms.term import Term

_SAMPLED_ROWS = 200
"""About so many evenly spaced rows are enough for an order of magnitude."""


@dataclass(frozen=True)
class Problem:
    """`rows.matrix` is the design times `basis`, so the user's coefficients are `basis` times ours.

    `ridge` is a tiny prior precision on each of ours that would otherwise diverge, and zero on the rest.
    If `floored`, negative curvatures count as zero in the determinant and in the variances.
    """

    likelihood: Likelihood
    terms: tuple[Term, ...]
    rows: Rows
    basis: Array
    ridge: Array
    floored: bool = False

    @classmethod
    def orthonormal(cls, likelihood: Likelihood, terms: tuple[Term, ...], rows: Rows) -> "Problem":
        """With the design (n, p) = QR, the basis is √n·R⁻¹, (p, p), so that XᵀX = nI."""
        basis = np.linalg.inv(np.linalg.qr(rows.matrix, mode="r")) * np.sqrt(len(rows))
        return cls(likelihood, terms, replace(rows, matrix=rows.matrix @ basis), basis, np.zeros(len(basis)))

    def take(self, rows: Index) -> "Problem":
        return replace(self, likelihood=self.likelihood.take(rows), rows=self.rows.take(rows))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*(parameter for term in self.terms for parameter in term.parameters), *self.likelihood.parameters)

    @cached_property
    def log_basis(self) -> float:
        """log|det basis|, which takes a density of our coefficients to one of the user's."""
        return float(np.linalg.slogdet(self.basis)[1])

    def typical_variance(self, values: Values) -> float:
        """Of the sum of the latent effects at a row."""
        some = slice(None, None, max(1, len(self.rows) // _SAMPLED_ROWS))
        return float(sum(term.variances(values, self.rows.sites[term.label].take(some)).mean() for term in self.terms))
