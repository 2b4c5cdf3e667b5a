"""Wald inference on linear combinations of a fit's coefficients."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.results.fit import Fit, critical_value, two_sided


class Wald:
    """Combinations are rows over the coefficients that are not aliased."""

    def __init__(self, fit: Fit, df: Any) -> None:
        self._estimate = estimate = fit.estimate
        self._slopes, self._degrees = None, estimate.degrees_of_freedom
        if isinstance(df, str) and df == "satterthwaite":
            if estimate.parts > 1:
                raise estimate.lacks("Satterthwaite degrees of freedom")
            self._slopes = estimate.covariance_slopes()
        elif isinstance(df, int | float | np.number) and df > 0:
            self._degrees = float(df)
        elif df is not None:
            raise InputError(f"df must be None, 'satterthwaite' or a positive number, not {df!r}.")

    def _satterthwaite(self, rows: Array) -> Array:
        """2·variance² / var(variance), for rows in the problem's basis."""
        if self._slopes is None:
            return np.full(len(rows), self._degrees)
        slopes, among = self._slopes
        variances = np.einsum("ij,ij->i", rows @ self._estimate.covariance, rows)
        moves = np.einsum("ij,kjl,il->ik", rows, slopes, rows, optimize=True) / np.maximum(variances, 1e-300)[:, None]
        return 2 / np.maximum(np.einsum("ij,ij->i", moves @ among, moves), 2 / self._degrees)

    def each(self, rows: Array, values: Any, alpha: float) -> pd.DataFrame:
        """The estimate of each combination, and the test that it equals its entry of `values`."""
        estimate, rows = self._estimate, rows @ self._estimate.problem.basis
        centre, degrees = rows @ estimate.record.beta, self._satterthwaite(rows)
        error = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ estimate.covariance, rows), 0))
        reach, limits = critical_value(alpha, degrees) * error, estimate.combination_limits(rows, alpha)
        lower, upper = (centre - reach, centre + reach) if limits is None else limits
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (centre - values) / error
        columns = {"estimate": centre, "se": error, "lower": lower, "upper": upper, "statistic": statistic}
        return pd.DataFrame(columns | {"df": degrees, "pvalue": two_sided(statistic, degrees)})

    def together(self, rows: Array, values: Any = 0.0) -> dict[str, float]:
        """The F test that all the combinations equal `values`."""
        estimate = self._estimate
        ours = rows @ estimate.problem.basis
        gaps, lengths = ours @ estimate.record.beta - values, np.linalg.norm(ours, axis=1)
        left, sizes, right = np.linalg.svd(ours / np.where(lengths > 0, lengths, 1)[:, None], full_matrices=False)
        rank = int((sizes > 1e-11).sum())
        if not rank:
            return {"df": 0, "df_denom": np.nan, "chi2": np.nan, "F": np.nan, "pvalue": np.nan}
        gaps = (gaps / np.where(lengths > 0, lengths, 1)) @ left[:, :rank] / sizes[:rank]
        chi2 = float(gaps @ np.linalg.solve(right[:rank] @ estimate.covariance @ right[:rank].T, gaps))
        # Fai and Cornelius: match the mean of F to that of the independent t statistics that make it up.
        axes = np.linalg.eigh(ours @ estimate.covariance @ ours.T)[1][:, -rank:]
        each = self._satterthwaite(axes.T @ ours)
        degrees = (
            float(each.min())
            if each.min() <= 2 or not np.ptp(np.minimum(each, 1e15))
            else 2 + rank / (1 / (each - 2)).sum()
        )
        p = special.fdtrc(rank, degrees, chi2 / rank) if degrees < 1e9 else special.chdtrc(rank, chi2)
        return {"df": rank, "df_denom": degrees, "chi2": chi2, "F": chi2 / rank, "pvalue": float(p)}
