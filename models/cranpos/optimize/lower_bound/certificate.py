"""What can be proven about a run after it has ended. Nothing here has any part in the iterates."""

from typing import NamedTuple

import numpy as np

from cranpos.design.design import finite_or_none
from cranpos.design.gap import relative_gap
from cranpos.design.records import Floor, Round
from cranpos.optimize.feasibility import FEASIBILITY_TOLERANCE
from cranpos.optimize.iterates import Iterate
from cranpos.optimize.lower_bound.relaxation import relax
from cranpos.optimize.run import Run
from cranpos.solvers.driver import Outcome


class Certificate(NamedTuple):
    #: The bound under the model's own constraints, or None if the scenario's gap serves.
    floor: Floor | None
    #: The record of every round, for each block.
    histories: list[tuple[Round, ...]]


def certify(run: Run, final: Iterate, seconds: float) -> Certificate:
    """Return the lower bound for the `final` iterate, and the gap of each round against it."""
    analysis = run.analysis
    bound = _lower_bound(run, final, seconds)
    floor = None
    if bound is not None:
        if bound > final.objective:
            # `relative_gap` warns if the excess is more than rounding. Neither is then trusted.
            gap = relative_gap(final.objective, min(bound, 1e300))
            if not np.isfinite(gap):
                bound = -np.inf
        sign = int(analysis.objective.sense)
        floor = Floor(
            objective="cover_bound_m"
            if analysis.has_default_objective
            else analysis.objective.name,
            value=finite_or_none(sign * final.objective),
            best=finite_or_none(sign * bound),
        )
    histories = [_history(run, position, bound) for position in range(len(analysis.blocks))]
    return Certificate(floor, histories)


def proves_infeasible(run: Run, stop: Outcome, seconds: float) -> bool:
    """Return whether a relaxation of the model is infeasible. A local solver proves nothing."""
    if stop.status == "time_limit":
        return False
    cells = [design.cells for design in run.iterates[-1].designs]
    return relax(run.analysis, cells, np.inf, seconds).lower_bound == np.inf


def _lower_bound(run: Run, final: Iterate, seconds: float) -> float | None:
    """Return a bound on `final.objective` under the model's constraints, or minus infinity.

    Returns None where the scenario's own gap holds, and is as good.
    """
    analysis = run.analysis
    block = analysis.blocks[0]
    scaling = block.scaling
    cells = [design.cells for design in final.designs]
    is_exact = not block.formulation.has_surrogate
    # The scenario's gap is that of the worst site. Without presolve the small `tie_break` leaves a
    # site that no circle needs short of its optimum, so the bound is then put on t instead.
    if analysis.is_unedited and (run.presolve or not is_exact):
        return None

    if not analysis.has_default_objective:
        if not np.isfinite(final.objective):
            return -np.inf
        return relax(analysis, cells, final.objective, seconds).lower_bound

    squared_bound = 0.0
    if is_exact and block.as_built.has_original_definitions and block.as_built.rate_limit.all():
        # The user's constraints can only raise the scenario's optimum, so that is a lower bound.
        is_at_optimum = scaling.problem.gap(final.designs[0].information) <= FEASIBILITY_TOLERANCE
        if is_at_optimum and not block.usage.more_t_helps:
            return None
        squared_bound = scaling.cover_problem.circle_bounds(scaling.problem.best_curves).max()
    if not analysis.is_unedited:
        t = final.objective**2 / scaling.error_unit
        min_t = relax(analysis, cells, t, seconds).lower_bound
        squared_bound = max(min_t * scaling.error_unit, squared_bound)
    return float(np.sqrt(squared_bound)) if squared_bound > 0 else -np.inf


def _history(run: Run, position: int, bound: float | None) -> tuple[Round, ...]:
    """Return the rounds of the block at `position`. An infeasible iterate has no gap."""
    problem = run.analysis.blocks[position].scaling.problem
    rounds = []
    for number, iterate in enumerate(run.iterates):
        design = iterate.designs[position]
        if not iterate.is_feasible:
            gap = np.inf
        elif bound is None:
            gap = problem.gap(design.information)
        else:
            gap = relative_gap(iterate.objective, bound)
        utilization = design.rates[problem.active] / problem.capacity[problem.active]
        rounds.append(
            Round(
                round=number,
                cover_bound_m=design.cover_bound_m,
                gap=finite_or_none(gap),
                change=iterate.change,
                iterations=iterate.iterations,
                most_load=float(utilization.max()),
            )
        )
    return tuple(rounds)
