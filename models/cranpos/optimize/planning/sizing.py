"""The best capacities, by cutting planes: alternate between the linear program and the true errors until they agree."""

from collections.abc import Callable, Iterator

import numpy as np

from cranpos.design.network import Limit
from cranpos.errors import BlindSpot, SolveError
from cranpos.optimize.planning.master import FractionalPlan, MasterSolution, SearchStopped
from cranpos.optimize.planning.objective import Question, error_from_precision
from cranpos.optimize.planning.outer_approximation import OuterApproximation, VerifiedPlan
from cranpos.solvers.cutting_planes import CuttingPlanes

_MOST_ROUNDS = 1000  # Only a guard against a loop without end. Plans take tens of rounds.
# Where sites are to be chosen, the relaxed plan is only a guide.
_RELAXED_ROUNDS, _RELAXED_GAP = 60, 0.02
# The start is offered as the plan only after the program has had these rounds to beat it.
_PATIENT_ROUNDS = 3
# Of a small and of a large plan: the rounds before the p-norm heuristic, which costs more than a small plan's round.
_FREE_ROUNDS = (12, 2)
# Likewise: the part of the gap that the known points may use. A large proof is too dear to lose to a peak between them.
_SAMPLED = (0.55, 0.35)


class LinkSizing(CuttingPlanes[MasterSolution]):
    """The best plan on the `chosen` sites, `(sites,)`, if it can beat the score `to_beat`.

    With None, the program is free to connect sites, and there is no plan if it connects some only in part.
    """

    def __init__(
        self,
        outer: OuterApproximation,
        question: Question,
        chosen: np.ndarray | None,
        to_beat: float,
        step: Callable[[str], None],
    ) -> None:
        self.outer, self.question, self.chosen, self.to_beat, self.step = (
            outer,
            question,
            chosen,
            to_beat,
            step,
        )
        self.tolerance, self.budget, self.rounds = outer.gap, question.limit, 0
        self.best: VerifiedPlan | None = None

    @property
    def upper_bound(self) -> float:
        return self.to_beat

    def solve(self) -> VerifiedPlan | None:
        outer, chosen = self.outer, self.chosen
        outer.master.fix_sites(chosen)
        if chosen is not None and outer.is_large and not outer.network.is_choice:
            # Only links near their least were in doubt, so the relaxed plan and its cuts still serve.
            outer.centre = FractionalPlan(
                chosen * 1.0, np.maximum(outer.centre.capacity, outer.network.least) * chosen
            )
        elif chosen is not None:
            outer.centre = FractionalPlan(chosen * 1.0, outer.even_split(self.question, chosen))
            outer.cut(outer.centre, None, exact=True)
        if not self.run(_MOST_ROUNDS):
            message = f"the plan is not within {outer.gap:.1%} of its lower bound in {_MOST_ROUNDS} rounds"
            raise SearchStopped("iteration_limit", message)
        return self.best

    def solve_master(self) -> tuple[MasterSolution | None, float]:
        """Under a target, a round spends a little more than the least that could meet it, and asks what that buys."""
        outer, question = self.outer, self.question
        outer.rounds += 1
        if (last := outer.master.solve_relaxation(outer.driver, question)) is None:
            return None, np.inf
        if not question.target_m:
            return last, question.score_of_optimum(last.precision)
        self.budget = question.spend._replace(most=last.spent * (1 + outer.gap))
        bought = outer.master.solve_relaxation(
            outer.driver, Question(question.spend, self.budget.most, None)
        )
        return bought, last.spent

    def separate(self, last: MasterSolution) -> bool:
        outer, network, is_free = self.outer, self.outer.network, self.chosen is None
        if proven := self._prove(last):
            self.best = proven
            return False
        # The program's solutions jump about and give weak cuts, so cuts are taken at their running mean.
        mix, outer.centre = last.plan, FractionalPlan(*(np.add(outer.centre, last.plan) / 2))
        if is_free:
            # The program has no reason to connect a site as far as it could.
            if not network.is_choice:
                mix, outer.centre = (
                    FractionalPlan(np.minimum(each.capacity / network.least, 1), each.capacity)
                    for each in (mix, outer.centre)
                )
            outer.master.drop_idle_cuts(last)
            is_near = self.rounds > _RELAXED_ROUNDS or self._is_near(last)
            is_fractional = ((mix.connected > 1e-3) & (mix.connected < 1 - 1e-3)).any()
            if is_near and (is_fractional or not outer.master.allows_sites(mix.connected > 0.5)):
                return False
        outer.master.add_information_cuts(outer.if_connected(mix), last)
        is_slow = self.rounds >= _FREE_ROUNDS[outer.is_large]
        if is_free and is_slow and not network.is_choice and 0 < self.budget.most < np.inf:
            outer.recentre(self.budget)
        outer.cut(outer.centre, last, exact=not is_free)
        self.rounds += 1
        self.step(f"lower bound {self.lower_bound:.4g}")
        return True

    def _is_near(self, last: MasterSolution) -> bool:
        """Whether the centre is about as good as `last`, and about as cheap: it may still lean on a lavish start."""
        outer, centre = self.outer, self.outer.centre
        if (
            0
            < self.budget.most * (1 + _RELAXED_GAP)
            < self.budget.used(centre.capacity, centre.connected)
        ):
            return False
        slack = _RELAXED_GAP if outer.network.is_choice else outer.gap / 2
        return not outer.points.exceed(
            outer.errors(centre), error_from_precision(last.precision) * (1 + slack)
        )

    def _rounded(self, last: MasterSolution, budget: Limit) -> Iterator[tuple[np.ndarray, float]]:
        """Capacities to try, fewest links first, each with the part of the allowed gap that it may use."""
        outer, network, centre = self.outer, self.outer.network, self.outer.centre.capacity
        for faint, part in ((1e-3, 1.0), (1e-6, 0.7), (-1.0, 0.2)):
            connected = last.plan.capacity > faint * last.plan.capacity.mean()
            connected[np.argsort(-centre)[: outer.goal.needed]] = True
            connected = connected & (centre > network.least / 2) | network.required
            # A great stretch would push every link to its ceiling, and lose the shape within each group.
            capacity = network.stretched(
                np.maximum(centre, network.least) * connected, budget, (1.0, 1.05)
            )
            if outer.master.allows(capacity, budget):
                if (
                    self.question.target_m
                    and (capacity <= network.least * (1 + 2 * outer.gap)).all()
                ) and outer.master.allows(network.least * connected, budget):
                    yield network.least * connected, part
                yield capacity, part
        # Where timing error rules, the program wanders among plans that are all about as good as the first.
        if outer.rounds > _PATIENT_ROUNDS and outer.master.allows(outer.start, budget):
            yield outer.start, 1.0

    def _prove(self, last: MasterSolution) -> VerifiedPlan | None:
        """A plan whose proven worst case is near enough to that of `last`, or meets the target, if one is at hand."""
        outer, question, bound_m = self.outer, self.question, error_from_precision(last.precision)
        goal_m = question.target_m or bound_m * (1 + outer.gap)
        room = goal_m / bound_m - 1
        # With the known points' part, this stays under the gap.
        tolerance = max(0.4 * min(room, outer.gap), 1e-9)
        for capacity, part in self._rounded(last, self.budget):
            errors = outer.errors(FractionalPlan.from_capacity(capacity))
            limit_m = max(
                bound_m * (1 + _SAMPLED[outer.is_large] * part * room), goal_m / (1 + 3 * outer.gap)
            )
            if outer.points.exceed(errors, limit_m):
                continue
            try:
                proof = outer.prove(capacity, tolerance)
            except SolveError as error:  # These links alone leave a blind spot.
                if isinstance(error, BlindSpot):
                    outer.points.add(np.array([error.point]), errors)
                continue
            outer.points.add(proof.hot_points, errors)
            outer.latest, score = (
                capacity,
                question.spend.used(capacity) if question.target_m else proof.ceiling_m,
            )
            return (
                VerifiedPlan(capacity, float(score), tolerance)
                if proof.ceiling_m <= goal_m
                else None
            )
        return None
