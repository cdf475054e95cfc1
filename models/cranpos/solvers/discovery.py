"""Turning a solver's name, its path or a Pyomo solver object into a driver that is known to work.

`open_solver` finds the solver, and then tries it on a tiny model. A misspelt option, or a solver
of the wrong kind, is thus reported at once, and is not mistaken for a hard problem.
"""

import logging
import os
import shutil
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import OptSolver

import cranpos.solvers.casadi_ipopt  # noqa: F401  Importing it registers ipopt_casadi with Pyomo.
from cranpos.errors import InputError, require_positive, suggest
from cranpos.solvers.driver import Driver, Outcome
from cranpos.solvers.executable import IpoptExecutable, identify_executable
from cranpos.solvers.failures import SolverFailure, call_third_party
from cranpos.solvers.lock import solver_lock
from cranpos.solvers.options import takes_ipopt_options
from cranpos.solvers.scip import Scip

PyomoSolver: TypeAlias = SolverBase | OptSolver
SolverLike: TypeAlias = str | os.PathLike[str] | PyomoSolver

# `cranpos solvers` always lists the main solvers, and the others only if they are installed.
_MAIN_SOLVERS = ("ipopt_casadi", "ipopt_executable", "pounce", "scip")
_OTHER_SOLVERS = (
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
_KNOWN_SOLVERS = _MAIN_SOLVERS + _OTHER_SOLVERS

_INSTALL_ADVICE = {
    "ipopt_executable": (
        "Run `conda install -c conda-forge ipopt`, or use ipopt_casadi, which needs no executable."
    ),
    "pounce": "Run `pip install pounce-solver`.",
    "scip": "Run `pip install pyscipopt`.",
}

# The test model's answer must be this close. That is far looser than any solver's own tolerance.
_TEST_MODEL_TOLERANCE = 1e-4


class MissingSolver(InputError):
    """The name is that of a solver, but the solver is not installed here."""


class SolverReport(TypedDict):
    """One row of `cranpos solvers`."""

    name: str
    version: str | None
    works: bool  # Whether it solved a small nonlinear model. A MILP solver can plan without that.
    default: bool
    result: str


@solver_lock()
def open_solver(
    solver: SolverLike,
    options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    log: bool = False,
    linear: bool = False,
) -> Driver:
    """Return the driver for a solver, after checking that the solver will do.

    Parameters
    ----------
    solver
        A solver's name, the path of an AMPL solver, or a Pyomo solver object.
    options
        The user's solver options.
    time_limit_s
        The limit for all of the driver's solves together.
    log
        Whether to print the solver's log.
    linear
        Whether the models that the solver will get are linear.

    Raises
    ------
    InputError
        If the solver is missing, rejects an option, or cannot take that kind of model.
    """
    if options is not None and not isinstance(options, Mapping):
        raise InputError('solver_options must be a dict, such as {"max_iter": 500}')
    if time_limit_s is not None:
        require_positive("the time limit", time_limit_s)

    driver = _find_driver(solver)
    driver = replace(driver, options=dict(options or {}), time_limit_s=time_limit_s, log=log)
    # IPOPT takes every model and HiGHS every linear one, so for those only an option can be wrong.
    is_known_to_fit = takes_ipopt_options(driver.name) or (linear and driver.name == "highs")
    if driver.options or not is_known_to_fit:
        _check_driver(driver, linear)
    return driver


@solver_lock()
def report_solvers() -> list[SolverReport]:
    """Try each solver that cranpos knows of on a tiny model, and report which ones work."""
    default_name = _find_driver("ipopt").name
    reports = []
    for name in _KNOWN_SOLVERS:
        try:
            driver = _find_driver(name)
        except MissingSolver:
            if name in _MAIN_SOLVERS:
                advice = f"not installed. {_INSTALL_ADVICE.get(name, '')}"
                reports.append(
                    SolverReport(name=name, version=None, works=False, default=False, result=advice)
                )
            continue

        outcome = _solve_test_model(driver, linear=False)
        if outcome.status == "solved":
            result = "solved the test model"
        elif _solve_test_model(driver, linear=True).status == "solved":
            result = "linear models only: it can plan, but not solve"
        else:
            result = f"failed: {outcome.message}"
        reports.append(
            SolverReport(
                name=name,
                version=driver.version,
                works=outcome.status == "solved",
                default=name == default_name,
                result=result,
            )
        )
    return reports


# Finding a solver


def _find_driver(solver: SolverLike) -> Driver:
    # Pyomo logs a warning for each solver that it does not find. Those warnings are discarded.
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        if isinstance(solver, str | os.PathLike):
            return _driver_for_name(os.fspath(solver))
        if not callable(getattr(solver, "solve", None)):
            raise InputError(
                f"solver is {solver!r}. Give a name, the path of an executable, or a Pyomo solver."
            )
        if hasattr(solver, "available") and not _is_available(solver):
            name = getattr(solver, "name", solver)
            raise MissingSolver(f"the solver {name!r} is not installed here. Use 'ipopt'.")
        return _driver_for_object(solver)


def _driver_for_name(name: str) -> Driver:
    """Look for a solver among our own interfaces, then Pyomo's, and then the executables."""
    if name in ("ipopt", "ipopt_executable", "pounce"):
        path = _find_executable(name.removesuffix("_executable"))
        if path is not None:
            return _driver_for_executable(path, "ipopt_executable" if name == "ipopt" else name)
    if name == "ipopt":
        name = "ipopt_casadi"
    if name in ("scip", "scip_direct"):
        scip = Scip()
        if _is_available(scip):
            return _driver_for_object(scip, "scip_direct")

    factories = [factory for factory in (SolverFactory, pyo.SolverFactory) if name in factory]
    for factory in factories:
        try:
            solver = call_third_party(factory, name)
        except SolverFailure:
            continue  # Some interfaces cannot even be created if their library is missing.
        if _is_available(solver):
            return _driver_for_object(solver, name)

    path = _find_executable(name)
    if path is not None:
        return _driver_for_executable(str(Path(path).absolute()))
    raise _not_found_error(name, is_known=bool(factories) or name in _KNOWN_SOLVERS)


def _not_found_error(name: str, is_known: bool) -> InputError:
    if is_known:
        general_advice = "Install it, or see `cranpos solvers` for those that work."
        advice = _INSTALL_ADVICE.get(name.removesuffix("_direct"), general_advice)
        return MissingSolver(f"the solver {name!r} is not installed here. {advice}")

    is_path = Path(name).name != name
    if is_path:
        return InputError(
            f"the solver {name!r} is not an executable file. "
            "Give the path of an AMPL solver, or use ipopt."
        )
    suggestion = suggest(name, ["ipopt", *_KNOWN_SOLVERS])
    return InputError(
        f"unknown solver {name!r}. {suggestion} `cranpos solvers` lists those that work here."
    )


def _find_executable(name: str) -> str | None:
    """Look for a program on PATH, beside this Python, and where IDAES installs its solvers."""
    idaes_folder = Path(os.environ.get("IDAES_DATA", _default_idaes_folder()))
    folders = [os.environ.get("PATH", ""), sysconfig.get_path("scripts"), str(idaes_folder / "bin")]
    return shutil.which(name, path=os.pathsep.join(folders))


def _default_idaes_folder() -> Path:
    if os.name == "nt":
        return Path(os.environ.get("LOCALAPPDATA", ""), "idaes")
    return Path("~/.idaes").expanduser()


def _driver_for_executable(path: str, ipopt_name: str | None = None) -> Driver:
    """Return the driver for an AMPL solver.

    `ipopt_name` is the driver's name, if the program is already known to behave like IPOPT.
    """
    program, version = identify_executable(path)
    if ipopt_name is not None:
        name = ipopt_name
    elif program == "ipopt":
        name = "ipopt_executable"
    elif takes_ipopt_options(program):
        name = program
    else:
        solver = pyo.SolverFactory("asl", executable=path)
        solver.options.solver = path
        return Driver(name=Path(path).stem.lower(), version=version, solver=solver)

    # One program can be installed under the name of another, such as POUNCE as ipopt.
    if not name.startswith(program):
        version = f"({program} {version})"
    return Driver(name=name, version=version, solver=IpoptExecutable(executable=path))


def _driver_for_object(solver: PyomoSolver, name: str | None = None) -> Driver:
    if name is None:
        name = str(getattr(solver, "name", type(solver).__name__)).lower()
    return Driver(name=name, version=_version_of(solver), solver=solver)


def _version_of(solver: PyomoSolver) -> str:
    """Return the solver's version, or "" if it tells none. Neither interface requires one."""
    if not hasattr(solver, "version"):
        return ""
    try:
        numbers = call_third_party(solver.version)
    except SolverFailure:
        return ""
    if not isinstance(numbers, Iterable):
        return ""
    return ".".join(str(number) for number in numbers)


def _is_available(solver: PyomoSolver) -> bool:
    if not hasattr(solver, "available"):
        return False
    try:
        return bool(call_third_party(solver.available))
    except SolverFailure:
        return False  # The legacy interface raises where the modern one returns False.


# Checking that it works


def _check_driver(driver: Driver, linear: bool) -> None:
    """Raise an InputError if the solver fails on a tiny model, and say whether an option is why."""
    if "highs" in driver.name:
        _check_highs_options(driver)
    outcome = _solve_test_model(driver, linear)
    if outcome.status != "solver_error":
        return

    if driver.options and _solve_test_model(replace(driver, options={}), linear).status == "solved":
        rejected = _rejected_options(driver, linear)
        assignments = ", ".join(f"{key}={value!r}" for key, value in rejected.items())
        raise InputError(
            f"{driver.name} rejects the solver option {assignments}. "
            "Check its spelling and its value."
        ) from outcome.cause

    if linear:
        model_kind = "linear"
        advice = "Use highs."
    else:
        model_kind = "nonlinear"
        advice = "Use ipopt, pounce or scip, or for a known waveform --method global."
    raise InputError(
        f"the solver {driver.name!r} cannot take this {model_kind} model ({outcome.message}). "
        f"{advice}"
    ) from outcome.cause


def _rejected_options(driver: Driver, linear: bool) -> Mapping[str, Any]:
    """Return the first option that fails on its own, or all of them if they only fail together."""
    for key, value in driver.options.items():
        outcome = _solve_test_model(replace(driver, options={key: value}), linear)
        if outcome.status == "solver_error":
            return {key: value}
    return driver.options


def _check_highs_options(driver: Driver) -> None:
    """Ask HiGHS itself about the options, since Pyomo's interface ignores its refusals."""
    import highspy

    highs = highspy.Highs()
    highs.silent()
    for key, value in driver.options.items():
        setting = value if isinstance(value, int | float) else str(value)
        if highs.setOptionValue(key, setting) != highspy.HighsStatus.kOk:
            raise InputError(
                f"highs rejects the solver option {key}={value!r}. "
                "Check its spelling and its value."
            )


def _build_test_model(linear: bool) -> pyo.ConcreteModel:
    """Build a model whose answer is x = 1, with the kinds of term that our real models have."""
    model = pyo.ConcreteModel("probe")
    model.x = pyo.Var(bounds=(0.1, 10), initialize=2.0)
    model.y = pyo.Var(bounds=(0.1, 10), initialize=3.0)
    if linear:
        model.limit = pyo.Constraint(expr=model.x - 1 >= 0)
    else:
        model.limit = pyo.Constraint(expr=pyo.log(model.x) + 1 - 1 / model.x >= 0)
    model.link = pyo.Constraint(expr=model.y >= model.x)
    model.objective = pyo.Objective(expr=model.y)
    return model


def _solve_test_model(driver: Driver, linear: bool) -> Outcome:
    model = _build_test_model(linear)
    driver = replace(driver, time_limit_s=None, log=False)
    with ExitStack() as stack:
        # Solver libraries complain of a bad option straight to the terminal.
        if driver.options and sys.stdout:
            stack.enter_context(capture_output(capture_fd=True))
        stack.enter_context(driver.session(model))
        outcome = driver.solve(model)

    # The user's options may ask for little accuracy, so the answer is judged only without them.
    should_be_accurate = outcome.status == "solved" and not driver.options
    if should_be_accurate and abs(model.x.value - 1) > _TEST_MODEL_TOLERANCE:
        message = f"it gave {model.x.value:g} where the answer is 1"
        return Outcome(status="solver_error", iterations=outcome.iterations, message=message)
    return outcome
