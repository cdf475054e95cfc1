"""Finding the lists of records in a JSON or YAML document, and laying each out as a table.

A record becomes a row, and its keys become the headings. The document may hold its records as a
list, or as a mapping from their names, and at any of the first few levels.
"""

from collections.abc import Iterator
from typing import Any

from cranpos.errors import require_within_limit
from cranpos.scenario.readers.tables.headings import ROLE_NAMES
from cranpos.scenario.readers.tables.sheets import Notes, Row, Sheet, joined_words, to_cell, words

# A record is given with its location for messages, such as "record 3".
LocatedRecord = tuple[str, dict[str, Any]]

# These limits bound the time of the search in a large document.
_MAX_DEPTH = 4
_MAX_NODES = 20_000
_MAX_ENTRIES_INSPECTED = 100
_MAX_COLUMNS = 1000

_POSITION_KEYS = ("position", "positionm", "pos", "xy", "xyz", "location", "coordinates", "coords")
# A mapping under one of these keys holds the components of one quantity, as in {"deg": 44,
# "min": 59}, or an offset, which must not be taken for the position. Its keys get a prefix.
_QUANTITY_KEYS = (
    *ROLE_NAMES["latitude"], *ROLE_NAMES["longitude"], "height", "altitude", "offset",
    "x", "y", "z",
)  # fmt: skip
# What a mapping under one of these keys says applies to the whole document.
_METADATA_KEYS = ("meta", "metadata", "header", "info", "settings", "config", "frame")
# YAML's words for "no value" arrive as text.
_NULL_VALUES = (None, "null", "~")


def find_record_sheets(document: Any, label: str, max_rows: int) -> list[Sheet]:
    """Return a table for each list or mapping of records in the document, innermost first."""
    visited_ids: set[int] = set()  # With aliases, YAML can refer to one node many times.

    def visit(node: Any, label: str, depth: int, notes: Notes) -> Iterator[Sheet]:
        if is_scalar(node) or id(node) in visited_ids:
            return
        if depth > _MAX_DEPTH or len(visited_ids) > _MAX_NODES:
            return
        visited_ids.add(id(node))
        if isinstance(node, dict):
            notes = (*notes, *_notes_in(node))
            for key, child in list(node.items())[:_MAX_ENTRIES_INSPECTED]:
                yield from visit(child, f"{label}, {key}", depth + 1, notes)
            sheet = _sheet_from_mapping(node, label, max_rows, notes)
        else:
            sheet = _sheet_from_list(node, label, max_rows, notes)
        if sheet is not None:
            yield sheet

    return list(visit(document, label, depth=0, notes=()))


def records_to_sheet(
    records: list[LocatedRecord], label: str, max_rows: int, notes: Notes
) -> Sheet:
    """Lay out flat records as a table, whose first row holds their keys."""
    require_within_limit(
        len(records),
        max_rows,
        f"{label} has {len(records):,} records",
        "Keep only the part needed.",
    )
    # Keys that differ only in case or spacing are one column, which is headed by the first.
    heading_by_key: dict[str, str] = {}
    records_by_heading = []
    for location, record in records:
        values = {}
        for key, value in record.items():
            if value not in _NULL_VALUES:
                heading = heading_by_key.setdefault(joined_words(str(key)), str(key).strip())
                values[heading] = value
        records_by_heading.append((location, values))

    headings = list(heading_by_key.values())[:_MAX_COLUMNS]
    rows = [Row(location="keys", cells=list(headings))]
    for location, values in records_by_heading:
        cells = [to_cell(values.get(heading)) for heading in headings]
        rows.append(Row(location=location, cells=cells))
    return Sheet(label=label, rows=rows, notes=notes)


def is_scalar(value: object) -> bool:
    """Tell whether a value from a document is neither a list nor a mapping."""
    return not isinstance(value, list | dict)


def _is_position(value: object) -> bool:
    if not isinstance(value, list) or len(value) not in (2, 3):
        return False
    return all(is_scalar(coordinate) for coordinate in value)


def _holds_several_records(entries: list[Any]) -> bool:
    records = [entry for entry in entries[:_MAX_ENTRIES_INSPECTED] if _flatten(entry)]
    return len(records) >= 2


def _sheet_from_list(entries: list[Any], label: str, max_rows: int, notes: Notes) -> Sheet | None:
    if not _holds_several_records(entries):
        return None
    records = [(f"record {number}", _flatten(entry)) for number, entry in enumerate(entries, 1)]
    return records_to_sheet(records, label, max_rows, notes)


def _sheet_from_mapping(
    mapping: dict[str, Any], label: str, max_rows: int, notes: Notes
) -> Sheet | None:
    entries = {key: entry for key, entry in mapping.items() if not is_scalar(entry)}
    if not _holds_several_records(list(entries.values())):
        return None
    # `ROLE_NAMES` lists "key" among the headings of names, so a record's key can name its site.
    records = [(f"record {key}", _flatten(entry) | {"key": key}) for key, entry in entries.items()]
    # `_notes_in` took the fields of these records for notes, so those notes are removed again.
    record_prefixes = tuple(f"{key} " for key in entries)
    notes = tuple((name, value) for name, value in notes if not name.startswith(record_prefixes))
    return records_to_sheet(records, label, max_rows, notes)


def _flatten(record: object) -> dict[str, Any]:
    """Return a record's scalars, with those of its nested mappings and of a position list."""
    if isinstance(record, list) and _is_position(record):
        return dict(zip("xyz", record, strict=False))
    if not isinstance(record, dict):
        return {}
    nested_fields = {}
    direct_fields = {}
    for key, value in record.items():
        if is_scalar(value):
            direct_fields[key] = value
        else:
            nested_fields.update(_flatten_nested(str(key), value))
    return nested_fields | direct_fields


def _flatten_nested(key: str, value: list[Any] | dict[str, Any]) -> dict[str, Any]:
    """Return the fields in a list or a mapping that a record holds under `key`."""
    key_words = words(key)
    first_word = key_words[0] if key_words else ""
    is_position = first_word in _POSITION_KEYS or "".join(key_words) in _POSITION_KEYS
    # The unit in a key such as "position_mm" passes to each coordinate.
    unit = " ".join(key_words[1:]) if is_position else ""

    if isinstance(value, list):
        if not is_position:
            return {}
        return {f"{axis} {unit}": coordinate for axis, coordinate in _flatten(value).items()}

    scalars = {name: item for name, item in value.items() if is_scalar(item)}
    if first_word in _QUANTITY_KEYS:
        return {f"{key} {name}": item for name, item in scalars.items()}
    return {f"{name} {unit}": item for name, item in scalars.items()}


def _is_note(value: object) -> bool:
    return is_scalar(value) or _is_position(value)


def _notes_in(mapping: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the name and value of each scalar or position in a mapping, such as its units.

    A nested mapping that holds only such values is included. Its names get its key as a prefix,
    unless the key is one of `_METADATA_KEYS`.
    """
    for key, value in list(mapping.items())[:_MAX_ENTRIES_INSPECTED]:
        if _is_note(value):
            yield str(key), str(value)
        elif isinstance(value, dict) and all(_is_note(item) for item in value.values()):
            prefix = "" if joined_words(str(key)) in _METADATA_KEYS else key
            for name, item in list(value.items())[:_MAX_ENTRIES_INSPECTED]:
                yield f"{prefix} {name}", str(item)
