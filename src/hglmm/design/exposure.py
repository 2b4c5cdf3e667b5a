"""The exposure in `offset(log(column))`, which turns a mean into a rate or a relative risk."""

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, check_number
from hglmm.design.design import Design
from hglmm.observations.parts import MAIN, ZERO
from hglmm.tables import table

_STANDARDIZED = 1e-3
"""Expected counts that were standardized on the data add up to the observed total, to within this share."""


def exposure_column(design: Design) -> str | None:
    """Return the column in the model's one `offset(log(column))` under a log link, or None."""
    sources = [source.likelihood for source in design.likelihood.sources]
    if not any(own.link.name == "log" for own in sources):
        return None
    # The Poisson-link delta model moves its offset to the zero part.
    part = ZERO if design.likelihood.family.zero_link == "log" else MAIN
    offsets = design.formulas[part].offsets
    names = list(offsets[0].names()) if len(offsets) == 1 else []
    is_plain = len(names) == 1 and offsets[0].text.removeprefix("np.").replace("`", "") == f"log({names[0]})"
    return names[0] if is_plain and names[0] in design.frame else None


def has_expected_counts(design: Design) -> bool:
    """Whether the exposure is an expected count, so that the mean divided by it is a relative risk.

    It is one if its name says so, or if it adds up to the observed counts.
    """
    name = exposure_column(design)
    if name is None:
        return False
    if "expect" in name.casefold() or name == "E":
        return True
    exposures = fitted_exposures(design)
    is_standardized = abs(design.likelihood.rows.y.sum() / exposures.sum() - 1) < _STANDARDIZED
    return bool(design.likelihood.family.discrete and np.ptp(exposures) > 0 and is_standardized)


def exposures_of(design: Design, rows: pd.DataFrame) -> Array:
    """Return each row's exposure; NaN where it is missing or not positive."""
    name = str(exposure_column(design))
    column = table.select(rows, [name], "column in the new rows:")[name]
    exposures = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(exposures > 0, exposures, np.nan)


def fitted_exposures(design: Design) -> Array:
    """Return the exposure of each row that the fit used."""
    return exposures_of(design, design.frame.iloc[design.used])


def check_per(design: Design, per: float, kind: str, part: str | None) -> None:
    """Raise unless this kind of prediction can be given as a rate for `per` units of exposure."""
    if not check_number("per", per) > 0:
        raise InputError(f"per= takes a positive number, such as 1000, not {per!r}.")
    if exposure_column(design) is None:
        raise InputError("per= needs a model with the log link and one offset(log(column)), which this is not.")
    if kind in ("link", "probabilities") or part not in (None, MAIN):
        raise InputError("per= divides the mean response by its exposure, so it takes neither this kind nor this part.")
