"""The pairs among several means, and their p-values and limits adjusted for how many there are."""

import numpy as np
import pandas as pd

from hglmm.analysis import tukey
from hglmm.base.arrays import Index
from hglmm.results.wald import critical_value

ADJUSTMENTS = ("tukey", "bonferroni", "holm", "none")


def pair_labels(means: pd.Index, contrast: str | None) -> tuple[Index, Index, pd.Index]:
    """Return the first and the second of each pair of means, and the pairs' labels."""
    first, second = np.triu_indices(len(means), 1)
    sign = "-" if contrast in (None, "difference") else "/"
    names = [", ".join(map(str, label)) if means.nlevels > 1 else str(label) for label in means]
    return first, second, pd.Index([f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)])


def adjusted(table: pd.DataFrame, adjust: str, means: int, alpha: float) -> pd.DataFrame:
    """Return the table of the pairs among so many `means`, adjusted. Holm's method takes Bonferroni's limits."""
    if adjust == "none" or not table["pvalue"].count():
        return table
    p, degrees, count = table["pvalue"].to_numpy(), table["df"].to_numpy(), max(int(table["pvalue"].count()), 1)
    critical = critical_value(alpha / count, degrees)
    if adjust == "tukey":
        degrees = np.minimum(np.nan_to_num(degrees, nan=np.nanmin(degrees)), 1e15)
        distinct, place = np.unique(degrees.round(4), return_inverse=True)
        critical = tukey.critical(alpha, means, distinct)[place] / np.sqrt(2)
        ranges = np.sqrt(2) * np.nan_to_num(table["statistic"].abs().to_numpy(), posinf=1e100)
        p = np.clip(tukey.tail(ranges, means, degrees), p, count * p)
    elif adjust == "holm":
        order, p = np.argsort(p), p.copy()
        p[order] = np.maximum.accumulate((count - np.arange(len(p))) * p[order])
    else:
        p = count * p
    reach = critical * table["se"]
    return table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach, pvalue=np.minimum(p, 1))
