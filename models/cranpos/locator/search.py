"""The peaks of the likelihood over position and clock offset, by branch and bound and then refinement.

A state is (x, y, clock offset), all in metres. Each site's timing error is a nuisance with a Gaussian prior.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely

from cranpos.errors import InputError
from cranpos.geometry.layout import Layout
from cranpos.locator.correlation import ACCURACY, Correlations

_MOST_RANGES = 5_000_000  # Over all sites.
_SIGMAS = 6  # The timing error's prior ends here.
_NARROW_BEAM, _WIDE_BEAM, _CANDIDATES = 24, 1500, 24
_REFINEMENTS = 12
_HASH = np.random.default_rng(0).integers(2**62, size=64)


class Peaks(NamedTuple):
    state: np.ndarray  # (peaks, 3)
    ranges_m: np.ndarray  # (peaks, sites), with the clock offset and the timing errors
    score: np.ndarray  # (peaks,): log-likelihood, plus the log of the timing errors' prior


class Space:
    """Where to look: the part of the region in `bounds`, and clock offsets up to `clock_m` either way."""

    def __init__(self, layout: Layout, bounds: np.ndarray | None = None) -> None:
        self.layout = layout
        self.low, self.high = np.reshape(layout.region.bounds if bounds is None else bounds, (2, 2))
        self.size = float((self.high - self.low).max())
        self.clock_m = self.size / 2 if layout.unknown_clock else 0.0
        self._grown: dict[float, shapely.Geometry] = {}

    def distances(self, centre: np.ndarray, half: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most distance, `(..., sites)`, from each site to boxes about `centre`, `(..., 2)`."""
        (x, y, z), (half_x, half_y) = self.layout.sites.T, np.broadcast_to(half, 2)
        dx, dy = np.abs(centre[..., :1] - x), np.abs(centre[..., 1:2] - y)
        near = np.sqrt(np.maximum(dx - half_x, 0) ** 2 + np.maximum(dy - half_y, 0) ** 2 + z * z)
        return near, np.sqrt((dx + half_x) ** 2 + (dy + half_y) ** 2 + z * z)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a refined state. It may leave the region a little, or errors at the edge would look too small."""
        margin = self.size / 10
        return np.append(self.low - margin, -1.2 * self.clock_m), np.append(self.high + margin, 1.2 * self.clock_m)

    def windows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each `(sites,)`: the least and the most range at which a site can see the signal arrive."""
        low, high = self.limits
        near, far = self.distances((low + high)[:2] / 2, (high - low)[:2] / 2)
        slack = high[2] + _SIGMAS * self.layout.sync_error_m
        return near - slack, far + slack

    def window(self, step_m: float) -> tuple[float, float]:
        """One window for all sites, which must be of a size that can be searched in steps of `step_m`."""
        near, far = self.windows()
        if (far.max() - near.min()) / step_m * len(near) > _MOST_RANGES:
            raise InputError(
                f"the region and the timing error span too many steps of {step_m:.3g} m to search. "
                "Use a smaller region, or fewer sites."
            )
        return float(near.min()), float(far.max())

    def touches(self, centres: np.ndarray, half: float) -> np.ndarray:
        """Whether squares about `centres`, `(squares, 2)`, can hold part of the region."""
        if half not in self._grown:
            self._grown[half] = self.layout.region.simplify(half / 8).buffer(1.7 * half, quad_segs=2)
            shapely.prepare(self._grown[half])
        inside = ((centres + half > self.low) & (centres - half < self.high)).all(axis=1)
        return inside & shapely.contains_xy(self._grown[half], *centres.T)

    def fit(self, state: np.ndarray, ranges_m: np.ndarray, weight: np.ndarray, most_m: float) -> np.ndarray:
        """One Gauss-Newton step of `state`, `(states, 3)`, toward measured ranges with these weights."""
        ex, ey, distance = self.layout.sightlines(state[:, :2])
        rows = np.stack([ex, ey, np.full_like(ex, self.layout.unknown_clock)], axis=1)
        weighted = rows * (weight / np.maximum(weight.max(axis=1, keepdims=True), 1e-300))[:, None]
        normal = weighted @ rows.transpose(0, 2, 1) + 1e-14 * np.eye(3)
        step = np.linalg.solve(normal, weighted @ (ranges_m - distance - state[:, 2:])[..., None])[..., 0]
        step *= most_m / np.maximum(np.abs(step).max(axis=1, keepdims=True), most_m)
        return np.clip(state + step, *self.limits)

    def ranges(self, state: np.ndarray) -> np.ndarray:
        return self.layout.sightlines(state[:, :2]).distance + state[:, 2:]


def firsts(keys: np.ndarray) -> np.ndarray:
    """Where each distinct row of `keys` first appears, in order. Rows are whole numbers, and compared by a hash."""
    return np.sort(np.unique(keys.astype(np.int64) @ _HASH[: keys.shape[1]], return_index=True)[1])


class Likelihood:
    def __init__(self, space: Space, correlations: Correlations, coarseness: float = 1.0) -> None:
        self.space, self.correlations = space, correlations
        step, self.sigma = correlations.step_m, space.layout.sync_error_m
        self.ceilings = table = correlations.ceilings()
        self.shifts = np.arange(-(most := int(np.ceil(_SIGMAS * self.sigma / step))), most + 1)
        if most:
            from scipy.ndimage import grey_dilation

            prior = -0.5 * (np.maximum(np.abs(self.shifts) - 1, 0) * step / self.sigma) ** 2
            table = grey_dilation(table, structure=prior[None], mode="nearest")
        # maxima[n, site, i] is the most over 2^n ranges from i.
        self.maxima = np.empty((table.shape[1].bit_length(), *table.shape))
        self.maxima[0] = table
        for n in range(1, len(self.maxima)):
            self.maxima[n], width = self.maxima[n - 1], 2 ** (n - 1)
            np.maximum(self.maxima[n - 1, :, :-width], self.maxima[n - 1, :, width:], out=self.maxima[n, :, :-width])
        self.finest = min(coarseness * max(step, self.sigma) / 2, space.size / 32)

    def _index(self, ranges_m: np.ndarray) -> np.ndarray:
        place = (ranges_m - self.correlations.start_m) / self.correlations.step_m + 0.5
        return np.clip(place, 0, self.maxima.shape[2] - 1).astype(int)

    def _ceiling(self, cells: np.ndarray, half: float) -> np.ndarray:
        near, far = self.space.distances(cells, half)
        clock = half if self.space.clock_m else 0.0
        first, last = self._index(near + (cells[:, 2:] - clock)), self._index(far + (cells[:, 2:] + clock))
        level = np.frexp(last - first + 1)[1] - 1
        _, sites, ranges = self.maxima.shape
        base, flat = (level * sites + np.arange(sites)) * ranges, self.maxima.ravel()
        return np.maximum(flat[base + first], flat[base + last + 1 - (1 << level)]).sum(axis=1)

    def cells(self, floor: float, beam: int) -> np.ndarray:
        """Centres of the finest cells whose score can pass `floor`, best first, and `beam` at the most."""
        space, half = self.space, self.space.size / 2
        corners = np.array(list(product((-1, 1), (-1, 1), (-1, 1) if space.clock_m else (0,))))
        cells = np.append((space.low + space.high) / 2, 0.0)[None]
        while half > self.finest and len(cells):
            half /= 2
            cells = (cells[:, None] + half * corners).reshape(-1, 3)
            cells = cells[space.touches(cells[:, :2], half)]
            ceiling = self._ceiling(cells, half)
            best = np.argsort(-ceiling, kind="stable")[: beam if half < space.size / 16 else None]
            cells = cells[best[ceiling[best] >= floor]]
        return cells

    def refine(self, state: np.ndarray) -> Peaks:
        """Climb from each of `state`, `(states, 3)`."""
        space, step = self.space, self.correlations.step_m
        ranges = space.ranges(state)
        if self.sigma:
            near = self._index(ranges[..., None] + step * self.shifts)
            gain = (
                self.ceilings[np.arange(ranges.shape[1])[:, None], near] - 0.5 * (step * self.shifts / self.sigma) ** 2
            )
            ranges = ranges + step * self.shifts[gain.argmax(axis=2)]
        for _ in range(_REFINEMENTS):
            _, move, precision = self.correlations.at(ranges)
            weight = precision / (1 + precision * self.sigma**2)
            before, state = state, space.fit(state, ranges + move, weight, 4 * self.finest)
            direct, last = space.ranges(state), ranges
            ranges = direct + (ranges + move - direct) * weight * self.sigma**2
            moved = ((ranges - last) ** 2 * precision).sum(axis=1)
            if moved.max(initial=0) < 1e-4 and np.allclose(before, state, rtol=0, atol=self.finest / 10):
                break
        score = self.correlations.at(ranges)[0].sum(axis=1)
        if self.sigma:
            score -= 0.5 * (((ranges - space.ranges(state)) / self.sigma) ** 2).sum(axis=1)
        return Peaks(state, ranges, score)

    def _peaks(self, floor: float, beam: int, count: int) -> Peaks:
        cells = self.cells(floor, beam)
        return self.refine(cells[firsts(np.floor(cells / (4 * self.finest)))[:count]])

    def best(self) -> np.ndarray:
        """The most likely state. A quick search sets the score that the thorough one has to beat."""
        quick = self._peaks(-np.inf, _NARROW_BEAM, 2)
        thorough = self._peaks(quick.score.max() * (1 - ACCURACY), _WIDE_BEAM, _CANDIDATES)
        return np.vstack([quick.state, thorough.state])[np.append(quick.score, thorough.score).argmax()]
