"""Where the sites and the region lie, and what each site sees of a point."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from cranpos.errors import InputError, SolveError
from cranpos.physics.curves import Curves
from cranpos.physics.geometry import geodesics, mesh
from cranpos.physics.geometry.sight import Sight, Visibility, make_sight
from cranpos.physics.links import SPEED_OF_LIGHT, from_db
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import FLAT_RANGE_M, Origin
from cranpos.scenario.obstacles import region_shape, solids
from cranpos.scenario.schema import Scenario


class Sightlines(NamedTuple):
    """From sites, along the last axis, to points."""

    ex: np.ndarray  # The horizontal part of the 3-D unit vector.
    ey: np.ndarray
    distance: np.ndarray  # m, in 3-D


@dataclass(frozen=True, eq=False)
class Layout:
    sites: np.ndarray  # (sites, 3), m, with heights relative to the target's
    region: shapely.Geometry
    keep_out_m: float
    keep_out: np.ndarray  # (discs, 3): x, y and radius of the discs that the target cannot enter
    exponent: float  # The path loss exponent, of power.
    gain_at_1m: float  # A power ratio.
    unknown_clock: bool  # True for TDoA, false for time of arrival.
    sync_error_m: float  # Each site's RMS timing error, times the speed of light.
    sight: Sight | None = None  # None without obstacles
    # (triangles, 3, 2): the part of the region that is assessed, if not all
    pieces: np.ndarray | None = None
    # With one, sight lines are geodesics. Only a sampled worst case allows for that.
    origin: Origin | None = None

    def only(self, which: np.ndarray) -> "Layout":
        """The same region, with only the sites that the mask or indices `which` select."""
        return replace(self, sites=self.sites[which], sight=self.sight and self.sight.only(which))

    def over(self, pieces: np.ndarray | None) -> "Layout":
        return replace(self, pieces=None if pieces is None else self.without_slivers(pieces))

    def without_slivers(self, triangles: np.ndarray) -> np.ndarray:
        """Visibility ignores a thin rim of each triangle, so it cannot be trusted for a triangle as thin as that."""
        return triangles[mesh.incircles(triangles)[1] > mesh.SLIVER_M] if self.sight else triangles

    @property
    def needed(self) -> int:
        """How many sites must see a target to locate it."""
        return 3 + self.unknown_clock

    def gain(self, distance: np.ndarray) -> np.ndarray:
        return self.gain_at_1m * (distance**-self.exponent if self.exponent else distance < np.inf)

    @property
    def least_gain(self) -> float:
        """A lower bound on the path gain from any site to any point of the region."""
        low, high = np.reshape(self.region.bounds, (2, 2))
        across = np.maximum(np.abs(self.sites[:, :2] - low), np.abs(self.sites[:, :2] - high))
        return float(self.gain(np.hypot(np.hypot(*across.T), self.sites[:, 2]).max()))

    def with_timing(self, information: np.ndarray) -> np.ndarray:
        """1/m^2: the inverse variance of a site's range, timing error included."""
        return (
            information / (1 + information * self.sync_error_m**2)
            if self.sync_error_m
            else information
        )

    def weight(self, distance: np.ndarray, curves: Curves) -> np.ndarray:
        """`(..., sites)`, 1/m^2: each site's Fisher information about range, at `distance`, `(..., sites)`, m."""
        return self.with_timing(curves.at(self.gain(distance)))

    def weight_slope(self, distance: np.ndarray, curves: Curves) -> np.ndarray:
        """The derivative of `weight` by each curve's level, in which it is concave."""
        shape = curves.shape_at(self.gain(distance))
        return shape / (1 + shape * curves.level * self.sync_error_m**2) ** 2

    def sightlines(self, points: np.ndarray, sites: np.ndarray | None = None) -> Sightlines:
        """Arrays `(..., sites)`, to `points`, `(..., 2)`, m, from all sites or from `sites`, `(..., count, 3)`."""
        sites = self.sites if sites is None else sites
        dx, dy = points[..., :1] - sites[..., 0], points[..., 1:] - sites[..., 1]
        if self.origin and dx.size:
            dx, dy = geodesics.offsets(sites[..., :2], points[..., None, :], self.origin)
        distance = np.sqrt(dx * dx + dy * dy + np.maximum(sites[..., 2] ** 2, 1e-18))
        return Sightlines(dx / distance, dy / distance, distance)

    def heard(self, points: np.ndarray) -> Sightlines:
        """As `sightlines`, but an NLOS link is infinitely long, and so carries no information."""
        lines = self.sightlines(points)
        if self.sight:
            lines.distance[~self.sight.sees(points)] = np.inf
        return lines

    def visibility(self, triangles: np.ndarray) -> Visibility:
        if self.sight:
            return self.sight.visibility(triangles)
        seen = np.broadcast_to(True, (len(triangles), len(self.sites)))
        return Visibility(seen, seen, np.broadcast_to(np.nan, (len(triangles), 2, 2)))

    @cached_property
    def _piece_tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.triangles))

    def counts(self, points: np.ndarray) -> np.ndarray:
        """Whether each of `points`, `(points, 2)`, is in the part of the region that is assessed."""
        if self.pieces is None:
            return self.allows(points)
        inside = np.isin(
            np.arange(len(points)), self._piece_tree.query(shapely.points(points), "intersects")[0]
        )
        return inside & ~self.kept_out(points[:, None])

    @property
    def corners(self) -> np.ndarray:
        """`(points, 2)`, m: the vertices of `triangles`. Among obstacles they are moved inward, off shadow edges."""
        triangles = mesh.shrunk(self.triangles, mesh.SLIVER_M) if self.sight else self.triangles
        return np.unique(triangles.reshape(-1, 2), axis=0)

    @cached_property
    def _disc_tree(self) -> shapely.STRtree:
        x, y, radius = self.keep_out.T
        return shapely.STRtree(shapely.box(x - radius, y - radius, x + radius, y + radius))

    def kept_out(self, corners: np.ndarray) -> np.ndarray:
        """Whether all corners of each shape, `(shapes, corners, 2)`, lie inside one keep-out disc."""
        inside = np.zeros(len(corners), dtype=bool)
        if len(self.keep_out):
            shape, disc = self._disc_tree.query(shapely.points(corners[:, 0]))
            offsets = corners[shape] - self.keep_out[disc, None, :2]
            reach = np.hypot(offsets[..., 0], offsets[..., 1]).max(axis=1, initial=0)
            inside[shape[reach < self.keep_out[disc, 2] * (1 - 1e-12)]] = True
        return inside

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Whether the target can be at each of `points`, `(points, 2)`."""
        return shapely.dwithin(self.region, shapely.points(points), 1e-6) & ~self.kept_out(
            points[:, None]
        )

    @cached_property
    def triangles(self) -> np.ndarray:
        """`(triangles, 3, 2)`, m: an exact triangulation of the region, or of the part that is assessed."""
        if self.pieces is not None:
            return self.pieces
        parts = shapely.get_parts(shapely.constrained_delaunay_triangles(self.region))
        return shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """`(count, 2)`: points drawn uniformly from `triangles`, where the target can be."""
        first, sides = self.triangles[:, 0], self.triangles[:, 1:] - self.triangles[:, :1]
        area, points = mesh.areas(self.triangles), np.empty((0, 2))
        for _ in range(1000):
            chosen = random.choice(len(area), count, p=area / area.sum())
            along = random.random((count, 2))
            along = np.where(along.sum(axis=1, keepdims=True) > 1, 1 - along, along)
            drawn = first[chosen] + np.einsum("pi,pij->pj", along, sides[chosen])
            points = np.vstack([points, drawn[~self.kept_out(drawn[:, None])]])
            if len(points) >= count:
                return points[:count]
        raise self.all_kept_out()

    def all_kept_out(self) -> InputError:
        return InputError(
            f"region.keep_out_m is {self.keep_out_m:g}, which leaves nothing of the region. Lower it."
        )


def make_layout(scenario: Scenario) -> Layout:
    sites = quantities.site_positions(scenario) - (0, 0, scenario.region.height_m)
    if len(sites) < 3:
        raise SolveError(f"locating needs at least three sites, and the scenario has {len(sites)}")
    region = region_shape(scenario)
    if region.area <= 1e-12 * region.length**2:
        raise SolveError(
            "the sites lie on one line, so they enclose no region and cannot locate on that line"
        )
    shapely.prepare(region)
    keep_out_m, channel = scenario.region.keep_out_m, scenario.channel
    radius = np.sqrt(np.maximum(keep_out_m**2 - sites[:, 2] ** 2, 0))
    intrudes = (radius > 0) & shapely.dwithin(region, shapely.points(sites[:, :2]), radius)
    is_wide = (
        np.hypot(*np.vstack([sites[:, :2], shapely.get_coordinates(region)]).T).max() > FLAT_RANGE_M
    )
    return Layout(
        sites=sites,
        region=region,
        keep_out_m=keep_out_m,
        keep_out=np.column_stack([sites[:, :2], radius])[intrudes],
        exponent=channel.path_loss_exponent,
        gain_at_1m=float(from_db(-channel.loss_at_1m_db)),
        unknown_clock=channel.clock == "unknown" or not scenario.signal.known,
        sync_error_m=channel.sync_error_ns * 1e-9 * SPEED_OF_LIGHT,
        sight=make_sight(found, sites, scenario.region.height_m, region)
        if (found := solids(scenario))
        else None,
        origin=scenario.sites.origin_deg if is_wide and not scenario.signal.known else None,
    )


def peak_gain(scenario: Scenario, layout: Layout) -> np.ndarray:
    """`(sites,)`: each site's path gain at the nearest point of the given circles and of the region."""
    places = shapely.points(layout.sites[:, :2])
    across = shapely.distance(layout.region, places)
    cover = scenario.cover
    if cover.centers_m and cover.radius_m:
        to_centre = shapely.distance(shapely.multipoints(cover.centers_m), places)
        across = np.clip(to_centre - cover.radius_m, 0, across)
    return layout.gain(np.maximum(np.hypot(across, layout.sites[:, 2]), layout.keep_out_m))


def check_geometry(layout: Layout) -> None:
    """Raise SolveError where it is plain that these sites cannot locate in all of the region."""
    places = np.unique(layout.sites[:, :2], axis=0)
    if len(places) < 3:
        raise SolveError(
            f"locating needs at least three sites with capacity, at different places, and there are {len(places)}"
        )
    if layout.sight:  # What cannot be located is then a blind area, and no failure.
        return
    centre = places.mean(axis=0)
    _, extent, axes = np.linalg.svd(places - centre, full_matrices=False)
    far = 4 * np.abs(np.vstack([places, np.reshape(layout.region.bounds, (2, 2))]) - centre).max()
    line = shapely.LineString([centre - far * axes[0], centre + far * axes[0]])
    if extent[1] <= 1e-7 * extent[0] and shapely.dwithin(layout.region, line, 1e-9 * far):
        raise SolveError(
            "the sites with capacity lie on one line through the region, and cannot locate a target on that "
            "line. Add a site off the line."
        )
    if layout.unknown_clock and len(layout.sites) == 3 and not layout.sites[:, 2].any():
        for a, b in ((0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1)):
            away = (places[a] - places[b]) / np.hypot(*(places[a] - places[b]))
            if layout.region.intersects(
                shapely.LineString(places[a] + np.outer([layout.keep_out_m, far], away))
            ):
                raise SolveError(
                    "with an unknown clock, three sites cannot locate a target that is in line with two of them "
                    "and beyond both, and the region holds such points. Add a fourth site."
                )
