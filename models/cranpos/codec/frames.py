"""The codec that follows a design. docs/simulation.md gives the frame's layout.

A site transforms its samples, keeps its share of each bin, and picks the step that gives the design's
quantization noise at the signal level that it measures. If the frame is then over capacity, as a real
quantizer's can be, it raises all of that noise by one factor until the frame fits.
"""

import binascii
import struct
from functools import cached_property
from itertools import pairwise

import numpy as np

from cranpos.codec.quantizer import DROPPED, entropy_library, performance, quantizer, rung_for
from cranpos.errors import InputError
from cranpos.links.band import Band, Decoded
from cranpos.links.spectra import Allocation, Links

_SETTINGS = struct.Struct("<HB")  # Signal level, and back-off.
_LEVEL_STEP_DB, _LEAST_LEVEL_DB = 0.01, -60.0
# ln of the factor on the quantization noise: 0.1 dB steps at first, wider later, and at last silence.
_BACK_OFF = np.append(np.expm1(np.arange(255) / 70) * 1.6, np.inf)
_WORD_BYTES = 4
_MOST_ROUNDING_LOSS = 0.05


class Codec:
    """For one site. Samples are scaled by its mean noise density, so that single precision holds them."""

    def __init__(self, name: str, band: Band, links: Links, allocation: Allocation, capacity: float) -> None:
        self.name, self.band = name, band
        self.kept = band.kept_counts(allocation.share[0])
        self.snr, self.fineness = links.snr[0] / links.snr[0].max(), allocation.fineness[0]
        self.noise = links.noise[0] / links.noise[0].mean()
        self.frame_bytes = int(capacity * band.samples / 8)
        self.length_bytes = max((self.frame_bytes.bit_length() + 7) // 8, 1)
        self.header_bytes = 2 + self.length_bytes + _SETTINGS.size
        self.check(links, allocation)

    def check(self, links: Links, allocation: Allocation) -> None:
        band, share = self.band, allocation.share[0]
        rounded = Allocation((self.kept / band.counts)[None], allocation.fineness)
        least = self.header_bytes + 2 * _WORD_BYTES
        if links.information(rounded)[0] < (1 - _MOST_ROUNDING_LOSS) * links.information(allocation)[0]:
            narrowest = share[share > 1e-3 * share.max()].min()
            raise InputError(
                f"the signal's {band.samples:,} samples are too few for the design's narrowest share: site "
                f"{self.name!r} forwards {narrowest:.3g} of a bin of {band.samples / band.bins:.3g} samples. "
                "Raise signal.duration_s, and solve again."
            )
        if self.frame_bytes < least:
            raise InputError(
                f"the signal's {band.samples:,} samples are too few for the share of site {self.name!r}: its frame "
                f"holds {self.frame_bytes} bytes, and needs {least}. Raise signal.duration_s or its capacity."
            )

    @cached_property
    def tones(self) -> np.ndarray | slice:
        return slice(None) if self.kept.sum() == self.band.samples else self.band.kept_tones(self.kept)

    def power(self, level: int) -> np.ndarray:
        """`(bins,)`: signal and noise, over noise, at a level from a frame's header."""
        return 1 + self.snr * 10 ** ((_LEAST_LEVEL_DB + level * _LEVEL_STEP_DB) / 10)

    def level_of(self, snr: float) -> int:
        """The header's code for a signal-to-noise ratio in the best bin."""
        return int(np.clip(np.rint((10 * np.log10(max(snr, 1e-30)) - _LEAST_LEVEL_DB) / _LEVEL_STEP_DB), 0, 2**16 - 1))

    def rungs(self, level: int, back_off: int) -> np.ndarray:
        """`(bins,)`: which quantizer each bin uses."""
        wanted = _BACK_OFF[back_off] - np.maximum(self.fineness, -1e9) - np.log(self.power(level))
        return np.where(self.kept > 0, rung_for(wanted), DROPPED)

    def least_back_off(self, level: int) -> int:
        """The first back-off at which the expected frame fits."""
        room, low, high = 8 * (self.frame_bytes - self.header_bytes - _WORD_BYTES), -1, len(_BACK_OFF) - 1
        while high - low > 1:
            middle = (low + high) // 2 if low >= 0 else 0
            fits = self.kept @ performance()[0][self.rungs(level, middle)] <= room
            low, high = (low, middle) if fits else (middle, high)
        return high

    def _runs(self, rungs: np.ndarray) -> list[tuple[int, slice]]:
        """Stretches of the forwarded real numbers that share a quantizer."""
        used = self.kept > 0
        rungs, starts = rungs[used], np.append(0, np.cumsum(2 * self.kept[used])).tolist()
        cuts = [0, *(np.flatnonzero(np.diff(rungs)) + 1).tolist(), len(rungs)]
        return [(int(rungs[a]), slice(starts[a], starts[b])) for a, b in pairwise(cuts) if rungs[a] != DROPPED]

    def _each(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values.astype(np.float32), self.kept)

    def encode(self, samples: np.ndarray) -> bytes:
        values = self.band.to_tones(samples)[self.tones] * self._each(self.noise**-0.5)
        numbers = values.view(np.float32)
        heard = np.einsum("i,i->", numbers, numbers, dtype=float) - len(values)
        level = self.level_of(heard / (self.kept @ self.snr))
        values *= self._each(np.sqrt(2 / self.power(level)))
        for back_off in range(self.least_back_off(level), len(_BACK_OFF)):
            encoder = entropy_library().queue.RangeEncoder()
            for rung, run in self._runs(self.rungs(level, back_off)):
                step, most, _, model = quantizer(rung)
                encoder.encode((np.clip(np.rint(numbers[run] / step), -most, most) + most).astype(np.int32), model)
            payload = encoder.get_compressed().astype("<u4").tobytes()
            if self.header_bytes + len(payload) <= self.frame_bytes:
                break
        body = len(payload).to_bytes(self.length_bytes, "little") + _SETTINGS.pack(level, back_off) + payload
        return binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "little") + body

    def decode(self, frame: bytes) -> Decoded:
        expected = self.header_bytes + int.from_bytes(frame[2 : 2 + self.length_bytes], "little")
        if len(frame) < expected:
            raise InputError(f"the bit stream of site {self.name!r} is truncated: {len(frame)} of {expected} bytes")
        if binascii.crc_hqx(frame[2:], 0xFFFF) != int.from_bytes(frame[:2], "little"):
            raise InputError(f"the bit stream of site {self.name!r} is damaged: its checksum does not match")
        level, back_off = _SETTINGS.unpack_from(frame, 2 + self.length_bytes)
        rungs, power = self.rungs(level, back_off), self.power(level)
        decoder = entropy_library().queue.RangeDecoder(
            np.frombuffer(frame[self.header_bytes :], "<u4").astype(np.uint32)
        )
        numbers = np.zeros(2 * self.kept.sum(), dtype=np.float32)
        for rung, run in self._runs(rungs):
            _, _, centroids, model = quantizer(rung)
            numbers[run] = centroids.take(decoder.decode(model, run.stop - run.start))
        values = numbers.view(np.complex64) * self._each(np.sqrt(power / 2))
        return Decoded(self.tones, values, self._each(1 + power * performance()[1][rungs]))
