"""Site lists from spreadsheets, delimited text, JSON, YAML and GeoJSON."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.errors import InputError, suggest, warn
from cranpos.scenario.readers import frames
from cranpos.scenario.readers.documents import parse_json, read_yaml
from cranpos.scenario.readers.geojson import is_geojson
from cranpos.scenario.readers.headings import Column, find_columns, unread_headings
from cranpos.scenario.readers.numbers import NumberReader, looks_numeric
from cranpos.scenario.readers.records import POINT_AXES, point_sheet, record_sheets
from cranpos.scenario.readers.tables import Row, Sheet, only_sheet, read_sheets, text_of, words
from cranpos.scenario.readers.text import read_text
from cranpos.scenario.schema import SiteColumns, Sites

_TITLE_ROWS = 100
_METRIC, _GEOGRAPHIC = ("x", "y"), ("longitude", "latitude")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "average", "mean"}
_CAPACITIES = ("capacity_bps_hz", "capacity_mbps")


@dataclass(frozen=True)
class SiteList:
    positions_m: list[list[float]]
    names: list[str] | None
    origin_deg: frames.Origin | None
    capacity_key: str | None
    capacities: list[float | None]


@dataclass(frozen=True)
class _Table:
    sheet: Sheet
    header: Row
    body: list[Row]
    columns: dict[str, Column]
    axes: tuple[str, str]


def _find_table(sheet: Sheet, stated: SiteColumns, degrees_first: bool) -> _Table | None:
    """The rows below the first one that names a pair of coordinates."""
    pairs = [_GEOGRAPHIC, _METRIC] if degrees_first else [_METRIC, _GEOGRAPHIC]
    pairs = [pair for pair in pairs if any(getattr(stated, role) is not None for role in pair)] or pairs
    for number, row in enumerate(sheet.rows[:_TITLE_ROWS]):
        try:
            columns = find_columns(row.cells, stated, sheet.label)
        except InputError:
            if any(map(looks_numeric, row.cells)):
                continue  # Data, not headings.
            raise
        for pair in pairs:
            if not all(role in columns and columns[role].position < len(row.cells) for role in pair):
                continue
            # Columns given by number need no header.
            headless = all(looks_numeric(row.get(columns[role].position)) for role in pair)
            return _Table(sheet, row, sheet.rows[number + (not headless) :], columns, pair)
    return None


def _choose_table(sheets: list[Sheet], path: Path, stated: SiteColumns, degrees_first: bool) -> _Table:
    tables = [table for sheet in sheets if (table := _find_table(sheet, stated, degrees_first))]
    if not tables:
        rows = [row for sheet in sheets[:1] for row in sheet.rows[:5]]
        seen = [text_of(cell)[:30] for cell in max(rows, key=lambda row: len(row.cells)).cells[:12]] if rows else []
        wanted = stated.model_dump(exclude_none=True) or "x and y, easting and northing, or longitude and latitude"
        raise InputError(
            f"{path}: found no columns for {wanted}, only {seen}. "
            'Name or number them, as in sites.columns = {x = "East", y = "North"}.'
        )
    only_sheet([table.sheet for table in tables], "sites")
    table = tables[0]
    headings = [text_of(cell) for cell in table.header.cells]
    for role, wanted in stated.model_dump(exclude_none=True).items():
        if role not in table.columns or table.columns[role].position >= len(headings):
            raise InputError(f"{path} has no column {wanted!r} for sites.columns.{role}. {suggest(wanted, headings)}")
    return table


def _site_rows(table: _Table) -> list[Row]:
    """The body without comments and repeated headers. Any other row must be a site."""

    def has_position(row: Row) -> bool:
        return any(looks_numeric(row.get(table.columns[role].position)) for role in table.axes)

    marked = [row for row in table.body if text_of(row.get(0)).startswith("#")]
    # Where sites have names such as #1, a row that starts so is no comment.
    comments = set() if any(map(has_position, marked)) else {row.place for row in marked}
    rows = []
    for row in table.body:
        if row.place in comments or (row.cells == table.header.cells and not has_position(row)):
            continue
        if table.sheet.separator in (",", " ") and len(row.cells) > len(table.header.cells):
            raise InputError(
                f"{table.sheet.label}, {row.place}: {len(row.cells)} cells under {len(table.header.cells)} headings. "
                "Give every column a heading, and quote any cell that holds the separator."
            )
        if row in table.body[-2:] and any(" ".join(words(cell)) in _SUMMARIES for cell in row.cells):
            raise InputError(
                f"{table.sheet.label}, {row.place}: this looks like a total, not a site. Remove or rename it."
            )
        rows.append(row)
    if not rows:
        raise InputError(f"{table.sheet.label} has headings but no sites")
    return rows


def _capacity_key(table: _Table, stated: SiteColumns) -> str | None:
    found = [key for key in _CAPACITIES if getattr(stated, key) is not None]
    found = found or [key for key in _CAPACITIES if key in table.columns]
    if not found and (unread := unread_headings(table.header.cells, table.columns, "capacity")):
        warn(
            f"{table.sheet.label}: the column {unread[0]!r} is not used, since its unit is not known. "
            "To use it, name it in sites.columns.capacity_bps_hz or sites.columns.capacity_mbps."
        )
    return found[0] if found else None


def _are_degrees(table: _Table, points: np.ndarray, units: str | None, is_point_file: bool) -> bool:
    if table.axes == _GEOGRAPHIC:
        return True
    if units:
        return units == "degrees"
    # As degrees, a room measured from its corner would be hundreds of kilometres of the Atlantic.
    span = np.ptp(points, axis=0).max()
    at_origin = 1 < span < 180 and np.abs(points).min(axis=0).max() < span / 2
    if is_point_file and not (at_origin and frames.within_degree_range(points)):
        return frames.within_degree_range(points) or frames.looks_like_degrees(points)
    if table.columns["x"].in_degrees:
        return True
    if is_point_file or frames.looks_like_degrees(points):
        raise InputError(
            f"{table.sheet.label}: x and y could be degrees or metres, such as ({points[0, 0]:g}, {points[0, 1]:g}). "
            'Set sites.units = "degrees" if x is longitude and y is latitude, or sites.units = "m".'
        )
    return False


def _site_list(table: _Table, options: Sites, system: Any, is_point_file: bool) -> SiteList:
    label, columns, rows = table.sheet.label, table.columns, _site_rows(table)
    capacity_key = _capacity_key(table, options.columns or SiteColumns())
    numeric = [columns[role] for role in (*table.axes, "height", capacity_key) if role in columns]
    cells = (row.get(column.position) for row in rows for column in numeric)
    reader = NumberReader.for_cells(cells, label, table.sheet.separator, options.decimal, "sites")

    def values(role: str | None) -> list[float | None]:
        if role not in columns:
            return [None] * len(rows)
        position, heading, scale, _ = columns[role]
        return [
            None
            if row.get(position) == "" and role not in table.axes
            else scale * reader.read(row.get(position), row.place, heading)
            for row in rows
        ]

    points = np.array([values(role) for role in table.axes], dtype=float).T
    origin = options.origin_deg
    if system or _are_degrees(table, points, options.units, is_point_file):
        points = frames.from_system(points, system) if system else points
        origin = origin or frames.centre_of(points)
        advice = 'Check that longitude and latitude are not swapped. If x and y are metres, set sites.units = "m".'
        points = frames.to_metres(points, origin, label, advice)
    if "height" not in columns and (unread := unread_headings(table.header.cells, columns, "height")):
        warn(f"{label}: the column {unread[0]!r} is not used. To use it, name it in sites.columns.height.")
    positions = [xy if z is None else [*xy, z] for xy, z in zip(points.tolist(), values("height"), strict=True)]
    names = None
    if "name" in columns:
        names = [text_of(row.get(columns["name"].position)) or str(n) for n, row in enumerate(rows, 1)]
    return SiteList(positions, names, origin, capacity_key, values(capacity_key))


def read_sites(path: Path, options: Sites, prefer_metres: bool) -> SiteList:
    """Sites in metres. A file with both kinds of coordinates gives its degrees, unless metres are preferred."""
    suffix = path.suffix.lower()
    stated = options.columns or SiteColumns()
    document: Any = None
    if suffix in (".json", ".geojson"):
        document = parse_json(read_text(path, options.encoding), path)
    elif suffix in (".yaml", ".yml"):
        document = read_yaml(path, options.encoding)
    if is_geojson(document):
        sheet = point_sheet(document, str(path))
        x, y, z = POINT_AXES
        own = find_columns(sheet.rows[0].cells, SiteColumns(x=x, y=y), sheet.label)
        height = stated.height or (z if z in sheet.rows[0].cells and "height" not in own else None)
        stated = stated.model_copy(update={"x": x, "y": y, "longitude": None, "latitude": None, "height": height})
        system = None if options.units == "m" else frames.declared_system(document, str(path))
        return _site_list(_choose_table([sheet], path, stated, False), options, system, True)
    if document is None:
        sheets = read_sheets(path, options, limits.SITES + _TITLE_ROWS)
    else:
        sheets = list(record_sheets(document, str(path)))
        sheets = [s for s in sheets if options.sheet is None or s.label.endswith(f", {options.sheet}")]
    degrees_first = options.units == "degrees" or not (prefer_metres or options.units == "m")
    return _site_list(_choose_table(sheets, path, stated, degrees_first), options, None, False)
