"""The commands `survey` and `locate`, on invented recordings."""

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
THREE_SITES = Scene(
    sites=((5.0, 52.0), (5.15, 52.02), (5.05, 52.13)),
    duration_s=0.2,
    sample_rate_hz=50e3,
    bandwidth_hz=30e3,
)


def miss_m(longitude, latitude, scene=THREE_SITES):
    """Return the distance on the ground from a point to the scene's transmitter."""
    return Geod(ellps="WGS84").inv(longitude, latitude, *scene.transmitter)[2]


def tutorial_steps():
    """Return each command of the tutorial, with the output that the page shows for it."""
    page = (ROOT / "docs/tutorials/from-recordings-to-a-fix.md").read_text()
    without_blank_lines = re.sub(r"\n\n+", "\n", page)
    return re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", without_blank_lines, re.MULTILINE)


def expand_patterns(words):
    """Replace each pattern by the files that match it, as a shell would."""
    expanded = []
    for word in words:
        if "*" in word:
            expanded += [str(path) for path in sorted(Path().glob(word))]
        else:
            expanded.append(word)
    return expanded


def first_words(text):
    return [line.split()[0] for line in text.splitlines() if line]


@pytest.mark.slow
def test_the_tutorial_runs_as_written(cli, capfd, monkeypatch):
    fix_pattern = r"Fix +(\S+)° N, (\S+)° E\n95% ellipse +semi-axes of (\S+) m"
    fixes = []
    for line, shown in tutorial_steps():
        program, *words = shlex.split(line)
        words = expand_patterns(words)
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
            assert first_words(ran.out) == first_words(shown), line
            fixes += re.findall(fix_pattern, ran.out)
    assert len(fixes) == 2
    for latitude, longitude, major_m in fixes:
        assert miss_m(float(longitude), float(latitude), Scene()) < float(major_m) < 100
    assert all(Path(name).stat().st_size for name in ("fix.png", "fix.geojson", "fix.html"))
    assert cli("check scenario.toml --plot check.png").out.count("from none to") == 1


def test_json_is_the_fix_and_nothing_else(cli):
    write(THREE_SITES, "here")
    found = cli("locate here/sites.csv here --json --out fix.geojson").json
    assert found == cranpos.locate("here/sites.csv", "here").to_dict()
    assert miss_m(*found["position_deg"]) < found["ellipse"]["major_m"]
    assert [site["name"] for site in found["sites"] if site["used"]] == THREE_SITES.site_names


def test_the_summary_lists_a_rival_place(cli):
    sites = ((0, 0), (3000, 0), (1500, 2500))
    transmitter = (-900, -500)
    write(replace(THREE_SITES, sites=sites, transmitter=transmitter, degrees=False), ".")
    summary = cli("locate sites.csv .").out
    places = re.findall(r"^(?:Fix|Rival place) +\((\S+), (\S+)\)", summary, re.MULTILINE)
    assert len(places) == 2
    misses_m = [math.dist((float(x), float(y)), transmitter) for x, y in places]
    assert min(misses_m) < 500


def test_a_reference_is_given_longitude_first(cli):
    late = replace(THREE_SITES, clock_error_s={1: 8e-6})
    write(late, "target", "cs16")
    write(replace(late, transmitter=(5.08, 52.04), seed=1), "mast", "cs16")
    command = "locate target/sites.csv target --sample-rate-hz 50e3 --json --reference"
    # The clock alone is 2,400 m.
    assert miss_m(*cli(command, "mast=5.08,52.04").json["position_deg"]) < 150
    assert "longitude first" in cli(command, "mast=52.04,5.08").json["error"]


def test_the_survey_tells_each_sites_snr_and_link(cli):
    write(
        replace(
            THREE_SITES, sites=(*THREE_SITES.sites, (4.95, 52.1)), snr_db=(5, 10, 15, -math.inf)
        ),
        ".",
    )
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
    """Mark every block of a KiwiSDR file as having had no GPS fix."""
    path.write_bytes(re.sub(rb"(kiwi\n\0\0\0)(?s:.)", b"\\1\xff", path.read_bytes()))


# Each fault has its changes to the scene, any damage to a file, and the words of its error.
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
    paths = write(replace(THREE_SITES, **changes), ".", "kiwi")
    if damage:
        damage(paths[1])
    result = Path("fix.png" if "plot" in command else "scenario.toml")
    ran = cli(command, result, "sites.csv", *paths)
    assert ran.code in (2, 3)
    assert not ran.out
    assert not result.exists()
    assert re.search(f"^error: .*'Station'.*{words}", ran.err, re.MULTILINE)
    assert "Traceback" not in ran.err


def test_too_few_sites_are_named(cli):
    ran = cli("locate sites.csv --json", *write(THREE_SITES, ".")[:2])
    assert ran.code == 2
    assert re.match("too few sites.*'Harbour' and 'Station'", ran.json["error"])


def test_a_file_of_another_design_is_refused_by_its_site(cli):
    paths = write(THREE_SITES, ".")
    scenario = cranpos.survey("sites.csv", paths, capacity_bps_hz=0.2)
    cranpos.solve(scenario, "even").save("new.json")
    old = cranpos.solve(cranpos.load_scenario(scenario, {"fronthaul.capacity_bps_hz": 0.3}), "even")
    cranpos.encode(old, paths[1], "b.cranpos")
    ran = cli("locate new.json", paths[0], "b.cranpos", paths[2])
    assert ran.code == 2
    assert "Station" in ran.err
    assert "another design" in ran.err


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
    assert ran.code == 2
    assert words in ran.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == files
