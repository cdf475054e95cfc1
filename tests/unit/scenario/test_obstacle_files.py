"""Buildings and floor plans, in the forms that maps and CAD programs save them."""

import gzip
import json
import struct
from itertools import chain
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

import cranpos
from cranpos import CranposWarning, InputError
from cranpos.scenario.obstacles import obstacle_geometry, region_shape
from cranpos.scenario.overview import overview
from cranpos.scenario.readers.areas.height_values import read_height_m
from support import dotted

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")
FOOT = 0.3048
YARD = {
    "sites": {"positions_m": [[0, 0, 9], [120, 0, 9], [120, 80, 9], [0, 80, 9]]},
    "region": {"height_m": 1.5},
    "signal": {"bandwidth_hz": 1e7, "power_dbm": 0},
    "channel": {"path_loss_exponent": 2},
}


def load(name="b.dat", overrides=None, **obstacle_keys):
    """Load the yard with its obstacles from a file. `overrides` changes its other tables."""
    scenario = YARD | {"obstacles": {"file": name, **obstacle_keys}}
    return cranpos.load_scenario(scenario, dotted(overrides or {}))


def shed(number):
    """Return one of a row of squares of 10 m by 10 m."""
    return shapely.box(10 + 15 * number, 20, 20 + 15 * number, 30)


def feature(geometry, properties):
    if isinstance(geometry, shapely.Geometry):
        geometry = geometry.__geo_interface__
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def write_geojson(rows, shapes=None, **members):
    """Write a feature for each row of properties. By default the shapes are sheds."""
    if shapes is None:
        shapes = [shed(number) for number in range(len(rows))]
    features = [feature(shape, row) for shape, row in zip(shapes, rows, strict=True)]
    collection = {"type": "FeatureCollection", "features": features, **members}
    Path("b.dat").write_text(json.dumps(collection))


def read_tops(*rows, **obstacle_keys):
    """Return the height in metres of a shed with each row of properties."""
    write_geojson(rows)
    return obstacle_geometry(load(**obstacle_keys)).heights_m.tolist()


def spellings(metres, *cells):
    return [(cell, metres) for cell in cells]


@pytest.mark.parametrize(
    ("cell", "metres"),
    [
        *spellings(12.5, 12.5, "12.5", "12,5", "12,500", "1.25e1"),
        *spellings(12.5, "12.5m", " 12,5 Metres", "1250 cm"),
        *spellings(7, "~7", "ca. 7 m", "approx 7", "7?"),
        *spellings(7, "4;7", "7; 4", "4-7", "4 to 7 m", "2,7,4", [4, 7]),
        *spellings(40.5 * FOOT, "40'6\"", "40' 6''", "40\u20326\u2033", "40 ft 6 in"),
        *spellings(40.5 * FOOT, "40.5'", "9-40.5 ft"),
        ("1,250 ft", 1250 * FOOT),
        ("4 storeys", 12),
        *spellings(None, None, "", np.nan, "NA", "-", "NULL"),
        *spellings(None, 0, -1, "-1", -9999, 9999, "999.9", 3.4e38),
    ],
)
def test_a_height_is_read_as_people_write_it(cell, metres):
    assert read_height_m(cell, unit_m=1.0, storey_m=3.0) == pytest.approx(metres)


@pytest.mark.parametrize(
    "column",
    [
        "HEIGHT",
        "building:height",
        "measuredHeight",
        "render_height",
        "H\u00f6he",
        "HAUTEUR",
        "bldg_ht",
        "HGT_AGL",
    ],
)
def test_the_usual_columns_of_heights_are_known(column):
    rows = [{column: 14, "building:levels": 2}, {"building:levels": "2"}, {}]
    assert read_tops(*rows, height_m=5) == [14, 6, 5]


def test_the_order_of_columns_is_not_that_of_the_file():
    row = {
        "roof:height": 2,
        "roof_height": 2,
        "maxheight": 4,
        "RelHMax": 15,
        "height": 14,
        "num_floors": 3,
    }
    fewer = {key: value for key, value in row.items() if key != "height"}
    reordered = dict(reversed(row.items()))
    assert read_tops(row, reordered, fewer, fewer | {"RelHMax": -1}) == [14, 14, 15, 9]


def test_nested_and_packed_tags_are_read():
    rows = [{"roof:height": 2}, {"tags": {"height": "8"}}, {"other_tags": '"height"=>"7 m"'}]
    assert read_tops(*rows) == [np.inf, 8, 7]


def test_the_keys_choose_the_column_its_unit_and_a_storey():
    row = {"height": 14, "eaves": 30, "Floor": 2}
    assert read_tops(row, {"eaves": "5 m"}, height_from="EAVES", height_units="ft") == [
        30 * FOOT,
        5,
    ]
    assert read_tops(row, height_from="Floor", storey_m=4) == [8]
    assert read_tops(row, height_from="eaves", height_units="storeys") == [90]
    assert read_tops({"Height (ft)": 30}, height_units="m") == [30 * FOOT]
    assert read_tops({"Floor": 2}, solid=False) == [np.inf]
    with pytest.raises(InputError, match=r"height_from\. Did you mean 'eaves'"):
        read_tops(row, height_from="eave")
    with pytest.raises(InputError, match="height_units describes a file"):
        cranpos.load_scenario(YARD | {"obstacles": {"shapes": [], "height_units": "ft"}})


@pytest.mark.parametrize(
    ("rows", "keys", "heights", "warning"),
    [
        ([{"b3_h_max": 9}], {"height_m": 5}, [5], "'b3_h_max'.*height_from"),
        (
            [{"TOPELEV_M": 90, "BASEELEV_M": 80, "floors": 2}],
            {},
            [6],
            ": 'TOPELEV_M' could.*height_from",
        ),
        ([{"roof:height": 2}], {}, [np.inf], "'roof:height'.*height_from"),
        (
            [{"height": "tall-ish"}, {"height": "3 bricks", "levels": 2}],
            {"height_m": 5},
            [5, 6],
            r"\(2, .*tall-ish",
        ),
        ([{"height": -1}, {"height": 4}], {}, [np.inf, 4], r"unknown \(1\) are endless.*height_m"),
        ([{"heightroof": 50, "groundelev": 9}], {}, [50 * FOOT], "as feet.*height_units"),
        ([{"height": 44, "stories": 4}], {}, [44], "storey is 11 m.*height_units"),
        ([{"height": 4}, {"building": "roof"}], {}, [4], "canopies of unknown height are left out"),
        ([{"indoor": "room", "level": n} for n in "01"], {}, [np.inf] * 2, "levels 0, 1"),
    ],
)
def test_a_doubt_about_heights_gets_one_warning(rows, keys, heights, warning):
    with pytest.warns(CranposWarning, match=warning) as caught:
        assert read_tops(*rows, **keys) == heights
    assert len(caught) == 1


def test_bare_heights_on_a_grid_in_feet_are_feet_unless_the_key_says_otherwise():
    # EPSG:2263 is the grid of New York City, in US survey feet.
    transformer = pyproj.Transformer.from_crs(4326, 2263, always_xy=True)
    corner = np.array(transformer.transform(-73.9, 40.7))
    write_geojson([{"height": 40}], [shapely.box(*corner + 50, *corner + 90)], crs="EPSG:2263")
    overrides = {"sites__origin_deg": [-73.9, 40.7]}
    with pytest.warns(CranposWarning, match="as feet.*height_units"):
        assert obstacle_geometry(load(overrides=overrides)).heights_m == [40 * FOOT]
    assert obstacle_geometry(load(overrides=overrides, height_units="m")).heights_m == [40]


def test_what_is_off_the_ground_has_an_underside_and_what_is_under_it_is_left_out():
    raised = [
        {"height": 14, "min_height": "10 m"},
        {"num_floors": 4, "min_floor": 3},
        {"building": "roof", "height": 6},
        {"building": "bridge", "height": 12},
        {"building": "yes", "height": 8, "layer": "-1", "parking": "underground"},
    ]
    gone = [
        {"location": "underground", "height": 3},
        {"is_underground": True},
        {"layer": -1},
        {"highway": "path"},
    ]
    write_geojson(raised + gone)
    scenario = load()
    obstacles = obstacle_geometry(scenario)
    assert obstacles.bases_m.tolist() == [10, 9, 5.5, 9, -np.inf]
    assert obstacles.heights_m.tolist() == [14, 12, 6, 12, 8]
    assert region_shape(scenario).area == 120 * 80 - 100
    assert overview(scenario)["obstacles_read"]["left_out"] == {
        "underground": 3,
        "roads and open ground": 1,
    }


def test_a_minimum_among_statistics_of_the_roof_is_no_underside():
    write_geojson([{"MIN_HEIGHT": 6, "MAX_HEIGHT": 9, "AVG_HEIGHT": 8}])
    assert obstacle_geometry(load()).bases_m == [-np.inf]


def polygon(*corners):
    return {"type": "Polygon", "coordinates": [corners]}


def test_bad_footprints_are_repaired_or_left_out_with_one_warning():
    bad = [
        polygon([10, 50], [20, 60], [20, 50], [10, 60]),
        polygon([30, 50], [40, 50]),
        polygon([30, 50], [35, 50], [40, 50]),
        polygon([30, 50], [40, None], [40, 60]),
        polygon([30, 50], [4e6, 50], [40, 60]),
        {"type": "Polygon", "coordinates": []},
        None,
    ]
    write_geojson([{}] * 10, [*map(shed, range(3)), *bad])
    with pytest.warns(CranposWarning, match=r"1 is repaired \(feature 4.*6 are left out") as caught:
        assert shapely.area(obstacle_geometry(load()).shapes).tolist() == [100, 100, 100, 25, 25]
    assert len(caught) == 1
    with pytest.raises(InputError, match="feature 10: it has no geometry"):
        cranpos.load_scenario(YARD, {"region.file": "b.dat"})


def test_features_need_no_collection_and_a_bad_line_loses_only_itself():
    features = [{"type": None}, feature(shed(0), {"height": 4}), feature(shed(1), {"height": 5})]
    as_list = json.dumps(features)
    as_lines = "\n".join(json.dumps(item) for item in features)
    for text in (as_list, as_lines):
        Path("b.dat").write_text(text)
        with pytest.warns(CranposWarning, match=r"1 is left out \(feature 1"):
            assert obstacle_geometry(load()).heights_m.tolist() == [4, 5]


@pytest.mark.parametrize(("driver", "name"), [("ESRI Shapefile", "b.shp"), ("GPKG", "b.gpkg")])
def test_a_record_with_no_geometry_does_not_refuse_a_gis_file(driver, name):
    packed = shapely.to_wkb([shed(0), None, shed(1)])
    pyogrio.raw.write(
        name,
        packed,
        [np.array([4, 5, np.nan])],
        ["height"],
        driver=driver,
        geometry_type="Polygon",
        crs="EPSG:32631",
    )
    with pytest.warns(CranposWarning, match="1 is left out"):
        assert obstacle_geometry(load(name)).heights_m.tolist() == [4, np.inf]


@pytest.mark.parametrize(
    ("shapes", "overrides", "warning"),
    [
        ([shapely.box(20, 90, 30, 110)], {}, "no obstacle is near.*10 m away.*x and y swapped"),
        ([shapely.box(5e5, 5e6, 5e5 + 9, 5e6 + 9)], {}, "no obstacle is near.*another frame"),
        ([shapely.box(2e4, 2e4, 9e4, 6e4)], {}, "no obstacle is near.*smaller unit"),
        (
            [shapely.box(8.5003, 9.0003, 8.5004, 9.0004)],
            {"sites__origin_deg": [9, 8.5]},
            "latitude swapped",
        ),
        (
            [shed(0)],
            {
                "region__height_m": 301.5,
                "sites__positions_m": [[0, 0, 310], [99, 0, 310], [0, 99, 310]],
            },
            "datum",
        ),
    ],
)
def test_obstacles_that_block_nothing_get_a_warning_with_the_likely_cause(
    shapes, overrides, warning
):
    write_geojson([{"height": 12}], shapes)
    with pytest.warns(CranposWarning, match=warning):
        assert overview(load(overrides=overrides))["obstacles_read"]["blocked_share"] == 0


def test_rooms_are_walls_when_they_are_not_solid():
    write_geojson([{}, {}], [shapely.box(0, 0, 50, 80), shapely.box(50, 0, 120, 80)])
    with pytest.raises(InputError, match=r"obstacles\.solid = false"):
        load()
    inside = {
        "sites__positions_m": [[1, 1], [1, 79], [49, 40]],
        "region__polygon_m": [[0, 0], [120, 0], [120, 80], [0, 80]],
    }
    read = overview(load(overrides=inside, solid=False))["obstacles_read"]
    assert read["walls"] == 2
    # The share is estimated from random points, and the tolerance is three standard errors.
    assert read["blocked_share"] == pytest.approx(70 / 120, abs=0.025)


# A DXF file is a list of tags, each a group code and a value. The code 0 gives the type of an
# entity, 2 a name, 8 the layer, and 10 and 20 the x and y of a point.


def entity(kind, layer, *tags):
    return [(0, kind), (8, layer), *tags]


def line(layer, x, y, to_x, to_y, *tags):
    return entity("LINE", layer, (10, x), (20, y), (11, to_x), (21, to_y), *tags)


def corner_tags(corners):
    return [tag for x, y in corners for tag in ((10, x), (20, y))]


def hatch(layer, corners, pattern="ANSI31"):
    one_closed_polyline = [(91, 1), (92, 2), (72, 0), (73, 1)]
    boundary = [*one_closed_polyline, (93, len(corners)), *corner_tags(corners), (97, 0)]
    solid_flag = 1 if pattern == "SOLID" else 0
    return entity("HATCH", layer, (2, pattern), (70, solid_flag), *boundary)


def insert(layer, name, x, y, *tags):
    return entity("INSERT", layer, (2, name), (10, x), (20, y), *tags)


def section(name, tags):
    return [(0, "SECTION"), (2, name), *tags, (0, "ENDSEC")]


def binary_tag(code, value):
    if 10 <= code < 60:
        return struct.pack("<hd", code, value)
    if 60 <= code < 80:
        return struct.pack("<hh", code, value)
    if 90 <= code < 100:
        return struct.pack("<hi", code, value)
    return struct.pack("<h", code) + value.encode() + b"\0"


def write_dxf(entities, blocks=None, frozen_layers=(), insunits=6, binary=False):
    """Write a drawing without class markers, as Release 12 and many exporters do.

    `blocks` holds the tags of each block, by name. The unit 6 is the metre, and 4 the millimetre.
    """
    layer_tags = []
    for name in frozen_layers:
        layer_tags += [(0, "LAYER"), (2, name), (70, 1)]
    block_tags = []
    for name, content in (blocks or {}).items():
        block_tags += [(0, "BLOCK"), (2, name), *content, (0, "ENDBLK")]
    tags = [
        *section("HEADER", [(9, "$INSUNITS"), (70, insunits)]),
        *section("TABLES", [(0, "TABLE"), (2, "LAYER"), *layer_tags, (0, "ENDTAB")]),
        *section("BLOCKS", block_tags),
        *section("ENTITIES", chain.from_iterable(entities)),
        (0, "EOF"),
    ]
    if binary:
        data = b"AutoCAD Binary DXF\r\n\x1a\0" + b"".join(binary_tag(*tag) for tag in tags)
    else:
        data = "".join(f"{code:3}\r\n{value}\r\n" for code, value in tags).encode()
    Path("b.dat").write_bytes(data)


def read_walls(**obstacle_keys):
    """Return each wall as [x, y, to_x, to_y], in ascending order."""
    shapes = load(**obstacle_keys).obstacles.shapes
    return sorted(np.round(shape.line_m, 6).ravel().tolist() for shape in shapes)


def test_lines_in_blocks_keep_their_layers_and_those_on_layer_0_take_the_inserts():
    blocks = {
        "STUB": line("0", 0, 0, 1, 0),
        "BAY": line("Brick", 0, 0, 0, 5) + line("Desks", 1, 1, 2, 2) + insert("0", "STUB", 3, 0),
    }
    quarter_turn = (50, 90)
    write_dxf([insert("0", "BAY", 10, 10), insert("Stud", "BAY", 40, 10, quarter_turn)], blocks)
    brick_walls = [[10, 10, 10, 15], [40, 10, 35, 10]]
    assert read_walls(layer="BRICK") == brick_walls
    assert read_walls(layer=["Brick", "Stud"]) == [*brick_walls, [40, 13, 40, 14]]
    with pytest.raises(InputError, match=r"Brick, Desks, 0, Stud.*obstacles\.layer, or a list"):
        load()
    with pytest.raises(InputError, match=r"no layer 'Stub'.*Did you mean 'Stud'"):
        load(layer=["Brick", "Stub"])


@pytest.mark.parametrize("binary", [False, True])
def test_annotations_are_not_walls(binary):
    square = [(30, 30), (40, 30), (40, 40), (30, 40)]
    notes = [
        entity("DIMENSION", "0", (2, "*D1"), (10, 5), (20, 5)),
        entity("LEADER", "0", (76, 2), *corner_tags(square[:2])),
        entity("TEXT", "0", (10, 9), (20, 9), (1, "LAB")),
        hatch("0", square),
        line("0", 1, 1, 9, 1, (67, 1)),  # This is in paper space.
        line("0", 1, 2, 9, 2, (60, 1)),  # This is invisible.
        insert("0", "A3 Title Block", 50, 50),
        line("A-ANNO-DIMS", 1, 3, 9, 3),
        line("Old", 1, 4, 9, 4),
    ]
    blocks = dict.fromkeys(("*D1", "A3 Title Block"), line("0", 1, 5, 9, 5))
    write_dxf([line("0", 20, 10, 20, 60), *notes], blocks, ["OLD"], binary=binary)
    assert read_walls() == [[20, 10, 20, 60]]
    assert sum(overview(load())["obstacles_read"]["left_out"].values()) == len(notes)
    assert read_walls(layer="Old") == [[1, 4, 9, 4]]


def test_a_layer_may_have_any_letters_and_a_round_column_a_thickness():
    write_dxf([entity("CIRCLE", "St\u00fctzen", (39, 3), (10, 20), (20, 20), (40, 1))])
    assert shapely.length(obstacle_geometry(load(layer="ST\u00dcTZEN")).shapes) == pytest.approx(
        [2 * np.pi], rel=1e-3
    )


def test_footprints_that_were_exported_as_hatching_are_not_lost_in_silence():
    square = [(30, 30), (40, 30), (40, 40), (30, 40)]
    write_dxf([hatch("Houses", square, "SOLID"), line("Fence", 20, 10, 20, 60)])
    assert shapely.area(obstacle_geometry(load(layer=["Houses", "Fence"])).shapes).tolist() == [
        0,
        100,
    ]
    with pytest.warns(CranposWarning, match="solid hatching with no outline"):
        assert read_walls() == [[20, 10, 20, 60]]


class Town:
    """Three buildings of whole storeys with five corners each, in one of three places on Earth."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        angle = 2 * np.pi * (np.arange(5) + random.uniform(0, 0.5, (3, 5))) / 5
        radius_m = random.uniform(5, 9, (3, 5, 1))
        centres_m = np.array([[[25, 30]], [[60, 50]], [[95, 25]]])
        self.rings = centres_m + radius_m * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
        self.heights = (3.0 * random.integers(1, 9, 3)).tolist()
        self.origin = [(11.6, 48.1), (-70.6, -33.4), (179.9995, -16.5)][seed]

        lon, lat = self.origin
        first_zone_code = 32701 if lat < 0 else 32601
        self.utm = f"EPSG:{first_zone_code + int((lon + 180) // 6)}"

    def polygons_in(self, crs):
        lon, lat = self.origin
        local = pyproj.CRS(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")
        transformer = pyproj.Transformer.from_crs(local, crs, always_xy=True)
        x, y = transformer.transform(self.rings[..., 0], self.rings[..., 1])
        return shapely.polygons(np.stack([x, y], axis=-1))

    def load(self, **obstacle_keys):
        return load(overrides={"sites__origin_deg": self.origin}, **obstacle_keys)


# Each writer below saves a town in one form, and returns any keys that are needed to read it.


def geojson_with(properties_for_height):
    def write(town):
        rows = [properties_for_height(height) for height in town.heights]
        write_geojson(rows, town.polygons_in(4326))
        return {}

    return write


def feature_sequence(record_start, compress=False):
    def write(town):
        text = ""
        for shape, height in zip(town.polygons_in(4326), town.heights, strict=True):
            text += record_start + json.dumps(feature(shape, {"height": height})) + "\r\n"
        data = text.encode()
        Path("b.dat").write_bytes(gzip.compress(data) if compress else data)
        return {}

    return write


def gis_file(driver, name, buildings_by_layer):
    def write(town):
        for layer, buildings in buildings_by_layer.items():
            pyogrio.raw.write(
                name,
                shapely.to_wkb(town.polygons_in(town.utm)[buildings]),
                [np.array(town.heights)[buildings]],
                ["HOEHE"],
                layer=layer,
                driver=driver,
                crs=town.utm,
                geometry_type="Polygon",
            )
        return {"name": name, "layer": list(buildings_by_layer)}

    return write


def write_extruded_kml(town, altitude_mode="relativeToGround"):
    placemarks = ""
    for shape, z in zip(town.polygons_in(4326), town.heights, strict=True):
        corners = " ".join(f"{x},{y},{z}" for x, y in shape.exterior.coords)
        placemarks += (
            "<Placemark><MultiGeometry><Polygon><extrude>1</extrude>"
            f"<altitudeMode>{altitude_mode}</altitudeMode><outerBoundaryIs>"
            f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"
            "</outerBoundaryIs></Polygon></MultiGeometry></Placemark>"
        )
    Path("b.dat").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{placemarks}</Document></kml>'
    )
    return {}


def write_dxf_of_roofs(town):
    five_corners_closed = [(90, 5), (70, 1)]
    roofs = []
    for ring_m, height_m in zip(town.rings, town.heights, strict=True):
        elevation = (38, 1e3 * height_m)
        corners = corner_tags(1e3 * ring_m)
        roofs += entity("LWPOLYLINE", "0", elevation, *five_corners_closed, *corners)
    write_dxf([insert("Roofs", "TOWN", 0, 0)], {"TOWN": roofs}, insunits=4)
    return {"height_from": "z"}


def feet_and_inches(height_m):
    feet, fraction = divmod(height_m / FOOT, 1)
    return f"{feet:.0f}'{12 * fraction:.3f}\""


WRITERS = {
    "text": geojson_with(
        lambda height: {"height": f"{height} m".replace(".", ","), "roof:height": 1}
    ),
    "feet": geojson_with(lambda height: {"height": feet_and_inches(height)}),
    "heading": geojson_with(lambda height: {"HeightFt": height / FOOT}),
    "storeys": geojson_with(lambda height: {"height": -1, "building:levels": f"{height / 3:.0f}"}),
    "lines": feature_sequence(""),
    "records": feature_sequence("\x1e"),
    "gzip": feature_sequence("", compress=True),
    "shapefile": gis_file("ESRI Shapefile", "b.shp", {"b": [0, 1, 2]}),
    "geopackage": gis_file("GPKG", "b.gpkg", {"low": [0], "high": [1, 2]}),
    "kml": write_extruded_kml,
    "dxf": write_dxf_of_roofs,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", WRITERS)
def test_buildings_keep_their_outlines_and_heights_in_every_form(form, seed):
    town = Town(seed)
    keys = WRITERS[form](town)
    scenario = town.load(**keys)
    buildings = obstacle_geometry(scenario)
    assert shapely.hausdorff_distance(buildings.shapes, shapely.polygons(town.rings)).max() < 1e-3
    assert buildings.heights_m == pytest.approx(town.heights, abs=1e-4)
    saved = json.dumps(scenario.to_dict())
    assert cranpos.load_scenario(json.loads(saved)) == scenario


def test_the_z_of_kml_counts_by_its_altitude_mode():
    town = Town(0)
    write_extruded_kml(town, "clampToGround")
    assert np.isinf(obstacle_geometry(town.load()).heights_m).all()
    write_extruded_kml(town, "absolute")
    with pytest.warns(CranposWarning, match="above sea level"):
        assert obstacle_geometry(town.load()).heights_m.tolist() == town.heights


def test_check_shows_the_obstacles_as_read(cli):
    rows = [
        {"height": 14, "elevation": 300},
        {"levels": 2},
        {},
        {"height": 9, "min_height": 5},
        {"layer": -1},
        {},
    ]
    # The last shed is far outside the yard.
    write_geojson(rows, [shed(number) for number in (0, 1, 2, 3, 4, 40)], name="houses")
    Path("s.json").write_text(json.dumps(YARD | {"obstacles": {"file": "b.dat"}}))
    result = cli("check s.json --plot read.svg")
    assert result.code == 0
    assert not result.err

    expected = (
        "Obstacles 5 footprints layers houses (5) heights 6 to 14 m "
        "heights from height in m (2), levels in storeys of 3 m (1) columns not used elevation "
        "endless 2, which block at any height off the ground 1 left out underground (1) "
        "links blocked "
    )
    assert expected in " ".join(result.out.split())
    picture = Path("read.svg").read_text()
    for text in ("4 of 5 obstacles", "All 5 obstacles", "endless", "top of the obstacle"):
        assert text in picture
