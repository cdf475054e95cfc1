"""The estimator for an unknown waveform: maximum likelihood, from the cross-correlations of all pairs of sites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.pair_correlation import Heard, PairCorrelator
from cranpos.dsp.estimators.pair_likelihood import DelayErrors, PairLikelihood
from cranpos.dsp.estimators.site_gains import from_coherence, from_power
from cranpos.dsp.estimators.space import Space
from cranpos.physics.band import Band, Decoded
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

_ROUGH = 0.25  # Of a gain. An error of this much in every weight adds under 1% to the position's.
_DOUBT = 0.02  # The chance that a link is not as the environment and the obstacles have it.
# In c / B. Reflections that come later than this pull less and less on the direct path's peak.
_UNRESOLVED = 0.4


class Match(NamedTuple):
    """One site's rows of `Heard`, at the tones that it sent."""

    tones: np.ndarray
    values: np.ndarray
    snr: np.ndarray
    looks: float


def delay_errors(space: Space, environment: Environment, lobe_m: float) -> DelayErrors:
    """A cross-correlation peaks at the strongest paths, not the first. So multipath counts as an error in delay."""
    layout, metres = space.layout, 1e-9 * SPEED_OF_LIGHT
    spread_m = environment.delay_spread_ns * metres * environment.has_multipath
    pull_m = (
        environment.diffuse_share**0.5 * spread_m / (1 + (spread_m / (_UNRESOLVED * lobe_m)) ** 1.5)
    )
    clear_m = float(np.hypot(layout.sync_error_m, pull_m))
    if environment.line_of_sight_m == np.inf and not layout.sight:
        return DelayErrors(clear_m)
    # Of a lognormal's moments.
    growth = np.exp((np.log(10) * environment.blocked_excess_decades) ** 2)
    excess_m, spread_m = (
        environment.blocked_excess_ns * metres * growth**0.5,
        spread_m * environment.blocked_spread_ratio,
    )

    def clear_chance(points: np.ndarray) -> np.ndarray:
        chance = environment.clear_chance(layout.sightlines(points).distance) * space.sees(points)
        return np.clip(chance, _DOUBT, 1 - _DOUBT)

    blocked_m = float(np.linalg.norm([clear_m, excess_m * (growth - 1) ** 0.5, spread_m]))
    return DelayErrors(clear_m, excess_m + spread_m, blocked_m, clear_chance)


def longest_lag(space: Space) -> float:
    """In metres: the most by which two sites' distances to a point of the search can differ."""
    sites, (low, high) = space.layout.sites, space.limits
    near, far = space.distances((low + high)[:2] / 2, (high - low)[:2] / 2)
    return float(min(np.linalg.norm(sites[:, None] - sites, axis=2).max(), far.max() - near.min()))


class CrossCorrelator(Estimator):
    """It is given no training signal."""

    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        super().__init__(layout, band, training, environment)
        self.errors = delay_errors(self.space, environment, self.lobe_m)
        reach_m = longest_lag(self.space) + self.errors.reach_m
        self.correlator = PairCorrelator(len(layout.sites), band.bandwidth_hz, reach_m)

    def match(self, decoded: Decoded, snr: np.ndarray) -> Match:
        tones, noise = np.arange(self.band.samples)[decoded.tones], np.float32(1) * decoded.noise
        shape = self.band.per_tone(snr / snr.max())[tones]
        return Match(
            tones, np.atleast_2d(decoded.values / np.sqrt(noise)), shape / noise, decoded.looks
        )

    def _heard(self, matches: Sequence[Match]) -> Heard:
        """At every tone that any site sent. One that a single site sent still tells that site's gain."""
        is_sent = np.zeros(self.band.samples, dtype=bool)
        for match in matches:
            is_sent[match.tones] = True
        tones = np.flatnonzero(is_sent)
        values = np.zeros((len(matches), len(matches[0].values), len(tones)), dtype=np.complex64)
        snr = np.zeros((len(matches), len(tones)), dtype=np.float32)
        for site, match in enumerate(matches):
            own = tones.searchsorted(match.tones) if len(match.tones) < len(tones) else slice(None)
            values[site][:, own], snr[site, own] = match.values, match.snr
        frequency_hz = (tones - self.band.samples // 2) * (
            self.band.bandwidth_hz / self.band.samples
        )
        return Heard(frequency_hz, values, snr, np.array([match.looks for match in matches]))

    def locate(self, matches: Sequence[Match]) -> np.ndarray:
        heard, space = self._heard(matches), self.space
        gains = from_power(heard)
        likelihood = PairLikelihood(space, self.correlator(heard, gains.likely), self.errors)
        peaks = likelihood.climb(starts := likelihood.candidates())
        if (gains.error > _ROUGH * gains.likely).any():
            correlations = self.correlator(
                heard, from_coherence(heard, gains, peaks.ranges_m[0], peaks.phase[0]).likely
            )
            likelihood = PairLikelihood(space, correlations, self.errors)
            peaks = likelihood.climb(np.vstack([peaks.position_m[:1], starts]))
        return peaks.position_m[0]
