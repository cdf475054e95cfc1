"""What every planner does around its own search.

A planner turns a request into a design with a report. The searches differ between the problem
classes. This base class holds the rest: ranking plans, keeping the best plan so far when the solver
or the user stops the search, and the messages for those outcomes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from cranpos.design.design import Design
from cranpos.design.network import make_network
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport
from cranpos.errors import Interrupted, SolveError
from cranpos.optimize.planning.master import SearchStopped
from cranpos.optimize.planning.objective import make_objective
from cranpos.output import format_length
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.driver import Driver

#: The message of a plan that is the same as its baseline.
EQUAL_LINKS_ARE_BEST = "No plan was found that beats equal links."


class SolverSettings(NamedTuple):
    """The solver that the user asked for. The time limit is for all of its solves together."""

    solver: Any = "highs"  # A name, a path or a Pyomo solver.
    options: Mapping[str, Any] | None = None
    time_limit_s: float | None = None
    log: bool = False

    def open(self, linear: bool) -> Driver:
        """Return the driver, after checking that the solver takes a `linear` or nonlinear model."""
        return open_solver(self.solver, self.options, self.time_limit_s, self.log, linear=linear)


class Planner(ABC):
    """Answers one request with `run`.

    The constructor refuses a request that no plan can answer, and prepares the search.
    """

    def __init__(self, problem: Problem, request: PlanReport, settings: SolverSettings) -> None:
        self.problem = problem
        self.request = request
        self.driver = self._open_solver(settings)
        self.network = make_network(problem.scenario, problem.links, request.most_sites)
        self.objective = make_objective(request, self.network)

    @abstractmethod
    def _open_solver(self, settings: SolverSettings) -> Driver:
        """Return the driver for this planner's model."""

    @abstractmethod
    def _find_plan(self) -> Design:
        """Return the plan with its report. Raise SearchStopped if the search ends too early."""

    @abstractmethod
    def _best_so_far(self, stop: SearchStopped) -> Design | None:
        """Return the best plan at hand that answers the request, with its report, or None."""

    def run(self) -> Design:
        """Return the plan.

        Raises SolveError if there is none or if the solver stops early, and Interrupted at Ctrl-C.
        After an early stop, the error holds the best plan so far.
        """
        try:
            return self._find_plan_or_fail()
        except KeyboardInterrupt:
            error = self._error_for(SearchStopped("interrupted", "the search was interrupted"))
            raise Interrupted(str(error), error.design) from None

    def _find_plan_or_fail(self) -> Design:
        try:
            return self._find_plan()
        except SearchStopped as stop:
            raise self._error_for(stop) from stop

    def _error_for(self, stop: SearchStopped) -> SolveError:
        best = self._best_so_far(stop)
        if best is None:
            return SolveError(f"{stop}, before any plan within the limits was found.")
        message = f"{stop}. This is the best plan so far within the limits, not a solution."
        best = best.with_changes(status=stop.status, message=message)
        return SolveError(f"{stop}. The best plan so far is kept.", best)

    def _best_of(self, designs: Iterable[Design]) -> Design:
        """Return the design whose error is smallest. Ties go to the one that spends less.

        With a target, only the excess over it counts, so the cheapest design that meets it wins.
        """
        target_m = self.objective.target_m

        def rank(design: Design) -> tuple[float, float]:
            excess_m = design.planned_error_m
            if target_m is not None:
                excess_m = max(design.planned_error_m - target_m, 0)
            return excess_m, self.objective.spend.usage(design.problem.capacity)

        return min(designs, key=rank)

    def _target_missed(
        self, closest: Design, is_proven: bool, advice: str, area_note: str = ""
    ) -> SolveError:
        """Return the error for a target that was not met. It says "no plan" only if `is_proven`."""
        assert self.objective.target_m is not None
        verdict = f"meets a target of {format_length(self.objective.target_m, 6)}{area_note}"
        if not is_proven:
            verdict = f"was found that {verdict}, though one may exist"
        return SolveError(
            f"no plan within the scenario's limits {verdict}. "
            f"The least error that was reached is {format_length(closest.planned_error_m)}. "
            f"{advice}"
        )
