"""The thinnest link that is worth building: one whose frame holds enough tones for its environment."""

import numpy as np

from cranpos.physics.links import LN2, Links
from cranpos.physics.oran.block_float import block_bytes
from cranpos.physics.oran.radio import LEAST_PACKET, Grid
from cranpos.physics.rate import entry_precision, nats_at

# What a real frame loses: 3 bytes of header, and up to 2 in ending the entropy code.
FRAME_BITS = 40
# Tones that a range needs. Under multipath it is a few for each path that the band resolves within the delay spread.
_TONES, _TONES_WITH_MULTIPATH, _TONES_A_SPREAD = 12, 24, 3
_BLOCKS, _WIDTH = 16, 3  # For an O-RAN radio. The tones of one block are too close to count apart.
_OWN_PACKETS = 4  # The sections that those blocks make, where each pays for a packet.
# 24 dB over the quantization noise: enough at any SNR, if the steps suit the level that is heard.
_BITS_A_TONE = 8.0


def _least_radio_bytes(grid: Grid) -> int:
    radio = grid.radio
    if radio.limits.whole_band:
        return grid.least_bytes()
    blocks, width = (
        min(_BLOCKS, grid.blocks),
        min(radio.widths, key=lambda width: abs(width - _WIDTH)),
    )
    sections = blocks if radio.shared_packets else min(blocks, _OWN_PACKETS)
    symbols = min(-(-sections // radio.most_sections), grid.symbols)
    return max(grid.header_bytes(symbols, sections) + blocks * block_bytes(width), LEAST_PACKET)


def least_capacity(links: Links, grid: Grid | None = None) -> np.ndarray:
    """`(sites,)`, bit/s/Hz: the capacity below which a real codec falls far short of the bound."""
    if grid:
        return np.full(len(links.peak_gain), 8 * _least_radio_bytes(grid) / grid.samples)
    samples, bandwidth_hz = links.tones * len(links.frequency_hz), np.ptp(links.frequency_hz)
    spreads = bandwidth_hz * links.environment.delay_spread_ns * 1e-9
    tones = max(_TONES_WITH_MULTIPATH, _TONES_A_SPREAD * spreads) if links.has_multipath else _TONES
    load = np.concatenate([links.rows(block).load.max(axis=1) for block in links.blocks])
    entry = entry_precision(load)
    bits = np.maximum(nats_at(load, entry, 1 - entry) / LN2 * (not links.adaptive), _BITS_A_TONE)
    return 8 * np.ceil((FRAME_BITS + tones * bits) / 8) / samples
