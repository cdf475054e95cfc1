"""Spectral whitening of each site's frames, before they are correlated.

Receivers differ in gain and in their filters, and a strong carrier would dominate a correlation.
So the tones are grouped into narrow bands, and each band is scaled to a mean power of 1. The power
before whitening gives a first guess of where the signal is, in frequency and in time.

These bands are not those of `cross_spectra`, which divides the tones anew.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.cross_ambiguity import power

# Narrower bands follow the spectrum more closely, and wider ones measure its power more precisely.
_MIN_TONES_PER_BAND = 32
_MAX_BANDS = 512
# A receiver's passband can fill any part of the band, so each of these quantiles of the bands'
# powers is tried as the noise floor.
_NOISE_FLOOR_QUANTILES = [0.25, 0.5, 0.75]
# Every band has at least this weight in `frame_power`, which would else be 0 for a flat spectrum.
_MIN_BAND_WEIGHT = 1e-3


class WhitenedFrames(NamedTuple):
    """All sites' frames after whitening, and what their power was before it."""

    values: np.ndarray  # (sites, frames, tones), with a mean power of 1 in each band
    band_edges: np.ndarray  # (bands + 1,), in tones
    band_power: np.ndarray  # (sites, bands), before whitening; 0 where a site has no tones
    excess: np.ndarray  # (sites, bands): the fraction of that power above the noise floor
    frame_power: np.ndarray  # (sites, frames): the whitened power in the bands with an excess

    def per_tone(self, per_band: np.ndarray) -> np.ndarray:
        """Repeat each band's value for each of its tones, in single precision."""
        return np.repeat(per_band, np.diff(self.band_edges)).astype(np.float32)


def whiten(values: np.ndarray) -> WhitenedFrames:
    """Whiten `values`, `(sites, frames, tones)`, in place. A tone that is absent is 0."""
    sites, frames, tones = values.shape
    bands = min(tones // _MIN_TONES_PER_BAND, _MAX_BANDS)
    edges = np.linspace(0, tones, bands + 1).astype(int)

    energy = np.empty((sites, frames, bands))
    tones_present = np.empty((sites, bands), int)
    for site in range(sites):
        energy[site] = np.add.reduceat(power(values[site]), edges[:-1], axis=1)
        tones_present[site] = np.add.reduceat(values[site].any(axis=0), edges[:-1], dtype=int)
    frames_present = energy.any(axis=2).sum(axis=1, keepdims=True)
    counts = tones_present * frames_present
    band_power = energy.sum(axis=1) / np.maximum(counts, 1)
    # Dividing by this leaves an empty band at 0.
    divisor = np.where(band_power > 0, band_power, np.inf)

    excess = np.zeros((sites, bands))
    for site in range(sites):
        values[site] *= np.repeat(divisor[site] ** -0.5, np.diff(edges)).astype(np.float32)
        # A site with few tones came through the encoder, which has whitened them already.
        if tones_present[site].sum() > tones / 4:
            excess[site] = _excess_over_noise_floor(band_power[site], counts[site])

    band_weight = (excess.mean(axis=0) + _MIN_BAND_WEIGHT) / divisor
    return WhitenedFrames(
        values=values,
        band_edges=edges,
        band_power=band_power,
        excess=excess,
        frame_power=np.einsum("jfb,jb->jf", energy, band_weight),
    )


def _excess_over_noise_floor(band_power: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the fraction of each band's power that stands above one site's noise floor.

    Both arguments are `(bands,)`. `counts` says how many values each band's power is the mean of.
    """
    is_present = band_power > 0
    floors = np.quantile(band_power[is_present], _NOISE_FLOOR_QUANTILES)
    # A band must pass the floor by two standard errors of its measured power.
    thresholds = floors[:, None] * (1 + 2 / np.sqrt(counts + 1))
    excess = np.maximum(1 - thresholds / np.where(is_present, band_power, np.inf), 0)
    return np.where(is_present, excess.mean(axis=0), 0.0)
