"""Line of sight: which sites see a point, or all of a triangle."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import shapely

from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.shadows import shadow
from cranpos.scenario.obstacles import Solids

# A triangle that more shadow edges cross is bisected first, since many cuts would make slivers.
_FEW_EDGES = 6


class Visibility(NamedTuple):
    """Which sites have a line of sight to which triangles."""

    sure: np.ndarray  # (triangles, sites): the site sees all of the triangle
    maybe: np.ndarray  # (triangles, sites): it sees at least a part
    edge: np.ndarray  # (triangles, 2, 2): a shadow's edge along which to cut it, or NaN

    @property
    def is_settled(self) -> np.ndarray:
        return (self.sure == self.maybe).all(axis=1)

    def rows(self, which: np.ndarray) -> "Visibility":
        return Visibility(*(part[which] for part in self))

    def split(self, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangles cut along a shadow's edge, or else in four, and the index of each part's parent."""
        cut = ~np.isnan(self.edge[:, 0, 0])
        parts = np.concatenate(
            [mesh.cut(triangles[cut], self.edge[cut]), mesh.bisect(mesh.bisect(triangles[~cut]))]
        )
        parent = np.append(np.repeat(np.flatnonzero(cut), 3), np.repeat(np.flatnonzero(~cut), 4))
        kept = (mesh.incircles(parts)[1] > mesh.SLIVER_M) | self.is_settled[parent]
        return parts[kept], parent[kept]


@dataclass(frozen=True, eq=False)
class Sight:
    solids: Solids
    sites: np.ndarray  # (sites, 3), m, with heights relative to the target's
    target_m: float
    bounds: tuple[float, ...]  # The box within which the shadows were computed.
    shadows: np.ndarray  # (sites,): the polygon in which each site is NLOS

    def only(self, which: np.ndarray) -> "Sight":
        return replace(self, sites=self.sites[which], shadows=self.shadows[which])

    def sees(self, points: np.ndarray) -> np.ndarray:
        """`(..., sites)`: whether each site has a line of sight to each of `points`, `(..., 2)`, m."""
        seen = ~shapely.contains_xy(self.shadows, points[..., :1], points[..., 1:])
        outside = ((points < self.bounds[:2]) | (points > self.bounds[2:])).any(axis=-1)
        if outside.any():
            area = shapely.multipoints(points[outside]).envelope
            seen[outside] = _cast(self.solids, self.sites, self.target_m, area).sees(
                points[outside]
            )
        return seen

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray, shapely.STRtree]:
        parts, site = shapely.get_parts(self.shadows, return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        joined = np.flatnonzero(np.diff(ring) == 0)
        edges = np.stack([corners[joined], corners[joined + 1]], axis=1)
        return (
            edges,
            site[part[ring[joined]]],
            shapely.STRtree(shapely.linestrings(edges) if len(edges) else []),
        )

    def visibility(self, triangles: np.ndarray) -> Visibility:
        edges, owner, tree = self._edges
        triangle, edge = tree.query(
            shapely.polygons(mesh.shrunk(triangles, mesh.SLIVER_M / 2)), "intersects"
        )
        crossed = np.zeros((len(triangles), len(self.sites)), dtype=bool)
        crossed[triangle, owner[edge]] = True
        seen, cut_along = (
            self.sees(mesh.incircles(triangles)[0]),
            np.full((len(triangles), 2, 2), np.nan),
        )
        longest_last = np.argsort(
            np.abs(np.diff(edges[edge], axis=1)).sum(axis=(1, 2)), kind="stable"
        )
        cut_along[triangle[longest_last]] = edges[edge[longest_last]]
        # Many edges can meet in one corner, where halving would never part them.
        is_large = (
            mesh.enclosing_circles(triangles)[1]
            > np.ptp(np.reshape(self.bounds, (2, 2)), axis=0).max() / 200
        )
        cut_along[is_large & (np.bincount(triangle, minlength=len(triangles)) > _FEW_EDGES)] = (
            np.nan
        )
        return Visibility(seen & ~crossed, seen | crossed, cut_along)


def _cast(solids: Solids, sites: np.ndarray, target_m: float, area: shapely.Geometry) -> Sight:
    area = shapely.box(*np.add(area.bounds, np.array([-1, -1, 1, 1]) * 1e-3))
    shadows = np.array([shadow(solids, site, target_m, area) for site in sites], dtype=object)
    shapely.prepare(shadows)
    return Sight(solids, sites, target_m, area.bounds, shadows)


@lru_cache(maxsize=2)
def _cached(solids: Solids, sites: bytes, target_m: float, bounds: tuple[float, ...]) -> Sight:
    return _cast(solids, np.frombuffer(sites).reshape(-1, 3), target_m, shapely.box(*bounds))


def make_sight(
    solids: Solids, sites: np.ndarray, target_m: float, region: shapely.Geometry
) -> Sight:
    return _cached(solids, sites.tobytes(), target_m, region.bounds)
