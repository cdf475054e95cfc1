"""Algorithm 1 stands by itself, and its records are its own."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import build_model, load_scenario, solve
from cranpos.design.classes import make_problem
from cranpos.design.classes.multipath import MultipathProblem
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.run import Run
from cranpos.optimize.safeguards.damping import FilterDamping
from cranpos.optimize.safeguards.restoration import FeasibilityRestoration
from cranpos.optimize.safeguards.trust_region import TrustRegion
from cranpos.optimize.solve_model import MODEL_METHODS
from cranpos.solvers.discovery import open_solver
from support import paper, random_scenario, room

SCENARIOS = [
    paper(bins=10),
    random_scenario(5),
    room(grid__bins=10),
    room(grid__bins=6, channel__environment=None),
]


def iterates_of(scenario, method, solver="ipopt_casadi", presolve=True):
    run = Run(Analysis(build_model(scenario)), open_solver(solver), presolve=presolve)
    assert MODEL_METHODS[method](run, 50)
    return run.iterates


@pytest.mark.parametrize("method", ["dc", "direct"])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_iterates_are_the_same_without_water_filling(scenario, method, monkeypatch):
    history = solve(build_model(scenario), method).history
    forbidden = property(lambda _: pytest.fail("the method asked for the optimum"))
    for name in ("optimum", "ideal", "best_curves"):
        monkeypatch.setattr(type(make_problem(scenario)), name, forbidden)
    monkeypatch.setattr(
        "cranpos.design.waterfilling.pricing.Bins.fill", lambda *_: pytest.fail("water-filling ran")
    )
    alone = iterates_of(scenario, method)
    assert [(entry.cover_bound_m, entry.change) for entry in history] == [
        (iterate.designs[0].cover_bound_m, iterate.change) for iterate in alone
    ]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_default_start_is_white(scenario):
    assert solve(scenario).history[0].cover_bound_m == pytest.approx(
        solve(scenario, "white").cover_bound_m, rel=1e-5
    )


@pytest.mark.parametrize("method", ["dc", "direct"])
@pytest.mark.parametrize("scenario", [*SCENARIOS, paper(1, 10, signal__psd_dbm_hz=-30)])
def test_presolve_and_folding_leave_the_optimum_as_it_is(scenario, method):
    folded, whole = solve(scenario, method), solve(build_model(scenario), method)
    as_written = solve(scenario, method, presolve=False)
    # The loops stop sooner where parameters are frozen.
    close = 1e-4 if folded.problem.has_exact_optimum else 5e-3
    assert [whole.cover_bound_m, as_written.cover_bound_m] == pytest.approx(
        [folded.cover_bound_m] * 2, rel=close
    )
    assert as_written.status == "optimal"


def test_without_presolve_a_round_changes_h_and_nothing_else(monkeypatch):
    model, seen = build_model(paper(bins=4, signal__psd_dbm_hz=-40)), []

    def state():
        parts = model.component_data_objects(
            (pyo.Constraint, pyo.Expression, pyo.Objective), active=True
        )
        fixed = {
            variable.name for variable in model.component_data_objects(pyo.Var) if variable.fixed
        }
        return {part.name: part.expr for part in parts}, fixed

    driver, (before, fixed) = open_solver("ipopt_casadi"), state()
    real = driver.solver.solve
    monkeypatch.setattr(
        driver.solver, "solve", lambda *a, **k: (seen.append(state()), real(*a, **k))[1]
    )
    solve(model, solver=driver.solver, presolve=False)
    for posed, held in seen:
        assert (posed.keys(), held) == (before.keys(), fixed)
        assert {name for name in posed if posed[name] is not before[name]} == {
            h.name for h in model.h.values()
        }
    assert seen and all(now is before[name] for name, now in state()[0].items())


def test_the_history_shows_a_round_that_the_solver_made_worse(monkeypatch):
    driver, calls = open_solver("ipopt_casadi"), []
    model, real = build_model(paper(bins=10)), driver.solver.solve

    def spoilt(*arguments, **keywords):
        calls.append(None)
        model.capacity[2].value /= 2 if len(calls) == 2 else 1
        results = real(*arguments, **keywords)
        model.capacity[2].value = 0.1
        return results

    monkeypatch.setattr(driver.solver, "solve", spoilt)
    design = solve(model, solver=driver.solver)
    assert design.history[2].cover_bound_m > 1.01 * design.history[1].cover_bound_m
    assert design.status == "optimal"


def test_a_lower_bound_above_the_design_gives_no_gap_and_a_warning(monkeypatch):
    from cranpos.optimize.lower_bound import certificate

    real = certificate.relax
    monkeypatch.setattr(
        certificate, "relax", lambda *a: real(*a)._replace(lower_bound=1.1 * real(*a).lower_bound)
    )
    model = build_model(paper(1, 6))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 2)
    with pytest.warns(UserWarning, match="one of them is wrong"):
        design = solve(model)
    assert (design.status, design.to_dict()["gap"]) == ("local_optimum", None)


def test_a_design_says_when_it_is_the_even_one(monkeypatch):
    monkeypatch.setattr(MultipathProblem, "buildable", lambda problem, _: problem.even())
    design = solve(load_scenario(room(grid__bins=10)))
    assert (design.method, design.message) == (
        "even",
        "dc found nothing better than the even design.",
    )
    assert np.array_equal(design.share, solve(design.scenario, "even").share)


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
