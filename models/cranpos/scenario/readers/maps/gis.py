"""KML, shapefiles, GeoPackages and DXF, through pyogrio.

GDAL reads a copy of the file in an empty folder, in a process that has no other driver. So a file cannot lead it to
an address or to another file, and one that crashes it or hangs it costs only an error.
"""

import atexit
import re
import sqlite3
import struct
import tempfile
import threading
import warnings
from collections import Counter
from contextlib import closing
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from cranpos import limits
from cranpos.errors import InputError, as_input_error, warn
from cranpos.scenario.readers.maps.dxf import FILL, Model, model_space
from cranpos.scenario.readers.maps.geojson import MISSING, Map, Shape, shapes
from cranpos.workers import Lost, Worker

SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_DRIVERS = {"LIBKML", "KML", "ESRI Shapefile", "GPKG", "DXF"}
# For one map, and in one archive. They bound the time that a bad file can take.
_SECONDS, _MOST_FILES = 120, 200
_DXF_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*(999[ \t]*[\r\n]+[^\r\n]*[\r\n]\s*){0,20}0\s*[\r\n]\s*SECTION\s|AutoCAD Binary DXF"
)
# GDAL and GEOS say these of one bad shape, which is mended or left out later.
_HARMLESS = re.compile("winding order|invalid value encountered|non closed ring", re.I)
_one_at_a_time = threading.Lock()


def _as_utf8(data: bytes) -> bytes:
    if not data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data
    return re.sub(r"^<\?xml[^>]*>", "", data.decode("utf-16", "replace")).encode()


def kind_of(data: bytes) -> str | None:
    """The usual ending of a map file that starts so."""
    head = _as_utf8(data[:8192])
    if head.startswith(b"SQLite format 3\0"):
        return "gpkg"
    if head.startswith(b"\0\0\x27\x0a"):
        return "shp"
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and re.search(
        rb"<(\w+:)?kml[\s>]", head
    ):
        return "kml"
    return "dxf" if _DXF_START.match(head) else None


@cache
def _worker() -> Worker:
    try:
        import pyogrio
    except ImportError:
        raise InputError(
            "this kind of map file needs pyogrio. Run `pip install pyogrio`, or save it as GeoJSON."
        ) from None
    others = ",".join(sorted(set(pyogrio.list_drivers()) - _DRIVERS))
    worker = Worker(
        {
            "GDAL_SKIP": others,
            "PROJ_NETWORK": "OFF",
            "SHAPE_RESTORE_SHX": "YES",
            "LIBKML_EXTERNAL_STYLE": "NO",
        }
    )
    atexit.register(worker.close)
    return worker


def _layers(job: tuple[str, str | None, bool]) -> list[tuple[str, str | None, list[Any]]] | str:
    """Runs in the worker. Each layer's name, system and GeoJSON features; or why there are none."""
    import pyogrio
    import shapely

    path, encoding, as_points = job
    if set(pyogrio.list_drivers()) - _DRIVERS:
        return "GDAL's other drivers could not be switched off"
    # Merged into one shape, a block's lines would lose their own layers.
    pyogrio.set_gdal_config_options(
        {"DXF_INLINE_BLOCKS": not as_points, "DXF_MERGE_BLOCK_GEOMETRIES": False}
    )
    if path.endswith(".dxf"):
        pyogrio.set_gdal_config_options({"DXF_ENCODING": encoding})
    layers = []
    try:
        with warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always")
            for number, (name, kind) in enumerate(pyogrio.list_layers(path)):
                if kind is None or (path.endswith(".dxf") and name == "blocks"):
                    continue
                meta, _, packed, columns = pyogrio.raw.read(
                    path, layer=number, encoding=encoding, datetime_as_string=True
                )
                geometries = shapely.from_wkb(packed, on_invalid="fix")
                if shapely.get_num_coordinates(geometries).sum() > limits.MAP_CORNERS:
                    return f"it has over {limits.MAP_CORNERS:,} corners, which is past the limit"
                fields = {
                    key: column.tolist()
                    for key, column in zip(meta["fields"], columns, strict=True)
                }
                drawn = (
                    None if shape is None or shape.is_empty else shape.__geo_interface__
                    for shape in geometries
                )
                features = [
                    (shape, {key: own[n] for key, own in fields.items()})
                    for n, shape in enumerate(drawn)
                ]
                layers.append((str(name), meta["crs"], features))
    except Exception as error:  # GDAL's own errors come in many classes.
        return str(error).replace(path, "it").partition(";")[0]
    said = [str(complaint.message) for complaint in complaints]
    damage = [
        text
        for text in said
        if re.search("corrupt|error|invalid|fread", text, re.I) and not _HARMLESS.search(text)
    ]
    return damage[0] if damage else layers


def _vetted(kind: str, data: bytes, path: Path) -> bytes:
    if kind == "kml":
        data = _as_utf8(data)
        if b"<!ENTITY" in data:
            raise InputError(
                f"{path} declares XML entities, which no KML needs. Remove its DOCTYPE."
            )
        if re.search(rb"<(\w+:)?NetworkLink[\s>]", data):
            warn(
                f"{path} links to another map, which is not opened. Save that map's own file, if it is needed."
            )
    return data


def _check_tables(copy: Path, path: Path) -> None:
    """Refuse SQLite's virtual tables, through which GDAL could open other files. A spatial index is harmless."""
    with (
        as_input_error(f"{path} is not a readable GeoPackage", sqlite3.Error, UnicodeError),
        closing(sqlite3.connect(f"{copy.as_uri()}?immutable=1", uri=True)) as database,
    ):
        written = " ".join(str(sql) for (sql,) in database.execute("SELECT sql FROM sqlite_master"))
    if len(re.findall(r"\bVIRTUAL\b", written, re.I)) > len(
        re.findall(r"\bUSING rtree\(", written, re.I)
    ):
        raise InputError(
            f"{path} has a virtual table, which could open other files. Export the layer to a new GeoPackage."
        )


def read_gis(members: dict[str, bytes], path: Path, encoding: str | None, wants: str) -> Map:
    """`members` are the files of an archive, or one file and its parts. Where sites are wanted, a block is a point."""
    maps = {
        name: kind
        for name, data in members.items()
        if (kind := kind_of(data)) and not name.lower().endswith(".shx")
    }
    if not 0 < len(maps) <= _MOST_FILES:
        raise InputError(
            f"{path} holds {len(maps)} maps. Give an xlsx workbook, or a zipped KML, shapefile, GeoPackage or DXF."
        )
    found, systems = list[Shape](), dict[str, str]()
    for name, kind in maps.items():
        stem = PurePosixPath(name).with_suffix("")
        model = Model(_vetted(kind, members[name], path), None, frozenset(), Counter())
        if kind == "dxf":
            with as_input_error(
                f"{path} is not a readable .dxf file", ValueError, IndexError, struct.error
            ):
                model = model_space(model.data)
        with tempfile.TemporaryDirectory() as folder, _one_at_a_time:
            copy = Path(folder, f"map.{kind}")
            copy.write_bytes(model.data)
            for other, data in members.items():
                if (
                    kind == "shp"
                    and (ending := other.removeprefix(str(stem)).lower()) in SHAPEFILE_PARTS
                ):
                    copy.with_suffix(ending).write_bytes(data)
            if kind == "gpkg":
                _check_tables(copy, path)
            job = (str(copy), encoding if kind == "shp" else model.encoding, wants == "point")
            layers = _worker().call(_layers, job, _SECONDS)
        if isinstance(layers, str | Lost):
            raise InputError(
                f"{path} is not a readable .{kind} file: {getattr(layers, 'cause', layers)}"
            )
        for layer, system, features in layers:
            for number, (geometry, properties) in enumerate(features, 1):
                home = (
                    stem.name
                    if kind == "shp"
                    else str(properties.get("Layer", layer))
                    if kind == "dxf"
                    else layer
                )
                place, own = (
                    f"feature {number} of {home!r}",
                    {k: v for k, v in properties.items() if v == v},
                )
                if geometry is None:
                    needs_one = kind == "shp" or (kind != "kml" and wants == "obstacle")
                    found += [Shape(place, MISSING, None, own, home)] * needs_one
                    continue
                if kind == "dxf":
                    text, drawn_as = own.get("Text"), str(own.get("SubClasses"))
                    if geometry["type"] == "Point" and (text or re.search("Text|Attrib", drawn_as)):
                        continue  # A block's attribute.
                    own = {FILL: str(text)} if text or "Hatch" in drawn_as else {}
                found += [shape._replace(layer=home) for shape in shapes(geometry, place, own)]
                systems |= {home: system} if system else {}
    return Map(
        found, systems, str(kind), model.units, hidden=model.hidden_layers, left_out=model.left_out
    )
