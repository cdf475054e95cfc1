"""What radios send without a design: raw samples, a burst or a slice of them, or only an arrival time."""

import numpy as np

from cranpos.dsp.codec.quantizer import Sender, SiteCodec
from cranpos.physics.band import Band, Decoded, frame_bytes

# The first resolves any window far below the noise. The second is in whole dB.
_TIME_BITS, _QUALITY_BITS = 32, 8
# In standard deviations: 8 bits then span four either way, which is best for a Gaussian.
_BURST_STEP = 1 / 32
BURST_NOISE = _BURST_STEP**2 / 12  # Over the power that is heard.
_GAIN_STEP_DB, _LEAST_GAIN_DB = 0.75, -20.0  # A burst's first byte holds its power.


class Uncompressed:
    """Samples in single precision: 64 bit/s/Hz."""

    def __init__(self, sender: Sender) -> None:
        self.band, self.whitening = sender.band, sender.whitening

    def encode(self, samples: np.ndarray) -> bytes:
        return np.asarray(samples, np.complex64).tobytes()

    def decode(self, frame: bytes) -> Decoded:
        tones = self.band.to_tones(np.frombuffer(frame, np.complex64))
        return Decoded(slice(None), tones * self.whitening, 1.0)


def burst_samples(capacity: float, band: Band) -> int:
    """How many fit in a frame at `capacity`, bit/s/Hz."""
    return min(max(frame_bytes(capacity, band.samples) - 1, 0) // 2, band.samples)


class Burst:
    """The first samples of the observation, as 8-bit I and Q.

    It decodes to every `stride`-th tone of the burst padded with zeros, which must leave room for the longest lag.
    """

    def __init__(self, sender: Sender, stride: int) -> None:
        self.band = band = sender.band
        self.count, self.tones = (
            burst_samples(sender.capacity, band),
            np.arange(0, band.samples, stride),
        )
        self.whitening = sender.whitening[self.tones]
        # So short a window leaks an interferer into the tones beside it, by Fejér's kernel.
        lags = np.minimum(np.arange(band.samples), np.arange(band.samples, 0, -1))
        window = np.maximum(1 - lags / max(self.count, 1), 0)
        self.noise = band.to_tones(
            band.to_samples(sender.whitening.astype(complex) ** -2) * window
        ).real[self.tones]

    def _power(self, code: int) -> float:
        return 10 ** ((_LEAST_GAIN_DB + code * _GAIN_STEP_DB) / 10)

    def encode(self, samples: np.ndarray) -> bytes:
        numbers = np.array(samples[: self.count], np.complex64).view(np.float32)
        power_db = 10 * np.log10(2 * np.mean(numbers.astype(float) ** 2) + 1e-30)
        code = int(np.clip(np.rint((power_db - _LEAST_GAIN_DB) / _GAIN_STEP_DB), 0, 255))
        steps = np.floor(numbers / (_BURST_STEP * np.sqrt(self._power(code) / 2)))
        return bytes([code]) + steps.clip(-128, 127).astype(np.int8).tobytes()

    def decode(self, frame: bytes) -> Decoded:
        power, padded = self._power(frame[0]), np.zeros(self.band.samples, np.complex64)
        scale = _BURST_STEP * np.sqrt(power / 2 * self.band.samples / self.count)
        padded[: self.count] = ((np.frombuffer(frame[1:], np.int8) + 0.5) * scale).view(complex)
        noise = ((self.noise + BURST_NOISE * power) * self.whitening**2).astype(np.float32)
        values = self.band.to_tones(padded)[self.tones] * self.whitening
        return Decoded(self.tones, values, noise, self.count / len(self.tones))


class Slice:
    """Neighbouring tones from `start`, through the codec of so narrow a band, which has its own `whitening`."""

    def __init__(self, sender: Sender, start: int, codec: SiteCodec, whitening: np.ndarray) -> None:
        self.band, self.codec, self.tones = sender.band, codec, start + np.arange(len(whitening))
        self.narrow, self.scale = (
            Band(len(whitening), 1.0, 1),
            sender.whitening[self.tones] / whitening,
        )

    def encode(self, samples: np.ndarray) -> bytes:
        return self.codec.encode(
            self.narrow.to_samples(self.band.to_tones(samples)[self.tones] * self.scale)
        )

    def decode(self, frame: bytes) -> Decoded:
        decoded = self.codec.decode(frame)
        return decoded._replace(tones=self.tones[decoded.tones])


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
        quality = int(
            np.clip(np.rint(10 * np.log10(precision * self.span**2)), 0, 2**self.quality_bits - 1)
        )
        return (code << self.quality_bits | quality).to_bytes(self.size, "little")

    def decode(self, frame: bytes) -> tuple[float, float]:
        """The range, and its variance."""
        code, quality = divmod(int.from_bytes(frame, "little"), 2**self.quality_bits)
        own = self.span**2 / 10 ** (quality / 10) if self.quality_bits else 0.0
        return self.low + (code + 0.5) * self.span / self.levels, own + self.variance_m2
