"""The commands as a user runs them: their output, their files and their exit statuses."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

FEW_BINS = "--set grid.bins=10"
SCENARIO_FOLDER = Path(__file__).parents[3] / "data" / "scenarios"
QUICK_SCENARIOS = ("paper", "depot", "monitoring")
BUNDLED_SCENARIOS = [
    pytest.param(path.stem, marks=() if path.stem in QUICK_SCENARIOS else pytest.mark.slow)
    for path in sorted(SCENARIO_FOLDER.glob("*.toml"))
]


def test_solve_summarizes_and_saves(cli):
    ran = cli("solve paper")
    assert ran.code == 0
    assert ran.err == ""
    worst_m = json.loads(Path("paper.design.json").read_text())["worst_case_m"]
    for text in (f"{worst_m:.4g} m", "4.34 times", "optimal", "ipopt", "paper.design.json"):
        assert text in ran.out


@pytest.mark.parametrize("name", BUNDLED_SCENARIOS)
@pytest.mark.usefixtures("brief_forecast")
def test_json_prints_the_design_file_of_every_bundled_scenario(cli, name):
    # An unknown waveform takes long to solve, and its lower bound is loose.
    is_known = name != "monitoring"
    method = "dc" if is_known else "even"
    ran = cli(f"solve {name} --json --out d.json --method {method}")
    assert ran.json == json.loads(Path("d.json").read_text())
    assert ran.json["worst_case_is_sampled"] != is_known
    if is_known:
        assert ran.json["gap"] <= (1e-4 if name == "paper" else 0.05)


def test_the_solvers_log_goes_to_standard_error(cli):
    ran = cli(f"solve paper {FEW_BINS} --solver-log --json")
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
    assert message in ran.err
    assert message in ran.json["error"]
    assert not list(Path().iterdir())


def test_a_failed_solve_exits_3_and_saves_the_last_feasible_design_labelled(cli):
    ran = cli(f"solve paper {FEW_BINS} --solver-option max_iter=1 --out d.json")
    assert ran.code == 3
    assert "NOT a solution" in ran.out
    assert json.loads(Path("d.json").read_text())["status"] == "iteration_limit"
    assert "not a solution" in cli("evaluate d.json --positions 2").err


def test_compare_shows_every_method(cli):
    rows = {row["method"]: row for row in cli(f"compare paper {FEW_BINS} --json").json["methods"]}
    assert list(rows) == ["white", "even", "dc", "direct", "global"]
    assert rows["dc"]["iterations"] > 0
    assert rows["dc"]["seconds"] > 0
    assert rows["dc"]["cover_bound_m"] == pytest.approx(rows["global"]["cover_bound_m"], rel=1e-5)


@pytest.mark.usefixtures("brief_forecast")
def test_init_gives_a_scenario_that_every_command_takes_and_overwrites_nothing(cli):
    assert cli("init").code == 0
    assert cli("solve scenario.toml --out d.json").code == 0
    evaluated = cli("evaluate d.json --at 10,5 --at -5,-5 --json").json
    assert evaluated["points"][1]["position_m"] == [-5, -5]
    simulated = cli("simulate d.json --at 10,5 --trials 3 --json").json
    assert simulated["rmse_m"] < 3 * simulated["bound_m"]
    assert max(site["measured_bps_hz"] for site in simulated["sites"]) <= 0.5
    assert "exists already" in cli("init").err
    assert "would be overwritten" in cli("solve scenario.toml --out scenario.toml").err


def test_plan_summarizes_and_names_stay_text(cli):
    names = json.dumps(["\x1b[31m[bold]red", *"bcdefghijklmnop"])
    out = cli("plan paper --budget-mbps 1.6 --set", f"sites.names={names}").out
    assert "less error than equal links" in out
    assert "Price of budget" in out
    assert r"\x1b[31m[bold]red, e, i, m" in out


def test_solvers_really_solves_with_each(cli):
    solvers = cli("solvers --json").json["solvers"]
    working = {solver["name"] for solver in solvers if solver["works"] and solver["version"]}
    assert working >= {"ipopt_casadi", "pounce", "scip"}


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "cranpos", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert "simulate" in ran.stdout
    for package in ("pyomo", "casadi", "matplotlib", "numpy", "pandas"):
        assert package not in ran.stderr


@pytest.mark.slow
def test_long_work_shows_progress_on_a_terminal():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "cranpos", "solve", "paper", "--json"]
    with Path("out.json").open("w") as out:
        running = subprocess.Popen(
            command, stdout=out, stderr=theirs, env=os.environ | {"TERM": "xterm"}
        )
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # Reading fails when the command closes its end of the terminal.
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert running.wait() == 0
    assert b"cranpos solve" in shown
    assert json.loads(Path("out.json").read_text())["status"] == "optimal"


def test_a_usage_error_still_prints_one_json_object(cli):
    ran = cli("solve paper --max-rounds x --json")
    assert (ran.code, ran.json["status"]) == (2, "bad_input")


def test_check_shows_what_was_read_without_capacities(cli):
    ran = cli("check campus --plot read.png")
    for words in ("Nearest pair", "longitude", "square metres", "noise.measured[0]"):
        assert words in ran.out
    assert Path("read.png").stat().st_size > 10_000
    facts = cli("check paper --set fronthaul=null --json").json
    assert facts["sites"] == 16
    assert facts["extent_m"] == [500, 500]
    assert facts["region_area_m2"] == 40_000
    assert facts["nearest_pair"]["distance_m"] == 125


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no full device")
def test_a_full_device_gets_one_line():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "cranpos", "check", "paper", "--json"]
        ran = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert ran.returncode == 2
    assert ran.stderr == "error: cannot write the output: No space left on device\n"
