"""The codecs of the baselines, which are what radios send without a design.

They send all samples, a burst of them in time, a slice of them in frequency, or only a time of
arrival. All but the last follow the interface `SiteCodec`.
"""

import numpy as np

from cranpos.dsp.codec.interface import EncoderConfig, SiteCodec
from cranpos.physics.band import Band, DecodedTones, frame_bytes

# A burst's quantization step, in standard deviations. Its 8 bits then span four standard
# deviations either way, which is best for a Gaussian.
_BURST_STEP = 1 / 32
# A burst's quantization noise, over the power that is received.
BURST_NOISE = _BURST_STEP**2 / 12
# A burst's first byte n states its power, which is `_LOWEST_POWER_DB` + n `_POWER_STEP_DB`.
_LOWEST_POWER_DB = -20.0
_POWER_STEP_DB = 0.75
# This keeps the logarithm finite for a burst of zeros.
_MIN_POWER = 1e-30

# A time of arrival has up to this many bits, which resolve any window far below the noise.
_TIME_BITS = 32
# The time's precision (1 / variance) is sent in this many bits, in whole dB.
_PRECISION_BITS = 8
# A shorter report than this spends all of its bytes on the time.
_MIN_BYTES_WITH_PRECISION = 3


class Uncompressed:
    """Sends every sample in single precision, which takes 64 bit/s/Hz."""

    def __init__(self, config: EncoderConfig) -> None:
        self._band = config.band
        self._whitening = config.whitening

    def encode(self, samples: np.ndarray) -> bytes:
        return np.asarray(samples, np.complex64).tobytes()

    def decode(self, frame: bytes) -> DecodedTones:
        tones = self._band.to_tones(np.frombuffer(frame, np.complex64))
        return DecodedTones(tones=slice(None), values=tones * self._whitening, noise=1.0)


def burst_samples(capacity: float, band: Band) -> int:
    """Return how many samples of a `Burst` fit in a frame at `capacity`, in bit/s/Hz."""
    # The power takes one byte, and each sample takes two.
    sample_bytes = max(frame_bytes(capacity, band.samples) - 1, 0)
    return min(sample_bytes // 2, band.samples)


class Burst:
    """Sends the first samples of the observation as 8-bit I and Q, with automatic gain control.

    The decoder pads the burst with zeros, and returns every `stride`-th tone of the result. That
    makes the signal periodic in `band.samples / stride` samples, so the caller must choose a stride
    whose period holds the longest lag.
    """

    def __init__(self, config: EncoderConfig, stride: int) -> None:
        band = config.band
        self._band = band
        self._sample_count = burst_samples(config.capacity, band)
        self._tones = np.arange(0, band.samples, stride)
        self._whitening = config.whitening[self._tones]

        # A short burst leaks an interferer into the tones beside it. The leak smooths the noise's
        # spectrum by Fejér's kernel, which is a triangular window on its autocorrelation.
        autocorrelation = band.to_samples(config.whitening.astype(complex) ** -2)
        lags = np.minimum(np.arange(band.samples), np.arange(band.samples, 0, -1))
        triangle = np.maximum(1 - lags / max(self._sample_count, 1), 0)
        self._receiver_noise = band.to_tones(autocorrelation * triangle).real[self._tones]

    def encode(self, samples: np.ndarray) -> bytes:
        components = np.array(samples[: self._sample_count], np.complex64).view(np.float32)
        power_db = 10 * np.log10(2 * np.mean(components.astype(float) ** 2) + _MIN_POWER)
        power_code = int(np.clip(np.rint((power_db - _LOWEST_POWER_DB) / _POWER_STEP_DB), 0, 255))
        step = _BURST_STEP * np.sqrt(_burst_power(power_code) / 2)
        cells = np.floor(components / step).clip(-128, 127)
        return bytes([power_code]) + cells.astype(np.int8).tobytes()

    def decode(self, frame: bytes) -> DecodedTones:
        band = self._band
        power = _burst_power(frame[0])
        cell_centres = np.frombuffer(frame[1:], np.int8) + 0.5
        # The burst is scaled up so that, with its padding, it keeps its mean power.
        scale = _BURST_STEP * np.sqrt(power / 2 * band.samples / self._sample_count)
        padded = np.zeros(band.samples, np.complex64)
        padded[: self._sample_count] = (cell_centres * scale).view(complex)
        noise = (self._receiver_noise + BURST_NOISE * power) * self._whitening**2
        return DecodedTones(
            tones=self._tones,
            values=band.to_tones(padded)[self._tones] * self._whitening,
            noise=noise.astype(np.float32),
            looks=self._sample_count / len(self._tones),
        )


def _burst_power(code: int) -> float:
    """Return the power, over the noise's, that a burst's first byte stands for."""
    return 10 ** ((_LOWEST_POWER_DB + code * _POWER_STEP_DB) / 10)


class Slice:
    """Sends a narrow slice of the band, from the tone `start` on.

    `codec` is a codec for a band as narrow as the slice, and `whitening`, `(tones of the slice,)`,
    is the factor that this codec applies to the tones.
    """

    def __init__(
        self, config: EncoderConfig, start: int, codec: SiteCodec, whitening: np.ndarray
    ) -> None:
        self._band = config.band
        self._codec = codec
        self._tones = start + np.arange(len(whitening))
        # Only this band's transform is used, so its bandwidth and its bins do not matter.
        self._narrow_band = Band(samples=len(whitening), bandwidth_hz=1.0, bins=1)
        # After this scale and the narrow codec's own whitening, each tone's noise has a power of 1.
        self._scale = config.whitening[self._tones] / whitening

    def encode(self, samples: np.ndarray) -> bytes:
        tones = self._band.to_tones(samples)[self._tones] * self._scale
        return self._codec.encode(self._narrow_band.to_samples(tones))

    def decode(self, frame: bytes) -> DecodedTones:
        decoded = self._codec.decode(frame)
        return decoded._replace(tones=self._tones[decoded.tones])


class ArrivalTime:
    """Sends a site's own estimate of its range and, if there is room, of that range's precision.

    This is the link of two-step localization. The range lies within `window_m`, and the link
    carries `bits` for each observation.
    """

    def __init__(self, window_m: tuple[float, float], bits: float) -> None:
        low_m, high_m = window_m
        self._low_m = low_m
        self._span_m = high_m - low_m
        self._bytes = min(int(bits), _TIME_BITS + _PRECISION_BITS) // 8
        self._precision_bits = _PRECISION_BITS if self._bytes >= _MIN_BYTES_WITH_PRECISION else 0
        # The window is cut into this many equal cells.
        self.cells = 2 ** (8 * self._bytes - self._precision_bits)

    @property
    def variance_m2(self) -> float:
        """The variance that quantization adds to a range."""
        return (self._span_m / self.cells) ** 2 / 12

    def encode(self, range_m: float, precision: float) -> bytes:
        """Return the report of a range, in m, and of its inverse variance, in 1/m^2."""
        position = (range_m - self._low_m) / self._span_m * self.cells
        cell = int(np.clip(position, 0, self.cells - 1))
        precision_db = np.rint(10 * np.log10(precision * self._span_m**2))
        precision_code = int(np.clip(precision_db, 0, 2**self._precision_bits - 1))
        report = (cell << self._precision_bits) | precision_code
        return report.to_bytes(self._bytes, "little")

    def decode(self, frame: bytes) -> tuple[float, float]:
        """Return the range, in m, and its variance, in m^2, which includes the quantization's.

        If the report has no room for the precision, the variance is the quantization's alone.
        """
        cell, precision_db = divmod(int.from_bytes(frame, "little"), 2**self._precision_bits)
        range_m = self._low_m + (cell + 0.5) * self._span_m / self.cells
        variance_m2 = self.variance_m2
        if self._precision_bits:
            variance_m2 += self._span_m**2 / 10 ** (precision_db / 10)
        return range_m, variance_m2
