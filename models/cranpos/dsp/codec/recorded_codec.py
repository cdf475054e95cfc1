"""The codec of a design for real recordings, which have any scale and any spectrum.

A receiver has gain control and hears carriers, so its tones are not those that the design expects.
Each bin of each frame is therefore first brought to the expected power, and its carriers are
limited. The centre whitens what it gets, so no scale factor is sent. All frames have one size.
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
# The power is measured this many times. Each round can raise it by `_MAX_TONE_POWER` times the
# part of the bin that a strong signal fills.
_MEASURING_ROUNDS = 3
# A tone that decodes to 0 is given this value, since 0 means that it was not sent.
_FAINTEST_TONE = np.float32(1e-6)


class RecordedCodec(TransformCodec):
    """The codec of one site's recording, frame by frame.

    Every frame is scaled to the same power, so a fixed quantizer is treated as an adaptive one.
    """

    def __init__(self, sender: EncoderConfig) -> None:
        super().__init__(sender._replace(links=replace(sender.links, adaptive=True)))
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

        It is None where there is nothing to send.
        """
        values = self.equalize(tones)
        if values is None:
            return None
        return self.frame_with_body(
            self._encode_body(values * np.sqrt(self._expected_power), _LEVEL)
        )

    def decode_frame(self, frame: bytes) -> np.ndarray:
        """Return all tones of the band, in complex64: 0 if not sent, and else of about power 1."""
        with as_input_error(f"a frame of site {self.name!r} is no valid code", AssertionError):
            decoded = self.decode(frame)
        # The decoder's noise includes the receiver's, of power 1, which the expected power has too.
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
        """Return the forwarded ones of the band's `tones`, scaled to a power of 1 in each bin.

        It is None if the receiver gave only zeros there, or any number that is not finite.
        """
        sent = self._sent_of_measured
        values = tones[self._measured_tones]
        power = np.square(values.real, dtype=float) + np.square(values.imag, dtype=float)
        is_present = power > 0
        if not np.isfinite(power.sum()) or not is_present[sent].any():
            return None
        # A missing tone then adds nothing to a sum of logarithms, and is no divisor of 0.
        power[~is_present] = 1

        bin_power = np.repeat(self._bin_power(power, is_present), self._measured_counts)
        power_gain = 1 / np.maximum(bin_power, power / _MAX_TONE_POWER)[sent]
        scaled_power = power_gain * power[sent]
        power_gain /= np.mean(scaled_power[is_present[sent]])
        return (values[sent] * np.sqrt(power_gain)).astype(np.complex64)

    def _bin_power(self, power: np.ndarray, is_present: np.ndarray) -> np.ndarray:
        """Return each measured bin's mean power, with its carriers limited: a winsorized mean."""
        present_counts = np.maximum(np.add.reduceat(is_present, self._bin_starts, dtype=int), 1)

        def mean_in_bins(per_tone: np.ndarray) -> np.ndarray:
            return np.add.reduceat(per_tone, self._bin_starts) / present_counts

        # A carrier hardly moves the geometric mean, which for Gaussian tones is the power over
        # e to Euler's constant.
        bin_power = np.exp(mean_in_bins(np.log(power)) + np.euler_gamma)
        for _ in range(_MEASURING_ROUNDS):
            limit = np.repeat(_MAX_TONE_POWER * bin_power, self._measured_counts)
            bin_power = mean_in_bins(np.minimum(power, limit) * is_present)
        return bin_power

    def _require_enough_tones(self, links: Links, allocation: Allocation) -> None:
        """Raise an `InputError` if a frame has no tone at all. A fix can span many frames."""
        if not self.kept_counts.any():
            raise InputError(
                f"the design gives site {self.name!r} none of a frame's {self.band.samples:,} "
                "tones. Raise its capacity or recordings.frame_s, and solve again."
            )
