"""Bad input to the functions, and the message that it gets. `readers` and `cli` have more."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cranpos
from comparison.catalogue import Case
from comparison.networks import ORAN, line_of_sight, multipath, unknown_waveform
from comparison.scenes import Scene, write_site_list

BAD_OVERRIDES: dict[str, dict[str, Any]] = {
    "misspelt-key": {"signal.bandwith_hz": 1e6},
    "misspelt-table": {"fronthall.capacity_bps_hz": 1},
    "key-in-another-table": {"signal.path_loss_exponent": 2},
    "key-in-another-unit": {"signal.bandwidth_mhz": 20},
    "missing-key": {"signal.bandwidth_hz": None},
    "no-power": {"signal.power_dbm": None},
    "negative-bandwidth": {"signal.bandwidth_hz": -1},
    "text-for-number": {"signal.duration_s": "1 ms"},
    "not-finite": {"noise.figure_db": float("nan")},
    "unknown-choice": {"channel.environment": "ofice"},
    "negative-capacity": {"fronthaul.capacity_bps_hz": -1},
    "too-few-capacities": {"fronthaul.capacity_bps_hz": [1, 2]},
    "capacity-of-unknown-site": {"fronthaul.capacity_bps_hz": {"Nowhere": 1, "default": 1}},
    "no-capacity": {"fronthaul.capacity_bps_hz": None},
    "all-silent": {"fronthaul.capacity_bps_hz": 0},
    "one-site": {"sites.positions_m": [[0, 0]]},
    "sites-in-a-line": {"sites.positions_m": [[-50, 0], [0, 0], [50, 0]]},
    "too-few-names": {"sites.names": ["A"]},
    "missing-file": {"sites.file": "nowhere.csv"},
    "crossed-region": {"region.polygon_m": [[0, 0], [9, 9], [9, 0], [0, 9]]},
    "cover-too-small": {"cover.radius_m": 1, "cover.centers_m": [[0, 0]]},
    "one-bin": {"grid.bins": 1},
    "too-many-bins": {"grid.bins": 10**9},
    "radio-beyond-stack": ORAN | {"fronthaul.bfp.stack": "oai", "fronthaul.bfp.rounding": False},
    "radio-for-unknown-waveform": ORAN | {"signal.known": False},
}

BAD_SOLVE_OPTIONS: dict[str, dict[str, Any]] = {
    "method": {"method": "dcc"},
    "solver": {"solver": "no-such-solver"},
    "linear-solver": {"solver": "highs"},
    "solver-option": {"solver_options": {"no_such_option": 1}},
    "start": {"start": "black"},
    "spread": {"spread": 2},
    "rounds": {"max_rounds": 0},
    "time-limit": {"time_limit_s": -1},
}

BAD_PLAN_OPTIONS: dict[str, dict[str, Any]] = {
    "no-question": {},
    "two-questions": {"budget_bps_hz": 1, "target_m": 1},
    "negative-budget": {"budget_bps_hz": -1},
    "too-few-sites": {"budget_bps_hz": 1, "most_sites": 1},
    "two-outages": {"budget_bps_hz": 1, "outages": 2},
    "coverage": {"budget_bps_hz": 1, "coverage": 95},
}

BAD_SIMULATE_OPTIONS: dict[str, dict[str, Any]] = {
    "trials": {"trials": 0},
    "seed": {"seed": -1},
    "point": {"at": (1, 2, 3, 4)},
    "baseline": {"baselines": ["grey"]},
    "baseline-of-another-class": {"baselines": ["burst"]},
    "pcap-without-radio": {"pcap": "out.pcap"},
    "missing-channels": {"channels": "nowhere.npz"},
    "echoes": {"echoes": -1},
}

BAD_STUDIES: dict[str, dict[str, Any]] = {
    "no-scenario": {"grid": {"method": ["even"]}},
    "misspelt-key": {"scenario": "paper", "grid": {"fronthaul.capacity": [1]}},
    "misspelt-method": {"scenario": "paper", "grid": {"method": ["evn"]}},
    "empty-list": {"scenario": "paper", "grid": {"method": []}},
    "range": {"scenario": "paper", "grid": {"grid.bins": {"start": 4, "count": 2}}},
}

BAD_SCENARIO_FILES = {
    "syntax": "[sites\npositions_m = 1",
    "empty": "",
    "key-outside-table": "bandwidth_hz = 1e6\n",
}

# A recording's name and content.
BAD_RECORDINGS = {
    "empty": ("North.wav", b""),
    "not-wav": ("North.wav", b"Some text, and no samples."),
    "broken-metadata": ("North.sigmf-meta", b"{"),
    "no-rate": ("North.cu8", bytes(range(256))),
    "unknown-suffix": ("North.xyz", bytes(range(256))),
    "unknown-site": ("Elsewhere.cu8", bytes(range(256))),
}


def solve_with_overrides(overrides: dict[str, Any]) -> cranpos.Design:
    return cranpos.solve(line_of_sight(overrides), "even")


def call_on_network(
    function: Callable[..., object], network: Callable[[], cranpos.Scenario], **options: Any
) -> object:
    return function(network(), **options)


def call_on_design(function: Callable[..., object], **options: Any) -> object:
    return function(cranpos.solve(line_of_sight(), "even"), **options)


def start_from_another_network() -> cranpos.Design:
    return cranpos.solve(line_of_sight(), start=cranpos.solve(line_of_sight(sites=4), "even"))


def load_scenario_file(text: str) -> cranpos.Scenario:
    Path("scenario.toml").write_text(text)
    return cranpos.load_scenario("scenario.toml")


def load_changed_design(path: tuple[str | int, ...], value: Any) -> cranpos.Design:
    """Open a design file in which the value at a path of keys has been replaced."""
    document = cranpos.solve(line_of_sight(), "even").to_dict()
    parent: Any = document
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    Path("design.json").write_text(json.dumps(document))
    return cranpos.load_design("design.json")


def _surveyed_design(files: list[Path], capacity_bps_hz: float) -> cranpos.Design:
    scenario = cranpos.survey(write_site_list(), files, capacity_bps_hz=capacity_bps_hz)
    return cranpos.solve(scenario, "even")


def locate_with_one_bad_file(name: str, content: bytes) -> object:
    """Only two other sites have recordings, so there can be no fix."""
    Path(name).write_bytes(content)
    files = Scene(site_names=("East", "West")).write("raw")
    return cranpos.locate(write_site_list(), [*files, name])


def encode_first_site(capacity_bps_hz: float, **options: Any) -> object:
    files = Scene().write("raw")
    design = _surveyed_design(files, capacity_bps_hz)
    return cranpos.encode(design, files[0], "out.cranpos", **options)


def encode_for_known_waveform() -> object:
    design = cranpos.solve(line_of_sight(), "even")
    return cranpos.encode(design, Scene().write_site("North", ".", "wav"), "out.cranpos", site="1")


def locate_with_another_design() -> object:
    files = Scene().write("raw")
    cranpos.encode(_surveyed_design(files, 0.3), files[0], "North.cranpos")
    return cranpos.locate(_surveyed_design(files, 0.4), ["North.cranpos", *files[1:]])


def _cases() -> dict[str, Case]:
    cases: dict[str, Case] = {
        "scenario/unknown-name": partial(cranpos.load_scenario, "papr"),
        "solve/start-of-another-network": start_from_another_network,
        "solve/model-of-radios": partial(
            call_on_network, cranpos.build_model, partial(multipath, ORAN)
        ),
        "plan/outages-for-unknown-waveform": partial(
            call_on_network, cranpos.plan, unknown_waveform, budget_bps_hz=2, outages=1
        ),
        "design/missing": partial(cranpos.load_design, "nowhere.json"),
        "design/later-format": partial(load_changed_design, ("format_version",), 99),
        "design/refuted-status": partial(load_changed_design, ("status",), "optimal"),
        "design/too-few-bins": partial(load_changed_design, ("sites", 0, "share"), [1]),
        "design/over-capacity": partial(
            load_changed_design, ("scenario", "fronthaul", "capacity_bps_hz"), 0.1
        ),
        "evaluate/positions": partial(call_on_design, cranpos.evaluate, positions=0),
        "evaluate/point": partial(call_on_design, cranpos.evaluate, at=["here"]),
        "plot/panel": partial(call_on_design, cranpos.plot, panel="spectrum"),
        "plot/suffix": partial(call_on_design, cranpos.plot, out="picture.doc"),
        "encode/thin-link": partial(encode_first_site, 0.001),
        "encode/unknown-site": partial(encode_first_site, 0.3, site="Nort"),
        "encode/known-waveform": encode_for_known_waveform,
        "locate/another-design": locate_with_another_design,
    }
    for name, overrides in BAD_OVERRIDES.items():
        cases[f"scenario/{name}"] = partial(solve_with_overrides, overrides)
    for name, text in BAD_SCENARIO_FILES.items():
        cases[f"scenario/file/{name}"] = partial(load_scenario_file, text)
    for name, options in BAD_SOLVE_OPTIONS.items():
        cases[f"solve/{name}"] = partial(call_on_network, cranpos.solve, line_of_sight, **options)
    for name, options in BAD_PLAN_OPTIONS.items():
        cases[f"plan/{name}"] = partial(call_on_network, cranpos.plan, line_of_sight, **options)
    for name, options in BAD_SIMULATE_OPTIONS.items():
        cases[f"simulate/{name}"] = partial(call_on_design, cranpos.simulate, **options)
    for name, study in BAD_STUDIES.items():
        cases[f"sweep/{name}"] = partial(cranpos.sweep, study, workers=1)
    for name, (file_name, content) in BAD_RECORDINGS.items():
        cases[f"locate/{name}"] = partial(locate_with_one_bad_file, file_name, content)
    return cases


CASES = _cases()
