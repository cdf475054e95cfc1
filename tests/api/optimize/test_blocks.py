"""Our models as blocks of a larger one."""

import pyomo.environ as pyo
import pytest

from cranpos import InputError, SolveError, build_model, solve, solve_blocks
from support import ring, room


def square(level, capacity=1):
    return ring(4, signal__psd_dbm_hz=level, fronthaul__capacity_bps_hz=capacity)


def under_one_budget(first, second, budget):
    top = pyo.ConcreteModel()
    top.a, top.b = build_model(first), build_model(second)
    top.a.objective.deactivate()
    top.b.objective.deactivate()
    top.budget = pyo.Constraint(expr=sum(top.a.rate.values()) + sum(top.b.rate.values()) <= budget)
    top.objective = pyo.Objective(expr=top.a.t + top.b.t)
    return top


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("method", ["dc", "direct"])
def test_two_scenarios_share_a_budget_as_a_search_over_its_split_does(method, presolve):
    from scipy.optimize import minimize_scalar

    top = under_one_budget(square(-140), square(-80), 1.6)
    designs = solve_blocks(top, method, presolve=presolve)

    def objective(first):
        parts = ((-140, first, top.a), (-80, 0.4 - first, top.b))
        return sum(
            solve(square(level, c), "global").cover_bound_m ** 2 / m.error_unit
            for level, c, m in parts
        )

    best = minimize_scalar(objective, bounds=(0.01, 0.39), method="bounded")
    assert top.objective() == pytest.approx(best.fun, rel=1e-4)
    assert designs["a"].rates == pytest.approx(best.x, rel=5e-3)
    assert designs["a"].rates.sum() + designs["b"].rates.sum() == pytest.approx(1.6, rel=1e-6)
    assert [design.status for design in designs.values()] == ["optimal"] * 2


def test_a_block_under_multipath_shares_a_budget_with_one_in_line_of_sight():
    top = under_one_budget(square(-110), room(grid__bins=10), 0.5)
    designs = solve_blocks(top)
    assert sum(design.rates.sum() for design in designs.values()) == pytest.approx(0.5, rel=1e-5)
    for name, design in designs.items():
        assert top.component(name).squared_error() ** 0.5 == pytest.approx(
            design.cover_bound_m, rel=1e-5
        )


def test_indexed_blocks_are_named_by_their_index():
    top = pyo.ConcreteModel()
    top.case = pyo.Block([-140, -110], rule=lambda _, level: build_model(square(level)))
    for case in top.case.values():
        case.objective.deactivate()
    top.objective = pyo.Objective(expr=sum(case.t for case in top.case.values()))
    designs = solve_blocks(top)
    assert designs["case[-110]"].cover_bound_m == pytest.approx(
        solve(square(-110), "global").cover_bound_m, rel=1e-5
    )


def test_solve_points_to_solve_blocks_and_never_ignores_the_parent():
    top = under_one_budget(square(-140), square(-80), 1.6)
    with pytest.raises(InputError, match="solve_blocks"):
        solve(top)
    top.a.objective.activate()
    with pytest.raises(InputError, match=r"budget is outside the block a.*solve_blocks"):
        solve(top.a)
    with pytest.raises(InputError, match=r"2 active objectives \(objective, a.objective\)"):
        solve_blocks(top)
    top.budget.deactivate()
    top.objective.deactivate()
    assert solve(top.a).status == "optimal"


def test_a_failed_solve_keeps_a_design_for_each_block():
    with pytest.raises(SolveError, match="iteration_limit") as failure:
        solve_blocks(under_one_budget(square(-140), square(-80), 1.6), max_rounds=1)
    assert {name: design.status for name, design in failure.value.design.items()} == dict.fromkeys(
        "ab", "iteration_limit"
    )
