"""Line of sight among obstacles: which sites see a point, and which see all of a triangle.

Each site has a shadow, which is the polygon in which it cannot see the target. A triangle that no
shadow's edge crosses is seen by the same sites throughout.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import shapely

from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.shadows import shadow
from cranpos.scenario.obstacles import ObstacleGeometry

# A triangle that is crossed by more shadow edges than this is bisected, and not cut along one of
# them, since many cuts would make slivers.
_MAX_EDGES_TO_CUT = 6
# A triangle whose radius is less than the region's width over this is cut however many edges cross
# it. Many edges can meet in one corner, where bisection would never separate them.
_SMALL_TRIANGLES_ACROSS = 200
# The box in which shadows are cast has this margin, so that it has an area even for one point.
_BOX_MARGIN_M = 1e-3


class Visibility(NamedTuple):
    """Which sites have a line of sight to which triangles, and how best to split each triangle."""

    sees_all: np.ndarray  # (triangles, sites): whether the site sees all of the triangle
    sees_part: np.ndarray  # (triangles, sites): whether it sees at least a part
    should_cut: np.ndarray  # (triangles,): whether to cut the triangle along a shadow's edge
    cut_line: np.ndarray  # (triangles, 2, 2), m: the two ends of that edge

    @classmethod
    def unobstructed(cls, triangle_count: int, site_count: int) -> "Visibility":
        """Return the visibility where there are no obstacles."""
        all_visible = np.broadcast_to(True, (triangle_count, site_count))
        return cls(
            sees_all=all_visible,
            sees_part=all_visible,
            should_cut=np.broadcast_to(False, triangle_count),
            cut_line=np.broadcast_to(0.0, (triangle_count, 2, 2)),
        )

    @property
    def is_uniform(self) -> np.ndarray:
        """Whether every site sees either all of a triangle or none of it, `(triangles,)`."""
        return (self.sees_all == self.sees_part).all(axis=1)

    def select(self, which: np.ndarray) -> "Visibility":
        """Return the visibility of the triangles that a mask or indices select."""
        return Visibility(*(array[which] for array in self))

    def split(self, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split each triangle in three along a shadow's edge, or else in four by bisection.

        Returns the new triangles, and the index of each one's parent. Slivers at a shadow's edge
        are dropped.
        """
        to_cut = np.flatnonzero(self.should_cut)
        to_bisect = np.flatnonzero(~self.should_cut)
        thirds = mesh.cut(triangles[to_cut], self.cut_line[to_cut])
        quarters = mesh.bisect(mesh.bisect(triangles[to_bisect]))
        children = np.concatenate([thirds, quarters])
        parents = np.append(np.repeat(to_cut, 3), np.repeat(to_bisect, 4))
        is_kept = mesh.is_thicker_than_sliver(children) | self.is_uniform[parents]
        return children[is_kept], parents[is_kept]


class _ShadowEdges(NamedTuple):
    """The straight pieces of all shadows' outlines."""

    ends: np.ndarray  # (edges, 2, 2), m
    site: np.ndarray  # (edges,): the site whose shadow the edge belongs to
    tree: shapely.STRtree


@dataclass(frozen=True, eq=False)
class Sight:
    """The shadows that the obstacles cast for each site.

    Attributes
    ----------
    obstacles
        The obstacles' shapes and heights.
    sites
        `(sites, 3)`, m: the sites' positions, with heights relative to the target's.
    target_height_m
        The target's height above the ground.
    bounds
        The least x and y, and then the greatest, of the box within which the shadows are valid.
    shadows
        `(sites,)`: the polygon in which each site has no line of sight.
    """

    obstacles: ObstacleGeometry
    sites: np.ndarray
    target_height_m: float
    bounds: tuple[float, ...]
    shadows: np.ndarray

    def select_sites(self, which: np.ndarray) -> "Sight":
        """Return the shadows of the sites that a mask or indices select."""
        return replace(self, sites=self.sites[which], shadows=self.shadows[which])

    def sees(self, points: np.ndarray) -> np.ndarray:
        """Return whether each site sees each of `points`, `(..., 2)`, as `(..., sites)`."""
        is_visible = ~shapely.contains_xy(self.shadows, points[..., :1], points[..., 1:])
        is_outside = ((points < self.bounds[:2]) | (points > self.bounds[2:])).any(axis=-1)
        if is_outside.any():  # The shadows are valid only within `bounds`, so new ones are cast.
            outside_points = points[is_outside]
            bounds = shapely.multipoints(outside_points).bounds
            sight = _cast_shadows(self.obstacles, self.sites, self.target_height_m, bounds)
            is_visible[is_outside] = sight.sees(outside_points)
        return is_visible

    def visibility(self, triangles: np.ndarray) -> Visibility:
        """Return which sites see all of each triangle, and which see a part of it."""
        # A thin rim is ignored, so that an edge does not cross the triangles that were cut along
        # it. The query gives each pair of a triangle and an edge that crosses it.
        interiors = shapely.polygons(mesh.inset(triangles, mesh.SLIVER_M / 2))
        triangle, edge = self._edges.tree.query(interiors, "intersects")
        is_crossed = np.zeros((len(triangles), len(self.sites)), dtype=bool)
        is_crossed[triangle, self._edges.site[edge]] = True
        centres, _ = mesh.incircles(triangles)
        sees_centre = self.sees(centres)

        # Each triangle is cut along the longest shadow edge that crosses it. Where an index
        # repeats, NumPy keeps the last assignment, so the edges are assigned from short to long.
        ends = self._edges.ends[edge]
        manhattan_length_m = np.abs(np.diff(ends, axis=1)).sum(axis=(1, 2))
        longest_last = np.argsort(manhattan_length_m, kind="stable")
        cut_line = np.zeros((len(triangles), 2, 2))
        cut_line[triangle[longest_last]] = ends[longest_last]

        edge_count = np.bincount(triangle, minlength=len(triangles))
        _, radius_m = mesh.enclosing_circles(triangles)
        width_m = np.ptp(np.reshape(self.bounds, (2, 2)), axis=0).max()
        is_small = radius_m <= width_m / _SMALL_TRIANGLES_ACROSS
        return Visibility(
            sees_all=sees_centre & ~is_crossed,
            sees_part=sees_centre | is_crossed,
            should_cut=(edge_count > 0) & (is_small | (edge_count <= _MAX_EDGES_TO_CUT)),
            cut_line=cut_line,
        )

    @cached_property
    def _edges(self) -> _ShadowEdges:
        polygons, site_of_polygon = shapely.get_parts(self.shadows, return_index=True)
        rings, polygon_of_ring = shapely.get_rings(polygons, return_index=True)
        corners, ring_of_corner = shapely.get_coordinates(rings, return_index=True)
        # An edge joins a corner to the next one, if that is on the same ring.
        first_corner = np.flatnonzero(np.diff(ring_of_corner) == 0)
        ends = np.stack([corners[first_corner], corners[first_corner + 1]], axis=1)
        return _ShadowEdges(
            ends=ends,
            site=site_of_polygon[polygon_of_ring[ring_of_corner[first_corner]]],
            tree=shapely.STRtree(shapely.linestrings(ends) if len(ends) else []),
        )


def make_sight(
    obstacles: ObstacleGeometry, sites: np.ndarray, target_height_m: float, region: shapely.Geometry
) -> Sight:
    """Cast each site's shadow over the region.

    `sites` is `(sites, 3)`, in metres, with heights relative to the target's.
    """
    return _cached_shadows(obstacles, sites.tobytes(), target_height_m, region.bounds)


@lru_cache(maxsize=2)
def _cached_shadows(
    obstacles: ObstacleGeometry,
    site_bytes: bytes,
    target_height_m: float,
    bounds: tuple[float, ...],
) -> Sight:
    """Cast the shadows once for all scenarios that have this geometry, since that is slow.

    The sites come as bytes because an array cannot be the key of a cache.
    """
    sites = np.frombuffer(site_bytes).reshape(-1, 3)
    return _cast_shadows(obstacles, sites, target_height_m, bounds)


def _cast_shadows(
    obstacles: ObstacleGeometry,
    sites: np.ndarray,
    target_height_m: float,
    bounds: tuple[float, ...],
) -> Sight:
    x_min, y_min, x_max, y_max = bounds
    box = shapely.box(
        x_min - _BOX_MARGIN_M, y_min - _BOX_MARGIN_M, x_max + _BOX_MARGIN_M, y_max + _BOX_MARGIN_M
    )
    polygons = [shadow(obstacles, site, target_height_m, box) for site in sites]
    shadows = np.array(polygons, dtype=object)
    shapely.prepare(shadows)
    return Sight(
        obstacles=obstacles,
        sites=sites,
        target_height_m=target_height_m,
        bounds=box.bounds,
        shadows=shadows,
    )
