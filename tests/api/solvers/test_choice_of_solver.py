"""Every way to name a solver gives the same design, and the same meaning to its failures."""

import os
import shutil
import sysconfig
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from cranpos import InputError, SolveError, build_model, solve
from support import paper

POUNCE = shutil.which("pounce", path=sysconfig.get_path("scripts"))


@pytest.fixture(scope="module")
def optimum_m():
    return solve(paper(bins=4), "global").cover_bound_m


@pytest.mark.parametrize("method", ["dc", "direct"])
@pytest.mark.parametrize("name", ["ipopt_casadi", "pounce", "scip"])
def test_three_solvers_find_the_optimum(name, method, optimum_m):
    design = solve(paper(bins=4), method, name)
    assert design.cover_bound_m == pytest.approx(optimum_m, rel=1e-4)
    assert design.status == "optimal"
    assert design.solver.startswith(name)
    assert design.solver[-1].isdigit()


@pytest.mark.parametrize(
    "make_solver",
    [
        pytest.param(lambda: POUNCE, id="path"),
        pytest.param(lambda: Path(POUNCE), id="Path", marks=pytest.mark.slow),
        pytest.param(lambda: SolverFactory("ipopt_casadi"), id="modern object"),
        pytest.param(lambda: pyo.SolverFactory("ipopt_casadi"), id="wrapped object"),
        pytest.param(
            lambda: pyo.SolverFactory("ipopt", executable=POUNCE),
            id="legacy object",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_solver_can_be_a_path_or_an_object(make_solver):
    model = build_model(paper(bins=6))  # This also registers ipopt_casadi with Pyomo.
    assert solve(model, solver=make_solver()).gap <= 1e-4


@pytest.mark.slow
def test_warm_start_suffixes_help_an_executable():
    warm = solve(paper(bins=10), solver="pounce", warm_start=True)
    cold = solve(paper(bins=10), solver="pounce", warm_start=False)
    assert 0 < warm.iterations < 0.7 * cold.iterations


@pytest.mark.parametrize("variable", ["PATH", pytest.param("IDAES_DATA", marks=pytest.mark.slow)])
def test_ipopt_means_the_executable_where_there_is_one(variable, tmp_path, monkeypatch):
    Path("bin").mkdir()
    Path("bin/ipopt").symlink_to(POUNCE)
    if variable == "PATH":
        monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    else:
        monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    assert solve(paper(bins=4)).solver.startswith("ipopt_executable")


def rate_multipliers(method, solver):
    model = build_model(paper(bins=6))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(model, method, solver)
    return [model.dual[limit] for limit in model.rate_limit.values()]


@pytest.mark.parametrize("method", [pytest.param("dc", marks=pytest.mark.slow), "direct"])
def test_multipliers_have_the_same_sign_and_size(method):
    in_process = rate_multipliers(method, "ipopt_casadi")
    assert max(in_process) < 0
    assert rate_multipliers(method, "pounce") == pytest.approx(in_process, rel=1e-3)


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
