"""Equal links, as far as the limits allow: the plan's start, and what it is measured against."""

from contextlib import suppress

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.errors import SolveError
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.value_function import ValueFunction

# Of the proof. Cost is far more sensitive than error, and the saving is stated to 0.1%.
TOLERANCE = 1e-4


def equal_for_budget(network: Network, budget: Limit) -> np.ndarray | None:
    """None where the budget does not stretch to every site."""
    capacity = network.stretched(np.ones_like(network.cost), budget)
    return capacity if network.allows(capacity, budget) else None


def equal_for_target(
    goal: ErrorCriterion, values: ValueFunction, network: Network, target_m: float
) -> np.ndarray | None:
    """The thinnest equal links whose worst case is the target, or None if none are."""
    from scipy.optimize import brentq

    def links(log_capacity: float) -> np.ndarray:
        return network.within(np.full(len(network.cost), np.exp(log_capacity)))

    def excess(log_capacity: float) -> float:
        errors = goal.errors(values.curves(links(log_capacity)), network.ceiling > 0, points)
        return float(np.log(errors.max() * (1 + 2 * TOLERANCE) / target_m))

    low, high = np.log(network.least.min()), np.log(network.ceiling.max())
    if not network.allows(links(low), Limit("budget", network.cost, np.inf)):
        return None
    with suppress(SolveError):
        proof, points = goal.prove(values.curves(links(high)), 20 * TOLERANCE), np.empty((0, 2))
        for _ in range(20):
            points = np.vstack([points, proof.point_m])
            if excess(high) > 0:
                return None
            found = low if excess(low) <= 0 else brentq(excess, low, high, xtol=1e-6)
            if (proof := goal.prove(values.curves(links(found)), TOLERANCE)).ceiling_m <= target_m:
                return links(found)
    return None
