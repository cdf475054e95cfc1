"""Algorithm 1 needs no help from water-filling, and its history shows what really happened."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import SolveError, build_model, load_scenario, solve
from cranpos.design.classes import make_problem
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.dc import has_converged, solve_in_rounds
from cranpos.optimize.lower_bound import certificate
from cranpos.optimize.run import Run
from cranpos.optimize.safeguards.damping import FilterDamping
from cranpos.optimize.safeguards.restoration import FeasibilityRestoration
from cranpos.optimize.safeguards.trust_region import TrustRegion
from cranpos.optimize.solve_model import MODEL_METHODS
from cranpos.solvers.discovery import open_solver
from support import paper, random_scenario, room, slow


def forbid_water_filling(scenario, monkeypatch):
    """Make the test fail if anything asks for the optimum that water-filling gives."""
    forbidden = property(lambda _: pytest.fail("the method asked for the optimum"))
    problem_class = type(make_problem(scenario))
    for name in ("optimum", "optimum_at_operating_gain", "best_curves"):
        monkeypatch.setattr(problem_class, name, forbidden)
    monkeypatch.setattr(
        "cranpos.design.waterfilling.pricing.Bins.fill", lambda *_: pytest.fail("water-filling ran")
    )


@pytest.mark.parametrize("method", ["dc", slow("direct")])
@pytest.mark.parametrize(
    "scenario",
    [
        pytest.param(paper(bins=10), id="paper"),
        slow(random_scenario(5), id="impaired"),
        slow(room(grid__bins=10), id="multipath"),
        slow(room(grid__bins=6, channel__environment=None), id="adaptive quantizer"),
    ],
)
def test_the_iterates_are_the_same_without_water_filling(scenario, method, monkeypatch):
    history = solve(build_model(scenario), method).history

    forbid_water_filling(scenario, monkeypatch)
    run = Run(Analysis(build_model(scenario)), open_solver("ipopt_casadi"), presolve=True)
    converged = MODEL_METHODS[method](run, 50)
    assert converged
    for entry, iterate in zip(history, run.iterates, strict=True):
        assert entry.cover_bound_m == iterate.designs[0].cover_bound_m
        assert entry.change == iterate.change


def active_expressions(model):
    """Return the expression of each active constraint, named expression and objective, by name."""
    kinds = (pyo.Constraint, pyo.Expression, pyo.Objective)
    components = model.component_data_objects(kinds, active=True)
    return {component.name: component.expr for component in components}


def fixed_variables(model):
    """Return the names of the variables that are fixed."""
    return {variable.name for variable in model.component_data_objects(pyo.Var) if variable.fixed}


def test_without_presolve_a_round_changes_h_and_nothing_else(monkeypatch):
    model = build_model(paper(bins=4, signal__psd_dbm_hz=-40))
    as_built = active_expressions(model)
    fixed_as_built = fixed_variables(model)
    solver = open_solver("ipopt_casadi").solver
    real_solve = solver.solve
    rounds = []

    def record_and_solve(*arguments, **keywords):
        rounds.append((active_expressions(model), fixed_variables(model)))
        return real_solve(*arguments, **keywords)

    monkeypatch.setattr(solver, "solve", record_and_solve)
    solve(model, solver=solver, presolve=False)

    assert rounds
    for expressions, fixed in rounds:
        assert expressions.keys() == as_built.keys()
        assert fixed == fixed_as_built
        changed = {name for name in expressions if expressions[name] is not as_built[name]}
        assert changed == {h.name for h in model.h.values()}
    for name, expression in active_expressions(model).items():
        assert expression is as_built[name]


def solver_that_reports(observe, monkeypatch):
    """Return a solver that calls `observe` after each solve, while the subproblem is posed."""
    solver = open_solver("ipopt_casadi").solver
    real_solve = solver.solve

    def solve_and_observe(*arguments, **keywords):
        results = real_solve(*arguments, **keywords)
        observe()
        return results

    monkeypatch.setattr(solver, "solve", solve_and_observe)
    return solver


def test_h_stays_exact_where_it_was_edited_or_where_a_higher_rate_helps(monkeypatch):
    model = build_model(paper(bins=4))
    model.h[1, 2].set_value(2 * model.h[1, 2].expr)
    model.min_rate = pyo.Constraint(expr=model.rate[0] >= 0.05)
    as_written = {cell: h.expr for cell, h in model.h.items()}
    exact_cells = set()

    def note_exact_cells():
        exact_cells.update(cell for cell, h in model.h.items() if h.expr is as_written[cell])

    solve(model, solver=solver_that_reports(note_exact_cells, monkeypatch), presolve=False)
    # After an edit, it is not known whether a higher rate helps anywhere at that site.
    assert exact_cells == {(j, k) for j in (0, 1) for k in model.bins}


def test_the_tangent_lies_above_h_and_touches_it_in_the_last_round(monkeypatch):
    model = build_model(paper(1, 4, signal__psd_dbm_hz=-50))
    excess_by_round = []

    def note_excess():
        tangent = np.array([pyo.value(h) for h in model.h.values()])
        exact = np.log1p([model.peak_snr[cell] * model.m[cell].value for cell in model.cells])
        excess_by_round.append(tangent - exact)

    solve(model, solver=solver_that_reports(note_excess, monkeypatch), presolve=False)
    assert np.min(excess_by_round) >= -1e-12
    edge_cell = 0  # The optimum sends the edges of the band.
    assert excess_by_round[-1][edge_cell] == pytest.approx(0, abs=1e-5)


def test_a_solution_that_breaks_a_constraint_is_a_solver_error(monkeypatch):
    model = build_model(paper(bins=4))
    model.bound = pyo.Param(initialize=0.5, mutable=True)
    model.spare = pyo.Var(initialize=0.5)
    model.limit = pyo.Constraint(expr=model.spare**3 == model.bound**3)
    # The solver meets the constraint as it was, and the bound has moved when that is checked.
    solver = solver_that_reports(lambda: model.bound.set_value(2 * model.bound()), monkeypatch)
    with pytest.raises(SolveError, match="in its solution limit is violated"):
        solve(model, solver=solver)


def run_ending_in(change, information, is_feasible=True):
    """Return a stand-in for a run of two sites, each of which had information 1 a round earlier."""

    def iterate(change, information, is_feasible):
        designs = [SimpleNamespace(information=np.array(information))]
        return SimpleNamespace(change=change, designs=designs, is_feasible=is_feasible)

    start = iterate(None, [0.5, 0.5], True)
    earlier = iterate(1.0, [1.0, 1.0], True)
    last = iterate(change, information, is_feasible)
    analysis = SimpleNamespace(is_separable=True)
    return SimpleNamespace(iterates=[start, earlier, last], analysis=analysis)


def test_the_rounds_stop_once_m_has_settled_or_every_site_has_stalled():
    assert has_converged(run_ending_in(change=1e-6, information=[2, 2]), [])
    assert has_converged(run_ending_in(change=1e-3, information=[1, 1]), [])
    assert not has_converged(run_ending_in(change=1e-3, information=[1, 1.01]), [])


def test_the_rounds_never_stop_at_an_infeasible_iterate():
    assert not has_converged(run_ending_in(change=0, information=[1, 1], is_feasible=False), [])


def test_the_rounds_never_stop_at_an_iterate_that_violated_a_new_circle(monkeypatch):
    model = build_model(paper(1, 4, cover__radius_m=20, cover__centers_m=None))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 2)
    run = Run(Analysis(model), open_solver("ipopt_casadi"), presolve=True)
    monkeypatch.setattr(run, "rescale_objective", lambda: False)  # It would also delay the stop.

    with run.subproblem(linearize=True) as subproblem:
        converged = solve_in_rounds(run, subproblem, lambda *_: True, max_rounds=20)

    assert converged
    assert run.iterates[1].added_circles
    assert not run.iterates[-1].added_circles


def test_the_history_shows_a_round_that_the_solver_made_worse(monkeypatch):
    model = build_model(paper(bins=10))
    solver = open_solver("ipopt_casadi").solver
    real_solve = solver.solve
    call_count = 0

    def halve_a_link_in_the_second_round(*arguments, **keywords):
        nonlocal call_count
        call_count += 1
        if call_count == 2:
            model.capacity[2] = 0.05
        results = real_solve(*arguments, **keywords)
        model.capacity[2] = 0.1
        return results

    monkeypatch.setattr(solver, "solve", halve_a_link_in_the_second_round)
    design = solve(model, solver=solver)
    assert design.history[2].cover_bound_m > 1.01 * design.history[1].cover_bound_m
    assert design.status == "optimal"


def test_a_lower_bound_above_the_design_gives_no_gap_and_a_warning(monkeypatch):
    real_relax = certificate.relax

    def overstate_the_bound(*arguments):
        relaxation = real_relax(*arguments)
        return relaxation._replace(lower_bound=1.1 * relaxation.lower_bound)

    monkeypatch.setattr(certificate, "relax", overstate_the_bound)
    model = build_model(paper(1, 6))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 2)
    with pytest.warns(UserWarning, match="one of them is wrong"):
        design = solve(model)
    assert design.status == "local_optimum"
    assert design.to_dict()["gap"] is None


def test_only_a_problem_outside_the_papers_setting_enters_a_safeguard(monkeypatch):
    entered = set()

    def spy_on(safeguard, method):
        real = getattr(safeguard, method)

        def spy(*arguments):
            entered.add(safeguard)
            return real(*arguments)

        monkeypatch.setattr(safeguard, method, spy)

    spy_on(FilterDamping, "prepare_surrogate")
    spy_on(TrustRegion, "prepare_surrogate")
    spy_on(FeasibilityRestoration, "solve")

    solve(paper(bins=10))
    assert entered == set()
    solve(room(grid__bins=4))
    assert entered == {FilterDamping}
    solve(load_scenario("monitoring", {"grid.bins": 4}))
    assert entered == {FilterDamping, TrustRegion}
