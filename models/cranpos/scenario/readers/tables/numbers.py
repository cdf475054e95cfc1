"""Reading the cells of a table as numbers, with a decimal point or a decimal comma.

A cell such as "1,234" is ambiguous by itself. So `NumberReader` finds one decimal mark for a whole
file, from the cells that can be read in only one way.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from cranpos.errors import InputError

# A cell is a float where the file itself types it as a number. Text still has to be parsed.
Cell = str | float

# Spaces of several widths and apostrophes can group thousands under either decimal mark.
_GROUPING_MARKS = " \u00a0\u202f\u2009'\u2019"
# A longer cell is prose, and is not searched for a unit.
_MAX_QUANTITY_LENGTH = 59


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    starts_with_digit = rf"(?=[{decimal}]?\d)"
    grouped_digits = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING_MARKS}]\d{{3}})+"
    integer_part = rf"(?:\d*|{grouped_digits})"
    fraction = rf"(?:[{decimal}]\d*)?"
    exponent = r"(?:e[-+]?\d+)?"
    pattern = f"[-+]?{starts_with_digit}{integer_part}{fraction}{exponent}"
    return re.compile(pattern, re.IGNORECASE | re.ASCII)


_NUMBER_BY_DECIMAL_MARK = {
    ".": _number_pattern(decimal=".", thousands=","),
    ",": _number_pattern(decimal=",", thousands="."),
}
# Most cells match this simple pattern, which is tried first for speed.
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
# The spellings that start with "1.#" are those of older C libraries on Windows.
_MINUS_INFINITY = re.compile(r"-(inf(inity)?|1\.#(inf|j)0*|\u221e)", re.IGNORECASE)
_NAN = re.compile(r"[-+]?(nan(\(\w*\))?|1\.#(ind|qnan)0*|#?n/a|na|<na>|null)", re.IGNORECASE)
# People type these for an unknown value: dashes, "?", "n.a.", the German "k.A.", "tbd" and so on.
_PLACEHOLDER = re.compile(
    r"[-\u2013\u2014\u2212?.]*|n\.? ?[ad]\.?|k\.? ?a\.?|\\n|none|nil|unknown|missing|tb[cd]",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"(?P<number>.*\d) ?(?P<unit>[^\W\d_][^\W\d_ ]*(?:/\w+)?)")


def normalize_number(text: str) -> str:
    """Replace typographic minus signs, and drop a leading apostrophe and a final degree sign."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    return text.lstrip("'").removesuffix("\N{DEGREE SIGN}")


def split_unit(cell: Cell) -> tuple[Cell, str]:
    """Split a cell such as "30 ft" into its number and its unit. Other cells get the unit ""."""
    if not isinstance(cell, str) or len(cell) > _MAX_QUANTITY_LENGTH:
        return cell, ""
    quantity = _QUANTITY.fullmatch(cell)
    if quantity and looks_numeric(quantity["number"]) and not looks_numeric(cell):
        return quantity["number"], quantity["unit"]
    return cell, ""


def without_unit(cell: Cell) -> Cell:
    """Return the number in a cell such as "30 ft", and any other cell unchanged."""
    number, _ = split_unit(cell)
    return number


def is_nan(cell: Cell) -> bool:
    """Tell whether a cell holds NaN or N/A, as programs write for a value that was not measured."""
    if isinstance(cell, str):
        return bool(_NAN.fullmatch(cell))
    return math.isnan(cell)


def is_blank(cell: Cell) -> bool:
    """Tell whether a cell is empty, or says in one of the usual ways that its value is unknown."""
    if is_nan(cell):
        return True
    return isinstance(cell, str) and bool(_PLACEHOLDER.fullmatch(cell))


def looks_numeric(cell: Cell) -> bool:
    """Tell whether a cell is a number under either decimal mark, or is minus infinity."""
    if not isinstance(cell, str) or _PLAIN_NUMBER.fullmatch(cell):
        return True
    text = normalize_number(cell)
    return bool(_possible_decimal_marks(text) or _MINUS_INFINITY.fullmatch(text))


def _possible_decimal_marks(text: str) -> list[str]:
    """Return the decimal marks under which normalized text is a number."""
    return [mark for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items() if pattern.fullmatch(text)]


@dataclass(frozen=True)
class NumberReader:
    """A reader of all the numbers of one file, with the same decimal mark for each."""

    label: str
    decimal_mark: str

    @classmethod
    def for_cells(
        cls, cells: Iterable[Cell], label: str, separator: str, stated_mark: str | None, key: str
    ) -> Self:
        """Make a reader with the mark that the user states, or else the one that `cells` reveal.

        The first cell that can be read in only one way settles the mark. If there is none, the mark
        that usually goes with `separator`, the file's column separator, is taken. Raises InputError
        if a cell then holds the other mark, since that could be a decimal or a thousands mark.
        """
        if stated_mark:
            return cls(label=label, decimal_mark=stated_mark)
        # Semicolons go with decimal commas, and other separators with decimal points. A cell such
        # as 1.234 that follows this convention raises no doubt.
        usual_mark = "," if separator == ";" else "."
        ambiguous_cell = None
        for cell in cells:
            if not isinstance(cell, str) or ("." not in cell and "," not in cell):
                continue
            marks = _possible_decimal_marks(normalize_number(cell))
            if len(marks) == 1:
                return cls(label=label, decimal_mark=marks[0])
            if marks and usual_mark not in cell:
                ambiguous_cell = cell
        if ambiguous_cell:
            raise InputError(
                f"{label}: {ambiguous_cell!r} could hold a decimal mark or a thousands mark. "
                f'Set {key}.decimal to "." or ",".'
            )
        return cls(label=label, decimal_mark=usual_mark)

    def read(self, cell: Cell, location: str, quantity: str) -> float:
        """Return the finite number in a cell. `location` and `quantity` name it in a message."""
        value = self._parse(cell)
        if value is None or not math.isfinite(value):
            raise self._not_a_number(cell, location, quantity)
        return value

    def read_level(self, cell: Cell, location: str, quantity: str) -> float:
        """Return a power level: finite, minus infinity for no power, or NaN if not measured."""
        value = self._parse(cell)
        if value is not None and (math.isfinite(value) or value == -math.inf):
            return value
        if is_nan(cell):
            return math.nan
        raise self._not_a_number(cell, location, quantity)

    def _parse(self, cell: Cell) -> float | None:
        if not isinstance(cell, str):
            return cell
        if self.decimal_mark == "." and _PLAIN_NUMBER.fullmatch(cell):
            return float(cell)
        text = normalize_number(cell)
        if _NUMBER_BY_DECIMAL_MARK[self.decimal_mark].fullmatch(text):
            ungrouped = re.sub(rf"[^-+\deE{self.decimal_mark}]", "", text)
            return float(ungrouped.replace(",", "."))
        if _MINUS_INFINITY.fullmatch(text):
            return -math.inf
        return None

    def _not_a_number(self, cell: Cell, location: str, quantity: str) -> InputError:
        problem = "is empty" if cell == "" else f"is {cell!r}, which is not a finite number"
        if isinstance(cell, str) and _possible_decimal_marks(normalize_number(cell)):
            problem += f" with this file's decimal mark, {self.decimal_mark!r}"
        return InputError(
            f"{self.label}, {location}: {quantity} {problem}. Correct it, or remove the row."
        )
