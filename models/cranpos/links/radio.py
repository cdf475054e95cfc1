"""An O-RAN radio: its grid of resource blocks, its block floating point, and the bytes of its uplink packets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.links.band import frame_bytes
from cranpos.links.spectra import Allocation, Links
from cranpos.scenario.schema import Radio, Scenario

TONES = 12  # in a block
ETHERNET, CHECK, HEADERS, SECTION = 14, 4, 12, 4  # Bytes. The third is eCPRI's and the radio's own.
PACKET, LEAST_PACKET = ETHERNET + HEADERS + CHECK, 64
MOST_EXPONENT, _MOST_IN_A_HEADER = 15, 255  # The format has 4 bits for an exponent, and 8 for a count of blocks.
_MOST_SYMBOLS = 1400  # 100 slots. It limits the size of the search for sections.
_OCCUPIED = 0.984  # Of the band, where the blocks are not given: 273 of them in 100 MHz at 30 kHz.


class Section(NamedTuple):
    """In one symbol, `prbs` resource blocks from `start_prb`, `step` apart."""

    symbol: int
    start_prb: int
    prbs: int
    step: int
    mantissa_bits: int

    @property
    def blocks(self) -> np.ndarray:
        return self.start_prb + self.step * np.arange(self.prbs)


Sections = tuple[Section, ...]


def block_bytes(width: int) -> int:
    return 1 + 3 * width  # An exponent, and 24 mantissas of `width` bits.


def compress(blocks: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """`(blocks, 24)` real numbers as an exponent for each block, and signed mantissas that are shifted right by it."""
    most = 2 ** (width - 1)
    peak = np.maximum(np.abs(blocks).max(axis=1) * (1 + 1e-6) / most, 1)
    exponent = np.minimum(np.ceil(np.log2(peak)), MOST_EXPONENT).astype(int)
    return exponent, np.floor(blocks / 2.0 ** exponent[:, None]).clip(-most, most - 1).astype(int)


def expand(exponent: np.ndarray, mantissas: np.ndarray) -> np.ndarray:
    return (mantissas + 0.5) * 2.0 ** exponent[:, None]


@cache
def noise_of(width: int) -> float:
    """The format's noise over its input's power, for Gaussian tones at any level."""
    random = np.random.default_rng(0)
    level = 2.0 ** (width + 2 + np.linspace(0, 1, 4000, endpoint=False))[:, None]
    tones = random.standard_normal((len(level), 2 * TONES))
    found = expand(*compress(tones * level, width)) / level
    return float(np.mean((found / np.mean(found * tones) * np.mean(tones**2) - tones) ** 2))


@dataclass(frozen=True)
class Grid:
    """A radio's resource blocks and symbols within one fix."""

    radio: Radio
    blocks: int
    symbols: int
    samples: float  # Of the scenario's own band and duration, by which its capacities are counted.

    @property
    def rate_scale(self) -> float:
        """Bits for each tone of the grid, at 1 bit/s/Hz."""
        return self.samples / (TONES * self.blocks * self.symbols)

    def frame_bytes(self, capacity: float) -> int:
        return frame_bytes(capacity, self.samples)

    def packets(self, sections: Sequence[Section]) -> Iterator[list[tuple[int, Section]]]:
        """Each packet's parts of sections, with the numbers of those. A section may go on in the next packet."""
        for _, numbered in groupby(enumerate(sections), key=lambda pair: pair[1].symbol):
            packet, room = list[tuple[int, Section]](), self.radio.mtu_bytes - HEADERS
            for number, rest in numbered:
                size = block_bytes(rest.mantissa_bits)
                while rest.prbs:
                    if (count := min(rest.prbs, _MOST_IN_A_HEADER, (room - SECTION) // size)) <= 0:
                        yield packet
                        packet, room = [], self.radio.mtu_bytes - HEADERS
                        continue
                    packet.append((number, rest._replace(prbs=count)))
                    room -= SECTION + count * size
                    rest = rest._replace(start_prb=rest.start_prb + count * rest.step, prbs=rest.prbs - count)
            yield packet

    def wire_bytes(self, sections: Sequence[Section]) -> int:
        """On the link for one fix, with every header."""
        sizes = ([SECTION + s.prbs * block_bytes(s.mantissa_bits) for _, s in own] for own in self.packets(sections))
        return sum(max(PACKET + sum(size), LEAST_PACKET) for size in sizes)

    def sent(self, sections: Sequence[Section]) -> np.ndarray:
        """`(blocks,)`: in how many symbols each is sent."""
        return np.bincount(np.concatenate([s.blocks for s in sections] or [np.empty(0, int)]), minlength=self.blocks)

    def fault(self, sections: Sequence[Section]) -> str | None:
        """Why the radio could not send these, if it could not."""
        if len(widths := {s.mantissa_bits for s in sections}) > 1 or not widths <= set(self.radio.mantissa_bits):
            return "do not have one width that the radio offers"
        for symbol, start, prbs, step, _ in sections:
            last = start + step * (prbs - 1)
            if not (0 <= symbol < self.symbols and step in (1, 2) and 0 <= start <= last < self.blocks):
                return "leave the grid"
        for _, group in groupby(sorted(sections), key=lambda section: section.symbol):
            if len(own := list(group)) > self.radio.most_sections or self.sent(own).max() > 1:
                return "overlap, or are too many for a symbol"
        return None

    def allocation(self, links: Links, sections: Sequence[Sequence[Section]]) -> Allocation:
        """For the sites of `links`. Each block's exponent follows its level, so the quantizer is an adaptive one."""
        share = np.array([self.sent(own) for own in sections]) / self.symbols
        noise = np.array([noise_of(own[0].mantissa_bits) if own else 1.0 for own in sections])
        log_noise_ratio = -np.log(noise)[:, None] - np.log1p(links.peak_gain[:, None] * links.snr)
        return Allocation(share, np.where(share > 0, log_noise_ratio, -np.inf))


def make_grid(scenario: Scenario) -> Grid | None:
    """None unless the scenario has an O-RAN radio."""
    if scenario.fronthaul.quantizer != "bfp":
        return None
    radio, signal = scenario.fronthaul.bfp or Radio(), scenario.signal
    block_hz = TONES * radio.subcarrier_spacing_hz
    symbols = int(signal.duration_s * radio.subcarrier_spacing_hz * (1 + 1e-3))  # A duration may have been rounded.
    blocks = radio.resource_blocks or int(_OCCUPIED * signal.bandwidth_hz / block_hz)
    if not 2 <= blocks <= min(signal.bandwidth_hz / block_hz * (1 + 1e-9), 1024):
        raise InputError(
            f"the radio's grid does not fit the band: {blocks} blocks of {block_hz:g} Hz, in {signal.bandwidth_hz:g} "
            "Hz. It needs 2 to 1,024 of them. Check fronthaul.bfp.resource_blocks and subcarrier_spacing_hz."
        )
    if not 1 <= symbols <= _MOST_SYMBOLS:
        raise InputError(
            f"the radio's grid does not fit the duration: signal.duration_s holds {symbols:,} symbols of "
            f"{1 / radio.subcarrier_spacing_hz:.3g} s, and must hold 1 to {_MOST_SYMBOLS:,}"
        )
    return Grid(radio, blocks, symbols, signal.bandwidth_hz * signal.duration_s)


def on_grid(scenario: Scenario) -> Scenario:
    """The scenario as its links see it. With a radio, a bin is a block, and the signal is the grid's."""
    if (grid := make_grid(scenario)) is None:
        return scenario
    spacing = grid.radio.subcarrier_spacing_hz
    extent = {"bandwidth_hz": TONES * spacing * grid.blocks, "duration_s": grid.symbols / spacing}
    bins = scenario.grid.model_copy(update={"bins": grid.blocks, "rule": "midpoint"})
    return scenario.model_copy(update={"signal": scenario.signal.model_copy(update=extent), "grid": bins})
