import re
import subprocess
from itertools import combinations
from pathlib import Path

import highspy
import numpy as np
import pytest
import shapely

import cranpos
from cranpos import InputError, SolveError, plan, solve
from cranpos.optimize.planning.sample_points import SamplePoints
from cranpos.optimize.planning.sizing import LinkSizing
from support import CAPACITY, CBC, GLPK, LINE_OF_SIGHT, dotted, room

SITES = [[0, 0], [40, 0], [40, 25], [0, 25], [17, 0], [24, 25], [0, 11], [40, 15]]
FENCE = {"shapes": [{"line_m": [[14, 1], [18, 1]]}]}
WALL = {"shapes": [{"line_m": [[18, 11], [21, 13]]}]}


def yard(**more):
    changes = {
        "sites.positions_m": SITES,
        "channel.clock": "known",
        "grid.bins": 8,
        **LINE_OF_SIGHT,
        **dotted(more),
    }
    return cranpos.load_scenario(room(), changes)


@pytest.mark.parametrize(
    ("walls", "outages", "count"), [(None, 0, 4), (WALL, 0, 6), (None, 1, 5), (FENCE, 1, 6)]
)
def test_the_choice_is_within_a_hundredth_of_brute_force(walls, outages, count):
    scenario, best = yard(obstacles=walls), np.inf
    # Timing error rules, so equal links are as good as any.
    for chosen in combinations(range(8), count):
        design = solve(
            cranpos.load_scenario(scenario, {CAPACITY: np.isin(range(8), chosen) * 1.0}), "global"
        )
        if design.covered_share == 1 and design.worst_case_m < best:
            whole = not outages or all(outage.covered_share == 1 for outage in design.outages)
            best = (
                min(best, design.outages[0].worst_case_m if outages else design.worst_case_m)
                if whole
                else best
            )
    found = plan(scenario, budget_bps_hz=count, most_sites=count, outages=outages)
    reached = found.plan.outage_worst_case_m if outages else found.worst_case_m
    assert found.plan.floor_m <= best
    assert reached == pytest.approx(best, rel=0.01)
    assert len(found.plan.unconnected) >= 8 - count
    found.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == found.to_dict()


@pytest.mark.parametrize("seed", [4, 6])
def test_where_no_choice_covers_all_the_plan_covers_the_most_and_is_the_best_of_those(seed):
    random = np.random.default_rng(seed)
    count, turns = int(random.integers(6, 8)), np.sort(random.uniform(0, 6.28, 9))
    end = random.uniform([8, 6], [32, 18])
    changes = {
        "sites.positions_m": np.column_stack([20 + 24 * np.cos(turns), 12 + 16 * np.sin(turns)]),
        "region.polygon_m": [[0, 0], [40, 0], [40, 24], [0, 24]],
        "obstacles.shapes": [{"line_m": [end, end + random.uniform(-3, 3, 2)]}],
    }
    scenario = cranpos.load_scenario("factory-sparse", {**changes, **LINE_OF_SIGHT, "grid.bins": 8})
    subsets = (
        {CAPACITY: np.isin(range(9), chosen) * 1.0} for chosen in combinations(range(9), count)
    )
    designs = [solve(cranpos.load_scenario(scenario, subset), "global") for subset in subsets]
    best = max(designs, key=lambda design: (round(design.covered_share, 6), -design.worst_case_m))
    with pytest.warns(cranpos.CranposWarning, match="no choice within the limits"):
        found = plan(scenario, budget_bps_hz=count, most_sites=count)
    assert found.covered_share == pytest.approx(best.covered_share, abs=1e-6)
    assert found.worst_case_m == pytest.approx(best.worst_case_m, rel=0.01)


def test_costs_by_name_required_sites_candidates_and_the_exported_model(cli):
    table = {
        "cost_per_site": {"1": 0, "default": 5},
        "required": [5],
        "candidates": {"spacing_m": 20, "height_m": 4},
    }
    design = plan(yard(plan=table, fronthaul__fixes_per_s=100), target_m=0.5)
    on = [site.name for site in design.sites if site.capacity_bps_hz]
    assert {"1", "5"} <= set(on) and design.sites[-1].name.startswith("new")
    assert design.plan.cost == pytest.approx(5 * (len(on) - 1) + design.plan.total_bps_hz)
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


def test_a_looser_target_never_costs_more():
    """At 2.14 m the relaxed plan has four links, and a real one needs six."""
    costs = [
        cranpos.plan("factory-sparse", target_m=target_m).plan.cost
        for target_m in (1.82, 2.14, 3.2)
    ]
    assert costs[0] * 1.001 >= costs[1] > costs[2]


def test_a_blocked_site_counts_for_nothing_in_a_quick_choice():
    problem = (design := solve("depot", "global")).problem
    points = problem.layout.sample(300, np.random.default_rng(0))
    weight = problem.layout.weight(problem.layout.heard(points).distance, design.curves)
    assert np.array_equal(weight > 0, problem.layout.sight.sees(points))
    assert plan("depot", target_m=3).gap < 0.05


def test_a_coverage_spares_the_worst_of_the_area():
    design = plan(yard(), budget_bps_hz=4, most_sites=4, coverage=0.8)
    points = design.problem.layout.sample(4000, np.random.default_rng(0))
    errors = np.array([p.error_m for p in cranpos.evaluate(design, points, positions=1).points])
    assert np.mean(errors <= design.worst_case_m) == pytest.approx(0.8, abs=0.03)


def test_the_failures_of_a_plan_for_a_coverage_are_ranked_over_what_is_left():
    design = plan("depot", target_m=2, coverage=0.95)
    errors = [outage.worst_case_m for outage in design.outages]
    assert None not in errors and errors == sorted(errors, reverse=True)
    assert all(outage.covered_share < design.covered_share for outage in design.outages)


def test_points_that_climb_towards_a_wall_stop_short_of_it():
    shed = [[12, 8], [21, 10], [19, 17], [11, 14]]
    layout = solve(yard(obstacles={"shapes": [{"rings_m": [shed]}]}), "global").problem.layout
    points = SamplePoints(layout)
    for _ in range(20):
        points.find_peaks(
            lambda places: (
                1 / (1 + shapely.distance(shapely.Polygon(shed), shapely.points(places)))
            ),
            0.5,
        )
    assert (
        1e-9 < shapely.distance(shapely.Polygon(shed), shapely.points(points.points)).min() < 0.01
    )


def test_at_a_time_limit_a_quick_choice_is_returned_with_its_gap(seconds_for_solves):
    best = plan(yard(), budget_bps_hz=4, most_sites=4)
    design = plan(yard(), budget_bps_hz=4, most_sites=4, time_limit_s=seconds_for_solves(0))
    assert (design.status, len(design.problem.active)) == ("time_limit", 4)
    assert design.gap == pytest.approx(design.worst_case_m / design.plan.floor_m - 1)
    # Only the MILP closes this gap, and it never ran.
    assert design.plan.floor_m < best.plan.floor_m / 1.01


@pytest.mark.parametrize("solver", ["highs", "scip", CBC, GLPK])
def test_every_milp_solver_closes_the_gap_that_the_relaxation_leaves(solver):
    design = plan(yard(), budget_bps_hz=4, most_sites=4, solver=solver)
    assert design.status == "optimal" and 0 < design.gap < 0.002


def test_without_heuristics_the_milp_finds_the_same_choice(monkeypatch):
    best = plan(yard(), budget_bps_hz=4, most_sites=4)
    monkeypatch.setattr("cranpos.optimize.planning.search._MAX_SITE_COUNTS", 0)
    design = plan(yard(), budget_bps_hz=4, most_sites=4)
    assert design.status == "optimal" and design.worst_case_m == pytest.approx(
        best.worst_case_m, rel=0.01
    )


def test_a_search_that_fails_does_not_say_that_there_is_no_plan(monkeypatch):
    solve_sizing = LinkSizing.solve
    monkeypatch.setattr(
        LinkSizing, "solve", lambda self: None if self.objective.target_m else solve_sizing(self)
    )
    monkeypatch.setattr("cranpos.optimize.planning.search._MILP_ROUNDS_EFFORT", 0)
    with pytest.raises(
        SolveError, match=r"was found that meets a target of 0\.5 m, though one may exist"
    ):
        plan(yard(), target_m=0.5, most_sites=4)


@pytest.mark.parametrize("solver", [CBC, GLPK])
def test_other_programs_read_the_exported_milp(solver, cli):
    design = plan(yard(plan={"required": [1]}), budget_bps_hz=4, most_sites=4)
    design.save("d.json")
    for ending, flag in (("lp", "--lp"), ("mps", "--freemps")):
        assert cli(f"export d.json --out m.{ending}").code == 0
        name = f"m.{ending}"
        command = (
            ["glpsol", flag, name, "-o", "out"]
            if solver == "glpk"
            else ["cbc", name, "solve", "solu", "out"]
        )
        subprocess.run(command, check=True, capture_output=True)
        value = float(re.search(r"objective (?:=|value) +(\S+)", Path("out").read_text())[1])
        Path("out").unlink()
        assert (-value) ** -0.5 == pytest.approx(design.plan.floor_m, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "asked", "error", "message"),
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
def test_a_question_without_an_answer_names_its_cause(changes, asked, error, message):
    with pytest.raises(error, match=message):
        plan(yard(**changes), **{"target_m": 1} | asked)


def test_choices_can_be_varied_in_a_study():
    study = {"scenario": yard().to_dict(), "budget_bps_hz": 4, "grid": {"most_sites": [3, 6]}}
    table = cranpos.sweep(study, workers=1)
    assert list(table.links) == [3, 6] and table.worst_case_m[1] < table.worst_case_m[0]
