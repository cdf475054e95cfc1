"""The map of a fix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.colors import to_rgba
from shapely.plotting import patch_from_polygon

from cranpos.presentation.fix_shapes import (
    Hyperbola,
    View,
    hyperbolas,
    outline,
    stated_region,
    views,
)
from cranpos.presentation.plots.labels import (
    MOST_LABELS,
    degree_ticks,
    mark_degrees,
    name_points,
    site_labels,
)
from cranpos.presentation.plots.style import COLOURS, DASHES, drawing, number
from cranpos.recordings.fix import Fix
from cranpos.scenario.coordinates import Origin, to_degrees
from cranpos.scenario.quantities import site_names

FIX_COLOUR, ASIDE_COLOUR = COLOURS[1], "#777777"
PAIR_COLOURS = (COLOURS[0], *COLOURS[2:])
_KILOMETRES = 2500  # m. A view whose half width is more than this is ticked in km.


def _draw_places(axes: Any, fix: Fix) -> None:
    for n, place in enumerate(fix.places):
        hidden, is_best = "_" * (n > 1), n == 0
        star = {
            "marker": "*",
            "markersize": 11,
            "markeredgecolor": "black",
            "markeredgewidth": 0.6,
            "zorder": 4,
        }
        label, face = ("fix", FIX_COLOUR) if is_best else ("rival place", "white")
        axes.plot(*place.position_m, linestyle="none", color=face, label=hidden + label, **star)
        style = {
            "facecolor": to_rgba(FIX_COLOUR, 0.18 * is_best),
            "edgecolor": FIX_COLOUR,
            "linewidth": 1.4,
        }
        label, dashes = ("95% ellipse", "-") if is_best else ("its ellipse", "--")
        axes.add_artist(
            patch_from_polygon(outline(fix, place), linestyle=dashes, zorder=2.5, **style)
        )
        axes.fill([], [], linestyle=dashes, label=hidden + label, **style)


def _draw_sites(axes: Any, fix: Fix) -> None:
    used = np.array([site.used for site in fix.sites])
    for which, marker, colour, label in (
        (used, "^", "black", "site"),
        (~used, "X", ASIDE_COLOUR, "site set aside"),
    ):
        if which.any():
            style = {"color": colour, "edgecolors": "white", "linewidths": 0.5, "zorder": 3}
            axes.scatter(*fix.layout.sites[which, :2].T, 60, marker=marker, label=label, **style)


def _draw_hyperbolas(axes: Any, curves: Sequence[Hyperbola], names: Sequence[str]) -> list[Any]:
    """Gives one line of each, for the legend."""
    drawn = []
    for n, curve in enumerate(curves):
        style = {
            "color": PAIR_COLOURS[n % len(PAIR_COLOURS)],
            "linestyle": DASHES[n % 3],
            "linewidth": 1.1,
        }
        style |= {} if curve.used else {"color": ASIDE_COLOUR, "linestyle": DASHES[3]}
        lines = [
            axes.plot(*shapely.get_coordinates(part).T, **style)[0] for part in curve.line.geoms
        ]
        lines[0].set_label(" \N{EN DASH} ".join(names[site] for site in curve.sites).lstrip("_"))
        drawn.append(lines[0])
    return drawn


def _draw_graticule(axes: Any, view: View, origin: Origin) -> None:
    """On a wide map, meridians and parallels curve away from their ticks."""
    x, y = np.meshgrid(*np.linspace(*view.corners, 30).T)
    degrees = to_degrees(np.column_stack([x.ravel(), y.ravel()]), origin).T.reshape(2, *x.shape)
    for values, middle, ticks in zip(
        degrees, origin, degree_ticks(*view.corners, origin), strict=True
    ):
        levels = np.sort((np.array(ticks.texts, float) - middle + 180) % 360)
        if len(levels):
            axes.contour(
                x,
                y,
                (values - middle + 180) % 360,
                levels,
                colors="#DDDDDD",
                linewidths=0.6,
                zorder=0.7,
            )


def _mark_edges(axes: Any, fix: Fix, view: View) -> None:
    """Distances, which go along the top and the right where degrees take the bottom and the left."""
    origin, (scale, unit) = (
        fix.scenario.sites.origin_deg,
        (1e3, "km") if view.half_m > _KILOMETRES else (1.0, "m"),
    )
    if has_degrees := bool(origin and any(degree_ticks(*view.corners, origin))):
        mark_degrees(axes, origin or (0, 0))
        axes.set_xlabel("longitude (°)")
        _draw_graticule(axes, view, origin or (0, 0))
    else:
        axes.set(xticks=[], yticks=[])
    sides, words = (
        ("top", "right") if has_degrees else ("bottom", "left"),
        ("east", "north") if origin else "xy",
    )
    is_relative = view.zero == fix.position_m
    for n, secondary in enumerate((axes.secondary_xaxis, axes.secondary_yaxis)):
        zero = view.zero[n]
        edge = secondary(
            sides[n], (lambda m, z=zero: (m - z) / scale, lambda v, z=zero: v * scale + z)
        )
        axis = (edge.xaxis, edge.yaxis)[n]
        axis.set_label_text(
            f"{words[n]}{(' of the fix' if origin else ' from the fix') * is_relative} ({unit})"
        )
        axis.get_major_locator().set_params(nbins=5)
        axis.set_major_formatter(lambda value, _: number(round(value, 6) + 0.0, 9))


def fix_figure(fix: Fix) -> Any:
    shown, curves, region = views(fix), hyperbolas(fix), stated_region(fix)
    with drawing(len(shown), fix.headline(), across=len(shown)) as panels:
        figure = panels[0].figure
        figure.set_size_inches(5.6 * len(shown), 7)
        figure.set_layout_engine(
            "compressed", h_pad=0.08, w_pad=0.1
        )  # The usual one lets square panels' titles collide.
        labels = dict(zip(site_names(fix.scenario), site_labels(figure, fix.scenario), strict=True))
        names = [labels[site.name] for site in fix.sites]
        for axes, view in zip(panels, shown, strict=True):
            _draw_places(axes, fix)
            _draw_sites(axes, fix)
            if region:
                style = {
                    "facecolor": "#F0F0F0",
                    "edgecolor": "#999999",
                    "zorder": 0.5,
                    "label": "region",
                }
                axes.add_patch(patch_from_polygon(shapely.orient_polygons(region), **style))
            marks = axes.get_legend_handles_labels()[0]
            lines = _draw_hyperbolas(axes, curves, names)
            axes.set(aspect="equal", xlim=view.limits[0], ylim=view.limits[1])
            axes.set_title(view.title if len(shown) > 1 else "")
            _mark_edges(axes, fix, view)
            # The places have no text, but the names must keep clear of them.
            if len(names) <= MOST_LABELS:
                places = [place.position_m for place in fix.places]
                name_points(
                    axes,
                    [*names, *[""] * len(places)],
                    np.vstack([fix.layout.sites[:, :2], places]),
                )
        below = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "borderaxespad": 4.2,
            "frameon": False,
        }
        panels[0].legend(handles=marks if len(shown) > 1 else [*marks, *lines], ncols=3, **below)
        if len(shown) > 1 and lines:
            panels[1].legend(
                handles=lines,
                ncols=2,
                title="measured range differences",
                title_fontsize=8,
                **below,
            )
    return figure
