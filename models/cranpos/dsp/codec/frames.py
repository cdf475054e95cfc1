"""The codec that follows a design. docs/simulation.md gives the frame's layout.

A site transforms its samples, keeps its share of each bin, and picks the step that gives the design's
quantization noise at the signal level that it measures. A real quantizer needs more bits than an ideal one, so the
site then scales all of that noise by one factor, the back-off, until the frame fits. An adaptive one also fills it.
"""

import binascii
from bisect import bisect_left
from functools import cached_property

import numpy as np

from cranpos.dsp.codec.quantizer import Sender
from cranpos.dsp.codec.range_coding import pack, unpack
from cranpos.dsp.codec.tone_groups import Groups
from cranpos.dsp.codec.uniform import DROPPED, Uniform, performance, quantizer, rung_for
from cranpos.errors import InputError
from cranpos.physics.band import LEAST_FRAME_BYTES, Decoded, frame_bytes
from cranpos.physics.links import Allocation, Links

_LEVEL_STEP_DB, _LEAST_LEVEL_DB = 0.75, -40.0  # One byte then spans -40 to 151 dB of SNR.
# ln of the factor on the quantization noise: 0.15 dB steps near 0, wider ones further out, and at last silence.
_NO_BACK_OFF = 80
_BACK_OFF = np.append(1.4 * np.sinh((np.arange(255) - _NO_BACK_OFF) / 40), np.inf)
_SHORT_FRAME = 128  # bytes. Up to here, one byte of checksum does.
# Of information, to whole tones. Past it, the bound would be off by over 10%.
_MOST_ROUNDING_LOSS = 0.2

_Runs = list[tuple[Uniform, np.ndarray]]


class Codec:
    """The transform codec of one site."""

    def __init__(self, sender: Sender) -> None:
        self.name, self.seed, band, links, allocation, capacity = sender[:6]
        self.band, self.adaptive, self.nested = band, links.adaptive, links.nests_tones
        self.kept = sender.kept
        self.snr, self.log_noise_ratio = (
            links.snr[0] / links.snr[0].max(),
            allocation.log_noise_ratio[0],
        )
        self.peak_power = 1 + links.peak_gain[0] * links.snr[0]
        self.noise = links.noise[0] / links.noise[0].mean()
        self.frame_bytes = frame_bytes(capacity, band.samples)
        self.check_bytes = 1 + (self.frame_bytes > _SHORT_FRAME)
        # The other two hold the level and the back-off.
        self.room = self.frame_bytes - self.check_bytes - 2
        self._groups: dict[int, Groups] = {}
        self._bits: dict[tuple[int, int], float] = {}
        self._check(links, allocation)

    def _check(self, links: Links, allocation: Allocation) -> None:
        band, share = self.band, allocation.share[0]
        rounded = Allocation((self.kept / band.counts)[None], allocation.log_noise_ratio)
        if (
            links.information(rounded)[0]
            < (1 - _MOST_ROUNDING_LOSS) * links.information(allocation)[0]
        ):
            narrowest = share[share > 1e-3 * share.max()].min()
            raise InputError(
                f"the signal's {band.samples:,} samples are too few for the design's narrowest share: site "
                f"{self.name!r} forwards {narrowest:.3g} of a bin of {band.samples / band.bins:.3g} samples. "
                "Raise signal.duration_s, and solve again."
            )
        if self.frame_bytes < LEAST_FRAME_BYTES:
            raise InputError(
                f"the signal's {band.samples:,} samples are too few for the share of site {self.name!r}: its frame "
                f"holds {self.frame_bytes} bytes, and needs {LEAST_FRAME_BYTES}. Raise signal.duration_s or its "
                "capacity."
            )

    @cached_property
    def tones(self) -> np.ndarray | slice:
        if self.kept.sum() == self.band.samples:
            return slice(None)
        return (
            self.band.nested_tones(self.kept)
            if self.nested
            else self.band.kept_tones(self.kept, self.seed)
        )

    def power(self, level: int) -> np.ndarray:
        """`(bins,)`: signal and noise, over noise, at a level from a frame's header."""
        return 1 + self.snr * 10 ** ((_LEAST_LEVEL_DB + level * _LEVEL_STEP_DB) / 10)

    def level_of(self, snr: float) -> int:
        """The header's code for a signal-to-noise ratio in the best bin."""
        return int(
            np.clip(
                np.rint((10 * np.log10(max(snr, 1e-30)) - _LEAST_LEVEL_DB) / _LEVEL_STEP_DB), 0, 255
            )
        )

    def groups(self, level: int) -> Groups:
        key = 0 if self.adaptive else level
        if key not in self._groups:
            power = self.peak_power if self.adaptive else self.power(level)
            self._groups[key] = Groups(
                self.kept, -np.maximum(self.log_noise_ratio, -1e9) - np.log(power)
            )
        return self._groups[key]

    def rungs(self, level: int, back_off: int) -> np.ndarray:
        """`(groups,)`: which quantizer each group uses."""
        return rung_for(_BACK_OFF[back_off] + self.groups(level).log_noise)

    def unit_power(self, level: int) -> np.ndarray:
        """`(bins,)`: the power, over noise, that a quantizer sees as 1."""
        return self.power(level) * self.groups(level).stretch

    def _expected_bits(self, level: int, back_off: int) -> float:
        if (key := (level, back_off)) not in self._bits:
            self._bits[key] = float(
                self.groups(level).tones @ performance()[0][self.rungs(level, back_off)]
            )
        return self._bits[key]

    def least_back_off(self, level: int, excess_bits: float = 0.0) -> int:
        """The first back-off at which the frame fits, if it is `excess_bits` longer than expected."""

        def fits(back_off: int) -> bool:
            return self._expected_bits(level, back_off) + excess_bits <= 8 * self.room

        lowest = 0 if self.adaptive else _NO_BACK_OFF
        silence = len(_BACK_OFF) - 1
        return bisect_left(range(silence), True, lo=lowest, key=fits)

    def _each(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values.astype(np.float32), self.kept)

    def _quantized(self, numbers: list[np.ndarray], level: int, back_off: int) -> _Runs:
        rungs = self.rungs(level, back_off).tolist()
        sent = (
            (quantizer(rung), own)
            for rung, own in zip(rungs, numbers, strict=True)
            if rung != DROPPED
        )
        return [(q, q.symbols(own)) for q, own in sent]

    def _checksum(self, body: bytes) -> bytes:
        return binascii.crc_hqx(len(body).to_bytes(4) + body, 0xFFFF).to_bytes(2)[
            : self.check_bytes
        ]

    def encode(self, samples: np.ndarray) -> bytes:
        values = self.band.to_tones(np.asarray(samples, np.complex64))[self.tones] * self._each(
            self.noise**-0.5
        )
        numbers = values.view(np.float32)
        heard = np.einsum("i,i->", numbers, numbers, dtype=float) - len(values)
        return self.encode_tones(values, self.level_of(heard / (self.kept @ self.snr)))

    def encode_tones(self, values: np.ndarray, level: int) -> bytes:
        """`values` are the forwarded tones, complex64, with the `power` of this level."""
        mixed = self.groups(level).mix(values * self._each(np.sqrt(2 / self.unit_power(level))))
        back_off = self.least_back_off(level)
        runs = self._quantized(mixed, level, back_off)
        spent = sum(float(q.bits.take(symbols).sum(dtype=float)) for q, symbols in runs)
        if (
            better := self.least_back_off(level, spent - self._expected_bits(level, back_off))
        ) != back_off:
            back_off, runs = better, self._quantized(mixed, level, better)
        while (payload := pack(runs, self.room)) is None:
            back_off += 1
            runs = self._quantized(mixed, level, back_off)
        body = bytes([level, back_off]) + payload
        return self._checksum(body) + body

    def decode(self, frame: bytes) -> Decoded:
        body = frame[self.check_bytes :]
        if len(body) < 2 or self._checksum(body) != frame[: self.check_bytes]:
            raise InputError(
                f"the bit stream of site {self.name!r} is truncated or damaged: its checksum is wrong"
            )
        groups, rungs, power = (
            self.groups(body[0]),
            self.rungs(body[0], body[1]),
            self.unit_power(body[0]),
        )
        numbers, noise = (
            [np.zeros(2 * tones, dtype=np.float32) for tones in groups.tones],
            np.full(len(rungs), np.inf),
        )
        sent = np.flatnonzero(rungs != DROPPED).tolist()
        runs = [(quantizer(int(rungs[group])), len(numbers[group])) for group in sent]
        for group, (q, _), symbols in zip(sent, runs, unpack(body[2:], runs), strict=True):
            numbers[group], noise[group] = q.restored(symbols)
        values = groups.unmix(numbers) * self._each(np.sqrt(power / 2))
        return Decoded(self.tones, values, self._each(1 + power * noise[groups.of_bin]))
