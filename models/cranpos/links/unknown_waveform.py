"""The signal model for a waveform that the centre does not know: a Gaussian signal, located by cross-correlation.

One site alone then tells nothing, so the bound is in joint.py. Here is what can still be said of one site.
"""

import numpy as np

from cranpos.links.line_of_sight import LineOfSight

# A site's sidelobes are judged at half of its energy, to allow for a fade, and within these limits. Under the first,
# outliers are everywhere whatever the spectrum. The second stands for receivers and paths that bend the phase across
# the band, which lifts sidelobes at any SNR.
_FADE, _LEAST_ENERGY, _MOST_ENERGY = 0.5, 20.0, 60.0
_WEIGHT = 0.25  # Of a site's outlier against its variance. The other sites overrule most outliers.


class UnknownWaveform(LineOfSight):
    """What it inherits is for a known waveform, and so is an upper bound on a site's information."""

    is_joint = True

    def sidelobe_error(self, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared error in range from sidelobes, `(...)`, m^2, and its gradient in `energy`, `(..., bins)`.

        It is the Ziv-Zakai integral beyond the main lobe, with Chernoff's bound for the chance that a sidelobe wins.
        Where the energy is judged as more or less than it is, the error keeps its ratio to the CRB.
        """
        total = np.maximum(energy.sum(axis=-1, keepdims=True), 1e-30)
        raised = np.hypot(_FADE * total, _LEAST_ENERGY)
        judged = (raised**-2 + _MOST_ENERGY**-2) ** -0.5
        growth = (judged / raised) ** 2 * (_FADE * total / raised) ** 2  # Of `judged`, on logarithmic axes.
        shape, cosine, sine = energy / total, self._lagged.real.copy(), self._lagged.imag.copy()
        real, imaginary = shape @ cosine.T, shape @ sine.T
        height = np.maximum(np.hypot(real, imaginary), 1e-100)  # (..., lags), of the main lobe's
        terms = _WEIGHT * self._lags_m * np.gradient(self._lags_m) * np.exp(-judged * (1 - height) / 2) / 2
        terms *= judged / total
        error, rise = terms.sum(axis=-1, keepdims=True), terms * judged / 2  # The second is its slope in `height`.
        by_shape = (rise * real / height) @ cosine + (rise * imaginary / height) @ sine
        by_total = (growth - 1) * error - (rise * (height + growth * (1 - height))).sum(axis=-1, keepdims=True)
        return error[..., 0], (by_shape + by_total) / total
