"""The `ipopt` executable gives the results of the IPOPT that runs in the process.

The executable is the default solver wherever it is on PATH, as after an installation with conda.
It reads an NL file, so it shares no translation of the model with `ipopt_casadi`.
"""

import pyomo.environ as pyo
import pytest

from cranpos import build_model, plan, solve, solve_blocks
from support import (
    JAMMER,
    assert_constraints_hold,
    capacities_of,
    paper,
    rates_of,
    ring,
    room,
    slow,
    slow_except,
    under_one_budget,
)
from towns import town

pytestmark = pytest.mark.usefixtures("ipopt")

IN_PROCESS = "ipopt_casadi"
SCENARIOS = {
    "line of sight": lambda: paper(1, 6, signal__psd_dbm_hz=-40, noise__interferers=[JAMMER]),
    "multipath": lambda: room(grid__bins=6),
    "unknown waveform": lambda: town(bins=4),
}
# The paper's problem has one optimum. The others are solved by rounds that stop when they stall.
TOLERANCE = {"line of sight": 1e-5, "multipath": 1e-3, "unknown waveform": 1e-3}


def assert_made_by_the_executable(design):
    assert design.solver.startswith("ipopt_executable 3.")
    assert design.iterations > 0


@pytest.mark.parametrize("method", ["dc", slow("direct")])
@pytest.mark.parametrize("problem_class", slow_except(SCENARIOS, "line of sight"))
def test_each_method_gives_the_same_design(problem_class, method):
    scenario = SCENARIOS[problem_class]()
    design = solve(scenario, method)
    expected = solve(scenario, method, IN_PROCESS)

    assert_made_by_the_executable(design)
    assert (design.method, design.status) == (method, expected.status)
    assert design.message == expected.message
    tolerance = TOLERANCE[problem_class]
    assert design.worst_case_m == pytest.approx(expected.worst_case_m, rel=tolerance)
    assert rates_of(design) == pytest.approx(rates_of(expected), rel=tolerance)


def with_a_shared_link(problem_class):
    """Return a model whose sites share 60% of their total capacity, and which asks for duals."""
    model = build_model(SCENARIOS[problem_class]())
    total_capacity = sum(capacity.value for capacity in model.capacity.values())
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 0.6 * total_capacity)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize(
    ("problem_class", "method", "presolve"),
    [
        ("line of sight", "direct", True),
        slow("line of sight", "dc", True),
        slow("line of sight", "dc", False),
        slow("multipath", "dc", True),
        slow("unknown waveform", "dc", True),
    ],
)
def test_a_users_constraint_holds_and_has_the_same_multiplier(problem_class, method, presolve):
    model = with_a_shared_link(problem_class)
    expected = with_a_shared_link(problem_class)
    design = solve(model, method, presolve=presolve)
    solve(expected, method, IN_PROCESS, presolve=presolve)

    assert_made_by_the_executable(design)
    assert_constraints_hold(model)
    assert model.objective() == pytest.approx(expected.objective(), rel=TOLERANCE[problem_class])
    assert model.dual[model.shared] < -1e-3
    assert model.dual[model.shared] == pytest.approx(expected.dual[expected.shared], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dc", "direct"])
def test_blocks_split_a_budget_in_the_same_way(method):
    weak = ring(4, signal__psd_dbm_hz=-140)
    strong = ring(4, signal__psd_dbm_hz=-80)
    designs = solve_blocks(under_one_budget(weak, strong, 1.6), method)
    expected = solve_blocks(under_one_budget(weak, strong, 1.6), method, IN_PROCESS)

    assert list(designs) == ["a", "b"]
    for name, design in designs.items():
        assert_made_by_the_executable(design)
        assert design.status == "optimal"
        assert rates_of(design) == pytest.approx(rates_of(expected[name]), rel=1e-3)


@pytest.mark.parametrize("problem_class", slow_except(SCENARIOS, "line of sight"))
def test_pyomos_own_interface_solves_a_presolved_model(problem_class):
    presolve = pyo.TransformationFactory("cranpos.presolve")
    squared_errors = {}
    for solver in ("ipopt", IN_PROCESS):
        model = with_a_shared_link(problem_class)
        presolved = presolve.create_using(model)
        options = {"bound_relax_factor": 0.0}
        results = pyo.SolverFactory(solver).solve(presolved, options=options)
        pyo.assert_optimal_termination(results)
        presolve.propagate_solution(presolved, model)
        assert model.shared.slack() > -1e-6
        squared_errors[solver] = model.squared_error()
    assert squared_errors["ipopt"] == pytest.approx(squared_errors[IN_PROCESS], rel=1e-5)


@pytest.mark.slow
def test_a_plan_for_an_unknown_waveform_is_the_same():
    scenario = town(bins=4)
    design = plan(scenario, budget_bps_hz=1.5)
    expected = plan(scenario, budget_bps_hz=1.5, solver=IN_PROCESS)

    assert "ipopt_executable" in design.solver
    assert IN_PROCESS in expected.solver
    assert design.worst_case_m == pytest.approx(expected.worst_case_m, rel=1e-3)
    assert capacities_of(design) == pytest.approx(capacities_of(expected), abs=0.01)
