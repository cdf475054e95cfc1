"""A fixed sample of the region's points, for estimates that need no proof."""

import numpy as np

from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout

# The hardest points are sought among this many random points, and up to as many corners.
_SAMPLE_POINTS = 150
# A lower bound is valid with any number of points. Few are used, since each costs a run of every
# site's signal model.
_HARDEST_POINT_COUNT = 6
# Those points are at least this fraction of the region's width apart.
_HARDEST_POINT_SPACING = 1 / 8


def sample_points(layout: Layout, count: int) -> np.ndarray:
    """Return up to `count` of the region's corners and `count` seeded points, `(points, 2)` in m.

    The corners are included because the error is often largest there.
    """
    corners = layout.corners
    corners = corners[:: len(corners) // count + 1]
    interior = layout.random_points(count, np.random.default_rng(0))
    return np.vstack([corners[layout.allows(corners)], interior])


def hardest_points(layout: Layout, curves: InformationCurves, candidates: np.ndarray) -> np.ndarray:
    """Return a few points with the largest errors, well apart from each other, the worst first.

    They are chosen among `candidates` and a sample of the region. Both are `(points, 2)`, in m.
    """
    points = np.vstack([candidates, sample_points(layout, _SAMPLE_POINTS)])
    error_m = position_error(layout, curves, points)
    min_spacing_m = layout.region.area**0.5 * _HARDEST_POINT_SPACING
    chosen: list[int] = []
    while len(chosen) < _HARDEST_POINT_COUNT and error_m.max() > 0:
        worst = int(error_m.argmax())
        chosen.append(worst)
        offset_m = points - points[worst]
        is_too_near = np.hypot(offset_m[:, 0], offset_m[:, 1]) < min_spacing_m
        error_m[is_too_near] = 0  # This rules them out, and the chosen point with them.
    return points[chosen]
