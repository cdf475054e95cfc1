"""The map of a fix: its ellipse, any rival places, the sites, and the measured hyperbolas.

The shapes come from `presentation.fix_shapes`. The picture has a panel for each of its views.
A *place* is a position that fits the recordings. The first is the fix, and any others are *rivals*.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from shapely.plotting import patch_from_polygon

from cranpos.presentation.fix_shapes import (
    Hyperbola,
    View,
    choose_views,
    ellipse_outline,
    measured_hyperbolas,
    stated_region,
)
from cranpos.presentation.plots.labels import (
    MAX_LABELS,
    DegreeTicks,
    Ticks,
    degree_ticks,
    label_points,
    make_site_labels,
    mark_degrees,
)
from cranpos.presentation.plots.maps import polygon_patch
from cranpos.presentation.plots.style import (
    COLOURS,
    LEGEND_BELOW,
    VERMILION,
    figure_of,
    format_tick,
    new_panels,
)
from cranpos.recordings.fix import Fix, Place
from cranpos.scenario.coordinates import Origin, to_degrees
from cranpos.scenario.quantities import site_names

FIX_COLOUR = VERMILION
UNUSED_COLOUR = "#777777"  # This is for a site that was set aside, and for its hyperbola.
HYPERBOLA_COLOURS = tuple(colour for colour in COLOURS if colour != FIX_COLOUR)

_HYPERBOLA_DASHES = ("-", "--", "-.")  # A dotted line is reserved for a site that was set aside.
_KILOMETRES_ABOVE_M = 2500  # A view whose half width is more than this is ticked in km.
_GRATICULE_SAMPLES = 30  # Meridians and parallels are traced on a grid of this many points a side.


def fix_figure(fix: Fix) -> Figure:
    """Return the map of a fix."""
    views = choose_views(fix)
    hyperbolas = measured_hyperbolas(fix)
    with new_panels(len(views), fix.headline(), max_columns=len(views)) as panels:
        figure = figure_of(panels[0])
        figure.set_size_inches(5.6 * len(views), 7)
        # The usual layout engine lets the titles of square panels collide.
        figure.set_layout_engine("compressed", h_pad=0.08, w_pad=0.1)
        site_labels = _labels_of_fix_sites(figure, fix)
        for axes, view in zip(panels, views, strict=True):
            # Every panel has the same shapes, so the legends can use the handles of the last.
            shape_handles = _draw_shapes(axes, fix)
            hyperbola_handles = _draw_hyperbolas(axes, hyperbolas, site_labels)
            axes.set(aspect="equal", xlim=view.x_limits, ylim=view.y_limits)
            axes.set_title(view.title if len(views) > 1 else "")
            _mark_edges(axes, fix, view)
            _label_sites(axes, fix, site_labels)
        _add_legends(panels, shape_handles, hyperbola_handles)
    return figure


def _labels_of_fix_sites(figure: Figure, fix: Fix) -> list[str]:
    """Return a label for each of `fix.sites`, which may be only some of the scenario's."""
    labels = make_site_labels(figure, fix.scenario)
    label_by_name = dict(zip(site_names(fix.scenario), labels, strict=True))
    return [label_by_name[site.name] for site in fix.sites]


def _draw_shapes(axes: Axes, fix: Fix) -> list[Artist]:
    """Draw the places, the sites and the region, and return their handles for a legend."""
    for rank, place in enumerate(fix.places):
        _draw_place(axes, fix, place, rank)

    is_used = np.array([site.used for site in fix.sites])
    sites_m = fix.layout.sites
    _draw_sites(axes, sites_m[is_used], marker="^", colour="black", label="site")
    _draw_sites(axes, sites_m[~is_used], marker="X", colour=UNUSED_COLOUR, label="site set aside")

    region = stated_region(fix)
    if region:
        patch = polygon_patch(
            region, facecolor="#F0F0F0", edgecolor="#999999", zorder=0.5, label="region"
        )
        axes.add_patch(patch)
    handles, _ = axes.get_legend_handles_labels()
    return handles


def _draw_place(axes: Axes, fix: Fix, place: Place, rank: int) -> None:
    """Draw a place as a star within its ellipse. Rank 0 is the fix, and the others are rivals."""
    is_fix = rank == 0
    if is_fix:
        star_label = "fix"
        ellipse_label = "95% ellipse"
    elif rank == 1:
        star_label = "rival place"
        ellipse_label = "its ellipse"
    else:
        star_label = "_nolegend_"
        ellipse_label = "_nolegend_"
    axes.plot(
        *place.position_m,
        linestyle="none",
        color=FIX_COLOUR if is_fix else "white",
        label=star_label,
        marker="*",
        markersize=11,
        markeredgecolor="black",
        markeredgewidth=0.6,
        zorder=4,
    )
    ellipse_style: dict[str, Any] = {
        "linestyle": "-" if is_fix else "--",
        "facecolor": to_rgba(FIX_COLOUR, alpha=0.18 if is_fix else 0.0),
        "edgecolor": FIX_COLOUR,
        "linewidth": 1.4,
    }
    axes.add_artist(patch_from_polygon(ellipse_outline(fix, place), zorder=2.5, **ellipse_style))
    # An empty polygon stands for the ellipse in the legend.
    axes.fill([], [], label=ellipse_label, **ellipse_style)


def _draw_sites(axes: Axes, positions_m: np.ndarray, marker: str, colour: str, label: str) -> None:
    if len(positions_m) == 0:
        return
    axes.scatter(
        positions_m[:, 0],
        positions_m[:, 1],
        s=60,
        marker=marker,
        label=label,
        color=colour,
        edgecolors="white",
        linewidths=0.5,
        zorder=3,
    )


def _draw_hyperbolas(
    axes: Axes, hyperbolas: Sequence[Hyperbola], site_labels: Sequence[str]
) -> list[Line2D]:
    """Draw the hyperbolas, and return a handle of each for a legend."""
    handles = []
    for index, hyperbola in enumerate(hyperbolas):
        if hyperbola.used:
            colour = HYPERBOLA_COLOURS[index % len(HYPERBOLA_COLOURS)]
            dashes = _HYPERBOLA_DASHES[index % len(_HYPERBOLA_DASHES)]
        else:
            colour = UNUSED_COLOUR
            dashes = ":"
        lines = []
        for branch in hyperbola.line.geoms:
            x, y = shapely.get_coordinates(branch).T
            lines += axes.plot(x, y, color=colour, linestyle=dashes, linewidth=1.1)
        label = " \N{EN DASH} ".join(site_labels[site] for site in hyperbola.sites)
        lines[0].set_label(label.lstrip("_"))  # A legend skips a label with a leading underscore.
        handles.append(lines[0])
    return handles


def _label_sites(axes: Axes, fix: Fix, site_labels: list[str]) -> None:
    if len(site_labels) > MAX_LABELS:
        return
    # Each place gets an empty label, so that the sites' names keep clear of its star.
    places_m = [place.position_m for place in fix.places]
    texts = site_labels + [""] * len(places_m)
    label_points(axes, texts, np.vstack([fix.layout.sites[:, :2], places_m]))


def _add_legends(
    panels: list[Axes], shape_handles: list[Artist], hyperbola_handles: list[Line2D]
) -> None:
    """Add one legend for a single panel. With more panels, the hyperbolas get their own."""
    if len(panels) == 1:
        panels[0].legend(handles=[*shape_handles, *hyperbola_handles], ncols=3, **LEGEND_BELOW)
        return
    panels[0].legend(handles=shape_handles, ncols=3, **LEGEND_BELOW)
    if hyperbola_handles:
        panels[1].legend(
            handles=hyperbola_handles,
            ncols=2,
            title="measured range differences",
            title_fontsize=8,
            **LEGEND_BELOW,
        )


def _mark_edges(axes: Axes, fix: Fix, view: View) -> None:
    """Tick the edges of a panel.

    Distances go along the bottom and the left. If the sites are geographic, degrees go there
    instead, and distances go along the top and the right. A view around a pole gets no degrees.
    """
    origin = fix.scenario.sites.origin_deg
    ticks = degree_ticks(*view.corners, origin) if origin else None
    if origin and ticks:
        mark_degrees(axes, origin)
        axes.set_xlabel("longitude (°)")
        _draw_graticule(axes, view, origin, ticks)
    else:
        axes.set(xticks=[], yticks=[])

    is_wide = view.half_width_m > _KILOMETRES_ABOVE_M
    unit_m = 1e3 if is_wide else 1.0
    unit = "km" if is_wide else "m"
    x_zero_m, y_zero_m = view.zero_m
    x_edge = axes.secondary_xaxis("top" if ticks else "bottom", _conversions(x_zero_m, unit_m))
    y_edge = axes.secondary_yaxis("right" if ticks else "left", _conversions(y_zero_m, unit_m))
    x_name, y_name = _distance_names(fix, view)
    _format_distance_axis(x_edge.xaxis, f"{x_name} ({unit})")
    _format_distance_axis(y_edge.yaxis, f"{y_name} ({unit})")


def _conversions(zero_m: float, unit_m: float) -> tuple[Any, Any]:
    """Return the functions from a map's metres to the distances on its edge, and back."""

    def to_distance(metres: np.ndarray) -> np.ndarray:
        return (metres - zero_m) / unit_m

    def to_metres(distance: np.ndarray) -> np.ndarray:
        return distance * unit_m + zero_m

    return to_distance, to_metres


def _distance_names(fix: Fix, view: View) -> tuple[str, str]:
    counts_from_fix = view.zero_m == fix.position_m
    if fix.scenario.sites.origin_deg:
        return ("east of the fix", "north of the fix") if counts_from_fix else ("east", "north")
    return ("x from the fix", "y from the fix") if counts_from_fix else ("x", "y")


def _format_distance_axis(axis: Axis, label: str) -> None:
    def format_distance(value: float, _position: float) -> str:
        rounded = round(value, 6) + 0.0  # Adding zero turns -0.0 into 0.0.
        return format_tick(rounded, digits=9)

    axis.set_label_text(label)
    axis.get_major_locator().set_params(nbins=5)  # type: ignore[call-arg]
    axis.set_major_formatter(format_distance)


def _draw_graticule(axes: Axes, view: View, origin: Origin, ticks: DegreeTicks) -> None:
    """Draw the meridians and parallels, which on a wide map curve away from their ticks."""
    x, y = np.meshgrid(
        np.linspace(*view.x_limits, _GRATICULE_SAMPLES),
        np.linspace(*view.y_limits, _GRATICULE_SAMPLES),
    )
    longitudes, latitudes = to_degrees(np.column_stack([x.ravel(), y.ravel()]), origin).T

    def draw_lines(degrees: np.ndarray, origin_degrees: float, axis_ticks: Ticks) -> None:
        # Angles are shifted to put the origin at 180, so that they do not wrap within the map.
        shifted = (degrees.reshape(x.shape) - origin_degrees + 180) % 360
        levels = np.sort((np.array(axis_ticks.degrees) - origin_degrees + 180) % 360)
        if len(levels):
            axes.contour(x, y, shifted, levels, colors="#DDDDDD", linewidths=0.6, zorder=0.7)

    origin_longitude, origin_latitude = origin
    draw_lines(longitudes, origin_longitude, ticks.longitude)
    draw_lines(latitudes, origin_latitude, ticks.latitude)
