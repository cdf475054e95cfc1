import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from cranpos.scenario import bundled

FEW = "--set grid.bins=10"
CLEAR = "--set channel.environment=null --set fronthaul.quantizer=null"


def test_solve_summarizes_and_saves(cli):
    ran = cli("solve paper")
    assert (ran.code, ran.err) == (0, "")
    worst = json.loads(Path("paper.design.json").read_text())["worst_case_m"]
    assert all(
        text in ran.out
        for text in (f"{worst:.4g} m", "4.34 times", "optimal", "ipopt", "paper.design.json")
    )


@pytest.mark.parametrize("name", bundled.names("scenario"))
def test_json_prints_the_design_file_of_every_bundled_scenario(cli, name):
    # An unknown waveform takes long to solve, and its lower bound is loose.
    is_known = name != "monitoring"
    ran = cli(f"solve {name} --json --out d.json" + ("" if is_known else " --method even"))
    assert ran.json == json.loads(Path("d.json").read_text())
    assert ran.json["gap"] <= (1e-4 if name == "paper" else 0.05) or not is_known
    assert ran.json["worst_case_is_sampled"] != is_known


def test_the_solvers_log_goes_to_standard_error(cli):
    ran = cli(f"solve paper {FEW} --solver-log --json")
    assert ran.json["status"] == "optimal"
    assert "Number of Iterations" in ran.err


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("solve paper --set signal.bandwith_hz=1", 2, "bandwidth_hz"),
        ("solve paper --set signal.bandwidth_hz=nan", 2, "finite"),
        ("solve paper --set grid.bins", 2, "KEY=VALUE"),
        ("solve paper --solver-option tole=1", 2, "tole"),
        ("solve paper --method best", 2, "unknown method"),
        ("solve paper --out .", 2, "not a regular file"),
        ("solve missing.toml", 2, "missing.toml"),
        ("evaluate paper", 2, "cranpos solve"),
        ("evaluate d.json --at 1", 2, "X,Y"),
        ("plan paper", 2, "--target-m"),
        ("export d.json --out d.xyz", 2, "--format"),
        ("solve paper --set fronthaul.capacity_bps_hz=0", 3, "no link"),
        ("plan paper --target-m 0.1", 3, "0.624 m"),
    ],
)
def test_a_failure_has_its_exit_status_and_one_line_of_cause(cli, command, code, message):
    ran = cli(command, "--json")
    assert (ran.code, ran.err.count("\n")) == (code, 1)
    assert message in ran.err and message in ran.json["error"]
    assert not list(Path().iterdir())


def test_a_failed_solve_exits_3_and_saves_the_last_feasible_design_labelled(cli):
    ran = cli(f"solve paper {FEW} --solver-option max_iter=1 --out d.json")
    assert (ran.code, "NOT a solution" in ran.out) == (3, True)
    assert json.loads(Path("d.json").read_text())["status"] == "iteration_limit"
    assert "not a solution" in cli("evaluate d.json --positions 2").err


def test_compare_shows_every_method(cli):
    rows = {row["method"]: row for row in cli(f"compare paper {FEW} --json").json["methods"]}
    assert list(rows) == ["white", "even", "dc", "direct", "global"]
    assert rows["dc"]["iterations"] > 0 and rows["dc"]["seconds"] > 0
    assert rows["dc"]["cover_bound_m"] == pytest.approx(rows["global"]["cover_bound_m"], rel=1e-5)


def test_init_gives_a_scenario_that_every_command_takes_and_overwrites_nothing(cli):
    assert cli("init").code == cli("solve scenario.toml --out d.json").code == 0
    assert cli("evaluate d.json --at 10,5 --at -5,-5 --json").json["points"][1]["position_m"] == [
        -5,
        -5,
    ]
    simulated = cli("simulate d.json --at 10,5 --trials 3 --json").json
    assert simulated["rmse_m"] < 3 * simulated["bound_m"]
    assert max(site["measured_bps_hz"] for site in simulated["sites"]) <= 0.5
    assert "exists already" in cli("init").err
    assert "would be overwritten" in cli("solve scenario.toml --out scenario.toml").err


def test_plan_summarizes_and_names_stay_text(cli):
    names = json.dumps(["\x1b[31m[bold]red", *"bcdefghijklmnop"])
    out = cli("plan paper --budget-mbps 1.6 --set", f"sites.names={names}").out
    assert all(
        text in out
        for text in (
            "less error than equal links",
            "Price of budget",
            r"\x1b[31m[bold]red, e, i, m",
        )
    )


def test_solvers_really_solves_with_each(cli):
    works = {
        row["name"]
        for row in cli("solvers --json").json["solvers"]
        if row["works"] and row["version"]
    }
    assert works >= {"ipopt_casadi", "pounce", "scip"}


def test_help_imports_nothing_heavy():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cranpos", "--help"],
        capture_output=True,
        text=True,
    )
    assert "simulate" in ran.stdout
    assert not [
        name for name in ("pyomo", "casadi", "matplotlib", "numpy", "pandas") if name in ran.stderr
    ]


def test_long_work_shows_progress_on_a_terminal():
    ours, theirs = pty.openpty()
    command, shown = [sys.executable, "-m", "cranpos", "solve", "paper", "--json"], b""
    with Path("out.json").open("w") as out:
        running = subprocess.Popen(
            command, stdout=out, stderr=theirs, env=os.environ | {"TERM": "xterm"}
        )
    os.close(theirs)
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert (running.wait(), b"cranpos solve" in shown) == (0, True)
    assert json.loads(Path("out.json").read_text())["status"] == "optimal"


def test_a_usage_error_still_prints_one_json_object(cli):
    ran = cli("solve paper --max-rounds x --json")
    assert (ran.code, ran.json["status"]) == (2, "bad_input")


def test_check_shows_what_was_read_without_capacities(cli):
    ran = cli("check campus --plot read.png")
    assert all(
        word in ran.out
        for word in ("Nearest pair", "longitude", "square metres", "noise.measured[0]")
    )
    assert Path("read.png").stat().st_size > 10_000
    found = cli("check paper --set fronthaul=null --json").json
    assert (found["sites"], found["extent_m"], found["region_area_m2"]) == (16, [500, 500], 40_000)
    assert found["nearest_pair"]["distance_m"] == 125


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no full device")
def test_a_full_device_gets_one_line():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "cranpos", "check", "paper", "--json"]
        ran = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (ran.returncode, ran.stderr) == (
        2,
        "error: cannot write the output: No space left on device\n",
    )
