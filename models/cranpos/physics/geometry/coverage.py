"""The parts of the region in which a target can be located, or is located best, as triangles.

A place is covered if enough sites see it, and their geometric dilution of precision (GDOP) is at
most `MAX_GDOP`. The GDOP is the position error for range errors of 1, so it depends on geometry
alone. `covered_area` and `best_area` both split only the triangles that the border of their area
may pass through. The region's width means the square root of its area.

The assessed area is the part of the region over which errors are counted. A site's weight is its
Fisher information about range. `InformationCurves` holds that as a factor, the level, times a
function of the path gain. The level is 0 for a site that sends nothing.
"""

from dataclasses import replace

import numpy as np
import shapely

from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import fisher_from_weights, leave_one_out_errors
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.triangle_bounds import triangle_bounds
from cranpos.physics.numerics import chunk_slices

# Above a GDOP of 20, satellite navigation customarily rates a fix as poor.
MAX_GDOP = 20.0
# The border of the covered area is resolved to this fraction of the region's width, which is about
# one pixel of a map.
_PIXEL_FRACTION = 1 / 400
# A triangle whose radius is under one pixel counts as covered if one of its corners is covered, and
# its upper bound on the squared GDOP is within this empirical factor of the limit.
_PIXEL_BOUND_FACTOR = 4
# A triangle whose radius is under this many pixels may be dropped on the evidence of its corners
# alone. That saves time, and could lose a small covered patch.
_HOPELESS_PIXELS = 8
# Such a triangle is dropped if the squared GDOP at every corner is past the limit by this factor.
_HOPELESS_FACTOR = 2

# No triangle that `best_area` starts from is larger than the region's area over this.
_START_TRIANGLES = 2000
# Each round of `best_area` about halves the width of the triangles on the border.
_REFINEMENT_ROUNDS = 5
# `best_area` aims slightly high, so that rounding cannot leave the area short.
_AREA_ALLOWANCE = 1 + 1e-6

# Cutting triangles drops slivers, so an area that lacks less than this fraction counts as whole.
_MAX_SLIVER_FRACTION = 1e-5
# For drawing, corners are snapped to a grid of this fraction of the region's width. That closes the
# cracks between triangles.
_SNAP_FRACTION = 1e-5


def assessed_fraction(layout: Layout) -> float:
    """Return the fraction of the region's area that is assessed."""
    if layout.assessed_triangles is None:
        return 1.0
    fraction = float(mesh.areas(layout.assessed_triangles).sum() / layout.region.area)
    return 1.0 if fraction > 1 - _MAX_SLIVER_FRACTION else fraction


def unassessed_area(layout: Layout, within: shapely.Geometry) -> shapely.Geometry | None:
    """Return the part of `within` that is not assessed, for drawing, or None if there is none."""
    if assessed_fraction(layout) == 1:
        return None
    grid_m = _SNAP_FRACTION * layout.region.area**0.5
    assessed = shapely.union_all(shapely.polygons(layout.triangles), grid_size=grid_m)
    polygons = shapely.get_parts(within.difference(assessed))
    # Snapping leaves thin strips along the border. This drops those under four grid steps wide.
    polygons = polygons[shapely.area(polygons) > 2 * grid_m * shapely.length(polygons)]
    return shapely.multipolygons(polygons) if len(polygons) else None


def covered_area(layout: Layout, outages: int = 0) -> np.ndarray:
    """Return the area that the layout's sites cover, `(triangles, 3, 2)`, in metres.

    If `outages` is 1, a place must stay covered when its most critical site fails.
    """
    # With no path loss and no timing error every weight is 1, so the CRB is the squared GDOP.
    unit_layout = replace(layout, path_loss_exponent=0.0, gain_at_1m=1.0, sync_error_m=0.0)
    limit = MAX_GDOP**2
    pixel_m = _PIXEL_FRACTION * layout.region.area**0.5

    triangles = mesh.refine_to_count(layout.triangles, mesh.MIN_START_TRIANGLES)
    covered_triangles = [np.empty((0, 3, 2))]
    while len(triangles):
        visibility = layout.visibility(triangles)
        upper_bound, best_corner = _squared_gdop(
            unit_layout, triangles, visibility.sees_all, outages
        )
        _, radius_m = mesh.enclosing_circles(triangles)
        radius_pixels = radius_m / pixel_m
        is_pixel = visibility.is_uniform & (radius_pixels < 1)
        is_small = visibility.is_uniform & (radius_pixels < _HOPELESS_PIXELS)

        # Beside a site the directions turn so fast that no upper bound is tight. The corners then
        # decide for a triangle of one pixel.
        is_nearly_proven = (best_corner <= limit) & (upper_bound <= _PIXEL_BOUND_FACTOR * limit)
        # A target cannot be in a keep-out disc, so a poor GDOP there must not count as a hole.
        is_in_keep_out = layout.is_kept_out(triangles) & (best_corner < np.inf)
        is_covered = (upper_bound <= limit) | (is_pixel & (is_nearly_proven | is_in_keep_out))
        covered_triangles.append(triangles[is_covered])

        has_too_few_sites = visibility.sees_part.sum(axis=1) < layout.sites_needed + outages
        is_hopeless = is_small & (best_corner > _HOPELESS_FACTOR * limit)
        is_undecided = ~(is_covered | is_pixel | has_too_few_sites | is_hopeless)
        triangles, _ = visibility.select(is_undecided).split(triangles[is_undecided])
    return np.concatenate(covered_triangles)


def _squared_gdop(
    unit_layout: Layout, triangles: np.ndarray, is_visible: np.ndarray, outages: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return an upper bound on the squared GDOP in each triangle, and the best corner's value.

    `is_visible` is `(triangles, sites)`. Both results are infinite where too few sites are visible.
    With an outage, they are for the loss of the site that is most critical at a corner. Inside the
    triangle another site's loss could be worse, so the covered area can be slightly too large. The
    proof of the worst case over that area does not use this choice of site.
    """
    upper_bound = np.empty(len(triangles))
    best_corner = np.empty(len(triangles))
    # A site's direction has two components at each of the three corners.
    for chunk in chunk_slices(len(triangles), 6 * len(unit_layout.sites)):
        weight = is_visible[chunk].astype(float)
        if outages:
            lost_site = _most_critical_site(unit_layout, triangles[chunk], weight)
            weight[np.arange(len(weight)), lost_site] = 0
        upper_bound[chunk], at_corners = triangle_bounds(
            unit_layout,
            triangles[chunk],
            unit_layout.sites[None],
            InformationCurves(weight),
            typical_information=MAX_GDOP**-2,
        )
        best_corner[chunk] = at_corners.min(axis=1)

    has_too_few_sites = is_visible.sum(axis=1) < unit_layout.sites_needed + outages
    upper_bound[has_too_few_sites] = np.inf
    best_corner[has_too_few_sites] = np.inf
    return upper_bound, best_corner


def _most_critical_site(layout: Layout, triangles: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the site whose loss gives the largest error at a corner of each triangle."""
    ex, ey, _ = layout.sightlines(triangles)
    corner_weight = np.broadcast_to(weight[:, None], ex.shape)
    matrix = fisher_from_weights(corner_weight, ex, ey, layout.unknown_clock)
    error_if_lost = leave_one_out_errors(matrix, corner_weight, layout.unknown_clock).max(axis=1)
    return np.where(weight > 0, error_if_lost, 0).argmax(axis=1)


def best_area(
    layout: Layout, curves: InformationCurves, fraction: float, outages: int = 0
) -> np.ndarray:
    """Return the `fraction` of the region that has the least errors, `(triangles, 3, 2)`, in m.

    If the layout's assessed area is smaller than that, all of it is returned. If `outages` is 1,
    the error at a place is the error after its most critical site fails.

    A triangle is judged by its corners alone. So the area is near the best, and not proven best.
    """
    is_sending = curves.level > 0
    layout = layout.select_sites(is_sending)
    curves = curves[is_sending]
    missing_area_m2 = fraction * layout.region.area * _AREA_ALLOWANCE
    triangles = mesh.refine_to_area(layout.triangles, layout.region.area / _START_TRIANGLES)

    chosen_triangles = []
    for round_number in range(1, _REFINEMENT_ROUNDS + 1):
        visibility = layout.visibility(triangles)
        areas_m2 = mesh.areas(triangles)
        # `high` counts only the sites that see all of a triangle, and `low` all that see a part.
        high = _corner_errors(layout, curves, triangles, visibility.sees_all, outages).max(axis=1)
        low = _corner_errors(layout, curves, triangles, visibility.sees_part, outages).min(axis=1)

        # The error on the border lies between these two thresholds. So a triangle is chosen if its
        # `high` error is under the first, and dropped if its `low` error is over the second.
        low_threshold = _error_at_area(low, areas_m2, missing_area_m2)
        high_threshold = _error_at_area(high, areas_m2, missing_area_m2)
        is_chosen = high < low_threshold
        if round_number == _REFINEMENT_ROUNDS:
            is_chosen = high <= high_threshold  # The last round takes all the area that is missing.
        chosen_triangles.append(triangles[is_chosen])
        missing_area_m2 -= areas_m2[is_chosen].sum()

        is_undecided = ~is_chosen & (low <= high_threshold)
        triangles, _ = visibility.select(is_undecided).split(triangles[is_undecided])
        if not len(triangles):
            break
    return np.concatenate(chosen_triangles)


def _corner_errors(
    layout: Layout,
    curves: InformationCurves,
    triangles: np.ndarray,
    is_visible: np.ndarray,
    outages: int,
) -> np.ndarray:
    """Return the CRB at each corner, `(triangles, 3)`, in m^2, from the sites that are visible."""
    squared_error = np.empty((len(triangles), 3))
    for chunk in chunk_slices(len(triangles), 3 * len(curves)):
        ex, ey, distance_m = layout.sightlines(triangles[chunk])
        weight = layout.weight(distance_m, curves) * is_visible[chunk, None]
        matrix = fisher_from_weights(weight, ex, ey, layout.unknown_clock)
        if outages:
            error_if_lost = leave_one_out_errors(matrix, weight, layout.unknown_clock)
            squared_error[chunk] = error_if_lost.max(axis=2)
        else:
            squared_error[chunk] = matrix.squared_error()
    return squared_error


def _error_at_area(errors: np.ndarray, areas_m2: np.ndarray, area_m2: float) -> float:
    """Return the error at which the triangles, taken from the best, add up to `area_m2`."""
    best_first = np.argsort(errors)
    last_needed = int(np.searchsorted(areas_m2[best_first].cumsum(), area_m2))
    return errors[best_first[min(last_needed, len(errors) - 1)]]
