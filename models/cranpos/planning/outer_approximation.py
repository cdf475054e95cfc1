"""Cutting planes: alternate between the linear program and the true errors until they agree."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.errors import BlindSpot, SolveError
from cranpos.geometry.worst_case import WorstCase
from cranpos.planning.goal import Goal
from cranpos.planning.p_norm import minimize_p_norm
from cranpos.planning.points import Errors, Points
from cranpos.planning.relaxation import Mix, Relaxation, Solution, Stopped
from cranpos.planning.value_function import ValueFunction
from cranpos.solvers.driver import Driver

# The gap at which the search stops. The last part of it costs the most, so large plans stop sooner.
_GAP, _LARGE_GAP, _LARGE_SITES = 0.002, 0.009, 50
_MOST_ROUNDS, _RELAXED_ROUNDS = 1000, 60
_PATIENT_ROUNDS = 3
_FREE_ROUNDS, _GAIN = (12, 2), 1e-4  # Before a small or a large plan is levelled, and what must come of that to go on.
# The part of the gap that the known points may use. A large proof is too dear to waste on a peak between them.
_SAMPLED = (0.55, 0.35)
_RELAXED_GAP = 0.02  # Where whole sites are to be chosen, the relaxed plan is only a guide.
_OFF = 1e-6

Prover = Callable[[np.ndarray, float], WorstCase]  # For capacities, and to a tolerance.


class Question(NamedTuple):
    """`spend` says what counts as spending.

    With neither a budget nor a target, it is the least error within the limits.
    """

    spend: Limit
    budget: float | None
    target_m: float | None

    @property
    def precision(self) -> float | None:
        return self.target_m and self.target_m**-2


class Proven(NamedTuple):
    capacity: np.ndarray
    score: float  # Its worst case or, under a target, its spending.
    tolerance: float  # of the proof


def error_of(precision: float) -> float:
    return max(precision, 1e-300) ** -0.5


class OuterApproximation:
    def __init__(
        self,
        goal: Goal,
        values: ValueFunction,
        network: Network,
        driver: Driver,
        spend: Limit,
        start: np.ndarray,
        prove: Prover,
    ) -> None:
        """`start` is capacities of about the right size."""
        self.prove = prove
        self.goal, self.values, self.network, self.driver = goal, values, network, driver
        self.is_large = min(len(start), network.most_sites) > _LARGE_SITES
        self.gap = _LARGE_GAP if self.is_large else _GAP
        self.points, self.centre, self.rounds = Points(goal.layout), Mix((start > 0) * 1.0, start), 0
        proof = goal._replace(outages=0).prove(values.curves(start), 2 * _LARGE_GAP)
        self.points.add(proof.hot_points, self.errors(self.centre))
        self.relaxation = Relaxation(values, network, spend, float(start.max()), proof.ceiling_m**-2, goal.needed)
        self.start = self.latest = start  # The last capacities that were proven.
        self._stalled_budget = 0.0
        self.cut(self.centre, None)

    def _whole(self, mix: Mix) -> np.ndarray:
        """The capacity that each site would have if it were wholly connected."""
        whole = mix.capacity / np.maximum(mix.connected, _OFF)
        return np.maximum(np.where(mix.connected > _OFF, whole, 0), self.network.least)

    def errors(self, mix: Mix) -> Errors:
        return partial(self.goal.errors, self.values.curves(self._whole(mix)), mix.connected)

    def cut(self, mix: Mix, last: Solution | None, exact: bool = False) -> int:
        """Add the tangents at `mix` that remove `last`, and count those of precision. Inexact ones are sparser."""
        capacity = self._whole(mix)
        self.relaxation.cut_information(capacity, last)
        hot = self.points.hot(self.errors(mix), error_of(last.precision) if last else 0.0)
        distance, worth = self.goal.worth(self.values.curves(capacity), mix.connected, hot)
        sure = (mix.capacity > 2 * self.network.least) & (not (exact or self.network.is_choice))
        if self.goal.layout.sight:
            self.relaxation.require(self.goal.layout.sight.sees(hot), self.goal.needed)
        terms = self.values.terms(self.goal.layout, distance, capacity, worth)
        return self.relaxation.cut_precision(terms, capacity, sure, last)

    def leaves_blind(self, chosen: np.ndarray) -> bool:
        """Whether too few of these sites see a known point. If so, that is learnt, which is far cheaper than cuts."""
        sight = self.goal.layout.sight
        if not sight or not (short := sight.sees(self.points.all) @ (chosen * 1) < self.goal.needed).any():
            return False
        blind = self.points.add(self.points.all[short], lambda points: -sight.sees(points).sum(axis=1))
        self.relaxation.require(sight.sees(blind), self.goal.needed)
        return True

    def even_split(self, question: Question, chosen: np.ndarray) -> np.ndarray:
        """Equal links on the `chosen` sites: for the budget, or else as large as the relaxed plan's."""
        if question.budget:
            return self.network.stretched(chosen * 1.0, question.spend._replace(most=question.budget))
        return self.network.within(chosen * self.centre.capacity.sum() / chosen.sum())

    def _rounded(self, last: Solution, budget: Limit, thrifty: bool) -> Iterator[tuple[np.ndarray, float]]:
        """Capacities to try, fewest links first, each with the part of the allowed gap that it may use."""
        needed, network = np.argsort(-self.centre.capacity)[: self.goal.needed], self.network
        for faint, part in ((1e-3, 1.0), (1e-6, 0.7), (-1.0, 0.2)):
            connected = last.mix.capacity > faint * last.mix.capacity.mean()
            connected[needed] = True
            connected = connected & (self.centre.capacity > network.least / 2) | network.required
            # A great stretch would push every link to its ceiling, and lose the shape within each group.
            capacity = network.stretched(
                np.maximum(self.centre.capacity, network.least) * connected, budget, (1.0, 1.05)
            )
            if thrifty and network.allows(capacity, budget) and (capacity <= network.least * (1 + 2 * self.gap)).all():
                yield network.least * connected, part
            if network.allows(capacity, budget):
                yield capacity, part
        # Where timing error rules, the program wanders among plans that are all about as good as the first.
        if self.rounds > _PATIENT_ROUNDS and network.allows(self.start, budget):
            yield self.start, 1.0

    def _prove(self, last: Solution, question: Question, most: float | None) -> Proven | None:
        """A plan whose proven worst case is near enough to that of `last`, or meets the target, if one is at hand."""
        bound_m = error_of(last.precision)
        goal_m = question.target_m or bound_m * (1 + self.gap)
        room = goal_m / bound_m - 1
        tolerance = max(0.4 * room, 1e-9) if room < self.gap else 0.4 * self.gap
        budget = question.spend._replace(most=np.inf if most is None else most)
        for capacity, part in self._rounded(last, budget, bool(question.target_m)):
            errors = self.errors(Mix((capacity > 0) * 1.0, capacity))
            limit_m = max(bound_m * (1 + _SAMPLED[self.is_large] * part * room), goal_m / (1 + 3 * self.gap))
            if self.points.exceed(errors, limit_m):
                continue
            try:
                proof = self.prove(capacity, tolerance)
            except SolveError as error:  # These links alone leave a blind spot.
                if isinstance(error, BlindSpot):
                    self.points.add(np.array([error.point]), errors)
                continue
            self.points.add(proof.hot_points, errors)
            self.latest, score = capacity, question.spend.used(capacity) if question.target_m else proof.ceiling_m
            return Proven(capacity, float(score), tolerance) if proof.ceiling_m <= goal_m else None
        return None

    def _recentre(self, budget: Limit) -> None:
        """Move the centre to near the optimum with every link on, for as long as that gains or the budget moves."""
        is_new = abs(budget.most - self._stalled_budget) > self.gap / 4 * budget.most
        if is_new and self.network.allows(start := self.network.stretched(self.start, budget), budget):
            capacity = minimize_p_norm(self.goal, self.values, self.network, self.points, budget, start)
            before, after = (self.points.worst(self.errors(Mix((c > 0) * 1.0, c))) for c in (start, capacity))
            centre_m = self.points.worst(self.errors(self.centre))
            if after > min(before, centre_m) * (1 - _GAIN):
                self._stalled_budget = budget.most
            if after < before or before < centre_m:  # What a larger budget adds to the start is a gain too.
                self.start = capacity if after < before else start
                self.centre = Mix((self.start > 0) * 1.0, self.start)

    def _is_near(self, last: Solution, spend: Limit, most: float | None) -> bool:
        """Whether the centre is about as good as `last`, and about as cheap: it may still lean on a lavish start."""
        centre, slack = self.centre, _RELAXED_GAP if self.network.is_choice else self.gap / 2
        if most and spend.used(centre.capacity, centre.connected) > most * (1 + _RELAXED_GAP):
            return False
        return not self.points.exceed(self.errors(centre), error_of(last.precision) * (1 + slack))

    def settle(
        self, question: Question, chosen: np.ndarray | None, to_beat: float, step: Callable[[str], None]
    ) -> tuple[Proven | None, float]:
        """The best plan on the `chosen` sites, if it can beat a score; and the bound on its score.

        With None, sites are free. There is then no plan where the program's optimum is in sites connected in part.
        Under a target, each round spends a little more than the bound so far, and asks what that buys.
        """
        relaxation, least = self.relaxation, self.network.least
        relaxation.allow(chosen)
        if chosen is not None and self.is_large and not self.network.is_choice:
            # Only links near their least were in doubt, so the relaxed plan and its cuts still serve.
            self.centre = Mix(chosen * 1.0, np.maximum(self.centre.capacity, least) * chosen)
        elif chosen is not None:
            self.centre = Mix(chosen * 1.0, self.even_split(question, chosen))
            self.cut(self.centre, None, exact=True)
        for number in range(_MOST_ROUNDS):
            self.rounds, most, bound = self.rounds + 1, question.budget, 0.0
            if question.target_m:
                if (cheapest := relaxation.solve(self.driver, None, question.precision)) is None:
                    return None, np.inf
                bound, most = cheapest.spent, cheapest.spent * (1 + self.gap)
            if (last := relaxation.solve(self.driver, most)) is None:
                return None, np.inf
            bound = bound if question.target_m else error_of(last.precision)
            if bound * (1 + self.gap) >= to_beat:
                return None, bound
            if proven := self._prove(last, question, most):
                return proven, bound
            # Cuts are taken at a running mean of the solutions. Those jump about, and give weak cuts.
            mix, self.centre = last.mix, Mix(*(np.add(self.centre, last.mix) / 2))
            if chosen is None:
                if not self.network.is_choice:  # The program has no reason to connect a site as far as it could.
                    mix, self.centre = (Mix(np.minimum(m.capacity / least, 1), m.capacity) for m in (mix, self.centre))
                relaxation.drop_idle_cuts(last)
                near = number > _RELAXED_ROUNDS or self._is_near(last, question.spend, most)
                if near and ((mix.connected > 1e-3) & (mix.connected < 1 - 1e-3)).any():
                    return None, bound
            relaxation.cut_information(self._whole(mix), last)
            if most and chosen is None and not self.network.is_choice and number >= _FREE_ROUNDS[self.is_large]:
                self._recentre(question.spend._replace(most=most))
            self.cut(self.centre, last, exact=chosen is not None)
            step(f"bound {bound:.4g}")
        raise Stopped("iteration_limit", f"the plan is not within {self.gap:.1%} of its bound in {_MOST_ROUNDS} rounds")
