"""The channel of one link, from a target to a site, and its frequency response.

A channel is given either as a list of paths or as samples of its frequency response. The simulation
uses both through the `LinkChannel` protocol.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from cranpos.experiments.channels.interpolation import interpolate_response
from cranpos.physics.band import Band
from cranpos.physics.units import SPEED_OF_LIGHT


class LinkChannel(Protocol):
    """What a simulation needs of one link's channel."""

    @property
    def amplitude(self) -> float:
        """Return the square root of the link's mean power gain."""

    def response(self, band: Band, scale: float, clock_error_m: float) -> np.ndarray:
        """Return the frequency response times `scale`, on the band's tones, `(tones,)`, complex64.

        The site's clock error, which is given as a distance, lengthens every path.
        """


class Paths(NamedTuple):
    """A `LinkChannel` that is a sum of discrete paths."""

    gains: np.ndarray  # (paths,), complex, with the path loss included.
    ranges_m: np.ndarray  # (paths,), the length of each path.

    @property
    def amplitude(self) -> float:
        return float(np.linalg.norm(self.gains))

    def response(self, band: Band, scale: float, clock_error_m: float) -> np.ndarray:
        """Return the sum over the paths of gain * exp(-2 pi i f range / c), at each tone's f."""
        tone_count = band.samples
        phase_per_tone_and_metre = -2j * np.pi * band.bandwidth_hz / tone_count / SPEED_OF_LIGHT
        phase_per_tone = phase_per_tone_and_metre * (self.ranges_m + clock_error_m)

        # Write each tone's number as coarse + fine. Then exp(phase * tone) is the product of an
        # entry from each of two tables, and a path needs only about 2 sqrt(tones) exponentials.
        table_size = math.isqrt(tone_count) + 1
        coarse_tones = np.arange(table_size) * table_size - tone_count // 2
        fine_tones = np.arange(table_size)
        coarse = scale * self.gains * np.exp(np.outer(coarse_tones, phase_per_tone))
        fine = np.exp(np.outer(phase_per_tone, fine_tones))
        coarse = coarse.astype(np.complex64)
        fine = fine.astype(np.complex64)
        # With one path there is nothing to sum, and broadcasting gives the same product.
        table = coarse * fine if len(self.gains) == 1 else coarse @ fine
        return table.ravel()[:tone_count]


class SampledResponse(NamedTuple):
    """A `LinkChannel` whose frequency response is known only at some frequencies.

    Samples that are Δf apart give a delay only modulo 1 / Δf. So the paths' delays must span less
    than 1 / Δf, and `distance_m`, the length of the direct path, says where that span starts.
    """

    offsets_hz: np.ndarray  # (samples,), ascending, from the centre of the band.
    values: np.ndarray  # (samples,), complex.
    distance_m: float

    @property
    def amplitude(self) -> float:
        return float(np.sqrt(np.mean(np.abs(self.values) ** 2)))

    def response(self, band: Band, scale: float, clock_error_m: float) -> np.ndarray:
        """Remove the direct path's delay, interpolate what is left, and put the delay back."""
        direct_phase = 2j * np.pi * self.offsets_hz * self.distance_m / SPEED_OF_LIGHT
        undelayed = self.values * np.exp(direct_phase)
        tone_spacing_hz = band.bandwidth_hz / band.samples
        tones_hz = (np.arange(band.samples) - band.samples // 2) * tone_spacing_hz
        interpolated = interpolate_response(self.offsets_hz, undelayed, tones_hz)
        direct_path = Paths(gains=np.ones(1), ranges_m=np.array([self.distance_m]))
        delay = direct_path.response(band, scale, clock_error_m)
        return delay * interpolated.astype(np.complex64)


# The channel of a link on which nothing arrives.
NO_SIGNAL = Paths(gains=np.zeros(1), ranges_m=np.zeros(1))
