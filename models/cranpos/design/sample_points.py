"""A fixed sample of the region's points, for estimates that need no proof."""

import numpy as np

from cranpos.physics.geometry.layout import Layout


def sample_points(layout: Layout, count: int) -> np.ndarray:
    """Return up to `count` of the region's corners and `count` seeded points, `(points, 2)` in m.

    The corners are included because the error is often largest there.
    """
    corners = layout.corners
    corners = corners[:: len(corners) // count + 1]
    interior = layout.sample(count, np.random.default_rng(0))
    return np.vstack([corners[layout.allows(corners)], interior])
