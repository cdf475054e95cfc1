"""The internals behind design files. tests/api/design tests them as a user would."""

import json
from pathlib import Path

import pytest

import cranpos
from cranpos import InputError
from cranpos.output import atomic_write
from cranpos.scenario.environments import environment_of

# This folder has files that version 0.3.0 wrote.
SAMPLES = Path(__file__).parents[2] / "api" / "design"


def test_an_old_design_keeps_the_values_that_its_environment_had():
    design = cranpos.load_design(SAMPLES / "factory_0_3.json")
    assert design.problem.links.environment[:3] == (7, 60, 580)


def test_an_old_design_keeps_its_own_keys_and_its_obstacles():
    saved = json.loads((SAMPLES / "factory_0_3.json").read_text())
    saved["scenario"]["channel"]["k_factor_db"] = 3
    saved["scenario"]["obstacles"] = {"shapes": [{"line_m": [[5, 5], [6, 6]]}]}
    Path("d.json").write_text(json.dumps(saved))
    assert environment_of(cranpos.load_scenario("d.json"))[:3] == (3, 60, float("inf"))


def test_an_old_o_ran_design_keeps_its_grid():
    grid = cranpos.load_design(SAMPLES / "radio_0_3.json").problem.resource_grid
    assert (grid.blocks, grid.symbols) == (54, 15)


def test_a_failed_write_leaves_the_old_file():
    Path("d.json").write_text("old")
    with pytest.raises(InputError, match="No space"), atomic_write("d.json") as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]
