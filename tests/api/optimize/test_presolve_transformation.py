"""The Pyomo transformation "cranpos.presolve"."""

import io
import pickle
from pathlib import Path

import pyomo.environ as pyo
import pytest

import cranpos
from support import paper, room, slow, slow_except, under_one_budget

SCENARIOS = {
    "whole bins": lambda: paper(bins=6),
    "shares": lambda: paper(1, 6, signal__psd_dbm_hz=-30),
    "multipath": lambda: room(grid__bins=4),
    "unknown waveform": lambda: cranpos.load_scenario("monitoring", {"grid.bins": 4}),
}


def presolve():
    """Return the transformation, which `build_model` has registered."""
    return pyo.TransformationFactory("cranpos.presolve")


def with_a_budget(model):
    """Add a limit on the total rate, and one on the rate of one bin, and return the model."""
    total = sum(model.capacity[j].value for j in model.sites)
    model.budget = pyo.Constraint(expr=sum(model.rate.values()) <= 0.6 * total)
    model.cap = pyo.Constraint(expr=model.share[0, 0] * model.bits[0, 0] <= 0.5)
    return model


def printed(model):
    """Return the text of `pprint`."""
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


def as_nl(model):
    """Return the text of the model's NL file."""
    model.write("model.nl", io_options={"symbolic_solver_labels": True})
    return Path("model.nl").read_text()


class FirstCall(BaseException):
    """Ends a solve once the solver has been handed its first problem."""


def first_problem_of_solve(model, method, monkeypatch):
    """Return the NL text of the first problem that `solve` hands to its solver."""
    solver = pyo.SolverFactory("ipopt_casadi")
    real_solve = solver.solve

    def intercept(handed, **keywords):
        if handed is model:  # cranpos first tries a solver object on a toy.
            raise FirstCall(as_nl(handed))
        return real_solve(handed, **keywords)

    monkeypatch.setattr(solver, "solve", intercept)
    with pytest.raises(FirstCall) as call:
        cranpos.solve(model, method, solver)
    return call.value.args[0]


@pytest.mark.parametrize("method", ["dc", slow("direct")])
@pytest.mark.parametrize("name", slow_except(SCENARIOS, "shares", "multipath"))
def test_it_gives_the_very_problem_that_the_solver_is_first_handed(name, method, monkeypatch):
    model = with_a_budget(cranpos.build_model(SCENARIOS[name]()))
    presolved = presolve().create_using(model, linearize=method == "dc")
    assert as_nl(presolved) == first_problem_of_solve(model, method, monkeypatch)


def test_the_result_can_be_printed_and_pickled_and_the_original_is_left_as_it_was():
    model = cranpos.build_model(SCENARIOS["shares"]())
    before = printed(model)
    presolved = presolve().create_using(model, linearize=True)
    assert printed(model) == before
    assert "presolve.kept[0,0]" in printed(presolved)
    assert "tangent.slope[0,0]" in printed(presolved)
    assert printed(pickle.loads(pickle.dumps(presolved))) == printed(presolved)


@pytest.mark.parametrize("name", [slow("whole bins"), "shares"])
def test_a_pyomo_solver_finds_the_optimum_and_the_original_receives_it(name):
    model = with_a_budget(cranpos.build_model(SCENARIOS[name]()))
    expected = cranpos.solve(model.clone())

    presolved = presolve().create_using(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(presolved))
    presolve().propagate_solution(presolved, model)

    assert pyo.value(model.squared_error) ** 0.5 == pytest.approx(expected.cover_bound_m, rel=1e-4)
    assert pyo.value(model.budget.body) == pytest.approx(model.budget.ub, rel=1e-4)
    for constraint in model.charnes_cooper.values():
        assert pyo.value(constraint.body) == pytest.approx(1)


def test_a_rate_with_a_lower_limit_is_not_linearized():
    model = cranpos.build_model(paper(bins=4))
    model.min_rate = pyo.Constraint(expr=model.rate[0] >= 0.05)
    presolved = presolve().create_using(model, linearize=True)
    assert "tangent" not in str(presolved.rate[0].expr)
    assert "tangent" in str(presolved.rate[1].expr)


def test_information_with_an_upper_limit_keeps_its_exact_definition():
    model = cranpos.build_model(paper(bins=4))
    model.max_information = pyo.Constraint(expr=model.information[0] <= 0.5)
    presolved = presolve().create_using(model)
    assert presolved.information_definition[0].active
    assert not presolved.information_definition[1].active


def test_it_takes_a_model_of_several_blocks():
    top = under_one_budget(paper(bins=4), paper(bins=6), 1)
    presolved = presolve().create_using(top)
    pyo.SolverFactory("ipopt_casadi").solve(presolved)
    cranpos.solve_blocks(top)
    assert pyo.value(presolved.objective) == pytest.approx(pyo.value(top.objective), rel=1e-4)


def test_what_cannot_be_combined_with_it_is_refused_by_name():
    model = cranpos.build_model(paper(bins=4))
    presolved = presolve().create_using(model)
    with pytest.raises(cranpos.InputError, match="give it the original model"):
        cranpos.solve(presolved)
    with pytest.raises(cranpos.InputError, match=r"through cranpos\.presolve already"):
        presolve().apply_to(presolved)
    with pytest.raises(cranpos.InputError, match="takes a model from build_model"):
        presolve().apply_to(pyo.ConcreteModel())
    with pytest.raises(cranpos.InputError, match="takes the result of create_using"):
        presolve().propagate_solution(model, model)
