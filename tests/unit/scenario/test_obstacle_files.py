"""Buildings and floor plans in the forms of real files, each against the same obstacles typed in."""

import gzip
import json
import struct
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

import cranpos
from cranpos import CranposWarning, InputError
from cranpos.scenario.obstacles import region_shape, solids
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


def load(name="b.dat", site=None, **keys):
    obstacles = keys if "shapes" in keys else {"file": name, **keys}
    return cranpos.load_scenario(YARD | {"obstacles": obstacles}, dotted(site or {}))


def shed(n):
    return shapely.box(10 + 15 * n, 20, 20 + 15 * n, 30)


def feature(geometry, properties):
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": getattr(geometry, "__geo_interface__", geometry),
    }


def write(rows, shapes=None, **members):
    features = [
        feature(shed(n) if shapes is None else shapes[n], row) for n, row in enumerate(rows)
    ]
    Path("b.dat").write_text(
        json.dumps({"type": "FeatureCollection", "features": features, **members})
    )


def tops(*rows, **keys):
    write(rows)
    return solids(load(**keys)).heights_m.tolist()


@pytest.mark.parametrize(
    ("cell", "metres"),
    [
        *[
            (cell, 12.5)
            for cell in (
                12.5,
                "12.5",
                "12,5",
                "12,500",
                "12.5m",
                " 12,5 Metres",
                "1250 cm",
                "1.25e1",
            )
        ],
        *[
            (cell, 7)
            for cell in (
                "~7",
                "ca. 7 m",
                "approx 7",
                "7?",
                "4;7",
                "7; 4",
                "4-7",
                "4 to 7 m",
                "2,7,4",
                [4, 7],
            )
        ],
        *[
            (cell, 40.5 * FOOT)
            for cell in ("40'6\"", "40' 6''", "40\u20326\u2033", "40 ft 6 in", "40.5'", "9-40.5 ft")
        ],
        ("1,250 ft", 1250 * FOOT),
        ("4 storeys", 12),
        *[
            (cell, None)
            for cell in (
                None,
                "",
                0,
                -1,
                "-1",
                -9999,
                9999,
                "999.9",
                3.4e38,
                np.nan,
                "NA",
                "-",
                "NULL",
            )
        ],
    ],
)
def test_a_height_is_read_as_people_write_it(cell, metres):
    assert read_height_m(cell, 1.0, 3.0) == pytest.approx(metres)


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
    assert tops({column: 14, "building:levels": 2}, {"building:levels": "2"}, {}, height_m=5) == [
        14,
        6,
        5,
    ]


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
    assert tops(row, dict(reversed(row.items())), fewer, fewer | {"RelHMax": -1}) == [14, 14, 15, 9]
    assert tops(
        {"roof:height": 2}, {"tags": {"height": "8"}}, {"other_tags": '"height"=>"7 m"'}
    ) == [np.inf, 8, 7]


def test_the_keys_choose_the_column_its_unit_and_a_storey():
    row = {"height": 14, "eaves": 30, "Floor": 2}
    assert tops(row, {"eaves": "5 m"}, height_from="EAVES", height_units="ft") == [30 * FOOT, 5]
    assert tops(row, height_from="Floor", storey_m=4) == [8]
    assert tops(row, height_from="eaves", height_units="storeys") == [90]
    assert tops({"Height (ft)": 30}, height_units="m") == [30 * FOOT]
    assert tops({"Floor": 2}, solid=False) == [np.inf]
    with pytest.raises(InputError, match=r"height_from\. Did you mean 'eaves'"):
        tops(row, height_from="eave")
    with pytest.raises(InputError, match="height_units describes a file"):
        load(shapes=[], height_units="ft")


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
        assert tops(*rows, **keys) == heights
    assert len(caught) == 1


def test_bare_heights_on_a_grid_in_feet_are_feet_unless_the_key_says_otherwise():
    corner = np.array(
        pyproj.Transformer.from_crs(4326, 2263, always_xy=True).transform(-73.9, 40.7)
    )
    write([{"height": 40}], [shapely.box(*corner + 50, *corner + 90)], crs="EPSG:2263")
    site = {"sites__origin_deg": [-73.9, 40.7]}
    with pytest.warns(CranposWarning, match="as feet.*height_units"):
        assert solids(load(site=site)).heights_m == [40 * FOOT]
    assert solids(load(site=site, height_units="m")).heights_m == [40]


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
    write(raised + gone)
    found = solids(scenario := load())
    assert list(zip(found.bases_m, found.heights_m, strict=True)) == [
        (10, 14),
        (9, 12),
        (5.5, 6),
        (9, 12),
        (-np.inf, 8),
    ]
    assert region_shape(scenario).area == 120 * 80 - 100
    assert overview(scenario)["obstacles_read"]["left_out"] == {
        "underground": 3,
        "roads and open ground": 1,
    }
    write([{"MIN_HEIGHT": 6, "MAX_HEIGHT": 9, "AVG_HEIGHT": 8}])
    assert solids(load()).bases_m == [-np.inf]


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
    write([{}] * 10, [*map(shed, range(3)), *bad])
    with pytest.warns(CranposWarning, match=r"1 is repaired \(feature 4.*6 are left out") as caught:
        assert shapely.area(solids(load()).shapes).tolist() == [100, 100, 100, 25, 25]
    assert len(caught) == 1
    with pytest.raises(InputError, match="feature 10: it has no geometry"):
        cranpos.load_scenario(YARD, {"region.file": "b.dat"})


def test_features_need_no_collection_and_a_bad_line_loses_only_itself():
    features = [{"type": None}, feature(shed(0), {"height": 4}), feature(shed(1), {"height": 5})]
    for text in (json.dumps(features), "\n".join(map(json.dumps, features))):
        Path("b.dat").write_text(text)
        with pytest.warns(CranposWarning, match=r"1 is left out \(feature 1"):
            assert solids(load()).heights_m.tolist() == [4, 5]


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
        assert solids(load(name)).heights_m.tolist() == [4, np.inf]


@pytest.mark.parametrize(
    ("shapes", "site", "warning"),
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
def test_obstacles_that_block_nothing_get_a_warning_with_the_likely_cause(shapes, site, warning):
    write([{"height": 12}], shapes)
    with pytest.warns(CranposWarning, match=warning):
        assert overview(load(site=site))["obstacles_read"]["blocked_share"] == 0


def test_rooms_are_walls_when_they_are_not_solid():
    write([{}, {}], [shapely.box(0, 0, 50, 80), shapely.box(50, 0, 120, 80)])
    with pytest.raises(InputError, match=r"obstacles\.solid = false"):
        load()
    inside = {
        "sites__positions_m": [[1, 1], [1, 79], [49, 40]],
        "region__polygon_m": [[0, 0], [120, 0], [120, 80], [0, 80]],
    }
    read = overview(load(site=inside, solid=False))["obstacles_read"]
    # Three standard errors.
    assert (read["walls"], read["blocked_share"]) == (2, pytest.approx(70 / 120, abs=0.025))


def entity(kind, layer, *tags):
    return [(0, kind), (8, layer), *tags]


def line(layer, x, y, to_x, to_y, *tags):
    return entity("LINE", layer, (10, x), (20, y), (11, to_x), (21, to_y), *tags)


def outline(corners):
    return [tag for x, y in corners for tag in ((10, x), (20, y))]


def hatch(layer, corners, pattern="ANSI31"):
    path = [(91, 1), (92, 2), (72, 0), (73, 1), (93, len(corners)), *outline(corners), (97, 0)]
    return entity("HATCH", layer, (2, pattern), (70, int(pattern == "SOLID")), *path)


def insert(layer, name, x, y, *tags):
    return entity("INSERT", layer, (2, name), (10, x), (20, y), *tags)


def drawing(entities, blocks=(), frozen=(), units=6, binary=False):
    """A DXF file with no class markers, as Release 12 and many exporters write it."""
    layers = [tag for name in frozen for tag in ((0, "LAYER"), (2, name), (70, 1))]
    defined = [[(0, "BLOCK"), (2, name), *own, (0, "ENDBLK")] for name, own in dict(blocks).items()]
    sections = {
        "HEADER": [(9, "$INSUNITS"), (70, units)],
        "TABLES": [(0, "TABLE"), (2, "LAYER"), *layers, (0, "ENDTAB")],
        "BLOCKS": [tag for block in defined for tag in block],
        "ENTITIES": [tag for own in entities for tag in own],
    }
    tags = [
        tag
        for name, own in sections.items()
        for tag in ((0, "SECTION"), (2, name), *own, (0, "ENDSEC"))
    ]
    tags.append((0, "EOF"))

    def packed(code, value):
        form = (
            "<d"
            if 10 <= code < 60
            else "<h"
            if 60 <= code < 80
            else "<i"
            if 90 <= code < 100
            else None
        )
        return struct.pack("<h", code) + (
            struct.pack(form, value) if form else value.encode() + b"\0"
        )

    text = "".join(f"{code:3}\r\n{value}\r\n" for code, value in tags).encode()
    Path("b.dat").write_bytes(
        b"AutoCAD Binary DXF\r\n\x1a\0" + b"".join(packed(*t) for t in tags) if binary else text
    )


def walls(**keys):
    return sorted(
        np.round(shape.line_m, 6).ravel().tolist() for shape in load(**keys).obstacles.shapes
    )


def test_lines_in_blocks_keep_their_layers_and_those_on_layer_0_take_the_inserts():
    blocks = {
        "STUB": line("0", 0, 0, 1, 0),
        "BAY": line("Brick", 0, 0, 0, 5) + line("Desks", 1, 1, 2, 2),
    }
    blocks["BAY"] += insert("0", "STUB", 3, 0)
    drawing([insert("0", "BAY", 10, 10), insert("Stud", "BAY", 40, 10, (50, 90))], blocks)
    assert walls(layer="BRICK") == [[10, 10, 10, 15], [40, 10, 35, 10]]
    assert walls(layer=["Brick", "Stud"]) == [[10, 10, 10, 15], [40, 10, 35, 10], [40, 13, 40, 14]]
    with pytest.raises(InputError, match=r"Brick, Desks, 0, Stud.*obstacles\.layer, or a list"):
        load()
    with pytest.raises(InputError, match=r"no layer 'Stub'.*Did you mean 'Stud'"):
        load(layer=["Brick", "Stub"])


@pytest.mark.parametrize("binary", [False, True])
def test_annotations_are_not_walls(binary):
    square = [(30, 30), (40, 30), (40, 40), (30, 40)]
    notes = [
        entity("DIMENSION", "0", (2, "*D1"), (10, 5), (20, 5)),
        entity("LEADER", "0", (76, 2), *outline(square[:2])),
        entity("TEXT", "0", (10, 9), (20, 9), (1, "LAB")),
        hatch("0", square),
        line("0", 1, 1, 9, 1, (67, 1)),
        line("0", 1, 2, 9, 2, (60, 1)),
        insert("0", "A3 Title Block", 50, 50),
        line("A-ANNO-DIMS", 1, 3, 9, 3),
        line("Old", 1, 4, 9, 4),
    ]
    blocks = dict.fromkeys(("*D1", "A3 Title Block"), line("0", 1, 5, 9, 5))
    drawing([line("0", 20, 10, 20, 60), *notes], blocks, ["OLD"], binary=binary)
    assert walls() == [[20, 10, 20, 60]]
    assert sum(overview(load())["obstacles_read"]["left_out"].values()) == len(notes)
    assert walls(layer="Old") == [[1, 4, 9, 4]]


def test_a_layer_may_have_any_letters_and_a_round_column_a_thickness():
    drawing([entity("CIRCLE", "St\u00fctzen", (39, 3), (10, 20), (20, 20), (40, 1))])
    assert shapely.length(solids(load(layer="ST\u00dcTZEN")).shapes) == pytest.approx(
        [2 * np.pi], rel=1e-3
    )


def test_footprints_that_were_exported_as_hatching_are_not_lost_in_silence():
    square = [(30, 30), (40, 30), (40, 40), (30, 40)]
    drawing([hatch("Houses", square, "SOLID"), line("Fence", 20, 10, 20, 60)])
    assert shapely.area(solids(load(layer=["Houses", "Fence"])).shapes).tolist() == [0, 100]
    with pytest.warns(CranposWarning, match="solid hatching with no outline"):
        assert walls() == [[20, 10, 20, 60]]


class Town:
    """Three buildings of whole storeys with five corners each, anywhere on Earth."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        turns = np.exp(
            2j * np.pi * (np.arange(5) + random.uniform(0, 0.5, (3, 5))) / 5
        ) * random.uniform(5, 9, (3, 5))
        self.rings = (
            (turns + np.array([[25 + 30j], [60 + 50j], [95 + 25j]])).view(float).reshape(3, 5, 2)
        )
        self.heights = (3.0 * random.integers(1, 9, 3)).tolist()
        self.origin = [(11.6, 48.1), (-70.6, -33.4), (179.9995, -16.5)][seed]

    def on(self, crs):
        local = pyproj.CRS(proj="aeqd", lon_0=self.origin[0], lat_0=self.origin[1], ellps="WGS84")
        move = pyproj.Transformer.from_crs(local, crs, always_xy=True).transform
        return shapely.polygons(np.stack(move(self.rings[..., 0], self.rings[..., 1]), axis=-1))

    @property
    def utm(self):
        return f"EPSG:{32601 + 100 * (self.origin[1] < 0) + int((self.origin[0] + 180) // 6)}"


def tagged(row):
    return lambda at: write([row(height) for height in at.heights], at.on(4326))


def sequence(start, pack=bytes):
    def written(at):
        features = map(feature, at.on(4326), ({"height": height} for height in at.heights))
        Path("b.dat").write_bytes(
            pack("".join(f"{start}{json.dumps(one)}\r\n" for one in features).encode())
        )

    return written


def layers(driver, name):
    def written(at):
        parts = {"low": slice(1), "high": slice(1, 3)} if driver == "GPKG" else {"b": slice(3)}
        for layer, own in parts.items():
            packed, heights = shapely.to_wkb(at.on(at.utm)[own]), [np.array(at.heights[own])]
            pyogrio.raw.write(
                name,
                packed,
                heights,
                ["HOEHE"],
                layer=layer,
                driver=driver,
                crs=at.utm,
                geometry_type="Polygon",
            )
        return {"name": name, "layer": list(parts)}

    return written


def extruded(at, mode="relativeToGround"):
    rings = (
        " ".join(f"{x},{y},{z}" for x, y in shape.exterior.coords)
        for shape, z in zip(at.on(4326), at.heights, strict=True)
    )
    marks = "".join(
        f"<Placemark><MultiGeometry><Polygon><extrude>1</extrude><altitudeMode>{mode}</altitudeMode><outerBoundaryIs>"
        f"<LinearRing><coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs></Polygon></MultiGeometry>"
        "</Placemark>"
        for ring in rings
    )
    Path("b.dat").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    )


def raised_outlines(at):
    closed = [(90, 5), (70, 1)]
    plan = [
        entity("LWPOLYLINE", "0", (38, 1e3 * z), *closed, *outline(1e3 * ring))
        for ring, z in zip(at.rings, at.heights, strict=True)
    ]
    drawing(
        [insert("Roofs", "TOWN", 0, 0)], {"TOWN": [tag for own in plan for tag in own]}, units=4
    )
    return {"height_from": "z"}


FORMS = {
    "text": tagged(lambda height: {"height": f"{height} m".replace(".", ","), "roof:height": 1}),
    "feet": tagged(
        lambda height: {"height": f"{height // FOOT:.0f}'{height / FOOT % 1 * 12:.3f}\""}
    ),
    "heading": tagged(lambda height: {"HeightFt": height / FOOT}),
    "storeys": tagged(lambda height: {"height": -1, "building:levels": f"{height / 3:.0f}"}),
    "lines": sequence(""),
    "records": sequence("\x1e"),
    "gzip": sequence("", gzip.compress),
    "shapefile": layers("ESRI Shapefile", "b.shp"),
    "geopackage": layers("GPKG", "b.gpkg"),
    "kml": extruded,
    "dxf": raised_outlines,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", FORMS)
def test_buildings_keep_their_outlines_and_heights_in_every_form(form, seed):
    at = Town(seed)
    scenario = load(site={"sites__origin_deg": at.origin}, **FORMS[form](at) or {})
    found = solids(scenario)
    assert shapely.hausdorff_distance(found.shapes, shapely.polygons(at.rings)).max() < 1e-3
    assert found.heights_m == pytest.approx(at.heights, abs=1e-4)
    assert cranpos.load_scenario(json.loads(json.dumps(scenario.to_dict()))) == scenario


def test_the_z_of_kml_counts_by_its_altitude_mode():
    at = Town(0)
    extruded(at, "clampToGround")
    assert np.isinf(solids(load(site={"sites__origin_deg": at.origin})).heights_m).all()
    extruded(at, "absolute")
    with pytest.warns(CranposWarning, match="above sea level"):
        assert solids(load(site={"sites__origin_deg": at.origin})).heights_m.tolist() == at.heights


def test_check_shows_the_obstacles_as_read(capsys):
    from cranpos.cli.checking import check

    rows = [
        {"height": 14, "elevation": 300},
        {"levels": 2},
        {},
        {"height": 9, "min_height": 5},
        {"layer": -1},
    ]
    write([*rows, {}], [*map(shed, range(5)), shed(40)], name="houses")
    Path("s.json").write_text(json.dumps(YARD | {"obstacles": {"file": "b.dat"}}))
    check("s.json", Path("read.svg"))
    shown = " ".join(capsys.readouterr().out.split())
    assert (
        "Obstacles 5 footprints layers houses (5) heights 6 to 14 m heights from height in m (2), levels in storeys "
        "of 3 m (1) columns not used elevation endless 2, which block at any height off the ground 1 left out "
        "underground (1) links blocked "
    ) in shown
    picture = Path("read.svg").read_text()
    assert all(
        text in picture
        for text in ("4 of 5 obstacles", "All 5 obstacles", "endless", "top of the obstacle")
    )
