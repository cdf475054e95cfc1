"""Cells as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from cranpos.errors import InputError

_GROUPING = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+)"
    return re.compile(
        rf"[-+]?(?=[{decimal}]?\d){whole}(?:[{decimal}]\d*)?(?:e[-+]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NO_POWER = re.compile(r"-(inf(inity)?|1\.#(inf|j)0*|\u221e)", re.IGNORECASE)
_NOT_A_NUMBER = re.compile(
    r"[-+]?(nan(\(\w*\))?|1\.#(ind|qnan)0*|#?n/a|na|<na>|null)", re.IGNORECASE
)
_BLANK = re.compile(
    r"[-\u2013\u2014\u2212?.]*|n\.? ?[ad]\.?|k\.? ?a\.?|\\n|none|nil|unknown|missing|tb[cd]",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d_][^\W\d_ ]*(?:/\w+)?)")


def tidy(text: str) -> str:
    return text.replace("\u2212", "-").replace("\u2013", "-").lstrip("'").removesuffix("\u00b0")


def with_unit(cell: str | float) -> tuple[str | float, str]:
    """A cell such as "30 ft" as its number and its unit. Any other cell comes back with no unit."""
    found = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) and len(cell) < 60 else None
    return (
        (found[1], found[2])
        if found and looks_numeric(found[1]) and not looks_numeric(cell)
        else (cell, "")
    )


def is_gap(cell: str | float) -> bool:
    """Whether it says that nothing was measured."""
    return bool(_NOT_A_NUMBER.fullmatch(cell)) if isinstance(cell, str) else cell != cell


def is_blank(cell: str | float) -> bool:
    """Whether it is empty, or says in one of the usual ways that the value is not known."""
    return is_gap(cell) or (isinstance(cell, str) and bool(_BLANK.fullmatch(cell)))


def looks_numeric(cell: str | float) -> bool:
    if not isinstance(cell, str):
        return True
    if _PLAIN.fullmatch(cell):
        return True
    text = tidy(cell)
    return any(pattern.fullmatch(text) for pattern in (*_PATTERNS.values(), _NO_POWER))


@dataclass(frozen=True)
class NumberReader:
    """Reads every number of one file by the same convention."""

    label: str
    decimal: str

    @classmethod
    def for_cells(
        cls, cells: Iterable[str | float], label: str, separator: str, stated: str | None, key: str
    ) -> "NumberReader":
        """Find the decimal mark from the cells that can be read only one way."""
        if stated:
            return cls(label, stated)
        # These readings are the rule with such a separator, so 1.234 or 1,234 alone raises no doubt.
        usual = "," if separator == ";" else "."
        doubtful = None
        for cell in cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [
                    mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(tidy(cell))
                ]
                if len(marks) == 1:
                    return cls(label, marks[0])
                if marks and usual not in cell:
                    doubtful = cell
        if doubtful:
            raise InputError(
                f'{label}: {doubtful!r} could hold a decimal mark or a thousands mark. Set {key}.decimal to "." or ",".'
            )
        return cls(label, usual)

    def read(self, cell: str | float, place: str, what: str, allow_no_power: bool = False) -> float:
        """A finite number or, where allowed, minus infinity for no power and NaN for a gap."""
        value = math.nan
        if not isinstance(cell, str):
            value = cell
        elif self.decimal == "." and _PLAIN.fullmatch(cell):
            value = float(cell)
        elif _PATTERNS[self.decimal].fullmatch(text := tidy(cell)):
            value = float(re.sub(rf"[^-+\deE{self.decimal}]", "", text).replace(",", "."))
        elif _NO_POWER.fullmatch(text):
            value = -math.inf
        if math.isfinite(value) or (allow_no_power and (value == -math.inf or is_gap(cell))):
            return value
        problem = "is empty" if cell == "" else f"is {cell!r}, which is not a finite number"
        if isinstance(cell, str) and any(
            pattern.fullmatch(tidy(cell)) for pattern in _PATTERNS.values()
        ):
            problem += f" with this file's decimal mark, {self.decimal!r}"
        raise InputError(f"{self.label}, {place}: {what} {problem}. Correct it, or remove the row.")
