"""A plan for an unknown waveform. No site has a value of its own, so links and spectra are found together, by `dc`.

A target is for the error bound alone, while the model counts sidelobes too. So under a target the model shares out
the cost at hand, and all links are then scaled until the target is just met.
"""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.network import Limit, make_network
from cranpos.design.problem import Problem
from cranpos.design.records import Price
from cranpos.design.verification import totals
from cranpos.errors import Interrupted, SolveError
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.objective import make_objective
from cranpos.optimize.planning.refusals import check_all_connected, check_reachable
from cranpos.optimize.planning.report import blank_report
from cranpos.optimize.planning.unknown_waveform_model import LinkModel, lower_bound
from cranpos.optimize.planning.unknown_waveform_sizing import even_on, meeting, on_links
from cranpos.optimize.solve import solve
from cranpos.output import length
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.progress import progress
from cranpos.solvers.driver import Driver

# Links that a target scales by more than this factor are solved again, so often at most.
_RESIZED, _SOLVES = 1.2, 3
# Between the equal links that are tried for a start. Their errors differ by its root, or a little more.
_STRIDE = 4.0
_EXTRA_TIME = 0.25  # Of the time limit, and on top of it, for the lower bound.


class UnknownWaveformPlanner:
    """Answers one question with `run`. Every site whose ceiling allows a link is connected."""

    def __init__(
        self, problem: Problem, solver: Any, driver: Driver, question: Mapping[str, Any]
    ) -> None:
        """`driver` is `solver`, opened with the user's settings. Its time limit is for all solves together."""
        self.asked, self.solver, self.driver = blank_report(question), solver, driver
        self.network = network = make_network(problem.scenario, problem.links)
        self.question, self.ones = make_objective(self.asked, network), 1.0 * (network.ceiling > 0)
        check_all_connected(problem, network, self.question, self.asked)
        self.problem = problem.with_capacity(self.ones)
        self.deadline = time.monotonic() + (driver.time_limit_s or np.inf)
        self.rounds = 0
        # The status and the cause, once a solve has failed.
        self.stopped: tuple[str, str] | None = None
        self.equal: list[Design] = []  # All that were found.
        self.planned: list[Design] = []

    def _solve(self, source: Any) -> Design | None:
        """By `dc`, unless a solve has failed before. One that fails gives its last feasible design, if it has any."""
        if self.stopped:
            return None
        seconds = self.driver.time_limit_s and max(self.deadline - time.monotonic(), 1e-3)
        settings: dict[str, Any] = {
            "solver_options": self.driver.options,
            "solver_log": self.driver.log,
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the model lets sites")  # Their links are variables.
            try:
                design = solve(source, "dc", self.solver, time_limit_s=seconds, **settings)
            except SolveError as error:
                design, is_late = error.design, time.monotonic() > self.deadline
                status = design.status if design else "time_limit" if is_late else "solver_error"
                self.stopped = status, f"{self.driver.name} stopped with status {status}"
        self.rounds += max(len(design.history) - 1, 0) if design else 0
        return design

    def _score(self, design: Design) -> tuple[float, float]:
        """Less is better: the error that is left over any target, and then the spending."""
        spend, _, target_m = self.question
        return max(design.worst_case_m - (target_m or 0), 0), spend.used(design.problem.capacity)

    def _improve(
        self, start: Design, step: Callable[[Design], Design | None], found: list[Design]
    ) -> None:
        """Spectra that suit one size of link do not suit another, so under a target the two are found in turn."""
        for _ in range(_SOLVES):
            if not (design := step(start)):
                return
            found.append(design)
            scaled, start = design.problem.capacity.sum() / start.problem.capacity.sum(), design
            if not self.question.target_m or 1 / _RESIZED < scaled < _RESIZED:
                return

    def _even_start(self) -> Design:
        """The even design on equal links: those of the budget, or about those that the target will take."""
        network, target_m = self.network, self.question.target_m
        if not target_m:
            return even_on(self.problem, network.stretched(self.ones, self.question.limit))
        capacity = network.within(self.ones * network.least.max() * _STRIDE)
        while (design := even_on(self.problem, capacity)).worst_case_m > _STRIDE**0.5 * target_m:
            capacity, before = network.within(self.ones * capacity.max() * _STRIDE), capacity
            if capacity.sum() < _RESIZED * before.sum():
                break
        return design

    def _with_equal_links(self, start: Design) -> Design | None:
        if not (solved := self._solve(start.scenario)):
            return None
        if self.question.target_m:
            return meeting(solved, self.network, self.ones, self.question.target_m)
        return make_design(solved.problem, solved.allocation, "plan", "feasible").knowing(
            solved.problem, solved.proof
        )

    def _with_free_links(self, start: Design) -> Design | None:
        network, (spend, budget, target_m) = self.network, self.question
        limit = spend._replace(most=budget or spend.used(start.problem.capacity))
        links = LinkModel(start, network, limit)
        if not (solved := self._solve(links.model)):
            return None
        rates = np.maximum(solved.rates, network.least) * self.ones
        design = (
            meeting(solved, network, rates, target_m)
            if target_m
            else on_links(solved, network.stretched(rates, limit))
        )
        prices = () if self.stopped else self._prices(links.savings(), design)
        return design.restated(plan=self.asked.model_copy(update={"prices": prices}))

    def _prices(self, savings: list[tuple[Limit, float]], design: Design) -> tuple[Price, ...]:
        """Under a target, what a limit saves in error is worth the budget that would save as much."""
        scale, saved = design.worst_case_m, "m"
        if self.question.target_m:
            scale, saved = (
                next((1 / part for limit, part in savings if limit.name == "budget"), 0.0),
                "cost",
            )
            savings = [(limit, part) for limit, part in savings if limit.name != "budget" and scale]
        units = {"budget": "cost"} if self.asked.budget_cost else {}
        return tuple(
            Price(
                limit=name,
                value=float(most),
                price=part * scale,
                unit=f"{saved} per {units.get(name, 'bit/s/Hz')}",
            )
            for (name, _, most, _), part in savings
        )

    @progress("Bounding the plan")
    def _lower_bound(self, near: Design, is_hurried: bool) -> float:
        """Unlimited fronthaul gives a bound on the error too, which can be the higher where signals are weak."""
        problem, seconds = self.problem, _EXTRA_TIME * (self.driver.time_limit_s or np.inf)
        bound = 0.0 if is_hurried else lower_bound(near, self.network, self.question, seconds)
        if self.question.target_m:
            return bound
        return max(
            bound,
            worst_case(problem.layout, problem.curves(problem.links.unquantized())).at_point_m,
        )

    def _answer(self, is_hurried: bool = False) -> Design:
        """The best plan at hand, with its report. Raises SolveError if that misses the target."""
        target_m, equal = self.question.target_m, min(self.equal, key=self._score)
        best = min([equal, *self.planned], key=self._score)
        bound = self._lower_bound(best, is_hurried)
        if target_m and best.worst_case_m > target_m:
            if self.stopped:
                raise SolveError(f"{self.stopped[1]}, before any plan within the limits was found.")
            verdict = f"meets a target of {length(target_m, 6)}"
            verdict = (
                verdict if bound == np.inf else f"was found that {verdict}, though one may exist"
            )
            raise SolveError(
                f"no plan within the scenario's limits {verdict}. The least error that was reached is "
                f"{length(best.worst_case_m)}. Raise the ceilings, the limits of the groups, or the target."
            )
        known = {"floor_cost" if target_m else "floor_m": bound}
        if equal.worst_case_m <= (target_m or np.inf):
            known["equal_worst_case_m"] = equal.worst_case_m
            known["equal_cost"] = self.network.cost_of(equal.problem.capacity)
        report = (best.plan or self.asked).model_copy(update=known)
        status, message = (
            "local_optimum",
            "No plan was found that beats equal links." if best is equal else None,
        )
        if self.stopped:
            status = self.stopped[0]
            message = f"{self.stopped[1]}. This is the best plan so far within the limits, not a solution."
        effort = {"solver": self.driver.label, "iterations": self.rounds}
        design = best.restated(
            plan=totals(best.restated(plan=report), report),
            status=status,
            message=message,
            **effort,
        )
        return (
            design.restated(status="optimal")
            if not self.stopped and design.gap <= design.optimal_gap
            else design
        )

    def run(self) -> Design:
        """Raises SolveError where no plan is found, or where the solver stops before one is."""
        if self.question.target_m:
            check_reachable(
                self.problem, ErrorCriterion(self.problem.layout), self.question.target_m, ""
            )
        self.equal.append(self._even_start())
        try:
            with progress("Sizing equal links"):
                self._improve(self.equal[0], self._with_equal_links, self.equal)
            if not self.stopped:
                self._improve(min(self.equal, key=self._score), self._with_free_links, self.planned)
            design = self._answer()
        except KeyboardInterrupt:
            self.stopped = "interrupted", "the search was interrupted"
            try:
                kept = self._answer(is_hurried=True)
            except SolveError as error:
                raise Interrupted(str(error), None) from None
            raise Interrupted(f"{self.stopped[1]}. The best plan so far is kept.", kept) from None
        if self.stopped:
            raise SolveError(f"{self.stopped[1]}. The best plan so far is kept.", design)
        return design
