import highspy
import numpy as np
import pytest

import cranpos
from cranpos import InputError, SolveError, plan
from cranpos.design.classes.multipath import SidelobeLimitedProblem
from cranpos.optimize.planning.master import MasterProblem
from cranpos.physics.line_of_sight import LineOfSight
from support import CBC, GLPK, JAMMER, LINE_OF_SIGHT, paper, random_scenario, ring, room


def capacities(design):
    return np.array([site.capacity_bps_hz for site in design.sites])


def test_the_papers_budget_is_better_spent_unequally():
    design = plan("paper", budget_bps_hz=1.6)
    assert design.worst_case_m == pytest.approx(1.49, abs=0.005)
    # The error at a real point, and so under the worst case.
    assert design.plan.floor_m <= design.proof.at_point_m
    assert (
        0 < design.gap == pytest.approx(design.worst_case_m / design.plan.floor_m - 1)
        and design.gap <= 0.002
    )
    assert capacities(design).sum() == pytest.approx(1.6, rel=1e-9)
    assert design.plan.equal_worst_case_m == pytest.approx(1.745, rel=0.01)
    assert design.plan.unconnected == ("1", "5", "9", "13")
    design.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == design.to_dict()


@pytest.mark.parametrize(
    ("asked", "factor"), [({"budget_bps_hz": 1.6}, 0.9), ({"target_m": 1.5}, 1.1)]
)
def test_a_wrong_bound_is_shown_as_it_is_and_proves_nothing(asked, factor, monkeypatch):
    certify = MasterProblem.certify
    monkeypatch.setattr(
        MasterProblem,
        "certify",
        lambda *given: (c := certify(*given))._replace(optimum=factor * c.optimum),
    )
    with pytest.warns(cranpos.CranposWarning, match="lower bound .* is above"):
        design = plan(paper(bins=8), **asked)
    assert (design.status, design.gap) == ("feasible", np.inf)
    assert (
        design.plan.floor_m > design.worst_case_m
        if design.plan.floor_m
        else design.plan.floor_cost > design.plan.cost
    )


@pytest.mark.parametrize("seed", [0, 3, 4, 5, 13])
def test_the_two_questions_invert_each_other(seed):
    spent = plan(random_scenario(seed), budget_bps_hz=0.3)
    met = plan(random_scenario(seed), target_m=spent.worst_case_m)
    assert max(spent.gap, met.gap) <= 0.01
    assert met.worst_case_m <= spent.worst_case_m
    assert met.plan.floor_cost <= 0.3
    assert (
        plan(random_scenario(seed), budget_bps_hz=met.plan.total_bps_hz).plan.floor_m
        <= met.worst_case_m
    )


@pytest.mark.parametrize(
    "changes", [{}, {"channel__environment": None, "channel__line_of_sight_m": None}]
)
def test_a_tabulated_value_function_gives_a_close_bound_that_holds(changes, monkeypatch):
    # The bound allows any sidelobes, so the design must too.
    monkeypatch.setattr(SidelobeLimitedProblem, "signal_model", LineOfSight)
    design = plan(room(grid__bins=12, channel__sync_error_ns=0, **changes), budget_bps_hz=0.6)
    assert not design.problem.has_exact_optimum  # Multipath, or else just the adaptive quantizer.
    assert design.worst_case_m / 1.05 < design.plan.floor_m <= design.proof.at_point_m


def test_brute_force_on_three_sites_agrees():
    more = {"sites__positions_m": [[60, 0], [-50, 110], [-70, -70]], "noise__interferers": [JAMMER]}
    design = plan(ring(3, **more), budget_bps_hz=1.5)
    splits = [
        np.array([a, b, 20 - a - b]) * 1.5 / 20 for a in range(1, 19) for b in range(1, 20 - a)
    ]
    best = min(
        cranpos.solve(ring(3, fronthaul__capacity_bps_hz=split, **more), "global").worst_case_m
        for split in splits
    )
    assert design.plan.floor_m <= best
    assert design.worst_case_m == pytest.approx(best, rel=0.02)  # The grid of splits is coarse.


LIMITS = {
    "ceiling_mbps": 0.25,
    "groups": [{"name": "switch", "sites": [2, 3, 4], "limit_bps_hz": 0.2}],
}


def test_ceilings_and_groups_hold_and_their_prices_match_finite_differences():
    def solved(group, budget):
        groups = [LIMITS["groups"][0] | {"limit_bps_hz": group}]
        return plan(paper(bins=20, plan=LIMITS | {"groups": groups}), budget_mbps=budget)

    design = solved(0.2, 1.6)
    assert capacities(design).max() <= 0.25
    assert capacities(design)[1:4].sum() <= 0.2
    prices = {price.limit: price.price for price in design.plan.prices}
    assert prices["ceiling of 11"] > 0
    # The differences are wide, since each floor is known only to its gap.
    by_group = (solved(0.15, 1.6).plan.floor_m - solved(0.25, 1.6).plan.floor_m) / 0.1
    assert prices["group switch"] == pytest.approx(by_group, rel=0.1)
    assert prices["budget"] == pytest.approx(
        (solved(0.2, 1.4).plan.floor_m - solved(0.2, 1.8).plan.floor_m) / 0.4, rel=0.1
    )


def test_many_links_that_serve_four_corners_settle_in_few_rounds():
    changes = {
        "sites.positions_m": 20.0 * np.array(list(np.ndindex(9, 6))),
        "channel.sync_error_ns": 1,
    }
    changes |= {
        "region.polygon_m": [[0, 0], [160, 0], [160, 100], [0, 100]],
        "signal.bandwidth_hz": 20e6,
    }
    scenario = cranpos.load_scenario(
        "factory-dense", {**changes, **LINE_OF_SIGHT, "signal.power_dbm": -5}
    )
    best = plan(scenario, budget_bps_hz=27)
    cheapest = plan(scenario, target_m=best.worst_case_m)
    assert (best.status, cheapest.status) == ("optimal", "optimal") and max(
        best.iterations, cheapest.iterations
    ) <= 15
    assert cheapest.plan.floor_cost <= 27 and cheapest.plan.cost <= 27 * 1.01


def test_a_dear_link_is_spared():
    scenario = paper(bins=20, plan={"cost_per_mbps": [1, 1, 50] + [1] * 13})
    design = plan(scenario, target_m=1.2)
    assert capacities(design)[2] < capacities(design)[10] / 10
    assert design.plan.cost == pytest.approx(capacities(design).sum() + 49 * capacities(design)[2])
    assert plan(scenario, budget_cost=design.plan.cost).worst_case_m == pytest.approx(1.2, rel=0.01)


@pytest.mark.parametrize("solver", ["ipopt", "scip", CBC, GLPK])
def test_other_solvers_plan_as_well(solver):
    design = plan("paper", target_m=1, solver=solver, time_limit_s=86400.5)
    assert design.worst_case_m <= 1
    assert design.plan.total_bps_hz == pytest.approx(
        plan("paper", target_m=1).plan.total_bps_hz, rel=0.01
    )


@pytest.mark.parametrize(
    ("scenario", "target", "message"),
    [
        ("paper", 0.5, r"still 0\.624 m.*own noise"),
        ("indoor-office", 0.5, "timing error"),
        (paper(bins=20, plan=LIMITS), 0.8, "scenario's limits meets.*group switch"),
    ],
)
def test_a_target_out_of_reach_states_the_floor_and_its_cause(scenario, target, message):
    with pytest.raises(SolveError, match=message):
        plan(scenario, target_m=target)


@pytest.mark.parametrize(
    "asked",
    [
        {},
        {"budget_bps_hz": 1, "target_m": 1},
        {"target_m": -1},
        {"target_m": 1, "solver_options": {"presolv": "on"}},
    ],
)
def test_a_bad_question_is_refused(asked):
    with pytest.raises(InputError, match=r"target_m|presolv"):
        plan("paper", **asked)


@pytest.mark.parametrize(
    ("costs", "free"), [(0, True), ([0] * 12 + [1] * 4, True), ([0] + [1] * 15, False)]
)
def test_free_links_are_used_first_and_nothing_is_printed(costs, free, capfd):
    design = plan(paper(bins=12, plan={"cost_per_mbps": costs}), target_m=1.2)
    assert design.worst_case_m <= 1.2 and design.gap <= 0.01
    assert (design.plan.cost == 0) == free
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("solves", [0, 2])
@pytest.mark.parametrize("asked", [{"budget_bps_hz": 1.6}, {"target_m": 1.5}])
def test_a_plan_that_runs_out_of_time_has_only_the_gap_that_it_proved(
    asked, solves, seconds_for_solves
):
    with pytest.raises(SolveError, match="time_limit") as failure:
        plan(paper(bins=8), **asked, time_limit_s=seconds_for_solves(solves))
    last, best = failure.value.design, plan(paper(bins=8), **asked)
    reached, optimum = (
        (d.plan.cost if "target_m" in asked else d.worst_case_m) for d in (last, best)
    )
    assert last.status == "time_limit" and np.inf > last.gap >= reached / optimum - 1 > 0.01
    assert last.worst_case_m <= asked.get("target_m", np.inf)
    assert capacities(last).sum() <= asked.get("budget_bps_hz", np.inf)
    last.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == last.to_dict()


def test_a_program_may_have_run_highs_with_other_threads():
    highspy.Highs.resetGlobalScheduler(True)
    own = highspy.Highs()
    own.silent()
    own.setOptionValue("threads", 2)
    own.maximize(own.addVariable(0, 4))
    assert plan(paper(bins=8), budget_bps_hz=1.6, solver_options={"threads": 1}).status == "optimal"


def macro_cells():
    """Seven equal masts, where unequal links have little to gain and real designs fall well short of the bound's."""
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
@pytest.mark.parametrize("question", [{"budget_bps_hz": 0.5}, {"target_m": 8}])
def test_a_plan_is_never_worse_than_equal_links(question):
    assert plan(macro_cells(), **question).plan.saving >= 0


def test_ctrl_c_keeps_the_best_plan_so_far_and_says_so(cli, monkeypatch):
    from cranpos.optimize.planning.outer_approximation import OuterApproximation

    cut, calls = OuterApproximation.add_cuts, []

    def interrupted(*arguments, **keywords):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return cut(*arguments, **keywords)

    monkeypatch.setattr(OuterApproximation, "add_cuts", interrupted)
    ran = cli("plan paper --budget-bps-hz 1.6 --set grid.bins=10")
    kept = cranpos.load_design("paper-plan.design.json")
    assert (ran[0], kept.status, "best plan so far is kept" in ran.err) == (
        130,
        "interrupted",
        True,
    )
    assert kept.plan.total_bps_hz <= 1.6 * (1 + 1e-9) and kept.plan.saving >= 0
