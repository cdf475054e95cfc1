"""Find where two JSON values differ."""

import difflib
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

_LONGEST_VALUE = 300  # Characters that are printed of one value or line.
_MOST_LINES = 20  # Lines that are printed of the difference between two texts.


class _Absent:
    """Stands for the value of a key or an index that only the other side has."""

    def __repr__(self) -> str:
        return "(absent)"


ABSENT = _Absent()


@dataclass(frozen=True)
class Tolerance:
    """How far two floats may differ. With none, their bits must agree, even in the sign of zero."""

    relative: float = 0.0
    absolute: float = 0.0

    def accepts(self, before: float, after: float) -> bool:
        if before.hex() == after.hex():  # Unlike ==, this is true of two NaNs.
            return True
        if self.relative == 0 and self.absolute == 0:
            return False
        return math.isclose(before, after, rel_tol=self.relative, abs_tol=self.absolute)


@dataclass(frozen=True)
class Difference:
    path: str  # Such as returned.sites[2].rate_bps_hz
    before: Any
    after: Any

    @property
    def relative(self) -> float | None:
        """The difference of two floats over the larger one. None for other values."""
        if not (isinstance(self.before, float) and isinstance(self.after, float)):
            return None
        if not (math.isfinite(self.before) and math.isfinite(self.after)):
            return math.inf
        if self.before == self.after:
            return 0.0
        return abs(self.after - self.before) / max(abs(self.before), abs(self.after))

    def describe(self) -> str:
        """Indented lines for a person to read."""
        if self.relative is not None:
            return f"  {self.path}: {self.before} -> {self.after} (relative {self.relative:.2g})"
        lines = _changed_lines(self.before, self.after)
        if not lines:
            lines = [f"- {self.before!r}", f"+ {self.after!r}"]
        shown = "\n".join(_shortened(line) for line in lines[:_MOST_LINES])
        return f"  {self.path}:\n{textwrap.indent(shown, '    ')}"


def _changed_lines(before: Any, after: Any) -> list[str]:
    """The lines that were taken out and put in, if both values are texts."""
    if not (isinstance(before, str) and isinstance(after, str)):
        return []
    diff = list(difflib.unified_diff(before.splitlines(), after.splitlines(), n=0))
    body = diff[2:]  # The first two lines would name the files.
    return [f"{line[0]} {line[1:]}" for line in body if not line.startswith("@@")]


def _shortened(line: str) -> str:
    return line if len(line) <= _LONGEST_VALUE else f"{line[:_LONGEST_VALUE]}..."


def differences(
    before: Any, after: Any, tolerance: Tolerance, path: str = ""
) -> Iterator[Difference]:
    """Every place where two JSON values differ. Types count, and so does the order of keys."""
    if type(before) is not type(after):
        yield Difference(path, before, after)
    elif isinstance(before, dict):
        yield from _dict_differences(before, after, tolerance, path)
    elif isinstance(before, list):
        yield from _list_differences(before, after, tolerance, path)
    elif isinstance(before, float):
        if not tolerance.accepts(before, after):
            yield Difference(path, before, after)
    elif before != after:
        yield Difference(path, before, after)


def _dict_differences(
    before: dict[str, Any], after: dict[str, Any], tolerance: Tolerance, path: str
) -> Iterator[Difference]:
    for key in before | after:
        key_path = f"{path}.{key}" if path else key
        yield from differences(before.get(key, ABSENT), after.get(key, ABSENT), tolerance, key_path)

    order_before = [key for key in before if key in after]
    order_after = [key for key in after if key in before]
    if order_before != order_after:
        yield Difference(f"{path} (order of keys)", order_before, order_after)


def _list_differences(
    before: list[Any], after: list[Any], tolerance: Tolerance, path: str
) -> Iterator[Difference]:
    for index in range(max(len(before), len(after))):
        item_before = before[index] if index < len(before) else ABSENT
        item_after = after[index] if index < len(after) else ABSENT
        yield from differences(item_before, item_after, tolerance, f"{path}[{index}]")
