"""O-RAN uplink packets: eCPRI over Ethernet, with block floating point of one width for each site.

A packet holds, in this order:

1. The Ethernet header, with a VLAN tag if the radio has one.
2. The eCPRI header, which states the size and names the site.
3. The radio's header, which states the frame, subframe, slot and symbol.
4. One or more sections. Each has a header, perhaps a compression header, and its resource blocks.
   A block is one exponent and the mantissas of 12 complex tones.
5. Padding up to Ethernet's smallest packet, and the frame check.

docs/how-to/configure-o-ran-radios.md gives the values of the fields.
"""

import math
import struct
import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from cranpos.dsp.codec.interface import EncoderConfig
from cranpos.errors import InputError
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.oran.block_float import FULL_LEVEL_AMPLITUDE, block_bytes, compress, expand
from cranpos.physics.oran.numerology import SYMBOLS_PER_SLOT, TONES_PER_BLOCK
from cranpos.physics.oran.radio import (
    ETHERNET_HEADER_BYTES,
    FRAME_CHECK_BYTES,
    MIN_PACKET_BYTES,
    SECTION_HEADER_BYTES,
    VLAN_TAG_BYTES,
    ResourceGrid,
    Section,
    Sections,
)
from cranpos.scenario.schema import Radio

# Ethernet addresses that begin with 2 are for local use. A site's ends with its index + 1.
_CENTRE_ADDRESS = bytes([2, 0, 0, 0, 0, 0])
_SITE_ADDRESS_PREFIX = bytes([2, 0, 1, 0])
# The EtherType follows the two addresses.
_ETHERTYPE_PLACE = slice(12, 14)
_ETHERTYPE_ECPRI = b"\xae\xfe"
_ETHERTYPE_VLAN = b"\x81\x00"
# The tag of IEEE 802.1Q states the highest priority, 7, and VLAN 1.
_VLAN_CONTROL = ((7 << 13) | 1).to_bytes(2)

_ECPRI_REVISION_1 = 0x10
_ECPRI_IQ_DATA = 0
# This marks a message as the last of its fragments, and so as whole.
_ECPRI_LAST_FRAGMENT = 0x80
# eCPRI's common header ends with two bytes that state the size of all that follows it.
_ECPRI_COMMON_BYTES = 4
# Besides the sections, that size counts the rest of eCPRI's header (4 bytes) and the radio's (4).
_COUNTED_HEADER_BYTES = 8
# The radio's header starts with this byte: the direction is uplink, and the payload version is 1.
_UPLINK_VERSION_1 = 0x10
# A subframe has one slot at this subcarrier spacing, and more in proportion to a wider one.
_BASE_SPACING_HZ = 15e3
_SUBFRAMES_PER_FRAME = 10
# This is the number of block floating point among O-RAN's methods of compression.
_BLOCK_FLOATING_POINT = 1

# Without a design, a radio sends mantissas of this width.
_USUAL_MANTISSA_BITS = 9
# Without a stated grid, a symbol has at most as many resource blocks as NR has in 100 MHz.
_USUAL_BLOCKS = 273
# Without a stated grid, the packets are Ethernet jumbo frames.
_JUMBO_MTU_BYTES = 9000

_PCAP_MAGIC = 0xA1B2C3D4
_PCAP_VERSION = (2, 4)
_PCAP_MAX_PACKET_BYTES = 2**18
_PCAP_LINK_ETHERNET = 1


class OranCodec:
    """The O-RAN codec of one site. Its frame is all the packets of one observation, end to end.

    Consecutive tones of the band play the part of one subcarrier in consecutive symbols.

    Attributes
    ----------
    gain
        The radio's amplitude gain, from a tone whose noise has a mean power of 1 to the 16-bit
        samples. The gain is fixed, since a packet has no field that could announce a change.
    """

    def __init__(self, config: EncoderConfig) -> None:
        assert config.grid, "only an O-RAN radio has this codec"
        self.name = config.name
        self.band = config.band
        self.grid = config.grid
        self.sections = config.sections
        self._site_index = config.site_index
        self._radio = config.grid.radio
        self._mantissa_bits = config.sections[0].mantissa_bits
        self._whitening = config.whitening

        links = config.links
        peak_power = (links.peak_gain[0] * links.signal + links.noise[0]) / links.noise[0].mean()
        self.gain = FULL_LEVEL_AMPLITUDE / np.sqrt(peak_power.max())

    def encode(self, samples: np.ndarray) -> bytes:
        """Return the packets of `samples`, `(samples,)`, whose noise has a mean power of 1."""
        tones = (self.band.to_tones(samples) * self.gain).astype(np.complex64)
        section_ids = self.grid.section_ids(self.sections)
        packets = []
        for sequence, parts in enumerate(self.grid.packets(self.sections)):
            payload = b""
            for index, section in parts:
                payload += self._section_header(section_ids[index], section)
                payload += self._section_blocks(section, tones)
            # All the sections of a packet lie in one symbol.
            _, first_section = parts[0]
            packets.append(self._packet(sequence, first_section.symbol, payload))
        return b"".join(packets)

    def decode(self, frame: bytes) -> DecodedTones:
        """Return the tones of one observation's packets, or raise an `InputError` for bad ones."""
        packets = list(split_packets(frame, self.name))
        expected_packets = list(self.grid.packets(self.sections))
        if len(packets) != len(expected_packets):
            raise InputError(
                f"the packets of site {self.name!r} are truncated: "
                f"{len(packets)} of {len(expected_packets)} came"
            )
        indices = []
        blocks = []
        for packet, parts in zip(packets, expected_packets, strict=True):
            sections = [section for _, section in parts]
            indices += [self._tone_indices(section) for section in sections]
            blocks += self._read_sections(packet, sections)

        exponents, mantissas = unpack_blocks(b"".join(blocks), self._mantissa_bits)
        components = expand(exponents, mantissas, self._radio.rounding) / self.gain
        values = components.astype(np.float32).view(np.complex64).ravel()
        steps = np.repeat(2.0**exponents / self.gain, TONES_PER_BLOCK)

        # The band's last tone may have been repeated to fill the grid. Only its first copy is kept.
        tones, first = np.unique(np.concatenate(indices).ravel(), return_index=True)
        whitening = self._whitening[tones]
        # The real and the imaginary part each have a quantization noise of step^2 / 12.
        noise = 1 + (steps[first] * whitening) ** 2 / 6
        return DecodedTones(
            tones=tones, values=values[first] * whitening, noise=noise.astype(np.float32)
        )

    def _tone_indices(self, section: Section) -> np.ndarray:
        """Return the band's tones that a section carries, `(blocks, 12)`.

        Where the grid is larger than the band, the band's last tone fills the rest.
        """
        subcarriers = section.blocks[:, None] * TONES_PER_BLOCK + np.arange(TONES_PER_BLOCK)
        tones = subcarriers * self.grid.symbols + section.symbol
        return np.minimum(tones, self.band.samples - 1)

    def _packet(self, sequence: int, symbol: int, payload: bytes) -> bytes:
        headers = (
            self._ethernet_header()
            + self._ecpri_header(sequence, len(payload))
            + self._radio_header(symbol)
        )
        packet = (headers + payload).ljust(MIN_PACKET_BYTES - FRAME_CHECK_BYTES, b"\0")
        return packet + _frame_check(packet)

    def _ethernet_header(self) -> bytes:
        site_address = _SITE_ADDRESS_PREFIX + (self._site_index + 1).to_bytes(2)
        tag = _ETHERTYPE_VLAN + _VLAN_CONTROL if self._radio.vlan else b""
        return _CENTRE_ADDRESS + site_address + tag + _ETHERTYPE_ECPRI

    def _ecpri_header(self, sequence: int, payload_bytes: int) -> bytes:
        # The eAxC (extended antenna-carrier) ID tells the receiver which site this is.
        eaxc_ids = self._radio.limits.eaxc_ids
        return struct.pack(
            ">BBHHBB",
            _ECPRI_REVISION_1,
            _ECPRI_IQ_DATA,
            _COUNTED_HEADER_BYTES + payload_bytes,
            eaxc_ids[self._site_index % len(eaxc_ids)],
            sequence % 256,
            _ECPRI_LAST_FRAGMENT,
        )

    def _radio_header(self, symbol: int) -> bytes:
        """Return the header that says when a symbol was received. The first is at time 0."""
        slots_per_subframe = max(round(self._radio.subcarrier_spacing_hz / _BASE_SPACING_HZ), 1)
        slots, symbol_id = divmod(symbol, SYMBOLS_PER_SLOT)
        subframes, slot_id = divmod(slots, slots_per_subframe)
        frame_id, subframe_id = divmod(subframes, _SUBFRAMES_PER_FRAME)
        # The subframe has 4 bits, and the slot and the symbol have 6 each.
        time_in_frame = (subframe_id << 12) | ((slot_id % 64) << 6) | symbol_id
        return struct.pack(">BBH", _UPLINK_VERSION_1, frame_id % 256, time_in_frame)

    def _section_header(self, section_id: int, section: Section) -> bytes:
        # The fields are the ID (12 bits), whether every other block is meant (1), an unused bit,
        # the first block (10) and the number of blocks (8).
        every_other = section.step - 1
        fields = (section_id << 20) | (every_other << 19) | (section.start_prb << 8) | section.prbs
        header = fields.to_bytes(SECTION_HEADER_BYTES)
        if self._radio.compression_header:
            # The width has four bits, in which 0 means 16. The second byte is reserved.
            width = self._mantissa_bits % 16
            header += bytes([(width << 4) | _BLOCK_FLOATING_POINT, 0])
        return header

    def _section_blocks(self, section: Section, tones: np.ndarray) -> bytes:
        components = tones[self._tone_indices(section)].view(np.float32)
        exponents, mantissas = compress(components, self._mantissa_bits, self._radio.rounding)
        return pack_blocks(exponents, mantissas, self._mantissa_bits)

    def _read_sections(self, packet: bytes, sections: list[Section]) -> list[bytes]:
        """Return the blocks of each section in a packet, which must hold just these `sections`."""
        blocks = []
        # `packet_header_bytes` counts the frame check too, although that comes last.
        start = self.grid.packet_header_bytes - FRAME_CHECK_BYTES
        for section in sections:
            first_block = start + self.grid.section_header_bytes
            end = first_block + section.prbs * block_bytes(self._mantissa_bits)
            header = packet[start : start + SECTION_HEADER_BYTES]
            if not _header_describes(header, section) or end > len(packet):
                raise InputError(
                    f"a packet of site {self.name!r} is damaged: its sections were not asked for"
                )
            blocks.append(packet[first_block:end])
            start = end
        return blocks


def _header_describes(header: bytes, section: Section) -> bool:
    """Return whether a section's header names the blocks of `section`."""
    fields = int.from_bytes(header)
    every_other = (fields >> 19) & 0x1
    start_prb = (fields >> 8) & 0x3FF
    prbs = fields & 0xFF
    return (
        start_prb == section.start_prb and prbs == section.prbs and every_other == section.step - 1
    )


def _frame_check(packet: bytes) -> bytes:
    """Return Ethernet's frame check sequence."""
    return zlib.crc32(packet).to_bytes(FRAME_CHECK_BYTES, "little")


def pack_blocks(exponents: np.ndarray, mantissas: np.ndarray, width: int) -> bytes:
    """Return the bytes of blocks with `exponents`, `(blocks,)`, and `mantissas`, `(blocks, 24)`.

    A block is a byte for its exponent, and then each mantissa in `width` bits of two's complement.
    """
    as_two_bytes = mantissas.astype(">i2").view(np.uint8).reshape(-1, 2)
    bits = np.unpackbits(as_two_bytes, axis=1)[:, -width:]
    mantissa_bytes = np.packbits(bits.reshape(len(exponents), -1), axis=1)
    return np.column_stack([exponents.astype(np.uint8), mantissa_bytes]).tobytes()


def unpack_blocks(content: bytes, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the exponents and the mantissas that `pack_blocks` wrote."""
    blocks = np.frombuffer(content, np.uint8).reshape(-1, block_bytes(width))
    exponents = blocks[:, 0].astype(int) & 0xF  # The upper four bits are reserved.
    bits = np.unpackbits(blocks[:, 1:], axis=1).reshape(len(blocks), -1, width)
    place_values = 2 ** np.arange(width)[::-1]
    place_values[0] *= -1  # In two's complement, the first bit counts as negative.
    return exponents, bits @ place_values


def split_packets(frame: bytes, name: str) -> Iterator[bytes]:
    """Yield the packets of one observation, each without its frame check.

    Raises an `InputError` that gives the site's `name` if a packet is truncated or damaged.
    """
    start = 0
    while start < len(frame):
        length = _packet_length(frame, start)
        if start + length > len(frame):
            raise InputError(
                f"a packet of site {name!r} is truncated: {len(frame) - start} of {length} bytes"
            )
        end = start + length
        packet = frame[start : end - FRAME_CHECK_BYTES]
        if frame[end - FRAME_CHECK_BYTES : end] != _frame_check(packet):
            raise InputError(
                f"a packet of site {name!r} is damaged: its frame check does not match"
            )
        yield packet
        start = end


def _packet_length(frame: bytes, start: int) -> int:
    """Return the length, with padding and frame check, that the packet at `start` states."""
    ethernet_header = frame[start : start + ETHERNET_HEADER_BYTES]
    header_bytes = ETHERNET_HEADER_BYTES + _ECPRI_COMMON_BYTES
    if ethernet_header[_ETHERTYPE_PLACE] == _ETHERTYPE_VLAN:
        header_bytes += VLAN_TAG_BYTES
    size_end = start + header_bytes
    stated_size = int.from_bytes(frame[size_end - 2 : size_end])
    return max(header_bytes + stated_size + FRAME_CHECK_BYTES, MIN_PACKET_BYTES)


def to_pcap(packets: Iterable[bytes]) -> bytes:
    """Return a pcap file of Ethernet `packets`, with time stamps a microsecond apart."""
    # The two zeros are the time zone and the accuracy of the stamps, which readers ignore.
    file_header = struct.pack(
        "<IHHiIII", _PCAP_MAGIC, *_PCAP_VERSION, 0, 0, _PCAP_MAX_PACKET_BYTES, _PCAP_LINK_ETHERNET
    )
    parts = [file_header]
    for microseconds, packet in enumerate(packets):
        # A record states its seconds and microseconds, and its length as saved and as sent.
        parts.append(struct.pack("<IIII", 0, microseconds, len(packet), len(packet)))
        parts.append(packet)
    return b"".join(parts)


def whole_band_sections(band: Band, grid: ResourceGrid | None) -> tuple[ResourceGrid, Sections]:
    """Return a grid and the sections that send every tone in 9 bits, as radios do without a design.

    A given `grid` is returned as it is. For None, the band is cut into the fewest symbols.
    """
    if grid is None:
        symbols = math.ceil(band.samples / (TONES_PER_BLOCK * _USUAL_BLOCKS))
        grid = ResourceGrid(
            radio=Radio(mtu_bytes=_JUMBO_MTU_BYTES),
            blocks=math.ceil(band.samples / (TONES_PER_BLOCK * symbols)),
            symbols=symbols,
            samples=band.samples,
        )
    return grid, grid.whole_band_sections(grid.symbols, _USUAL_MANTISSA_BITS)
