"""Panels that show the region: the layout and cover, the error, and planned capacities."""

from typing import Any

import numpy as np
import shapely
from matplotlib.collections import PatchCollection
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle
from shapely.plotting import patch_from_polygon

from cranpos.design.design import Design
from cranpos.geometry.error import position_error
from cranpos.plots.style import COLOURS, legend_below, plain_log, short
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario

_MOST_LABELS = 40
_PIXELS = 240


def draw_outline(axes: Any, scenario: Scenario, **style: Any) -> Any:
    region = quantities.region_shape(scenario)
    patch = patch_from_polygon(shapely.orient_polygons(region if region.area else region.buffer(1e-6)), **style)
    east, north = ("east", "north") if scenario.sites.origin_deg else ("x", "y")
    axes.set(aspect="equal", xlabel=f"{east} (m)", ylabel=f"{north} (m)")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)
    return axes.add_patch(patch)


def label_sites(axes: Any, scenario: Scenario) -> None:
    """Name as many sites as can be named without overlap."""
    names, places = quantities.site_names(scenario), quantities.site_positions(scenario)[:, :2]
    if len(names) > _MOST_LABELS:
        return
    axes.margins(0.1)
    axes.autoscale_view()
    axes.figure.draw_without_rendering()
    taken: list[Any] = []
    for name, place in zip(names, places, strict=True):
        label = axes.annotate(short(name, 14), place, (0, 7), textcoords="offset points", ha="center", fontsize=7)
        box = label.get_window_extent().padded(1)
        label.remove() if box.count_overlaps(taken) else taken.append(box)


def draw_sites(axes: Any, scenario: Scenario, **style: Any) -> Any:
    places, capacity = (
        quantities.site_positions(scenario)[:, :2],
        quantities.site_rates(scenario, "fronthaul", "capacity"),
    )
    sends = np.ones(len(places), dtype=bool) if capacity is None else capacity > 0
    size = 40 if len(places) <= 100 else 10
    if not sends.all():
        axes.scatter(*places[~sends].T, size, marker="x", color="grey", label="not connected", zorder=3)
    return axes.scatter(
        *places[sends].T, size, marker="^", edgecolors="black", linewidths=0.5, label="site", zorder=3, **style
    )


def draw_layout(axes: Any, design: Design) -> None:
    draw_outline(axes, design.scenario, facecolor="#E8E8E8", edgecolor="black", label="region")
    title = "Sites and region"
    if circles := design.problem.circles:
        shapes = [Circle(centre, radius) for centre, radius in zip(circles.centre, circles.radius, strict=True)]
        width = 1 if len(shapes) < 50 else 0.25
        axes.add_collection(PatchCollection(shapes, facecolor="none", edgecolor=COLOURS[0], linewidth=width))
        axes.plot([], [], color=COLOURS[0], label="cover")
        title = f"Sites, region and a cover of {len(shapes):,} circle{'s' * (len(shapes) > 1)}"
    draw_sites(axes, design.scenario, color=COLOURS[1])
    axes.set_title(title)
    legend_below(axes, 4)
    label_sites(axes, design.scenario)


def draw_error(axes: Any, design: Design) -> None:
    layout = design.problem.layout
    low, high = np.reshape(layout.region.bounds, (2, 2))
    x, y = np.meshgrid(*np.linspace(low, high, _PIXELS).T)
    points = np.column_stack([x.ravel(), y.ravel()])
    near = shapely.dwithin(layout.region, shapely.points(points), np.hypot(*(high - low)) / _PIXELS)
    near &= ~layout.kept_out(points[:, None])
    error = np.full(len(points), np.nan)
    error[near] = np.minimum(position_error(layout, design.curves, points[near]), design.worst_case_m)
    wide = np.nanmax(error) > 10 * np.nanmin(error)
    extent = (low[0], high[0], low[1], high[1])
    image = axes.imshow(error.reshape(x.shape), origin="lower", extent=extent, norm=LogNorm() if wide else None)
    image.set_clip_path(draw_outline(axes, design.scenario, facecolor="none", edgecolor="black"))
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="error bound (m)")
    if wide:
        plain_log(bar.ax.yaxis)
    margin = 0.04 * (high - low).max()
    if ((layout.sites[:, :2] > low - margin) & (layout.sites[:, :2] < high + margin)).all(axis=1).any():
        draw_sites(axes, design.scenario, color="white")
    star = {"marker": "*", "markersize": 13, "color": COLOURS[1], "markeredgecolor": "white", "linestyle": "none"}
    axes.plot(*design.worst_point_m, label="worst point", zorder=4, **star)
    axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    axes.set_title(f"Error bound: {design.worst_case_m:.3g} m at worst")
    legend_below(axes)


def draw_capacities(axes: Any, design: Design) -> None:
    draw_outline(axes, design.scenario, facecolor="#E8E8E8", edgecolor="black", label="region")
    capacity = design.problem.capacity
    dots = draw_sites(axes, design.scenario, c=capacity[capacity > 0], cmap="cividis", vmin=0)
    dots.set_sizes(dots.get_sizes() * 2.5)
    axes.figure.colorbar(dots, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="capacity (bit/s/Hz)")
    axes.set_title(f"Capacities: {capacity.sum():.4g} bit/s/Hz in all")
    legend_below(axes)
    label_sites(axes, design.scenario)
