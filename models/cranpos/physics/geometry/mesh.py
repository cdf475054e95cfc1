"""Measuring and refining triangles.

An array of triangles is `(triangles, 3, 2)`. It holds x and y of each one's corners, in metres.
"""

import numpy as np

from cranpos.physics.numerics import TINY

# A triangle whose inscribed circle has a smaller radius is a sliver, and may be dropped. This is
# far above rounding error, and far below any real gap between obstacles.
SLIVER_M = 1e-5
# An adaptive search starts from at least this many triangles, since larger ones would hardly ever
# be decided without being split.
MIN_START_TRIANGLES = 32
# A point on a side must count as inside the triangle in spite of rounding.
_ROUNDING_ALLOWANCE = 1 + 1e-9


def areas(triangles: np.ndarray) -> np.ndarray:
    """Return the area of each triangle, `(triangles,)`, in m^2."""
    first_side = triangles[:, 1] - triangles[:, 0]
    second_side = triangles[:, 2] - triangles[:, 0]
    return np.abs(cross_product(first_side, second_side)) / 2


def contain(triangles: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return whether each triangle contains `point`, `(2,)`, inside it or on a side."""
    # The point makes a triangle with each side. It is inside if their signed areas have one sign.
    to_corner = triangles - point
    to_previous_corner = np.roll(triangles, 1, axis=1) - point
    signed_areas = cross_product(to_corner, to_previous_corner)
    unsigned_total = np.abs(signed_areas).sum(axis=1)
    return unsigned_total <= np.abs(signed_areas.sum(axis=1)) * _ROUNDING_ALLOWANCE


def enclosing_circles(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre, `(triangles, 2)`, and the radius of a small circle around each triangle.

    The centre is the middle of the longest side or the centroid, whichever gives the smaller
    circle.
    """
    longest_side_middle = _longest_side_first(triangles)[:, :2].mean(axis=1)
    centroid = triangles.mean(axis=1)
    centres = np.stack([longest_side_middle, centroid])
    squared_distances = ((triangles - centres[:, :, None]) ** 2).sum(axis=3)
    radii = np.sqrt(squared_distances.max(axis=2))
    smaller = radii.argmin(axis=0)
    index = np.arange(len(triangles))
    return centres[smaller, index], radii[smaller, index]


def incircles(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre, `(triangles, 2)`, and the radius of each triangle's inscribed circle."""
    opposite_sides = triangles[:, [1, 2, 0]] - triangles[:, [2, 0, 1]]
    side_lengths = np.linalg.norm(opposite_sides, axis=2) + TINY
    perimeter = side_lengths.sum(axis=1)
    centre = np.einsum("tc,tcx->tx", side_lengths / perimeter[:, None], triangles)
    return centre, 2 * areas(triangles) / perimeter


def is_thicker_than_sliver(triangles: np.ndarray) -> np.ndarray:
    """Return whether each triangle's inscribed circle has a radius of more than `SLIVER_M`."""
    _, radius_m = incircles(triangles)
    return radius_m > SLIVER_M


def inset(triangles: np.ndarray, distance_m: float) -> np.ndarray:
    """Move every side inward by `distance_m`, but at most halfway to the triangle's incentre."""
    centre, radius_m = incircles(triangles)
    scale = 1 - distance_m / np.maximum(radius_m, 2 * distance_m)
    return centre[:, None] + (triangles - centre[:, None]) * scale[:, None, None]


def bisect(triangles: np.ndarray) -> np.ndarray:
    """Halve each triangle across its longest side. The halves of triangle n are 2n and 2n + 1."""
    halves = np.repeat(_longest_side_first(triangles), 2, axis=0)
    middle = (halves[::2, 0] + halves[::2, 1]) / 2
    halves[::2, 0] = middle
    halves[1::2, 1] = middle
    return halves


def refine_to_count(triangles: np.ndarray, count: int) -> np.ndarray:
    """Halve all the triangles, again and again, until there are at least `count`."""
    while 0 < len(triangles) < count:
        triangles = bisect(triangles)
    return triangles


def refine_to_area(triangles: np.ndarray, max_area_m2: float) -> np.ndarray:
    """Halve the large triangles, again and again, until none has more than the given area."""
    while True:
        is_large = areas(triangles) > max_area_m2
        if not is_large.any():
            return triangles
        triangles = np.concatenate([triangles[~is_large], bisect(triangles[is_large])])


def cut(triangles: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Cut each triangle along its line, into three triangles of which some may have no area.

    `lines`, `(triangles, 2, 2)`, holds two points of each line. The parts of triangle n are 3n,
    3n + 1 and 3n + 2.
    """
    direction = (lines[:, 1] - lines[:, 0])[:, None]
    offset = cross_product(direction, triangles - lines[:, :1])  # Positive on the line's left.

    # The corners are renamed so that a is alone on its side of the line, and b and c are opposite.
    is_left = offset > 0
    only_one_is_left = is_left.sum(axis=1, keepdims=True) == 1
    lone_corner = (is_left == only_one_is_left).argmax(axis=1)
    a, b, c = np.moveaxis(_start_at(triangles, lone_corner), 1, 0)
    offset = _start_at(offset, lone_corner)

    # The line crosses the sides ab and ac, at these fractions of their lengths.
    with np.errstate(divide="ignore", invalid="ignore"):  # A side can be parallel to the line.
        fractions = offset[:, :1] / (offset[:, :1] - offset[:, 1:])
    fractions = np.nan_to_num(fractions).clip(0, 1)
    on_ab = a + fractions[:, :1] * (b - a)
    on_ac = a + fractions[:, 1:] * (c - a)

    tip = [a, on_ab, on_ac]
    first_half_of_base = [on_ab, b, c]
    second_half_of_base = [on_ab, c, on_ac]
    return np.stack(tip + first_half_of_base + second_half_of_base, axis=1).reshape(-1, 3, 2)


def cross_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cross product of plane vectors, `(..., 2)`. It is positive for a left turn."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _longest_side_first(triangles: np.ndarray) -> np.ndarray:
    """Reorder each triangle's corners, so that its longest side joins the first two."""
    squared_lengths = ((triangles[:, [1, 2, 0]] - triangles) ** 2).sum(axis=2)
    return _start_at(triangles, squared_lengths.argmax(axis=1))


def _start_at(corner_values: np.ndarray, first_corner: np.ndarray) -> np.ndarray:
    """Shift each triangle's values, `(triangles, 3, ...)`, in a cycle to start at a corner."""
    order = (first_corner[:, None] + np.arange(3)) % 3
    return corner_values[np.arange(len(corner_values))[:, None], order]
