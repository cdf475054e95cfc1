"""Position errors, obstacles, and geometry that cannot locate, through the public interface."""

import numpy as np
import pytest

import cranpos
from cranpos import InputError, load_scenario, solve
from rooms import box, walled
from support import JAMMER, paper, ring, room
from unknown_search import town

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


def test_a_jammed_half_band_counts_information_about_the_mean_frequency():
    design = cranpos.solve(paper(grid__rule="midpoint", noise__interferers=[JAMMER]), "global")
    assert design.worst_case_m == pytest.approx(7.3, abs=0.05)  # The reference has two digits.


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sites__positions_m": [[0, 50], [50, 0]]}, "at least three sites"),
        ({"sites__positions_m": [[-50, 0], [50, 0], [90, 0]]}, "one line"),
        ({"fronthaul__capacity_bps_hz": 0}, "no link has any capacity"),
        ({"fronthaul__capacity_bps_hz": [1, 1, 0, 0]}, "three sites with capacity"),
    ],
)
def test_geometry_that_cannot_locate_is_refused(changes, message):
    with pytest.raises(cranpos.SolveError, match=message):
        cranpos.solve(ring(4, **changes))


def test_evaluate_names_the_sites_in_sight_and_ranks_failures():
    found = cranpos.evaluate(
        solve(walled({"line_m": [[30, 0.5], [30, 24]]}), "global"), [(35, 12)], positions=2
    )
    assert (found.points[0].visible_sites, found.points[0].error_m) == (["2", "3"], None)
    assert found.covered_share == pytest.approx(28 / 36, abs=0.02)
    outages = cranpos.evaluate(solve(room(), "even"), positions=2).outages
    alone = solve(
        room(fronthaul__capacity_bps_hz=0.05 * (np.arange(1, 7) != int(outages[0].site))), "even"
    )
    assert outages[0].worst_case_m == pytest.approx(alone.worst_case_m, rel=0.02)
    assert outages[0].worst_case_m >= outages[-1].worst_case_m


def test_a_geographic_scenario_takes_a_point_in_degrees_or_in_metres():
    design = solve(room(sites__origin_deg=[10.7, 59.9]), "even")
    east, north = cranpos.evaluate(design, [(10.7002, 59.9001), (10, 12)], positions=1).points
    assert (east.position_m, north.position_m) == (
        pytest.approx((11.19, 11.14), abs=0.01),
        (10, 12),
    )


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (box(18, -2, 4, 4, height_m=5), "'5' is inside a building and under its roof"),
        ({"rings_m": [[[5, 5], [9, 9], [9, 5], [5, 9]]]}, "cross itself"),
    ],
)
def test_a_site_indoors_and_a_ring_that_crosses_itself_are_refused(shape, message):
    with pytest.raises(InputError, match=message):
        walled(shape)


def test_what_cannot_be_combined_with_an_unknown_waveform_is_refused_by_name():
    with pytest.raises(InputError, match=r"signal\.known = false cannot be combined with .*bfp"):
        load_scenario("factory-oran", {"signal.known": False})
    with pytest.raises(InputError, match=r'"global" has no answer where signal\.known is false'):
        solve(town(0), "global")
    with pytest.raises(InputError, match=r"101 sites, and signal\.known is false"):
        load_scenario(town(0, sites=101))


def test_for_a_weak_signal_the_lower_bound_is_far_above_the_known_waveforms_optimum():
    design = solve(town(0, bins=6), "even")
    known = solve(
        load_scenario(design.scenario, {"signal.known": True, "channel.clock": "unknown"}), "global"
    )
    assert design.worst_case_m / (1 + design.gap) > 1.5 * known.worst_case_m
