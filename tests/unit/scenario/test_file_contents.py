"""What is read from a file reaches the arrays and shapes that the design works with."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

import cranpos
from cranpos.scenario.quantities import site_positions
from support import dotted, paper

SITES = "name,x,y,z\nA,0.5,0,3\nB,40.25,0,3.5\nC,10,30,4\n"


def load(site_list, **overrides):
    Path("s.csv").write_text(site_list, encoding="utf-8")
    keys = {"sites.file": "s.csv", "region": None, "cover": None, "fronthaul": None}
    return cranpos.load_scenario("paper", keys | dotted(overrides))


@pytest.mark.parametrize(
    "blank", ["NA", "n/a", "N.A.", "-", "\u2014", "NaN", "NULL", "None", "#N/A", "?", "-9999"]
)
def test_a_height_that_is_not_known_is_an_empty_cell(blank):
    scenario = load(SITES.replace("3.5", blank), sites__height_m=6)
    assert site_positions(scenario)[:, 2].tolist() == [3, 6, 4]


def test_a_region_has_holes_parts_and_features():
    with_hole = shapely.box(0, 0, 10, 10) - shapely.box(2, 2, 5, 5)
    two_parts = shapely.MultiPolygon([shapely.box(20, 0, 25, 5), shapely.box(5, 5, 15, 15)])
    features = [
        {"type": "Feature", "geometry": geometry.__geo_interface__}
        for geometry in (with_hole, two_parts)
    ]
    Path("r.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    scenario = load(SITES, region__file="r.geojson", fronthaul__capacity_bps_hz=1)
    region = cranpos.solve(scenario, "white").problem.layout.region
    overlap_m2 = 25
    assert region.area == pytest.approx(with_hole.area + two_parts.area - overlap_m2)


def test_a_measurement_can_apply_to_some_sites():
    offsets_hz = -4.5e5 + 1e5 * np.arange(10)
    psd_dbm_hz = np.repeat([-150.0, -130.0], 5)
    rows = "".join(f"{offset},{psd}\n" for offset, psd in zip(offsets_hz, psd_dbm_hz, strict=True))
    Path("t.csv").write_text("offset_hz,psd_dbm_hz\n" + rows)
    scenario = paper(bins=10, noise__measured=[{"file": "t.csv", "sites": [2]}])
    noise = cranpos.solve(scenario, "white").problem.links.noise
    assert 10 * np.log10(noise[1]) == pytest.approx(psd_dbm_hz)
    assert (noise[[0, 2]] < 1e-16).all()
