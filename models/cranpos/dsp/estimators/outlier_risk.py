"""The outlier risk: the probability that an estimator picks a wrong peak of the likelihood.

The Cramér-Rao bound ignores this. The risk is a union bound, found in three steps:

1. Compute the correlations that the strongest sites would get without noise.
2. Find that likelihood's wrong peaks, with the estimator's own search.
3. Add up, over those peaks, the probability that noise lifts each above the true one.

A known and an unknown waveform have different likelihoods, so each has its own function. Both
take only the direct paths, at their mean gain. docs/explanation/simulation.md describes the risk.

A site's *energy* is the SNR that it keeps after quantization, summed over tones. For a known
waveform, it is also the height of the site's true peak in the log-likelihood. A *range* is a time
of arrival times the speed of light c. A *lobe* is one peak of a site's correlation, about c / B
wide for the bandwidth B. A *cell* is a cube of (x, y, clock offset) in `branch_and_bound`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cranpos.dsp.estimators.branch_and_bound import Peaks, first_occurrences
from cranpos.dsp.estimators.correlation import (
    LIKELIHOOD_TOLERANCE,
    OVERSAMPLING,
    Correlations,
    Correlator,
)
from cranpos.dsp.estimators.cross_correlation import longest_lag_m
from cranpos.dsp.estimators.delay_prior import DelayPrior
from cranpos.dsp.estimators.line_of_sight_likelihood import LineOfSightLikelihood
from cranpos.dsp.estimators.pair_correlation import PairCorrelations, PairCorrelator
from cranpos.dsp.estimators.pair_likelihood import PairLikelihood
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import fit_capacity
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import error_sensitivity
from cranpos.physics.least_capacity import FRAME_OVERHEAD_BITS
from cranpos.physics.links import Links
from cranpos.physics.site_pairs import ToneLayers, pair_information, tone_snr, wavenumber
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.physics.unknown_waveform_curves import UnknownWaveformCurves
from cranpos.scenario.schema import Signal

# An error of this many times the bound is an outlier. A Gaussian estimate has such an error once
# in 15,000 fixes, or less often.
OUTLIER_FACTOR = 4.0
# A risk of this size or more is worth a warning. Outliers of ten times the bound then add as much
# to the mean squared error as the bound does.
RISK_WARNING_LEVEL = 0.01

# Under this energy over the noise, 6 dB, a site's peak does not stand out from those of the noise.
_MIN_DETECTABLE_ENERGY = 4.0
# A known waveform's wrong peaks are sought within this many c / B of the target, since the nearer
# peaks are the higher ones.
_SEARCH_RADIUS_LOBES = 40
# A peak that is more than this many standard deviations under the true one adds less than 1e-4.
_NEGLIGIBLE_SIGMAS = 4.0
# This avoids 0 / 0 for a peak that is as high as the true one.
_MIN_DEFICIT = 1e-12
# The sites with the highest path gains make a short list, of this many times the sites that count.
_SHORTLIST_FACTOR = 4
# The worst risk is sought at the worst point and at this many others.
_SAMPLED_POINTS = 8


class _RiskEffort(NamedTuple):
    """Limits on the work, since every `solve` command computes the risk."""

    sites: int  # How many of the strongest sites count. Leaving out others tends to raise the risk.
    beam: int  # How many cells the search keeps at each level.
    peaks: int  # How many cells are climbed from.


_KNOWN_WAVEFORM_EFFORT = _RiskEffort(sites=32, beam=6000, peaks=1000)
_UNKNOWN_WAVEFORM_EFFORT = _RiskEffort(sites=10, beam=1000, peaks=48)


class Deployment(NamedTuple):
    """The sites that send, and how they quantize."""

    signal: Signal
    layout: Layout
    links: Links
    allocation: Allocation
    capacity: np.ndarray  # (sites,), bit/s/Hz


# A function that takes a deployment and a target's position, (2,) in m, to the outlier risk there.
OutlierRisk = Callable[[Deployment, np.ndarray], float]


def worst_outlier_risk(
    deployment: Deployment, worst_point: tuple[float, float], risk_at: OutlierRisk
) -> float | None:
    """Return the highest value of `risk_at`, over the worst point and a few seeded points.

    The result is None if the timing error spans too many peaks to count them.
    """
    layout = deployment.layout
    if layout.sync_error_m * deployment.signal.bandwidth_hz > _SEARCH_RADIUS_LOBES * SPEED_OF_LIGHT:
        return None
    points = np.vstack(
        [worst_point, layout.random_points(_SAMPLED_POINTS, np.random.default_rng(0))]
    )
    return max(risk_at(deployment, point) for point in points)


def leave_room_for_header(
    signal: Signal, links: Links, allocation: Allocation, capacity: np.ndarray
) -> Allocation:
    """Return `allocation`, made coarser wherever it leaves a frame no room for its header.

    `capacity` is `(sites,)`, in bit/s/Hz. A header is never given more than 99% of it.
    """
    header_rate = FRAME_OVERHEAD_BITS / (signal.bandwidth_hz * signal.duration_s)
    payload_rate = np.maximum(capacity - header_rate, capacity / 100)
    return fit_capacity(links, allocation, np.minimum(links.rate(allocation), payload_rate))


def _union_bound(deficit: np.ndarray, extra_variance: np.ndarray) -> float:
    """Return a bound on the probability that noise lifts any wrong peak above the true one.

    `deficit`, `(peaks,)`, is the true peak's log-likelihood less each wrong one's. With noise, that
    difference is about Gaussian, with a variance of twice `deficit + extra_variance`.
    """
    sigma = np.sqrt(2 * (deficit + extra_variance))
    return min(float(ndtr(-deficit / sigma).sum()), 1.0)


def _distance_to(point: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the distance, `(positions,)`, from `point` to each of `positions` in the plane."""
    return np.hypot(positions[:, 0] - point[0], positions[:, 1] - point[1])


class _HeardSites(NamedTuple):
    """The sites that keep the most of a target's known waveform."""

    layout: Layout
    gain: np.ndarray  # (sites,): the power gain of each path
    energy: np.ndarray  # (sites, bins): the signal's energy that each keeps, over its noise


def known_waveform_outlier_risk(deployment: Deployment, point: np.ndarray) -> float:
    """Return the outlier risk of a known waveform, for a target at `point`, `(2,)` in m.

    The risk is 1 if too few sites hear the target, or if the true peak is lost in the noise.
    """
    links = deployment.links
    sites = _strongest_sites(deployment, point)
    layout = sites.layout
    if len(layout.sites) < min(layout.sites_needed, len(deployment.layout.sites)):
        return 1.0
    site_energy = sites.energy.sum(axis=1)
    # The first result of `range_accuracy` is the Fisher information about the range, in 1/m^2.
    information = np.array(
        [links.signal_model.range_accuracy(row)[0].value for row in sites.energy]
    )
    # `position_error` applies each site's path gain, which the energy already includes.
    bound_m = position_error(layout, InformationCurves(information / sites.gain), point[None])[0]
    outlier_m = OUTLIER_FACTOR * bound_m

    low, high = np.reshape(layout.region.bounds, (2, 2))
    region_radius_m = np.hypot(*(high - low)) / 2
    if outlier_m > region_radius_m and np.median(site_energy) < _MIN_DETECTABLE_ENERGY:
        # No peak is far enough off to count, but only because the true one is lost in the noise.
        return 1.0

    lobe_m = SPEED_OF_LIGHT / deployment.signal.bandwidth_hz
    radius_m = _SEARCH_RADIUS_LOBES * lobe_m
    nearby = np.array([np.maximum(low, point - radius_m), np.minimum(high, point + radius_m)])
    space = SearchSpace(layout, nearby)
    low_m, high_m = space.common_window(lobe_m / OVERSAMPLING)
    correlations = _noiseless_correlations(deployment, sites, point, (low_m, high_m))
    peaks = _wrong_peaks(space, correlations, site_energy, point, outlier_m, lobe_m)

    deficit = np.maximum(site_energy.sum() - peaks.score, _MIN_DEFICIT)
    # A site's score is a squared magnitude, so the square of its noise adds to the variance. This
    # term cancels between two peaks by their overlap, which is 1 if the site's range is the same.
    overlap = correlations.at(peaks.ranges_m).log_likelihood / site_energy
    risk = _union_bound(deficit, extra_variance=np.clip(1 - overlap, 0, 1).sum(axis=1))
    if not links.has_multipath:
        return risk
    # Under multipath, each site must first find its own direct path.
    noise_peaks = (high_m - low_m) / lobe_m
    miss_risk = _probability_of_too_few_detections(site_energy, noise_peaks, layout.sites_needed)
    return max(risk, miss_risk)


def _strongest_sites(deployment: Deployment, point: np.ndarray) -> _HeardSites:
    """Return the sites that keep the most energy of a target at `point`, if they keep any."""
    layout = deployment.layout
    max_sites = _KNOWN_WAVEFORM_EFFORT.sites
    gain = layout.gain(layout.obstructed_sightlines(point).distance_m)
    # The gain alone gives a short list, so that a large network's other sites cost nothing.
    shortlist = np.argsort(-gain, kind="stable")[: _SHORTLIST_FACTOR * max_sites]
    gain = gain[shortlist]

    # A design is stated at each site's peak gain. It is restated at this target's gain, since an
    # adaptive quantizer's noise follows the power that it receives (`physics/links.py`).
    as_designed = deployment.links.select_sites(shortlist)
    links = replace(as_designed, peak_gain=gain)
    allocation = as_designed.restate_allocation(
        links, deployment.allocation.select_sites(shortlist)
    )
    allocation = leave_room_for_header(
        deployment.signal, links, allocation, deployment.capacity[shortlist]
    )
    energy = links.energy(allocation, gain)

    chosen = _largest_positive(energy.sum(axis=1), max_sites)
    return _HeardSites(
        layout=layout.select_sites(shortlist[chosen]), gain=gain[chosen], energy=energy[chosen]
    )


def _largest_positive(energy: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the `count` largest of `energy`, in order, without any that is 0."""
    return np.argsort(-energy, kind="stable")[: min(count, np.count_nonzero(energy))]


def _noiseless_correlations(
    deployment: Deployment, sites: _HeardSites, point: np.ndarray, window_m: tuple[float, float]
) -> Correlations:
    """Return the sites' correlations over the ranges in `window_m`, for a target at `point`."""
    bandwidth_hz = deployment.signal.bandwidth_hz
    lobe_m = SPEED_OF_LIGHT / bandwidth_hz
    low_m, high_m = window_m
    bins = sites.energy.shape[1]
    # Each bin is spread over enough tones that no alias falls in the window.
    tones_per_bin = int(2 * (high_m - low_m) / lobe_m / bins) + 1
    tones = tones_per_bin * bins
    tone_wavenumber = 2 * np.pi / lobe_m * (np.arange(tones) - (tones - 1) / 2) / tones

    site_energy, mean_hz, second_moment = deployment.links.spectral_moments(sites.energy)
    bin_amplitude = sites.energy / np.sqrt(site_energy)[:, None] / tones_per_bin
    amplitudes = np.repeat(bin_amplitude, tones_per_bin, axis=1)
    distances_m = sites.layout.sightlines(point).distance_m
    correlator = Correlator(tones, bandwidth_hz, low_m, high_m)
    values = [
        correlator(amplitude * np.exp(-1j * tone_wavenumber * distance_m))
        for amplitude, distance_m in zip(amplitudes, distances_m, strict=True)
    ]
    return Correlations(
        values=np.array(values),
        start_m=correlator.start_m,
        step_m=correlator.step_m,
        mean_hz=mean_hz,
        rms_bandwidth_hz=np.sqrt(second_moment / site_energy),
    )


def _wrong_peaks(
    space: SearchSpace,
    correlations: Correlations,
    site_energy: np.ndarray,
    point: np.ndarray,
    outlier_m: float,
    lobe_m: float,
) -> Peaks:
    """Return the high peaks that are over `outlier_m` from `point`, with a site on another lobe."""
    effort = _KNOWN_WAVEFORM_EFFORT
    # Coarse cells are enough to tell lobes apart, and each is climbed from afterwards.
    likelihood = LineOfSightLikelihood(space, correlations, coarseness=2)
    # A peak with a larger deficit than d is negligible in `_union_bound`, where d solves
    # d = sigmas * sqrt(2 (d + sites)). The extra variance is at most 1 for each site.
    sigmas = _NEGLIGIBLE_SIGMAS
    max_deficit = sigmas**2 + sigmas * np.sqrt(sigmas**2 + 2 * len(site_energy))
    threshold = site_energy.sum() * (1 - LIKELIHOOD_TOLERANCE) - max_deficit
    cells = likelihood.search.best_cells(threshold, effort.beam)
    # A climb moves a cell a little, so the exact test of the distance comes after it.
    cells = cells[_distance_to(point, cells) > outlier_m / 2]

    # A peak is identified by the lobe of its correlation that each site is on.
    true_m = space.layout.sightlines(point).distance_m
    cell_lobes = np.round((space.ranges(cells) - true_m) / lobe_m)
    peaks = likelihood.climb(cells[first_occurrences(cell_lobes)[: effort.peaks]])
    range_error_m = peaks.ranges_m - true_m
    distinct = first_occurrences(np.round(range_error_m / lobe_m))

    is_outlier = _distance_to(point, peaks.state[distinct]) > outlier_m
    is_off_main_lobe = np.abs(range_error_m[distinct]).max(axis=1, initial=0) > lobe_m / 2
    wrong = distinct[is_outlier & is_off_main_lobe]
    return Peaks(state=peaks.state[wrong], score=peaks.score[wrong], ranges_m=peaks.ranges_m[wrong])


def _probability_of_too_few_detections(
    site_energy: np.ndarray, noise_peaks: float, needed: int
) -> float:
    """Return the probability that under `needed` sites have their path above all `noise_peaks`."""
    # The highest of n peaks of noise has about this amplitude, in standard deviations.
    noise_amplitude = np.sqrt(2 * np.log(max(noise_peaks, 2)))
    detection_probability = ndtr(np.sqrt(2 * site_energy) - noise_amplitude)
    # The number of detections has a Poisson binomial distribution.
    distribution = np.ones(1)
    for probability in detection_probability:
        distribution = np.convolve(distribution, [1 - probability, probability])
    return float(distribution[: min(needed, len(site_energy))].sum())


def unknown_waveform_outlier_risk(deployment: Deployment, point: np.ndarray) -> float:
    """Return the outlier risk of an unknown waveform, for a target at `point`, `(2,)` in m.

    The risk is 1 if too few sites hear the target, or if the true peak is lost in the noise.
    """
    signal, layout, links, allocation, capacity = deployment
    allocation = leave_room_for_header(signal, links, allocation, capacity)
    gain = layout.gain(layout.obstructed_sightlines(point).distance_m)
    site_energy = error_sensitivity(layout, links, allocation, point[None]).energy[0].sum(axis=0)
    chosen = _largest_positive(site_energy, _UNKNOWN_WAVEFORM_EFFORT.sites)
    if len(chosen) < min(layout.sites_needed, len(layout.sites)):
        return 1.0
    layout = layout.select_sites(chosen)
    links = links.select_sites(chosen)
    allocation = allocation.select_sites(chosen)

    curves = UnknownWaveformCurves(np.ones(len(chosen)), links=links, allocation=allocation)
    outlier_m = OUTLIER_FACTOR * position_error(layout, curves, point[None])[0]
    space = SearchSpace(replace(layout, sight=None))
    if outlier_m > space.size_m / 2 and np.median(site_energy[chosen]) < _MIN_DETECTABLE_ENERGY:
        # No peak is far enough off to count, but only because the true one is lost in the noise.
        return 1.0

    snr = tone_snr(links, allocation.log_noise_ratio, gain[None, chosen])
    information = pair_information(links, ToneLayers.from_shares(allocation.share), snr)[0]
    score, sites_off_lobe = _wrong_pair_peaks(space, links, information, point, outlier_m)
    true_score = information.sum() / 2
    deficit = np.maximum(true_score - score, _MIN_DEFICIT)

    # `_union_bound` takes the noise as added to a known signal, so its probability falls as about
    # exp(-D / 4) for a deficit D. But the waveform is random too. For N tones that share D, the
    # exponent is then N ln(1 + D / 4N), which is the Bhattacharyya distance between the two peaks.
    # Four times that distance takes the place of D, so a few strong tones tell less than many weak
    # ones. N counts only the tones that two sites send.
    second_largest_share = np.sort(allocation.share, axis=0)[-2]
    saturation = 4 * links.tones_per_bin * second_largest_share.sum()
    deficit = saturation * np.log1p(deficit / saturation)
    # Each site that is on another lobe finds a phase of its own there, which adds to the variance.
    # It is counted as 1, the most that a site adds for a known waveform. That is an approximation.
    return _union_bound(deficit, extra_variance=sites_off_lobe)


def _wrong_pair_peaks(
    space: SearchSpace, links: Links, information: np.ndarray, point: np.ndarray, outlier_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find the peaks that are over `outlier_m` from `point`.

    `information` is from `pair_information`, `(bins, sites, sites)`. The results, both `(peaks,)`,
    are each peak's score, and the number of its sites that are on another lobe than the true one.
    Lobes are counted against the first site, so that number is too high if that site is the one
    that is off. This errs toward a higher risk.
    """
    effort = _UNKNOWN_WAVEFORM_EFFORT
    prior = DelayPrior(clear_sigma_m=space.layout.sync_error_m)
    true_m = space.layout.sightlines(point).distance_m
    max_lag_m = longest_lag_m(space, prior)
    correlations = _noiseless_pair_correlations(links, information, true_m, max_lag_m)
    likelihood = PairLikelihood(space, correlations, prior)
    peaks = likelihood.climb(likelihood.candidates(effort.peaks, effort.beam), every_peak=True)

    # A peak is identified by the lobe that each site is on against the first site, and by its
    # position to a quarter of the space, since one lobe can stretch far.
    range_error_m = peaks.ranges_m - true_m
    lobes = np.round((range_error_m - range_error_m[:, :1]) / likelihood.lobe_m)
    coarse_position = np.round(4 * (peaks.position_m - point) / space.size_m)
    distinct = first_occurrences(np.column_stack([lobes, coarse_position]))
    wrong = distinct[_distance_to(point, peaks.position_m[distinct]) > outlier_m]
    return peaks.score[wrong], np.count_nonzero(lobes[wrong], axis=1)


def _noiseless_pair_correlations(
    links: Links, information: np.ndarray, true_m: np.ndarray, max_lag_m: float
) -> PairCorrelations:
    """Return the pairs' correlations for a target at the distances `true_m`, `(sites,)`."""
    bins, sites, _ = information.shape
    bandwidth_hz = float(np.ptp(links.frequency_hz)) * bins / (bins - 1)
    band_span = 2 * np.pi * bandwidth_hz / SPEED_OF_LIGHT  # rad/m
    correlator = PairCorrelator(sites, bandwidth_hz, max_lag_m)

    # Each bin is spread over enough tones that no alias falls among the lags.
    tones_per_bin = int(4 * max_lag_m * band_span / (2 * np.pi) / bins) + 1
    within_bin = (np.arange(tones_per_bin) + 0.5) / tones_per_bin - 0.5
    tone_wavenumber = (wavenumber(links)[:, None] + band_span / bins * within_bin).ravel()
    # A pair's correlation peaks at half of its information about the difference of its phases.
    tone_height = np.repeat(information / (2 * tones_per_bin), tones_per_bin, axis=0)

    first, second = correlator.pairs
    true_lag_m = true_m[first] - true_m[second]
    cross = tone_height[:, first, second] * np.exp(-1j * np.outer(tone_wavenumber, true_lag_m))
    return PairCorrelations(
        values=correlator.transform(tone_wavenumber, cross),
        step_m=correlator.step_m,
        moments=np.tensordot(tone_wavenumber ** np.arange(3)[:, None], tone_height, axes=1),
    )
