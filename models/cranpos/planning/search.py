"""The best plan: the relaxed program first and, where it connects sites only in part, the mixed-integer one."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from cranpos.errors import SolveError
from cranpos.geometry.worst_case import TOLERANCE
from cranpos.planning.local_search import IteratedLocalSearch
from cranpos.planning.outer_approximation import OuterApproximation, Proven, Question, error_of
from cranpos.planning.relaxation import Certificate, Mix, Stopped
from cranpos.progress import progress

_WHOLE_GAP = 0.008
# Effort is counted, not timed, so that a plan is the same on every machine.
_CHOICES, _NODES = 30_000, 300  # The first is shared out by the square of the number of sites.
_PATIENCE, _PROGRESS = 1500, 0.8  # Shared out likewise: the rounds in which the gap must fall to this part of itself.
_GROWTHS, _SEARCHES, _TRIED, _MOST_PAIRS, _FEW_SITES = 30, 4, 2, 8000, 24


class Found(NamedTuple):
    best: Proven
    bound: float  # On the score of any plan.
    certificate: Certificate
    stopped: Stopped | None


class Unreachable(Exception):
    """No plan was found within the limits. `proven` says whether there is none."""

    def __init__(self, proven: bool) -> None:
        self.proven = proven


class _SiteSelection:
    def __init__(
        self, outer: OuterApproximation, question: Question, bound: float, step: Callable[[str], None]
    ) -> None:
        self.outer, self.question, self.bound, self.step = outer, question, bound, step
        self.best: Proven | None = None
        self.tried: set[bytes] = set()

    @property
    def is_done(self) -> bool:
        return (self.best.score if self.best else np.inf) <= self.bound * (1 + max(_WHOLE_GAP, self.outer.gap))

    def attempt(self, chosen: np.ndarray) -> None:
        self.tried.add(chosen.tobytes())
        if self.outer.leaves_blind(chosen):
            return
        try:
            found = self.outer.settle(self.question, chosen, self.best.score if self.best else 1e100, self.step)[0]
        except Stopped:
            self.best = self.best or self._with_equal_links(chosen)
            raise
        if found and (self.best is None or found.score < self.best.score):
            self.best = found

    def _with_equal_links(self, chosen: np.ndarray) -> Proven | None:
        """A plan that needs no solver."""
        outer, (spend, budget, target_m) = self.outer, self.question
        for factor in [1.0] if budget else 2.0 ** np.arange(8):
            capacity = outer.network.within(factor * outer.even_split(self.question, chosen))
            with suppress(SolveError):
                worst_m = outer.prove(capacity, TOLERANCE).ceiling_m
                if worst_m <= (target_m or np.inf) and outer.network.allows(
                    capacity, spend._replace(most=budget or np.inf)
                ):
                    return Proven(capacity, spend.used(capacity) if target_m else worst_m, TOLERANCE)
        return None

    def _searched(self, sites: np.ndarray) -> Iterator[np.ndarray]:
        """Good choices of as many as `sites`. Each attempt adds the points where it is worst, for the next search."""
        outer, network, count = self.outer, self.outer.network, int(sites.sum())
        typical = outer.even_split(self.question, sites).sum() / count
        links = np.clip(typical, network.least, np.maximum(network.ceiling, network.least))
        searcher = IteratedLocalSearch(outer.goal, network, outer.values.curves(links), outer.points)
        sites = searcher.choices(count, sites)[0]
        for _ in range(_SEARCHES):
            found = searcher.iterated(sites)
            if not (fresh := [chosen for chosen in found[:_TRIED] if chosen.tobytes() not in self.tried]):
                return
            yield from fresh
            sites = self.best.capacity > 0 if self.best and np.count_nonzero(self.best.capacity) == count else found[0]

    def _quick_choices(self) -> Iterator[np.ndarray]:
        """The sites that the relaxed plan leans on, and the best by swapping: as many, then more until that loses."""
        outer, network = self.outer, self.outer.network
        centre, usable = outer.centre, network.ceiling > 0
        order = np.lexsort((-centre.capacity, -centre.connected.round(2), ~network.required, ~usable))
        fewest, most = max(outer.goal.needed, network.required.sum()), min(network.most_sites, usable.sum())
        count = int(np.clip(centre.connected.sum() + 0.01, fewest, most))
        for growth in range(_GROWTHS):
            leaning = np.isin(np.arange(len(order)), order[:count])
            can_search = count * len(order) <= _MOST_PAIRS and (network.is_choice or count <= _FEW_SITES)
            if not (can_search and network.is_choice):
                yield leaning
            if can_search:
                yield from self._searched(leaning)
            if count == most or (self.best and growth and count > np.count_nonzero(self.best.capacity)):
                return
            count = min(count + 1 + growth * count // 8, most)

    def run(self, hint: np.ndarray | None) -> None:
        outer, question, driver = self.outer, self.question, self.outer.driver
        for chosen in chain([] if hint is None else [hint], self._quick_choices()):
            if self.is_done:
                return
            if chosen.tobytes() not in self.tried:
                self.attempt(chosen)
        gaps, patience = list[float](), max(_PATIENCE // len(outer.network.cost) ** 2, 1)
        if "highs" in driver.name:
            nodes = min(_NODES, _CHOICES * 10 // len(outer.network.cost) ** 2 + 1)
            driver = replace(driver, options={"mip_max_nodes": nodes, "mip_rel_gap": 1e-3, **driver.options})
        for _ in range(max(_CHOICES // len(outer.network.cost) ** 2, 2) * driver.takes_integers):
            gaps.append((self.best.score if self.best else 1e100) / max(self.bound, 1e-100) - 1)
            if self.is_done or (self.best and len(gaps) > patience and gaps[-1] > _PROGRESS * gaps[-1 - patience]):
                return
            solution, bound = outer.relaxation.choose(driver, question.budget, question.precision)
            if bound is not None:
                self.bound = max(self.bound, bound if question.target_m else error_of(bound))
            if solution is None or self.is_done:
                return
            chosen = solution.mix.connected > 0.5
            added = outer.cut(Mix(chosen * 1.0, solution.mix.capacity * chosen), solution, exact=True)
            if chosen.tobytes() not in self.tried:
                self.attempt(chosen)
            elif not added:
                return


def search(outer: OuterApproximation, question: Question, hint: np.ndarray | None) -> Found:
    """`hint`, `(sites,)`, is a choice to try first."""
    relaxation, stopped = outer.relaxation, None
    with progress("Planning") as step:
        try:
            best, bound = outer.settle(question, None, 1e100, step)
        except Stopped:
            if not outer.network.is_choice:
                raise
            best, bound = None, 0.0  # A quick choice of sites is still worth having.
        certificate = relaxation.certify(question.budget, question.precision)
        if certificate is None or bound >= 1e99:
            raise Unreachable(True)
        bound = certificate.value if question.target_m else error_of(certificate.value)
        if best is None:
            selection = _SiteSelection(outer, question, bound, step)
            try:
                selection.run(hint)
            except Stopped as error:
                if selection.best is None:
                    raise
                stopped = error
            if selection.best is None:
                raise Unreachable(selection.bound >= 1e99)
            best, bound = selection.best, selection.bound
            relaxation.allow(best.capacity > 0)
            certificate = relaxation.certify(question.budget, question.precision) or certificate
    return Found(best, bound / outer.values.slack[bool(question.target_m)], certificate, stopped)
