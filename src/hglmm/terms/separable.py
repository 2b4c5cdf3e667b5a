"""A term whose covariance is one in space times one in time, on rows that repeat their places."""

from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.arrays import Array, Index, Values, unique_rows
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term


@dataclass(frozen=True)
class Separated:
    """Row i has the place `place_of[i]` among the `places`, and the time `time_of[i]` among the `times`.

    The covariance of two rows is that of their places under the term `space`, times that of their times.
    """

    whole: Term
    space: Term
    places: Sites
    place_of: Index
    times: Array
    time_of: Index

    @classmethod
    def of(cls, term: Term, sites: Sites) -> "Separated | None":
        """Return None unless the term has a time that separates from its space."""
        pattern = term.pattern.without_time()
        if pattern is None or not sites.is_direct:
            return None
        column = term.pattern.base.width
        points = np.delete(sites.points, column, axis=1)
        distinct, place_of = unique_rows(np.hstack([points, sites.loadings]))
        places = Sites(*np.hsplit(distinct, [pattern.width]))
        times, time_of = np.unique(sites.points[:, column], return_inverse=True)
        return cls(term, replace(term, pattern=pattern), places, place_of, times, time_of)

    def time_covariance(self, values: Values, others: Array) -> Array:
        """Return the covariances of our `times` with the `others`."""
        clock = self.whole.pattern.time
        assert clock
        return clock.at(self.whole.own(values))(clock.separate(self.times[:, None, None], others[None, :, None]))[0]
