"""The planner for an unknown waveform, where only pairs of sites have information.

No site has a value function of its own, so the planning MILP does not apply. Every site whose
ceiling allows a link is connected, and links and spectra are found together by `dc`:

1. Start from the even design on equal links.
2. Solve for the spectra on equal links. That is the baseline.
3. Solve again, with the capacities as variables too (unknown_waveform_model.py).

A target is for the error bound alone, while the model counts sidelobes too. So with a target the
model shares out the spending at hand, and all links are then scaled until the target is just met.

`dc` is the difference-of-convex method of `solve`. The even design is the baseline in which a site
sends the same share of every bin.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from cranpos.design.design import Design, make_design
from cranpos.design.network import Limit
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport, Price
from cranpos.errors import CapacityRaisedWarning, SolveError
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.master import SearchStopped
from cranpos.optimize.planning.planner import EQUAL_LINKS_ARE_BEST, Planner, SolverSettings
from cranpos.optimize.planning.refusals import check_all_connected, check_reachable
from cranpos.optimize.planning.report import complete_report
from cranpos.optimize.planning.unknown_waveform_model import LinkModel, lower_bound
from cranpos.optimize.planning.unknown_waveform_sizing import resize, resize_for_target
from cranpos.optimize.solve import solve
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.progress import progress
from cranpos.scenario.schema import Scenario
from cranpos.solvers.driver import Driver

# If meeting a target scales the links by more than this factor, their spectra are solved again.
_SIGNIFICANT_RESIZING = 1.2
# Solving and resizing alternate at most this often. Each solve gives a valid plan, so the limit
# costs only some of the saving.
_MAX_SOLVES = 3
# The ratio between the equal links that are tried as the start for a target. Their errors differ
# by its square root, or a little more.
_START_RATIO = 4.0
# The start stops growing once the limits let its total capacity grow by less than this factor.
_MIN_START_GROWTH = 1.2
# The lower bound may take this share of the time limit, on top of that limit.
_BOUND_TIME_SHARE = 0.25
# `solve` refuses a time limit of 0, so a solve that starts too late gets this one.
_MIN_TIME_LIMIT_S = 1e-3


class UnknownWaveformPlanner(Planner):
    """Plans by successive convex approximation, which finds a local optimum."""

    def __init__(self, problem: Problem, request: PlanReport, settings: SolverSettings) -> None:
        if settings.solver == "highs":  # The default of `plan` solves only linear models.
            settings = settings._replace(solver="ipopt")
        super().__init__(problem, request, settings)
        check_all_connected(problem, self.network, request)

        # 1 bit/s/Hz at every site that can have a link. Equal links are multiples of this.
        self._unit_links = (self.network.ceiling > 0).astype(float)
        self.problem = problem.with_capacity(self._unit_links)
        self._solver = settings.solver
        self._time_limit_s = np.inf if settings.time_limit_s is None else settings.time_limit_s
        self._deadline = time.monotonic() + self._time_limit_s
        self._rounds = 0
        self._stopped: SearchStopped | None = None  # Why a solve failed, once one has.

        if request.target_m:
            check_reachable(self.problem, ErrorCriterion(self.problem.layout), request.target_m)
        # All designs so far, on equal links and on links that the model has sized.
        self._equal_designs = [self._even_start()]
        self._sized_designs: list[Design] = []

    def _open_solver(self, settings: SolverSettings) -> Driver:
        return settings.open(linear=False)

    # The search.

    def _find_plan(self) -> Design:
        with progress("Sizing equal links"):
            self._improve(self._equal_designs[0], self._solve_on_equal_links, self._equal_designs)
        self._improve(self._best_equal(), self._solve_with_free_links, self._sized_designs)

        best = self._best_design()
        bound = self._lower_bound(best)
        if not self.objective.is_met_by(best.worst_case_m):
            advice = "Raise the ceilings, the limits of the groups, or the target."
            raise self._target_missed(best, is_proven=bound == np.inf, advice=advice)

        message = EQUAL_LINKS_ARE_BEST if best is self._best_equal() else None
        design = self._with_report(best, bound)
        status = "optimal" if design.gap <= design.optimal_gap else "local_optimum"
        return design.with_changes(status=status, message=message)

    def _even_start(self) -> Design:
        """Return the even design on the equal links of the budget, or about those of the target."""
        network = self.network
        target_m = self.objective.target_m
        if target_m is None:
            return self._even_design(
                network.scale_to_budget(self._unit_links, self.objective.limit)
            )

        capacity = network.clip_to_limits(
            self._unit_links * network.min_capacity.max() * _START_RATIO
        )
        design = self._even_design(capacity)
        while design.worst_case_m > _START_RATIO**0.5 * target_m:
            larger = network.clip_to_limits(self._unit_links * capacity.max() * _START_RATIO)
            if larger.sum() < _MIN_START_GROWTH * capacity.sum():
                break  # The ceilings and the groups allow little more.
            capacity = larger
            design = self._even_design(capacity)
        return design

    def _even_design(self, capacity: np.ndarray) -> Design:
        problem = self.problem.with_capacity(capacity)
        return make_design(problem, problem.even(), "plan", "feasible")

    def _improve(
        self, start: Design, step: Callable[[Design], Design | None], designs: list[Design]
    ) -> None:
        """Apply `step` to `start`, and append the result to `designs`.

        Spectra that suit one size of link do not suit another. So if meeting a target has resized
        the links, the step is repeated from its result. Raises SearchStopped if a solve fails.
        """
        for _ in range(_MAX_SOLVES):
            design = step(start)
            if design is not None:
                designs.append(design)
            if self._stopped is not None:
                raise self._stopped
            assert design is not None

            resizing = design.problem.capacity.sum() / start.problem.capacity.sum()
            is_about_same_size = 1 / _SIGNIFICANT_RESIZING < resizing < _SIGNIFICANT_RESIZING
            if self.objective.target_m is None or is_about_same_size:
                return
            start = design

    def _solve_on_equal_links(self, start: Design) -> Design | None:
        solved = self._solve(start.scenario)
        if solved is None:
            return None
        if self.objective.target_m:
            return resize_for_target(
                solved, self.network, self._unit_links, self.objective.target_m
            )
        design = make_design(solved.problem, solved.allocation, "plan", "feasible")
        return design.with_known_figures(solved.problem, solved.worst_case_bound)

    def _solve_with_free_links(self, start: Design) -> Design | None:
        budget = self.objective.limit
        if self.objective.target_m:
            budget = budget._replace(maximum=budget.usage(start.problem.capacity))
        link_model = LinkModel(start, self.network, budget)
        solved = self._solve(link_model.model)
        if solved is None:
            return None

        rates = np.maximum(solved.rates, self.network.min_capacity) * self._unit_links
        if self.objective.target_m:
            design = resize_for_target(solved, self.network, rates, self.objective.target_m)
        else:
            design = resize(solved, self.network.scale_to_budget(rates, budget))

        if self._stopped is not None:
            return design  # A solve that failed has no duals.
        prices = self._prices(link_model.savings(), design)
        return design.with_changes(plan=self.request.model_copy(update={"prices": tuple(prices)}))

    def _solve(self, source: Scenario | pyo.ConcreteModel) -> Design | None:
        """Solve by `dc`, and return the design.

        If the solve fails, the cause is stored in `_stopped`, for `_improve` to raise. The result
        is then the last feasible design, or None.
        """
        time_left_s = None
        if self._time_limit_s < np.inf:
            time_left_s = max(self._deadline - time.monotonic(), _MIN_TIME_LIMIT_S)

        design: Design | None
        with warnings.catch_warnings():
            # The capacities are variables here, so a raised capacity needs no warning.
            warnings.simplefilter("ignore", CapacityRaisedWarning)
            try:
                design = solve(
                    source,
                    "dc",
                    self._solver,
                    time_limit_s=time_left_s,
                    solver_options=self.driver.options,
                    solver_log=self.driver.log,
                )
            except SolveError as error:
                design = error.design
                self._stopped = self._stopped_by(error)

        if design is not None:
            self._rounds += max(len(design.history) - 1, 0)  # The first entry is the start.
        return design

    def _stopped_by(self, error: SolveError) -> SearchStopped:
        if error.design is not None:
            status = error.design.status
        elif time.monotonic() > self._deadline:
            status = "time_limit"
        else:
            status = "solver_error"
        stop = SearchStopped(status, f"{self.driver.name} stopped with status {status}")
        stop.__cause__ = error
        return stop

    # The outcome.

    def _best_equal(self) -> Design:
        return self._best_of(self._equal_designs)

    def _best_design(self) -> Design:
        return self._best_of([self._best_equal(), *self._sized_designs])

    def _best_so_far(self, stop: SearchStopped) -> Design | None:
        best = self._best_design()
        if not self.objective.is_met_by(best.worst_case_m):
            return None
        # After Ctrl-C, the user is not kept waiting for the relaxation.
        bound = self._lower_bound(best, solve_relaxation=stop.status != "interrupted")
        return self._with_report(best, bound)

    @progress("Bounding the plan")
    def _lower_bound(self, best: Design, solve_relaxation: bool = True) -> float:
        """Return a lower bound on the cost if there is a target, and else on the error."""
        bound = 0.0
        if solve_relaxation:
            seconds = _BOUND_TIME_SHARE * self._time_limit_s
            bound = lower_bound(best, self.network, self.objective, seconds)
        if self.objective.target_m:
            return bound

        # Unlimited fronthaul bounds the error too, and more tightly where signals are weak.
        unquantized = self.problem.curves(self.problem.links.unquantized())
        return max(bound, worst_case(self.problem.layout, unquantized).error_at_point_m)

    def _with_report(self, design: Design, bound: float) -> Design:
        if design.plan is None:
            design = design.with_changes(plan=self.request)
        assert design.plan is not None

        equal = self._best_equal()
        baseline = equal if self.objective.is_met_by(equal.worst_case_m) else None
        report = complete_report(design, self.network, bound, baseline, list(design.plan.prices))
        return design.with_changes(solver=self.driver.label, iterations=self._rounds, plan=report)

    def _prices(self, savings: list[tuple[Limit, float]], design: Design) -> list[Price]:
        """Return the prices of the limits that bind.

        `savings` has each such limit, with the share of the error that one unit more of it saves.
        """
        if not self.objective.target_m:
            budget_unit = "cost" if self.request.budget_cost else "bit/s/Hz"
            prices = []
            for limit, saving in savings:
                unit = budget_unit if limit.name == "budget" else "bit/s/Hz"
                prices.append(_price(limit, saving * design.worst_case_m, f"m per {unit}"))
            return prices

        # With a target, what a limit saves in error is worth the budget that would save as much.
        budget_savings = [saving for limit, saving in savings if limit.name == "budget"]
        if not budget_savings:
            return []
        cost_per_saving = 1 / budget_savings[0]
        return [
            _price(limit, saving * cost_per_saving, "cost per bit/s/Hz")
            for limit, saving in savings
            if limit.name != "budget"
        ]


def _price(limit: Limit, price: float, unit: str) -> Price:
    return Price(limit=limit.name, value=float(limit.maximum), price=price, unit=unit)
