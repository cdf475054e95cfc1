"""What a file holds, told by its content: tables, or a map."""

import gzip
import io
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from cranpos import limits
from cranpos.errors import InputError, as_input_error
from cranpos.scenario.readers.documents import parse_json, parse_yaml
from cranpos.scenario.readers.maps.geojson import Map, is_geojson, read_geojson
from cranpos.scenario.readers.maps.gis import SHAPEFILE_PARTS, kind_of, read_gis
from cranpos.scenario.readers.tables.records import record_sheets
from cranpos.scenario.readers.tables.sheets import Sheet, read_delimited
from cranpos.scenario.readers.tables.workbooks import read_workbook
from cranpos.scenario.readers.text import decode, read_bytes
from cranpos.scenario.schema import FromTable

_YAML_LINE = re.compile(r"\s*(-\s|---|[^,;\t:]+:(\s|$))")


def _unzipped(data: bytes, path: Path) -> dict[str, bytes]:
    # Damage can show as any error, anywhere in the zip reader and its decompressors.
    with as_input_error(f"{path} is not a readable zip file, as xlsx and KMZ are", Exception):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > limits.FILE_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {limits.FILE_BYTES / 1e6:,.0f} MB"
            )
        return {
            name: archive.read(name)
            for name in archive.namelist()
            if not name.startswith("__MACOSX")
        }


def _gunzipped(data: bytes, path: Path) -> bytes:
    with as_input_error(f"{path} is not a readable gzip file", OSError, EOFError, zlib.error):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.FILE_BYTES + 1)
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {limits.FILE_BYTES / 1e6:,.0f} MB"
        )
    return data


def _with_its_parts(path: Path, data: bytes) -> dict[str, bytes]:
    """A shapefile is several files of one name."""
    beside = (
        path.with_suffix(case(ending))
        for ending in SHAPEFILE_PARTS
        for case in (str.lower, str.upper)
    )
    return {part.name: read_bytes(part) for part in beside if part.is_file()} | {path.name: data}


def _feature_sequence(text: str, path: Path) -> dict[str, Any] | None:
    """GeoJSON with a feature a line, or with one after each record separator (RFC 8142), as a collection."""
    is_separated = text.lstrip(" \t\r\n").startswith("\x1e")
    if not is_separated and not text.lstrip().startswith("{"):
        return None
    records = [
        record for record in re.split("\x1e" if is_separated else "[\r\n]", text) if record.strip()
    ]

    def parsed(record: str) -> Any:
        with suppress(InputError):
            return parse_json(record.strip().removesuffix(","), path)
        return None  # It counts as a feature with no geometry.

    # A collection that is written a feature a line starts with a line that is no JSON by itself.
    if len(records) < 2 - is_separated or not isinstance(first := parsed(records[0]), dict):
        return None
    if not any(is_geojson(parsed(record)) for record in records[:3]):
        return None
    return {
        "type": "FeatureCollection",
        "crs": first.get("crs"),
        "features": [parsed(record) for record in records],
    }


def _document(text: str, path: Path) -> Any:
    """JSON or YAML as plain data, or None for any other text."""
    lines = [
        line
        for line in text[:20_000].splitlines()
        if line.strip() and not line.lstrip().startswith("#")
    ]
    start, named_yaml = text.lstrip()[0], path.suffix.lower() in (".yaml", ".yml")
    if start in "[{":
        if not named_yaml and (start == "{" or path.suffix.lower().endswith("json")):
            return parse_json(text, path)
        with suppress(InputError):
            return parse_json(text, path)
    like_yaml = sum(bool(_YAML_LINE.match(line)) for line in lines)
    return (
        parse_yaml(text, path) if 2 * like_yaml > len(lines) or (named_yaml and like_yaml) else None
    )


def read_file(
    path: Path, options: FromTable, most_rows: int = limits.TABLE_ROWS, wants: str = ""
) -> list[Sheet] | Map:
    """The visible sheets of a workbook, the tables of a text file, or a map. `wants` may be "point" or "obstacle"."""
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        data = _gunzipped(data, path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        members = _unzipped(data, path)
        if any(name.endswith(("workbook.xml", "Content_Types].xml")) for name in members):
            return read_workbook(members, path, options.sheet, most_rows)
        return read_gis(members, path, options.encoding, wants)
    if kind := kind_of(data):
        members = _with_its_parts(path, data) if kind == "shp" else {path.name: data}
        return read_gis(members, path, options.encoding, wants)
    text = decode(data, path, options.encoding)
    if (document := _feature_sequence(text, path) or _document(text, path)) is None:
        return [read_delimited(text, str(path), most_rows)]
    if wants == "obstacle" and isinstance(document, list) and any(map(is_geojson, document)):
        document = {"type": "FeatureCollection", "features": document}
    if is_geojson(document):
        return read_geojson(document, str(path))
    sheets = record_sheets(document, str(path), most_rows)
    return [
        sheet
        for sheet in sheets
        if options.sheet is None or sheet.label.endswith(f", {options.sheet}")
    ]
