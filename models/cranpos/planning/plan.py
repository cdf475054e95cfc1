"""`plan`: the best split of a budget, or the least fronthaul for a target."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.design.design import Design
from cranpos.design.network import Limit, make_network
from cranpos.design.problem import Problem
from cranpos.errors import InputError, SolveError, require_positive
from cranpos.geometry.worst_case import worst_case
from cranpos.planning import equal
from cranpos.planning.cuts import Cutter, Question
from cranpos.planning.designs import design_for, meeting
from cranpos.planning.goal import Goal
from cranpos.planning.relaxation import Stopped
from cranpos.planning.report import prices, report
from cranpos.planning.returns import make_returns
from cranpos.planning.search import Found, Unreachable, search
from cranpos.scenario import quantities
from cranpos.scenario.load import ScenarioLike, load_scenario
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.driver import Driver
from cranpos.solvers.turns import turn


@turn()
def plan(
    scenario: ScenarioLike,
    *,
    budget_bps_hz: float | None = None,
    budget_mbps: float | None = None,
    budget_cost: float | None = None,
    target_m: float | None = None,
    solver: Any = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    solver_log: bool = False,
) -> Design:
    """Choose every link's capacity and spectrum, for one budget or one target. `design.plan` holds the proof."""
    asked = {
        "budget_bps_hz": budget_bps_hz,
        "budget_mbps": budget_mbps,
        "budget_cost": budget_cost,
        "target_m": target_m,
    }
    given = {key: value for key, value in asked.items() if value is not None}
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(asked)}")
    require_positive(*next(iter(given.items())))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*its capacities are not used")  # A plan has no use for any.
        problem = Problem(load_scenario(scenario, {"fronthaul.capacity_bps_hz": 1.0}))
    if len(problem.capacity) > limits.PLAN_SITES:
        raise InputError(
            f"{len(problem.capacity):,} sites is past the limit of {limits.PLAN_SITES} for a plan. Split the area."
        )
    driver = open_solver(solver, solver_options, time_limit_s, solver_log, linear=True)
    if budget_mbps is not None:
        budget_bps_hz = budget_mbps / quantities.mbps_per_bps_hz(problem.scenario)
    if target_m is not None:
        _check_reachable(problem, target_m)
    return _Planner(problem, driver, budget_bps_hz, budget_cost, target_m).run()


class _Planner:
    def __init__(
        self,
        problem: Problem,
        driver: Driver,
        budget_bps_hz: float | None,
        budget_cost: float | None,
        target_m: float | None,
    ) -> None:
        self.problem, self.driver, self.by_cost = problem, driver, budget_bps_hz is None
        self.network = network = make_network(problem.scenario, problem.links)
        spend = network.cost if self.by_cost else np.ones_like(network.cost)
        self.question = Question(spend, budget_bps_hz or budget_cost, target_m)
        self._check_affordable()
        self.goal, self.returns = Goal(problem.layout), make_returns(problem, network)
        self.equal = self._equal()
        start = self.equal.problem.capacity if self.equal else network.ceiling if target_m else network.least
        self.cutter = Cutter(self.goal, self.returns, network, driver, spend, network.within(start))
        self.first: Found | None = None

    def _check_affordable(self) -> None:
        network, (spend, budget, _) = self.network, self.question
        needed, usable = 3, network.ceiling > 0
        frame = f"{network.least.min():.3g} bit/s/Hz, the thinnest link whose frames hold enough tones"
        if usable.sum() < needed:
            raise SolveError(f"the scenario's ceilings and groups leave only {usable.sum()} sites with {frame}")
        if budget and (least := np.sort((spend * network.least)[usable])[:needed].sum()) > budget:
            raise InputError(
                f"the budget of {budget:g} is too small: {needed} links take at least {least:.3g}, since each needs "
                f"{frame}. Raise the budget, or signal.duration_s."
            )

    def _equal(self) -> Design | None:
        spend, budget, target_m = self.question
        if budget:
            capacity = equal.equal_for_budget(self.network, Limit("budget", spend, budget))
            return None if capacity is None else design_for(self.problem, capacity)

        def attempt(asked_m: float) -> tuple[Design, float] | None:
            capacity = equal.equal_for_target(self.goal, self.returns, self.network, asked_m)
            design = None if capacity is None else design_for(self.problem, capacity, equal.TOLERANCE)
            return (design, design.worst_case_m) if design else None

        assert target_m is not None
        return meeting(target_m, attempt)

    def _attempt(self, target_m: float | None) -> tuple[tuple[Design, Found], float] | None:
        try:
            found = search(self.cutter, self.question._replace(target_m=target_m))
        except Unreachable:
            return None
        self.first = self.first or found  # Only its floor is for the question that was asked.
        design = design_for(self.problem, found.best.capacity, found.best.tolerance)
        return (design, found._replace(floor=self.first.floor)), design.worst_case_m

    def run(self) -> Design:
        target_m = self.question.target_m
        try:
            answer = meeting(target_m, self._attempt) if target_m else (self._attempt(None) or [None])[0]
            if answer is None:
                raise self._beyond_limits()
        except Stopped as error:
            message = (
                f"{error}. This is the last design within the limits, not a solution. Its gap is for its own "
                "capacities."
            )
            last = design_for(self.problem, self.cutter.latest) if self.equal else None
            last = last and last.restated(status=error.status, solver=self.driver.label, message=message)
            raise SolveError(f"{error}.{' The last design within the limits is kept.' * bool(last)}", last) from None
        design, found = answer
        told = report(design, found, self.network, self.equal, self.question, self.by_cost)
        design = design.restated(solver=self.driver.label, iterations=self.cutter.rounds, plan=told)
        if design.gap <= design.optimal_gap:
            return design
        return design.restated(status=found.stopped.status if found.stopped else "feasible")

    def _beyond_limits(self) -> SolveError:
        target_m = self.question.target_m
        try:
            found = search(self.cutter, self.question._replace(target_m=None)) if target_m else None
        except Unreachable:
            found = None
        if found is None:
            return SolveError(
                "no plan within the limits can locate in all of the region: too few sites can be connected"
            )
        design = design_for(self.problem, found.best.capacity)
        binding = [p.limit for p in sorted(prices(design, found, self.network, None, False), key=lambda p: -p.price)]
        advice = f" Raise first: {', '.join(binding[:5])}." if binding else ""
        return SolveError(
            f"no plan within the scenario's limits meets a target of {target_m:g} m. The least error that they "
            "allow is "
            f"about {design.worst_case_m:.3g} m.{advice}"
        )


def _check_reachable(problem: Problem, target_m: float) -> None:
    layout, curves = problem.layout, problem.curves(problem.links.unquantized())
    floor = worst_case(layout, curves, 1e-5)
    if target_m > floor.ceiling_m:
        return
    cause = "the receivers' own noise, so it takes more power, time, bandwidth or sites"
    if problem.links.has_echoes:
        cause = "the echoes and the receivers' own noise, so it takes more bandwidth, power or sites"
    if layout.sync_error_m:
        in_step = worst_case(replace(layout, sync_error_m=0.0), curves).at_point_m
        if 2 * in_step**2 < floor.at_point_m**2:
            cause = f"the sites' timing error, channel.sync_error_ns. Without it the floor is {in_step:.3g} m"
    raise SolveError(
        f"no fronthaul meets a target of {target_m:g} m. With unlimited fronthaul the error is still "
        f"{floor.at_point_m:.{3 if floor.at_point_m > 1.005 * target_m else 6}g} m, at "
        f"({floor.point_m[0]:.4g}, {floor.point_m[1]:.4g}). The cause is {cause}."
    )
