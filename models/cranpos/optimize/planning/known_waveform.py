"""From a question to a plan: its area, its search, its real design, and its baseline."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.design.network import make_network
from cranpos.design.problem import Problem
from cranpos.errors import Interrupted, SolveError, warn
from cranpos.optimize.planning import equal
from cranpos.optimize.planning.areas import (
    best_sites_for_coverage,
    cheapest_sites_for_target,
    criterion_for_sites,
    widest_sites,
)
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.designs import design_for, meeting
from cranpos.optimize.planning.master import SearchStopped
from cranpos.optimize.planning.objective import make_objective
from cranpos.optimize.planning.outer_approximation import OuterApproximation, VerifiedPlan
from cranpos.optimize.planning.refusals import check_limits, check_reachable
from cranpos.optimize.planning.report import blank_report, prices, report
from cranpos.optimize.planning.search import (
    NoPlanFound,
    SearchResult,
    relaxation_bound,
    reported_bound,
    search,
)
from cranpos.optimize.planning.value_function import make_value_function
from cranpos.output import length
from cranpos.physics.geometry.coverage import share_of
from cranpos.physics.geometry.worst_case import WorstCase
from cranpos.progress import progress
from cranpos.solvers.driver import Driver

# Times the least capacity, where no budget says. It only sets the start and the model's units.
_TYPICAL_LINKS = 8


class KnownWaveformPlanner:
    """Answers one question with `run`. Afterwards `outer` holds the program with its cuts."""

    def __init__(self, problem: Problem, driver: Driver, question: Mapping[str, Any]) -> None:
        """`question` has the keys of a plan's report that state what is asked, such as `target_m`."""
        asked = blank_report(question)
        self.problem, self.driver, self.asked = problem, driver, asked
        self.network = network = make_network(problem.scenario, problem.links, asked.most_sites)
        self.question = make_objective(asked, network)
        check_limits(
            problem,
            network,
            self.question,
            ErrorCriterion(problem.layout, asked.outages).sites_needed,
            asked,
        )
        self.values = make_value_function(problem, network)
        # For the question as it was asked, and infinite if no plan can answer it.
        self.bound: float | None = None
        self._last: Design | None = None
        self.hint: np.ndarray | None = None  # The sites that the area was drawn for.
        self.count, self.typical = self._likely_links()
        self.goal = self._goal(for_fewer=bool(asked.coverage))
        if asked.target_m:
            check_reachable(problem, self.goal, asked.target_m, self._where)
        self.equal = self._equal()
        self.outer = self._outer_approximation()

    @property
    def _where(self) -> str:
        """A bound is for the area that a heuristic drew, if one did, and a message must say so."""
        return (
            " over the area that was chosen" if self.asked.coverage or self.hint is not None else ""
        )

    def _likely_links(self) -> tuple[int, np.ndarray]:
        """How many sites the limits allow, and about how large each link would be."""
        network, (spend, budget, _) = self.network, self.question
        cheapest = np.sort(
            (spend.weight * network.least + spend.each)[network.ceiling > 0]
        ).cumsum()
        count = min(network.most_sites, int(np.searchsorted(cheapest, budget or np.inf, "right")))
        typical = _TYPICAL_LINKS * network.least
        if budget and spend.weight.any():
            typical = network.least + (budget - cheapest[count - 1]) / count / spend.weight.mean()
        return count, np.minimum(typical, network.ceiling)

    def _goal(self, for_fewer: bool) -> ErrorCriterion:
        """Over what all sites cover or, `for_fewer`, what a quick choice of as many as are allowed covers."""
        sites, curves, asked = (
            self.network.ceiling > 0,
            self.values.curves(self.typical),
            self.asked,
        )
        choice = (
            ErrorCriterion(self.problem.layout, asked.outages),
            self.network,
            curves,
            self.count,
        )
        if asked.coverage and asked.target_m and self.network.is_choice:
            self.hint = sites = cheapest_sites_for_target(*choice, asked.coverage, asked.target_m)
        elif for_fewer and self.count < sites.sum():
            self.hint = sites = (
                best_sites_for_coverage(*choice, asked.coverage)
                if asked.coverage
                else widest_sites(*choice)
            )
        return criterion_for_sites(self.problem, curves, sites, asked.outages, asked.coverage)

    def _outer_approximation(self) -> OuterApproximation:
        start = self.equal.problem.capacity if self.equal else self.typical
        return OuterApproximation(
            self.goal,
            self.values,
            self.network,
            self.driver,
            self.question.spend,
            start,
            self._prove,
        )

    def _design(self, capacity: np.ndarray, tolerance: float | None = None) -> Design:
        asked = self.asked.model_copy(
            update={"proof_tolerance": tolerance or self.asked.proof_tolerance}
        )
        last = self._last
        if not (last and last.plan == asked and np.array_equal(last.problem.capacity, capacity)):
            self._last = last = design_for(self.problem, capacity, asked)
        return last

    def _prove(self, capacity: np.ndarray, tolerance: float) -> WorstCase:
        """Where planning counts on just what the real design has, the design's own proof serves both."""
        problem, asked = self.problem, self.asked
        if problem.links.is_linear and not (
            problem.grid or problem.layout.sight or asked.outages or asked.coverage
        ):
            return self._design(capacity, tolerance).proof
        return self.goal.prove(self.values.curves(capacity), tolerance)

    @progress("Sizing equal links")
    def _equal(self) -> Design | None:
        """The baseline: equal links to every site, if the limits allow those."""
        _, budget, target_m = self.question
        is_limited = self.network.most_sites < np.count_nonzero(self.network.ceiling)
        if is_limited or (self.goal.outages and self.network.is_choice):
            return None
        if budget:
            capacity = equal.equal_for_budget(self.network, self.question.limit)
            return None if capacity is None else self._design(capacity)

        def attempt(asked_m: float) -> tuple[Design, float] | None:
            capacity = equal.equal_for_target(self.goal, self.values, self.network, asked_m)
            design = None if capacity is None else self._design(capacity, equal.TOLERANCE)
            return (design, design.planned_m) if design else None

        assert target_m is not None
        return meeting(target_m, attempt)

    def _attempt(self, target_m: float | None) -> tuple[tuple[Design, SearchResult], float] | None:
        try:
            found = search(self.outer, self.question._replace(target_m=target_m), self.hint)
        except NoPlanFound as error:
            if self.bound is None and error.is_proven:
                self.bound = np.inf
            return None
        if self.bound is None:  # Later attempts ask for a lower target than the user did.
            self.bound = found.lower_bound
        design = self._design(found.best.capacity, found.best.tolerance)
        return (design, found._replace(lower_bound=self.bound)), design.planned_m

    def _answer(self) -> tuple[tuple[Design, SearchResult] | None, SearchResult | None]:
        """The plan that was asked for or, where a target is missed, the plan of least error."""
        if not (target_m := self.question.target_m):
            return (self._attempt(None) or [None])[0], None
        if not (answer := meeting(target_m, self._attempt)):
            with suppress(NoPlanFound):
                return None, search(self.outer, self.question._replace(target_m=None), self.hint)
        return answer, None

    def run(self) -> Design:
        """Raises SolveError where no plan is found, or where the solver stops before one is."""
        try:
            answer, least = self._answer()
            if not (answer or least or self.asked.coverage) and self.problem.layout.sight:
                whole, self.goal, self.bound = (
                    share_of(self.goal.layout),
                    self._goal(for_fewer=True),
                    None,
                )
                warn(
                    f"no choice within the limits was found that covers the {whole:.2%} of the region that all sites "
                    f"could. The plan and its lower bound are for the {share_of(self.goal.layout):.2%} that a quick "
                    "choice covers. Its hardest corners then rule: a lower coverage gives a far smaller error."
                )
                self.outer = self._outer_approximation()
                answer, least = self._answer()
        except SearchStopped as error:
            raise self._stopped(error) from None
        except KeyboardInterrupt:
            stopped = self._stopped(SearchStopped("interrupted", "the search was interrupted"))
            raise Interrupted(str(stopped), stopped.design) from None
        if answer is None:
            raise self._beyond_limits(least)
        design = self._reported(self._against_equal(answer[0]), answer[1])
        if design.gap <= design.optimal_gap:
            return design
        return design.restated(status=answer[1].stopped.status if answer[1].stopped else "feasible")

    def _best_of(self, plans: list[Design]) -> tuple[float, Design] | None:
        """The one with the least error, or the least spending, of those that answer the question; and that score."""
        (spend, _, target_m), limit = self.question, self.question.limit
        scored = [
            (spend.used(each.problem.capacity) if target_m else each.planned_m, each)
            for each in plans
            if each.planned_m <= (target_m or np.inf)
            and self.outer.master.allows(each.problem.capacity, limit)
        ]
        return min(scored, key=lambda pair: pair[0], default=None)

    def _against_equal(self, design: Design) -> Design:
        """The search counts on the best spectra at every gain. A real design serves one gain and guards against
        sidelobes, so where links are not linear, equal links or a compromise with them can turn out better."""
        if self.equal is None:
            return design
        plans, (ours, theirs) = (
            [design, self.equal],
            (each.problem.capacity for each in (design, self.equal)),
        )
        if (
            self.question.budget
            and not self.problem.links.is_linear
            and ((ours + theirs) / 2 >= self.network.least).all()
        ):
            plans.append(self._design((ours + theirs) / 2))
        best = (self._best_of(plans) or (0, design))[1]
        return (
            best.restated(message="No plan was found that beats equal links.")
            if best is self.equal
            else best
        )

    def _reported(self, design: Design, found: SearchResult) -> Design:
        told = report(design, found, self.network, self.equal)
        return design.restated(solver=self.driver.label, iterations=self.outer.rounds, plan=told)

    def _stopped(self, error: SearchStopped) -> SolveError:
        """The error holds the best plan at hand that answers the question, with the bound of the cuts so far."""
        plans = [self.equal, self._design(self.outer.last_proven)] if self.equal else []
        if self.outer.incumbent is not None:
            plans.append(self._design(self.outer.incumbent))
        if best := self._best_of(plans):
            score, last = best
            with suppress(SearchStopped, NoPlanFound):
                bound, certificate = relaxation_bound(self.outer, self.question)
                bound = reported_bound(self.outer, self.question, bound)
                last = self._reported(
                    last,
                    SearchResult(
                        VerifiedPlan(last.problem.capacity, score, 0), bound, certificate, error
                    ),
                )
                message = (
                    f"{error}. This is the best plan so far within the limits, not a solution."
                )
                last = last.restated(status=error.status, message=message)
                return SolveError(f"{error}. The best plan so far is kept.", last)
        return SolveError(f"{error}, before any plan within the limits was found.")

    def _beyond_limits(self, least: SearchResult | None) -> SolveError:
        """`least` is the plan of least error. That there is no answer is said only where a bound proves it."""
        target_m, is_proven = self.question.target_m, self.bound == np.inf
        if least is None or target_m is None:
            aim = f"meets a target of {length(target_m, 6)}" if target_m else "locates everywhere"
            if is_proven:
                return SolveError(
                    f"no plan within the limits {aim}{self._where}: too few sites can be connected"
                )
            return SolveError(
                f"no plan within the limits was found that {aim}, though one may exist. Allow more sites."
            )
        design = self._design(least.best.capacity)
        binding = [
            p.limit
            for p in sorted(
                prices(design, least, self.network, None, False), key=lambda p: -p.price
            )
        ]
        if len(design.problem.active) == self.asked.most_sites:
            binding.insert(0, f"the limit of {self.asked.most_sites} sites")
        verdict = f"meets a target of {length(target_m, 6)}{self._where}"
        # Only `least.lower_bound` allows for the error of a tabulated value function.
        if not (least.lower_bound > target_m or (is_proven and self.problem.links.is_linear)):
            verdict = f"was found that {verdict}, though one may exist"
        return SolveError(
            f"no plan within the scenario's limits {verdict}. The least error that was reached is "
            f"{length(design.planned_m)}. Raise first: {', '.join(binding[:5]) or 'the target'}."
        )
