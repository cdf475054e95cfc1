"""The least capacity at which a link is worth building.

The bound on the error assumes that a share of a bin can be as small as one likes. A real frame
has a header, and must hold enough tones to give a range in its environment.
"""

import math

import numpy as np

from cranpos.physics.links import Links
from cranpos.physics.oran.block_float import block_bytes
from cranpos.physics.oran.radio import MIN_PACKET_BYTES, ResourceGrid
from cranpos.physics.rate import envelope_m_for, nats_for_m
from cranpos.physics.units import LN2

# A frame spends 3 bytes on its header, and up to 2 on ending its entropy code.
FRAME_OVERHEAD_BITS = 40

# A range needs this many tones under line of sight.
_MIN_TONES = 12
# A range needs at least this many tones under multipath.
_MIN_TONES_WITH_MULTIPATH = 24
# It also needs this many for each path that the band resolves within the delay spread.
_TONES_PER_RESOLVED_PATH = 3
# This puts a tone 24 dB over its quantization noise. That is enough at any SNR, provided that the
# quantizer's steps suit the level that it receives.
_MIN_BITS_PER_TONE = 8.0

# An O-RAN radio needs this many resource blocks. The tones of one block are so close together
# that they count as one.
_MIN_RESOURCE_BLOCKS = 16
# Of the mantissa widths that the radio offers, the one nearest to this is assumed.
_PREFERRED_MANTISSA_BITS = 3
# Where each section pays for a packet of its own, the blocks are grouped into this many sections.
_SECTIONS_IN_SEPARATE_PACKETS = 4


def least_capacity(links: Links, grid: ResourceGrid | None = None) -> np.ndarray:
    """Return the capacity below which a real codec falls far short of the bound.

    The result is `(sites,)`, in bit/s/Hz. `grid` is that of an O-RAN radio, if the sites have one.
    """
    if grid:
        return np.full(len(links.peak_gain), 8 * _min_radio_bytes(grid) / grid.samples)
    frame_bits = FRAME_OVERHEAD_BITS + _min_tones(links) * _bits_per_tone(links)
    samples = links.tones_per_bin * len(links.frequency_hz)
    return 8 * np.ceil(frame_bits / 8) / samples


def _min_tones(links: Links) -> float:
    if not links.has_multipath:
        return _MIN_TONES
    resolved_paths = np.ptp(links.frequency_hz) * links.environment.delay_spread_ns * 1e-9
    return max(_MIN_TONES_WITH_MULTIPATH, _TONES_PER_RESOLVED_PATH * resolved_paths)


def _bits_per_tone(links: Links) -> np.ndarray:
    """Return the bits that each site needs for a tone, `(sites,)`."""
    if links.adaptive:
        return np.full(len(links.peak_gain), _MIN_BITS_PER_TONE)
    # A fixed quantizer must span the peak received power. A design then sends no tone more coarsely
    # than where the convex envelope touches the rate, since sending fewer tones is cheaper (see
    # `rate.py`). At that point a tone keeps the fraction m of its SNR.
    peak_snr = np.concatenate(
        [links.select_sites(chunk).peak_snr.max(axis=1) for chunk in links.site_chunks]
    )
    m = envelope_m_for(peak_snr)
    return np.maximum(nats_for_m(peak_snr, m, 1 - m) / LN2, _MIN_BITS_PER_TONE)


def _min_radio_bytes(grid: ResourceGrid) -> int:
    """Return the bytes that an O-RAN radio needs on its link for one fix."""
    radio = grid.radio
    if radio.limits.whole_band:
        return grid.min_wire_bytes()
    block_count = min(_MIN_RESOURCE_BLOCKS, grid.blocks)
    mantissa_bits = min(radio.widths, key=lambda width: abs(width - _PREFERRED_MANTISSA_BITS))
    section_count = block_count
    if not radio.shared_packets:
        section_count = min(block_count, _SECTIONS_IN_SEPARATE_PACKETS)
    symbol_count = min(math.ceil(section_count / radio.most_sections), grid.symbols)
    header_bytes = grid.header_bytes(symbol_count, section_count)
    return max(header_bytes + block_count * block_bytes(mantissa_bits), MIN_PACKET_BYTES)
