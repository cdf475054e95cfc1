"""Plain text for people. Results go to standard output, and everything else to standard error."""

import json
import shlex
import subprocess
import sys
from collections.abc import Iterable, Sequence

from rich.cells import cell_len, set_cell_size

from cranpos.output import length, number, printable


def say(line: str = "") -> None:
    print(printable(line))


def complain(kind: str, message: str) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def command_line(words: Sequence[str]) -> str:
    """Quoted for this system's shell. Windows' cmd takes no single quotes."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


class JsonOutput:
    """Standard output gets one object: a result or, failing that, an error."""

    used = False


def say_json(document: object) -> None:
    if not JsonOutput.used:
        JsonOutput.used = True
        print(json.dumps(document, allow_nan=False))


def _text(value: object) -> str:
    return (
        "-"
        if value is None
        else number(value)
        if isinstance(value, float)
        else printable(str(value))
    )


def say_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(
                set_cell_size(cell, width) for cell, width in zip(row, widths, strict=True)
            ).rstrip()
        )


def within(percentiles_m: dict[str, float]) -> str:
    return ", ".join(
        f"{percent}% within {length(value)}" for percent, value in percentiles_m.items()
    )


def expected(
    percentiles_m: dict[str, float], note: str | None, shown: Sequence[str] = ("50", "90")
) -> str:
    """A forecast, or the `note` that says why there is none."""
    return (
        f"cannot be forecast: {note}"
        if note
        else within({percent: percentiles_m[percent] for percent in shown})
    )
