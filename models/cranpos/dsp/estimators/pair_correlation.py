"""The cross-correlation of every pair of sites, with the weights that make their sum a log-likelihood.

For a Gaussian signal, of which site j keeps the signal-to-noise ratio x_j at a tone, with X their sum, the part of the
log-likelihood that depends on the delays is the sum over tones and pairs of 2 Re(y_i y_j*) sqrt(x_i x_j) / (1 + X),
once each whitened tone y is turned back by its site's delay and carrier phase. Nothing here knows where the sites are.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len

from cranpos.dsp.estimators.correlation import OVERSAMPLING, interpolated
from cranpos.errors import InputError
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.physics.pair_weights import site_weights

# Of the non-uniform FFT, whose kernel is the exponential of a semicircle. On a grid twice as fine as the lags need,
# these make it as exact as single precision.
_TAPS, _SHARPNESS = 8, 2.3 * 8
_MARGIN = 8  # Lags beyond the reach, to interpolate from.
_MOST_LAGS = 30_000_000  # Over all pairs. The transform then takes about a gigabyte.
_CHUNK = 2**20  # Products of two sites' tones that are held at once.


class Heard(NamedTuple):
    """What the centre has of each site, on one set of frequencies. Both arrays are 0 at a tone that is not sent."""

    frequency_hz: np.ndarray  # (tones,), from the centre of the band
    # (sites, blocks, tones), scaled so that the noise, with the quantizer's, has a power of 1
    values: np.ndarray
    snr: np.ndarray  # (sites, tones), but for each site's unknown gain
    # (sites,): the independent observations of each tone that its blocks stand for
    looks: np.ndarray

    @property
    def wavenumber(self) -> np.ndarray:
        return 2 * np.pi / SPEED_OF_LIGHT * self.frequency_hz  # (tones,), rad/m


@dataclass(frozen=True, eq=False)
class PairCorrelations:
    """Pairs are in the order of `numpy.triu_indices`. A lag is the first site's range less the second's."""

    # (pairs, lags), about a lag of 0. Twice the real part is the pair's log-likelihood.
    values: np.ndarray
    step_m: float
    # (3, sites, sites): the peak to expect of a pair, times its mean wavenumber to the 0, 1 and 2
    moments: np.ndarray

    @property
    def sites(self) -> int:
        return self.moments.shape[1]

    @cached_property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.sites, 1)

    @property
    def start_m(self) -> float:
        return -(self.values.shape[1] // 2) * self.step_m

    @cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each `(pairs,)`: the peak to expect, and the mean, rad/m, and variance of the wavenumbers that make it."""
        peak, first, second = self.moments[:, self.pairs[0], self.pairs[1]]
        mean = first / np.maximum(peak, 1e-300)
        return peak, mean, np.maximum(second / np.maximum(peak, 1e-300) - mean**2, 0)

    def at(self, lags_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The correlations at `lags_m`, `(..., pairs)`, and their slopes, 1/m."""
        value, slope = interpolated(
            self.values, np.arange(len(self.values)), (lags_m - self.start_m) / self.step_m
        )
        return value, slope / self.step_m


def _kernel(offset: np.ndarray) -> np.ndarray:
    return np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 / _TAPS * offset) ** 2, 0)) - 1))


class PairCorrelator:
    """From tones at any frequencies within `bandwidth_hz` to lags of up to `reach_m` either way."""

    def __init__(self, sites: int, bandwidth_hz: float, reach_m: float) -> None:
        self.pairs, self.step_m = (
            np.triu_indices(sites, 1),
            SPEED_OF_LIGHT / bandwidth_hz / OVERSAMPLING,
        )
        most = math.ceil(reach_m / self.step_m) + _MARGIN
        if 2 * most * len(self.pairs[0]) > _MOST_LAGS:
            raise InputError(
                f"{len(self.pairs[0]):,} pairs of sites, each with {2 * most:,} lags of {self.step_m:.3g} m, are too "
                "many to cross-correlate. Use a smaller region, or fewer sites."
            )
        self._lags, self._length = np.arange(-most, most + 1), next_fast_len(4 * most + 2)
        offsets, weights = np.polynomial.legendre.leggauss(4 * _TAPS) * np.array(_TAPS / 2)
        self._taper = np.cos(2 * np.pi / self._length * np.outer(self._lags, offsets)) @ (
            weights * _kernel(offsets)
        )

    def _gridded(self, wavenumber: np.ndarray, cross: np.ndarray) -> np.ndarray:
        from scipy.sparse import csc_array

        place = wavenumber * (self.step_m * self._length / (2 * np.pi))
        whole, taps = np.floor(place), np.arange(1 - _TAPS // 2, 1 + _TAPS // 2, dtype=np.int32)
        rows = (whole.astype(np.int32)[:, None] + taps) % self._length
        weights = _kernel(taps - (place - whole)[:, None]).astype(np.float32)
        columns = np.arange(0, rows.size + 1, _TAPS, dtype=np.int32)
        spreading = csc_array((weights.ravel(), rows.ravel(), columns), (self._length, len(place)))
        return (spreading @ np.ascontiguousarray(cross, np.complex64).view(np.float32)).view(
            np.complex64
        )

    def transform(self, wavenumber: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """`(pairs, lags)`: the sum of `cross`, `(tones, pairs)`, times exp(i `wavenumber` lag)."""
        return self._lagged(self._gridded(wavenumber, cross))

    def _lagged(self, grid: np.ndarray) -> np.ndarray:
        return ifft(grid.T, norm="forward").take(
            self._lags, axis=1, mode="wrap"
        ) / self._taper.astype(np.float32)

    def __call__(self, heard: Heard, gain: np.ndarray) -> PairCorrelations:
        """`gain`, `(sites,)`, turns `heard.snr` into each site's signal-to-noise ratio."""
        (first, second), (sites, blocks, tones), wavenumber = (
            self.pairs,
            heard.values.shape,
            heard.wavenumber,
        )
        grid, moments = (
            np.zeros((self._length, len(first)), np.complex64),
            np.zeros((3, sites, sites)),
        )
        for start in range(0, tones, step := max(_CHUNK // len(first), self._length)):
            part = slice(start, start + step)
            snr = gain[:, None] * heard.snr[:, part]
            weight = site_weights(snr, site_axis=0, scale=heard.looks[:, None])
            expected = weight * np.sqrt(snr)
            moments += [expected * wavenumber[part] ** order @ expected.T for order in range(3)]
            weighted = heard.values[..., part] * (weight / blocks**0.5).astype(np.float32)[:, None]
            if blocks > 1:
                each = np.ascontiguousarray(weighted.transpose(2, 0, 1))
                cross = (each @ each.conj().swapaxes(1, 2))[:, first, second]
            else:
                cross = (weighted[first, 0] * weighted.conj()[second, 0]).T
            grid += self._gridded(wavenumber[part], cross)
        return PairCorrelations(self._lagged(grid), self.step_m, moments)
