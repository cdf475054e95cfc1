"""The GeoJSON of a fix, checked against geodesics that PROJ computes."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import shapely
from pyproj import Geod

import cranpos
from cranpos.presentation.exports.fix import write_fix
from cranpos.recordings.fix import load_fix
from made_fixes import NAMES, RESIDUALS, made_fix

# Each frame has its unit of length in metres, and its origin in degrees.
FRAMES = [(10.0, None), (1e3, (5.0, 52.0)), (1e5, (9.0, 60.0)), (1e5, (179.0, -17.0))]


class Feature(NamedTuple):
    points: np.ndarray
    properties: dict


def write_and_read(fix):
    """Write the fix, and return the features of its file by their kind."""
    write_fix(fix, "fix.geojson")
    by_kind = {}
    for feature in json.loads(Path("fix.geojson").read_text())["features"]:
        points = shapely.get_coordinates(shapely.geometry.shape(feature["geometry"]))
        properties = feature["properties"]
        by_kind.setdefault(properties["kind"], []).append(Feature(points, properties))
    return by_kind


def bearings_and_distances(start, points, origin):
    """Return the bearing in degrees and the distance on the ground, from `start` to each point."""
    if not origin:
        east, north = (points - start).T
        return np.degrees(np.arctan2(east, north)), np.hypot(east, north)
    starts = np.broadcast_to(start, points.shape)
    bearings, _, distances = Geod(ellps="WGS84").inv(*starts.T.tolist(), *points.T.tolist())
    return np.array(bearings), np.array(distances)


@pytest.mark.parametrize(("unit_m", "origin"), FRAMES)
def test_the_ellipse_has_its_axes_and_bearing_on_the_ground(unit_m, origin):
    fix = made_fix(unit_m, origin)
    features = write_and_read(fix)
    centre = features["fix"][0].points
    assert centre[0] == pytest.approx(fix.position_deg or fix.position_m)
    bearings, distances = bearings_and_distances(centre, features["ellipse"][0].points, origin)
    measured = (distances.max(), distances.min(), bearings[distances.argmax()] % 180)
    assert measured == pytest.approx(tuple(fix.ellipse), rel=1e-4)
    assert len(features["rival"]) == len(features["rival ellipse"]) == 1
    assert [site.properties["name"] for site in features["site"]] == NAMES
    assert [site.properties["used"] for site in features["site"]] == [True] * 4 + [False] * 2


@pytest.mark.parametrize(("unit_m", "origin"), FRAMES)
def test_hyperbolas_follow_the_measured_range_differences(unit_m, origin):
    features = write_and_read(made_fix(unit_m, origin))
    fix = features["fix"][0].points
    sites = {site.properties["name"]: site.points for site in features["site"]}
    residuals = dict(zip(NAMES, RESIDUALS, strict=True))
    assert [line.properties["used"] for line in features["hyperbola"]] == [True] * 6 + [False]

    def range_differences_m(points, first, second):
        _, to_first = bearings_and_distances(sites[first], points, origin)
        _, to_second = bearings_and_distances(sites[second], points, origin)
        return to_first - to_second

    for points, properties in features["hyperbola"]:
        first = properties["site"]
        second = properties["other_site"]
        (at_fix_m,) = range_differences_m(fix, first, second)
        measured_m = at_fix_m + unit_m * (residuals[first] - residuals[second])
        assert properties["range_difference_m"] == pytest.approx(measured_m, abs=1e-3)

        misses = np.abs(range_differences_m(points, first, second) - measured_m) / unit_m
        assert misses.max() < 0.01  # This is a pixel of the overview.
        if properties["used"]:
            _, from_fix_m = bearings_and_distances(fix, points, origin)
            is_near = from_fix_m < 0.05 * unit_m
            assert misses[is_near].max() < 1e-4  # This is a pixel of the close-up.
        if origin:
            assert np.abs(points[:, 0]).max() <= 180


def test_the_file_opens_as_the_same_fix():
    fix = made_fix(origin=(5.0, 52.0))
    write_fix(fix, "fix.json")
    again = load_fix("fix.json")
    assert again.to_saved_dict() == fix.to_saved_dict()
    assert (again.layout.sites == fix.layout.sites).all()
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
    Path("fix.geojson").write_text(json.dumps({"fix": made_fix().to_saved_dict() | {key: value}}))
    ran = cli("plot fix.geojson")
    assert ran.code == 2
    assert words in ran.err
