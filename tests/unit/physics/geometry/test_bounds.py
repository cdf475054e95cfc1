"""The two proofs: the paper's circles, and the worst case."""

import numpy as np
import pytest

import cranpos
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.triangle_bounds import triangle_bounds
from support import paper, random_scenario, ring


def refined(triangles, max_radius_m):
    while True:
        _, radius_m = mesh.enclosing_circles(triangles)
        is_large = radius_m > max_radius_m
        if not is_large.any():
            return triangles
        triangles = np.concatenate([triangles[~is_large], mesh.bisect(triangles[is_large])])


@pytest.mark.parametrize("seed", range(8))
def test_no_point_in_a_circle_exceeds_its_bound(seed):
    design = cranpos.solve(random_scenario(seed), "white")
    random = np.random.default_rng(seed)
    problem = design.problem
    curves = design.curves.with_level(
        design.curves.level * random.lognormal(0, 1, len(design.sites))
    )
    centre = problem.circles.centre[:, None]
    radius = problem.circles.radius[:, None]
    offset = (
        radius
        * np.minimum(random.uniform(0, 2, (len(radius), 40)), 1)
        * np.exp(2j * np.pi * random.random(40))
    )
    points = centre + np.stack([offset.real, offset.imag], axis=-1)
    errors = position_error(problem.layout, curves, points.reshape(-1, 2)).reshape(len(radius), -1)
    assert (errors.max(axis=1) ** 2 <= problem.circle_bounds(curves)).all()


@pytest.mark.parametrize("seed", range(8))
def test_no_point_in_a_triangle_exceeds_its_bound(seed):
    design = cranpos.solve(random_scenario(seed), "global")
    random = np.random.default_rng(seed)
    layout = design.problem.layout
    curves = design.curves
    triangles = refined(layout.triangles, 1.5 + seed)
    upper = triangle_bounds(
        layout, triangles, layout.sites[None], curves[None], design.worst_case_m**-2
    )[0]
    points = random.dirichlet([0.5] * 3, (len(triangles), 20)) @ triangles
    errors = position_error(layout, curves, points.reshape(-1, 2)).reshape(len(triangles), -1)
    assert np.isfinite(upper).any()
    assert (errors.max(axis=1) ** 2 <= upper * (1 + 1e-12)).all()


def check_upper_bound(design):
    layout = design.problem.layout
    sampled = position_error(
        layout, design.curves, layout.random_points(10_000, np.random.default_rng(0))
    )
    at_point = position_error(layout, design.curves, np.array([design.worst_point_m]))[0]
    assert layout.allows(np.array([design.worst_point_m])).all()
    assert max(sampled.max(), at_point) <= design.worst_case_m <= 1.01 * at_point


@pytest.mark.parametrize("seed", range(10))
def test_the_worst_case_is_an_upper_bound_within_one_percent(seed):
    check_upper_bound(cranpos.solve(random_scenario(seed), "global"))


def test_the_worst_case_holds_for_many_sites_at_the_targets_height():
    sites = np.random.default_rng(0).uniform(-200, 200, (300, 2))
    check_upper_bound(
        cranpos.solve(
            ring(3, sites__positions_m=sites, region=None, channel__path_loss_exponent=4), "global"
        )
    )


def test_a_cover_too_coarse_to_give_a_bound_is_refined():
    design = cranpos.solve(paper(bins=10, cover={"centers_m": [[0, 0]], "radius_m": 240}), "global")
    assert len(design.problem.circles.radius) > 1
    assert design.worst_case_m < design.cover_bound_m < np.inf


@pytest.mark.parametrize("corner", [(45, 30), (100, 100), (200, -300)])
@pytest.mark.parametrize("sync_error_ns", [0, 1])
def test_a_region_far_outside_the_sites_has_a_proven_bound_with_an_unknown_clock(
    corner, sync_error_ns
):
    sites = [[0, 0, 2], [40, 0, 0], [40, 25, 9], [0, 25, 2]]
    outline = np.add(corner, [[0, 0], [100, 0], [100, 100], [0, 100]])
    more = {
        "channel__clock": "unknown",
        "channel__sync_error_ns": sync_error_ns,
        "signal__psd_dbm_hz": -120,
    }
    design = cranpos.solve(
        ring(4, sites__positions_m=sites, region__polygon_m=outline, **more), "global"
    )
    check_upper_bound(design)
    layout = design.problem.layout
    curves = design.curves
    triangles = refined(layout.triangles, 0.7)[::20]
    upper = triangle_bounds(
        layout, triangles, layout.sites[None], curves[None], design.worst_case_m**-2
    )[0]
    points = np.random.default_rng(0).dirichlet([1] * 3, (len(triangles), 10)) @ triangles
    assert np.isfinite(upper).mean() > 0.5
    assert (
        position_error(layout, curves, points.reshape(-1, 2)).reshape(-1, 10).max(axis=1) ** 2
        <= upper
    ).all()


def test_a_corridor_too_narrow_for_any_cover_is_still_solved():
    sites = [[0, 0, 2], [30, 2, 2], [60, 0, 2], [90, 2, 2]]
    outline = [[0, 0], [90, 0], [90, 2], [0, 2]]
    design = cranpos.solve(ring(4, sites__positions_m=sites, region__polygon_m=outline))
    assert (design.status, design.cover_bound_m) == ("optimal", None)
    check_upper_bound(design)
