"""Where the sites and the region lie, and the distance, direction and gain from a site to a point.

The region is where the target can be, except in the keep-out discs around the sites. The assessed
area is the part of the region over which errors are counted. It is smaller than the region if, for
example, obstacles leave places where too few sites are in sight.

A site's curve gives its Fisher information about range as a factor, the level, times a shape that
depends on the path gain. See `physics/curves.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
import shapely

from cranpos.errors import InputError, SolveError
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry import geodesics, mesh
from cranpos.physics.geometry.sight import Sight, Visibility, make_sight
from cranpos.physics.units import SPEED_OF_LIGHT, from_db
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import FLAT_RANGE_M, Origin
from cranpos.scenario.obstacles import obstacle_geometry, region_shape
from cranpos.scenario.schema import Scenario

# A target is taken to be at least a nanometre from a site, so that its direction is defined.
MIN_SQUARED_DISTANCE_M2 = 1e-18

# In spite of rounding, a point on the region's border must count as inside the region.
_BORDER_TOLERANCE_M = 1e-6
# In spite of rounding, a point on the rim of a keep-out disc must count as outside the disc.
_DISC_SHRINKAGE = 1 - 1e-12
# If this many rounds of random points do not give enough, the keep-out discs cover all but about a
# thousandth of the region.
_MAX_SAMPLING_ROUNDS = 1000

# A region counts as a line if its area over its squared perimeter is at most this.
_MIN_AREA_RATIO = 1e-12
# Sites count as collinear if their spread across their line over that along it is at most this.
_MIN_SPREAD_RATIO = 1e-7
# A line touches the region if it is nearer than this fraction of its own length.
_TOUCHING_FRACTION = 1e-9


class Sightlines(NamedTuple):
    """The straight lines from sites to points. Every array is `(..., sites)`."""

    # The horizontal components of the unit vector in 3-D.
    ex: np.ndarray
    ey: np.ndarray
    distance_m: np.ndarray  # m, in 3-D


@dataclass(frozen=True, eq=False)
class Layout:
    """The sites, the region, and the propagation between them.

    Attributes
    ----------
    sites
        `(sites, 3)`, m: the sites' positions, with heights relative to the target's.
    region
        The polygon in which the target lies.
    keep_out_m
        The least distance in 3-D between the target and a site.
    keep_out_discs
        `(discs, 3)`, m: x, y and radius of each disc that this distance takes from the region.
    path_loss_exponent
        The path loss exponent, of power.
    gain_at_1m
        The path gain at a distance of 1 m, as a power ratio.
    unknown_clock
        True for time difference of arrival (TDoA), and False for time of arrival.
    sync_error_m
        Each site's RMS timing error, times the speed of light.
    sight
        The shadows of the obstacles, or None if there are no obstacles.
    assessed_triangles
        `(triangles, 3, 2)`, m: the assessed area, or None if it is the whole region.
    origin
        The longitude and latitude of the flat frame's origin, if sight lines are to follow
        geodesics. Only a sampled worst case allows for geodesics.
    """

    sites: np.ndarray
    region: shapely.Geometry
    keep_out_m: float
    keep_out_discs: np.ndarray
    path_loss_exponent: float
    gain_at_1m: float
    unknown_clock: bool
    sync_error_m: float
    sight: Sight | None = None
    assessed_triangles: np.ndarray | None = None
    origin: Origin | None = None

    @property
    def has_obstacles(self) -> bool:
        return self.sight is not None

    def select_sites(self, which: np.ndarray) -> "Layout":
        """Return the same region with only the sites that a mask or indices select."""
        sight = self.sight.select_sites(which) if self.sight else None
        return replace(self, sites=self.sites[which], sight=sight)

    def with_assessed_area(self, triangles: np.ndarray | None) -> "Layout":
        """Return the layout with these triangles as its assessed area.

        None stands for the whole region. Among obstacles, slivers are dropped.
        """
        if triangles is not None:
            triangles = self.without_slivers(triangles)
        return replace(self, assessed_triangles=triangles)

    @property
    def sites_needed(self) -> int:
        """The number of sites that must see a target to locate it without ambiguity."""
        return 4 if self.unknown_clock else 3

    # Gains and weights

    def gain(self, distance_m: np.ndarray) -> np.ndarray:
        """Return the path gain at each distance, as a power ratio. It is 0 at infinity."""
        if self.path_loss_exponent == 0:  # Infinity to the power 0 would give a blocked link gain.
            is_finite = distance_m < np.inf
            return self.gain_at_1m * is_finite
        return self.gain_at_1m * distance_m**-self.path_loss_exponent

    @property
    def min_gain(self) -> float:
        """A lower bound on the path gain from any site to any point of the region."""
        lower_left, upper_right = np.reshape(self.region.bounds, (2, 2))
        site_xy = self.sites[:, :2]
        to_far_corner = np.maximum(np.abs(site_xy - lower_left), np.abs(site_xy - upper_right))
        horizontal_m = np.hypot(to_far_corner[:, 0], to_far_corner[:, 1])
        return float(self.gain(np.hypot(horizontal_m, self.sites[:, 2]).max()))

    def add_timing_error(self, information: np.ndarray) -> np.ndarray:
        """Reduce a site's information about range, in 1/m^2, by its timing error."""
        if not self.sync_error_m:
            return information
        return information / (1 + information * self.sync_error_m**2)

    def weight(self, distance_m: np.ndarray, curves: InformationCurves) -> np.ndarray:
        """Return the inverse variance of each site's range, in 1/m^2, with its timing error.

        `distance_m` and the result are `(..., sites)`.
        """
        return self.add_timing_error(curves.information_at(self.gain(distance_m)))

    def weight_slope(self, distance_m: np.ndarray, curves: InformationCurves) -> np.ndarray:
        """Return the derivative of `weight` by each curve's level, in which it is concave."""
        shape = curves.shape_at(self.gain(distance_m))
        return shape / (1 + shape * curves.level * self.sync_error_m**2) ** 2

    # Sight lines

    def sightlines(self, points: np.ndarray, sites: np.ndarray | None = None) -> Sightlines:
        """Return the lines from the sites to `points`, `(..., 2)`, in metres, ignoring obstacles.

        `sites`, `(..., count, 3)`, gives other positions in place of all of the layout's sites.
        """
        if sites is None:
            sites = self.sites
        dx = points[..., :1] - sites[..., 0]
        dy = points[..., 1:] - sites[..., 1]
        if self.origin and dx.size:
            dx, dy = geodesics.offsets(sites[..., :2], points[..., None, :], self.origin)
        squared_height = np.maximum(sites[..., 2] ** 2, MIN_SQUARED_DISTANCE_M2)
        distance_m = np.sqrt(dx * dx + dy * dy + squared_height)
        return Sightlines(ex=dx / distance_m, ey=dy / distance_m, distance_m=distance_m)

    def obstructed_sightlines(self, points: np.ndarray) -> Sightlines:
        """Return `sightlines` in which a blocked line is infinitely long, and so has no gain."""
        lines = self.sightlines(points)
        if self.sight is not None:
            lines.distance_m[~self.sight.sees(points)] = np.inf
        return lines

    def visibility(self, triangles: np.ndarray) -> Visibility:
        """Return which sites have a line of sight to which triangles."""
        if self.sight is not None:
            return self.sight.visibility(triangles)
        return Visibility.unobstructed(len(triangles), len(self.sites))

    # The region and its assessed area

    @cached_property
    def triangles(self) -> np.ndarray:
        """An exact triangulation of the assessed area, `(triangles, 3, 2)`, in metres."""
        if self.assessed_triangles is not None:
            return self.assessed_triangles
        polygons = shapely.get_parts(shapely.constrained_delaunay_triangles(self.region))
        closed_rings = shapely.get_coordinates(polygons).reshape(-1, 4, 2)
        return closed_rings[:, :3]

    @property
    def corners(self) -> np.ndarray:
        """The distinct corners of `triangles`, `(points, 2)`, in metres.

        Among obstacles they are moved slightly inward, so that none lies on a shadow's edge.
        """
        triangles = self.triangles
        if self.has_obstacles:
            triangles = mesh.inset(triangles, mesh.SLIVER_M)
        return np.unique(triangles.reshape(-1, 2), axis=0)

    def without_slivers(self, triangles: np.ndarray) -> np.ndarray:
        """Drop the triangles that are too thin for their visibility to be known.

        The test of visibility ignores a thin rim of each triangle. Without obstacles all are kept.
        """
        if not self.has_obstacles:
            return triangles
        return triangles[mesh.is_thicker_than_sliver(triangles)]

    def is_kept_out(self, corners: np.ndarray) -> np.ndarray:
        """Return whether each shape lies wholly inside one keep-out disc, `(shapes,)`.

        `corners` is `(shapes, corners, 2)`. A point is a shape that has one corner.
        """
        is_kept_out = np.zeros(len(corners), dtype=bool)
        if len(self.keep_out_discs):
            # These are the pairs of a shape and a disc whose bounding box holds its first corner.
            shape, disc = self._disc_tree.query(shapely.points(corners[:, 0]))
            offsets = corners[shape] - self.keep_out_discs[disc, None, :2]
            farthest_m = np.hypot(offsets[..., 0], offsets[..., 1]).max(axis=1, initial=0)
            is_inside_disc = farthest_m < self.keep_out_discs[disc, 2] * _DISC_SHRINKAGE
            is_kept_out[shape[is_inside_disc]] = True
        return is_kept_out

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Return whether the target can be at each of `points`, `(points, 2)`."""
        in_region = shapely.dwithin(self.region, shapely.points(points), _BORDER_TOLERANCE_M)
        return in_region & ~self.is_kept_out(points[:, None])

    def is_assessed(self, points: np.ndarray) -> np.ndarray:
        """Return whether each of `points`, `(points, 2)`, is allowed and in the assessed area."""
        if self.assessed_triangles is None:
            return self.allows(points)
        points_in_a_triangle, _ = self._triangle_tree.query(shapely.points(points), "intersects")
        in_area = np.isin(np.arange(len(points)), points_in_a_triangle)
        return in_area & ~self.is_kept_out(points[:, None])

    def random_points(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw `count` points uniformly from the assessed area, outside the keep-out discs.

        The result is `(count, 2)`, in metres. Raises InputError if the discs leave next to nothing.
        """
        first_corner = self.triangles[:, 0]
        sides = self.triangles[:, 1:] - self.triangles[:, :1]
        area = mesh.areas(self.triangles)
        points = np.empty((0, 2))
        for _ in range(_MAX_SAMPLING_ROUNDS):
            chosen = random.choice(len(area), count, p=area / area.sum())
            # A point of the parallelogram on two sides is reflected if it is outside the triangle.
            fractions = random.random((count, 2))
            is_outside = fractions.sum(axis=1, keepdims=True) > 1
            fractions = np.where(is_outside, 1 - fractions, fractions)
            drawn = first_corner[chosen] + np.einsum("pi,pij->pj", fractions, sides[chosen])
            points = np.vstack([points, drawn[~self.is_kept_out(drawn[:, None])]])
            if len(points) >= count:
                return points[:count]
        raise self.empty_region_error()

    def empty_region_error(self) -> InputError:
        """Return the error to raise if the keep-out discs cover the whole region."""
        return InputError(
            f"region.keep_out_m is {self.keep_out_m:g}, which leaves nothing of the region. "
            "Lower it."
        )

    @cached_property
    def _triangle_tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.triangles))

    @cached_property
    def _disc_tree(self) -> shapely.STRtree:
        x, y, radius = self.keep_out_discs.T
        return shapely.STRtree(shapely.box(x - radius, y - radius, x + radius, y + radius))


def make_layout(scenario: Scenario) -> Layout:
    """Return the scenario's layout. Raises SolveError if it has too few sites, or no area."""
    target_height_m = scenario.region.height_m
    sites = quantities.site_positions(scenario) - (0, 0, target_height_m)
    if len(sites) < 3:
        raise SolveError(f"locating needs at least three sites, and the scenario has {len(sites)}")
    region = region_shape(scenario)
    if region.area <= _MIN_AREA_RATIO * region.length**2:
        raise SolveError(
            "the sites lie on one line, so they enclose no region and cannot locate on that line"
        )
    shapely.prepare(region)

    obstacles = obstacle_geometry(scenario)
    sight = make_sight(obstacles, sites, target_height_m, region) if obstacles else None
    # The proof of the worst case for a known waveform assumes straight sight lines.
    follows_geodesics = not scenario.signal.known and _is_too_wide_to_be_flat(sites, region)
    channel = scenario.channel
    return Layout(
        sites=sites,
        region=region,
        keep_out_m=scenario.region.keep_out_m,
        keep_out_discs=_keep_out_discs(sites, region, scenario.region.keep_out_m),
        path_loss_exponent=channel.path_loss_exponent,
        gain_at_1m=float(from_db(-channel.loss_at_1m_db)),
        unknown_clock=channel.clock == "unknown" or not scenario.signal.known,
        sync_error_m=channel.sync_error_ns * 1e-9 * SPEED_OF_LIGHT,
        sight=sight,
        origin=scenario.sites.origin_deg if follows_geodesics else None,
    )


def _keep_out_discs(sites: np.ndarray, region: shapely.Geometry, keep_out_m: float) -> np.ndarray:
    """Return the discs in which the spheres around the sites cut the region, `(discs, 3)`."""
    radius_m = np.sqrt(np.maximum(keep_out_m**2 - sites[:, 2] ** 2, 0))
    cuts_region = (radius_m > 0) & shapely.dwithin(region, shapely.points(sites[:, :2]), radius_m)
    return np.column_stack([sites[:, :2], radius_m])[cuts_region]


def _is_too_wide_to_be_flat(sites: np.ndarray, region: shapely.Geometry) -> bool:
    points = np.vstack([sites[:, :2], shapely.get_coordinates(region)])
    return bool(np.hypot(points[:, 0], points[:, 1]).max() > FLAT_RANGE_M)


def peak_gain(scenario: Scenario, layout: Layout) -> np.ndarray:
    """Return each site's largest path gain, `(sites,)`, which its link must be able to carry.

    It is the gain at the nearest point of the region, or of any circle that the scenario gives.
    This is the largest gain in the paper's rate constraint (7b).
    """
    site_points = shapely.points(layout.sites[:, :2])
    horizontal_m = shapely.distance(layout.region, site_points)
    cover = scenario.cover
    if cover.centers_m and cover.radius_m:
        to_centre_m = shapely.distance(shapely.multipoints(cover.centers_m), site_points)
        horizontal_m = np.clip(to_centre_m - cover.radius_m, 0, horizontal_m)
    nearest_m = np.hypot(horizontal_m, layout.sites[:, 2])
    return layout.gain(np.maximum(nearest_m, layout.keep_out_m))


def check_geometry(layout: Layout) -> None:
    """Raise SolveError if the sites plainly cannot locate a target in all of the region.

    Passing is no guarantee. The search for the worst case finds the subtler blind spots.
    """
    places = np.unique(layout.sites[:, :2], axis=0)
    if len(places) < 3:
        raise SolveError(
            "locating needs at least three sites with capacity, at different places, and there "
            f"are {len(places)}"
        )
    if layout.has_obstacles:
        return  # Among obstacles, a place that cannot be located is left out of the assessed area.

    # A line of this length, from any site, reaches beyond the region.
    points = np.vstack([places, np.reshape(layout.region.bounds, (2, 2))])
    line_length_m = 4 * np.abs(points - places.mean(axis=0)).max()
    if _lie_on_a_line_through(layout.region, places, line_length_m):
        raise SolveError(
            "the sites with capacity lie on one line through the region, and cannot locate a "
            "target on that line. Add a site off the line."
        )
    has_three_sites_in_plane = len(layout.sites) == 3 and not layout.sites[:, 2].any()
    if (
        layout.unknown_clock
        and has_three_sites_in_plane
        and _an_extended_baseline_meets_region(layout, places, line_length_m)
    ):
        raise SolveError(
            "with an unknown clock, three sites cannot locate a target that is in line with two "
            "of them and beyond both, and the region holds such points. Add a fourth site."
        )


def _lie_on_a_line_through(region: shapely.Geometry, places: np.ndarray, length_m: float) -> bool:
    centre = places.mean(axis=0)
    _, (spread_along, spread_across), axes = np.linalg.svd(places - centre, full_matrices=False)
    if spread_across > _MIN_SPREAD_RATIO * spread_along:
        return False
    line = shapely.LineString([centre - length_m * axes[0], centre + length_m * axes[0]])
    return bool(shapely.dwithin(region, line, _TOUCHING_FRACTION * length_m))


def _an_extended_baseline_meets_region(layout: Layout, places: np.ndarray, length_m: float) -> bool:
    """Return whether the line through two sites meets the region beyond either of them."""
    for place, other_place in permutations(places, 2):
        baseline = place - other_place
        direction = baseline / np.hypot(baseline[0], baseline[1])
        extension = shapely.LineString(place + np.outer([layout.keep_out_m, length_m], direction))
        if layout.region.intersects(extension):
            return True
    return False
