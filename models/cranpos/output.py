"""Writing files safely, and formatting numbers and text for people to read."""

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

# The Unicode categories of control characters, formatting characters and lone surrogates.
_UNPRINTABLE_CATEGORIES = ("Cc", "Cf", "Cs")

# Lengths are given in metres between these two limits. The range is wide, so that most figures
# share one unit.
_MILLIMETRES_BELOW_M = Decimal("0.01")
_KILOMETRES_FROM_M = 10_000
# A rate below this is given in bit/s, to avoid a run of leading zeros.
_BITS_PER_SECOND_BELOW_MBPS = 0.01
# Outside this range, a number without an exponent would be too wide for a table.
_MIN_WITHOUT_EXPONENT = 1e-6
_MAX_WITHOUT_EXPONENT = 1e12


# Files


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` in one step if the block succeeds.

    A crash thus leaves either the old file or the whole new one. An OSError becomes an InputError.
    """
    target = Path(path)
    if target.is_symlink():
        target = target.resolve()
    temporary = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with as_input_error(f"cannot write {path}", OSError):
            require_writable(target)
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            temporary.replace(target)
    finally:
        with suppress(OSError):  # The file is only there if the block failed after creating it.
            temporary.unlink()


def require_writable(path: PathLike) -> None:
    """Raise an InputError if `path` cannot be written. Call it before long work, to fail early."""
    target = Path(path).absolute()
    folder = _nearest_existing_parent(target)
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file. Give a file name.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder")


def _nearest_existing_parent(path: Path) -> Path:
    for parent in path.parents:
        if parent.exists():
            return parent
    return Path(path.anchor)


def write_table(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file, one row at a time. None becomes an empty cell."""
    with (
        atomic_write(path) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as stream,
    ):
        writer = csv.writer(stream)
        writer.writerow([_escape_formula(heading) for heading in columns])
        for row in rows:
            writer.writerow([_escape_formula(value) for value in row])


def _escape_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")):
        return "'" + value
    return value


# Text


def escape_control_characters(text: str) -> str:
    """Return `text` with its control characters escaped, so that it cannot drive a terminal."""
    characters = []
    for character in text:
        if unicodedata.category(character) in _UNPRINTABLE_CATEGORIES:
            characters.append(character.encode("unicode_escape").decode())
        else:
            characters.append(character)
    return "".join(characters)


def format_list(names: Sequence[str], max_names: int = 12) -> str:
    """Join names with commas. A long list is cut short, as in "a, b, c and 7 more"."""
    text = ", ".join(names[:max_names])
    if len(names) > max_names:
        text += f" and {len(names) - max_names} more"
    return text


# Numbers


def _round_to_digits(value: float, digits: int) -> Decimal:
    unsigned_if_zero = value + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    return Decimal(f"{unsigned_if_zero:.{digits}g}")


def format_significant(value: float, digits: int = 3) -> str:
    """Format a number to `digits` significant figures, with no exponent, as in "12,300"."""
    return f"{_round_to_digits(value, digits).normalize():,f}"


def format_number(value: float) -> str:
    """Format a number for a table, to four significant figures.

    Only an extreme one, such as a solver's last gap, gets an exponent.
    """
    if _MIN_WITHOUT_EXPONENT <= abs(value) < _MAX_WITHOUT_EXPONENT:
        return format_significant(value, 4)
    return f"{value:.4g}"


def format_length(metres: float, digits: int = 3) -> str:
    """Format a length to `digits` significant figures, as in "3.1 mm", "590 m" or "12.5 km"."""
    if math.isnan(metres):
        return "unknown"
    if math.isinf(metres):
        return "unbounded"

    # Rounding comes first, so that 9,999 m to three figures is "10 km".
    rounded_m = _round_to_digits(metres, digits)
    if 0 < abs(rounded_m) < _MILLIMETRES_BELOW_M:
        return f"{rounded_m.scaleb(3).normalize():,f} mm"
    if abs(rounded_m) < _KILOMETRES_FROM_M:
        return f"{rounded_m.normalize():,f} m"
    return f"{rounded_m.scaleb(-3).normalize():,f} km"


def format_frequency(frequency_hz: float) -> str:
    """Format a frequency in kHz or MHz, with enough digits to show a receiver's tuning."""
    if frequency_hz >= 1e6:
        return f"{format_significant(frequency_hz / 1e6, 9)} MHz"
    return f"{format_significant(frequency_hz / 1e3, 7)} kHz"


def format_bit_rate(mbps: float, digits: int = 4) -> str:
    """Format a rate in Mbit/s, or in bit/s if it is very low."""
    if 0 < mbps < _BITS_PER_SECOND_BELOW_MBPS:
        return f"{format_significant(mbps * 1e6, digits)} bit/s"
    return f"{format_significant(mbps, digits)} Mbit/s"
