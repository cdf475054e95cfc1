"""The obstacles in the picture of `check`, drawn so that a misread height is easy to see.

They are coloured by the height of their tops. An endless obstacle, which has no top, has a colour
of its own. An obstacle that is off the ground, such as a bridge, is only a dashed outline.
"""

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.patches import Rectangle

from cranpos.presentation.plots.maps import axis_labels, polygon_patch
from cranpos.presentation.plots.style import PURPLE, VERMILION, add_colour_bar, add_legend_below
from cranpos.scenario import quantities
from cranpos.scenario.obstacles import ObstacleGeometry
from cranpos.scenario.schema import Scenario

_MARGIN = 0.1  # The view reaches beyond the sites and the region by this share of their width.
# The scale stops short of yellow, since a yellow wall would not show on grey.
_HEIGHT_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.8, 256)))
_ENDLESS_COLOUR = PURPLE  # It is unlike any colour of the scale.


def network_view(scenario: Scenario) -> shapely.Geometry:
    """Return the box around the sites and the region, with a margin."""
    corners = shapely.get_coordinates(quantities.region_outline(scenario))
    points = np.vstack([quantities.site_positions(scenario)[:, :2], corners])
    width_m = np.ptp(points, axis=0).max()
    margin_m = _MARGIN * width_m if width_m > 0 else 1.0
    low = points.min(axis=0) - margin_m
    high = points.max(axis=0) + margin_m
    return shapely.box(*low, *high)


def draw_heights(axes: Axes, obstacles: ObstacleGeometry, view: shapely.Geometry) -> None:
    """Draw the obstacles within the box `view`, and set the limits of the axes to that box."""
    clipped = shapely.intersection(obstacles.shapes, view)
    shapes, owners = shapely.get_parts(clipped, return_index=True)
    visible = np.flatnonzero(shapely.length(shapes) > 0)
    # The tallest are drawn last, as they would be seen from above.
    order = visible[np.argsort(obstacles.heights_m[owners[visible]], kind="stable")]
    shapes = shapes[order]
    tops_m = obstacles.heights_m[owners[order]]
    # An obstacle on the ground has its base at -inf, and one without a top has its top at +inf.
    is_raised = obstacles.bases_m[owners[order]] > -np.inf
    has_top = tops_m < np.inf

    height_scale = _height_scale(tops_m[has_top])
    colours = height_scale.to_rgba(np.where(has_top, tops_m, 0))
    is_endless = ~has_top & ~is_raised
    colours[is_endless] = to_rgba(_ENDLESS_COLOUR)
    if has_top.any():
        add_colour_bar(axes, height_scale, "top of the obstacle (m)")
    west, south, east, north = view.bounds
    axes.set(xlim=(west, east), ylim=(south, north))

    is_ordinary = has_top & ~is_raised
    _draw_shapes(axes, shapes[is_ordinary], colours[is_ordinary], as_outlines=False)
    # Each empty line stands for its kind of obstacle in the legend.
    if is_endless.any():
        _draw_shapes(axes, shapes[is_endless], colours[is_endless], as_outlines=False)
        axes.plot([], [], "-", color=_ENDLESS_COLOUR, linewidth=2, label="endless")
    if is_raised.any():
        _draw_shapes(axes, shapes[is_raised], colours[is_raised], as_outlines=True)
        axes.plot([], [], "--", color="#555555", linewidth=2, label="off the ground")


def _height_scale(tops_m: np.ndarray) -> ScalarMappable:
    """Return a colour scale that spans the ground and all of these heights."""
    lowest_m = tops_m.min(initial=0)
    highest_m = tops_m.max(initial=0)
    if highest_m == 0:
        highest_m = 1
    return ScalarMappable(Normalize(lowest_m, highest_m), _HEIGHT_COLOURS)


def _draw_shapes(axes: Axes, shapes: np.ndarray, colours: np.ndarray, as_outlines: bool) -> None:
    """Draw footprints and walls, each in its row of `colours`, which is `(shapes, 4)` in RGBA."""
    dashes = "--" if as_outlines else "-"
    is_footprint = shapely.area(shapes) > 0
    if is_footprint.any():
        patches = [polygon_patch(footprint) for footprint in shapes[is_footprint]]
        footprints = PatchCollection(patches, linestyle=dashes, zorder=2)
        if as_outlines:
            footprints.set(facecolor="none", edgecolor=colours[is_footprint], linewidth=1.5)
        else:
            footprints.set(facecolor=colours[is_footprint], edgecolor="black", linewidth=0.3)
        axes.add_collection(footprints)
    is_wall = ~is_footprint
    if is_wall.any():
        lines = [shapely.get_coordinates(wall) for wall in shapes[is_wall]]
        axes.add_collection(
            LineCollection(lines, colors=colours[is_wall], linestyle=dashes, linewidth=2, zorder=2)
        )


def draw_all_obstacles(
    axes: Axes, scenario: Scenario, obstacles: ObstacleGeometry, view: shapely.Geometry
) -> None:
    """Draw every obstacle as a dot, and show where the box `view` lies among them."""
    centroids = shapely.get_coordinates(shapely.centroid(obstacles.shapes))
    count = len(centroids)
    dot_size = 8 if count < 100 else 2
    axes.plot(*centroids.T, ".", color="#555555", markersize=dot_size, label="obstacle")

    low, high = np.reshape(view.bounds, (2, 2))
    width_m, height_m = high - low
    centre = (low + high) / 2
    axes.add_patch(Rectangle(low, width_m, height_m, fill=False, edgecolor=VERMILION, zorder=3))
    axes.plot(*centre, "+", color=VERMILION, markersize=12, label="sites and region")

    x_label, y_label = axis_labels(scenario)
    title = f"All {count:,} obstacles" if count > 1 else "The obstacle"
    axes.set(xlabel=x_label, ylabel=y_label, title=title)
    axes.set_aspect("equal", "datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)
    add_legend_below(axes, 2)
