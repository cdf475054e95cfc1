"""A column of a study's table against the keys that it varied."""

import json
from pathlib import Path
from typing import Any

import pandas
from pandas.api.types import is_numeric_dtype

from cranpos.errors import InputError, as_input_error, require_choice
from cranpos.output import PathLike
from cranpos.presentation.plots.style import drawing, legend_below, line_style, log_if_wide, short

_MOST_LINES, _MOST_PANELS = 12, 8  # More could not be told apart, or would not fit a page.
_UNITS = {
    "_dbm_hz": "dBm/Hz",
    "_bps_hz": "bit/s/Hz",
    "_mbps": "Mbit/s",
    "_dbm": "dBm",
    "_db": "dB",
    "_hz": "Hz",
    "_ns": "ns",
    "_m": "m",
    "_s": "s",
}


def label_of(column: str) -> str:
    suffix = next((suffix for suffix in _UNITS if column.endswith(suffix)), None)
    return short(f"{column.removesuffix(suffix)} ({_UNITS[suffix]})" if suffix else column, 60)


def is_sampled(table: pandas.DataFrame) -> bool:
    """Whether any point's worst case is. An older study has no such column."""
    return "worst_case_is_sampled" in table and bool(
        table.worst_case_is_sampled.astype(str).eq("True").any()
    )


def read_results(source: PathLike) -> pandas.DataFrame:
    path = Path(source, "results.csv") if Path(source).is_dir() else Path(source)
    with as_input_error(f"cannot read {path} as a study's results", OSError, ValueError):
        table = pandas.read_csv(path, keep_default_na=False, na_values=[""])
    if list(table.columns[:1]) != ["point"] or "status" not in table.columns:
        raise InputError(f"{path} is not a study's results. Make some with `cranpos sweep`.")
    return table


def _differences(texts: list[str]) -> list[str] | None:
    """For lists of one length: where each differs from the usual entry, counted from 1."""
    try:
        lists = pandas.DataFrame([json.loads(text) for text in texts]).astype(str)
    except (ValueError, TypeError):
        return None
    usual = lists.mode().iloc[0]
    changes = (row[row != usual].items() for _, row in lists.iterrows())
    named = (
        (f"#{n + 1 if isinstance(n, int) else n}: {value}" for n, value in own) for own in changes
    )
    return [", ".join(own) or "the usual" for own in named]


def _names(column: pandas.Series) -> dict[Any, str]:
    """A short name for each value, and never one for two."""
    values = list(column.dropna().unique())
    whole = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values]
    tails = ["\u2026" * (len(text) > 23) + text[-23:] for text in whole]
    for texts in (
        [f"{v:g}" if isinstance(v, float) else str(v) for v in values],
        _differences(whole) or [],
        tails,
    ):
        if len(set(names := [short(text, 24) for text in texts])) == len(values):
            return dict(zip(values, names, strict=True))
    return {
        value: f"{n}. {short(text, 20)}"
        for n, (value, text) in enumerate(zip(values, whole, strict=True), 1)
    }


def series(
    table: pandas.DataFrame, x: str, keys: list[str]
) -> list[tuple[dict[str, Any], pandas.DataFrame, bool]]:
    """For each combination of the keys other than `x`: its values, its rows, and whether a line should join them.

    Too many combinations make one series of unjoined points.
    """
    others, ordered = [key for key in keys if key != x], is_numeric_dtype(table[x])
    groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
    if len(groups) > _MOST_LINES:
        return [({}, table, False)]
    in_order = ((own, rows.sort_values(x) if ordered else rows) for own, rows in groups)
    return [(dict(zip(others, own, strict=True)), rows, ordered) for own, rows in in_order]


def _draw(axes: Any, table: pandas.DataFrame, x: str, y: str, keys: list[str]) -> None:
    table = table.assign(
        **{c: table[c].map(_names(table[c])) for c in (x, y) if not is_numeric_dtype(table[c])}
    )
    lines = series(table, x, keys)
    for n, (values, rows, joined) in enumerate(
        lines if len(lines) < len(table) else [({}, table, False)]
    ):
        names = [
            f"{key.rpartition('.')[2]} = {_names(table[key]).get(value, 'none')}"
            for key, value in values.items()
        ]
        style = {} if joined else {"linestyle": "none", "markersize": 4 if values else 3}
        axes.plot(rows[x], rows[y], label=", ".join(names), **line_style(n) | style)
    if names:
        legend_below(axes, 2 if len(names) == 1 else 1)
    for name, column in (("x", x), ("y", y)):
        if is_numeric_dtype(table[column]):
            log_if_wide(axes, name, table[column], 20)
    if not is_numeric_dtype(table[x]):
        axes.margins(x=0.2)
        axes.tick_params("x", labelrotation=30 * (table[x].nunique() > 4))
    axes.set(
        xlabel=label_of(x),
        ylabel=label_of(y) + ", sampled" * (y == "worst_case_m" and is_sampled(table)),
    )
    axes.grid()


def varied_keys(table: pandas.DataFrame) -> list[str]:
    keys = list(table.columns[1 : table.columns.get_loc("status")])
    return [key for key in keys if table[key].nunique(dropna=False) > 1] or keys


def study_figure(table: pandas.DataFrame, y: str = "worst_case_m", x: str | None = None) -> Any:
    """A panel for `x`, or else for each varied key that is a number."""
    for column in (y, *([x] if x else [])):
        require_choice("column", column, table.columns)
    missing, table = int(table[y].isna().sum()), table.dropna(subset=[y])
    if table.empty:
        raise InputError(
            f"no point of the study has a value for {y}. See the message column of its results."
        )
    keys = varied_keys(table) or ["point"]
    across = [x] if x else [key for key in keys if is_numeric_dtype(table[key])] or keys[:1]
    title = f"{missing:,} of {missing + len(table):,} points have no value" if missing else ""
    with drawing(min(len(across), _MOST_PANELS), title) as all_axes:
        for axes, key in zip(all_axes, across, strict=False):
            _draw(axes, table, key, y, keys)
    return all_axes[0].figure
