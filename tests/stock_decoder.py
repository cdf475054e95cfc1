"""An O-RAN uplink receiver as plain as the open stacks'. It imports nothing from cranpos."""

import struct
from typing import NamedTuple

PCAP_HEADER_BYTES = 24
RECORD_HEADER_BYTES = 16
SAMPLES_PER_BLOCK = 24


class Packet(NamedTuple):
    """The fields of a packet that holds one section."""

    site: bytes  # The source's Ethernet address.
    tagged: bool
    eaxc: int
    sequence: int
    frame: int
    subframe: int
    slot: int
    symbol: int
    section_id: int
    every_other_block: bool
    start_prb: int
    prbs: int
    exponents: list[int]  # One for each block.
    samples: list[int]  # I and Q in turn, as 16-bit integers.


class BitReader:
    """Reads big-endian fields of any number of bits."""

    def __init__(self, content):
        self.bits = "".join(f"{byte:08b}" for byte in content)
        self.position = 0

    def unsigned(self, count):
        start = self.position
        self.position += count
        return int(self.bits[start : self.position], 2)

    def signed(self, count):
        value = self.unsigned(count)
        return value - 2**count if value >= 2 ** (count - 1) else value


def read_pcap(content):
    """Yield each packet of a pcap file."""
    position = PCAP_HEADER_BYTES
    while position < len(content):
        _, _, length, _ = struct.unpack_from("<IIII", content, position)
        position += RECORD_HEADER_BYTES
        yield content[position : position + length]
        position += length


def read_packet(packet, width=None):
    """Decode a packet of one section. Without a mantissa `width`, it must state its own."""
    tagged = packet[12:14] == b"\x81\x00"
    body = packet[16:] if tagged else packet[12:]
    ether_type, revision, kind, size, eaxc, sequence, last = struct.unpack_from(">HBBHHBB", body)
    assert (ether_type, revision, kind, last) == (0xAEFE, 0x10, 0, 0x80)

    reader = BitReader(body[10 : 6 + size])
    assert reader.unsigned(1) == 0, "the direction is not the uplink"
    assert reader.unsigned(3) == 1, "the version is not 1"
    assert reader.unsigned(4) == 0, "the filter is not the standard one"
    frame = reader.unsigned(8)
    subframe = reader.unsigned(4)
    slot = reader.unsigned(6)
    symbol = reader.unsigned(6)

    section_id = reader.unsigned(12)
    every_other_block = bool(reader.unsigned(1))
    assert reader.unsigned(1) == 0, "the section lies in the next symbol"
    start_prb = reader.unsigned(10)
    prbs = reader.unsigned(8)
    if width is None:
        width = read_compression_header(reader)
    exponents, samples = read_blocks(reader, prbs, width)
    assert reader.position == len(reader.bits), "the packet holds more than one section"

    return Packet(
        site=packet[6:12],
        tagged=tagged,
        eaxc=eaxc,
        sequence=sequence,
        frame=frame,
        subframe=subframe,
        slot=slot,
        symbol=symbol,
        section_id=section_id,
        every_other_block=every_other_block,
        start_prb=start_prb,
        prbs=prbs,
        exponents=exponents,
        samples=samples,
    )


def read_compression_header(reader):
    """Return the width of the mantissas."""
    width = reader.unsigned(4)
    assert reader.unsigned(4) == 1, "the method is not block floating point"
    assert reader.unsigned(8) == 0, "the reserved byte is not 0"
    return 16 if width == 0 else width


def read_blocks(reader, count, width):
    """Return the exponents and the samples of `count` blocks."""
    exponents = []
    samples = []
    for _ in range(count):
        exponent = reader.unsigned(8)
        exponents.append(exponent)
        for _ in range(SAMPLES_PER_BLOCK):
            sample = reader.signed(width) * 2**exponent
            # A stack keeps 16 bits, so a larger sample wraps around.
            samples.append((sample + 2**15) % 2**16 - 2**15)
    return exponents, samples
