"""Real data sets to try the package on."""

from importlib.resources import files

import pandas as pd

from hglmm.base.errors import choose

_SPDATA = "From the R package spData (CC0)."
_DESCRIPTIONS = {
    "baltimore": "Prices of 211 houses sold in Baltimore, with floor area, age and position; `high` marks a price "
    f"above the median. Dubin (1992). {_SPDATA}",
    "cells": "Cells that differentiated, of 200, at 16 combinations of doses of tumor necrosis factor and interferon. "
    "Published figures, as tabulated in the lecture notes 'A Review of GLMs'.",
    "nc_sids": "Sudden infant deaths and births in North Carolina's 100 counties, 1974-78; x and y are in km. "
    f"Cressie (1993). {_SPDATA}",
    "nc_sids_edges": f"The pairs of neighbouring counties in nc_sids. Cressie (1993). {_SPDATA}",
    "shocks": "Responses of cows to small electric currents, in 70 trials at each of six levels. Published figures, "
    "as tabulated in the lecture notes 'A Review of GLMs'.",
    "texas": "Turnout in the 1980 presidential election in Texas's 254 counties; x and y are in km. Pace and Barry "
    f"(1997). {_SPDATA}",
    "texas_edges": "The pairs of counties in texas whose centroids lie within 150 km. Pace and Barry (1997). "
    + _SPDATA,
}


def names() -> list[str]:
    """Return the names of the data sets that `load` knows."""
    return list(_DESCRIPTIONS)


def describe(name: str) -> str:
    """Say what a data set holds, and whom to credit for it."""
    return _DESCRIPTIONS[choose("data set", name, _DESCRIPTIONS)]


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a data set."""
    with files(__name__).joinpath(f"{choose('data set', name, _DESCRIPTIONS)}.csv").open("rb") as file:
        return pd.read_csv(file)
