"""`solve` and `build_model`. Pyomo is imported only by the methods that need it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cranpos.design.design import Design, make_design, no_worse_than_even
from cranpos.design.load import DesignLike
from cranpos.design.problem import Problem
from cranpos.errors import InputError, SolveError, require_choice, require_count, warn
from cranpos.formulation.scaling import check_size, is_model, make_scaling, scaling_of
from cranpos.links.allocations import spread_over_band, white
from cranpos.links.spectra import Allocation
from cranpos.methods.sections import solve_sections
from cranpos.methods.starts import check_start, starting_allocation
from cranpos.scenario.load import ScenarioLike, as_scenario
from cranpos.solvers.lock import solver_lock

METHODS = ("dc", "direct", "global", "even", "white")
_PROVEN_GAP = 1e-4
MAX_ROUNDS = 200
_FLOOR_TIME = 0.25  # Of the time limit, and on top of it. A start for integer variables gets as much.


def _build(problem: Problem, start: DesignLike, for_user: bool) -> Any:
    from cranpos.formulation.paper import build

    if problem.grid:
        raise InputError(
            'this model has shares of bins, and a "bfp" radio sends whole blocks. Use solve, or "adaptive".'
        )
    check_size(problem)
    # A user may hand the model straight to a solver, which without the DC loop needs a start near the answer.
    needs_help = problem.links.has_multipath or not problem.convex
    first = starting_allocation(problem, "global" if for_user and start == "auto" and needs_help else start)
    return build(make_scaling(problem, first, not for_user, not for_user and start == "auto"), for_user)


@solver_lock()
def build_model(scenario: ScenarioLike, *, start: DesignLike = "auto") -> Any:
    """The Pyomo model, unsolved, with every bin of the band. Extend it, then pass it to `solve`."""
    import cranpos.solvers.casadi_ipopt  # noqa: F401  So that SolverFactory("ipopt_casadi") works on it.

    model = _build(Problem(as_scenario(scenario)), start, for_user=True)
    if scaling_of(model).problem.circles is None:
        warn(
            "the region has obstacles, or sees the sites in nearly one direction, and no cover within the limit on "
            "circles bounds the error. So t and squared_error are the worst at sample points, not a ceiling."
        )
    return model


def check_spread(spread: Any) -> None:
    if isinstance(spread, bool) or not isinstance(spread, int | float | np.floating) or not 0 <= spread < 1:
        raise InputError(f"spread is {spread!r}, but must be a fraction of the rate, from 0 to below 1")


def _reduced(problem: Problem, spread: float) -> Problem:
    """The problem with only the capacity that the method may place."""
    return problem.with_capacity(problem.capacity * (1 - spread)) if spread else problem


def _design(
    problem: Problem, allocation: Allocation, method: str, spread: float, status: str | None = None, **details: Any
) -> Design:
    if spread:
        wide = spread_over_band(
            problem.operating.links, problem.at_operating_gain(allocation), problem.capacity, problem.capacity * spread
        )
        allocation = problem.at_peak_gain(wide)
    design = make_design(problem, allocation, method, status or "feasible", spread=float(spread), **details)
    if status is not None:
        return design
    if not (problem.links.is_linear or spread or design.floor):
        design = no_worse_than_even(design)
    if problem.links.is_linear or design.floor:
        gap = design.floor.gap if design.floor else problem.gap(design.information)
    else:
        gap = design.gap
    if gap <= design.optimal_gap:
        return design.restated(status="optimal")
    return design.restated(status="local_optimum") if method in ("dc", "direct") and not spread else design


def solve(
    scenario: Any,
    method: str = "dc",
    solver: Any = "ipopt",
    *,
    start: DesignLike = "auto",
    spread: float = 0.0,
    solver_options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    solver_log: bool = False,
    max_rounds: int = MAX_ROUNDS,
    warm_start: bool = True,
) -> Design:
    """Design the quantization for a scenario, or for a model from `build_model`.

    Raises InputError for bad input, and SolveError, which holds the last feasible design, for a failed solve.
    docs/python.md describes the arguments.
    """
    require_choice("method", method, METHODS)
    require_count("max_rounds", max_rounds, 1, 10**6)
    check_spread(spread)
    check_start(start)
    model = scenario if is_model(scenario) else None
    if model is not None and (method not in ("dc", "direct") or spread or start != "auto"):
        raise InputError(
            'a model is solved by "dc" or "direct", without spread, since anything else would ignore its '
            "constraints. Give its start to build_model."
        )
    problem = Problem(as_scenario(scenario)) if model is None else scaling_of(model).problem
    if problem.grid:
        if spread or start != "auto":
            raise InputError('spread and start are for shares of bins, and a "bfp" radio sends whole blocks')
        with solver_lock():
            return solve_sections(problem, method, solver, solver_options, time_limit_s, solver_log)
    if method not in ("dc", "direct") and (solver not in ("ipopt", None) or solver_options):
        warn(f"the method {method!r} needs no solver, so the solver and its options are not used")
    if method in ("white", "even"):
        if spread:
            warn(f"{method} quantization fills the band already, so spread is not used")
        baseline = white(problem.links, problem.capacity) if method == "white" else problem.even()
        return _design(problem, baseline, method, 0.0, "feasible")
    if method == "global":
        reduced = _reduced(problem, spread)
        return _design(problem, reduced.buildable(reduced.optimum.allocation), method, spread)

    from pyomo.common.gc_manager import PauseGC

    from cranpos.methods import local
    from cranpos.methods.choices import start_from_choices
    from cranpos.methods.iterates import Iterates
    from cranpos.methods.user_iterates import UserIterates
    from cranpos.solvers.discovery import open_solver
    from cranpos.solvers.support import require_supported

    with solver_lock(), PauseGC():  # A model is a great many small objects, none of them garbage until the end.
        driver = open_solver(solver, solver_options, time_limit_s, solver_log)
        if model is not None:
            require_supported(model, driver)
            start_from_choices(model, time_limit_s and _FLOOR_TIME * time_limit_s)
        iterates = (
            Iterates(_build(_reduced(problem, spread), start, for_user=False)) if model is None else UserIterates(model)
        )
        outcome = local.run(iterates, driver, method, max_rounds, warm_start)
        allocation, floor = iterates.finish(), None
        if isinstance(iterates, UserIterates) and allocation is not None:
            problem, floor = iterates.problem, iterates.floor(_FLOOR_TIME * (time_limit_s or np.inf))
        elif allocation is not None:
            allocation = iterates.problem.buildable(allocation)
    details: dict[str, Any] = {
        "floor": floor,
        "solver": driver.label,
        "iterations": iterates.iterations,
        "history": tuple(iterates.history),
    }
    # A global solver may run out of time on a proof that the floor has.
    proven = outcome.status == "time_limit" and floor is not None and floor.gap <= _PROVEN_GAP
    if (outcome.status == "solved" or proven) and allocation is not None:
        return _design(problem, allocation, method, spread, **details)
    cause = f"{driver.name} stopped with status {outcome.status} ({outcome.message})"
    if allocation is None:
        raise SolveError(f"{cause}, and no design met the model's constraints")
    message = f"{cause}. This is the last feasible design, not a solution."
    last = _design(problem, allocation, method, spread, outcome.status, message=message, **details)
    raise SolveError(f"{cause}. The last feasible design is kept.", last)
