"""The signal model for a Gaussian waveform that the centre does not know.

The target is then located by cross-correlation, and one site alone tells nothing. The Fisher
information therefore belongs to pairs of sites, and is in `site_pairs`. This module has what can
still be said of one site: an upper bound on its information, and a penalty for its sidelobes.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.line_of_sight import LineOfSight

# At this weight about half of a site's energy goes to the band's edges, and its sidelobes are
# about 0.65 of the main lobe. The weight does not fall at a high SNR, since receivers and paths
# that distort the phase lift the sidelobes at any SNR.
_PENALTY_WEIGHT = 0.15
# This fraction of the energy that a bin would have in an even spread is added to its actual
# energy, so that an empty bin has a finite penalty.
ENERGY_PADDING = 0.03
# This keeps the penalty finite for a site that receives nothing.
_MIN_BIN_WEIGHT = 1e-100
# This keeps the penalty finite for a site that sends nothing.
_MIN_TOTAL_ENERGY = 1e-30


class SidelobePenalty(NamedTuple):
    """A variance that is added to a site's range, and its derivatives by each bin's energy."""

    value: np.ndarray  # (...), m^2
    gradient: np.ndarray  # (..., bins)
    # (..., bins): the negative derivative of each bin's own term, which is inversely proportional
    # to the bin's energy. The rest of the gradient comes through the total energy.
    own_term_descent: np.ndarray


class UnknownWaveform(LineOfSight):
    """A site that receives an unknown waveform.

    It inherits the information for a known waveform, which is an upper bound on its own.
    """

    needs_common_tones = True

    def sidelobe_penalty(self, energy: np.ndarray, snr: np.ndarray) -> SidelobePenalty:
        """Return a variance that penalizes the gaps in a site's spectrum.

        A correlator has low sidelobes if it weights the whole band evenly. The penalty is
        proportional to that correlator's noise, less the noise that it would have if the same
        energy were spread evenly. Let w be a bin's weight in the even spread, with a sum of 1, e
        its energy, E the total energy and p the `ENERGY_PADDING`. The penalty is a scale times

            sum(w^2 / (e + p w E)) - 1 / ((1 + p) E),

        which is 0 for the even spread e = w E.

        Parameters
        ----------
        energy
            `(..., bins)`: the energy that the site keeps, over the noise density.
        snr
            `(..., bins)`: the SNR of a tone before quantization. A bin whose signal is under the
            noise has less weight in the even spread.
        """
        bin_weight = snr / (1 + snr) + _MIN_BIN_WEIGHT
        bin_weight /= bin_weight.sum(axis=-1, keepdims=True)
        centred_wavenumber = self.wavenumber - (bin_weight @ self.wavenumber)[..., None]
        wavenumber_variance = (bin_weight * centred_wavenumber**2).sum(axis=-1, keepdims=True)
        scale_m2 = _PENALTY_WEIGHT / (4 * wavenumber_variance)

        total_energy = np.maximum(energy.sum(axis=-1, keepdims=True), _MIN_TOTAL_ENERGY)
        weight_over_energy = bin_weight / (energy + ENERGY_PADDING * bin_weight * total_energy)
        noise_m2 = scale_m2 * (bin_weight * weight_over_energy).sum(axis=-1, keepdims=True)
        even_noise_m2 = scale_m2 / (1 + ENERGY_PADDING) / total_energy
        excess_m2 = noise_m2 - even_noise_m2

        own_term_descent = scale_m2 * weight_over_energy**2
        padding_descent = ENERGY_PADDING * (bin_weight * own_term_descent).sum(
            axis=-1, keepdims=True
        )
        return SidelobePenalty(
            value=np.maximum(excess_m2[..., 0], 0),
            gradient=even_noise_m2 / total_energy - own_term_descent - padding_descent,
            own_term_descent=own_term_descent,
        )
