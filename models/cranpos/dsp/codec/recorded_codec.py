"""The codec of a design for real recordings, which have any scale and any spectrum.

A receiver has gain control and hears carriers, so its tones are not those that the design expects.
Each bin of each frame is therefore first brought to the expected power, and its carriers are
limited. The central unit whitens the tones anyway, so no scale factor is sent. All frames have one
size.

As in `transform_codec`, a frame is a checksum and then a body: a byte for the level, a byte for the
back-off, and the range code. The *level* stands for an SNR, which sets each bin's expected power.
"""

from dataclasses import replace

import numpy as np

from cranpos.dsp.codec.interface import EncoderConfig
from cranpos.dsp.codec.transform_codec import TransformCodec
from cranpos.errors import InputError, as_input_error
from cranpos.physics.allocation import Allocation
from cranpos.physics.links import Links

# The bins are scaled to whatever power the header's level stands for, so any level would do.
_LEVEL = 0
# A tone's power is limited to this multiple of its bin's. One Gaussian tone in 3,000 is above it.
_MAX_TONE_POWER = 8.0
# A bin's power is measured on at least this many tones, even if fewer are sent. A lone tone that
# was scaled by its own power would keep nothing but its phase.
_MIN_MEASURED_TONES = 16
# A bin's winsorized power is refined in this many rounds. If a strong signal fills the fraction f
# of the bin, each round can raise the estimate by a factor of about f * `_MAX_TONE_POWER`.
_MEASURING_ROUNDS = 3
# A tone that decodes to 0 is given this value, since 0 means that it was not sent.
_FAINTEST_TONE = np.float32(1e-6)


class RecordedCodec(TransformCodec):
    """The codec of one site's recording, frame by frame.

    Every frame is scaled to the same power, so a fixed quantizer is treated as an adaptive one.
    """

    def __init__(self, config: EncoderConfig) -> None:
        super().__init__(config._replace(links=replace(config.links, adaptive=True)))
        band = self.band
        counts = np.where(
            self.kept_counts > 0, np.maximum(self.kept_counts, _MIN_MEASURED_TONES), 0
        )
        counts = counts.clip(max=band.tones_per_bin)
        # Tones are nested, so the measured ones include the forwarded ones.
        self._measured_tones = band.nested_tones(counts)
        self._measured_counts = counts[counts > 0]
        self._bin_starts = np.cumsum(self._measured_counts) - self._measured_counts
        forwarded_tones = np.arange(band.samples)[self.tones]
        self._sent_of_measured = self._measured_tones.searchsorted(forwarded_tones)
        self._expected_power = self._per_kept_tone(self.power_at_level(_LEVEL))

    def encode_frame(self, tones: np.ndarray) -> bytes | None:
        """Return a frame of exactly `frame_bytes`, from all `tones` of the band on any scale.

        The result is None if the tones are unusable, as `equalize` defines that.
        """
        values = self.equalize(tones)
        if values is None:
            return None
        body = self._encode_body(values * np.sqrt(self._expected_power), _LEVEL)
        return self.frame_with_body(body)

    def decode_frame(self, frame: bytes) -> np.ndarray:
        """Return all tones of the band, in complex64: 0 if not sent, and else of about power 1.

        Raises an `InputError` if the frame is damaged.
        """
        with as_input_error(f"a frame of site {self.name!r} is no valid code", AssertionError):
            decoded = self.decode(frame)
        # Both terms include the receiver's noise, of power 1, so it is subtracted once.
        values = decoded.values / np.sqrt(self._expected_power + decoded.noise - 1)
        was_sent = np.isfinite(decoded.noise)
        values[was_sent & (values == 0)] = _FAINTEST_TONE
        tones = np.zeros(self.band.samples, np.complex64)
        tones[self.tones] = values
        return tones

    def frame_with_body(self, body: bytes) -> bytes:
        """Return the frame that holds `body`, padded to `frame_bytes` and with its checksum.

        The range decoder takes missing bytes for zeros, so the padding changes nothing.
        """
        padded = body.ljust(self.frame_bytes - self.check_bytes, b"\0")
        return self._checksum(padded) + padded

    def is_undamaged(self, frame: bytes) -> bool:
        """Return whether `frame` has the level and the checksum of an undamaged one."""
        return frame[self.check_bytes] == _LEVEL and self._has_valid_checksum(frame)

    def equalize(self, tones: np.ndarray) -> np.ndarray | None:
        """Pick the forwarded tones from the band's `tones`, and scale each bin to a power of 1.

        The result is None if all forwarded tones are 0, or if any measured tone is not finite.
        """
        sent = self._sent_of_measured
        values = tones[self._measured_tones]
        power = np.square(values.real, dtype=float) + np.square(values.imag, dtype=float)
        is_present = power > 0
        if not np.isfinite(power.sum()) or not is_present[sent].any():
            return None
        # With a power of 1, a missing tone adds nothing to the sum of logarithms in `_bin_power`.
        power[~is_present] = 1

        bin_power = np.repeat(self._bin_power(power, is_present), self._measured_counts)
        power_scale = 1 / np.maximum(bin_power, power / _MAX_TONE_POWER)[sent]
        scaled_power = power_scale * power[sent]
        power_scale /= np.mean(scaled_power[is_present[sent]])
        return (values[sent] * np.sqrt(power_scale)).astype(np.complex64)

    def _bin_power(self, power: np.ndarray, is_present: np.ndarray) -> np.ndarray:
        """Return each measured bin's mean power, with its carriers limited: a winsorized mean."""
        present_counts = np.maximum(np.add.reduceat(is_present, self._bin_starts, dtype=int), 1)

        def mean_in_bins(per_tone: np.ndarray) -> np.ndarray:
            return np.add.reduceat(per_tone, self._bin_starts) / present_counts

        # Start from the geometric mean, which a carrier hardly moves. For Gaussian tones of the
        # power P, the mean of ln |tone|^2 is ln P - gamma, where gamma is Euler's constant.
        bin_power = np.exp(mean_in_bins(np.log(power)) + np.euler_gamma)
        for _ in range(_MEASURING_ROUNDS):
            limit = np.repeat(_MAX_TONE_POWER * bin_power, self._measured_counts)
            bin_power = mean_in_bins(np.minimum(power, limit) * is_present)
        return bin_power

    def _require_enough_tones(self, links: Links, allocation: Allocation) -> None:
        """Raise an `InputError` if a frame has no tone at all.

        This is more lenient than the base class, because a fix can span many short frames.
        """
        if not self.kept_counts.any():
            raise InputError(
                f"the design gives site {self.name!r} none of a frame's {self.band.samples:,} "
                "tones. Raise its capacity or recordings.frame_s, and solve again."
            )
