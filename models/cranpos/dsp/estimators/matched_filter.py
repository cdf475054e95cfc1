"""The estimator for a known waveform under line of sight.

In this case, correlating each site's signal with the training signal gives the maximum-likelihood
position. The two-step form takes each site's highest peak, and fits a position to those ranges by
weighted least squares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.correlation import Correlations, Correlator
from cranpos.dsp.estimators.estimator import Estimator, RangeEstimates
from cranpos.dsp.estimators.line_of_sight_likelihood import LineOfSightLikelihood
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario.environments import Environment

# The misfit of the ranges has local minima, so it is first sampled at this many points.
_SAMPLED_POINTS = 600
# Gauss-Newton steps start from this many of the best of those points.
_FIT_STARTS = 4
# Each start takes this many steps, with no test of convergence. The lowest misfit reached wins.
_FIT_STEPS = 20
# A site's peak is refined by this many Newton steps. A few are enough, since the first starts
# within half a grid step of the peak.
_PEAK_STEPS = 6


class SiteCorrelation(NamedTuple):
    """One site's row of `Correlations`, which documents the fields."""

    values: np.ndarray
    mean_hz: float
    rms_bandwidth_hz: float


class MatchedFilter(Estimator[SiteCorrelation]):
    """Locates a known waveform by maximum likelihood, assuming one direct path to each site."""

    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        super().__init__(layout, band, training, environment)
        self._correlator = Correlator(band.samples, band.bandwidth_hz, *self.window_m)
        self._sampled_points = layout.random_points(_SAMPLED_POINTS, np.random.default_rng(0))
        # Each tone's frequency is kept as a fraction of the bandwidth, from -1/2 to 1/2.
        tones_from_centre = np.arange(band.samples) - (band.samples - 1) / 2
        self._frequency = (tones_from_centre / band.samples).astype(np.float32)

    def match(self, decoded: DecodedTones, snr: np.ndarray) -> SiteCorrelation:
        filtered, energy = self._apply_matched_filter(decoded, snr)
        total_energy = energy.sum(dtype=float)
        if not total_energy > 0:
            silence = np.zeros(self._correlator.range_count, dtype=complex)
            return SiteCorrelation(values=silence, mean_hz=0.0, rms_bandwidth_hz=0.0)

        frequency = self._frequency[decoded.tones]
        first_moment = energy * frequency
        mean = first_moment.sum(dtype=float) / total_energy
        mean_square = float(first_moment @ frequency) / total_energy
        rms_bandwidth = np.sqrt(max(mean_square - mean**2, 0))
        return SiteCorrelation(
            values=self._correlator(filtered) / np.sqrt(total_energy),
            mean_hz=mean * self.band.bandwidth_hz,
            rms_bandwidth_hz=rms_bandwidth * self.band.bandwidth_hz,
        )

    def locate(self, matches: Sequence[SiteCorrelation]) -> np.ndarray:
        likelihood = LineOfSightLikelihood(self.space, self._stack(matches))
        return likelihood.best_state()[:2]

    def estimate_ranges(self, matches: Sequence[SiteCorrelation]) -> RangeEstimates:
        correlations = self._stack(matches)
        grid_m = correlations.ranges_m
        step_m = correlations.step_m
        low_m, high_m = self.space.range_windows()
        after_start = grid_m >= low_m[:, None] - step_m / 2
        before_end = grid_m <= high_m[:, None] + step_m / 2
        heights = np.where(after_start & before_end, correlations.upper_bounds(), -np.inf)

        ranges_m = grid_m[heights.argmax(axis=1)]
        for _ in range(_PEAK_STEPS):
            peak = correlations.at(ranges_m)
            move_m = np.clip(peak.to_peak_m, -step_m, step_m)
            ranges_m = np.clip(ranges_m + move_m, low_m, high_m)
        return RangeEstimates(ranges_m=ranges_m, precision=peak.precision)

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        space = self.space
        weight = 1 / (variance_m2 + space.layout.sync_error_m**2)

        def chi_squared(state: np.ndarray) -> np.ndarray:
            return (ranges_m - space.ranges(state)) ** 2 @ weight

        state = np.column_stack([self._sampled_points, np.zeros(len(self._sampled_points))])
        if space.clock_m:
            # The clock offset that fits a point best is the weighted mean of its residuals.
            state[:, 2] = (ranges_m - space.ranges(state)) @ weight / weight.sum()
        best_points = np.argsort(chi_squared(state), kind="stable")[:_FIT_STARTS]
        state = state[best_points]

        weights = np.tile(weight, (len(state), 1))
        for _ in range(_FIT_STEPS):
            state = space.step_toward(state, ranges_m, weights, max_step_m=space.size_m / 10)
        return state[chi_squared(state).argmin(), :2]

    def _stack(self, matches: Sequence[SiteCorrelation]) -> Correlations:
        return Correlations(
            values=np.array([match.values for match in matches]),
            start_m=self._correlator.start_m,
            step_m=self._correlator.step_m,
            mean_hz=np.array([match.mean_hz for match in matches]),
            rms_bandwidth_hz=np.array([match.rms_bandwidth_hz for match in matches]),
        )
