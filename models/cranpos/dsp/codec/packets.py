"""O-RAN uplink packets: eCPRI over Ethernet, with block floating point of one width for each site."""

import struct
import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from cranpos.dsp.codec.quantizer import Sender
from cranpos.errors import InputError
from cranpos.physics.band import Band, Decoded
from cranpos.physics.oran.block_float import LOUDEST, block_bytes, compress, expand
from cranpos.physics.oran.numerology import SYMBOLS_A_SLOT, TONES
from cranpos.physics.oran.radio import (
    CHECK,
    ETHERNET,
    LEAST_PACKET,
    SECTION,
    VLAN_TAG,
    Grid,
    Section,
    Sections,
)
from cranpos.scenario.schema import Radio

# Addresses that begin with 2 are for local use.
_RECEIVER, _ECPRI = bytes([2, 0, 0, 0, 0, 0]), b"\xae\xfe"
# IEEE 802.1Q: the highest priority, on VLAN 1.
_TAGGED, _PRIORITY_AND_VLAN = b"\x81\x00", (7 << 13 | 1).to_bytes(2)
_BLOCK_FLOAT = 1  # Its number among the methods of compression.
_USUAL_BLOCKS, _JUMBO_BYTES = 273, 9000  # NR's blocks in 100 MHz; a jumbo frame.


def _to_bytes(exponent: np.ndarray, mantissas: np.ndarray, width: int) -> bytes:
    bits = np.unpackbits(mantissas.astype(">i2").view(np.uint8).reshape(-1, 2), axis=1)[:, -width:]
    return np.column_stack(
        [exponent.astype(np.uint8), np.packbits(bits.reshape(len(exponent), -1), axis=1)]
    ).tobytes()


def _from_bytes(content: bytes, width: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.frombuffer(content, np.uint8).reshape(-1, block_bytes(width))
    places = 2 ** np.arange(width)[::-1] * np.where(np.arange(width), 1, -1)
    return rows[:, 0].astype(int) & 15, np.unpackbits(rows[:, 1:], axis=1).reshape(
        len(rows), -1, width
    ) @ places


def split_packets(frame: bytes, name: str) -> Iterator[bytes]:
    """The packets of one fix, each without its frame check, which must hold."""
    start = 0
    while start < len(frame):
        ecpri = start + ETHERNET + VLAN_TAG * (frame[start + 12 : start + 14] == _TAGGED)
        end = max(
            ecpri + 4 + int.from_bytes(frame[ecpri + 2 : ecpri + 4]) + CHECK, start + LEAST_PACKET
        )
        if end > len(frame):
            raise InputError(
                f"a packet of site {name!r} is truncated: {len(frame) - start} of {end - start} bytes"
            )
        if (
            zlib.crc32(frame[start : end - CHECK]).to_bytes(CHECK, "little")
            != frame[end - CHECK : end]
        ):
            raise InputError(
                f"a packet of site {name!r} is damaged: its frame check does not match"
            )
        yield frame[start : end - CHECK]
        start = end


def capture(packets: Iterable[bytes]) -> bytes:
    """A pcap file of Ethernet packets, a microsecond apart."""
    records = (
        struct.pack("<IIII", 0, n, len(packet), len(packet)) + packet
        for n, packet in enumerate(packets)
    )
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 2**18, 1) + b"".join(records)


class Packer:
    """For one site. Consecutive tones of the band play the part of one subcarrier in consecutive symbols."""

    def __init__(self, sender: Sender) -> None:
        assert sender.grid
        self.name, self.number, self.band, links = sender[:4]
        self.grid, self.sections, self.whitening = sender.grid, sender.sections, sender.whitening
        self.width, self.radio = self.sections[0].mantissa_bits, sender.grid.radio
        loudest = np.sqrt(
            ((links.peak_gain[0] * links.signal + links.noise[0]) / links.noise[0].mean()).max()
        )
        # It is fixed, since no packet could tell the centre of a change.
        self.gain = LOUDEST / loudest

    def _tones(self, section: Section) -> np.ndarray:
        """`(blocks, 12)`. Any beyond the band stand for the last."""
        found = (
            section.blocks[:, None] * TONES + np.arange(TONES)
        ) * self.grid.symbols + section.symbol
        return np.minimum(found, self.band.samples - 1)

    def _packet(self, sequence: int, symbol: int, payload: bytes) -> bytes:
        slot, per_subframe = (
            symbol // SYMBOLS_A_SLOT,
            max(round(self.radio.subcarrier_spacing_hz / 15e3), 1),
        )
        time = (
            (slot // per_subframe % 10) << 12
            | (slot % per_subframe % 64) << 6
            | symbol % SYMBOLS_A_SLOT
        )
        ids = self.radio.limits.eaxc_ids
        eaxc, tag = ids[self.number % len(ids)], (_TAGGED + _PRIORITY_AND_VLAN) * self.radio.vlan
        # Revision 1, IQ data.
        ecpri = struct.pack(">BBHHBB", 0x10, 0, len(payload) + 8, eaxc, sequence % 256, 0x80)
        # An uplink of version 1, and when.
        timing = struct.pack(">BBH", 0x10, slot // per_subframe // 10 % 256, time)
        ethernet = _RECEIVER + b"\2\0\1\0" + (self.number + 1).to_bytes(2) + tag + _ECPRI
        packet = (ethernet + ecpri + timing + payload).ljust(LEAST_PACKET - CHECK, b"\0")
        return packet + zlib.crc32(packet).to_bytes(CHECK, "little")

    def _section(self, number: int, section: Section, tones: np.ndarray) -> bytes:
        header = struct.pack(
            ">I", number << 20 | (section.step - 1) << 19 | section.start_prb << 8 | section.prbs
        )
        compression = (
            bytes([self.width % 16 << 4 | _BLOCK_FLOAT, 0]) * self.radio.compression_header
        )
        blocks = compress(
            tones[self._tones(section)].view(np.float32), self.width, self.radio.rounding
        )
        return header + compression + _to_bytes(*blocks, self.width)

    def encode(self, samples: np.ndarray) -> bytes:
        tones, packets = (self.band.to_tones(samples) * self.gain).astype(np.complex64), []
        ids = self.grid.section_ids(self.sections)
        for sequence, parts in enumerate(self.grid.packets(self.sections)):
            payload = b"".join(
                self._section(ids[place], section, tones) for place, section in parts
            )
            packets.append(self._packet(sequence, parts[0][1].symbol, payload))
        return b"".join(packets)

    def decode(self, frame: bytes) -> Decoded:
        packets, asked = (
            list(split_packets(frame, self.name)),
            list(self.grid.packets(self.sections)),
        )
        if len(packets) != len(asked):
            raise InputError(
                f"the packets of site {self.name!r} are truncated: {len(packets)} of {len(asked)} came"
            )
        places, blocks = [], []
        for packet, parts in zip(packets, asked, strict=True):
            at = self.grid.packet_header - CHECK
            for _, section in parts:
                header = int.from_bytes(packet[at : at + SECTION])
                end = at + self.grid.section_header + section.prbs * block_bytes(self.width)
                if (header >> 8 & 1023, header & 255, 1 + (header >> 19 & 1)) != section[
                    1:4
                ] or end > len(packet):
                    raise InputError(
                        f"a packet of site {self.name!r} is damaged: its sections were not asked for"
                    )
                places.append(self._tones(section))
                blocks.append(packet[at + self.grid.section_header : end])
                at = end
        tones, (exponent, mantissas) = (
            np.concatenate(places).ravel(),
            _from_bytes(b"".join(blocks), self.width),
        )
        values = (
            (expand(exponent, mantissas, self.radio.rounding) / self.gain)
            .astype(np.float32)
            .view(np.complex64)
            .ravel()
        )
        tones, first = np.unique(tones, return_index=True)
        step = np.repeat(2.0**exponent / self.gain, TONES)[first] * self.whitening[tones]
        return Decoded(
            tones, values[first] * self.whitening[tones], (1 + step**2 / 6).astype(np.float32)
        )


def whole_band(band: Band, grid: Grid | None) -> tuple[Grid, Sections]:
    """Every tone in 9 bits, as radios send without a design. With no grid, the band is cut into the largest symbols."""
    symbols = -(-band.samples // (TONES * _USUAL_BLOCKS))
    grid = grid or Grid(
        Radio(mtu_bytes=_JUMBO_BYTES), -(-band.samples // (TONES * symbols)), symbols, band.samples
    )
    return grid, grid.whole_band(grid.symbols, 9)
