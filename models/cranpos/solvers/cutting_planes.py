"""Kelley's cutting-plane method, or outer approximation: the one loop that every model of tangents runs in."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

Point = TypeVar("Point")


class CuttingPlanes(ABC, Generic[Point]):
    """Minimizes an objective that is never negative, until it is within a relative `tolerance` of its lower bound.

    The master problem is a relaxation, so each of its optima is a lower bound, and each round's cuts tighten it.
    """

    tolerance: float
    lower_bound = 0.0

    @property
    @abstractmethod
    def upper_bound(self) -> float:
        """The objective of the best feasible point that is known, and infinite without one."""

    @abstractmethod
    def solve_master(self) -> tuple[Point | None, float]:
        """The master problem's point, or None to end the loop; and the lower bound that the solver has proven."""

    @abstractmethod
    def separate(self, point: Point) -> bool:
        """Evaluate the true problem at `point`, and add the cuts that remove it. False ends the loop."""

    @property
    def is_closed(self) -> bool:
        return self.upper_bound <= self.lower_bound * (1 + self.tolerance)

    def run(self, most_rounds: int) -> bool:
        """Returns False if the rounds ran out."""
        for _ in range(most_rounds):
            if self.is_closed:
                return True
            point, bound = self.solve_master()
            self.lower_bound = max(self.lower_bound, bound)
            if point is None or self.is_closed or not self.separate(point):
                return True
        return self.is_closed
