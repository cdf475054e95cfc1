"""One link's response across the band."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from cranpos.experiments.channels.interpolation import interpolate
from cranpos.physics.band import Band
from cranpos.physics.links import SPEED_OF_LIGHT


class Link(Protocol):
    @property
    def amplitude(self) -> float:
        """The root of its power gain."""

    def response(self, band: Band, scale: float, late_m: float) -> np.ndarray:
        """`(tones,)`, times `scale`, as seen by a clock that adds `late_m` to every path."""


class Paths(NamedTuple):
    gains: np.ndarray  # (paths,), complex, with the path loss
    ranges_m: np.ndarray

    @property
    def amplitude(self) -> float:
        return float(np.linalg.norm(self.gains))

    def response(self, band: Band, scale: float, late_m: float) -> np.ndarray:
        """The sum of gain * exp(-i k range), as a product of two short tables."""
        turn = (
            -2j
            * np.pi
            * band.bandwidth_hz
            / band.samples
            / SPEED_OF_LIGHT
            * (self.ranges_m + late_m)
        )
        side = math.isqrt(band.samples) + 1
        coarse = (
            scale * self.gains * np.exp(np.outer(np.arange(side) * side - band.samples // 2, turn))
        )
        fine = np.exp(np.outer(turn, np.arange(side)))
        coarse, fine = coarse.astype(np.complex64), fine.astype(np.complex64)
        return (coarse * fine if len(self.gains) == 1 else coarse @ fine).ravel()[: band.samples]


class Sampled(NamedTuple):
    """A response that is known at some frequencies. Its delays must span less than one over their spacing."""

    offsets_hz: np.ndarray  # ascending
    values: np.ndarray
    # Samples leave every delay open to a multiple of that span. This settles which.
    distance_m: float

    @property
    def amplitude(self) -> float:
        return float(np.sqrt(np.mean(np.abs(self.values) ** 2)))

    def response(self, band: Band, scale: float, late_m: float) -> np.ndarray:
        near = self.values * np.exp(2j * np.pi * self.offsets_hz * self.distance_m / SPEED_OF_LIGHT)
        tones = (np.arange(band.samples) - band.samples // 2) * (band.bandwidth_hz / band.samples)
        shift = Paths(np.ones(1), np.array([self.distance_m])).response(band, scale, late_m)
        return shift * interpolate(self.offsets_hz, near, tones).astype(np.complex64)


SILENCE = Paths(np.zeros(1), np.zeros(1))
