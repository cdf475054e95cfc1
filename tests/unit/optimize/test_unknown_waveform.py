"""The model for an unknown waveform."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import InputError, build_model, load_design, load_scenario, solve, solve_blocks
from cranpos.model.cells import CellValues
from cranpos.model.epigraph import set_epigraph_variables
from cranpos.model.formulation import formulation_of
from cranpos.model.unknown_waveform_tangent import ExpansionPoint
from cranpos.physics.geometry.unknown_waveform_error import joint_error
from unknown_search import compare, town

CLOSE = 0.02  # Of the best design. The problem is not convex.


def small(seed, **changes):
    return load_scenario(town(seed, sites=4, bins=8), changes)


def assert_holds(model):
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert row.slack() > -2e-6 * max(1, abs(pyo.value(row.expr.args[-1]))), row.name


@pytest.mark.parametrize("seed", [0, 3])
def test_the_design_is_as_good_as_an_independent_searchs_and_beats_the_others(seed):
    found = compare(town(seed, sites=4, bins=8), starts=1)
    assert np.max([found["dc"], found["direct"]]) <= (1 + CLOSE) * found["search"]
    assert found["dc"] < min(found["even"], found["known"])
    assert found["dc"] / (1 + found["gap"]) <= found["search"]


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_the_surrogate_has_the_errors_own_value_and_slope(seed):
    model = build_model(small(seed))
    formulation = formulation_of(model)
    problem = formulation.scaling.problem
    random = np.random.default_rng(seed)
    m = formulation.read_cells().m * random.uniform(0.7, 1, 32)
    # No two shares of a bin are equal, so the design is not on a kink.
    share = np.ravel(np.transpose([random.permutation([0.1, 0.2, 0.4, 0.8]) for _ in range(8)]))
    error = model.squared_error_at(700, -900)
    nudge = random.normal(0, 1e-4, (2, 32))
    formulation.fit_surrogate(CellValues(share, m, 1 - m))

    def errors(share, m):
        """Return the surrogate's squared error, and the true one."""
        cells = CellValues(share, m, 1 - m)
        formulation.store_cells(cells)
        formulation.store_information(cells.kept)
        set_epigraph_variables(formulation)
        definition = model.precision_definition[formulation.point_numbers[700, -900]]
        precision, expression = definition.expr.args
        precision.set_value(pyo.value(expression))
        allocation = ExpansionPoint(*(values.reshape(4, 8) for values in cells)).allocation
        true = joint_error(
            problem.layout, problem.operating.links, allocation, np.array([[700, -900]]), guard=True
        )
        return np.array([error(), true.squared[0]])

    stated, true = errors(share, m)
    moved = errors(share * (1 + nudge[0]), m * (1 + (1 - m) * nudge[1]))
    assert stated == pytest.approx(true, rel=1e-9)
    # Slopes are taken a trickle away.
    assert moved[0] - stated == pytest.approx(moved[1] - true, rel=0.03)


def test_the_default_design_has_lower_sidelobes_than_the_bounds_optimum_and_still_beats_even():
    scenario = load_scenario(town(3, sites=4, bins=24), {"fronthaul.capacity_bps_hz": 0.1})
    guarded, bare, even = solve(scenario), solve(scenario, spread=0), solve(scenario, "even")

    def sidelobe(design):
        common = np.sort(design.share, axis=0)[-3]
        correlation = np.abs(np.fft.fft(common, 16 * 24))
        return correlation[10 : 8 * 24].max() / correlation[0]

    assert sidelobe(guarded) < 0.85 < 0.95 < sidelobe(bare)
    assert bare.worst_case_m < guarded.worst_case_m < even.worst_case_m / 1.2
    guarded.save("design.json")
    assert load_design("design.json").gap == pytest.approx(guarded.gap)


@pytest.mark.parametrize(("method", "presolve"), [("dc", True), ("direct", True), ("dc", False)])
def test_an_edited_rate_gives_the_design_for_the_capacities_that_it_leaves(method, presolve):
    model = build_model(small(2, **{"fronthaul.capacity_bps_hz": 0.5}))
    for j in model.sites:
        model.rate[j].set_value(1.25 * model.rate[j].expr)
    model.rate_limit[0].set_value(model.rate[0] <= 0.25)
    design = solve(model, method, spread=0, presolve=presolve)
    best = solve(small(2, **{"fronthaul.capacity_bps_hz": [0.2, 0.4, 0.4, 0.4]}), spread=0)
    assert (design.rates <= best.problem.capacity * (1 + 1e-6)).all()
    assert design.worst_case_m == pytest.approx(best.worst_case_m, rel=CLOSE)
    assert design.floor.best <= best.worst_case_m
    assert_holds(model)


@pytest.mark.parametrize("seed", range(6))
def test_random_edits_are_honoured(seed):
    model, random = build_model(small(seed)), np.random.default_rng(seed)
    (j, other), k, part = (
        random.choice(4, 2, replace=False).tolist(),
        int(random.integers(8)),
        random.uniform(0.3, 0.9),
    )
    model.own = pyo.ConstraintList()
    edits = [
        lambda: model.capacity[j].set_value(part * model.capacity[j].value),
        lambda: [model.m[j, i].setub(part) for i in model.bins],
        lambda: model.m[other, 0].fix(0),
        lambda: model.share[j, k].fix(part / 50),
        lambda: model.common[7].setub(part / 20),
        lambda: model.own.add(model.rate[j] + model.rate[other] <= part * model.capacity[j]),
        lambda: [model.own.add(model.share[j, i] == model.share[other, i]) for i in range(1, 8)],
        lambda: model.circle[model.circles.first()].deactivate(),
    ]
    for number in random.choice(len(edits), 3, replace=False):
        edits[number]()
    design = solve(model, ["dc", "direct"][seed % 2], spread=[0, None][seed // 3])
    assert_holds(model)
    assert model.common[7].value <= model.common[7].ub + 1e-7
    kept = [model.share[cell].value * model.m[cell].value for cell in model.cells]
    assert design.problem.at_operating_gain(design.allocation).kept.ravel() == pytest.approx(
        kept, abs=1e-7, rel=0.3
    )


def test_the_least_fronthaul_for_a_target_meets_it_with_less_than_the_scenario_has():
    scenario = small(2, **{"fronthaul.capacity_bps_hz": 0.5})
    target = solve(scenario, spread=0).worst_case_m * 2
    model = build_model(scenario)
    model.target = pyo.Constraint(expr=model.squared_error <= target**2)
    model.objective.set_value(sum(model.rate.values()))
    design = solve(model, spread=0)
    assert design.worst_case_m == pytest.approx(target, rel=CLOSE)
    # Twice the error takes a quarter of the tones at most.
    assert design.floor.best <= design.rates.sum() < 2 / 3.9


def test_a_known_and_an_unknown_waveform_share_one_budget():
    top = pyo.ConcreteModel()
    top.a, top.b = build_model(small(2)), build_model(small(2, **{"signal.known": True}))
    for block in (top.a, top.b):
        block.objective.deactivate()
    top.budget = pyo.Constraint(expr=sum(top.a.rate.values()) + sum(top.b.rate.values()) <= 0.2)
    top.objective = pyo.Objective(expr=top.a.t + top.b.t)
    designs = solve_blocks(top)
    assert sum(design.rates.sum() for design in designs.values()) == pytest.approx(0.2, rel=1e-4)
    assert (designs["a"].worst_case_is_sampled, designs["b"].worst_case_is_sampled) == (True, False)


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda model: model.nested[1, 2].deactivate(), r"nested\[1,2\] was edited"),
        (
            lambda model: model.moment[1, 2].set_value(2 * model.moment[1, 2].expr),
            r"moment\[1,2\] was edited",
        ),
        (lambda model: model.by_common[0, 1].set_value(3), r"by_common\[0,1\] was changed"),
    ],
)
def test_an_edit_to_the_errors_own_formula_is_refused_by_name(edit, named):
    edit(model := build_model(small(0)))
    with pytest.raises(InputError, match=named):
        solve(model)


def test_a_site_whose_link_is_taken_away_is_as_good_as_absent():
    scenario = town(3, sites=5, bins=8)
    model = build_model(scenario)
    model.capacity[1] = 0
    scenario["fronthaul"]["capacity_bps_hz"][1] = 0
    design = solve(model, spread=0)
    assert design.rates[1] == 0
    assert design.worst_case_m == pytest.approx(solve(scenario, spread=0).worst_case_m, rel=CLOSE)
