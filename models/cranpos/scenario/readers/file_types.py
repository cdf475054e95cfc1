"""Telling from a file's content whether it holds tables or a map, and reading it accordingly.

The name of a file is often wrong, so its suffix only helps to tell JSON from YAML.
"""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from cranpos import limits
from cranpos.errors import InputError, as_input_error
from cranpos.scenario.readers.documents import parse_json, parse_yaml
from cranpos.scenario.readers.maps.geojson import is_geojson, parse_feature_sequence, read_geojson
from cranpos.scenario.readers.maps.gis import (
    SHAPEFILE_SIDECAR_SUFFIXES,
    Purpose,
    detect_gis_format,
    read_gis,
)
from cranpos.scenario.readers.maps.shapes import VectorMap
from cranpos.scenario.readers.tables.delimited import read_delimited
from cranpos.scenario.readers.tables.records import find_record_sheets
from cranpos.scenario.readers.tables.sheets import Sheet
from cranpos.scenario.readers.tables.workbooks import read_workbook
from cranpos.scenario.readers.text import decode, read_bytes
from cranpos.scenario.schema import FromTable

_GZIP_SIGNATURE = b"\x1f\x8b"
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
# A line of YAML starts an item of a list, starts a document, or holds a key.
_YAML_LINE = re.compile(r"\s*(-\s|---|[^,;\t:]+:(\s|$))")
# YAML is recognized from this many characters at the start of the text.
_YAML_SAMPLE_LENGTH = 20_000


def read_tables_or_map(
    path: Path, options: FromTable, max_rows: int = limits.TABLE_ROWS, purpose: Purpose = "other"
) -> list[Sheet] | VectorMap:
    """Read a file of any supported type, which may be compressed.

    Returns the visible sheets of a workbook, the tables of a text file, or a map. `options` holds
    the keys of the scenario table that names the file.
    """
    data = read_bytes(path)
    if data.startswith(_GZIP_SIGNATURE):
        data = _gunzip(data, path)
    if data.startswith(_OLD_OFFICE_SIGNATURE):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if data.startswith(_ZIP_SIGNATURE):
        members = _unzip(data, path)
        if any(name.endswith(("workbook.xml", "Content_Types].xml")) for name in members):
            return read_workbook(members, path, options.sheet, max_rows)
        return read_gis(members, path, options.encoding, purpose)

    gis_format = detect_gis_format(data)
    if gis_format is not None:
        members = _read_shapefile_sidecars(path) if gis_format == "shp" else {}
        members[path.name] = data
        return read_gis(members, path, options.encoding, purpose)

    text = decode(data, path, options.encoding)
    return _parse_text(text, path, options.sheet, max_rows, purpose)


def _parse_text(
    text: str, path: Path, sheet_name: str | None, max_rows: int, purpose: Purpose
) -> list[Sheet] | VectorMap:
    document = parse_feature_sequence(text, path)
    if document is None:
        document = _parse_json_or_yaml(text, path)
    if document is None:
        return [read_delimited(text, str(path), max_rows)]

    # A file of obstacles may be a list of GeoJSON features, with no collection around it.
    may_be_bare_features = purpose == "obstacles" and isinstance(document, list)
    if may_be_bare_features and any(is_geojson(entry) for entry in document):
        document = {"type": "FeatureCollection", "features": document}
    if is_geojson(document):
        return read_geojson(document, str(path))

    sheets = find_record_sheets(document, str(path), max_rows)
    if sheet_name is None:
        return sheets
    # The label of a list of records ends in the key under which the document holds the list.
    return [sheet for sheet in sheets if sheet.label.endswith(f", {sheet_name}")]


def _parse_json_or_yaml(text: str, path: Path) -> Any:
    """Parse text that looks like JSON or YAML, and return None for any other."""
    suffix = path.suffix.lower()
    has_yaml_suffix = suffix in (".yaml", ".yml")
    first_character = text.lstrip()[0]
    if first_character in "[{":
        # A bracket can also start YAML, or the header of an instrument's table.
        must_be_json = not has_yaml_suffix and (first_character == "{" or suffix.endswith("json"))
        try:
            return parse_json(text, path)
        except InputError:
            if must_be_json:
                raise

    sample = text[:_YAML_SAMPLE_LENGTH].splitlines()
    lines = [line for line in sample if line.strip() and not line.lstrip().startswith("#")]
    yaml_lines = [line for line in lines if _YAML_LINE.match(line)]
    is_mostly_yaml = len(yaml_lines) > len(lines) / 2
    if is_mostly_yaml or (has_yaml_suffix and yaml_lines):
        return parse_yaml(text, path)
    return None


def _require_unpacked_size(size_bytes: int, path: Path) -> None:
    """Refuse an archive whose contents are larger than a plain file may be."""
    if size_bytes > limits.FILE_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {limits.FILE_BYTES / 1e6:,.0f} MB"
        )


def _unzip(data: bytes, path: Path) -> dict[str, bytes]:
    # Damage can show as an error of any class, anywhere in the zip reader and its decompressors.
    with as_input_error(f"{path} is not a readable zip file, as xlsx and KMZ are", Exception):
        archive = zipfile.ZipFile(io.BytesIO(data))
        _require_unpacked_size(sum(member.file_size for member in archive.infolist()), path)
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        return {name: archive.read(name) for name in names}


def _gunzip(data: bytes, path: Path) -> bytes:
    with as_input_error(f"{path} is not a readable gzip file", OSError, EOFError, zlib.error):
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.FILE_BYTES + 1)
    _require_unpacked_size(len(unpacked), path)
    return unpacked


def _read_shapefile_sidecars(path: Path) -> dict[str, bytes]:
    """Read the files beside a shapefile that hold its index, attributes, CRS and encoding."""
    sidecars = {}
    for suffix in SHAPEFILE_SIDECAR_SUFFIXES:
        for sidecar in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
            if sidecar.is_file():
                sidecars[sidecar.name] = read_bytes(sidecar)
    return sidecars
