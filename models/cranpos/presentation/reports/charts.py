"""The page's charts, as Plotly's JSON. Plotly reads tags in text, so every name is escaped."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
import shapely

from cranpos.design.design import Design
from cranpos.experiments.simulation.records import Simulation
from cranpos.output import length
from cranpos.physics.geometry.coverage import left_out
from cranpos.physics.geometry.error import position_error
from cranpos.presentation.plots.labels import MOST_LABELS, degree_ticks
from cranpos.presentation.plots.maps import axis_labels, map_pixels, obstacles_within
from cranpos.presentation.plots.style import COLOURS, frequency_unit
from cranpos.scenario.coordinates import Origin

Chart = dict[str, Any]
# Each value is text in the page, so these limit its size.
_PIXELS, _MOST_BINS, _MOST_TRIALS = 160, 300, 1000


def plain(text: object) -> str:
    return escape(str(text), quote=False)


def _rounded(values: np.ndarray) -> list[Any]:
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values.tolist()]


def chart(traces: list[Any], x: str, y: str, **changes: Any) -> Chart:
    """`x` and `y` label the axes, and `changes` are keywords of Plotly's `Layout`."""
    layout = go.Layout(
        margin={"l": 55, "r": 10, "t": 10, "b": 45}, colorway=COLOURS, showlegend=True
    )
    layout.update(
        xaxis_title_text=plain(x),
        yaxis_title_text=plain(y),
        xaxis_zeroline=False,
        yaxis_zeroline=False,
    )
    layout.update(legend={"orientation": "h", "y": 1.02, "yanchor": "bottom"}, **changes)
    return {"data": [trace.to_plotly_json() for trace in traces], "layout": layout.to_plotly_json()}


def outlines(shapes: Any, name: str, colour: str, fill: str | None = None) -> list[Any]:
    """One trace for all of the polygons and lines, or none if there are none."""
    parts = shapely.get_parts(shapes)
    lines = np.append(shapely.get_rings(parts), parts[shapely.area(parts) == 0])
    corners = [
        corner
        for line in lines
        for corner in (*shapely.get_coordinates(line).round(2).tolist(), (None, None))
    ]
    if not corners:
        return []
    x, y = zip(*corners, strict=True)
    style = {"line_color": colour, "line_width": 1.5, "fill": fill and "toself", "fillcolor": fill}
    return [go.Scatter(x=x, y=y, name=name, mode="lines", hoverinfo="skip", **style)]


def site_markers(
    sites: Sequence[tuple[str, Sequence[float]]], name: str, symbol: str, size: int, named: bool
) -> list[Any]:
    """`sites` are names and positions."""
    if not sites:
        return []
    x, y, _ = zip(*(place for _, place in sites), strict=True)
    mode = "markers+text" if named and len(sites) <= MOST_LABELS else "markers"
    trace = go.Scatter(
        x=x, y=y, name=name, mode=mode, text=[plain(own) for own, _ in sites], hoverinfo="text"
    )
    trace.update(
        marker={
            "symbol": symbol,
            "size": size,
            "color": "white",
            "line": {"color": "black", "width": 1},
        }
    )
    trace.update(
        textposition="top center",
        textfont={"shadow": "0 0 3px white, 0 0 3px white", "color": "black"},
    )
    return [trace]


def map_axes(low: np.ndarray, high: np.ndarray, origin: Origin | None) -> dict[str, Any]:
    """Keywords for `chart`: one scale on both axes, and ticks in degrees between these corners, given an origin."""
    axes: dict[str, Any] = {
        "yaxis_scaleanchor": "x",
        "xaxis_constrain": "domain",
        "yaxis_constrain": "domain",
    }
    for axis, ticks in zip("xy", degree_ticks(low, high, origin) if origin else (), strict=False):
        shown = {
            "tickvals": ticks.places_m,
            "ticktext": ticks.texts,
            "title_text": ticks.label,
            "automargin": True,
        }
        axes |= {
            f"{axis}axis_{key}": value for key, value in (shown | {"title_standoff": 12}).items()
        }
    return axes


def error_map(design: Design) -> Chart:
    layout, pixels = design.problem.layout, map_pixels(design, _PIXELS)
    low, high = np.reshape(layout.region.bounds, (2, 2))
    x, y = (np.linspace(a, b, 2 * pixels + 1)[1::2] for a, b in zip(low, high, strict=True))
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    error, counted = np.full(len(points), np.nan), layout.counts(points)
    error[counted] = position_error(layout, design.curves, points[counted])
    grid = {
        "x": x.tolist(),
        "y": y.tolist(),
        "z": [_rounded(row) for row in error.reshape(pixels, -1)],
    }
    image = go.Heatmap(
        grid, hovertemplate="%{z:,.3~r} m at (%{x:.1f}, %{y:.1f})<extra></extra>", hoverongaps=False
    )
    image.update(colorscale="Viridis", zmin=0, zmax=design.worst_case_m)
    image.colorbar.update(title_text="bound (m)", thickness=12)
    footprints, walls = obstacles_within(
        design.scenario, layout.region.buffer(0.1 * (high - low).max())
    )
    traces = [image, *outlines(layout.region, "region", "#000000")]
    traces += outlines(
        left_out(layout, layout.region), "blind", "#CC79A7", "rgba(204,121,167,0.35)"
    )
    traces += outlines(footprints, "obstacle", "#444444", "#777777") + outlines(
        walls, "wall", "#222222"
    )
    if design.plan and (target := design.plan.target_m):
        line = go.Contour(
            grid,
            name=f"target, {length(target, 6)}",
            line_color=COLOURS[1],
            line_width=2,
            hoverinfo="skip",
        )
        line.update(
            contours={"start": target, "end": target, "size": 1, "coloring": "none"},
            showscale=False,
        )
        traces.append(line)
    for connected, name, symbol, size in (
        (True, "site", "triangle-up", 11),
        (False, "not connected", "x", 6),
    ):
        sites = [
            (site.name, site.position_m)
            for site in design.sites
            if bool(site.capacity_bps_hz) == connected
        ]
        traces += site_markers(sites, name, symbol, size, named=connected)
    corners = np.vstack([low, high, layout.sites[:, :2]])
    axes = map_axes(corners.min(axis=0), corners.max(axis=0), design.scenario.sites.origin_deg)
    if design.scenario.sites.origin_deg:
        image.hovertemplate = "%{z:,.3~r} m<extra></extra>"
    x_label, y_label = axis_labels(design.scenario)
    return chart(traces, x_label, y_label, **axes)


def spectra(design: Design) -> tuple[Chart, list[Any]]:
    """The chart, and for each site that sends its name and its values."""
    bins, grid = len(design.frequency_hz), design.problem.grid
    starts = np.arange(0, bins, -(-bins // _MOST_BINS))
    values = design.share * (grid.symbols if grid else design.problem.links.bits(design.allocation))
    scale, unit = frequency_unit(design.scenario.signal.bandwidth_hz / 2)
    sums = np.add.reduceat(np.vstack([design.frequency_hz / scale, values]), starts, axis=1)
    frequency, *rows = sums / np.diff([*starts, bins])
    choices = [
        {"name": design.sites[j].name, "y": _rounded(rows[j])} for j in design.problem.active
    ]
    bars = go.Bar(
        x=frequency.tolist(),
        y=choices[0]["y"],
        hovertemplate="%{y:.3g} at %{x:.4g} " + unit + "<extra></extra>",
    )
    what = "symbols in which a block is sent" if design.sections else "bits a sample"
    return chart(
        [bars], f"frequency from the centre ({unit})", what, showlegend=False, bargap=0
    ), choices


def distribution(result: Simulation) -> Chart:
    errors = np.sort(np.hypot(*(result.estimates_m - result.targets_m).T))
    shares = np.arange(1, len(errors) + 1) / len(errors)
    forecast = {} if result.forecast_note else result.predicted_percentiles_m
    x, y = (_rounded(values[:: len(errors) // _MOST_TRIALS + 1]) for values in (errors, shares))
    traces = [
        go.Scatter(x=x, y=y, name="simulated", mode="lines", line_shape="hv"),
        go.Scatter(
            x=list(forecast.values()),
            y=[int(p) / 100 for p in forecast],
            name="forecast",
            mode="markers",
        ),
    ]
    return chart(traces, "position error (m)", "share of fixes within it", xaxis_type="log")
