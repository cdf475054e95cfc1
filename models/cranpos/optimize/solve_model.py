"""Solving a Pyomo model by `dc` or `direct`: everything around the loop itself.

1. Read the model as the user left it, and refuse what would be ignored.
2. Run the method.
3. Round the best feasible iterate to a design that can be built.
4. Prove a lower bound, and give the design the status that its gap supports.

The *even design* is the baseline that sends the same share of every bin. `spread` is a fraction of
each capacity that is withheld from the method, and then spread over the band (results.py).
"""

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables

from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.errors import CapacityRaisedWarning, InputError, SolveError, warn
from cranpos.model.formulation import formulation_of, models_in
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.dc import dc
from cranpos.optimize.direct import direct
from cranpos.optimize.feasibility import FEASIBILITY_TOLERANCE
from cranpos.optimize.integer_start import find_integer_start
from cranpos.optimize.iterates import BlockDesign, Iterate, best_feasible
from cranpos.optimize.lower_bound.certificate import certify, proves_infeasible
from cranpos.optimize.results import design_with_spread, fall_back_to_even, with_status
from cranpos.optimize.rounding import load_allocations, round_iterate
from cranpos.optimize.run import Run, SolverStopped
from cranpos.optimize.settings import Settings
from cranpos.optimize.solver_support import require_supported
from cranpos.output import format_list
from cranpos.physics.band import tone_counts
from cranpos.progress import progress
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.driver import Driver, Outcome
from cranpos.solvers.lock import solver_lock

#: The methods that solve a model. Each takes a run and a limit on rounds, and returns whether it
#: converged.
MODEL_METHODS: dict[str, Callable[[Run, int], bool]] = {"dc": dc, "direct": direct}

# The lower bound and the start for integers each get this fraction of the time limit as extra time.
_EXTRA_TIME_FRACTION = 0.25
# A site with less than this fraction of the largest rate is off, to the solver's accuracy.
_OFF_FRACTION = 1e-3
# A run that reaches a limit on iterations or time still counts as solved if its gap is within this.
_SOLVED_GAP = 1e-4
# A rate that exceeds its capacity by less than this fraction differs only by rounding error.
_RATE_ROUNDING = 1e-10


def solve_model(
    top: BlockData, settings: Settings, full_problem: Problem | None = None
) -> dict[str, Design]:
    """Return a design for each model from `build_model` within `top`, by the model's name.

    `full_problem` is given if `solve` built the model itself, and is None for a user's model. It is
    the scenario's problem, including the capacity that `settings.spread` withheld from the model.

    Raises SolveError if the method stops short. The error holds the best feasible designs.
    """
    extra_seconds = _EXTRA_TIME_FRACTION * (settings.time_limit_s or np.inf)
    # A model is a great many small objects, none of which is garbage until the end.
    with solver_lock(), PauseGC():
        driver = open_solver(
            settings.solver, settings.solver_options, settings.time_limit_s, settings.solver_log
        )
        analysis = _analyse(top, settings, driver, extra_seconds)
        run, stop = _run_method(analysis, driver, settings)

        best = best_feasible(run.iterates)
        if best is None:
            assert stop is not None, "a run converges only at a feasible iterate"
            raise _no_design_error(run, stop, extra_seconds) from stop.cause
        final = round_iterate(analysis, best)
        designs = _make_designs(run, final, settings, full_problem, extra_seconds)
        if stop is not None and not _is_solved_anyway(stop, designs):
            raise _stopped_error(driver, stop, designs) from stop.cause

        designs = {
            name: with_status(fall_back_to_even(design, analysis.is_unedited), "local_optimum")
            for name, design in designs.items()
        }
        if analysis.is_unedited:
            [design] = designs.values()
            if design.method == "even":  # The model must hold the design that is returned.
                load_allocations(analysis, [design.allocation], final)
        return designs


def _analyse(top: BlockData, settings: Settings, driver: Driver, extra_seconds: float) -> Analysis:
    """Return the model's analysis, after finding a start for any integer variables.

    Raises InputError for any part of the model that the solve would ignore.
    """
    for model in models_in(top):
        formulation_of(model).use_spread(settings.spread)
    analysis = Analysis(top)
    _refuse_outside_constraints(analysis)
    require_supported(analysis, driver)
    seconds = extra_seconds if settings.time_limit_s else None
    if driver.takes_integers and find_integer_start(top, seconds):
        return Analysis(top)  # That search may have added circles.
    return analysis


def _refuse_outside_constraints(analysis: Analysis) -> None:
    """Raise InputError if `top` is a block whose variables are used outside it."""
    block = analysis.top
    root = block.model()
    if root is block:
        return
    statements = (pyo.Constraint, pyo.Objective)
    inside = [*block.component_data_objects((pyo.Var, *statements)), *analysis.reader.variables]
    inside_ids = {id(component) for component in inside}
    for statement in root.component_data_objects(statements, active=True):
        if id(statement) in inside_ids:
            continue
        variables = identify_variables(statement.expr, include_fixed=False)
        if any(id(variable) in inside_ids for variable in variables):
            raise InputError(
                f"{statement.name} is outside the block {block.name} but holds its variables, and "
                "would be ignored. Pass the whole model to cranpos.solve_blocks."
            )


def _run_method(
    analysis: Analysis, driver: Driver, settings: Settings
) -> tuple[Run, Outcome | None]:
    """Return the run, and the reason why it stopped short, which is None if it converged."""
    with progress(f"Solving ({settings.method})") as show:
        run = Run(
            analysis, driver, presolve=settings.presolve, warm_start=settings.warm_start, show=show
        )
        try:
            converged = MODEL_METHODS[settings.method](run, settings.max_rounds)
        except SolverStopped as stopped:
            return run, stopped.outcome
    if converged:
        return run, None
    message = f"no convergence in {settings.max_rounds} rounds; raise the limit on rounds"
    return run, Outcome("iteration_limit", 0, message)


def _make_designs(
    run: Run, final: Iterate, settings: Settings, full_problem: Problem | None, seconds: float
) -> dict[str, Design]:
    certificate = certify(run, final, seconds)
    # With a spread, the bound was proven for less capacity than the design has.
    floor = None if settings.spread else certificate.floor
    designs = {}
    for position, block in enumerate(run.analysis.blocks):
        block_design = final.designs[position]
        problem = _problem_to_save(block, block_design) if full_problem is None else full_problem
        designs[block.model.name] = design_with_spread(
            problem,
            block_design.allocation,
            settings.method,
            settings.spread,
            solver=run.driver.label,
            iterations=run.iterations,
            history=certificate.histories[position],
            floor=floor,
        )
    return designs


def _problem_to_save(block: BlockAnalysis, design: BlockDesign) -> Problem:
    """Return the problem to save a design with. A capacity below its site's rate is raised to it.

    This also warns of what no real link or radio could send, and raises InputError if m and n stand
    for no quantizer.
    """
    problem = block.scaling.problem
    _refuse_broken_charnes_cooper(block, design)
    over_capacity = np.flatnonzero(design.rates > problem.capacity * (1 + FEASIBILITY_TOLERANCE))
    if len(over_capacity):
        warn(
            f"the model lets sites {_site_list(over_capacity)} send more than their capacity, so "
            "in the design's scenario those capacities are raised to the rates",
            CapacityRaisedWarning,
        )
    if problem.needs_whole_tones:
        _warn_of_fractional_tones(problem, design)

    capacity = np.where(
        design.rates > problem.capacity * (1 + _RATE_ROUNDING), design.rates, problem.capacity
    )
    # If the user has changed a capacity, the model's problem still has the old operating gains. The
    # saved design needs those of its own scenario, which `with_capacity` computes. An operating
    # gain is the path gain that a site designs for (`design/operating_point.py`).
    is_as_built = problem.scenario is block.scaling.built_for
    if is_as_built and np.array_equal(capacity, problem.capacity):
        return problem
    return problem.with_capacity(capacity)


def _refuse_broken_charnes_cooper(block: BlockAnalysis, design: BlockDesign) -> None:
    # For noise Sz and quantization noise Sq, m is Sz / (Sz + Sq) and n is Sq / (Sz + Sq). The
    # constraint `charnes_cooper` is m + n = 1.
    share, m, n = design.cells
    is_broken = share * np.abs(m + n - 1) > FEASIBILITY_TOLERANCE
    broken = np.flatnonzero(is_broken & ~block.as_built.charnes_cooper)
    if len(broken):
        cell = broken[0]
        variable = block.formulation.originals["m"].members[cell]
        raise InputError(
            f"{variable.name} and its n add up to {m[cell] + n[cell]:.6g} in the solution, and so "
            "stand for no quantizer. Leave charnes_cooper as it was built."
        )


def _warn_of_fractional_tones(problem: Problem, design: BlockDesign) -> None:
    counts = tone_counts(problem.scenario)
    if counts is None:
        return
    tones = (design.allocation.share * counts).sum(axis=1)
    is_on = design.rates > _OFF_FRACTION * design.rates.max()
    sites = np.flatnonzero(is_on & (tones < 1))
    if len(sites):
        warn(
            f"sites {_site_list(sites)} send less than one tone each, which no radio can. The "
            "bound holds for fractions of a tone. Put a lower limit on their shares, or use plan."
        )


def _site_list(sites: np.ndarray) -> str:
    return format_list([str(site) for site in sites])


def _is_solved_anyway(stop: Outcome, designs: dict[str, Design]) -> bool:
    reached_a_limit = stop.status in ("iteration_limit", "time_limit")
    return reached_a_limit and all(design.gap <= _SOLVED_GAP for design in designs.values())


def _stopped_error(driver: Driver, stop: Outcome, designs: dict[str, Design]) -> SolveError:
    """Return the error for a run that stopped short, after it had reached feasible designs."""
    # A feasible design is at hand, so a solver that says "infeasible" is wrong.
    status = "solver_error" if stop.status == "infeasible" else stop.status
    cause = f"{driver.name} stopped with status {status} ({stop.message})"
    message = f"{cause}. This is the best feasible design that it reached, not a solution."
    kept = {
        name: design.with_changes(status=status, message=message)
        for name, design in designs.items()
    }
    return SolveError(f"{cause}. The best feasible design is kept.", kept)


def _no_design_error(run: Run, stop: Outcome, seconds: float) -> SolveError:
    """Return the error for a run in which no iterate was feasible."""
    names = [constraint.parent_component().name for constraint in run.analysis.user_constraints]
    edits = ""
    if names:
        edits = f" Those that were added or edited are: {format_list(list(dict.fromkeys(names)))}."
    if proves_infeasible(run, stop, seconds):
        return SolveError(
            f"the model is infeasible: no design met its constraints, and none can.{edits}"
        )
    if stop.status == "infeasible":
        result = "found no feasible point"
    else:
        result = f"stopped with status {stop.status}"
    detail = stop.message.replace(
        "Infeasible_Problem_Detected", "it converged to a point that violates them"
    )
    return SolveError(
        f"{run.driver.name} {result} ({detail}), and no design met the model's constraints. "
        f"One may still exist.{edits}"
    )
