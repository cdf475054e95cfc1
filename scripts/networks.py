"""Seeded scenarios of positioning networks, with the link budgets of ordinary radios. calibration.py studies them."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

Range = tuple[float, float]


class Place(NamedTuple):
    environment: str
    spacing_m: Range  # between neighbouring sites
    height_m: Range  # of the sites
    exponent: Range  # of the path loss, from free space at 1 m
    wall_share: float  # the chance that the scenario has obstacles


class Radio(NamedTuple):
    places: tuple[str, ...]
    carrier_hz: float
    bandwidths_hz: tuple[float, ...]
    power_dbm: Range
    duration_s: Range
    sync_error_ns: Range


PLACES = {
    "room": Place("office", (4, 10), (2.4, 3), (1.7, 2.2), 0.0),
    "open plan": Place("office", (10, 25), (2.5, 3.5), (1.7, 2.8), 0.35),
    "offices": Place("mixed-office", (10, 25), (2.5, 3.5), (2.0, 3.2), 0.0),
    "hall": Place("factory", (15, 45), (5, 10), (2.0, 2.4), 0.35),
    "campus": Place("street", (60, 200), (6, 15), (2.1, 3.0), 0.35),
    "town": Place("urban", (300, 1000), (20, 35), (2.8, 3.5), 0.0),
    "county": Place("rural", (1500, 6000), (30, 60), (2.5, 3.1), 0.0),
}
RADIOS = {
    # The mask of -41.3 dBm/MHz allows -14.3 dBm over 500 MHz.
    "UWB": Radio(
        ("room", "open plan", "hall"), 6.5e9, (500e6,), (-17, -14.3), (16e-6, 66e-6), (0.05, 0.5)
    ),
    "Wi-Fi": Radio(
        ("open plan", "offices", "hall"),
        5.5e9,
        (20e6, 40e6, 80e6, 160e6),
        (5, 20),
        (4e-5, 2e-4),
        (0.3, 3),
    ),
    "LTE": Radio(
        ("campus", "town", "county"), 1.8e9, (5e6, 10e6, 20e6), (10, 23), (5e-4, 1e-3), (5, 30)
    ),
    "5G": Radio(
        ("open plan", "hall", "campus", "town"),
        3.6e9,
        (40e6, 100e6),
        (0, 23),
        (7e-5, 2.8e-4),
        (0.5, 10),
    ),
    "LoRa": Radio(
        ("town", "county"), 868e6, (125e3, 250e3, 500e3), (14, 14), (0.02, 0.06), (20, 100)
    ),
    "NB-IoT": Radio(("town", "county"), 800e6, (180e3,), (14, 23), (0.01, 0.1), (20, 100)),
}
_BYTES_A_FIX = (8, 4000)  # From the least frame that the codec can write.
_BYTES_A_FIX_UNKNOWN = (40, 4000)  # A cross-correlation needs some tens of tones.
_MULTIPATH, _ADAPTIVE, _UNKNOWN_CLOCK = 0.7, 0.7, 0.75  # Shares of the networks.


def _between(random: np.random.Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _sites(random: np.random.Generator, count: int, size: np.ndarray) -> np.ndarray:
    """`(count, 2)`, m: around the edge of a rectangle of `size`, or on an uneven grid over it."""
    if count < 8 or random.random() < 0.4:
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * size
        along = (np.arange(count) + random.uniform(-0.15, 0.15, count)) * 4 / count % 4
        return np.column_stack([np.interp(along, range(5), axis) for axis in corners.T])
    rows = np.array_split(np.arange(count), max(round(math.sqrt(count * size[1] / size[0])), 2))
    grid = [
        (x, n / (len(rows) - 1)) for n, row in enumerate(rows) for x in np.linspace(0, 1, len(row))
    ]
    return (np.array(grid) + random.uniform(-0.2, 0.2, (count, 2)) / math.sqrt(count)) * size


def _walls(random: np.random.Generator, size: np.ndarray) -> list[dict[str, Any]]:
    """A few partitions, racks or building fronts, along either axis."""
    shapes = []
    for _ in range(random.integers(2, 6)):
        middle, half = (
            random.uniform(0.25, 0.75, 2),
            random.permutation([random.uniform(0.05, 0.15), 0]),
        )
        shapes.append(
            {"line_m": (np.array([middle - half, middle + half]) * size).round(2).tolist()}
        )
    return shapes


def network(seed: int, number: int, known: bool = True) -> tuple[str, dict[str, Any]]:
    """The kind of radio, and a scenario. The kinds take turns, and each network depends only on these two numbers.

    Without a `known` waveform it is the same network, with links that carry a monitoring receiver's samples.
    """
    random, kind = np.random.default_rng([seed, number]), list(RADIOS)[number % len(RADIOS)]
    radio = RADIOS[kind]
    place = PLACES[random.choice(radio.places)]
    count, aspect = int(_between(random, 4, 21)), random.uniform(1, 2) ** 0.5
    size = (
        _between(random, *place.spacing_m) * (math.sqrt(count) - 1) * np.array([aspect, 1 / aspect])
    )
    bandwidth_hz, duration_s = (
        float(random.choice(radio.bandwidths_hz)),
        _between(random, *radio.duration_s),
    )
    # As radios' symbols are.
    duration_s = next_fast_len(int(bandwidth_hz * duration_s), real=True) / bandwidth_hz
    positions = np.column_stack(
        [_sites(random, count, size), random.uniform(*place.height_m, count)]
    )
    frame_bytes = round(_between(random, *_BYTES_A_FIX if known else _BYTES_A_FIX_UNKNOWN))
    scenario: dict[str, Any] = {
        "sites": {"positions_m": positions.round(2).tolist()},
        "region": {"height_m": 1.2},
        "signal": {
            "bandwidth_hz": bandwidth_hz,
            "power_dbm": random.uniform(*radio.power_dbm),
            "duration_s": duration_s,
        },
        "noise": {"figure_db": random.uniform(4, 8)},
        "channel": {
            "path_loss_exponent": random.uniform(*place.exponent),
            "loss_at_1m_db": 20 * math.log10(4 * math.pi * radio.carrier_hz / 299_792_458),
            "clock": "unknown" if random.random() < _UNKNOWN_CLOCK else "known",
            "sync_error_ns": _between(random, *radio.sync_error_ns),
        },
        "fronthaul": {
            "capacity_bps_hz": 8 * (frame_bytes + 0.5) / (bandwidth_hz * duration_s),
            "quantizer": "adaptive" if random.random() < _ADAPTIVE else "fixed",
        },
    }
    if not known:
        scenario["signal"]["known"], scenario["grid"] = False, {"bins": 16}
    if random.random() < _MULTIPATH:
        scenario["channel"]["environment"] = place.environment
    if random.random() < place.wall_share:
        scenario["obstacles"] = {
            "shapes": _walls(random, size),
            "height_m": random.uniform(0.6, 1.2) * place.height_m[1],
        }
    return kind, scenario
