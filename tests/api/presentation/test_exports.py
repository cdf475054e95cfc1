"""The files that `cranpos export` writes, as other tools read them."""

import json
import re
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pandas
import pytest
import shapely

import cranpos
from support import paper


def test_the_table_has_a_row_for_each_site_and_bin_and_its_names_stay_text(cli):
    names = ["=1+1", 'a,"b"', *"cdefghijklmnop"]
    cranpos.solve(paper(bins=10, sites__names=names), "global").save("d.json")
    assert cli("export d.json --out t.csv").code == 0
    table = pandas.read_csv("t.csv")
    assert list(table.site.unique()[:2]) == ["'=1+1", 'a,"b"']
    rates = (table.share * table.bits).groupby(table.site).mean()
    assert rates.to_numpy() == pytest.approx([0.1] * 16)
    assert (table.quantization_noise_dbm_hz.isna() == (table.share == 0)).all()


def test_the_map_covers_the_outline_in_longitude_and_latitude(cli):
    cli("init --from campus")
    design = cranpos.solve("scenario.toml", "global")
    design.save("d.json")
    cli("export d.json --out m.geojson")
    features = json.loads(Path("m.geojson").read_text())["features"]
    cells = [feature for feature in features if feature["properties"]["kind"] == "cell"]
    outline = shapely.union_all(
        shapely.get_parts(shapely.from_geojson(Path("campus/outline.geojson").read_text()))
    )
    covered = shapely.union_all([shapely.geometry.shape(cell["geometry"]) for cell in cells])
    assert covered.symmetric_difference(outline).area < 1e-3 * outline.area
    assert 0.9 < max(cell["properties"]["error_m"] for cell in cells) / design.worst_case_m <= 1


def test_the_map_of_a_floor_plan_stays_in_metres(cli):
    cli("solve paper --method white --out d.json")
    cli("export d.json --out m.geojson")
    assert shapely.from_geojson(Path("m.geojson").read_text()).bounds == (-250, -250, 250, 250)


def test_the_step_table_spends_each_links_capacity(cli):
    cli("solve paper --method global --out d.json")
    cli("export d.json --format steps")
    table = pandas.read_csv("d.steps.csv")
    rates = ((table.tones_sent * table.bits).groupby(table.site).sum() / 1e6).to_numpy()
    assert ((rates > 0.097) & (rates <= 0.1)).all()
    assert (table.step_sigma.isna() == (table.tones_sent == 0)).all()


def test_the_exported_nl_gives_the_same_optimum_outside_the_package(cli):
    assert cli("export paper --set grid.bins=10 --out m.nl").code == 0
    subprocess.run(
        [Path(sysconfig.get_path("scripts"), "pounce"), "m.nl", "-AMPL"],
        check=True,
        capture_output=True,
    )
    names = Path("m.col").read_text().split()
    numbers = Path("m.sol").read_text().partition("objno")[0].split()
    solution = dict(zip(names, map(float, numbers[-len(names) :]), strict=True))
    bound = np.sqrt(solution["t"] * cranpos.build_model(paper(bins=10)).error_unit.value)
    assert bound == pytest.approx(cranpos.solve(paper(bins=10)).cover_bound_m, rel=1e-4)
    assert "rate_limit[0]" in Path("m.row").read_text().split()


@pytest.mark.slow
def test_ipopt_solves_an_exported_office_with_the_options_beside_it(cli, ipopt):
    files = cli("export indoor-office --set grid.bins=16 --out m.nl --json").json["files"]
    assert files == ["m.nl", "m.row", "m.col", "m.opt"]
    command = [
        ipopt,
        "m.nl",
        "-AMPL",
        "option_file_name=m.opt",
        "print_user_options=yes",
        "max_iter=300",
    ]
    log = subprocess.check_output(command, text=True)
    assert re.search(r"nlp_scaling_method = none +yes", log)
    assert re.search("Optimal Solution Found|Acceptable Level", log)


def test_an_export_replaces_its_own_options_file_but_not_the_users(cli):
    Path("m.opt").write_text("tol 1e-3\n")
    for _ in range(2):
        files = cli("export paper --set grid.bins=2 --out m.nl --json").json["files"]
        assert files[-1] == "m.2.opt"
    assert Path("m.opt").read_text() == "tol 1e-3\n"
    assert "nlp_scaling_method none\n" in Path("m.2.opt").read_text()


def test_the_gams_file_names_the_models_parts(cli):
    cli("solve paper --set grid.bins=4 --method global --out d.json")
    cli("export d.json --format gams")
    text = Path("d.gms").read_text()
    assert len(re.findall(r"^rate_limit\w+\.\.", text, re.MULTILINE)) == 16
    assert "USING nlp minimizing" in text


def test_a_map_is_cut_at_the_antimeridian(cli):
    cranpos.solve(paper(bins=4, sites__origin_deg=[179.9997, -16.5]), "global").save("d.json")
    assert cli("export d.json --out m.geojson").code == 0
    features = shapely.get_parts(shapely.from_geojson(Path("m.geojson").read_text()))
    west, _, east, _ = shapely.bounds(shapely.get_parts(features)).T
    assert (west.min(), east.max()) == (-180, 180)
    assert (east - west).max() < 1e-3
