"""Each site's time of arrival (TOA), from one batch of all sites' frames.

`estimate_toas` has these steps:

1. Whiten the spectra, and acquire the signal: find the sites that hear it, with coarse lags and
   frequency offsets.
2. Form the cross-spectra of those sites.
3. Align them: estimate the SNRs, move each site to its best lobe, and fit the lags once.
4. Estimate the SNRs again, now from aligned sites, and fit the lags and their errors with those.
5. List the other lobes that fit about as well.

A TOA is given as a range, which is the time multiplied by the speed of light. A *lag* is a
delay in samples, and a *lobe* is one peak of a site's correlation with the others. `whitening` and
`cross_spectra` each divide the spectrum into *bands* of their own. A *segment* is a run of tones,
within one band of `cross_spectra`, that the same sites have.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.acquisition import acquire
from cranpos.dsp.arrivals.coherence import estimate_snr
from cranpos.dsp.arrivals.cross_spectra import MAX_BANDS, CrossSpectra, form_cross_spectra
from cranpos.dsp.arrivals.delays import apply_likelihood_weights, fit_delays
from cranpos.dsp.arrivals.lobes import find_ambiguous_lags, find_best_lobes
from cranpos.dsp.arrivals.whitening import whiten
from cranpos.dsp.framing import Framing
from cranpos.physics.pair_weights import principal_phases
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.quantities import average_over_bins

# In choosing a lobe, SNRs are capped at this. One strong band with a distorted phase could
# otherwise outvote all the rest.
_LOBE_SNR_CAP = 2.0
# The search goes this many samples past what geometry allows, so that a peak at the limit is whole.
_LAG_MARGIN = 4


class ToaEstimate(NamedTuple):
    """Each site's time of arrival, with its errors, and what else was measured of the signal."""

    # (sites,). The time of sending is unknown, so only differences between sites mean anything.
    range_m: np.ndarray
    # (sites,), m^2. It is infinite for a site that does not hear the signal.
    noise_variance: np.ndarray
    # (sites,), m^2, from group-delay distortion. A longer recording does not reduce it.
    distortion_variance: np.ndarray
    # For each site, the shifts of its range that fit about as well, with the best first.
    ambiguities_m: tuple[tuple[float, ...], ...]
    frequency_offset_hz: np.ndarray  # (sites,)
    snr: np.ndarray  # (sites, MAX_BANDS), a ratio of powers
    power: np.ndarray  # (sites, MAX_BANDS), on the scale of the site's own samples
    duration_s: float  # for which at least two sites heard the signal together
    converged: bool  # false if the last fit of the lags ran out of steps

    @property
    def is_heard(self) -> np.ndarray:
        """Whether each site hears the signal, `(sites,)`."""
        return np.isfinite(self.noise_variance)


def estimate_toas(
    values: np.ndarray, framing: Framing, max_difference_m: float, clock_offsets_m: np.ndarray
) -> ToaEstimate:
    """Estimate each site's time of arrival from one batch of frames.

    If no two sites hear one signal, nothing is raised: `is_heard` is false for every site.

    Parameters
    ----------
    values
        The frames' tones, `(sites, frames, tones)`. They are overwritten.
    framing
        The grid on which the frames were cut.
    max_difference_m
        The largest difference of two ranges that is expected, apart from `clock_offsets_m`.
    clock_offsets_m
        `(sites,)`: how late each site is thought to be. It only centres the search, and is not
        taken out of the result.
    """
    metres_per_sample = SPEED_OF_LIGHT / framing.bandwidth_hz
    max_lag = max_difference_m / metres_per_sample + _LAG_MARGIN
    whitened = whiten(values)
    toa = _nothing_heard(_resample_bands(whitened.band_power, whitened.band_edges))
    peaks, band_weight = acquire(whitened, max_lag, clock_offsets_m / metres_per_sample)
    if not peaks:
        return toa

    spectra = form_cross_spectra(whitened.values, peaks, max_lag)
    fine_weight = _resample_bands(band_weight[None] / band_weight.max(), whitened.band_edges)
    segment_weight = fine_weight.reshape(spectra.bands, -1).mean(axis=1)[spectra.band]
    coarse_lags = np.array([peak.lag for peak in peaks.values()])
    spectra, lags = _align(spectra, coarse_lags, segment_weight, max_lag)

    signal = estimate_snr(spectra, segment_weight, is_aligned=True)
    if signal is None:
        return toa
    delays = fit_delays(signal.spectra, signal.snr)
    capped = apply_likelihood_weights(signal.spectra, np.minimum(signal.snr, _LOBE_SNR_CAP))
    ambiguous_lags = find_ambiguous_lags(capped.aligned(delays.lags, delays.phases), max_lag)

    # The cross-spectra, and all that was fitted to them, hold only these sites, in this order.
    heard = list(peaks)
    toa.range_m[heard] = (lags + delays.lags) * metres_per_sample
    toa.noise_variance[heard] = delays.noise_variance * metres_per_sample**2
    toa.distortion_variance[heard] = delays.distortion_variance * metres_per_sample**2
    toa.frequency_offset_hz[heard] = [peak.offset / framing.length_s for peak in peaks.values()]
    toa.snr[heard] = signal.snr_by_band.T.repeat(MAX_BANDS // spectra.bands, axis=1)
    ambiguities_m = list(toa.ambiguities_m)
    for site, site_lags in zip(heard, ambiguous_lags, strict=True):
        ambiguities_m[site] = tuple((site_lags * metres_per_sample).tolist())
    sites_in_frame = (signal.spectra.power > 0).any(axis=1).sum(axis=1)
    shared_frames = (sites_in_frame > 1).sum()
    return toa._replace(
        ambiguities_m=tuple(ambiguities_m),
        duration_s=float(shared_frames * framing.length_s),
        converged=delays.converged,
    )


def _nothing_heard(power: np.ndarray) -> ToaEstimate:
    """Return the estimate for sites that have this `power`, and hear no signal."""
    sites = len(power)
    return ToaEstimate(
        range_m=np.zeros(sites),
        noise_variance=np.full(sites, np.inf),
        distortion_variance=np.zeros(sites),
        ambiguities_m=((),) * sites,
        frequency_offset_hz=np.zeros(sites),
        snr=np.zeros((sites, MAX_BANDS)),
        power=power,
        duration_s=0.0,
        converged=True,
    )


def _resample_bands(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average `values`, `(rows, bands)` between `edges`, over `MAX_BANDS` equal bands."""
    new_edges = np.linspace(0, 1, MAX_BANDS + 1)
    return np.array([average_over_bins(edges / edges[-1], row, new_edges) for row in values])


def _align(
    spectra: CrossSpectra, coarse_lags: np.ndarray, segment_weight: np.ndarray, max_lag: float
) -> tuple[CrossSpectra, np.ndarray]:
    """Return the cross-spectra with each site on its best lobe, and the total lags taken out.

    Acquisition found `coarse_lags`, `(sites,)`, with guessed weights, so it may have taken a
    sidelobe. If nothing is coherent, only the phases are aligned, and the lags stay as they are.
    """
    phases = principal_phases(np.tensordot(segment_weight, spectra.cross, (0, 1)))
    spectra = spectra.aligned(np.zeros(len(coarse_lags)), phases)
    signal = estimate_snr(spectra, segment_weight, is_aligned=False)
    if signal is None:
        return spectra, coarse_lags

    capped_snr = np.minimum(signal.snr, _LOBE_SNR_CAP)
    capped = apply_likelihood_weights(signal.spectra, capped_snr)
    lobe_lags, lobe_phases = find_best_lobes(capped, max_lag)
    # This fit need not converge, since the fit in `estimate_toas` continues from its result.
    delays = fit_delays(signal.spectra.aligned(lobe_lags, lobe_phases), capped_snr)
    spectra = spectra.aligned(lobe_lags + delays.lags, lobe_phases + delays.phases)
    return spectra, coarse_lags + lobe_lags + delays.lags
