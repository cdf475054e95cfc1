"""The grid of true time and frequency on which every site cuts its samples, so that their tones are the same tones."""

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
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario

LEAST_TONES, MOST_TONES = 256, 2**20
_FRAME_OVERHEAD_BYTES = 12  # A frame's stamp, checksums and header.
# An oscillator or a sky wave holds its phase for seconds, so a frame this long would lose it all.
_STEADY_S = 20.0
_AT_RISK = 0.25  # How much it counts that a damaged frame loses its part of the recording.


class Frame(NamedTuple):
    number: int
    # (tones,), complex64, ascending in frequency, on any scale. A tone that is absent is 0.
    values: np.ndarray


@dataclass(frozen=True)
class Framing:
    """Frame n starts at n periods, or else at `starts[n]`. A week holds whole periods, since some stamps wrap then."""

    bandwidth_hz: float
    centre_hz: float | None
    period_s: Fraction
    starts: tuple[Fraction, ...] = ()

    @cached_property
    def tones(self) -> int:
        return prev_fast_len(int(self.bandwidth_hz * self.period_s * (1 + 1e-9)))

    @cached_property
    def length_s(self) -> Fraction:
        """Of a frame. It is a little under the period, where that gives a faster transform."""
        return self.tones / Fraction(self.bandwidth_hz)

    @property
    def per_week(self) -> int:
        return round(WEEK_S / self.period_s)

    def start(self, number: int) -> Fraction | None:
        """None after the last frame."""
        if self.starts:
            return self.starts[number] if number < len(self.starts) else None
        return number * self.period_s

    def first_from(self, time_s: Fraction) -> int:
        return (
            bisect_left(self.starts, time_s) if self.starts else math.ceil(time_s / self.period_s)
        )


def whole_period(seconds: float) -> Fraction:
    """The nearest period of which a week holds a whole number."""
    return Fraction(WEEK_S, max(round(WEEK_S / seconds), 1))


def longest_lag_s(scenario: Scenario) -> float:
    sites = quantities.site_positions(scenario)
    return float(np.linalg.norm(sites[:, None] - sites, axis=2).max()) / SPEED_OF_LIGHT


def best_period(scenario: Scenario, lag_s: float, covered: Callable[[Fraction], float]) -> Fraction:
    """The period that wastes least. `covered` is the part of a recording that lies in whole frames of a period.

    A short frame spends its bytes on its header, and a lag between two sites takes part of it away from them.
    """
    signal, capacity = scenario.signal, quantities.site_rates(scenario, "fronthaul", "capacity")
    thinnest = math.inf if capacity is None or not capacity.any() else capacity[capacity > 0].min()
    seconds = np.geomspace(LEAST_TONES * 1.1, MOST_TONES / 2, 300) / signal.bandwidth_hz
    periods = {
        Fraction(1, math.ceil(1 / s)) if s < 1 else whole_period(math.floor(2 * s) / 2)
        for s in seconds
    }

    def worth(period: Fraction) -> float:
        frame_bytes = thinnest * signal.bandwidth_hz * period / 8
        losses = (_FRAME_OVERHEAD_BYTES / frame_bytes, 4 * lag_s / period, period / _STEADY_S)
        risk = _AT_RISK * period / signal.duration_s
        return covered(period) * math.exp(-sum(losses) - risk)

    return max(sorted(periods), key=worth)


def framing_of(scenario: Scenario) -> Framing:
    """That of every site that encodes for this scenario."""
    signal, stated = scenario.signal, scenario.recordings and scenario.recordings.frame_s
    if not stated:  # A recording that starts at any time loses half a frame at each end.
        period = best_period(
            scenario, longest_lag_s(scenario), lambda period: 1 - period / signal.duration_s
        )
    elif not LEAST_TONES <= signal.bandwidth_hz * (period := whole_period(stated)) <= MOST_TONES:
        least, most = (tones / signal.bandwidth_hz for tones in (LEAST_TONES, MOST_TONES))
        raise InputError(
            f"recordings.frame_s is {stated:g}. In this band it must be from {least:.3g} to {most:.3g}."
        )
    return Framing(signal.bandwidth_hz, signal.center_frequency_hz, period)


def tuning_errors(scenario: Scenario) -> np.ndarray:
    """`(sites,)`, Hz: how far above the band's own frequencies each site hears them."""
    stated = scenario.recordings and scenario.recordings.frequency_offset_hz
    return quantities.per_site(scenario, stated or 0, "recordings.frequency_offset_hz", 0)
