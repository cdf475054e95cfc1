"""Each site's signal-to-noise ratio, across the band and from frame to frame.

Power alone cannot tell a signal from noise behind a receiver's filters. Coherence can: that of two sites is the product
of their own, and a site's own is sqrt(x / (1 + x)) at a signal-to-noise ratio of x.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from cranpos.dsp.arrivals.cross_spectra import Cells, summed

_MOST_LOG_SNR, _STEPS, _STRIDE = 14.0, 12, 1.5
# The best site's noise is barely seen beside the others', and its SNR must not run away.
_DAMPING = 0.1
# Of a coherence, however many tones measure it. Paths and filters differ between sites.
_MISFIT = 0.02
_SIGNIFICANT = 10.0  # In log-likelihood, beyond what the best of many bands reaches on noise alone.
# Prior standard deviations of ln x, for all sites together. One's own is 1.
_BAND_SPREAD, _FRAME_SPREAD = 5.0, 1.5


class Pooled(NamedTuple):
    """Sums over some cells, with weights. Each is `(rows, sites, sites)`."""

    cross: np.ndarray
    power: np.ndarray  # of the first site, at the tones that the second has
    weight: np.ndarray
    square: np.ndarray  # of the weight

    @property
    def looks(self) -> np.ndarray:
        return np.maximum(self.weight**2 / (self.square + 1e-300) - 1, 0)

    def coherence(self, aligned: bool) -> np.ndarray:
        """Its magnitude, so that a bent phase is not taken for noise.

        Once the lags are `aligned` for certain, a phase that is bent past 60 degrees is another signal's.
        """
        found = self.cross / (np.sqrt(self.power * self.power.swapaxes(1, 2)) + 1e-300)
        size = np.minimum(np.abs(found), expit(_MOST_LOG_SNR))
        return np.clip(2 * found.real, 0, size) if aligned else size

    def by(self, labels: np.ndarray, count: int) -> "Pooled":
        return Pooled(*(summed(part, labels, count) for part in self))


def _pooled(cells: Cells, weight: np.ndarray, axis: int) -> Pooled:
    counts = cells.counts
    weight = weight * (counts > 0)
    parts = (cells.cross, cells.power[..., None], counts, weight * counts)
    return Pooled(*((weight * part).sum(axis=axis) for part in parts))


def _groups(bands: Pooled, aligned: bool) -> np.ndarray:
    """`(bands,)`: the number of each one's group, or -1 where the sites have no signal in common.

    The band is halved again and again, wherever the halves' likelihoods pay for one more group.
    """
    count, sites = bands.cross.shape[:2]
    pairs, level, best = sites * (sites - 1) / 2, bands, np.zeros(count)
    first = np.full(count, -1)  # The first band of each one's group.
    while True:
        rows = len(level.cross)
        mean, variance = (0.4, 0.6) if aligned else (1, 1)  # Of a pair's term, on noise.
        price = mean * pairs + 3 * math.sqrt(variance * pairs) + math.log(rows) + _SIGNIFICANT
        whole = (
            -(level.looks * np.log1p(-(level.coherence(aligned) ** 2))).sum(axis=(1, 2)) / 2 - price
        )
        first = np.where(
            np.repeat(whole > best, count // rows),
            np.arange(count) // (count // rows) * (count // rows),
            first,
        )
        if rows == 1:
            return np.unique(np.append(first, -1), return_inverse=True)[1][:-1] - 1
        best, level = (
            np.maximum(whole, best).reshape(-1, 2).sum(axis=1),
            level.by(np.arange(rows) // 2, rows // 2),
        )


def _log_snr(pooled: Pooled, spread: float, aligned: bool) -> np.ndarray:
    """`(rows, sites)`: ln x, by Gauss-Newton steps on Fisher's transform of the coherences.

    Where they say little of a site, it is taken to follow the others, at its usual distance from them.
    """
    coherence, looks, sites = pooled.coherence(aligned), pooled.looks, pooled.cross.shape[1]
    measured, together = np.arctanh(coherence), np.full((sites, sites), 1 / sites)
    weight = 2 * looks / (1 + 2 * looks * (_MISFIT * np.minimum(measured, 1)) ** 2)
    prior = np.eye(sites) - together + together / (sites * spread**2)
    found = logit(np.clip((coherence * looks / (looks + 2)).max(axis=2), 1e-4, 1 - 1e-6))
    usual = np.average(found, 0, looks.max(axis=2) + 1e-9)
    for _ in range(_STEPS):
        own = expit(found)
        model = np.sqrt(own[:, None] * own[..., None])
        slope = model * (1 - own[..., None]) / (2 - 2 * model**2)
        normal = weight * slope * slope.swapaxes(1, 2)
        np.einsum("rjj->rj", normal)[...] = (weight * slope**2).sum(axis=2)
        inverse = np.linalg.inv(normal + prior)
        pull = (weight * slope * (measured - np.arctanh(model))).sum(axis=2) + (
            usual - found
        ) @ prior
        step = (inverse @ pull[..., None])[..., 0]
        # The usual levels move too, by the Schur complement of the rows' own.
        stiffness = (prior - prior @ inverse @ prior).sum(axis=0) + _DAMPING * np.eye(sites)
        move = np.linalg.solve(stiffness, (found + step - usual).sum(axis=0) @ prior).clip(
            -_STRIDE, _STRIDE
        )
        step, usual = step + inverse @ prior @ move, usual + move
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _STRIDE, 1)
        found = np.clip(found + step, -30, _MOST_LOG_SNR)
    return found


def _pair_weight(log_snr: np.ndarray) -> np.ndarray:
    """`(rows, sites, sites)`: Hannan and Thomson's."""
    own = np.sqrt(expit(log_snr))
    coherence = own[:, None] * own[..., None]
    return coherence / (1 - coherence**2)


class Levels(NamedTuple):
    cells: Cells  # Those with a signal, scaled to a mean power of 1.
    snr: np.ndarray  # (frames, cells, sites), 0 where a site is absent
    by_band: np.ndarray  # (bands, sites), 0 where there is no signal


def levels(cells: Cells, likely: np.ndarray, aligned: bool) -> Levels | None:
    """`cells` are near a peak in lag. `likely`, `(cells,)`, is a first weight. None where nothing is coherent."""
    by_frame, by_cell = (
        _log_snr(_pooled(cells, likely[:, None, None], 1), _FRAME_SPREAD, aligned),
        likely[:, None],
    )
    for _ in range(2):
        has = cells.tones[:, None] * (cells.power > 0)
        gain = (by_cell * has).sum(axis=1, keepdims=True) / (
            (by_cell * cells.power).sum(axis=1, keepdims=True) + 1e-300
        )
        cells, of_frames = cells.scaled(np.sqrt(gain)), _pair_weight(by_frame)[:, None]
        bands = _pooled(cells, of_frames, 0).by(cells.band, cells.bands)
        if (group := _groups(bands, aligned)).max() < 0:
            return None
        groups = Pooled(*(part[group >= 0] for part in bands)).by(
            group[group >= 0], group.max() + 1
        )
        by_group, own = _log_snr(groups, _BAND_SPREAD, aligned), group[cells.band]
        gain = np.sqrt(groups.weight.sum(axis=2) / (groups.power.sum(axis=2) + 1e-300))
        cells = cells.scaled(np.where(own[:, None] < 0, 1, gain[own]))
        of_cells = _pair_weight(by_group)[own] * (own >= 0)[:, None, None]
        frames = _pooled(cells, of_cells, 1)
        overall = (
            part * of_frames[:, 0] ** order
            for part, order in zip(frames, (1, 1, 1, 2), strict=True)
        )
        rows = (
            np.vstack([part, whole.sum(axis=0)[None]])
            for part, whole in zip(frames, overall, strict=True)
        )
        found = _log_snr(Pooled(*rows), _FRAME_SPREAD, aligned)
        by_frame, by_cell = found[:-1], of_cells.sum(axis=2)
    kept = cells.only(own >= 0)
    snr = np.exp(
        np.minimum(by_group[own[own >= 0]] + (by_frame - found[-1])[:, None], _MOST_LOG_SNR)
    )
    return Levels(kept, snr * (kept.power > 0), np.exp(by_group[group]) * (group >= 0)[:, None])
