"""Plans that size the links of given sites, for a budget or for a target."""

from functools import cache

import highspy
import numpy as np
import pytest

import cranpos
from cranpos import InputError, SolveError, plan
from support import CBC, GLPK, JAMMER, LINE_OF_SIGHT, paper, random_scenario, ring

SLOW = pytest.mark.slow


def capacities(design):
    return np.array([site.capacity_bps_hz for site in design.sites])


def paper_with_limits(group_limit_bps_hz=0.2):
    group = {"name": "switch", "sites": [2, 3, 4], "limit_bps_hz": group_limit_bps_hz}
    return paper(bins=20, plan={"ceiling_mbps": 0.25, "groups": [group]})


def test_the_papers_budget_is_better_spent_unequally():
    design = plan("paper", budget_bps_hz=1.6)
    assert design.worst_case_m == pytest.approx(1.49, abs=0.005)
    assert capacities(design).sum() == pytest.approx(1.6, rel=1e-9)
    assert design.plan.equal_worst_case_m == pytest.approx(1.745, rel=0.01)
    assert design.plan.unconnected == ("1", "5", "9", "13")

    # The bound is under the error at a real point, and not just under the proven worst case.
    at_worst_point = cranpos.evaluate(design, [design.worst_point_m], positions=1).points[0]
    assert design.plan.floor_m <= at_worst_point.error_m
    assert design.gap == pytest.approx(design.worst_case_m / design.plan.floor_m - 1)
    assert 0 < design.gap <= 0.002

    design.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == design.to_dict()


@pytest.mark.parametrize("seed", [4, *(pytest.param(seed, marks=SLOW) for seed in (0, 3, 5, 13))])
def test_a_budget_and_a_target_invert_each_other(seed):
    scenario = random_scenario(seed)
    for_budget = plan(scenario, budget_bps_hz=0.3)
    for_target = plan(scenario, target_m=for_budget.worst_case_m)
    assert max(for_budget.gap, for_target.gap) <= 0.01
    assert for_target.worst_case_m <= for_budget.worst_case_m
    assert for_target.plan.floor_cost <= 0.3

    for_its_total = plan(scenario, budget_bps_hz=for_target.plan.total_bps_hz)
    assert for_its_total.plan.floor_m <= for_target.worst_case_m


@SLOW
def test_brute_force_on_three_sites_agrees():
    changes = {
        "sites__positions_m": [[60, 0], [-50, 110], [-70, -70]],
        "noise__interferers": [JAMMER],
    }
    design = plan(ring(3, **changes), budget_bps_hz=1.5)

    errors_m = []
    for first in range(1, 19):
        for second in range(1, 20 - first):
            split = np.array([first, second, 20 - first - second]) * 1.5 / 20
            scenario = ring(3, fronthaul__capacity_bps_hz=split, **changes)
            errors_m.append(cranpos.solve(scenario, "global").worst_case_m)

    assert design.plan.floor_m <= min(errors_m)
    # The grid of splits is coarse.
    assert design.worst_case_m == pytest.approx(min(errors_m), rel=0.02)


def test_ceilings_and_groups_hold_and_their_prices_match_finite_differences():
    def lower_bound_m(group_limit, budget):
        return plan(paper_with_limits(group_limit), budget_mbps=budget).plan.floor_m

    design = plan(paper_with_limits(0.2), budget_mbps=1.6)
    assert capacities(design).max() <= 0.25
    assert capacities(design)[1:4].sum() <= 0.2

    prices = {price.limit: price.price for price in design.plan.prices}
    assert prices["ceiling of 11"] > 0
    # The differences are wide, since each lower bound is known only to its gap.
    by_group = (lower_bound_m(0.15, 1.6) - lower_bound_m(0.25, 1.6)) / 0.1
    by_budget = (lower_bound_m(0.2, 1.4) - lower_bound_m(0.2, 1.8)) / 0.4
    assert prices["group switch"] == pytest.approx(by_group, rel=0.1)
    assert prices["budget"] == pytest.approx(by_budget, rel=0.1)


def test_many_links_that_serve_four_corners_settle_in_few_rounds():
    changes = {
        "sites.positions_m": 20.0 * np.array(list(np.ndindex(9, 6))),
        "region.polygon_m": [[0, 0], [160, 0], [160, 100], [0, 100]],
        "channel.sync_error_ns": 1,
        "signal.bandwidth_hz": 20e6,
        **LINE_OF_SIGHT,
        "signal.power_dbm": -5,
    }
    scenario = cranpos.load_scenario("factory-dense", changes)
    for_budget = plan(scenario, budget_bps_hz=27)
    for_target = plan(scenario, target_m=for_budget.worst_case_m)

    for design in (for_budget, for_target):
        assert design.status == "optimal"
        assert design.iterations <= 15
    assert for_target.plan.floor_cost <= 27
    assert for_target.plan.cost <= 27 * 1.01


def test_an_expensive_link_gets_little_capacity():
    scenario = paper(bins=20, plan={"cost_per_mbps": [1, 1, 50] + [1] * 13})
    design = plan(scenario, target_m=1.2)
    capacity = capacities(design)
    assert capacity[2] < capacity[10] / 10
    assert design.plan.cost == pytest.approx(capacity.sum() + 49 * capacity[2])
    assert plan(scenario, budget_cost=design.plan.cost).worst_case_m == pytest.approx(1.2, rel=0.01)


@pytest.mark.parametrize(
    ("key", "default"), [("cost_per_bps_hz", 1), ("cost_per_mbps", 1), ("cost_per_site", 0)]
)
def test_costs_by_name_give_the_same_plan_as_a_list_of_them(key, default):
    square = {"sites.positions_m": [[0, 0], [500, 0], [500, 500], [0, 500]], "grid.bins": 4}
    by_name = cranpos.load_scenario("paper", {**square, f"plan.{key}": {"1": 0.25, "3": 1.75}})
    as_list = cranpos.load_scenario(
        "paper", {**square, f"plan.{key}": [0.25, default, 1.75, default]}
    )

    assert plan(by_name, budget_cost=4).plan == plan(as_list, budget_cost=4).plan


@cache
def total_with_highs():
    return plan("paper", target_m=1).plan.total_bps_hz


@pytest.mark.parametrize("solver", ["ipopt", "scip", CBC, GLPK])
def test_other_solvers_plan_as_well(solver):
    design = plan("paper", target_m=1, solver=solver, time_limit_s=86400.5)
    assert design.worst_case_m <= 1
    assert design.plan.total_bps_hz == pytest.approx(total_with_highs(), rel=0.01)


@pytest.mark.parametrize(
    ("scenario", "target_m", "message"),
    [
        ("paper", 0.5, r"still 0\.624 m.*own noise"),
        ("indoor-office", 0.5, "timing error"),
        (paper_with_limits(), 0.8, "scenario's limits meets.*group switch"),
    ],
)
def test_a_target_out_of_reach_states_the_least_error_and_its_cause(scenario, target_m, message):
    with pytest.raises(SolveError, match=message):
        plan(scenario, target_m=target_m)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"budget_bps_hz": 1, "target_m": 1},
        {"target_m": -1},
        {"target_m": 1, "solver_options": {"presolv": "on"}},
    ],
)
def test_bad_arguments_are_refused(keywords):
    with pytest.raises(InputError, match=r"target_m|presolv"):
        plan("paper", **keywords)


@pytest.mark.parametrize(
    ("costs", "is_free"), [(0, True), ([0] * 12 + [1] * 4, True), ([0] + [1] * 15, False)]
)
def test_free_links_are_used_first_and_nothing_is_printed(costs, is_free, capfd):
    design = plan(paper(bins=12, plan={"cost_per_mbps": costs}), target_m=1.2)
    assert design.worst_case_m <= 1.2
    assert design.gap <= 0.01
    assert (design.plan.cost == 0) == is_free
    assert capfd.readouterr().out == ""


def test_a_program_may_have_run_highs_with_other_threads():
    highspy.Highs.resetGlobalScheduler(True)
    users_solver = highspy.Highs()
    users_solver.silent()
    users_solver.setOptionValue("threads", 2)
    users_solver.maximize(users_solver.addVariable(0, 4))
    assert plan(paper(bins=8), budget_bps_hz=1.6, solver_options={"threads": 1}).status == "optimal"


def macro_cells():
    """Seven equal masts. Unequal links gain little, and real designs fall short of the bound."""
    changes = {
        "signal": {"bandwidth_hz": 20e6, "power_dbm": 10, "duration_s": 1e-3},
        "channel": {
            "environment": "street",
            "path_loss_exponent": 3.5,
            "loss_at_1m_db": 25,
            "clock": "unknown",
        },
        "sites.height_m": 30,
        "region.polygon_m": [[-600, -600], [600, -600], [600, 600], [-600, 600]],
        "fronthaul.quantizer": "adaptive",
        "grid.bins": 20,
    }
    return cranpos.load_scenario(ring(7, 1000.0), changes)


@pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")
@pytest.mark.parametrize(
    "goal", [{"budget_bps_hz": 0.5}, pytest.param({"target_m": 8}, marks=SLOW)]
)
def test_a_plan_is_never_worse_than_equal_links(goal):
    assert plan(macro_cells(), **goal).plan.saving >= 0
