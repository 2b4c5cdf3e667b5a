"""Rows whose expected value is all tail: it comes from values that are all but impossible, as far beyond the data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, listing, plural, warn
from hglmm.design.design import Design
from hglmm.observations.parts import MAIN
from hglmm.posterior.predictive import Predictive
from hglmm.tables import table
from hglmm.tables.columns import Kind

_NEGLIGIBLE = 0.02
"""A mean under this share of the average response is as good as zero, whether or not it is all tail."""


def that_matter(design: Design, predictive: Predictive, alpha: float, part: str | None) -> Array:
    """Return which rows are all tail, and have a mean that is large enough to mislead."""
    usual = np.abs(design.likelihood.rows.proportion).mean() if part in (None, MAIN) else 1.0
    return predictive.robust_moments(alpha)[2] & ~(predictive.mean < _NEGLIGIBLE * usual)


def _out_of_range(design: Design, rows: pd.DataFrame, labels: Sequence[str]) -> list[str]:
    """Describe each covariate in which some of the `rows` lie beyond the data."""
    schema, found = design.predictors.schema, []
    names = [name for name in design.columns(labels) if name in rows and schema.kinds[name] in (Kind.NUMBER, Kind.TIME)]
    asked = schema.conform(table.select(rows, names))
    for name in names:
        seen = design.frame[name].iloc[design.used]
        known, wanted = schema.numbers(seen), schema.numbers(asked[name])
        if wanted.min() < known.min() or wanted.max() > known.max():
            ends = seen.iloc[[known.argmin(), known.argmax()]]
            least, most = (f"{end:.4g}" if isinstance(end, float) else end for end in ends)
            found.append(f"'{name}' (the data have {least} to {most})")
    return found


def warn_of(design: Design, rows: pd.DataFrame, labels: Sequence[str]) -> None:
    """Warn that these new `rows` were given their medians, if there are any."""
    if not len(rows):
        return
    beyond = _out_of_range(design, rows, labels)
    cause = f"They are out of range in {listing(beyond)}." if beyond else "They lie in gaps in the data."
    warn(
        f"The mean of {plural(len(rows), 'new row')} is so uncertain that it lies outside its own limits, so the "
        "median "
        f"stands in its place. {cause} Consider leaving them out.",
        DataWarning,
    )
