"""The paper's signal model: a known waveform over the direct path alone, with an unknown carrier phase."""

import numpy as np

from cranpos.links.sidelobe_penalty import OperatingPoint
from cranpos.links.signal_model import SignalModel, Slope
from cranpos.links.spectra import Allocation
from cranpos.links.waterfilling import Optimum, waterfill


class LineOfSight(SignalModel):
    """Information is the second moment of the kept spectrum, so water-filling is optimal. Sidelobes do not count."""

    is_linear = True

    def assess(self, energy: np.ndarray, sidelobes: bool = False) -> tuple[Slope, Slope]:
        gradient = 2 * (self.wavenumber - energy @ self.wavenumber / (energy.sum() or 1)) ** 2
        return Slope(energy @ gradient * (np.count_nonzero(energy) > 1), gradient), Slope(0.0, np.zeros(len(energy)))

    def information(self, operating: OperatingPoint, allocation: Allocation) -> np.ndarray:
        return operating.links.information(allocation)

    def optimum(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        return waterfill(operating.links, capacity)

    def widened(self, operating: OperatingPoint, best: Allocation, capacity: np.ndarray) -> Allocation:
        return waterfill(operating.links, capacity).allocation
