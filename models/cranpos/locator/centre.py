"""The centre: from what it has decoded to a position. It knows the scenario and the training signal, no more."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.geometry.layout import Layout
from cranpos.links.band import Band, Decoded
from cranpos.links.spectra import SPEED_OF_LIGHT
from cranpos.locator.correlation import OVERSAMPLING, Correlations, Correlator
from cranpos.locator.search import Likelihood, Space

_GRID_POINTS, _STARTS, _STEPS = 600, 4, 20


class Match(NamedTuple):
    """One site's row of `Correlations`."""

    values: np.ndarray
    mean_hz: float
    spread_hz: float


class Centre:
    def __init__(self, layout: Layout, band: Band, training: np.ndarray) -> None:
        self.space, self.band, self.reference = Space(layout), band, training.conj()
        self.window_m = self.space.window(SPEED_OF_LIGHT / band.bandwidth_hz / OVERSAMPLING)
        needed_s = (self.window_m[1] - self.window_m[0]) / SPEED_OF_LIGHT
        if needed_s > band.samples / band.bandwidth_hz:
            raise InputError(
                f"the signal's {band.samples:,} samples are too few: it repeats sooner than the delays over the "
                f"region can differ. Raise signal.duration_s to {needed_s:.3g} or more, and solve again."
            )
        self.correlator = Correlator(band.samples, band.bandwidth_hz, *self.window_m)
        self.power = np.abs(training) ** 2
        self.offset = ((np.arange(band.samples) - (band.samples - 1) / 2) / band.samples).astype(np.float32)

    def match(self, decoded: Decoded, snr: np.ndarray) -> Match:
        """The matched filter, for a site whose signal-to-noise ratio has the shape `snr`, `(bins,)`."""
        tones, values, noise = decoded
        shape = self.band.per_tone(np.sqrt(snr / snr.max()))[tones]
        weight = shape / noise
        energy, offset = weight * shape * self.power[tones], self.offset[tones]
        total = energy.sum(dtype=float)
        if not total > 0:
            return Match(np.zeros(len(self.correlator.index), dtype=complex), 0.0, 0.0)
        energy *= offset
        mean = energy.sum(dtype=float) / total
        spread = np.sqrt(max(float(energy @ offset) / total - mean**2, 0))
        filtered = np.zeros(self.band.samples, dtype=np.complex64)
        filtered[tones] = values * weight * self.reference[tones]
        width = self.band.bandwidth_hz
        return Match(self.correlator(filtered) / np.sqrt(total), mean * width, spread * width)

    def _correlations(self, matches: Sequence[Match]) -> Correlations:
        values, mean, spread = map(np.array, zip(*matches, strict=True))
        return Correlations(values, self.correlator.start_m, self.correlator.step_m, mean, spread)

    def locate(self, matches: Sequence[Match]) -> np.ndarray:
        """Direct localization: the most likely position, `(2,)`, given all sites' signals."""
        return Likelihood(self.space, self._correlations(matches)).best()[:2]

    def arrivals(self, matches: Sequence[Match]) -> tuple[np.ndarray, np.ndarray]:
        """What each site makes of its own signal: the most likely range that the region allows, and its precision."""
        correlations = self._correlations(matches)
        low, high = self.space.windows()
        ranges, step = correlations.ranges_m, correlations.step_m
        allowed = (ranges >= low[:, None] - step / 2) & (ranges <= high[:, None] + step / 2)
        found = ranges[np.where(allowed, correlations.ceilings(), -np.inf).argmax(axis=1)]
        for _ in range(6):
            _, move, precision = correlations.at(found)
            found = np.clip(found + np.clip(move, -step, step), low, high)
        return found, precision

    @cached_property
    def _grid(self) -> np.ndarray:
        return self.space.layout.sample(_GRID_POINTS, np.random.default_rng(0))

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        """The second step of two: the weighted least-squares position, `(2,)`."""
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
