"""A solver's failure is an outcome, and a bug in the code that drives it is an exception."""

import shutil
import sysconfig
import warnings

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.solvers.ipopt import Ipopt

from cranpos import CranposWarning, InputError
from cranpos.solvers import casadi_graph, executable, scip
from cranpos.solvers.discovery import open_solver

POUNCE = shutil.which("pounce", path=sysconfig.get_path("scripts"))


def small_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 4), initialize=3)
    model.limit = pyo.Constraint(expr=model.x**2 >= 1)
    model.objective = pyo.Objective(expr=model.x)
    return model


def solve_once(driver, model):
    with driver.session(model):
        return driver.solve(model)


@pytest.mark.parametrize(
    ("solver", "owner", "name"),
    [
        ("ipopt_casadi", casadi_graph.Graph, "outputs"),
        ("scip", scip.Scip, "_offer_start"),
        ("scip", scip, "AbsExpression"),
        ("pounce", executable, "Path"),
    ],
    ids=["the bridge", "SCIP's start", "a hook in SCIP's interface", "a hook in IPOPT's interface"],
)
def test_a_bug_in_our_own_code_propagates(solver, owner, name, monkeypatch):
    driver = open_solver(solver)
    monkeypatch.setattr(owner, name, None)
    with pytest.raises(TypeError):
        solve_once(driver, small_model())


@pytest.mark.parametrize(
    "make_solver",
    [lambda: "pounce", lambda: pyo.SolverFactory("ipopt", executable=POUNCE)],
    ids=["modern interface", "legacy interface"],
)
def test_a_failure_of_pyomos_interface_is_an_outcome_with_its_cause(make_solver, monkeypatch):
    driver = open_solver(make_solver())
    error = OSError("the disk is full")

    def fail(*arguments, **keywords):
        raise error

    monkeypatch.setattr(driver.solver, "solve", fail)
    outcome = solve_once(driver, small_model())
    assert outcome.status == "solver_error"
    assert outcome.message == "the disk is full"
    assert outcome.cause is error


@pytest.mark.parametrize(
    ("solver", "option", "error_type"),
    [("ipopt_casadi", "max_itr", RuntimeError), ("scip", "limits/gapp", KeyError)],
)
def test_a_failure_of_a_solvers_library_is_chained(solver, option, error_type):
    with pytest.raises(InputError, match=option) as refusal:
        open_solver(solver, {option: 1})
    assert isinstance(refusal.value.__cause__, error_type)


def with_an_empty_param(model):
    model.p = pyo.Param(mutable=True)
    return model.p * model.x


def with_an_empty_expression(model):
    model.e = pyo.Expression()
    return model.e * model.x


def with_a_division_by_zero(model):
    model.e = pyo.Expression(expr=0)
    return model.x / model.e


@pytest.mark.parametrize(
    ("solver", "make_term", "words"),
    [
        ("ipopt_casadi", with_an_empty_param, "Param"),
        ("ipopt_casadi", with_an_empty_expression, "Expression e is empty"),
        ("ipopt_casadi", with_a_division_by_zero, "divides by zero"),
        ("scip", lambda model: pyo.asin(model.x), "asin"),
    ],
)
def test_a_model_that_cannot_be_translated_is_an_outcome(solver, make_term, words):
    model = small_model()
    model.faulty = pyo.Constraint(expr=make_term(model) <= 1)
    outcome = solve_once(open_solver(solver), model)
    assert outcome.status == "solver_error"
    assert words in outcome.message


def test_an_object_that_returns_no_results_is_refused():
    class NoSolver:
        def solve(self, model, **keywords):
            return None

    with pytest.raises(InputError, match="returned None, and not Pyomo's results"):
        open_solver(NoSolver())


def test_multipliers_that_cannot_be_loaded_give_one_warning_with_the_cause():
    model = small_model()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    driver = open_solver("scip")
    with (
        pytest.warns(CranposWarning, match="multipliers could not be loaded.*get_duals") as caught,
        driver.session(model),
    ):
        statuses = [driver.solve(model).status for _ in range(2)]
    assert statuses == ["solved", "solved"]
    assert len(caught) == 1


def test_multipliers_that_only_serve_a_warm_start_give_no_warning(monkeypatch):
    driver = open_solver("pounce")
    loads = []

    def fail():
        loads.append("failed")
        raise RuntimeError("no multipliers")

    def solve_without_multipliers(model, **keywords):
        results = Ipopt.solve(driver.solver, model, **keywords)
        results.solution_loader.load_import_suffixes = fail
        return results

    monkeypatch.setattr(driver.solver, "solve", solve_without_multipliers)
    with warnings.catch_warnings(action="error", category=CranposWarning):
        assert solve_once(driver, small_model()).status == "solved"
    assert loads == ["failed"]


@pytest.mark.parametrize("name", ["ipopt_casadi", "pounce", "scip"])
def test_infeasible_means_the_same_to_all_and_leaves_the_variables_alone(name):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    model.far = pyo.Constraint(expr=model.x**2 >= 4)
    model.objective = pyo.Objective(expr=model.x)
    assert solve_once(open_solver(name), model).status == "infeasible"
    assert model.x.value == 0.5
