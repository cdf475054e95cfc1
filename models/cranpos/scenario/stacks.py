"""What the open O-RAN stacks take on the uplink. docs/radios.md names the sources and their versions."""

from typing import NamedTuple


class Stack(NamedTuple):
    """The defaults are the limits of the format itself."""

    widths: tuple[int, ...] = tuple(range(1, 17))
    # It asks for every block of a symbol, as one section with the number 0.
    whole_band: bool = False
    sections_a_slot: int = 4095
    packets_a_section: int = 1024
    # One for each site, in turn. The low byte holds the carrier and the antenna port, and stays 0.
    eaxc_ids: range = range(0, 2**16, 2**8)
    compression_header: bool = True


STACKS = {
    "srsran": Stack(widths=(8, 9, 12, 14, 16), whole_band=True, eaxc_ids=range(32)),
    "xran": Stack(sections_a_slot=32, packets_a_section=4),
    # To it, a width of 16 means samples without an exponent.
    "oai": Stack(
        tuple(range(1, 16)), whole_band=True, packets_a_section=32, compression_header=False
    ),
}
