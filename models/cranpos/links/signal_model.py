"""The signal model: Fisher information about range, from what a site keeps. docs/architecture.md shows a new one."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cranpos.links.sidelobe_penalty import OperatingPoint, best_allocation, fill, information_upper_bound, pull_of
from cranpos.links.spectra import SPEED_OF_LIGHT, Allocation
from cranpos.links.waterfilling import Optimum
from cranpos.scenario.environments import Environment


class Slope(NamedTuple):
    """A figure, and its gradient in the energy, `(bins,)`."""

    value: float
    gradient: np.ndarray


class SignalModel(ABC):
    """For one band. A kind supplies `assess`. It may replace the other methods, where it has closed forms."""

    is_linear = False  # Whether information is in proportion to the energy, as in the paper.
    direct_share = 1.0  # Of the received power, the part that is in the direct path.

    def __init__(self, frequency_hz: np.ndarray, environment: Environment) -> None:
        self.wavenumber = 2 * np.pi * frequency_hz / SPEED_OF_LIGHT  # (bins,), rad/m

    @abstractmethod
    def assess(self, energy: np.ndarray, sidelobes: bool = False) -> tuple[Slope, Slope]:
        """Information about range, 1/m^2, and the squared error from sidelobes, m^2, which is 0 unless asked for.

        `energy`, `(bins,)`, is a row of `Links.energy`. Bounds rely on the first being concave and the second convex.
        """

    def information(self, operating: OperatingPoint, allocation: Allocation) -> np.ndarray:
        """`(sites,)`, 1/m^2: what each site maximizes, its information at its operating gain over that gain."""
        return 1 / (operating.cost(allocation).total * operating.gain)

    def optimum(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        """The most `information` for `capacity`, `(sites,)` in bit/s/Hz, all above 0."""
        best = best_allocation(operating, capacity)
        return Optimum(best, *information_upper_bound(operating, best, capacity))

    def widened(self, operating: OperatingPoint, best: Allocation, capacity: np.ndarray) -> Allocation:
        """What `best`, the optimum for a capacity nearby, becomes at this one."""
        return fill(operating.links, np.maximum(pull_of(operating.cost(best), best.kept), 1e-300), capacity)
