"""The optimality gap. Every method, plan and file computes it here."""

import math

from cranpos.errors import warn

# A bound and a value count as equal up to this relative difference. They come from different
# solvers, each feasible to about 1e-7, and an objective can be a hundred times as sensitive as its
# constraints.
BOUND_TOLERANCE = 1e-5
# If a value and its bound lie on opposite sides of 0, or one of them is 0, they have no ratio. They
# then count as equal within this absolute tolerance. Figures of the same sign always use their
# ratio, however small they are, because a small figure may just be in a large unit.
_ABSOLUTE_TOLERANCE = 1e-9


def relative_gap(value: float, lower_bound: float) -> float:
    """Return how far `value`, which was minimized, can be above the optimum.

    If both arguments are positive, the gap is `value / lower_bound - 1`. It is infinite where it is
    not known: if an argument is not finite, or if the two differ and are not of the same sign. A
    bound above the value gives infinity and a warning, since one of the two is then wrong.
    """
    if not (math.isfinite(value) and math.isfinite(lower_bound)):
        return math.inf
    have_same_sign = value * lower_bound > 0
    if not have_same_sign and abs(value - lower_bound) < _ABSOLUTE_TOLERANCE:
        return 0.0
    if lower_bound - value > BOUND_TOLERANCE * abs(value):
        warn(
            f"the lower bound {lower_bound:.8g} is above the value {value:.8g} that was reached, "
            "so one of them is wrong, and the gap is not known. Please report this."
        )
        return math.inf
    if not have_same_sign:
        return math.inf
    return max(value - lower_bound, 0.0) / min(abs(value), abs(lower_bound))
