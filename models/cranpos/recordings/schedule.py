"""The times at which several sites have samples at once, and frames that fill those times.

Raw recordings start and stop when they like. The centre has them all, so it can fit its frames to
their overlap. Encoded files must use the fixed grid of `cranpos.dsp.framing` instead.

A frame is the Fourier transform of a short interval of samples, and a tone is one of its
coefficients. A span is the start and the end of an interval, in seconds.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from cranpos.dsp.framing import MAX_TONES, MIN_TONES, Framing
from cranpos.dsp.recording import Span

# A gap counts as lost samples, and not as a pause, if it is at most this fraction of the time from
# the last pause to the end of the samples that follow the gap.
_MAX_GAP_FRACTION = 0.05
# A stretch is usually cut into this many frames, each with a phase and an SNR of its own.
_USUAL_FRAMES = 8
# A short stretch is cut into fewer frames, so that each frame still has this many tones.
_MIN_USUAL_TONES = 2**14
# A frame of more tones than this would not stay in the processor's cache.
_MAX_USUAL_TONES = 2**17
# A sky wave holds its phase for about this long, so a frame is usually no longer.
_COHERENCE_TIME_S = 2
# Recordings without time stamps get frames that are this many times as long, up to the next limit.
_UNSTAMPED_FRAME_FACTOR = 4
# Such a frame may outlast the coherence time, since finding the lag at all matters more.
_MAX_UNSTAMPED_FRAME_S = 2 * _COHERENCE_TIME_S
# Where one site lags another, their frames hold the same signal only for the frame's length less
# the lag. To keep that loss small, a frame is at least this many times the longest lag.
_MIN_LAGS_PER_FRAME = 64
# The last frame of a stretch may run past the stretch's end by this fraction of a frame.
_MAX_OVERHANG = Fraction(1, 8)


class Stretch(NamedTuple):
    """An unbroken time in which enough sites have samples."""

    span: Span
    main_span: Span  # The interval with the most `pair_seconds`. The frames are fitted to it.
    sites: frozenset[int]  # The sites that have samples in any part of the stretch.


class _Interval(NamedTuple):
    """A time in which the same sites have samples."""

    start_s: Fraction
    end_s: Fraction
    sites: frozenset[int]

    @property
    def pair_seconds(self) -> Fraction:
        """The length times the square of the number of sites, which stands in for their pairs."""
        return len(self.sites) ** 2 * (self.end_s - self.start_s)


def total_duration_s(spans: Iterable[Span]) -> Fraction:
    """Return the sum of the spans' lengths."""
    return sum((end - start for start, end in spans), Fraction(0))


def bridge_gaps(spans: Iterable[Span]) -> list[Span]:
    """Join ascending spans across the short gaps that lost samples leave."""
    bridged: list[Span] = []
    for start, end in spans:
        if bridged:
            previous_start, previous_end = bridged[-1]
            if start - previous_end <= _MAX_GAP_FRACTION * (end - previous_start):
                bridged[-1] = (previous_start, end)
                continue
        bridged.append((start, end))
    return bridged


def find_stretches(spans: Mapping[int, Sequence[Span]], min_sites: int) -> list[Stretch]:
    """Return the times at which at least `min_sites` have samples. `spans` is keyed by site."""
    runs: list[list[_Interval]] = []
    for interval in _intervals(spans):
        if len(interval.sites) < min_sites:
            continue
        if runs and runs[-1][-1].end_s == interval.start_s:
            runs[-1].append(interval)
        else:
            runs.append([interval])
    return [_join_intervals(run) for run in runs]


def _intervals(spans: Mapping[int, Sequence[Span]]) -> list[_Interval]:
    """Divide time at every instant at which a site starts or stops."""
    events = []
    for site, site_spans in spans.items():
        for start, end in bridge_gaps(site_spans):
            events += [(start, site), (end, site)]

    intervals = []
    present: frozenset[int] = frozenset()
    for (time, site), (next_time, _) in pairwise(sorted(events)):
        present ^= {site}  # A site's events are starts and stops in turn.
        if next_time > time:
            intervals.append(_Interval(start_s=time, end_s=next_time, sites=present))
    return intervals


def _join_intervals(run: list[_Interval]) -> Stretch:
    main = max(run, key=lambda interval: interval.pair_seconds)
    return Stretch(
        span=(run[0].start_s, run[-1].end_s),
        main_span=(main.start_s, main.end_s),
        sites=frozenset(site for interval in run for site in interval.sites),
    )


def fit_framing(
    bandwidth_hz: float,
    centre_hz: float | None,
    overlaps: list[Stretch],
    max_lag_s: float,
    has_stamps: bool,
) -> Framing | None:
    """Return frames that fill `overlaps`, or None if those are too short for any.

    `overlaps` must not be empty. `max_lag_s` is the longest lag between two sites, and
    `has_stamps` says whether the recordings have time stamps.
    """
    longest_s = max(end - start for start, end in (stretch.main_span for stretch in overlaps))
    wanted_s = _wanted_frame_s(float(longest_s), bandwidth_hz, max_lag_s, has_stamps)
    # A whole number of periods fills the longest of the main spans.
    period_s = longest_s / math.ceil(longest_s / wanted_s)
    if period_s * bandwidth_hz < MIN_TONES:
        return None
    # A frame has a whole number of tones, so it can be slightly shorter than the period.
    length_s = Framing(bandwidth_hz, centre_hz, period_s).length_s

    # In each stretch, one frame starts with the main span, and the others adjoin it.
    starts: list[Fraction] = []
    for stretch in overlaps:
        start, end = stretch.span
        anchor, _ = stretch.main_span
        first = math.ceil((start - anchor) / length_s)
        stop = math.floor((end - anchor) / length_s + _MAX_OVERHANG)
        starts += [anchor + number * length_s for number in range(first, stop)]
    if not starts:
        return None
    return Framing(bandwidth_hz, centre_hz, period_s, starts=tuple(starts))


def _wanted_frame_s(
    stretch_s: float, bandwidth_hz: float, max_lag_s: float, has_stamps: bool
) -> float:
    """Return about how long a frame should be, for a stretch of `stretch_s`."""
    frame_s = max(stretch_s / _USUAL_FRAMES, _MIN_USUAL_TONES / bandwidth_hz)
    frame_s = min(frame_s, _MAX_USUAL_TONES / bandwidth_hz, _COHERENCE_TIME_S)
    if not has_stamps:
        # Such recordings may have started well apart, which only long frames can show.
        frame_s = min(_UNSTAMPED_FRAME_FACTOR * frame_s, _MAX_UNSTAMPED_FRAME_S)
    # Fitting frames to the stretch can halve them, so this asks for twice the fewest tones.
    frame_s = max(frame_s, _MIN_LAGS_PER_FRAME * max_lag_s, 2 * MIN_TONES / bandwidth_hz)
    return min(frame_s, MAX_TONES / bandwidth_hz)
