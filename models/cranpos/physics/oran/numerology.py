"""The numerology of 5G NR: how many resource blocks a channel has, and how long a symbol lasts."""

from cranpos.scenario.schema import Radio, Signal

TONES_PER_BLOCK = 12  # The subcarriers of one resource block.
SYMBOLS_PER_SLOT = 14

# A symbol's mean length over that of its useful part, with the normal cyclic prefix.
_LENGTH_WITH_PREFIX = 15 / 14
# A duration that was typed with few digits must not lose its last symbol.
_DURATION_ALLOWANCE = 1 + 1e-3
# The blocks fill this fraction of a bandwidth that the tables lack. It is about the largest
# fraction in the tables.
_DEFAULT_OCCUPANCY = 0.984
# Frequency range 2 (FR2), the millimetre waves, starts at this carrier.
_FR2_START_HZ = 24.25e9

# The number of resource blocks, by subcarrier spacing in kHz and then by channel bandwidth in MHz.
# They are from 3GPP TS 38.104, tables 5.3.2-1 and 5.3.2-2.
# fmt: off
_FR1_BLOCKS: dict[float, dict[float, int]] = {
    15: {5: 25, 10: 52, 15: 79, 20: 106, 25: 133, 30: 160, 35: 188, 40: 216, 45: 242, 50: 270},
    30: {5: 11, 10: 24, 15: 38, 20: 51, 25: 65, 30: 78, 35: 92, 40: 106, 45: 119, 50: 133,
         60: 162, 70: 189, 80: 217, 90: 245, 100: 273},
    60: {10: 11, 15: 18, 20: 24, 25: 31, 30: 38, 35: 44, 40: 51, 45: 58, 50: 65,
         60: 79, 70: 93, 80: 107, 90: 121, 100: 135},
}
# fmt: on
_FR2_BLOCKS: dict[float, dict[float, int]] = {
    60: {50: 66, 100: 132, 200: 264},
    120: {50: 32, 100: 66, 200: 132, 400: 264},
}


def count_blocks(radio: Radio, signal: Signal) -> int:
    """Return the radio's number of resource blocks: as given, or as in 5G, or as many as fit."""
    if radio.resource_blocks:
        return radio.resource_blocks
    blocks_by_mhz = _standard_channels(radio, signal)
    bandwidth_mhz = signal.bandwidth_hz / 1e6
    if bandwidth_mhz in blocks_by_mhz:
        return blocks_by_mhz[bandwidth_mhz]
    return int(
        _DEFAULT_OCCUPANCY * signal.bandwidth_hz / (TONES_PER_BLOCK * radio.subcarrier_spacing_hz)
    )


def count_symbols(radio: Radio, signal: Signal) -> int:
    """Return the number of whole OFDM symbols within the signal's duration."""
    useful_parts = signal.duration_s * radio.subcarrier_spacing_hz * _DURATION_ALLOWANCE
    if not radio.cyclic_prefix:
        return int(useful_parts)
    if 1 <= useful_parts < _LENGTH_WITH_PREFIX:
        return 1  # A lone symbol needs only its useful part.
    return int(useful_parts / _LENGTH_WITH_PREFIX)


def describe_nonstandard_grid(radio: Radio, signal: Signal) -> str | None:
    """Say how the radio's grid differs from those of 5G, or return None if it is one of them."""
    blocks_by_mhz = _standard_channels(radio, signal)
    block_count = count_blocks(radio, signal)
    spacing_khz = radio.subcarrier_spacing_hz / 1e3
    if not blocks_by_mhz:
        return (
            "TS 38.104 has subcarriers of 15, 30, 60 or 120 kHz in FR1 and FR2-1, "
            f"and not of {spacing_khz:g} kHz"
        )
    if block_count not in blocks_by_mhz.values():
        nearest_mhz = min(blocks_by_mhz, key=lambda mhz: abs(blocks_by_mhz[mhz] - block_count))
        return (
            f"TS 38.104 has no channel of {block_count} blocks at {spacing_khz:g} kHz. "
            f"The nearest has {blocks_by_mhz[nearest_mhz]}, in {nearest_mhz} MHz"
        )
    if not radio.cyclic_prefix:
        return "its symbols have no cyclic prefix"
    return None


def _standard_channels(radio: Radio, signal: Signal) -> dict[float, int]:
    """Return the number of blocks by bandwidth in MHz, at the radio's subcarrier spacing.

    This is lenient: the channels of both frequency ranges are returned, whatever the carrier.
    """
    spacing_khz = radio.subcarrier_spacing_hz / 1e3
    fr1 = _FR1_BLOCKS.get(spacing_khz, {})
    fr2 = _FR2_BLOCKS.get(spacing_khz, {})
    # Where both frequency ranges have a bandwidth, the carrier's own range prevails. An unknown
    # carrier counts as FR1.
    carrier_hz = signal.center_frequency_hz
    if carrier_hz is not None and carrier_hz >= _FR2_START_HZ:
        return fr1 | fr2
    return fr2 | fr1
