"""The finite set of points that stands for the region while a plan is searched for.

The error must be small at every point of the region, which makes planning a semi-infinite program.
As in an exchange method, the search checks only a finite set of points, and adds to it wherever
the error proves to be worse.
"""

from collections.abc import Callable

import numpy as np
import shapely

from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.layout import Layout

#: Gives the error in metres, `(points,)`, at points, `(points, 2)`.
ErrorFunction = Callable[[np.ndarray], np.ndarray]

# The error has about one peak between neighbouring sites, so the next three counts are per site.
# This many random points are drawn at a time.
_RANDOM_POINTS_PER_SITE = 8
# The thinning grid has this many square cells.
_CELLS_PER_SITE = 3
# At most this many points climb to a peak in one search.
_PEAKS_PER_SITE = 2
# This many more may climb, however few the sites are.
_EXTRA_PEAKS = 8
# The first points include corners of a mesh of the region, with at least this many triangles.
_MIN_TRIANGLES = 64
# The corners are limited to the number of random points plus this many.
_EXTRA_CORNERS = 500
# A random point joins the set if its error is above this fraction of the limit. A point that is
# just under the limit may be near a peak that is over it.
_WORTH_KEEPING = 0.97
# A point of the set climbs to a peak if its error is at least this fraction of the limit.
_WORTH_CLIMBING = 0.99
# Each step of a climb is a quarter of the last, so the third places a peak to 1/64 of a cell.
_CLIMB_STEPS = 3
# Points are moved this far off a wall. It is far above rounding, and far under any error.
_WALL_OFFSET_M = 1e-3


class SamplePoints:
    """A growing set of points, thinned on a grid since neighbours give nearly the same cut.

    Attributes
    ----------
    points
        `(points, 2)`, in metres, in the order in which they were added.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._random = np.random.default_rng(0)
        sites = len(layout.sites)
        self._cell_m = float(np.sqrt(layout.region.area / (_CELLS_PER_SITE * sites)))
        self._random_count = _RANDOM_POINTS_PER_SITE * sites

        corners = layout.with_assessed_area(
            mesh.refine_to_count(layout.triangles, _MIN_TRIANGLES)
        ).corners
        corners = self._random.permutation(corners)[: _EXTRA_CORNERS + self._random_count]
        # A site says nothing about a target right below it, so the error often peaks there.
        below_sites = self._off_walls(layout.sites[:, :2])
        likely_peaks = np.vstack([corners, below_sites])
        likely_peaks = likely_peaks[layout.is_assessed(likely_peaks)]

        self.points = np.vstack(
            [likely_peaks, layout.random_points(self._random_count, self._random)]
        )
        self._last_peaks = self.points[:1]

    def add(self, points: np.ndarray, errors_at: ErrorFunction) -> np.ndarray:
        """Add the worst of `points` in each cell of a fine grid, and return those."""
        added = points[_worst_in_each_cell(points, errors_at(points), self._cell_m / 4)]
        self.points = np.vstack([self.points, added])
        return added

    def subset(self, count: int) -> np.ndarray:
        """Return about `count` points.

        Half are those that were added last, which are the hardest. The others are spread over the
        rest of the set.
        """
        split = -count // 2
        older = self.points[:split]
        stride = 2 * len(older) // count + 1
        return np.vstack([older[::stride], self.points[split:]])

    def worst_error(self, errors_at: ErrorFunction) -> float:
        """Return the largest error at any point of the set, in metres."""
        return float(errors_at(self.points).max())

    def any_above(self, errors_at: ErrorFunction, limit_m: float) -> bool:
        """Return whether the error at any point of the set is above `limit_m`."""
        # The last peaks are few, and one of them is often above the limit.
        if errors_at(self._last_peaks).max(initial=0) > limit_m:
            return True
        return bool(errors_at(self.points).max(initial=0) > limit_m)

    def points_above(self, errors_at: ErrorFunction, limit_m: float) -> np.ndarray:
        """Return points of the set whose error is above `limit_m`, spread apart and worst first."""
        error_m = errors_at(self.points)
        is_above = error_m > limit_m
        points = self.points[is_above]
        return points[_worst_in_each_cell(points, error_m[is_above], self._cell_m)]

    def find_peaks(self, errors_at: ErrorFunction, limit_m: float) -> np.ndarray:
        """Return local peaks of the error that reach `limit_m`, or else the highest that is found.

        The peaks, and some new random points, are added to the set.
        """
        fresh = self._draw_points()
        self.add(fresh[errors_at(fresh) > _WORTH_KEEPING * limit_m], errors_at)

        error_m = errors_at(self.points)
        max_peaks = _PEAKS_PER_SITE * len(self._layout.sites) + _EXTRA_PEAKS
        starts = _worst_in_each_cell(self.points, error_m, self._cell_m)[:max_peaks]
        starts = starts[error_m[starts] >= min(_WORTH_CLIMBING * limit_m, error_m.max())]

        peaks, peak_error_m = self._climb(errors_at, self.points[starts], error_m[starts])
        has_moved = (peaks != self.points[starts]).any(axis=1)
        self.points = np.vstack([self.points, peaks[has_moved]])
        self._last_peaks = peaks[peak_error_m >= min(limit_m, peak_error_m.max())]
        return self._last_peaks

    def _climb(
        self, errors_at: ErrorFunction, points: np.ndarray, error_m: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each point by random steps that raise its error. Return the points and errors."""
        for step in range(1, _CLIMB_STEPS + 1):
            trial = points + self._random.normal(size=points.shape) * self._cell_m / 4**step
            trial = self._into_region(trial)
            trial = np.where(self._is_assessed(trial)[:, None], trial, points)
            trial_error_m = errors_at(trial)
            points = np.where((trial_error_m > error_m)[:, None], trial, points)
            error_m = np.maximum(trial_error_m, error_m)
        return points, error_m

    def _draw_points(self) -> np.ndarray:
        """Return random points, with some on the outline, where the error often peaks."""
        layout = self._layout
        fractions = self._random.random(len(layout.sites))
        outline = shapely.line_interpolate_point(layout.region.boundary, fractions, normalized=True)
        outline = self._off_walls(shapely.get_coordinates(outline))
        inside = layout.random_points(self._random_count, self._random)
        return np.vstack([inside, outline[self._is_assessed(outline)]])

    def _into_region(self, points: np.ndarray) -> np.ndarray:
        """Return `points`, with each one outside the region moved to the nearest on its outline."""
        region = self._layout.region
        is_outside = ~shapely.intersects_xy(region, points[:, 0], points[:, 1])
        lines = shapely.shortest_line(region, shapely.points(points[is_outside]))
        nearest = shapely.get_coordinates(lines)[::2]  # Each line starts on the region.
        moved = points.copy()
        moved[is_outside] = self._off_walls(nearest)
        return moved

    def _off_walls(self, points: np.ndarray) -> np.ndarray:
        """Return `points`, moved a little at random if there are obstacles.

        Exactly on a wall, rounding decides which sites see a point, and that can be none at all.
        """
        if not self._layout.has_obstacles:
            return points
        return points + self._random.normal(size=points.shape) * _WALL_OFFSET_M

    def _is_assessed(self, points: np.ndarray) -> np.ndarray:
        """Return which of `points` the plan answers for. They are in the region, or beside it."""
        layout = self._layout
        if layout.assessed_triangles is None and not layout.has_obstacles:
            # The whole region counts, even where rounding puts a point just outside its outline.
            return ~layout.is_kept_out(points[:, None])
        return layout.is_assessed(points)


def _worst_in_each_cell(points: np.ndarray, error: np.ndarray, cell_m: float) -> np.ndarray:
    """Return the index of the worst point in each cell of a square grid, worst first."""
    worst_first = np.argsort(-error, kind="stable")
    cells = np.floor(points[worst_first] / cell_m)
    _, first_in_cell = np.unique(cells, axis=0, return_index=True)
    return worst_first[np.sort(first_in_cell)]
