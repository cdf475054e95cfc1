"""A search for the largest position CRB by adaptive sampling. It proves no upper bound.

It serves an unknown waveform, for which the branch and bound does not hold. The region is cut into
triangles, and their corners are evaluated. In each round, the triangles that seem to hold the
largest errors are split.
"""

import numpy as np

from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.progress import progress

# The first mesh has about this many triangles.
_START_TRIANGLES = 256
# A region with a detailed outline starts with more, and at most this many of them are evaluated.
_MAX_EVALUATED_AT_START = 2000
# More triangles in a round follow more local maxima, and take longer.
_TRIANGLES_SPLIT_PER_ROUND = 24
# Each round about halves the width of the triangles at the worst point. More rounds place that
# point more exactly, and take longer.
_ROUNDS = 16
# The error inside a triangle is guessed to be at most this multiple of its worst corner's. Without
# this limit, a triangle with a small error and a steep slope could outrank the worst ones.
_MAX_EXTRAPOLATION = 1.2


def sample_errors(
    layout: Layout, curves: InformationCurves, seed_points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Search for the largest error, and return all points that were evaluated, the worst first.

    `seed_points`, `(points, 2)`, are evaluated first, because they may be among the worst. The
    results are the points, `(points, 2)`, and the root of the CRB at each. All are in metres.
    """
    sampler = _Sampler(layout, curves)
    sampler.errors_at(seed_points)
    triangles = _first_mesh(layout)
    stride = len(triangles) // _MAX_EVALUATED_AT_START + 1
    priority = np.zeros(len(triangles))  # A triangle that the stride skips keeps this 0.
    with progress("Sampling the worst case", _ROUNDS) as report:
        priority[::stride] = sampler.guess_largest_errors(triangles[::stride])
        for _ in range(_ROUNDS):
            # The triangles at the worst point so far are always split.
            holds_worst = mesh.contain(triangles, sampler.worst_point())
            order = np.argsort(-np.where(holds_worst, np.inf, priority), kind="stable")
            batch = triangles[order[:_TRIANGLES_SPLIT_PER_ROUND]]
            waiting = order[_TRIANGLES_SPLIT_PER_ROUND:]

            children, _ = layout.visibility(batch).split(batch)
            children = layout.without_slivers(children)
            triangles = np.concatenate([triangles[waiting], children])
            priority = np.append(priority[waiting], sampler.guess_largest_errors(children))
            report("")
    return sampler.worst_first()


def choose_separated_points(
    points: np.ndarray, min_distance_m: float, max_count: int
) -> np.ndarray:
    """Choose points that are far apart, preferring the earlier ones, and return their indices.

    `points` is `(points, 2)`. Each choice is the first point that is more than `min_distance_m`
    from all earlier choices.
    """
    remaining = np.arange(len(points))
    chosen: list[int] = []
    while len(remaining) and len(chosen) < max_count:
        chosen.append(remaining[0])
        offset = points[remaining] - points[remaining[0]]
        remaining = remaining[np.hypot(offset[:, 0], offset[:, 1]) > min_distance_m]
    return np.array(chosen, dtype=int)


def _first_mesh(layout: Layout) -> np.ndarray:
    max_area_m2 = 2 * mesh.areas(layout.triangles).sum() / _START_TRIANGLES
    return mesh.refine_to_area(layout.triangles, max_area_m2)


class _Sampler:
    """Evaluates the error at points, and remembers it, since neighbours share their corners."""

    def __init__(self, layout: Layout, curves: InformationCurves) -> None:
        self._layout = layout
        self._curves = curves
        self._error_m: dict[tuple[float, float], float] = {}

    def errors_at(self, points: np.ndarray) -> np.ndarray:
        """Return the error at each of `points`, in metres, or 0 where the target cannot be."""
        keys = [(x, y) for x, y in points.tolist()]
        distinct_keys = dict.fromkeys(keys)
        new_points = np.reshape([key for key in distinct_keys if key not in self._error_m], (-1, 2))
        new_points = new_points[~self._layout.is_kept_out(new_points[:, None])]
        new_errors_m = position_error(self._layout, self._curves, new_points)
        for (x, y), error_m in zip(new_points.tolist(), new_errors_m.tolist(), strict=True):
            self._error_m[x, y] = error_m
        return np.array([self._error_m.get(key, 0.0) for key in keys])

    def guess_largest_errors(self, triangles: np.ndarray) -> np.ndarray:
        """Guess the largest error in each triangle, by extrapolating from its two worst corners."""
        if self._layout.has_obstacles:
            # The error jumps at the edge of a shadow, so the corners are moved inward.
            triangles = mesh.inset(triangles, mesh.SLIVER_M)
        at_corners_m = self.errors_at(triangles.reshape(-1, 2)).reshape(-1, 3)
        worst_corner_m = at_corners_m.max(axis=1)
        extrapolated_m = 2 * worst_corner_m - np.median(at_corners_m, axis=1)
        return np.minimum(extrapolated_m, _MAX_EXTRAPOLATION * worst_corner_m)

    def worst_point(self) -> np.ndarray:
        return np.array(max(self._error_m, key=lambda point: self._error_m[point]))

    def worst_first(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all points so far and their errors, from the largest error to the smallest."""
        points = sorted(self._error_m, key=lambda point: self._error_m[point], reverse=True)
        errors_m = [self._error_m[point] for point in points]
        return np.array(points), np.array(errors_m)
