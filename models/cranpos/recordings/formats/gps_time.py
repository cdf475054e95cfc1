"""UTC as GPS time, which has no leap seconds."""

import re
from bisect import bisect_right
from datetime import datetime, timedelta
from fractions import Fraction

_EPOCH = datetime(1980, 1, 6)
# GPS time gained a second on UTC as each of these months began.
_JANUARIES = (1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULIES = (1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAPS = sorted(
    [datetime(year, 1, 1) for year in _JANUARIES] + [datetime(year, 7, 1) for year in _JULIES]
)
_STAMP = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)[T ](\d\d):?(\d\d):?([0-5]\d|60)(?:[.,](\d+))? ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?Z?)?",
    re.I,
)


def gps_seconds(text: str) -> tuple[Fraction, Fraction]:
    """An ISO 8601 time, exactly, and the worth of its last digit. Raises ValueError if it is not one."""
    if not (found := _STAMP.fullmatch(text.strip())):
        raise ValueError(f"{text[:60]!r} is not a time such as 2024-05-01T12:00:00.000000000Z")
    year, month, day, hour, minute, second = map(int, found.groups()[:6])
    decimals, sign, hours, minutes = found.groups("")[6:]
    zone = timedelta(hours=int(hours or 0), minutes=int(minutes or 0)) * (-1 if sign == "-" else 1)
    utc = datetime(year, month, day, hour, minute) - zone
    whole = (utc - _EPOCH) // timedelta(seconds=1) + bisect_right(_LEAPS, utc) + second
    digit = Fraction(1, 10 ** len(decimals))
    return whole + int(decimals or 0) * digit, digit
