"""What can be proven of a run, after it has ended. Nothing here has any part in the iterates."""

from typing import Any

import numpy as np

from cranpos.design.design import finite
from cranpos.design.gap import relative_gap
from cranpos.design.records import Floor, Round
from cranpos.optimize.feasibility import FEASIBLE
from cranpos.optimize.iterates import Iterate
from cranpos.optimize.lower_bound.relaxation import relax
from cranpos.optimize.subproblem import Run
from cranpos.solvers.driver import Outcome


def _lower_bound(run: Run, final: Iterate, seconds: float) -> float | None:
    """On `final.value`, under the model's constraints. None where the scenario's own gap holds, and is as good."""
    analysis = run.analysis
    limits, near = analysis.blocks[0], [part.cells for part in final.parts]
    scaling, problem = limits.scaling, limits.scaling.problem
    if analysis.unedited and (run.presolve or scaling.curved):
        return None
    if not analysis.own_objective:
        return (
            relax(analysis, near, final.value, seconds).lower_bound
            if np.isfinite(final.value)
            else -np.inf
        )
    unconstrained = 0.0
    # The edits can then only raise the optimum.
    if limits.intact and limits.limited.all() and not scaling.curved:
        if problem.gap(final.parts[0].information) <= FEASIBLE and not limits.t_pays:
            return None
        unconstrained = scaling.covered.circle_bounds(problem.best_curves).max()
    t = final.value**2 / scaling.error_unit
    least_t = 0.0 if analysis.unedited else relax(analysis, near, t, seconds).lower_bound
    return float(np.sqrt(max(least_t * scaling.error_unit, unconstrained))) or -np.inf


def certify(
    run: Run, final: Iterate, seconds: float
) -> tuple[Floor | None, list[tuple[Round, ...]]]:
    """The lower bound for `final`, and the history of each of our models. An infeasible iterate has no gap."""
    analysis, floor = run.analysis, None
    if (bound := _lower_bound(run, final, seconds)) is not None:
        if bound > final.value and not np.isfinite(relative_gap(final.value, min(bound, 1e300))):
            bound = -np.inf  # It has warned that one of the two is wrong.
        sign, name = (
            int(analysis.objective.sense),
            "cover_bound_m" if analysis.own_objective else analysis.objective.name,
        )
        floor = Floor(objective=name, value=finite(sign * final.value), best=finite(sign * bound))

    def record(number: int, iterate: Iterate, block: int) -> Round:
        problem, part, gap = analysis.blocks[block].scaling.problem, iterate.parts[block], np.inf
        if iterate.feasible:
            gap = (
                problem.gap(part.information)
                if bound is None
                else relative_gap(iterate.value, bound)
            )
        load = float((part.rates[problem.active] / problem.capacity[problem.active]).max())
        effort: dict[str, Any] = {"change": iterate.change, "iterations": iterate.iterations}
        return Round(
            round=number,
            cover_bound_m=part.cover_bound_m,
            gap=finite(gap),
            most_load=load,
            **effort,
        )

    return floor, [
        tuple(record(n, it, b) for n, it in enumerate(run.iterates))
        for b in range(len(analysis.blocks))
    ]


def proves_infeasible(run: Run, stop: Outcome, seconds: float) -> bool:
    """Whether a relaxation of the model is infeasible. A local solver's word for it proves nothing."""
    near = [part.cells for part in run.iterates[-1].parts]
    return (
        stop.status != "time_limit"
        and relax(run.analysis, near, np.inf, seconds).lower_bound == np.inf
    )
