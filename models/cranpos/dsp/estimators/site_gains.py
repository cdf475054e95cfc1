"""Estimates of how strongly each site hears an unknown waveform.

The weights of a cross-correlation depend on these gains. They are first estimated from each
site's power alone. Once the ranges are known, the sites' coherence with each other refines them.

The tones are whitened (`pair_correlation.WhitenedSpectra`), so their noise has a power of 1. A
site's `looks` is the number of independent observations of each of its tones.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.pair_correlation import WhitenedSpectra

# The best weights depend on the gain itself, but only weakly, so a few rounds are enough.
_REWEIGHTING_ROUNDS = 3
# This avoids 0 / 0 for a site that has no tone in common with another.
_MIN_ENERGY = 1e-300
# Such a site's amplitude is capped, so that its square does not overflow.
_MAX_AMPLITUDE = 1e50
# The amplitude's variance is capped for the same reason.
_MAX_AMPLITUDE_VARIANCE = 1e100


class Gains(NamedTuple):
    """The factors, `(sites,)`, that turn `WhitenedSpectra.snr_shape` into each site's SNR.

    For a site that sent nothing, both arrays are 0.
    """

    estimate: np.ndarray
    standard_error: np.ndarray

    @property
    def for_weights(self) -> np.ndarray:
        """The gains to weight by. Each is at least its standard error, so a weak site counts."""
        return np.hypot(np.maximum(self.estimate, 0), self.standard_error)


def gains_from_power(spectra: WhitenedSpectra) -> Gains:
    """Estimate the gains from the power that each site receives above its noise.

    It is a weighted least-squares fit of each tone's excess power to the shape of the SNR.
    """
    sites = len(spectra.snr_shape)
    estimate = np.zeros(sites)
    standard_error = np.zeros(sites)
    for site in range(sites):
        sent = np.flatnonzero(spectra.snr_shape[site])
        if not len(sent):
            continue
        shape = spectra.snr_shape[site, sent].astype(float)
        values = spectra.values[site]
        excess_power = (np.abs(values[:, sent]) ** 2).mean(axis=0) - 1
        for _ in range(_REWEIGHTING_ROUNDS):
            # The power of a Gaussian tone has a variance equal to the square of its mean.
            mean_power = 1 + max(estimate[site], 0) * shape
            weight = shape / mean_power**2
            information = weight @ shape
            estimate[site] = weight @ excess_power / information
        standard_error[site] = (information * spectra.looks[site]) ** -0.5
    return Gains(estimate=estimate, standard_error=standard_error)


def gains_from_coherence(
    spectra: WhitenedSpectra, gains: Gains, ranges_m: np.ndarray, phase: np.ndarray
) -> Gains:
    """Refine `gains` by regressing each site's tones on the waveform that the other sites give.

    A signal far under the noise hardly adds to a site's power, yet it can correlate well with a
    site that hears it better. `ranges_m` and the carrier `phase`, in rad, are `(sites,)`.
    """
    rotation = np.outer(ranges_m - ranges_m.mean(), spectra.wavenumber) - phase[:, None]
    rotation = rotation.astype(np.float32)
    aligned = spectra.values * (np.cos(rotation) + 1j * np.sin(rotation))[:, None]

    # Each site is predicted by the Wiener estimate of the waveform from all the other sites.
    snr = (gains.for_weights[:, None] * spectra.snr_shape).astype(np.float32)
    others_precision = 1 + np.maximum(snr.sum(axis=0) - snr, 0)
    weighted = aligned * np.sqrt(snr)[:, None]
    wiener_filter = np.sqrt(spectra.snr_shape) / others_precision
    predicted = (weighted.sum(axis=0) - weighted) * wiener_filter[:, None]

    # The error of that prediction adds to the site's own noise.
    weight = 1 / (1 + snr / others_precision)
    predicted_power = (np.abs(predicted) ** 2).mean(axis=1)
    cross_power = (aligned * predicted.conj()).real.mean(axis=1)
    energy = (predicted_power * weight).sum(axis=1, dtype=float) + _MIN_ENERGY
    amplitude = (cross_power * weight).sum(axis=1, dtype=float) / energy
    amplitude_variance = np.minimum(1 / (2 * energy * spectra.looks), _MAX_AMPLITUDE_VARIANCE)

    # The gain is the square of that Gaussian amplitude.
    estimate = np.clip(amplitude, 0, _MAX_AMPLITUDE) ** 2
    variance = 4 * estimate * amplitude_variance + 2 * amplitude_variance**2

    # The two estimates are combined by their inverse variances.
    new_weight = gains.standard_error**2 / (gains.standard_error**2 + variance)
    return Gains(
        estimate=gains.estimate + new_weight * (estimate - gains.estimate),
        standard_error=gains.standard_error * np.sqrt(1 - new_weight),
    )
