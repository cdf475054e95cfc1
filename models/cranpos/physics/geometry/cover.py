"""The cover, which is a set of circles that together contain the region.

It starts from the circles that the scenario gives, or from a square grid. Each circle stands for a
square. One that gives no bound, or too loose a bound, is replaced by the circles around the four
quarters of its square, as in a quadtree.
"""

from typing import NamedTuple

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import require_within_limit
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.circles import (
    Circles,
    join_circles,
    make_circles,
    rough_bounds,
    too_coarse,
)
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario.checks import covering_radius
from cranpos.scenario.schema import Cover

# An automatic cover is refined until its bound is within this factor of the worst error seen. A
# loose cover costs no accuracy, since the worst case is proven separately.
_MAX_LOOSENESS = 1.5
# Each circle enlarges the model, so refinement for tightness stops at about this many circles.
_ENOUGH_CIRCLES = 2000
# An automatic grid has two squares across the region, but at most this many along it.
_MAX_SQUARES_ALONG = 16
# A square that has been quartered this often is 1e-12 of its first size. If it still gives no
# bound, then no cover is made.
_MAX_DEPTH = 40
# A square must not be added because rounding makes it overlap the region by this fraction.
_OVERLAP_TOLERANCE = 1e-9

_QUADRANTS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])


class _Cells(NamedTuple):
    """Circles, each with the square that is quartered if the circle is too coarse."""

    centre: np.ndarray  # (cells, 2), m
    radius_m: np.ndarray  # (cells,)
    half_side_m: np.ndarray  # (cells,)


def make_cover(layout: Layout, cover: Cover, curves: InformationCurves) -> Circles | None:
    """Return circles that cover the region, and that each give a finite bound.

    `cover` is the scenario's table. If it gives neither centres nor a radius, the circles are also
    refined until they bound the design with these `curves` fairly closely.

    Returns None if no such cover exists within the limits on circles and on depth. Raises
    InputError if the given radius takes too many circles, or the keep-out discs leave no region.
    """
    is_automatic = not (cover.centers_m or cover.radius_m)
    cells = _given_cells(layout, cover) if cover.centers_m else _grid_cells(layout, cover)

    accepted_by_depth: list[Circles] = []
    accepted_count = 0
    worst_error_m = 0.0
    while len(cells.centre):
        cell_count = len(cells.centre)
        if accepted_count + cell_count > limits.CIRCLES or len(accepted_by_depth) > _MAX_DEPTH:
            return None
        circles = make_circles(layout, cells.centre, cells.radius_m)
        must_split = too_coarse(circles, layout.unknown_clock)
        if is_automatic and accepted_count + 4 * cell_count <= _ENOUGH_CIRCLES:
            allowed_centres = cells.centre[layout.allows(cells.centre)]
            errors_m = position_error(layout, curves, allowed_centres)
            worst_error_m = errors_m.max(initial=worst_error_m)
            good_enough = (_MAX_LOOSENESS * worst_error_m) ** 2
            must_split |= rough_bounds(layout, circles, curves, good_enough) > good_enough
        accepted = circles.select(~must_split)
        accepted_by_depth.append(accepted)
        accepted_count += len(accepted.radius)
        cells = _quarters(layout, cells.centre[must_split], cells.half_side_m[must_split])
    if accepted_count == 0:
        raise layout.empty_region_error()
    return join_circles(accepted_by_depth)


def _given_cells(layout: Layout, cover: Cover) -> _Cells:
    """Return the circles at the scenario's centres, enlarged if they would leave a gap."""
    centre = np.array(cover.centers_m)
    radius_m = covering_radius(layout.region, centre)
    if cover.radius_m:
        radius_m = max(cover.radius_m, radius_m)
    radii_m = np.full(len(centre), radius_m)
    # Each square lies around its circle, so that its quarters leave nothing of the circle out.
    return _Cells(centre=centre, radius_m=radii_m, half_side_m=radii_m)


def _grid_cells(layout: Layout, cover: Cover) -> _Cells:
    """Return a square grid over the region, whose circles have the given radius if there is one."""
    radius_m = cover.radius_m
    lower_left, upper_right = np.reshape(layout.region.bounds, (2, 2))
    extent_m = upper_right - lower_left
    automatic_side_m = max(extent_m.min() / 2, extent_m.max() / _MAX_SQUARES_ALONG)
    side_m = np.sqrt(2) * radius_m if radius_m else automatic_side_m
    counts = np.ceil(extent_m / side_m - _OVERLAP_TOLERANCE).clip(1)
    if radius_m:
        require_within_limit(
            counts.prod(),
            limits.CIRCLES,
            f"cover.radius_m is {radius_m:g}, which takes {counts.prod():,.0f} circles",
            "Raise it, or leave it out: worst_case_m does not depend on the cover.",
        )

    axes = [(np.arange(count) - (count - 1) / 2) * side_m for count in counts]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    centre = offsets + (lower_left + upper_right) / 2
    centre = centre[_may_hold_target(layout, centre, np.full(len(centre), side_m / 2))]
    return _Cells(
        centre=centre,
        radius_m=np.full(len(centre), side_m / np.sqrt(2)),
        half_side_m=np.full(len(centre), side_m / 2),
    )


def _quarters(layout: Layout, centre: np.ndarray, half_side_m: np.ndarray) -> _Cells:
    """Cut each square in four, and return the quarters in which the target can be."""
    directions = np.tile(_QUADRANTS, (len(centre), 1))
    half_side_m = np.repeat(half_side_m / 2, 4)
    centre = np.repeat(centre, 4, axis=0) + half_side_m[:, None] * directions
    is_needed = _may_hold_target(layout, centre, half_side_m)
    half_side_m = half_side_m[is_needed]
    return _Cells(
        centre=centre[is_needed], radius_m=np.sqrt(2) * half_side_m, half_side_m=half_side_m
    )


def _may_hold_target(layout: Layout, centre: np.ndarray, half_side_m: np.ndarray) -> np.ndarray:
    """Return whether each square overlaps the region, and is not wholly in a keep-out disc."""
    inner_half_side_m = half_side_m[:, None] * (1 - _OVERLAP_TOLERANCE)
    x_min, y_min = (centre - inner_half_side_m).T
    x_max, y_max = (centre + inner_half_side_m).T
    overlaps_region = shapely.intersects(layout.region, shapely.box(x_min, y_min, x_max, y_max))
    corners = centre[:, None] + inner_half_side_m[:, None] * _QUADRANTS
    return overlaps_region & ~layout.is_kept_out(corners)
