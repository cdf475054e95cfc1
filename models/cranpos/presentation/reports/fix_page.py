"""The page of a fix. Its maps show the same shapes as the picture of `plots/fix.py`.

A *place* is a position that fits the recordings. The first is the fix, and any others are *rivals*,
which `Fix.alternatives` lists.
"""

from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go
import shapely

from cranpos.output import format_significant
from cranpos.presentation.fix_shapes import (
    Hyperbola,
    View,
    choose_views,
    ellipse_outline,
    measured_hyperbolas,
    stated_region,
)
from cranpos.presentation.plots.fix import FIX_COLOUR, HYPERBOLA_COLOURS, UNUSED_COLOUR
from cranpos.presentation.plots.maps import axis_labels
from cranpos.presentation.reports.charts import (
    escape_text,
    make_chart,
    map_layout,
    outline_traces,
    outlined_marker,
    site_traces,
)
from cranpos.presentation.reports.page import Chart, ChartSection, Page, TableSection
from cranpos.recordings.fix import Fix, Place
from cranpos.scenario.coordinates import format_position

# A dotted line is reserved for a site that was set aside.
_HYPERBOLA_DASHES = ("solid", "dash", "dashdot")
_NOTE = (
    "The fix is from the differences between the times at which the sites heard the signal. "
    "Its ellipse rests on the errors that the recordings reveal. "
    "With three sites, a wrong clock or a wrong position cannot be seen."
)


def fix_page(fix: Fix) -> Page:
    """Return the page of a fix, with a map for each of its views and a table of its sites."""
    hyperbolas = measured_hyperbolas(fix)
    sections: list[ChartSection | TableSection] = []
    element_id = "map"
    for view in choose_views(fix):
        chart = _map_chart(fix, view, hyperbolas)
        sections.append(ChartSection(title=view.title, id=element_id, chart=chart))
        element_id += "-closer"  # Each map needs an id of its own that starts with "map".
    columns, *rows = fix.site_table()
    sections.append(TableSection(title="Sites", columns=columns, rows=rows))
    return Page(
        kind="Fix", answer=_answer(fix), warnings=list(fix.warnings), sections=sections, note=_NOTE
    )


def _answer(fix: Fix) -> list[str]:
    lines = [
        f"The transmitter is at {format_position(fix.scenario, fix.position_m)}.",
        f"Its 95% ellipse has {fix.describe_ellipse(fix.places[0])}.",
    ]
    for place in fix.alternatives:
        position = format_position(fix.scenario, place.position_m)
        lines.append(f"It could also be at {position}, with {fix.describe_ellipse(place)}.")
    used_sites = [site for site in fix.sites if site.used]
    lines.append(
        f"The fix is from {format_significant(fix.duration_s)} s of signal, "
        f"at {len(used_sites)} of {len(fix.sites)} sites."
    )
    return lines


def _map_chart(fix: Fix, view: View, hyperbolas: Sequence[Hyperbola]) -> Chart:
    ellipse = ellipse_outline(fix, fix.places[0])
    rivals = shapely.MultiPolygon([ellipse_outline(fix, place) for place in fix.alternatives])
    traces = [
        *outline_traces(stated_region(fix), "region", "#999999"),
        *_hyperbola_traces(fix, hyperbolas),
        *outline_traces(ellipse, "95% ellipse", FIX_COLOUR, fill_colour="rgba(213,94,0,0.18)"),
        *outline_traces(rivals, "rival's ellipse", FIX_COLOUR, dash="dash"),
        *_site_traces(fix, used=True, label="site", symbol="triangle-up"),
        *_site_traces(fix, used=False, label="site set aside", symbol="x"),
        _star_trace(fix, fix.places[:1], "fix", FIX_COLOUR),
    ]
    if fix.alternatives:
        traces.append(_star_trace(fix, fix.alternatives, "rival place", "white"))

    layout = map_layout(*view.corners, fix.scenario.sites.origin_deg)
    layout["xaxis_range"] = view.x_limits
    layout["yaxis_range"] = view.y_limits
    x_label, y_label = axis_labels(fix.scenario)
    return make_chart(traces, x_label, y_label, **layout)


def _hyperbola_traces(fix: Fix, hyperbolas: Sequence[Hyperbola]) -> list[go.Scatter]:
    traces = []
    for index, hyperbola in enumerate(hyperbolas):
        if hyperbola.used:
            colour = HYPERBOLA_COLOURS[index % len(HYPERBOLA_COLOURS)]
            dash = _HYPERBOLA_DASHES[index % len(_HYPERBOLA_DASHES)]
        else:
            colour = UNUSED_COLOUR
            dash = "dot"
        name = " \N{EN DASH} ".join(escape_text(fix.sites[site].name) for site in hyperbola.sites)
        traces += outline_traces(hyperbola.line, name, colour, dash=dash)
    return traces


def _site_traces(fix: Fix, used: bool, label: str, symbol: str) -> list[go.Scatter]:
    """Return the markers of the sites that were `used`, or of those that were not."""
    is_chosen = np.array([site.used == used for site in fix.sites])
    names = [site.name for site in fix.sites if site.used == used]
    return site_traces(names, fix.layout.sites[is_chosen], label, symbol, size=11)


def _star_trace(fix: Fix, places: Sequence[Place], label: str, colour: str) -> go.Scatter:
    return go.Scatter(
        x=[place.position_m[0] for place in places],
        y=[place.position_m[1] for place in places],
        name=label,
        mode="markers",
        marker=outlined_marker("star", 13, colour),
        text=[format_position(fix.scenario, place.position_m) for place in places],
        hoverinfo="text",
    )
