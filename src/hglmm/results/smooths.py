"""Each smooth's effective degrees of freedom, its test, and whether its basis is large enough.

All three are taken from the working linear model, in which P = M − MXCXᵀM. For columns U that it lacks, the scores
u = UᵀPz are normal, with the covariance J = UᵀPU. docs/smooths.md has the method.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.design.design import Design
from hglmm.design.fixed import independent_columns
from hglmm.estimators.estimate import Estimate, FittedBlock
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Dual, Factor, Prior
from hglmm.terms.sites import Sites
from hglmm.terms.splines import Spline
from hglmm.terms.term import Term

_DRAWS, _TAIL_DRAWS = 20_000, 100
"""Of the statistic under a flat truth; beyond the last so many of them, its tail is taken to fall as an F's does."""
_KNOTS = 60
"""A walk is tested through its values at so many times."""
_NO_INFORMATION = 1e-10
"""An eigenvalue under this share of the largest is rounding."""
_TOO_SMALL = 1e-3
"""The p-value under which a larger basis is said to fit better."""
_LARGEST_TRIED = 150
"""The most functions of that larger basis, unless it then adds none."""


class _Model:
    """The working linear model of one block of observations."""

    def __init__(self, design: Design, whole: Estimate, fitted: FittedBlock) -> None:
        self.design, self.working, self.chosen = design, fitted.estimate.working, fitted.block.rows
        self.estimate, self.weights = self.working.estimate, self.working.weights
        likelihood = self.estimate.problem.likelihood
        self.parts = [fitted.block.parts[0], *likelihood.latent]
        self.copies = likelihood.sums * likelihood.predictor_units
        eta = self.working.eta - self.estimate.problem.rows.offset
        beta = dict(zip(design.kept_names, whole.coefficients, strict=True))
        for part in self.parts[1:]:
            # A side's coefficients are searched for, and so are no part of the problem's η.
            own = [beta.get(f"{part}.{name}", 0.0) for name in design.parts[part].names]
            eta = eta + self.stacked(part, design.parts[part].rows.matrix) @ own
        self.pull = self.working.score + self.weights * eta

    def stacked(self, part: str, columns: Array) -> Array:
        """A part's columns over the data, as the problem's rows have them."""
        own = columns[self.chosen]
        return own if len(self.copies) == 1 else np.kron(self.copies[:, [self.parts.index(part)]], own)

    def fixed(self, without: Term | None = None) -> Array:
        """Orthonormal columns that span the fixed part, or that less a smooth's trend."""
        blocks = []
        for part in self.parts:
            own = self.design.parts[part]
            dropped = own.trends[without.label].places if without and without.part == part else np.arange(0)
            blocks.append(self.stacked(part, np.delete(own.rows.matrix, dropped, axis=1)))
        matrix = np.hstack(blocks)
        return np.linalg.qr(matrix[:, independent_columns(matrix)[0]])[0]

    def trend(self, term: Term) -> Array:
        own = self.design.parts[term.part]
        columns = self.stacked(term.part, own.rows.matrix[:, own.trends[term.label].places])
        return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)

    def factored(self, values: Values, wanted: Collection[str] = ()) -> tuple[Prior, Factor]:
        prior = self.estimate.solver.at(values, wanted)
        return prior, prior.factor(self.weights)

    @cached_property
    def _fitted(self) -> tuple[Prior, Factor, Array]:
        return *self.factored(self.estimate.record.values), self.fixed()

    def scores(self, prior: Prior, factor: Factor, fixed: Array, columns: Array) -> tuple[Array, Array]:
        """u and J."""
        shift, gram = factor.project(prior, both := np.hstack([fixed, columns]))
        return _given(self.pull @ (both - shift.effect), gram, fixed.shape[1])[:2]

    @cached_property
    def degrees(self) -> dict[str, float]:
        """tr(PΣⱼ) for each smooth, which is Σ v·tr(P ∂Σ/∂v) over its variances v; and one for each of its trends."""
        values, terms = self.estimate.record.values, [term for term in self.estimate.problem.terms if term.is_smooth]
        prior, factor = self.factored(values, [item.name for term in terms for item in term.parameters])
        shift, gram = factor.project(prior, fixed := self.fixed())
        weighted = Dual(self.weights[:, None] * (fixed - shift.effect), shift)
        traces = factor.gradient(prior, weighted.combine(-np.linalg.pinv(gram, 1e-13, hermitian=True)), weighted)
        return {
            term.label: max(sum(values[item.name] * traces[item.name] for item in term.parameters), 0)
            + len(self.design.parts[term.part].trends[term.label].places)
            for term in terms
        }

    @property
    def residual_degrees(self) -> float:
        """Infinite, unless the family's spread was estimated."""
        problem, record = self.estimate.problem, self.estimate.record
        if problem.likelihood.family.discrete or not set(problem.likelihood.names) & set(record.free):
            return np.inf
        trends = len(self.design.coefficients.trends)
        return max(len(problem.likelihood.rows.y) - len(problem.basis) - sum(self.degrees.values()) + trends, 1.0)

    def test(self, term: Term) -> tuple[float, float]:
        """The restricted likelihood ratio against no such term, and its p-value."""
        values = self.estimate.record.values | {item.name: 0.0 for item in term.parameters}
        trend, shapes = self.trend(term), _shapes(term, self.estimate.problem.rows.sites[term.label])
        found = self.scores(*self.factored(values), self.fixed(term), np.hstack([trend, shapes]))
        scores, information, straight = _given(*found, trend.shape[1])
        return _ratio_test(straight, *_whitened(scores, information), self.residual_degrees)

    def wants_more(self, term: Term) -> bool:
        """Whether the functions of a basis twice as large explain more of what is left than chance would."""
        if not isinstance(pattern := term.pattern, Spline):
            return False
        most = max(_LARGEST_TRIED ** (1 / len(pattern.margins)), 1)
        margins = [replace(one, size=max(min(2 * one.size + 4, int(most)), one.size + 2)) for one in pattern.margins]
        larger = Spline(pattern.data, pattern.schema, margins, pattern.centred)
        if larger.margins == pattern.margins:
            return False
        own = self.design.parts[term.part]
        columns = larger.columns(own.rows.sites[term.label].points) * own.multiplier(term.label)
        normals = _whitened(*self.scores(*self._fitted, self.stacked(term.part, columns)))[0]
        # Extra variation that the family does not allow would pass for a finer curve.
        spread = max(float(self.working.score @ self.working.score / np.abs(self.weights).sum()), 1.0)
        return bool(len(normals) and special.chdtrc(len(normals), normals @ normals / spread) < _TOO_SMALL)


def _shapes(term: Term, sites: Sites) -> Array:
    """Columns U with UUᵀ proportional to the term's covariance, or close to it."""
    values = {item.name: item.start for item in term.parameters}
    if isinstance(term.pattern, Spline):
        return sites.loadings @ term.amplitude.root(term.own(values))[0]
    points = unique_rows(sites.points[:, ::-1])[0][:, ::-1]
    knots = Sites(some := points[:: len(points) // _KNOTS + 1], np.ones((len(some), 1)))
    roots, vectors = np.linalg.eigh(term.covariance(values, knots, knots))
    kept = roots > _NO_INFORMATION * roots[-1]
    return term.covariance(values, sites, knots) @ (vectors[:, kept] / np.sqrt(roots[kept]))


def _whitened(scores: Array, information: Array) -> tuple[Array, Array]:
    """Independent standard normal combinations of the scores, and the information in each."""
    roots, vectors = np.linalg.eigh(information)
    kept = roots > _NO_INFORMATION * roots.max(initial=0)
    return scores @ vectors[:, kept] / np.sqrt(roots[kept]), roots[kept]


def _given(scores: Array, information: Array, count: int) -> tuple[Array, Array, Array]:
    """The later scores and their covariance, given the first `count`; and those as standard normals."""
    answer = np.linalg.pinv(information[:count, :count], _NO_INFORMATION, hermitian=True) @ information[:count, count:]
    rest = information[count:, count:] - information[count:, :count] @ answer
    return scores[count:] - scores[:count] @ answer, rest, _whitened(scores[:count], information[:count, :count])[0]


def _ratio_test(straight: Array, normals: Array, roots: Array, degrees: float) -> tuple[float, float]:
    """T = Σ straight² + max over v ≥ 0 of Σ (t²·vμ/(1 + vμ) − log(1 + vμ)), for the `normals` t and `roots` μ.

    Under a flat truth all are standard normal, so T's distribution is found by simulation, from a fixed seed.
    """
    grid = np.geomspace(0.1 / roots.max(), 1e6 / roots.min(), 60) if len(roots) else np.zeros(0)
    products = np.outer(roots, np.append(0, grid))
    shares = np.vstack([np.ones((len(straight), len(grid) + 1)), products / (1 + products)])
    costs = np.log1p(products).sum(axis=0)

    def statistic(squares: Array) -> Array:
        return np.maximum((squares @ shares - costs).max(axis=-1), 0)

    rng, found = np.random.default_rng(0), float(statistic(np.append(straight, normals) ** 2))
    scales = degrees / rng.chisquare(degrees, (_DRAWS, 1)) if np.isfinite(degrees) else 1.0
    drawn = np.sort(statistic(rng.standard_normal((_DRAWS, len(shares))) ** 2 * scales))
    if found <= (edge := drawn[-_TAIL_DRAWS]):
        return found, float(np.mean(drawn >= found - 1e-12))
    size = len(straight) + 1
    far, near = special.fdtrc(size, min(degrees, 1e9), np.array([found, edge]) / size)
    return found, float(_TAIL_DRAWS / _DRAWS * far / near)


class Smooths:
    """What is said of a fit's smooths. Each part is worked out on first use."""

    def __init__(self, design: Design, estimate: Estimate) -> None:
        self._design, self._estimate = design, estimate

    def _each(self) -> list[tuple[Term, _Model]]:
        """Return each smooth with its block's model. The models are not kept, since each holds a factor."""
        owners = [one for one in self._estimate.blocks if any(term.is_smooth for term in one.block.problem.terms)]
        models = [_Model(self._design, self._estimate, one) for one in owners]
        return [
            (term, one) for term in self._design.terms if term.is_smooth for one in models if term.part in one.parts
        ]

    @cached_property
    def table(self) -> pd.DataFrame:
        with blas_threads(self._estimate.posterior.parallel):
            rows = {
                term.label: (
                    model.degrees[term.label],
                    *(model.test(term) if self._estimate.estimator.has_tests else [np.nan] * 2),
                )
                for term, model in self._each()
            }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=str), ["edf", "statistic", "pvalue"], float)

    @cached_property
    def notes(self) -> list[str]:
        with blas_threads(self._estimate.posterior.parallel):
            short = [term for term, model in self._each() if model.wants_more(term)]
        return [
            f"k looks too small for {term.label}: a larger basis would fit clearly better. Try doubling it."
            for term in short
        ]
