import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from pyproj import Geod

import cranpos
from cranpos.presentation.exports.fix import write_fix
from cranpos.recordings.fix import load_fix
from made_fixes import NAMES, RESIDUALS, made_fix

FRAMES = [(10.0, None), (1e3, (5.0, 52.0)), (1e5, (9.0, 60.0)), (1e5, (179.0, -17.0))]


def written(fix):
    write_fix(fix, "fix.geojson")
    kinds = {}
    for feature in json.loads(Path("fix.geojson").read_text())["features"]:
        points = shapely.get_coordinates(shapely.geometry.shape(feature["geometry"]))
        kinds.setdefault(feature["properties"]["kind"], []).append((points, feature["properties"]))
    return kinds


def polar(start, points, origin):
    """The bearing in degrees and the distance, on the ground."""
    if not origin:
        return np.degrees(np.arctan2(*(points - start).T)), np.hypot(*(points - start).T)
    return Geod(ellps="WGS84").inv(
        *np.broadcast_to(start, points.shape).T.tolist(), *points.T.tolist()
    )[::2]


@pytest.mark.parametrize(("unit_m", "origin"), FRAMES)
def test_the_ellipse_has_its_axes_and_bearing_on_the_ground(unit_m, origin):
    kinds = written(fix := made_fix(unit_m, origin))
    assert kinds["fix"][0][0][0] == pytest.approx(fix.position_deg or fix.position_m)
    bearing, distance = map(np.array, polar(kinds["fix"][0][0], kinds["ellipse"][0][0], origin))
    found = distance.max(), distance.min(), bearing[distance.argmax()] % 180
    assert found == pytest.approx(tuple(fix.ellipse), rel=1e-4)
    assert len(kinds["rival"]) == len(kinds["rival ellipse"]) == 1
    assert [(own["name"], own["used"]) for _, own in kinds["site"]] == [
        (NAMES[n], n < 4) for n in range(6)
    ]


@pytest.mark.parametrize(("unit_m", "origin"), FRAMES)
def test_hyperbolas_follow_the_measured_range_differences(unit_m, origin):
    kinds = written(made_fix(unit_m, origin))
    fix, sites = kinds["fix"][0][0], {own["name"]: place for place, own in kinds["site"]}
    assert [own["used"] for _, own in kinds["hyperbola"]] == [True] * 6 + [False]
    for points, own in kinds["hyperbola"]:
        a, b = (
            np.array(polar(sites[own[key]], np.vstack([fix, points]), origin)[1])
            for key in ("site", "other_site")
        )
        measured = (
            a[0]
            - b[0]
            + unit_m
            * (RESIDUALS[NAMES.index(own["site"])] - RESIDUALS[NAMES.index(own["other_site"])])
        )
        assert own["range_difference_m"] == pytest.approx(measured, abs=1e-3)
        off, is_near = (
            np.abs(a - b - measured)[1:] / unit_m,
            np.array(polar(fix, points, origin)[1]) < 0.05 * unit_m,
        )
        assert off.max() < 0.01  # A pixel of the whole map.
        assert not own["used"] or off[is_near].max() < 1e-4  # And of the close-up.
        assert not origin or np.abs(points[:, 0]).max() <= 180


def test_the_file_opens_as_the_same_fix():
    write_fix(fix := made_fix(origin=(5.0, 52.0)), "fix.json")
    again = load_fix("fix.json")
    assert again.saved() == fix.saved() and (again.layout.sites == fix.layout.sites).all()
    assert cranpos.plot("fix.json").get_suptitle() == fix.headline()


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("format_version", 2, "Upgrade"),
        ("ellipse", None, "ellipse"),
        ("sites", [], "was changed"),
        ("position_deg", [5, 520], "was changed"),
        ("scenario", {}, "scenario"),
    ],
)
def test_a_changed_file_is_refused(cli, key, value, words):
    Path("fix.geojson").write_text(json.dumps({"fix": made_fix().saved() | {key: value}}))
    ran = cli("plot fix.geojson")
    assert ran.code == 2 and words in ran.err
