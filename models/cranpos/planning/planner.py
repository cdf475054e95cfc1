"""From a question to a plan: its area, its search, its real design, and its baseline."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.design.network import Limit, make_network
from cranpos.design.problem import Problem
from cranpos.errors import SolveError, warn
from cranpos.geometry.coverage import share_of
from cranpos.geometry.worst_case import WorstCase
from cranpos.planning import equal
from cranpos.planning.areas import cheapest_for, goal_for, quick_choice
from cranpos.planning.designs import design_for, meeting
from cranpos.planning.goal import Goal
from cranpos.planning.outer_approximation import OuterApproximation, Question
from cranpos.planning.refusals import check_limits, check_reachable
from cranpos.planning.relaxation import Stopped
from cranpos.planning.report import blank_report, prices, report
from cranpos.planning.search import Found, Unreachable, search
from cranpos.planning.value_function import make_value_function
from cranpos.solvers.driver import Driver

_TYPICAL_LINKS = 8  # Times the least capacity, where no budget says how large links will be.


class Planner:
    def __init__(self, problem: Problem, driver: Driver, asked: Mapping[str, Any]) -> None:
        """`asked` has the keys of a plan's report that make its question."""
        self.problem, self.driver, self.terms = problem, driver, blank_report(asked)
        terms = self.terms
        self.network = network = make_network(problem.scenario, problem.links, terms.most_sites)
        by_cost = Limit("budget", network.cost, np.inf, network.site_cost)
        spend = by_cost if terms.budget_bps_hz is None else Limit("budget", np.ones_like(network.cost), np.inf)
        self.question = Question(spend, terms.budget_bps_hz or terms.budget_cost, terms.target_m)
        check_limits(problem, network, self.question, Goal(problem.layout, terms.outages).needed)
        self.values = make_value_function(problem, network)
        self.first: float | None = None
        self._last: Design | None = None
        self.hint: np.ndarray | None = None  # The sites that the area was drawn for.
        self.count, self.typical = self._likely_links()
        self.goal = self._goal(for_fewer=bool(terms.coverage))
        if terms.target_m:
            check_reachable(problem, self.goal, terms.target_m)
        self.equal = self._equal()
        self.outer = self._outer_approximation()

    def _likely_links(self) -> tuple[int, np.ndarray]:
        """How many sites the limits allow, and about how large each link would be."""
        network, (spend, budget, _) = self.network, self.question
        cheapest = np.sort((spend.weight * network.least + spend.each)[network.ceiling > 0]).cumsum()
        count = min(network.most_sites, int(np.searchsorted(cheapest, budget or np.inf, "right")))
        typical = _TYPICAL_LINKS * network.least
        if budget and spend.weight.any():
            typical = network.least + (budget - cheapest[count - 1]) / count / spend.weight.mean()
        return count, np.minimum(typical, network.ceiling)

    def _goal(self, for_fewer: bool) -> Goal:
        """Over what all sites cover or, `for_fewer`, what a quick choice of as many as are allowed covers."""
        sites, curves, terms = self.network.ceiling > 0, self.values.curves(self.typical), self.terms
        if terms.coverage and terms.target_m and self.network.is_choice:
            whole = Goal(self.problem.layout, terms.outages)
            self.hint = sites = cheapest_for(whole, self.network, curves, self.count, terms.coverage, terms.target_m)
        elif for_fewer and self.count < sites.sum():
            self.hint = sites = quick_choice(
                Goal(self.problem.layout, terms.outages), self.network, curves, self.count, terms.coverage
            )
        return goal_for(self.problem, curves, sites, terms.outages, terms.coverage)

    def _outer_approximation(self) -> OuterApproximation:
        start = self.equal.problem.capacity if self.equal else self.typical
        return OuterApproximation(
            self.goal, self.values, self.network, self.driver, self.question.spend, start, self._prove
        )

    def _design(self, capacity: np.ndarray, tolerance: float | None = None) -> Design:
        terms = self.terms.model_copy(update={"proof_tolerance": tolerance or self.terms.proof_tolerance})
        last = self._last
        if not (last and last.plan == terms and np.array_equal(last.problem.capacity, capacity)):
            self._last = last = design_for(self.problem, capacity, terms)
        return last

    def _prove(self, capacity: np.ndarray, tolerance: float) -> WorstCase:
        """Where planning counts on just what the real design has, the design's own proof serves both."""
        problem, terms = self.problem, self.terms
        if problem.links.is_linear and not (problem.grid or problem.layout.sight or terms.outages or terms.coverage):
            return self._design(capacity, tolerance).proof
        return self.goal.prove(self.values.curves(capacity), tolerance)

    def _equal(self) -> Design | None:
        spend, budget, target_m = self.question
        if self.network.most_sites < np.count_nonzero(self.network.ceiling) or (
            self.goal.outages and self.network.is_choice
        ):
            return None
        if budget:
            capacity = equal.equal_for_budget(self.network, spend._replace(most=budget))
            return None if capacity is None else self._design(capacity)

        def attempt(asked_m: float) -> tuple[Design, float] | None:
            capacity = equal.equal_for_target(self.goal, self.values, self.network, asked_m)
            design = None if capacity is None else self._design(capacity, equal.TOLERANCE)
            return (design, design.planned_m) if design else None

        assert target_m is not None
        return meeting(target_m, attempt)

    def _attempt(self, target_m: float | None) -> tuple[tuple[Design, Found], float] | None:
        try:
            found = search(self.outer, self.question._replace(target_m=target_m), self.hint)
        except Unreachable:
            return None
        if self.first is None:  # Only this floor is for the question that was asked.
            self.first = found.bound
        design = self._design(found.best.capacity, found.best.tolerance)
        return (design, found._replace(bound=self.first)), design.planned_m

    def _answer(self) -> tuple[Design, Found] | None:
        target_m = self.question.target_m
        return meeting(target_m, self._attempt) if target_m else (self._attempt(None) or [None])[0]

    def _least_error(self) -> Found | None:
        if self.question.target_m:
            with suppress(Unreachable):
                return search(self.outer, self.question._replace(target_m=None), self.hint)
        return None

    def run(self) -> Design:
        try:
            answer = self._answer()
            least = None if answer else self._least_error()
            if not (answer or least or self.terms.coverage) and self.problem.layout.sight:
                whole, self.goal, self.first = share_of(self.goal.layout), self._goal(for_fewer=True), None
                warn(
                    f"no choice within the limits was found that covers the {whole:.2%} of the region that all sites "
                    f"could. The plan and its floor are for the {share_of(self.goal.layout):.2%} that a quick "
                    "choice covers. Its hardest corners then rule: a lower coverage gives a far smaller error."
                )
                self.outer = self._outer_approximation()
                answer = self._answer()
                least = None if answer else self._least_error()
        except Stopped as error:
            raise self._stopped(error) from None
        if answer is None:
            raise self._beyond_limits(least)
        design, found = answer
        told = report(design, found, self.network, self.equal)
        design = design.restated(solver=self.driver.label, iterations=self.outer.rounds, plan=told)
        if design.gap <= design.optimal_gap:
            return design
        return design.restated(status=found.stopped.status if found.stopped else "feasible")

    def _stopped(self, error: Stopped) -> SolveError:
        if not self.equal:
            return SolveError(f"{error}, before any plan within the limits was found.")
        message = (
            f"{error}. This is the last design within the limits, not a solution. Its gap is for its own capacities."
        )
        last = self._design(self.outer.latest).restated(
            status=error.status, solver=self.driver.label, message=message, plan=None
        )
        return SolveError(f"{error}. The last design within the limits is kept.", last)

    def _beyond_limits(self, found: Found | None) -> SolveError:
        if found is None:
            return SolveError(
                "no plan within the limits can locate in all of the region: too few sites can be connected"
            )
        design = self._design(found.best.capacity)
        binding = [p.limit for p in sorted(prices(design, found, self.network, None, False), key=lambda p: -p.price)]
        if len(design.problem.active) == self.terms.most_sites:
            binding.insert(0, f"the limit of {self.terms.most_sites} sites")
        return SolveError(
            f"no plan within the scenario's limits meets a target of {self.question.target_m:g} m. The least error "
            "that "
            f"they allow is about {design.planned_m:.3g} m. Raise first: {', '.join(binding[:5]) or 'the target'}."
        )
