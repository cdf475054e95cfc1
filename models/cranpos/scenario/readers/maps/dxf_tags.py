"""Splitting a DXF file, in text or in binary, into its tags and records.

A DXF file is a flat sequence of tags, each a group code and a value. A tag with the code 0 starts
a record, such as an entity or an entry of a table.

The library ezdxf is not used, because it is stricter than GDAL. It refuses entities that lack
their subclass markers, such as an LWPOLYLINE without "AcDbPolyline". Its low-level reader of tags
misreads a binary file that has two-byte group codes and no header variable $ACADVER.
"""

import codecs
import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

RECORD_TYPE_CODE = 0
_COMMENT_CODE = 999
# These records belong to the entity before them, and are kept or dropped with it.
_DEPENDENT_RECORD_TYPES = (b"VERTEX", b"ATTRIB", b"SEQEND")

_BINARY_SIGNATURE = b"AutoCAD Binary DXF\r\n\x1a\0"
# AutoCAD Release 12 writes a group code in one byte. This value announces a two-byte code.
_LONG_CODE_ESCAPE = 255
# In a binary file the group code gives the type of the value. These are the ranges of codes,
# inclusive, for each format of `struct`. A code that is not listed below has text.
_CODE_RANGES_BY_FORMAT = {
    "<d": ((10, 59), (110, 149), (210, 239), (460, 469), (1010, 1059)),
    "<h": ((60, 79), (170, 179), (270, 289), (370, 389), (400, 409), (1060, 1070)),
    "<i": ((90, 99), (420, 429), (440, 459), (1071, 1071)),
    "<q": ((160, 169),),
    "<B": ((290, 299),),
}
_NUMBER_LAYOUT_BY_CODE = {
    code: struct.Struct(number_format)
    for number_format, code_ranges in _CODE_RANGES_BY_FORMAT.items()
    for first, last in code_ranges
    for code in range(first, last + 1)
}
_BINARY_CHUNK_CODES = {*range(310, 320), 1004}


class Tag(NamedTuple):
    """A group code and its value, spelt as in a text file."""

    code: int
    value: bytes

    def to_text(self) -> bytes:
        return b"%d\n%b\n" % (self.code, self.value)


def read_records(data: bytes) -> Iterator[list[Tag]]:
    """Yield the tags of each record, followed by those of its vertices and attributes.

    Comments are dropped. Raises ValueError, IndexError or struct.error for a damaged file.
    """
    tags = _binary_tags(data) if data.startswith(_BINARY_SIGNATURE) else _text_tags(data)
    record: list[Tag] = []
    for tag in tags:
        if tag.code == _COMMENT_CODE:
            continue
        starts_record = tag.code == RECORD_TYPE_CODE and tag.value not in _DEPENDENT_RECORD_TYPES
        if starts_record and record:
            yield record
            record = []
        record.append(tag)
        if starts_record and tag.value == b"EOF":
            break
    if record:
        yield record


def _text_tags(data: bytes) -> Iterator[Tag]:
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    lines = re.sub(rb"\r+\n", b"\n", data).splitlines()
    for index in range(0, len(lines) - 1, 2):
        code = lines[index]
        if not code.strip().lstrip(b"-").isdigit():
            raise ValueError(f"line {index + 1} should hold a group code")
        yield Tag(int(code), lines[index + 1].strip())


def _binary_tags(data: bytes) -> Iterator[Tag]:
    offset = len(_BINARY_SIGNATURE)
    # The first code is 0, so its second byte is zero only if codes take two bytes.
    has_long_codes = data[offset + 1] == 0
    while offset < len(data):
        if has_long_codes:
            code_size = 2
        elif data[offset] == _LONG_CODE_ESCAPE:
            offset += 1
            code_size = 2
        else:
            code_size = 1
        code = int.from_bytes(data[offset : offset + code_size], "little")
        value, offset = _binary_value(data, offset + code_size, code)
        yield Tag(code, value)


def _binary_value(data: bytes, start: int, code: int) -> tuple[bytes, int]:
    """Return the value at `start`, spelt as in a text file, and the offset that follows it."""
    if code in _NUMBER_LAYOUT_BY_CODE:
        layout = _NUMBER_LAYOUT_BY_CODE[code]
        (number,) = layout.unpack_from(data, start)
        return repr(number).encode(), start + layout.size
    if code in _BINARY_CHUNK_CODES:
        chunk_size = data[start]
        end = start + 1 + chunk_size
        return data[start + 1 : end].hex().encode(), end
    end = data.index(b"\0", start)
    one_line = b" ".join(data[start:end].splitlines())
    return one_line, end + 1
