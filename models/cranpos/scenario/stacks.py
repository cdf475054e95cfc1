"""What the open-source O-RAN fronthaul stacks accept on the uplink.

docs/how-to/configure-o-ran-radios.md names the source of each limit, and the stack's version.
"""

from typing import NamedTuple


class Stack(NamedTuple):
    """The limits of one stack. The defaults are the limits of the O-RAN format itself.

    Attributes
    ----------
    widths
        The mantissa widths, in bits, of the block floating point samples that the stack can read.
    whole_band
        Whether the stack asks for all resource blocks of a symbol, as one section numbered 0.
    max_sections_per_slot
        The largest number of sections in one slot.
    max_packets_per_section
        The largest number of packets that one section may be split into.
    eaxc_ids
        The antenna-carrier identifiers that the sites are given in turn. By default their low
        byte, which holds the carrier and the antenna port, stays 0.
    compression_header
        Whether the stack can read a section that states its compression in a header.
    """

    widths: tuple[int, ...] = tuple(range(1, 17))
    whole_band: bool = False
    max_sections_per_slot: int = 4095
    max_packets_per_section: int = 1024
    eaxc_ids: range = range(0, 2**16, 2**8)
    compression_header: bool = True


STACKS = {
    "srsran": Stack(widths=(8, 9, 12, 14, 16), whole_band=True, eaxc_ids=range(32)),
    "xran": Stack(max_sections_per_slot=32, max_packets_per_section=4),
    # OpenAirInterface takes a width of 16 to mean samples without an exponent.
    "oai": Stack(
        widths=tuple(range(1, 16)),
        whole_band=True,
        max_packets_per_section=32,
        compression_header=False,
    ),
}
