"""JSON, YAML and GeoJSON site lists as tables."""

from collections.abc import Iterator
from typing import Any

from cranpos import limits
from cranpos.errors import InputError
from cranpos.scenario.readers.geojson import shapes
from cranpos.scenario.readers.tables import Row, Sheet, cell_of, words

_POSITION_KEYS = ("position", "positionm", "pos", "xy", "xyz", "location", "coordinates", "coords")
_DEEPEST = 4
POINT_AXES = ("geometry x", "geometry y", "geometry z")


def _is_position(value: Any) -> bool:
    return isinstance(value, list) and len(value) in (2, 3) and not any(isinstance(v, list | dict) for v in value)


def _flat(record: Any) -> dict[str, Any]:
    """A record's scalars, with those of its own tables and of a position given as a list."""
    if not isinstance(record, dict):
        return dict(zip("xyz", record, strict=False)) if _is_position(record) else {}
    flat = {}
    for key, value in record.items():
        if "".join(words(key)) in _POSITION_KEYS and isinstance(value, list):
            flat.update(_flat(value))
        elif isinstance(value, dict):
            flat.update({inner: item for inner, item in value.items() if not isinstance(item, list | dict)})
    return flat | {key: value for key, value in record.items() if not isinstance(value, list | dict)}


def _sheet(label: str, records: list[tuple[str, dict[str, Any]]]) -> Sheet:
    if len(records) > limits.SITES:
        raise InputError(f"{label} has {len(records):,} records, past the limit of {limits.SITES:,} sites")
    # Keys that differ only in case or spacing are one column.
    tidy = [
        (place, {" ".join(words(key)): value for key, value in record.items() if value not in (None, "null", "~")})
        for place, record in records
    ]
    headings = list(dict.fromkeys(key for _, record in tidy for key in record))[:1000]
    rows = [Row(place, [cell_of(record.get(key)) for key in headings]) for place, record in tidy]
    return Sheet(label, [Row("keys", list(headings)), *rows])


def record_sheets(node: Any, label: str, depth: int = 0) -> Iterator[Sheet]:
    """A table for each list or mapping of records in the document, innermost first."""
    if depth > _DEEPEST or not isinstance(node, list | dict):
        return
    entries = list(node.items() if isinstance(node, dict) else enumerate(node, 1))
    if isinstance(node, dict):
        for key, child in entries[:100]:
            yield from record_sheets(child, f"{label}, {key}", depth + 1)
    records = [(key, child) for key, child in entries if isinstance(node, list) or isinstance(child, list | dict)]
    if sum(bool(_flat(child)) for _, child in records[:100]) >= 2:
        named = isinstance(node, dict)
        yield _sheet(
            label, [(f"record {key}", _flat(child) | ({"key": key} if named else {})) for key, child in records]
        )


def point_sheet(document: Any, label: str) -> Sheet:
    """The points of a GeoJSON file, beside their properties."""
    points = [shape for shape in shapes(document, label) if shape.kind == "point"]
    if not points:
        raise InputError(f"{label} holds no Point or MultiPoint, so it gives no sites")
    for point in points:
        if not isinstance(point.coordinates, list):
            raise InputError(f"{label}, {point.place}: a point needs [x, y] coordinates")
    return _sheet(label, [(p.place, p.properties | dict(zip(POINT_AXES, p.coordinates, strict=False))) for p in points])
