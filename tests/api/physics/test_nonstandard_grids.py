"""The warning for an O-RAN radio whose resource grid is not one of 5G's."""

import json
import warnings
from pathlib import Path

import pytest

from cranpos import CranposWarning, solve
from rooms import radio_on_grid


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"khz": 25}, "not of 25 kHz"),
        (
            {"resource_blocks": 54},
            "no channel of 54 blocks at 30 kHz. The nearest has 51, in 20 MHz",
        ),
        ({"mhz": 12}, "no channel of 32 blocks"),
        ({"cyclic_prefix": False}, "no cyclic prefix"),
    ],
)
def test_a_grid_that_5g_lacks_solves_with_a_warning(keys, message):
    with pytest.warns(CranposWarning, match=message):
        assert solve(radio_on_grid(**keys), "even").sections[0]


def test_a_standard_grid_gets_no_warning():
    with warnings.catch_warnings(action="error", category=CranposWarning):
        assert solve(radio_on_grid(), "even").sections[0]


def test_the_command_line_gives_that_warning_once(cli):
    Path("s.json").write_text(json.dumps(radio_on_grid(resource_blocks=54).to_dict()))
    assert cli("solve s.json --method global").err.count("not one of 5G's") == 1
