"""The commands: their help, what they print and write, and how they refuse."""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cranpos
from comparison.catalogue import Case
from comparison.networks import ORAN, line_of_sight, multipath, unknown_waveform
from comparison.outcomes import run_command
from comparison.scenes import Scene, write_site_list

Network = Callable[[], cranpos.Scenario]

COMMANDS = (
    "init",
    "check",
    "solve",
    "compare",
    "plan",
    "evaluate",
    "simulate",
    "sweep",
    "survey",
    "encode",
    "locate",
    "plot",
    "report",
    "export",
    "solvers",
)

LINES_WITHOUT_FILES = {
    "help/cranpos": "--help",
    "version": "--version",
    "init/template": "init",
    "init/campus": "init --from campus",
    "check/paper": "check paper",
    "check/campus": "check campus",
    "check/depot": "check depot",
    "check/oran": "check factory-oran",
    "check/monitoring": "check monitoring",
    "solve/paper": "solve paper",
    "refusal/no-command": "",
    "refusal/unknown-command": "slove paper",
    "refusal/unknown-flag": "solve paper --fast --json",
    "refusal/no-scenario": "solve",
    "refusal/unknown-scenario": "solve papr --json",
    "refusal/set-without-value": "solve paper --set grid.bins",
    "refusal/set-unknown-key": "solve paper --set grid.bin=4",
    "refusal/option-without-value": "solve paper --solver-option tol",
    "refusal/folder-for-file": "solve paper --out .",
    "refusal/no-budget": "plan paper",
    "refusal/unknown-template": "init --from nowhere",
    "refusal/scenario-for-design": "evaluate paper",
    "refusal/unknown-format": "export paper --format doc",
    "refusal/unknown-study": "sweep nowhere --out results",
    "refusal/no-site-list": "locate sites.csv raw",
}

# Each of these finds `scenario.json`, and its even design in `even.json`.
LINES_FOR_LINE_OF_SIGHT = {
    "solve/text": "solve scenario.json",
    "solve/json": "solve scenario.json --method global --set grid.bins=6 --json",
    "solve/start": "solve scenario.json --start even.json --out new.json",
    "solve/iteration-limit": "solve scenario.json --no-presolve --solver-option max_iter=2",
    "solve/thin-links": "solve scenario.json --method global --set fronthaul.capacity_bps_hz=0.02",
    "plan/budget": "plan scenario.json --budget-mbps 40",
    "plan/target": "plan scenario.json --target-m 0.7 --outages 1",
    "plan/unreachable": "plan scenario.json --target-m 0.001 --json",
    "evaluate/text": "evaluate even.json --at 3,-4 --at 200,0 --positions 10 --draws 20",
    "evaluate/json": "evaluate even.json --positions 10 --draws 20 --json",
    "simulate/text": "simulate even.json --trials 4 --baselines white --workers 1",
    "simulate/json": "simulate even.json --trials 4 --at 3,-4 --workers 1 --json",
    "refusal/bad-point": "evaluate even.json --at here",
    "refusal/overwrite": "init scenario.json",
}


def run_on_network(network: Network, line: str) -> dict[str, Any]:
    scenario = network()
    Path("scenario.json").write_text(json.dumps(scenario.to_dict()))
    cranpos.solve(scenario, "even").save("even.json")
    return run_command(line)


def compare_as_json() -> dict[str, Any]:
    result = run_on_network(line_of_sight, "compare scenario.json --json")
    for row in result["stdout"]["methods"]:
        del row["seconds"]
    return result


def compare_as_text() -> dict[str, Any]:
    """The seconds are the last column, and the only number at the end of a line."""
    result = run_on_network(line_of_sight, "compare scenario.json")
    result["stdout"] = re.sub(r"[\d.e-]+$", "<seconds>", result["stdout"], flags=re.MULTILINE)
    return result


def from_recordings_to_a_fix() -> dict[str, Any]:
    scene = Scene()
    write_site_list(geographic=True)
    scene.write("raw")
    lines = [
        "locate sites.csv raw",
        "survey sites.csv raw --capacity-bps-hz 0.3 --out scenario.toml",
        "survey sites.csv raw --out thin.toml --json",
        "solve scenario.toml --set grid.bins=8 --method even --out design.json",
        *(f"encode design.json raw/{name}.sigmf-meta" for name in scene.site_names),
        "encode design.json raw/East.sigmf-meta --out - --json",
        "locate design.json . --out fix.geojson",
        "locate design.json . --json",
    ]
    return {line: run_command(line) for line in lines}


def _cases() -> dict[str, Case]:
    cases: dict[str, Case] = {}
    for command in COMMANDS:
        cases[f"help/{command}"] = partial(run_command, f"{command} --help")
    for name, line in LINES_WITHOUT_FILES.items():
        cases[name] = partial(run_command, line)
    for name, line in LINES_FOR_LINE_OF_SIGHT.items():
        cases[name] = partial(run_on_network, line_of_sight, line)

    other_networks: dict[str, Network] = {
        "multipath": multipath,
        "oran": partial(multipath, ORAN, sites=4),
        "unknown-waveform": unknown_waveform,
    }
    for name, network in other_networks.items():
        cases[f"solve/{name}"] = partial(run_on_network, network, "solve scenario.json")
    cases["plan/unknown-waveform"] = partial(
        run_on_network, unknown_waveform, "plan scenario.json --budget-bps-hz 2"
    )
    cases["compare/json"] = compare_as_json
    cases["compare/text"] = compare_as_text
    cases["solvers"] = partial(run_command, "solvers --json")
    cases["recordings"] = from_recordings_to_a_fix
    return cases


CASES = _cases()
