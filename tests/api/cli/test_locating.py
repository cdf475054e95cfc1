import json
import math
import re
import runpy
import shlex
from dataclasses import replace
from pathlib import Path

import pytest
from pyproj import Geod

import cranpos
from invent_recordings import Scene, write

ROOT = Path(__file__).parents[3]
THREE = Scene(
    sites=((5.0, 52.0), (5.15, 52.02), (5.05, 52.13)),
    duration_s=0.2,
    sample_rate_hz=50e3,
    bandwidth_hz=30e3,
)


def miss_m(longitude, latitude, scene=THREE):
    return Geod(ellps="WGS84").inv(longitude, latitude, *scene.transmitter)[2]


def test_the_tutorial_runs_as_written(cli, capfd, monkeypatch):
    page, fixes = (ROOT / "docs/tutorials/from-recordings-to-a-fix.md").read_text(), []
    steps = re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", re.sub(r"\n\n+", "\n", page), re.MULTILINE)
    for line, shown in steps:
        program, *words = shlex.split(line)
        words = [
            str(own)
            for word in words
            for own in (sorted(Path().glob(word)) if "*" in word else [word])
        ]
        if program == "cd":
            monkeypatch.chdir(*words)
        elif program == "cat":
            assert Path(*words).read_text() == shown
        elif program == "python":
            monkeypatch.setattr("sys.argv", words)
            runpy.run_path(str(ROOT / words[0]), run_name="__main__")
            assert capfd.readouterr().out == shown
        else:
            ran = cli("", *words)
            assert ran.code == 0, ran.err
            labels = [
                [row.split()[0] for row in text.splitlines() if row] for text in (ran.out, shown)
            ]
            assert labels[0] == labels[1], line
            fixes += re.findall(
                r"Fix +(\S+)° N, (\S+)° E\n95% ellipse +semi-axes of (\S+) m", ran.out
            )
    assert len(fixes) == 2
    for latitude, longitude, major_m in (map(float, fix) for fix in fixes):
        assert miss_m(longitude, latitude, Scene()) < major_m < 100
    assert all(Path(name).stat().st_size for name in ("fix.png", "fix.geojson", "fix.html"))
    assert cli("check scenario.toml --plot check.png").out.count("from none to") == 1


def test_json_is_the_fix_and_nothing_else(cli):
    write(THREE, "here")
    found = cli("locate here/sites.csv here --json --out fix.geojson").json
    assert found == cranpos.locate("here/sites.csv", "here").to_dict()
    assert miss_m(*found["position_deg"]) < found["ellipse"]["major_m"]
    assert [site["name"] for site in found["sites"] if site["used"]] == THREE.site_names


def test_the_summary_lists_a_rival_place(cli):
    write(
        replace(
            THREE, sites=((0, 0), (3000, 0), (1500, 2500)), transmitter=(-900, -500), degrees=False
        ),
        ".",
    )
    places = re.findall(
        r"^(?:Fix|Rival place) +\((\S+), (\S+)\)", cli("locate sites.csv .").out, re.MULTILINE
    )
    assert (
        len(places) == 2 and min(math.dist(map(float, own), (-900, -500)) for own in places) < 500
    )


def test_a_reference_is_given_longitude_first(cli):
    late = replace(THREE, clock_error_s={1: 8e-6})
    write(late, "target", "cs16")
    write(replace(late, transmitter=(5.08, 52.04), seed=1), "mast", "cs16")
    command = "locate target/sites.csv target --sample-rate-hz 50e3 --json --reference"
    # The clock alone is 2,400 m.
    assert miss_m(*cli(command, "mast=5.08,52.04").json["position_deg"]) < 150
    assert "longitude first" in cli(command, "mast=52.04,5.08").json["error"]


def test_the_survey_tells_each_sites_snr_and_link(cli):
    write(replace(THREE, sites=(*THREE.sites, (4.95, 52.1)), snr_db=(5, 10, 15, -math.inf)), ".")
    ran = cli("survey sites.csv . --out scenario.toml --capacity-bps-hz 0.1 --json")
    assert [site["snr_db"] for site in ran.json["sites"]] == pytest.approx(
        [5, 10, 15, None], abs=1.5
    )
    assert [site["capacity_bps"] for site in ran.json["sites"]] == pytest.approx(
        [5000, 5000, 5000, 0]
    )
    assert "Hospital" in ran.err
    assert "cranpos solve 'a b.toml'" in cli("survey sites.csv . --out", "a b.toml").out


def without_gps(path):
    path.write_bytes(re.sub(rb"(kiwi\n\0\0\0)(?s:.)", b"\\1\xff", path.read_bytes()))


FAULTS = {
    "no GPS fix": ({}, without_gps, "GPS"),
    "another time": ({"start_s": {1: 60}}, None, "does not overlap the others in time"),
    "another frequency": ({"tuning_hz": {1: 1e6}}, None, "is tuned to another frequency"),
    "only noise": ({"snr_db": {1: -math.inf}}, None, "hears only noise"),
    "empty": ({}, lambda path: path.write_bytes(b""), "has no usable file"),
    "cut": ({}, lambda path: path.write_bytes(path.read_bytes()[:30]), "has no usable file"),
}


@pytest.mark.parametrize("command", ["locate --plot", "survey --out"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_one_of_three_sites_names_it_and_gives_no_result(cli, command, fault):
    changes, damage, words = FAULTS[fault]
    paths = write(replace(THREE, **changes), ".", "kiwi")
    if damage:
        damage(paths[1])
    ran = cli(
        command,
        result := Path("fix.png" if "plot" in command else "scenario.toml"),
        "sites.csv",
        *paths,
    )
    assert ran.code in (2, 3) and not ran.out and not result.exists()
    assert (
        re.search(f"^error: .*'Station'.*{words}", ran.err, re.MULTILINE)
        and "Traceback" not in ran.err
    )


def test_too_few_sites_are_named(cli):
    ran = cli("locate sites.csv --json", *write(THREE, ".")[:2])
    assert ran.code == 2 and re.match("too few sites.*'Harbour' and 'Station'", ran.json["error"])


def test_a_file_of_another_design_is_refused_by_its_site(cli):
    paths = write(THREE, ".")
    scenario = cranpos.survey("sites.csv", paths, capacity_bps_hz=0.2)
    cranpos.solve(scenario, "even").save("new.json")
    old = cranpos.solve(cranpos.load_scenario(scenario, {"fronthaul.capacity_bps_hz": 0.3}), "even")
    cranpos.encode(old, paths[1], "b.cranpos")
    ran = cli("locate new.json", paths[0], "b.cranpos", paths[2])
    assert ran.code == 2 and "Station" in ran.err and "another design" in ran.err


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("locate sites.geojson missing --out sites.geojson", "is an input"),
        ("locate sites.csv missing --region sites.geojson --out ./sites.geojson", "is an input"),
        ("locate own.toml missing --out sites.geojson", "is an input"),
        ("survey own.toml missing --out own.toml", "is an input"),
        ("survey sites.csv --out a.wav b.wav", "must end in .toml"),
        ("locate sites.csv --report a.wav b.wav", "must end in .html"),
        ("locate sites.csv missing --plot a.wav/fix.png", "not a writable folder"),
    ],
)
def test_outputs_are_checked_first_and_overwrite_no_input(cli, command, words):
    files = {
        "sites.geojson": json.dumps({}),
        "own.toml": '[sites]\nfile = "sites.geojson"',
        "a.wav": "RIFF",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    ran = cli(command)
    assert ran.code == 2 and words in ran.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == files
