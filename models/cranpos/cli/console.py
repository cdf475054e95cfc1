"""Printing for the commands. Results go to standard output, and all else to standard error."""

import json
import shlex
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.cells import cell_len, set_cell_size

from cranpos.output import escape_control_characters, format_length, format_number

#: A row of a summary: a label, and its text.
Row = tuple[str, str]

_MAX_SITE_ROWS = 24  # This is about one screen of a terminal.


class JsonOutput:
    """Process-wide state that limits a command to printing one JSON object.

    A command can print its result and then fail, as `solve` does when it has only a feasible
    design. The error must not follow as a second object. So `print_json` sets `is_taken`, and
    prints nothing once it is set. `main` clears the flag before each command, and `encode` sets it
    when standard output carries encoded bytes.
    """

    is_taken = False


def print_json(document: object) -> None:
    """Print the document as one line of JSON. Later calls print nothing: see `JsonOutput`."""
    if not JsonOutput.is_taken:
        JsonOutput.is_taken = True
        print(json.dumps(document, allow_nan=False))


def print_line(line: str = "") -> None:
    """Print a line, with any control characters in it escaped."""
    print(escape_control_characters(line))


def print_problem(severity: str, message: str) -> None:
    """Print a message on standard error. The `severity` is "warning" or "error"."""
    print(f"{severity}: {escape_control_characters(message)}", file=sys.stderr, flush=True)


def print_saved(paths: Sequence[Path], as_json: bool) -> None:
    """Print the names of the files that a command wrote."""
    names = [str(path) for path in paths]
    if as_json:
        print_json({"files": names})
    else:
        print_line(f"Saved {', '.join(names)}")


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Print rows of equal length in aligned columns. None is shown as a dash."""
    table = [[_format_cell(value) for value in row] for row in rows]
    columns = zip(*table, strict=True)
    widths = [max(cell_len(cell) for cell in column) for column in columns]
    for row in table:
        padded = [set_cell_size(cell, width) for cell, width in zip(row, widths, strict=True)]
        print("  ".join(padded).rstrip())


def _format_cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return format_number(value)
    return escape_control_characters(str(value))


def print_site_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a blank line and a table with a row for each site, cut short if it is long."""
    print_line()
    print_table([header, *rows[:_MAX_SITE_ROWS]])
    if len(rows) > _MAX_SITE_ROWS:
        print_line(f"and {len(rows) - _MAX_SITE_ROWS} more sites, which --json lists")


def command_line(words: Sequence[str]) -> str:
    """Return a command, quoted for this system's shell. Windows' cmd takes no single quotes."""
    if sys.platform == "win32":
        return subprocess.list2cmdline(words)
    return shlex.join(words)


def format_percentiles(percentiles_m: dict[str, float]) -> str:
    """Return percentiles of the error in words, as in "50% within 1.2 m, 90% within 3 m"."""
    phrases = [
        f"{percent}% within {format_length(error_m)}" for percent, error_m in percentiles_m.items()
    ]
    return ", ".join(phrases)


def format_forecast(
    percentiles_m: dict[str, float], note: str | None, percents: Sequence[str] = ("50", "90")
) -> str:
    """Return some percentiles of a forecast in words, or the `note` that says why it has none."""
    if note:
        return f"cannot be forecast: {note}"
    return format_percentiles({percent: percentiles_m[percent] for percent in percents})
