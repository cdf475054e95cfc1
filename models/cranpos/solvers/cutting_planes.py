"""The loop of Kelley's cutting-plane method, also known as outer approximation.

A hard minimization is replaced by a master problem, a linear or mixed-integer linear relaxation of
it. Each round has three steps:

1. Solve the master problem. Its optimum is a lower bound on the true one.
2. Stop if the best feasible point that is known is close enough to that bound.
3. Evaluate the true problem at the master's solution, and add cuts that exclude that solution.

A subclass of `CuttingPlanes` supplies the master problem and the cuts.
"""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

Point = TypeVar("Point")


class CuttingPlanes(ABC, Generic[Point]):
    """A minimization by cutting planes. `Point` is the type of the master problem's solutions.

    Attributes
    ----------
    tolerance
        The gap at which the loop stops, relative to the size of the lower bound.
    lower_bound
        The best lower bound so far. It starts at 0, which suits errors and costs. A subclass whose
        objective can be negative must start it at minus infinity.
    """

    tolerance: float
    lower_bound: float = 0.0

    @property
    @abstractmethod
    def upper_bound(self) -> float:
        """The objective at the best feasible point that is known, or infinity if there is none."""

    @abstractmethod
    def solve_master(self) -> tuple[Point | None, float]:
        """Solve the master problem, and return its solution and the lower bound that was proven.

        A solution of None ends the loop. The bound is infinity if the master problem is
        infeasible. If the solver proved nothing, it is a trivial bound such as minus infinity.
        """

    @abstractmethod
    def separate(self, point: Point) -> bool:
        """Evaluate the true problem at `point`, and add the cuts that exclude it.

        Returns False to end the loop, for example because no cut would tighten the bound.
        """

    @property
    def is_closed(self) -> bool:
        """Whether the gap between the upper and the lower bound is within the tolerance."""
        if self.lower_bound < 0:
            return self.upper_bound <= self.lower_bound * (1 - self.tolerance)
        return self.upper_bound <= self.lower_bound * (1 + self.tolerance)

    def run(self, max_rounds: int) -> bool:
        """Run the loop, and return whether it converged within `max_rounds`.

        It has converged when more rounds would change nothing: the gap is closed, or
        `solve_master` or `separate` has ended the loop. `is_closed` tells these cases apart.
        `lower_bound` is valid however the loop ends.
        """
        for _ in range(max_rounds):
            if self.is_closed:
                return True

            point, master_bound = self.solve_master()
            self.lower_bound = max(self.lower_bound, master_bound)
            if point is None or self.is_closed:
                return True

            should_continue = self.separate(point)
            if not should_continue:
                return True
        return self.is_closed
