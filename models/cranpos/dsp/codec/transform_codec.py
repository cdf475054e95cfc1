"""The transform codec that follows a design. docs/explanation/simulation.md gives its frame.

A site encodes one observation in five steps:

1. Transform the samples to tones, and keep the design's share of each bin.
2. Measure the signal's *level*, which is its SNR in the best bin, and scale the tones by it.
3. Mix the tones in groups that share a quantizer (`tone_groups`).
4. Quantize each group with the step that gives the design's quantization noise
   (`uniform_quantizers`).
5. Range-code the symbols (`range_coding`).

A real quantizer needs more bits than the design's ideal one. So the site scales all quantization
noise by one factor, the *back-off*, until the frame fits its link. An adaptive quantizer may also
lower the noise, to fill the frame. The level and the back-off are sent as one byte each, and the
decoder works out every step from them. So a change to any number here makes saved files unreadable.

An *adaptive* quantizer's noise follows the received power. A fixed one's does not depend on the
level, before the back-off.
"""

import binascii
from bisect import bisect_left
from functools import cached_property

import numpy as np

from cranpos.dsp.codec.interface import EncoderConfig
from cranpos.dsp.codec.range_coding import SymbolRun, range_decode, range_encode
from cranpos.dsp.codec.tone_groups import ToneGroups
from cranpos.dsp.codec.uniform_quantizers import (
    DROPPED,
    nearest_quantizer,
    rate_and_noise,
    uniform_quantizer,
)
from cranpos.errors import InputError
from cranpos.physics.allocation import Allocation
from cranpos.physics.band import MIN_FRAME_BYTES, DecodedTones, frame_bytes
from cranpos.physics.links import Links

# After its checksum, a frame has one byte for the level and one for the back-off.
_HEADER_BYTES = 2
# In a frame of up to this many bytes, the checksum has one byte in place of two.
_MAX_SHORT_FRAME_BYTES = 128

# The levels span an SNR of -40 to 151 dB.
_LOWEST_LEVEL_DB = -40.0
_LEVEL_STEP_DB = 0.75
_HIGHEST_LEVEL = 255
# A measured SNR can be negative, so it is raised to this value before its logarithm is taken.
_MIN_SNR = 1e-30

# This back-off leaves the quantization noise as it was designed.
_NO_BACK_OFF = 80
# This back-off drops every tone, so its frame always fits.
_SILENCE = 255
# For each back-off, the natural logarithm of the factor on the quantization noise. Its steps are
# 0.15 dB near `_NO_BACK_OFF`, and wider further out.
_LOG_NOISE_FACTOR = np.append(1.4 * np.sinh((np.arange(_SILENCE) - _NO_BACK_OFF) / 40), np.inf)

# A dropped bin's log noise ratio is minus infinity. This value replaces it, so that the arithmetic
# on it stays finite.
_MIN_LOG_NOISE_RATIO = -1e9
# Rounding shares to whole tones may lose this fraction of the information. With a larger loss, the
# design's error bound would be off by over 10%.
_MAX_ROUNDING_LOSS = 0.2
# A message leaves out the shares that are under this fraction of a site's largest.
_NEGLIGIBLE_SHARE = 1e-3


class TransformCodec:
    """The transform codec of one site.

    The constructor raises an `InputError` if the observation is too short to follow the design.

    Attributes
    ----------
    kept_counts
        `(bins,)`: the number of tones that are forwarded in each bin.
    snr_shape
        `(bins,)`: the signal-to-noise ratio over that of the best bin.
    noise_shape
        `(bins,)`: the receiver's noise over its mean.
    log_noise_ratio
        `(bins,)`: the design's ln(Sz / Sq), the receiver's noise over the quantization noise.
    frame_bytes
        The largest frame that the link carries for one observation.
    check_bytes
        The length of a frame's checksum.
    max_code_bytes
        The bytes of a frame that are left for the range code.
    """

    def __init__(self, config: EncoderConfig) -> None:
        links = config.links
        self.name = config.name
        self.band = config.band
        self.kept_counts = config.kept_counts
        self._seed = config.site_index
        self._is_adaptive = links.adaptive
        self._nests_tones = links.nests_tones

        # The config's links and allocation have one row, which is this site's.
        snr = links.snr[0]
        self.snr_shape = snr / snr.max()
        self.noise_shape = links.noise[0] / links.noise[0].mean()
        self.log_noise_ratio = config.allocation.log_noise_ratio[0]
        self._peak_power = 1 + links.peak_gain[0] * snr

        self.frame_bytes = frame_bytes(config.capacity, self.band.samples)
        self.check_bytes = 2 if self.frame_bytes > _MAX_SHORT_FRAME_BYTES else 1
        self.max_code_bytes = self.frame_bytes - self.check_bytes - _HEADER_BYTES

        self._groups_by_level: dict[int, ToneGroups] = {}
        self._bits_by_header: dict[tuple[int, int], float] = {}
        self._require_enough_tones(links, config.allocation)

    def encode(self, samples: np.ndarray) -> bytes:
        """Return the frame of `samples`, `(samples,)`, whose noise has a mean power of 1."""
        tones = self.band.to_tones(np.asarray(samples, np.complex64))
        values = tones[self.tones] * self._per_kept_tone(self.noise_shape**-0.5)
        components = values.view(np.float32)
        energy = np.einsum("i,i->", components, components, dtype=float)
        signal_energy = energy - len(values)  # The noise adds 1 to each tone.
        level = self.level_of(signal_energy / (self.kept_counts @ self.snr_shape))
        body = self._encode_body(values, level)
        return self._checksum(body) + body

    def decode(self, frame: bytes) -> DecodedTones:
        """Return the tones of a frame, or raise an `InputError` if it is damaged."""
        body = frame[self.check_bytes :]
        if len(body) < _HEADER_BYTES or not self._has_valid_checksum(frame):
            raise InputError(
                f"the bit stream of site {self.name!r} is truncated or damaged: "
                "its checksum is wrong"
            )
        level, back_off = body[:_HEADER_BYTES]
        groups = self.groups(level)
        indices = self.quantizer_indices(level, back_off)
        sent_groups = np.flatnonzero(indices != DROPPED)
        quantizers = [uniform_quantizer(index) for index in indices[sent_groups].tolist()]
        counts = (2 * groups.tone_counts[sent_groups]).tolist()
        symbols = range_decode(body[_HEADER_BYTES:], quantizers, counts)

        # A group that was dropped decodes to zeros, with infinite noise.
        numbers = [np.zeros(2 * count, dtype=np.float32) for count in groups.tone_counts]
        noise = np.full(len(indices), np.inf)
        for group, quantizer, group_symbols in zip(sent_groups, quantizers, symbols, strict=True):
            numbers[group], noise[group] = quantizer.dequantize(group_symbols)

        power = self.unit_power(level)
        return DecodedTones(
            tones=self.tones,
            values=groups.unmix(numbers) * self._per_kept_tone(np.sqrt(power / 2)),
            noise=self._per_kept_tone(1 + power * noise[groups.of_bin]),
        )

    @cached_property
    def tones(self) -> np.ndarray | slice:
        """The indices of the forwarded tones in the band."""
        if self.kept_counts.sum() == self.band.samples:
            return slice(None)
        if self._nests_tones:
            return self.band.nested_tones(self.kept_counts)
        return self.band.jittered_tones(self.kept_counts, self._seed)

    def level_of(self, snr: float) -> int:
        """Return the level, 0 to 255, that stands for this linear SNR in the best bin."""
        snr_db = 10 * np.log10(max(snr, _MIN_SNR))
        level = np.rint((snr_db - _LOWEST_LEVEL_DB) / _LEVEL_STEP_DB)
        return int(np.clip(level, 0, _HIGHEST_LEVEL))

    def power_at_level(self, level: int) -> np.ndarray:
        """Return each bin's power of signal and noise over its noise, `(bins,)`, at a level."""
        snr_db = _LOWEST_LEVEL_DB + level * _LEVEL_STEP_DB
        return 1 + self.snr_shape * 10 ** (snr_db / 10)

    def unit_power(self, level: int) -> np.ndarray:
        """Return the power, `(bins,)`, that the encoder divides each bin by before quantizing.

        Like `power_at_level`, it is in units of the receiver's noise.
        """
        return self.power_at_level(level) * self.groups(level).stretch

    def groups(self, level: int) -> ToneGroups:
        """Return the groups of tones that share a quantizer at a level."""
        # An adaptive quantizer keeps the design's ratio of noise to power, whatever the level.
        key = 0 if self._is_adaptive else level
        if key not in self._groups_by_level:
            power = self._peak_power if self._is_adaptive else self.power_at_level(level)
            log_noise = -np.maximum(self.log_noise_ratio, _MIN_LOG_NOISE_RATIO) - np.log(power)
            self._groups_by_level[key] = ToneGroups(self.kept_counts, log_noise)
        return self._groups_by_level[key]

    def quantizer_indices(self, level: int, back_off: int) -> np.ndarray:
        """Return the index of each group's quantizer in `STEPS`, `(groups,)`, or `DROPPED`."""
        return nearest_quantizer(_LOG_NOISE_FACTOR[back_off] + self.groups(level).log_noise)

    def smallest_back_off(self, level: int, excess_bits: float = 0.0) -> int:
        """Return the smallest back-off at which the expected code, plus `excess_bits`, fits."""

        def fits(back_off: int) -> bool:
            return self._expected_bits(level, back_off) + excess_bits <= 8 * self.max_code_bytes

        lowest = 0 if self._is_adaptive else _NO_BACK_OFF
        # A code never grows with the back-off. If none fits, the result is `_SILENCE`.
        return bisect_left(range(_SILENCE), True, lo=lowest, key=fits)

    def _expected_bits(self, level: int, back_off: int) -> float:
        """Return the mean length of the range code, for Gaussian tones at this level."""
        header = (level, back_off)
        if header not in self._bits_by_header:
            bits_per_tone = rate_and_noise().bits[self.quantizer_indices(level, back_off)]
            self._bits_by_header[header] = float(self.groups(level).tone_counts @ bits_per_tone)
        return self._bits_by_header[header]

    def _encode_body(self, values: np.ndarray, level: int) -> bytes:
        """Return a frame without its checksum.

        `values` are the forwarded tones, in complex64, and their power is `power_at_level(level)`.
        """
        # The real and the imaginary parts each get a variance of 1.
        scale = self._per_kept_tone(np.sqrt(2 / self.unit_power(level)))
        numbers = self.groups(level).mix(values * scale)

        # The first back-off is chosen for the expected length of the code. It is then corrected
        # once, by how much the actual symbols exceed that length.
        back_off = self.smallest_back_off(level)
        runs = self._quantize(numbers, level, back_off)
        code_bits = sum(run.quantizer.code_bits(run.symbols) for run in runs)
        corrected = self.smallest_back_off(level, code_bits - self._expected_bits(level, back_off))
        if corrected != back_off:
            back_off = corrected
            runs = self._quantize(numbers, level, back_off)

        code = range_encode(runs, self.max_code_bytes)
        # The loop ends at `_SILENCE` at the latest, whose code is empty.
        while code is None:
            back_off += 1
            code = range_encode(self._quantize(numbers, level, back_off), self.max_code_bytes)
        return bytes([level, back_off]) + code

    def _quantize(self, numbers: list[np.ndarray], level: int, back_off: int) -> list[SymbolRun]:
        """Return the symbols of each group that is not dropped."""
        runs = []
        indices = self.quantizer_indices(level, back_off).tolist()
        for index, group_numbers in zip(indices, numbers, strict=True):
            if index != DROPPED:
                quantizer = uniform_quantizer(index)
                runs.append(SymbolRun(quantizer, quantizer.quantize(group_numbers)))
        return runs

    def _per_kept_tone(self, per_bin: np.ndarray) -> np.ndarray:
        """Repeat each bin's value for its forwarded tones, in single precision."""
        return np.repeat(per_bin.astype(np.float32), self.kept_counts)

    def _checksum(self, body: bytes) -> bytes:
        """Return the CRC-16/CCITT of the body's length and the body, or only its high byte."""
        crc = binascii.crc_hqx(len(body).to_bytes(4) + body, 0xFFFF)
        return crc.to_bytes(2)[: self.check_bytes]

    def _has_valid_checksum(self, frame: bytes) -> bool:
        return frame[: self.check_bytes] == self._checksum(frame[self.check_bytes :])

    def _require_enough_tones(self, links: Links, allocation: Allocation) -> None:
        """Raise an `InputError` if the observation is too short to follow the design."""
        band = self.band
        rounded = allocation._replace(share=(self.kept_counts / band.tones_per_bin)[None])
        designed_information = links.information(allocation)[0]
        if links.information(rounded)[0] < (1 - _MAX_ROUNDING_LOSS) * designed_information:
            share = allocation.share[0]
            narrowest = share[share > _NEGLIGIBLE_SHARE * share.max()].min()
            raise InputError(
                f"the signal's {band.samples:,} samples are too few for the design's narrowest "
                f"share: site {self.name!r} forwards {narrowest:.3g} of a bin of "
                f"{band.samples / band.bins:.3g} samples. Raise signal.duration_s, and solve again."
            )
        if self.frame_bytes < MIN_FRAME_BYTES:
            raise InputError(
                f"the signal's {band.samples:,} samples are too few for the share of site "
                f"{self.name!r}: its frame holds {self.frame_bytes} bytes, and needs "
                f"{MIN_FRAME_BYTES}. Raise signal.duration_s or its capacity."
            )
