"""The estimator for line of sight alone, where correlation with the training signal is maximum likelihood."""

from collections.abc import Sequence

import numpy as np

from cranpos.dsp.estimators.correlation import Correlations, Correlator
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.line_of_sight_likelihood import Likelihood
from cranpos.physics.band import Band, Decoded
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario.environments import Environment

# Trilateration takes Gauss-Newton steps from the best few of many points, since its misfit has local minima.
_GRID_POINTS, _STARTS, _STEPS = 600, 4, 20


# One site's `values`, `mean_hz` and `spread_hz` of `Correlations`.
Match = tuple[np.ndarray, float, float]


class MatchedFilter(Estimator):
    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        super().__init__(layout, band, training, environment)
        self.correlator = Correlator(band.samples, band.bandwidth_hz, *self.window_m)
        self._grid = layout.sample(_GRID_POINTS, np.random.default_rng(0))
        self.offset = ((np.arange(band.samples) - (band.samples - 1) / 2) / band.samples).astype(
            np.float32
        )

    def match(self, decoded: Decoded, snr: np.ndarray) -> Match:
        (filtered, energy), offset = self._filtered(decoded, snr), self.offset[decoded.tones]
        total = energy.sum(dtype=float)
        if not total > 0:
            return np.zeros(len(self.correlator.index), dtype=complex), 0.0, 0.0
        energy *= offset
        mean = energy.sum(dtype=float) / total
        spread = np.sqrt(max(float(energy @ offset) / total - mean**2, 0))
        width = self.band.bandwidth_hz
        return self.correlator(filtered) / np.sqrt(total), mean * width, spread * width

    def _correlations(self, matches: Sequence[Match]) -> Correlations:
        values, mean, spread = map(np.array, zip(*matches, strict=True))
        return Correlations(values, self.correlator.start_m, self.correlator.step_m, mean, spread)

    def locate(self, matches: Sequence[Match]) -> np.ndarray:
        return Likelihood(self.space, self._correlations(matches)).best()[:2]

    def arrivals(self, matches: Sequence[Match]) -> tuple[np.ndarray, np.ndarray]:
        correlations = self._correlations(matches)
        low, high = self.space.windows()
        ranges, step = correlations.ranges_m, correlations.step_m
        allowed = (ranges >= low[:, None] - step / 2) & (ranges <= high[:, None] + step / 2)
        found = ranges[np.where(allowed, correlations.upper_bounds(), -np.inf).argmax(axis=1)]
        for _ in range(6):
            _, move, precision = correlations.at(found)
            found = np.clip(found + np.clip(move, -step, step), low, high)
        return found, precision

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        space = self.space
        weight = 1 / (variance_m2 + space.layout.sync_error_m**2)

        def misfit(state: np.ndarray) -> np.ndarray:
            return (ranges_m - space.ranges(state)) ** 2 @ weight

        state = np.column_stack([self._grid, np.zeros(len(self._grid))])
        if space.clock_m:
            state[:, 2] = (ranges_m - space.ranges(state)) @ weight / weight.sum()
        state = state[np.argsort(misfit(state), kind="stable")[:_STARTS]]
        for _ in range(_STEPS):
            state = space.fit(state, ranges_m, np.tile(weight, (len(state), 1)), space.size / 10)
        return state[misfit(state).argmin(), :2]
