"""Solving with a real IPOPT executable."""

import subprocess
from pathlib import Path

import pytest
from pyomo.contrib.solver.solvers.ipopt import Ipopt

from cranpos import InputError, SolveError, solve
from support import paper


@pytest.mark.parametrize("method", ["dc", "direct"])
def test_the_default_solver_is_the_executable_and_finds_the_optimum(ipopt, method):
    design = solve(paper(bins=4), method)
    assert design.solver.startswith("ipopt_executable 3.")
    assert design.status == "optimal"
    assert design.iterations > 0


def test_a_slow_start_is_no_time_limit(ipopt, monkeypatch):
    monkeypatch.setattr(Ipopt, "_version_timeout", 1e-6)  # Any start is too slow for Pyomo's check.
    monkeypatch.setattr(Ipopt, "_exe_cache", {})
    assert solve(paper(bins=4), "direct").status == "optimal"


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_cpu_time": 1e-9}, "time_limit"), ({"max_iter": 1}, "iteration_limit")],
)
def test_limits_are_told_apart_without_a_log(ipopt, limit, status):
    with pytest.raises(SolveError) as failure:
        solve(paper(bins=4), solver_options={"print_level": 0, **limit})
    assert failure.value.design.status == status


def test_it_takes_the_options_that_ipopt_in_process_takes(ipopt):
    design = solve(paper(bins=2), "direct", solver_options={"max_iter": 1e3, "print_level": 8})
    assert design.status == "optimal"
    assert design.iterations > 0


def test_a_misspelt_option_is_named(ipopt):
    with pytest.raises(InputError, match="max_itr"):
        solve(paper(bins=2), solver_options={"max_itr": 5})


@pytest.mark.parametrize("name", ["ipopt_executable", "ipopt_casadi", "pounce"])
def test_a_stray_options_file_is_not_read(name, request):
    if name == "ipopt_executable":
        request.getfixturevalue("ipopt")
    for stray in ("ipopt.opt", "pounce.opt"):
        Path(stray).write_text("max_iter 1\n")
    design = solve(paper(bins=4), "direct", name, solver_options={"max_iter": 500})
    assert design.status == "optimal"


@pytest.mark.slow
def test_an_exported_hall_solves_with_the_options_beside_it(ipopt, cli):
    assert cli("export indoor-office --out office.nl").code == 0
    command = [ipopt, "office.nl", "-AMPL", "option_file_name=office.opt", "max_iter=300"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Optimal Solution Found" in process.stdout
