"""Equal links, as far as the limits allow. They are a plan's start, and its baseline."""

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.errors import BlindSpot, SolveError, warn
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.link_scaling import CheckedLinks, LinkScaling
from cranpos.optimize.planning.value_function import ValueFunction

#: The tolerance of the baseline's proof. It is tight, since the cost is far more sensitive than the
#: error, and the saving is stated to 0.1%.
TOLERANCE = 1e-4
# The proof for the widest links only supplies the first point of the scaling, so it can be loose.
_FIRST_TOLERANCE = 20 * TOLERANCE

_NO_BASELINE = "the plan is not compared with equal links"


def equal_for_budget(network: Network, budget: Limit) -> np.ndarray | None:
    """Return equal links, `(sites,)`, that use the budget, or None if it is too small for them."""
    capacity = network.scale_to_budget(np.ones_like(network.cost), budget)
    return capacity if network.allows(capacity, budget) else None


def equal_for_target(
    criterion: ErrorCriterion, values: ValueFunction, network: Network, target_m: float
) -> np.ndarray | None:
    """Return the thinnest equal links, `(sites,)`, that meet the target, or None if none do.

    The result is also None, with a warning, if a proof gives up or the scaling does not converge.
    That says nothing about the target: the plan is only left without its baseline.
    """
    scaling = _EqualLinkScaling(criterion, values, network)
    no_budget = Limit("budget", network.cost, np.inf)
    if not network.allows(scaling.thinnest, no_budget):
        return None

    try:
        first_proof = criterion.prove(values.curves(scaling.widest), _FIRST_TOLERANCE)
        links = scaling.solve(target_m, np.array([first_proof.point_m]))
    except BlindSpot:
        return None  # With a blind spot, no links meet any target.
    except SolveError as error:
        warn(f"{_NO_BASELINE}, since the proof of their worst case failed: {error}")
        return None

    if links is None:
        return None
    if links.worst_case_m > target_m:
        warn(f"{_NO_BASELINE}, since sizing them did not converge in {scaling.max_rounds} rounds")
        return None
    return links.result


class _EqualLinkScaling(LinkScaling[np.ndarray]):
    """Scales equal links, with the errors of the value function. The result is the links."""

    margin = 2 * TOLERANCE  # A proof can exceed the true worst case by its tolerance.
    log_tolerance = 1e-6
    max_rounds = 20  # Each round adds a single point.

    def __init__(self, criterion: ErrorCriterion, values: ValueFunction, network: Network) -> None:
        log_range = (np.log(network.min_capacity.min()), np.log(network.ceiling.max()))
        super().__init__(network, np.ones_like(network.min_capacity), log_range)
        self._criterion = criterion
        self._values = values

    def errors(self, capacity: np.ndarray, points: np.ndarray) -> np.ndarray:
        is_usable = self.network.ceiling > 0
        return self._criterion.errors(self._values.curves(capacity), is_usable, points)

    def check(self, capacity: np.ndarray) -> CheckedLinks[np.ndarray]:
        proof = self._criterion.prove(self._values.curves(capacity), TOLERANCE)
        return CheckedLinks(
            result=capacity,
            worst_case_m=proof.upper_bound_m,
            worst_points=np.array([proof.point_m]),
        )
