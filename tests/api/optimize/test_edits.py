"""Edits to the model's own components. Each is honoured, or is refused by name."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import CranposWarning, InputError, SolveError, build_model, solve
from support import (
    assert_constraints_hold,
    capacities_of,
    paper,
    paper_noise_mw_hz,
    random_scenario,
    rates_of,
    ring,
    room,
    slow,
    slow_except,
)

CLOSE = 5e-3


def assert_feasible(model):
    """Check the constraints and the bounds of the variables, by Pyomo's own arithmetic."""
    assert_constraints_hold(model)
    for variable in model.component_data_objects(pyo.Var, active=True):
        if variable.has_lb():
            assert variable.value >= variable.lb - 1e-7, variable.name
        if variable.has_ub():
            assert variable.value <= variable.ub + 1e-7, variable.name


# Each of these four edits returns the capacities that it leaves of links of 1 bit/s/Hz.


def tighten_one_limit(model):
    model.rate_limit[0].set_value(model.rate[0] <= 0.25)
    return [0.25] + [1] * 15


def add_overhead(model):
    for j in model.sites:
        model.rate[j].set_value(1.25 * model.rate[j].expr)
    return 0.8


def double_the_bits(model):
    for bits in model.bits.values():
        bits.set_value(2 * bits.expr)
    return 0.5


def replace_the_limits(model):
    capacities = [0.3 + 0.02 * j for j in range(16)]
    model.del_component(model.rate_limit)
    model.rate_limit = pyo.Constraint(model.sites, rule=lambda m, j: m.rate[j] <= capacities[j])
    return capacities


@pytest.mark.parametrize("presolve", [True, slow(False)])
@pytest.mark.parametrize("method", ["dc", slow("direct")])
@pytest.mark.parametrize("signal_dbm_hz", [-60, slow(-30)])
@pytest.mark.parametrize(
    "edit", [slow(tighten_one_limit), add_overhead, double_the_bits, replace_the_limits]
)
def test_an_edited_rate_gives_the_design_for_the_capacities_that_it_leaves(
    edit, signal_dbm_hz, method, presolve
):
    model = build_model(paper(1, 10, signal__psd_dbm_hz=signal_dbm_hz))
    capacity = edit(model)
    design = solve(model, method, presolve=presolve)
    best = solve(paper(capacity, 10, signal__psd_dbm_hz=signal_dbm_hz), "global")
    assert design.cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)
    assert (rates_of(design) <= rates_of(best) * (1 + 1e-6)).all()
    assert design.floor.best <= best.cover_bound_m * (1 + 1e-6)
    assert_feasible(model)


def make_a_random_edit(model, random):
    """Make one of many kinds of edit, at a random site, bin or circle."""
    j = int(random.choice(list(model.sites)))
    k = int(random.choice(list(model.bins)))
    circle = model.circle[random.choice(list(model.circles))]
    fraction = random.uniform(0.3, 0.9)
    capacity = model.capacity[j].value
    overhead = fraction * capacity / 3
    rate = model.rate[j]
    second_moment = model.moment[j, 2]
    edits = [
        lambda: model.rate_limit[j].set_value(rate <= fraction * capacity),
        lambda: rate.set_value(rate.expr / fraction),
        lambda: rate.set_value(rate.expr + overhead),
        lambda: rate.set_value(rate.expr + rate.expr**2 / capacity),
        lambda: [bits.set_value(bits.expr + overhead) for bits in model.bits[j, :]],
        lambda: [h.set_value(h.expr / fraction) for h in model.h[j, :]],
        lambda: model.capacity[j].set_value(2 * fraction * capacity),
        lambda: model.m[j, :].setub(fraction),
        lambda: model.n[j, :].setlb(1 - fraction),
        lambda: model.m[j, k].fix(0),
        lambda: model.m[j, k].fix(model.m[j, k].value / 10),
        lambda: [model.share[j, edge].setub(fraction) for edge in (0, model.bins.last())],
        lambda: model.share[j, k].fix(fraction),
        lambda: model.information[j].setub(fraction),
        lambda: second_moment.set_value(second_moment.expr / fraction),
        lambda: model.information_definition[j].set_value(
            model.information[j] == fraction * second_moment
        ),
        lambda: model.centre[j].fix(0),
        lambda: model.charnes_cooper[j, k].set_value(model.m[j, k] + model.n[j, k] <= 1),
        lambda: circle.epigraph.deactivate(),
        lambda: circle.counted[circle.sites.first()].fix(0),
        lambda: model.t.setlb(3 * fraction),
        lambda: model.objective.set_value(model.objective.expr + fraction * rate / capacity),
    ]
    edits[random.integers(len(edits))]()


@pytest.mark.parametrize("seed", slow_except(range(16), 0, 3, 6))
def test_random_edits_give_what_ipopt_gives_for_the_same_model(seed):
    signal_dbm_hz = [-62, -40][seed % 2]
    method = ["dc", "direct"][seed // 2 % 2]
    presolve = seed % 8 < 6
    random = np.random.default_rng(seed)
    model = build_model(paper(random.uniform(0.3, 2), 6, signal__psd_dbm_hz=signal_dbm_hz))
    for _ in range(4):
        make_a_random_edit(model, random)
    for_ipopt = model.clone()

    design = solve(model, method, presolve=presolve)
    assert_feasible(model)
    noise_mw_hz = paper_noise_mw_hz(design.to_dict())
    m = noise_mw_hz / (noise_mw_hz + 10 ** (design.quantization_noise_dbm_hz / 10))
    kept_in_model = [model.share[cell].value * model.m[cell].value for cell in model.m]
    assert (design.share * m).ravel() == pytest.approx(kept_in_model, abs=1e-7)

    options = {"bound_relax_factor": 0.0, "max_iter": 1000}
    results = pyo.SolverFactory("ipopt_casadi").solve(for_ipopt, options=options)
    pyo.assert_optimal_termination(results)
    # The model is not convex as it is written, so IPOPT alone may stop short.
    assert model.objective() <= for_ipopt.objective() * (1 + CLOSE)


@pytest.mark.parametrize("quantizer", [slow("fixed"), "adaptive"])
@pytest.mark.parametrize("method", ["dc", slow("direct")])
def test_an_edited_rate_is_honoured_under_multipath(method, quantizer):
    overrides = {"grid__bins": 20, "fronthaul__quantizer": quantizer, "channel__sync_error_ns": 0}
    model = build_model(room(fronthaul__capacity_bps_hz=0.3, **overrides))
    add_overhead(model)
    design = solve(model, method)
    best = solve(room(fronthaul__capacity_bps_hz=0.24, **overrides), "global")
    assert rates_of(design) == pytest.approx(0.24, rel=1e-5)
    assert design.worst_case_m == pytest.approx(best.worst_case_m, rel=CLOSE)
    assert_feasible(model)


def test_a_looser_limit_raises_the_capacity_in_the_designs_scenario():
    model = build_model(paper(1, 6))
    model.rate_limit[2].set_value(model.rate[2] <= 2)
    with pytest.warns(CranposWarning, match="sites 2 send more"):
        design = solve(model)
    assert design.sites[2].rate_bps_hz == pytest.approx(2, rel=1e-6)
    assert design.sites[2].capacity_bps_hz == pytest.approx(2, rel=1e-6)


def solve_with_lower_capacity(scenario, capacity):
    """Lower every capacity after the model is built, solve it, and check that they are met."""
    model = build_model(scenario)
    model.capacity.store_values(capacity)
    design = solve(model)
    assert rates_of(design) == pytest.approx(capacity, rel=1e-6)
    assert model.squared_error() ** 0.5 == pytest.approx(design.cover_bound_m, rel=1e-5)
    return design


@pytest.mark.parametrize(("at_the_start", "capacity"), [(5, 0.1), slow(0.1, 1e-4)])
def test_capacities_far_below_those_of_the_start_reach_the_optimum(at_the_start, capacity):
    design = solve_with_lower_capacity(paper(at_the_start, 6), capacity)
    assert design.gap < 1e-4


@pytest.mark.slow
def test_capacities_far_below_those_of_the_start_fall_back_to_even_under_multipath():
    # A link then carries under 3 bits a fix, so whole tones leave nothing to optimize.
    design = solve_with_lower_capacity(room(grid__bins=10), 2e-4)
    expected = solve(room(grid__bins=10, fronthaul__capacity_bps_hz=2e-4), "global")
    assert (design.method, design.status) == ("even", "feasible")
    assert design.message == "dc found nothing better than the even design."
    assert design.worst_case_m == pytest.approx(expected.worst_case_m, rel=1e-4)
    assert design.gap == pytest.approx(expected.gap, rel=1e-4)


def delete_the_rate(model):
    model.del_component(model.rate)


def widen_a_share(model):
    model.share[1, 2].setub(2)


def drop_the_limit_of_a_link_without_capacity(model):
    model.rate_limit[1].deactivate()
    model.capacity[1].set_value(0)


def add_a_limit_without_a_value(model):
    model.max_rate = pyo.Param(mutable=True)
    model.limit = pyo.Constraint(expr=model.rate[0] <= model.max_rate)


def set_a_parameter_of_the_surrogate(model):
    model.clutter[1].set_value(0.5)


def break_the_sum_of_m_and_n(model):
    model.charnes_cooper[1, 0].set_value(model.m[1, 0] + model.n[1, 0] == 2)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (delete_the_rate, r"model\.rate was deleted"),
        (widen_a_share, r"share\[1,2\] is a fraction"),
        (drop_the_limit_of_a_link_without_capacity, r"capacity\[1\] is 0"),
        (add_a_limit_without_a_value, r"limit needs a Param"),
        (set_a_parameter_of_the_surrogate, r"clutter\[1\] was changed"),
        slow(break_the_sum_of_m_and_n, r"m\[1,0\] and its n"),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_refused_by_name(edit, message):
    model = build_model(room(grid__bins=10))
    edit(model)
    with pytest.raises(InputError, match=message):
        solve(model)


@pytest.mark.slow
def test_infeasible_is_said_only_where_it_is_proven():
    scenario = ring(4, signal__psd_dbm_hz=-110, grid__bins=6)
    optimum_m2 = solve(scenario, "global").cover_bound_m ** 2
    model = build_model(scenario)
    model.target = pyo.Constraint(expr=model.squared_error <= 0.9 * optimum_m2)
    with pytest.raises(SolveError, match=r"is infeasible.*target"):
        solve(model)

    # This is the same limit, in a form that the relaxation leaves out.
    model.target.set_value(pyo.exp(model.squared_error / optimum_m2) <= np.exp(0.9))
    with pytest.raises(SolveError, match="may still exist") as failure:
        solve(model)
    assert "infeasible" not in str(failure.value).lower()


@pytest.mark.parametrize("seed", [1, slow(2), slow(3)])
def test_a_target_just_above_the_optimum_is_reached_from_white(seed):
    scenario = random_scenario(seed)
    target_m = 1.001 * solve(scenario, "global").cover_bound_m
    model = build_model(scenario)
    model.t.setub(target_m**2 / model.error_unit)
    model.objective.set_value(sum(model.rate.values()))
    design = solve(model)
    assert design.cover_bound_m == pytest.approx(target_m, rel=1e-5)
    assert rates_of(design).sum() < capacities_of(design).sum()
