"""Finds candidate positions from the cross-correlations of pairs of sites.

Whatever the sites' carrier phases, the log-likelihood is at most the sum of the correlations'
magnitudes. Branch and bound finds the cells where that sum is highest. It runs on a table with a
row for each pair, and a column for each lag.

A pair's *lag* is the difference of its sites' times of arrival, in metres. A *cell* is a square of
positions. A site's *delay error* comes from its clock and from indirect paths (see `delay_prior`).
"""

import numpy as np

from cranpos.dsp.estimators.branch_and_bound import BranchAndBound
from cranpos.dsp.estimators.delay_prior import DelayPrior
from cranpos.dsp.estimators.pair_correlation import PairCorrelations
from cranpos.dsp.estimators.search_space import SearchSpace

# Only this many pairs are searched. The weaker pairs of a large network change no candidate, and
# all pairs count in the climb that follows.
_SEARCHED_PAIRS = 64
# The search resolves this fraction of the main lobe's width, unless the delay errors are coarser.
_RESOLUTION_IN_LOBES = 1 / 16
# Two cells that are this fraction of the space's size apart are two candidates, even on one lobe.
_DISTINCT_SEPARATION = 1 / 8


class _LagDomain:
    """Presents a `SearchSpace` to the search with pairs in place of sites, and lags for distances.

    `first` and `second`, both `(pairs,)`, are the sites of each pair.
    """

    # The transmitter's clock cancels in a lag.
    clock_m = 0.0

    def __init__(self, space: SearchSpace, first: np.ndarray, second: np.ndarray) -> None:
        self._space = space
        self._first = first
        self._second = second
        self.low = space.low
        self.high = space.high
        self.size_m = space.size_m

    def may_touch_region(self, centres: np.ndarray, half_side_m: float) -> np.ndarray:
        return self._space.may_touch_region(centres, half_side_m)

    def distance_bounds(
        self, centres: np.ndarray, half_side_m: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest lag, `(cells, pairs)`, in squares about `centres`."""
        first = self._first
        second = self._second
        ex, ey, distance = self._space.layout.sightlines(centres[:, :2])
        lag = distance[:, first] - distance[:, second]
        slope_x = np.abs(ex[:, first] - ex[:, second])
        slope_y = np.abs(ey[:, first] - ey[:, second])
        linear_change = half_side_m * (slope_x + slope_y)

        # A distance is convex, so it lies above its tangent plane, by at most this much.
        radius = 2**0.5 * half_side_m
        above_tangent = radius**2 / 2 / np.maximum(distance - radius, radius / 4)
        # Neither distance can change by more than the radius.
        max_fall = np.minimum(linear_change + above_tangent[:, second], 2 * radius)
        max_rise = np.minimum(linear_change + above_tangent[:, first], 2 * radius)
        return lag - max_fall, lag + max_rise


def candidate_positions(
    space: SearchSpace,
    correlations: PairCorrelations,
    prior: DelayPrior,
    lobe_m: float,
    count: int,
    beam: int,
) -> np.ndarray:
    """Return the best cells, `(candidates, 2)` in m, that lie on different lobes or far apart.

    `lobe_m` is the width of the correlations' main lobe. The search keeps `beam` cells at each
    level, and there are at most `count` candidates.
    """
    search = _search_over_pairs(space, correlations, prior, lobe_m)
    cells = search.best_cells(-np.inf, beam)[:, :2]
    distance_m = space.layout.sightlines(cells).distance_m
    same_lobe_m = max(lobe_m / 2, 2 * prior.wide_sigma_m)

    # This is non-maximum suppression: the best remaining cell removes those that are like it.
    chosen: list[int] = []
    remaining = np.arange(len(cells))
    while len(remaining) and len(chosen) < count:
        best = remaining[0]
        chosen.append(best)
        separation_m = np.abs(cells[remaining] - cells[best]).max(axis=1)
        largest_lag_change_m = np.ptp(distance_m[remaining] - distance_m[best], axis=1)
        is_far = separation_m > _DISTINCT_SEPARATION * space.size_m
        remaining = remaining[is_far | (largest_lag_change_m > same_lobe_m)]
    return cells[chosen]


def _search_over_pairs(
    space: SearchSpace, correlations: PairCorrelations, prior: DelayPrior, lobe_m: float
) -> BranchAndBound:
    """Set up the search, on each pair's best score near each lag over all delay errors."""
    from scipy.ndimage import grey_dilation

    pairs = _strongest_pairs(correlations)
    table = 2 * np.abs(correlations.values[pairs])

    # Lags within half the delay errors' standard deviation are pooled, and keep their maximum.
    sigma_m = prior.wide_sigma_m
    pool = max(int(sigma_m / 2 / correlations.step_m), 1)
    table = np.maximum.reduceat(table, np.arange(0, table.shape[1], pool), axis=1).astype(float)
    start_m = correlations.start_m + (pool - 1) / 2 * correlations.step_m
    step_m = pool * correlations.step_m

    max_shift = round(prior.max_difference_m / step_m)
    if max_shift:
        shifts = np.arange(-max_shift, max_shift + 1)
        smallest_error_m = np.maximum(np.abs(shifts) - 0.5, 0) * step_m
        # Divided by the number of sites, the pairs' terms add up to the sites' own prior.
        log_prior = -0.5 * (smallest_error_m / sigma_m) ** 2 / correlations.site_count
        # The dilation gives the maximum over the shifts s of table[lag + s] + log_prior[s].
        table = grey_dilation(table, structure=log_prior[None], mode="nearest")

    first, second = correlations.pairs
    return BranchAndBound(
        _LagDomain(space, first[pairs], second[pairs]),
        table,
        start_m=start_m,
        step_m=step_m,
        resolution_m=max(_RESOLUTION_IN_LOBES * lobe_m, sigma_m / 2),
    )


def _strongest_pairs(correlations: PairCorrelations) -> np.ndarray:
    """Return the indices of up to `_SEARCHED_PAIRS` pairs, with the strongest first."""
    height = correlations.expected.height
    if len(height) <= _SEARCHED_PAIRS:
        return np.argsort(-height, kind="stable")
    # Each site ranks its own pairs, and a pair has the better of its two ranks. So even a weak
    # site's best pair is searched.
    height_by_sites = correlations.moments[0] * (1 - np.eye(correlations.site_count))
    rank = (-height_by_sites).argsort(axis=1).argsort(axis=1)
    pair_rank = np.minimum(rank, rank.T)[correlations.pairs]
    return np.lexsort([-height, pair_rank])[:_SEARCHED_PAIRS]
