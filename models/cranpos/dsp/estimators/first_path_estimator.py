"""The estimator for a known waveform with multipath, or with blocked (NLOS) links.

Each site first reports candidates for its first path (see `first_path`). The estimator is not told
which links are clear, so the likelihood of a site's range is a mixture of three cases:

- The link is clear. The candidate is on time, up to a Gaussian error.
- The link is blocked. The candidate is late, by an excess with a heavy-tailed (Lomax) density.
- The site is mistaken. Its first path is none of its candidates, and may be anywhere.

Branch and bound, followed by iteratively reweighted least squares, finds the posterior's mode. The
estimate is the posterior's mean near that mode, by importance sampling.

A *state* is (x, y, clock offset), in metres, and it predicts each site's *range*: the distance plus
that offset. c / B is the speed of light over the bandwidth. `first_path` sorts each site's
candidates, or peaks, with the most probable first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from cranpos.dsp.estimators.branch_and_bound import BranchAndBound, Effort, Peaks
from cranpos.dsp.estimators.estimator import Estimator, RangeEstimates
from cranpos.dsp.estimators.first_path import PEAK_COUNT, FirstPathFinder, PathCandidates
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# However sure a site is, its first path is none of its candidates with this probability.
_MIN_MISTAKEN_PROBABILITY = 0.01
# A link that is likely clear is still late with this probability, since a direct path can fade.
_MIN_LATE_PROBABILITY = 0.2
# In an environment that never blocks a link, this probability replaces `_MIN_LATE_PROBABILITY`.
_FADING_PROBABILITY = 0.02
# A link that is surely blocked is late with only this probability, since a detour can be short.
_MAX_LATE_PROBABILITY = 0.9
# A site that has missed a faint first path is typically late by this fraction of c / B.
_MISSED_PATH_DELAY = 0.3
# A candidate's variance is multiplied by this, since its flanks are heavier than a Gaussian's.
_VARIANCE_INFLATION = 1.5
# Candidates that are less probable than this are left out of the search, to save time.
_NEGLIGIBLE_PROBABILITY = 1e-4
# Blockage comes in clusters. With this probability, the target is in a shadowed spot.
_SHADOW_PROBABILITY = 0.2
# In such a spot, every link is blocked with at least this probability.
_BLOCKED_IN_SHADOW = 0.8
# Energy counts as signal where it is this many standard deviations above that of noise alone.
_NOISE_SIGMAS = 3

# The logistic function of 1.7 x is within 0.01 of the normal distribution function of x.
_LOGISTIC_SCALE = 1.7
# Exponents are clipped to this size, which single precision can represent.
_MAX_EXPONENT = 60
# A step divides by the curvature. This keeps it positive for a site with no candidate nearby.
_MIN_CURVATURE = 1e-30

# Wider beams and more starts would miss fewer modes, and take longer.
_EFFORT = Effort(quick_beam=48, full_beam=600, starts=16)
# The search's table only approximates the prior of blockage, so it keeps cells this much under
# the best log-posterior.
_SEARCH_MARGIN = 1.0
# A climb blurs the candidates, and halves that blur in each of this many steps.
_CLIMB_STEPS = 12
# The narrow proposal of importance sampling has this multiple of the peak's variance, since a
# proposal must be wider than its target.
_NARROW_PROPOSAL_VARIANCE = 1.5
# The wide proposal has this multiple of the peak's standard deviation, to cover the flanks.
_WIDE_PROPOSAL_SIGMAS = 3
# Importance sampling uses these fixed draws, so that an estimate can be repeated.
_NORMAL_DRAWS = np.random.default_rng(0).standard_normal((96, 3))


class _Densities(NamedTuple):
    """The probability densities, 1/m, of a candidate's delay behind the predicted range."""

    clear: np.ndarray
    blocked: np.ndarray
    # A factor of `blocked`. It rises from 0 to 1 about a delay of 0, as the error blurs that edge.
    onset: np.ndarray


class Posterior:
    """The posterior density of the state (x, y, clock offset), given all sites' candidates.

    The arrays of `candidates` are `(sites, peaks)`, and `lobe_m` is c / B.
    """

    def __init__(
        self,
        space: SearchSpace,
        candidates: PathCandidates,
        environment: Environment,
        lobe_m: float,
    ) -> None:
        self._space = space
        self._environment = environment
        self._can_block = environment.line_of_sight_m < np.inf
        timing_sigma_m = space.layout.sync_error_m

        peak_counts = (candidates.probability > _NEGLIGIBLE_PROBABILITY).sum(axis=1)
        peaks = max(int(peak_counts.max()), 1)
        self._range_m = candidates.range_m[:, :peaks]
        self._probability = candidates.probability[:, :peaks]
        variance_m2 = candidates.variance_m2[:, :peaks]
        self._sigma_m = np.sqrt(_VARIANCE_INFLATION * variance_m2 + timing_sigma_m**2)

        missed_path_m = _MISSED_PATH_DELAY * lobe_m
        spread_m = environment.delay_spread_ns * 1e-9 * SPEED_OF_LIGHT
        if spread_m:
            # A site that misses the first path finds a reflection. However narrow the band is, a
            # reflection is typically no later than the delay spread.
            missed_path_m = min(missed_path_m, spread_m)
        detour_m = environment.blocked_excess_ns * 1e-9 * SPEED_OF_LIGHT
        self._median_excess_m = detour_m + missed_path_m

        self._step_m = max(lobe_m / 8, timing_sigma_m)
        self._window_m = space.common_window(self._step_m)
        mistaken = np.maximum(1 - self._probability.sum(axis=1), _MIN_MISTAKEN_PROBABILITY)
        self._mistaken_density = mistaken / (self._window_m[1] - self._window_m[0])

    def estimate(self) -> np.ndarray:
        """Return the estimate of the state, `(3,)` in m."""
        search = BranchAndBound(
            self._space,
            self._log_density_table(),
            start_m=self._window_m[0],
            step_m=self._step_m,
            resolution_m=self._step_m,
        )
        mode = search.best_state(self._climb, _EFFORT, margin=lambda _score: _SEARCH_MARGIN)
        return self._mean_near(mode)

    def _late_probability(
        self, distance_m: np.ndarray, unobstructed: np.ndarray | float
    ) -> np.ndarray:
        """Return the prior probability that the first path of a link of this length is late.

        `unobstructed` is the probability that no obstacle of the scenario is in the way.
        """
        lowest = _MIN_LATE_PROBABILITY if self._can_block else _FADING_PROBABILITY
        clear = self._environment.line_of_sight_probability(distance_m) * unobstructed
        return np.clip(1 - clear, lowest, _MAX_LATE_PROBABILITY)

    def _densities(self, delay_m: np.ndarray, sigma_m: np.ndarray) -> _Densities:
        """Return the densities of candidates that lie `delay_m` behind the predicted range."""
        sigmas = delay_m / sigma_m
        exponent = np.minimum(sigmas**2, 2 * _MAX_EXPONENT) / 2
        clear = np.exp(-exponent) / (np.sqrt(2 * np.pi) * sigma_m)
        onset = 1 / (1 + np.exp(np.minimum(-_LOGISTIC_SCALE * sigmas, _MAX_EXPONENT)))
        # The Lomax density of shape 1 and median m is m / (m + delay)^2.
        median_m = self._median_excess_m
        blocked = onset * median_m / (median_m + np.maximum(delay_m, 0)) ** 2
        return _Densities(clear=clear, blocked=blocked, onset=onset)

    def _log_density_table(self) -> np.ndarray:
        """Return each site's best log-likelihood within half a step of a range, `(sites, ranges)`.

        A table cannot depend on the position, so a link is blocked with the probability that it
        has from the middle of the region.
        """
        space = self._space
        half_step_m = self._step_m / 2
        grid_m = np.arange(*self._window_m, self._step_m, dtype=np.float32)
        distance_m = space.layout.sightlines((space.low + space.high) / 2).distance_m
        late_probability = self._late_probability(distance_m, space.unobstructed_share)

        table = np.repeat(self._mistaken_density[:, None].astype(np.float32), len(grid_m), axis=1)
        for site, late in enumerate(late_probability):
            peaks = self._probability[site] > _NEGLIGIBLE_PROBABILITY
            range_m = self._range_m[site, peaks, None].astype(np.float32)
            sigma_m = self._sigma_m[site, peaks, None].astype(np.float32)
            probability = self._probability[site, peaks, None].astype(np.float32)
            delay_m = range_m - grid_m
            smallest_delay_m = delay_m - np.clip(delay_m, -half_step_m, half_step_m)
            densities = self._densities(smallest_delay_m, sigma_m)
            mixture = (1 - late) * densities.clear + late * densities.blocked
            table[site] += (probability * mixture).sum(axis=0)
        return np.log(table)

    def _climb(self, state: np.ndarray) -> Peaks:
        """Return the posterior's peak near each of `state`, `(states, 3)`.

        Each step weights the sites by how well they fit. The candidates start out blurred to the
        search's resolution, so that a start is drawn to a peak that is far narrower than its cell.
        """
        space = self._space
        # The last pass takes no step. It only scores the final states.
        for step in range(_CLIMB_STEPS + 1):
            ranges_m = space.ranges(state)
            sigma_m = np.hypot(self._sigma_m, self._step_m * 0.5**step)
            delay_m = self._range_m - ranges_m[..., None]  # (states, sites, peaks)
            distance_m = ranges_m - state[:, 2:]
            late = self._late_probability(distance_m, space.is_unobstructed(state))[..., None]
            densities = self._densities(delay_m, sigma_m)
            terms = densities._replace(
                clear=self._probability * (1 - late) * densities.clear,
                blocked=self._probability * late * densities.blocked,
            )
            likelihood = (terms.clear + terms.blocked).sum(axis=2) + self._mistaken_density
            if step == _CLIMB_STEPS:
                break
            slope, curvature = self._slope_and_curvature(terms, delay_m, sigma_m)
            state = space.step_toward(
                state,
                ranges_m=ranges_m + slope / curvature,
                weight=curvature / likelihood,
                max_step_m=2 * self._step_m,
            )
        return Peaks(state=state, score=np.log(likelihood).sum(axis=1), ranges_m=ranges_m)

    def _slope_and_curvature(
        self, terms: _Densities, delay_m: np.ndarray, sigma_m: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope of each site's likelihood in its range, and a positive curvature.

        `terms` are the likelihood's terms, `(states, sites, peaks)`. The results are summed over
        the peaks.
        """
        # A longer range raises the blocked density along its tail, and lowers it at its onset.
        tail_slope = np.where(delay_m > 0, 2 / (self._median_excess_m + np.abs(delay_m)), 0)
        onset_slope = _LOGISTIC_SCALE * (1 - terms.onset) / sigma_m
        slope = terms.clear * delay_m / sigma_m**2 + terms.blocked * (tail_slope - onset_slope)

        onset_curvature = (1 - terms.onset) / sigma_m**2
        tail_curvature = tail_slope / (np.abs(delay_m) + sigma_m)
        curvature = terms.clear / sigma_m**2 + terms.blocked * (onset_curvature + tail_curvature)
        return slope.sum(axis=2), curvature.sum(axis=2) + _MIN_CURVATURE

    def _mean_near(self, mode: np.ndarray) -> np.ndarray:
        """Return the posterior's mean about `mode`, by importance sampling.

        Where few links are clear, the mean is a better estimate than the mode.
        """
        state, proposal_density = self._draw_about(mode)
        log_weight = self._log_posterior(state, mode) - np.log(proposal_density)
        mean = np.average(state, axis=0, weights=np.exp(log_weight - log_weight.max()))
        return np.clip(mean, *self._space.state_limits)

    def _proposal_precisions(self, mode: np.ndarray) -> list[np.ndarray]:
        """Return the precision matrices of three Gaussians about `mode`, to draw from.

        The first is a little wider than the peak, and the second is three times as wide. The third
        spans the typical excess of a blocked link, whatever the peak's shape.
        """
        unknowns = 3 if self._space.layout.unknown_clock else 2
        ex, ey, distance_m = self._space.layout.sightlines(mode[:2])
        jacobian = np.array([ex, ey, np.ones_like(ex)])[:unknowns]
        delay_m = self._range_m - (distance_m + mode[2])[:, None]
        # A candidate adds to the peak's precision if it is within about two deviations of the mode.
        closeness = np.exp(-((delay_m / self._sigma_m) ** 2) / 8)
        weight = (self._probability * closeness / self._sigma_m**2).sum(axis=1)

        excess_precision = np.eye(unknowns) / self._median_excess_m**2
        peak_precision = (jacobian * weight) @ jacobian.T + excess_precision
        wide_excess_m = _WIDE_PROPOSAL_SIGMAS * self._median_excess_m
        wide_precision = peak_precision / _WIDE_PROPOSAL_SIGMAS**2
        wide_precision += np.eye(unknowns) / wide_excess_m**2
        return [peak_precision / _NARROW_PROPOSAL_VARIANCE, wide_precision, excess_precision]

    def _draw_about(self, mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return states, `(draws, 3)`, and the density that they were drawn with, on any scale."""
        roots = np.linalg.cholesky(self._proposal_precisions(mode))
        unknowns = roots.shape[-1]
        draws = np.ascontiguousarray(_NORMAL_DRAWS[:, :unknowns])
        batches = []
        for root in roots:
            batch = draws @ np.linalg.inv(root)
            # Antithetic draws keep the sample's own mean at the mode.
            batches += [batch, -batch]
        offsets = np.vstack(batches)

        density = np.zeros(len(offsets))
        for root in roots:
            squared_sigmas = ((offsets @ root) ** 2).sum(axis=1)
            density += np.exp(-squared_sigmas / 2) * root.diagonal().prod()
        # A known clock has an offset of 0.
        state = mode + np.pad(offsets, ((0, 0), (0, 3 - unknowns)))
        return state, density

    def _log_posterior(self, state: np.ndarray, mode: np.ndarray) -> np.ndarray:
        """Return the log-posterior of `state`, `(states, 3)`, with the obstacles seen at `mode`."""
        ranges_m = self._space.ranges(state)
        densities = self._densities(self._range_m - ranges_m[..., None], self._sigma_m)
        clear = (self._probability * densities.clear).sum(axis=2)
        blocked = (self._probability * densities.blocked).sum(axis=2)

        def log_likelihood(late: np.ndarray) -> np.ndarray:
            mixture = (1 - late) * clear + late * blocked + self._mistaken_density
            return np.log(mixture).sum(axis=1)

        distance_m = ranges_m - state[:, 2:]
        usually_late = self._late_probability(distance_m, self._space.is_unobstructed(mode[None]))
        late_in_shadow = usually_late
        if self._can_block:
            late_in_shadow = np.maximum(usually_late, _BLOCKED_IN_SHADOW)
        return np.logaddexp(
            np.log(1 - _SHADOW_PROBABILITY) + log_likelihood(usually_late),
            np.log(_SHADOW_PROBABILITY) + log_likelihood(late_in_shadow),
        )


class FirstPathEstimator(Estimator[PathCandidates]):
    """Locates a known waveform from its first paths, where any link may be blocked.

    The direct form weighs all of a site's candidates, and the two-step form only its best one.
    """

    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        super().__init__(layout, band, training, environment)
        self._find_first_path = FirstPathFinder(
            band.samples, band.bandwidth_hz, self.window_m, environment
        )
        # An estimate may leave the region a little, or errors at the edge would look too small.
        self._allowed_region = layout.region.buffer(self.lobe_m / 3)

    def match(self, decoded: DecodedTones, snr: np.ndarray) -> PathCandidates:
        filtered, energy = self._apply_matched_filter(decoded, snr)
        if not energy.any():
            # The site forwarded none of the signal, so all of its candidates are padding.
            return PathCandidates(
                range_m=np.zeros(PEAK_COUNT),
                variance_m2=np.full(PEAK_COUNT, np.ptp(self.window_m) ** 2),
                probability=np.zeros(PEAK_COUNT),
            )
        tone_energy = np.zeros(self.band.samples, dtype=np.float32)
        tone_energy[decoded.tones] = energy
        # Noise alone gives each tone an energy with a mean and a variance of 1.
        tones = len(energy)
        received_energy = (np.abs(decoded.values) ** 2 / decoded.noise).sum(dtype=float)
        excess_energy = received_energy - tones - _NOISE_SIGMAS * tones**0.5
        return self._find_first_path(filtered, tone_energy, excess_energy)

    def locate(self, matches: Sequence[PathCandidates]) -> np.ndarray:
        return self._estimate_position(_stack(matches))

    def estimate_ranges(self, matches: Sequence[PathCandidates]) -> RangeEstimates:
        candidates = _stack(matches)
        return RangeEstimates(
            ranges_m=candidates.range_m[:, 0], precision=1 / candidates.variance_m2[:, 0]
        )

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        # A site that heard nothing reports a variance that is wider than any peak's.
        has_peak = variance_m2 < (2 * self.lobe_m) ** 2 + 2 * variance_m2.min()
        candidates = PathCandidates(
            range_m=ranges_m[:, None],
            variance_m2=variance_m2[:, None],
            probability=has_peak.astype(float)[:, None],
        )
        return self._estimate_position(candidates)

    def _estimate_position(self, candidates: PathCandidates) -> np.ndarray:
        """Return the point of the allowed region that is nearest to the posterior's estimate."""
        state = Posterior(self.space, candidates, self.environment, self.lobe_m).estimate()
        from_region = shapely.shortest_line(self._allowed_region, shapely.Point(state[:2]))
        return shapely.get_coordinates(from_region)[0]


def _stack(matches: Sequence[PathCandidates]) -> PathCandidates:
    """Join the sites' candidates into arrays of the shape `(sites, peaks)`."""
    return PathCandidates(
        range_m=np.array([match.range_m for match in matches]),
        variance_m2=np.array([match.variance_m2 for match in matches]),
        probability=np.array([match.probability for match in matches]),
    )
