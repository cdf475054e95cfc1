"""Site lists and outlines, as people, spreadsheets and GIS programs save them."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pyproj
import pytest

import cranpos
from cranpos import CranposWarning, InputError
from support import dotted

CLEAN = "name,x,y,z\nSüd,0.5,0,3\nB,40.25,0,3.5\nC,10,30,4\n"
POSITIONS = ((0.5, 0, 3), (40.25, 0, 3.5), (10, 30, 4))
NAMES = ("Süd", "B", "C")
RECORDS = [
    {"name": name, "x": x, "y": y, "z": z} for name, (x, y, z) in zip(NAMES, POSITIONS, strict=True)
]
POSITIONS_BY_NAME = dict(zip(NAMES, POSITIONS, strict=True))
YAML_ITEMS = "".join(
    f"  - {{name: {name}, x: {x}, y: {y}, z: {z}}}\n"
    for name, (x, y, z) in POSITIONS_BY_NAME.items()
)
LON_LAT = [(179.999, -16.5), (-179.998, -16.501), (179.9995, -16.497)]


def load(content, name="s.csv", **overrides):
    """Load the paper's scenario with its sites from a file, which `content` is written to."""
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    keys = {"sites.file": name, "region": None, "cover": None, "fronthaul": None}
    return cranpos.load_scenario("paper", keys | dotted(overrides))


def geojson(*geometries):
    features = [
        {"type": "Feature", "geometry": geometry, "properties": {"name": f"n{number}"}}
        for number, geometry in enumerate(geometries)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def geojson_points(points):
    return geojson(*[{"type": "Point", "coordinates": point} for point in points])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("s.csv", CLEAN),
        ("s.csv", CLEAN.encode("utf-8-sig")),
        ("s.txt", CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16")),
        ("s.csv", CLEAN.replace(",", ";").replace(".", ",")),
        ("s.csv", "sep=;\n" + CLEAN.replace(",", ";")),
        ("s.csv", "Survey of 2024, hall 3\n\n" + CLEAN.replace("\nB", "\n,,,\n\nB")),
        ("s.csv", CLEAN.replace("name,x,y,z", " Site Name , Easting (m) ,NORTHING,Height [m]")),
        ("s.csv", "name,x_cm,y_cm,z_cm\nSüd,50,0,300\nB,4025,0,350\nC,1000,3000,400\n"),
        ("s.json", json.dumps(RECORDS)),
        ("s.json", json.dumps({"version": 2, "sites": POSITIONS_BY_NAME})),
        ("s.yaml", "zone: 12\nsites:\n" + YAML_ITEMS),
    ],
)
def test_every_form_gives_the_clean_result(name, content):
    sites = load(content, name).sites
    assert np.allclose(sites.positions_m, POSITIONS)
    assert sites.names == NAMES


def test_a_windows_code_page_is_read_with_a_warning():
    with pytest.warns(CranposWarning, match="Windows-1252"):
        assert load(CLEAN.encode("cp1252")).sites.names[0] == "Süd"
    cyrillic = CLEAN.replace("Süd", "Юг").encode("cp1251")
    assert load(cyrillic, sites__encoding="cp1251").sites.names[0] == "Юг"


def test_a_workbook_may_have_a_title_and_a_sheet_of_notes():
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Sites")
    sheet.append(["Survey"])
    sheet.append([])
    sheet.append(list(RECORDS[0]))
    for record in RECORDS:
        sheet.append(list(record.values()))
    book.save("s.xlsx")
    assert load(None, "s.xlsx").sites.positions_m == POSITIONS


@pytest.mark.parametrize("name", ["s.csv", "s.geojson"])
def test_degrees_keep_true_distances_across_the_antimeridian(name):
    table = "lat,lon\n" + "".join(f"{lat},{lon}\n" for lon, lat in LON_LAT)
    sites = load(table if name == "s.csv" else geojson_points(LON_LAT), name).sites
    _, _, geodesic_m = pyproj.Geod(ellps="WGS84").inv(*LON_LAT[0], *LON_LAT[1])
    offset_m = np.subtract(sites.positions_m[0], sites.positions_m[1])
    assert np.hypot(*offset_m) == pytest.approx(geodesic_m, rel=1e-6)
    assert sites.origin_deg[1] == pytest.approx(-16.4993, abs=1e-4)


def test_columns_can_be_named_and_can_hold_capacities():
    scenario = load(
        "a,b,Capacity (Mbps)\n0,0,1\n40,0,2\n0,30,0\n", sites__columns={"x": "b", "y": 1}
    )
    assert scenario.sites.positions_m == ((0, 0), (0, 40), (30, 0))
    assert scenario.fronthaul.capacity_mbps == (1, 2, 0)


@pytest.mark.parametrize(
    ("heading", "mbps"),
    [
        ("Capacity (Gbps)", 2000),
        ("CapacityGbps", 2000),
        ("UPLINKGBIT/S", 2000),
        ("uplink_kbit", 0.002),
        ("ratekbps", 0.002),
        ("LinkBitrate", 2),
    ],
)
def test_a_named_column_of_capacities_takes_its_unit_from_its_heading(heading, mbps):
    content = f"x,y,{heading}\n0,0,2\n40,0,2\n0,30,2\n"
    scenario = load(content, sites__columns={"capacity_mbps": heading})
    assert scenario.fronthaul.capacity_mbps == pytest.approx((mbps,) * 3)


@pytest.mark.parametrize("heading", ["AGL", "Site AGL (m)", "Tower AGL", "Height AGL"])
def test_a_column_above_ground_level_holds_heights(heading):
    sites = load(f"x,y,{heading}\n0.5,0,3\n40.25,0,3.5\n10,30,4\n").sites
    assert sites.positions_m == POSITIONS
    assert not sites.names


def test_yaml_names_stay_text():
    content = "- {id: NO, x: 0, y: 0}\n- {id: 010, x: 9, y: 0}\n- {id: on, x: 0, y: 9}"
    assert load(content, "s.yml").sites.names == ("NO", "010", "on")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n-0.031,51.536\n-0.025,51.538\n-0.024,51.544\n", "degrees or metres"),
        (CLEAN.replace("40.25", ""), "line 3: x is empty"),
        (CLEAN.replace("40.25", "n/a"), "line 3: x is 'n/a'"),
        (CLEAN.replace("40.25", "40,25"), "5 cells under 4 headings"),
        (CLEAN + "Total,50.75,30,10.5\n", "looks like a total"),
        (CLEAN.replace("B", '"B'), "quotation marks"),
        ("x\ty\n1,234\t5\n2,500\t70\n3\t1\n", "decimal mark or a thousands mark"),
        ("a,b\n1,2\n", "sites.columns"),
        ("lat,lon\n-111.8,40.7\n-111.9,40.8\n-111.8,40.8\n", "swapped"),
        ("", "is empty"),
        ("x,y\n" + "1,2\n" * 6000, "past the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_file_is_refused_with_its_cause(content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def test_a_region_in_degrees_is_not_taken_for_metres():
    Path("r.geojson").write_text(
        geojson({"type": "Polygon", "coordinates": [square(10, 50, 0.001)]})
    )
    with pytest.raises(InputError, match="is in degrees, but the sites are in metres"):
        load(CLEAN, region__file="r.geojson")


def test_inches_are_converted_and_an_antennas_tilt_is_no_height():
    content = (
        "x (in),y (in),Azimuth,Elevation,Ant Ht (m)\n0,0,10,-6,3\n1000,0,20,-8,4\n0,500,30,-4,5\n"
    )
    assert np.allclose(load(content).sites.positions_m, [(0, 0, 3), (25.4, 0, 4), (0, 12.7, 5)])
    assert load("x,y,Elevation (deg)\n0,0,-6\n9,0,-8\n0,9,-4\n").sites.positions_m[0] == (0, 0)


def test_a_site_named_with_a_hash_is_no_comment():
    assert len(load("id,x,y\n# by the door\n1,0,0\n2,9,0\n3,0,9\n").sites.positions_m) == 3
    with pytest.raises(InputError, match="line 4: x is empty"):
        load("id,x,y\n#1,0,0\n#2,9,0\n#3,,\n")


def test_a_formula_without_its_result_is_no_empty_cell():
    book = openpyxl.Workbook()
    for row in (["x", "y", "z"], [0, 0, "=1+2"], [9, 0, 3], [0, 9, 3]):
        book.active.append(row)
    book.save("s.xlsx")
    with pytest.raises(InputError, match="row 2: z is '=1"):
        load(None, "s.xlsx")


def test_a_room_in_geojson_is_not_taken_for_degrees():
    room = geojson_points(square(0, 0, 4)[:4])
    with pytest.raises(InputError, match=r"sites\.units"):
        load(room, "s.geojson")
    assert load(room, "s.geojson", sites__units="m").sites.positions_m[2] == (4, 4)


def test_a_region_on_an_unnamed_grid_is_refused_if_the_sites_are_in_two_zones():
    rows = ["x,y,crs"]
    for lon, lat, zone in [(5.99, 48, 32631), (6.01, 48, 32632), (6.01, 48.01, 32632)]:
        x, y = pyproj.Transformer.from_crs(4326, zone, always_xy=True).transform(lon, lat)
        rows.append(f"{x},{y},EPSG:{zone}")
    Path("r.csv").write_text("x,y\n276500,5321000\n276900,5321000\n276900,5321400\n")
    sites = "\n".join(rows)

    with pytest.raises(InputError, match=r"region\.crs"):
        load(sites, region__file="r.csv")
    scenario = load(sites, region__file="r.csv", region__crs="EPSG:32632")
    assert np.abs(scenario.region.parts_m).max() < 1000
