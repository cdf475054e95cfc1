"""What radios send without a design: raw samples, O-RAN block floating point, or only an arrival time."""

import struct

import numpy as np

from cranpos.links.band import Band, Decoded
from cranpos.links.spectra import Links

_BLOCK, _MANTISSA_BITS, _MOST_EXPONENT = 12, 9, 15
_SCALE = struct.Struct("<f")
_TIME_BITS, _QUALITY_BITS = 32, 8


class Uncompressed:
    """Samples in single precision: 64 bit/s/Hz."""

    def __init__(self, band: Band, links: Links) -> None:
        self.band, self.whitening = band, np.sqrt(links.noise[0].mean() / links.noise[0])

    def encode(self, samples: np.ndarray) -> bytes:
        return samples.tobytes()

    def decode(self, frame: bytes) -> Decoded:
        tones = self.band.to_tones(np.frombuffer(frame, np.complex64))
        return Decoded(slice(None), tones * self.band.per_tone(self.whitening), 1.0)


class BlockFloatingPoint(Uncompressed):
    """12 tones share an exponent, in a byte, and have 9-bit mantissas. The frame starts with its gain setting."""

    def encode(self, samples: np.ndarray) -> bytes:
        tones = self.band.to_tones(samples)
        blocks = np.pad(tones, (0, -len(tones) % _BLOCK)).view(np.float32).reshape(-1, 2 * _BLOCK)
        peak, most = np.abs(blocks).max(axis=1), 2 ** (_MANTISSA_BITS - 1) - 1
        scale = np.float32(peak.max() / (most * 2**_MOST_EXPONENT))
        exponent = np.clip(np.ceil(np.log2(np.maximum(peak / (most * scale), 1))), 0, _MOST_EXPONENT)
        mantissa = (np.rint(blocks / (scale * np.exp2(exponent))[:, None]).clip(-most, most) + most).astype(np.uint16)
        parts = (exponent.astype(np.uint8), mantissa.astype(np.uint8), np.packbits(mantissa > 255))
        return _SCALE.pack(scale) + b"".join(part.tobytes() for part in parts)

    def decode(self, frame: bytes) -> Decoded:
        count, data = -(-self.band.samples // _BLOCK), np.frombuffer(frame, np.uint8, offset=_SCALE.size)
        exponent, low, high = np.split(data, [count, count * (1 + 2 * _BLOCK)])
        step = np.float32(_SCALE.unpack_from(frame)[0]) * np.exp2(exponent.astype(np.float32))
        mantissa = low + np.float32(256) * np.unpackbits(high) - np.float32(2 ** (_MANTISSA_BITS - 1) - 1)
        tones = (mantissa.reshape(count, -1) * step[:, None]).view(np.complex64).ravel()[: self.band.samples]
        whitening = self.band.per_tone(self.whitening)
        noise = 1 + (np.repeat(step, _BLOCK)[: self.band.samples] * whitening) ** 2 / 6
        return Decoded(slice(None), tones * whitening, noise)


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
