"""Plans for an unknown waveform. Each takes several solves, so there are few, and they have few bins."""

from functools import cache

import numpy as np
import pytest

import cranpos
from cranpos.design.network import make_network
from cranpos.optimize.planning import unknown_waveform as joint
from support import CAPACITY
from towns import town

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")
LIMITS = {
    "plan.ceiling_bps_hz": [9, 0.3, 9, 9, 9],
    "plan.groups": [{"sites": [1, 3], "limit_bps_hz": 0.7}],
}
COSTS = {"plan.cost_per_bps_hz": [1, 1, 6, 1, 1]}


@cache
def within_budget():
    return cranpos.plan(town("measured", 4, **LIMITS), budget_bps_hz=2.5)


def reopened(design):
    design.save("d.json")
    opened = cranpos.load_design("d.json")
    assert (opened.plan, opened.status) == (design.plan, design.status)
    assert (
        opened.problem.capacity >= make_network(opened.scenario, opened.problem.links).least
    ).all()
    return opened


def test_a_budget_is_shared_out_within_the_limits():
    design = reopened(within_budget())
    capacity, plan = design.problem.capacity, design.plan
    assert (
        capacity.sum() == pytest.approx(2.5)
        and capacity[1] <= 0.3
        and capacity[[0, 2]].sum() <= 0.7
    )
    assert plan.floor_m < design.worst_case_m <= plan.equal_worst_case_m
    assert [price.limit for price in plan.prices] == ["budget", "ceiling of 2", "group 1"]


def test_the_lower_bound_is_under_the_best_for_a_known_waveform():
    design = within_budget()
    known = cranpos.load_scenario(
        design.scenario, {"signal.known": True, "channel.clock": "unknown"}
    )
    unlimited = cranpos.solve(
        cranpos.load_scenario(design.scenario, {CAPACITY: 40}), "white"
    ).worst_case_m
    assert (
        unlimited * (1 - 1e-6)
        <= design.plan.floor_m
        <= max(cranpos.solve(known, "global").worst_case_m, unlimited)
    )


def test_a_target_is_met_for_less_than_equal_links_cost(cli):
    town_file = cranpos.solve(town("obstacles", 4, **COSTS), "even")
    town_file.save("town.json")
    target = round(town_file.worst_case_m, 1)
    ran = cli(f"plan town.json --target-m {target} --out p.json")
    assert ran.code == 0 and "sampled" in ran.out and "prove" not in ran.out
    design = reopened(cranpos.load_design("p.json"))
    assert 0.99 * target < design.worst_case_m <= target
    assert 0 < design.plan.floor_cost < design.plan.cost < 0.95 * design.plan.equal_cost
    # It costs six times as much as another.
    assert design.problem.capacity[2] < design.problem.capacity.mean() / 2
    assert "signal.known" in cli("export p.json --format lp").err


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({}, {"most_sites": 4}, "most_sites cannot be combined"),
        ({}, {"outages": 1}, "outages cannot be combined"),
        ({}, {"coverage": 0.9}, "coverage cannot be combined"),
        (
            {"plan.candidates": {"spacing_m": 900, "height_m": 9}},
            {},
            "plan.candidates cannot be combined",
        ),
        ({"plan.cost_per_site": 1}, {}, "plan.cost_per_site cannot be combined"),
        ({}, {"budget_bps_hz": 0.15}, "5 links take at least"),
        ({"plan.groups": [{"sites": [1, 2], "limit_bps_hz": 0.05}]}, {}, "group 1 is too small"),
    ],
)
def test_what_cannot_be_planned_is_refused_by_name(changes, keywords, message):
    with pytest.raises(cranpos.InputError, match=message):
        cranpos.plan(town("timing", **changes), **{"budget_bps_hz": 2} | keywords)


def test_a_target_beyond_reach_names_its_cause():
    with pytest.raises(cranpos.SolveError, match=r"no fronthaul meets.*timing error"):
        cranpos.plan(town("timing"), target_m=5)
    with pytest.raises(cranpos.SolveError, match="no plan within the scenario's limits meets"):
        cranpos.plan(town("plain", 4, plan__ceiling_bps_hz=0.1), target_m=4)


def test_a_plan_that_is_stopped_keeps_equal_links(monkeypatch):
    with pytest.raises(cranpos.SolveError, match="time_limit") as stopped:
        cranpos.plan(town("plain", 4), budget_bps_hz=2, time_limit_s=1e-3)
    assert reopened(stopped.value.design).status == "time_limit"

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(joint, "solve", interrupt)
    with pytest.raises(KeyboardInterrupt) as interrupted:
        cranpos.plan(town("plain", 4), budget_bps_hz=2)
    assert reopened(interrupted.value.kept).status == "interrupted"
    assert np.allclose(interrupted.value.kept.problem.capacity, 0.4)
