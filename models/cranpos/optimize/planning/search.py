"""The search for the best plan, including the choice of its sites.

1. Size the links on the linear relaxation. If that connects no site in part, it is the plan.
2. Otherwise, try the sites that the relaxed plan favours, and those that a local search finds.
   Sizing the links of each choice gives a plan, and more cuts.
3. While the gap is open, solve the master problem as a MILP and try the sites that it chooses.
   This also raises the lower bound.

A plan's score is its spending if there is a target, and otherwise its worst error (objective.py).
To size links is to find the best capacities by a loop of cuts (sizing.py). Every sizing changes the
shared `OuterApproximation`: it adds cuts and sample points, and moves `centre`, which is the plan
at which the cuts are taken.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from cranpos.design.gap import relative_gap
from cranpos.errors import SolveError
from cranpos.optimize.planning.local_search import FEW_SITES, IteratedLocalSearch
from cranpos.optimize.planning.master import (
    FractionalPlan,
    MasterDuals,
    MasterSolution,
    SearchStopped,
)
from cranpos.optimize.planning.objective import PlanObjective
from cranpos.optimize.planning.outer_approximation import OuterApproximation, VerifiedPlan
from cranpos.optimize.planning.sizing import LinkSizing
from cranpos.physics.geometry import worst_case
from cranpos.progress import progress
from cranpos.solvers.cutting_planes import CuttingPlanes

# The gap at which the choice of sites stops. It is under the 1% at which a plan is called optimal.
_SELECTION_GAP = 0.008
# The gap at which one solve of the MILP stops. It is a small part of `_SELECTION_GAP`.
_MILP_GAP = 1e-3

# Effort is counted and not timed, so that a plan is the same on every machine. A MILP's cost grows
# fast with its sites, so each "effort" is divided by the square of their number to give a count.
# Solves of the MILP = _MILP_ROUNDS_EFFORT / sites^2.
_MILP_ROUNDS_EFFORT = 30_000
# Branch-and-bound nodes in each solve = _MILP_NODES_EFFORT / sites^2.
_MILP_NODES_EFFORT = 300_000
# No solve gets more nodes than this, however few the sites are.
_MAX_MILP_NODES = 300
# The MILP is given up unless, within a number of rounds, the gap falls to this share of itself.
_REQUIRED_GAP_RATIO = 0.8
# Rounds in which the gap must fall = _PATIENCE_EFFORT / sites^2. Where links are at their minimum
# capacity, the bound rises by a whole link at a time. On 18 sites it can stand still for more than
# four rounds first.
_PATIENCE_EFFORT = 3000

# The heuristics try at most this many numbers of sites. The steps between the numbers grow, so that
# this many reach any number.
_MAX_SITE_COUNTS = 30
# For each number of sites, the local search is run this often at most.
_SEARCHES_PER_COUNT = 4
# This many of the best choices of each run are sized, which costs a loop of cuts each.
_CHOICES_PER_SEARCH = 2
# A pass of the local search scores every pair of a chosen site and any site. With more pairs than
# this, it is skipped.
_MAX_SWAP_PAIRS = 8000
# Without a solver, equal links are doubled this often at most to meet a target.
_MAX_DOUBLINGS = 7


class SearchResult(NamedTuple):
    """The best plan that a search found, and what it proved."""

    best: VerifiedPlan
    lower_bound: float  # No plan has a lower score.
    duals: MasterDuals
    stopped: SearchStopped | None  # Why the search ended early, if it did.


class NoPlanFound(Exception):
    """No plan was found within the limits.

    `is_proven` is true only if the master problem shows that there is none. A proof of the worst
    case that gives up shows no such thing, and leads to SearchStopped instead.
    """

    def __init__(self, is_proven: bool) -> None:
        super().__init__()
        self.is_proven = is_proven


def search(
    outer: OuterApproximation, objective: PlanObjective, hint: np.ndarray | None
) -> SearchResult:
    """Return the best plan. `hint` is a mask of sites to try first.

    If the search ends without any plan, it raises SearchStopped for a failure of the solver or of
    the proofs, and otherwise NoPlanFound. If it stops early with a plan, `stopped` holds the cause.
    """
    stopped = None
    with progress("Searching") as show_progress:
        sizing = LinkSizing(
            outer, objective, chosen=None, score_to_beat=np.inf, show_progress=show_progress
        )
        try:
            best = sizing.solve()
        except SearchStopped as error:
            if not outer.network.must_choose_sites:
                raise
            # A heuristic's choice of sites is still worth having.
            best = None
            stopped = error
        lower_bound, duals = relaxation_bound(outer, objective)

        if best is None:
            selection = _SiteSelection(outer, objective, lower_bound, show_progress)
            try:
                selection.solve(hint)
            except SearchStopped as error:
                stopped = error
            best = selection.best
            lower_bound = selection.lower_bound
            if best is None:
                if stopped is not None:
                    raise stopped
                raise NoPlanFound(is_proven=lower_bound == np.inf)

            # The prices should be those of the sites that were chosen.
            outer.master.fix_sites(best.capacity > 0)
            for_chosen_sites = outer.master.certify(objective)
            if for_chosen_sites is not None:
                duals = for_chosen_sites

    return SearchResult(
        best=best,
        lower_bound=reported_bound(outer, objective, lower_bound),
        duals=duals,
        stopped=stopped,
    )


def relaxation_bound(
    outer: OuterApproximation, objective: PlanObjective
) -> tuple[float, MasterDuals]:
    """Return the lower bound of the linear relaxation with all sites free, and its duals.

    The sites are left free. Raises NoPlanFound if the relaxation shows that there is no plan, and
    SearchStopped if HiGHS fails on it.
    """
    outer.master.fix_sites(None)
    duals = outer.master.certify(objective)
    if duals is None:
        raise NoPlanFound(is_proven=True)
    lower_bound = objective.score_of_optimum(duals.optimum)
    if lower_bound == np.inf:
        raise NoPlanFound(is_proven=True)
    return lower_bound, duals


def reported_bound(
    outer: OuterApproximation, objective: PlanObjective, lower_bound: float
) -> float:
    """Return a bound of the master problem, lowered to allow for an inexact value function."""
    if objective.target_m:
        return lower_bound / outer.values.cost_slack
    return lower_bound / outer.values.error_slack


class _SiteSelection(CuttingPlanes[MasterSolution]):
    """Steps 2 and 3 of the search. Afterwards, `best` and `lower_bound` hold the result."""

    def __init__(
        self,
        outer: OuterApproximation,
        objective: PlanObjective,
        lower_bound: float,
        show_progress: Callable[[str], None],
    ) -> None:
        self.outer = outer
        self.objective = objective
        self.lower_bound = lower_bound
        self.tolerance = max(_SELECTION_GAP, outer.gap)
        self.best: VerifiedPlan | None = None
        self._show_progress = show_progress
        self._sites_squared = len(outer.network.cost) ** 2
        self._tried: set[bytes] = set()
        self._gaps: list[float] = []  # Before each solve of the MILP.

    @property
    def upper_bound(self) -> float:
        return np.inf if self.best is None else self.best.score

    def solve(self, hint: np.ndarray | None) -> None:
        """Try the hint, then the heuristics' choices, and then the MILP's, until the gap closes."""
        hints = [] if hint is None else [hint]
        for chosen in chain(hints, self._heuristic_choices()):
            if self.is_closed:
                return
            self._try_sites(chosen)

        if self.outer.driver.takes_integers:
            # Running out of rounds is no failure: the plan reports the gap that is left.
            self.run(max(_MILP_ROUNDS_EFFORT // self._sites_squared, 2))

    def _is_new(self, chosen: np.ndarray) -> bool:
        return chosen.tobytes() not in self._tried

    def _try_sites(self, chosen: np.ndarray) -> None:
        """Size the links of the `chosen` sites, and keep the plan if it is the best so far."""
        if not self._is_new(chosen):
            return
        self._tried.add(chosen.tobytes())
        if self.outer.cut_off_if_blind(chosen):
            return

        sizing = LinkSizing(
            self.outer, self.objective, chosen, self.upper_bound, self._show_progress
        )
        try:
            plan = sizing.solve()
        except SearchStopped:
            if self.best is None:
                self.best = self._plan_without_solver(chosen)
            raise
        if plan is not None and plan.score < self.upper_bound:
            self.best = plan
            self.outer.incumbent = plan.capacity

    def _plan_without_solver(self, chosen: np.ndarray) -> VerifiedPlan | None:
        """Return equal links on the `chosen` sites, or None if they miss a limit or the target.

        This is the last resort after the search has stopped. Without a budget, the links are
        doubled until they meet the target.
        """
        outer = self.outer
        objective = self.objective
        equal_links = outer.equal_links_on(chosen, objective)
        max_doublings = 0 if objective.budget else _MAX_DOUBLINGS
        for doublings in range(max_doublings + 1):
            capacity = outer.network.clip_to_limits(2.0**doublings * equal_links)
            try:
                worst_m = outer.prove(capacity, worst_case.TOLERANCE).upper_bound_m
            except SolveError:
                # Whether these sites cannot locate or the proof gave up, the links are no plan.
                # Nothing is concluded from that: the caller reports why the search stopped.
                continue
            if objective.is_met_by(worst_m) and outer.master.allows(capacity, objective.limit):
                score = objective.score(capacity, worst_m)
                return VerifiedPlan(capacity=capacity, score=score, tolerance=worst_case.TOLERANCE)
        return None

    # Step 2. The choices are generated lazily, since each depends on the plans found before it.

    def _heuristic_choices(self) -> Iterator[np.ndarray]:
        """Yield masks of as many sites as the relaxed plan connects, then of more sites.

        The number grows for as long as the best plan uses all the sites that it is offered.

        `outer.centre` is where the last sizing ended. If a hint was sized before the first mask is
        asked for, the hint's plan therefore takes the place of the relaxed plan below.
        """
        network = self.outer.network
        centre = self.outer.centre
        is_usable = network.ceiling > 0
        # `lexsort` sorts by its last key first. So usable sites lead, then required ones, and then
        # those to which the relaxed plan gives the largest `connected` and the most capacity.
        ranking = np.lexsort(
            (-centre.capacity, -centre.connected.round(2), ~network.required, ~is_usable)
        )
        min_count = max(self.outer.criterion.sites_needed, network.required.sum())
        max_count = min(network.most_sites, is_usable.sum())
        # The sum is rounded down, unless it is a whole number but for the solver's tolerance.
        count = int(np.clip(centre.connected.sum() + 0.01, min_count, max_count))

        for step in range(_MAX_SITE_COUNTS):
            favoured = np.isin(np.arange(len(ranking)), ranking[:count])
            yield from self._choices_like(favoured)

            if count == max_count:
                return
            if step > 0 and self.best is not None and count > np.count_nonzero(self.best.capacity):
                return  # The sites that were added last did not improve the plan.
            # Each step adds one site, and a further eighth of the count for each earlier step.
            count = min(count + 1 + step * count // 8, max_count)

    def _choices_like(self, favoured: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the `favoured` sites, or choices of as many that a local search finds, or both."""
        count = int(favoured.sum())
        if count * len(favoured) > _MAX_SWAP_PAIRS:
            yield favoured
        elif self.outer.network.must_choose_sites:
            yield from self._local_search_choices(favoured)
        else:
            # Only the thinnest links are in doubt, so the relaxed plan is a good guide.
            yield favoured
            if count <= FEW_SITES:
                yield from self._local_search_choices(favoured)

    def _local_search_choices(self, start: np.ndarray) -> Iterator[np.ndarray]:
        """Yield good choices of as many sites as the mask `start` has.

        Sizing a choice adds the points where it is worst, and so the next run can do better.
        """
        outer = self.outer
        network = outer.network
        count = int(start.sum())
        mean_capacity = outer.equal_links_on(start, self.objective).sum() / count
        capacity = np.clip(
            mean_capacity, network.min_capacity, np.maximum(network.ceiling, network.min_capacity)
        )
        local_search = IteratedLocalSearch(
            outer.criterion, network, outer.values.curves(capacity), outer.samples
        )

        start = local_search.choose(count, start)[0]
        for _ in range(_SEARCHES_PER_COUNT):
            choices = local_search.perturb_and_improve(start)
            new_choices = [sites for sites in choices[:_CHOICES_PER_SEARCH] if self._is_new(sites)]
            if not new_choices:
                return
            yield from new_choices

            if self.best is not None and np.count_nonzero(self.best.capacity) == count:
                start = self.best.capacity > 0
            else:
                start = choices[0]

    # Step 3.

    def solve_master(self) -> tuple[MasterSolution | None, float]:
        self._gaps.append(relative_gap(self.upper_bound, self.lower_bound))
        if self._has_stalled():
            return None, -np.inf
        max_nodes = min(_MAX_MILP_NODES, _MILP_NODES_EFFORT // self._sites_squared + 1)
        driver = self.outer.driver.with_search_limits(_MILP_GAP, max_nodes)
        return self.outer.master.solve_milp(driver, self.objective)

    def _has_stalled(self) -> bool:
        patience = max(_PATIENCE_EFFORT // self._sites_squared, 1)
        if self.best is None or len(self._gaps) <= patience:
            return False
        return self._gaps[-1] >= _REQUIRED_GAP_RATIO * self._gaps[-1 - patience]

    def separate(self, solution: MasterSolution) -> bool:
        chosen = solution.plan.connected > 0.5
        plan = FractionalPlan(
            connected=chosen.astype(float), capacity=solution.plan.capacity * chosen
        )
        new_cuts = self.outer.add_cuts(plan, solution, exact=True)
        is_new_choice = self._is_new(chosen)
        self._try_sites(chosen)
        return is_new_choice or new_cuts > 0
