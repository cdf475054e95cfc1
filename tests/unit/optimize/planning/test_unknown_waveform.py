"""Plans for an unknown waveform. Each takes several solves, so there are few, with few bins."""

import numpy as np
import pytest

import cranpos
from cranpos.design.network import make_network
from cranpos.optimize.planning import unknown_waveform
from support import CAPACITY
from towns import town

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")


@pytest.fixture(scope="module")
def within_budget():
    limits = {
        "plan.ceiling_bps_hz": [9, 0.3, 9, 9, 9],
        "plan.groups": [{"sites": [1, 3], "limit_bps_hz": 0.7}],
    }
    return cranpos.plan(town("measured", 4, **limits), budget_bps_hz=2.5)


def reopened(design):
    """Save and load the design, and check that it is the same plan, with usable links."""
    design.save("d.json")
    opened = cranpos.load_design("d.json")
    assert opened.plan == design.plan
    assert opened.status == design.status
    network = make_network(opened.scenario, opened.problem.links)
    assert (opened.problem.capacity >= network.min_capacity).all()
    return opened


def test_a_budget_is_shared_out_within_the_limits(within_budget):
    design = reopened(within_budget)
    capacity = design.problem.capacity
    assert capacity.sum() == pytest.approx(2.5)
    assert capacity[1] <= 0.3
    assert capacity[[0, 2]].sum() <= 0.7
    assert design.plan.floor_m < design.worst_case_m <= design.plan.equal_worst_case_m
    assert [price.limit for price in design.plan.prices] == ["budget", "ceiling of 2", "group 1"]


def test_the_lower_bound_is_under_the_best_for_a_known_waveform(within_budget):
    scenario = within_budget.scenario
    known = cranpos.load_scenario(scenario, {"signal.known": True, "channel.clock": "unknown"})
    known_m = cranpos.solve(known, "global").worst_case_m
    unlimited = cranpos.load_scenario(scenario, {CAPACITY: 40})
    unlimited_m = cranpos.solve(unlimited, "white").worst_case_m
    assert unlimited_m * (1 - 1e-6) <= within_budget.plan.floor_m <= max(known_m, unlimited_m)


@pytest.mark.slow
def test_a_target_is_met_for_less_than_equal_links_cost(cli):
    even = cranpos.solve(town("obstacles", 4, plan__cost_per_bps_hz=[1, 1, 6, 1, 1]), "even")
    even.save("town.json")
    target_m = round(even.worst_case_m, 1)
    ran = cli(f"plan town.json --target-m {target_m} --out p.json")
    assert ran.code == 0
    assert "sampled" in ran.out
    assert "prove" not in ran.out

    design = reopened(cranpos.load_design("p.json"))
    assert 0.99 * target_m < design.worst_case_m <= target_m
    assert 0 < design.plan.floor_cost < design.plan.cost < 0.95 * design.plan.equal_cost
    # The third link costs six times as much as another.
    assert design.problem.capacity[2] < design.problem.capacity.mean() / 2
    assert "signal.known" in cli("export p.json --format lp").err


def test_a_plan_that_runs_out_of_time_keeps_equal_links():
    with pytest.raises(cranpos.SolveError, match="time_limit") as stopped:
        cranpos.plan(town("plain", 4), budget_bps_hz=2, time_limit_s=1e-3)
    assert reopened(stopped.value.design).status == "time_limit"


def test_a_plan_that_is_interrupted_keeps_equal_links(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(unknown_waveform, "solve", interrupt)
    with pytest.raises(KeyboardInterrupt) as interrupted:
        cranpos.plan(town("plain", 4), budget_bps_hz=2)
    assert reopened(interrupted.value.kept).status == "interrupted"
    assert np.allclose(interrupted.value.kept.problem.capacity, 0.4)
