"""The cells of position and clock offset where a sum of the sites' scores can be high, by branch and bound."""

from collections.abc import Callable
from itertools import product
from typing import Protocol

import numpy as np

# From states, `(states, 3)`, to nearby peaks and their scores.
Climb = Callable[[np.ndarray], tuple[np.ndarray, ...]]
_HASH = np.random.default_rng(0).integers(2**62, size=64)


def firsts(keys: np.ndarray) -> np.ndarray:
    """Where each distinct row of `keys` first appears, in order. Rows are whole numbers, and compared by a hash."""
    return np.sort(np.unique(keys.astype(np.int64) @ _HASH[: keys.shape[1]], return_index=True)[1])


class Searched(Protocol):
    """What the search needs of a `Space`."""

    low: np.ndarray
    high: np.ndarray
    size: float
    clock_m: float

    def distances(self, centre: np.ndarray, half: float) -> tuple[np.ndarray, np.ndarray]: ...

    def touches(self, centres: np.ndarray, half: float) -> np.ndarray: ...


class Search:
    """`table`, `(sites, ranges)`, is the most that a site scores within half a step of each range."""

    def __init__(
        self, space: Searched, table: np.ndarray, start_m: float, step_m: float, finest_m: float
    ) -> None:
        self.space, self.start_m, self.step_m, self.finest = (
            space,
            start_m,
            step_m,
            min(finest_m, space.size / 32),
        )
        # maxima[n, site, i] is the most over 2^n ranges from i.
        self.maxima = np.empty((table.shape[1].bit_length(), *table.shape), dtype=table.dtype)
        self.maxima[0] = table
        for n in range(1, len(self.maxima)):
            self.maxima[n], width = self.maxima[n - 1], 2 ** (n - 1)
            np.maximum(
                self.maxima[n - 1, :, :-width],
                self.maxima[n - 1, :, width:],
                out=self.maxima[n, :, :-width],
            )

    def index(self, ranges_m: np.ndarray) -> np.ndarray:
        place = (ranges_m - self.start_m) / self.step_m + 0.5
        return np.clip(place, 0, self.maxima.shape[2] - 1).astype(int)

    def _upper_bound(self, cells: np.ndarray, half: float) -> np.ndarray:
        near, far = self.space.distances(cells, half)
        clock = half if self.space.clock_m else 0.0
        first, last = (
            self.index(near + (cells[:, 2:] - clock)),
            self.index(far + (cells[:, 2:] + clock)),
        )
        level = np.frexp(last - first + 1)[1] - 1
        _, sites, ranges = self.maxima.shape
        base, flat = (level * sites + np.arange(sites)) * ranges, self.maxima.ravel()
        return np.maximum(flat[base + first], flat[base + last + 1 - (1 << level)]).sum(axis=1)

    def cells(self, threshold: float, beam: int) -> np.ndarray:
        """Centres of the finest cells whose score can pass `threshold`, best first, and `beam` at the most."""
        space, half = self.space, self.space.size / 2
        corners = np.array(list(product((-1, 1), (-1, 1), (-1, 1) if space.clock_m else (0,))))
        cells = np.append((space.low + space.high) / 2, 0.0)[None]
        while half > self.finest and len(cells):
            half /= 2
            cells = (cells[:, None] + half * corners).reshape(-1, 3)
            cells = cells[space.touches(cells[:, :2], half)]
            bound = self._upper_bound(cells, half)
            best = np.argsort(-bound, kind="stable")[: beam if half < space.size / 16 else None]
            cells = cells[best[bound[best] >= threshold]]
        return cells

    def best(
        self, climb: Climb, beams: tuple[int, int], count: int, margin: Callable[[float], float]
    ) -> np.ndarray:
        """The best state, `(3,)`. A search with a narrow beam sets the score that one with a wide beam has to beat.

        The second climbs from the best `count` cells that lie apart, and whose bound is within `margin` of that score.
        """
        states, scores = np.empty((0, 3)), np.empty(0)
        for beam, starts in zip(beams, (2, count), strict=True):
            cells = self.cells(
                scores.max() - margin(scores.max()) if len(scores) else -np.inf, beam
            )
            state, score = climb(cells[firsts(np.floor(cells / (4 * self.finest)))[:starts]])[:2]
            states, scores = np.vstack([states, state]), np.append(scores, score)
        return states[scores.argmax()]
