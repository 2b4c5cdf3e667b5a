"""Whether a unit is occupied. `hglmm.observations.detections` adds the visits that may miss it."""

from hglmm.families.counts import Binomial


class Occupancy(Binomial):
    name = "occupancy"
    links = ("logit",)
    exponential = False
    has_visits = True
    default_method = "ml"
