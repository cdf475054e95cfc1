"""Small generated scenarios for an unknown waveform, each with one more feature."""

from functools import cache

import numpy as np

import cranpos
from support import dotted

_MEASURED_NOISE = {"edges_hz": [-1e5, -2e4, 3e4, 1e5], "psd_dbm_hz": [-172, -160, -169]}
_TOWER = {"rings_m": [[[700, 500], [900, 500], [900, 700], [700, 700]]], "height_m": 200}

#: The overrides of each feature. A feature's position here is the seed of its town.
FEATURES = {
    "plain": {"fronthaul.quantizer": "fixed"},
    "timing": {"channel.sync_error_ns": 30},
    "obstacles": {"obstacles.shapes": [_TOWER], "fronthaul.quantizer": "fixed"},
    "measured": {
        "noise.measured": [{"spectrum": _MEASURED_NOISE, "sites": [2, 3]}],
        "channel.sync_error_ns": 5,
    },
}


def town(feature="plain", bins=6, **more):
    """Return a scenario of five sites with unequal masts and links, and an interferer at one.

    `feature` is a key of `FEATURES`. `more` holds overrides, as for `support.dotted`.
    """
    random = np.random.default_rng(list(FEATURES).index(feature))
    angle = 2 * np.pi * (np.arange(5) + random.uniform(-0.2, 0.2, 5)) / 5
    radius_m = random.uniform(2e3, 3e3, 5)
    height_m = random.uniform(20, 60, 5)
    positions_m = np.column_stack([radius_m * np.cos(angle), radius_m * np.sin(angle), height_m])
    square_m = [[-1e3, -1e3], [1e3, -1e3], [1e3, 1e3], [-1e3, 1e3]]
    interferer = {"offset_hz": 7e4, "bandwidth_hz": 5e4, "psd_dbm_hz": -155, "sites": [1]}
    document = {
        "sites": {"positions_m": positions_m},
        "region": {"polygon_m": square_m, "height_m": 2},
        "signal": {"known": False, "bandwidth_hz": 2e5, "power_dbm": 25, "duration_s": 0.02},
        "noise": {"interferers": [interferer]},
        "channel": {"path_loss_exponent": 3.2, "loss_at_1m_db": 25},
        "fronthaul": {"capacity_bps_hz": random.uniform(0.3, 0.9, 5), "quantizer": "adaptive"},
        "grid": {"bins": bins},
    }
    return cranpos.load_scenario(document, FEATURES[feature] | dotted(more))


@cache
def even_design(feature):
    return cranpos.solve(town(feature), "even")


@cache
def dc_design():
    return cranpos.solve(town("timing", 4), spread=0)


def with_known_waveform(design):
    """Return a design with the same spectra, for a known waveform."""
    scenario = cranpos.load_scenario(
        design.scenario, {"signal.known": True, "channel.clock": "unknown"}
    )
    return cranpos.Design(
        scenario, design.share, design.quantization_noise_dbm_hz, "even", "feasible"
    )
