"""Small invented scenarios. Each is drawn from a seed, and takes {"table.key": value} overrides."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import cranpos

Overrides = Mapping[str, Any]

# A shed and a wall, to add to a network of 60 m radius.
OBSTACLES = {
    "obstacles.shapes": [
        {"rings_m": [[[5, 5], [15, 5], [15, 12], [5, 12]]], "height_m": 6},
        {"line_m": [[-20, -10], [-8, -14]], "height_m": 3},
    ]
}

# O-RAN radios with a narrow carrier, to add to a multipath network.
ORAN = {
    "signal.duration_s": 143e-6,
    "fronthaul.quantizer": "bfp",
    "fronthaul.capacity_bps_hz": 3.0,
    "fronthaul.bfp": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 51},
    "grid.bins": None,
}


def _geometry(seed: int, sites: int, radius_m: float) -> dict[str, Any]:
    """Sites in a rough circle, around a square region."""
    random = np.random.default_rng(seed)
    angle = 2 * np.pi * (np.arange(sites) + random.uniform(-0.3, 0.3, sites)) / sites
    distance_m = radius_m * random.uniform(0.8, 1.2, sites)
    positions_m = np.column_stack([distance_m * np.cos(angle), distance_m * np.sin(angle)])
    corners_m = 0.4 * radius_m * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    return {
        "sites": {"positions_m": positions_m.round(1).tolist(), "height_m": 8},
        "region": {"polygon_m": corners_m.tolist(), "height_m": 1.5},
    }


def line_of_sight(
    overrides: Overrides | None = None, *, seed: int = 0, sites: int = 5
) -> cranpos.Scenario:
    """The paper's problem class: a known waveform, no echoes and a fixed quantizer."""
    tables = {
        **_geometry(seed, sites, radius_m=60),
        "signal": {"bandwidth_hz": 20e6, "power_dbm": -20, "duration_s": 1e-4},
        "noise": {"figure_db": 7, "ar1_rho": 0.5},
        "channel": {"path_loss_exponent": 2.5, "loss_at_1m_db": 40},
        "fronthaul": {"capacity_bps_hz": 0.5},
        "grid": {"bins": 12},
    }
    return cranpos.load_scenario(tables, overrides)


def multipath(
    overrides: Overrides | None = None, *, seed: int = 0, sites: int = 5
) -> cranpos.Scenario:
    """A known waveform with echoes, and an adaptive quantizer."""
    tables = {
        **_geometry(seed, sites, radius_m=60),
        "signal": {"bandwidth_hz": 20e6, "power_dbm": -10, "duration_s": 1e-4},
        "noise": {"figure_db": 7},
        "channel": {
            "path_loss_exponent": 2.2,
            "loss_at_1m_db": 40,
            "k_factor_db": 10,
            "rms_delay_spread_ns": 20,
        },
        "fronthaul": {"capacity_bps_hz": 0.5, "quantizer": "adaptive"},
        "grid": {"bins": 16},
    }
    return cranpos.load_scenario(tables, overrides)


def unknown_waveform(
    overrides: Overrides | None = None, *, seed: int = 0, sites: int = 4
) -> cranpos.Scenario:
    """A transmitter of which only the spectrum is known."""
    tables = {
        **_geometry(seed, sites, radius_m=2500),
        "signal": {"known": False, "bandwidth_hz": 200e3, "power_dbm": 30, "duration_s": 0.01},
        "noise": {"figure_db": 8},
        "channel": {"path_loss_exponent": 3.2, "loss_at_1m_db": 25},
        "fronthaul": {"capacity_bps_hz": 0.5, "quantizer": "adaptive"},
        "grid": {"bins": 8},
    }
    return cranpos.load_scenario(tables, overrides)


BY_CLASS = {
    "line-of-sight": line_of_sight,
    "multipath": multipath,
    "unknown-waveform": unknown_waveform,
}
