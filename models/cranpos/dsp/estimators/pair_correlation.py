"""The cross-correlation of every pair of sites, for an unknown waveform.

Each tone has the weight of `cranpos.physics.pair_weights`, so the correlations add up to a
log-likelihood. Pairs are in the order of `numpy.triu_indices`, and a pair's *lag* is its first
site's range less its second site's. Nothing here knows where the sites are.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.correlation import OVERSAMPLING
from cranpos.dsp.estimators.interpolation import NODE_COUNT, interpolate
from cranpos.dsp.estimators.nonuniform_fft import NonuniformFft
from cranpos.errors import InputError
from cranpos.physics.pair_weights import site_weights
from cranpos.physics.units import SPEED_OF_LIGHT

# This limits the lags of all pairs together. The transform then takes about a gigabyte.
_MAX_LAGS = 30_000_000
# About this many products of two sites' tones are held at once, which keeps the memory flat.
_CHUNK_PRODUCTS = 2**20
# This avoids 0 / 0 for a pair that has no tone in common.
_MIN_PEAK = 1e-300


class WhitenedSpectra(NamedTuple):
    """The tones that the central unit has of each site, on one set of frequencies.

    Attributes
    ----------
    frequency_hz
        `(tones,)`, from the centre of the band.
    values
        `(sites, blocks, tones)`, scaled so that the receiver's and the quantizer's noise together
        have a power of 1. A block is one observation. A tone that a site did not send is 0.
    snr_shape
        `(sites, tones)`: the signal-to-noise ratio, up to each site's unknown gain. It too is 0
        where a tone was not sent.
    looks
        `(sites,)`: the number of independent observations of each tone that the blocks stand for.
    """

    frequency_hz: np.ndarray
    values: np.ndarray
    snr_shape: np.ndarray
    looks: np.ndarray

    @property
    def wavenumber(self) -> np.ndarray:
        """Each tone's wavenumber, `(tones,)` in rad/m."""
        return 2 * np.pi / SPEED_OF_LIGHT * self.frequency_hz


class ExpectedPeaks(NamedTuple):
    """The peak that each pair's correlation has without noise. The arrays are `(pairs,)`."""

    height: np.ndarray
    mean_wavenumber: np.ndarray  # rad/m
    wavenumber_variance: np.ndarray  # (rad/m)^2


@dataclass(frozen=True, eq=False)
class PairCorrelations:
    """The cross-correlations of all pairs, on a grid of lags that is centred on 0.

    Attributes
    ----------
    values
        `(pairs, lags)`. Twice the real part is the pair's log-likelihood, once the carrier phases
        are removed.
    step_m
        The step between lags.
    moments
        `(3, sites, sites)`: the sums over tones of h, h k and h k^2. Here k is a tone's wavenumber,
        and h is what the tone adds to the height of the pair's expected peak.
    """

    values: np.ndarray
    step_m: float
    moments: np.ndarray

    @property
    def site_count(self) -> int:
        return self.moments.shape[1]

    @cached_property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The first and the second site of each pair, both `(pairs,)`."""
        return np.triu_indices(self.site_count, 1)

    @property
    def start_m(self) -> float:
        """The first lag of the grid."""
        return -(self.values.shape[1] // 2) * self.step_m

    @cached_property
    def expected(self) -> ExpectedPeaks:
        """The peak that each pair's correlation would have without noise."""
        first, second = self.pairs
        height, first_moment, second_moment = self.moments[:, first, second]
        divisor = np.maximum(height, _MIN_PEAK)
        mean = first_moment / divisor
        variance = np.maximum(second_moment / divisor - mean**2, 0)
        return ExpectedPeaks(height=height, mean_wavenumber=mean, wavenumber_variance=variance)

    def at(self, lags_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the correlations at `lags_m`, `(..., pairs)`, and their slopes in 1/m."""
        position = (lags_m - self.start_m) / self.step_m
        value, slope_per_step = interpolate(self.values, np.arange(len(self.values)), position)
        return value, slope_per_step / self.step_m


class PairCorrelator:
    """Correlates tones at any frequencies within `bandwidth_hz`, for lags up to `max_lag_m`.

    The constructor raises an `InputError` if the correlations would take too much memory.
    """

    def __init__(self, sites: int, bandwidth_hz: float, max_lag_m: float) -> None:
        self.pairs = np.triu_indices(sites, 1)
        self.step_m = SPEED_OF_LIGHT / bandwidth_hz / OVERSAMPLING
        pair_count = len(self.pairs[0])
        # The lags extend past the longest one, to interpolate from.
        max_steps = math.ceil(max_lag_m / self.step_m) + NODE_COUNT
        if 2 * max_steps * pair_count > _MAX_LAGS:
            raise InputError(
                f"{pair_count:,} pairs of sites, each with {2 * max_steps:,} lags of "
                f"{self.step_m:.3g} m, are too many to cross-correlate. "
                "Use a smaller region, or fewer sites."
            )
        self.transform = NonuniformFft(max_steps, self.step_m)

    def __call__(self, spectra: WhitenedSpectra, gain: np.ndarray) -> PairCorrelations:
        """Return the correlations, where `gain`, `(sites,)`, turns `snr_shape` into the SNR."""
        sites, blocks, tones = spectra.values.shape
        pair_count = len(self.pairs[0])
        wavenumber = spectra.wavenumber
        grid = np.zeros((self.transform.grid_length, pair_count), np.complex64)
        moments = np.zeros((3, sites, sites))

        # Each chunk allocates a whole grid, so a chunk shorter than the grid would save no memory.
        chunk_tones = max(_CHUNK_PRODUCTS // pair_count, self.transform.grid_length)
        for start in range(0, tones, chunk_tones):
            chunk = slice(start, start + chunk_tones)
            snr = gain[:, None] * spectra.snr_shape[:, chunk]
            weight = site_weights(snr, site_axis=0, scale=spectra.looks[:, None])
            amplitude = weight * np.sqrt(snr)
            for order in range(3):
                moments[order] += (amplitude * wavenumber[chunk] ** order) @ amplitude.T

            weight_of_block = (weight / blocks**0.5).astype(np.float32)
            weighted = spectra.values[..., chunk] * weight_of_block[:, None]
            grid += self.transform.spread(wavenumber[chunk], self._cross_spectra(weighted))
        values = self.transform.to_lags(grid)
        return PairCorrelations(values=values, step_m=self.step_m, moments=moments)

    def _cross_spectra(self, values: np.ndarray) -> np.ndarray:
        """Return `(tones, pairs)`, summed over the blocks of `(sites, blocks, tones)`."""
        first, second = self.pairs
        if values.shape[1] == 1:
            return (values[first, 0] * values.conj()[second, 0]).T
        by_tone = np.ascontiguousarray(values.transpose(2, 0, 1))
        covariance = by_tone @ by_tone.conj().swapaxes(1, 2)
        return covariance[:, first, second]
