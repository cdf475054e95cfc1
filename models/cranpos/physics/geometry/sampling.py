"""The largest position CRB that sampling finds, for an unknown waveform. It is not a proven upper bound.

The region is meshed, and the triangles with the largest errors are split again and again.
"""

import numpy as np

from cranpos.physics.curves import Curves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.progress import progress

# Triangles of the first mesh. Of a more detailed region's, only so many are sampled.
_FIRST, _MOST_FIRST = 256, 2000
# Triangles that are split in a round; and rounds, which end at 1/4000 of the region's width.
_SPLIT, _ROUNDS = 24, 16


def spread_out(points: np.ndarray, apart_m: float, most: int) -> np.ndarray:
    """The indices of at most `most` of `points`, `(points, 2)`. Each is the first that is far from those before it."""
    left, chosen = np.arange(len(points)), list[int]()
    while len(left) and len(chosen) < most:
        chosen.append(left[0])
        left = left[np.hypot(*(points[left] - points[left[0]]).T) > apart_m]
    return np.array(chosen, dtype=int)


def _first_mesh(layout: Layout) -> np.ndarray:
    triangles = layout.triangles
    while (large := mesh.areas(triangles) > 2 * mesh.areas(triangles).sum() / _FIRST).any():
        triangles = np.concatenate([triangles[~large], mesh.bisect(triangles[large])])
    return triangles


def _holding(triangles: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Whether each triangle holds the point."""
    a, b = triangles - point, np.roll(triangles, 1, axis=1) - point
    turn = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return np.abs(turn).sum(axis=1) <= np.abs(turn.sum(axis=1)) * (1 + 1e-9)


def samples(layout: Layout, curves: Curves, suspects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, `(points, 2)`, and their errors, m, largest first. `suspects` are points that may be among the worst."""
    known: dict[tuple[float, float], float] = {}

    def errors(points: np.ndarray) -> np.ndarray:
        keys = [(x, y) for x, y in points.tolist()]
        new = np.reshape([key for key in dict.fromkeys(keys) if key not in known], (-1, 2))
        new = new[~layout.kept_out(new[:, None])]
        known.update(
            zip(map(tuple, new.tolist()), position_error(layout, curves, new).tolist(), strict=True)
        )
        return np.array([known.get(key, 0.0) for key in keys])

    def promise(triangles: np.ndarray) -> np.ndarray:
        """A guess at the largest error in each. It jumps at a shadow's edge, so corners are moved inward there."""
        corners = mesh.shrunk(triangles, mesh.SLIVER_M) if layout.sight else triangles
        found = errors(corners.reshape(-1, 2)).reshape(-1, 3)
        most = found.max(axis=1)
        return np.minimum(2 * most - np.median(found, axis=1), 1.2 * most)

    errors(suspects)
    triangles = _first_mesh(layout)
    tried = np.arange(len(triangles)) % (len(triangles) // _MOST_FIRST + 1) == 0
    priority = np.zeros(len(triangles))
    with progress("Sampling the worst case", _ROUNDS) as step:
        priority[tried] = promise(triangles[tried])
        for _ in range(_ROUNDS):
            worst = np.array(max(known, key=known.__getitem__))
            order = np.argsort(
                -np.where(_holding(triangles, worst), np.inf, priority), kind="stable"
            )
            batch, later = triangles[order[:_SPLIT]], order[_SPLIT:]
            parts = layout.without_slivers(layout.visibility(batch).split(batch)[0])
            triangles, priority = (
                np.concatenate([triangles[later], parts]),
                np.append(priority[later], promise(parts)),
            )
            step("")
    ranked = sorted(known, key=known.__getitem__, reverse=True)
    return np.array(ranked), np.array([known[point] for point in ranked])
