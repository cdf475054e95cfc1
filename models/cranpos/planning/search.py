"""Cutting planes: alternate between the linear program and the true errors until they agree."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.network import Limit, Network
from cranpos.design.problem import Problem
from cranpos.errors import SolveError
from cranpos.geometry import worst_case
from cranpos.links.waterfilling import waterfill
from cranpos.planning.points import Points
from cranpos.planning.relaxation import Certificate, Relaxation, Solution, Stopped
from cranpos.progress import progress
from cranpos.solvers.driver import Driver

# The gap at which the search stops. The last part of it costs the most, so large plans stop sooner.
_GAP, _LARGE_GAP, _LARGE_SITES = 0.002, 0.009, 50
_MOST_ROUNDS = 1000
_LEAST_CAPACITY = 1e-12


class Found(NamedTuple):
    design: Design
    certificate: Certificate
    tolerance: float  # of the design's proof
    rounds: int


class Unreachable(Exception):
    """No capacities within the ceilings and groups meet the target."""


def design_for(problem: Problem, capacity: np.ndarray, tolerance: float = worst_case.TOLERANCE) -> Design:
    """The best spectra for these capacities, with their worst case proven to `tolerance`."""
    capacity = np.where(capacity < _LEAST_CAPACITY, 0.0, capacity)
    chosen = problem.with_capacity(capacity)
    design = make_design(chosen, chosen.optimum.allocation, "plan", "optimal")
    return design.knowing(chosen, worst_case.worst_case(chosen.layout, design.information, tolerance))


class Search:
    """Spending is `spend @ capacity`. Give `run` a budget for it, or a target."""

    def __init__(self, problem: Problem, network: Network, driver: Driver, spend: np.ndarray, start: Design) -> None:
        self.problem, self.network, self.driver, self.spend = problem, network, driver, spend
        self.gap = _LARGE_GAP if len(spend) > _LARGE_SITES else _GAP
        self.points = Points(problem.layout)
        self.points.add(start.proof.hot_points, start.information)
        self.centre = start.problem.capacity
        self.relaxation = Relaxation(problem, network, spend, self.centre, start.worst_case_m**-2)
        self.best = start  # The last design that was proven and within the limits.
        self._cut(None)

    def _cut(self, last: Solution | None) -> None:
        """Cut at a running mean of the solutions. The solutions themselves jump about, and give weak cuts."""
        if last:
            self.centre = (self.centre + last.capacity) / 2
            self.relaxation.drop_idle_cuts(last)
            self.relaxation.cut_information(last.capacity, last)
        information = self.relaxation.cut_information(self.centre, last)
        hot = self.points.hot(information, max(last.precision, 1e-300) ** -0.5 if last else 0.0)
        self.relaxation.cut_precision(information, hot, last)

    def _candidates(self, last: Solution, budget: Limit) -> Iterator[tuple[np.ndarray, float]]:
        """Capacities to try, fewest links first, each with the part of the allowed gap that it may use."""
        needed = np.argsort(-self.centre)[: 3 + self.problem.layout.unknown_clock]
        for faint, part in ((1e-3, 1.0), (1e-6, 0.7), (-1.0, 0.2)):
            connected = last.capacity > faint * last.capacity.mean()
            connected[needed] = True
            # A great stretch would push every link to its ceiling, and lose the shape within each group.
            yield self.network.stretched(self.centre * connected, budget, (1.0, 1.05)), part

    def _prove(self, last: Solution, budget: Limit, goal_m: float) -> tuple[Design, float] | None:
        """A design whose proven worst case is within `goal_m`, if one is at hand."""
        floor_m = max(last.precision, 1e-300) ** -0.5
        room = goal_m / floor_m - 1
        tolerance = max(0.4 * room, 1e-9) if room < self.gap else 0.4 * self.gap
        for capacity, part in self._candidates(last, budget):
            information = waterfill(self.problem.links, capacity).ceiling
            if self.points.worst(information) > floor_m * (1 + 0.55 * part * room):
                continue
            try:
                design = design_for(self.problem, capacity, tolerance)
            except SolveError:  # These links alone leave a blind spot.
                continue
            self.points.add(design.proof.hot_points, information)
            self.best = design
            return (design, tolerance) if design.worst_case_m <= goal_m else None
        return None

    def run(self, budget: float | None, target_m: float | None) -> Found:
        """Under a target, each round spends a little more than the floor so far, and asks what that buys."""
        relaxation, precision = self.relaxation, target_m and target_m**-2
        with progress("Planning") as step:
            for rounds in range(1, _MOST_ROUNDS + 1):
                most = budget
                if precision:
                    if (least := relaxation.solve(self.driver, None, precision)) is None:
                        raise Unreachable
                    most = least.spent * (1 + self.gap)
                last = relaxation.solve(self.driver, most)
                assert last is not None
                floor_m = max(last.precision, 1e-300) ** -0.5
                limit = Limit("budget", self.spend, np.inf if most is None else most)
                if proven := self._prove(last, limit, target_m or floor_m * (1 + self.gap)):
                    certificate = relaxation.certify(budget, precision)
                    assert certificate is not None, "a design that meets the target is at hand"
                    return Found(proven[0], certificate, proven[1], rounds)
                self._cut(last)
                step(f"floor {floor_m:.4g} m" if target_m is None else f"floor {most:.4g}")
        raise Stopped("iteration_limit", f"the plan is not within {self.gap:.1%} of its floor in {_MOST_ROUNDS} rounds")
