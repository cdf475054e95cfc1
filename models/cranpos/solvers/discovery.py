"""From a name, a path or a solver object to a driver that is known to work."""

import logging
import os
import shutil
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.contrib.solver.common.factory import SolverFactory

import cranpos.solvers.casadi_ipopt  # noqa: F401  Registers ipopt_casadi with Pyomo.
from cranpos.errors import InputError, require_positive, suggest
from cranpos.solvers.driver import Driver, Outcome
from cranpos.solvers.executable import IpoptExecutable, banner
from cranpos.solvers.failures import SolverFailure, call_third_party
from cranpos.solvers.lock import solver_lock
from cranpos.solvers.scip import Scip
from cranpos.solvers.tuning import takes_ipopt_options

_INSTALL = {
    "ipopt_executable": "Run `conda install -c conda-forge ipopt`, or use ipopt_casadi, which needs no executable.",
    "pounce": "Run `pip install pounce-solver`.",
    "scip": "Run `pip install pyscipopt`.",
}
_LISTED = ("ipopt_casadi", "ipopt_executable", "pounce", "scip")
_ALSO_TRIED = (
    "cyipopt",
    "bonmin",
    "couenne",
    "baron",
    "knitro_direct",
    "gurobi_direct_minlp",
    "highs",
    "cbc",
    "glpk",
)


class MissingSolver(InputError):
    """The name is a solver's, but that solver is not installed here."""


def _executable(name: str) -> str | None:
    """On PATH, beside this Python, or where IDAES puts its solvers."""
    idaes = (
        Path(os.environ.get("LOCALAPPDATA", ""), "idaes")
        if os.name == "nt"
        else Path("~/.idaes").expanduser()
    )
    folders = [
        os.environ.get("PATH", ""),
        sysconfig.get_path("scripts"),
        Path(os.environ.get("IDAES_DATA", idaes), "bin"),
    ]
    return shutil.which(name, path=os.pathsep.join(map(str, folders)))


def _from_executable(path: str, name: str | None = None) -> Driver:
    program, version = banner(path)
    if name or takes_ipopt_options(program):
        name = name or ("ipopt_executable" if program == "ipopt" else program)
        version = version if name.startswith(program) else f"({program} {version})"
        return Driver(name, version, IpoptExecutable(executable=path))
    solver = pyo.SolverFactory("asl", executable=path)
    solver.options.solver = path
    return Driver(Path(path).stem.lower(), version, solver)


def _from_object(solver: Any, name: str | None = None) -> Driver:
    version = ""
    with suppress(SolverFailure):  # Optional in both interfaces.
        parts = call_third_party(solver.version) if hasattr(solver, "version") else None
        version = ".".join(map(str, parts)) if isinstance(parts, Iterable) else ""
    return Driver(
        name or str(getattr(solver, "name", type(solver).__name__)).lower(), version, solver
    )


def _is_available(solver: Any) -> bool:
    with suppress(SolverFailure):  # The old interface raises where the new one returns False.
        return hasattr(solver, "available") and bool(call_third_party(solver.available))
    return False


def _from_name(name: str) -> Driver:
    if name in ("ipopt", "ipopt_executable", "pounce") and (
        path := _executable(name.removesuffix("_executable"))
    ):
        return _from_executable(path, "ipopt_executable" if name == "ipopt" else name)
    if name == "ipopt":
        name = "ipopt_casadi"
    if name in ("scip", "scip_direct") and _is_available(scip := Scip()):
        return _from_object(scip, "scip_direct")
    known = [factory for factory in (SolverFactory, pyo.SolverFactory) if name in factory]
    for factory in known:
        with suppress(
            SolverFailure
        ):  # Some interfaces fail on creation when their library is missing.
            if _is_available(solver := call_third_party(factory, name)):
                return _from_object(solver, name)
    if path := _executable(name):
        return _from_executable(str(Path(path).absolute()))
    if known or name in (*_LISTED, *_ALSO_TRIED):
        advice = _INSTALL.get(
            name.removesuffix("_direct"),
            "Install it, or see `cranpos solvers` for those that work.",
        )
        raise MissingSolver(f"the solver {name!r} is not installed here. {advice}")
    if Path(name).name != name:
        raise InputError(
            f"the solver {name!r} is not an executable file. Give the path of an AMPL solver, or use ipopt."
        )
    raise InputError(
        f"unknown solver {name!r}. {suggest(name, ['ipopt', *_LISTED, *_ALSO_TRIED])} "
        "`cranpos solvers` lists those that work here."
    )


def _find(solver: Any) -> Driver:
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        if isinstance(solver, str | os.PathLike):
            return _from_name(os.fspath(solver))
        if not callable(getattr(solver, "solve", None)):
            raise InputError(
                f"solver is {solver!r}. Give a name, the path of an executable, or a Pyomo solver."
            )
        if hasattr(solver, "available") and not _is_available(solver):
            raise MissingSolver(
                f"the solver {getattr(solver, 'name', solver)!r} is not installed here. Use 'ipopt'."
            )
        return _from_object(solver)


def _try_tiny(driver: Driver, linear: bool) -> Outcome:
    """Solve a model whose answer is x = 1, with the kinds of term that the real one has."""
    model = pyo.ConcreteModel("probe")
    model.x = pyo.Var(bounds=(0.1, 10), initialize=2.0)
    model.y = pyo.Var(bounds=(0.1, 10), initialize=3.0)
    model.limit = pyo.Constraint(
        expr=model.x - 1 >= 0 if linear else pyo.log(model.x) + 1 - 1 / model.x >= 0
    )
    model.link = pyo.Constraint(expr=model.y >= model.x)
    model.objective = pyo.Objective(expr=model.y)
    driver = replace(driver, time_limit_s=None, log=False)
    # Solver libraries print their complaints straight to the terminal.
    with (
        capture_output(capture_fd=True) if driver.options and sys.stdout else nullcontext(),
        driver.session(model),
    ):
        outcome = driver.solve(model)
    if outcome.status == "solved" and not driver.options and abs(model.x.value - 1) > 1e-4:
        return Outcome(
            "solver_error", outcome.iterations, f"it gave {model.x.value:g} where the answer is 1"
        )
    return outcome


def _check_highs_options(driver: Driver) -> None:
    """Pyomo's interface passes over an option that HiGHS refuses."""
    import highspy

    probe = highspy.Highs()
    probe.silent()
    for key, value in driver.options.items():
        setting = value if isinstance(value, int | float) else str(value)
        if probe.setOptionValue(key, setting) != highspy.HighsStatus.kOk:
            raise InputError(
                f"highs rejects the solver option {key}={value!r}. Check its spelling and its value."
            )


def _check(driver: Driver, linear: bool) -> None:
    """Tell a bad option, or a solver of the wrong kind, from a hard problem before any long work."""
    if "highs" in driver.name:
        _check_highs_options(driver)
    if (outcome := _try_tiny(driver, linear)).status != "solver_error":
        return
    cause = outcome.cause
    if driver.options and _try_tiny(replace(driver, options={}), linear).status == "solved":
        alone = ({key: value} for key, value in driver.options.items())
        bad = next(
            (
                o
                for o in alone
                if _try_tiny(replace(driver, options=o), linear).status == "solver_error"
            ),
            None,
        )
        shown = ", ".join(f"{key}={value!r}" for key, value in (bad or driver.options).items())
        raise InputError(
            f"{driver.name} rejects the solver option {shown}. Check its spelling and its value."
        ) from cause
    raise InputError(
        f"the solver {driver.name!r} cannot take this {'linear' if linear else 'nonlinear'} model ({outcome.message}). "
        + (
            "Use highs."
            if linear
            else "Use ipopt, pounce or scip, or for a known waveform --method global."
        )
    ) from cause


@solver_lock()
def open_solver(
    solver: Any,
    options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    log: bool = False,
    linear: bool = False,
) -> Driver:
    """The driver for a name, a path or a Pyomo solver. `time_limit_s` is for all of its solves together.

    Raises InputError unless the solver is here, and takes the options and a `linear` or a nonlinear model.
    """
    if options is not None and not isinstance(options, Mapping):
        raise InputError('solver_options must be a dict, such as {"max_iter": 500}')
    if time_limit_s is not None:
        require_positive("the time limit", time_limit_s)
    driver = replace(_find(solver), options=dict(options or {}), time_limit_s=time_limit_s, log=log)
    if driver.options or not takes_ipopt_options(driver.name):
        _check(driver, linear)
    return driver


@solver_lock()
def survey() -> list[dict[str, Any]]:
    """What `cranpos solvers` reports."""
    rows = []
    default = _find("ipopt").name
    for name in (*_LISTED, *_ALSO_TRIED):
        try:
            driver = _find(name)
        except MissingSolver:
            if name in _LISTED:
                advice = f"not installed. {_INSTALL.get(name, '')}"
                rows.append(
                    {
                        "name": name,
                        "version": None,
                        "works": False,
                        "default": False,
                        "result": advice,
                    }
                )
            continue
        outcome = _try_tiny(driver, linear=False)
        works = outcome.status == "solved"
        result = "solved the test model" if works else f"failed: {outcome.message}"
        if not works and _try_tiny(driver, linear=True).status == "solved":
            result = "linear models only: it can plan, but not solve"
        rows.append(
            {
                "name": name,
                "version": driver.version,
                "works": works,
                "default": name == default,
                "result": result,
            }
        )
    return rows
