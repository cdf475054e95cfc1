"""The shapes of a fix's map, in its scenario's flat frame. The picture, the report and the GeoJSON all draw these."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import shapely
from contourpy import contour_generator

from cranpos.output import length
from cranpos.recordings.fix import Fix, Place
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import GEODESIC_RANGE_M, to_degrees, to_metres

# Up to four sites, every pair is drawn. More would be a tangle.
_ALL_PAIRS, _MOST_PAIRS, _MOST_ASIDE = 4, 6, 2
_CORNERS = 120  # Of an ellipse.
# Grid lines across the map, and on each side of the fix, where they close in on it.
_EVEN, _NEAR = 100, 24
# A view over what it must show. An ellipse is cut off past so many times that.
_MARGIN, _WIDEST = 1.3, 6.0
_SMALL = 0.1  # Of a view's half width. Anything smaller gets a view of its own.


class View(NamedTuple):
    """A square, in metres. Distances along its edges count from `zero`."""

    title: str
    centre: np.ndarray
    half_m: float
    zero: tuple[float, float] = (0.0, 0.0)

    @property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower left, and the upper right."""
        return self.centre - self.half_m, self.centre + self.half_m

    @property
    def limits(self) -> list[list[float]]:
        """Of x, and of y."""
        return np.transpose(self.corners).tolist()


class Hyperbola(NamedTuple):
    """Where the range to the first site, less that to the second, is what was measured."""

    sites: tuple[int, int]  # in `Fix.sites`
    difference_m: float
    used: bool
    line: shapely.MultiLineString


def outline(fix: Fix, place: Place) -> shapely.Polygon:
    """A place's ellipse, whose axes are given on the ground and by true north."""
    (major, minor, bearing), turn = (
        place.ellipse,
        np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False),
    )
    if place.position_deg:  # A longer one would wrap around the globe.
        major, minor = min(major, GEODESIC_RANGE_M), min(minor, GEODESIC_RANGE_M)
    rim = (major * np.cos(turn) + 1j * minor * np.sin(turn)) * np.exp(1j * np.radians(90 - bearing))
    points = np.column_stack([rim.real, rim.imag])
    if place.position_deg and (origin := fix.scenario.sites.origin_deg):
        return shapely.Polygon(
            to_metres(to_degrees(points, place.position_deg), origin, "the ellipse", "", np.inf)
        )
    return shapely.Polygon(points + place.position_m)


def stated_region(fix: Fix) -> shapely.Geometry | None:
    region = fix.scenario.region
    return quantities.outline(fix.scenario) if region.polygon_m or region.parts_m else None


def _around(title: str, points: np.ndarray) -> View:
    low, high = points.min(axis=0), points.max(axis=0)
    return View(title, (low + high) / 2, _MARGIN * float((high - low).max()) / 2)


def views(fix: Fix) -> list[View]:
    """Everything; the sites, if that leaves them in a huddle; and the ellipse, if it is too small to see."""
    points = np.vstack([fix.layout.sites[:, :2], [place.position_m for place in fix.places]])
    least, rim = (
        _around("", points),
        shapely.get_coordinates([outline(fix, place) for place in fix.places]),
    )
    rim = rim.clip(*least._replace(half_m=_WIDEST * least.half_m).corners)
    found = [whole := _around("The sites and the fix", np.vstack([points, rim]))]
    if (sites := _around("The sites", fix.layout.sites[:, :2])).half_m < 2 * _SMALL * whole.half_m:
        found.append(sites)
    if fix.ellipse.major_m < _SMALL * whole.half_m:
        title = f"Close-up: semi-axes of {length(fix.ellipse.major_m, 2)} and {length(fix.ellipse.minor_m, 2)}"
        found.append(
            View(
                title, np.array(fix.position_m), max(2 * fix.ellipse.major_m, 0.01), fix.position_m
            )
        )
    return found


def _pairs(fix: Fix) -> list[tuple[int, int]]:
    """Among many sites, each is paired with the one whose range is best known."""
    heard = [j for j, site in enumerate(fix.sites) if site.residual_m is not None]
    best, *others = sorted(
        (j for j in heard if fix.sites[j].used), key=lambda j: fix.sites[j].error_m or 0
    )
    aside = [(j, best) for j in heard if not fix.sites[j].used][:_MOST_ASIDE]
    if len(others) < _ALL_PAIRS:
        return [*combinations(sorted([best, *others]), 2), *aside]
    return [*((j, best) for j in sorted(others[:_MOST_PAIRS])), *aside]


def hyperbolas(fix: Fix) -> list[Hyperbola]:
    """Contours, since on the globe or with raised sites they are no conics. Each is true near the fix at any zoom."""
    view, pairs = views(fix)[0], _pairs(fix)
    near = np.geomspace(
        np.clip(fix.ellipse.minor_m, 1e-3, view.half_m / 10), view.half_m / 5, _NEAR
    )
    closing = np.add.outer([*-near, *near], fix.position_m).clip(*view.corners)
    x, y = map(np.unique, np.vstack([np.linspace(*view.corners, _EVEN), closing]).T)
    sites = sorted({site for pair in pairs for site in pair})
    layout = fix.layout.only(np.array(sites))
    measured = layout.sightlines(np.array(fix.position_m)).distance + [
        fix.sites[j].residual_m or 0 for j in sites
    ]
    distance, found = layout.sightlines(np.stack(np.meshgrid(x, y), axis=-1)).distance, []
    for pair in pairs:
        a, b = map(sites.index, pair)
        difference = float(measured[a] - measured[b])
        lines: Any = contour_generator(
            x, y, distance[..., a] - distance[..., b], line_type="Separate"
        ).lines(difference)
        # A difference beyond the baseline has none.
        if lines := [line for line in lines if len(line) > 1]:
            found.append(
                Hyperbola(pair, difference, fix.sites[pair[0]].used, shapely.MultiLineString(lines))
            )
    return found
