"""How well what each site received matches the training signal, as a function of range."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import ifft, next_fast_len

from cranpos.physics.links import SPEED_OF_LIGHT

# Steps of the range grid in c / B. The interpolation's accuracy below relies on it.
OVERSAMPLING = 8
# Of a log-likelihood, relatively: what the two approximations below add up to, with room to spare.
ACCURACY = 1e-5
# A Taylor series this long, over this many radians, is exact to 2e-6.
_MOMENTS, _BLOCK_PHASE = 7, 0.5
_TAPS = np.arange(-3, 5)  # Lagrange interpolation on these neighbours is exact to 1e-6.
_LAGRANGE = np.linalg.inv(np.vander(_TAPS.astype(float), increasing=True)).T
_MARGIN = len(_TAPS)


def neighbours(index: np.ndarray) -> np.ndarray:
    """`(..., 8)`: the places on a range grid that `interpolator` reads, for the step from each of `index`."""
    return index[..., None] + _TAPS


def interpolator(fractions: np.ndarray) -> np.ndarray:
    """`(8, fractions)`: from the values at `neighbours` to those this far along the step."""
    return _LAGRANGE @ fractions ** np.arange(len(_TAPS))[:, None]


def interpolated(
    values: np.ndarray, rows: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """These `rows` of `values`, and their slopes, at `place`, `(..., rows)`, in steps of their grid."""
    place = np.clip(place, -_TAPS[0], values.shape[1] - _TAPS[-1] - 1)
    whole = place.astype(int)
    coefficients = values[rows[:, None], neighbours(whole)] @ _LAGRANGE
    value, slope, fraction = coefficients[..., -1], np.zeros(()), place - whole
    for order in range(len(_TAPS) - 2, -1, -1):
        value, slope = value * fraction + coefficients[..., order], slope * fraction + value
    return value, slope


class Correlator:
    """sum over tones of z exp(i k r), for ranges r in a window. The tones ascend, evenly spaced about 0 Hz.

    The window is far shorter than the signal. So blocks of tones are first reduced to a few moments, and only
    those are transformed.
    """

    def __init__(self, tones: int, bandwidth_hz: float, low_m: float, high_m: float) -> None:
        spacing = 2 * np.pi * bandwidth_hz / tones / SPEED_OF_LIGHT  # rad/m
        middle = (low_m + high_m) / 2
        reach = (high_m - low_m) / 2 + _MARGIN * SPEED_OF_LIGHT / bandwidth_hz / OVERSAMPLING
        self.block = int(2 * _BLOCK_PHASE / (spacing * reach))
        self.block, orders = (
            (self.block, np.arange(_MOMENTS)) if self.block > _MOMENTS else (1, np.arange(1))
        )
        self.blocks = -(-tones // self.block)
        self.length = next_fast_len(OVERSAMPLING * self.blocks)
        self.step_m = 2 * np.pi / (spacing * self.block * self.length)
        self.index = np.arange(-math.ceil(reach / self.step_m), math.ceil(reach / self.step_m) + 1)
        self.start_m = middle + self.index[0] * self.step_m

        inner = spacing * (np.arange(self.block) - (self.block - 1) / 2)
        self._powers = (
            np.exp(1j * inner * middle)[:, None] * (inner[:, None] * reach) ** orders
        ).astype(np.complex64)
        first = spacing * (self.block - tones) / 2
        self._centring = np.exp(
            1j * middle * (first + spacing * self.block * np.arange(self.blocks))
        )
        offset = self.index * self.step_m
        factorials = np.array([math.factorial(order) for order in orders])[:, None]
        self._series = (
            (1j * offset / reach) ** orders[:, None] / factorials * np.exp(1j * first * offset)
        )

    def __call__(self, tones: np.ndarray) -> np.ndarray:
        """`(ranges,)` from `(tones,)`."""
        whole = len(tones) // self.block * self.block
        moments = tones[:whole].reshape(-1, self.block) @ self._powers
        if whole < len(tones):
            moments = np.vstack([moments, tones[whole:] @ self._powers[: len(tones) - whole]])
        spectrum = ifft(
            (moments.T * self._centring).astype(np.complex64), self.length, norm="forward"
        )
        return (spectrum.take(self.index, axis=1, mode="wrap") * self._series).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Correlations:
    """`values`, `(sites, ranges)`, are scaled so that their squared size is the log-likelihood of that range."""

    values: np.ndarray
    start_m: float
    step_m: float
    mean_hz: np.ndarray  # (sites,): of the signal that was forwarded
    spread_hz: np.ndarray  # (sites,): its root mean square about that mean

    @property
    def ranges_m(self) -> np.ndarray:
        return self.start_m + self.step_m * np.arange(self.values.shape[1])

    def upper_bounds(self) -> np.ndarray:
        """`(sites, ranges)`: the most log-likelihood within half a step of each range."""
        from scipy.ndimage import correlate1d

        # Sidelobes can be within 1e-4 of the true one, so heights must be exact, not read off the grid.
        halfway = (
            np.abs(correlate1d(self.values, interpolator(np.array([0.5]))[:, 0], origin=-1)) ** 2
        )
        score = np.abs(self.values) ** 2
        bound = np.maximum(score, np.maximum(halfway, np.roll(halfway, 1, axis=1)))
        site, index = np.nonzero(
            (score > np.roll(score, 1, axis=1)) & (score >= np.roll(score, -1, axis=1))
        )
        peak = self.ranges_m[index]
        peak = peak + np.clip(self.at(peak, site)[1], -self.step_m / 2, self.step_m / 2)
        height, move, precision = self.at(peak, site)
        height += precision * np.minimum(move**2, self.step_m**2 / 16) / 2
        bound[site, index] = np.maximum(bound[site, index], height)
        # These lack neighbours to interpolate from.
        bound[:, : _MARGIN // 2] = bound[:, -_MARGIN // 2 :] = 0
        return bound

    def at(
        self, ranges_m: np.ndarray, sites: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For `(..., sites)` ranges: the log-likelihood, the step to the nearest peak, and that peak's precision."""
        sites = np.arange(len(self.values)) if sites is None else sites
        value, slope = interpolated(self.values, sites, (ranges_m - self.start_m) / self.step_m)
        per_hz = 2 * np.pi / SPEED_OF_LIGHT
        slope = slope / self.step_m - 1j * per_hz * self.mean_hz[sites] * value
        score = np.abs(value) ** 2
        # This curvature is that of the peak, wherever on its flank we stand, so the step never overshoots.
        precision = 2 * ((per_hz * self.spread_hz[sites]) ** 2 * score + np.abs(slope) ** 2) + 1e-30
        return score, 2 * (value.conj() * slope).real / precision, precision
