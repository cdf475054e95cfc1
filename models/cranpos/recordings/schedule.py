"""When several sites have samples at once, and the frames that fit those times."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from cranpos.dsp.framing import LEAST_TONES, MOST_TONES, Framing
from cranpos.dsp.recording import Span

# A gap of less than this part of the samples beside it is lost samples, not a pause.
_BRIDGED = 0.05
# A frame that stays in cache; and the least that a short recording is cut to.
_TONES, _FEWEST_TONES = 2**17, 2**14
# A frame lasts no longer than a sky wave holds its phase, but many times a lag.
_STEADY_S, _LAGS, _FRAMES = 2, 64, 8


class Stretch(NamedTuple):
    """A time in which enough sites have samples."""

    whole: Span
    best: Span  # its part with the most sites
    sites: frozenset[int]


def bridged(spans: Iterable[Span]) -> list[Span]:
    found: list[Span] = []
    for start, end in spans:
        if found and start - found[-1][1] <= _BRIDGED * (end - found[-1][0]):
            start = found.pop()[0]
        found.append((start, end))
    return found


def stretches(spans: dict[int, Sequence[Span]], least: int) -> list[Stretch]:
    """Where at least `least` of the sites, which are the keys, have samples."""
    changes = sorted(
        (time, site) for site, own in spans.items() for span in bridged(own) for time in span
    )
    present, runs = frozenset[int](), list[list[tuple[Span, frozenset[int]]]]()
    for (start, site), (end, _) in pairwise(changes):
        present ^= {site}
        if end > start and len(present) >= least:
            if not runs or runs[-1][-1][0][1] < start:
                runs.append([])
            runs[-1].append(((start, end), present))
    return [
        Stretch(
            (run[0][0][0], run[-1][0][1]),
            max(run, key=lambda part: len(part[1]) ** 2 * (part[0][1] - part[0][0]))[0],
            frozenset().union(*(sites for _, sites in run)),
        )
        for run in runs
    ]


def fitted(
    band: tuple[float, float | None], times: list[Stretch], lag_s: float, stamped: bool
) -> Framing | None:
    """Frames that fill `times`, for a bandwidth and its centre. None where they are too short for any.

    Recordings without stamps may have started well apart, which only long frames can show.
    """
    bandwidth_hz, longest = band[0], max(end - start for _, (start, end), _ in times)
    usual = min(
        max(float(longest) / _FRAMES, _FEWEST_TONES / bandwidth_hz),
        _TONES / bandwidth_hz,
        _STEADY_S,
    )
    wanted = max(
        usual if stamped else min(4 * usual, 2 * _STEADY_S),
        _LAGS * lag_s,
        2 * LEAST_TONES / bandwidth_hz,
    )
    period = longest / math.ceil(longest / min(wanted, MOST_TONES / bandwidth_hz))
    if period * bandwidth_hz < LEAST_TONES:
        return None
    length, starts = Framing(*band, period).length_s, list[Fraction]()
    for (start, end), (anchor, _), _ in times:
        first, count = (
            math.ceil((start - anchor) / length),
            math.floor((end - anchor) / length + Fraction(1, 8)),
        )
        starts += (anchor + n * length for n in range(first, count))
    return Framing(*band, period, tuple(starts)) if starts else None
