"""Reading KML, shapefiles, GeoPackages and DXF with GDAL, through pyogrio.

GDAL reads a copy of the file in an empty folder, in a worker process in which all its other drivers
are switched off. So a file cannot make it open a network address or another file, and a file that
crashes it or hangs it causes only an InputError.
"""

import atexit
import math
import re
import sqlite3
import struct
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple

from cranpos import limits
from cranpos.errors import InputError, as_input_error, warn
from cranpos.scenario.readers.maps.dxf import HATCH_PATTERN, extract_model_space
from cranpos.scenario.readers.maps.geojson import single_shapes
from cranpos.scenario.readers.maps.shapes import VectorMap
from cranpos.workers import JobFailure, Worker

# What a file is read for. In a list of sites, a block of a CAD drawing is one point. A feature
# without a geometry is reported in a GeoPackage or a DXF file only among obstacles. Whatever the
# purpose, it is reported in a shapefile, and skipped in KML.
Purpose = Literal["sites", "obstacles", "other"]

SHAPEFILE_SIDECAR_SUFFIXES = (".shx", ".dbf", ".prj", ".cpg")
_ALLOWED_DRIVERS = {"LIBKML", "KML", "ESRI Shapefile", "GPKG", "DXF"}
# GDAL can hang on a damaged map, so it is stopped after this time.
_TIMEOUT_PER_MAP_S = 120
# Each map has a timeout of its own, so this bounds the time for a whole archive.
_MAX_MAPS_PER_ARCHIVE = 200

# A format is recognized from this many bytes at the start of the file.
_SIGNATURE_BYTES = 8192
_SQLITE_SIGNATURE = b"SQLite format 3\0"
_SHAPEFILE_SIGNATURE = b"\0\0\x27\x0a"
_UTF16_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")
_KML_ROOT = re.compile(rb"<(\w+:)?kml[\s>]")
_KML_NETWORK_LINK = re.compile(rb"<(\w+:)?NetworkLink[\s>]")
_DXF_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*"  # A byte-order mark may come first.
    rb"(999[ \t]*[\r\n]+[^\r\n]*[\r\n]\s*){0,20}"  # So may comments, with the group code 999.
    rb"0\s*[\r\n]\s*SECTION\s"
    rb"|AutoCAD Binary DXF"
)
# GDAL gives a RuntimeWarning both for a damaged file and for harmless matters, and then returns
# what it could read. Only the wording tells the two kinds of warning apart.
_DAMAGE_WARNING = re.compile("corrupt|error|invalid|fread", re.IGNORECASE)
# These warnings are about one bad shape, which is repaired or left out later.
_BAD_SHAPE_WARNING = re.compile(
    "winding order|invalid value encountered|non closed ring", re.IGNORECASE
)
# All threads share one worker process, which takes one job at a time.
_WORKER_LOCK = threading.Lock()


class _GdalJob(NamedTuple):
    path: str
    encoding: str | None
    blocks_as_points: bool


class _GdalFeature(NamedTuple):
    geometry: dict[str, Any] | None  # It has the form of a GeoJSON geometry.
    properties: dict[str, Any]


class _GdalLayer(NamedTuple):
    name: str
    crs: str | None
    features: list[_GdalFeature]


class _GdalFailure(NamedTuple):
    cause: str


def detect_gis_format(data: bytes) -> str | None:
    """Return "gpkg", "shp", "kml" or "dxf" if the bytes start as such a file does, or else None."""
    start = _utf16_xml_to_utf8(data[:_SIGNATURE_BYTES])
    if start.startswith(_SQLITE_SIGNATURE):
        return "gpkg"
    if start.startswith(_SHAPEFILE_SIGNATURE):
        return "shp"
    is_xml = start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
    if is_xml and _KML_ROOT.search(start):
        return "kml"
    if _DXF_START.match(start):
        return "dxf"
    return None


def read_gis(
    members: dict[str, bytes], path: Path, encoding: str | None, purpose: Purpose
) -> VectorMap:
    """Read every map among `members`, and merge them into one map.

    `members` holds, by name, the files of a zip archive, or one file with its sidecar files.
    `encoding` is that of a shapefile's attributes.
    """
    format_by_name = {}
    for name, data in members.items():
        file_format = detect_gis_format(data)
        # The index of a shapefile starts with the same signature as the shapefile itself.
        if file_format and not name.lower().endswith(".shx"):
            format_by_name[name] = file_format
    if not 0 < len(format_by_name) <= _MAX_MAPS_PER_ARCHIVE:
        raise InputError(
            f"{path} holds {len(format_by_name)} maps. "
            "Give an xlsx workbook, or a zipped KML, shapefile, GeoPackage or DXF."
        )

    shapes = []
    crs_by_layer = {}
    for name, file_format in format_by_name.items():
        if file_format == "dxf":
            member_map = _read_dxf(members[name], path, purpose)
        elif file_format == "shp":
            member_map = _read_shapefile(members, name, path, encoding)
        elif file_format == "kml":
            member_map = _read_kml(members[name], path)
        else:
            member_map = _read_geopackage(members[name], path, purpose)
        shapes.extend(member_map.shapes)
        crs_by_layer.update(member_map.crs_by_layer)
    # The last map of an archive gives the format and the units of the whole.
    return member_map._replace(shapes=shapes, crs_by_layer=crs_by_layer)


def _read_shapefile(
    members: dict[str, bytes], name: str, path: Path, encoding: str | None
) -> VectorMap:
    stem = PurePosixPath(name).with_suffix("")
    sidecars = {}
    for member_name, data in members.items():
        suffix = member_name.removeprefix(str(stem)).lower()
        if suffix in SHAPEFILE_SIDECAR_SUFFIXES:
            sidecars[suffix] = data
    layers = _run_gdal(members[name], "shp", path, sidecars=sidecars, encoding=encoding)
    # GDAL names the layer after the temporary copy.
    layers = [layer._replace(name=stem.name) for layer in layers]
    return _layers_to_map(layers, "shp", report_missing_geometry=True)


def _read_geopackage(data: bytes, path: Path, purpose: Purpose) -> VectorMap:
    layers = _run_gdal(data, "gpkg", path)
    return _layers_to_map(layers, "gpkg", report_missing_geometry=purpose == "obstacles")


def _read_kml(data: bytes, path: Path) -> VectorMap:
    data = _utf16_xml_to_utf8(data)
    if b"<!ENTITY" in data:
        raise InputError(f"{path} declares XML entities, which no KML needs. Remove its DOCTYPE.")
    if _KML_NETWORK_LINK.search(data):
        warn(
            f"{path} links to another map, which is not opened. "
            "Save that map's own file, if it is needed."
        )
    return _layers_to_map(_run_gdal(data, "kml", path), "kml", report_missing_geometry=False)


def _read_dxf(data: bytes, path: Path, purpose: Purpose) -> VectorMap:
    with as_input_error(
        f"{path} is not a readable .dxf file", ValueError, IndexError, struct.error
    ):
        model_space = extract_model_space(data)
    layers = _run_gdal(
        model_space.data,
        "dxf",
        path,
        encoding=model_space.encoding,
        blocks_as_points=purpose == "sites",
    )
    drawing = _layers_to_map(layers, "dxf", report_missing_geometry=purpose == "obstacles")
    return drawing._replace(
        units=model_space.units,
        hidden_layers=model_space.hidden_layers,
        left_out=model_space.left_out,
    )


def _utf16_xml_to_utf8(data: bytes) -> bytes:
    """Recode UTF-16 as UTF-8, without the XML declaration that would still name UTF-16."""
    if not data.startswith(_UTF16_BYTE_ORDER_MARKS):
        return data
    text = data.decode("utf-16", "replace")
    return re.sub(r"^<\?xml[^>]*>", "", text).encode()


def _layers_to_map(
    layers: list[_GdalLayer], file_format: str, report_missing_geometry: bool
) -> VectorMap:
    """Split GDAL's features into single shapes.

    A feature without a geometry is skipped or, with `report_missing_geometry`, becomes a shape of
    the kind NO_GEOMETRY.
    """
    shapes = []
    crs_by_layer = {}
    for layer in layers:
        for number, feature in enumerate(layer.features, 1):
            layer_name = layer.name
            if file_format == "dxf":  # GDAL puts all entities in one layer. A field names theirs.
                layer_name = str(feature.properties.get("Layer", layer.name))
            properties = _without_nan(feature.properties)

            if feature.geometry is None:
                if not report_missing_geometry:
                    continue
            elif file_format == "dxf":
                if _is_block_attribute(feature.geometry, properties):
                    continue
                properties = _hatch_properties(properties)

            location = f"feature {number} of {layer_name!r}"
            for shape in single_shapes(feature.geometry, location, properties):
                shapes.append(shape._replace(layer=layer_name))
            if layer.crs and feature.geometry is not None:
                crs_by_layer[layer_name] = layer.crs
    return VectorMap(shapes=shapes, crs_by_layer=crs_by_layer, file_format=file_format)


def _without_nan(properties: dict[str, Any]) -> dict[str, Any]:
    """Drop the numeric fields that are empty, which pyogrio gives as NaN."""
    return {
        name: value
        for name, value in properties.items()
        if not (isinstance(value, float) and math.isnan(value))
    }


def _is_block_attribute(geometry: dict[str, Any], dxf_fields: dict[str, Any]) -> bool:
    """Tell whether a DXF feature is the text of a block's attribute, which GDAL makes a point."""
    if geometry["type"] != "Point":
        return False
    subclasses = str(dxf_fields.get("SubClasses"))
    return bool(dxf_fields.get("Text")) or "Text" in subclasses or "Attrib" in subclasses


def _hatch_properties(dxf_fields: dict[str, Any]) -> dict[str, Any]:
    """Return the pattern of a DXF hatch, which GDAL gives as its text, or {} for other features."""
    pattern = dxf_fields.get("Text")
    if pattern or "Hatch" in str(dxf_fields.get("SubClasses")):
        return {HATCH_PATTERN: str(pattern)}
    return {}


def _run_gdal(
    data: bytes,
    file_format: str,
    path: Path,
    *,
    sidecars: dict[str, bytes] | None = None,
    encoding: str | None = None,
    blocks_as_points: bool = False,
) -> list[_GdalLayer]:
    """Write a map and its sidecar files to an empty folder, and have the worker read it there."""
    with tempfile.TemporaryDirectory() as folder, _WORKER_LOCK:
        copy = Path(folder, f"map.{file_format}")
        copy.write_bytes(data)
        for suffix, sidecar in (sidecars or {}).items():
            copy.with_suffix(suffix).write_bytes(sidecar)
        if file_format == "gpkg":
            _refuse_virtual_tables(copy, path)
        job = _GdalJob(path=str(copy), encoding=encoding, blocks_as_points=blocks_as_points)
        result = _gdal_worker().call(_read_in_worker, job, _TIMEOUT_PER_MAP_S)
    if isinstance(result, _GdalFailure | JobFailure):
        raise InputError(f"{path} is not a readable .{file_format} file: {result.cause}")
    return result


def _refuse_virtual_tables(copy: Path, path: Path) -> None:
    """Refuse SQLite's virtual tables, through which GDAL could open other files.

    A spatial index is a virtual table too, of the module rtree, and is harmless.
    """
    with (
        as_input_error(f"{path} is not a readable GeoPackage", sqlite3.Error, UnicodeError),
        closing(sqlite3.connect(f"{copy.as_uri()}?immutable=1", uri=True)) as database,
    ):
        definitions = database.execute("SELECT sql FROM sqlite_master")
        schema = " ".join(str(sql) for (sql,) in definitions)
    virtual_tables = re.findall(r"\bVIRTUAL\b", schema, re.IGNORECASE)
    spatial_indexes = re.findall(r"\bUSING rtree\(", schema, re.IGNORECASE)
    if len(virtual_tables) > len(spatial_indexes):
        raise InputError(
            f"{path} has a virtual table, which could open other files. "
            "Export the layer to a new GeoPackage."
        )


@cache
def _gdal_worker() -> Worker:
    """Return the one worker that runs GDAL, which is closed when the program exits."""
    try:
        import pyogrio
    except ImportError as error:
        raise InputError(
            "this kind of map file needs pyogrio. Run `pip install pyogrio`, or save it as GeoJSON."
        ) from error
    other_drivers = set(pyogrio.list_drivers()) - _ALLOWED_DRIVERS
    environment = {
        "GDAL_SKIP": ",".join(sorted(other_drivers)),
        "PROJ_NETWORK": "OFF",
        "SHAPE_RESTORE_SHX": "YES",  # This rebuilds a shapefile's index if the user left it out.
        "LIBKML_EXTERNAL_STYLE": "NO",
    }
    worker = Worker(environment)
    atexit.register(worker.close)
    return worker


def _read_in_worker(job: _GdalJob) -> list[_GdalLayer] | _GdalFailure:
    """Read every layer that has geometries, or say why not. This runs in the worker process."""
    import pyogrio

    if set(pyogrio.list_drivers()) - _ALLOWED_DRIVERS:
        return _GdalFailure("GDAL's other drivers could not be switched off")
    pyogrio.set_gdal_config_options(
        {
            "DXF_INLINE_BLOCKS": not job.blocks_as_points,
            # If a block were merged into one shape, its lines would lose their own layers.
            "DXF_MERGE_BLOCK_GEOMETRIES": False,
        }
    )
    if job.path.endswith(".dxf"):
        pyogrio.set_gdal_config_options({"DXF_ENCODING": job.encoding})

    try:
        with warnings.catch_warnings(record=True) as caught_warnings:
            warnings.simplefilter("always")
            layers = list(_read_layers(job))
    except Exception as error:  # The errors of GDAL and GEOS come in many classes.
        # The temporary path means nothing to the user, nor does the advice after a semicolon.
        cause, _, _ = str(error).replace(job.path, "it").partition(";")
        return _GdalFailure(cause)

    for caught in caught_warnings:
        message = str(caught.message)
        if _DAMAGE_WARNING.search(message) and not _BAD_SHAPE_WARNING.search(message):
            return _GdalFailure(message)
    return layers


def _read_layers(job: _GdalJob) -> Iterator[_GdalLayer]:
    import pyogrio
    import shapely

    for layer_index, (name, geometry_type) in enumerate(pyogrio.list_layers(job.path)):
        holds_block_definitions = job.path.endswith(".dxf") and name == "blocks"
        if geometry_type is None or holds_block_definitions:
            continue
        metadata, _, wkb_geometries, field_arrays = pyogrio.raw.read(
            job.path, layer=layer_index, encoding=job.encoding, datetime_as_string=True
        )
        geometries = shapely.from_wkb(wkb_geometries, on_invalid="fix")
        if shapely.get_num_coordinates(geometries).sum() > limits.MAP_CORNERS:
            raise InputError(f"it has over {limits.MAP_CORNERS:,} corners, which is past the limit")

        fields = {
            field: values.tolist()
            for field, values in zip(metadata["fields"], field_arrays, strict=True)
        }
        features = []
        for index, geometry in enumerate(geometries):
            is_missing = geometry is None or geometry.is_empty
            feature = _GdalFeature(
                geometry=None if is_missing else geometry.__geo_interface__,
                properties={field: values[index] for field, values in fields.items()},
            )
            features.append(feature)
        yield _GdalLayer(name=str(name), crs=metadata["crs"], features=features)
