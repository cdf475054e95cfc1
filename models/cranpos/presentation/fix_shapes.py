"""The shapes on the map of a fix, which its picture, its page and its GeoJSON all draw.

The shapes are in metres, in the flat frame of the fix's scenario. A place is a position that fits
the recordings: the first of `Fix.places` is the fix itself, and any others are its rivals.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import shapely
from contourpy import contour_generator

from cranpos.output import format_length
from cranpos.recordings.fix import Fix, Place
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import GEODESIC_RANGE_M, to_degrees, to_metres

_ELLIPSE_CORNERS = 120

# A view is this much wider than what it must show.
_VIEW_MARGIN = 1.3
# A large ellipse widens the overview by at most about this factor, and is cut off beyond that.
_MAX_WIDENING = 6.0
# The sites get a view of their own if its width would be under this share of the overview's.
_SMALL_SITES = 0.2
# The ellipse gets a close-up if its length is under this share of the overview's width.
_SMALL_ELLIPSE = 0.1
_MIN_CLOSE_UP_M = 0.01  # This is the smallest half width of the close-up.

# The next three constants limit the number of hyperbolas, since more could not be told apart.
_MAX_SITES_FOR_ALL_PAIRS = 4
_MAX_USED_PAIRS = 6
_MAX_UNUSED_PAIRS = 2

# Hyperbolas are traced on a grid, which has this many evenly spaced lines along each axis.
_EVEN_GRID_LINES = 100
# The grid has this many more lines on each side of the fix, in a geometric progression.
_NEAR_GRID_LINES = 24
# The nearest of those lines is at least this far from the fix, even for an ellipse of no width.
_MIN_GRID_STEP_M = 1e-3


class View(NamedTuple):
    """A square part of the map."""

    title: str
    centre_m: np.ndarray
    half_width_m: float
    zero_m: tuple[float, float] = (0.0, 0.0)  # the point that distances on its edges count from

    @property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower left corner, and the upper right."""
        return self.centre_m - self.half_width_m, self.centre_m + self.half_width_m

    @property
    def x_limits(self) -> tuple[float, float]:
        low, high = self.corners
        return float(low[0]), float(high[0])

    @property
    def y_limits(self) -> tuple[float, float]:
        low, high = self.corners
        return float(low[1]), float(high[1])


class Hyperbola(NamedTuple):
    """The points whose range to the first site, minus that to the second, is `difference_m`."""

    sites: tuple[int, int]  # indices into `Fix.sites`
    difference_m: float
    used: bool  # whether both sites went into the fix
    line: shapely.MultiLineString


def ellipse_outline(fix: Fix, place: Place) -> shapely.Polygon:
    """Return the 95% ellipse of one of `fix.places`.

    For geographic sites, the axes are lengths on the ground and the bearing is from true north. So
    the ellipse is drawn in a frame centred on the place, and projected into the scenario's frame.
    """
    major_m, minor_m, bearing_deg = place.ellipse
    if place.position_deg:  # A longer axis would wrap around the globe.
        major_m = min(major_m, GEODESIC_RANGE_M)
        minor_m = min(minor_m, GEODESIC_RANGE_M)
    # Points are complex numbers here, x + iy, so that multiplying by exp(i angle) rotates them.
    angle = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)
    along_x = major_m * np.cos(angle) + 1j * minor_m * np.sin(angle)
    rotated = along_x * np.exp(1j * np.radians(90 - bearing_deg))
    offsets_m = np.column_stack([rotated.real, rotated.imag])

    origin = fix.scenario.sites.origin_deg
    if place.position_deg and origin:
        degrees = to_degrees(offsets_m, place.position_deg)
        outline_m = to_metres(degrees, origin, "the ellipse", "", np.inf)  # No range is too far.
        return shapely.Polygon(outline_m)
    return shapely.Polygon(offsets_m + place.position_m)


def stated_region(fix: Fix) -> shapely.Geometry | None:
    """Return the outline of the region, or None if the user gave none."""
    region = fix.scenario.region
    if region.polygon_m or region.parts_m:
        return quantities.region_outline(fix.scenario)
    return None


def choose_views(fix: Fix) -> list[View]:
    """Return an overview, and then views of the sites and of the ellipse if they are small."""
    overview = _overview(fix)
    views = [overview]
    sites_view = _view_around("The sites", fix.layout.sites[:, :2])
    if sites_view.half_width_m < _SMALL_SITES * overview.half_width_m:
        views.append(sites_view)
    if fix.ellipse.major_m < _SMALL_ELLIPSE * overview.half_width_m:
        views.append(_close_up(fix))
    return views


def _overview(fix: Fix) -> View:
    """Return the view of the sites, the places and their ellipses."""
    places_m = [place.position_m for place in fix.places]
    points_m = np.vstack([fix.layout.sites[:, :2], places_m])
    tightest = _view_around("", points_m)
    widest = tightest._replace(half_width_m=_MAX_WIDENING * tightest.half_width_m)
    ellipses = [ellipse_outline(fix, place) for place in fix.places]
    outline_points_m = shapely.get_coordinates(ellipses).clip(*widest.corners)
    return _view_around("The sites and the fix", np.vstack([points_m, outline_points_m]))


def _view_around(title: str, points_m: np.ndarray) -> View:
    low = points_m.min(axis=0)
    high = points_m.max(axis=0)
    width_m = _VIEW_MARGIN * float((high - low).max())
    return View(title=title, centre_m=(low + high) / 2, half_width_m=width_m / 2)


def _close_up(fix: Fix) -> View:
    major = format_length(fix.ellipse.major_m, 2)
    minor = format_length(fix.ellipse.minor_m, 2)
    return View(
        title=f"Close-up: semi-axes of {major} and {minor}",
        centre_m=np.array(fix.position_m),
        half_width_m=max(2 * fix.ellipse.major_m, _MIN_CLOSE_UP_M),
        zero_m=fix.position_m,
    )


def measured_hyperbolas(fix: Fix) -> list[Hyperbola]:
    """Return the hyperbolas of a few pairs of sites, across the overview.

    They are traced as contours, since on the globe or with raised sites they are not conics.
    """
    pairs = _pairs_to_draw(fix)
    sites = sorted({site for pair in pairs for site in pair})
    layout = fix.layout.select_sites(np.array(sites))
    residuals_m = [fix.sites[site].residual_m or 0 for site in sites]
    # A residual is the measured range minus the range to the fix.
    measured_m = layout.sightlines(np.array(fix.position_m)).distance_m + residuals_m
    x, y = _contour_grid(fix)
    grid_points = np.stack(np.meshgrid(x, y), axis=-1)
    ranges_m = layout.sightlines(grid_points).distance_m  # (y, x, sites)

    hyperbolas = []
    for pair in pairs:
        first = sites.index(pair[0])
        second = sites.index(pair[1])
        difference_m = float(measured_m[first] - measured_m[second])
        differences_m = ranges_m[..., first] - ranges_m[..., second]
        contours = contour_generator(x, y, differences_m, line_type="Separate")
        branches = [line for line in contours.lines(difference_m) if len(line) > 1]
        if not branches:  # A difference that exceeds the baseline has no hyperbola.
            continue
        hyperbola = Hyperbola(
            sites=pair,
            difference_m=difference_m,
            used=fix.sites[pair[0]].used,
            line=shapely.MultiLineString(branches),
        )
        hyperbolas.append(hyperbola)
    return hyperbolas


def _pairs_to_draw(fix: Fix) -> list[tuple[int, int]]:
    """Return pairs of indices into `fix.sites`. The second site of a pair is always a used one.

    If few sites were used, all their pairs are drawn. Otherwise the used sites with the smallest
    range errors are each paired with the anchor, which has the smallest of all. A site that was set
    aside is always paired with the anchor.
    """
    heard = [index for index, site in enumerate(fix.sites) if site.residual_m is not None]
    used = [index for index in heard if fix.sites[index].used]
    unused = [index for index in heard if not fix.sites[index].used]
    anchor, *others = sorted(used, key=lambda index: fix.sites[index].error_m or 0)
    if len(used) <= _MAX_SITES_FOR_ALL_PAIRS:
        used_pairs = list(combinations(used, 2))
    else:
        used_pairs = [(index, anchor) for index in sorted(others[:_MAX_USED_PAIRS])]
    unused_pairs = [(index, anchor) for index in unused[:_MAX_UNUSED_PAIRS]]
    return used_pairs + unused_pairs


def _contour_grid(fix: Fix) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and the y of the grid's lines, in metres.

    The lines are denser near the fix, so that a hyperbola is also accurate in the close-up.
    """
    view = _overview(fix)
    low, high = view.corners
    even_lines = np.linspace(low, high, _EVEN_GRID_LINES)  # (lines, 2)
    nearest_m = np.clip(fix.ellipse.minor_m, _MIN_GRID_STEP_M, view.half_width_m / 10)
    distances_m = np.geomspace(nearest_m, view.half_width_m / 5, _NEAR_GRID_LINES)
    offsets_m = np.concatenate([-distances_m, distances_m])
    near_lines = (offsets_m[:, None] + fix.position_m).clip(low, high)
    lines = np.vstack([even_lines, near_lines])
    return np.unique(lines[:, 0]), np.unique(lines[:, 1])
