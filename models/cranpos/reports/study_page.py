"""What the page of a study says."""

from typing import Any

import pandas

from cranpos.plots.study import label_of, varied_keys
from cranpos.reports.charts import Chart, chart, plain

_MOST_LINES, _MOST_CHARTS, _MOST_ROWS = 12, 6, 5000


def _curves(table: pandas.DataFrame, x: str, others: list[str]) -> Chart:
    numeric = pandas.api.types.is_numeric_dtype(table[x])
    lines = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    joined = numeric and len(lines) <= _MOST_LINES
    data = []
    for values, rows in lines if len(lines) <= _MOST_LINES else [((), table)]:
        rows = rows.dropna(subset=[x]).sort_values(x) if numeric else rows
        name = ", ".join(f"{key} = {value}" for key, value in zip(others, values, strict=False))
        across = rows[x].tolist() if numeric else [plain(value) for value in rows[x]]
        data.append(
            {
                "x": across,
                "y": rows.worst_case_m.tolist(),
                "name": plain(name),
                "mode": "lines+markers" if joined else "markers",
            }
        )
    return chart(data, label_of(x), "worst error bound (m)", showlegend=len(data) > 1)


def study_page(table: pandas.DataFrame) -> dict[str, Any]:
    solved, keys = table.dropna(subset=["worst_case_m"]), varied_keys(table)
    answer = [f"{len(solved):,} of {len(table):,} points were solved."]
    if len(solved):
        best = solved.loc[solved.worst_case_m.idxmin()]
        where = ", ".join(f"{key} = {best[key]}" for key in keys)
        answer.append(f"The worst error bound runs from {best.worst_case_m:.3g} to {solved.worst_case_m.max():.3g} m.")
        answer.append(f"It is least at point {best.point}{': ' * bool(where)}{where}.")
    across = [key for key in keys if pandas.api.types.is_numeric_dtype(table[key])] or keys
    sections: list[dict[str, Any]] = [
        {"title": f"Against {x}", "chart": _curves(solved, x, [key for key in keys if key != x]), "id": f"curve-{n}"}
        for n, x in enumerate(across[: _MOST_CHARTS * bool(len(solved))])
    ]
    shown = table.drop(columns="design", errors="ignore").dropna(axis=1, how="all").head(_MOST_ROWS)
    rows = shown.astype(object).where(shown.notna(), None).to_numpy().tolist()
    title = "Every point" if len(table) <= _MOST_ROWS else f"The first {_MOST_ROWS:,} points"
    failed = table.dropna(subset=["message"]).head(10) if "message" in table else table.head(0)
    return {
        "kind": "Study",
        "answer": answer,
        "warnings": [f"point {row['point']}: {row['message']}" for _, row in failed.iterrows()],
        "sections": [*sections, {"title": title, "columns": list(shown.columns), "rows": rows}],
        "commands": [],
    }
