"""Bisection for many independent problems at once.

SciPy's scalar root finders would need a call for each site, and its vectorized one needs SciPy
1.15. The functions that are searched here also have steps and flat parts, where nothing does
better than bisection.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Bracket(NamedTuple):
    """An interval for each problem. Both ends have the same shape, and may be scalars."""

    low: np.ndarray
    high: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2


def bisect(
    is_too_low: Callable[[np.ndarray], np.ndarray | bool], bracket: Bracket, steps: int
) -> Bracket:
    """Halve `bracket` `steps` times, around the point at which `is_too_low` turns false.

    If there is no such point within a bracket, it closes in on one of its ends.
    """
    for _ in range(steps):
        middle = bracket.middle
        go_higher = is_too_low(middle)
        bracket = Bracket(
            low=np.where(go_higher, middle, bracket.low),
            high=np.where(go_higher, bracket.high, middle),
        )
    return bracket
