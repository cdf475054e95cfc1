"""The scenario that `survey` writes, as TOML with comments that explain it to the user."""

import textwrap
from typing import TYPE_CHECKING, Any

from cranpos.output import format_significant

if TYPE_CHECKING:
    from tomlkit.items import Item, Table

# A list that would make its line wider than this is spread over several lines.
_MAX_COLUMNS = 116
_INDENT = "    "
# These keys hold tables with headings of their own. Any other table is written inline.
_SUBTABLE_KEYS = ("spectrum", "measured")
# These tables are long, so they come last.
_LONG_TABLES = ("signal", "noise")

# These are the lines of the comment that stands under each table's heading.
_COMMENTS = {
    "sites": ["Positions are in metres: east and north of origin_deg, if there is one."],
    "region": [
        "Where the transmitter can be. With no outline, `solve` designs for the area between the "
        "sites, and",
        "`locate` searches all around them.",
    ],
    "signal": [
        "duration_s is how long the sites recorded together. The error bound is for a fix from "
        "that much."
    ],
    "signal.spectrum": [
        "What the sites have in common, as the best of them hears it. -400 stands for none.",
        "Receivers are not calibrated, so only the difference between this and a site's noise "
        "means anything.",
    ],
    "noise.measured": ["One site's noise and interference, against that signal."],
    "channel": [
        "The levels are those that were heard, so they hold for a transmitter at about the same "
        "place.",
        "Add sync_error_ns if you know how far the sites' clocks stray: `locate` then widens its "
        "ellipse for it.",
    ],
    "fronthaul": [
        "Each link's capacity, for `encode`'s whole file. A site with 0 was not heard to have the "
        "signal."
    ],
    "grid": ["The band is designed in this many bins."],
    "recordings": [
        "`encode` cuts frames of frame_s, and takes out any frequency_offset_hz that was measured.",
        "Any range_error_m is from receivers and paths that bent the phase. `locate` widens its "
        "ellipse for it.",
    ],
}


def format_survey(tables: dict[str, Any], recorded_hz: float) -> str:
    """Return a surveyed scenario's `tables` as TOML. `recorded_hz` is the recordings' bandwidth."""
    import tomlkit

    document = tomlkit.document()
    for line in _opening_comment(tables["signal"]["bandwidth_hz"], recorded_hz):
        document.add(tomlkit.comment(line))
    document.add(tomlkit.nl())
    # The sort is stable, so it only moves the long tables to the end.
    for name in sorted(tables, key=lambda name: name in _LONG_TABLES):
        document.add(name, _make_table(name, tables[name]))
    return tomlkit.dumps(document)


def _opening_comment(bandwidth_hz: float, recorded_hz: float) -> list[str]:
    lines = ["Measured by `cranpos survey`. Next, run `cranpos solve` on this file."]
    factor = recorded_hz / bandwidth_hz
    if factor > 1:
        lines += [
            f"The signal is narrow, so the band is 1/{factor:g} of the "
            f"{format_significant(recorded_hz, 7)} Hz recorded.",
            f"Each capacity is {factor:g} times what was asked for, "
            "and so has as many bits a second.",
        ]
    return lines


def _make_table(path: str, entries: dict[str, Any]) -> "Table":
    """Return the table with the dotted name `path`, its comment and its subtables."""
    import tomlkit

    table = tomlkit.table()
    for line in _COMMENTS.get(path, []):
        table.add(tomlkit.comment(line))
    for key, value in entries.items():
        if key not in _SUBTABLE_KEYS:
            table.add(key, _make_value(key, value))
        elif isinstance(value, list):
            array_of_tables = tomlkit.aot()
            for element in value:
                array_of_tables.append(_make_table(f"{path}.{key}", element))
            table.add(key, array_of_tables)
        else:
            table.add(key, _make_table(f"{path}.{key}", value))
    return table


def _make_value(key: str, value: Any) -> "Item":
    """Return the value of a key, on one line if it fits."""
    import tomlkit

    if isinstance(value, dict):
        inline_table = tomlkit.inline_table()
        inline_table.update(value)
        return inline_table
    if not isinstance(value, list):
        return tomlkit.item(value)

    array = tomlkit.array()
    array.extend(value)
    one_line = array.as_string()
    if len(f"{key} = {one_line}") <= _MAX_COLUMNS:
        return array
    if not all(isinstance(element, int | float) for element in value):
        return array.multiline(True)
    # A spectrum has hundreds of numbers, so they fill their lines.
    numbers = textwrap.fill(
        one_line.strip("[]"), _MAX_COLUMNS, initial_indent=_INDENT, subsequent_indent=_INDENT
    )
    return tomlkit.array(f"[\n{numbers}\n]")
