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

_DRAWS = 20_000
"""Simulations of the test statistic under the null hypothesis."""
_TAIL_DRAWS = 100
"""Where fewer simulations exceed the statistic, its tail is taken to fall as an F distribution's does."""
_KNOTS = 60
"""A random walk is tested through its values at about this many times."""
_NO_INFORMATION = 1e-10
"""An eigenvalue under this share of the largest is rounding."""
_TOO_SMALL = 1e-3
"""The p-value under which a larger basis is said to fit better."""
_LARGEST_TRIED = 150
"""The most functions of that larger basis, unless it then adds none."""


class _WorkingModel:
    """The working linear model of one block of observations."""

    def __init__(self, design: Design, whole: Estimate, fitted: FittedBlock) -> None:
        self.design = design
        self.working = fitted.estimate.working
        self.chosen = fitted.block.rows
        self.estimate = self.working.estimate
        self.weights = self.working.weights
        likelihood = self.estimate.problem.likelihood
        self.parts = [fitted.block.parts[0], *likelihood.latent]
        self.copies = likelihood.sums * likelihood.predictor_units
        eta = self.working.eta - self.estimate.problem.rows.offset
        beta = dict(zip(design.kept_names, whole.coefficients, strict=True))
        for part in self.parts[1:]:
            # The optimizer searches for the other parts' coefficients, so the problem's η does not include them.
            own = [beta.get(f"{part}.{name}", 0.0) for name in design.parts[part].names]
            eta = eta + self.stacked(part, design.parts[part].rows.matrix) @ own
        self.weighted_response = self.working.score + self.weights * eta

    def stacked(self, part: str, columns: Array) -> Array:
        """Return a part's columns, given for the data's rows, on the problem's stacked rows."""
        own = columns[self.chosen]
        return own if len(self.copies) == 1 else np.kron(self.copies[:, [self.parts.index(part)]], own)

    def fixed(self, without: Term | None = None) -> Array:
        """Return orthonormal columns that span the fixed effects, less the trend of the smooth `without`."""
        blocks = []
        for part in self.parts:
            own = self.design.parts[part]
            dropped = own.trends[without.label].places if without and without.part == part else np.arange(0)
            blocks.append(self.stacked(part, np.delete(own.rows.matrix, dropped, axis=1)))
        matrix = np.hstack(blocks)
        return np.linalg.qr(matrix[:, independent_columns(matrix)[0]])[0]

    def trend(self, term: Term) -> Array:
        """Return the unpenalized columns of a smooth, scaled to unit length."""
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
        """Return the scores u of `columns` and their covariance J, given the `fixed` columns."""
        both = np.hstack([fixed, columns])
        shift, gram = factor.project(prior, both)
        return _condition_on_first(self.weighted_response @ (both - shift.effect), gram, fixed.shape[1])[:2]

    @cached_property
    def degrees(self) -> dict[str, float]:
        """Each smooth's effective degrees of freedom: tr(PΣⱼ), and one for each column of its trend.

        That trace is Σ v·tr(P ∂Σ/∂v) over the smooth's variances v.
        """
        values = self.estimate.record.values
        terms = [term for term in self.estimate.problem.terms if term.is_smooth]
        prior, factor = self.factored(values, [item.name for term in terms for item in term.parameters])
        fixed = self.fixed()
        shift, gram = factor.project(prior, fixed)
        weighted = Dual(self.weights[:, None] * (fixed - shift.effect), shift)
        traces = factor.gradient(prior, weighted.combine(-np.linalg.pinv(gram, 1e-13, hermitian=True)), weighted)
        return {
            term.label: max(sum(values[item.name] * traces[item.name] for item in term.parameters), 0)
            + len(self.design.parts[term.part].trends[term.label].places)
            for term in terms
        }

    @property
    def residual_degrees(self) -> float:
        """The residual degrees of freedom, which are infinite unless the family's dispersion was estimated."""
        problem, record = self.estimate.problem, self.estimate.record
        if problem.likelihood.family.discrete or not set(problem.likelihood.names) & set(record.free):
            return np.inf
        trends = len(self.design.coefficients.trends)
        return max(len(problem.likelihood.rows.y) - len(problem.basis) - sum(self.degrees.values()) + trends, 1.0)

    def test(self, term: Term) -> tuple[float, float]:
        """Return the statistic and p-value of the restricted likelihood-ratio test that the smooth is zero."""
        values = self.estimate.record.values | {item.name: 0.0 for item in term.parameters}
        trend = self.trend(term)
        penalized = _covariance_root(term, self.estimate.problem.rows.sites[term.label])
        found = self.scores(*self.factored(values), self.fixed(term), np.hstack([trend, penalized]))
        scores, information, trend_normals = _condition_on_first(*found, trend.shape[1])
        return _ratio_test(trend_normals, *_whitened(scores, information), self.residual_degrees)

    def needs_larger_basis(self, term: Term) -> bool:
        """Whether the functions of a basis twice as large explain more of what is left than chance would."""
        pattern = term.pattern
        if not isinstance(pattern, Spline):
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


def _covariance_root(term: Term, sites: Sites) -> Array:
    """Return columns U with UUᵀ proportional to the term's covariance, or close to it."""
    values = {item.name: item.start for item in term.parameters}
    if isinstance(term.pattern, Spline):
        return sites.loadings @ term.amplitude.root(term.own(values))[0]
    points = unique_rows(sites.points[:, ::-1])[0][:, ::-1]
    some = points[:: len(points) // _KNOTS + 1]
    knots = Sites(some, np.ones((len(some), 1)))
    roots, vectors = np.linalg.eigh(term.covariance(values, knots, knots))
    kept = roots > _NO_INFORMATION * roots[-1]
    return term.covariance(values, sites, knots) @ (vectors[:, kept] / np.sqrt(roots[kept]))


def _whitened(scores: Array, information: Array) -> tuple[Array, Array]:
    """Return independent standard normal combinations of the scores, and the information in each."""
    roots, vectors = np.linalg.eigh(information)
    kept = roots > _NO_INFORMATION * roots.max(initial=0)
    return scores @ vectors[:, kept] / np.sqrt(roots[kept]), roots[kept]


def _condition_on_first(scores: Array, information: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the later scores and their covariance given the first `count`, and those first as standard normals."""
    first = information[:count, :count]
    regression = np.linalg.pinv(first, _NO_INFORMATION, hermitian=True) @ information[:count, count:]
    rest = information[count:, count:] - information[count:, :count] @ regression
    return scores[count:] - scores[:count] @ regression, rest, _whitened(scores[:count], first)[0]


def _ratio_test(trend: Array, normals: Array, roots: Array, degrees: float) -> tuple[float, float]:
    """Return the likelihood-ratio statistic T and its p-value.

    T = Σ trend² + max over v ≥ 0 of Σ (t²·vμ/(1 + vμ) − log(1 + vμ)), for the `normals` t and eigenvalues `roots` μ.
    Under the null hypothesis `trend` and t are standard normal, so T's distribution is simulated, from a fixed seed.
    """
    grid = np.geomspace(0.1 / roots.max(), 1e6 / roots.min(), 60) if len(roots) else np.zeros(0)
    products = np.outer(roots, np.append(0, grid))
    shares = np.vstack([np.ones((len(trend), len(grid) + 1)), products / (1 + products)])
    costs = np.log1p(products).sum(axis=0)

    def statistic(squares: Array) -> Array:
        return np.maximum((squares @ shares - costs).max(axis=-1), 0)

    found = float(statistic(np.append(trend, normals) ** 2))
    rng = np.random.default_rng(0)
    scales = degrees / rng.chisquare(degrees, (_DRAWS, 1)) if np.isfinite(degrees) else 1.0
    drawn = np.sort(statistic(rng.standard_normal((_DRAWS, len(shares))) ** 2 * scales))
    edge = drawn[-_TAIL_DRAWS]
    if found <= edge:
        return found, float(np.mean(drawn >= found - 1e-12))
    size = len(trend) + 1
    far, near = special.fdtrc(size, min(degrees, 1e9), np.array([found, edge]) / size)
    return found, float(_TAIL_DRAWS / _DRAWS * far / near)


class Smooths:
    """The table and the notes on a fit's smooths. Each is computed on first use."""

    def __init__(self, design: Design, estimate: Estimate) -> None:
        self._design = design
        self._estimate = estimate

    def _each(self) -> list[tuple[Term, _WorkingModel]]:
        """Return each smooth with its block's model. The models are not kept, since each holds a factor."""
        owners = [one for one in self._estimate.blocks if any(term.is_smooth for term in one.block.problem.terms)]
        models = [_WorkingModel(self._design, self._estimate, one) for one in owners]
        return [
            (term, one) for term in self._design.terms if term.is_smooth for one in models if term.part in one.parts
        ]

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = {}
        with blas_threads(self._estimate.posterior.parallel):
            for term, model in self._each():
                edf = model.degrees[term.label]
                statistic, pvalue = model.test(term) if self._estimate.estimator.has_tests else (np.nan, np.nan)
                rows[term.label] = (edf, statistic, pvalue)
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=str), ["edf", "statistic", "pvalue"], float)

    @cached_property
    def notes(self) -> list[str]:
        with blas_threads(self._estimate.posterior.parallel):
            short = [term for term, model in self._each() if model.needs_larger_basis(term)]
        return [
            f"k looks too small for {term.label}: a larger basis would fit clearly better. Try doubling it."
            for term in short
        ]
