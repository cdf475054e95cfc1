"""An O-RAN radio: its grid of resource blocks, the sections that it can send, and the bytes of their packets."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.physics.band import frame_bytes
from cranpos.physics.links import Allocation, Links
from cranpos.physics.oran.block_float import block_bytes, noise_of
from cranpos.physics.oran.numerology import SYMBOLS_A_SLOT, TONES, count_blocks, count_symbols
from cranpos.scenario.schema import Radio, Scenario

ETHERNET, CHECK, HEADERS, SECTION = 14, 4, 12, 4  # Bytes. The third is eCPRI's and the radio's own.
VLAN_TAG, _COMPRESSION_HEADER, LEAST_PACKET = 4, 2, 64
_MOST_IN_A_HEADER = 255  # The format has 8 bits for a count of blocks.
_MOST_SYMBOLS = 1400  # 100 slots. It limits the size of the search for sections.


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

    @cached_property
    def packet_header(self) -> int:
        """Bytes of a packet outside its sections, with the frame check."""
        return ETHERNET + VLAN_TAG * self.radio.vlan + HEADERS + CHECK

    @cached_property
    def section_header(self) -> int:
        return SECTION + _COMPRESSION_HEADER * self.radio.compression_header

    @property
    def steps(self) -> tuple[int, ...]:
        return (1, 2) if self.radio.every_other_block else (1,)

    def header_bytes(self, symbols: int, sections: int) -> int:
        """For `sections` in `symbols`, before any is padded or goes on in a second packet."""
        packets = symbols if self.radio.shared_packets else sections
        return self.packet_header * packets + self.section_header * sections

    def longest_section(self, width: int) -> int:
        """In blocks. A stack puts a section together from only so many packets."""
        in_a_packet = (self.radio.mtu_bytes - HEADERS - self.section_header) // block_bytes(width)
        return min(in_a_packet, _MOST_IN_A_HEADER) * self.radio.limits.packets_a_section

    def whole_band(self, symbols: int, width: int) -> Sections:
        return tuple(Section(symbol, 0, self.blocks, 1, width) for symbol in range(symbols))

    def least_bytes(self) -> int:
        """Of the least that gives a range: two blocks, or one whole symbol for a stack that asks for no less."""
        blocks = self.blocks if self.radio.limits.whole_band else 2
        return self.wire_bytes([Section(0, 0, blocks, 1, self.radio.widths[0])])

    def packets(self, sections: Sequence[Section]) -> Iterator[list[tuple[int, Section]]]:
        """Each packet's parts of sections, with the places of those in `sections`. One may go on in the next packet."""
        shared, header, payload = (
            self.radio.shared_packets,
            self.section_header,
            self.radio.mtu_bytes - HEADERS,
        )
        for _, numbered in groupby(enumerate(sections), key=lambda pair: pair[1].symbol):
            packet, room = list[tuple[int, Section]](), payload
            for number, rest in numbered:
                size = block_bytes(rest.mantissa_bits)
                while rest.prbs:
                    if (count := min(rest.prbs, _MOST_IN_A_HEADER, (room - header) // size)) <= 0:
                        yield packet
                        packet, room = [], payload
                        continue
                    packet.append((number, rest._replace(prbs=count)))
                    room = room - header - count * size if shared else 0
                    rest = rest._replace(
                        start_prb=rest.start_prb + count * rest.step, prbs=rest.prbs - count
                    )
            yield packet

    def section_ids(self, sections: Sequence[Section]) -> list[int]:
        """They count from 0 in each slot, since a stack looks them up in that slot's request."""
        if self.radio.limits.whole_band:
            return [0] * len(sections)
        slots = groupby(sections, key=lambda section: section.symbol // SYMBOLS_A_SLOT)
        return [number for _, own in slots for number, _ in enumerate(own)]

    def wire_bytes(self, sections: Sequence[Section]) -> int:
        """On the link for one fix, with every header."""
        header = self.section_header
        sizes = (
            [header + s.prbs * block_bytes(s.mantissa_bits) for _, s in own]
            for own in self.packets(sections)
        )
        return sum(max(self.packet_header + sum(size), LEAST_PACKET) for size in sizes)

    def sent(self, sections: Sequence[Section]) -> np.ndarray:
        """`(blocks,)`: in how many symbols each is sent."""
        return np.bincount(
            np.concatenate([s.blocks for s in sections] or [np.empty(0, int)]),
            minlength=self.blocks,
        )

    def fault(self, sections: Sequence[Section]) -> str | None:
        """Why the radio could not send these, if it could not."""
        if len(widths := {s.mantissa_bits for s in sections}) > 1 or not widths <= set(
            self.radio.widths
        ):
            return "do not have one width that the radio offers"
        for symbol, start, prbs, step, _ in sections:
            last = start + step * (prbs - 1)
            if not (
                0 <= symbol < self.symbols and step in (1, 2) and 0 <= start <= last < self.blocks
            ):
                return "leave the grid"
        for _, group in groupby(sorted(sections), key=lambda section: section.symbol):
            if len(own := list(group)) > self.radio.most_sections or self.sent(own).max() > 1:
                return "overlap, or are too many for a symbol"
        if any(section.step not in self.steps for section in sections):
            return "take every other block, and fronthaul.bfp.every_other_block is false"
        return self._beyond_the_stack(sections) if sections else None

    def _beyond_the_stack(self, sections: Sequence[Section]) -> str | None:
        limits, name = self.radio.limits, self.radio.stack or "the format"
        if limits.whole_band and any(section.prbs != self.blocks for section in sections):
            return f"are not the whole band, which is all that {name} asks for"
        if (
            max(Counter(section.symbol // SYMBOLS_A_SLOT for section in sections).values())
            > limits.sections_a_slot
        ):
            return f"are more than the {limits.sections_a_slot} a slot that {name} holds"
        if max(section.prbs for section in sections) > self.longest_section(
            sections[0].mantissa_bits
        ):
            return f"need more than the {limits.packets_a_section} packets each that {name} puts together"
        return None

    def allocation(self, links: Links, sections: Sequence[Sequence[Section]]) -> Allocation:
        """For the sites of `links`. Each block's exponent follows its level, so the quantizer is an adaptive one."""
        share = np.array([self.sent(own) for own in sections]) / self.symbols
        noise = np.array(
            [
                noise_of(own[0].mantissa_bits, self.radio.rounding) if own else 1.0
                for own in sections
            ]
        )
        log_noise_ratio = -np.log(noise)[:, None] - np.log1p(links.peak_gain[:, None] * links.snr)
        return Allocation(share, np.where(share > 0, log_noise_ratio, -np.inf))


def make_grid(scenario: Scenario) -> Grid | None:
    """None unless the scenario has an O-RAN radio."""
    if scenario.fronthaul.quantizer != "bfp":
        return None
    radio, signal = scenario.fronthaul.bfp or Radio(), scenario.signal
    block_hz = TONES * radio.subcarrier_spacing_hz
    blocks, symbols = count_blocks(radio, signal), count_symbols(radio, signal)
    if not 2 <= blocks <= min(signal.bandwidth_hz / block_hz * (1 + 1e-9), 1024):
        raise InputError(
            f"the radio's grid does not fit the band: {blocks} blocks of {block_hz:g} Hz, in {signal.bandwidth_hz:g} "
            "Hz. It needs 2 to 1,024 of them. Check fronthaul.bfp.resource_blocks and subcarrier_spacing_hz."
        )
    if not 1 <= symbols <= _MOST_SYMBOLS:
        raise InputError(
            f"the radio's grid does not fit the duration: signal.duration_s holds {symbols:,} symbols of "
            f"{radio.subcarrier_spacing_hz:g} Hz subcarriers, and must hold 1 to {_MOST_SYMBOLS:,}"
        )
    return Grid(radio, blocks, symbols, signal.bandwidth_hz * signal.duration_s)


def on_grid(scenario: Scenario) -> Scenario:
    """The scenario as its links see it. With a radio, a bin is a block, and the signal is the grid's."""
    if (grid := make_grid(scenario)) is None:
        return scenario
    spacing = grid.radio.subcarrier_spacing_hz
    extent = {"bandwidth_hz": TONES * spacing * grid.blocks, "duration_s": grid.symbols / spacing}
    bins = scenario.grid.model_copy(update={"bins": grid.blocks, "rule": "midpoint"})
    return scenario.model_copy(
        update={"signal": scenario.signal.model_copy(update=extent), "grid": bins}
    )
