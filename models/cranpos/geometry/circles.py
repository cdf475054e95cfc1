"""The paper's bound on the error within a circle, and its counterpart for an unknown clock."""

from typing import NamedTuple

import numpy as np

from cranpos.geometry.error import fisher
from cranpos.geometry.layout import Layout
from cranpos.links.curves import Curves
from cranpos.links.spectra import blocks

# A circle may leave out any site. Counting only this many keeps large layouts linear in size.
_MOST_SITES, _NEAREST_SITES = 64, 48


class Circles(NamedTuple):
    """In circle l, a site adds at least its weight times `factor` times (e e' - `shrink` * identity) to J.

    All arrays but the first two are `(circles, counted sites)`.
    """

    centre: np.ndarray  # (circles, 2), m
    radius: np.ndarray  # (circles,), m
    site: np.ndarray
    ex: np.ndarray
    ey: np.ndarray
    shrink: np.ndarray
    factor: np.ndarray
    farthest: np.ndarray  # m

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
        shrink, factor = np.minimum(reach / across, 1), nearest**2 / (nearest**2 + height**2 + 1e-100)
    return Circles(centre, radius, site, ex, ey, shrink, factor, np.hypot(across + reach, height))


def _assess(circles: Circles, counted: np.ndarray, unknown_clock: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The squared bound, and what a unit more of each site adds to its inverse and takes from it."""
    matrix = fisher(counted, circles.ex, circles.ey, unknown_clock)
    shrink = (counted * circles.shrink).sum(axis=1)
    major, minor = matrix.major - shrink, matrix.minor - shrink
    with np.errstate(all="ignore"):  # Only where the bound is infinite, and these go unused.
        harm = circles.shrink * ((major**2 + minor**2) / (major + minor) ** 2)[:, None]
        return matrix.squared_error(shrink), matrix.leverage(shrink), harm


def _even_count(circles: Circles) -> np.ndarray:
    """Weights from geometry alone, which all but leave out the sites whose direction is uncertain."""
    return (1 - circles.shrink) ** 8 * (circles.factor > 0)


def too_coarse(circles: Circles, unknown_clock: bool) -> np.ndarray:
    """`(circles,)`. A circle that passes gives a bound for every design in which all its sites send."""
    return np.isinf(_assess(circles, _even_count(circles), unknown_clock)[0])


def tighten(
    circles: Circles, weight: np.ndarray, unknown_clock: bool, steps: int, enough: float | np.ndarray = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """How much of each site's weight to count, and the squared bound, m^2, that this gives.

    Q is indefinite, so a site can loosen the bound. Any amount up to its weight is valid, and multiplicative
    ascent finds the best. A circle is left alone once its bound is below `enough`.
    """
    even = _even_count(circles) * (weight > 0)
    even *= np.where(even > 0, weight / np.maximum(even, 1e-200), weight.max() * 1e100).min(axis=1, keepdims=True)
    whole_is_better = _assess(circles, weight, unknown_clock)[0] <= _assess(circles, even, unknown_clock)[0]
    counted = np.where(whole_is_better[:, None], weight, even)
    value, help_, harm = _assess(circles, counted, unknown_clock)
    stride = np.ones(len(value))
    for _ in range(steps):
        with np.errstate(all="ignore"):  # By concavity, no count does better than `least`.
            least = 1 / (weight * np.maximum(help_ - harm, 0)).sum(axis=1)
        rows = np.flatnonzero(np.isfinite(value) & (value > np.maximum(least * (1 + 1e-9), enough)) & (stride > 1e-4))
        if not len(rows):
            break
        pull = np.log(np.maximum(help_[rows], 1e-300) / np.maximum(harm[rows], 1e-300))
        trial = np.minimum(weight[rows], counted[rows] * np.exp(np.clip(stride[rows, None] * pull, -3, 3)))
        found = _assess(circles.rows(rows), trial, unknown_clock)
        better = found[0] < value[rows] * (1 - 1e-13)
        stride[rows] *= np.where(better, 1.5, 0.3)
        for kept, new in zip((counted, value, help_, harm), (trial, *found), strict=True):
            kept[rows[better]] = new[better]
    return counted, value


def bound_tangent(layout: Layout, circles: Circles, curves: Curves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """1 / each squared bound, and a ceiling on that for any design: an intercept, and a `(circles, sites)` gradient."""
    weight = circles.weight(layout, curves)
    counted, value = tighten(circles, weight, layout.unknown_clock, 400)
    _, help_, harm = _assess(circles, counted, layout.unknown_clock)
    with np.errstate(invalid="ignore"):
        worth = np.where(np.isfinite(value)[:, None], np.maximum(help_ - harm, 0), 0)
    gradient = np.zeros((len(value), len(curves)))
    slope = worth * circles.factor * layout.weight_slope(circles.farthest, curves[circles.site])
    np.put_along_axis(gradient, circles.site, slope, axis=1)
    return 1 / value, (worth * weight).sum(axis=1) - gradient @ curves.level, gradient


def rough_bounds(layout: Layout, circles: Circles, curves: Curves, enough: float = 0.0) -> np.ndarray:
    """`(circles,)`, m^2: valid bounds, found quickly, that may be a little loose."""
    parts = (circles.rows(block) for block in blocks(*circles.site.shape))
    return np.concatenate([tighten(c, c.weight(layout, curves), layout.unknown_clock, 20, enough)[1] for c in parts])


def circle_bounds(layout: Layout, circles: Circles, curves: Curves) -> np.ndarray:
    """`(circles,)`, m^2: valid bounds, of which the largest is tight."""
    value = rough_bounds(layout, circles, curves)
    order, largest = np.argsort(-value), 0.0
    for rows in np.split(order, range(16, len(order), 16)):
        if value[rows[0]] <= largest:
            break
        part = circles.rows(rows)
        value[rows] = tighten(part, part.weight(layout, curves), layout.unknown_clock, 400, largest)[1]
        largest = max(largest, value[rows].max())
    return value
