"""Covering the region with circles that each give a bound."""

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import require_within_limit
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.circles import Circles, make_circles, rough_bounds, too_coarse
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario.checks import covering_radius
from cranpos.scenario.schema import Cover

# An automatic cover is refined until its bound is this near the worst error seen, or it has this many circles.
# A loose cover costs no accuracy, since the worst case is proven apart, while each circle enlarges the model.
_LOOSENESS, _ENOUGH_CIRCLES = 1.5, 2000
_QUADRANTS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])


def _in_region(layout: Layout, centre: np.ndarray, half_side: np.ndarray) -> np.ndarray:
    """Whether the target can be in each square."""
    reach = half_side[:, None] * (1 - 1e-9)
    touches = shapely.intersects(
        layout.region, shapely.box(*(centre - reach).T, *(centre + reach).T)
    )
    return touches & ~layout.kept_out(centre[:, None] + reach[:, None] * _QUADRANTS)


def _first_circles(layout: Layout, cover: Cover) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres, radii, and the half side of the square that each circle covers."""
    if cover.centers_m:
        centre = np.array(cover.centers_m)
        radius = np.full(
            len(centre), max(cover.radius_m or 0, covering_radius(layout.region, centre))
        )
        return centre, radius, radius
    low, high = np.reshape(layout.region.bounds, (2, 2))
    side = (
        np.sqrt(2) * cover.radius_m
        if cover.radius_m
        else max((high - low).min() / 2, (high - low).max() / 16)
    )
    counts = np.ceil((high - low) / side - 1e-9).clip(1)
    found = f"cover.radius_m is {cover.radius_m or 0:g}, which takes {counts.prod():,.0f} circles"
    fix = "Raise it, or leave it out: worst_case_m does not depend on the cover."
    require_within_limit(counts.prod(), limits.CIRCLES, found, fix)
    axes = [(np.arange(count) - (count - 1) / 2) * side for count in counts]
    centre = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2) + (low + high) / 2
    centre = centre[_in_region(layout, centre, np.full(len(centre), side / 2))]
    return centre, np.full(len(centre), side / np.sqrt(2)), np.full(len(centre), side / 2)


def make_cover(layout: Layout, cover: Cover, curves: Curves) -> Circles | None:
    """The given circles or automatic ones, split where too coarse. None if that passes the limit on circles."""
    automatic = not (cover.centers_m or cover.radius_m)
    centre, radius, half_side = _first_circles(layout, cover)
    kept: list[Circles] = []
    count, worst = 0, 0.0
    while len(centre):
        if count + len(centre) > limits.CIRCLES or len(kept) > 40:
            return None
        circles = make_circles(layout, centre, radius)
        coarse = too_coarse(circles, layout.unknown_clock)
        if automatic and count + 4 * len(centre) <= _ENOUGH_CIRCLES:
            worst = position_error(layout, curves, centre[layout.allows(centre)]).max(initial=worst)
            enough = (_LOOSENESS * worst) ** 2
            coarse |= rough_bounds(layout, circles, curves, enough) > enough
        kept.append(circles.rows(~coarse))
        count += len(kept[-1].radius)
        half_side = np.repeat(half_side[coarse] / 2, 4)
        centre = np.repeat(centre[coarse], 4, axis=0) + half_side[:, None] * np.tile(
            _QUADRANTS, (coarse.sum(), 1)
        )
        inside = _in_region(layout, centre, half_side)
        centre, half_side = centre[inside], half_side[inside]
        radius = np.sqrt(2) * half_side
    if not count:
        raise layout.all_kept_out()
    return Circles(*map(np.concatenate, zip(*kept, strict=True)))
