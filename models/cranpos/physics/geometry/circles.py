"""The paper's upper bound on the CRB within a circle, and its counterpart for TDoA."""

from typing import NamedTuple

import numpy as np

from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import fisher
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import blocks

# A circle may leave out any site. Counting only this many keeps large layouts linear in size.
_MOST_SITES, _NEAREST_SITES = 64, 48


class Circles(NamedTuple):
    """In circle l, a site adds at least its weight times `factor` times (e e' - `shrink` * identity) to J.

    All arrays but the first two are `(circles, counted sites)`.
    """

    centre: np.ndarray  # (circles, 2), m
    radius: np.ndarray  # (circles,), m
    site: np.ndarray  # indices
    ex: np.ndarray  # e, from the site to the centre
    ey: np.ndarray
    shrink: np.ndarray
    factor: np.ndarray
    farthest: np.ndarray  # m, from the site to the circle's farthest point

    def rows(self, which: slice | np.ndarray | list[int]) -> "Circles":
        return Circles(*(array[which] for array in self))

    def weight(self, layout: Layout, curves: Curves) -> np.ndarray:
        return self.factor * layout.weight(self.farthest, curves[self.site])


def _counted_sites(layout: Layout, centre: np.ndarray) -> np.ndarray:
    count = len(layout.sites)
    if count <= _MOST_SITES:
        return np.broadcast_to(np.arange(count), (len(centre), count))
    # Some far sites too, in case the near ones are in a row.
    far = np.linspace(_NEAREST_SITES, count - 1, _MOST_SITES - _NEAREST_SITES).astype(int)
    ranks = np.concatenate([np.arange(_NEAREST_SITES), far])
    distances = (layout.sightlines(centre[block]).distance for block in blocks(len(centre), count))
    return np.concatenate([np.argsort(distance, axis=1)[:, ranks] for distance in distances])


def make_circles(layout: Layout, centre: np.ndarray, radius: np.ndarray) -> Circles:
    """For `centre`, `(circles, 2)`, and `radius`, `(circles,)`, in metres."""
    site = _counted_sites(layout, centre)
    ex, ey, distance = layout.sightlines(centre, layout.sites[site])
    height, reach = layout.sites[site, 2], radius[:, None]
    slant = np.maximum(np.hypot(ex, ey), 1e-100)
    across = slant * distance
    if layout.unknown_clock:
        # The unit vector moves by at most `turn`, and (g + d)^2 >= (1 - k) (g^2 - d^2 / k) for k = sqrt(turn).
        turn = np.minimum(2 * np.sin(np.arcsin(np.minimum(reach / distance, 1)) / 2), 1)
        shrink, factor = turn**1.5, 1 - np.sqrt(turn)
    else:
        nearest = np.maximum(across - reach, 0)
        ex, ey = ex / slant, ey / slant
        shrink, factor = (
            np.minimum(reach / across, 1),
            nearest**2 / (nearest**2 + height**2 + 1e-100),
        )
    return Circles(centre, radius, site, ex, ey, shrink, factor, np.hypot(across + reach, height))


def _assess(
    circles: Circles, counted: np.ndarray, unknown_clock: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bound, m^2, and the positive and negative terms of the derivative of its inverse by each site's weight."""
    matrix = fisher(counted, circles.ex, circles.ey, unknown_clock)
    shrink = (counted * circles.shrink).sum(axis=1)
    major, minor = matrix.major - shrink, matrix.minor - shrink
    with np.errstate(all="ignore"):  # Only where the bound is infinite, and these go unused.
        loss = circles.shrink * ((major**2 + minor**2) / (major + minor) ** 2)[:, None]
        return matrix.squared_error(shrink), matrix.leverage(shrink), loss


def _geometric_weights(circles: Circles) -> np.ndarray:
    """Weights from geometry alone, which all but leave out the sites whose direction is uncertain."""
    return (1 - circles.shrink) ** 8 * (circles.factor > 0)


def too_coarse(circles: Circles, unknown_clock: bool) -> np.ndarray:
    """`(circles,)`. A circle that passes gives a bound for every design in which all its sites send."""
    return np.isinf(_assess(circles, _geometric_weights(circles), unknown_clock)[0])


def tighten(
    circles: Circles,
    weight: np.ndarray,
    unknown_clock: bool,
    steps: int,
    enough: float | np.ndarray = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """How much of each `weight`, `(circles, counted sites)`, to count, and the bound, `(circles,)`, m^2, that gives.

    The paper's Q = e e' - shrink * identity is indefinite, so a site can loosen the bound. Any amount up to its weight
    is valid, and `steps` of multiplicative ascent find the best. A circle stops once its bound is below `enough`.
    """
    even = _geometric_weights(circles) * (weight > 0)
    even *= np.where(even > 0, weight / np.maximum(even, 1e-200), weight.max() * 1e100).min(
        axis=1, keepdims=True
    )
    whole_is_better = (
        _assess(circles, weight, unknown_clock)[0] <= _assess(circles, even, unknown_clock)[0]
    )
    counted = np.where(whole_is_better[:, None], weight, even)
    value, gain, loss = _assess(circles, counted, unknown_clock)
    step = np.ones(len(value))
    for _ in range(steps):
        with np.errstate(all="ignore"):  # By concavity, no weights do better than `least`.
            least = 1 / (weight * np.maximum(gain - loss, 0)).sum(axis=1)
        rows = np.flatnonzero(
            np.isfinite(value) & (value > np.maximum(least * (1 + 1e-9), enough)) & (step > 1e-4)
        )
        if not len(rows):
            break
        log_ratio = np.log(np.maximum(gain[rows], 1e-300) / np.maximum(loss[rows], 1e-300))
        trial = np.minimum(
            weight[rows], counted[rows] * np.exp(np.clip(step[rows, None] * log_ratio, -3, 3))
        )
        found = _assess(circles.rows(rows), trial, unknown_clock)
        better = found[0] < value[rows] * (1 - 1e-13)
        step[rows] *= np.where(better, 1.5, 0.3)
        for kept, new in zip((counted, value, gain, loss), (trial, *found), strict=True):
            kept[rows[better]] = new[better]
    return counted, value


def bound_tangent(
    layout: Layout, circles: Circles, curves: Curves
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """1 / each bound, 1/m^2, and a plane above it in the curves' levels: intercepts, and `(circles, sites)` slopes."""
    weight = circles.weight(layout, curves)
    counted, value = tighten(circles, weight, layout.unknown_clock, 400)
    _, gain, loss = _assess(circles, counted, layout.unknown_clock)
    with np.errstate(invalid="ignore"):
        marginal = np.where(np.isfinite(value)[:, None], np.maximum(gain - loss, 0), 0)
    gradient = np.zeros((len(value), len(curves)))
    slope = marginal * circles.factor * layout.weight_slope(circles.farthest, curves[circles.site])
    np.put_along_axis(gradient, circles.site, slope, axis=1)
    return 1 / value, (marginal * weight).sum(axis=1) - gradient @ curves.level, gradient


def rough_bounds(
    layout: Layout, circles: Circles, curves: Curves, enough: float = 0.0
) -> np.ndarray:
    """`(circles,)`, m^2: valid bounds, found quickly, that may be a little loose."""
    parts = (circles.rows(block) for block in blocks(*circles.site.shape))
    return np.concatenate(
        [tighten(c, c.weight(layout, curves), layout.unknown_clock, 20, enough)[1] for c in parts]
    )


def circle_bounds(layout: Layout, circles: Circles, curves: Curves) -> np.ndarray:
    """`(circles,)`, m^2: valid bounds, of which the largest is tight."""
    value = rough_bounds(layout, circles, curves)
    order, largest = np.argsort(-value), 0.0
    for rows in np.split(order, range(16, len(order), 16)):
        if value[rows[0]] <= largest:
            break
        part = circles.rows(rows)
        value[rows] = tighten(
            part, part.weight(layout, curves), layout.unknown_clock, 400, largest
        )[1]
        largest = max(largest, value[rows].max())
    return value
