import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import cranpos
from cranpos import InputError, SolveError, build_model, solve
from support import CAPACITY, JAMMER, error_at, paper, random_scenario


@pytest.mark.parametrize("seed", range(4))
def test_the_models_algebra_equals_the_physics(seed):
    design = solve(random_scenario(seed), "white")
    model = build_model(design.scenario, start="white")
    information = [model.information[j].value * model.information_unit[j] for j in model.sites]
    # The model holds n above 1e-8.
    assert information == pytest.approx(design.information, rel=1e-6)
    assert [pyo.value(rate) for rate in model.rate.values()] == pytest.approx(
        design.rates, rel=1e-6
    )
    assert (
        min(
            min(c.slack() for c in component.values())
            for component in model.component_objects(pyo.Constraint)
        )
        > -1e-6
    )


@pytest.mark.parametrize("scenario", [paper(bins=10), paper(bins=10, signal__psd_dbm_hz=-30)])
def test_a_plain_pyomo_solve_of_the_model_gives_the_optimum(scenario):
    model = build_model(scenario)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(model))
    assert model.squared_error() ** 0.5 == pytest.approx(
        solve(scenario, "global").cover_bound_m, rel=1e-4
    )


def bits_of(design):
    return design.problem.links.bits(design.allocation)


@pytest.mark.parametrize("method", ["dc", "direct"])
@pytest.mark.parametrize(
    "more", [{}, {"signal__psd_dbm_hz": -40}, {"noise__interferers": [JAMMER]}]
)
def test_a_cap_on_bits_holds_and_the_gap_is_to_the_best_design_under_it(method, more):
    model = build_model(paper(1, 12, **more))
    model.cap = pyo.Constraint(
        model.sites, model.bins, rule=lambda model, j, k: model.bits[j, k] <= 1.5
    )
    design, best = solve(model, method), solve(paper(1, 12, **more), "global")
    assert 1.49 < bits_of(design).max() <= 1.5 + 1e-6
    assert design.status == "optimal"
    assert design.cover_bound_m > 1.001 * best.cover_bound_m


@pytest.mark.parametrize("method", ["dc", "direct"])
def test_a_limit_across_sites_is_not_undone_by_filling_the_links(method):
    model = build_model(paper(1, 10))
    model.total = pyo.Constraint(expr=sum(model.rate.values()) <= 4)
    rates = [site.rate_bps_hz for site in solve(model, method).sites]
    assert sum(rates) == pytest.approx(4, rel=1e-6)
    assert max(rates) > 2 * min(rates)


def test_a_constraint_on_one_side_of_the_band_leaves_the_other_alone():
    model = build_model(paper(1, 10))
    model.m[2, 9].fix(0)
    design = solve(model)
    assert (design.share[2, 9], design.share[2, 0]) == (0, 1)


@pytest.mark.parametrize("method", ["dc", "direct"])
def test_another_objective_is_followed(method):
    model = build_model(paper(1, 10))
    model.objective.deactivate()
    model.target = pyo.Constraint(expr=model.squared_error <= 3**2)
    model.thrift = pyo.Objective(expr=sum(model.rate.values()))
    design = solve(model, method)
    assert design.cover_bound_m == pytest.approx(3, rel=1e-4)
    assert sum(site.rate_bps_hz for site in design.sites) < 6


def test_a_model_can_be_changed_and_solved_again():
    model = build_model(paper(1, 10))
    model.most = pyo.Param(initialize=1.0, mutable=True)
    model.cap = pyo.Constraint(
        model.sites, model.bins, rule=lambda model, j, k: model.bits[j, k] <= model.most
    )
    names = [component.name for component in model.component_objects(active=True)]
    for most in (1.0, 2.0):
        model.most = most
        assert bits_of(solve(model.clone() if most == 1 else model)).max() == pytest.approx(
            most, rel=1e-5
        )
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


def test_the_cvxpy_baseline_agrees(monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "scripts")
    import cvxpy_baseline

    scenario = paper(1, 20)
    assert np.isclose(
        cvxpy_baseline.solve(scenario)[0], cranpos.solve(scenario).cover_bound_m, rtol=1e-5
    )


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_integer_variables_are_never_relaxed(solver):
    model = build_model(paper(bins=4))
    model.on = pyo.Var(domain=pyo.Binary)
    model.switch = pyo.Constraint(expr=model.rate[0] <= model.on)
    with pytest.raises(InputError, match=r"integer variable on.*scip"):
        solve(model, solver=solver)


def test_a_limit_that_is_tiny_in_its_unit_still_holds():
    scenario = paper(bins=4, signal__duration_s=1e10)
    model = build_model(scenario)
    model.target = pyo.Constraint(
        expr=model.squared_error <= (solve(scenario, "global").cover_bound_m / 2) ** 2
    )
    with pytest.raises(SolveError) as failure:
        solve(model, "direct")
    assert failure.value.design is None


def test_a_notch_that_leaves_no_interior_is_not_called_infeasible():
    model, notch = build_model(paper(bins=40, signal__psd_dbm_hz=-30)), [0, 1, 2, 3, 38, 39]
    model.notch = pyo.Constraint(model.sites, notch, rule=lambda m, j, k: m.bits[j, k] <= 0)
    design = solve(model)
    assert bits_of(design)[:, notch].max() <= 1e-6


def test_a_model_pickles_and_solves_as_before():
    model = build_model(random_scenario(3))
    model.total = pyo.Constraint(expr=model.rate[0] + model.rate[1] <= 0.01)
    copy = pickle.loads(pickle.dumps(model))
    assert solve(copy).cover_bound_m == pytest.approx(solve(model).cover_bound_m, rel=1e-6)


@pytest.mark.parametrize("level", [-60, -30])
def test_capacities_can_be_changed_between_solves(level):
    model = build_model(paper(0.1, 8, signal__psd_dbm_hz=level))
    for first in (0.1, 2.0, 0.0):
        model.capacity[0] = first
        design, best = (
            solve(model),
            solve(paper([first] + [0.1] * 15, 8, signal__psd_dbm_hz=level), "global"),
        )
        assert design.sites[0].capacity_bps_hz == first
        assert design.information == pytest.approx(best.information, rel=1e-4)
    model.capacity[0] = -1
    with pytest.raises(InputError, match=r"capacity\[0\] is -1"):
        solve(model)


def test_sites_can_be_found_by_name():
    scenario = cranpos.load_scenario(
        "paper", {"sites.names": [f"s{n}" for n in range(16)], CAPACITY: [0] + [1] * 15}
    )
    model = build_model(scenario)
    assert (model.site_named["s3"], model.site_name[3]) == (3, "s3")
    assert "s0" not in model.site_named


@pytest.mark.parametrize("seed", [2, 3])
def test_the_error_at_a_point_is_the_designs_and_can_be_minimized(seed):
    model, points = build_model(random_scenario(seed)), [(0, 0), (-20, 10), (25, -25)]
    model.total = pyo.Constraint(
        expr=sum(model.rate.values()) <= 0.3 * sum(c.value for c in model.capacity.values())
    )
    worst_first = solve(model)
    model.objective.deactivate()
    model.mean = pyo.Objective(expr=sum(model.squared_error_at(*point) for point in points) / 3)
    design = solve(model)
    assert model.mean() == pytest.approx(np.mean(np.square(error_at(design, *points))), rel=1e-5)
    assert model.mean() <= np.mean(np.square(error_at(worst_first, *points))) * (1 + 1e-6)
    assert design.gap < 1e-3


@pytest.mark.parametrize("level", [-60, -30])
@pytest.mark.parametrize(
    "limited",
    [
        lambda model: sum(model.rate.values()),
        lambda model: model.rate[2] * 20,
        lambda model: model.bits[2, 5],
    ],
    ids=["shared link", "one link", "bits"],
)
def test_a_dual_is_the_slope_of_the_objective_that_the_user_sees(level, limited):
    model = build_model(paper(1, 6, signal__psd_dbm_hz=level))
    model.dual, model.most = (
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
        pyo.Param(initialize=1.0, mutable=True),
    )
    model.limit = pyo.Constraint(expr=limited(model) <= model.most)
    values = []
    for model.most in (1.01, 0.99, 1.0):
        solve(model)
        values.append(model.objective())
    # IPOPT's 0.
    assert model.dual[model.limit] == pytest.approx(
        (values[0] - values[1]) / 0.02, rel=0.02, abs=1e-8
    )
