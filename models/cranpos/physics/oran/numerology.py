"""The grids of 5G NR: resource blocks by channel bandwidth (TS 38.104, tables 5.3.2-1 and 5.3.2-2), and symbols."""

from cranpos.scenario.schema import Radio, Signal

TONES, SYMBOLS_A_SLOT = 12, 14  # The first is the subcarriers of a block.
# A symbol's mean length over its useful part, with the normal cyclic prefix.
_WITH_PREFIX = 15 / 14
_ROUNDED = 1 + 1e-3  # A duration may have been typed with few digits.
_OCCUPIED = 0.984  # Of a band that the tables lack. It is about their largest share.
_FR2_HZ = 24.25e9

# By subcarrier spacing in kHz, and then by channel bandwidth in MHz.
_FR1_MHZ = (5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90, 100)
_FR1: dict[float, dict[float, int]] = {
    15: dict(zip(_FR1_MHZ[:10], (25, 52, 79, 106, 133, 160, 188, 216, 242, 270), strict=True)),
    30: dict(
        zip(
            _FR1_MHZ,
            (11, 24, 38, 51, 65, 78, 92, 106, 119, 133, 162, 189, 217, 245, 273),
            strict=True,
        )
    ),
    60: dict(
        zip(_FR1_MHZ[1:], (11, 18, 24, 31, 38, 44, 51, 58, 65, 79, 93, 107, 121, 135), strict=True)
    ),
}
_FR2: dict[float, dict[float, int]] = {
    60: {50: 66, 100: 132, 200: 264},
    120: {50: 32, 100: 66, 200: 132, 400: 264},
}


def _channels(radio: Radio, signal: Signal) -> dict[float, int]:
    """Blocks by bandwidth in MHz. Where both frequency ranges have the channel, the carrier decides."""
    low, high = (table.get(radio.subcarrier_spacing_hz / 1e3, {}) for table in (_FR1, _FR2))
    return low | high if (signal.center_frequency_hz or 0) >= _FR2_HZ else high | low


def count_blocks(radio: Radio, signal: Signal) -> int:
    standard = _channels(radio, signal).get(signal.bandwidth_hz / 1e6)
    filling = int(_OCCUPIED * signal.bandwidth_hz / (TONES * radio.subcarrier_spacing_hz))
    return radio.resource_blocks or standard or filling


def count_symbols(radio: Radio, signal: Signal) -> int:
    """The whole symbols within the signal. A lone symbol needs only its useful part."""
    useful = signal.duration_s * radio.subcarrier_spacing_hz * _ROUNDED
    return int(max(useful / _WITH_PREFIX, min(useful, 1)) if radio.cyclic_prefix else useful)


def departure(radio: Radio, signal: Signal) -> str | None:
    """How the radio's grid departs from 5G's, if it does."""
    channels, blocks, khz = (
        _channels(radio, signal),
        count_blocks(radio, signal),
        radio.subcarrier_spacing_hz / 1e3,
    )
    if not channels:
        return f"TS 38.104 has subcarriers of 15, 30, 60 or 120 kHz in FR1 and FR2-1, and not of {khz:g} kHz"
    if blocks not in channels.values():
        mhz = min(channels, key=lambda mhz: abs(channels[mhz] - blocks))
        return f"TS 38.104 has no channel of {blocks} blocks at {khz:g} kHz. The nearest has {channels[mhz]}, in {mhz} MHz"
    return None if radio.cyclic_prefix else "its symbols have no cyclic prefix"
