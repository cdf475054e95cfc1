"""The estimator for an unknown waveform: maximum likelihood, from all pairs' cross-correlations.

1. Estimate each site's gain from its power (`site_gains`).
2. Cross-correlate all pairs of sites, with the weights that those gains give (`pair_correlation`).
3. Search for candidate positions (`pair_search`), and climb from each (`pair_likelihood`).
4. If a gain was uncertain, refine the gains at the best peak, and correlate and climb once more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.delay_prior import DelayPrior
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.pair_correlation import PairCorrelator, WhitenedSpectra
from cranpos.dsp.estimators.pair_likelihood import PairLikelihood
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.dsp.estimators.site_gains import gains_from_coherence, gains_from_power
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# A gain is refined if its relative error is above this. An error of this size in every weight adds
# under 1% to the position's error.
_MAX_GAIN_ERROR = 0.25
# A link is clear, and is blocked, with at least this probability each, since the environment and
# the obstacles may be described wrongly.
_MIN_LINK_PROBABILITY = 0.02
# Reflections that come later than this fraction of c / B shift the direct peak less and less.
_UNRESOLVED_DELAY = 0.4
_METRES_PER_NS = 1e-9 * SPEED_OF_LIGHT


class SiteSpectrum(NamedTuple):
    """One site's part of `WhitenedSpectra`, at the `tones` of the band that it sent."""

    tones: np.ndarray
    values: np.ndarray
    snr_shape: np.ndarray
    looks: float


def delay_prior_for(space: SearchSpace, environment: Environment, lobe_m: float) -> DelayPrior:
    """Return the prior of the sites' delay errors in an environment. `lobe_m` is c / B.

    A cross-correlation peaks at the strongest paths, and not at the first. So multipath counts as
    an error in delay, beside the timing error.
    """
    layout = space.layout
    spread_m = environment.delay_spread_ns * _METRES_PER_NS if environment.has_multipath else 0.0
    # The error grows with the delay spread while the reflections lie within the main lobe. This
    # factor makes it fall again once they are resolved.
    resolution_factor = 1 + (spread_m / (_UNRESOLVED_DELAY * lobe_m)) ** 1.5
    multipath_sigma_m = environment.diffuse_share**0.5 * spread_m / resolution_factor
    clear_sigma_m = float(np.hypot(layout.sync_error_m, multipath_sigma_m))
    if environment.line_of_sight_m == np.inf and not layout.has_obstacles:
        return DelayPrior(clear_sigma_m=clear_sigma_m)

    # A blocked link's first path is late by a lognormal excess, whose median is given.
    exp_log_variance = np.exp((np.log(10) * environment.blocked_excess_decades) ** 2)
    excess_mean_m = environment.blocked_excess_ns * _METRES_PER_NS * exp_log_variance**0.5
    excess_sigma_m = excess_mean_m * (exp_log_variance - 1) ** 0.5
    # The strongest paths follow the first after an exponential delay, whose mean and standard
    # deviation both equal the delay spread.
    blocked_spread_m = spread_m * environment.blocked_spread_ratio

    def clear_probability(points: np.ndarray) -> np.ndarray:
        distance_m = layout.sightlines(points).distance_m
        is_unobstructed = space.is_unobstructed(points)
        probability = environment.line_of_sight_probability(distance_m) * is_unobstructed
        return np.clip(probability, _MIN_LINK_PROBABILITY, 1 - _MIN_LINK_PROBABILITY)

    return DelayPrior(
        clear_sigma_m=clear_sigma_m,
        blocked_mean_m=excess_mean_m + blocked_spread_m,
        blocked_sigma_m=float(np.linalg.norm([clear_sigma_m, excess_sigma_m, blocked_spread_m])),
        clear_probability=clear_probability,
    )


def longest_lag_m(space: SearchSpace, prior: DelayPrior) -> float:
    """Return the largest difference of two sites' ranges, anywhere in the search."""
    sites = space.layout.sites
    longest_baseline_m = np.linalg.norm(sites[:, None] - sites, axis=2).max()
    nearest_m, farthest_m = space.distance_limits()
    from_geometry_m = float(min(longest_baseline_m, farthest_m.max() - nearest_m.min()))
    return from_geometry_m + prior.max_difference_m


class CrossCorrelationEstimator(Estimator[SiteSpectrum]):
    """Locates an unknown waveform. It uses no training signal, and has no two-step form."""

    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        super().__init__(layout, band, training, environment)
        self._prior = delay_prior_for(self.space, environment, self.lobe_m)
        max_lag_m = longest_lag_m(self.space, self._prior)
        self._correlator = PairCorrelator(len(layout.sites), band.bandwidth_hz, max_lag_m)

    def match(self, decoded: DecodedTones, snr: np.ndarray) -> SiteSpectrum:
        tones = np.arange(self.band.samples)[decoded.tones]
        # The noise may be a Python float. Its square root would then be a float64, and would
        # promote the tones to double precision.
        noise = np.float32(1) * decoded.noise
        return SiteSpectrum(
            tones=tones,
            values=np.atleast_2d(decoded.values / np.sqrt(noise)),
            snr_shape=self.band.per_tone(snr / snr.max())[tones] / noise,
            looks=decoded.looks,
        )

    def locate(self, matches: Sequence[SiteSpectrum]) -> np.ndarray:
        spectra = self._combine(matches)
        gains = gains_from_power(spectra)
        likelihood = self._likelihood(spectra, gains.for_weights)
        candidates = likelihood.candidates()
        # `climb` sorts its peaks, so index 0 is the highest.
        peaks = likelihood.climb(candidates)

        if (gains.standard_error > _MAX_GAIN_ERROR * gains.for_weights).any():
            gains = gains_from_coherence(spectra, gains, peaks.ranges_m[0], peaks.phase[0])
            likelihood = self._likelihood(spectra, gains.for_weights)
            peaks = likelihood.climb(np.vstack([peaks.position_m[:1], candidates]))
        return peaks.position_m[0]

    def _likelihood(self, spectra: WhitenedSpectra, gain: np.ndarray) -> PairLikelihood:
        return PairLikelihood(self.space, self._correlator(spectra, gain), self._prior)

    def _combine(self, matches: Sequence[SiteSpectrum]) -> WhitenedSpectra:
        """Put all sites' spectra on the tones that any site sent.

        A tone that only one site sent is kept, since it still tells that site's gain.
        """
        band = self.band
        is_sent = np.zeros(band.samples, dtype=bool)
        for match in matches:
            is_sent[match.tones] = True
        tones = np.flatnonzero(is_sent)

        blocks = len(matches[0].values)
        values = np.zeros((len(matches), blocks, len(tones)), dtype=np.complex64)
        snr_shape = np.zeros((len(matches), len(tones)), dtype=np.float32)
        for site, match in enumerate(matches):
            sent_all = len(match.tones) >= len(tones)
            columns = slice(None) if sent_all else tones.searchsorted(match.tones)
            values[site][:, columns] = match.values
            snr_shape[site, columns] = match.snr_shape

        tone_spacing_hz = band.bandwidth_hz / band.samples
        return WhitenedSpectra(
            frequency_hz=(tones - band.samples // 2) * tone_spacing_hz,
            values=values,
            snr_shape=snr_shape,
            looks=np.array([match.looks for match in matches]),
        )
