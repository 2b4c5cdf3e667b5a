"""Fields over coordinates, on a plane or on the Earth."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.base.errors import InputError
from hglmm.base.parameters import Parameter
from hglmm.tables.columns import numbers, refuse
from hglmm.terms.kernels import INSIDE, Kernel
from hglmm.terms.pattern import Correlator, Covariances, Pattern, Separation

Stretches = dict[str, float | Array]
"""The derivatives of log u, by parameter name."""

EARTH_RADIUS = 6371.0088
_LONGITUDE = re.compile(r"(^|[^a-z]|decimal)(lon|long|lng|longitude)($|[^a-z])")
_LATITUDE = re.compile(r"(^|[^a-z]|decimal)(lat|latitude)($|[^a-z])")
_RATIO_EDGES = (
    "stopped at its bound, 0.02: the field is all but stripes",
    "is estimated at 1: the range is the same in every direction, and the angle means nothing",
)
_STRIPES = (
    "The field is all but stripes. Points that line up by chance then give the likelihood many maxima, so distrust the "
    "angle and its limits. Leave out anisotropy=True, or give the ratio bounds=."
)
_RANGE_EDGES = (
    "is below the spacing of the data, so the term acts as independent noise",
    "is over 10 times the extent of the data: only its ratio to the variance is determined",
)
_ANISOTROPY = (
    Parameter("angle", -np.inf, np.inf, 0.4, period=np.pi, others=(1.2, 2.0, 2.8), rugged=True),
    Parameter(
        "ratio", 0, 1, 0.6, (0.02, 1 - INSIDE), knee=0.02, closed=(False, True), edges=_RATIO_EDGES, alarm=_STRIPES
    ),
)
_STRIPE_ANGLES = 8
_STRIPE_RATIO = 0.1
_LEAST_NEAREST = 1e-9
_LEAST_SPACING = 1e-6
"""Shares of the extent. Points that differ only by rounding must not set the scale of a range."""
_FAR = 3
"""In widths of the data. New points beyond this are more likely in other units than meant."""
_DEGREE_DECIMALS = 11
"""What is left of a longitude or a latitude after the way to the sphere and back."""
_NEGLIGIBLE_RANGE = 0.15
"""As a share of the spacing of the data. A typical point then has a correlation of 0.001 with its nearest neighbour."""


def range_parameter(name: str, nearest: float, spacing: float, extent: float, kernel: Kernel) -> Parameter:
    """Return a range parameter, given the points' least, typical nearest and greatest distances."""
    others = np.geomspace(min(spacing / 2, extent / 20), 2 * extent, 9 if kernel.rugged else 5) * kernel.reach
    if nearest < spacing / 2:
        others = np.append(others, nearest * kernel.reach / 2)
    start = kernel.reach * max(extent / 12, min(spacing, extent / 2))
    limits = (nearest / 30, 100 * extent)
    return Parameter(
        name,
        start=start,
        limits=limits,
        others=tuple(others),
        is_range=True,
        rugged=kernel.rugged,
        edges=_RANGE_EDGES,
        negligible=_NEGLIGIBLE_RANGE * kernel.reach * spacing,
        vast=10 * extent,
    )


def spread(points: Array) -> tuple[float, float, float]:
    """Return the least and the median distance to a nearest neighbour, and the width, of distinct points."""
    extent = 2 * float(np.sqrt(((points - points.mean(axis=0)) ** 2).sum(axis=1).max()))
    nearest = cKDTree(points, balanced_tree=False).query(points, k=2)[0][:, 1]
    return max(nearest.min(), _LEAST_NEAREST * extent), max(float(np.median(nearest)), _LEAST_SPACING * extent), extent


def looks_geographic(names: Sequence[str]) -> bool:
    return all(any(kind.search(name.casefold()) for name in names) for kind in (_LONGITUDE, _LATITUDE))


def coordinates(columns: Sequence[pd.Series], sphere: bool) -> Array:
    """Return points whose straight-line distances are the model's: (n, columns), or on the sphere (n, 3) in km."""
    points = np.column_stack([numbers(column) for column in columns])
    if not sphere:
        return points
    if len(columns) != 2:
        raise InputError("sphere=True needs two coordinates: longitude, then latitude.")
    order = "With sphere=True give longitude first, then latitude, in degrees"
    refuse(columns[1], np.abs(points[:, 1]) > 90, f"is not a latitude between -90 and 90. {order}")
    refuse(columns[0], np.abs(points[:, 0]) > 360, f"is not a longitude between -360 and 360. {order}")
    east, north = np.radians(points[:, 0] % 360), np.radians(points[:, 1])
    # At a pole, every longitude must give exactly the same point.
    ring = np.where(np.abs(points[:, 1]) < 90, np.cos(north), 0.0)
    return EARTH_RADIUS * np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)]) + 0.0


class Spatial(Pattern):
    """A field whose correlation is kernel(distance / range)."""

    def __init__(self, kernel: Kernel, columns: Sequence[pd.Series], sphere: bool, anisotropy: bool) -> None:
        self.kernel, self.sphere, self.anisotropy = kernel, sphere, anisotropy
        self.inputs = tuple(str(column.name) for column in columns)
        self.dimension = self.width = 3 if sphere else len(columns)
        self._check(len(columns))
        points = unique_rows(coordinates(columns, sphere))[0]
        if len(points) < 2:
            raise InputError(f"All rows share one location in {', '.join(self.inputs)}. A field needs at least two.")
        self._east_to_360 = sphere and numbers(columns[0]).max() > 180
        self._centre = points.mean(axis=0)
        nearest, self.spacing, self.extent = spread(points)
        reach = range_parameter("range", nearest, self.spacing, self.extent, kernel)
        self.parameters = (reach, *kernel.parameters)
        if anisotropy:
            self.parameters += _ANISOTROPY

    def _check(self, count: int) -> None:
        if not 1 <= count <= 3:
            raise InputError(f"A kernel takes one to three coordinates, not {count}. Name further options, as in by=g.")
        if self.dimension > self.kernel.max_dimension:
            where = "on the sphere, whose chords span three" if self.sphere else f"in {count}"
            raise InputError(
                f"This kernel is a valid covariance in at most {self.kernel.max_dimension} dimensions, so not {where}. "
                "Use one that is, such as spherical or exponential."
            )
        if self.anisotropy and self.dimension != 2:
            raise InputError("anisotropy=True needs two coordinates on a plane: an angle has no one meaning otherwise.")
        names = [name.casefold() for name in self.inputs]
        if self.sphere and _LATITUDE.search(names[0]) and _LONGITUDE.search(names[-1]):
            raise InputError(f"With sphere=True longitude comes first: write ({self.inputs[1]}, {self.inputs[0]}).")
        if not self.sphere and looks_geographic(names):
            self.notes = (
                f"{' and '.join(self.inputs)} look like longitude and latitude, but distances were taken on a plane. "
                "Add sphere=True, with longitude first, to measure them in km on the Earth.",
            )

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        return coordinates(columns, self.sphere)

    def further_starts(self) -> Iterator[dict[str, float]]:
        """Yield stripes in several directions, since a search finds them only from near their own."""
        if self.anisotropy:
            for turn in range(_STRIPE_ANGLES):
                yield {"angle": turn * np.pi / _STRIPE_ANGLES, "ratio": _STRIPE_RATIO}

    def is_far(self, points: Array) -> bool:
        """Whether every point of a map is several widths of the data away from them."""
        distances = np.linalg.norm(points[:, : self.width] - self._centre, axis=1)
        return self.dimension > 1 and bool(distances.min() > _FAR * self.extent)

    def describe(self, points: Array) -> list[pd.Index]:
        if self.sphere:
            x, y, z = points.T
            east, north = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(_DEGREE_DECIMALS)
            points = np.column_stack([east % 360 if self._east_to_360 else east, north])
        return [pd.Index(column) for column in points.T]

    def separate(self, left: Array, right: Array) -> Array | tuple[Array, Array]:
        """Return the distances; or with anisotropy, the differences in x and in y."""
        if self.anisotropy:
            return left[..., 0] - right[..., 0], left[..., 1] - right[..., 1]
        squares = (left[..., 0] - right[..., 0]) ** 2
        for axis in range(1, self.dimension):
            gap = left[..., axis] - right[..., axis]
            squares += np.square(gap, out=gap)
        return np.sqrt(squares, out=squares)

    def scaled(self, separation: Separation, values: Values, wanted: Collection[str]) -> tuple[Array, Stretches]:
        """u = distance / range, and the derivatives of log u.

        With anisotropy, distance² = along² + (across / ratio)², on axes turned by the angle.
        """
        stretches: Stretches = {"range": -1 / values["range"]}
        if self.anisotropy:
            cos, sin = np.cos(values["angle"]), np.sin(values["angle"])
            ratio = values["ratio"]
            along = cos * separation[0] + sin * separation[1]
            across = cos * separation[1] - sin * separation[0]
            squares = along * along + (across / ratio) ** 2
            if "angle" in wanted or "ratio" in wanted:
                share = across / np.maximum(squares, 1e-300)
                stretches |= {"angle": share * along * (1 - ratio**-2), "ratio": share * across / -(ratio**3)}
            separation = np.sqrt(squares)
        return separation * (1 / values["range"]), stretches

    def position(self, values: Values | None = None) -> tuple[Callable[[Array], Array], float]:
        if not (values and self.anisotropy):
            return np.asarray, np.inf
        cos, sin = np.cos(values["angle"]), np.sin(values["angle"])
        turn = np.array([[cos, -sin], [sin, cos]]) / [1, values["ratio"]]
        return (lambda points: points @ turn), np.inf

    def fading_distance(self, values: Values) -> float:
        """Return the distance at which the correlation has fallen to about 1/e."""
        return values["range"] / self.kernel.reach

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        shape = [values[parameter.name] for parameter in self.kernel.parameters]

        def covariances(separation: Separation) -> Covariances:
            u, stretches = self.scaled(separation, values, wanted)
            correlation = self.kernel.correlation(u, *shape)
            slopes = {}
            if any(name in wanted for name in stretches):
                slope = self.kernel.log_slope(u, correlation, *shape)
                slopes = {name: slope * stretch for name, stretch in stretches.items() if name in wanted}
            for place, parameter in enumerate(self.kernel.parameters):
                if parameter.name in wanted:
                    slopes[parameter.name] = self.kernel.shape_slope(place, u, correlation, *shape)
            return correlation, slopes

        return covariances
