"""Loading a scenario, overriding its keys, and the messages for bad ones."""

import json
import pickle
from pathlib import Path

import numpy as np
import pydantic
import pytest

import cranpos
from cranpos import InputError, load_scenario
from support import CAPACITY, paper

PAPER = (Path(__file__).parents[3] / "data/scenarios/paper.toml").read_text()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"signal.bandwith_hz": 1}, "Did you mean 'bandwidth_hz'"),
        ({"noise.duration_s": 1}, "signal.duration_s"),
        ({"signal.bandwidth_hz": -1}, "signal.bandwidth_hz is -1"),
        ({"signal.psd_dbm_hz": float("nan")}, "signal.psd_dbm_hz is nan"),
        ({"grid.bins": "many"}, "grid.bins is 'many'"),
        ({"grid.bins": True}, "grid.bins is True"),
        ({"grid.bins": 7}, "even number"),
        ({"grid.bins": 10**6}, "limit"),
        ({"channel.clock": "unkown"}, "'known' or 'unknown'"),
        ({CAPACITY: [1, 2]}, "2 values for 16 sites"),
        ({CAPACITY: -1}, "capacity_bps_hz is -1"),
        ({"cover.radius_m": 30}, "leaves part of the region out"),
        ({"region.polygon_m": [[0, 0], [9, 9], [9, 0], [0, 9]]}, "not a simple polygon"),
        ({"sites.names": ["a"]}, "1 names for 16 sites"),
        ({"plan.groups": [{"sites": [99], "limit_mbps": 1}]}, "site 99"),
        (
            {"sites.positions_m": np.arange(12000.0).reshape(-1, 2), "cover": None},
            "6,000 sites, past the limit",
        ),
    ],
)
def test_bad_input_is_named(overrides, message):
    with pytest.raises(InputError, match=message):
        load_scenario("paper", overrides)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_scenario_saved_on_windows_is_the_same(encoding):
    Path("s.toml").write_bytes(PAPER.replace("\n", "\r\n").encode(encoding))
    assert load_scenario("s.toml") == paper()


def test_files_are_found_beside_the_scenario_even_with_backslashes():
    Path("job/new").mkdir(parents=True)
    Path("job/new/t.csv").write_text("x,y\n0,0\n50,0\n0,70\n")
    other_tables = PAPER[PAPER.index("[signal]") :]
    Path("job/s.toml").write_text('[sites]\nfile = "new\\t.csv"\n' + other_tables)
    assert load_scenario("job/s.toml").sites.positions_m == ((0, 0), (50, 0), (0, 70))


def test_json_has_the_same_shape_as_toml():
    Path("s.json").write_text(json.dumps(paper().to_dict()))
    assert load_scenario("s.json") == paper()


def test_a_scenario_is_immutable_and_can_be_pickled():
    scenario = load_scenario("campus")
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    with pytest.raises(pydantic.ValidationError):
        scenario.grid.bins = 4


def test_an_override_replaces_the_key_that_says_the_same_thing():
    restated = load_scenario("paper", {"fronthaul.capacity_mbps": 0.1, "signal.power_dbm": 0})
    expected_m = cranpos.solve("paper", "global").worst_case_m
    assert cranpos.solve(restated, "global").worst_case_m == pytest.approx(expected_m)


def test_an_unknown_name_suggests_a_bundled_one():
    with pytest.raises(InputError, match="Did you mean 'paper'"):
        load_scenario("papr")
