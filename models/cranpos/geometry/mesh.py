"""Triangles, `(triangles, 3, 2)`, and their refinement."""

import numpy as np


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
    """Centres and radii: about the middle of the longest side, or about the centroid if that is smaller."""
    centres = np.stack([_longest_side_first(triangles)[:, :2].mean(axis=1), triangles.mean(axis=1)])
    radii = np.sqrt(((triangles - centres[:, :, None]) ** 2).sum(axis=3).max(axis=2))
    better, index = radii.argmin(axis=0), np.arange(len(triangles))
    return centres[better, index], radii[better, index]


def refined(triangles: np.ndarray, radius: float) -> np.ndarray:
    """The same area, in triangles that each fit a circle of `radius`."""
    done = []
    while len(triangles):
        small = enclosing_circles(triangles)[1] <= radius
        done.append(triangles[small])
        triangles = bisect(triangles[~small])
    return np.concatenate(done)
