"""Sites a continent apart."""

from pathlib import Path

import numpy as np
import pytest
from pyproj import Geod, Proj

from cranpos import load_scenario, simulate, solve
from cranpos.physics.geometry.geodesics import offsets

EARTH = Geod(ellps="WGS84")


def distance(starts, ends, origin):
    frame = Proj(proj="aeqd", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")
    return EARTH.inv(*frame(*starts.T, inverse=True), *frame(*ends.T, inverse=True))[2]


@pytest.mark.parametrize("origin", [(9.0, 50.0), (179.0, -35.0), (-40.0, 75.0)])
def test_a_sight_line_is_the_geodesic_and_points_where_it_grows(origin):
    starts, ends = np.random.default_rng(0).uniform(-1500e3, 1500e3, (2, 40, 2))
    ends[0] = 0
    found = offsets(starts, ends, origin)
    assert np.hypot(*found) == pytest.approx(distance(starts, ends, origin), abs=1e-3)
    gradient = [
        distance(starts, ends + step, origin) - distance(starts, ends - step, origin)
        for step in np.eye(2) / 2
    ]
    # The frame stretches arcs about its origin, by a sixth of the squared angle from it. Sight
    # lines are true to scale.
    stretch = (np.hypot(*ends.T) / 6.35e6) ** 2 / 6
    assert (np.hypot(*(found / np.hypot(*found) - gradient)) < 1.05 * stretch + 1e-6).all()

    frame = Proj(proj="aeqd", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")
    here = frame(*starts.T, inverse=True)
    there = frame(*ends.T, inverse=True)
    found = offsets(starts, ends, origin, True)
    for axis, bearing in enumerate((90.0, 0.0)):
        ahead, behind = (
            EARTH.fwd(*there, np.full(40, bearing), np.full(40, step))[:2] for step in (0.5, -0.5)
        )
        slope = EARTH.inv(*here, *ahead)[2] - EARTH.inv(*here, *behind)[2]
        assert found[axis] / np.hypot(*found) == pytest.approx(slope, abs=1e-6)


@pytest.mark.slow
def test_a_continent_wide_scenario_solves_and_simulates_near_its_bound():
    places = np.array([(-8, 39), (-3, 56), (24, 60), (27, 42), (12, 38)])
    rows = [f"s{site},{longitude},{latitude}" for site, (longitude, latitude) in enumerate(places)]
    Path("sites.csv").write_text("\n".join(["name,longitude,latitude", *rows]))
    scenario = {
        "sites": {"file": "sites.csv"},
        "signal": {"known": False, "bandwidth_hz": 1e3, "duration_s": 2, "power_dbm": -10},
        "noise": {"figure_db": 10},
        "channel": {"path_loss_exponent": 0, "loss_at_1m_db": 114},
        "fronthaul": {"capacity_bps_hz": 1.0},
        "grid": {"bins": 4},
    }
    design = solve(load_scenario(scenario))
    layout = design.problem.layout
    between = EARTH.inv(*np.tile(places[0], (4, 1)).T, *places[1:].T)[2]
    assert layout.sightlines(layout.sites[0, :2]).distance_m[1:] == pytest.approx(between, abs=0.01)
    result = simulate(design, trials=16, baselines=(), workers=1)
    assert 0.6 < result.rmse_m / result.bound_m < 1.45  # 16 trials are good to 15%.
