"""The signal model for a waveform that the centre does not know: a Gaussian signal, located by cross-correlation.

One site alone then tells nothing, so the bound is in joint.py. Here is what can still be said of one site.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.line_of_sight import LineOfSight

# At this weight about half of a site's energy goes to the band's edges, and its sidelobes are about 0.65 of the main
# lobe. It does not fall at a high SNR, since receivers and paths that bend the phase lift sidelobes at any SNR.
_WEIGHT = 0.15
# Of its energy in an even spread. It is added to each bin's, so that an empty bin has a finite cost.
SLACK = 0.03


class Penalty(NamedTuple):
    value: np.ndarray  # (...), m^2
    gradient: np.ndarray  # (..., bins), in the energy
    # (..., bins): minus the gradient of each bin's own term, which goes as 1 / its energy
    fall: np.ndarray


class UnknownWaveform(LineOfSight):
    """What it inherits is for a known waveform, and so is an upper bound on a site's information."""

    is_joint = True  # TO DELETE
    needs_common_tones = True

    def sidelobe_penalty(self, energy: np.ndarray, snr: np.ndarray) -> Penalty:
        """A variance to add to a site's range, for the gaps in its spectrum. It is 0 for an even spread.

        Sidelobes are low for a correlator that weighs the whole band evenly. The penalty is in proportion to the noise
        of that correlator, over what it would be with the same energy spread evenly. `energy` and `snr`, the tones'
        own before compression, are `(..., bins)`. A bin that is under the noise counts for less.
        """
        even = snr / (1 + snr) + 1e-100
        even /= even.sum(axis=-1, keepdims=True)
        spread = (even * (self.wavenumber - (even @ self.wavenumber)[..., None]) ** 2).sum(
            axis=-1, keepdims=True
        )
        scale, total = _WEIGHT / (4 * spread), np.maximum(energy.sum(axis=-1, keepdims=True), 1e-30)
        ratio = even / (energy + SLACK * even * total)
        fall, least = scale * ratio**2, scale / (1 + SLACK) / total
        value = scale * (even * ratio).sum(axis=-1, keepdims=True) - least
        gradient = least / total - fall - SLACK * (even * fall).sum(axis=-1, keepdims=True)
        return Penalty(np.maximum(value[..., 0], 0), gradient, fall)
