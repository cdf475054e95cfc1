"""Scaling all links by one factor, until a target error is just met.

Computing the worst case over a region is too slow for use inside a root finder. So Brent's method
finds the factor at which the worst of a few points meets the target. The true worst case for those
links then either meets the target too, or gives more points for the next round.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from cranpos.design.network import Network

Result = TypeVar("Result")

# An infinite error counts as this, since Brent's method needs finite values.
_MAX_ERROR_M = 1e100


class CheckedLinks(NamedTuple, Generic[Result]):
    """The true worst case of some links, and whatever the caller wants to keep of them."""

    result: Result
    worst_case_m: float
    worst_points: np.ndarray  # (points, 2), m


class LinkScaling(ABC, Generic[Result]):
    """Finds the smallest multiple of the capacities `shape`, `(sites,)`, that meets a target.

    Each multiple is cut back to the network's ceilings and groups. A subclass says how the error is
    computed.
    """

    #: The error at the points must be this fraction under the target, since the true worst case
    #: can be higher.
    margin: ClassVar[float]
    #: The tolerance of the root, in the logarithm of the factor.
    log_tolerance: ClassVar[float]
    #: The limit on the rounds, each of which finds a root and checks the true worst case.
    max_rounds: ClassVar[int]

    def __init__(self, network: Network, shape: np.ndarray, log_range: tuple[float, float]) -> None:
        """`log_range` has the logarithms of the smallest and the largest factor."""
        self.network = network
        self._shape = shape
        self._min_log_factor, self._max_log_factor = log_range
        self.thinnest = self._links(self._min_log_factor)
        self.widest = self._links(self._max_log_factor)

    @abstractmethod
    def errors(self, capacity: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the error in metres at each of `points`, `(points, 2)`, with these links."""

    @abstractmethod
    def check(self, capacity: np.ndarray) -> CheckedLinks[Result]:
        """Return the worst case over the whole area, with these links."""

    def solve(self, target_m: float, points: np.ndarray) -> CheckedLinks[Result] | None:
        """Return the thinnest links that meet the target, or None if even the widest miss it.

        The first round evaluates the error at `points`, `(points, 2)`. If the rounds run out, the
        result is the last links that were tried, and its `worst_case_m` is over the target.
        """
        for _ in range(self.max_rounds):
            log_factor = self._log_factor_for_target(target_m, points)
            if log_factor is None:
                return None
            checked = self.check(self._links(log_factor))
            if checked.worst_case_m <= target_m:
                break
            points = np.vstack([points, checked.worst_points])
        return checked

    def _log_factor_for_target(self, target_m: float, points: np.ndarray) -> float | None:
        from scipy.optimize import brentq

        def log_excess(log_factor: float) -> float:
            worst_m = min(self.errors(self._links(log_factor), points).max(), _MAX_ERROR_M)
            return float(np.log(worst_m * (1 + self.margin) / target_m))

        if log_excess(self._max_log_factor) > 0:
            return None
        if log_excess(self._min_log_factor) <= 0:
            return self._min_log_factor
        return brentq(
            log_excess, self._min_log_factor, self._max_log_factor, xtol=self.log_tolerance
        )

    def _links(self, log_factor: float) -> np.ndarray:
        return self.network.clip_to_limits(self._shape * np.exp(log_factor))
