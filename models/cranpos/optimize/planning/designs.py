"""From capacities to a design. Under multipath a real design falls a little short of what planning counts on."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport
from cranpos.optimize.oran.sections import design_sections

Answer = TypeVar("Answer")
# Each asks for less by a larger step, so only a target at the edge of what is possible needs more.
_ATTEMPTS = 12
# Of the target. A plan that meets it with more to spare than about its gap is tried again, for less.
_CLOSE = 0.997


def design_for(problem: Problem, capacity: np.ndarray, asked: PlanReport) -> Design:
    """The best spectra for `capacity`, `(sites,)`, judged by the outages, the coverage and the tolerance of `asked`."""
    chosen = problem.with_capacity(capacity)
    if chosen.grid:
        return design_sections(chosen, "plan", "optimal", plan=asked)
    return make_design(
        chosen, chosen.buildable(chosen.optimum.allocation), "plan", "optimal", plan=asked
    )


def meeting(
    target_m: float, attempt: Callable[[float], tuple[Answer, float] | None]
) -> Answer | None:
    """Lower the target that is given to `attempt`, until the error that its answer really reaches meets `target_m`."""
    asked, hopeless, missed = target_m, 0.0, (target_m, np.inf)
    for number in range(_ATTEMPTS):
        if (found := attempt(asked)) is None:
            if not number:
                return None
            hopeless, asked = asked, (asked + missed[0]) / 2
        elif found[1] > target_m:
            missed = asked, found[1]
            asked = max(
                asked * (target_m / found[1]) ** (1 + number / 2) * 0.999, (asked + hopeless) / 2
            )
        else:
            if not number or found[1] > _CLOSE * target_m:
                return found[0]
            nearer = attempt(
                np.interp(_CLOSE**0.5 * target_m, [found[1], missed[1]], [asked, missed[0]])
            )
            return nearer[0] if nearer and found[1] < nearer[1] <= target_m else found[0]
    return None
