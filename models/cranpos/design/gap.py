"""The optimality gap. Every method, plan and file takes it from here."""

import math

from cranpos.errors import warn

# A bound and a design come from different solvers, each feasible to about 1e-7, and an objective can be a hundred
# times as sensitive as its constraints. Up to this relative difference they count as equal.
ROUNDING = 1e-5
_ZERO = 1e-9  # A solver's absolute tolerance. An objective and a bound of 0 agree to within it.


def relative_gap(value: float, lower_bound: float) -> float:
    """How far `value`, which was minimized, can be above the optimum: value / lower_bound - 1 if both are positive.

    It is infinite where it is not known. That includes a bound above the value, since one of them is then wrong.
    """
    if not (math.isfinite(value) and math.isfinite(lower_bound)):
        return math.inf
    if value * lower_bound <= 0 and abs(value - lower_bound) < _ZERO:
        return 0.0
    if lower_bound - value > ROUNDING * abs(value):
        warn(
            f"the lower bound {lower_bound:.8g} is above the value {value:.8g} that was reached, so one of them is "
            "wrong, and the gap is not known. Please report this."
        )
        return math.inf
    return (
        max(value - lower_bound, 0.0) / min(abs(value), abs(lower_bound))
        if value * lower_bound > 0
        else math.inf
    )
