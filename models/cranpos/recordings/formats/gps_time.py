"""Convert a UTC time stamp to GPS time, exactly.

GPS time has no leap seconds, so the difference of two GPS times is the time that really passed.
"""

import re
from bisect import bisect_right
from datetime import datetime, timedelta
from fractions import Fraction
from typing import NamedTuple

_GPS_EPOCH = datetime(1980, 1, 6)

# GPS time gained a second on UTC as each of these months began. A new leap second must be added.
_JANUARY_LEAP_YEARS = (1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULY_LEAP_YEARS = (1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAP_SECOND_DATES = sorted(
    [datetime(year, 1, 1) for year in _JANUARY_LEAP_YEARS]
    + [datetime(year, 7, 1) for year in _JULY_LEAP_YEARS]
)

_ISO_8601 = re.compile(
    r"""
    (?P<year>\d{4}) -? (?P<month>\d\d) -? (?P<day>\d\d)
    [T ]
    (?P<hour>\d\d) :? (?P<minute>\d\d) :? (?P<second>[0-5]\d|60)
    (?: [.,] (?P<decimals>\d+) )?
    [ ]?
    (?: Z | UTC | (?P<zone_sign>[+-]) (?P<zone_hours>\d\d) :? (?P<zone_minutes>\d\d)? Z? )?
    """,
    re.IGNORECASE | re.VERBOSE,
)


class GpsTime(NamedTuple):
    """A time stamp has a value, and a resolution that its last digit gives."""

    seconds: Fraction  # Since the GPS epoch.
    resolution_s: Fraction


def _zone_offset(match: re.Match[str]) -> timedelta:
    fields = match.groupdict(default="0")
    offset = timedelta(hours=int(fields["zone_hours"]), minutes=int(fields["zone_minutes"]))
    return -offset if fields["zone_sign"] == "-" else offset


def parse_gps_time(text: str) -> GpsTime:
    """Return the GPS time of an ISO 8601 time stamp, or raise ValueError if it is not one."""
    match = _ISO_8601.fullmatch(text.strip())
    if match is None:
        raise ValueError(f"{text[:60]!r} is not a time such as 2024-05-01T12:00:00.000000000Z")

    # The seconds are added last, since a datetime can hold neither second 60 nor nanoseconds.
    local_minute = datetime(
        year=int(match["year"]),
        month=int(match["month"]),
        day=int(match["day"]),
        hour=int(match["hour"]),
        minute=int(match["minute"]),
    )
    utc_minute = local_minute - _zone_offset(match)
    elapsed_s = (utc_minute - _GPS_EPOCH) // timedelta(seconds=1)
    leap_seconds = bisect_right(_LEAP_SECOND_DATES, utc_minute)
    whole_seconds = Fraction(elapsed_s + leap_seconds + int(match["second"]))

    decimals = match["decimals"]
    if decimals is None:
        return GpsTime(seconds=whole_seconds, resolution_s=Fraction(1))
    resolution_s = Fraction(1, 10 ** len(decimals))
    return GpsTime(seconds=whole_seconds + int(decimals) * resolution_s, resolution_s=resolution_s)
