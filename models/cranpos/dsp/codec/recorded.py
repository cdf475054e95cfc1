"""The codec of a design, for real recordings: any scale, any spectrum, and frames of one size.

A receiver has gain control and hears carriers, so its tones are not those that the design expects. Each frame's bins
are therefore brought to the expected power first. The centre whitens what it gets, so no scale factor is sent.
"""

from dataclasses import replace

import numpy as np

from cranpos.dsp.codec.frames import Codec
from cranpos.dsp.codec.quantizer import Sender
from cranpos.errors import InputError, as_input_error
from cranpos.physics.links import Allocation, Links

_LEVEL = 0  # The bins are scaled to whatever the header's level stands for, so any level does.
_LIMIT = 8.0  # On a tone's power, over its bin's. One Gaussian tone in 3,000 is above it.
# Tones of a bin. Scaled by its own power, a lone tone would keep nothing but its phase.
_LEAST_MEASURED = 16
# Each raises a bin's level by up to `_LIMIT` times the part of it that a strong signal fills.
_ROUNDS = 3
# Stands for a tone that was sent as 0, since 0 means that it was not sent.
_FAINTEST = np.float32(1e-6)


class RecordedCodec(Codec):
    """Both quantizers are the same one here, since every frame has the power that the design is sized for."""

    def __init__(self, sender: Sender) -> None:
        super().__init__(sender._replace(links=replace(sender.links, adaptive=True)))
        band = self.band
        measured = np.where(self.kept > 0, np.maximum(self.kept, _LEAST_MEASURED), 0).clip(
            max=band.counts
        )
        self._measured, self._counts = band.nested_tones(measured), measured[measured > 0]
        self._starts = np.cumsum(self._counts) - self._counts
        self._sent = self._measured.searchsorted(np.arange(band.samples)[self.tones])
        self._power = self._each(self.power(_LEVEL))

    def _check(self, links: Links, allocation: Allocation) -> None:
        if not self.kept.any():
            raise InputError(
                f"the design gives site {self.name!r} none of a frame's {self.band.samples:,} tones. "
                "Raise its capacity or recordings.frame_s, and solve again."
            )

    def levelled(self, tones: np.ndarray) -> np.ndarray | None:
        """The forwarded ones of `(tones,)`, with a power of 1 in each bin. None where the receiver gave none."""
        values = tones[self._measured]
        power = np.square(values.real, dtype=float) + np.square(values.imag, dtype=float)
        heard = power > 0
        if not (np.isfinite(power.sum()) and heard[self._sent].any()):
            return None

        def bin_mean(each: np.ndarray) -> np.ndarray:
            return np.add.reduceat(each, self._starts) / present

        present = np.maximum(np.add.reduceat(heard, self._starts, dtype=int), 1)
        power[~heard] = 1
        # A carrier hardly moves the geometric mean, and that of Gaussian tones is their power over e^gamma.
        level = np.exp(bin_mean(np.log(power)) + np.euler_gamma)
        for _ in range(_ROUNDS):
            level = bin_mean(np.minimum(power, np.repeat(_LIMIT * level, self._counts)) * heard)
        gain = 1 / np.maximum(np.repeat(level, self._counts), power / _LIMIT)[self._sent]
        gain /= np.mean((gain * power[self._sent])[heard[self._sent]])
        return (values[self._sent] * np.sqrt(gain)).astype(np.complex64)

    def encode_frame(self, tones: np.ndarray) -> bytes | None:
        """Exactly `frame_bytes` of them, from `(tones,)` on any scale. None where there is nothing to send."""
        if (values := self.levelled(tones)) is None:
            return None
        return self.sealed(
            self.encode_tones(values * np.sqrt(self._power), _LEVEL)[self.check_bytes :]
        )

    def sealed(self, body: bytes) -> bytes:
        """Padded, and with its checksum. The range decoder takes missing bytes for zeros, so these change nothing."""
        body = body.ljust(self.frame_bytes - self.check_bytes, b"\0")
        return self._checksum(body) + body

    def is_whole(self, frame: bytes) -> bool:
        body = frame[self.check_bytes :]
        return body[0] == _LEVEL and self._checksum(body) == frame[: self.check_bytes]

    def decode_frame(self, frame: bytes) -> np.ndarray:
        """`(tones,)`, complex64: 0 where a tone was not sent, and with a power of about 1 elsewhere."""
        with as_input_error(f"a frame of site {self.name!r} is no valid code", AssertionError):
            decoded = self.decode(frame)
        values = decoded.values / np.sqrt(self._power + decoded.noise - 1)
        values[(values == 0) & np.isfinite(decoded.noise)] = _FAINTEST
        tones = np.zeros(self.band.samples, np.complex64)
        tones[self.tones] = values
        return tones
