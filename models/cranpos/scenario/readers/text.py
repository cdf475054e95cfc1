"""Reading a file as bytes or as text, and detecting the text's encoding."""

import codecs
from pathlib import Path

from cranpos import limits
from cranpos.errors import InputError, as_input_error, warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# UTF-16 without a mark is recognized from this many bytes at the start of the file.
_SAMPLE_BYTES = 4096
# ASCII text in UTF-16 has a zero in every second byte, a share of 0.5. A lower threshold leaves
# room for some letters of other alphabets.
_MIN_UTF16_ZERO_SHARE = 0.35
_DOS_END_OF_FILE = "\x1a"


def read_bytes(path: Path, max_bytes: int = limits.FILE_BYTES) -> bytes:
    """Return the content of a file, or raise InputError if it is unreadable or too large."""
    with as_input_error(f"cannot read {path}", OSError):
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        size = path.stat().st_size
        if size > max_bytes:
            raise InputError(
                f"{path} is {size / 1e6:,.0f} MB, past the limit of {max_bytes / 1e6:,.0f} MB. "
                "Keep only the part needed."
            )
        return path.read_bytes()


def _detect_unicode_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or a pattern of zeros reveals, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    min_zeros = _MIN_UTF16_ZERO_SHARE * len(sample)
    if sample[1::2].count(0) > min_zeros:
        return "utf-16-le"
    if sample[0::2].count(0) > min_zeros:
        return "utf-16-be"
    return None


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode bytes to text with Unix line ends.

    An encoding that the bytes themselves reveal overrules `encoding`. With neither, the text is
    read as UTF-8, or else as Windows-1252 with a warning. Byte-order marks are removed, and so are
    the NUL characters that some instruments write. Raises InputError if the bytes do not fit the
    stated or detected encoding, or if the text is blank.
    """
    detected = _detect_unicode_encoding(data)
    known_encoding = encoding if detected is None else detected
    try:
        text = data.decode(known_encoding or "utf-8")
    except LookupError as error:
        raise InputError(
            f'{path}: unknown encoding {encoding!r}. Use a name such as "cp1252".'
        ) from error
    except UnicodeError as error:
        if known_encoding:
            raise InputError(f"{path} is not {known_encoding} text: {error}") from error
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. Numbers are not affected. "
            "If names look wrong, save it as UTF-8 or give its `encoding`."
        )
        text = data.decode("cp1252", errors="replace")

    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    text = text.replace("\0", "").replace("\ufeff", "")
    text = text.rstrip(_DOS_END_OF_FILE)
    if not text.strip():
        raise InputError(f"{path} is empty")
    return text


def read_text(path: Path, encoding: str | None = None, max_bytes: int = limits.FILE_BYTES) -> str:
    """Return a file's text, as `decode` gives it. `max_bytes` limits the file's size in bytes."""
    return decode(read_bytes(path, max_bytes), path, encoding)
