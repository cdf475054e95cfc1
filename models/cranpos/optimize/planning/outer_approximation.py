"""The outer approximation of a plan: its linear program, the points where it is checked, and how cuts are made."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.master import FractionalPlan, MasterProblem, MasterSolution
from cranpos.optimize.planning.objective import Question, error_from_precision
from cranpos.optimize.planning.p_norm import minimize_p_norm
from cranpos.optimize.planning.sample_points import Errors, SamplePoints
from cranpos.optimize.planning.value_function import ValueFunction
from cranpos.physics.geometry.worst_case import WorstCase
from cranpos.solvers.driver import Driver

# The gap at which the search stops. The last part of it costs the most, so large plans stop sooner.
_GAP, _LARGE_GAP, _LARGE_SITES = 0.002, 0.009, 50
# The p-norm heuristic is run again only if it gained this much, a twentieth of the gap.
_GAIN = 1e-4
# A site that is connected by less is off: solvers keep to their bounds only to about 1e-7.
_OFF = 1e-6

Prover = Callable[[np.ndarray, float], WorstCase]  # For capacities, and to a relative tolerance.


class VerifiedPlan(NamedTuple):
    """A plan whose worst case has been proven, to a relative `tolerance`."""

    capacity: np.ndarray  # (sites,), bit/s/Hz
    score: float  # Its worst case in metres or, under a target, its spending.
    tolerance: float


class OuterApproximation:
    """Cuts hold for every budget, target and choice of sites, so all the searches of one plan share them.

    `centre` is the stability centre, at which the next cuts are taken.
    """

    def __init__(
        self,
        goal: ErrorCriterion,
        values: ValueFunction,
        network: Network,
        driver: Driver,
        spend: Limit,
        start: np.ndarray,
        prove: Prover,
    ) -> None:
        """`start`, `(sites,)`, is capacities of about the right size."""
        self.prove = prove
        self.goal, self.values, self.network, self.driver = goal, values, network, driver
        self.is_large = min(len(start), network.most_sites) > _LARGE_SITES
        self.gap = _LARGE_GAP if self.is_large else _GAP
        self.points, self.centre, self.rounds = (
            SamplePoints(goal.layout),
            FractionalPlan.from_capacity(start),
            0,
        )
        proof = goal._replace(outages=0).prove(values.curves(start), 2 * _LARGE_GAP)
        self.points.add(proof.hot_points, self.errors(self.centre))
        self.master = MasterProblem(
            values, network, spend, float(start.max()), proof.ceiling_m**-2, goal.needed
        )
        # The capacities of the best choice of sites so far.
        self.incumbent: np.ndarray | None = None
        self.start = self.latest = start  # The last capacities that were proven.
        self._stalled_budget = 0.0
        self.cut(self.centre, None)

    def if_connected(self, mix: FractionalPlan) -> np.ndarray:
        """The capacity that each site would have if it were wholly connected."""
        whole = mix.capacity / np.maximum(mix.connected, _OFF)
        return np.maximum(np.where(mix.connected > _OFF, whole, 0), self.network.least)

    def errors(self, mix: FractionalPlan) -> Errors:
        return partial(self.goal.errors, self.values.curves(self.if_connected(mix)), mix.connected)

    def cut(self, mix: FractionalPlan, last: MasterSolution | None, exact: bool = False) -> int:
        """Add the tangents at `mix` that remove `last`, and count those of precision. Inexact ones are sparser."""
        capacity = self.if_connected(mix)
        self.master.add_information_cuts(capacity, last)
        violated = self.points.violated(
            self.errors(mix), error_from_precision(last.precision) if last else 0.0
        )
        distance, leverage = self.goal.tangents(
            self.values.curves(capacity), mix.connected, violated
        )
        sure = (mix.capacity > 2 * self.network.least) & (not (exact or self.network.is_choice))
        if self.goal.layout.sight:
            self.master.add_visibility_cuts(self.goal.layout.sight.sees(violated), self.goal.needed)
        terms = self.values.terms(self.goal.layout, distance, capacity, leverage)
        return self.master.add_precision_cuts(terms, capacity, sure, last)

    def leaves_blind(self, chosen: np.ndarray) -> bool:
        """Whether too few of these sites see a known point. If so, that is learnt, which is far cheaper than cuts."""
        sight = self.goal.layout.sight
        if (
            not sight
            or not (short := sight.sees(self.points.all) @ (chosen * 1) < self.goal.needed).any()
        ):
            return False
        blind = self.points.add(
            self.points.all[short], lambda points: -sight.sees(points).sum(axis=1)
        )
        self.master.add_visibility_cuts(sight.sees(blind), self.goal.needed)
        return True

    def even_split(self, question: Question, chosen: np.ndarray) -> np.ndarray:
        """Equal links on the `chosen` sites: for the budget, or else as large as the relaxed plan's."""
        if question.budget:
            return self.network.stretched(chosen * 1.0, question.limit)
        return self.network.within(chosen * self.centre.capacity.sum() / chosen.sum())

    def recentre(self, budget: Limit) -> None:
        """Move the centre to near the optimum with every link on, for as long as that gains or the budget moves."""
        is_new = abs(budget.most - self._stalled_budget) > self.gap / 4 * budget.most
        if is_new and self.master.allows(
            start := self.network.stretched(self.start, budget), budget
        ):
            capacity = minimize_p_norm(
                self.goal, self.values, self.network, self.points, budget, start
            )
            before, after = (
                self.points.worst(self.errors(FractionalPlan.from_capacity(c)))
                for c in (start, capacity)
            )
            centre_m = self.points.worst(self.errors(self.centre))
            if after > min(before, centre_m) * (1 - _GAIN):
                self._stalled_budget = budget.most
            # What a larger budget adds to the start is a gain too.
            if after < before or before < centre_m:
                self.start = capacity if after < before else start
                self.centre = FractionalPlan.from_capacity(self.start)
