"""Small generated scenarios for an unknown waveform, each with one more feature."""

import numpy as np

import cranpos
from support import dotted

_TRACE = {"edges_hz": [-1e5, -2e4, 3e4, 1e5], "psd_dbm_hz": [-172, -160, -169]}
_TOWER = {"rings_m": [[[700, 500], [900, 500], [900, 700], [700, 700]]], "height_m": 200}
FEATURES = {
    "plain": {"fronthaul.quantizer": "fixed"},
    "timing": {"channel.sync_error_ns": 30},
    "obstacles": {"obstacles.shapes": [_TOWER], "fronthaul.quantizer": "fixed"},
    "measured": {
        "noise.measured": [{"spectrum": _TRACE, "sites": [2, 3]}],
        "channel.sync_error_ns": 5,
    },
}


def town(feature="plain", bins=6, **more):
    """Five sites on masts of unequal height, with unequal links, and an interferer at one of them."""
    random = np.random.default_rng(list(FEATURES).index(feature))
    angle, radius = (
        2 * np.pi * (np.arange(5) + random.uniform(-0.2, 0.2, 5)) / 5,
        random.uniform(2e3, 3e3, 5),
    )
    places = np.column_stack(
        [radius * np.cos(angle), radius * np.sin(angle), random.uniform(20, 60, 5)]
    )
    document = {
        "sites": {"positions_m": places},
        "region": {
            "polygon_m": [[-1e3, -1e3], [1e3, -1e3], [1e3, 1e3], [-1e3, 1e3]],
            "height_m": 2,
        },
        "signal": {"known": False, "bandwidth_hz": 2e5, "power_dbm": 25, "duration_s": 0.02},
        "noise": {
            "interferers": [
                {"offset_hz": 7e4, "bandwidth_hz": 5e4, "psd_dbm_hz": -155, "sites": [1]}
            ]
        },
        "channel": {"path_loss_exponent": 3.2, "loss_at_1m_db": 25},
        "fronthaul": {"capacity_bps_hz": random.uniform(0.3, 0.9, 5), "quantizer": "adaptive"},
        "grid": {"bins": bins},
    }
    return cranpos.load_scenario(document, FEATURES[feature] | dotted(more))
