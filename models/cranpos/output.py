"""Writing files so that a crash loses nothing, and text so that it stays text."""

import csv
import math
import os
import unicodedata
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path

from cranpos.errors import InputError, as_input_error

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` in one step if the block ends well."""
    target = Path(path)
    if target.is_symlink():
        target = target.resolve()
    scratch = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with as_input_error(f"cannot write {path}", OSError):
            require_writable(target)
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            scratch.replace(target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def require_writable(path: PathLike) -> None:
    """Fail before long work, rather than after it, if `path` cannot be written."""
    target = Path(path).absolute()
    folder = next(parent for parent in target.parents or [target] if parent.exists())
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file. Give a file name.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder")


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot drive a terminal."""
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c
        for c in text
    )


def _cell(value: object) -> object:
    # A leading apostrophe stops spreadsheets from running text as a formula.
    if isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    ):
        return "'" + value
    return value


def write_table(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV, a row at a time. None becomes an empty cell."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in rows)


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def length(metres: float, digits: int = 3) -> str:
    """A length with its unit and no exponent, to `digits` significant figures: "0.042 m", "590 m" or "12.5 km".

    Millimetres take over below a centimetre, and kilometres from ten of them, so that most figures share one unit.
    """
    if not math.isfinite(metres):
        return "unknown" if math.isnan(metres) else "unbounded"
    rounded = Decimal(f"{metres + 0.0:.{digits}g}")
    shift, unit = (
        (3, "mm")
        if 0 < abs(rounded) < Decimal("0.01")
        else (0, "m")
        if abs(rounded) < 10_000
        else (-3, "km")
    )
    return f"{rounded.scaleb(shift).normalize():,f} {unit}"


def figure(value: float, digits: int = 3) -> str:
    """A number with no exponent, to `digits` significant figures."""
    return f"{Decimal(f'{value + 0.0:.{digits}g}').normalize():,f}"


def hertz(value: float) -> str:
    return f"{figure(value / 1e6, 9)} MHz" if value >= 1e6 else f"{figure(value / 1e3, 7)} kHz"


def bit_rate(mbps: float, digits: int = 4) -> str:
    return (
        f"{figure(mbps * 1e6, digits)} bit/s"
        if 0 < mbps < 0.01
        else f"{figure(mbps, digits)} Mbit/s"
    )


def number(value: float) -> str:
    """For a table, to four figures. Only an extreme one, such as a solver's last gap, has an exponent."""
    return figure(value, 4) if 1e-6 <= abs(value) < 1e12 else f"{value:.4g}"
