import json
import warnings
from pathlib import Path

import pytest

from cranpos import CranposWarning, solve
from cranpos.physics.oran.numerology import departure
from cranpos.physics.oran.radio import make_grid
from support import room


def radio(mhz=20, khz=30, duration_s=143e-6, carrier_hz=3.5e9, **keys):
    signal = {
        "bandwidth_hz": mhz * 1e6,
        "duration_s": duration_s,
        "center_frequency_hz": carrier_hz,
    }
    changes = {f"signal__{key}": value for key, value in signal.items()} | {
        "fronthaul__capacity_bps_hz": 2
    }
    return room(
        fronthaul__quantizer="bfp",
        fronthaul__bfp={"subcarrier_spacing_hz": khz * 1e3, **keys},
        **changes,
    )


@pytest.mark.parametrize(
    ("mhz", "khz", "ghz", "blocks"),
    [
        *((20, 30, 3.5, 51), (40, 30, 3.5, 106), (100, 30, 3.5, 273), (20, 15, 2, 106)),
        *((100, 60, 3.5, 135), (100, 60, 28, 132), (100, 120, 28, 66), (400, 120, 28, 264)),
    ],
)
def test_the_default_blocks_are_those_of_ts_38_104(mhz, khz, ghz, blocks):
    scenario = radio(mhz, khz, carrier_hz=ghz * 1e9)
    assert make_grid(scenario).blocks == blocks and not departure(
        scenario.fronthaul.bfp, scenario.signal
    )


@pytest.mark.parametrize(
    ("duration_s", "symbols"), [(5e-4, 14), (1e-2, 280), (143e-6, 4), (134e-6, 3), (1 / 30e3, 1)]
)
def test_symbols_include_the_cyclic_prefix(duration_s, symbols):
    assert make_grid(radio(duration_s=duration_s)).symbols == symbols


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
        assert solve(radio(**keys), "even").sections[0]


def test_a_standard_grid_gets_no_warning():
    with warnings.catch_warnings(action="error", category=CranposWarning):
        assert solve(radio(), "even").sections[0]


def test_the_command_line_gives_that_warning_once(cli):
    Path("s.json").write_text(json.dumps(radio(resource_blocks=54).to_dict()))
    assert cli("solve s.json --method global").err.count("not one of 5G's") == 1
