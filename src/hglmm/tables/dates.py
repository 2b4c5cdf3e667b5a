"""Dates and times in any of their spellings, as one kind of column: datetime64, with or without a zone."""

import re
import zoneinfo
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import chain

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array

SECONDS_A_DAY = 86_400
_OFFSET = re.compile(r"(?<=[\dMm])\s*(Z|UTC|[+-]\d\d(?::?\d\d)?)$")
_USUAL_ZONES = (
    "Europe/Berlin Europe/London Europe/Athens America/New_York America/Chicago America/Denver America/Los_Angeles "
    "America/Anchorage America/Halifax Australia/Sydney Australia/Adelaide Pacific/Auckland"
)


def zone_of(moments: pd.Series) -> tzinfo | None:
    """Return the time zone of a datetime column, or None."""
    return getattr(moments.dtype, "tz", None)


def wall_clock(moments: pd.Series) -> pd.Series:
    """Return the local times, without their zone."""
    return moments.dt.tz_localize(None) if zone_of(moments) else moments


def in_zone(moments: pd.Series, zone: tzinfo | None) -> pd.Series:
    """Convert times to `zone`, or to local times if it is None.

    Times without a zone are read in `zone`. Where a change of the clocks leaves a choice, the earlier is taken.
    """
    if zone is None:
        return wall_clock(moments)
    if zone_of(moments):
        return moments.dt.tz_convert(zone)
    return moments.dt.tz_localize(zone, ambiguous=np.ones(len(moments), bool), nonexistent="shift_forward")


def _find_zone(instants: pd.Series, offsets: pd.Series) -> tzinfo | None:
    """Find a zone that has these offsets from UTC at these instants. Files keep the offsets, but not the zone."""
    known = offsets.notna() & instants.notna()
    instants = instants[known].dt.tz_localize(UTC)
    offsets = offsets[known]
    if offsets.nunique() <= 1:
        return timezone(offsets.iloc[0].to_pytimedelta()) if len(offsets) else UTC
    samples = [(instants[offsets == one].iloc[0].to_pydatetime(warn=False), one) for one in offsets.unique()]
    names = zoneinfo.available_timezones()
    usual = [name for name in _USUAL_ZONES.split() if name in names]
    for name in chain(usual, sorted(names)):
        zone = zoneinfo.ZoneInfo(name)
        # One instant for each offset rules out most zones cheaply.
        if any(instant.astimezone(zone).utcoffset() != offset for instant, offset in samples):
            continue
        if (wall_clock(instants.dt.tz_convert(zone)) - wall_clock(instants) == offsets).all():
            return zone
    return None


def _attach_zone(wall: pd.Series, offsets: pd.Series) -> pd.Series:
    """Combine local times and their offsets from UTC into times in one zone."""
    if offsets.isna().all():
        return wall
    offsets = offsets.astype("m8[s]")
    instants = wall - offsets
    zone = _find_zone(instants, offsets) or UTC
    found = instants.dt.tz_localize(UTC).dt.tz_convert(zone)
    return found.where(offsets.notna(), in_zone(wall, zone)) if offsets.isna().any() else found


def _parse_offset(text: str) -> timedelta:
    digits = re.sub(r"\D", "", text)
    size = timedelta(hours=int(digits[:2] or 0), minutes=int(digits[2:] or 0))
    return -size if text[0] == "-" else size


def parse(texts: pd.Series, style: str = "ISO8601") -> pd.Series:
    """Parse text as datetime64, with NaT for what is no date. `style` is a format of `pandas.to_datetime`."""
    codes, distinct = pd.factorize(texts.astype(object).where(texts.notna(), ""))
    walls, offsets = [], []
    for text in (str(one).strip() for one in distinct):
        # Only a time of day has an offset: the end of 2024-03-31 looks like one.
        match = _OFFSET.search(text) if re.search(r"\d:\d|\dT\d", text) else None
        walls.append(text[: match.start()] if match else text)
        offsets.append(_parse_offset(match[1]) if match else None)
    wall = wall_clock(pd.to_datetime(pd.Series(walls, dtype=object), format=style, errors="coerce", utc=True))
    return _attach_zone(wall, pd.to_timedelta(pd.Series(offsets))).take(codes).set_axis(texts.index).rename(texts.name)


def as_moments(column: pd.Series) -> pd.Series:
    """Convert dates, timestamps or periods to datetime64. A period becomes the moment at which it starts."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return column
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    stamps = [one.start_time if isinstance(one, pd.Period) else pd.Timestamp(one) for one in distinct]
    wall = pd.Series([one.tz_localize(None).to_datetime64() for one in stamps], dtype="M8[us]")
    offsets = pd.to_timedelta(pd.Series([one.utcoffset() if one.tzinfo else None for one in stamps]))
    return _attach_zone(wall, offsets).take(codes).set_axis(column.index).rename(column.name)


def instants(moments: pd.Series) -> Array:
    """Return the times as a datetime64 array, in UTC if they have a zone."""
    return (moments.dt.tz_convert(None) if zone_of(moments) else moments).to_numpy()


def days(moments: Array, origin: Array | None = None) -> Array:
    """Return the days since `origin`, or since 1970.

    Whole seconds and their fractions are subtracted apart, so that a short interval keeps its digits.
    """

    def split(values: Array) -> tuple[Array, Array]:
        seconds = values.astype("M8[s]")
        return seconds.astype(np.int64), (values - seconds) / np.timedelta64(1, "s")

    whole, fraction = split(moments)
    origin_whole, origin_fraction = (0, 0.0) if origin is None else split(origin)
    return ((whole - origin_whole) + (fraction - origin_fraction)) / SECONDS_A_DAY
