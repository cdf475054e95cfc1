"""The lower bound of a run that has ended. It never affects the iterates.

Which bound applies depends on the model:

1. The scenario's own gap, from `Problem.gap`, if the model is unedited, or if the user's
   constraints have cost nothing. Every `Design` computes that gap, so nothing is proven here.
2. For the default objective, the larger of two bounds on t: the scenario's optimum, and that of a
   linear relaxation with the user's constraints.
3. For a user's objective, the optimum of the linear relaxation.

A bound of minus infinity means that nothing is known, and one of infinity that no design exists.

A *block* is one model from `build_model`. The default objective minimizes t, the square of the
cover bound, which bounds the error in every circle that covers the region. Only a model with a
single block can have that objective or be unedited, so `blocks[0]` is then the whole model.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.design import finite_or_none
from cranpos.design.gap import relative_gap
from cranpos.design.records import Floor, Round
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.feasibility import FEASIBILITY_TOLERANCE
from cranpos.optimize.iterates import Iterate
from cranpos.optimize.lower_bound.relaxation import relax
from cranpos.optimize.run import Run
from cranpos.solvers.driver import Outcome

# A finite stand-in for an infinite bound.
_LARGEST_BOUND = 1e300


class Certificate(NamedTuple):
    """What `certify` has proven about a run."""

    #: The bound under the model's own constraints, or None if the scenario's gap serves.
    floor: Floor | None
    #: The record of every round, for each block.
    histories: list[tuple[Round, ...]]


def certify(run: Run, final: Iterate, seconds: float) -> Certificate:
    """Return the lower bound for the `final` iterate, and the gap of each round against it."""
    analysis = run.analysis
    bound = None
    floor = None
    if not _scenario_gap_suffices(run, final):
        if analysis.has_default_objective:
            name = "cover_bound_m"
            bound = _bound_default_objective(analysis, final, seconds)
        else:
            name = analysis.objective.name
            bound = _bound_user_objective(analysis, final, seconds)
        bound = _discard_if_contradicted(bound, final.objective)
        sign = int(analysis.objective.sense)  # It is -1 for a maximum.
        floor = Floor(
            objective=name,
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


def _scenario_gap_suffices(run: Run, final: Iterate) -> bool:
    """Return whether the scenario's own gap holds for this model, and is as tight as any."""
    analysis = run.analysis
    block = analysis.blocks[0]
    # The scenario's gap is that of the worst site. Without presolve, the small `tie_break` of an
    # exact model leaves a site that no circle needs short of its optimum. That gap is then wide.
    if analysis.is_unedited and (run.presolve or block.formulation.has_surrogate):
        return True
    if not (analysis.has_default_objective and _scenario_optimum_is_a_bound(block)):
        return False
    gap = block.scaling.problem.gap(final.designs[0].information)
    return gap <= FEASIBILITY_TOLERANCE and not block.usage.more_t_helps


def _scenario_optimum_is_a_bound(block: BlockAnalysis) -> bool:
    """Return whether the model is the scenario's exact problem, with at most added constraints."""
    as_built = block.as_built
    is_exact = not block.formulation.has_surrogate
    return bool(is_exact and as_built.has_original_definitions and as_built.rate_limit.all())


def _bound_default_objective(analysis: Analysis, final: Iterate, seconds: float) -> float:
    """Return a lower bound on the cover bound, in metres."""
    block = analysis.blocks[0]
    scaling = block.scaling
    bound_m2 = 0.0
    if _scenario_optimum_is_a_bound(block):
        bound_m2 = scaling.cover_problem.circle_bounds(scaling.problem.best_curves).max()
    if not analysis.is_unedited:
        # The relaxation minimizes t, which is the squared error in units of `error_unit`.
        t = final.objective**2 / scaling.error_unit
        cells = [design.cells for design in final.designs]
        min_t = relax(analysis, cells, t, seconds).lower_bound
        bound_m2 = max(min_t * scaling.error_unit, bound_m2)
    return float(np.sqrt(bound_m2)) if bound_m2 > 0 else -np.inf


def _bound_user_objective(analysis: Analysis, final: Iterate, seconds: float) -> float:
    """Return a lower bound on a user's objective, which is stated as a minimization."""
    if not np.isfinite(final.objective):
        return -np.inf
    cells = [design.cells for design in final.designs]
    return relax(analysis, cells, final.objective, seconds).lower_bound


def _discard_if_contradicted(bound: float, objective: float) -> float:
    """Return `bound`, or minus infinity if it is above an objective that was reached.

    `relative_gap` allows for rounding, and warns of a larger excess. It is silent about an infinite
    bound, which contradicts the design just as much, so a finite one is passed in its place.
    """
    if bound > objective:
        gap = relative_gap(objective, min(bound, _LARGEST_BOUND))
        if not np.isfinite(gap):
            return -np.inf
    return bound


def _history(run: Run, position: int, bound: float | None) -> tuple[Round, ...]:
    """Return the rounds of the block at `position`. An infeasible iterate has no gap.

    If `bound` is None, each gap is the scenario's own.
    """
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
