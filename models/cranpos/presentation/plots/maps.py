"""The panels that show the region: the layout with its cover, the error, and the capacities.

A map is built in three steps: `draw_region`, then whatever it shows, and then `finish_map`. Its
legend lists the parts in the order in which they were drawn.

The *cover* is a set of circles that together contain the region. A *blind* part of the region is
one where obstacles leave too few sites in sight, or too poor a geometry, for a fix. A layout's
*assessed* area is the part that its worst case is taken over. That of `design.problem.layout`
leaves out the blind part. That of `design.area` also leaves out what a plan does not answer for
(`planned_area` in design/outages.py).
"""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection, PathCollection
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle, PathPatch
from shapely.plotting import patch_from_polygon

from cranpos.design.design import Design
from cranpos.output import format_length
from cranpos.physics.geometry.circles import Circles
from cranpos.physics.geometry.coverage import assessed_fraction, unassessed_area
from cranpos.physics.geometry.error import position_error
from cranpos.presentation.plots.labels import label_sites, mark_degrees
from cranpos.presentation.plots.style import (
    BLUE,
    VERMILION,
    add_colour_bar,
    add_legend_below,
    format_tick,
)
from cranpos.presentation.wording import plural
from cranpos.scenario import quantities
from cranpos.scenario.obstacles import obstacle_geometry, region_shape
from cranpos.scenario.schema import Scenario

# With this many cells along each side of the error map, a cell is about two pixels of the picture.
_ERROR_MAP_CELLS = 240
# For an unknown waveform, the error at one point is a sum of about bins * sites^2 terms. A map gets
# about this many terms in all, which trades its sharpness against the time to draw it.
_MAX_TERMS = 4e7
# However slow its points are, a map has at least this many cells along each side.
_MIN_CELLS = 60
# A map's short side is at least this share of its long side, to leave room for the text along it.
_MIN_ASPECT = 0.45
# The view of the error map reaches beyond the region by this share of the region's longer side.
_VIEW_MARGIN = 0.04
# Obstacles are drawn beyond the region by this share of the square root of its area.
_OBSTACLE_MARGIN = 0.04
# A plan for part of the region has larger errors outside that part. The colour scale shows them
# up to this multiple of its worst case.
_COLOUR_HEADROOM = 1.5
# Errors that span more than this ratio get a logarithmic colour scale.
_LOG_COLOUR_RATIO = 10
_REGION_STYLE: dict[str, Any] = {"facecolor": "#E8E8E8", "edgecolor": "black", "label": "region"}


def draw_layout(
    axes: Axes,
    scenario: Scenario,
    circles: Circles | None = None,
    candidates_m: np.ndarray | None = None,
    with_obstacles: bool = True,
) -> None:
    """Draw the region and the sites, with the circles of a cover and any candidate sites."""
    draw_region(axes, scenario, with_obstacles, **_REGION_STYLE)
    title = "Sites and region"
    if circles is not None:
        _draw_cover(axes, circles)
        count = len(circles.radius)
        title = f"Sites, region and a cover of {count:,} {plural('circle', count)}"
    draw_sites(axes, scenario, color=VERMILION)
    if candidates_m is not None and len(candidates_m):
        axes.plot(candidates_m[:, 0], candidates_m[:, 1], "+", color=BLUE, label="candidate")
    finish_map(axes, scenario, title)


def _draw_cover(axes: Axes, circles: Circles) -> None:
    patches = [
        Circle(centre, radius)
        for centre, radius in zip(circles.centre, circles.radius, strict=True)
    ]
    line_width = 1 if len(patches) < 50 else 0.25
    axes.add_collection(
        PatchCollection(patches, facecolor="none", edgecolor=BLUE, linewidth=line_width)
    )
    # An empty line stands for the circles in the legend.
    axes.plot([], [], color=BLUE, label="cover")


def draw_capacities(axes: Axes, design: Design) -> None:
    """Draw the sites, coloured by the capacities of their links."""
    draw_region(axes, design.scenario, **_REGION_STYLE)
    unit, per_bps_hz = design.rate_unit
    capacity = design.problem.capacity * per_bps_hz
    markers = draw_sites(axes, design.scenario, c=capacity[capacity > 0], cmap="cividis", vmin=0)
    markers.set_sizes(markers.get_sizes() * 2.5)
    add_colour_bar(axes, markers, f"capacity ({unit})")
    total = format_tick(capacity.sum(), 4)
    finish_map(axes, design.scenario, f"Capacities: {total} {unit} in all")


def draw_error(axes: Axes, design: Design) -> None:
    """Draw the error bound over the region, with its worst point and a plan's target."""
    layout = design.problem.layout
    low, high = np.reshape(layout.region.bounds, (2, 2))
    cells = error_map_cells(design, _ERROR_MAP_CELLS)
    x, y = np.meshgrid(np.linspace(low[0], high[0], cells), np.linspace(low[1], high[1], cells))
    error_m = _errors_on_grid(design, x, y, cell_diagonal_m=np.hypot(*(high - low)) / cells)
    smallest_m = np.nanmin(error_m)
    largest_m = np.nanmax(error_m)

    norm = LogNorm() if largest_m > _LOG_COLOUR_RATIO * smallest_m else None
    extent = (low[0], high[0], low[1], high[1])
    image = axes.imshow(error_m, origin="lower", extent=extent, norm=norm)
    outline = draw_region(axes, design.scenario, facecolor="none", edgecolor="black")
    image.set_clip_path(outline)
    add_colour_bar(axes, image, "error bound (m)")
    draw_uncovered_areas(axes, design)

    target_m = design.plan.target_m if design.plan else None
    if target_m and smallest_m < target_m < largest_m:
        axes.contour(x, y, error_m, [target_m], colors=VERMILION)
        axes.plot([], [], color=VERMILION, label=f"target, {format_length(target_m, 6)}")

    margin_m = _VIEW_MARGIN * (high - low).max()
    view_low = low - margin_m
    view_high = high + margin_m
    sites_m = layout.sites[:, :2]
    is_in_view = ((sites_m > view_low) & (sites_m < view_high)).all(axis=1)
    if is_in_view.any():
        draw_sites(axes, design.scenario, color="white")
    _draw_worst_point(axes, design)
    axes.set(xlim=(view_low[0], view_high[0]), ylim=(view_low[1], view_high[1]))
    finish_map(axes, design.scenario, _error_title(design, target_m))


def error_map_cells(design: Design, max_cells: int) -> int:
    """Return the number of cells along each side of a map of the error, at most `max_cells`."""
    # A design with a proven worst case has one cheap term for each site, so its map is quick.
    if not design.worst_case_is_sampled:
        return max_cells
    sites, bins = design.share.shape
    affordable_points = _MAX_TERMS / (sites * bins) / sites
    return int(np.clip(affordable_points**0.5, _MIN_CELLS, max_cells))


def _errors_on_grid(
    design: Design, x: np.ndarray, y: np.ndarray, cell_diagonal_m: float
) -> np.ndarray:
    """Return the error bound in metres at each point of a mesh, up to the top of the colour scale.

    Where no transmitter can be, the result is NaN, which Matplotlib leaves blank.
    """
    layout = design.problem.layout
    points = np.column_stack([x.ravel(), y.ravel()])
    # Cells just outside the region are filled too, so that the colour reaches its outline.
    is_shown = shapely.dwithin(layout.region, shapely.points(points), cell_diagonal_m)
    is_shown &= ~layout.is_kept_out(points[:, None])
    scale_top_m = design.worst_case_m
    if design.plan and design.plan.coverage:
        scale_top_m *= _COLOUR_HEADROOM
    error_m = np.full(len(points), np.nan)
    shown_error_m = position_error(layout, design.curves, points[is_shown])
    error_m[is_shown] = np.minimum(shown_error_m, scale_top_m)
    return error_m.reshape(x.shape)


def _draw_worst_point(axes: Axes, design: Design) -> None:
    axes.plot(
        *design.worst_point_m,
        label="worst point",
        zorder=4,
        marker="*",
        markersize=13,
        color=VERMILION,
        markeredgecolor="white",
        linestyle="none",
    )


def _error_title(design: Design, target_m: float | None) -> str:
    title = f"Error bound: {format_length(design.worst_case_m)} at worst"
    if design.worst_case_is_sampled:
        title += " (sampled)"
    area_share = assessed_fraction(design.area)
    if area_share < 1:
        title += f", over {area_share:.1%} of the region"
    elif target_m:
        # After "(sampled)" there is only room for the shorter wording.
        words = "target" if design.worst_case_is_sampled else "the target is"
        title += f"; {words} {format_length(target_m, 6)}"
    return title


# The functions below draw the parts of a map, for the panels above and for other pictures.


def axis_labels(scenario: Scenario) -> tuple[str, str]:
    """Return the labels of the x and y axes of a map in metres."""
    if scenario.sites.origin_deg:
        return "east (m)", "north (m)"
    return "x (m)", "y (m)"


def polygon_patch(polygon: shapely.Geometry, **style: Any) -> PathPatch:
    """Return a polygon as a patch. Its rings are oriented first, so that holes stay unfilled."""
    return patch_from_polygon(shapely.orient_polygons(polygon), **style)


def draw_region(
    axes: Axes, scenario: Scenario, with_obstacles: bool = True, **style: Any
) -> PathPatch:
    """Set up the axes of a map, draw the region and its obstacles, and return the region's patch.

    The `style` holds Matplotlib's keywords for that patch.
    """
    x_label, y_label = axis_labels(scenario)
    axes.set(aspect="equal", xlabel=x_label, ylabel=y_label)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)

    region = region_shape(scenario)
    has_area = region.area > 0  # A region may be a single point, which a patch cannot show.
    patch = polygon_patch(region if has_area else region.buffer(1e-6), **style)
    axes.add_patch(patch)
    if with_obstacles:
        margin_m = _OBSTACLE_MARGIN * region.area**0.5 if has_area else 1
        _draw_obstacles(axes, scenario, region.buffer(margin_m))
    return patch


def _draw_obstacles(axes: Axes, scenario: Scenario, view: shapely.Geometry) -> None:
    footprints, walls = obstacles_within(scenario, view)
    for index, footprint in enumerate(footprints):
        label = "obstacle" if index == 0 else "_nolegend_"
        axes.add_patch(
            polygon_patch(footprint, color="#555555", linewidth=0, zorder=2, label=label)
        )
    if len(walls):
        lines = [shapely.get_coordinates(wall) for wall in walls]
        axes.add_collection(
            LineCollection(lines, color="#222222", linewidth=2, zorder=2, label="wall")
        )


def obstacles_within(scenario: Scenario, view: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the footprints and the walls, clipped to the bounding box of `view`."""
    obstacles = obstacle_geometry(scenario)
    shapes = obstacles.shapes if obstacles else np.empty(0, dtype=object)
    clipped = shapely.get_parts(shapely.clip_by_rect(shapes, *view.bounds))
    areas = shapely.area(clipped)
    return clipped[areas > 0], clipped[areas == 0]


def draw_uncovered_areas(axes: Axes, design: Design) -> None:
    """Hatch the part of the region that is blind, and the part that a plan's coverage omits."""
    layout = design.problem.layout
    remaining = layout.region
    blind = unassessed_area(layout, remaining)
    if blind is not None:
        _draw_hatched(axes, blind, label="blind", colour="white", hatch="xxxx")
        remaining = remaining.difference(blind)
    omitted = unassessed_area(design.area, remaining)
    if omitted is not None:
        _draw_hatched(axes, omitted, label="left out", colour="#DDDDDD", hatch="////")


def _draw_hatched(axes: Axes, area: shapely.Geometry, label: str, colour: str, hatch: str) -> None:
    patch = polygon_patch(
        area,
        label=label,
        zorder=1.5,
        facecolor=colour,
        edgecolor="#777777",
        hatch=hatch,
        linewidth=0,
    )
    axes.add_patch(patch)


def draw_sites(axes: Axes, scenario: Scenario, **style: Any) -> PathCollection:
    """Draw every site, and return the markers of the connected ones, which have the `style`."""
    positions_m = quantities.site_positions(scenario)
    is_connected = quantities.sites_with_capacity(scenario)
    connected = positions_m[is_connected]
    others = positions_m[~is_connected]
    size = 40 if len(positions_m) <= 100 else 10
    if len(others):
        axes.scatter(
            others[:, 0],
            others[:, 1],
            size,
            marker="x",
            color="grey",
            label="not connected",
            zorder=3,
        )
    return axes.scatter(
        connected[:, 0],
        connected[:, 1],
        size,
        marker="^",
        edgecolors="black",
        linewidths=0.5,
        label="site",
        zorder=3,
        **style,
    )


def finish_map(axes: Axes, scenario: Scenario, title: str) -> None:
    """Set a map's limits, and add its title, its ticks, its legend and the names of its sites.

    Call it last, since the limits and the legend depend on what has been drawn.
    """
    if axes.get_autoscale_on():
        axes.margins(0.1)
        axes.autoscale_view()
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    sides_m = np.ptp(limits, axis=1)
    shortfall_m = np.maximum(_MIN_ASPECT * sides_m.max() - sides_m, 0)
    limits[:, 0] -= shortfall_m / 2
    limits[:, 1] += shortfall_m / 2
    axes.set(title=title, xlim=limits[0], ylim=limits[1])
    if scenario.sites.origin_deg:
        mark_degrees(axes, scenario.sites.origin_deg)
    else:
        # A tall map has room for fewer ticks along its bottom.
        axes.locator_params("x", nbins=max(3, int(6 * sides_m[0] / sides_m.max())))
    add_legend_below(axes, 4)
    label_sites(axes, scenario)
