"""The p-norm heuristic: capacities near the best for a budget, with every link on.

A round of cuts constrains the capacities in only a few directions. Where a handful of points depend
on hundreds of links, the cutting-plane method therefore takes many rounds, whereas one set of cuts
near the optimum closes the gap at once.

To get near the optimum, the maximum of the squared errors is replaced by their p-norm, which is
smooth. L-BFGS-B minimizes the norm over the logarithms of the capacities, for a rising p. The
budget and the groups enter by an augmented Lagrangian, whose multipliers are updated after each p.

A group is a limit on the total capacity of some links. The precision at a point is 1 / error^2.
"""

from functools import partial

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.objective import MIN_PRECISION
from cranpos.optimize.planning.sample_points import SamplePoints
from cranpos.optimize.planning.value_function import ValueFunction

# The p of each round. With the last, the norm of 1,000 points is under 0.14% above their maximum.
_POWERS = (200, 1000, 5000)
# The evaluations in a round. The cuts finish the job, so the descent need not converge.
_MAX_EVALUATIONS = 30
# A point whose error is under this share of the worst weighs under 1e-12 in the norm, and is left
# out of the round.
_NEAR_WORST = 0.93
# The penalty weight of the augmented Lagrangian. Passing a limit by 5% doubles the budget's first
# multiplier.
_PENALTY = 20
# The descent ends if the elasticity, -d ln(norm) / d ln(all capacities), is under this.
_MIN_ELASTICITY = 1e-9
# After a round, the capacities are scaled to the budget by a factor in this range.
_RESCALING_RANGE = (0.5, 1.1)


def minimize_p_norm(
    criterion: ErrorCriterion,
    values: ValueFunction,
    network: Network,
    samples: SamplePoints,
    budget: Limit,
    start: np.ndarray,
) -> np.ndarray:
    """Return capacities, `(sites,)` in bit/s/Hz. A site that is off in `start` stays off.

    The budget must be finite and above 0. The peaks of the error that are met join `samples`.
    """
    from scipy.optimize import minimize

    is_on = start > 0
    # Each limit is `row @ capacity <= 1`. At first only the budget has a multiplier.
    limits = [budget, *network.groups]
    limit_rows = np.array([limit.weight / limit.maximum for limit in limits if limit.maximum > 0])
    multipliers = np.zeros(len(limit_rows))
    multipliers[0] = 1.0

    def updated_multipliers(capacity: np.ndarray) -> np.ndarray:
        return np.maximum(multipliers + _PENALTY * (limit_rows @ capacity - 1), 0)

    def lagrangian(
        log_capacity: np.ndarray, points: np.ndarray, power: float, unit: float
    ) -> tuple[float, np.ndarray]:
        capacity = np.exp(log_capacity) * is_on
        norm, norm_gradient = _log_p_norm(criterion, values, points, power, capacity)
        updated = updated_multipliers(capacity)
        penalty = updated @ updated / (2 * _PENALTY)
        penalty_gradient = updated @ limit_rows * capacity
        return norm / unit + penalty, norm_gradient / unit + penalty_gradient

    log_bounds = np.log([network.min_capacity, np.maximum(network.ceiling, network.min_capacity)]).T
    log_capacity = np.log(np.maximum(start, network.min_capacity))
    capacity = start
    points = np.empty((0, 2))
    for power in _POWERS:
        errors_at = partial(criterion.errors, values.curves(capacity), is_on)
        peaks = samples.find_peaks(errors_at, _NEAR_WORST * samples.worst_error(errors_at))
        points = np.unique(np.vstack([points, peaks]), axis=0)

        # With the norm in units of its elasticity, the budget's multiplier is near 1.
        _, gradient = _log_p_norm(criterion, values, points, power, capacity)
        elasticity = -gradient.sum()
        if elasticity < _MIN_ELASTICITY:
            break

        result = minimize(
            lagrangian,
            log_capacity,
            args=(points, power, elasticity),
            method="L-BFGS-B",
            jac=True,
            bounds=log_bounds,
            options={"maxfun": _MAX_EVALUATIONS},
        )
        log_capacity = result.x
        unscaled = np.exp(log_capacity) * is_on
        multipliers = updated_multipliers(unscaled)
        capacity = network.scale_to_budget(unscaled, budget, _RESCALING_RANGE)
    return capacity


def _log_p_norm(
    criterion: ErrorCriterion,
    values: ValueFunction,
    points: np.ndarray,
    power: float,
    capacity: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Return the log of the p-norm of the squared errors, and its gradient in ln(capacity)."""
    # The linear bounds are exact at `capacity`, so they give both the precision and its gradient.
    tangents = criterion.tangents(values.curves(capacity), capacity > 0, points)
    bounds = values.linear_bounds(criterion.layout, tangents, capacity)
    basis_value, basis_slope = values.tangents(capacity)
    # Each row of `bounds` is linear in the sites' `connected`, their capacities, and their basis
    # functions, which are concave functions of one capacity each (value_function.py).
    precision = (
        bounds.connected.sum(axis=1) + bounds.capacity @ capacity + bounds.bases @ basis_value
    )
    precision = np.maximum(precision, MIN_PRECISION)

    # The squared errors are divided by the largest, so that their powers cannot overflow.
    weight = (precision.min() / precision) ** power
    log_norm = np.log(weight.sum()) / power - np.log(precision.min())

    # The chain rule: how fast the norm falls with each precision, and then with each capacity.
    by_precision = weight / weight.sum() / precision
    through_bases = np.bincount(values.site, by_precision @ bounds.bases * basis_slope)
    by_capacity = by_precision @ bounds.capacity + through_bases
    return log_norm, -by_capacity * capacity
