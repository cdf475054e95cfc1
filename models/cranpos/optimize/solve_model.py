"""Solving a Pyomo model by `dc` or `direct`, from the analysis of its edits to its designs."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import identify_variables

from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, SolveError, warn
from cranpos.model.originals import built
from cranpos.model.scaling import models_in
from cranpos.optimize.analysis.block import Limits
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.dc import dc
from cranpos.optimize.direct import direct
from cranpos.optimize.feasibility import FEASIBLE
from cranpos.optimize.integer_start import start_from_choices
from cranpos.optimize.iterates import Spectra, best_of
from cranpos.optimize.lower_bound.certificate import certify, proves_infeasible
from cranpos.optimize.results import graded, spread_design
from cranpos.optimize.rounding import load_allocations, rounded
from cranpos.optimize.settings import Settings
from cranpos.optimize.solver_support import require_supported
from cranpos.optimize.subproblem import Run, Stopped
from cranpos.output import listed
from cranpos.physics.band import tone_counts
from cranpos.progress import progress
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.driver import Outcome
from cranpos.solvers.lock import solver_lock

LOOPS = {"dc": dc, "direct": direct}
# Of the time limit, and on top of it, for the lower bound. A start for integers gets as much.
_EXTRA_TIME = 0.25
# Of the largest rate. A site under this has been switched off, to the solver's accuracy.
_IN_USE = 1e-3
# A run that reaches a limit has solved the model all the same, if its gap is within this.
_PROVEN = 1e-4


def _refuse_outside_constraints(analysis: Analysis) -> None:
    """A block cannot be solved alone if a constraint or an objective outside it holds its variables."""
    block, root, kinds = analysis.top, analysis.top.model(), (pyo.Constraint, pyo.Objective)
    if root is block:
        return
    inside = set(
        map(id, (*block.component_data_objects((pyo.Var, *kinds)), *analysis.reader.variables))
    )
    for part in root.component_data_objects(kinds, active=True):
        if id(part) not in inside and any(
            id(v) in inside for v in identify_variables(part.expr, include_fixed=False)
        ):
            raise InputError(
                f"{part.name} is outside the block {block.name} but holds its variables, and would be ignored. "
                "Pass the whole model to cranpos.solve_blocks."
            )


def _run(analysis: Analysis, driver: Any, settings: Settings) -> tuple[Run, Outcome | None]:
    """The run, and why it stopped if it did not converge."""
    with ExitStack() as stack, progress(f"Solving ({settings.method})") as show:
        run = Run(analysis, driver, stack, settings.presolve, settings.warm_start, show)
        try:
            if LOOPS[settings.method](run, settings.max_rounds):
                return run, None
        except Stopped as stop:
            return run, stop.args[0]
    return run, Outcome(
        "iteration_limit",
        0,
        f"no convergence in {settings.max_rounds} rounds; raise the limit on rounds",
    )


def _stated_problem(limits: Limits, part: Spectra) -> Problem:
    """The scenario that a design is saved with. Its capacities hold the design's rates."""
    problem, cells = limits.scaling.problem, part.cells
    for c in np.flatnonzero(
        ~limits.summed & (cells.share * np.abs(cells.m + cells.n - 1) > FEASIBLE)
    )[:1]:
        raise InputError(
            f"{built(limits.model, 'm').members[c].name} and its n add up to {cells.m[c] + cells.n[c]:.6g} in the "
            "solution, and so stand for no quantizer. Leave charnes_cooper as it was built."
        )
    if len(raised := np.flatnonzero(part.rates > problem.capacity * (1 + FEASIBLE))):
        warn(
            f"the model lets sites {listed(list(map(str, raised)))} send more than their capacity, so in the design's "
            "scenario those capacities are raised to the rates"
        )
    if limits.scaling.filtered and (counts := tone_counts(problem.scenario)) is not None:
        tones = (part.allocation.share * counts).sum(axis=1)
        if len(starved := np.flatnonzero((tones < 1) & (part.rates > _IN_USE * part.rates.max()))):
            warn(
                f"sites {listed(list(map(str, starved)))} send less than one tone each, which no radio can. The bound "
                "holds for fractions of a tone. Put a lower limit on their shares, or use plan."
            )
    capacity = np.where(part.rates > problem.capacity * (1 + 1e-10), part.rates, problem.capacity)
    # A model's problem keeps the operating gains that it was built with, and a design's must be its scenario's own.
    as_built = problem.scenario is limits.scaling.scenario and np.array_equal(
        capacity, problem.capacity
    )
    return problem if as_built else problem.with_capacity(capacity)


def _no_design(run: Run, stop: Outcome, seconds: float) -> SolveError:
    names = listed(list(dict.fromkeys(c.parent_component().name for c in run.analysis.added)))
    edited = f" Those that were added or edited are: {names}." if names else ""
    if proves_infeasible(run, stop, seconds):
        return SolveError(
            f"the model is infeasible: no design met its constraints, and none can.{edited}"
        )
    status = (
        "found no feasible point"
        if stop.status == "infeasible"
        else f"stopped with status {stop.status}"
    )
    detail = stop.message.replace(
        "Infeasible_Problem_Detected", "it converged to a point that violates them"
    )
    return SolveError(
        f"{run.driver.name} {status} ({detail}), and no design met the model's constraints. "
        f"One may still exist.{edited}"
    )


def solve_model(top: Any, settings: Settings, whole: Problem | None = None) -> dict[str, Design]:
    """A design for each of our models in `top`, by name. `whole` has the capacity that `spread` withheld from it."""
    extra_s = _EXTRA_TIME * (settings.time_limit_s or np.inf)
    # A model is a great many small objects, none of them garbage until the end.
    with solver_lock(), PauseGC():
        driver = open_solver(
            settings.solver, settings.solver_options, settings.time_limit_s, settings.solver_log
        )
        for model in models_in(top):
            model._guard = settings.spread is None
        analysis = Analysis(top)
        _refuse_outside_constraints(analysis)
        require_supported(analysis, driver)
        if driver.takes_integers and start_from_choices(top, settings.time_limit_s and extra_s):
            analysis = Analysis(top)
        run, stop = _run(analysis, driver, settings)
        if (best := best_of(run.iterates)) is None:
            assert stop is not None
            raise _no_design(run, stop, extra_s)
        final = rounded(analysis, best)
        floor, histories = certify(run, final, extra_s)
        designs = {}
        for limits, part, history in zip(analysis.blocks, final.parts, histories, strict=True):
            problem = whole or _stated_problem(limits, part)
            details: dict[str, Any] = {
                "solver": driver.label,
                "iterations": run.iterations,
                "history": history,
            }
            # It was proven for less capacity.
            details["floor"] = None if settings.spread else floor
            designs[limits.model.name] = spread_design(
                problem, part.allocation, settings.method, settings.spread, **details
            )
        if stop is None or (
            stop.status.endswith("_limit") and all(d.gap <= _PROVEN for d in designs.values())
        ):
            designs = {
                name: graded(design, "local_optimum", analysis.unedited)
                for name, design in designs.items()
            }
            if analysis.unedited and designs[analysis.models[0].name].method == "even":
                load_allocations(
                    analysis, [design.allocation for design in designs.values()], final
                )
            return designs
    # A design is at hand, so the solver's "infeasible" is wrong.
    status = "solver_error" if stop.status == "infeasible" else stop.status
    cause = f"{driver.name} stopped with status {status} ({stop.message})"
    message = f"{cause}. This is the best feasible design that it reached, not a solution."
    kept = {
        name: design.restated(status=status, message=message) for name, design in designs.items()
    }
    raise SolveError(f"{cause}. The last feasible design is kept.", kept)
