"""The p-norm heuristic: capacities near the best for a budget, by a smooth descent with every link on.

Cuts learn a few directions a round. Where a handful of points depend on hundreds of links, that takes many rounds,
while one set of cuts near the optimum closes the gap at once.
"""

from functools import partial

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.sample_points import SamplePoints
from cranpos.optimize.planning.value_function import ValueFunction

_POWERS = (
    200,
    1000,
    5000,
)  # p in each round. The last makes the norm of 1,000 points exceed their maximum by under 0.14%.
_STEPS = 30  # Evaluations in a round. The cuts finish the job, so the descent need not converge.
# Of the worst error. Points under it weigh under 1e-12 in the norm, and are left out of a round.
_NEAR = 0.93
# Of the augmented Lagrangian. Passing a limit by 5% doubles the budget's first price.
_STIFFNESS = 20


def _p_norm(
    goal: ErrorCriterion,
    values: ValueFunction,
    points: np.ndarray,
    power: float,
    capacity: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The logarithm of the p-norm of the squared errors, and its gradient in the logarithms of the capacities."""
    distance, leverage = goal.tangents(values.curves(capacity), capacity > 0, points)
    terms, (value, slope) = (
        values.terms(goal.layout, distance, capacity, leverage),
        values.tangents(capacity),
    )
    precision = np.maximum(
        terms.connected.sum(axis=1) + terms.capacity @ capacity + terms.bases @ value, 1e-300
    )
    weight = (precision.min() / precision) ** power
    pull = weight / weight.sum() / precision
    gradient = pull @ terms.capacity + np.bincount(values.site, pull @ terms.bases * slope)
    return np.log(weight.sum()) / power - np.log(precision.min()), -gradient * capacity


def minimize_p_norm(
    goal: ErrorCriterion,
    values: ValueFunction,
    network: Network,
    points: SamplePoints,
    budget: Limit,
    start: np.ndarray,
) -> np.ndarray:
    """`(sites,)`, bit/s/Hz. Limits enter by an augmented Lagrangian. The sites that are off in `start` stay off."""
    from scipy.optimize import minimize

    on, limits = start > 0, (budget, *network.groups)
    rows = np.array([limit.weight / limit.most for limit in limits if limit.most > 0])
    bounds = np.log([network.least, np.maximum(network.ceiling, network.least)]).T
    log_capacity, prices, near = (
        np.log(np.maximum(start, network.least)),
        np.eye(len(rows))[0],
        np.empty((0, 2)),
    )

    def penalized(
        log_capacity: np.ndarray, near: np.ndarray, power: float, unit: float
    ) -> tuple[float, np.ndarray]:
        capacity = np.exp(log_capacity) * on
        value, gradient = _p_norm(goal, values, near, power, capacity)
        push = np.maximum(prices + _STIFFNESS * (rows @ capacity - 1), 0)
        return value / unit + push @ push / (
            2 * _STIFFNESS
        ), gradient / unit + push @ rows * capacity

    capacity = start
    for power in _POWERS:
        errors = partial(goal.errors, values.curves(capacity), on)
        near = np.unique(
            np.vstack([near, points.violated(errors, _NEAR * points.worst(errors))]), axis=0
        )
        if (unit := -_p_norm(goal, values, near, power, capacity)[1].sum()) < 1e-9:
            break
        found = minimize(
            penalized,
            log_capacity,
            (near, power, unit),
            "L-BFGS-B",
            True,
            bounds=bounds,
            options={"maxfun": _STEPS},
        )
        log_capacity = found.x
        prices = np.maximum(prices + _STIFFNESS * (rows @ (np.exp(log_capacity) * on) - 1), 0)
        capacity = network.stretched(np.exp(log_capacity) * on, budget, (0.5, 1.1))
    return capacity
