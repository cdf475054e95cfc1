"""One layout, written in every form, frame and unit, must come back with the same distances."""

import http.server
import json
import sqlite3
import struct
import threading
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyogrio.raw
import pyproj
import pytest
import shapely
from scipy.spatial.distance import pdist

import cranpos
from cranpos import CranposWarning, InputError
from cranpos.scenario.overview import overview
from support import dotted

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")
SQUARE = "name,lon,lat{}\nA,-105,40{}\nB,-105,40.003{}\nC,-105.004,40.003{}\nD,-105.004,40{}\n"


def load(content=None, name="s.txt", **more):
    if content is not None:
        Path(name).write_text(content, encoding="utf-8")
    return cranpos.load_scenario(
        "paper", {"sites.file": name, "region": None, "cover": None, **dotted(more)}
    )


class Layout:
    """Five sites in a ring, anywhere on Earth."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        angle = 2 * np.pi * (np.arange(5) + random.uniform(0, 0.5, 5)) / 5
        self.xy = random.uniform(200, 600, (5, 1)) * np.column_stack([np.cos(angle), np.sin(angle)])
        # 12 E parts two UTM zones.
        lon, lat = [(-0.001, 0.002), (-71.3, -42.1), (12.0, 59.9), (179.999, -16.5)][seed]
        self.degrees = np.column_stack(
            pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")(*self.xy.T, inverse=True)
        )
        self.zone, self.south, self.z = (
            int((lon + 180) // 6) + 1,
            lat < 0,
            random.uniform(3, 30, 5).round(2),
        )
        self.utm = f"EPSG:{32600 + 100 * self.south + self.zone}"

    def on(self, crs):
        return np.column_stack(
            pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*self.degrees.T)
        )


def table(headings, rows, separator=","):
    Path("s.txt").write_text(
        "\n".join(separator.join(map(str, row)) for row in [headings.split("|"), *rows]), "utf-8"
    )
    return {}


def dms(value, letters):
    minutes, seconds = divmod(round(abs(value) * 3600, 4), 60)
    return int(minutes // 60), int(minutes % 60), round(seconds, 4), letters[bool(value < 0)]


def spelt(form):
    def write(at):
        rows = [
            (form.format(*dms(lat, "NS")), form.format(*dms(lon, "EW")), z)
            for (lon, lat), z in zip(at.degrees, at.z, strict=True)
        ]
        return table("lat|lon|height", rows)

    return write


def split(headings):
    return lambda at: table(
        headings,
        [(*dms(y, "NS"), *dms(x, "EW"), z) for (x, y), z in zip(at.degrees, at.z, strict=True)],
    )


def lengths(at, unit_m):
    return np.column_stack([at.xy, at.z]) / unit_m


def zoned(at):
    rows = []
    for (lon, lat), z in zip(at.degrees, at.z, strict=True):
        zone = int((lon + 180) // 6) + 1
        east, north = pyproj.Proj(proj="utm", zone=zone, south=bool(lat < 0), ellps="WGS84")(
            lon, lat
        )
        rows.append((f"{zone}{'south' if lat < 0 else 'N'}", east, north, z))
    return table("UTM Zone|Easting|Northing|z", rows)


def document(at):
    Path("s.txt").write_text(
        "units: mm\nanchors:\n"
        + "".join(f"  - {{x: {x}, y: {y}, z: {z}}}\n" for x, y, z in lengths(at, 1e-3))
    )
    return {}


def nested(at):
    sites = [{"position_ft": row} for row in lengths(at, 0.3048).tolist()]
    Path("s.txt").write_text(json.dumps({"version": 2, "sites": sites}))
    return {}


def write_layer(path, geometries, crs, driver, layer=None, **fields):
    packed, kind = shapely.to_wkb(geometries), geometries[0].geom_type + " Z" * geometries[0].has_z
    pyogrio.raw.write(
        path,
        packed,
        list(fields.values()),
        list(fields),
        driver=driver,
        crs=crs,
        geometry_type=kind,
        layer=layer,
    )


def geopackage(at):
    write_layer("m.gpkg", shapely.points(at.on(3857)), "EPSG:3857", "GPKG", "masts", height=at.z)
    write_layer("m.gpkg", shapely.points(at.on(3857)[:3]), "EPSG:3857", "GPKG", "trees")
    Path("m.gpkg").rename("s.txt")
    return {"sites__layer": "masts"}


def shapefile(at):
    write_layer(
        "m.shp", shapely.points(np.column_stack([at.on(at.utm), at.z])), at.utm, "ESRI Shapefile"
    )
    return {"sites__file": "m.shp"}


def zipped(write, *names):
    def packed(at):
        write(at)
        with zipfile.ZipFile("z.dat", "w") as archive:
            for name in names:
                archive.write(name, f"folder/{name.replace('s.txt', 'doc.kml')}")
        return {"sites__file": "z.dat"}

    return packed


def kml(at, more=""):
    marks = (
        f"<Placemark><Point><coordinates>{x},{y},{z}</coordinates></Point></Placemark>"
        for (x, y), z in zip(at.degrees, at.z, strict=True)
    )
    Path("s.txt").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{more}{"".join(marks)}</Document></kml>'
    )
    return {}


def dxf(at, units=4):
    points = "".join(
        f"0\nPOINT\n8\nRADIO\n10\n{x}\n20\n{y}\n30\n{z}\n" for x, y, z in lengths(at, 1e-3)
    )
    outline = "0\nLWPOLYLINE\n8\nFLOOR\n90\n5\n70\n1\n" + "".join(
        f"10\n{x}\n20\n{y}\n" for x, y in at.xy * 1e3
    )
    header = f"0\nSECTION\n2\nHEADER\n9\n$INSUNITS\n70\n{units}\n0\nENDSEC\n"
    Path("s.txt").write_text(
        f"{header}0\nSECTION\n2\nENTITIES\n{points}{outline}0\nENDSEC\n0\nEOF\n"
    )
    return {"region__file": "s.txt"}


FORMS = {
    "symbols": spelt("{}°{}'{}\"{}"),
    "spaces": spelt("{} {} {} {}"),
    "letter first": spelt("{3}{0}:{1}:{2}"),
    "dashes": spelt("{}-{}-{}{}"),
    "letters for marks": spelt("{}d{}m{}s{}"),
    "named columns": split("LatDeg|LatMin|LatSec|LatDir|long_d|long_m|long_s|long_hemisphere|z"),
    "bare columns": split("Latitude|min|sec|N/S|Longitude|min|sec|E/W|z"),
    "west positive": lambda at: table(
        "Longitude (W)|Latitude|z", np.column_stack([at.degrees * [-1, 1], at.z])
    ),
    "camel case": lambda at: (
        table("xFt|yFt|heightFt", lengths(at, 0.3048), ";") | {"sites__decimal": "."}
    ),
    "survey feet": lambda at: table(
        "X (US survey feet)|Y (US ft)|Z ftUS", lengths(at, 1200 / 3937)
    ),
    "unit column": lambda at: table("x|y|z|Units", [(*row, "cm") for row in lengths(at, 0.01)]),
    "unit row": lambda at: table("x|y|z", [("in", "in", "in"), *lengths(at, 0.0254)]),
    "unit title": lambda at: table("# Units: yards", [("x", "y", "z"), *lengths(at, 0.9144)]),
    "unit in cells": lambda at: table(
        "x|y|z", [[f"{v} ft" for v in row] for row in lengths(at, 0.3048)]
    ),
    "unit key": lambda at: table("x|y|z", lengths(at, 1e-3)) | {"sites__units": "mm"},
    "yaml": document,
    "json": nested,
    "zones": zoned,
    "mercator": lambda at: (
        table("X|Y|Z", np.column_stack([at.on(3857), at.z])) | {"sites__crs": "EPSG:3857"}
    ),
    "code column": lambda at: table(
        "x|y|z|EPSG", [(*xy, z, at.utm[5:]) for xy, z in zip(at.on(at.utm), at.z, strict=True)]
    ),
    "corners": lambda at: (
        table("lon|lat|z", np.column_stack([at.degrees, at.z])) | {"region__file": "s.txt"}
    ),
    "geopackage": geopackage,
    "shapefile": shapefile,
    "zipped shapefile": zipped(shapefile, "m.shp", "m.shx", "m.dbf", "m.prj"),
    "kml": kml,
    "kmz": zipped(kml, "s.txt"),
    "dxf": dxf,
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", FORMS)
def test_a_layout_keeps_its_distances_and_its_handedness(form, seed):
    at = Layout(seed)
    scenario = load(**FORMS[form](at))
    found = np.array(scenario.sites.positions_m)
    assert pdist(found[:, :2]) == pytest.approx(pdist(at.xy), abs=0.02)
    # North turns a little.
    assert found[:, :2] - found[0, :2] == pytest.approx(at.xy - at.xy[0], abs=0.2)
    assert found[:, 2] == pytest.approx(at.z)
    if scenario.region.parts_m:
        assert overview(scenario)["region_area_m2"] == pytest.approx(
            shapely.Polygon(at.xy).area, rel=1e-5
        )


def test_sites_and_region_may_be_in_different_systems_and_a_missing_one_is_suggested():
    at = Layout(1)
    Path("r.json").write_text(shapely.to_geojson(shapely.Polygon(at.on(at.utm))))
    table("lon|lat", at.degrees)
    with pytest.raises(InputError, match=f'region.crs = "{at.utm}"'):
        load(region__file="r.json")
    found = overview(load(region__file="r.json", region__crs=at.utm))
    assert found["region_area_m2"] == pytest.approx(shapely.Polygon(at.xy).area, rel=1e-5)


def test_sites_beside_a_region_in_web_mercator_are_in_it_too():
    at = Layout(2)
    outline = shapely.Polygon(at.on(3857)).__geo_interface__ | {
        "crs": {"properties": {"name": "EPSG:3857"}}
    }
    Path("r.json").write_text(json.dumps(outline))
    table("x|y", at.on(3857))
    assert pdist(load(region__file="r.json").sites.positions_m) == pytest.approx(
        pdist(at.xy), abs=0.02
    )


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("x,y,units\n0,0,px\n9,0,px\n9,7,px\n", "'units'"),
        ("x,y,x_offset\n0,0,5\n9,0,0\n9,7,0\n", "'x_offset'"),
        ("lon,lat,datum\n1,52,OSGB36\n1.1,52,OSGB36\n1,52.1,OSGB36\n", "'datum'"),
        ("scale: 0.05\nsites:\n- [0, 0]\n- [90, 0]\n- [90, 70]\n", "'scale'"),
        ("x,y,Height (storeys)\n0,0,2\n9,0,2\n9,7,2\n", "storeys"),
        ("lat,,lon,\n44,59,93,1\n45,0,93,2\n", "heading"),
        ("lat,lon\n44.5E,93W\n45N,93W\n", "no latitude"),
        ("lat,lat_min,lon\n44.5,30,93\n45,0,93\n", "no latitude"),
        ("zone,x,y\n32S,500000,4000000\n32S,500100,4000000\n", "band S"),
        ("x,y,crs\n500000,0,+init=/etc/x\n500100,0,+init=/etc/x\n", "unknown crs"),
    ],
)
def test_what_bears_on_position_and_is_not_understood_is_named(content, named):
    with pytest.raises(InputError, match=named):
        load(content)


def test_columns_that_only_sound_like_position_are_left_alone():
    rows = "".join(
        f"{x},{y},RU-{x},Hall {y},120,2024-01-05,7\n" for x, y in ((0, 0), (9, 0), (9, 7))
    )
    found = load(
        "x,y,Unit,Zone,Direction,Datum,Scale\n" + rows, sites__columns={"ignore": ["scale"]}
    )
    assert found.sites.positions_m == ((0, 0), (9, 0), (9, 7))


@pytest.mark.parametrize(
    ("cells", "more", "warning"),
    [
        ((",altitude", *[",1650"] * 4), {"region__height_m": 1.5}, "1,648.5 m above"),
        ((",z", *[",0"] * 4), {}, "z of 0.*sites.height_m"),
        ((",z", ",5", "", "", ",5"), {}, "only 2 of 4.*sites.height_m"),
        ((",Uplink (Mbit/s)", *[",5"] * 4), {}, "Uplink.*capacity_mbps"),
        (("", "\nA2,-105,40", "", "", ""), {}, "5 rows hold only 4 places.*merge_colocated"),
    ],
)
def test_what_is_probably_wrong_gets_one_warning_that_names_the_fix(cells, more, warning):
    with pytest.warns(CranposWarning, match=warning) as caught:
        load(SQUARE.format(*cells), **more)
    assert len(caught) == 1


def test_the_fixes_work():
    assert load(
        SQUARE.format("", "\nA2,-105,40", "", "", ""), sites__merge_colocated=True
    ).sites.names == tuple("ABCD")
    with pytest.warns(CranposWarning, match="30 m, is used"):
        assert overview(load(SQUARE.format(",z", *[",0"] * 4), sites__height_m=30))[
            "heights_m"
        ] == [30, 30]


def test_a_drawing_without_units_and_a_map_of_several_layers_ask():
    with pytest.raises(InputError, match="units"):
        load(**dxf(Layout(0), units=0))
    geopackage(Layout(0))
    with pytest.raises(InputError, match=r"masts, trees.*sites\.layer"):
        load()


def test_no_file_leads_to_an_address_or_to_another_file():
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def parse_request(self):
            asked.append(self.raw_requestline)

    with (
        http.server.HTTPServer(("127.0.0.1", 0), Handler) as server,
        warnings.catch_warnings(action="ignore"),
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/x.kml"
        kml(
            Layout(0),
            f"<NetworkLink><Link><href>{address}</href></Link></NetworkLink><styleUrl>{address}#s</styleUrl>",
        )
        assert len(load().sites.positions_m) == 5
        Path("other.csv").write_text(SQUARE.format(*[""] * 5))
        for source in (f"/vsicurl/{address}", Path("other.csv").absolute()):
            layer = (
                f'<OGRVRTLayer name="other"><SrcDataSource>{source}</SrcDataSource></OGRVRTLayer>'
            )
            with pytest.raises(InputError):
                load(f"<OGRVRTDataSource><!-- <kml > -->{layer}</OGRVRTDataSource>", "s.kml")
        server.shutdown()
    assert not asked
    geopackage(Layout(0))
    with sqlite3.connect("s.txt") as database:
        database.execute("CREATE VIRTUAL TABLE t USING fts5(a)")
    with pytest.raises(InputError, match="virtual table"):
        load()


@pytest.mark.parametrize(
    "content",
    [
        b"SQLite format 3\0rubbish",
        struct.pack(">i", 9994) + bytes(40),
        b"<kml><Doc",
        b"0\nSECTION\n2\n",
        b"PK\3\4",
    ],
)
def test_a_damaged_map_is_refused(content):
    Path("s.txt").write_bytes(content)
    with pytest.raises(InputError, match=r"s\.txt"):
        load()


def test_formatted_empty_cells_are_passed_over_and_a_key_of_endless_parts_is_refused():
    book = openpyxl.Workbook()
    for row in (("x", "y"), (0, 0), (9, 0), (9, 7)):
        book.active.append(row)
    for row in range(1, 3000):
        book.active.cell(row, 16384).number_format = "0.0"
    book.save("s.xlsx")
    assert len(load(name="s.xlsx").sites.positions_m) == 3
    Path("s.toml").write_text("a" + ".a" * 40_000 + " = 1")
    with pytest.raises(InputError, match="more than 32 parts"):
        cranpos.load_scenario("s.toml")
