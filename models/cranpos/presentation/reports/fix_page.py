"""What the page of a fix says."""

from collections.abc import Sequence
from typing import Any

import plotly.graph_objects as go
import shapely

from cranpos.output import figure
from cranpos.presentation.fix_shapes import (
    Hyperbola,
    View,
    hyperbolas,
    outline,
    stated_region,
    views,
)
from cranpos.presentation.plots.fix import ASIDE_COLOUR, FIX_COLOUR, PAIR_COLOURS
from cranpos.presentation.plots.maps import axis_labels
from cranpos.presentation.reports.charts import (
    Chart,
    chart,
    map_axes,
    outlines,
    plain,
    site_markers,
)
from cranpos.recordings.fix import Fix
from cranpos.scenario.positions import located

_DASHES = ("solid", "dash", "dashdot")
_NOTE = (
    "The fix is from the differences between the times at which the sites heard the signal. Its ellipse rests on "
    "the errors that the recordings reveal. With three sites, a wrong clock or a wrong position cannot be seen."
)


def _map(fix: Fix, view: View, curves: Sequence[Hyperbola]) -> Chart:
    traces = outlines(stated_region(fix), "region", "#999999")
    for n, curve in enumerate(curves):
        name = " \N{EN DASH} ".join(plain(fix.sites[site].name) for site in curve.sites)
        colour, dash = (
            (PAIR_COLOURS[n % len(PAIR_COLOURS)], _DASHES[n % 3])
            if curve.used
            else (ASIDE_COLOUR, "dot")
        )
        traces += [trace.update(line_dash=dash) for trace in outlines(curve.line, name, colour)]
    best, *rivals = (outline(fix, place) for place in fix.places)
    traces += outlines(best, "95% ellipse", FIX_COLOUR, "rgba(213,94,0,0.18)")
    traces += [
        t.update(line_dash="dash")
        for t in outlines(shapely.MultiPolygon(rivals), "rival's ellipse", FIX_COLOUR)
    ]
    for used, name in ((True, "site"), (False, "site set aside")):
        rows = zip(fix.sites, fix.layout.sites.tolist(), strict=True)
        sites = [(site.name, place) for site, place in rows if site.used == used]
        traces += site_markers(sites, name, "triangle-up" if used else "x", 11, named=True)
    for places, name, colour in (
        (fix.places[:1], "fix", FIX_COLOUR),
        (fix.alternatives, "rival place", "white"),
    ):
        if places:
            x, y = zip(*(place.position_m for place in places), strict=True)
            marker = {
                "symbol": "star",
                "size": 13,
                "color": colour,
                "line": {"color": "black", "width": 1},
            }
            text = [located(fix.scenario, place.position_m) for place in places]
            traces.append(
                go.Scatter(
                    x=x, y=y, name=name, mode="markers", marker=marker, text=text, hoverinfo="text"
                )
            )
    axes = map_axes(*view.corners, fix.scenario.sites.origin_deg)
    axes |= {f"{axis}axis_range": ends for axis, ends in zip("xy", view.limits, strict=True)}
    return chart(traces, *axis_labels(fix.scenario), **axes)


def fix_page(fix: Fix) -> dict[str, Any]:
    curves, used = hyperbolas(fix), sum(site.used for site in fix.sites)
    first, *others = (
        {"title": view.title, "chart": _map(fix, view, curves), "id": f"map{'-closer' * n}"}
        for n, view in enumerate(views(fix))
    )
    columns, *rows = fix.site_table()
    rivals = [
        f"It could also be at {located(fix.scenario, own.position_m)}, with {fix.described(own)}."
        for own in fix.alternatives
    ]
    return {
        "kind": "Fix",
        "answer": [
            f"The transmitter is at {located(fix.scenario, fix.position_m)}.",
            f"Its 95% ellipse has {fix.described(fix.places[0])}.",
            *rivals,
            f"The fix is from {figure(fix.duration_s)} s of signal, at {used} of {len(fix.sites)} sites.",
        ],
        "warnings": list(fix.warnings),
        "sections": [first, *others, {"title": "Sites", "columns": columns, "rows": rows}],
        "commands": [],
        "note": _NOTE,
    }
