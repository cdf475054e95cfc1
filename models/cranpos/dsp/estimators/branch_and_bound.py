"""A branch-and-bound search for the state at which the sum of the sites' scores is highest.

A site's score depends only on its range, and is given as a table. The search starts from one cube
of states (x, y, clock offset) that holds the whole space, and repeats three steps:

1. Split each cell in half along every axis, and drop the cells that miss the region.
2. Bound each cell's score from above, by each site's best score over the ranges in the cell.
3. Drop the cells whose bound is under a threshold, and keep only a beam of the best.

The cells that remain are starting points for a local climb. Because of the beam, the search is a
heuristic: it can drop the cell that holds the maximum.

A *range* is a site's distance plus the clock offset, both in metres. A *cell* is a cube of states,
given by its centre. The *beam* is the number of cells that are kept after each split.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

# Random multipliers that hash a row of up to 64 whole numbers into one.
_HASH_MULTIPLIERS = np.random.default_rng(0).integers(2**62, size=64)
# Cells are split until their half side is at most this fraction of the space's size.
_MAX_FINAL_CELL_FRACTION = 1 / 32
# The beam applies only once the half side is under this fraction of the space's size. The bounds
# of larger cells are too loose to rank.
_MAX_BEAM_CELL_FRACTION = 1 / 16
# Two climbs start no closer than about this many of the finest half sides.
_START_SPACING = 4
# The first, quick pass climbs from this many cells.
_QUICK_STARTS = 2


def first_occurrences(keys: np.ndarray) -> np.ndarray:
    """Return the index at which each distinct row of `keys` first appears, in ascending order.

    The rows hold whole numbers. They are compared by a hash, which is faster than sorting them.
    """
    hashes = keys.astype(np.int64) @ _HASH_MULTIPLIERS[: keys.shape[1]]
    _, indices = np.unique(hashes, return_index=True)
    return np.sort(indices)


class Peaks(NamedTuple):
    """Local maxima of the total score, as a climb finds them."""

    state: np.ndarray  # (peaks, 3), m
    score: np.ndarray  # (peaks,)
    ranges_m: np.ndarray  # (peaks, sites): the ranges at which the sites were scored


class Effort(NamedTuple):
    """Limits on the work of `BranchAndBound.best_state`."""

    quick_beam: int  # How many cells the first pass keeps at each level.
    full_beam: int  # How many cells the second pass keeps at each level.
    starts: int  # How many cells the second pass climbs from.


class Domain(Protocol):
    """What the search needs to know of its space. `SearchSpace` documents these members."""

    low: np.ndarray
    high: np.ndarray
    size_m: float
    clock_m: float

    def distance_bounds(
        self, centres: np.ndarray, half_side_m: float
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def may_touch_region(self, centres: np.ndarray, half_side_m: float) -> np.ndarray: ...


class _RangeMaximum:
    """A sparse table, which gives the maximum of any interval of a row in constant time."""

    def __init__(self, table: np.ndarray) -> None:
        # The entry [level, row, i] is the maximum over the 2**level columns from i on.
        levels = table.shape[1].bit_length()
        self._maxima = np.empty((levels, *table.shape), dtype=table.dtype)
        self._maxima[0] = table
        for level in range(1, levels):
            previous = self._maxima[level - 1]
            width = 2 ** (level - 1)
            self._maxima[level] = previous
            np.maximum(
                previous[:, :-width], previous[:, width:], out=self._maxima[level, :, :-width]
            )

    def between(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return each row's maximum from column `first` to `last` inclusive, all `(..., rows)`."""
        # Two spans of the largest power of 2 that fits cover the interval, one from each end.
        _, exponent = np.frexp(last - first + 1)
        level = exponent - 1
        span = 1 << level
        # One flat index is faster than three.
        _, rows, columns = self._maxima.shape
        row_start = (level * rows + np.arange(rows)) * columns
        flat = self._maxima.ravel()
        return np.maximum(flat[row_start + first], flat[row_start + last + 1 - span])


class BranchAndBound:
    """The search of one space, with one table of scores.

    Parameters
    ----------
    space
        The positions and clock offsets to search.
    table
        `(sites, ranges)`: each site's highest score within half a step of each range.
    start_m, step_m
        The table's first range, and the step between its ranges.
    resolution_m
        Cells are split until their half side is no more than this. The attribute of the same name
        is smaller if the space is small: see `_MAX_FINAL_CELL_FRACTION`.
    """

    def __init__(
        self, space: Domain, table: np.ndarray, start_m: float, step_m: float, resolution_m: float
    ) -> None:
        self.resolution_m = min(resolution_m, _MAX_FINAL_CELL_FRACTION * space.size_m)
        self._space = space
        self._start_m = start_m
        self._step_m = step_m
        self._last_column = table.shape[1] - 1
        self._range_maximum = _RangeMaximum(table)

    def nearest_column(self, ranges_m: np.ndarray) -> np.ndarray:
        """Return the table's column that is nearest to each of `ranges_m`."""
        position = (ranges_m - self._start_m) / self._step_m + 0.5
        return np.clip(position, 0, self._last_column).astype(int)

    def _upper_bound(self, cells: np.ndarray, half_side_m: float) -> np.ndarray:
        """Return a bound, `(cells,)`, on the total score anywhere in each cell."""
        nearest, farthest = self._space.distance_bounds(cells, half_side_m)
        clock_offset_m = cells[:, 2:]
        clock_slack_m = half_side_m if self._space.clock_m else 0.0
        first = self.nearest_column(nearest + (clock_offset_m - clock_slack_m))
        last = self.nearest_column(farthest + (clock_offset_m + clock_slack_m))
        return self._range_maximum.between(first, last).sum(axis=1)

    def best_cells(self, threshold: float, beam: int) -> np.ndarray:
        """Return the centres, `(cells, 3)`, of the finest cells whose score may reach `threshold`.

        There are at most `beam` of them, and the one with the highest bound is first.
        """
        space = self._space
        # A `clock_m` of 0 means that the clock is known, and its axis is then not split.
        clock_directions = (-1, 1) if space.clock_m else (0,)
        directions = np.array(list(product((-1, 1), (-1, 1), clock_directions)))
        cells = np.append((space.low + space.high) / 2, 0.0)[None]
        half_side_m = space.size_m / 2
        while half_side_m > self.resolution_m and len(cells):
            half_side_m /= 2
            cells = (cells[:, None] + half_side_m * directions).reshape(-1, 3)
            cells = cells[space.may_touch_region(cells[:, :2], half_side_m)]
            bound = self._upper_bound(cells, half_side_m)
            ranking = np.argsort(-bound, kind="stable")
            if half_side_m < _MAX_BEAM_CELL_FRACTION * space.size_m:
                ranking = ranking[:beam]
            cells = cells[ranking[bound[ranking] >= threshold]]
        return cells

    def best_state(
        self,
        climb: Callable[[np.ndarray], Peaks],
        effort: Effort,
        margin: Callable[[float], float],
    ) -> np.ndarray:
        """Return the state, `(3,)`, with the highest score that two passes find.

        A quick pass with a narrow beam finds a good score. A full pass with a wide beam then drops
        every cell that cannot come close to that score.

        Parameters
        ----------
        climb
            A function from states, `(states, 3)`, to the peaks near them.
        effort
            The widths of the beams, and the number of climbs.
        margin
            A function of the quick pass's best score. The full pass keeps the cells whose bound is
            at least `score - margin(score)`.
        """
        quick = climb(self._starts(-np.inf, effort.quick_beam, _QUICK_STARTS))
        threshold = -np.inf
        if len(quick.score):
            threshold = quick.score.max() - margin(quick.score.max())
        full = climb(self._starts(threshold, effort.full_beam, effort.starts))

        states = np.vstack([quick.state, full.state])
        scores = np.append(quick.score, full.score)
        return states[scores.argmax()]

    def _starts(self, threshold: float, beam: int, count: int) -> np.ndarray:
        """Return up to `count` of the best cells, but only one from each neighbourhood."""
        cells = self.best_cells(threshold, beam)
        neighbourhood = np.floor(cells / (_START_SPACING * self.resolution_m))
        return cells[first_occurrences(neighbourhood)[:count]]
