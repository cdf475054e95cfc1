"""How strongly each site hears an unknown waveform, which the weights of a cross-correlation depend on."""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.pair_correlation import Heard

_ROUNDS = 3  # The best weights depend on the gain itself, but only weakly.


class Gains(NamedTuple):
    """Both are `(sites,)`, and multiply `Heard.snr`. For a site that sent nothing both are 0."""

    value: np.ndarray
    error: np.ndarray  # its standard error

    @property
    def likely(self) -> np.ndarray:
        """Never under the error, so that a site which may hear the signal keeps some weight."""
        return np.hypot(np.maximum(self.value, 0), self.error)


def from_power(heard: Heard) -> Gains:
    """From the power that each site hears over its noise."""
    value, error = np.zeros((2, len(heard.snr)))
    for site, (values, snr) in enumerate(zip(heard.values, heard.snr, strict=True)):
        if len(sent := np.flatnonzero(snr)):
            excess, snr = (np.abs(values[:, sent]) ** 2).mean(axis=0) - 1, snr[sent].astype(float)
            for _ in range(_ROUNDS):
                weight = snr / (1 + max(value[site], 0) * snr) ** 2
                value[site], error[site] = (
                    weight @ excess / (weight @ snr),
                    (weight @ snr * heard.looks[site]) ** -0.5,
                )
    return Gains(value, error)


def from_coherence(heard: Heard, gains: Gains, ranges_m: np.ndarray, phase: np.ndarray) -> Gains:
    """`gains`, sharpened by regressing each site's tones on the waveform that the others give.

    A signal far under the noise hardly adds to a site's power, yet can correlate well with a site that hears it better.
    """
    snr = (gains.likely[:, None] * heard.snr).astype(np.float32)
    turn = (np.outer(ranges_m - ranges_m.mean(), heard.wavenumber) - phase[:, None]).astype(
        np.float32
    )
    aligned = heard.values * (np.cos(turn) + 1j * np.sin(turn))[:, None]
    votes, others = aligned * np.sqrt(snr)[:, None], 1 + np.maximum(snr.sum(axis=0) - snr, 0)
    waveform = (votes.sum(axis=0) - votes) * (np.sqrt(heard.snr) / others)[:, None]
    weight = 1 / (1 + snr / others)
    energy = ((np.abs(waveform) ** 2).mean(axis=1) * weight).sum(axis=1, dtype=float) + 1e-300
    amplitude = ((aligned * waveform.conj()).real.mean(axis=1) * weight).sum(
        axis=1, dtype=float
    ) / energy
    value, scatter = (
        np.clip(amplitude, 0, 1e50) ** 2,
        np.minimum(1 / (2 * energy * heard.looks), 1e100),
    )
    variance = 4 * value * scatter + 2 * scatter**2
    trust = gains.error**2 / (gains.error**2 + variance)
    return Gains(gains.value + trust * (value - gains.value), gains.error * np.sqrt(1 - trust))
