"""Plotly's descriptions of the page's charts. Plotly reads tags in text, so every name is escaped."""

from html import escape
from typing import Any

import numpy as np
import shapely

from cranpos.design.design import Design
from cranpos.geometry.coverage import left_out
from cranpos.geometry.error import position_error
from cranpos.plots.style import COLOURS
from cranpos.scenario.obstacles import solids
from cranpos.simulation.records import Simulation

Chart = dict[str, Any]
_PIXELS, _MOST_BINS, _MOST_NAMED = 160, 300, 40


def plain(text: object) -> str:
    return escape(str(text), quote=False)


def _rounded(values: np.ndarray) -> list[Any]:
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values.tolist()]


def chart(data: list[Any], x: str, y: str, **layout: Any) -> Chart:
    frame = {"margin": {"l": 55, "r": 10, "t": 10, "b": 45}, "colorway": COLOURS, "showlegend": True}
    axes = {
        "xaxis": {"title": {"text": plain(x)}, "zeroline": False},
        "yaxis": {"title": {"text": plain(y)}, "zeroline": False},
    }
    legend = {"orientation": "h", "y": 1.02, "yanchor": "bottom"}
    return {
        "data": data,
        "layout": frame | {"legend": legend} | {key: own | layout.pop(key, {}) for key, own in axes.items()} | layout,
    }


def _lines(shapes: Any, name: str, colour: str, fill: str | None = None) -> list[Any]:
    parts = shapely.get_parts(shapes)
    lines = np.append(shapely.get_rings(parts), parts[shapely.area(parts) == 0])
    corners = [corner for line in lines for corner in (*shapely.get_coordinates(line).round(2).tolist(), (None, None))]
    trace = {
        "x": [x for x, _ in corners],
        "y": [y for _, y in corners],
        "name": name,
        "mode": "lines",
        "hoverinfo": "skip",
    }
    return (
        [trace | {"line": {"color": colour, "width": 1.5}} | ({"fill": "toself", "fillcolor": fill} if fill else {})]
        if corners
        else []
    )


def error_map(design: Design) -> Chart:
    layout = design.problem.layout
    low, high = np.reshape(layout.region.bounds, (2, 2))
    x, y = (np.linspace(a, b, 2 * _PIXELS + 1)[1::2] for a, b in zip(low, high, strict=True))
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    error, counted = np.full(len(points), np.nan), layout.counts(points)
    error[counted] = position_error(layout, design.curves, points[counted])
    grid = {"x": x.tolist(), "y": y.tolist(), "z": [_rounded(row) for row in error.reshape(_PIXELS, -1)]}
    hover = {"hovertemplate": "%{z:.3g} m at (%{x:.1f}, %{y:.1f})<extra></extra>", "hoverongaps": False}
    scale = {
        "colorscale": "Viridis",
        "zmin": 0,
        "zmax": design.worst_case_m,
        "colorbar": {"title": {"text": "bound (m)"}, "thickness": 12},
    }
    data = [{"type": "heatmap", **grid, **hover, **scale}, *_lines(layout.region, "region", "#000000")]
    if (blind := left_out(layout, layout.region)) is not None:
        data += _lines(blind, "blind", "#CC79A7", "rgba(204,121,167,0.35)")
    if found := solids(design.scenario):
        near = shapely.get_parts(
            shapely.clip_by_rect(found.shapes, *layout.region.buffer(0.1 * (high - low).max()).bounds)
        )
        data += _lines(near[shapely.area(near) > 0], "obstacle", "#444444", "#777777") + _lines(
            near[shapely.area(near) == 0], "wall", "#222222"
        )
    if design.plan and (target := design.plan.target_m):
        contour = {
            "contours": {"start": target, "end": target, "size": 1, "coloring": "none"},
            "line": {"color": COLOURS[1], "width": 2},
        }
        data.append(
            {
                "type": "contour",
                **grid,
                **contour,
                "name": f"target, {target:g} m",
                "hoverinfo": "skip",
                "showscale": False,
            }
        )
    for name, symbol, connected in (("site", "triangle-up", True), ("not connected", "x", False)):
        if sites := [site for site in design.sites if bool(site.capacity_bps_hz) == connected]:
            places = {axis: [site.position_m[n] for site in sites] for n, axis in enumerate("xy")}
            marker = {
                "symbol": symbol,
                "size": 11 if connected else 6,
                "color": "white",
                "line": {"color": "black", "width": 1},
            }
            text = {
                "text": [plain(site.name) for site in sites],
                "hoverinfo": "text",
                "textposition": "top center",
                "textfont": {"shadow": "0 0 3px white, 0 0 3px white", "color": "black"},
            }
            data.append(
                {
                    **places,
                    **text,
                    "name": name,
                    "marker": marker,
                    "mode": "markers+text" if connected and len(sites) <= _MOST_NAMED else "markers",
                }
            )
    east, north = ("east (m)", "north (m)") if design.scenario.sites.origin_deg else ("x (m)", "y (m)")
    return chart(data, east, north, yaxis={"scaleanchor": "x", "constrain": "domain"}, xaxis={"constrain": "domain"})


def spectra(design: Design) -> tuple[Chart, list[Any]]:
    """The chart, and for each site that sends its name and its values."""
    starts = np.arange(0, len(design.frequency_hz), -(-len(design.frequency_hz) // _MOST_BINS))
    bits = design.share * design.problem.links.bits(design.allocation)
    values = design.share * design.problem.grid.symbols if design.problem.grid else bits
    frequency, *rows = np.add.reduceat(np.vstack([design.frequency_hz / 1e6, values]), starts, axis=1) / np.diff(
        [*starts, len(bits[0])]
    )
    choices = [{"name": design.sites[j].name, "y": _rounded(rows[j])} for j in design.problem.active]
    bars = [
        {
            "type": "bar",
            "x": frequency.tolist(),
            "y": choices[0]["y"],
            "hovertemplate": "%{y:.3g} at %{x:.4g} MHz<extra></extra>",
        }
    ]
    what = "symbols in which a block is sent" if design.sections else "bits a sample"
    return chart(bars, "frequency from the centre (MHz)", what, showlegend=False, bargap=0), choices


def distribution(result: Simulation) -> Chart:
    errors = np.sort(np.hypot(*(result.estimates_m - result.targets_m).T))
    shares, forecast = np.arange(1, len(errors) + 1) / len(errors), result.predicted_percentiles_m
    step = len(errors) // 1000 + 1
    data = [
        {
            "x": _rounded(errors[::step]),
            "y": _rounded(shares[::step]),
            "name": "simulated",
            "mode": "lines",
            "line": {"shape": "hv"},
        },
        {"x": list(forecast.values()), "y": [int(p) / 100 for p in forecast], "name": "forecast", "mode": "markers"},
    ]
    return chart(data, "position error (m)", "share of fixes within it", xaxis={"type": "log"})
