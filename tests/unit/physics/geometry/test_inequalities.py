"""Each inequality that the proofs rest on, tested by itself.

In a whole proof, the slack of one could hide a fault in another.
"""

from dataclasses import replace

import numpy as np
import pytest
import shapely

from cranpos.errors import BlindSpot, ProofGaveUp
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.circles import bound_tangent, make_circles
from cranpos.physics.geometry.cover import make_cover
from cranpos.physics.geometry.coverage import MAX_GDOP, best_area, covered_area
from cranpos.physics.geometry.error import fisher_from_weights, leave_one_out_errors, position_error
from cranpos.physics.geometry.layout import make_layout, peak_gain
from cranpos.physics.geometry.triangle_bounds import _far_field_factor, _remainder
from cranpos.physics.geometry.worst_case import _BranchAndBound, worst_case
from cranpos.scenario.schema import Cover
from support import random_scenario, ring, room

ROUNDING = 1e-9


@pytest.fixture
def random():
    return np.random.default_rng(0)


def layout_and_curves(seed):
    layout = make_layout(random_scenario(seed))
    return layout, InformationCurves(
        np.random.default_rng(seed).lognormal(0, 1, len(layout.sites)) / layout.gain(50.0)
    )


def unit_vectors(points, sites):
    """Return the horizontal parts of the unit vectors, `(..., 2)`, and the distances."""
    offset = np.concatenate([points, np.zeros_like(points[..., :1])], axis=-1) - sites
    distance = np.linalg.norm(offset, axis=-1)
    return offset[..., :2] / distance[..., None], distance


def outer(vectors):
    return vectors[..., None] * vectors[..., None, :]


def gdop(points, sites):
    """Return the GDOP for TDoA, from the matrix that has the clock as a third unknown."""
    directions = unit_vectors(points[:, None], sites)[0]
    matrix = outer(np.concatenate([directions, np.ones_like(directions[..., :1])], axis=-1)).sum(
        axis=1
    )
    return np.sqrt(np.linalg.inv(matrix)[:, :2, :2].trace(axis1=1, axis2=2))


def test_an_enclosing_circle_passes_through_the_farthest_corner(random):
    triangles = random.normal(size=(200, 3, 2))
    centre, radius = mesh.enclosing_circles(triangles)
    assert np.linalg.norm(triangles - centre[:, None], axis=2).max(axis=1) == pytest.approx(radius)


@pytest.mark.parametrize("exponent", [0, 2, 6])
def test_a_sites_information_is_at_least_its_interpolation_less_the_remainder(exponent, random):
    triangles = np.array([10.0, 0]) + random.normal(size=(3000, 3, 2)) * 10 ** random.uniform(
        -2, 0, (3000, 1, 1)
    )
    centre, radius = mesh.enclosing_circles(triangles)
    site = np.array([0, 0, 2.0])
    mix = random.dirichlet([1] * 3, len(triangles))
    nearest = np.hypot(np.hypot(*centre.T) - radius, site[2])
    own, shrink = _remainder(exponent, radius / nearest)
    at_corners, to_corners = unit_vectors(triangles, site)
    inside, to_inside = unit_vectors(np.einsum("tc,tcx->tx", mix, triangles), site)
    counted = mix * ((nearest[:, None] / to_corners) ** exponent - own[:, None])
    true = ((nearest / to_inside) ** exponent)[:, None, None] * outer(inside)
    least = np.linalg.eigvalsh(true - np.einsum("tc,tcxy->txy", counted, outer(at_corners)))[:, 0]
    assert (least >= -shrink).all()


def test_far_away_the_differences_of_directions_turn_as_slowly_as_the_tdoa_bound_assumes(random):
    sites = random.uniform(-10, 10, (5, 3))
    points = random.uniform(100, 500, (200, 2))
    step = 0.01 * np.exp(2j * np.pi * random.random(len(points))).view(float).reshape(-1, 2)
    before, here, after = (
        unit_vectors(p[:, None], sites)[0] - unit_vectors(p[:, None], sites.mean(axis=0))[0]
        for p in (points - step, points, points + step)
    )
    distance = unit_vectors(points[:, None], sites)[1]
    factor = np.sqrt(_far_field_factor(sites[None], points, np.zeros(len(points)), distance))
    assert factor.max() < 1
    assert (np.linalg.norm(after - before, axis=2) / 0.02 <= factor / distance).all()
    assert (
        np.linalg.norm(after - 2 * here + before, axis=2) / 0.01**2
        <= factor * 2 / 3**0.5 / distance**2
    ).all()


def test_a_search_that_stops_short_of_the_worst_point_still_bounds_it():
    # The sites are nearly in a row, so the error has a ridge along it, between the first triangles'
    # vertices.
    sites = [[0, 0], [30, 8], [60, 0]]
    outline = [[80, -13], [100, -13], [100, 20], [80, 20]]
    layout = make_layout(ring(3, sites__positions_m=sites, region__polygon_m=outline))
    curves = InformationCurves(np.ones(3))
    loose, tight = (worst_case(layout, curves, tolerance) for tolerance in (0.5, 1e-4))
    assert loose.error_at_point_m < tight.error_at_point_m <= loose.upper_bound_m
    assert [loose.error_at_point_m] == pytest.approx(
        position_error(layout, curves, np.array([loose.point_m])), rel=ROUNDING
    )


@pytest.mark.parametrize("clock", ["known", "unknown"])
def test_a_triangles_bound_counts_only_the_sites_that_see_all_of_it(clock, random, monkeypatch):
    layout = make_layout(
        room(obstacles__shapes=[{"line_m": [[30, 3], [30, 22]]}], channel__clock=clock)
    )
    curves = InformationCurves(np.full(6, 1 / layout.gain(20.0)))
    triangles = mesh.refine_to_count(layout.triangles, 2000)
    # It would stop at the first blind spot.
    monkeypatch.setattr(_BranchAndBound, "evaluate_at", lambda *_: None)
    upper = _BranchAndBound(layout, curves).bound(triangles, layout.visibility(triangles))[0]
    points = (random.dirichlet([1] * 3, (len(triangles), 5)) @ triangles).reshape(-1, 2)
    squared = position_error(layout, curves, points) ** 2
    squared[layout.sight.sees(points).sum(axis=1) < layout.sites_needed] = np.inf
    assert np.isinf(squared).any() and np.isfinite(upper).mean() > 0.5
    assert (squared.reshape(-1, 5).max(axis=1) <= upper).all()


@pytest.mark.parametrize("unknown_clock", [False, True])
@pytest.mark.parametrize("exponent", [0.0, 3.0])
def test_in_a_circle_each_site_adds_at_least_what_is_counted_for_it(
    unknown_clock, exponent, random
):
    layout, curves = layout_and_curves(0)
    layout = replace(layout, unknown_clock=unknown_clock, path_loss_exponent=exponent)
    circles = make_circles(layout, random.uniform(-30, 30, (5000, 2)), random.uniform(0.1, 5, 5000))
    on_the_rim, axis = np.exp(2j * np.pi * random.random((2, 5000, 1))).view(float)
    true, distance = unit_vectors(
        (circles.centre + circles.radius[:, None] * on_the_rim)[:, None], layout.sites
    )
    # The information along an axis. With an unknown clock it is the least over an offset that all
    # sites share.
    offset = random.uniform(-1, 1, (5000, 1)) if unknown_clock else 0.0
    added = layout.weight(distance, curves) * ((true * axis[:, None]).sum(axis=2) - offset) ** 2
    along = circles.ex * axis[:, :1] + circles.ey * axis[:, 1:] - offset
    assert (added >= circles.weight(layout, curves) * (along**2 - circles.shrink)).all()


@pytest.mark.parametrize("seed", range(2))
def test_the_tangent_of_a_circles_inverse_bound_touches_it_and_lies_above_it(seed, random):
    layout, curves = layout_and_curves(seed)
    circles = make_circles(layout, layout.random_points(20, random), np.full(20, 0.5))
    value, intercept, slope = bound_tangent(layout, circles, curves)
    assert value.min() > 0
    # The plane is a dual bound, so it is above the value by the gap at which the ascent stopped.
    assert intercept + slope @ curves.level == pytest.approx(value, rel=1e-3)
    for spread in (0, 0.01, 1):
        other = curves.level * random.lognormal(0, spread, len(curves))
        assert (
            bound_tangent(layout, circles, InformationCurves(other))[0]
            <= (intercept + slope @ other) * (1 + ROUNDING)
        ).all()


@pytest.mark.parametrize(
    "cover", [Cover(), Cover(radius_m=3.0), Cover(centers_m=((0.0, 0.0), (9.0, 9.0)))]
)
def test_the_circles_of_a_cover_leave_no_point_out(cover, random):
    layout, curves = layout_and_curves(0)
    circles = make_cover(layout, cover, curves)
    distance = np.linalg.norm(layout.random_points(1000, random)[:, None] - circles.centre, axis=2)
    assert (distance <= circles.radius).any(axis=1).all()


def test_every_path_gain_is_between_the_least_and_the_sites_peak(random):
    scenario = ring(5, sites__height_m=7)
    layout = make_layout(scenario)
    points = np.vstack(
        [layout.random_points(500, random), shapely.get_coordinates(layout.region.segmentize(0.1))]
    )
    gain = unit_vectors(points[:, None], layout.sites)[1] ** -2
    assert layout.min_gain == pytest.approx(gain.min())
    # The outline is sampled.
    assert peak_gain(scenario, layout) == pytest.approx(gain.max(axis=0), rel=1e-5)


@pytest.mark.parametrize("unknown_clock", [False, True])
def test_the_error_without_each_site_is_that_of_the_others(unknown_clock, random):
    weight = random.lognormal(0, 1, 6)
    ex, ey = random.uniform(-0.7, 0.7, (2, 6))
    others = fisher_from_weights(
        weight * (1 - np.eye(6)), np.tile(ex, (6, 1)), np.tile(ey, (6, 1)), unknown_clock
    ).squared_error()
    assert leave_one_out_errors(
        fisher_from_weights(weight, ex, ey, unknown_clock), weight, unknown_clock
    ) == pytest.approx(others)


@pytest.mark.parametrize("outages", [0, 1])
def test_the_covered_area_ends_where_the_gdop_passes_its_limit(outages, random):
    outline = [[0, -30], [90, -30], [90, 30], [0, 30]]
    layout = make_layout(
        ring(6, 10, sites__height_m=3, region__polygon_m=outline, channel__clock="unknown")
    )
    points = layout.random_points(2000, random)
    remaining = (
        [np.delete(layout.sites, lost, axis=0) for lost in range(6)] if outages else [layout.sites]
    )
    worst = np.max([gdop(points, sites) for sites in remaining], axis=0)
    inside = layout.with_assessed_area(covered_area(layout, outages)).is_assessed(points)
    # The border is followed to 0.2 m, over which the GDOP changes by a few percent here.
    assert worst[inside].max() < 1.05 * MAX_GDOP and worst[~inside].min() > 0.95 * MAX_GDOP


def test_the_best_share_has_that_area_and_the_least_errors(random):
    layout, curves = layout_and_curves(0)
    best = layout.with_assessed_area(best_area(layout, curves, 0.8))
    points = layout.random_points(2000, random)
    errors = position_error(layout, curves, points)
    inside = best.is_assessed(points)
    assert 0.8 <= mesh.areas(best.triangles).sum() / layout.region.area < 0.81
    # Triangles are ranked by their corners, so a few points beside the border fall on its wrong
    # side.
    assert np.mean(inside != (errors <= np.quantile(errors, inside.mean()))) < 0.01


def test_a_proof_that_gives_up_is_not_reported_as_a_blind_spot(monkeypatch):
    monkeypatch.setattr("cranpos.physics.geometry.worst_case._MAX_TRIANGLES", 1)
    layout, curves = layout_and_curves(0)
    with pytest.raises(ProofGaveUp, match="no upper bound") as raised:
        worst_case(layout, curves)
    assert not isinstance(raised.value, BlindSpot)
