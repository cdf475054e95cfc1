"""The chance that an estimator picks a wrong peak of the likelihood, which the Cramér-Rao bound ignores.

It is a union bound: each sidelobe of the noiseless likelihood adds the chance that noise lifts it above the
true one. docs/simulation.md compares it with simulation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cranpos.dsp.estimators.branch_and_bound import firsts
from cranpos.dsp.estimators.correlation import ACCURACY, OVERSAMPLING, Correlations, Correlator
from cranpos.dsp.estimators.line_of_sight_likelihood import Likelihood
from cranpos.dsp.estimators.pair_ambiguity import joint_outlier_risk
from cranpos.dsp.estimators.space import Space
from cranpos.physics.allocations import fit_capacity
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.least_capacity import FRAME_BITS
from cranpos.physics.links import SPEED_OF_LIGHT, Allocation, Links
from cranpos.scenario.schema import Signal

# An error of this many times the bound. A Gaussian estimate passes it once in 15,000 at the most.
OUTLIER = 4.0
# From here, outliers of ten times the bound add as much to the mean square as the bound does.
AT_RISK = 0.01
_SITES = 32  # Only the strongest are counted, which can only raise the risk.
_REACH = 40  # In c / B. Nearer peaks than these are the higher ones.
# A site's energy over noise. Under this, 6 dB, its peak does not stand out of the noise's.
_AUDIBLE = 4.0
_SIGMAS = 4.0  # A sidelobe that is further under the true peak adds less than 1e-4.
# Limits on effort, since every `solve` command pays for this.
_BEAM, _PEAKS, _POINTS = 6000, 1000, 8


class Deployment(NamedTuple):
    """The sites that send, and how."""

    signal: Signal
    layout: Layout
    links: Links
    allocation: Allocation
    capacity: np.ndarray  # (sites,), bit/s/Hz


def as_coded(
    signal: Signal, links: Links, allocation: Allocation, capacity: np.ndarray
) -> Allocation:
    """`allocation`, made coarser wherever it leaves a frame no room for its header."""
    room = np.maximum(
        capacity - FRAME_BITS / (signal.bandwidth_hz * signal.duration_s), capacity / 100
    )
    return fit_capacity(links, allocation, np.minimum(links.rate(allocation), room))


def _too_few_heard(energy: np.ndarray, peaks: float, needed: int) -> float:
    """The chance that under `needed` sites have their direct path above all `peaks` of their noise."""
    counts = np.ones(1)
    for chance in ndtr(np.sqrt(2 * energy) - np.sqrt(2 * np.log(max(peaks, 2)))):
        counts = np.convolve(counts, [1 - chance, chance])
    return float(counts[: min(needed, len(energy))].sum())


OutlierRisk = Callable[[Deployment, np.ndarray], float]


def unknown_waveform_outlier_risk(deployment: Deployment, point: np.ndarray) -> float:
    """For a target at `point`, `(2,)`, on its direct paths alone and at the mean gain."""
    signal, layout, links, allocation, capacity = deployment
    coded = as_coded(signal, links, allocation, capacity)
    return joint_outlier_risk(layout, links, coded, point, OUTLIER)


def known_waveform_outlier_risk(deployment: Deployment, point: np.ndarray) -> float:
    """For a target at `point`, `(2,)`, on its direct paths alone and at the mean gain."""
    signal, layout, links, allocation, capacity = deployment
    gain = layout.gain(layout.heard(point).distance)
    heard = np.argsort(-gain, kind="stable")[: 4 * _SITES]
    sized, links = links.rows(heard), replace(links.rows(heard), peak_gain=gain[heard])
    allocation = sized.carried_to(links, allocation.rows(heard))
    allocation = as_coded(signal, links, allocation, capacity[heard])
    energy = links.energy(allocation, gain[heard])
    if np.count_nonzero(energy.sum(axis=1)) < min(layout.needed, len(gain)):
        return 1.0
    chosen = np.argsort(-energy.sum(axis=1), kind="stable")[
        : min(_SITES, np.count_nonzero(energy.sum(axis=1)))
    ]
    energy, layout = energy[chosen], layout.only(heard[chosen])
    total, mean, second = links.moments(energy)
    level = (
        np.array([links.signal_model.assess(row)[0].value for row in energy]) / gain[heard[chosen]]
    )
    bound = position_error(layout, Curves(level), point[None])[0]

    lobe = SPEED_OF_LIGHT / signal.bandwidth_hz
    low, high = np.reshape(layout.region.bounds, (2, 2))
    if OUTLIER * bound > np.hypot(*(high - low)) / 2 and np.median(total) < _AUDIBLE:
        # No peak is far enough off to count, but only because the true one is lost in the noise.
        return 1.0
    space = Space(
        layout,
        np.array([np.maximum(low, point - _REACH * lobe), np.minimum(high, point + _REACH * lobe)]),
    )
    true = layout.sightlines(point).distance
    near, far = space.window(lobe / OVERSAMPLING)
    # Tones in a bin, so that no alias is in the window.
    repeats = int(2 * (far - near) / lobe / energy.shape[1]) + 1
    tones = repeats * energy.shape[1]
    wavenumber = 2 * np.pi / lobe * (np.arange(tones) - (tones - 1) / 2) / tones
    correlator = Correlator(tones, signal.bandwidth_hz, near, far)
    shapes = np.repeat(energy / np.sqrt(total)[:, None] / repeats, repeats, axis=1)
    values = np.array(
        [
            correlator(shape * np.exp(-1j * wavenumber * r))
            for shape, r in zip(shapes, true, strict=True)
        ]
    )
    correlations = Correlations(
        values, correlator.start_m, correlator.step_m, mean, np.sqrt(second / total)
    )

    likelihood = Likelihood(space, correlations, coarseness=2)
    most_loss = _SIGMAS**2 + _SIGMAS * np.sqrt(_SIGMAS**2 + 2 * len(total))
    cells = likelihood.search.cells(total.sum() * (1 - ACCURACY) - most_loss, _BEAM)
    cells = cells[np.hypot(*(cells[:, :2] - point).T) > OUTLIER * bound / 2]
    # A peak is known by which lobe of its correlation each site is on.
    peaks = likelihood.refine(cells[firsts(np.round((space.ranges(cells) - true) / lobe))[:_PEAKS]])
    distinct = firsts(np.round((peaks.ranges_m - true) / lobe))
    astray = np.hypot(*(peaks.state[distinct, :2] - point).T) > OUTLIER * bound
    wrong = distinct[
        astray & (np.abs(peaks.ranges_m[distinct] - true).max(axis=1, initial=0) > lobe / 2)
    ]
    loss = np.maximum(total.sum() - peaks.score[wrong], 1e-12)
    # Each site's score is a squared magnitude, so its noise adds a variance of its own to that of the cross term.
    unlike = np.clip(1 - correlations.at(peaks.ranges_m[wrong])[0] / total, 0, 1).sum(axis=1)
    risk = min(float(ndtr(-loss / np.sqrt(2 * (loss + unlike))).sum()), 1.0)
    return (
        max(risk, _too_few_heard(total, (far - near) / lobe, layout.needed))
        if links.has_multipath
        else risk
    )


def outlier_risk(deployment: Deployment, point: np.ndarray) -> float:
    """The risk for the deployment's kind of waveform."""
    if deployment.links.nests_tones:
        return unknown_waveform_outlier_risk(deployment, point)
    return known_waveform_outlier_risk(deployment, point)


def worst_outlier_risk(
    deployment: Deployment, worst_point: tuple[float, float], risk_at: OutlierRisk = outlier_risk
) -> float | None:
    """The most at the worst point and at a few seeded points. None where the timing error spans too many peaks."""
    if deployment.layout.sync_error_m * deployment.signal.bandwidth_hz > _REACH * SPEED_OF_LIGHT:
        return None
    points = np.vstack([worst_point, deployment.layout.sample(_POINTS, np.random.default_rng(0))])
    return max(risk_at(deployment, point) for point in points)
