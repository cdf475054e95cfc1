"""The page of a study: its worst error against each varied key, and the table of its points."""

import pandas
import plotly.graph_objects as go
from pandas.api.types import is_numeric_dtype

from cranpos.output import format_length
from cranpos.presentation.plots.study import (
    column_label,
    has_sampled_worst_case,
    split_into_series,
    varied_keys,
)
from cranpos.presentation.reports.charts import escape_text, make_chart
from cranpos.presentation.reports.page import Chart, ChartSection, Page, TableSection
from cranpos.presentation.wording import mark_if_sampled

# These three limits keep the page small enough to send. The study's results.csv has everything.
_MAX_CHARTS = 6
_MAX_ROWS = 5000
_MAX_WARNINGS = 10


def study_page(table: pandas.DataFrame) -> Page:
    """Return the page of a study's results."""
    solved = table.dropna(subset=["worst_case_m"])
    keys = varied_keys(table)
    answer = [f"{len(solved):,} of {len(table):,} points were solved."]
    sections: list[ChartSection | TableSection] = []
    if len(solved):
        answer += _describe_errors(solved, keys)
        numeric_keys = [key for key in keys if is_numeric_dtype(table[key])]
        x_keys = numeric_keys if numeric_keys else keys
        for index, x in enumerate(x_keys[:_MAX_CHARTS]):
            chart = _error_chart(solved, x, keys)
            sections.append(ChartSection(title=f"Against {x}", id=f"curve-{index}", chart=chart))
    sections.append(_point_table(table))
    return Page(kind="Study", answer=answer, warnings=_point_messages(table), sections=sections)


def _describe_errors(solved: pandas.DataFrame, keys: list[str]) -> list[str]:
    best = solved.loc[solved.worst_case_m.idxmin()]
    smallest = format_length(best.worst_case_m)
    largest = format_length(solved.worst_case_m.max())
    lines = [f"The worst error bound runs from {smallest} to {largest}."]
    if has_sampled_worst_case(solved):
        lines.append("Where the waveform is unknown, that worst case is sampled.")
    best_point = f"point {best.point}"
    if keys:
        best_point += ": " + ", ".join(f"{key} = {best[key]}" for key in keys)
    lines.append(f"It is least at {best_point}.")
    return lines


def _error_chart(solved: pandas.DataFrame, x: str, keys: list[str]) -> Chart:
    is_numeric = is_numeric_dtype(solved[x])
    drawn = solved.dropna(subset=[x]) if is_numeric else solved
    traces = []
    for series in split_into_series(drawn, x, keys):
        x_values = list(series.rows[x])
        if not is_numeric:
            x_values = [escape_text(value) for value in x_values]
        name = ", ".join(f"{key} = {value}" for key, value in series.fixed_values.items())
        trace = go.Scatter(
            x=x_values,
            y=series.rows.worst_case_m.tolist(),
            name=escape_text(name),
            mode="lines+markers" if series.is_line else "markers",
        )
        traces.append(trace)
    y_label = mark_if_sampled("worst error bound (m)", has_sampled_worst_case(solved))
    return make_chart(traces, column_label(x), y_label, showlegend=len(traces) > 1)


def _point_table(table: pandas.DataFrame) -> TableSection:
    # The column "design" names files that do not travel with the page.
    shown = table.drop(columns="design", errors="ignore")
    shown = shown.dropna(axis="columns", how="all").head(_MAX_ROWS)
    none_for_missing = shown.astype(object).where(shown.notna(), None)
    return TableSection(
        title="Every point" if len(table) <= _MAX_ROWS else f"The first {_MAX_ROWS:,} points",
        columns=list(shown.columns),
        rows=none_for_missing.to_numpy().tolist(),
    )


def _point_messages(table: pandas.DataFrame) -> list[str]:
    if "message" not in table:
        return []
    with_message = table.dropna(subset=["message"]).head(_MAX_WARNINGS)
    return [f"point {row['point']}: {row['message']}" for _, row in with_message.iterrows()]
