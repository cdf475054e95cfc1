"""The state that all searches of one plan share: the master problem, its points and its centre.

Cuts hold for every budget, every target and every choice of sites. So sizing the links
(sizing.py) and choosing the sites (search.py) both work on one `OuterApproximation`, which knows
how to make the cuts at a given plan.

The centre is the plan at which sizing takes its cuts. Each round moves it halfway to the master
problem's solution. Sizing assigns to `centre` directly, so it stays where the last sizing left it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.master import FractionalPlan, MasterProblem, MasterSolution
from cranpos.optimize.planning.objective import PlanObjective, error_from_precision
from cranpos.optimize.planning.p_norm import minimize_p_norm
from cranpos.optimize.planning.sample_points import ErrorFunction, SamplePoints
from cranpos.optimize.planning.value_function import ValueFunction
from cranpos.physics.geometry.worst_case import WorstCase
from cranpos.solvers.driver import Driver

# The relative gap at which sizing stops.
_GAP = 0.002
# Closing the last part of the gap takes the most rounds, so a large plan stops at a wider one.
_LARGE_PLAN_GAP = 0.009
# A plan is large if it can connect more sites than this.
_LARGE_PLAN_SITES = 50
# The first proof only gives points and a unit, so it can be loose.
_FIRST_PROOF_TOLERANCE = 2 * _LARGE_PLAN_GAP
# The p-norm heuristic has stalled if the error falls by less than this fraction, `_GAP` / 20.
_MIN_P_NORM_IMPROVEMENT = 1e-4
# A site that is connected by less than this is off. Solvers keep to bounds only to about 1e-7.
_MIN_CONNECTED = 1e-6

#: Proves the worst case for capacities, `(sites,)`, to a relative tolerance.
Prover = Callable[[np.ndarray, float], WorstCase]


class VerifiedPlan(NamedTuple):
    """Capacities whose worst case has been proven."""

    capacity: np.ndarray  # (sites,), bit/s/Hz
    score: float  # The worst case in metres or, if there is a target, the spending.
    tolerance: float  # The relative tolerance of the proof.


class OuterApproximation:
    """The master problem, and all that it takes to add cuts to it.

    Attributes
    ----------
    gap
        The relative gap at which sizing stops.
    centre
        The stability centre, at which the next cuts are taken.
    start
        Capacities with every link on, found without the master problem. `recentre` improves them.
    last_proven
        The capacities that were proven last, or `start` as it was given.
    incumbent
        The capacities of the best choice of sites so far, or None.
    rounds
        The number of rounds of sizing so far, over all searches.
    """

    def __init__(
        self,
        criterion: ErrorCriterion,
        values: ValueFunction,
        network: Network,
        driver: Driver,
        spend: Limit,
        start: np.ndarray,
        prove: Prover,
    ) -> None:
        """Build the master problem, with cuts at `start`: capacities of about the right size.

        This proves the worst case of `start`, and so can raise BlindSpot or ProofGaveUp.
        """
        self.criterion = criterion
        self.values = values
        self.network = network
        self.driver = driver
        self.prove = prove
        self.is_large = min(len(start), network.most_sites) > _LARGE_PLAN_SITES
        self.gap = _LARGE_PLAN_GAP if self.is_large else _GAP

        self.centre = FractionalPlan.from_capacity(start)
        self.start = start
        self.last_proven = start
        self.incumbent: np.ndarray | None = None
        self.rounds = 0
        self._stalled_budget = 0.0  # The budget at which the p-norm heuristic last stalled.

        # Every search adds to these points, and later searches start with them.
        self.samples = SamplePoints(criterion.layout)
        proof = criterion.without_outages().prove(values.curves(start), _FIRST_PROOF_TOLERANCE)
        self.samples.add(proof.near_worst_points, self.error_function(self.centre))

        self.master = MasterProblem(
            values,
            network,
            spend,
            typical_capacity=float(start.max()),
            typical_precision=proof.upper_bound_m**-2,
            min_sites=criterion.sites_needed,
        )
        self.add_cuts(self.centre, last=None)

    def capacity_if_connected(self, plan: FractionalPlan) -> np.ndarray:
        """Return the capacity that each site would have if it were wholly connected, `(sites,)`."""
        capacity = plan.capacity / np.maximum(plan.connected, _MIN_CONNECTED)
        capacity = np.where(plan.connected > _MIN_CONNECTED, capacity, 0)
        return np.maximum(capacity, self.network.min_capacity)

    def error_function(self, plan: FractionalPlan) -> ErrorFunction:
        """Return the function that gives the plan's true error at any points."""
        curves = self.values.curves(self.capacity_if_connected(plan))
        return partial(self.criterion.errors, curves, plan.connected)

    def add_cuts(
        self, plan: FractionalPlan, last: MasterSolution | None, exact: bool = False
    ) -> int:
        """Add the tangents at `plan` that cut off the solution `last`, or with None all of them.

        The tangents are taken at the peaks of the plan's error, which also join `samples`. Unless
        the cuts must be `exact`, or the plan must choose among sites, a site with over twice its
        minimum capacity counts as connected, which makes the cuts sparser.

        Returns the number of new precision cuts.
        """
        layout = self.criterion.layout
        capacity = self.capacity_if_connected(plan)
        self.master.add_information_cuts(capacity, last)

        limit_m = 0.0 if last is None else error_from_precision(last.precision)
        peaks = self.samples.find_peaks(self.error_function(plan), limit_m)
        if layout.sight is not None:
            self.master.add_visibility_cuts(layout.sight.sees(peaks), self.criterion.sites_needed)

        if exact or self.network.must_choose_sites:
            surely_connected = np.zeros(len(capacity), dtype=bool)
        else:
            surely_connected = plan.capacity > 2 * self.network.min_capacity
        tangents = self.criterion.tangents(self.values.curves(capacity), plan.connected, peaks)
        bounds = self.values.linear_bounds(layout, tangents, capacity)
        return self.master.add_precision_cuts(bounds, capacity, surely_connected, last)

    def cut_off_if_blind(self, chosen: np.ndarray) -> bool:
        """Add visibility cuts if too few of the `chosen` sites see some sample point.

        Returns whether the choice was ruled out. This test is far cheaper than sizing its links.
        """
        sight = self.criterion.layout.sight
        if not sight:
            return False
        sites_in_sight = sight.sees(self.samples.points) @ chosen.astype(int)
        is_blind = sites_in_sight < self.criterion.sites_needed
        if not is_blind.any():
            return False

        def difficulty(points: np.ndarray) -> np.ndarray:
            """Rank points by how few of all the sites see them."""
            return -sight.sees(points).sum(axis=1)

        hardest = self.samples.add(self.samples.points[is_blind], difficulty)
        self.master.add_visibility_cuts(sight.sees(hardest), self.criterion.sites_needed)
        return True

    def equal_links_on(self, chosen: np.ndarray, objective: PlanObjective) -> np.ndarray:
        """Return equal links on the `chosen` sites that use the budget, or the centre's total."""
        if objective.budget:
            return self.network.scale_to_budget(chosen.astype(float), objective.limit)
        return self.network.clip_to_limits(chosen * self.centre.capacity.sum() / chosen.sum())

    def recentre(self, budget: Limit) -> None:
        """Move the centre to near the optimum with every link on, by the p-norm heuristic.

        `start` moves with the centre. Once the heuristic has stalled, it is not run again until
        the budget changes by more than a quarter of the gap.
        """
        if abs(budget.maximum - self._stalled_budget) <= self.gap / 4 * budget.maximum:
            return
        rescaled = self.network.scale_to_budget(self.start, budget)
        if not self.master.allows(rescaled, budget):
            return

        improved = minimize_p_norm(
            self.criterion, self.values, self.network, self.samples, budget, rescaled
        )
        rescaled_m = self._sampled_error(FractionalPlan.from_capacity(rescaled))
        improved_m = self._sampled_error(FractionalPlan.from_capacity(improved))
        centre_m = self._sampled_error(self.centre)
        if improved_m > min(rescaled_m, centre_m) * (1 - _MIN_P_NORM_IMPROVEMENT):
            self._stalled_budget = budget.maximum

        if improved_m < rescaled_m:
            self._restart_from(improved)
        elif rescaled_m < centre_m:  # Scaling the start to a larger budget can be enough.
            self._restart_from(rescaled)

    def _restart_from(self, capacity: np.ndarray) -> None:
        self.start = capacity
        self.centre = FractionalPlan.from_capacity(capacity)

    def _sampled_error(self, plan: FractionalPlan) -> float:
        return self.samples.worst_error(self.error_function(plan))
