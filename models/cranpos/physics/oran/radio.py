"""An O-RAN radio: its resource grid, the sections that it can send, and the size of its packets.

The grid has OFDM symbols along time, and resource blocks (PRBs) along frequency. The centre asks
the radio for sections, each of which is a range of blocks in one symbol. The radio compresses them
by block floating point, and sends them in eCPRI packets over Ethernet. A stack is the software at
the centre, and may accept less than the format allows.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.physics.allocation import Allocation
from cranpos.physics.band import frame_bytes
from cranpos.physics.links import Links
from cranpos.physics.oran.block_float import block_bytes, relative_quantization_noise
from cranpos.physics.oran.numerology import (
    SYMBOLS_PER_SLOT,
    TONES_PER_BLOCK,
    count_blocks,
    count_symbols,
)
from cranpos.scenario.schema import Radio, Scenario

# The sizes of the parts of a packet, in bytes.
ETHERNET_HEADER_BYTES = 14
VLAN_TAG_BYTES = 4
_MESSAGE_HEADER_BYTES = 12  # The eCPRI header and the radio application's header together.
SECTION_HEADER_BYTES = 4
_COMPRESSION_HEADER_BYTES = 2
FRAME_CHECK_BYTES = 4
MIN_PACKET_BYTES = 64  # Ethernet pads a shorter packet to this size.

# A section's header has 8 bits for its number of blocks.
_MAX_BLOCKS_PER_HEADER = 255
# A section's header has 10 bits for the index of its first block.
_MAX_BLOCKS = 1024
# This is 100 slots. It limits the size of the search for the best sections.
_MAX_SYMBOLS = 1400
# Blocks that fill the bandwidth exactly must not be refused because of rounding.
_ROUNDING_ALLOWANCE = 1 + 1e-9


class Section(NamedTuple):
    """In one symbol, `prbs` resource blocks that start at `start_prb` and are `step` apart."""

    symbol: int
    start_prb: int
    prbs: int
    step: int
    mantissa_bits: int

    @property
    def blocks(self) -> np.ndarray:
        """The indices of the section's resource blocks, `(prbs,)`."""
        return self.start_prb + self.step * np.arange(self.prbs)


# All that one site sends for one fix.
Sections = tuple[Section, ...]
# The pieces of sections that a packet holds. Each comes with the index of its whole section.
Packet = list[tuple[int, Section]]


@dataclass(frozen=True)
class ResourceGrid:
    """A radio's resource grid for one fix.

    Attributes
    ----------
    radio
        The scenario's settings for the radio.
    blocks
        The number of resource blocks in a symbol.
    symbols
        The number of symbols in a fix.
    samples
        The scenario's bandwidth times its duration, to which its capacities refer. The grid has
        fewer tones than this, because of its guard bands and cyclic prefixes.
    """

    radio: Radio
    blocks: int
    symbols: int
    samples: float

    @property
    def rate_scale(self) -> float:
        """The bits that a capacity of 1 bit/s/Hz gives to each tone of the grid."""
        return self.samples / (TONES_PER_BLOCK * self.blocks * self.symbols)

    def frame_bytes(self, capacity: float) -> int:
        """Return the whole bytes that a link of `capacity` bit/s/Hz carries for one fix."""
        return frame_bytes(capacity, self.samples)

    # Sections

    @property
    def steps(self) -> tuple[int, ...]:
        """The values of `Section.step` that the radio supports."""
        return (1, 2) if self.radio.every_other_block else (1,)

    def longest_section(self, mantissa_bits: int) -> int:
        """Return the most blocks in a section, which a stack assembles from only a few packets."""
        blocks_per_packet = self._blocks_that_fit(self._payload_bytes, mantissa_bits)
        return blocks_per_packet * self.radio.limits.max_packets_per_section

    def whole_band_sections(self, symbols: int, mantissa_bits: int) -> Sections:
        """Return the sections that send every block of the first `symbols` symbols."""
        return tuple(
            Section(
                symbol=symbol, start_prb=0, prbs=self.blocks, step=1, mantissa_bits=mantissa_bits
            )
            for symbol in range(symbols)
        )

    def section_ids(self, sections: Sequence[Section]) -> list[int]:
        """Return the identifier that each section has in its packets.

        They count from 0 in each slot, since a stack looks them up in its request for that slot.
        """
        if self.radio.limits.whole_band:
            return [0] * len(sections)
        identifiers: list[int] = []
        for _, in_slot in groupby(sections, key=_slot_of):
            identifiers.extend(range(len(list(in_slot))))
        return identifiers

    def times_sent(self, sections: Sequence[Section]) -> np.ndarray:
        """Return the number of times that the sections send each block, `(blocks,)`."""
        if not sections:
            return np.zeros(self.blocks, dtype=int)
        sent_blocks = np.concatenate([section.blocks for section in sections])
        return np.bincount(sent_blocks, minlength=self.blocks)

    def allocation(self, links: Links, sections: Sequence[Sequence[Section]]) -> Allocation:
        """Return the allocation that each site's sections amount to, with a bin for each block.

        A block's exponent follows its level, so the quantization noise is a fixed fraction of the
        received power. That makes the quantizer an adaptive one. All sections of one site must have
        the same mantissa width.
        """
        share = (
            np.array([self.times_sent(site_sections) for site_sections in sections]) / self.symbols
        )
        relative_noise = np.ones(len(sections))
        for site, site_sections in enumerate(sections):
            if site_sections:
                mantissa_bits = site_sections[0].mantissa_bits
                relative_noise[site] = relative_quantization_noise(
                    mantissa_bits, self.radio.rounding
                )
        log_peak_power = np.log1p(links.peak_gain[:, None] * links.snr)
        log_noise_ratio = -np.log(relative_noise)[:, None] - log_peak_power
        return Allocation(
            share=share, log_noise_ratio=np.where(share > 0, log_noise_ratio, -np.inf)
        )

    # Packets

    @cached_property
    def packet_header_bytes(self) -> int:
        """The bytes of a packet that are outside its sections, with the frame check sequence."""
        vlan_bytes = VLAN_TAG_BYTES if self.radio.vlan else 0
        return ETHERNET_HEADER_BYTES + vlan_bytes + _MESSAGE_HEADER_BYTES + FRAME_CHECK_BYTES

    @cached_property
    def section_header_bytes(self) -> int:
        """The bytes that precede a section's blocks in a packet."""
        if self.radio.compression_header:
            return SECTION_HEADER_BYTES + _COMPRESSION_HEADER_BYTES
        return SECTION_HEADER_BYTES

    @property
    def _payload_bytes(self) -> int:
        """The bytes that one packet has for sections and their headers."""
        return self.radio.mtu_bytes - _MESSAGE_HEADER_BYTES

    def _blocks_that_fit(self, free_bytes: int, mantissa_bits: int) -> int:
        """Return how many blocks fit behind one section header. It is under 1 if none does."""
        count = (free_bytes - self.section_header_bytes) // block_bytes(mantissa_bits)
        return min(count, _MAX_BLOCKS_PER_HEADER)

    def header_bytes(self, symbols: int, sections: int) -> int:
        """Return the bytes of all headers, for these numbers of symbols and sections.

        This leaves out padding, and the headers of sections that continue in another packet.
        """
        packet_count = symbols if self.radio.shared_packets else sections
        return self.packet_header_bytes * packet_count + self.section_header_bytes * sections

    def packets(self, sections: Sequence[Section]) -> Iterator[Packet]:
        """Yield the packets that carry the sections, which must be in order of their symbols.

        A packet holds only one symbol. A section that does not fit continues in the next packet.
        """
        for _, in_symbol in groupby(enumerate(sections), key=lambda entry: entry[1].symbol):
            packet: Packet = []
            free_bytes = self._payload_bytes
            for index, unsent in in_symbol:
                while unsent.prbs:
                    count = min(
                        unsent.prbs, self._blocks_that_fit(free_bytes, unsent.mantissa_bits)
                    )
                    if count <= 0:
                        yield packet
                        packet = []
                        free_bytes = self._payload_bytes
                        continue
                    piece = unsent._replace(prbs=count)
                    packet.append((index, piece))
                    if self.radio.shared_packets:
                        free_bytes -= self._section_bytes(piece)
                    else:
                        free_bytes = 0  # The next piece must start a packet of its own.
                    unsent = unsent._replace(
                        start_prb=unsent.start_prb + count * unsent.step, prbs=unsent.prbs - count
                    )
            yield packet

    def _section_bytes(self, section: Section) -> int:
        return self.section_header_bytes + section.prbs * block_bytes(section.mantissa_bits)

    def wire_bytes(self, sections: Sequence[Section]) -> int:
        """Return the bytes that the sections take on the link, with all headers and padding."""
        total = 0
        for packet in self.packets(sections):
            payload = sum(self._section_bytes(piece) for _, piece in packet)
            total += max(self.packet_header_bytes + payload, MIN_PACKET_BYTES)
        return total

    def min_wire_bytes(self) -> int:
        """Return the fewest bytes on the link that can give a range.

        They hold two blocks, or one whole symbol if the stack asks only for the whole band.
        """
        prbs = self.blocks if self.radio.limits.whole_band else 2
        narrowest = self.radio.widths[0]
        section = Section(symbol=0, start_prb=0, prbs=prbs, step=1, mantissa_bits=narrowest)
        return self.wire_bytes([section])

    # Checks

    def why_unsendable(self, sections: Sequence[Section]) -> str | None:
        """Say why the radio could not send these sections, or return None if it could.

        The text completes a sentence whose subject is "the sections".
        """
        if not sections:
            return None
        widths = {section.mantissa_bits for section in sections}
        if len(widths) > 1 or not widths <= set(self.radio.widths):
            return "do not have one width that the radio offers"
        if not all(self._contains(section) for section in sections):
            return "leave the grid"
        for _, group in groupby(sorted(sections), key=lambda section: section.symbol):
            in_symbol = list(group)
            if len(in_symbol) > self.radio.most_sections or self.times_sent(in_symbol).max() > 1:
                return "overlap, or are too many for a symbol"
        if any(section.step not in self.steps for section in sections):
            return "take every other block, and fronthaul.bfp.every_other_block is false"
        return self._why_the_stack_refuses(sections)

    def _contains(self, section: Section) -> bool:
        last_prb = section.start_prb + section.step * (section.prbs - 1)
        return (
            0 <= section.symbol < self.symbols
            and section.step in (1, 2)
            and 0 <= section.start_prb <= last_prb < self.blocks
        )

    def _why_the_stack_refuses(self, sections: Sequence[Section]) -> str | None:
        limits = self.radio.limits
        stack = self.radio.stack if self.radio.stack else "the format"
        if limits.whole_band and any(section.prbs != self.blocks for section in sections):
            return f"are not the whole band, which is all that {stack} asks for"
        sections_by_slot = Counter(_slot_of(section) for section in sections)
        if max(sections_by_slot.values()) > limits.max_sections_per_slot:
            return f"are more than the {limits.max_sections_per_slot} a slot that {stack} holds"
        longest = max(section.prbs for section in sections)
        if longest > self.longest_section(sections[0].mantissa_bits):
            return (
                f"need more than the {limits.max_packets_per_section} packets each that {stack} "
                "puts together"
            )
        return None


def _slot_of(section: Section) -> int:
    return section.symbol // SYMBOLS_PER_SLOT


def make_resource_grid(scenario: Scenario) -> ResourceGrid | None:
    """Return the resource grid of the scenario's O-RAN radio, or None if it has no such radio.

    Raises InputError if the grid does not fit the signal's band or its duration.
    """
    if scenario.fronthaul.quantizer != "bfp":
        return None
    radio = scenario.fronthaul.bfp
    if radio is None:
        radio = Radio()
    signal = scenario.signal

    block_hz = TONES_PER_BLOCK * radio.subcarrier_spacing_hz
    block_count = count_blocks(radio, signal)
    blocks_in_band = signal.bandwidth_hz / block_hz * _ROUNDING_ALLOWANCE
    if not 2 <= block_count <= min(blocks_in_band, _MAX_BLOCKS):
        raise InputError(
            f"the radio's grid does not fit the band: {block_count} blocks of {block_hz:g} Hz, in "
            f"{signal.bandwidth_hz:g} Hz. It needs 2 to {_MAX_BLOCKS:,} of them. Check "
            "fronthaul.bfp.resource_blocks and subcarrier_spacing_hz."
        )
    symbol_count = count_symbols(radio, signal)
    if not 1 <= symbol_count <= _MAX_SYMBOLS:
        raise InputError(
            "the radio's grid does not fit the duration: signal.duration_s holds "
            f"{symbol_count:,} symbols of {radio.subcarrier_spacing_hz:g} Hz subcarriers, and must "
            f"hold 1 to {_MAX_SYMBOLS:,}"
        )
    return ResourceGrid(
        radio=radio,
        blocks=block_count,
        symbols=symbol_count,
        samples=signal.bandwidth_hz * signal.duration_s,
    )


def on_resource_grid(scenario: Scenario) -> Scenario:
    """Restate a scenario on its radio's resource grid. One without a radio stays as it is.

    Each bin becomes a resource block, and the signal gets the bandwidth of the blocks and the
    duration of the symbols' useful parts.
    """
    grid = make_resource_grid(scenario)
    if grid is None:
        return scenario
    spacing_hz = grid.radio.subcarrier_spacing_hz
    signal = scenario.signal.model_copy(
        update={
            "bandwidth_hz": TONES_PER_BLOCK * spacing_hz * grid.blocks,
            "duration_s": grid.symbols / spacing_hz,
        }
    )
    bins = scenario.grid.model_copy(update={"bins": grid.blocks, "rule": "midpoint"})
    return scenario.model_copy(update={"signal": signal, "grid": bins})
