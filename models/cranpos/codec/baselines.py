"""What radios send without a design: raw samples, or only an arrival time."""

import numpy as np

from cranpos.codec.quantizer import Sender
from cranpos.links.band import Decoded

_TIME_BITS, _QUALITY_BITS = 32, 8  # The first resolves any window far below the noise. The second is in whole dB.


class Uncompressed:
    """Samples in single precision: 64 bit/s/Hz."""

    def __init__(self, sender: Sender) -> None:
        self.band, self.whitening = sender.band, sender.whitening

    def encode(self, samples: np.ndarray) -> bytes:
        return samples.tobytes()

    def decode(self, frame: bytes) -> Decoded:
        tones = self.band.to_tones(np.frombuffer(frame, np.complex64))
        return Decoded(slice(None), tones * self.whitening, 1.0)


class ArrivalTime:
    """The first step of two: a site's own estimate of range and, if there is room, of its precision."""

    def __init__(self, window_m: tuple[float, float], bits: float) -> None:
        self.low, self.span = window_m[0], window_m[1] - window_m[0]
        self.size = min(int(bits), _TIME_BITS + _QUALITY_BITS) // 8
        self.quality_bits = _QUALITY_BITS if self.size > 2 else 0
        self.levels = 2 ** (8 * self.size - self.quality_bits)

    @property
    def variance_m2(self) -> float:
        return (self.span / self.levels) ** 2 / 12

    def encode(self, range_m: float, precision: float) -> bytes:
        code = int(np.clip((range_m - self.low) / self.span * self.levels, 0, self.levels - 1))
        quality = int(np.clip(np.rint(10 * np.log10(precision * self.span**2)), 0, 2**self.quality_bits - 1))
        return (code << self.quality_bits | quality).to_bytes(self.size, "little")

    def decode(self, frame: bytes) -> tuple[float, float]:
        """The range, and its variance."""
        code, quality = divmod(int.from_bytes(frame, "little"), 2**self.quality_bits)
        own = self.span**2 / 10 ** (quality / 10) if self.quality_bits else 0.0
        return self.low + (code + 0.5) * self.span / self.levels, own + self.variance_m2
