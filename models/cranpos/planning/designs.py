"""From capacities to a design. With echoes a real design falls a little short of what planning counts on."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport
from cranpos.methods.sections import design_sections

Answer = TypeVar("Answer")
_ATTEMPTS, _CLOSE = 12, 0.997


def design_for(problem: Problem, capacity: np.ndarray, terms: PlanReport) -> Design:
    """The best spectra for these capacities, judged by the outages, the coverage and the tolerance of `terms`."""
    chosen = problem.with_capacity(capacity)
    if chosen.grid:
        return design_sections(chosen, "plan", "optimal", plan=terms)
    return make_design(chosen, chosen.buildable(chosen.optimum.allocation), "plan", "optimal", plan=terms)


def meeting(target_m: float, attempt: Callable[[float], tuple[Answer, float] | None]) -> Answer | None:
    """`attempt` answers for a target, and says what error it really reaches. Ask for less until that is enough."""
    asked, hopeless, missed = target_m, 0.0, (target_m, np.inf)
    for number in range(_ATTEMPTS):
        if (found := attempt(asked)) is None:
            if not number:
                return None
            hopeless, asked = asked, (asked + missed[0]) / 2
        elif found[1] > target_m:
            missed = asked, found[1]
            asked = max(asked * (target_m / found[1]) ** (1 + number / 2) * 0.999, (asked + hopeless) / 2)
        else:
            if not number or found[1] > _CLOSE * target_m:
                return found[0]
            nearer = attempt(np.interp(_CLOSE**0.5 * target_m, [found[1], missed[1]], [asked, missed[0]]))
            return nearer[0] if nearer and found[1] < nearer[1] <= target_m else found[0]
    return None
