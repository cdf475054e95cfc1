"""The paper's signal model: a known waveform over the direct path alone, with an unknown carrier phase."""

import numpy as np

from cranpos.physics.signal_model import SignalModel, Slope
from cranpos.scenario.environments import Environment


class LineOfSight(SignalModel):
    """Information is the second moment of the kept spectrum, so water-filling is optimal. Sidelobes do not count."""

    is_linear = True

    def assess(self, energy: np.ndarray, sidelobes: bool = False) -> tuple[Slope, Slope]:
        gradient = 2 * (self.wavenumber - energy @ self.wavenumber / (energy.sum() or 1)) ** 2
        return Slope(energy @ gradient * (np.count_nonzero(energy) > 1), gradient), Slope(
            0.0, np.zeros(len(energy))
        )


class LineOfSightWithSidelobes(SignalModel):
    """The same information, for a design that also keeps its sidelobes low."""

    def __init__(
        self, frequency_hz: np.ndarray, environment: Environment, reach_m: float = 0.0
    ) -> None:
        super().__init__(frequency_hz, environment, reach_m)
        self._plain = LineOfSight(frequency_hz, environment)

    def assess(self, energy: np.ndarray, sidelobes: bool = False) -> tuple[Slope, Slope]:
        information, peaks = self._plain.assess(energy)
        if sidelobes and energy.any():
            correlation = self._lagged @ energy
            turn, separation = (
                np.exp(-1j * np.angle(correlation))[:, None],
                2 * (energy.sum() - np.abs(correlation)),
            )
            peaks = self._ziv_zakai(
                separation, lambda lags: 2 - 2 * (turn[lags] * self._lagged[lags]).real
            )
        return information, peaks
