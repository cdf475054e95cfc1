"""The grid of time and frequency on which every site divides its samples into frames of tones.

A frame is the Fourier transform of a short interval of samples, and a tone is one of its
coefficients. Sites have different sample rates, tunings and starting times. They all use one grid,
fixed to GPS time and to the scenario's band, so that tone k of frame n is the same part of the
signal at every site.

The period that `scenario_framing` chooses is part of the format of encoded files. Changing how it
is chosen, or any constant here, makes saved files unreadable: see `recordings.encoder_settings`.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import prev_fast_len

from cranpos.dsp.recording import WEEK_S
from cranpos.errors import InputError
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario

# A frame has at least this many tones.
MIN_TONES = 256
# A frame has at most this many tones.
MAX_TONES = 2**20

# This factor keeps a whole number of tones from being rounded down to the one below it.
_ROUNDING_MARGIN = 1 + 1e-9

# `best_period` tries this many periods, spaced geometrically.
_CANDIDATE_PERIODS = 300
# A frame spends about this much on its time stamp, checksums and header.
_FRAME_OVERHEAD_BYTES = 12
# A lag between two sites shortens the part of a frame that they share. The loss is taken to be
# this weight times lag / period.
_LAG_WEIGHT = 4
# An oscillator or a sky wave holds its phase only for seconds. The loss of coherence within a frame
# is taken to be the period over this time.
_COHERENCE_TIME_S = 20.0
# A damaged frame is lost whole. The loss is taken to be this weight times period / duration.
_DAMAGE_WEIGHT = 0.25


class Frame(NamedTuple):
    """A frame holds one site's tones for one interval of the grid.

    `values` is `(tones,)`, complex64, ascending in frequency, on any scale. An absent tone is 0.
    """

    number: int
    values: np.ndarray


@dataclass(frozen=True)
class Framing:
    """A framing says when each frame starts, and which band its tones cover.

    Attributes
    ----------
    bandwidth_hz, centre_hz
        The band. The centre is None if it is unknown.
    period_s
        Frame n starts at n periods. For encoded files a week must hold a whole number of periods,
        since some receivers' time stamps wrap at the end of the week.
    starts
        Ascending start times. If any are given, frame n starts at `starts[n]` instead.
    """

    bandwidth_hz: float
    centre_hz: float | None
    period_s: Fraction
    starts: tuple[Fraction, ...] = ()

    @cached_property
    def tone_count(self) -> int:
        """Return the number of tones in a frame, rounded down to a size that has a fast FFT."""
        return prev_fast_len(int(self.bandwidth_hz * self.period_s * _ROUNDING_MARGIN))

    @cached_property
    def length_s(self) -> Fraction:
        """Return the duration of a frame, which is under the period if `tone_count` was rounded."""
        return self.tone_count / Fraction(self.bandwidth_hz)

    @property
    def frames_per_week(self) -> int:
        """Return the number of frames in a week."""
        return round(WEEK_S / self.period_s)

    def frame_start_s(self, number: int) -> Fraction | None:
        """Return the time at which a frame starts, or None if it is past the last of `starts`."""
        if not self.starts:
            return number * self.period_s
        if number < len(self.starts):
            return self.starts[number]
        return None

    def first_frame_from(self, time_s: Fraction) -> int:
        """Return the number of the first frame that starts at or after `time_s`."""
        if self.starts:
            return bisect_left(self.starts, time_s)
        return math.ceil(time_s / self.period_s)


def longest_lag_s(scenario: Scenario) -> float:
    """Return the largest possible time difference of arrival: the longest baseline over c."""
    positions_m = quantities.site_positions(scenario)
    baselines_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=2)
    return float(baselines_m.max()) / SPEED_OF_LIGHT


def _nearest_divisor_of_week(seconds: float) -> Fraction:
    """Return the period nearest to `seconds` of which a week holds a whole number."""
    periods_per_week = max(round(WEEK_S / seconds), 1)
    return Fraction(WEEK_S, periods_per_week)


def _candidate_periods(bandwidth_hz: float) -> list[Fraction]:
    """Return round periods, ascending: 1/n of a second, or about a multiple of half a second."""
    # The range lies inside the limits, so that the rounded periods do too.
    tone_counts = np.geomspace(MIN_TONES * 1.1, MAX_TONES / 2, _CANDIDATE_PERIODS)
    periods = set()
    for seconds in tone_counts / bandwidth_hz:
        if seconds < 1:
            periods.add(Fraction(1, math.ceil(1 / seconds)))
        else:
            periods.add(_nearest_divisor_of_week(math.floor(2 * seconds) / 2))
    return sorted(periods)


def _lowest_capacity(scenario: Scenario) -> float:
    """Return the capacity of the thinnest link in use, in bit/s/Hz, or inf if none is stated."""
    capacity = quantities.site_rates(scenario, "fronthaul", "capacity")
    if capacity is None or not capacity.any():
        return math.inf
    return capacity[capacity > 0].min()


def best_period(scenario: Scenario, lag_s: float, covered: Callable[[Fraction], float]) -> Fraction:
    """Return the frame period that wastes the least of a recording, by a heuristic score.

    A short frame spends much of its size on overhead, and loses much to a lag between two sites.
    A long frame loses phase coherence, loses more when it is damaged, and fits a recording less
    well. The score is `covered(period)` times exp(-sum of the losses).

    Parameters
    ----------
    scenario
        The source of the band, the duration and the capacities.
    lag_s
        The largest time difference between two sites.
    covered
        A function from a period to the fraction of a recording that lies in whole frames.
    """
    signal = scenario.signal
    capacity_bps_hz = _lowest_capacity(scenario)

    def useful_fraction(period_s: Fraction) -> float:
        frame_bytes = capacity_bps_hz * signal.bandwidth_hz * period_s / 8
        overhead_loss = _FRAME_OVERHEAD_BYTES / frame_bytes
        lag_loss = _LAG_WEIGHT * lag_s / period_s
        coherence_loss = period_s / _COHERENCE_TIME_S
        loss = sum((overhead_loss, lag_loss, coherence_loss))
        damage_risk = _DAMAGE_WEIGHT * period_s / signal.duration_s
        return covered(period_s) * math.exp(-loss - damage_risk)

    return max(_candidate_periods(signal.bandwidth_hz), key=useful_fraction)


def _stated_period(frame_s: float, bandwidth_hz: float) -> Fraction:
    period_s = _nearest_divisor_of_week(frame_s)
    if not MIN_TONES <= bandwidth_hz * period_s <= MAX_TONES:
        shortest_s = MIN_TONES / bandwidth_hz
        longest_s = MAX_TONES / bandwidth_hz
        raise InputError(
            f"recordings.frame_s is {frame_s:g}. "
            f"In this band it must be from {shortest_s:.3g} to {longest_s:.3g}."
        )
    return period_s


def scenario_framing(scenario: Scenario) -> Framing:
    """Return the framing that every site uses when it encodes for this scenario.

    Raises an `InputError` if `recordings.frame_s` gives a frame too few or too many tones.
    """
    signal = scenario.signal

    def expected_coverage(period_s: Fraction) -> float:
        # A recording that starts at a random time loses half a frame at each end.
        return 1 - period_s / signal.duration_s

    if scenario.recordings and scenario.recordings.frame_s:
        period_s = _stated_period(scenario.recordings.frame_s, signal.bandwidth_hz)
    else:
        period_s = best_period(scenario, longest_lag_s(scenario), expected_coverage)
    return Framing(
        bandwidth_hz=signal.bandwidth_hz, centre_hz=signal.center_frequency_hz, period_s=period_s
    )


def tuning_errors_hz(scenario: Scenario) -> np.ndarray:
    """Return how far above its true frequency each site hears a signal, `(sites,)`, in Hz.

    Only the whole hertz of each offset count, unless the table has an entry "default". Saved
    encoded files depend on that rule, because their digest holds these numbers. `locate` estimates
    the fraction that is left.
    """
    key = "recordings.frequency_offset_hz"
    if not scenario.recordings or not scenario.recordings.frequency_offset_hz:
        return np.zeros(len(quantities.site_names(scenario)))

    table = scenario.recordings.frequency_offset_hz
    offsets_hz = quantities.per_site(scenario, table, key, default=0)
    if "default" in table:
        return offsets_hz
    return np.trunc(offsets_hz)
