"""One layout must keep its distances, in whatever file format, CRS and unit it is written."""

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
from support import dotted

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

FOOT_M = 0.3048
SURVEY_FOOT_M = 1200 / 3937
WEB_MERCATOR = "EPSG:3857"
# The layouts lie across the prime meridian, in the south, across the border of two UTM zones at
# 12 E, and across the antimeridian.
CENTRES_DEG = [(-0.001, 0.002), (-71.3, -42.1), (12.0, 59.9), (179.999, -16.5)]
# The five slots take a further heading, and a further cell for each row.
SQUARE = "name,lon,lat{}\nA,-105,40{}\nB,-105,40.003{}\nC,-105.004,40.003{}\nD,-105.004,40{}\n"


def load(content=None, name="s.txt", **overrides):
    """Load the paper's scenario with its sites from a file, which `content` is written to."""
    if content is not None:
        Path(name).write_text(content, encoding="utf-8")
    keys = {"sites.file": name, "region": None, "cover": None, **dotted(overrides)}
    return cranpos.load_scenario("paper", keys)


def region_area_m2(scenario):
    return sum(shapely.Polygon(outer, holes).area for outer, *holes in scenario.region.parts_m)


def utm_zone(longitude):
    return int((longitude + 180) // 6) + 1


class Layout:
    """Five sites in a ring, around one of CENTRES_DEG."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        angle = 2 * np.pi * (np.arange(5) + random.uniform(0, 0.5, 5)) / 5
        radius_m = random.uniform(200, 600, (5, 1))
        self.xy = radius_m * np.column_stack([np.cos(angle), np.sin(angle)])
        self.z = random.uniform(3, 30, 5).round(2)

        lon, lat = CENTRES_DEG[seed]
        projection = pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")
        self.degrees = np.column_stack(projection(*self.xy.T, inverse=True))
        base_code = 32700 if lat < 0 else 32600
        self.utm = f"EPSG:{base_code + utm_zone(lon)}"

    def in_crs(self, crs):
        transformer = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
        return np.column_stack(transformer.transform(*self.degrees.T))

    def in_unit(self, unit_m):
        return self.with_heights(self.xy) / unit_m

    def with_heights(self, points):
        return np.column_stack([points, self.z])


def write_table(headings, rows, separator=","):
    """Write the site list. Bars stand between the headings."""
    lines = [separator.join(str(cell) for cell in row) for row in [headings.split("|"), *rows]]
    Path("s.txt").write_text("\n".join(lines), "utf-8")


def write_layer(path, geometries, crs, driver, layer=None, **fields):
    geometry_type = geometries[0].geom_type
    if geometries[0].has_z:
        geometry_type += " Z"
    pyogrio.raw.write(
        path,
        shapely.to_wkb(geometries),
        list(fields.values()),
        list(fields),
        driver=driver,
        crs=crs,
        geometry_type=geometry_type,
        layer=layer,
    )


def write_zip(file_by_member):
    with zipfile.ZipFile("z.dat", "w") as archive:
        for member, file in file_by_member.items():
            archive.write(file, f"folder/{member}")


def sexagesimal(angle_deg, positive_letter, negative_letter):
    """Return the degrees, the minutes, the seconds and the hemisphere of an angle."""
    total_minutes, seconds = divmod(round(abs(angle_deg) * 3600, 4), 60)
    degrees, minutes = divmod(int(total_minutes), 60)
    letter = negative_letter if angle_deg < 0 else positive_letter
    return degrees, minutes, round(seconds, 4), letter


# Each writer below saves a layout in one form, and returns any keys that are needed to read it.


def table_of(headings, make_rows, separator=",", **keys):
    def write(layout):
        write_table(headings, make_rows(layout), separator)
        return keys

    return write


def angles_in_one_cell(template):
    def make_rows(layout):
        for lon, lat, z in layout.with_heights(layout.degrees):
            latitude = template.format(*sexagesimal(lat, "N", "S"))
            longitude = template.format(*sexagesimal(lon, "E", "W"))
            yield latitude, longitude, z

    return table_of("lat|lon|height", make_rows)


def angles_in_several_columns(headings):
    def make_rows(layout):
        for lon, lat, z in layout.with_heights(layout.degrees):
            yield *sexagesimal(lat, "N", "S"), *sexagesimal(lon, "E", "W"), z

    return table_of(headings, make_rows)


def rows_with_utm_zones(layout):
    for lon, lat, z in layout.with_heights(layout.degrees):
        zone = utm_zone(lon)
        projection = pyproj.Proj(proj="utm", zone=zone, south=bool(lat < 0), ellps="WGS84")
        hemisphere = "south" if lat < 0 else "N"
        yield f"{zone}{hemisphere}", *projection(lon, lat), z


def rows_with_epsg_code(layout):
    code = layout.utm.removeprefix("EPSG:")
    return [(*row, code) for row in layout.with_heights(layout.in_crs(layout.utm))]


def write_yaml(layout):
    items = "".join(f"  - {{x: {x}, y: {y}, z: {z}}}\n" for x, y, z in layout.in_unit(1e-3))
    Path("s.txt").write_text(f"units: mm\nanchors:\n{items}")
    return {}


def write_json(layout):
    sites = [{"position_ft": row} for row in layout.in_unit(FOOT_M).tolist()]
    Path("s.txt").write_text(json.dumps({"version": 2, "sites": sites}))
    return {}


def write_geopackage(layout):
    points = shapely.points(layout.in_crs(WEB_MERCATOR))
    write_layer("m.gpkg", points, WEB_MERCATOR, "GPKG", "masts", height=layout.z)
    write_layer("m.gpkg", points[:3], WEB_MERCATOR, "GPKG", "trees")
    Path("m.gpkg").rename("s.txt")
    return {"sites__layer": "masts"}


def write_shapefile(layout):
    points = shapely.points(layout.with_heights(layout.in_crs(layout.utm)))
    write_layer("m.shp", points, layout.utm, "ESRI Shapefile")
    return {"sites__file": "m.shp"}


def write_zipped_shapefile(layout):
    write_shapefile(layout)
    write_zip({name: name for name in ("m.shp", "m.shx", "m.dbf", "m.prj")})
    return {"sites__file": "z.dat"}


def write_kml(layout, extra_elements=""):
    placemarks = "".join(
        f"<Placemark><Point><coordinates>{lon},{lat},{z}</coordinates></Point></Placemark>"
        for lon, lat, z in layout.with_heights(layout.degrees)
    )
    document = f"<Document>{extra_elements}{placemarks}</Document>"
    Path("s.txt").write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2">{document}</kml>')
    return {}


def write_kmz(layout):
    write_kml(layout)
    write_zip({"doc.kml": "s.txt"})
    return {"sites__file": "z.dat"}


def write_dxf(layout, insunits=4):
    """Write the sites and an outline through them. The unit 4 is the millimetre, and 0 is none."""
    points = "".join(
        f"0\nPOINT\n8\nRADIO\n10\n{x}\n20\n{y}\n30\n{z}\n" for x, y, z in layout.in_unit(1e-3)
    )
    corners = "".join(f"10\n{x}\n20\n{y}\n" for x, y in layout.xy * 1e3)
    outline = f"0\nLWPOLYLINE\n8\nFLOOR\n90\n5\n70\n1\n{corners}"
    header = f"0\nSECTION\n2\nHEADER\n9\n$INSUNITS\n70\n{insunits}\n0\nENDSEC\n"
    entities = f"0\nSECTION\n2\nENTITIES\n{points}{outline}0\nENDSEC\n"
    Path("s.txt").write_text(f"{header}{entities}0\nEOF\n")
    return {"region__file": "s.txt"}


WRITERS = {
    "symbols": angles_in_one_cell("{}°{}'{}\"{}"),
    "spaces": angles_in_one_cell("{} {} {} {}"),
    "letter first": angles_in_one_cell("{3}{0}:{1}:{2}"),
    "dashes": angles_in_one_cell("{}-{}-{}{}"),
    "letters for marks": angles_in_one_cell("{}d{}m{}s{}"),
    "named columns": angles_in_several_columns(
        "LatDeg|LatMin|LatSec|LatDir|long_d|long_m|long_s|long_hemisphere|z"
    ),
    "bare columns": angles_in_several_columns("Latitude|min|sec|N/S|Longitude|min|sec|E/W|z"),
    "west positive": table_of(
        "Longitude (W)|Latitude|z", lambda layout: layout.with_heights(layout.degrees * [-1, 1])
    ),
    "camel case": table_of(
        "xFt|yFt|heightFt", lambda layout: layout.in_unit(FOOT_M), ";", sites__decimal="."
    ),
    "survey feet": table_of(
        "X (US survey feet)|Y (US ft)|Z ftUS", lambda layout: layout.in_unit(SURVEY_FOOT_M)
    ),
    "unit column": table_of(
        "x|y|z|Units", lambda layout: [(*row, "cm") for row in layout.in_unit(0.01)]
    ),
    "unit row": table_of("x|y|z", lambda layout: [("in", "in", "in"), *layout.in_unit(0.0254)]),
    "unit title": table_of(
        "# Units: yards", lambda layout: [("x", "y", "z"), *layout.in_unit(0.9144)]
    ),
    "unit in cells": table_of(
        "x|y|z", lambda layout: [[f"{feet} ft" for feet in row] for row in layout.in_unit(FOOT_M)]
    ),
    "unit key": table_of("x|y|z", lambda layout: layout.in_unit(1e-3), sites__units="mm"),
    "yaml": write_yaml,
    "json": write_json,
    "zones": table_of("UTM Zone|Easting|Northing|z", rows_with_utm_zones),
    "mercator": table_of(
        "X|Y|Z",
        lambda layout: layout.with_heights(layout.in_crs(WEB_MERCATOR)),
        sites__crs=WEB_MERCATOR,
    ),
    "code column": table_of("x|y|z|EPSG", rows_with_epsg_code),
    "corners": table_of(
        "lon|lat|z", lambda layout: layout.with_heights(layout.degrees), region__file="s.txt"
    ),
    "geopackage": write_geopackage,
    "shapefile": write_shapefile,
    "zipped shapefile": write_zipped_shapefile,
    "kml": write_kml,
    "kmz": write_kmz,
    "dxf": write_dxf,
}


@pytest.mark.parametrize("seed", range(len(CENTRES_DEG)))
@pytest.mark.parametrize("form", WRITERS)
def test_a_layout_keeps_its_distances_and_its_handedness(form, seed):
    layout = Layout(seed)
    keys = WRITERS[form](layout)
    scenario = load(**keys)

    positions = np.array(scenario.sites.positions_m)
    xy = positions[:, :2]
    assert pdist(xy) == pytest.approx(pdist(layout.xy), abs=0.02)
    # This tolerance is wider, because north turns a little between the two frames.
    assert xy - xy[0] == pytest.approx(layout.xy - layout.xy[0], abs=0.2)
    assert positions[:, 2] == pytest.approx(layout.z)
    if "region__file" in keys:
        assert region_area_m2(scenario) == pytest.approx(shapely.Polygon(layout.xy).area, rel=1e-5)


def test_sites_and_region_may_be_in_different_systems_and_a_missing_one_is_suggested():
    layout = Layout(1)
    Path("r.json").write_text(shapely.to_geojson(shapely.Polygon(layout.in_crs(layout.utm))))
    write_table("lon|lat", layout.degrees)
    with pytest.raises(InputError, match=f'region.crs = "{layout.utm}"'):
        load(region__file="r.json")
    scenario = load(region__file="r.json", region__crs=layout.utm)
    assert region_area_m2(scenario) == pytest.approx(shapely.Polygon(layout.xy).area, rel=1e-5)


def test_sites_beside_a_region_in_web_mercator_are_in_it_too():
    layout = Layout(2)
    outline = shapely.Polygon(layout.in_crs(WEB_MERCATOR)).__geo_interface__
    outline["crs"] = {"properties": {"name": WEB_MERCATOR}}
    Path("r.json").write_text(json.dumps(outline))
    write_table("x|y", layout.in_crs(WEB_MERCATOR))
    positions = load(region__file="r.json").sites.positions_m
    assert pdist(positions) == pytest.approx(pdist(layout.xy), abs=0.02)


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
    positions = ((0, 0), (9, 0), (9, 7))
    rows = "".join(f"{x},{y},RU-{x},Hall {y},120,2024-01-05,7\n" for x, y in positions)
    content = "x,y,Unit,Zone,Direction,Datum,Scale\n" + rows
    scenario = load(content, sites__columns={"ignore": ["scale"]})
    assert scenario.sites.positions_m == positions


@pytest.mark.parametrize(
    ("cells", "keys", "warning"),
    [
        ((",altitude", *[",1650"] * 4), {"region__height_m": 1.5}, "1,648.5 m above"),
        ((",z", *[",0"] * 4), {}, "z of 0.*sites.height_m"),
        ((",z", ",5", "", "", ",5"), {}, "only 2 of 4.*sites.height_m"),
        ((",Uplink (Mbit/s)", *[",5"] * 4), {}, "Uplink.*capacity_mbps"),
        (("", "\nA2,-105,40", "", "", ""), {}, "5 rows hold only 4 places.*merge_colocated"),
    ],
)
def test_what_is_probably_wrong_gets_one_warning_that_names_the_fix(cells, keys, warning):
    with pytest.warns(CranposWarning, match=warning) as caught:
        load(SQUARE.format(*cells), **keys)
    assert len(caught) == 1


def test_rows_at_one_mast_can_be_merged():
    content = SQUARE.format("", "\nA2,-105,40", "", "", "")
    assert load(content, sites__merge_colocated=True).sites.names == tuple("ABCD")


def test_a_stated_height_replaces_a_z_of_zero(cli):
    with pytest.warns(CranposWarning, match="30 m, is used"):
        scenario = load(SQUARE.format(",z", *[",0"] * 4), sites__height_m=30)
    Path("scenario.json").write_text(json.dumps(scenario.to_dict()))
    assert cli("check scenario.json --json").json["heights_m"] == [30, 30]


def test_each_block_that_a_drawing_inserts_is_one_site():
    positions = ((0, 0), (40, 0), (10, 30))
    header = "0\nSECTION\n2\nHEADER\n9\n$INSUNITS\n70\n6\n0\nENDSEC\n"
    circle = "0\nCIRCLE\n8\n0\n10\n0\n20\n0\n40\n1\n"
    blocks = f"0\nSECTION\n2\nBLOCKS\n0\nBLOCK\n2\nAP\n{circle}0\nENDBLK\n0\nENDSEC\n"
    inserts = "".join(f"0\nINSERT\n8\nRADIO\n2\nAP\n10\n{x}\n20\n{y}\n" for x, y in positions)
    entities = f"0\nSECTION\n2\nENTITIES\n{inserts}0\nENDSEC\n"
    with pytest.warns(CranposWarning, match="z of 0"):
        scenario = load(f"{header}{blocks}{entities}0\nEOF\n")
    assert scenario.sites.positions_m == positions


def test_the_unit_of_a_drawing_that_has_none_is_asked_for():
    keys = write_dxf(Layout(0), insunits=0)
    with pytest.raises(InputError, match="units"):
        load(**keys)


def test_the_layer_of_a_map_that_has_several_is_asked_for():
    write_geopackage(Layout(0))
    with pytest.raises(InputError, match=r"masts, trees.*sites\.layer"):
        load()


def test_no_file_leads_to_an_address_or_to_another_file():
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def parse_request(self):
            requests.append(self.raw_requestline)

    with (
        http.server.HTTPServer(("127.0.0.1", 0), Handler) as server,
        warnings.catch_warnings(action="ignore", category=CranposWarning),
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/x.kml"
        link = f"<NetworkLink><Link><href>{address}</href></Link></NetworkLink>"
        write_kml(Layout(0), f"{link}<styleUrl>{address}#s</styleUrl>")
        assert len(load().sites.positions_m) == 5

        # GDAL's virtual format, disguised as KML, names its data by an address or by a path.
        Path("other.csv").write_text(SQUARE.format(*[""] * 5))
        for source in (f"/vsicurl/{address}", Path("other.csv").absolute()):
            data_source = f"<SrcDataSource>{source}</SrcDataSource>"
            layer = f'<OGRVRTLayer name="other">{data_source}</OGRVRTLayer>'
            with pytest.raises(InputError):
                load(f"<OGRVRTDataSource><!-- <kml > -->{layer}</OGRVRTDataSource>", "s.kml")
        server.shutdown()
    assert not requests


def test_a_geopackage_with_a_virtual_table_is_refused():
    write_geopackage(Layout(0))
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


def test_formatted_empty_cells_are_passed_over():
    book = openpyxl.Workbook()
    for row in (("x", "y"), (0, 0), (9, 0), (9, 7)):
        book.active.append(row)
    for row in range(1, 3000):
        book.active.cell(row, 16384).number_format = "0.0"
    book.save("s.xlsx")
    assert len(load(name="s.xlsx").sites.positions_m) == 3


def test_a_key_of_endless_parts_is_refused():
    Path("s.toml").write_text("a" + ".a" * 40_000 + " = 1")
    with pytest.raises(InputError, match="more than 32 parts"):
        cranpos.load_scenario("s.toml")
