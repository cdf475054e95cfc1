"""The picture of a study: one column of its results against the keys that it varied.

The results are a table with a row for each point. Its first column is `point`, and the study's
keys are the columns between `point` and `status`. A point is one combination of the keys' values.
"""

import json
from pathlib import Path
from typing import NamedTuple

import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas.api.types import is_numeric_dtype

from cranpos.errors import InputError, as_input_error, require_choice
from cranpos.output import PathLike
from cranpos.presentation.plots.style import (
    add_legend_below,
    figure_of,
    line_style,
    new_panels,
    shorten,
    use_log_scale_if_wide,
)

_MAX_SERIES = 12  # More lines could not be told apart.
_MAX_PANELS = 8  # More panels would not fit a page.
_MAX_NAME_LENGTH = 24  # This limits a value's name, in a tick or in a legend.
_LOG_AXIS_RATIO = 20  # A column that spans this ratio gets a logarithmic axis.
# A column's name ends in its unit. The first match counts, so "_bps_hz" must come before "_hz".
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


class Series(NamedTuple):
    """The points of a study that are drawn in one style."""

    fixed_values: dict[str, object]  # the value of each key that is the same for all of them
    rows: pandas.DataFrame
    is_line: bool  # whether a line joins them


def read_results(source: PathLike) -> pandas.DataFrame:
    """Read a study's results from its folder, or from the CSV file in that folder."""
    path = Path(source)
    if path.is_dir():
        path /= "results.csv"
    with as_input_error(f"cannot read {path} as a study's results", OSError, ValueError):
        # Only an empty cell is missing. Text such as "null" is the value of a key.
        table = pandas.read_csv(path, keep_default_na=False, na_values=[""])
    if list(table.columns[:1]) != ["point"] or "status" not in table.columns:
        raise InputError(f"{path} is not a study's results. Make some with `cranpos sweep`.")
    return table


def varied_keys(table: pandas.DataFrame) -> list[str]:
    """Return the study's keys that take several values or, if none does, all of its keys."""
    keys = list(table.columns[1 : table.columns.get_loc("status")])
    varied = [key for key in keys if table[key].nunique(dropna=False) > 1]
    return varied if varied else keys


def has_sampled_worst_case(table: pandas.DataFrame) -> bool:
    """Return whether the worst case of any point is only sampled."""
    if "worst_case_is_sampled" not in table:  # The results of an older release lack the column.
        return False
    # The column can hold booleans, their text, or nothing for a point that failed.
    return bool(table.worst_case_is_sampled.astype(str).eq("True").any())


def column_label(column: str) -> str:
    """Return the label of an axis, such as "worst_case (m)" for the column `worst_case_m`."""
    for ending, unit in _UNITS.items():
        if column.endswith(ending):
            return shorten(f"{column.removesuffix(ending)} ({unit})")
    return shorten(column)


def split_into_series(table: pandas.DataFrame, x: str, keys: list[str]) -> list[Series]:
    """Return a series for each combination of values of the `keys` other than `x`.

    If there are too many combinations, all the points make one series, with no line.
    """
    other_keys = [key for key in keys if key != x]
    groups = table.groupby(other_keys, sort=False, dropna=False) if other_keys else [((), table)]
    if len(groups) > _MAX_SERIES:
        return [_scatter_of_all(table)]
    is_ordered = is_numeric_dtype(table[x])
    all_series = []
    for values, rows in groups:
        series = Series(
            fixed_values=dict(zip(other_keys, values, strict=True)),
            rows=rows.sort_values(x) if is_ordered else rows,
            is_line=is_ordered,
        )
        all_series.append(series)
    return all_series


def _scatter_of_all(table: pandas.DataFrame) -> Series:
    return Series(fixed_values={}, rows=table, is_line=False)


def study_figure(table: pandas.DataFrame, y: str, x: str | None = None) -> Figure:
    """Return a picture of the column `y` against `x`, or else against each varied numeric key."""
    require_choice("column", y, table.columns)
    if x:
        require_choice("column", x, table.columns)
    drawn = table.dropna(subset=[y])
    if drawn.empty:
        raise InputError(
            f"no point of the study has a value for {y}. See the message column of its results."
        )
    missing_count = len(table) - len(drawn)
    title = f"{missing_count:,} of {len(table):,} points have no value" if missing_count else ""

    keys = varied_keys(drawn)
    if not keys:
        keys = ["point"]
    x_columns = [x] if x else _default_x_columns(drawn, keys)
    with new_panels(len(x_columns), title) as panels:
        for axes, x_column in zip(panels, x_columns, strict=True):
            _draw_panel(axes, drawn, x_column, y, keys)
    return figure_of(panels[0])


def _default_x_columns(table: pandas.DataFrame, keys: list[str]) -> list[str]:
    numeric_keys = [key for key in keys if is_numeric_dtype(table[key])]
    return numeric_keys[:_MAX_PANELS] if numeric_keys else keys[:1]


def _draw_panel(axes: Axes, table: pandas.DataFrame, x: str, y: str, keys: list[str]) -> None:
    # The values of a column that is not numeric become ticks, so they need short names.
    renamed = {
        column: table[column].map(_short_names(table[column]))
        for column in (x, y)
        if not is_numeric_dtype(table[column])
    }
    table = table.assign(**renamed)
    all_series = split_into_series(table, x, keys)
    if len(all_series) >= len(table):  # Each point would be a series of its own.
        all_series = [_scatter_of_all(table)]

    for index, series in enumerate(all_series):
        style = line_style(index)
        if not series.is_line:
            style["linestyle"] = "none"
            style["markersize"] = 4 if series.fixed_values else 3
        axes.plot(series.rows[x], series.rows[y], label=_series_label(series, table), **style)
    keys_in_label = len(all_series[0].fixed_values)
    if keys_in_label:
        add_legend_below(axes, columns=2 if keys_in_label == 1 else 1)
    _format_axes(axes, table, x, y)


def _series_label(series: Series, table: pandas.DataFrame) -> str:
    assignments = []
    for key, value in series.fixed_values.items():
        key_without_table = key.rpartition(".")[2]
        value_name = _short_names(table[key]).get(value, "none")
        assignments.append(f"{key_without_table} = {value_name}")
    return ", ".join(assignments)


def _format_axes(axes: Axes, table: pandas.DataFrame, x: str, y: str) -> None:
    if is_numeric_dtype(table[x]):
        use_log_scale_if_wide(axes, "x", table[x], _LOG_AXIS_RATIO)
    if is_numeric_dtype(table[y]):
        use_log_scale_if_wide(axes, "y", table[y], _LOG_AXIS_RATIO)
    if not is_numeric_dtype(table[x]):
        axes.margins(x=0.2)
        is_crowded = table[x].nunique() > 4
        axes.tick_params("x", labelrotation=30 if is_crowded else 0)
    y_label = column_label(y)
    if y == "worst_case_m" and has_sampled_worst_case(table):
        y_label += ", sampled"
    axes.set(xlabel=column_label(x), ylabel=y_label)
    axes.grid()


def _short_names(column: pandas.Series) -> dict[object, str]:
    """Return a short name for each value of a column. No two values get the same name.

    These forms are tried in order, until one tells all the values apart:

    1. the values themselves, with numbers rounded to six figures;
    2. for lists, the entries in which they differ;
    3. the last characters of the values;
    4. the values with a serial number before each.
    """
    values = list(column.dropna().unique())
    brief_texts = [_format_value(value, digits=6) for value in values]
    full_texts = [_format_value(value, digits=15) for value in values]
    differences = _describe_list_differences(full_texts)
    ends = [_keep_end(text) for text in full_texts]
    for texts in (brief_texts, differences, ends):
        names = [shorten(text, _MAX_NAME_LENGTH) for text in texts]
        if len(set(names)) == len(values):
            return dict(zip(values, names, strict=True))

    max_length = _MAX_NAME_LENGTH - len("99. ")
    names = [
        f"{number}. {shorten(text, max_length)}" for number, text in enumerate(full_texts, start=1)
    ]
    return dict(zip(values, names, strict=True))


def _format_value(value: object, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _keep_end(text: str) -> str:
    max_length = _MAX_NAME_LENGTH - 1
    if len(text) <= max_length:
        return text
    return "\N{HORIZONTAL ELLIPSIS}" + text[-max_length:]


def _describe_list_differences(texts: list[str]) -> list[str]:
    """Describe each of some JSON lists by where it differs from the most common entries.

    An example is "#9: 0.0", for a list whose ninth entry is unusual. The entries of a JSON object
    are named by their keys. The result is empty if the texts are not JSON.
    """
    try:
        entries = pandas.DataFrame([json.loads(text) for text in texts]).astype(str)
    except (ValueError, TypeError):
        return []
    most_common = entries.mode().iloc[0]
    descriptions = []
    for _, row in entries.iterrows():
        differences = []
        for position, entry in row[row != most_common].items():
            name = position + 1 if isinstance(position, int) else position
            differences.append(f"#{name}: {entry}")
        descriptions.append(", ".join(differences) if differences else "the usual")
    return descriptions
