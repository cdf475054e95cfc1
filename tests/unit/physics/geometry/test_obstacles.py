"""Lines of sight, coverage and the worst case among obstacles."""

import numpy as np
import pytest
import shapely

import cranpos
from cranpos import solve
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import make_layout
from cranpos.scenario.obstacles import obstacle_geometry
from rooms import box, walled
from support import LINE_OF_SIGHT

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


def is_blocked(site, target, shape):
    """Return whether the link crosses the shape below its top, without using shadows."""
    solid = (
        shapely.Polygon(shape["rings_m"][0])
        if "rings_m" in shape
        else shapely.LineString(shape["line_m"])
    )
    line = shapely.LineString([site[:2], target[:2]])
    along = shapely.line_locate_point(
        line, shapely.points(shapely.get_coordinates(line & solid)), normalized=True
    )
    return bool((site[2] + along * (target[2] - site[2]) < shape.get("height_m", np.inf)).any())


@pytest.mark.parametrize("seed", range(4))
def test_sight_coverage_and_the_worst_case_agree_with_samples(seed):
    random = np.random.default_rng(seed)
    shapes = [
        box(*random.uniform(4, 18, 2), *random.uniform(1, 5, 2), height_m=random.uniform(0.5, 4))
        for _ in range(2)
    ]
    shapes.append({"line_m": random.uniform(3, 22, (3, 2)) + np.array([14, 0])})
    design = solve(walled(*shapes, region__height_m=[1, 3.5][seed % 2]), "global")
    layout = design.problem.layout
    height = design.scenario.region.height_m
    points = layout.with_assessed_area(None).random_points(4000, random)
    seen = layout.sight.sees(points)
    for point, row in zip(points[:150], seen, strict=False):
        assert list(row) == [
            not any(is_blocked(s.position_m, [*point, height], o) for o in shapes)
            for s in design.sites
        ]
    covered = layout.is_assessed(points)
    assert design.covered_share == pytest.approx(covered.mean(), abs=0.03)
    assert (seen[covered].sum(axis=1) >= 4).all() and covered[seen.sum(axis=1) >= 5].mean() > 0.98
    assert position_error(layout, design.curves, points[covered]).max() <= design.worst_case_m
    assert (
        design.worst_case_m
        <= 1.01 * cranpos.evaluate(design, design.worst_point_m, positions=1).points[0].error_m
    )


@pytest.mark.parametrize("target_m", [0.5, 3, 7])
def test_a_raised_obstacle_blocks_only_the_links_that_pass_through_it(target_m):
    random = np.random.default_rng(int(target_m))
    bases = random.uniform(1, 5, 4)
    shapes = [box(*random.uniform(4, 18, 2), 7, 5) for _ in range(2)] + [
        box(-2, -2, 9, 9),
        {"line_m": [[30, 3], [26, 22]]},
    ]
    bases[2] = 2.2  # A canopy over the first site, or under it.
    for shape, base in zip(shapes, bases, strict=True):
        shape |= {"min_height_m": base, "height_m": base + 0.7}
    sites = np.array([[0, 0, 2], [40, 0, 3], [40, 25, 8], [0, 25, 0], [1, 3, 6], [20, 0, 4]])
    scenario = walled(*shapes, region__height_m=target_m, sites__positions_m=sites)
    layout = make_layout(scenario)
    found = obstacle_geometry(scenario)
    points = layout.with_assessed_area(None).random_points(60, random)
    starts = np.tile(sites, (60, 1))
    ends = np.repeat(np.column_stack([points, np.full(60, target_m)]), 6, axis=0)
    expected = []
    for start, end in zip(starts, ends, strict=True):
        link = shapely.LineString([start[:2], end[:2]])
        passes_through = False
        for solid, base in zip(found.shapes, bases, strict=True):
            crossings = shapely.points(shapely.get_coordinates(link & solid))
            heights = start[2] + (end[2] - start[2]) * link.project(crossings, normalized=True)
            if len(heights) and heights.max() > base and heights.min() < base + 0.7:
                passes_through = True
        expected.append(passes_through)
    assert 0.03 < np.mean(expected) < 0.7
    assert (
        (~layout.sight.sees(points)).ravel().tolist()
        == found.blocked_links(starts, ends).tolist()
        == expected
    )


def test_a_footprint_is_cut_out_unless_the_region_lies_within_it():
    assert solve(walled(box(10, 10, 4, 5)), "global").problem.layout.region.area == pytest.approx(
        36 * 21 - 20
    )
    hall = solve(walled(box(-1, -1, 42, 27)), "global")
    assert (hall.covered_share, hall.problem.layout.region.area) == (1, 36 * 21)


def test_the_thin_shadows_of_a_round_tank_leave_no_false_blind_spot():
    ring = 3 * np.exp(2j * np.pi * np.arange(50) / 50).view(float).reshape(-1, 2)
    sites = np.array(list(np.ndindex(4, 5)))[:, ::-1] * 20 + np.random.default_rng(1).uniform(
        6, 14, (20, 2)
    )
    changes = {
        "sites.positions_m": sites,
        "region.polygon_m": [[0, 0], [100, 0], [100, 80], [0, 80]],
        **LINE_OF_SIGHT,
    }
    changes["obstacles.shapes"] = [
        {"rings_m": [ring + place]} for place in ((20, 20), (60, 40), (80, 60), (40, 60))
    ]
    design = solve(cranpos.load_scenario("factory-dense", changes), "global")
    points = design.problem.layout.random_points(2000, np.random.default_rng(0))
    assert (
        position_error(design.problem.layout, design.curves, points).max()
        <= design.worst_case_m
        < np.inf
    )
