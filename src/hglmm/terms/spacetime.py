"""Fields whose correlation in space and in time do not separate."""

from collections.abc import Collection

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.parameters import Parameter
from hglmm.precisions.form import Form
from hglmm.terms.clock import Clock
from hglmm.terms.kernels import INSIDE, Exponential
from hglmm.terms.pattern import Correlator, Covariances, Groups, Pattern, Product
from hglmm.terms.spatial import Spatial, range_parameter


class Gneiting(Product):
    """Gneiting's correlation in space and time.

    exp(−u / ψ^(s/2)) / ψ, where ψ = 1 + lag / time_range and s is the interaction.
    """

    def __init__(self, space: Spatial, clock: Clock, copies: Groups | None) -> None:
        super().__init__(space, clock, copies)
        self._space = space
        most = 1.0 if space.dimension < 3 else 2 / 3
        limits = (INSIDE, most - INSIDE)
        edges = ("is estimated at zero: space and time separate", "")
        self.parameters += (
            range_parameter("time_range", clock.lags.min(), clock.step, clock.extent, Exponential()),
            Parameter("interaction", 0, most, most / 2, limits, knee=0.1, closed=(True, True), edges=edges),
        )

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        reach = values["time_range"]
        half = values["interaction"] / 2

        def covariances(separations: list[Array]) -> Covariances:
            u, stretches = self._space.scaled(separations[0], values, wanted)
            log_psi = np.log1p(separations[1] / reach)
            u = u * np.exp(-half * log_psi)
            correlation = Exponential().correlation(u + log_psi) * (separations[2] if self.copies else 1)
            logs = {name: -u * stretch for name, stretch in stretches.items() if name in wanted}
            if "time_range" in wanted:
                logs["time_range"] = (half * u - 1) * np.expm1(-log_psi) / reach
            if "interaction" in wanted:
                logs["interaction"] = u * log_psi / 2
            return correlation, {name: correlation * slope for name, slope in logs.items()}

        return covariances

    def time_scale(self, values: Values) -> float:
        return float(np.expm1(1)) * values["time_range"]

    def without_time(self) -> None:
        return None

    def form(self, points: Array, whole: Pattern) -> Form:
        return self._space.form(points, self)
