"""The correlation of what a site received with the training signal, as a function of range.

`Correlator` computes it on a grid of ranges. `Correlations` holds it for all sites, and reads it
between the grid's points as the log-likelihood of a range.

A *range* is a time of arrival times the speed of light c. B is the bandwidth, so c / B is the width
of the correlation's main lobe. The *window* is the interval of ranges that is wanted.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len

from cranpos.dsp.estimators.interpolation import NODE_COUNT, interpolate, interpolation_weights
from cranpos.physics.units import SPEED_OF_LIGHT

# The grid has this many steps in c / B. The interpolation's accuracy relies on it.
OVERSAMPLING = 8
# The relative error of a log-likelihood. It covers the Taylor series and the interpolation.
LIKELIHOOD_TOLERANCE = 1e-5
# The Taylor series of exp(i phase) has this many terms.
_TAYLOR_TERMS = 7
# Up to this phase, so many terms are exact to 2e-6. It limits the width of a block.
_MAX_TAYLOR_PHASE_RAD = 0.5
# The grid extends this many steps past each end of the window, to interpolate from.
_MARGIN_STEPS = NODE_COUNT
# This keeps the precision positive for a site that heard nothing. A Newton step divides by it.
_MIN_PRECISION = 1e-30

_WAVENUMBER_PER_HZ = 2 * np.pi / SPEED_OF_LIGHT


class Correlator:
    """Computes the sum over tones of z exp(i k r), for the ranges r from `low_m` to `high_m`.

    Here z is a tone's value and k is its wavenumber. The tones ascend in frequency, and are evenly
    spaced about 0 Hz. The sum is an inverse DFT, but only a short window of it is wanted, so it is
    computed as a pruned FFT:

    1. Neighbouring tones form blocks, so narrow that exp(i k r) is a short Taylor series in each.
    2. Each block is reduced to one moment for each term of that series. The moment of order p is
       the block's sum of z exp(i k r0) (k - k0)^p, up to a known factor. Here k0 is the block's
       centre, and r0 is the window's.
    3. Each order of moments is transformed by an FFT over the blocks, and the series is summed.

    The result has `range_count` ranges, from `start_m` in steps of `step_m`.
    """

    def __init__(self, tones: int, bandwidth_hz: float, low_m: float, high_m: float) -> None:
        tone_spacing = 2 * np.pi * bandwidth_hz / tones / SPEED_OF_LIGHT  # rad/m
        middle_m = (low_m + high_m) / 2
        margin_m = _MARGIN_STEPS * SPEED_OF_LIGHT / bandwidth_hz / OVERSAMPLING
        half_width_m = (high_m - low_m) / 2 + margin_m

        block_size = int(2 * _MAX_TAYLOR_PHASE_RAD / (tone_spacing * half_width_m))
        if block_size > _TAYLOR_TERMS:
            orders = np.arange(_TAYLOR_TERMS)
        else:
            # There would be as many moments as tones, so a plain FFT is cheaper.
            block_size = 1
            orders = np.arange(1)
        block_count = math.ceil(tones / block_size)
        self._block_size = block_size
        self._fft_length = next_fast_len(OVERSAMPLING * block_count)

        self.step_m = 2 * np.pi / (tone_spacing * block_size * self._fft_length)
        half_steps = math.ceil(half_width_m / self.step_m)
        self._steps_from_middle = np.arange(-half_steps, half_steps + 1)
        self.start_m = middle_m + self._steps_from_middle[0] * self.step_m
        self.range_count = len(self._steps_from_middle)

        # A tone's wavenumber is that of its block's centre, plus an offset within the block.
        within_block = tone_spacing * (np.arange(block_size) - (block_size - 1) / 2)
        first_centre = tone_spacing * (block_size - tones) / 2
        block_centres = first_centre + tone_spacing * block_size * np.arange(block_count)

        # The series is taken about the window's middle, in units of its half width.
        phase_within_block = np.exp(1j * within_block * middle_m)
        powers = (within_block[:, None] * half_width_m) ** orders
        self._to_moments = (phase_within_block[:, None] * powers).astype(np.complex64)
        self._block_phase = np.exp(1j * middle_m * block_centres)

        offset_m = self._steps_from_middle * self.step_m
        factorials = np.array([math.factorial(order) for order in orders])
        taylor_terms = (1j * offset_m / half_width_m) ** orders[:, None] / factorials[:, None]
        self._series = taylor_terms * np.exp(1j * first_centre * offset_m)

    def __call__(self, tones: np.ndarray) -> np.ndarray:
        """Return the correlation, `(range_count,)`, from the tones' values, `(tones,)`."""
        in_full_blocks = len(tones) // self._block_size * self._block_size
        moments = tones[:in_full_blocks].reshape(-1, self._block_size) @ self._to_moments
        last_block = tones[in_full_blocks:]
        if len(last_block):
            moments = np.vstack([moments, last_block @ self._to_moments[: len(last_block)]])

        centred = (moments.T * self._block_phase).astype(np.complex64)
        transformed = ifft(centred, self._fft_length, norm="forward")
        in_window = transformed.take(self._steps_from_middle, axis=1, mode="wrap")
        return (in_window * self._series).sum(axis=0)


class LocalPeak(NamedTuple):
    """The log-likelihood at some ranges, and a quadratic model of the peak nearest to each."""

    log_likelihood: np.ndarray
    to_peak_m: np.ndarray  # The Newton step toward the peak.
    precision: np.ndarray  # The peak's curvature, 1/m^2, which is the range's inverse variance.


@dataclass(frozen=True, eq=False)
class Correlations:
    """All sites' correlations, on a grid of ranges from `start_m` in steps of `step_m`.

    Attributes
    ----------
    values
        `(sites, ranges)`, scaled so that the squared magnitude is the range's log-likelihood.
    mean_hz
        `(sites,)`: the mean frequency of the signal that each site forwarded.
    rms_bandwidth_hz
        `(sites,)`: the root mean square of the frequency about that mean.
    """

    values: np.ndarray
    start_m: float
    step_m: float
    mean_hz: np.ndarray
    rms_bandwidth_hz: np.ndarray

    @property
    def ranges_m(self) -> np.ndarray:
        return self.start_m + self.step_m * np.arange(self.values.shape[1])

    def at(self, ranges_m: np.ndarray, sites: np.ndarray | None = None) -> LocalPeak:
        """Evaluate the correlations at `ranges_m`, `(..., sites)`, of all sites or of `sites`."""
        if sites is None:
            sites = np.arange(len(self.values))
        position = (ranges_m - self.start_m) / self.step_m
        value, slope_per_step = interpolate(self.values, sites, position)
        # The mean frequency only turns the phase, so it is taken out of the slope.
        slope = slope_per_step / self.step_m - 1j * _WAVENUMBER_PER_HZ * self.mean_hz[sites] * value
        log_likelihood = np.abs(value) ** 2
        gradient = 2 * (value.conj() * slope).real

        # Even on a flank, this estimates the curvature at the peak itself. The local curvature
        # would be smaller, and the Newton step would overshoot.
        rms_wavenumber = _WAVENUMBER_PER_HZ * self.rms_bandwidth_hz[sites]
        precision = 2 * (rms_wavenumber**2 * log_likelihood + np.abs(slope) ** 2) + _MIN_PRECISION
        return LocalPeak(
            log_likelihood=log_likelihood, to_peak_m=gradient / precision, precision=precision
        )

    def upper_bounds(self) -> np.ndarray:
        """Return the highest log-likelihood within half a step of each range, `(sites, ranges)`."""
        from scipy.ndimage import correlate1d

        # Away from a peak, the highest value is at a grid point or halfway to a neighbour.
        on_grid = np.abs(self.values) ** 2
        halfway_weights = interpolation_weights(np.array([0.5]))[:, 0]
        half_step_after = np.abs(correlate1d(self.values, halfway_weights, origin=-1)) ** 2
        half_step_before = np.roll(half_step_after, 1, axis=1)
        bound = np.maximum(on_grid, np.maximum(half_step_after, half_step_before))

        # A sidelobe can be within 1e-4 of the true peak, so the peaks' heights must be exact.
        above_previous = on_grid > np.roll(on_grid, 1, axis=1)
        not_below_next = on_grid >= np.roll(on_grid, -1, axis=1)
        sites, index = np.nonzero(above_previous & not_below_next)
        heights = self._peak_heights(self.ranges_m[index], sites)
        bound[sites, index] = np.maximum(bound[sites, index], heights)

        # The ends of the grid lack neighbours to interpolate from. They lie in the margin outside
        # the window, so they can be given the lowest possible value.
        edge = NODE_COUNT // 2
        bound[:, :edge] = 0
        bound[:, -edge:] = 0
        return bound

    def _peak_heights(self, ranges_m: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Return the heights of the peaks that lie within half a step of `ranges_m`.

        After one Newton step, the height is raised by the increase that a second one predicts.
        That second step is limited to a quarter of the grid's step.
        """
        half_step_m = self.step_m / 2
        first_step_m = np.clip(self.at(ranges_m, sites).to_peak_m, -half_step_m, half_step_m)
        peak = self.at(ranges_m + first_step_m, sites)
        second_step_m2 = np.minimum(peak.to_peak_m**2, self.step_m**2 / 16)
        return peak.log_likelihood + peak.precision * second_step_m2 / 2
