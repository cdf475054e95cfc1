"""Tones that want about the same quantizer, mixed by a Fourier transform before it.

A coarse quantizer passes loud tones better than faint ones. Where multipath makes the band uneven, that would distort
the channel and put false paths ahead of the first. After mixing, all of a group's numbers are equally loud.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.fft import fft, ifft

# Of a group, in ln of the quantization noise. Sharing a quantizer costs 0.03 bit a tone at most.
_WIDTH = np.log(2)
_MOST = 255  # Groups are numbered in one byte.


class Groups:
    """`log_noise`, `(bins,)`, is ln of the quantization noise that each bin wants, over its power."""

    def __init__(self, kept: np.ndarray, log_noise: np.ndarray) -> None:
        least = log_noise[kept > 0].min()
        above = np.clip(log_noise - least, 0, _MOST * _WIDTH)
        ranks = (above / _WIDTH).astype(int)
        used = np.unique(ranks[kept > 0])
        self.kept, self.of_bin = (
            kept,
            used.searchsorted(ranks).clip(max=len(used) - 1).astype(np.uint8),
        )
        self.tones = np.bincount(self.of_bin, kept).astype(int)
        mean = np.bincount(self.of_bin, kept * np.exp(-above)) / self.tones
        self.log_noise = least - np.log(mean)
        # Dividing a bin's power by this first leaves the group's mean power at 1, and gives the bin its own noise.
        self.stretch = np.where(kept > 0, np.exp(above) * mean[self.of_bin], 1).clip(1 / 2, 2)

    def _members(self) -> Iterator[np.ndarray | slice]:
        if len(self.tones) == 1:
            yield slice(None)
            return
        order = np.repeat(self.of_bin, self.kept).argsort(kind="stable")
        for start, stop in pairwise([0, *np.cumsum(self.tones).tolist()]):
            yield order[start:stop]

    def mix(self, values: np.ndarray) -> list[np.ndarray]:
        """Each group's real numbers, from the forwarded tones."""
        return [fft(values[members], norm="ortho").view(np.float32) for members in self._members()]

    def unmix(self, numbers: list[np.ndarray]) -> np.ndarray:
        values = np.empty(self.tones.sum(), dtype=np.complex64)
        for members, own in zip(self._members(), numbers, strict=True):
            values[members] = ifft(own.view(np.complex64), norm="ortho")
        return values
