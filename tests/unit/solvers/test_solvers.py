import os
import shutil
import sysconfig
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from cranpos import InputError, SolveError, build_model, solve
from cranpos.solvers.discovery import open_solver
from support import paper

POUNCE = shutil.which("pounce", path=sysconfig.get_path("scripts"))


@pytest.mark.parametrize("method", ["dc", "direct"])
@pytest.mark.parametrize("name", ["ipopt_casadi", "pounce", "scip"])
def test_three_solvers_find_the_optimum(name, method):
    design = solve(paper(bins=4), method, name)
    assert design.cover_bound_m == pytest.approx(
        solve(paper(bins=4), "global").cover_bound_m, rel=1e-4
    )
    assert design.status == "optimal"
    assert design.solver.startswith(name) and design.solver[-1].isdigit()


@pytest.mark.parametrize(
    "make",
    [
        lambda: POUNCE,
        lambda: Path(POUNCE),
        lambda: SolverFactory("ipopt_casadi"),
        lambda: pyo.SolverFactory("ipopt_casadi"),
        lambda: pyo.SolverFactory("ipopt", executable=POUNCE),
    ],
    ids=["path", "Path", "new object", "wrapped object", "old object"],
)
def test_a_solver_can_be_a_path_or_an_object(make):
    assert solve(paper(bins=6), solver=make()).gap <= 1e-4


def test_warm_start_suffixes_help_an_executable():
    warm, cold = (
        solve(paper(bins=10), solver="pounce", warm_start=warm).iterations for warm in (True, False)
    )
    assert 0 < warm < 0.7 * cold


@pytest.mark.parametrize("place", ["PATH", "IDAES_DATA"])
def test_ipopt_means_the_executable_where_there_is_one(place, tmp_path, monkeypatch):
    Path("bin").mkdir()
    Path("bin/ipopt").symlink_to(POUNCE)
    monkeypatch.setenv(
        place,
        f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}" if place == "PATH" else str(tmp_path),
    )
    assert solve(paper(bins=4)).solver.startswith("ipopt_executable")


@pytest.mark.parametrize("method", ["dc", "direct"])
def test_multipliers_have_the_same_sign_and_size(method):
    found = []
    for name in ("ipopt_casadi", "pounce"):
        model = build_model(paper(bins=6))
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(model, method, name)
        found.append([model.dual[limit] for limit in model.rate_limit.values()])
    assert max(found[0]) < 0
    assert found[1] == pytest.approx(found[0], rel=1e-3)


@pytest.mark.parametrize("name", ["ipopt_casadi", "pounce", "scip"])
def test_infeasible_means_the_same_to_all(name):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    model.far = pyo.Constraint(expr=model.x**2 >= 4)
    model.objective = pyo.Objective(expr=model.x)
    driver = open_solver(name)
    with driver.session(model):
        assert (driver.solve(model).status, model.x.value) == ("infeasible", 0.5)


@pytest.mark.parametrize("name", ["ipopt_casadi", "pounce"])
def test_an_iteration_limit_means_the_same_to_all(name):
    with pytest.raises(SolveError) as failure:
        solve(paper(bins=6), solver=name, solver_options={"max_iter": 2})
    assert failure.value.design.status == "iteration_limit"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ipopt_casadi", {"max_itr": 5}, "max_itr"),
        ("ipopt_casadi", {"tol": "tight"}, "tol='tight'"),
        ("pounce", {"max_itr": 5}, "max_itr"),
        ("scip", {"limits/gapp": 1}, "limits/gapp"),
        ("ipotp", {}, "Did you mean 'ipopt'"),
        ("baron", {}, "not installed"),
        ("highs", {}, "cannot take this nonlinear model"),
        ("./nothing", {}, "not an executable"),
    ],
)
def test_a_solver_that_will_not_do_is_refused_with_the_reason(name, options, message):
    with pytest.raises(InputError, match=message):
        solve("paper", solver=name, solver_options=options)


def test_the_casadi_bridge_solves_hock_schittkowski_71_and_follows_mutable_params():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.least = pyo.Param(initialize=25, mutable=True)
    model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= model.least)
    model.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    model.objective = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    solver = SolverFactory("ipopt_casadi")
    first = solver.solve(model)
    assert first.incumbent_objective == pytest.approx(17.0140173, rel=1e-7)
    dual, model.least = first.solution_loader.get_duals()[model.product], 25.01
    assert solver.solve(model).incumbent_objective - first.incumbent_objective == pytest.approx(
        0.01 * dual, rel=1e-3
    )
