"""Variations on `support.room`: with more sites, with obstacles, and with O-RAN radios."""

import cranpos
from support import LINE_OF_SIGHT, dotted, room

SITES = [[0, 0], [40, 0], [40, 25], [0, 25], [17, 0], [24, 25], [0, 11], [40, 15]]


def yard(**more):
    """Eight sites around a rectangle, under line of sight."""
    changes = {
        "sites.positions_m": SITES,
        "channel.clock": "known",
        "grid.bins": 8,
        **LINE_OF_SIGHT,
        **dotted(more),
    }
    return cranpos.load_scenario(room(), changes)


def box(x, y, width, depth, **more):
    return {"rings_m": [[[x, y], [x + width, y], [x + width, y + depth], [x, y + depth]]], **more}


def walled(*shapes, **more):
    return cranpos.load_scenario(
        room(), {"obstacles.shapes": shapes, "grid.bins": 8, **LINE_OF_SIGHT, **dotted(more)}
    )


def radio(capacity=0.3, **keys):
    """Return a room whose sites are O-RAN radios, with these keys of `fronthaul.bfp`."""
    return room(
        fronthaul__quantizer="bfp", fronthaul__capacity_bps_hz=capacity, fronthaul__bfp=keys
    )


def radio_on_grid(mhz=20, khz=30, duration_s=143e-6, carrier_hz=3.5e9, **keys):
    return room(
        signal__bandwidth_hz=mhz * 1e6,
        signal__duration_s=duration_s,
        signal__center_frequency_hz=carrier_hz,
        fronthaul__capacity_bps_hz=2,
        fronthaul__quantizer="bfp",
        fronthaul__bfp={"subcarrier_spacing_hz": khz * 1e3, **keys},
    )
