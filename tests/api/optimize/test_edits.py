"""Edits to our own components: each is honoured, or refused by name."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import CranposWarning, InputError, SolveError, build_model, solve
from support import paper, random_scenario, ring, room

CLOSE = 5e-3


def assert_holds(model):
    """By Pyomo's own arithmetic, with none of our checks."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert row.slack() > -2e-6 * max(1, abs(pyo.value(row.expr.args[-1]))), row.name
    for variable in model.component_data_objects(pyo.Var, active=True):
        low, high = variable.bounds
        assert (low is None or variable.value >= low - 1e-7) and (
            high is None or variable.value <= high + 1e-7
        )


def lower_limit(model):
    model.rate_limit[0].set_value(model.rate[0] <= 0.25)
    return [0.25] + [1] * 15


def overhead(model):
    for j in model.sites:
        model.rate[j].set_value(1.25 * model.rate[j].expr)
    return 0.8


def costlier_bits(model):
    for bits in model.bits.values():
        bits.set_value(2 * bits.expr)
    return 0.5


def replaced_limit(model):
    model.del_component(model.rate_limit)
    model.rate_limit = pyo.Constraint(model.sites, rule=lambda m, j: m.rate[j] <= 0.3 + 0.02 * j)
    return [0.3 + 0.02 * j for j in range(16)]


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("method", ["dc", "direct"])
@pytest.mark.parametrize("level", [-60, -30])
@pytest.mark.parametrize("edit", [lower_limit, overhead, costlier_bits, replaced_limit])
def test_an_edited_rate_gives_the_design_for_the_capacities_that_it_leaves(
    edit, level, method, presolve
):
    model = build_model(paper(1, 10, signal__psd_dbm_hz=level))
    capacity = edit(model)
    design, best = (
        solve(model, method, presolve=presolve),
        solve(paper(capacity, 10, signal__psd_dbm_hz=level), "global"),
    )
    assert design.cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)
    assert (design.rates <= best.rates * (1 + 1e-6)).all()
    assert design.floor.best <= best.cover_bound_m * (1 + 1e-6)
    assert_holds(model)


def random_edit(model, random):
    j, k = (int(random.choice(list(index))) for index in (model.sites, model.bins))
    circle, part, capacity = (
        model.circle[random.choice(list(model.circles))],
        random.uniform(0.3, 0.9),
        model.capacity[j].value,
    )
    edits = [
        lambda: model.rate_limit[j].set_value(model.rate[j] <= part * capacity),
        lambda: model.rate[j].set_value(model.rate[j].expr / part),
        lambda: model.rate[j].set_value(model.rate[j].expr + part * capacity / 3),
        lambda: model.rate[j].set_value(model.rate[j].expr + model.rate[j].expr ** 2 / capacity),
        lambda: [
            model.bits[j, i].set_value(model.bits[j, i].expr + part * capacity / 3)
            for i in model.bins
        ],
        lambda: [model.h[j, i].set_value(model.h[j, i].expr / part) for i in model.bins],
        lambda: model.capacity[j].set_value(2 * part * capacity),
        lambda: [model.m[j, i].setub(part) for i in model.bins],
        lambda: [model.n[j, i].setlb(1 - part) for i in model.bins],
        lambda: model.m[j, k].fix(0),
        lambda: model.m[j, k].fix(model.m[j, k].value / 10),
        lambda: [model.share[j, i].setub(part) for i in (0, model.bins.last())],
        lambda: model.share[j, k].fix(part),
        lambda: model.information[j].setub(part),
        lambda: model.moment[j, 2].set_value(model.moment[j, 2].expr / part),
        lambda: model.information_definition[j].set_value(
            model.information[j] == part * model.moment[j, 2]
        ),
        lambda: model.centre[j].fix(0),
        lambda: model.charnes_cooper[j, k].set_value(model.m[j, k] + model.n[j, k] <= 1),
        lambda: circle.epigraph.deactivate(),
        lambda: circle.counted[circle.sites.first()].fix(0),
        lambda: model.t.setlb(3 * part),
        lambda: model.objective.set_value(model.objective.expr + part * model.rate[j] / capacity),
    ]
    edits[random.integers(len(edits))]()


@pytest.mark.parametrize("seed", range(16))
def test_random_edits_give_what_ipopt_gives_for_the_same_model(seed):
    random = np.random.default_rng(seed)
    scenario = paper(random.uniform(0.3, 2), 6, signal__psd_dbm_hz=[-62, -40][seed % 2])
    model = build_model(scenario)
    for _ in range(4):
        random_edit(model, random)
    plain = model.clone()
    design = solve(model, ["dc", "direct"][seed // 2 % 2], presolve=seed % 8 < 6)
    assert_holds(model)
    kept = [model.share[cell].value * model.m[cell].value for cell in model.cells]
    assert design.allocation.kept.ravel() == pytest.approx(kept, abs=1e-7)
    options = {"bound_relax_factor": 0.0, "max_iter": 1000}
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(plain, options=options))
    # The model is not convex as it is written, so IPOPT alone may stop short.
    assert model.objective() <= plain.objective() * (1 + CLOSE)


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive"])
@pytest.mark.parametrize("method", ["dc", "direct"])
def test_an_edited_rate_is_honoured_under_multipath(method, quantizer):
    more = {"grid__bins": 20, "fronthaul__quantizer": quantizer, "channel__sync_error_ns": 0}
    model = build_model(room(fronthaul__capacity_bps_hz=0.3, **more))
    overhead(model)
    design, best = (
        solve(model, method),
        solve(room(fronthaul__capacity_bps_hz=0.24, **more), "global"),
    )
    assert design.rates == pytest.approx(0.24, rel=1e-5)
    assert design.worst_case_m == pytest.approx(best.worst_case_m, rel=CLOSE)
    assert_holds(model)


def test_a_looser_limit_raises_the_capacity_in_the_designs_scenario():
    model = build_model(paper(1, 6))
    model.rate_limit[2].set_value(model.rate[2] <= 2)
    with pytest.warns(CranposWarning, match="sites 2 send more"):
        design = solve(model)
    assert (design.sites[2].rate_bps_hz, design.sites[2].capacity_bps_hz) == pytest.approx(
        (2, 2), rel=1e-6
    )


@pytest.mark.parametrize(
    ("scenario", "capacity"),
    [(paper(5, 6), 0.1), (paper(0.1, 6), 1e-4), (room(grid__bins=10), 2e-4)],
)
def test_capacities_far_below_those_of_the_start_are_met(scenario, capacity):
    model = build_model(scenario)
    model.capacity.store_values(capacity)
    design = solve(model)
    assert design.rates == pytest.approx(capacity, rel=1e-6)
    assert model.squared_error() ** 0.5 == pytest.approx(design.cover_bound_m, rel=1e-5)
    assert design.gap < 1e-4 or not design.problem.links.is_linear


def limit_without_a_value(model):
    model.most = pyo.Param(mutable=True)
    model.limit = pyo.Constraint(expr=model.rate[0] <= model.most)


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda model: model.del_component(model.rate), r"model\.rate was deleted"),
        (lambda model: model.share[1, 2].setub(2), r"share\[1,2\] is a fraction"),
        (
            lambda model: (model.rate_limit[1].deactivate(), model.capacity[1].set_value(0)),
            r"capacity\[1\] is 0",
        ),
        (limit_without_a_value, r"limit needs a Param"),
        (lambda model: model.clutter[1].set_value(0.5), r"clutter\[1\] was changed"),
        (
            lambda model: model.charnes_cooper[1, 0].set_value(model.m[1, 0] + model.n[1, 0] == 2),
            r"m\[1,0\] and its n",
        ),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_refused_by_name(edit, named):
    model = build_model(room(grid__bins=10))
    edit(model)
    with pytest.raises(InputError, match=named):
        solve(model)


def test_infeasible_is_said_only_where_it_is_proven():
    scenario = ring(4, signal__psd_dbm_hz=-110, grid__bins=6)
    least = solve(scenario, "global").cover_bound_m ** 2
    model = build_model(scenario)
    model.target = pyo.Constraint(expr=model.squared_error <= 0.9 * least)
    with pytest.raises(SolveError, match=r"is infeasible.*target"):
        solve(model)
    # The relaxation leaves this out.
    model.target.set_value(pyo.exp(model.squared_error / least) <= np.exp(0.9))
    with pytest.raises(SolveError, match="may still exist") as failure:
        solve(model)
    assert "infeasible" not in str(failure.value).lower()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_target_just_above_the_optimum_is_reached_from_white(seed):
    scenario = random_scenario(seed)
    target = 1.001 * solve(scenario, "global").cover_bound_m
    model = build_model(scenario)
    model.t.setub(target**2 / model.error_unit)
    model.objective.set_value(sum(model.rate.values()))
    design = solve(model)
    assert design.cover_bound_m == pytest.approx(target, rel=1e-5)
    assert design.rates.sum() < design.problem.capacity.sum()
