"""Generate seeded scenarios of positioning networks, with the link budgets of ordinary radios.

calibration.py studies them. The manual quotes networks by their seed and number, so any change to
the order of the random draws makes its figures stale.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light
from scipy.fft import next_fast_len

# The lowest and the highest value of a random draw.
Range = tuple[float, float]


class Place(NamedTuple):
    """A kind of place where a network is installed."""

    environment: str
    site_spacing_m: Range
    site_height_m: Range
    path_loss_exponent: Range  # The loss at 1 m is that of free space.
    wall_probability: float


class Radio(NamedTuple):
    """A radio technology, and the names of the places where it is used."""

    places: tuple[str, ...]
    carrier_hz: float
    bandwidths_hz: tuple[float, ...]
    power_dbm: Range
    duration_s: Range
    sync_error_ns: Range


class Network(NamedTuple):
    """A generated network: the name of its radio, and the tables of its scenario."""

    kind: str
    scenario: dict[str, Any]


PLACES = {
    "room": Place(
        environment="office",
        site_spacing_m=(4, 10),
        site_height_m=(2.4, 3),
        path_loss_exponent=(1.7, 2.2),
        wall_probability=0.0,
    ),
    "open plan": Place(
        environment="office",
        site_spacing_m=(10, 25),
        site_height_m=(2.5, 3.5),
        path_loss_exponent=(1.7, 2.8),
        wall_probability=0.35,
    ),
    "offices": Place(
        environment="mixed-office",
        site_spacing_m=(10, 25),
        site_height_m=(2.5, 3.5),
        path_loss_exponent=(2.0, 3.2),
        wall_probability=0.0,
    ),
    "hall": Place(
        environment="factory",
        site_spacing_m=(15, 45),
        site_height_m=(5, 10),
        path_loss_exponent=(2.0, 2.4),
        wall_probability=0.35,
    ),
    "campus": Place(
        environment="street",
        site_spacing_m=(60, 200),
        site_height_m=(6, 15),
        path_loss_exponent=(2.1, 3.0),
        wall_probability=0.35,
    ),
    "town": Place(
        environment="urban",
        site_spacing_m=(300, 1000),
        site_height_m=(20, 35),
        path_loss_exponent=(2.8, 3.5),
        wall_probability=0.0,
    ),
    "county": Place(
        environment="rural",
        site_spacing_m=(1500, 6000),
        site_height_m=(30, 60),
        path_loss_exponent=(2.5, 3.1),
        wall_probability=0.0,
    ),
}
RADIOS = {
    "UWB": Radio(
        places=("room", "open plan", "hall"),
        carrier_hz=6.5e9,
        bandwidths_hz=(500e6,),
        power_dbm=(-17, -14.3),  # The mask of -41.3 dBm/MHz allows -14.3 dBm over 500 MHz.
        duration_s=(16e-6, 66e-6),
        sync_error_ns=(0.05, 0.5),
    ),
    "Wi-Fi": Radio(
        places=("open plan", "offices", "hall"),
        carrier_hz=5.5e9,
        bandwidths_hz=(20e6, 40e6, 80e6, 160e6),
        power_dbm=(5, 20),
        duration_s=(4e-5, 2e-4),
        sync_error_ns=(0.3, 3),
    ),
    "LTE": Radio(
        places=("campus", "town", "county"),
        carrier_hz=1.8e9,
        bandwidths_hz=(5e6, 10e6, 20e6),
        power_dbm=(10, 23),
        duration_s=(5e-4, 1e-3),
        sync_error_ns=(5, 30),
    ),
    "5G": Radio(
        places=("open plan", "hall", "campus", "town"),
        carrier_hz=3.6e9,
        bandwidths_hz=(40e6, 100e6),
        power_dbm=(0, 23),
        duration_s=(7e-5, 2.8e-4),
        sync_error_ns=(0.5, 10),
    ),
    "LoRa": Radio(
        places=("town", "county"),
        carrier_hz=868e6,
        bandwidths_hz=(125e3, 250e3, 500e3),
        power_dbm=(14, 14),
        duration_s=(0.02, 0.06),
        sync_error_ns=(20, 100),
    ),
    "NB-IoT": Radio(
        places=("town", "county"),
        carrier_hz=800e6,
        bandwidths_hz=(180e3,),
        power_dbm=(14, 23),
        duration_s=(0.01, 0.1),
        sync_error_ns=(20, 100),
    ),
}

# A draw from this range is rounded down, which gives 4 to 20 sites.
_SITE_COUNT = (4, 21)
_TARGET_HEIGHT_M = 1.2
_NOISE_FIGURE_DB = (4, 8)
# A link carries this many bytes for each fix. The low end is the codec's shortest frame.
_FRAME_BYTES = (8, 4000)
# A cross-correlation needs some tens of tones.
_FRAME_BYTES_UNKNOWN_WAVEFORM = (40, 4000)
# A design for an unknown waveform is slow, so it gets a coarse grid.
_BINS_UNKNOWN_WAVEFORM = 16

_MULTIPATH_PROBABILITY = 0.7
_ADAPTIVE_QUANTIZER_PROBABILITY = 0.7
_UNKNOWN_CLOCK_PROBABILITY = 0.75
# A network with fewer sites than this always has them on its perimeter.
_MIN_SITES_FOR_GRID = 8
# A larger network has its sites on the perimeter with this probability, and else on a grid.
_PERIMETER_PROBABILITY = 0.4


def network(seed: int, number: int, known: bool = True) -> Network:
    """Return the network that a seed and a number define. The radios take turns by `number`.

    With `known=False` the network is the same, but its waveform is unknown, its frames are at least
    40 bytes long, and its grid of bins is coarse.
    """
    random = np.random.default_rng([seed, number])
    kind = list(RADIOS)[number % len(RADIOS)]
    radio = RADIOS[kind]
    place = PLACES[random.choice(radio.places)]

    site_count = int(_log_uniform(random, _SITE_COUNT))
    size_m = _draw_size(random, place, site_count)
    bandwidth_hz = float(random.choice(radio.bandwidths_hz))
    duration_s = _draw_duration(random, radio, bandwidth_hz)
    positions_m = _draw_sites(random, place, site_count, size_m)
    frame_bytes_range = _FRAME_BYTES if known else _FRAME_BYTES_UNKNOWN_WAVEFORM
    frame_bytes = round(_log_uniform(random, frame_bytes_range))

    scenario: dict[str, Any] = {
        "sites": {"positions_m": positions_m.round(2).tolist()},
        "region": {"height_m": _TARGET_HEIGHT_M},
        "signal": {
            "bandwidth_hz": bandwidth_hz,
            "power_dbm": random.uniform(*radio.power_dbm),
            "duration_s": duration_s,
        },
        "noise": {"figure_db": random.uniform(*_NOISE_FIGURE_DB)},
        "channel": _draw_channel(random, radio, place),
        "fronthaul": _draw_fronthaul(random, frame_bytes, samples=bandwidth_hz * duration_s),
    }
    if not known:
        scenario["signal"]["known"] = False
        scenario["grid"] = {"bins": _BINS_UNKNOWN_WAVEFORM}
    if random.random() < _MULTIPATH_PROBABILITY:
        scenario["channel"]["environment"] = place.environment
    if random.random() < place.wall_probability:
        scenario["obstacles"] = _draw_obstacles(random, place, size_m)
    return Network(kind=kind, scenario=scenario)


def _log_uniform(random: np.random.Generator, limits: Range) -> float:
    low, high = limits
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _draw_size(random: np.random.Generator, place: Place, site_count: int) -> np.ndarray:
    """Return the width and the depth of the network's rectangle, in m, at most 2 to 1."""
    stretch = random.uniform(1, 2) ** 0.5
    spacing_m = _log_uniform(random, place.site_spacing_m)
    square_side_m = spacing_m * (math.sqrt(site_count) - 1)
    return square_side_m * np.array([stretch, 1 / stretch])


def _draw_duration(random: np.random.Generator, radio: Radio, bandwidth_hz: float) -> float:
    """Return a duration in s whose number of samples suits an FFT, as a real symbol's does."""
    duration_s = _log_uniform(random, radio.duration_s)
    samples = next_fast_len(int(bandwidth_hz * duration_s), real=True)
    return samples / bandwidth_hz


def _draw_sites(
    random: np.random.Generator, place: Place, count: int, size_m: np.ndarray
) -> np.ndarray:
    """Return the positions of the sites, `(count, 3)`, in m."""
    if count < _MIN_SITES_FOR_GRID or random.random() < _PERIMETER_PROBABILITY:
        horizontal_m = _draw_on_perimeter(random, count, size_m)
    else:
        horizontal_m = _draw_on_grid(random, count, size_m)
    heights_m = random.uniform(*place.site_height_m, count)
    return np.column_stack([horizontal_m, heights_m])


def _draw_on_perimeter(random: np.random.Generator, count: int, size_m: np.ndarray) -> np.ndarray:
    """Return `(count, 2)` positions, in m, that are spread around the edge of the rectangle."""
    corners_m = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * size_m
    jittered_index = np.arange(count) + random.uniform(-0.15, 0.15, count)
    # The way around the rectangle is counted in sides, so the corners are at 0, 1, 2, 3 and 4.
    way_around = (jittered_index * 4 / count) % 4
    x_m = np.interp(way_around, range(5), corners_m[:, 0])
    y_m = np.interp(way_around, range(5), corners_m[:, 1])
    return np.column_stack([x_m, y_m])


def _draw_on_grid(random: np.random.Generator, count: int, size_m: np.ndarray) -> np.ndarray:
    """Return `(count, 2)` positions, in m, on a jittered grid over the rectangle."""
    width_m, depth_m = size_m
    row_count = max(round(math.sqrt(count * depth_m / width_m)), 2)
    unit_grid = []
    for row, sites_in_row in enumerate(np.array_split(np.arange(count), row_count)):
        y = row / (row_count - 1)
        for x in np.linspace(0, 1, len(sites_in_row)):
            unit_grid.append((x, y))
    jitter = random.uniform(-0.2, 0.2, (count, 2)) / math.sqrt(count)
    return (np.array(unit_grid) + jitter) * size_m


def _draw_channel(random: np.random.Generator, radio: Radio, place: Place) -> dict[str, Any]:
    path_loss_exponent = random.uniform(*place.path_loss_exponent)
    has_unknown_clock = random.random() < _UNKNOWN_CLOCK_PROBABILITY
    sync_error_ns = _log_uniform(random, radio.sync_error_ns)
    free_space_loss_db = 20 * math.log10(4 * math.pi * radio.carrier_hz / speed_of_light)
    return {
        "path_loss_exponent": path_loss_exponent,
        "loss_at_1m_db": free_space_loss_db,
        "clock": "unknown" if has_unknown_clock else "known",
        "sync_error_ns": sync_error_ns,
    }


def _draw_fronthaul(
    random: np.random.Generator, frame_bytes: int, samples: float
) -> dict[str, Any]:
    # With half a byte to spare, rounding down gives `frame_bytes` whatever the rounding error.
    frame_bits = 8 * (frame_bytes + 0.5)
    is_adaptive = random.random() < _ADAPTIVE_QUANTIZER_PROBABILITY
    return {
        "capacity_bps_hz": frame_bits / samples,
        "quantizer": "adaptive" if is_adaptive else "fixed",
    }


def _draw_obstacles(
    random: np.random.Generator, place: Place, size_m: np.ndarray
) -> dict[str, Any]:
    """Return two to five walls along either axis, such as partitions, racks or building fronts."""
    walls = []
    for _ in range(random.integers(2, 6)):
        # These are fractions of the rectangle's sides.
        middle = random.uniform(0.25, 0.75, 2)
        half_length = random.uniform(0.05, 0.15)
        middle_to_end = random.permutation([half_length, 0])
        ends_m = np.array([middle - middle_to_end, middle + middle_to_end]) * size_m
        walls.append({"line_m": ends_m.round(2).tolist()})
    _, highest_site_m = place.site_height_m
    return {"shapes": walls, "height_m": random.uniform(0.6, 1.2) * highest_site_m}
