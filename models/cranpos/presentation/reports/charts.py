"""The charts of a design's page, and the parts that the other pages' charts share with them.

Plotly reads HTML tags in text, so every name that a user chose passes through `escape_text`.
"""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
import shapely

from cranpos.design.design import Design
from cranpos.experiments.simulation.records import Simulation
from cranpos.output import format_length
from cranpos.physics.geometry.coverage import unassessed_area
from cranpos.physics.geometry.error import position_error
from cranpos.presentation.plots.labels import MAX_LABELS, degree_ticks
from cranpos.presentation.plots.maps import axis_labels, error_map_cells, obstacles_within
from cranpos.presentation.plots.style import BLACK, COLOURS, PURPLE, VERMILION, frequency_unit
from cranpos.presentation.reports.page import Chart, SiteChoice
from cranpos.scenario.coordinates import Origin

# Each value of a chart is text in the page, so these three constants limit the page's size.
_MAX_MAP_CELLS = 160  # along each side of the error map
_MAX_BARS = 300  # in the chart of a site's spectrum
_MAX_TRIALS = 1000  # drawn in the distribution of the simulated errors


def escape_text(text: object) -> str:
    """Return text that Plotly shows as it is."""
    return html.escape(str(text), quote=False)


def make_chart(traces: list[Any], x_label: str, y_label: str, **layout_changes: Any) -> Chart:
    """Return a chart of Plotly traces. The `layout_changes` are keywords of Plotly's `Layout`."""
    layout = go.Layout(
        margin={"l": 55, "r": 10, "t": 10, "b": 45},
        colorway=COLOURS,
        showlegend=True,
        legend={"orientation": "h", "y": 1.02, "yanchor": "bottom"},
        xaxis_title_text=escape_text(x_label),
        yaxis_title_text=escape_text(y_label),
        xaxis_zeroline=False,
        yaxis_zeroline=False,
    )
    layout.update(**layout_changes)
    return {"data": [trace.to_plotly_json() for trace in traces], "layout": layout.to_plotly_json()}


def outline_traces(
    shapes: shapely.Geometry | np.ndarray | None,
    name: str,
    colour: str,
    fill_colour: str | None = None,
    dash: str | None = None,
) -> list[go.Scatter]:
    """Return one trace that outlines all the polygons and lines, or no trace if there are none."""
    parts = shapely.get_parts(shapes)
    lines = np.append(shapely.get_rings(parts), parts[shapely.area(parts) == 0])
    if len(lines) == 0:
        return []
    x = []
    y = []
    for line in lines:
        corners_m = shapely.get_coordinates(line).round(2)
        # Plotly breaks a line at None, which keeps the outlines apart.
        x += [*corners_m[:, 0].tolist(), None]
        y += [*corners_m[:, 1].tolist(), None]
    trace = go.Scatter(
        x=x,
        y=y,
        name=name,
        mode="lines",
        hoverinfo="skip",
        line_color=colour,
        line_width=1.5,
        line_dash=dash,
        fill="toself" if fill_colour else None,
        fillcolor=fill_colour,
    )
    return [trace]


def site_traces(
    names: Sequence[str],
    positions_m: np.ndarray,
    label: str,
    symbol: str,
    size: int,
    show_names: bool = True,
) -> list[go.Scatter]:
    """Return one trace that marks the sites, or no trace if there are none.

    `positions_m` is `(sites, 3)`. A name that is not shown still appears under the pointer.
    """
    if not names:
        return []
    trace = go.Scatter(
        x=positions_m[:, 0].tolist(),
        y=positions_m[:, 1].tolist(),
        name=label,
        mode="markers+text" if show_names and len(names) <= MAX_LABELS else "markers",
        text=[escape_text(name) for name in names],
        hoverinfo="text",
        marker=outlined_marker(symbol, size, "white"),
        textposition="top center",
        textfont={"shadow": "0 0 3px white, 0 0 3px white", "color": "black"},
    )
    return [trace]


def outlined_marker(symbol: str, size: int, colour: str) -> dict[str, Any]:
    """Return the style of a marker with a black edge."""
    return {"symbol": symbol, "size": size, "color": colour, "line": {"color": "black", "width": 1}}


def map_layout(low: np.ndarray, high: np.ndarray, origin: Origin | None) -> dict[str, Any]:
    """Return the keywords of `make_chart` for a map between two corners, given in metres.

    Both axes get the same scale. If the frame has an `origin`, they are ticked in degrees.
    """
    layout: dict[str, Any] = {
        "yaxis_scaleanchor": "x",
        "xaxis_constrain": "domain",
        "yaxis_constrain": "domain",
    }
    both_ticks = degree_ticks(low, high, origin) if origin else None
    if both_ticks:
        for axis, ticks in zip(("xaxis", "yaxis"), both_ticks, strict=True):
            layout[f"{axis}_tickvals"] = ticks.positions_m
            layout[f"{axis}_ticktext"] = ticks.texts
            layout[f"{axis}_title_text"] = ticks.label
            layout[f"{axis}_title_standoff"] = 12
            layout[f"{axis}_automargin"] = True
    return layout


def _round_for_page(values: np.ndarray) -> list[float | None]:
    """Round to four figures. A value that is not finite becomes None, which is drawn as a gap."""
    return [float(f"{value:.4g}") if math.isfinite(value) else None for value in values.tolist()]


def error_map_chart(design: Design) -> Chart:
    """Return the map of the error bound, with the obstacles, the sites and a plan's target."""
    layout = design.problem.layout
    origin = design.scenario.sites.origin_deg
    low, high = np.reshape(layout.region.bounds, (2, 2))
    view = layout.region.buffer(0.1 * (high - low).max())
    footprints, walls = obstacles_within(design.scenario, view)
    # In the blind part, obstacles leave too few sites in sight, or too poor a geometry, for a fix.
    blind = unassessed_area(layout, layout.region)

    grid = _error_grid(design, low, high)
    traces = [
        _error_heatmap(design, grid),
        *outline_traces(layout.region, "region", BLACK),
        *outline_traces(blind, "blind", PURPLE, fill_colour="rgba(204,121,167,0.35)"),
        *outline_traces(footprints, "obstacle", "#444444", fill_colour="#777777"),
        *outline_traces(walls, "wall", "#222222"),
    ]
    if design.plan and design.plan.target_m:
        traces.append(_target_contour(grid, design.plan.target_m))
    traces += _design_site_traces(design)

    shown_m = np.vstack([low, high, layout.sites[:, :2]])
    axis_settings = map_layout(shown_m.min(axis=0), shown_m.max(axis=0), origin)
    x_label, y_label = axis_labels(design.scenario)
    return make_chart(traces, x_label, y_label, **axis_settings)


def _error_grid(design: Design, low: np.ndarray, high: np.ndarray) -> dict[str, list[Any]]:
    """Return the error bound at the centres of a grid's cells, as Plotly's `x`, `y` and `z`."""
    layout = design.problem.layout
    cells = error_map_cells(design, _MAX_MAP_CELLS)
    # These points are the cells' edges and centres in turn, so every second one is a centre.
    x = np.linspace(low[0], high[0], 2 * cells + 1)[1::2]
    y = np.linspace(low[1], high[1], 2 * cells + 1)[1::2]
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    is_covered = layout.is_assessed(points)
    error_m = np.full(len(points), np.nan)
    error_m[is_covered] = position_error(layout, design.curves, points[is_covered])
    rows = [_round_for_page(row) for row in error_m.reshape(cells, cells)]
    return {"x": x.tolist(), "y": y.tolist(), "z": rows}


def _error_heatmap(design: Design, grid: dict[str, list[Any]]) -> go.Heatmap:
    hover_text = "%{z:,.3~r} m"
    if not design.scenario.sites.origin_deg:  # Metres would not match axes that show degrees.
        hover_text += " at (%{x:.1f}, %{y:.1f})"
    return go.Heatmap(
        grid,
        hovertemplate=hover_text + "<extra></extra>",
        hoverongaps=False,
        colorscale="Viridis",
        zmin=0,
        zmax=design.worst_case_m,
        colorbar_title_text="bound (m)",
        colorbar_thickness=12,
    )


def _target_contour(grid: dict[str, list[Any]], target_m: float) -> go.Contour:
    return go.Contour(
        grid,
        name=f"target, {format_length(target_m, 6)}",
        line_color=VERMILION,
        line_width=2,
        hoverinfo="skip",
        contours={"start": target_m, "end": target_m, "size": 1, "coloring": "none"},
        showscale=False,
    )


def _design_site_traces(design: Design) -> list[go.Scatter]:
    connected = [site for site in design.sites if site.capacity_bps_hz]
    others = [site for site in design.sites if not site.capacity_bps_hz]
    traces = site_traces(
        names=[site.name for site in connected],
        positions_m=np.array([site.position_m for site in connected]),
        label="site",
        symbol="triangle-up",
        size=11,
    )
    traces += site_traces(
        names=[site.name for site in others],
        positions_m=np.array([site.position_m for site in others]),
        label="not connected",
        symbol="x",
        size=6,
        show_names=False,
    )
    return traces


def spectrum_chart(design: Design) -> tuple[Chart, list[SiteChoice]]:
    """Return a chart of what the first connected site sends, and a menu of the connected sites."""
    problem = design.problem
    if problem.resource_grid:
        # An O-RAN radio's share of a block is its share of the grid's symbols.
        sent = design.share * problem.resource_grid.symbols
    else:
        sent = design.share * problem.links.bits_per_sample(design.allocation)
    unit_hz, unit = frequency_unit(design.scenario.signal.bandwidth_hz / 2)
    frequencies = _average_into_bars(design.frequency_hz / unit_hz)
    bar_heights = _average_into_bars(sent)

    choices = [
        SiteChoice(name=design.sites[site].name, y=_round_for_page(bar_heights[site]))
        for site in problem.active
    ]
    bars = go.Bar(
        x=frequencies.tolist(),
        y=choices[0]["y"],
        hovertemplate="%{y:.3g} at %{x:.4g} " + unit + "<extra></extra>",
    )
    x_label = f"frequency from the centre ({unit})"
    y_label = "symbols in which a block is sent" if design.sections else "bits a sample"
    return make_chart([bars], x_label, y_label, showlegend=False, bargap=0), choices


def _average_into_bars(values: np.ndarray) -> np.ndarray:
    """Average neighbouring bins, which are the last axis, so that at most `_MAX_BARS` are left."""
    bin_count = values.shape[-1]
    starts = np.arange(0, bin_count, math.ceil(bin_count / _MAX_BARS))
    bins_in_bar = np.diff([*starts, bin_count])
    return np.add.reduceat(values, starts, axis=-1) / bins_in_bar


def distribution_chart(simulation: Simulation) -> Chart:
    """Return the empirical distribution of the simulated errors, beside the forecast."""
    offsets_m = simulation.estimates_m - simulation.targets_m
    errors_m = np.sort(np.hypot(*offsets_m.T))
    shares = np.arange(1, len(errors_m) + 1) / len(errors_m)
    step = len(errors_m) // _MAX_TRIALS + 1
    simulated = go.Scatter(
        x=_round_for_page(errors_m[::step]),
        y=_round_for_page(shares[::step]),
        name="simulated",
        mode="lines",
        line_shape="hv",
    )
    # A note means that the forecast is missing or unreliable.
    forecast_m = {} if simulation.forecast_note else simulation.predicted_percentiles_m
    forecast = go.Scatter(
        x=list(forecast_m.values()),
        y=[int(percent) / 100 for percent in forecast_m],
        name="forecast",
        mode="markers",
    )
    return make_chart(
        [simulated, forecast], "position error (m)", "share of fixes within it", xaxis_type="log"
    )
