"""The best plan: the linear relaxation first and, where it connects sites only in part, heuristics and the MILP."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from cranpos.design.gap import relative_gap
from cranpos.errors import SolveError
from cranpos.optimize.planning.local_search import FEW_SITES, IteratedLocalSearch
from cranpos.optimize.planning.master import (
    Certificate,
    FractionalPlan,
    MasterSolution,
    SearchStopped,
)
from cranpos.optimize.planning.objective import Question
from cranpos.optimize.planning.outer_approximation import OuterApproximation, VerifiedPlan
from cranpos.optimize.planning.sizing import LinkSizing
from cranpos.physics.geometry.worst_case import TOLERANCE
from cranpos.progress import progress
from cranpos.solvers.cutting_planes import CuttingPlanes

# Under the 1% at which a plan is called optimal; and a small part of that.
_WHOLE_GAP, _MILP_GAP = 0.008, 1e-3
# Effort is counted, not timed, so that a plan is the same on every machine. A MILP's cost grows fast with its sites,
# so the first of each pair is divided by the square of their number.
_MILP_ROUNDS, _MOST_NODES = 30_000, 300
# The rounds in which the gap must fall to this part of itself. Where links are at their least, the bound rises a
# whole link at a time, and on 18 sites it can stand still for more than four rounds before it does.
_PATIENCE, _PROGRESS = 3000, 0.8
_GROWTHS = 30  # Numbers of sites to try. Their steps grow, so that this many reach any number.
# For each number: local searches, and the best of each, which costs a loop of cuts to size.
_SEARCHES, _TRIED = 4, 2
_MOST_PAIRS = 8000  # Chosen times all sites. A pass of the local search scores every such swap.


class SearchResult(NamedTuple):
    best: VerifiedPlan
    bound: float  # No plan has a lower score.
    certificate: Certificate
    stopped: SearchStopped | None


class NoPlanFound(Exception):
    """No plan was found within the limits. `proven` says whether there is none."""

    def __init__(self, proven: bool) -> None:
        self.proven = proven


class _SiteSelection(CuttingPlanes[MasterSolution]):
    """Heuristics, and then the MILP, propose sites. Sizing their links gives plans and cuts."""

    def __init__(
        self,
        outer: OuterApproximation,
        question: Question,
        bound: float,
        step: Callable[[str], None],
    ) -> None:
        self.outer, self.question, self.lower_bound, self.step = outer, question, bound, step
        self.tolerance, self.size = max(_WHOLE_GAP, outer.gap), len(outer.network.cost) ** 2
        self.best: VerifiedPlan | None = None
        self.tried: set[bytes] = set()
        self.gaps: list[float] = []

    @property
    def upper_bound(self) -> float:
        return self.best.score if self.best else np.inf

    def attempt(self, chosen: np.ndarray) -> bool:
        """Size the links of these sites. False if they have been tried before."""
        if chosen.tobytes() in self.tried:
            return False
        self.tried.add(chosen.tobytes())
        if self.outer.leaves_blind(chosen):
            return True
        try:
            found = LinkSizing(
                self.outer, self.question, chosen, self.upper_bound, self.step
            ).solve()
        except SearchStopped:
            self.best = self.best or self._with_equal_links(chosen)
            raise
        if found and found.score < self.upper_bound:
            self.best, self.outer.incumbent = found, found.capacity
        return True

    def _with_equal_links(self, chosen: np.ndarray) -> VerifiedPlan | None:
        """A plan that needs no solver."""
        outer, (spend, budget, target_m) = self.outer, self.question
        for factor in [1.0] if budget else 2.0 ** np.arange(8):
            capacity = outer.network.within(factor * outer.even_split(self.question, chosen))
            with suppress(SolveError):
                worst_m = outer.prove(capacity, TOLERANCE).ceiling_m
                if worst_m <= (target_m or np.inf) and outer.master.allows(
                    capacity, self.question.limit
                ):
                    return VerifiedPlan(
                        capacity, spend.used(capacity) if target_m else worst_m, TOLERANCE
                    )
        return None

    def _searched(self, sites: np.ndarray) -> Iterator[np.ndarray]:
        """Good choices of as many as `sites`. Each attempt adds the points where it is worst, for the next search."""
        outer, network, count = self.outer, self.outer.network, int(sites.sum())
        typical = outer.even_split(self.question, sites).sum() / count
        links = np.clip(typical, network.least, np.maximum(network.ceiling, network.least))
        searcher = IteratedLocalSearch(
            outer.goal, network, outer.values.curves(links), outer.points
        )
        sites = searcher.choices(count, sites)[0]
        for _ in range(_SEARCHES):
            found = searcher.iterated(sites)
            if not (
                fresh := [chosen for chosen in found[:_TRIED] if chosen.tobytes() not in self.tried]
            ):
                return
            yield from fresh
            sites = (
                self.best.capacity > 0
                if self.best and np.count_nonzero(self.best.capacity) == count
                else found[0]
            )

    def _quick_choices(self) -> Iterator[np.ndarray]:
        """The sites that the relaxed plan leans on, and the best by swapping: as many, then more until that loses."""
        outer, network = self.outer, self.outer.network
        centre, usable = outer.centre, network.ceiling > 0
        order = np.lexsort(
            (-centre.capacity, -centre.connected.round(2), ~network.required, ~usable)
        )
        fewest, most = (
            max(outer.goal.needed, network.required.sum()),
            min(network.most_sites, usable.sum()),
        )
        count = int(np.clip(centre.connected.sum() + 0.01, fewest, most))
        for growth in range(_GROWTHS):
            leaning = np.isin(np.arange(len(order)), order[:count])
            can_search = count * len(order) <= _MOST_PAIRS and (
                network.is_choice or count <= FEW_SITES
            )
            if not (can_search and network.is_choice):
                yield leaning
            if can_search:
                yield from self._searched(leaning)
            if count == most or (
                self.best and growth and count > np.count_nonzero(self.best.capacity)
            ):
                return
            count = min(count + 1 + growth * count // 8, most)

    def solve_master(self) -> tuple[MasterSolution | None, float]:
        self.gaps.append(relative_gap(self.upper_bound, self.lower_bound))
        patience = max(_PATIENCE // self.size, 1)
        if (
            self.best
            and len(self.gaps) > patience
            and self.gaps[-1] >= _PROGRESS * self.gaps[-1 - patience]
        ):
            return None, 0.0
        driver = self.outer.driver.with_effort(
            _MILP_GAP, min(_MOST_NODES, _MILP_ROUNDS * 10 // self.size + 1)
        )
        return self.outer.master.solve_milp(driver, self.question)

    def separate(self, last: MasterSolution) -> bool:
        chosen = last.plan.connected > 0.5
        added = self.outer.cut(
            FractionalPlan(chosen * 1.0, last.plan.capacity * chosen), last, exact=True
        )
        return self.attempt(chosen) or added > 0

    def solve(self, hint: np.ndarray | None) -> None:
        for chosen in chain([] if hint is None else [hint], self._quick_choices()):
            if self.is_closed:
                return
            self.attempt(chosen)
        if self.outer.driver.takes_integers:
            self.run(max(_MILP_ROUNDS // self.size, 2))


def certified(outer: OuterApproximation, question: Question) -> tuple[float, Certificate]:
    """The lower bound of the linear relaxation, with all sites free, and its prices. Raises NoPlanFound without one."""
    outer.master.fix_sites(None)
    certificate = outer.master.certify(question)
    if certificate is None or (bound := question.score_of_optimum(certificate.optimum)) == np.inf:
        raise NoPlanFound(True)
    return bound, certificate


def search(outer: OuterApproximation, question: Question, hint: np.ndarray | None) -> SearchResult:
    """`hint`, `(sites,)`, is a choice to try first. Raises NoPlanFound or SearchStopped where no plan is found."""
    stopped = None
    with progress("Searching") as step:
        try:
            best = LinkSizing(outer, question, None, np.inf, step).solve()
        except SearchStopped as error:
            if not outer.network.is_choice:
                raise
            best, stopped = None, error  # A quick choice of sites is still worth having.
        bound, certificate = certified(outer, question)
        if best is None:
            selection = _SiteSelection(outer, question, bound, step)
            try:
                selection.solve(hint)
            except SearchStopped as error:
                stopped = error
            if selection.best is None:
                raise stopped or NoPlanFound(selection.lower_bound == np.inf)
            best, bound = selection.best, selection.lower_bound
            outer.master.fix_sites(best.capacity > 0)
            certificate = outer.master.certify(question) or certificate
    return SearchResult(
        best, bound / outer.values.slack[bool(question.target_m)], certificate, stopped
    )
