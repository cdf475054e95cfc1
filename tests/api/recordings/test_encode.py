"""Test the `encode` command, on a file and on a pipe."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cranpos
from support import ring

RATE = 20_000
PIPED = f"encode d.json - --site east --form cf32 --sample-rate-hz {RATE}"


@pytest.fixture(scope="module")
def design():
    scenario = ring(
        5,
        sites__names=["north", "east", "south", "west", "hill"],
        signal__known=False,
        signal__bandwidth_hz=RATE,
        signal__psd_dbm_hz=-120,
        signal__duration_s=1,
        fronthaul__capacity_bps_hz=0.5,
        recordings__frame_s=0.1,
    )
    return cranpos.solve(scenario, "even")


@pytest.fixture(autouse=True)
def input_files(design, tmp_path):
    """Write the design, and one second of noise as the recording of the site "east"."""
    design.save(tmp_path / "d.json")
    np.random.default_rng(0).standard_normal(2 * RATE).astype("<f4").tofile(tmp_path / "east.cf32")


def test_the_command_names_its_file_and_asks_for_what_it_lacks(cli):
    assert cli(f"encode d.json east.cf32 --sample-rate-hz {RATE} --json").json["frames"] == 10
    assert b"east" in Path("east.cranpos").read_bytes()[:20]  # The header names the site.
    renamed = cli(f"encode d.json hill=east.cf32 --sample-rate-hz {RATE} --out a --json")
    assert renamed.json["site"] == "hill"
    for words, wanted in (
        ("east.cf32", "--sample-rate-hz"),
        ("- --site east --form cu8 --out b", "--sample-rate-hz"),
        ("- --form cu8 --sample-rate-hz 2e4 --out b", "--site"),
        ("east.cf32 --site eastt", "'east'"),
        ("east.cf32 --out d.json", "overwritten"),
        ("east.cranpos --out b", "encoded already"),
    ):
        ran = cli(f"encode d.json {words}")
        assert ran.code == 2, ran
        assert wanted in ran.err, ran


@pytest.mark.slow
def test_a_pipe_gives_the_file_s_bytes_without_pyomo():
    cranpos.encode("d.json", "east.cf32", "a.cranpos", sample_rate_hz=RATE)
    code = (
        "import sys; sys.modules['pyomo'] = sys.modules['casadi'] = None; "
        "from cranpos.cli import main; main()"
    )
    command = [sys.executable, "-c", code, *PIPED.split(), "--out", "-", "--json"]
    ran = subprocess.run(
        command, input=Path("east.cf32").read_bytes(), capture_output=True, timeout=100
    )
    assert ran.stdout == Path("a.cranpos").read_bytes(), ran.stderr
    assert json.loads(ran.stderr)["bytes"] == len(ran.stdout)
