"""The scenario that `survey` writes, as TOML with comments."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

from cranpos.output import figure

_WIDTH = 116
_COMMENTS = {
    "sites": "Positions are in metres: east and north of origin_deg, if there is one.",
    "region": "Where the transmitter can be. With no outline, `solve` designs for the area between the sites, and\n"
    "`locate` searches all around them.",
    "signal": "duration_s is how long the sites recorded together. The error bound is for a fix from that much.",
    "signal.spectrum": "What the sites have in common, as the best of them hears it. -400 stands for none.\n"
    "Receivers are not calibrated, so only the difference between this and a site's noise means anything.",
    "noise.measured": "One site's noise and interference, against that signal.",
    "channel": "The levels are those that were heard, so they hold for a transmitter at about the same place.\n"
    "Add sync_error_ns if you know how far the sites' clocks stray: `locate` then widens its ellipse for it.",
    "fronthaul": "Each link's capacity, for `encode`'s whole file. A site with 0 was not heard to have the signal.",
    "grid": "The band is designed in this many bins.",
    "recordings": "`encode` cuts frames of frame_s, and takes out any frequency_offset_hz that was measured.\n"
    "Any range_error_m is from receivers and paths that bent the phase. `locate` widens its ellipse for it.",
}


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_value(key)} = {_value(own)}" for key, own in value.items()) + " }"
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _entry(key: str, value: Any) -> str:
    if len(line := f"{key} = {_value(value)}") <= _WIDTH or not isinstance(value, list):
        return line
    is_numbers = all(isinstance(own, int | float) for own in value)
    rows = (
        textwrap.wrap(_value(value)[1:-1], _WIDTH - 4)
        if is_numbers
        else [f"{_value(own)}," for own in value]
    )
    return "\n    ".join([f"{key} = [", *rows]) + "\n]"


def _table(name: str, table: dict[str, Any], heading: str) -> Iterator[str]:
    inner = {key: value for key, value in table.items() if key in ("spectrum", "measured")}
    if len(inner) < len(table):
        yield from ("", *(f"# {line}" for line in _COMMENTS.get(name, "").splitlines()), heading)
        yield from (_entry(key, value) for key, value in table.items() if key not in inner)
    for key, value in inner.items():
        for own in value if isinstance(value, list) else [value]:
            yield from _table(
                path := f"{name}.{key}",
                own,
                f"[[{path}]]" if isinstance(value, list) else f"[{path}]",
            )


def commented(document: dict[str, Any], recorded_hz: float) -> str:
    lines = ["# Measured by `cranpos survey`. Next, run `cranpos solve` on this file."]
    if (factor := recorded_hz / document["signal"]["bandwidth_hz"]) > 1:
        lines += [
            f"# The signal is narrow, so the band is 1/{factor:g} of the {figure(recorded_hz, 7)} Hz recorded.",
            f"# Each capacity is {factor:g} times what was asked for, and so has as many bits a second.",
        ]
    # The long tables come last.
    for name in sorted(document, key=lambda name: name in ("signal", "noise")):
        lines += _table(name, document[name], f"[{name}]")
    return "\n".join(lines) + "\n"
