"""Equal links, as far as the limits allow: the plan's start, and what it is measured against."""

from contextlib import suppress

import numpy as np

from cranpos.design.design import Design
from cranpos.design.network import Limit, Network
from cranpos.design.problem import Problem
from cranpos.errors import SolveError
from cranpos.geometry.error import position_error
from cranpos.links.waterfilling import waterfill
from cranpos.planning.search import design_for

_TOLERANCE = 1e-4


def equal_for_budget(problem: Problem, network: Network, budget: Limit) -> Design:
    return design_for(problem, network.stretched(np.ones_like(network.cost), budget))


def equal_for_target(problem: Problem, network: Network, target_m: float) -> Design | None:
    """The thinnest equal links whose worst case is the target, or None if none are."""
    from scipy.optimize import brentq

    def links(log_capacity: float) -> np.ndarray:
        return network.within(np.full(len(network.cost), np.exp(log_capacity)))

    def excess(log_capacity: float) -> float:
        information = waterfill(problem.links, links(log_capacity)).ceiling
        return float(np.log(position_error(problem.layout, information, points).max() / target_m))

    low, high = np.log(1e-11), np.log(network.ceiling.max())
    design, points = design_for(problem, links(high)), np.empty((0, 2))
    with suppress(SolveError):
        for _ in range(20):
            points = np.vstack([points, design.worst_point_m])
            if excess(high) > 0:
                return None
            found = low if excess(low) <= 0 else brentq(excess, low, high, xtol=1e-6)
            design = design_for(problem, links(found), _TOLERANCE)
            if design.proof.at_point_m <= target_m * (1 + _TOLERANCE):
                return design
    return None
