"""Bytes to text: the one place that deals with encodings."""

import codecs
from pathlib import Path

from cranpos import limits
from cranpos.errors import InputError, as_input_error, warn

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, most: int = limits.FILE_BYTES) -> bytes:
    with as_input_error(f"cannot read {path}", OSError):
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        if (size := path.stat().st_size) > most:
            raise InputError(
                f"{path} is {size / 1e6:,.0f} MB, past the limit of {most / 1e6:,.0f} MB. Keep only the part needed."
            )
        return path.read_bytes()


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        # Most high bytes are zero in a file of numbers.
        if head[start::2].count(0) > 0.35 * len(head):
            return encoding
    return None


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Text with Unix line ends, and without byte-order marks or the NULs that some instruments write."""
    chosen = _marked_encoding(data) or encoding
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(
            f'{path}: unknown encoding {encoding!r}. Use a name such as "cp1252".'
        ) from None
    except UnicodeError as error:
        if chosen:
            raise InputError(f"{path} is not {chosen} text: {error}") from None
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. Numbers are not affected. "
            "If names look wrong, save it as UTF-8 or give its `encoding`."
        )
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path} is empty")
    return text


def read_text(path: Path, encoding: str | None = None, most: int = limits.FILE_BYTES) -> str:
    return decode(read_bytes(path, most), path, encoding)
