"""Models from `build_model` as blocks of a larger Pyomo model."""

import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

from cranpos import InputError, SolveError, build_model, solve, solve_blocks
from support import rates_of, ring, room, slow, under_one_budget

WEAK_DBM_HZ = -140
STRONG_DBM_HZ = -80


def square(signal_dbm_hz, capacity=1):
    """Return a scenario of four sites, which by symmetry are worth the same."""
    return ring(4, signal__psd_dbm_hz=signal_dbm_hz, fronthaul__capacity_bps_hz=capacity)


@pytest.fixture
def top():
    """A weak and a strong signal, whose eight sites share 1.6 bit/s/Hz."""
    return under_one_budget(square(WEAK_DBM_HZ), square(STRONG_DBM_HZ), 1.6)


@pytest.mark.parametrize("presolve", [True, slow(False)])
@pytest.mark.parametrize("method", ["dc", slow("direct")])
def test_two_scenarios_share_a_budget_as_a_search_over_its_split_does(top, method, presolve):
    designs = solve_blocks(top, method, presolve=presolve)

    def objective(weak_capacity):
        weak = solve(square(WEAK_DBM_HZ, weak_capacity), "global")
        strong = solve(square(STRONG_DBM_HZ, 0.4 - weak_capacity), "global")
        return weak.cover_bound_m**2 / top.a.error_unit + strong.cover_bound_m**2 / top.b.error_unit

    best = minimize_scalar(objective, bounds=(0.01, 0.39), method="bounded")
    total_rate = rates_of(designs["a"]).sum() + rates_of(designs["b"]).sum()
    assert top.objective() == pytest.approx(best.fun, rel=1e-4)
    assert rates_of(designs["a"]) == pytest.approx(best.x, rel=5e-3)
    assert total_rate == pytest.approx(1.6, rel=1e-6)
    assert [design.status for design in designs.values()] == ["optimal", "optimal"]


@pytest.mark.slow
def test_a_block_under_multipath_shares_a_budget_with_one_in_line_of_sight():
    top = under_one_budget(square(-110), room(grid__bins=10), 0.5)
    designs = solve_blocks(top)
    total_rate = sum(rates_of(design).sum() for design in designs.values())
    assert total_rate == pytest.approx(0.5, rel=1e-5)
    for name, design in designs.items():
        block = top.component(name)
        assert block.squared_error() ** 0.5 == pytest.approx(design.cover_bound_m, rel=1e-5)


def test_indexed_blocks_are_named_by_their_index():
    top = pyo.ConcreteModel()
    top.case = pyo.Block([-140, -110], rule=lambda _, level: build_model(square(level)))
    for case in top.case.values():
        case.objective.deactivate()
    top.objective = pyo.Objective(expr=sum(case.t for case in top.case.values()))
    designs = solve_blocks(top)
    best = solve(square(-110), "global")
    assert designs["case[-110]"].cover_bound_m == pytest.approx(best.cover_bound_m, rel=1e-5)


def test_solve_points_to_solve_blocks_and_never_ignores_the_parent(top):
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


def test_a_failed_solve_keeps_a_design_for_each_block(top):
    with pytest.raises(SolveError, match="iteration_limit") as failure:
        solve_blocks(top, max_rounds=1)
    statuses = {name: design.status for name, design in failure.value.design.items()}
    assert statuses == {"a": "iteration_limit", "b": "iteration_limit"}
