"""Panels that show the region: the layout and cover, the error, and planned capacities."""

from typing import Any

import numpy as np
import shapely
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle
from shapely.plotting import patch_from_polygon

from cranpos.design.design import Design
from cranpos.output import length
from cranpos.physics.geometry.circles import Circles
from cranpos.physics.geometry.coverage import left_out, share_of
from cranpos.physics.geometry.error import position_error
from cranpos.presentation.plots.labels import mark_degrees, name_sites
from cranpos.presentation.plots.style import COLOURS, colour_bar, legend_below, number
from cranpos.scenario import quantities
from cranpos.scenario.obstacles import region_shape, solids
from cranpos.scenario.schema import Scenario

_PIXELS = 240  # Along each side of the error map: about two pixels of the saved picture to a cell.
# For an unknown waveform a cell costs a term for each bin and pair of sites, and a map gets about this many.
_MOST_TERMS, _LEAST_PIXELS = 4e7, 60
# A map's short side over its long one. Any narrower leaves no room for the text along it.
_NARROWEST = 0.45
_REGION_STYLE: dict[str, Any] = {"facecolor": "#E8E8E8", "edgecolor": "black", "label": "region"}


def axis_labels(scenario: Scenario) -> tuple[str, str]:
    return ("east (m)", "north (m)") if scenario.sites.origin_deg else ("x (m)", "y (m)")


def obstacles_within(scenario: Scenario, view: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The footprints and the walls, clipped to the bounding box of `view`."""
    near = shapely.get_parts(
        shapely.clip_by_rect(found.shapes if (found := solids(scenario)) else [], *view.bounds)
    )
    return near[shapely.area(near) > 0], near[shapely.area(near) == 0]


def draw_outline(axes: Any, scenario: Scenario, with_obstacles: bool = True, **style: Any) -> Any:
    region = region_shape(scenario)
    patch = patch_from_polygon(
        shapely.orient_polygons(region if region.area else region.buffer(1e-6)), **style
    )
    x, y = axis_labels(scenario)
    axes.set(aspect="equal", xlabel=x, ylabel=y)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)
    axes.add_patch(patch)
    if not with_obstacles:
        return patch
    footprints, walls = obstacles_within(scenario, region.buffer(0.04 * region.area**0.5 or 1))
    for n, area in enumerate(shapely.orient_polygons(footprints)):
        axes.add_patch(
            patch_from_polygon(
                area, color="#555555", linewidth=0, zorder=2, label="_" * n + "obstacle"
            )
        )
    if lines := [shapely.get_coordinates(wall) for wall in walls]:
        axes.add_collection(
            LineCollection(lines, color="#222222", linewidth=2, zorder=2, label="wall")
        )
    return patch


def draw_blind(axes: Any, design: Design) -> None:
    """What is not covered, and what a plan's coverage leaves out."""
    parts = {
        "blind": (design.problem.layout, "white", "xxxx"),
        "left out": (design.area, "#DDDDDD", "////"),
    }
    shown = design.problem.layout.region
    for label, (layout, colour, hatch) in parts.items():
        if (missing := left_out(layout, shown)) is not None:
            shown = shown.difference(missing)
            style = {"facecolor": colour, "edgecolor": "#777777", "hatch": hatch, "linewidth": 0}
            axes.add_patch(
                patch_from_polygon(
                    shapely.orient_polygons(missing), label=label, zorder=1.5, **style
                )
            )


def finish(axes: Any, scenario: Scenario, title: str) -> None:
    """Frame the map, and add its title, its legend and its sites' names."""
    if axes.get_autoscale_on():
        axes.margins(0.1)
        axes.autoscale_view()
    view = np.array([axes.get_xlim(), axes.get_ylim()])
    sides = np.ptp(view, axis=1)
    view += np.outer(np.maximum(_NARROWEST * sides.max() - sides, 0), (-0.5, 0.5))
    axes.set(title=title, xlim=view[0], ylim=view[1])
    if scenario.sites.origin_deg:
        mark_degrees(axes, scenario.sites.origin_deg)
    else:
        axes.locator_params("x", nbins=max(3, int(6 * sides[0] / sides.max())))
    legend_below(axes, 4)
    name_sites(axes, scenario)


def draw_sites(axes: Any, scenario: Scenario, **style: Any) -> Any:
    places, sends = quantities.site_positions(scenario)[:, :2], quantities.sending(scenario)
    size = 40 if len(places) <= 100 else 10
    if not sends.all():
        axes.scatter(
            *places[~sends].T, size, marker="x", color="grey", label="not connected", zorder=3
        )
    return axes.scatter(
        *places[sends].T,
        size,
        marker="^",
        edgecolors="black",
        linewidths=0.5,
        label="site",
        zorder=3,
        **style,
    )


def draw_deployment(
    axes: Any,
    scenario: Scenario,
    circles: Circles | None = None,
    candidates: Any = (),
    with_obstacles: bool = True,
) -> None:
    """The region, the sites, any candidate sites, and the circles of a cover."""
    draw_outline(axes, scenario, with_obstacles, **_REGION_STYLE)
    title = "Sites and region"
    if circles:
        shapes = [
            Circle(centre, radius)
            for centre, radius in zip(circles.centre, circles.radius, strict=True)
        ]
        width = 1 if len(shapes) < 50 else 0.25
        axes.add_collection(
            PatchCollection(shapes, facecolor="none", edgecolor=COLOURS[0], linewidth=width)
        )
        axes.plot([], [], color=COLOURS[0], label="cover")
        title = f"Sites, region and a cover of {len(shapes):,} circle{'s' * (len(shapes) > 1)}"
    draw_sites(axes, scenario, color=COLOURS[1])
    if len(candidates):
        axes.plot(*candidates[:, :2].T, "+", color=COLOURS[0], label="candidate")
    finish(axes, scenario, title)


def map_pixels(design: Design, most: int) -> int:
    """Along each side of a map of the error."""
    if not design.worst_case_is_sampled:
        return most
    return int(
        np.clip((_MOST_TERMS / design.share.size / len(design.share)) ** 0.5, _LEAST_PIXELS, most)
    )


def draw_error(axes: Any, design: Design) -> None:
    layout, pixels = design.problem.layout, map_pixels(design, _PIXELS)
    low, high = np.reshape(layout.region.bounds, (2, 2))
    x, y = np.meshgrid(*np.linspace(low, high, pixels).T)
    points = np.column_stack([x.ravel(), y.ravel()])
    near = shapely.dwithin(layout.region, shapely.points(points), np.hypot(*(high - low)) / pixels)
    near &= ~layout.kept_out(points[:, None])
    error = np.full(len(points), np.nan)
    # The colour scale ends here.
    top = design.worst_case_m * (1.5 if design.plan and design.plan.coverage else 1)
    error[near] = np.minimum(position_error(layout, design.curves, points[near]), top)
    wide = np.nanmax(error) > 10 * np.nanmin(error)
    extent = (low[0], high[0], low[1], high[1])
    image = axes.imshow(
        error.reshape(x.shape), origin="lower", extent=extent, norm=LogNorm() if wide else None
    )
    image.set_clip_path(draw_outline(axes, design.scenario, facecolor="none", edgecolor="black"))
    colour_bar(axes, image, "error bound (m)")
    draw_blind(axes, design)
    target = design.plan and design.plan.target_m
    if target and np.nanmin(error) < target < np.nanmax(error):
        axes.contour(x, y, error.reshape(x.shape), [target], colors=COLOURS[1])
        axes.plot([], [], color=COLOURS[1], label=f"target, {length(target, 6)}")
    margin = 0.04 * (high - low).max()
    if (
        ((layout.sites[:, :2] > low - margin) & (layout.sites[:, :2] < high + margin))
        .all(axis=1)
        .any()
    ):
        draw_sites(axes, design.scenario, color="white")
    star = {
        "marker": "*",
        "markersize": 13,
        "color": COLOURS[1],
        "markeredgecolor": "white",
        "linestyle": "none",
    }
    axes.plot(*design.worst_point_m, label="worst point", zorder=4, **star)
    axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    title = (
        f"Error bound: {length(design.worst_case_m)} at worst"
        + " (sampled)" * design.worst_case_is_sampled
    )
    if share_of(design.area) < 1:
        title += f", over {share_of(design.area):.1%} of the region"
    elif target:
        title += (
            f"; {'target' if design.worst_case_is_sampled else 'the target is'} {length(target, 6)}"
        )
    finish(axes, design.scenario, title)


def draw_capacities(axes: Any, design: Design) -> None:
    draw_outline(axes, design.scenario, **_REGION_STYLE)
    unit, scale = design.rate_unit
    capacity = design.problem.capacity * scale
    dots = draw_sites(axes, design.scenario, c=capacity[capacity > 0], cmap="cividis", vmin=0)
    dots.set_sizes(dots.get_sizes() * 2.5)
    colour_bar(axes, dots, f"capacity ({unit})")
    finish(axes, design.scenario, f"Capacities: {number(capacity.sum(), 4)} {unit} in all")
