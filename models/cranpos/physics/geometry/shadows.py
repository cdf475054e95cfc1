"""The area that obstacles make NLOS for one site.

A link is blocked where it passes through a footprint or a wall, between its underside and its top. The targets that
one point of an obstacle hides lie on the ray from the site through it, between two multiples of its distance.
"""

from itertools import pairwise

import numpy as np
import shapely

from cranpos.scenario.obstacles import ON_THE_WALL_M, Solids


def _multiples(
    site_m: float, bases_m: np.ndarray, tops_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those two multiples for each obstacle, with heights relative to the target's. If equal, nothing is hidden."""

    def grazing(edge_m: np.ndarray) -> np.ndarray:
        """The multiple whose link passes at this height: 1 beyond the target's, and infinite beyond the site's."""
        edge_m, end_m = (edge_m, site_m) if site_m > 0 else (-edge_m, -site_m)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                edge_m >= end_m, np.inf, np.where(edge_m < 0, 1.0, end_m / (end_m - edge_m))
            )

    return (
        (grazing(bases_m), grazing(tops_m)) if site_m > 0 else (grazing(tops_m), grazing(bases_m))
    )


def _fans(corners: np.ndarray, least: float, most: float, far_m: float) -> list[shapely.Polygon]:
    """What a line hides, with the site at (0, 0): a polygon for each stretch that sweeps a quadrant or so."""
    start, end = corners[:-1], corners[1:]
    cross = start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]
    turn = np.arctan2(cross, (start * end).sum(axis=1)) * (
        np.abs(cross) > 1e-9 * np.hypot(*(end - start).T)
    )
    breaks = (
        (np.diff(np.sign(turn)) != 0)
        | (np.diff(np.abs(turn).cumsum() // 1.5) != 0)
        | (np.abs(turn[:-1]) > 1.5)
    )
    ends, fans = [0, *(np.flatnonzero(breaks) + 1), len(turn)], []
    for first, last in pairwise(ends):
        if not turn[first]:
            continue
        near = corners[first : last + 1]
        if most < np.inf:
            far = near * most
        else:
            angle = np.arctan2(near[0, 1], near[0, 0]) + np.linspace(0, turn[first:last].sum(), 5)
            far = np.column_stack([np.cos(angle), np.sin(angle)])
            # The ends come from the corners themselves, so that neighbouring fans meet exactly.
            far[[0, -1]] = near[[0, -1]] / np.hypot(*near[[0, -1]].T)[:, None]
            far *= far_m * least
        fans.append(shapely.Polygon(np.vstack([near * least, far[::-1]])))
    return fans


def shadow(
    solids: Solids, site: np.ndarray, target_m: float, area: shapely.Geometry
) -> shapely.Geometry:
    """The NLOS polygon, valid within `area`, of `site`, `(3,)`, m, whose height is relative to the target's."""
    place = shapely.Point(site[:2])
    between = shapely.convex_hull(shapely.GeometryCollection([place, area])).buffer(1e-6)
    shapely.prepare(between)
    least, most = _multiples(site[2], solids.bases_m - target_m, solids.heights_m - target_m)
    matter = np.flatnonzero((least < most) & shapely.intersects(between, solids.shapes))
    shapes = shapely.transform(solids.shapes[matter], lambda points: points - site[:2])
    reach = np.abs(
        np.append(shapely.get_coordinates(shapes), np.reshape(area.bounds, (2, 2)) - site[:2])
    ).max()
    parts, origin = [], shapely.Point(0, 0)
    for shape, low, high in zip(shapes, least[matter], most[matter], strict=True):
        if shape.area and high == np.inf and shape.dwithin(origin, 1e-6):
            shape = shape.difference(origin.buffer(1.2 * ON_THE_WALL_M, quad_segs=2)).buffer(0)
            shape = shape if not origin.dwithin(shape, 1e-6) else shape.buffer(-ON_THE_WALL_M)
        for line in shapely.get_parts(shape.boundary if shape.area else shape):
            parts += _fans(
                shapely.get_coordinates(line), low, np.inf if high > 1e4 else high, 4 * reach
            )
        parts += [
            shapely.transform(shape, lambda points, k=k: points * k)
            for k in (low, high)
            if shape.area and k < 1e4
        ]
    hidden = shapely.union_all(shapely.make_valid(parts, method="structure", keep_collapsed=False))
    return shapely.clip_by_rect(
        shapely.transform(hidden, lambda points: points + site[:2]),
        *area.buffer(1, quad_segs=1).bounds,
    )
