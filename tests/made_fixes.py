"""Fixes with chosen figures, so that what is drawn of them can be checked exactly."""

import numpy as np
import shapely

import cranpos
from cranpos.physics.geometry.layout import Layout
from cranpos.recordings.fix import Ellipse, Fix, Place, Receiver
from cranpos.scenario.coordinates import to_degrees

SITES = np.array([[-4, -3], [5, -2], [3, 4], [-3, 3], [0, -5], [-5, 0]])
# The fifth site disagrees, and the sixth heard nothing.
RESIDUALS = (0.002, -0.001, 0.0, 0.001, 0.5, None)
NAMES = ["Harbour", "Station", "<b>Air</b>", "Hill", "Mill", "School"]


def made_fix(unit_m=1000.0, origin=None, major=0.02, rival=(-7, -6)):
    """Lengths are in units of `unit_m`."""

    def place(point, major):
        point = np.array(point, float) * unit_m
        degrees = origin and tuple(to_degrees(point[None], origin)[0].tolist())
        return Place(
            tuple(point.tolist()), degrees, Ellipse(major * unit_m, major * unit_m / 4, 30.0)
        )

    sites = {"positions_m": (SITES * unit_m).tolist(), "names": NAMES} | (
        {"origin_deg": origin} if origin else {}
    )
    signal = {"bandwidth_hz": 1e5, "psd_dbm_hz": 0, "known": False}
    scenario = cranpos.load_scenario(
        {"sites": sites, "signal": signal, "channel": {"path_loss_exponent": 0}}
    )
    searched, places = (
        shapely.box(*unit_m * np.array([-15, -15, 15, 15])),
        np.c_[SITES * unit_m, np.zeros(6)],
    )
    layout = Layout(places, searched, 0.0, np.empty((0, 3)), 0.0, 1.0, True, 0.0, origin=origin)
    rows = [
        Receiver(NAMES[n], n < 4, 9.0, RESIDUALS[n] * unit_m, unit_m / 500, 0.5) for n in range(5)
    ]
    others, rows = (place(rival, 1),) if rival else (), (*rows, Receiver(NAMES[5], False))
    return Fix(
        *place((2, 1), major),
        others,
        rows,
        ("mind the gap",),
        2.0,
        scenario=scenario,
        layout=layout,
    )
