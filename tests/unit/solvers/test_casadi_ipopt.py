"""The CasADi bridge as a Pyomo solver, on a problem from the literature."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import cranpos.solvers.casadi_ipopt  # noqa: F401  Importing it registers ipopt_casadi with Pyomo.


def hock_schittkowski_71():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(1, 5), initialize={0: 1, 1: 5, 2: 5, 3: 1})
    model.min_product = pyo.Param(initialize=25, mutable=True)
    x = model.x
    model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= model.min_product)
    model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    model.objective = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    return model


def test_it_solves_hock_schittkowski_71_and_follows_mutable_params():
    model = hock_schittkowski_71()
    solver = SolverFactory("ipopt_casadi")
    first = solver.solve(model)
    assert first.incumbent_objective == pytest.approx(17.0140173, rel=1e-7)

    dual = first.solution_loader.get_duals()[model.product]
    model.min_product = 25.01
    second = solver.solve(model)
    change = second.incumbent_objective - first.incumbent_objective
    assert change == pytest.approx(0.01 * dual, rel=1e-3)
