"""The estimator for multipath and NLOS: the likeliest position where any link may be blocked, or any site mistaken.

A site's arrival is on time, give or take its own error and the timing error; or late, because its link is blocked;
or anywhere. Nothing tells the estimator which.
"""

from collections.abc import Sequence

import numpy as np
import shapely

from cranpos.dsp.estimators.branch_and_bound import Search
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.first_path import PEAKS, Arrivals, FirstPath
from cranpos.dsp.estimators.space import Space
from cranpos.physics.band import Band, Decoded
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

_MISTAKEN = 0.01  # The chance that a site's first path is none of its peaks, however sure it is.
_LATE = (
    0.2,
    0.9,
)  # The chance of a late arrival stays within these. A direct path can fade, and a detour be short.
_FADED = 0.02  # That chance where no link is ever blocked, since the direct path can still fade.
_MISSED = 0.3  # In c / B: how late a site typically is that has missed a faint first path.
_WIDER = 1.5  # On a peak's variance, whose flanks are heavier than a Gaussian's.
# Limits on effort. Each step halves the blur of the peaks.
_BEAMS, _CANDIDATES, _STEPS = (48, 600), 16, 12
# Blockage comes in bunches: with this chance a target is in a spot where this much of its links is blocked.
_BAD_SPOT, _BAD_SPOT_BLOCKED = 0.2, 0.8
# Fixed, so that an estimate can be repeated.
_DRAWS = np.random.default_rng(0).standard_normal((96, 3))
_NOISE_SIGMAS = 3  # Energy counts as signal where it is this far above what noise alone would give.
# A margin on the best log-posterior, as the search's table only approximates the prior of blockage.
_NEAR_BEST = 1.0


class Posterior:
    """`arrivals` are `(sites, peaks)`."""

    def __init__(
        self, space: Space, arrivals: Arrivals, environment: Environment, lobe_m: float
    ) -> None:
        self.space, self.environment = space, environment
        self.can_block = environment.line_of_sight_m < np.inf
        used = max(int((arrivals.chance > 1e-4).sum(axis=1).max()), 1)
        self.range_m, variance, self.chance = (part[:, :used] for part in arrivals)
        self.deviation = np.sqrt(_WIDER * variance + space.layout.sync_error_m**2)
        # In a narrow band, missing the first path still makes a site no later than the reflections are.
        missed_m = min(
            _MISSED * lobe_m, environment.delay_spread_ns * 1e-9 * SPEED_OF_LIGHT or np.inf
        )
        self.late_m = environment.blocked_excess_ns * 1e-9 * SPEED_OF_LIGHT + missed_m
        self.step_m = max(lobe_m / 8, space.layout.sync_error_m)
        self.window = space.window(self.step_m)
        self.anywhere = np.maximum(1 - self.chance.sum(axis=1), _MISTAKEN) / (
            self.window[1] - self.window[0]
        )

    def _blocked(self, distance_m: np.ndarray, seen: np.ndarray | float) -> np.ndarray:
        """`seen` is the chance that no obstacle of the scenario is in the way."""
        least = _LATE[0] if self.can_block else _FADED
        clear = self.environment.clear_chance(distance_m) * seen
        return np.clip(1 - clear, least, _LATE[1])

    def _densities(
        self, late_m: np.ndarray, deviation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a peak that is `late_m` behind a range, on a clear link and on a blocked one; and the latter's onset."""
        sigmas = late_m / deviation
        onset = 1 / (1 + np.exp(np.minimum(-1.7 * sigmas, 60)))
        blocked = onset * self.late_m / (self.late_m + np.maximum(late_m, 0)) ** 2
        return (
            np.exp(-np.minimum(sigmas**2, 120) / 2) / (np.sqrt(2 * np.pi) * deviation),
            blocked,
            onset,
        )

    def _search(self) -> Search:
        space, ranges = self.space, np.arange(*self.window, self.step_m, dtype=np.float32)
        middle = space.layout.sightlines((space.low + space.high) / 2).distance
        table = np.repeat(self.anywhere[:, None].astype(np.float32), len(ranges), axis=1)
        every = np.array([self.range_m, self.deviation, self.chance], dtype=np.float32)
        for site, blocked in enumerate(self._blocked(middle, space.seen_share)):
            peaks = self.chance[site] > 1e-4
            late, deviation, chance = every[:, site, peaks, None]
            late = late - ranges
            clear, tail, _ = self._densities(
                late - np.clip(late, -self.step_m / 2, self.step_m / 2), deviation
            )
            table[site] += (chance * ((1 - blocked) * clear + blocked * tail)).sum(axis=0)
        return Search(space, np.log(table), self.window[0], self.step_m, self.step_m)

    def _climb(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Peaks near each of `state`, `(states, 3)`, and their scores. Each step weighs the sites by their fit."""
        for step in range(_STEPS + 1):
            ranges, deviation = (
                self.space.ranges(state),
                np.hypot(self.deviation, self.step_m * 0.5**step),
            )
            late = self.range_m - ranges[..., None]
            chance = self._blocked(ranges - state[:, 2:], self.space.sees(state))[..., None]
            clear, blocked, onset = self._densities(late, deviation)
            clear, blocked = self.chance * (1 - chance) * clear, self.chance * chance * blocked
            density = (clear + blocked).sum(axis=2) + self.anywhere
            if step == _STEPS:
                break
            fall = (late > 0) * 2 / (self.late_m + np.abs(late))
            slope = (
                clear * late / deviation**2 + blocked * (fall - 1.7 * (1 - onset) / deviation)
            ).sum(axis=2)
            bend = (1 - onset) / deviation**2 + fall / (np.abs(late) + deviation)
            weight = (clear / deviation**2 + blocked * bend).sum(axis=2) + 1e-30
            state = self.space.fit(
                state, ranges + slope / weight, weight / density, 2 * self.step_m
            )
        return state, np.log(density).sum(axis=1)

    def _mean_near(self, mode: np.ndarray) -> np.ndarray:
        """The posterior's mean, by importance sampling about `mode`. Where few links are clear it beats the mode."""
        space, free = self.space, 2 + self.space.layout.unknown_clock
        ex, ey, distance = space.layout.sightlines(mode[:2])
        rows = np.array([ex, ey, np.ones_like(ex)])[:free]
        late = self.range_m - (distance + mode[2])[:, None]
        fits = (self.chance * np.exp(-((late / self.deviation) ** 2) / 8) / self.deviation**2).sum(
            axis=1
        )
        tight = rows * fits @ rows.T + np.eye(free) / self.late_m**2
        wide = tight / 9 + np.eye(free) / (3 * self.late_m) ** 2
        roots = np.linalg.cholesky([tight / 1.5, wide, np.eye(free) / self.late_m**2])
        offsets = np.vstack(
            [sign * _DRAWS[:, :free] @ np.linalg.inv(root) for root in roots for sign in (1, -1)]
        )
        drawn = sum(
            np.exp(-((offsets @ root) ** 2).sum(axis=1) / 2) * root.diagonal().prod()
            for root in roots
        )
        state = mode + np.pad(offsets, ((0, 0), (0, 3 - free)))
        ranges = space.ranges(state)
        densities = self._densities(self.range_m - ranges[..., None], self.deviation)
        clear, blocked = ((self.chance * density).sum(axis=2) for density in densities[:2])
        usual = self._blocked(ranges - state[:, 2:], space.sees(mode[None]))
        spots = (
            (1 - _BAD_SPOT, usual),
            (_BAD_SPOT, np.maximum(usual, _BAD_SPOT_BLOCKED * self.can_block)),
        )
        scores = [
            np.log(p) + np.log((1 - b) * clear + b * blocked + self.anywhere).sum(axis=1)
            for p, b in spots
        ]
        score = np.logaddexp(*scores) - np.log(drawn)
        return np.clip(
            np.average(state, axis=0, weights=np.exp(score - score.max())), *space.limits
        )

    def best(self) -> np.ndarray:
        """The estimate of the state, `(3,)`."""
        return self._mean_near(
            self._search().best(self._climb, _BEAMS, _CANDIDATES, lambda _: _NEAR_BEST)
        )


class FirstPathEstimator(Estimator):
    """Direct and two-step localization share one first-path finder and one robust fit."""

    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        super().__init__(layout, band, training, environment)
        self._about_region = layout.region.buffer(self.lobe_m / 3)
        self.first_path = FirstPath(band.samples, band.bandwidth_hz, self.window_m, environment)

    def match(self, decoded: Decoded, snr: np.ndarray) -> Arrivals:
        filtered, energy = self._filtered(decoded, snr)
        if not energy.any():
            return Arrivals(
                np.zeros(PEAKS), np.full(PEAKS, np.ptp(self.window_m) ** 2), np.zeros(PEAKS)
            )
        precision = np.zeros(self.band.samples, dtype=np.float32)
        precision[decoded.tones] = energy
        heard = (np.abs(decoded.values) ** 2 / decoded.noise).sum(dtype=float)
        return self.first_path(
            filtered, precision, heard - len(energy) - _NOISE_SIGMAS * len(energy) ** 0.5
        )

    def _best(self, arrivals: Arrivals) -> np.ndarray:
        found = Posterior(self.space, arrivals, self.environment, self.lobe_m).best()[:2]
        return shapely.get_coordinates(
            shapely.shortest_line(self._about_region, shapely.Point(found))
        )[0]

    def locate(self, matches: Sequence[Arrivals]) -> np.ndarray:
        return self._best(Arrivals(*np.array(matches).swapaxes(0, 1)))

    def arrivals(self, matches: Sequence[Arrivals]) -> tuple[np.ndarray, np.ndarray]:
        range_m, variance, _ = np.array(matches)[..., 0].T
        return range_m, 1 / variance

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        # A site that heard nothing reports a variance wider than any peak's.
        chance = (variance_m2 < (2 * self.lobe_m) ** 2 + 2 * variance_m2.min()).astype(float)
        return self._best(Arrivals(ranges_m[:, None], variance_m2[:, None], chance[:, None]))
