"""What one O-RAN site's choice of resource blocks costs, in squared range error.

The cost is that of the site's operating point: the variance of its range, and the penalty for
sidelobes near the main lobe. A few evenly spaced blocks also have strong aliases far from the main
lobe, so a Ziv-Zakai integral over those lags is added:

    penalty = sum over lags d of  d * step * Q(sqrt(margin(d))),    margin(d) = R(0) - |R(d)|.

Here Q is the Gaussian tail probability, `step` is the spacing of the lags, and R is the correlation
of the blocks that are sent, each weighted by its SNR. The main lobe is about c / B wide, where c is
the speed of light and B the bandwidth.

The operating point is the one path gain that the site designs for (design/operating_point.py). Its
arrays have a row for each site, and here there is only row 0. A block's energy is its SNR, summed
over its tones. All of a site's sections have the same mantissa width.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.operating_point import OperatingPoint
from cranpos.physics.oran.block_float import block_bytes, relative_quantization_noise
from cranpos.physics.oran.numerology import TONES_PER_BLOCK
from cranpos.physics.oran.radio import ResourceGrid, Sections
from cranpos.physics.units import SPEED_OF_LIGHT

# The integral has this many lags in each c / B.
_LAGS_PER_LOBE = 4
# The lags before this one are within the main lobe.
_FIRST_LAG = 3
# Under multipath, the operating point's own cost counts the sidelobes up to this many c / B.
_NEAR_LOBES = 8
# Multipath blurs a sidelobe's margin under the main lobe, as if a site had no more SNR than this.
_MAX_TRUSTED_SNR = 100.0
# This fraction of the multipath's power arrives later than its model allows. It acts as a noise
# that all the tones of a block share, which favours more blocks over wider mantissas.
_UNMODELLED_MULTIPATH = 0.03
# A sidelobe that is this many standard deviations under the main lobe is left out of the gradient.
_NEGLIGIBLE_SIGMAS = 7
# This keeps the gradient finite at an alias that is as high as the main lobe.
_MIN_MARGIN = 1e-6


class Tangent(NamedTuple):
    """The cost at some choice of blocks, and its slope there."""

    value: float  # m^2
    # (blocks,), m^2: the rate at which the cost falls as a block is sent in more symbols.
    negative_gradient: np.ndarray


class RangeCost:
    """The cost of one site's blocks.

    Parameters
    ----------
    operating
        The operating point of that site alone.
    frame_bytes
        The bytes that its link carries for each fix.
    max_lag_m
        Sidelobes count up to this distance from the main lobe.
    """

    def __init__(
        self, grid: ResourceGrid, operating: OperatingPoint, frame_bytes: int, max_lag_m: float
    ) -> None:
        self._grid = grid
        self._operating = operating
        self._frame_bytes = frame_bytes
        links = operating.links
        self._unquantized_energy = links.energy(links.unquantized(), operating.gain)[0]

        frequency_hz = links.frequency_hz
        step_m = SPEED_OF_LIGHT / np.ptp(frequency_hz) / _LAGS_PER_LOBE
        # The correlation of the blocks is periodic, and mirrored beyond half of its period.
        period_m = SPEED_OF_LIGHT / (frequency_hz[1] - frequency_hz[0])
        last_lag_m = min(max_lag_m, period_m / 2)
        first_lag = _FIRST_LAG
        if links.has_multipath:
            first_lag += _LAGS_PER_LOBE * _NEAR_LOBES
        lags_m = np.arange(first_lag, last_lag_m / step_m) * step_m
        self._lag_weights = lags_m * step_m
        phasors = np.exp(2j * np.pi / SPEED_OF_LIGHT * np.outer(frequency_hz, lags_m))
        self._phasors = phasors.astype(np.complex64)  # (blocks, lags)

    def variance(self, sections: Sections) -> float:
        """Return the variance of the range, in m^2, as a design's error bound counts it."""
        return float(self._operating.cost_of_kept(self._kept(sections)).variance[0])

    def without_aliases(self, sections: Sections) -> float:
        """Return `variance` plus the operating point's own sidelobe penalty, in m^2."""
        return float(self._operating.cost_of_kept(self._kept(sections)).total[0])

    def tangent(self, times_sent: np.ndarray, width: int) -> Tangent:
        """Return the whole cost of sending each block in `times_sent`, `(blocks,)`, symbols."""
        kept_per_symbol = self._kept_per_symbol(width, _UNMODELLED_MULTIPATH)
        near = self._operating.cost_of_kept((times_sent * kept_per_symbol)[None])

        energy = self._unquantized_energy * kept_per_symbol
        affordable_blocks = self._frame_bytes / block_bytes(width)
        max_blocks = min(affordable_blocks, len(times_sent) * self._grid.symbols)
        # Scale the energies down, so that no affordable choice of blocks exceeds the trusted SNR.
        energy *= min(1, _MAX_TRUSTED_SNR / (energy.max() * max_blocks))
        far = self._alias_penalty(times_sent, energy)
        return Tangent(
            value=float(near.total[0] + far.value),
            negative_gradient=near.negative_gradient[0] * kept_per_symbol + far.negative_gradient,
        )

    def _alias_penalty(self, times_sent: np.ndarray, energy: np.ndarray) -> Tangent:
        """Return the Ziv-Zakai integral over the far lags. `energy` is each block's in a symbol."""
        from scipy.special import ndtr

        sent = np.flatnonzero(times_sent)
        correlation = (times_sent * energy)[sent].astype(np.complex64) @ self._phasors[sent]
        margin = times_sent @ energy - np.abs(correlation)
        sigmas = np.sqrt(np.maximum(margin, _MIN_MARGIN))
        penalty = self._lag_weights @ ndtr(-sigmas)

        # The gradient is by the chain rule, through the margin at each lag that matters.
        lags = np.flatnonzero(sigmas < _NEGLIGIBLE_SIGMAS)
        density = self._lag_weights[lags] * np.exp(-(sigmas[lags] ** 2) / 2)
        reduction_per_margin = density / (2 * np.sqrt(2 * np.pi) * sigmas[lags])
        in_phase = (self._phasors[:, lags] * np.exp(-1j * np.angle(correlation[lags]))).real
        negative_gradient = energy * ((1 - in_phase) @ reduction_per_margin)
        return Tangent(value=penalty, negative_gradient=negative_gradient)

    def _kept(self, sections: Sections) -> np.ndarray:
        """Return the fraction of each block's SNR that `sections` forward, `(1, blocks)`."""
        kept_per_symbol = self._kept_per_symbol(sections[0].mantissa_bits, unmodelled=0)
        return (self._grid.times_sent(sections) * kept_per_symbol)[None]

    def _kept_per_symbol(self, width: int, unmodelled: float) -> np.ndarray:
        """Return the fraction of each block's SNR that one symbol forwards, `(blocks,)`."""
        links = self._operating.links
        multipath_noise = (
            TONES_PER_BLOCK * unmodelled * (1 - links.signal_model.direct_power_fraction)
        )
        # Both noises are relative to the received power, which the block's exponent follows.
        relative_noise = (
            relative_quantization_noise(width, self._grid.radio.rounding) + multipath_noise
        )
        received_power = 1 + self._operating.gain[0] * links.snr[0]
        return 1 / (1 + relative_noise * received_power) / self._grid.symbols
