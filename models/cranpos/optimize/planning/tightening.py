"""Meeting a target with real designs, which can fall short of what planning counts on.

Planning allows each site its best spectrum at every gain, and fractions of a tone. A real design
has one spectrum, so under multipath it misses a target that its capacities were sized for. The
remedy is to plan for a tighter target, until the real design meets the true one.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")

# Each attempt tightens by a larger step than the last, so only a target at the edge of what is
# possible needs more than these.
_MAX_ATTEMPTS = 12
# After a miss, the next attempt asks for 0.1% less than the miss suggests. Without that, a narrow
# miss would be followed by a step so small that it could miss again. The value is empirical. It
# trades a little cost against attempts, and has no bearing on whether the target is met.
_EXTRA_TIGHTENING = 0.999
# A design whose error is under this share of the target wastes more than about a plan's gap. It
# is worth one more attempt, with a looser target.
_CLOSE_ENOUGH = 0.997


class Attempt(NamedTuple, Generic[Result]):
    """What was found for one planning target, and the error that its real design reaches."""

    result: Result
    reached_m: float


def tighten_until_met(
    target_m: float, plan_for: Callable[[float], Attempt[Result] | None]
) -> Result | None:
    """Lower the target that is given to `plan_for`, until its result meets `target_m`.

    `plan_for` returns None if it finds no plan. This function returns None if there is no plan for
    `target_m` itself, or if no design meets `target_m` within `_MAX_ATTEMPTS` attempts.
    """
    attempt = plan_for(target_m)
    if attempt is None:
        return None
    if attempt.reached_m <= target_m:
        return attempt.result

    asked_m = target_m
    infeasible_m = 0.0  # The last planning target for which there was no plan.
    missed_asked_m = target_m  # The last planning target whose design missed `target_m`.
    missed_reached_m = attempt.reached_m  # The error of that design.
    for number in range(_MAX_ATTEMPTS - 1):
        if attempt is None:
            infeasible_m = asked_m
            asked_m = (asked_m + missed_asked_m) / 2
        else:
            missed_asked_m = asked_m
            missed_reached_m = attempt.reached_m
            # The step grows with each attempt, but goes at most halfway to `infeasible_m`.
            factor = (target_m / attempt.reached_m) ** (1 + number / 2)
            asked_m = max(asked_m * factor * _EXTRA_TIGHTENING, (asked_m + infeasible_m) / 2)

        attempt = plan_for(asked_m)
        if attempt is not None and attempt.reached_m <= target_m:
            break
    else:
        return None

    if attempt.reached_m > _CLOSE_ENOUGH * target_m:
        return attempt.result

    # Interpolate between this attempt and the last miss. The aim is the geometric mean of the
    # target and of `_CLOSE_ENOUGH` times the target.
    aim_m = _CLOSE_ENOUGH**0.5 * target_m
    looser_m = np.interp(aim_m, [attempt.reached_m, missed_reached_m], [asked_m, missed_asked_m])
    looser = plan_for(looser_m)
    if looser is not None and attempt.reached_m < looser.reached_m <= target_m:
        return looser.result
    return attempt.result
