"""The parts of the search: its points, its value function, its heuristics and its MILP."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import shapely

from cranpos import SolveError, plan, solve
from cranpos.design.classes.multipath import SidelobeLimitedProblem
from cranpos.model import planning
from cranpos.optimize.planning import search
from cranpos.optimize.planning.sample_points import SamplePoints
from cranpos.optimize.planning.sizing import LinkSizing
from cranpos.physics.line_of_sight import LineOfSight
from rooms import yard
from support import paper, ring, room


@pytest.fixture(scope="module")
def best_four_sites():
    return plan(yard(), budget_bps_hz=4, most_sites=4)


def test_a_blocked_site_has_no_weight():
    design = solve("depot", "global")
    layout = design.problem.layout
    points = layout.random_points(300, np.random.default_rng(0))
    weight = layout.weight(layout.obstructed_sightlines(points).distance_m, design.curves)
    assert np.array_equal(weight > 0, layout.sight.sees(points))


def test_points_that_climb_towards_a_wall_stop_short_of_it():
    shed = [[12, 8], [21, 10], [19, 17], [11, 14]]
    layout = solve(yard(obstacles={"shapes": [{"rings_m": [shed]}]}), "global").problem.layout

    def distance_to_shed(points):
        return shapely.distance(shapely.Polygon(shed), shapely.points(points))

    samples = SamplePoints(layout)
    for _ in range(20):
        samples.find_peaks(lambda points: 1 / (1 + distance_to_shed(points)), 0.5)
    assert 1e-9 < distance_to_shed(samples.points).min() < 0.01


@pytest.mark.parametrize(
    "changes",
    [{}, {"channel__environment": None, "channel__line_of_sight_m": None}],
    ids=["multipath", "adaptive quantizer"],
)
def test_a_tabulated_value_function_gives_a_close_bound_that_holds(changes, monkeypatch):
    # The bound allows any sidelobes, so the design must too.
    monkeypatch.setattr(SidelobeLimitedProblem, "signal_model", LineOfSight)
    design = plan(room(grid__bins=12, channel__sync_error_ns=0, **changes), budget_bps_hz=0.6)
    assert not design.problem.has_exact_optimum
    assert (
        design.worst_case_m / 1.05 < design.plan.floor_m <= design.worst_case_bound.error_at_point_m
    )


def test_at_a_time_limit_a_quick_choice_is_returned_with_its_gap(
    best_four_sites, seconds_for_solves
):
    design = plan(yard(), budget_bps_hz=4, most_sites=4, time_limit_s=seconds_for_solves(0))
    assert design.status == "time_limit"
    assert len(design.problem.active) == 4
    assert design.gap == pytest.approx(design.worst_case_m / design.plan.floor_m - 1)
    # Only the MILP closes this gap, and it never ran.
    assert design.plan.floor_m < best_four_sites.plan.floor_m / 1.01


def test_without_heuristics_the_milp_finds_the_same_choice(best_four_sites, monkeypatch):
    monkeypatch.setattr(search, "_MAX_SITE_COUNTS", 0)
    design = plan(yard(), budget_bps_hz=4, most_sites=4)
    assert design.status == "optimal"
    assert design.worst_case_m == pytest.approx(best_four_sites.worst_case_m, rel=0.01)


def test_a_search_that_fails_does_not_say_that_there_is_no_plan(monkeypatch):
    real_solve = LinkSizing.solve

    def fail_for_a_target(sizing):
        return None if sizing.objective.target_m else real_solve(sizing)

    monkeypatch.setattr(LinkSizing, "solve", fail_for_a_target)
    monkeypatch.setattr(search, "_MILP_ROUNDS_EFFORT", 0)
    message = r"was found that meets a target of 0\.5 m, though one may exist"
    with pytest.raises(SolveError, match=message):
        plan(yard(), target_m=0.5, most_sites=4)


@pytest.fixture
def add_rule(monkeypatch):
    """Gives a function that adds one rule to the planning model, as an edit of its source would."""
    add_limits = planning._add_limits

    def add(rule):
        def add_limits_and_rule(model):
            add_limits(model)
            model.new_rule = pyo.Constraint(rule=rule)

        monkeypatch.setattr(planning, "_add_limits", add_limits_and_rule)

    return add


@pytest.mark.parametrize("goal", [{"budget_bps_hz": 1.6}, {"target_m": 1.5}])
def test_a_new_rule_on_capacities_holds_in_the_plan_and_in_its_bound(goal, add_rule):
    free = plan(paper(bins=8), **goal)
    widest, next_widest = np.argsort(-free.problem.capacity)[:2].tolist()

    add_rule(lambda model: 3 * model.capacity[widest] <= model.capacity[next_widest])
    design = plan(paper(bins=8), **goal)
    capacity = design.problem.capacity
    assert 3 * capacity[widest] <= capacity[next_widest] + 1e-6
    assert design.status == "optimal"
    if "target_m" in goal:
        assert design.plan.floor_cost > free.plan.cost
    else:
        assert design.plan.floor_m > free.worst_case_m


@pytest.mark.parametrize("most_sites", [None, 4])
def test_a_new_rule_on_sites_holds_in_the_plan_and_in_its_export(most_sites, add_rule, cli):
    free = plan(yard(), budget_bps_hz=4, most_sites=most_sites)
    first, second = free.problem.active[:2].tolist()

    add_rule(lambda model: model.connected[first] + model.connected[second] <= 1)
    design = plan(yard(), budget_bps_hz=4, most_sites=most_sites)
    assert not design.problem.capacity[[first, second]].all()
    assert design.status == "optimal"

    design.save("d.json")
    assert cli("export d.json --out m.lp").code == 0
    assert "new_rule" in Path("m.lp").read_text()


def test_a_new_rule_holds_if_it_has_a_variable_of_its_own(monkeypatch):
    add_limits = planning._add_limits

    def add_either_or(model):
        add_limits(model)
        model.pick = pyo.Var(domain=pyo.Binary)
        model.first = pyo.Constraint(expr=model.connected[0] <= model.pick)
        model.second = pyo.Constraint(expr=model.connected[1] <= 1 - model.pick)

    assert plan(ring(5), budget_bps_hz=2).problem.capacity[:2].all()
    monkeypatch.setattr(planning, "_add_limits", add_either_or)
    design = plan(ring(5), budget_bps_hz=2)
    assert not design.problem.capacity[:2].all()
    assert design.plan.floor_m <= design.worst_case_m


@pytest.mark.parametrize("goal", [{"budget_bps_hz": 2}, {"target_m": 30}])
def test_a_new_rule_on_the_spending_holds_and_rules_out_equal_links(goal, add_rule):
    add_rule(lambda model: model.capacity_cost[0] * model.capacity[0] <= 0.05 * model.spent)
    design = plan(ring(5), **goal)
    capacity = design.problem.capacity
    assert capacity[0] <= 0.05 * capacity.sum() * (1 + 1e-4)
    assert design.status == "optimal"
    assert design.plan.saving is None
