"""The Pyomo model that `build_model` returns, as a user solves and extends it."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import InputError, SolveError, build_model, load_scenario, solve
from support import (
    CAPACITY,
    JAMMER,
    error_at,
    paper,
    paper_bits,
    random_scenario,
    rates_of,
    ring,
    slow,
)

by_both_methods = pytest.mark.parametrize("method", ["dc", slow("direct")])


def cap_bits(model, max_bits):
    """Add a limit on the bits of every sample to the model."""
    model.cap = pyo.Constraint(
        model.sites, model.bins, rule=lambda m, j, k: m.bits[j, k] <= max_bits
    )


@pytest.mark.parametrize("signal_dbm_hz", [-60, -30])
def test_a_plain_pyomo_solve_of_the_model_gives_the_optimum(signal_dbm_hz):
    scenario = paper(bins=10, signal__psd_dbm_hz=signal_dbm_hz)
    model = build_model(scenario)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(model))
    best = solve(scenario, "global")
    assert model.squared_error() ** 0.5 == pytest.approx(best.cover_bound_m, rel=1e-4)


@by_both_methods
@pytest.mark.parametrize(
    ("signal_dbm_hz", "is_jammed"), [slow(-60, False), (-40, False), slow(-60, True)]
)
def test_a_cap_on_bits_holds_and_the_gap_is_to_the_best_design_under_it(
    method, signal_dbm_hz, is_jammed
):
    interferers = [JAMMER] if is_jammed else []
    scenario = paper(1, 12, signal__psd_dbm_hz=signal_dbm_hz, noise__interferers=interferers)
    model = build_model(scenario)
    cap_bits(model, 1.5)
    design = solve(model, method)

    interference_mw_hz = np.zeros(12)
    if is_jammed:
        interference_mw_hz[6:] = 10 ** (JAMMER["psd_dbm_hz"] / 10)
    assert 1.49 < paper_bits(design.to_dict(), interference_mw_hz).max() <= 1.5 + 1e-6
    assert design.status == "optimal"
    assert design.cover_bound_m > 1.001 * solve(scenario, "global").cover_bound_m


@by_both_methods
def test_a_limit_across_sites_is_not_undone_by_filling_the_links(method):
    model = build_model(paper(1, 10))
    model.total = pyo.Constraint(expr=sum(model.rate.values()) <= 4)
    rates = rates_of(solve(model, method))
    assert rates.sum() == pytest.approx(4, rel=1e-6)
    assert rates.max() > 2 * rates.min()


def test_a_constraint_on_one_side_of_the_band_leaves_the_other_alone():
    model = build_model(paper(1, 10))
    model.m[2, 9].fix(0)
    design = solve(model)
    assert design.share[2, 9] == 0
    assert design.share[2, 0] == 1


@by_both_methods
def test_another_objective_is_followed(method):
    model = build_model(paper(1, 10))
    model.objective.deactivate()
    model.target = pyo.Constraint(expr=model.squared_error <= 3**2)
    model.total_rate = pyo.Objective(expr=sum(model.rate.values()))
    design = solve(model, method)
    assert design.cover_bound_m == pytest.approx(3, rel=1e-4)
    assert rates_of(design).sum() < 6


def test_a_model_can_be_cloned_changed_and_solved_again():
    model = build_model(paper(1, 10))
    model.max_bits = pyo.Param(initialize=1.0, mutable=True)
    cap_bits(model, model.max_bits)
    names = [component.name for component in model.component_objects(active=True)]

    of_the_clone = solve(model.clone())
    assert paper_bits(of_the_clone.to_dict()).max() == pytest.approx(1, rel=1e-5)
    model.max_bits = 2.0
    assert paper_bits(solve(model).to_dict()).max() == pytest.approx(2, rel=1e-5)
    assert [component.name for component in model.component_objects(active=True)] == names


def test_constraints_that_cannot_hold_give_no_design():
    model = build_model(paper(0.1, 6))
    model.impossible = pyo.Constraint(expr=model.rate[0] >= 1)
    with pytest.raises(SolveError, match="no design met") as failure:
        solve(model)
    assert failure.value.design is None


def test_a_method_that_would_ignore_the_model_is_refused():
    with pytest.raises(InputError, match="ignore its constraints"):
        solve(build_model(paper(bins=4)), "global")


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_integer_variables_are_never_relaxed(solver):
    model = build_model(paper(bins=4))
    model.on = pyo.Var(domain=pyo.Binary)
    model.switch = pyo.Constraint(expr=model.rate[0] <= model.on)
    with pytest.raises(InputError, match=r"integer variable on.*scip"):
        solve(model, solver=solver)


@pytest.mark.slow
def test_a_limit_that_is_tiny_in_its_unit_still_holds():
    scenario = paper(bins=4, signal__duration_s=1e10)
    unreachable_m = solve(scenario, "global").cover_bound_m / 2
    model = build_model(scenario)
    model.target = pyo.Constraint(expr=model.squared_error <= unreachable_m**2)
    with pytest.raises(SolveError) as failure:
        solve(model, "direct")
    assert failure.value.design is None


def test_a_notch_that_leaves_no_interior_is_not_called_infeasible():
    model = build_model(paper(bins=40, signal__psd_dbm_hz=-30))
    notch = [0, 1, 2, 3, 38, 39]
    model.notch = pyo.Constraint(model.sites, notch, rule=lambda m, j, k: m.bits[j, k] <= 0)
    design = solve(model)
    assert paper_bits(design.to_dict())[:, notch].max() <= 1e-6


@pytest.mark.slow
def test_a_model_pickles_and_solves_as_before():
    model = build_model(random_scenario(3))
    model.total = pyo.Constraint(expr=model.rate[0] + model.rate[1] <= 0.01)
    copy = pickle.loads(pickle.dumps(model))
    assert solve(copy).cover_bound_m == pytest.approx(solve(model).cover_bound_m, rel=1e-6)


def test_sites_can_be_found_by_name():
    names = [f"s{number}" for number in range(16)]
    model = build_model(load_scenario("paper", {"sites.names": names, CAPACITY: [0] + [1] * 15}))
    assert model.site_named["s3"] == 3
    assert model.site_name[3] == "s3"
    assert "s0" not in model.site_named


def test_a_name_that_two_sites_share_finds_neither():
    model = build_model(ring(4, sites__names=["mast", "mast", "gate", "roof"]))
    assert dict(model.site_named.items()) == {"gate": 2, "roof": 3}


@pytest.mark.parametrize("x", [float("nan"), 2e8, "north"])
def test_the_error_at_a_point_that_is_no_place_is_refused(x):
    with pytest.raises(InputError, match="takes x and y in metres"):
        build_model(ring(4)).squared_error_at(x, 0)


@pytest.mark.parametrize("seed", [slow(2), 3])
def test_the_error_at_a_point_is_the_designs_and_can_be_minimized(seed):
    model = build_model(random_scenario(seed))
    points = [(0, 0), (-20, 10), (25, -25)]
    total_capacity = sum(capacity.value for capacity in model.capacity.values())
    model.total = pyo.Constraint(expr=sum(model.rate.values()) <= 0.3 * total_capacity)
    minimax_design = solve(model)

    model.objective.deactivate()
    model.mean = pyo.Objective(expr=sum(model.squared_error_at(*point) for point in points) / 3)
    design = solve(model)
    assert model.mean() == pytest.approx(np.mean(np.square(error_at(design, *points))), rel=1e-5)
    assert model.mean() <= np.mean(np.square(error_at(minimax_design, *points))) * (1 + 1e-6)
    assert design.gap < 1e-3


@pytest.mark.parametrize("signal_dbm_hz", [slow(-60), -30])
@pytest.mark.parametrize(
    "limited_quantity",
    [
        slow(lambda model: sum(model.rate.values()), id="shared link"),
        slow(lambda model: model.rate[2] * 20, id="one link"),
        pytest.param(lambda model: model.bits[2, 5], id="bits"),
    ],
)
def test_a_dual_is_the_slope_of_the_objective_that_the_user_sees(signal_dbm_hz, limited_quantity):
    model = build_model(paper(1, 6, signal__psd_dbm_hz=signal_dbm_hz))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.bound = pyo.Param(initialize=1.0, mutable=True)
    model.limit = pyo.Constraint(expr=limited_quantity(model) <= model.bound)

    objective_at = {}
    for bound in (1.01, 0.99, 1.0):
        model.bound = bound
        solve(model)
        objective_at[bound] = model.objective()
    slope = (objective_at[1.01] - objective_at[0.99]) / 0.02
    # IPOPT gives up to 1e-8 for a multiplier that is 0.
    assert model.dual[model.limit] == pytest.approx(slope, rel=0.02, abs=1e-8)
