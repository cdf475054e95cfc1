"""An O-RAN uplink receiver as plain as the open stacks'. It imports nothing from cranpos."""

import struct
from types import SimpleNamespace


def read_pcap(content):
    at = 24
    while at < len(content):
        (length,) = struct.unpack_from("<I", content, at + 8)
        yield content[at + 16 : at + 16 + length]
        at += 16 + length


def read_packet(packet, width=None):
    """One section, as 16-bit samples. Without a `width`, the packet must state its own."""
    tagged = packet[12:14] == b"\x81\x00"
    body = packet[16:] if tagged else packet[12:]
    ether_type, revision, kind, size, eaxc, sequence, last = struct.unpack_from(">HBBHHBB", body)
    assert (ether_type, revision, kind, last) == (0xAEFE, 0x10, 0, 0x80)
    bits, at = "".join(f"{byte:08b}" for byte in body[10 : 6 + size]), 0

    def take(count):
        nonlocal at
        at += count
        return int(bits[at - count : at], 2)

    assert (take(1), take(3), take(4)) == (0, 1, 0)  # Uplink, version 1, and the standard filter.
    found = SimpleNamespace(
        site=packet[6:12], tagged=tagged, eaxc=eaxc, sequence=sequence, exponents=[], samples=[]
    )
    found.frame, found.subframe, found.slot, found.symbol = take(8), take(4), take(6), take(6)
    found.section, found.rb, next_symbol, found.start, found.count = (
        take(12),
        take(1),
        take(1),
        take(10),
        take(8),
    )
    if width is None:
        width, method, reserved = take(4) or 16, take(4), take(8)
        assert (method, reserved) == (1, 0)
    for _ in range(found.count):
        found.exponents.append(exponent := take(8))
        for _ in range(24):
            mantissa = take(width)
            sample = (mantissa - (mantissa >> (width - 1) << width)) * 2**exponent
            found.samples.append((sample + 2**15) % 2**16 - 2**15)
    assert at == len(bits) and not next_symbol, "the packet holds more than one section"
    return found
