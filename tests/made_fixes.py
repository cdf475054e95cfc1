"""Fixes with chosen figures, so that what is drawn of them can be checked exactly.

Lengths here are in a unit that each test chooses.
"""

import numpy as np
import shapely

import cranpos
from cranpos.recordings.fix import Ellipse, Fix, Place, Receiver, search_layout
from cranpos.scenario.coordinates import to_degrees

SITES = np.array([[-4, -3], [5, -2], [3, 4], [-3, 3], [0, -5], [-5, 0]])
NAMES = ["Harbour", "Station", "<b>Air</b>", "Hill", "Mill", "School"]
# The first four sites are used. The fifth disagrees with them, and the sixth heard nothing.
RESIDUALS = (0.002, -0.001, 0.0, 0.001, 0.5, None)
USED_SITES = 4


def made_fix(unit_m=1000.0, origin=None, major=0.02, rival=(-7, -6)):
    """Return a fix at (2, 1) with the semi-major axis `major`, and an alternative at `rival`.

    With an `origin`, in degrees, the sites are geographic. A `rival` of None leaves no alternative.
    """
    scenario = _make_scenario(unit_m, origin)
    best = _make_place((2, 1), major, unit_m, origin)
    alternatives = (_make_place(rival, 1, unit_m, origin),) if rival else ()
    half_side_m = 15 * unit_m
    searched = shapely.box(-half_side_m, -half_side_m, half_side_m, half_side_m)
    return Fix(
        position_m=best.position_m,
        position_deg=best.position_deg,
        ellipse=best.ellipse,
        alternatives=alternatives,
        sites=tuple(_make_receiver(site, unit_m) for site in range(len(SITES))),
        warnings=("mind the gap",),
        duration_s=2.0,
        scenario=scenario,
        layout=search_layout(scenario, searched),
    )


def _make_scenario(unit_m, origin):
    sites = {"positions_m": (SITES * unit_m).tolist(), "names": NAMES}
    if origin:
        sites["origin_deg"] = origin
    signal = {"bandwidth_hz": 1e5, "psd_dbm_hz": 0, "known": False}
    channel = {"path_loss_exponent": 0}
    return cranpos.load_scenario({"sites": sites, "signal": signal, "channel": channel})


def _make_place(point, major, unit_m, origin):
    position_m = np.array(point, float) * unit_m
    position_deg = None
    if origin:
        position_deg = tuple(to_degrees(position_m[None], origin)[0].tolist())
    ellipse = Ellipse(major_m=major * unit_m, minor_m=major * unit_m / 4, bearing_deg=30.0)
    return Place(position_m=tuple(position_m.tolist()), position_deg=position_deg, ellipse=ellipse)


def _make_receiver(site, unit_m):
    if RESIDUALS[site] is None:
        return Receiver(name=NAMES[site], used=False)
    return Receiver(
        name=NAMES[site],
        used=site < USED_SITES,
        snr_db=9.0,
        residual_m=RESIDUALS[site] * unit_m,
        error_m=unit_m / 500,
        frequency_offset_hz=0.5,
    )
