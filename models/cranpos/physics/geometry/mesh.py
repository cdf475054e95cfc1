"""Triangles, `(triangles, 3, 2)` in metres, and their refinement."""

import numpy as np

# A part with a smaller inradius is dropped: far over rounding error, far under any real gap.
SLIVER_M = 1e-5


def _longest_side_first(triangles: np.ndarray) -> np.ndarray:
    lengths = ((triangles[:, [1, 2, 0]] - triangles) ** 2).sum(axis=2)
    order = (lengths.argmax(axis=1)[:, None] + np.arange(3)) % 3
    return triangles[np.arange(len(triangles))[:, None], order]


def bisect(triangles: np.ndarray) -> np.ndarray:
    """Cut each triangle across its longest side. The halves of triangle n are 2n and 2n + 1."""
    halves = np.repeat(_longest_side_first(triangles), 2, axis=0)
    middle = (halves[::2, 0] + halves[::2, 1]) / 2
    halves[::2, 0], halves[1::2, 1] = middle, middle
    return halves


def enclosing_circles(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres, `(triangles, 2)`, and radii: about the longest side's middle, or the centroid if that is smaller."""
    centres = np.stack([_longest_side_first(triangles)[:, :2].mean(axis=1), triangles.mean(axis=1)])
    radii = np.sqrt(((triangles - centres[:, :, None]) ** 2).sum(axis=3).max(axis=2))
    better, index = radii.argmin(axis=0), np.arange(len(triangles))
    return centres[better, index], radii[better, index]


def areas(triangles: np.ndarray) -> np.ndarray:
    (ax, ay), (bx, by) = np.moveaxis(triangles[:, 1:] - triangles[:, :1], 0, -1)
    return np.abs(ax * by - ay * bx) / 2


def incircles(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres, `(triangles, 2)`, and radii, `(triangles,)`."""
    opposite = np.linalg.norm(triangles[:, [1, 2, 0]] - triangles[:, [2, 0, 1]], axis=2) + 1e-300
    around = opposite.sum(axis=1)
    return np.einsum("tc,tcx->tx", opposite / around[:, None], triangles), 2 * areas(
        triangles
    ) / around


def shrunk(triangles: np.ndarray, by_m: float) -> np.ndarray:
    """With each side moved inward, by at most half of the way to the middle."""
    centre, radius = incircles(triangles)
    return (
        centre[:, None]
        + (triangles - centre[:, None]) * (1 - by_m / np.maximum(radius, 2 * by_m))[:, None, None]
    )


def cut(triangles: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Each triangle in three, on either side of its line, `(triangles, 2, 2)`. Some may have no area."""
    along, offset = (lines[:, 1] - lines[:, 0])[:, None], triangles - lines[:, :1]
    side = along[..., 0] * offset[..., 1] - along[..., 1] * offset[..., 0]
    left = side > 0
    alone = (left == (left.sum(axis=1, keepdims=True) == 1)).argmax(axis=1)
    order = np.arange(len(triangles))[:, None], (alone[:, None] + np.arange(3)) % 3
    (a, b, c), side = np.moveaxis(triangles[order], 1, 0), side[order]
    with np.errstate(divide="ignore", invalid="ignore"):
        ab, ac = np.nan_to_num(side[:, :1] / (side[:, :1] - side[:, 1:])).clip(0, 1).T[..., None]
    ab, ac = a + ab * (b - a), a + ac * (c - a)
    return np.stack([a, ab, ac, ab, b, c, ab, c, ac], axis=1).reshape(-1, 3, 2)


def at_least(triangles: np.ndarray, count: int) -> np.ndarray:
    while 0 < len(triangles) < count:
        triangles = bisect(triangles)
    return triangles
