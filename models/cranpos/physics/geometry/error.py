"""The Cramér-Rao bound (CRB) on position. A site's weight is its Fisher information about range, in 1/m^2."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from cranpos.physics.curves import Curves
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import blocks


def _total(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", a, b)


class Fisher(NamedTuple):
    """Fisher information matrices J, diagonalized. Sites run along the last axis of `along` and `across`."""

    major: np.ndarray  # the larger eigenvalue, 1/m^2
    minor: np.ndarray
    angle: np.ndarray  # of the major axis, rad
    along: np.ndarray  # each site's direction, on the major axis
    across: np.ndarray

    def squared_error(self, shrink: np.ndarray | float = 0.0) -> np.ndarray:
        """trace(inverse(J - shrink * identity)), m^2, or infinity where that matrix is not positive definite."""
        major, minor = self.major - shrink, self.minor - shrink
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.where(np.minimum(major, minor) > 1e-26 * major, 1 / major + 1 / minor, np.inf)

    def leverage(self, shrink: np.ndarray | float = 0.0) -> np.ndarray:
        """`(..., sites)`: the derivative of 1 / `squared_error` by each site's weight."""
        major, minor = (self.major - shrink)[..., None], (self.minor - shrink)[..., None]
        return ((self.along * minor) ** 2 + (self.across * major) ** 2) / np.maximum(
            (major + minor) ** 2, 1e-300
        )


def fisher(weight: np.ndarray, ex: np.ndarray, ey: np.ndarray, unknown_clock: bool) -> Fisher:
    """J = sum of w e e', for arrays `(..., sites)`. For TDoA, the w-weighted mean is subtracted from each e."""
    if unknown_clock:
        total = np.maximum(weight.sum(axis=-1), 1e-300)
        ex, ey = (e - (_total(weight, e) / total)[..., None] for e in (ex, ey))
    wx = weight * ex
    angle = 0.5 * np.arctan2(2 * _total(wx, ey), _total(wx, ex) - _total(weight * ey, ey))
    # Summing again in the principal axes stays exact where one site outweighs the rest by 1e16 or more.
    # There the determinant ac - b^2 would be all rounding.
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    along, across = cos * ex + sin * ey, cos * ey - sin * ex
    return Fisher(
        _total(weight * along, along), _total(weight * across, across), angle, along, across
    )


def centred_directions(
    information: np.ndarray, ex: np.ndarray, ey: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Less their mean, which `information` about ranges, `(..., sites, sites)`, ignores but for rounding."""
    own = np.einsum("...jj->...j", information)
    total = np.maximum(own.sum(axis=-1), 1e-300)
    return ex - (_total(own, ex) / total)[..., None], ey - (_total(own, ey) / total)[..., None]


def diagonalized(information: np.ndarray, ex: np.ndarray, ey: np.ndarray) -> Fisher:
    """J = E' F E, where F, `(..., sites, sites)`, is the `information` about ranges, and E has the rows (ex, ey)."""

    def form(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _total(a, (information @ b[..., None])[..., 0])

    angle = 0.5 * np.arctan2(2 * form(ex, ey), form(ex, ex) - form(ey, ey))
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    along, across = cos * ex + sin * ey, cos * ey - sin * ex
    return Fisher(form(along, along), form(across, across), angle, along, across)


def fisher_at(layout: Layout, curves: Curves, points: np.ndarray) -> Fisher:
    return position_information(curves, layout, points)


@singledispatch
def position_information(curves: Curves, layout: Layout, points: np.ndarray) -> Fisher:
    ex, ey, distance = layout.heard(points)
    return fisher(layout.weight(distance, curves), ex, ey, layout.unknown_clock)


def position_error(layout: Layout, curves: Curves, points: np.ndarray) -> np.ndarray:
    """`(points,)`, m: the root of the CRB for `curves`, `(sites,)`, at `points`, `(points, 2)`, m."""
    parts = [
        fisher_at(layout, curves, points[b]).squared_error()
        for b in blocks(len(points), len(curves))
    ]
    return np.sqrt(np.concatenate([*parts, []]))


def precision_tangent(
    layout: Layout, curves: Curves, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """1 / CRB, `(points,)`, 1/m^2, which is concave in the curves' levels, and its gradient, `(points, sites)`."""
    ex, ey, distance = layout.heard(points)
    matrix = fisher(layout.weight(distance, curves), ex, ey, layout.unknown_clock)
    return 1 / matrix.squared_error(), matrix.leverage() * layout.weight_slope(distance, curves)


def errors_without_each(matrix: Fisher, weight: np.ndarray, unknown_clock: bool) -> np.ndarray:
    """`(..., sites)`, m^2: the CRB when each site alone is lost, by Sherman and Morrison's formula."""
    with np.errstate(all="ignore"):
        along, across = (
            matrix.along / matrix.major[..., None],
            matrix.across / matrix.minor[..., None],
        )
        left = 1 - weight * (
            along * matrix.along
            + across * matrix.across
            + unknown_clock / weight.sum(axis=-1, keepdims=True)
        )
        added = np.where(left > 1e-9, weight * (along**2 + across**2) / left, np.inf)
    return matrix.squared_error()[..., None] + added
