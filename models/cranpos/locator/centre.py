"""The centre: from what it has decoded to a position. It knows the scenario and the training signal, no more."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from cranpos.errors import InputError
from cranpos.geometry.layout import Layout
from cranpos.links.band import Band, Decoded
from cranpos.links.multipath import SPEED_OF_LIGHT
from cranpos.locator.correlation import OVERSAMPLING, Correlations, Correlator
from cranpos.locator.first_path import PEAKS, Arrivals, FirstPath
from cranpos.locator.likelihood import Likelihood
from cranpos.locator.robust import Posterior
from cranpos.locator.space import Space
from cranpos.scenario.environments import Environment

_GRID_POINTS, _STARTS, _STEPS = 600, 4, 20
_NOISE_SIGMAS = 3  # Energy counts as signal where it is this far above what noise alone would give.


class Centre(ABC):
    """`match` takes one site's tones, and the other methods what it gave for every site."""

    def __init__(self, layout: Layout, band: Band, training: np.ndarray) -> None:
        self.space, self.band, self.reference = Space(layout), band, training.conj()
        self.lobe_m, self.power = SPEED_OF_LIGHT / band.bandwidth_hz, np.abs(training) ** 2
        self.window_m = self.space.window(self.lobe_m / OVERSAMPLING)
        needed_s = (self.window_m[1] - self.window_m[0]) / SPEED_OF_LIGHT
        if needed_s > band.samples / band.bandwidth_hz:
            raise InputError(
                f"the signal's {band.samples:,} samples are too few: it repeats sooner than the delays over the "
                f"region can differ. Raise signal.duration_s to {needed_s:.3g} or more, and solve again."
            )

    def _filtered(self, decoded: Decoded, snr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matched filter's terms, `(samples,)`, and the energy that each forwarded tone has at a gain of 1."""
        tones, values, noise = decoded
        shape = self.band.per_tone(np.sqrt(snr / snr.max()))[tones]
        weight = shape / noise
        filtered = np.zeros(self.band.samples, dtype=np.complex64)
        filtered[tones] = values * weight * self.reference[tones]
        return filtered, weight * shape * self.power[tones]

    @abstractmethod
    def match(self, decoded: Decoded, snr: np.ndarray) -> Any:
        """For a site whose signal-to-noise ratio has the shape `snr`, `(bins,)`."""

    @abstractmethod
    def locate(self, matches: Sequence[Any]) -> np.ndarray:
        """Direct localization: the most likely position, `(2,)`, given all sites' signals."""

    @abstractmethod
    def arrivals(self, matches: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """The first step of two: each site's most likely range from its own signal, and the precision of that."""

    @abstractmethod
    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        """The second step: a position, `(2,)`."""


class Match(NamedTuple):
    """One site's row of `Correlations`."""

    values: np.ndarray
    mean_hz: float
    spread_hz: float


class ClearCentre(Centre):
    """For line of sight alone, where the matched filter is the best estimator."""

    def __init__(self, layout: Layout, band: Band, training: np.ndarray) -> None:
        super().__init__(layout, band, training)
        self.correlator = Correlator(band.samples, band.bandwidth_hz, *self.window_m)
        self.offset = ((np.arange(band.samples) - (band.samples - 1) / 2) / band.samples).astype(np.float32)

    def match(self, decoded: Decoded, snr: np.ndarray) -> Match:
        (filtered, energy), offset = self._filtered(decoded, snr), self.offset[decoded.tones]
        total = energy.sum(dtype=float)
        if not total > 0:
            return Match(np.zeros(len(self.correlator.index), dtype=complex), 0.0, 0.0)
        energy *= offset
        mean = energy.sum(dtype=float) / total
        spread = np.sqrt(max(float(energy @ offset) / total - mean**2, 0))
        width = self.band.bandwidth_hz
        return Match(self.correlator(filtered) / np.sqrt(total), mean * width, spread * width)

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
        found = ranges[np.where(allowed, correlations.ceilings(), -np.inf).argmax(axis=1)]
        for _ in range(6):
            _, move, precision = correlations.at(found)
            found = np.clip(found + np.clip(move, -step, step), low, high)
        return found, precision

    @cached_property
    def _grid(self) -> np.ndarray:
        return self.space.layout.sample(_GRID_POINTS, np.random.default_rng(0))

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


class EchoCentre(Centre):
    """For echoes and blocked links. Both of its schemes share one first-path finder and one robust fit."""

    def __init__(self, layout: Layout, band: Band, training: np.ndarray, environment: Environment) -> None:
        super().__init__(layout, band, training)
        self.environment, self._about_region = environment, layout.region.buffer(self.lobe_m / 3)
        self.first_path = FirstPath(band.samples, band.bandwidth_hz, self.window_m, environment)

    def match(self, decoded: Decoded, snr: np.ndarray) -> Arrivals:
        filtered, energy = self._filtered(decoded, snr)
        if not energy.any():
            return Arrivals(np.zeros(PEAKS), np.full(PEAKS, np.ptp(self.window_m) ** 2), np.zeros(PEAKS))
        precision = np.zeros(self.band.samples, dtype=np.float32)
        precision[decoded.tones] = energy
        heard = (np.abs(decoded.values) ** 2 / decoded.noise).sum(dtype=float)
        return self.first_path(filtered, precision, heard - len(energy) - _NOISE_SIGMAS * len(energy) ** 0.5)

    def _best(self, arrivals: Arrivals) -> np.ndarray:
        found = Posterior(self.space, arrivals, self.environment, self.lobe_m).best()[:2]
        return shapely.get_coordinates(shapely.shortest_line(self._about_region, shapely.Point(found)))[0]

    def locate(self, matches: Sequence[Arrivals]) -> np.ndarray:
        return self._best(Arrivals(*np.array(matches).swapaxes(0, 1)))

    def arrivals(self, matches: Sequence[Arrivals]) -> tuple[np.ndarray, np.ndarray]:
        range_m, variance, _ = np.array(matches)[..., 0].T
        return range_m, 1 / variance

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        # A site that heard nothing reports a variance wider than any peak's.
        chance = (variance_m2 < (2 * self.lobe_m) ** 2 + 2 * variance_m2.min()).astype(float)
        return self._best(Arrivals(ranges_m[:, None], variance_m2[:, None], chance[:, None]))
