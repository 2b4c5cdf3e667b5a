"""Wald inference on linear combinations of a fit's coefficients."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.errors import ConvergenceWarning, DataWarning, InputError, check_alpha, warn
from hglmm.design.design import Design
from hglmm.estimators.estimate import Estimate
from hglmm.results import few_groups
from hglmm.results.kenward_roger import KenwardRoger, needs_adjustment
from hglmm.results.sandwich import blind_directions, clusters_of, robust_covariance

Degrees = float | str | None
"""A number, "satterthwaite", "kenward-roger", or None for the fit's own degrees of freedom."""

_DEPENDENT = 1e-11
"""A singular value of rows of unit length below which one is a combination of the others."""
_INFINITE = 1e15
"""Degrees of freedom above this count as equal, since infinite ones cannot be subtracted."""
_AS_CHI2 = 1e9
"""From so many degrees of freedom in the denominator, the F test is the χ² test."""
_BLIND, _SINGULAR = 1e-7, 1e-12
"""A combination has no robust error if it has the first share along a blind direction, or the second of its
variance."""
_NO_ROBUST_ERROR = (
    "Some robust errors are NaN: the robust covariance is singular, since a coefficient rests on one cluster alone, as "
    "that of a level which is one cluster does. Use smaller clusters, or the model's own errors."
)
_UNDER_ONE = (
    "A coefficient has only {:.2g} degrees of freedom, as an intercept may under a field of long range, so its limits "
    "mean little. hglmm.integrate(fit) allows for the uncertain hyperparameters instead."
)


def critical_value(alpha: float, degrees: Any) -> Any:
    check_alpha(alpha)
    return special.stdtrit(np.minimum(degrees, 1e15), 1 - alpha / 2)


def two_sided(statistic: Any, degrees: Any) -> Any:
    return 2 * special.stdtr(np.minimum(degrees, 1e15), -np.abs(statistic))


class Wald:
    """Combinations are rows over the coefficients that are not aliased. `covariance` is in the problem's basis."""

    def __init__(self, design: Design, estimate: Estimate, df: Degrees, cluster: Any = None) -> None:
        self._estimate, self._degrees, self.is_robust = estimate, estimate.degrees_of_freedom, cluster is not None
        df = few_groups.usual_rule(design, estimate) if df is None and cluster is None else df
        self._is_default_rule = df is None and cluster is None and few_groups.needs_satterthwaite(design, estimate)
        self._slopes: tuple[Array, Array] | None = None
        self._blind = np.zeros((len(estimate.record.beta), 0))
        self._adjusted: KenwardRoger | None = None
        self.covariance, self._most_rank = estimate.covariance, len(estimate.basis)
        rule = df.casefold().replace("_", "-") if isinstance(df, str) else None
        if rule in ("satterthwaite", "kenward-roger") and self.is_robust:
            raise InputError(f"df={df!r} rests on the model's own covariance, so it cannot be used with cluster=.")
        if self.is_robust:
            clusters = clusters_of(design, cluster)
            self.covariance, self._most_rank = robust_covariance(estimate, clusters), int(clusters.max())
            self._degrees, self._blind = float(clusters.max()), blind_directions(estimate, clusters)
        if self._is_default_rule:
            self._slopes = estimate.slopes_without_smooths
        elif rule == "satterthwaite":
            if estimate.posterior.is_mixture:
                raise estimate.lacks("Satterthwaite degrees of freedom")
            self._slopes = estimate.covariance_slopes()
        elif rule == "kenward-roger":
            if needs_adjustment(estimate):
                self._adjusted = adjusted = KenwardRoger(estimate.blocks[0].estimate)
                self.covariance, self._slopes = adjusted.covariance, (adjusted.slopes, adjusted.among)
        elif isinstance(df, int | float | np.number) and df > 0:
            self._degrees = float(df)
        elif df is not None:
            raise InputError(f"df must be None, 'satterthwaite', 'kenward-roger' or a positive number, not {df!r}.")

    def degrees(self, rows: Array) -> Array:
        """Return the degrees of freedom of `rows` (k, p) in the problem's basis.

        Satterthwaite's are 2v² / (gᵀAg), but at most the fit's own. v is a row's variance, g its gradient in the
        hyperparameters, and A their covariance.
        """
        if self._slopes is None:
            return np.full(len(rows), self._degrees)
        slopes, among = self._slopes
        variances = np.einsum("ij,ij->i", rows @ self._estimate.covariance, rows)
        moves = np.einsum("ij,kjl,il->ik", rows, slopes, rows, optimize=True) / np.maximum(variances, 1e-300)[:, None]
        degrees = 2 / np.maximum(np.einsum("ij,ij->i", moves @ among, moves), 2 / self._degrees)
        if not self._is_default_rule:
            return degrees
        degrees = few_groups.allowing_for_bias(degrees, moves @ among @ self._restriction_slopes(slopes))
        return np.where(degrees < few_groups.MANY, degrees, self._degrees)

    def _restriction_slopes(self, slopes: Array) -> Array:
        """Return the gradient of ½ log|C|, which REML adds to the log-likelihood, for the blocks fitted without it."""
        found = np.zeros(len(slopes))
        for block in self._estimate.blocks:
            if not block.estimate.method.integrates:
                own = block.own_span
                found += (
                    np.einsum(
                        "ij,kji->k", np.linalg.pinv(self.covariance[own, own], hermitian=True), slopes[:, own, own]
                    )
                    / 2
                )
        return found

    def has_no_error(self, rows: Array) -> Array:
        """Return which of the `rows` (k, p), in the problem's basis, have no robust error; and warn if any."""
        if not self.is_robust:
            return np.zeros(len(rows), bool)
        robust, usual = (
            np.einsum("ij,ij->i", rows @ one, rows) for one in (self.covariance, self._estimate.covariance)
        )
        is_blind = np.abs(rows @ self._blind).max(axis=1, initial=0) > _BLIND * np.linalg.norm(rows, axis=1)
        found = is_blind | (robust < _SINGULAR * usual)
        if found.any():
            warn(_NO_ROBUST_ERROR, DataWarning)
        return found

    def each(self, rows: Array, values: ArrayLike, alpha: float, further: Array | None = None) -> pd.DataFrame:
        """Lβ for the `rows` L (k, p), its errors √diag(LCLᵀ), and the t test that each equals its entry of `values`.
        Smooths add their `further` variances."""
        estimate, rows = self._estimate, rows @ self._estimate.basis
        centre, degrees = rows @ estimate.record.beta, self.degrees(rows)
        variances = np.einsum("ij,ij->i", rows @ self.covariance, rows) + (0 if further is None else further)
        error = np.where(self.has_no_error(rows), np.nan, np.sqrt(np.maximum(variances, 0)))
        if self._slopes is not None and not self._is_default_rule and (degrees < 0.99).any():
            warn(_UNDER_ONE.format(degrees.min()), ConvergenceWarning)
        reach = critical_value(alpha, degrees) * error
        limits = estimate.combination_limits(rows, alpha) if further is None and not self.is_robust else None
        lower, upper = (centre - reach, centre + reach) if limits is None else limits
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (centre - values) / error
        columns = {"estimate": centre, "se": error, "lower": lower, "upper": upper, "statistic": statistic}
        return pd.DataFrame(columns | {"df": degrees, "pvalue": two_sided(statistic, degrees)})

    def together(self, rows: Array, values: ArrayLike = 0.0) -> dict[str, float]:
        """The F test that Lβ = `values`, for the `rows` L (k, p): F = dᵀ(LCLᵀ)⁻d / rank L, where d = Lβ − values."""
        estimate = self._estimate
        ours = rows @ estimate.basis
        gaps, lengths = ours @ estimate.record.beta - values, np.linalg.norm(ours, axis=1)
        lengths = np.where(lengths > 0, lengths, 1)
        left, sizes, right = np.linalg.svd(ours / lengths[:, None], full_matrices=False)
        rank = int((sizes > _DEPENDENT).sum())
        if not rank:
            return {"df": 0, "df_denom": np.nan, "chi2": np.nan, "F": np.nan, "pvalue": np.nan}
        if self.has_no_error(right[:rank]).any() or (rank <= self._most_rank and self._is_singular(right[:rank])):
            return {"df": rank, "df_denom": self._degrees, "chi2": np.nan, "F": np.nan, "pvalue": np.nan}
        if rank > self._most_rank:
            raise InputError(f"{self._most_rank + 1} clusters are too few to test {rank} coefficients together.")
        gaps = (gaps / lengths) @ left[:, :rank] / sizes[:rank]
        chi2 = float(gaps @ np.linalg.solve(right[:rank] @ self.covariance @ right[:rank].T, gaps))
        if self._adjusted:
            degrees, scale = self._adjusted.matched(right[:rank])
            chi2 *= scale
        else:
            degrees = self._fai_cornelius(ours, rank)
        p = special.fdtrc(rank, degrees, chi2 / rank) if degrees < _AS_CHI2 else special.chdtrc(rank, chi2)
        return {"df": rank, "df_denom": degrees, "chi2": chi2, "F": chi2 / rank, "pvalue": float(p)}

    def _is_singular(self, rows: Array) -> bool:
        """Whether some combination of these orthonormal `rows` has no robust error."""
        if not self.is_robust:
            return False
        least = np.linalg.eigh(rows @ self.covariance @ rows.T)[1][:, :1]
        return bool(self.has_no_error(least.T @ rows).any())

    def _fai_cornelius(self, rows: Array, rank: int) -> float:
        """The degrees of freedom that match the mean of F to that of the independent t statistics that make it up."""
        each = self.degrees(np.linalg.eigh(rows @ self._estimate.covariance @ rows.T)[1][:, -rank:].T @ rows)
        alike = each.min() <= 2 or not np.ptp(np.minimum(each, _INFINITE))
        return float(each.min() if alike else 2 + rank / (1 / (each - 2)).sum())
