"""Plans that choose sites, allow for a failure, or cover only part of the region."""

import re
import subprocess
from itertools import combinations
from pathlib import Path

import highspy
import numpy as np
import pytest

import cranpos
from cranpos import InputError, SolveError, plan, solve
from rooms import yard
from support import CAPACITY, CBC, GLPK, LINE_OF_SIGHT

SLOW = pytest.mark.slow
FENCE = {"shapes": [{"line_m": [[14, 1], [18, 1]]}]}
WALL = {"shapes": [{"line_m": [[18, 11], [21, 13]]}]}


def designs_for_every_choice(scenario, site_count, chosen_count):
    """Yield the best design for each choice of sites, with 1 bit/s/Hz at each."""
    for chosen in combinations(range(site_count), chosen_count):
        capacity = np.isin(range(site_count), chosen).astype(float)
        yield solve(cranpos.load_scenario(scenario, {CAPACITY: capacity}), "global")


@pytest.mark.parametrize(
    ("walls", "outages", "count"),
    [
        (None, 0, 4),
        (WALL, 0, 6),
        pytest.param(None, 1, 5, marks=SLOW),
        pytest.param(FENCE, 1, 6, marks=SLOW),
    ],
)
def test_the_choice_is_within_a_hundredth_of_brute_force(walls, outages, count):
    # Timing error dominates, so equal links are as good as any.
    scenario = yard(obstacles=walls)
    best_m = np.inf
    for design in designs_for_every_choice(scenario, 8, count):
        if design.covered_share < 1 or design.worst_case_m >= best_m:
            continue
        if not outages:
            best_m = design.worst_case_m
        elif all(outage.covered_share == 1 for outage in design.outages):
            best_m = min(best_m, design.outages[0].worst_case_m)

    planned = plan(scenario, budget_bps_hz=count, most_sites=count, outages=outages)
    reached_m = planned.plan.outage_worst_case_m if outages else planned.worst_case_m
    assert planned.plan.floor_m <= best_m
    assert reached_m == pytest.approx(best_m, rel=0.01)
    assert len(planned.plan.unconnected) >= 8 - count
    planned.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == planned.to_dict()


@SLOW
@pytest.mark.parametrize("seed", [4, 6])
def test_where_no_choice_covers_all_the_plan_covers_the_most_and_is_the_best_of_those(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(6, 8))
    angles = np.sort(random.uniform(0, 6.28, 9))
    wall_start = random.uniform([8, 6], [32, 18])
    wall_end = wall_start + random.uniform(-3, 3, 2)
    changes = {
        "sites.positions_m": np.column_stack([20 + 24 * np.cos(angles), 12 + 16 * np.sin(angles)]),
        "region.polygon_m": [[0, 0], [40, 0], [40, 24], [0, 24]],
        "obstacles.shapes": [{"line_m": [wall_start, wall_end]}],
        **LINE_OF_SIGHT,
        "grid.bins": 8,
    }
    scenario = cranpos.load_scenario("factory-sparse", changes)
    best = max(
        designs_for_every_choice(scenario, 9, count),
        key=lambda design: (round(design.covered_share, 6), -design.worst_case_m),
    )

    with pytest.warns(cranpos.CranposWarning, match="no choice within the limits"):
        planned = plan(scenario, budget_bps_hz=count, most_sites=count)
    assert planned.covered_share == pytest.approx(best.covered_share, abs=1e-6)
    assert planned.worst_case_m == pytest.approx(best.worst_case_m, rel=0.01)


@SLOW
def test_costs_by_name_required_sites_candidates_and_the_exported_model(cli):
    table = {
        "cost_per_site": {"1": 0, "default": 5},
        "required": [5],
        "candidates": {"spacing_m": 20, "height_m": 4},
    }
    design = plan(yard(plan=table, fronthaul__fixes_per_s=100), target_m=0.5)
    connected = {site.name for site in design.sites if site.capacity_bps_hz}
    assert {"1", "5"} <= connected
    assert design.sites[-1].name.startswith("new")
    assert design.plan.cost == pytest.approx(5 * (len(connected) - 1) + design.plan.total_bps_hz)
    assert design.rate_unit == ("Mbit/s", pytest.approx(14300 * 100 / 1e6))
    assert cranpos.simulate(design, trials=2, workers=1).trials == 2

    design.save("d.json")
    for ending in ("lp", "mps"):
        assert cli(f"export d.json --out m.{ending}").code == 0
        solver = highspy.Highs()
        solver.silent()
        solver.readModel(f"m.{ending}")
        solver.run()
        assert solver.getObjectiveValue() == pytest.approx(design.plan.cost, rel=0.01)


def test_the_exported_model_names_its_constraints(cli):
    group = {"sites": [1, 2], "limit_bps_hz": 1}
    plan(yard(plan={"groups": [group]}), budget_bps_hz=4).save("d.json")
    assert cli("export d.json --out m.lp").code == 0
    text = Path("m.lp").read_text()
    limits = ["budget", "group_limit", "site_limit", "minimum_link", "capacity_needs_connection"]
    for name in [*limits, "information_cut", "precision_cut"]:
        assert name in text


@SLOW
def test_a_looser_target_never_costs_more():
    """At 2.14 m the relaxed plan has four links, and a real one needs six."""
    costs = [plan("factory-sparse", target_m=target_m).plan.cost for target_m in (1.82, 2.14, 3.2)]
    assert costs[0] * 1.001 >= costs[1] > costs[2]


@SLOW
def test_a_plan_among_obstacles_has_a_small_gap():
    assert plan("depot", target_m=3).gap < 0.05


def test_a_coverage_spares_the_worst_of_the_area():
    design = plan(yard(), budget_bps_hz=4, most_sites=4, coverage=0.8)
    corners = np.array(design.scenario.to_dict()["region"]["polygon_m"])
    points = np.random.default_rng(0).uniform(corners.min(axis=0), corners.max(axis=0), (4000, 2))
    evaluation = cranpos.evaluate(design, points, positions=1)
    errors_m = np.array([point.error_m for point in evaluation.points])
    assert np.mean(errors_m <= design.worst_case_m) == pytest.approx(0.8, abs=0.03)


@SLOW
def test_the_failures_of_a_plan_for_a_coverage_are_ranked_over_what_is_left():
    design = plan("depot", target_m=2, coverage=0.95)
    errors_m = [outage.worst_case_m for outage in design.outages]
    assert None not in errors_m
    assert errors_m == sorted(errors_m, reverse=True)
    assert all(outage.covered_share < design.covered_share for outage in design.outages)


@pytest.mark.parametrize("solver", ["highs", "scip", CBC, GLPK])
def test_every_milp_solver_closes_the_gap_that_the_relaxation_leaves(solver):
    design = plan(yard(), budget_bps_hz=4, most_sites=4, solver=solver)
    assert design.status == "optimal"
    assert 0 < design.gap < 0.002


@pytest.mark.parametrize("solver", [CBC, GLPK])
def test_other_programs_read_the_exported_milp(solver, cli):
    design = plan(yard(plan={"required": [1]}), budget_bps_hz=4, most_sites=4)
    design.save("d.json")
    for name, glpk_flag in (("m.lp", "--lp"), ("m.mps", "--freemps")):
        assert cli(f"export d.json --out {name}").code == 0
        commands = {
            "glpk": ["glpsol", glpk_flag, name, "-o", "out"],
            "cbc": ["cbc", name, "solve", "solu", "out"],
        }
        subprocess.run(commands[solver], check=True, capture_output=True)

        objective = float(re.search(r"objective (?:=|value) +(\S+)", Path("out").read_text())[1])
        Path("out").unlink()
        # The objective is minus the precision.
        assert (-objective) ** -0.5 == pytest.approx(design.plan.floor_m, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "keywords", "error", "message"),
    [
        (
            {"plan__required": [1, 2, 3, 4, 5]},
            {"most_sites": 4},
            InputError,
            "names 5 sites.*limit of 4",
        ),
        ({}, {"most_sites": 3, "outages": 1}, InputError, "takes 4 sites"),
        ({}, {"most_sites": 3, "target_m": 0.3}, SolveError, "limit of 3 sites"),
        ({}, {"coverage": 95}, InputError, "share of the area"),
        ({"plan__candidates": {"spacing_m": 0.1}}, {}, InputError, "past the limit of 400"),
    ],
)
def test_a_request_without_an_answer_names_its_cause(changes, keywords, error, message):
    with pytest.raises(error, match=message):
        plan(yard(**changes), **{"target_m": 1, **keywords})


@SLOW
def test_choices_can_be_varied_in_a_study():
    study = {"scenario": yard().to_dict(), "budget_bps_hz": 4, "grid": {"most_sites": [3, 6]}}
    table = cranpos.sweep(study, workers=1)
    assert list(table.links) == [3, 6]
    assert table.worst_case_m[1] < table.worst_case_m[0]
