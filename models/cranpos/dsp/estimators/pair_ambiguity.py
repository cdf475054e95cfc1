"""For an unknown waveform: how much signal the sites keep, and the chance that a wrong peak wins all the same."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from cranpos.dsp.estimators.branch_and_bound import firsts
from cranpos.dsp.estimators.cross_correlation import longest_lag
from cranpos.dsp.estimators.pair_correlation import PairCorrelations, PairCorrelator
from cranpos.dsp.estimators.pair_likelihood import DelayErrors, PairLikelihood
from cranpos.dsp.estimators.space import Space
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import joint_error
from cranpos.physics.links import SPEED_OF_LIGHT, Allocation, Links
from cranpos.physics.pair_information import (
    JointCurves,
    Layers,
    pair_information,
    tone_snr,
    wavenumber,
)

THRESHOLD_DB = 13.0  # Of `kept_signal_db`, from simulation. See docs/unknown-waveforms.md.
# Limits on effort. Only the strongest sites count, which raises the risk.
_SITES, _PEAKS, _BEAM = 10, 48, 1000


def kept_signal_db(
    layout: Layout, links: Links, allocation: Allocation, points: np.ndarray
) -> np.ndarray:
    """`(points,)`: the signal-to-noise ratio of a site's correlation with all others, at the fourth best site.

    Three sites fit any three peaks, so only a fourth tells the true ones from noise. With three, it is the last.
    """
    energy = np.sort(joint_error(layout, links, allocation, points).energy.sum(axis=1), axis=1)
    return 10 * np.log10(energy[:, -min(layout.needed, len(layout.sites))] + 1e-30)


def _noiseless(
    links: Links, pairs: np.ndarray, true_m: np.ndarray, reach_m: float
) -> PairCorrelations:
    """From `pair_information`, `(bins, sites, sites)`, for a target at the distances `true_m`."""
    bins, sites, _ = pairs.shape
    bandwidth_hz = float(np.ptp(links.frequency_hz)) * bins / (bins - 1)
    correlator, span = (
        PairCorrelator(sites, bandwidth_hz, reach_m),
        2 * np.pi * bandwidth_hz / SPEED_OF_LIGHT,
    )
    # Tones in a bin, so that no alias is within reach.
    repeats = int(4 * reach_m * span / (2 * np.pi) / bins) + 1
    tones = (
        wavenumber(links)[:, None] + span / bins * ((np.arange(repeats) + 0.5) / repeats - 0.5)
    ).ravel()
    (first, second), peaks = correlator.pairs, np.repeat(pairs / (2 * repeats), repeats, axis=0)
    cross = peaks[:, first, second] * np.exp(-1j * np.outer(tones, true_m[first] - true_m[second]))
    moments = np.tensordot(tones ** np.arange(3)[:, None], peaks, 1)
    return PairCorrelations(correlator.transform(tones, cross), correlator.step_m, moments)


def joint_outlier_risk(
    layout: Layout, links: Links, allocation: Allocation, point: np.ndarray, factor: float
) -> float:
    """A union bound over the peaks that lie more than `factor` times the bound from a target at `point`, `(2,)`."""
    gain = layout.gain(layout.heard(point).distance)
    energy = joint_error(layout, links, allocation, point[None]).energy[0].sum(axis=0)
    if np.count_nonzero(energy) < min(layout.needed, len(gain)):
        return 1.0
    chosen = np.argsort(-energy, kind="stable")[: min(_SITES, np.count_nonzero(energy))]
    layout, links, allocation = layout.only(chosen), links.rows(chosen), allocation.rows(chosen)
    bound = position_error(
        layout, JointCurves(np.ones(len(chosen)), links=links, allocation=allocation), point[None]
    )[0]
    space = Space(replace(layout, sight=None))
    if factor * bound > space.size / 2 and np.median(energy[chosen]) < 4:
        # No peak is far enough off to count, but only because the true one is lost in the noise.
        return 1.0
    snr = tone_snr(links, allocation.log_noise_ratio, gain[None, chosen])
    pairs, errors = (
        pair_information(links, Layers.of(allocation.share), snr)[0],
        DelayErrors(layout.sync_error_m),
    )
    true = layout.sightlines(point).distance
    correlations = _noiseless(links, pairs, true, longest_lag(space) + errors.reach_m)
    likelihood = PairLikelihood(space, correlations, errors)
    peaks = likelihood.climb(likelihood.candidates(_PEAKS, _BEAM), every_peak=True)
    # A peak is known by which lobe each site is on.
    lobes = np.round((peaks.ranges_m - true - (peaks.ranges_m - true)[:, :1]) / likelihood.lobe_m)
    distinct = firsts(
        np.column_stack([lobes, np.round(4 * (peaks.position_m - point) / space.size)])
    )
    wrong = distinct[np.hypot(*(peaks.position_m[distinct] - point).T) > factor * bound]
    # Bhattacharyya's distance grows only as the logarithm of each tone's SNR, so few strong tones tell less than many.
    common = 4 * links.tones * np.sort(allocation.share, axis=0)[-2].sum()
    loss = common * np.log1p(np.maximum(pairs.sum() / 2 - peaks.score[wrong], 1e-12) / common)
    # Each site that is on another lobe finds a phase of its own there, which adds to the variance.
    return min(
        float(ndtr(-loss / np.sqrt(2 * (loss + np.count_nonzero(lobes[wrong], axis=1)))).sum()), 1.0
    )
