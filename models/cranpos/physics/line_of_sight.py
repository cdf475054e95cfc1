"""The paper's signal model: a known waveform on the direct path alone, with an unknown phase.

A bin's energy is the SNR that it keeps after quantization, summed over its tones. The base class,
in `signal_model.py`, has the wavenumbers and the lags at which sidelobes are evaluated.
"""

import numpy as np

from cranpos.physics.signal_model import SignalModel, ValueAndGradient


class LineOfSight(SignalModel):
    """The information is the second moment of the kept spectrum, and sidelobes do not count.

    The paper takes that moment about 0 Hz. Here it is taken about the spectrum's mean frequency,
    because the carrier phase is unknown. The two agree for a symmetric spectrum.
    """

    is_linear_in_energy = True

    def range_accuracy(
        self, energy: np.ndarray, sidelobes: bool = False
    ) -> tuple[ValueAndGradient, ValueAndGradient]:
        return _information(self.wavenumber, energy), ValueAndGradient.zero(len(energy))


class LineOfSightWithSidelobes(SignalModel):
    """The same information as `LineOfSight`, for a design that also keeps its sidelobes low.

    `is_linear_in_energy` stays False, because a site maximizes 1 / (variance + sidelobe error),
    which is not linear in the energy. With True, `physics/curves.py` would not tabulate the
    information against the path gain, and `InformationCurves.renormalized` needs that table.
    """

    def range_accuracy(
        self, energy: np.ndarray, sidelobes: bool = False
    ) -> tuple[ValueAndGradient, ValueAndGradient]:
        information = _information(self.wavenumber, energy)
        if not sidelobes or not energy.any():
            return information, ValueAndGradient.zero(len(energy))

        # The separation is the squared distance between the signal and its copy at each lag, over
        # the noise. The copy has the carrier phase that brings it nearest.
        correlation = self._delayed_responses @ energy
        separation = 2 * (energy.sum() - np.abs(correlation))
        phase_alignment = np.exp(-1j * np.angle(correlation))[:, None]

        def separation_gradient(lags: np.ndarray) -> np.ndarray:
            return 2 - 2 * (phase_alignment[lags] * self._delayed_responses[lags]).real

        return information, self._ziv_zakai_error(separation, separation_gradient)


def _information(wavenumber: np.ndarray, energy: np.ndarray) -> ValueAndGradient:
    """Return twice the second moment of the energy about its mean wavenumber, in 1/m^2."""
    total_energy = energy.sum()
    mean_wavenumber = energy @ wavenumber / total_energy if total_energy else 0.0
    gradient = 2 * (wavenumber - mean_wavenumber) ** 2
    if np.count_nonzero(energy) < 2:
        # One bin cannot tell a delay from a phase, but rounding would leave a trace of information.
        return ValueAndGradient(value=np.float64(0), gradient=gradient)
    return ValueAndGradient(value=energy @ gradient, gradient=gradient)
