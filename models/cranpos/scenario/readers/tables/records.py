"""JSON and YAML records, and the points of a map, as tables."""

from collections.abc import Iterator
from typing import Any

from cranpos.errors import InputError, require_within_limit
from cranpos.scenario.readers.maps.geojson import Shape
from cranpos.scenario.readers.tables.headings import ROLE_NAMES
from cranpos.scenario.readers.tables.sheets import Row, Sheet, cell_of, words

_POSITION_KEYS = ("position", "positionm", "pos", "xy", "xyz", "location", "coordinates", "coords")
# They bound the search for a list of sites in a large document.
_DEEPEST, _MOST_NODES, _MOST_KEYS = 4, 20_000, 1000
_QUANTITIES = (
    *ROLE_NAMES["latitude"],
    *ROLE_NAMES["longitude"],
    "height",
    "altitude",
    "offset",
    "x",
    "y",
    "z",
)
POINT_AXES = ("geometry x", "geometry y", "geometry z")
Notes = tuple[tuple[str, str], ...]


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _is_position(value: Any) -> bool:
    return isinstance(value, list) and len(value) in (2, 3) and all(map(_is_scalar, value))


def _flat(record: Any) -> dict[str, Any]:
    """A record's scalars, with those of its own tables and of a position given as a list."""
    if not isinstance(record, dict):
        return dict(zip("xyz", record, strict=False)) if _is_position(record) else {}
    flat = {}
    for key, value in record.items():
        # In "position_mm" the unit is that of what it holds.
        first, unit = (named := words(str(key)) or [""])[0], " ".join(named[1:])
        is_position = first in _POSITION_KEYS or "".join(named) in _POSITION_KEYS
        if is_position and isinstance(value, list):
            flat.update({f"{axis} {unit}": item for axis, item in _flat(value).items()})
        elif isinstance(value, dict):
            # An angle or a length may be a table of its parts, and an offset is not the position itself.
            whole = first in _QUANTITIES
            pattern = (
                f"{key} {{}}"
                if whole and "{" not in key and "}" not in key
                else f"{{}} {unit * is_position}"
            )
            flat.update(
                {pattern.format(inner): item for inner, item in value.items() if _is_scalar(item)}
            )
    return flat | {key: value for key, value in record.items() if _is_scalar(value)}


def _sheet(label: str, records: list[tuple[str, dict[str, Any]]], most: int, notes: Notes) -> Sheet:
    require_within_limit(
        len(records), most, f"{label} has {len(records):,} records", "Keep only the part needed."
    )
    # Keys that differ only in case or spacing are one column.
    headings: dict[str, str] = {}
    tidy = []
    for place, record in records:
        filled = {
            str(key): value for key, value in record.items() if value not in (None, "null", "~")
        }
        named = {
            headings.setdefault("".join(words(key)), key.strip()): value
            for key, value in filled.items()
        }
        tidy.append((place, named))
    kept = list(headings.values())[:_MOST_KEYS]
    rows = [Row(place, [cell_of(record.get(key)) for key in kept]) for place, record in tidy]
    return Sheet(label, [Row("keys", list(kept)), *rows], notes=notes)


def _notes(node: dict[Any, Any], inside: str = "") -> Iterator[tuple[str, str]]:
    """What a table says beside its records, such as their units."""
    for key, value in list(node.items())[:100]:
        if _is_scalar(value) or _is_position(value):
            yield f"{inside}{key}", str(value)
        elif (
            isinstance(value, dict)
            and not inside
            and all(_is_scalar(v) or _is_position(v) for v in value.values())
        ):
            general = "".join(words(str(key))) in (
                "meta",
                "metadata",
                "header",
                "info",
                "settings",
                "config",
                "frame",
            )
            yield from _notes(value, " " if general else f"{key} ")


def record_sheets(document: Any, label: str, most: int) -> list[Sheet]:
    """A table for each list or mapping of records in the document, innermost first."""
    seen: set[int] = set()  # YAML can name one node many times.

    def walk(node: Any, label: str, depth: int, notes: Notes) -> Iterator[Sheet]:
        if depth > _DEEPEST or _is_scalar(node) or id(node) in seen or len(seen) > _MOST_NODES:
            return
        seen.add(id(node))
        named = isinstance(node, dict)
        entries = list(node.items() if named else enumerate(node, 1))
        if named:
            notes = (*notes, *_notes(node))
            for key, child in entries[:100]:
                yield from walk(child, f"{label}, {key}", depth + 1, notes)
        records = [(key, child) for key, child in entries if not (named and _is_scalar(child))]
        if sum(bool(_flat(child)) for _, child in records[:100]) >= 2:
            flat = [
                (f"record {key}", _flat(child) | ({"key": key} if named else {}))
                for key, child in records
            ]
            own = tuple(f"{key} " for key, _ in records) if named else ()
            yield _sheet(
                label, flat, most, tuple(note for note in notes if not note[0].startswith(own))
            )

    return list(walk(document, label, 0, ()))


def point_sheet(points: list[Shape], label: str, most: int, notes: Notes) -> Sheet:
    """Points beside their properties."""
    for point in points:
        if not isinstance(point.coordinates, list | tuple):
            raise InputError(f"{label}, {point.place}: a point needs [x, y] coordinates")
    records = [
        (p.place, p.properties | dict(zip(POINT_AXES, p.coordinates, strict=False))) for p in points
    ]
    return _sheet(
        label,
        [(place, {k: v for k, v in r.items() if _is_scalar(v)}) for place, r in records],
        most,
        notes,
    )
