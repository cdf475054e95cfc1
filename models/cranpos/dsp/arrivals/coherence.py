"""Each site's signal-to-noise ratio (SNR), across the band and from frame to frame.

Power alone cannot tell a signal from noise behind a receiver's filters, but coherence can. Two
sites with the SNRs x_i and x_j have the coherence sqrt(x_i / (1 + x_i) * x_j / (1 + x_j)), so the
coherences of all pairs give each site's SNR.

One segment of one frame has too few tones to measure a coherence. So the SNR is modelled as a
spectrum times a gain for each frame, and `estimate_snr` fits the two in turn:

1. Sum the cross-spectra over the frames. Join adjacent bands into groups that have one SNR, leave
   out the bands with no significant coherence, and fit each group's SNRs.
2. Sum the cross-spectra over the band, and fit each frame's SNRs.

Each sum is weighted by the other step's result.

`cross_spectra` divides the spectrum into equal *bands*, whose number is a power of 2. A *segment*
is a run of one band's tones that the same sites have.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from cranpos.dsp.arrivals.cross_spectra import CrossSpectra, sum_by_label

# The natural logarithm of an SNR stays in this range, which is -130 to 61 dB.
_MIN_LOG_SNR = -30
_MAX_LOG_SNR = 14.0
# The spectrum and the frames are fitted in turn this many times, with no test of convergence. The
# SNRs only weight the fit of the lags, and `delays` measures errors that hold for wrong weights.
_ALTERNATIONS = 2
# Each of those fits takes this many steps, and needs no such test for the same reason.
_GAUSS_NEWTON_STEPS = 12
# One step changes a log SNR by no more than this, since the model is far from linear.
_MAX_STEP = 1.5
# The best site's noise is barely seen beside the others', and this keeps its SNR from running away.
_DAMPING = 0.1
# Paths and filters differ between sites, so a coherence has this error however many tones it has.
_MODEL_ERROR = 0.02
# A group of bands holds a signal if its log-likelihood ratio, against no coherence, is this much
# higher than the best group's would be on noise alone.
_DETECTION_MARGIN = 10.0
# The part of the log SNR that all sites share has this prior standard deviation from group to
# group. Each site also has a standard deviation of its own, of 1.
_BAND_PRIOR_SIGMA = 5.0
# The shared part has this prior standard deviation from frame to frame.
_FRAME_PRIOR_SIGMA = 1.5
# A starting coherence is clipped to this range, so that its logit is finite.
_START_COHERENCE_RANGE = (1e-4, 1 - 1e-6)
# This keeps the weights of an average from summing to 0 for a site that shares no tones.
_MIN_AVERAGING_WEIGHT = 1e-9
# The group of a band in which the sites have no signal in common.
_NO_SIGNAL = -1
# This keeps a denominator above 0 where a pair of sites has no tones in common.
_TINY = 1e-300


class SnrEstimate(NamedTuple):
    """Each site's SNR, as a ratio of powers, and the segments that hold a signal."""

    spectra: CrossSpectra  # only those segments, scaled to a mean power of 1 a tone
    snr: np.ndarray  # (frames, segments, sites), 0 where a site is absent
    snr_by_band: np.ndarray  # (bands, sites), over all frames; 0 where there is no signal


class _PairSums(NamedTuple):
    """Weighted sums over the tones that each pair of sites has. Each is `(rows, sites, sites)`.

    A row is a frame, a segment, a band or a group of bands.
    """

    cross: np.ndarray
    power: np.ndarray  # of the pair's first site
    weight: np.ndarray
    squared_weight: np.ndarray

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """The effective number of independent tones, less the one that fixes the phase."""
        return np.maximum(self.weight**2 / (self.squared_weight + _TINY) - 1, 0)

    def coherence(self, is_aligned: bool) -> np.ndarray:
        """Return each pair's coherence.

        The magnitude is used, so that phase distortion is not taken for noise. Once the sites are
        aligned, however, a large phase points to another signal. The magnitude is then multiplied
        by 2 cos(phase), clipped to [0, 1], which falls from 1 at 60 degrees to 0 at 90 degrees.
        """
        normalized = self.cross / (np.sqrt(self.power * self.power.swapaxes(1, 2)) + _TINY)
        magnitude = np.minimum(np.abs(normalized), expit(_MAX_LOG_SNR))
        if is_aligned:
            return np.clip(2 * normalized.real, 0, magnitude)
        return magnitude

    def select(self, rows: np.ndarray) -> "_PairSums":
        """Keep only the rows in a mask."""
        return _PairSums._make(sums[rows] for sums in self)

    def merge(self, labels: np.ndarray, count: int) -> "_PairSums":
        """Add up the rows that have the same label, into `count` rows. `labels` ascend."""
        return _PairSums._make(sum_by_label(sums, labels, count) for sums in self)

    def with_total(self, row_weight: np.ndarray) -> "_PairSums":
        """Append one row, the sum of all rows weighted by `row_weight`, `(rows, sites, sites)`."""

        def append_total(sums: np.ndarray, weight: np.ndarray) -> np.ndarray:
            return np.vstack([sums, (sums * weight).sum(axis=0)[None]])

        return _PairSums(
            cross=append_total(self.cross, row_weight),
            power=append_total(self.power, row_weight),
            weight=append_total(self.weight, row_weight),
            squared_weight=append_total(self.squared_weight, row_weight**2),
        )


def estimate_snr(
    spectra: CrossSpectra, first_weight: np.ndarray, is_aligned: bool
) -> SnrEstimate | None:
    """Estimate each site's SNR in each segment and frame. Return None if nothing is coherent.

    Parameters
    ----------
    spectra
        The cross-spectra, with each site's lag near a peak of its correlation.
    first_weight
        `(segments,)`: a first guess of how much of the signal each holds.
    is_aligned
        Whether the lags and phases have been fitted, so that the signal's own phase is near 0.
    """
    frame_sums = _sum_over_band(spectra, first_weight[:, None, None])
    frame_log_snr = _fit_log_snr(frame_sums, _FRAME_PRIOR_SIGMA, is_aligned)
    segment_site_weight = first_weight[:, None]

    for _ in range(_ALTERNATIONS):
        # Fit the spectrum, given the frames' SNRs.
        spectra = _normalize_frames(spectra, segment_site_weight)
        frame_weight = _hannan_thomson_weight(frame_log_snr)
        segment_sums = _sum_over_frames(spectra, frame_weight[:, None])
        band_sums = segment_sums.merge(spectra.band, spectra.bands)
        band_group = _group_bands(band_sums, is_aligned)
        band_has_signal = band_group != _NO_SIGNAL
        if not band_has_signal.any():
            return None
        groups = band_group.max() + 1
        group_sums = band_sums.select(band_has_signal).merge(band_group[band_has_signal], groups)
        group_log_snr = _fit_log_snr(group_sums, _BAND_PRIOR_SIGMA, is_aligned)

        # Scale each group to a mean power of 1.
        segment_group = band_group[spectra.band]
        has_signal = segment_group != _NO_SIGNAL
        group_scale = np.sqrt(
            group_sums.weight.sum(axis=2) / (group_sums.power.sum(axis=2) + _TINY)
        )
        spectra = spectra.scaled(np.where(has_signal[:, None], group_scale[segment_group], 1))

        # Fit the frames' SNRs, given the spectrum. A last row has the SNRs of all frames together.
        group_weight = _hannan_thomson_weight(group_log_snr)
        segment_weight = group_weight[segment_group] * has_signal[:, None, None]
        frame_sums = _sum_over_band(spectra, segment_weight).with_total(frame_weight)
        log_snr = _fit_log_snr(frame_sums, _FRAME_PRIOR_SIGMA, is_aligned)
        frame_log_snr = log_snr[:-1]
        overall_log_snr = log_snr[-1]
        segment_site_weight = segment_weight.sum(axis=2)

    with_signal = spectra.select(has_signal)
    segment_log_snr = group_log_snr[segment_group[has_signal]]
    frame_log_gain = frame_log_snr - overall_log_snr
    snr = np.exp(np.minimum(segment_log_snr + frame_log_gain[:, None], _MAX_LOG_SNR))
    return SnrEstimate(
        spectra=with_signal,
        snr=snr * (with_signal.power > 0),
        snr_by_band=np.exp(group_log_snr[band_group]) * band_has_signal[:, None],
    )


def _sum_over_frames(spectra: CrossSpectra, weight: np.ndarray) -> _PairSums:
    return _weighted_sums(spectra, weight, axis=0)


def _sum_over_band(spectra: CrossSpectra, weight: np.ndarray) -> _PairSums:
    return _weighted_sums(spectra, weight, axis=1)


def _weighted_sums(spectra: CrossSpectra, weight: np.ndarray, axis: int) -> _PairSums:
    """Sum along one axis, with a `weight` that broadcasts to `(frames, segments, sites, sites)`."""
    shared_tones = spectra.shared_tones
    weight = weight * (shared_tones > 0)
    weighted_tones = weight * shared_tones
    return _PairSums(
        cross=(weight * spectra.cross).sum(axis=axis),
        power=(weight * spectra.power[..., None]).sum(axis=axis),
        weight=weighted_tones.sum(axis=axis),
        squared_weight=(weight * weighted_tones).sum(axis=axis),
    )


def _normalize_frames(spectra: CrossSpectra, weight: np.ndarray) -> CrossSpectra:
    """Scale each site's frames to a mean power of 1, weighted by `weight`, `(segments, sites)`."""
    tones = spectra.tones[:, None] * (spectra.power > 0)
    weighted_tones = (weight * tones).sum(axis=1, keepdims=True)
    weighted_power = (weight * spectra.power).sum(axis=1, keepdims=True)
    return spectra.scaled(np.sqrt(weighted_tones / (weighted_power + _TINY)))


def _hannan_thomson_weight(log_snr: np.ndarray) -> np.ndarray:
    """Return each pair's maximum-likelihood weight, `(rows, sites, sites)`, from its coherence."""
    site_coherence = np.sqrt(expit(log_snr))
    coherence = site_coherence[:, None] * site_coherence[..., None]
    return coherence / (1 - coherence**2)


def _group_bands(band_sums: _PairSums, is_aligned: bool) -> np.ndarray:
    """Return the group of each band, `(bands,)`, from 0, or `_NO_SIGNAL`.

    This finds the dyadic partition with the best penalized likelihood. A block is a run of bands.
    The blocks start as single bands, and double in width. At each width, a block becomes one group
    if it then scores more than the best partition of its two halves. A band in no group scores 0.
    """
    bands, sites, _ = band_sums.cross.shape
    block_sums = band_sums
    score_if_split = np.zeros(bands)
    group_start = np.full(bands, _NO_SIGNAL)  # the first band of each band's group
    while True:
        blocks = len(block_sums.cross)
        width = bands // blocks
        coherence = block_sums.coherence(is_aligned)
        pair_log_ratio = -(block_sums.degrees_of_freedom * np.log1p(-(coherence**2)))
        # The matrix has each pair twice.
        score = pair_log_ratio.sum(axis=(1, 2)) / 2 - _group_penalty(sites, blocks, is_aligned)

        is_joined = np.repeat(score > score_if_split, width)
        block_start = np.arange(bands) // width * width
        group_start = np.where(is_joined, block_start, group_start)
        if blocks == 1:
            break
        score_if_split = np.maximum(score, score_if_split).reshape(-1, 2).sum(axis=1)
        block_sums = block_sums.merge(np.arange(blocks) // 2, blocks // 2)

    has_signal = group_start != _NO_SIGNAL
    group = np.full(bands, _NO_SIGNAL)
    _, group[has_signal] = np.unique(group_start[has_signal], return_inverse=True)
    return group


def _group_penalty(sites: int, blocks: int, is_aligned: bool) -> float:
    """Return the log-likelihood ratio above which one of `blocks` counts as holding a signal."""
    pairs = sites * (sites - 1) / 2
    # These are the mean and the variance of one pair's log-likelihood ratio on noise alone.
    noise_mean = 0.4 if is_aligned else 1.0
    noise_variance = 0.6 if is_aligned else 1.0
    noise_log_ratio = noise_mean * pairs + 3 * math.sqrt(noise_variance * pairs)
    # The best of n blocks of noise is higher than a single one by about ln n.
    return noise_log_ratio + math.log(blocks) + _DETECTION_MARGIN


def _fit_log_snr(sums: _PairSums, prior_sigma: float, is_aligned: bool) -> np.ndarray:
    """Return the natural logarithm of each site's SNR in each row, `(rows, sites)`.

    Gauss-Newton steps fit Fisher's z-transform of the coherences, whose error is nearly Gaussian. A
    Gaussian prior ties each row to the sites' mean levels, which are fitted too. So where the
    coherences say little of a site, its SNR keeps its usual ratio to those of the other sites.
    """
    sites = sums.cross.shape[1]
    coherence = sums.coherence(is_aligned)
    freedom = sums.degrees_of_freedom
    measured_z = np.arctanh(coherence)
    # The variance of z is 1 / (2 * freedom), plus that of the model's error.
    weight = 2 * freedom / (1 + 2 * freedom * (_MODEL_ERROR * np.minimum(measured_z, 1)) ** 2)
    averaging = np.full((sites, sites), 1 / sites)
    prior_precision = np.eye(sites) - averaging + averaging / (sites * prior_sigma**2)

    # Start as if each site's best partner had the same SNR. Few tones overstate a coherence.
    best_coherence = (coherence * freedom / (freedom + 2)).max(axis=2)
    log_snr = logit(np.clip(best_coherence, *_START_COHERENCE_RANGE))
    mean_log_snr = np.average(log_snr, axis=0, weights=freedom.max(axis=2) + _MIN_AVERAGING_WEIGHT)

    for _ in range(_GAUSS_NEWTON_STEPS):
        normal_matrix, data_gradient = _normal_equations(log_snr, measured_z, weight)
        covariance = np.linalg.inv(normal_matrix + prior_precision)
        gradient = data_gradient + (mean_log_snr - log_snr) @ prior_precision
        step = (covariance @ gradient[..., None])[..., 0]

        # Eliminating the rows' unknowns leaves a Schur complement for the mean levels.
        schur = (prior_precision - prior_precision @ covariance @ prior_precision).sum(axis=0)
        mean_gradient = (log_snr + step - mean_log_snr).sum(axis=0) @ prior_precision
        mean_step = np.linalg.solve(schur + _DAMPING * np.eye(sites), mean_gradient)
        mean_step = mean_step.clip(-_MAX_STEP, _MAX_STEP)
        mean_log_snr = mean_log_snr + mean_step

        step = step + covariance @ prior_precision @ mean_step
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _MAX_STEP, 1)
        log_snr = np.clip(log_snr + step, _MIN_LOG_SNR, _MAX_LOG_SNR)
    return log_snr


def _normal_equations(
    log_snr: np.ndarray, measured_z: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's Gauss-Newton matrix, `(rows, sites, sites)`, and its right-hand side."""
    signal_fraction = expit(log_snr)  # x / (1 + x)
    coherence = np.sqrt(signal_fraction[:, None] * signal_fraction[..., None])
    # This is the derivative of a pair's z by the log SNR of its first site.
    jacobian = coherence * (1 - signal_fraction[..., None]) / (2 - 2 * coherence**2)
    normal_matrix = weight * jacobian * jacobian.swapaxes(1, 2)
    diagonal = np.arange(log_snr.shape[1])
    normal_matrix[:, diagonal, diagonal] = (weight * jacobian**2).sum(axis=2)
    residual = measured_z - np.arctanh(coherence)
    return normal_matrix, (weight * jacobian * residual).sum(axis=2)
