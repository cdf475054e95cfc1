"""Groups of tones that share one quantizer, and are mixed by a Fourier transform before it.

A coarse quantizer passes loud tones better than faint ones. Where multipath makes the band uneven,
that would distort the channel and put false paths ahead of the first. After mixing, all of a
group's numbers are equally loud.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import fft, ifft

# The bins of a group have designed quantization noises within this factor of each other.
# Sharing a quantizer then costs at most 0.03 bit a tone.
_MAX_NOISE_RATIO = 2
_LOG_GROUP_WIDTH = np.log(_MAX_NOISE_RATIO)
# Groups are numbered in one byte.
_MAX_GROUP = 255


class ToneGroups:
    """The forwarded tones of one site, grouped by the designed quantization noise of their bins.

    Parameters
    ----------
    kept_counts
        `(bins,)`: the number of tones that are forwarded in each bin.
    bin_log_noise
        `(bins,)`: the natural logarithm of each bin's quantization noise over its power.

    Attributes
    ----------
    of_bin
        `(bins,)`: the group of each bin. The first group has the finest quantizer.
    tone_counts
        `(groups,)`: the number of tones in each group.
    log_noise
        `(groups,)`: the logarithm of the noise that each group's quantizer should have.
    stretch
        `(bins,)`: each bin's designed noise over its group's. The bin's power is divided by this
        factor before quantization, and multiplied by it afterwards. So the shared quantizer gives
        each bin its designed noise, and the group's mean power stays 1.
    """

    def __init__(self, kept_counts: np.ndarray, bin_log_noise: np.ndarray) -> None:
        self._kept_counts = kept_counts
        is_sent = kept_counts > 0
        lowest = bin_log_noise[is_sent].min()
        above_lowest = np.clip(bin_log_noise - lowest, 0, _MAX_GROUP * _LOG_GROUP_WIDTH)

        # The log-noise is cut into intervals, and each that holds a forwarded bin is a group.
        interval = (above_lowest / _LOG_GROUP_WIDTH).astype(int)
        used_intervals = np.unique(interval[is_sent])
        # A bin that forwards nothing gets an arbitrary group, to which it adds no tone.
        group = used_intervals.searchsorted(interval).clip(max=len(used_intervals) - 1)
        self.of_bin = group.astype(np.uint8)
        self.tone_counts = np.bincount(self.of_bin, weights=kept_counts).astype(int)

        # A group's noise is the harmonic mean of its tones' noises.
        total_precision = np.bincount(self.of_bin, weights=kept_counts * np.exp(-above_lowest))
        mean_precision = total_precision / self.tone_counts
        self.log_noise = lowest - np.log(mean_precision)
        noise_over_group = np.exp(above_lowest) * mean_precision[self.of_bin]
        stretch = np.where(is_sent, noise_over_group, 1)
        self.stretch = stretch.clip(1 / _MAX_NOISE_RATIO, _MAX_NOISE_RATIO)

    def mix(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each group's real numbers, two for each tone, from all tones in complex64."""
        return [fft(values[members], norm="ortho").view(np.float32) for members in self._members()]

    def unmix(self, numbers: list[np.ndarray]) -> np.ndarray:
        """Return the forwarded tones from each group's real numbers. It is the inverse of `mix`."""
        values = np.empty(self.tone_counts.sum(), dtype=np.complex64)
        for members, group_numbers in zip(self._members(), numbers, strict=True):
            values[members] = ifft(group_numbers.view(np.complex64), norm="ortho")
        return values

    def _members(self) -> Sequence[np.ndarray | slice]:
        """Return the indices of each group's tones among the forwarded ones."""
        if len(self.tone_counts) == 1:
            return [slice(None)]
        by_group = np.repeat(self.of_bin, self._kept_counts).argsort(kind="stable")
        return np.split(by_group, np.cumsum(self.tone_counts)[:-1])
