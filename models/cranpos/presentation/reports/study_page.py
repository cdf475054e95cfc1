"""What the page of a study says."""

from typing import Any

import pandas
import plotly.graph_objects as go
from pandas.api.types import is_numeric_dtype

from cranpos.output import length
from cranpos.presentation.plots.study import is_sampled, label_of, series, varied_keys
from cranpos.presentation.reports.charts import Chart, chart, plain

# They keep the page small enough to send. results.csv has every row.
_MOST_CHARTS, _MOST_ROWS = 6, 5000


def _curves(table: pandas.DataFrame, x: str, keys: list[str]) -> Chart:
    traces, numeric = [], is_numeric_dtype(table[x])
    for values, rows, joined in series(table.dropna(subset=[x]) if numeric else table, x, keys):
        name = plain(", ".join(f"{key} = {value}" for key, value in values.items()))
        across, mode = (
            rows[x] if numeric else map(plain, rows[x]),
            "lines+markers" if joined else "markers",
        )
        traces.append(
            go.Scatter(x=list(across), y=rows.worst_case_m.tolist(), name=name, mode=mode)
        )
    return chart(
        traces,
        label_of(x),
        "sampled " * is_sampled(table) + "worst error bound (m)",
        showlegend=len(traces) > 1,
    )


def study_page(table: pandas.DataFrame) -> dict[str, Any]:
    solved, keys = table.dropna(subset=["worst_case_m"]), varied_keys(table)
    answer = [f"{len(solved):,} of {len(table):,} points were solved."]
    if len(solved):
        best = solved.loc[solved.worst_case_m.idxmin()]
        where = ", ".join(f"{key} = {best[key]}" for key in keys)
        least, most = length(best.worst_case_m), length(solved.worst_case_m.max())
        answer.append(f"The worst error bound runs from {least} to {most}.")
        if is_sampled(solved):
            answer.append("Where the waveform is unknown, that worst case is sampled.")
        answer.append(f"It is least at point {best.point}{': ' * bool(where)}{where}.")
    across = [key for key in keys if is_numeric_dtype(table[key])] or keys
    sections: list[dict[str, Any]] = [
        {"title": f"Against {x}", "chart": _curves(solved, x, keys), "id": f"curve-{n}"}
        for n, x in enumerate(across[: _MOST_CHARTS * bool(len(solved))])
    ]
    shown = table.drop(columns="design", errors="ignore").dropna(axis=1, how="all").head(_MOST_ROWS)
    rows = shown.astype(object).where(shown.notna(), None).to_numpy().tolist()
    title = "Every point" if len(table) <= _MOST_ROWS else f"The first {_MOST_ROWS:,} points"
    noted = table.dropna(subset=["message"]).head(10) if "message" in table else table.head(0)
    return {
        "kind": "Study",
        "answer": answer,
        "warnings": [f"point {row['point']}: {row['message']}" for _, row in noted.iterrows()],
        "sections": [*sections, {"title": title, "columns": list(shown.columns), "rows": rows}],
        "commands": [],
    }
