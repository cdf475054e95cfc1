"""Where the first path of one site's signal may be, under multipath.

Each range gets the Gaussian likelihood of a direct path there, with multipath behind it. Energy before that range
is left unexplained, so the first path wins, and not the strongest.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.correlation import OVERSAMPLING, Correlator, interpolator, neighbours
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# Candidates that a site passes on, so that the other sites can settle a doubtful first path.
PEAKS = 16
# Grid steps between two taps of the delay profile: half of what the band resolves.
_STRIDE = OVERSAMPLING // 2
# Six delay spreads hold 99.75% of it. Work grows as taps cubed.
_SPREADS, _LEAST_TAPS, _MOST_TAPS = 6.0, 8, 256
# The SNR that the likelihood assumes is capped, for the multipath and in all, since no real channel fits the profile
# exactly and the arithmetic is in single precision. It is at least 6 dB, where a peak starts to show.
_TRUST, _MOST_TRUST, _LEAST_ENERGY = 3000.0, 1e5, 4.0
# In steps, about a peak of the grid: just past both of its neighbours.
_FINE = np.arange(-9, 10) / 8
# A range whose log-likelihood is this far under the best is e^25 times less likely, and is skipped.
_HOPELESS = 25.0


class Arrivals(NamedTuple):
    """The peaks of a site's likelihood, best first. Arrays are `(..., PEAKS)`, padded with a chance of 0."""

    range_m: np.ndarray
    variance_m2: np.ndarray
    chance: np.ndarray


class FirstPath:
    def __init__(
        self,
        tones: int,
        bandwidth_hz: float,
        window_m: tuple[float, float],
        environment: Environment,
    ) -> None:
        spread_m, tap_m = (
            environment.delay_spread_ns * 1e-9 * SPEED_OF_LIGHT,
            SPEED_OF_LIGHT / bandwidth_hz / 2,
        )
        taps = int(np.clip(_SPREADS * spread_m / tap_m, _LEAST_TAPS, _MOST_TAPS))
        span = window_m[1] - window_m[0] + taps * tap_m
        self.heard = Correlator(tones, bandwidth_hz, window_m[0], window_m[0] + span)
        self.own = Correlator(tones, bandwidth_hz, 0, taps * tap_m)
        self.offsets, self.step_m = _STRIDE * np.arange(taps), self.heard.step_m
        self.diffuse_share = environment.diffuse_share
        edges = np.maximum(np.arange(taps + 1) - 0.5, 0) * _STRIDE * self.step_m
        self.profile = -self.diffuse_share * np.diff(np.exp(-edges / max(spread_m, 1e-9)))
        self.profile[0] += 1 - self.diffuse_share
        # `own` has a grid of its own, so the lags between taps are interpolated.
        place = (self.offsets * self.step_m - self.own.start_m) / self.own.step_m
        self._lags = neighbours(place.astype(int)), interpolator(place % 1).T

    def __call__(self, matched: np.ndarray, precision: np.ndarray, excess: float) -> Arrivals:
        """From each tone's estimate of the channel times its `precision`; and their energy above the noise's."""
        from scipy.linalg import cholesky, solve_triangular, toeplitz

        total = precision.sum(dtype=float)
        heard = self.heard(matched) / np.sqrt(total)
        own = (self.own(precision.astype(np.complex64))[self._lags[0]] * self._lags[1]).sum(
            axis=1
        ) / total
        energy = max(excess, float(np.abs(heard).max()) ** 2, _LEAST_ENERGY)
        trusted = 1 / (1 / energy + max(self.diffuse_share / _TRUST, 1 / _MOST_TRUST))
        root = np.sqrt(trusted * self.profile)
        normal = np.eye(len(root)) + root[:, None] * toeplitz(own) * root
        factor = cholesky(normal, lower=True, check_finite=False)
        whitening = solve_triangular(factor, np.diag(root), lower=True, check_finite=False)
        whitening = (whitening.T * np.sqrt(trusted / energy)).astype(np.complex64)
        return self._peaks(heard.astype(np.complex64), whitening)

    def _peaks(self, heard: np.ndarray, whitening: np.ndarray) -> Arrivals:
        def whitened(index: np.ndarray) -> np.ndarray:
            found = heard.take(index.reshape(-1, 1) + self.offsets, mode="clip") @ whitening
            return found.reshape(*index.shape, -1)

        def scored(values: np.ndarray) -> np.ndarray:
            return np.einsum("...i,...i->...", values.view(np.float32), values.view(np.float32))

        # The score climbs gently toward the first path and then falls off a cliff, so a coarse look comes first:
        # at the loudest ranges, and at all whose multipath could include the very loudest.
        score = np.full(len(heard) - self.offsets[-1] + _STRIDE, -np.inf)
        coarse = np.arange(1, len(score) - _STRIDE - 1, _STRIDE)
        power, unseen = np.abs(heard[coarse]) ** 2, np.ones(len(coarse), dtype=bool)
        unseen[np.argsort(-power)[: 4 * PEAKS]] = False
        unseen[max(power.argmax() - len(self.offsets), 0) : power.argmax() + _STRIDE] = False
        coarse, elsewhere = coarse[~unseen], coarse[unseen]
        score[coarse] = scored(whitened(coarse))
        best = coarse[np.argsort(-score[coarse])[: 4 * PEAKS]]
        # A coarse range can lie a quarter of c / B from a peak, and see only half of its height.
        is_hill = (score[best] >= score[best - _STRIDE]) & (score[best] >= score[best + _STRIDE])
        best = best[score[best] > score.max() * np.where(is_hill, 0.5, 1) - _HOPELESS]
        near = np.unique(
            np.clip(best[:, None] + np.arange(-_STRIDE, _STRIDE + 1), 1, len(score) - 2)
        )
        score[near] = scored(whitened(near))
        tops = near[(score[near] > score[near - 1]) & (score[near] >= score[near + 1])]
        tops = tops[np.argsort(-score[tops])[:PEAKS]]

        around = whitened(neighbours(tops))
        fine = scored(
            np.ascontiguousarray(interpolator(_FINE).T.astype(np.complex64) @ around)
        ).astype(float)
        place = fine[:, 1:-1].argmax(axis=1) + 1
        before, top, after = (fine[np.arange(len(tops)), place + n] for n in (-1, 0, 1))
        fine_m = (_FINE[1] - _FINE[0]) * self.step_m
        bend = np.maximum(2 * top - before - after, (fine_m / (OVERSAMPLING * self.step_m)) ** 2)
        move = np.clip((after - before) / (2 * bend), -1, 1)
        top = top + move * ((after - before) - bend * move) / 2
        mass = np.exp(top - top.max()) / np.sqrt(bend)
        # What the peaks leave over is spread across the window.
        rest = np.exp(score[np.setdiff1d(coarse, near, assume_unique=True)] - top.max()).sum()
        rest += len(elsewhere) * np.exp(min(score[coarse].min(), top.max()) - top.max())
        rest *= _STRIDE * self.step_m / fine_m / np.sqrt(2 * np.pi)
        found = np.zeros((3, PEAKS)) + np.array([[0], [1], [0]])
        found[0, : len(tops)] = (
            self.heard.start_m + (tops + _FINE[place]) * self.step_m + move * fine_m
        )
        found[1:, : len(tops)] = fine_m**2 / bend, mass / (mass.sum() + rest)
        return Arrivals(*found[:, np.argsort(-found[2], kind="stable")])
