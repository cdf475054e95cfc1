"""Site lists, outlines, obstacles and spectra in many forms, and faulty ones."""

import gzip
import io
import json
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl

import cranpos
from comparison.catalogue import Case
from comparison.outcomes import run_command

SITES_M = [[0, 0, 8], [90, 5, 8], [85, 70, 6], [-5, 60, 10]]
SITES_DEG = [[11.0, 47.0], [11.0012, 47.00005], [11.0011, 47.0006], [10.9999, 47.00055]]
SQUARE_M = [[10, 10], [70, 10], [70, 50], [10, 50], [10, 10]]
SHED_M = [[30, 20], [40, 20], [40, 28], [30, 28], [30, 20]]
SQUARE_DEG = [[11.0002, 47.0001], [11.0009, 47.0001], [11.0009, 47.0004], [11.0002, 47.0004]]


class File(NamedTuple):
    """A file's name and content, and the keys that go beside `file` in the scenario."""

    name: str
    content: str | bytes
    keys: dict[str, Any] | None = None


def feature(kind: str, coordinates: Any, **properties: Any) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def geojson(*features: dict[str, Any]) -> str:
    return json.dumps({"type": "FeatureCollection", "features": features})


def workbook(rows: list[list[Any]]) -> bytes:
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def kml(*placemarks: str) -> str:
    body = "".join(f"<Placemark>{placemark}</Placemark>" for placemark in placemarks)
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def dxf_lines(layers: list[str]) -> str:
    """A drawing with a line on each layer. DXF alternates group codes and values."""
    words = ["0", "SECTION", "2", "ENTITIES"]
    for number, layer in enumerate(layers):
        y = str(20 + 10 * number)
        words += ["0", "LINE", "8", layer, "10", "30", "20", y, "11", "45", "21", y]
    return "\n".join([*words, "0", "ENDSEC", "0", "EOF", ""])


def trace(heading: str, row: str, first: float = 2428, step: float = 1) -> str:
    """25 rows. `row` is a format, with a frequency `f` and a `level` that varies."""
    rows = [row.format(f=first + step * n, level=-110 + 1.5 * (n * 7 % 5)) for n in range(25)]
    return "\n".join([heading, *rows, ""])


def sweep_file(low_hz: list[int], width_hz: int, time: str) -> str:
    """Two sweeps in the form of rtl_power and hackrf_sweep, with five levels in each row."""
    rows = []
    for sweep in range(2):
        for low in low_hz:
            levels = ", ".join(str(-60 + sweep + (low // width_hz + n) % 4) for n in range(5))
            rows.append(
                f"2025-03-04, {time}, {low}, {low + width_hz}, {width_hz / 5}, 20, {levels}"
            )
    return "\n".join(rows)


PLAIN_SITES = "name,x,y,z\nA,0,0,8\nB,90,5,8\nC,85,70,6\nD,-5,60,10\n"
SITE_POINTS = [feature("Point", at, name=f"Mast {n}", height=9) for n, at in enumerate(SITES_DEG)]
UTM_SITES = "id,easting,northing\n1,652000,5207000\n2,652090,5207005\n3,652085,5207070\n"

SITE_LISTS = {
    "csv": File("sites.csv", PLAIN_SITES),
    "spaces": File("sites.txt", "x y\n0 0\n90 5\n85 70\n"),
    "no-headings": File("sites.txt", "0 0\n90 5\n85 70\n"),
    "tabs-utf16": File("sites.tsv", PLAIN_SITES.replace(",", "\t").encode("utf-16")),
    "windows-1252": File("sites.csv", PLAIN_SITES.replace("A", "Süd").encode("cp1252")),
    "decimal-commas": File("sites.csv", "Label;X;Y\r\nA;0,5;0\r\nB;90,25;5\r\n\r\nC;85;70,5\r\n"),
    "title-with-units": File("sites.csv", "Units: mm\n\nx,y\n0,0\n90000,5000\n85000,70000\n"),
    "feet": File("sites.csv", "X (ft),Y (ft),heightFt\n0,0,20\n300,15,NA\n280,230,25\n"),
    "units-in-cells": File("sites.csv", "x,y\n0 m,0 m\n0.09 km,5 m\n8500 cm,70 m\n"),
    "capacities": File("sites.csv", "x,y,Capacity (Mbps)\n0,0,10\n90,5,5\n85,70,2\n"),
    "unused-capacities": File("sites.csv", "x,y,Uplink (Mbit/s)\n0,0,10\n90,5,5\n85,70,2\n"),
    "named-columns": File(
        "sites.csv", "p,q\n0,0\n90,5\n85,70\n", {"columns": {"x": "q", "y": 1}, "units": "yd"}
    ),
    "degrees": File("sites.csv", "lat,lng,agl\n47,11,8\n47.0001,11.0012,8\n47.0006,11.001,6\n"),
    "degrees-minutes": File(
        "sites.csv",
        "site;latitude;longitude\nA;47°00'00\"N;11°00'00\"W\nB;47°00'01\"N;11°00'04\"W\n"
        "C;47°00.05'N;11°00.02'W\n",
    ),
    "utm-by-key": File("sites.csv", UTM_SITES, {"crs": "EPSG:32632"}),
    "utm-zones": File(
        "sites.csv", "zone,x,y\n32T,652000,5207000\n32T,652090,5207005\n32T,652085,5207070\n"
    ),
    "utm-unstated": File("sites.csv", UTM_SITES),
    "one-mast": File("sites.csv", PLAIN_SITES + "A2,0,0,8\n"),
    "one-mast-merged": File("sites.csv", PLAIN_SITES + "A2,0,0,8\n", {"merge_colocated": True}),
    "above-sea-level": File("sites.csv", "x,y,altitude\n0,0,608\n90,5,611\n85,70,606\n"),
    "xlsx": File("sites.xlsx", workbook([["Masts"], [], ["x", "y", "height"], *SITES_M])),
    "json": File("sites.json", json.dumps([{"x": x, "y": y, "z": z} for x, y, z in SITES_M])),
    "yaml": File("sites.yaml", "A: {x: 0, y: 0}\nB: {x: 90, y: 5}\nC: {x: 85, y: 70}\n"),
    "geojson": File("sites.geojson", geojson(*SITE_POINTS)),
    "geojson-lines": File("sites.geojsonl", "\n".join(map(json.dumps, SITE_POINTS))),
    "geojson-gzip": File("sites.geojson.gz", gzip.compress(geojson(*SITE_POINTS).encode())),
    "kml": File(
        "sites.kml",
        kml(*(f"<Point><coordinates>{x},{y}</coordinates></Point>" for x, y in SITES_DEG)),
    ),
    "empty": File("sites.csv", ""),
    "only-headings": File("sites.csv", "x,y\n"),
    "not-a-number": File("sites.csv", PLAIN_SITES.replace("85", "eighty")),
    "short-row": File("sites.csv", PLAIN_SITES + "E,4\n"),
    "no-coordinates": File("sites.csv", "name,colour\nA,red\nB,blue\nC,green\n"),
    "degrees-as-x-y": File("sites.csv", "x,y\n11,47\n11.0012,47.0001\n11.001,47.0006\n"),
    "latitude-too-large": File("sites.csv", "lat,lon\n147,11\n47,11.001\n47.001,11\n"),
    "unknown-unit": File("sites.csv", "x (furlongs),y (furlongs)\n0,0\n1,0\n1,1\n"),
    "unknown-crs": File("sites.csv", UTM_SITES, {"crs": "EPSG:1"}),
    "old-datum": File("sites.csv", "lat,lon,datum\n47,11,ED50\n47,11.1,ED50\n47.1,11,ED50\n"),
    "missing-column": File("sites.csv", PLAIN_SITES, {"columns": {"x": "east"}}),
    "broken-json": File("sites.json", '[{"x": 0, "y": 0},'),
    "binary": File("sites.csv", bytes(range(256))),
}

OUTLINES = {
    "csv": File("outline.csv", "x,y\n10,10\n70,10\n70,50\n10,50\n"),
    "hole": File(
        "outline.geojson", geojson(feature("Polygon", [SQUARE_M, SHED_M])), {"units": "m"}
    ),
    "crossed": File("outline.csv", "x,y\n10,10\n70,50\n70,10\n10,50\n"),
    "two-corners": File("outline.csv", "x,y\n10,10\n70,50\n"),
    "only-points": File("outline.geojson", geojson(*SITE_POINTS)),
    "degrees-beside-metres": File("outline.geojson", geojson(feature("Polygon", [SQUARE_DEG]))),
}


def shed(**properties: Any) -> File:
    return File("map.geojson", geojson(feature("Polygon", [SHED_M], **properties)), {"units": "m"})


OBSTACLES = {
    "height": shed(height=12),
    "feet-and-inches": shed(height="39'4\""),
    "range": shed(Höhe="10-12"),
    "storeys": shed(**{"building:levels": "4"}),
    "canopy": shed(building="roof", height=5),
    "raised": shed(min_height=3, height=7),
    "underground": shed(location="underground"),
    "unreadable-height": shed(height="tall"),
    "unused-height": shed(eaves_elevation=9),
    "endless": shed(),
    "wall-and-faults": File(
        "map.geojson",
        geojson(
            feature("LineString", [[20, 40], [50, 45]], height=3),
            feature("Polygon", [[[50, 20], [60, 30], [60, 20], [50, 30], [50, 20]]], height=4),
            feature("Polygon", [[[1, 1], [2, 2], [1, 1]]]),
        ),
        {"units": "m"},
    ),
    "site-inside": File(
        "map.geojson",
        geojson(feature("Polygon", [[[-3, -3], [3, -3], [3, 3], [-3, 3]]], height=20)),
        {"units": "m"},
    ),
    "dxf": File("plan.dxf", dxf_lines(["A-WALL", "DIMS"]), {"units": "m", "height_m": 3}),
    "dxf-many-layers": File("plan.dxf", dxf_lines(["A-WALL", "A-FURN"]), {"units": "m"}),
}

DBM_TRACE = trace("Frequency (MHz),Level (dBm)", "{f},{level}")
HACKRF_SWEEP = sweep_file(
    list(range(2425 * 10**6, 2455 * 10**6, 5 * 10**6)), 5 * 10**6, "12:00:00.1"
)

SPECTRA = {
    "density": File("trace.csv", trace("freqMHz,psdDbmPerHz", "{f},{level}")),
    "instrument-header": File("trace.csv", "Analyser\nRBW,100,kHz\n\n" + DBM_TRACE),
    "rbw-by-key": File("trace.csv", DBM_TRACE, {"rbw_hz": 30e3, "calibration_db": 2}),
    "rbw-column": File("trace.csv", trace("freq_mhz;power_dbm;rbw_khz", "{f};{level};100")),
    "offsets": File("trace.csv", trace("f_hz,dBm/Hz", "{f},{level}", first=-12e6, step=1e6)),
    "statistics": File(
        "trace.csv",
        trace("freq_mhz,min_dbm,mean_dbm,max_dbm", "{f},-130,{level},-90"),
        {"rbw_hz": 1e5},
    ),
    "microvolts": File(
        "trace.csv", trace("Frequency [MHz],Level [dBuV]", "{f},{level}"), {"rbw_hz": 1e5}
    ),
    "gap": File("trace.csv", DBM_TRACE.replace("2440,-104.0", "2440,NaN"), {"rbw_hz": 1e5}),
    "max-hold": File("trace.csv", "Trace Mode,Max Hold\nRBW,100,kHz\n\n" + DBM_TRACE),
    "two-nodes": File(
        "trace.csv",
        trace("node,freq_mhz,level_dbm", "a,{f},{level}\nb,{f},-108"),
        {"rbw_hz": 1e5},
    ),
    "hackrf-sweep": File("sweep.csv", HACKRF_SWEEP, {"calibration_db": -45}),
    "uncalibrated-sweep": File("sweep.csv", HACKRF_SWEEP),
    "no-rbw": File("trace.csv", DBM_TRACE),
    "no-unit": File("trace.csv", trace("frequency,level", "{f},{level}", first=2428e6, step=1e6)),
    "another-band": File("trace.csv", trace("freqMHz,psdDbmPerHz", "{f},{level}", first=900)),
}


def read(table: str, file: File, other_tables: dict[str, Any] | None = None) -> dict[str, Any]:
    """Load a scenario in which one table comes from a file, and run `check` on it."""
    content = file.content.encode() if isinstance(file.content, str) else file.content
    Path(file.name).write_bytes(content)
    tables: dict[str, Any] = {
        "sites": {"positions_m": SITES_M},
        "signal": {"bandwidth_hz": 20e6, "center_frequency_hz": 2.44e9, "power_dbm": 0},
        "channel": {"path_loss_exponent": 2},
        "grid": {"bins": 8},
        **(other_tables or {}),
    }
    kept_keys = tables["signal"] if table == "signal" else {}
    tables[table] = {**kept_keys, "file": file.name, **(file.keys or {})}
    Path("scenario.json").write_text(json.dumps(tables))
    return {
        "scenario": cranpos.load_scenario("scenario.json"),
        "check": run_command("check scenario.json --json"),
    }


def read_outline_in_degrees(file: File) -> dict[str, Any]:
    Path("sites.geojson").write_text(geojson(*SITE_POINTS))
    return read("region", file, {"sites": {"file": "sites.geojson"}})


def _cases() -> dict[str, Case]:
    cases: dict[str, Case] = {}
    files_by_table = {
        "sites": SITE_LISTS,
        "region": OUTLINES,
        "obstacles": OBSTACLES,
        "noise": SPECTRA,
    }
    for table, files in files_by_table.items():
        for name, file in files.items():
            cases[f"{table}/{name}"] = partial(read, table, file)
    cases["signal/shape"] = partial(read, "signal", SPECTRA["density"])

    corners = " ".join(f"{x},{y}" for x, y in [*SQUARE_DEG, SQUARE_DEG[0]])
    ring = f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"
    polygon = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    cases["region/kml"] = partial(read_outline_in_degrees, File("outline.kml", kml(polygon)))
    cases["region/geojson"] = partial(read_outline_in_degrees, OUTLINES["degrees-beside-metres"])
    return cases


CASES = _cases()
