"""The other peaks of the likelihood in each site's lag, which a sparse spectrum or a periodic signal gives."""

import numpy as np
from scipy.fft import fftfreq, ifft

from cranpos.dsp.arrivals.cross_spectra import Cells, summed

_FINER = 8  # Lags to a sample.
# A peak is a rival if noise could have put it behind, in log-likelihood, or a bent phase could, in height.
_CLOSE, _CLOSE_RATIO, _MOST_RIVALS = 5.0, 0.95, 3
# A periodic signal has peaks that are this near in height, and the search took the likeliest.
_TIE = 0.01
_VALLEY = 0.9  # Of the least height of a rival. The likelihood falls under it between two peaks.


def _profile(cells: Cells, site: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Lags, ascending, and the site's correlation with all the others there, `(frames, lags)`."""
    size = _FINER * cells.bands
    lags = np.sort(fftfreq(size, 1 / cells.bands))
    lags = lags[np.abs(lags) <= min(2 * reach, cells.bands / 4)]
    found = ifft(
        summed(cells.cross[:, :, site].sum(axis=2).T, cells.band, cells.bands).T,
        size,
        norm="forward",
    )
    return lags, found[:, np.rint(lags * _FINER).astype(int)] * np.exp(
        1j * np.pi * (1 / cells.bands - 1) * lags
    )


def best_lobes(cells: Cells, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Lags, `(sites,)`, and phases, `(frames, sites)`, that put each site on its best peak. `cells` are weighted."""
    frames, _, sites = cells.power.shape
    lags, phases = np.zeros(sites), np.zeros((frames, sites))
    # The site that gains most moves first, since the others' profiles depend on it.
    for _ in range(sites):
        turned = cells.turned(lags, phases) if lags.any() else cells
        profiles = [_profile(turned, site, reach) for site in range(sites)]
        heights = np.array([np.abs(found).sum(axis=0) for _, found in profiles])
        gains = heights - heights[:, np.abs(profiles[0][0]) <= 0.5].max(axis=1, keepdims=True) * (
            1 + _TIE
        )
        site, best = np.unravel_index(gains.argmax(), gains.shape)
        if gains[site, best] <= 0:
            break
        lags[site] += profiles[site][0][best]
        phases[:, site] += np.angle(profiles[site][1][:, best])
    return lags, phases


def rival_lobes(cells: Cells, reach: float) -> list[np.ndarray]:
    """For each site, the other lags that fit about as well as 0, the best first. `cells` are weighted."""
    rivals = []
    for site in range(cells.power.shape[2]):
        lags, found = _profile(cells, site, reach)
        height, here = np.abs(found).sum(axis=0), np.abs(lags).argmin()
        least = min(_CLOSE_RATIO * height[here], height[here] - _CLOSE)
        hill = np.cumsum(height < _VALLEY * least)
        high = np.flatnonzero((height >= least) & (hill != hill[here]))
        high = high[np.argsort(-height[high], kind="stable")]
        rivals.append(
            lags[high[np.sort(np.unique(hill[high], return_index=True)[1])][:_MOST_RIVALS]]
        )
    return rivals
