"""The part of the region where a target can be located, as triangles.

A place is covered where enough sites see it, with a geometric dilution of precision (GDOP) of at most `DILUTION`.
"""

from dataclasses import replace

import numpy as np
import shapely

from cranpos.physics.curves import Curves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import errors_without_each, fisher
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.worst_case import triangle_bounds
from cranpos.physics.links import blocks

DILUTION = 20.0  # Above a GDOP of 20, satellite navigation customarily rates a fix as poor.
# Of the region's width: the border of the covered area is resolved to about a pixel of a map.
_FINEST = 1 / 400
# `best_share` starts from triangles of at most 0.05% of the area, and then refines only those on its border.
_FIRST_PIECES, _SHARE_ROUNDS = 2000, 5


def share_of(layout: Layout) -> float:
    """The fraction of the region's area that the layout's triangles make up."""
    share = (
        1.0
        if layout.pieces is None
        else float(mesh.areas(layout.pieces).sum() / layout.region.area)
    )
    return 1.0 if share > 1 - 1e-5 else share  # Cutting drops slivers.


def _squared_gdop(
    plain: Layout, triangles: np.ndarray, seen: np.ndarray, outages: int
) -> tuple[np.ndarray, np.ndarray]:
    """An upper bound over each triangle, and the least at a corner. An outage takes the most critical site."""
    upper, least = np.empty((2, len(triangles)))
    for block in blocks(len(triangles), 6 * seen.shape[1]):
        weight = seen[block] * 1.0
        if outages:
            ex, ey, _ = plain.sightlines(triangles[block])
            each = np.broadcast_to(weight[:, None], ex.shape)
            lost = errors_without_each(
                fisher(each, ex, ey, plain.unknown_clock), each, plain.unknown_clock
            )
            weight[
                np.arange(len(weight)), np.where(seen[block], lost.max(axis=1), 0).argmax(axis=1)
            ] = 0
        upper[block], corners = triangle_bounds(
            plain, triangles[block], plain.sites[None], Curves(weight), DILUTION**-2
        )
        least[block] = corners.min(axis=1)
    enough = seen.sum(axis=1) >= plain.needed + outages
    return np.where(enough, upper, np.inf), np.where(enough, least, np.inf)


def covered(layout: Layout, outages: int = 0) -> np.ndarray:
    """`(triangles, 3, 2)`, m: the area that the layout's sites cover, even if any `outages` (0 or 1) of them fail."""
    plain = replace(layout, exponent=0.0, gain_at_1m=1.0, sync_error_m=0.0)
    triangles, found = mesh.at_least(layout.triangles, 32), [np.empty((0, 3, 2))]
    while len(triangles):
        visible = layout.visibility(triangles)
        upper, least = _squared_gdop(plain, triangles, visible.sure, outages)
        radius = mesh.enclosing_circles(triangles)[1] / (_FINEST * layout.region.area**0.5)
        # Beside a site, directions turn so fast that no upper bound is tight. The corners then decide.
        last = visible.is_settled & (radius < 1)
        good = (upper <= DILUTION**2) | (last & (least <= DILUTION**2) & (upper <= 4 * DILUTION**2))
        good |= last & layout.kept_out(triangles) & (least < np.inf)
        blind = last | (visible.maybe.sum(axis=1) < layout.needed + outages)
        blind |= visible.is_settled & (radius < 8) & (least > 2 * DILUTION**2)
        found.append(triangles[good])
        triangles = visible.rows(~good & ~blind).split(triangles[~good & ~blind])[0]
    return np.concatenate(found)


def _errors(
    layout: Layout, curves: Curves, triangles: np.ndarray, seen: np.ndarray, outages: int
) -> np.ndarray:
    """`(triangles, 3)`, m^2, at the corners."""
    squared = np.empty((len(triangles), 3))
    for block in blocks(len(triangles), 3 * len(curves)):
        ex, ey, distance = layout.sightlines(triangles[block])
        weight = layout.weight(distance, curves) * seen[block, None]
        matrix = fisher(weight, ex, ey, layout.unknown_clock)
        squared[block] = (
            errors_without_each(matrix, weight, layout.unknown_clock).max(axis=2)
            if outages
            else matrix.squared_error()
        )
    return squared


def best_share(layout: Layout, curves: Curves, share: float, outages: int = 0) -> np.ndarray:
    """`(triangles, 3, 2)`, m: the `share` of the region with the least errors, or all of the layout's area if less."""
    layout, curves = layout.only(curves.level > 0), curves[curves.level > 0]
    triangles, wanted, found = layout.triangles, share * layout.region.area * (1 + 1e-6), []
    while (large := mesh.areas(triangles) > layout.region.area / _FIRST_PIECES).any():
        triangles = np.concatenate([triangles[~large], mesh.bisect(triangles[large])])
    for left in range(_SHARE_ROUNDS)[::-1]:
        visible, areas = layout.visibility(triangles), mesh.areas(triangles)
        high = _errors(layout, curves, triangles, visible.sure, outages).max(axis=1)
        low = _errors(layout, curves, triangles, visible.maybe, outages).min(axis=1)
        # The error at that quantile lies between these two, so a triangle wholly under the first is certainly in.
        least, most = (
            np.sort(e)[min(np.searchsorted(areas[np.argsort(e)].cumsum(), wanted), len(e) - 1)]
            for e in (low, high)
        )
        inside = high < least if left else high <= most
        found.append(triangles[inside])
        wanted -= areas[inside].sum()
        doubtful = ~inside & (low <= most)
        if not len(triangles := visible.rows(doubtful).split(triangles[doubtful])[0]):
            break
    return np.concatenate(found)


def left_out(layout: Layout, within: shapely.Geometry) -> shapely.Geometry | None:
    """The part of `within` that is outside the layout's triangles, for drawing. None if there is none."""
    if share_of(layout) == 1:
        return None
    grid = 1e-5 * layout.region.area**0.5
    parts = shapely.get_parts(
        within.difference(shapely.union_all(shapely.polygons(layout.triangles), grid_size=grid))
    )
    parts = parts[shapely.area(parts) > 2 * grid * shapely.length(parts)]
    return shapely.multipolygons(parts) if len(parts) else None
