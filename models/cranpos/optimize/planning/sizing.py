"""Sizing the links: the best capacities, by a stabilized cutting-plane method.

Each round has these steps:

1. Solve the linear relaxation of the master problem. Its optimum is a lower bound.
2. Round the stability centre to real capacities. Stop if their proven worst case is within the gap
   of that bound, or meets the target.
3. Move the centre halfway to the relaxation's solution, and add cuts there. The solutions
   themselves jump about, and would give weak cuts.

The stability centre, `outer.centre`, is thus a running average of the solutions. It is shared, so a
run leaves it changed for the next. A site is connected in part if its relaxed binary variable,
`connected`, is between 0 and 1. A plan's score is its spending if there is a target, and otherwise
its worst error (objective.py).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cranpos.errors import BlindSpot, SolveError
from cranpos.optimize.planning.master import FractionalPlan, MasterSolution, SearchStopped
from cranpos.optimize.planning.objective import PlanObjective, error_from_precision
from cranpos.optimize.planning.outer_approximation import OuterApproximation, VerifiedPlan
from cranpos.solvers.cutting_planes import CuttingPlanes

# This is only a guard against a loop without end. Plans take tens of rounds.
_MAX_ROUNDS = 1000
# A relaxed plan that connects sites in part is only a guide to the choice of sites. So the loop
# gives way to that choice after this many rounds.
_MAX_RELAXED_ROUNDS = 60
# Where sites must be chosen, the loop gives way as soon as the error is within this relative gap.
_RELAXED_GAP = 0.02
# The loop does not give way early while the centre exceeds the budget by more than this fraction.
_MAX_OVERSPENDING = 0.02
# A site is connected in part if `connected` is further than this from both 0 and 1.
_INTEGRALITY_TOLERANCE = 1e-3
# The start is offered as the plan only after the master problem has had these rounds to beat it.
_ROUNDS_BEFORE_START = 3
# The rounds before the p-norm heuristic is used. It costs more than a round of a small plan.
_ROUNDS_BEFORE_P_NORM = 12
# A large plan's rounds are slow, so it uses the heuristic sooner.
_LARGE_PLAN_ROUNDS_BEFORE_P_NORM = 2
# The error at the sample points may use this share of the gap.
_SAMPLES_SHARE = 0.55
# A large plan's proof is slow, so more room is left for a peak between the sample points.
_LARGE_PLAN_SAMPLES_SHARE = 0.35
# The tolerance of the proof is this share of the gap. With the samples' share, it is under 1.
_PROOF_SHARE = 0.4
# The tolerance must stay positive, even if the target leaves no room above the lower bound.
_MIN_PROOF_TOLERANCE = 1e-9
# Rounded capacities are scaled to the budget by a factor in this range. A larger one would push
# every link to its ceiling, and lose the shape within each group.
_RESCALING_RANGE = (1.0, 1.05)


class _Rounding(NamedTuple):
    """One way to round a relaxed plan."""

    threshold: float  # A link is kept if it has more than this share of the mean capacity.
    gap_share: float  # The share of the allowed gap that the result may use.


# Plans with fewer links come first. One that keeps nearly empty links must be nearer to the bound.
# The negative threshold keeps even the links to which the solution gives nothing.
_ROUNDINGS = (
    _Rounding(threshold=1e-3, gap_share=1.0),
    _Rounding(threshold=1e-6, gap_share=0.7),
    _Rounding(threshold=-1.0, gap_share=0.2),
)


class LinkSizing(CuttingPlanes[MasterSolution]):
    """One run of the cutting-plane method.

    Parameters
    ----------
    chosen
        A mask of the sites to connect. With None the master problem is free to connect sites, and
        there is no result if it connects some only in part.
    score_to_beat
        The score of the best plan so far, or infinity. There is no result if the lower bound shows
        that these sites cannot beat it.
    show_progress
        It is called with a short text after each round.
    """

    def __init__(
        self,
        outer: OuterApproximation,
        objective: PlanObjective,
        chosen: np.ndarray | None,
        score_to_beat: float,
        show_progress: Callable[[str], None],
    ) -> None:
        self.outer = outer
        self.objective = objective
        self.tolerance = outer.gap
        self._chosen = chosen
        self._score_to_beat = score_to_beat
        self._show_progress = show_progress
        self._budget = objective.limit  # With a target, each round sets its own.
        self._rounds = 0
        self._result: VerifiedPlan | None = None
        self._failed_proof: SolveError | None = None

    @property
    def upper_bound(self) -> float:
        # `run` therefore closes the gap only if these sites cannot beat the best plan so far. A
        # plan of their own ends the loop through `separate` instead.
        return self._score_to_beat

    def solve(self) -> VerifiedPlan | None:
        """Return the best plan, or None. The master problem keeps the new cuts.

        None means that the master problem is infeasible, that `score_to_beat` cannot be beaten, or
        that sites must still be chosen. A failed proof never ends the loop. If the rounds run out,
        SearchStopped is raised, and names the last proof that failed. It is also raised if the
        solver fails.
        """
        self.outer.master.fix_sites(self._chosen)
        if self._chosen is not None:
            self._centre_on(self._chosen)

        converged = self.run(_MAX_ROUNDS)
        if converged:
            return self._result

        message = (
            f"the plan is not within {self.outer.gap:.1%} of its lower bound "
            f"in {_MAX_ROUNDS} rounds"
        )
        if self._failed_proof is not None:
            message += f" (a proof of its worst case failed: {self._failed_proof})"
        raise SearchStopped("iteration_limit", message)

    def _centre_on(self, chosen: np.ndarray) -> None:
        """Move the stability centre to a plan that connects just the `chosen` sites."""
        outer = self.outer
        connected = chosen.astype(float)
        if outer.is_large and not outer.network.must_choose_sites:
            # Only links near their minimum capacity were in doubt, so the relaxed plan and its cuts
            # still serve.
            capacity = np.maximum(outer.centre.capacity, outer.network.min_capacity) * chosen
            outer.centre = FractionalPlan(connected=connected, capacity=capacity)
        else:
            capacity = outer.equal_links_on(chosen, self.objective)
            outer.centre = FractionalPlan(connected=connected, capacity=capacity)
            outer.add_cuts(outer.centre, last=None, exact=True)

    def solve_master(self) -> tuple[MasterSolution | None, float]:
        outer = self.outer
        outer.rounds += 1
        solution = outer.master.solve_relaxation(outer.driver, self.objective)
        if solution is None:
            return None, np.inf
        if not self.objective.target_m:
            return solution, self.objective.score_of_optimum(solution.precision)

        # The relaxation's spending is a lower bound, too low for a real plan to meet the target.
        # So the round takes (1 + gap) times that spending as a budget, and minimizes the error.
        min_spending = solution.spent
        within_gap = self.objective._replace(budget=min_spending * (1 + outer.gap), target_m=None)
        self._budget = within_gap.limit
        return outer.master.solve_relaxation(outer.driver, within_gap), min_spending

    def separate(self, solution: MasterSolution) -> bool:
        self._result = self._verified_plan(solution)
        if self._result is not None:
            return False

        outer = self.outer
        plan = solution.plan
        # Cuts on the error are taken at the stability centre, which moves halfway to each plan.
        outer.centre = FractionalPlan(
            connected=(outer.centre.connected + plan.connected) / 2,
            capacity=(outer.centre.capacity + plan.capacity) / 2,
        )

        # While the sites are free, this is a relaxation. It ends here if it has converged to a plan
        # whose sites must still be chosen.
        has_free_sites = self._chosen is None
        if has_free_sites:
            if not outer.network.must_choose_sites:
                plan = self._connected_as_far_as_possible(plan)
                outer.centre = self._connected_as_far_as_possible(outer.centre)
            outer.master.drop_idle_cuts(solution)
            if self._has_relaxation_converged(solution) and self._needs_choice_of_sites(plan):
                return False

        outer.master.add_information_cuts(outer.capacity_if_connected(plan), solution)
        if has_free_sites and self._is_time_for_p_norm():
            outer.recentre(self._budget)
        outer.add_cuts(outer.centre, solution, exact=not has_free_sites)

        self._rounds += 1
        self._show_progress(f"lower bound {self.lower_bound:.4g}")
        return True

    def _connected_as_far_as_possible(self, plan: FractionalPlan) -> FractionalPlan:
        """Return `plan` with each site's `connected` as high as its capacity allows.

        Where connecting costs nothing, the master problem has no reason to raise it.
        """
        connected = np.minimum(plan.capacity / self.outer.network.min_capacity, 1)
        return FractionalPlan(connected=connected, capacity=plan.capacity)

    def _has_relaxation_converged(self, solution: MasterSolution) -> bool:
        """Return whether the centre is about as cheap and as accurate as `solution`.

        After `_MAX_RELAXED_ROUNDS` the answer is True in any case.
        """
        if self._rounds > _MAX_RELAXED_ROUNDS:
            return True

        outer = self.outer
        # The centre may still be close to a start that spends far too much.
        spending = self._budget.usage(outer.centre.capacity, outer.centre.connected)
        if 0 < self._budget.maximum * (1 + _MAX_OVERSPENDING) < spending:
            return False

        gap = _RELAXED_GAP if outer.network.must_choose_sites else outer.gap / 2
        limit_m = error_from_precision(solution.precision) * (1 + gap)
        return not outer.samples.any_above(outer.error_function(outer.centre), limit_m)

    def _needs_choice_of_sites(self, plan: FractionalPlan) -> bool:
        """Return whether the plan connects a site only in part, or sites that are not allowed."""
        is_on = plan.connected > _INTEGRALITY_TOLERANCE
        is_partly_off = plan.connected < 1 - _INTEGRALITY_TOLERANCE
        if (is_on & is_partly_off).any():
            return True
        return not self.outer.master.allows_sites(is_on)

    def _is_time_for_p_norm(self) -> bool:
        """Return whether the cuts have been slow, on a problem that suits the p-norm heuristic."""
        if self.outer.network.must_choose_sites or not 0 < self._budget.maximum < np.inf:
            return False
        if self.outer.is_large:
            return self._rounds >= _LARGE_PLAN_ROUNDS_BEFORE_P_NORM
        return self._rounds >= _ROUNDS_BEFORE_P_NORM

    def _verified_plan(self, solution: MasterSolution) -> VerifiedPlan | None:
        """Return a plan that is proven to be close enough to `solution`, if one is at hand.

        A proof is slow. So a candidate gets one only if it passes at the sample points, and the
        first proof that succeeds ends the round. Its worst points join the samples.
        """
        outer = self.outer
        bound_m = error_from_precision(solution.precision)
        goal_m = self.objective.target_m
        if goal_m is None:
            goal_m = bound_m * (1 + outer.gap)
        headroom = goal_m / bound_m - 1
        tolerance = max(_PROOF_SHARE * min(headroom, outer.gap), _MIN_PROOF_TOLERANCE)
        samples_share = _LARGE_PLAN_SAMPLES_SHARE if outer.is_large else _SAMPLES_SHARE
        # A candidate that is three gaps under the goal is worth a proof, however low the bound is.
        surely_enough_m = goal_m / (1 + 3 * outer.gap)

        for capacity, gap_share in self._candidates(solution):
            errors_at = outer.error_function(FractionalPlan.from_capacity(capacity))
            limit_m = max(bound_m * (1 + samples_share * gap_share * headroom), surely_enough_m)
            if outer.samples.any_above(errors_at, limit_m):
                continue

            try:
                proof = outer.prove(capacity, tolerance)
            except BlindSpot as blind_spot:
                outer.samples.add(np.array([blind_spot.point]), errors_at)
                continue
            except SolveError as error:
                # The proof gave up (ProofGaveUp), or the connected sites have a bad geometry. That
                # adds no cut and no point, so it cannot make a plan look impossible. Another
                # candidate may succeed, and `solve` reports the error if none ever does.
                self._failed_proof = error
                continue

            outer.samples.add(proof.near_worst_points, errors_at)
            outer.last_proven = capacity
            if proof.upper_bound_m > goal_m:
                return None
            score = self.objective.score(capacity, proof.upper_bound_m)
            return VerifiedPlan(capacity=capacity, score=score, tolerance=tolerance)
        return None

    def _candidates(self, solution: MasterSolution) -> Iterator[tuple[np.ndarray, float]]:
        """Yield capacities within all limits, each with the share of the gap that it may use."""
        outer = self.outer
        network = outer.network
        for rounding in _ROUNDINGS:
            connected = self._sites_to_connect(solution, rounding.threshold)
            capacity = np.maximum(outer.centre.capacity, network.min_capacity) * connected
            capacity = network.scale_to_budget(capacity, self._budget, _RESCALING_RANGE)
            if not outer.master.allows(capacity, self._budget):
                continue

            # If only the round's extra budget lifts the links over their minimum, try without it.
            is_near_minimum = (capacity <= network.min_capacity * (1 + 2 * outer.gap)).all()
            if self.objective.target_m and is_near_minimum:
                thinnest = network.min_capacity * connected
                if outer.master.allows(thinnest, self._budget):
                    yield thinnest, rounding.gap_share
            yield capacity, rounding.gap_share

        # Where timing error dominates, the master problem wanders among plans that are all about as
        # good as the start.
        if outer.rounds > _ROUNDS_BEFORE_START and outer.master.allows(outer.start, self._budget):
            yield outer.start, 1.0

    def _sites_to_connect(self, solution: MasterSolution, threshold: float) -> np.ndarray:
        """Return a mask of the sites that both `solution` and the centre give a real link.

        For the centre's largest links, as many as it takes to locate, `solution` need not agree.
        The required sites are always included.
        """
        outer = self.outer
        connected = solution.plan.capacity > threshold * solution.plan.capacity.mean()
        largest_first = np.argsort(-outer.centre.capacity)
        connected[largest_first[: outer.criterion.sites_needed]] = True
        connected &= outer.centre.capacity > outer.network.min_capacity / 2
        return connected | outer.network.required
