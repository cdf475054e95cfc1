"""The choice among the peaks, or lobes, of the likelihood in each site's lag.

A sparse spectrum or a periodic signal gives a correlation with several lobes of nearly one height.
`find_best_lobes` moves each site to its highest lobe, before `delays` climbs it. Afterwards,
`find_ambiguous_lags` lists the lobes that cannot be ruled out, so that the fit of the position can
try them too.

Both take cross-spectra from `delays.apply_likelihood_weights`, so that a height is a
log-likelihood. `cross_spectra` has summed them over narrow *segments*, each of which lies in one of
`spectra.bands` equal *bands* of the spectrum.
"""

import numpy as np
from scipy.fft import fftfreq, ifft

from cranpos.dsp.arrivals.cross_spectra import CrossSpectra, sum_by_label

# The correlation is evaluated at this many lags a sample.
_OVERSAMPLING = 8
# A lobe is ambiguous if it is within this log-likelihood of the chosen one. Noise could explain
# such a difference.
_AMBIGUOUS_LOG_LIKELIHOOD = 5.0
# A lobe is also ambiguous if it has this fraction of the chosen one's height. Phase distortion
# could explain such a difference.
_AMBIGUOUS_HEIGHT_RATIO = 0.95
# Each ambiguous lag multiplies the work of fitting the position.
_MAX_AMBIGUOUS_LAGS = 3
# A site moves only to a lobe that is higher by this fraction. A periodic signal's lobes are closer
# in height than that, and acquisition has already taken the likeliest of them.
_MIN_RELATIVE_INCREASE = 0.01
# Two peaks are separate lobes if the correlation between them falls below this fraction of the
# height that makes a lobe ambiguous.
_VALLEY_RATIO = 0.9


def find_best_lobes(spectra: CrossSpectra, max_lag: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags and phases that put each site on its highest lobe.

    The lags are `(sites,)`, in samples, and the phases are `(frames, sites)`, in radians. `max_lag`
    is the largest lag that geometry allows.
    """
    frames, _, sites = spectra.power.shape
    grid = _lag_grid(spectra, max_lag)
    is_current_lobe = np.abs(grid) <= 0.5
    lags = np.zeros(sites)
    phases = np.zeros((frames, sites))
    # One site moves at a time, since the others' correlations depend on it. It is the site whose
    # height increases most. Running out of moves is harmless, because `find_ambiguous_lags` reports
    # any higher lobe that is left.
    for _ in range(sites):
        aligned = spectra.aligned(lags, phases) if lags.any() else spectra
        correlations = [_correlate_with_others(aligned, site, grid) for site in range(sites)]
        heights = np.array([np.abs(correlation).sum(axis=0) for correlation in correlations])
        current_heights = heights[:, is_current_lobe].max(axis=1, keepdims=True)
        increases = heights - current_heights * (1 + _MIN_RELATIVE_INCREASE)
        site, best = np.unravel_index(increases.argmax(), increases.shape)
        if increases[site, best] <= 0:
            break
        lags[site] += grid[best]
        phases[:, site] += np.angle(correlations[site][:, best])
    return lags, phases


def find_ambiguous_lags(spectra: CrossSpectra, max_lag: float) -> list[np.ndarray]:
    """Return, for each site, the other lags that fit about as well as 0, with the best first.

    `spectra` are aligned to the fitted lags. The results and `max_lag` are in samples.
    """
    grid = _lag_grid(spectra, max_lag)
    zero = np.abs(grid).argmin()
    ambiguous_lags = []
    for site in range(spectra.power.shape[2]):
        height = np.abs(_correlate_with_others(spectra, site, grid)).sum(axis=0)
        threshold = min(
            _AMBIGUOUS_HEIGHT_RATIO * height[zero], height[zero] - _AMBIGUOUS_LOG_LIKELIHOOD
        )
        # The count rises only in a valley, so all points of one lobe have the same number.
        lobe = np.cumsum(height < _VALLEY_RATIO * threshold)
        points = np.flatnonzero((height >= threshold) & (lobe != lobe[zero]))
        highest_first = points[np.argsort(-height[points], kind="stable")]
        _, first_of_each_lobe = np.unique(lobe[highest_first], return_index=True)
        peaks = highest_first[np.sort(first_of_each_lobe)]
        ambiguous_lags.append(grid[peaks[:_MAX_AMBIGUOUS_LAGS]])
    return ambiguous_lags


def _lag_grid(spectra: CrossSpectra, max_lag: float) -> np.ndarray:
    """Return the lags to try, in samples, ascending.

    A site may be at one end of what geometry allows and belong at the other, so they span twice
    `max_lag` either way, if the bands are narrow enough to show that.
    """
    lags = np.sort(fftfreq(_OVERSAMPLING * spectra.bands, 1 / spectra.bands))
    return lags[np.abs(lags) <= min(2 * max_lag, spectra.bands / 4)]


def _correlate_with_others(spectra: CrossSpectra, site: int, lags: np.ndarray) -> np.ndarray:
    """Return a site's complex correlation with the sum of the others, `(frames, lags)`."""
    by_segment = spectra.cross[:, :, site].sum(axis=2)
    by_band = sum_by_label(by_segment.T, spectra.band, spectra.bands).T
    correlation = ifft(by_band, _OVERSAMPLING * spectra.bands, norm="forward")
    columns = np.rint(lags * _OVERSAMPLING).astype(int)
    # The transform puts the first band at frequency 0, but its centre is near -1/2 cycle a sample.
    return correlation[:, columns] * np.exp(1j * np.pi * (1 / spectra.bands - 1) * lags)
