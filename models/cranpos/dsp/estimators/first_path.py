"""Finds the ranges at which the first path of one site's signal may lie, under multipath.

The channel is modelled as a tapped delay line with Gaussian taps: a direct path, followed by
reflections with an exponential power delay profile. Each range is scored by the log-likelihood
that this profile starts there. Energy before that range is left unexplained, so the first path
wins, and not the strongest.

The score is the squared norm of the matched filter's output at the taps, after a whitening
matrix. Its peaks are found in three passes: at every tap's spacing, at every step of the grid
near the best of those, and at fractions of a step by interpolation.

A *range* is a time of arrival times the speed of light c, and B is the bandwidth. The *grid* holds
the ranges at which `correlation.Correlator` gives that output, about `OVERSAMPLING` in each c / B.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.correlation import OVERSAMPLING, Correlator
from cranpos.dsp.estimators.interpolation import interpolation_nodes, interpolation_weights
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# A site passes on this many peaks, so that the other sites can settle a doubtful first path.
PEAK_COUNT = 16
# The coarse pass scores the ranges of this many highest correlations, and some ranges near the
# highest. At most this many of them are followed up.
_COARSE_CANDIDATES = 4 * PEAK_COUNT
# The taps lie half of c / B apart, which is this many steps of the correlator's grid.
_STEPS_PER_TAP = OVERSAMPLING // 2
# The coarse pass scores up to this many taps from the strongest path on, counting that path's own.
_TAPS_FROM_STRONGEST = 4
# The taps span this many delay spreads, which hold 99.75% of the reflections' power.
_PROFILE_SPREADS = 6.0
# Even a short profile has this many taps.
_MIN_TAPS = 8
# The work grows as the cube of the number of taps.
_MAX_TAPS = 256
# A delay spread of 0 is raised to this, since the delay profile divides by it.
_MIN_SPREAD_M = 1e-9
# The SNR that is assumed of the reflections is capped, since no real channel fits the profile.
_MAX_DIFFUSE_SNR = 3000.0
# The total SNR that is assumed is capped too, since the arithmetic is in single precision.
_MAX_SNR = 1e5
# The SNR that is assumed is at least 6 dB, where a peak starts to show.
_MIN_SNR = 4.0
# The fine pass reads a peak at these offsets, in steps. They reach just past both neighbours.
_FINE_OFFSETS = np.arange(-9, 10) / 8
# A range that scores this much under the best is e^25 times less likely, and is not followed up.
_NEGLIGIBLE_SCORE_GAP = 25.0


class PathCandidates(NamedTuple):
    """The peaks of the first path's likelihood, with the most probable first.

    The arrays are `(peaks,)` for one site, or `(sites, peaks)`. Padding has a probability of 0.
    """

    range_m: np.ndarray
    variance_m2: np.ndarray
    probability: np.ndarray


class _Scorer:
    """Scores the ranges of the correlator's grid as the start of one site's delay profile."""

    def __init__(
        self, correlation: np.ndarray, tap_steps: np.ndarray, whitening: np.ndarray
    ) -> None:
        self._correlation = correlation
        self._tap_steps = tap_steps
        self._whitening = whitening

    def on_grid(self, index: np.ndarray) -> np.ndarray:
        """Return the score at each `index` of the grid."""
        return _squared_norm(self._whitened_taps(index))

    def around(self, index: np.ndarray) -> np.ndarray:
        """Return the scores, `(indices, offsets)`, at `_FINE_OFFSETS` from each `index`."""
        weights = interpolation_weights(_FINE_OFFSETS).T.astype(np.complex64)
        taps = weights @ self._whitened_taps(interpolation_nodes(index))
        return _squared_norm(np.ascontiguousarray(taps)).astype(float)

    def _whitened_taps(self, index: np.ndarray) -> np.ndarray:
        taps = self._correlation.take(index.reshape(-1, 1) + self._tap_steps, mode="clip")
        return (taps @ self._whitening).reshape(*index.shape, -1)


def _squared_norm(values: np.ndarray) -> np.ndarray:
    """Sum the squared magnitudes along the last axis of a contiguous complex64 array."""
    components = values.view(np.float32)
    return np.einsum("...i,...i->...", components, components)


class _FinePeaks(NamedTuple):
    """Parabolas that are fitted to the peaks of the score. Each array is `(peaks,)`."""

    range_m: np.ndarray
    score: np.ndarray
    curvature: np.ndarray  # Minus the score's second difference, between two fine offsets.


class FirstPathFinder:
    """Finds the candidates for a site's first path, among the ranges in `window_m`.

    The signal has `tones` tones over `bandwidth_hz`, and `environment` gives the delay profile.
    """

    def __init__(
        self,
        tones: int,
        bandwidth_hz: float,
        window_m: tuple[float, float],
        environment: Environment,
    ) -> None:
        spread_m = environment.delay_spread_ns * 1e-9 * SPEED_OF_LIGHT
        tap_m = SPEED_OF_LIGHT / bandwidth_hz / 2
        taps = int(np.clip(_PROFILE_SPREADS * spread_m / tap_m, _MIN_TAPS, _MAX_TAPS))
        profile_m = taps * tap_m
        low_m, high_m = window_m
        span_m = high_m - low_m + profile_m
        self._correlator = Correlator(tones, bandwidth_hz, low_m, low_m + span_m)
        self._step_m = self._correlator.step_m
        self._fine_step_m = (_FINE_OFFSETS[1] - _FINE_OFFSETS[0]) * self._step_m
        self._tap_steps = _STEPS_PER_TAP * np.arange(taps)

        # Each tap has the power of the reflections within half a tap of it. The first tap also has
        # the power of the direct path.
        self._diffuse_share = environment.diffuse_share
        edges_m = np.maximum(np.arange(taps + 1) - 0.5, 0) * _STEPS_PER_TAP * self._step_m
        share_beyond = np.exp(-edges_m / max(spread_m, _MIN_SPREAD_M))
        self._tap_power = -self._diffuse_share * np.diff(share_beyond)
        self._tap_power[0] += 1 - self._diffuse_share

        # The autocorrelation has a grid of its own, so it is interpolated at the taps' lags.
        self._autocorrelator = Correlator(tones, bandwidth_hz, 0, profile_m)
        lags_m = self._tap_steps * self._step_m
        position = (lags_m - self._autocorrelator.start_m) / self._autocorrelator.step_m
        self._lag_nodes = interpolation_nodes(position.astype(int))
        self._lag_weights = interpolation_weights(position % 1).T

    def __call__(
        self, filtered: np.ndarray, tone_energy: np.ndarray, excess_energy: float
    ) -> PathCandidates:
        """Return `PEAK_COUNT` candidates for one site's first path.

        Parameters
        ----------
        filtered
            `(tones,)`: the site's tones after the matched filter.
        tone_energy
            `(tones,)`: each tone's signal energy over its noise, up to the site's gain.
        excess_energy
            The energy that the site received beyond what noise explains, over the noise's power.
        """
        total_energy = tone_energy.sum(dtype=float)
        correlation = self._correlator(filtered) / np.sqrt(total_energy)
        autocorrelation = self._autocorrelator(tone_energy.astype(np.complex64))
        at_tap_lags = (autocorrelation[self._lag_nodes] * self._lag_weights).sum(axis=1)
        strongest_path = float(np.abs(correlation).max()) ** 2
        snr = max(excess_energy, strongest_path, _MIN_SNR)
        whitening = self._whitening(at_tap_lags / total_energy, snr)
        return self._find_peaks(correlation.astype(np.complex64), whitening)

    def _whitening(self, autocorrelation: np.ndarray, snr: float) -> np.ndarray:
        """Return the matrix, `(taps, taps)`, that turns the correlation at the taps into a score.

        With the taps' standard deviations D and the signal's autocorrelation matrix R, the
        log-likelihood of the correlation c is c' D inverse(I + D R D) D c. This matrix is a square
        root of that quadratic form, with the form scaled by `assumed_snr / snr`.
        """
        from scipy.linalg import cholesky, solve_triangular, toeplitz

        # What the model cannot fit counts as more noise, which lowers the SNR and every score.
        model_error = max(self._diffuse_share / _MAX_DIFFUSE_SNR, 1 / _MAX_SNR)
        assumed_snr = 1 / (1 / snr + model_error)
        deviation = np.sqrt(assumed_snr * self._tap_power)
        signal = deviation[:, None] * toeplitz(autocorrelation) * deviation
        factor = cholesky(np.eye(len(deviation)) + signal, lower=True, check_finite=False)
        root = solve_triangular(factor, np.diag(deviation), lower=True, check_finite=False)
        return (root.T * np.sqrt(assumed_snr / snr)).astype(np.complex64)

    def _find_peaks(self, correlation: np.ndarray, whitening: np.ndarray) -> PathCandidates:
        scorer = _Scorer(correlation, self._tap_steps, whitening)
        # The scores end where the taps would run off the correlation, plus one tap of padding. A
        # range that no pass scores keeps minus infinity.
        score = np.full(len(correlation) - self._tap_steps[-1] + _STEPS_PER_TAP, -np.inf)

        # The coarse pass starts at 1, so that each of its ranges has a neighbour on both sides.
        every_tap = np.arange(1, len(score) - _STEPS_PER_TAP - 1, _STEPS_PER_TAP)
        coarse = every_tap[self._is_worth_scoring(np.abs(correlation[every_tap]) ** 2)]
        score[coarse] = scorer.on_grid(coarse)

        followed_up = _indices_to_follow_up(score, coarse)
        score[followed_up] = scorer.on_grid(followed_up)

        peaks = self._fit_parabolas(scorer, _highest_maxima(score, followed_up))

        # A peak's probability is in proportion to the area of its Gaussian. The ranges that were
        # not followed up take a share too. An unscored range is given the lowest coarse score.
        top_score = peaks.score.max()
        area = np.exp(peaks.score - top_score) / np.sqrt(peaks.curvature)
        left_behind = np.setdiff1d(coarse, followed_up, assume_unique=True)
        unscored_count = len(every_tap) - len(coarse)
        lowest_score = min(score[coarse].min(), top_score)
        other_area = np.exp(score[left_behind] - top_score).sum()
        other_area += unscored_count * np.exp(lowest_score - top_score)
        # Each such range is one tap wide. `area` is in units of sqrt(2 pi) fine steps.
        other_area *= _STEPS_PER_TAP * self._step_m / self._fine_step_m / np.sqrt(2 * np.pi)

        return _pad_and_sort(
            PathCandidates(
                range_m=peaks.range_m,
                variance_m2=self._fine_step_m**2 / peaks.curvature,
                probability=area / (area.sum() + other_area),
            )
        )

    def _is_worth_scoring(self, power: np.ndarray) -> np.ndarray:
        """Choose ranges for the coarse pass, from the correlation's `power` at every tap's spacing.

        The mask has the ranges with the highest power. It also has every range from which the
        delay profile would reach the strongest path, since the first path can be much weaker.
        """
        chosen = np.zeros(len(power), dtype=bool)
        chosen[np.argsort(-power)[:_COARSE_CANDIDATES]] = True
        strongest = power.argmax()
        earliest = max(strongest - len(self._tap_steps), 0)
        chosen[earliest : strongest + _TAPS_FROM_STRONGEST] = True
        return chosen

    def _fit_parabolas(self, scorer: _Scorer, maxima: np.ndarray) -> _FinePeaks:
        """Refine the `maxima` of the grid, by a parabola through each one's best fine offset."""
        fine_score = scorer.around(maxima)
        best = fine_score[:, 1:-1].argmax(axis=1) + 1
        rows = np.arange(len(maxima))
        before = fine_score[rows, best - 1]
        middle = fine_score[rows, best]
        after = fine_score[rows, best + 1]

        # No peak is taken to have a standard deviation of more than c / B.
        min_curvature = (self._fine_step_m / (OVERSAMPLING * self._step_m)) ** 2
        curvature = np.maximum(2 * middle - before - after, min_curvature)
        rise = after - before
        vertex = np.clip(rise / (2 * curvature), -1, 1)
        best_m = self._correlator.start_m + (maxima + _FINE_OFFSETS[best]) * self._step_m
        return _FinePeaks(
            range_m=best_m + vertex * self._fine_step_m,
            score=middle + vertex * (rise - curvature * vertex) / 2,
            curvature=curvature,
        )


def _indices_to_follow_up(score: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Return every index of the grid within a tap of a `coarse` one that may be near a high peak.

    The score climbs gently toward the first path and then drops sharply, so it can be sampled
    coarsely first.
    """
    best = coarse[np.argsort(-score[coarse])[:_COARSE_CANDIDATES]]
    earlier = score[best - _STEPS_PER_TAP]
    later = score[best + _STEPS_PER_TAP]
    is_maximum = (score[best] >= earlier) & (score[best] >= later)
    # A coarse maximum can lie a quarter of c / B from its peak, and show only half of its height.
    threshold = score.max() * np.where(is_maximum, 0.5, 1) - _NEGLIGIBLE_SCORE_GAP
    best = best[score[best] > threshold]
    neighbours = best[:, None] + np.arange(-_STEPS_PER_TAP, _STEPS_PER_TAP + 1)
    return np.unique(np.clip(neighbours, 1, len(score) - 2))


def _highest_maxima(score: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return up to `PEAK_COUNT` of `index` at which `score` has its highest local maxima."""
    is_maximum = (score[index] > score[index - 1]) & (score[index] >= score[index + 1])
    maxima = index[is_maximum]
    return maxima[np.argsort(-score[maxima])[:PEAK_COUNT]]


def _pad_and_sort(peaks: PathCandidates) -> PathCandidates:
    """Pad one site's `peaks` to `PEAK_COUNT`, and put the most probable first."""
    missing = PEAK_COUNT - len(peaks.range_m)
    range_m = np.append(peaks.range_m, np.zeros(missing))
    variance_m2 = np.append(peaks.variance_m2, np.ones(missing))
    probability = np.append(peaks.probability, np.zeros(missing))
    order = np.argsort(-probability, kind="stable")
    return PathCandidates(
        range_m=range_m[order], variance_m2=variance_m2[order], probability=probability[order]
    )
