"""The likelihood of a position, from the cross-correlations of all pairs of sites.

Each site has an unknown carrier phase, and a delay error with a prior. The sum of the correlations' magnitudes is an
upper bound over all phases, and a branch and bound on it gives candidates. From each, Gauss-Newton steps in position,
ranges and phases climb the likelihood itself. Distances come from the layout, and need not be that of a plane.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.branch_and_bound import Search
from cranpos.dsp.estimators.pair_correlation import PairCorrelations
from cranpos.dsp.estimators.space import TIMING_SIGMAS, Space
from cranpos.physics.pair_weights import laplacian, principal_phases

# Limits on effort. The weaker pairs of a large network change no candidate, and all pairs count in the climb.
_BEAM, _CANDIDATES, _SEARCHED_PAIRS, _STEPS = 400, 10, 64, 40
# They take every link as equally doubtful, so that a poor start does not decide which are NLOS.
_PLAIN_STEPS = 4
# A clear link's prior then narrows by this a step. At once, every link would look like an NLOS one.
_NARROWING = 0.7
# A step that gains less log-likelihood than this is a twentieth of a standard deviation.
_SETTLED = 1e-3
# Steps, each gaining as much as its last, in which a candidate must be able to catch up.
_HOPELESS = 20.0


class DelayErrors(NamedTuple):
    """The prior of what a site's range has beyond the distance: Gaussian, and another Gaussian for an NLOS link."""

    clear_m: float  # the standard deviation
    blocked_mean_m: float = 0.0
    blocked_m: float = 0.0
    # `(points, sites)`, from `(points, 2)`
    clear_chance: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def widest_m(self) -> float:
        """A standard deviation that allows for either kind of link."""
        return max(self.clear_m, float(np.hypot(self.blocked_m, self.blocked_mean_m / 2)))

    @property
    def reach_m(self) -> float:
        """The most by which two sites' errors differ."""
        return TIMING_SIGMAS * self.widest_m


class Peaks(NamedTuple):
    """Local maxima, the highest first."""

    position_m: np.ndarray  # (peaks, 2)
    # (peaks, sites), with the delay errors. Only their differences mean anything.
    ranges_m: np.ndarray
    phase: np.ndarray  # (peaks, sites), rad
    score: np.ndarray  # (peaks,): the log-likelihood, plus the log of the delay errors' prior


class _Lags:
    """A `Space` as `Search` sees it when its rows are pairs, in which the transmitter's clock cancels."""

    clock_m = 0.0

    def __init__(self, space: Space, pairs: np.ndarray) -> None:
        self.space, self.low, self.high, self.size = space, space.low, space.high, space.size
        self.sightlines, (self.first, self.second) = space.layout.sightlines, pairs

    def touches(self, centres: np.ndarray, half: float) -> np.ndarray:
        return self.space.touches(centres, half)

    def distances(self, centre: np.ndarray, half: float) -> tuple[np.ndarray, np.ndarray]:
        (ex, ey, distance), i, j, radius = (
            self.sightlines(centre[:, :2]),
            self.first,
            self.second,
            2**0.5 * half,
        )
        # A distance over its tangent, at the most.
        bend = radius**2 / 2 / np.maximum(distance - radius, radius / 4)
        linear = half * (np.abs(ex[:, i] - ex[:, j]) + np.abs(ey[:, i] - ey[:, j]))
        lag = distance[:, i] - distance[:, j]
        return lag - np.minimum(linear + bend[:, j], 2 * radius), lag + np.minimum(
            linear + bend[:, i], 2 * radius
        )


class PairLikelihood:
    def __init__(
        self,
        space: Space,
        correlations: PairCorrelations,
        errors: DelayErrors,
    ) -> None:
        self.space, self.sightlines, self.correlations, self.errors = (
            space,
            space.layout.sightlines,
            correlations,
            errors,
        )
        (self.first, self.second), (peak, _, variance) = correlations.pairs, correlations.spectra
        self.incidence = (
            np.eye(correlations.sites)[self.first] - np.eye(correlations.sites)[self.second]
        )
        # The width of the main lobe, which is c / B for a flat band; and each range's variance, were the others known.
        self.lobe_m = min(
            np.pi / np.sqrt(3 * peak @ variance / max(peak.sum(), 1e-300) + 1e-300), 4 * space.size
        )
        self.variance = 1 / (
            2 * (peak * variance) @ np.abs(self.incidence) + (4 * space.size) ** -2
        )

    def _cells(self, beam: int) -> np.ndarray:
        """`(cells, 2)`: where the sum of the correlations' magnitudes is highest, the best first."""
        from scipy.ndimage import grey_dilation

        correlations, sigma = self.correlations, self.errors.widest_m
        chosen = np.argsort(-correlations.spectra[0], kind="stable")[:_SEARCHED_PAIRS]
        # By rank within its weaker site's pairs, so that every site counts.
        if len(chosen) < len(correlations.values):
            peaks = correlations.moments[0] * (1 - np.eye(correlations.sites))
            rank = (-peaks).argsort(axis=1).argsort(axis=1)
            chosen = np.lexsort(
                [-correlations.spectra[0], np.minimum(rank, rank.T)[correlations.pairs]]
            )[: len(chosen)]
        table, pooled = (
            2 * np.abs(correlations.values[chosen]),
            max(int(sigma / 2 / correlations.step_m), 1),
        )
        table = np.maximum.reduceat(table, np.arange(0, table.shape[1], pooled), axis=1).astype(
            float
        )
        start_m, step_m = (
            correlations.start_m + (pooled - 1) / 2 * correlations.step_m,
            pooled * correlations.step_m,
        )
        if most := round(self.errors.reach_m / step_m):
            apart = np.maximum(np.abs(np.arange(-most, most + 1)) - 0.5, 0) * step_m
            # Summed over all pairs, it is the sites' prior.
            prior = -0.5 * (apart / sigma) ** 2 / correlations.sites
            table = grey_dilation(table, structure=prior[None], mode="nearest")
        lags = _Lags(self.space, np.array(correlations.pairs)[:, chosen])
        return Search(lags, table, start_m, step_m, max(self.lobe_m / 16, sigma / 2)).cells(
            -np.inf, beam
        )[:, :2]

    def candidates(self, count: int = _CANDIDATES, beam: int = _BEAM) -> np.ndarray:
        """`(candidates, 2)`: the best cells that lie on different lobes, or far apart."""
        cells = self._cells(beam)
        ranges, kept = self.sightlines(cells).distance, list[int]()
        left, near_m = np.arange(len(cells)), max(self.lobe_m / 2, 2 * self.errors.widest_m)
        while len(left) and len(kept) < count:
            kept.append(best := left[0])
            is_far = np.abs(cells[left] - cells[best]).max(axis=1) > self.space.size / 8
            left = left[is_far | (np.ptp(ranges[left] - ranges[best], axis=1) > near_m)]
        return cells[kept]

    def _on_their_peaks(self, ranges_m: np.ndarray) -> np.ndarray:
        """Delay errors can put a site on another lobe. So each in turn, the strongest first, takes its best lag."""
        correlations, first, second, step_m = (
            self.correlations,
            self.first,
            self.second,
            self.correlations.step_m,
        )
        if self.errors.reach_m < self.lobe_m / 4:
            return ranges_m
        shifts = np.arange(-(most := int(self.errors.reach_m / step_m)), most + 1)
        prior, table = (
            -((shifts * step_m / self.errors.widest_m) ** 2) / 4,
            2 * np.abs(correlations.values),
        )
        moved, placed = ranges_m.copy(), np.zeros(correlations.sites, dtype=bool)
        for site in np.tile(np.argsort(self.variance, kind="stable"), 2):
            own = np.flatnonzero(
                (first == site) & placed[second] | (second == site) & placed[first]
            )
            moved[:, site], placed[site] = ranges_m[:, site], True
            index = np.rint((moved @ self.incidence[own].T - correlations.start_m) / step_m).astype(
                int
            )
            index = index[..., None] + self.incidence[own, site].astype(int)[:, None] * shifts
            score = table[own[:, None], index.clip(0, table.shape[1] - 1)].sum(axis=1) + prior
            moved[:, site] += step_m * shifts[score.argmax(axis=1)]
        return moved

    def _phases(self, ranges_m: np.ndarray) -> np.ndarray:
        """Those of the principal eigenvector of the correlations, which is close to the best."""
        matrix = np.zeros((*ranges_m.shape, ranges_m.shape[1]), dtype=complex)
        matrix[:, self.first, self.second] = self.correlations.at(ranges_m @ self.incidence.T)[0]
        return principal_phases(matrix, triangle="U")

    def _laplacian(self, weight: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(weight), self.correlations.sites, self.correlations.sites))
        matrix[:, self.first, self.second] = weight
        matrix[:, self.second, self.first] = weight
        return laplacian(matrix)

    def _local(
        self, ranges_m: np.ndarray, phase: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood, `(peaks,)`; and its gradient and information, in the ranges and then the phases."""
        (_, mean, variance), turn = (
            self.correlations.spectra,
            np.exp(-1j * phase @ self.incidence.T),
        )
        value, slope = (
            2 * part * turn for part in self.correlations.at(ranges_m @ self.incidence.T)
        )
        height = np.abs(value) + 1e-100
        # This curvature is that of the peak, wherever on its flank we stand, so that a step does not overshoot.
        curvature = height * variance + np.minimum(
            np.abs(slope - 1j * mean * value) ** 2 / height, 4 * height * variance
        )
        mixed = self._laplacian(-height * mean)
        information = np.block(
            [
                [self._laplacian(curvature + height * mean**2), mixed],
                [mixed, self._laplacian(height)],
            ]
        )
        return (
            value.real.sum(axis=1),
            np.hstack([slope.real @ self.incidence, value.imag @ self.incidence]),
            information,
        )

    def _prior(
        self, measured_m: np.ndarray, chance: np.ndarray | None, clear_m: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Gaussian that stands for each site's prior, given the error that it measures: its mean and variance.

        The third is what turns that Gaussian's log-density into the prior's own, `(peaks,)`.
        """
        errors, own = self.errors, self.variance
        if chance is None:
            return np.zeros(len(own)), errors.widest_m**2 + 1e-6 * own, np.zeros(len(measured_m))
        means = np.array([0, errors.blocked_mean_m])[:, None, None]
        variances = np.array([clear_m, errors.blocked_m])[:, None, None] ** 2 + own
        logs = (
            np.log([chance, 1 - chance])
            - ((measured_m - means) ** 2 / variances + np.log(variances / own)) / 2
        )
        precisions = np.exp(logs - (density := np.logaddexp(*logs))) / variances
        total = 1 / precisions.sum(axis=0)
        mean = total * (precisions * means).sum(axis=0)
        return (
            mean,
            np.maximum(total - own, 1e-6 * own),
            (density + (measured_m - mean) ** 2 / total / 2).sum(axis=1),
        )

    def climb(self, position_m: np.ndarray, every_peak: bool = False) -> Peaks:
        """From each of `position_m`, `(peaks, 2)`. Without `every_peak`, it ends once the best one is certain."""
        space, errors, sites, chance = self.space, self.errors, self.correlations.sites, None
        lines, (low, high) = self.sightlines(position_m), space.limits
        ranges = self._on_their_peaks(lines.distance)
        phase, diagonal, is_done = self._phases(ranges), np.arange(2 * sites + 2), False
        # The unknowns are the position, the delay errors and the phases. This takes them to the ranges and phases.
        chain = np.tile(np.eye(2 * sites, 2 * sites + 2, 2), (len(ranges), 1, 1))
        for step in range(_STEPS + 1):
            if step == _PLAIN_STEPS and errors.clear_chance:
                chance = errors.clear_chance(position_m)
            clear_m = max(
                errors.clear_m, errors.widest_m * _NARROWING ** max(step + 1 - _PLAIN_STEPS, 0)
            )
            score, gradient, information = self._local(ranges, phase)
            error = ranges - lines.distance
            centred = gradient[:, :sites] + gradient[:, sites:] * self._centres(information)
            mean, variance, rest = self._prior(error + self.variance * centred, chance, clear_m)
            score += rest - ((error - mean) ** 2 / variance).sum(axis=1) / 2
            if is_done or step == _STEPS:
                break
            chain[:, :sites, 0], chain[:, :sites, 1] = lines.ex, lines.ey
            normal, pull = (
                chain.swapaxes(1, 2) @ information @ chain,
                (gradient[:, None] @ chain)[:, 0],
            )
            normal[:, diagonal[2 : sites + 2], diagonal[2 : sites + 2]] += 1 / variance
            pull[:, 2 : sites + 2] -= (error - mean) / variance
            # Where the sites say nothing, it stays put.
            normal[:, diagonal[:2], diagonal[:2]] += space.size**-2
            scale = (normal[:, diagonal, diagonal] + 1e-90) ** -0.5
            normal = scale[..., None] * normal * scale[:, None] + 1e-13 * np.eye(len(diagonal))
            move = scale * np.linalg.solve(normal, (scale * pull)[..., None])[..., 0]
            gained, change = (move * pull).sum(axis=1) / 2, (chain @ move[..., None])[..., 0]
            stride = np.maximum(
                np.ptp(change[:, :sites], axis=1) * 3 / self.lobe_m,
                np.hypot(*move[:, :2].T) * 8 / space.size,
            )
            move /= np.maximum(stride, 1)[:, None]
            linear = lines.distance + lines.ex * move[:, :1] + lines.ey * move[:, 1:2]
            position_m = np.clip(position_m + move[:, :2], low[:2], high[:2])
            lines, phase = self.sightlines(position_m), phase + move[:, sites + 2 :]
            # What the step did not foresee goes to the range or to its error, whichever is less certain.
            ranges = linear + error + move[:, 2 : sites + 2]
            ranges += (lines.distance - linear) * self.variance / (self.variance + variance)
            is_out = (score + _HOPELESS * gained < score.max()) & (not every_peak)
            is_narrow = chance is not None and clear_m**2 <= errors.clear_m**2 + self.variance.min()
            is_done = bool((is_out | (gained < _SETTLED)).all()) and (
                is_narrow or not errors.clear_chance
            )
        order = np.argsort(-score, kind="stable")
        return Peaks(position_m[order], ranges[order], phase[order], score[order])

    def _centres(self, information: np.ndarray) -> np.ndarray:
        """`(peaks, sites)`, rad/m: each site's mean wavenumber, by which its best phase follows its range."""
        sites = np.arange(self.correlations.sites)
        return (
            -information[:, sites, sites + len(sites)]
            / information[:, sites + len(sites), sites + len(sites)]
        )
