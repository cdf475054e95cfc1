"""Obstacles as they were read: coloured by height, with the endless and the raised ones set apart."""

from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Rectangle
from shapely.plotting import patch_from_polygon

from cranpos.presentation.plots.maps import axis_labels
from cranpos.presentation.plots.style import COLOURS, colour_bar, legend_below
from cranpos.scenario import quantities
from cranpos.scenario.obstacles import Solids
from cranpos.scenario.schema import Scenario

_MARGIN = 0.1  # Around the sites and the region, as a share of their width.
# A yellow wall would not show on grey.
_SCALE = ListedColormap(colormaps["viridis"](np.linspace(0, 0.8, 256)))
_ENDLESS = COLOURS[3]  # Unlike any colour of the scale.


def view_of(scenario: Scenario) -> shapely.Geometry:
    """The box around the sites and the region."""
    corners = shapely.get_coordinates(quantities.outline(scenario))
    points = np.vstack([quantities.site_positions(scenario)[:, :2], corners])
    margin = _MARGIN * np.ptp(points, axis=0).max() or 1.0
    return shapely.box(*points.min(axis=0) - margin, *points.max(axis=0) + margin)


def draw_heights(axes: Any, found: Solids, view: shapely.Geometry) -> None:
    shapes, owner = shapely.get_parts(shapely.intersection(found.shapes, view), return_index=True)
    drawn = np.flatnonzero(shapely.length(shapes) > 0)
    drawn = drawn[np.argsort(found.heights_m[owner[drawn]], kind="stable")]  # As seen from above.
    shapes, tops, is_raised = (
        shapes[drawn],
        found.heights_m[owner[drawn]],
        found.bases_m[owner[drawn]] > -np.inf,
    )
    known, is_area = tops < np.inf, shapely.area(shapes) > 0
    scale = ScalarMappable(
        Normalize(tops[known].min(initial=0), tops[known].max(initial=0) or 1), _SCALE
    )
    colours = scale.to_rgba(np.where(known, tops, 0))
    if known.any():
        colour_bar(axes, scale, "top of the obstacle (m)")
    axes.set(xlim=view.bounds[::2], ylim=view.bounds[1::2])
    groups = {"": known & ~is_raised, "endless": ~known & ~is_raised, "off the ground": is_raised}
    for name, among in groups.items():
        areas, walls = among & is_area, among & ~is_area
        area_colour, wall_colour = (
            (_ENDLESS, _ENDLESS) if name == "endless" else (colours[areas], colours[walls])
        )
        fill: dict[str, Any] = {"facecolor": area_colour, "edgecolor": "black", "linewidth": 0.3}
        dashes = "-"
        if name == "off the ground":
            fill, dashes = {"facecolor": "none", "edgecolor": area_colour, "linewidth": 1.5}, "--"
        patches = [patch_from_polygon(area) for area in shapely.orient_polygons(shapes[areas])]
        lines = [shapely.get_coordinates(wall) for wall in shapes[walls]]
        if patches:
            axes.add_collection(PatchCollection(patches, linestyle=dashes, zorder=2, **fill))
        if lines:
            axes.add_collection(
                LineCollection(lines, colors=wall_colour, linestyle=dashes, linewidth=2, zorder=2)
            )
        if name and among.any():
            axes.plot(
                [],
                [],
                dashes,
                color=_ENDLESS if name == "endless" else "#555555",
                linewidth=2,
                label=name,
            )


def draw_extent(axes: Any, scenario: Scenario, found: Solids, view: shapely.Geometry) -> None:
    """Every obstacle as a dot, and where the first panel lies among them."""
    places, (low, high) = (
        shapely.get_coordinates(shapely.centroid(found.shapes)),
        np.reshape(view.bounds, (2, 2)),
    )
    axes.plot(
        *places.T, ".", color="#555555", markersize=8 if len(places) < 100 else 2, label="obstacle"
    )
    axes.add_patch(Rectangle(low, *(high - low), fill=False, edgecolor=COLOURS[1], zorder=3))
    axes.plot(*(low + high) / 2, "+", color=COLOURS[1], markersize=12, label="sites and region")
    x, y = axis_labels(scenario)
    axes.set(
        xlabel=x,
        ylabel=y,
        title=f"All {len(places):,} obstacles" if len(places) > 1 else "The obstacle",
    )
    axes.set_aspect("equal", "datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)
    legend_below(axes, 2)
