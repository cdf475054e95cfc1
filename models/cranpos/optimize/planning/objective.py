"""What a plan minimizes: its worst error within a budget, or its spending for a target error."""

from typing import NamedTuple

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.design.records import PlanReport

# A precision, in 1/m^2, that stands in for 0 where a power or a logarithm is taken of it.
MIN_PRECISION = 1e-300


class PlanObjective(NamedTuple):
    """The objective of a plan. At most one of `budget` and `target_m` is given.

    With neither, the error is minimized within the scenario's own limits. A plan's *score* is what
    is minimized: its spending if there is a target, and otherwise its worst error in metres.
    """

    spend: Limit  # What counts as spending: capacity, or cost. Its `maximum` is infinite.
    budget: float | None
    target_m: float | None

    @property
    def limit(self) -> Limit:
        """The budget as a limit on the capacities. It is infinite if there is no budget."""
        if self.budget is None:
            return self.spend._replace(maximum=np.inf)
        return self.spend._replace(maximum=self.budget)

    def score(self, capacity: np.ndarray, worst_error_m: float) -> float:
        """Return the score of a plan with this error and these capacities, `(sites,)`."""
        if self.target_m:
            return self.spend.usage(capacity)
        return float(worst_error_m)

    def score_of_optimum(self, optimum: float) -> float:
        """Return the score for an optimum of the master problem: a spending, or a precision."""
        if self.target_m:
            return optimum
        if optimum > 0:
            return optimum**-0.5
        return np.inf

    def is_met_by(self, worst_error_m: float) -> bool:
        """Return whether this error meets the target. Without a target, any error does."""
        return self.target_m is None or worst_error_m <= self.target_m


def make_objective(request: PlanReport, network: Network) -> PlanObjective:
    """Return the objective that the user asked for. Only a budget in bit/s/Hz ignores the costs.

    `request` is the plan's report, in which only the user's inputs are filled in so far.
    """
    if request.budget_bps_hz is not None:
        total_capacity = Limit("budget", np.ones_like(network.cost), np.inf)
        return PlanObjective(spend=total_capacity, budget=request.budget_bps_hz, target_m=None)
    total_cost = Limit("budget", network.cost, np.inf, network.site_cost)
    return PlanObjective(spend=total_cost, budget=request.budget_cost, target_m=request.target_m)


def error_from_precision(precision: float) -> float:
    """Return the error in metres for a precision in 1/m^2. It is always finite."""
    return max(precision, MIN_PRECISION) ** -0.5
