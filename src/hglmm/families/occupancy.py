"""Whether a unit is occupied. `hglmm.observations.detections` adds the visits that may miss it."""

from collections.abc import Iterator

import numpy as np

from hglmm.families.base import Fault, Response
from hglmm.families.counts import Binomial


class Occupancy(Binomial):
    name = "occupancy"
    links = ("logit",)
    exponential = False
    has_visits = True
    default_method = "ml"

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield ~np.isin(rows.y, (0, 1)), "is neither 0 nor 1. Say whether each visit found any, as in I(count > 0)"
