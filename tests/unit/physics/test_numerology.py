"""The resource grid of an O-RAN radio, against that of 5G."""

import pytest

from cranpos.physics.oran.numerology import describe_nonstandard_grid
from cranpos.physics.oran.radio import make_resource_grid
from rooms import radio_on_grid


@pytest.mark.parametrize(
    ("mhz", "khz", "ghz", "blocks"),
    [
        *((20, 30, 3.5, 51), (40, 30, 3.5, 106), (100, 30, 3.5, 273), (20, 15, 2, 106)),
        *((100, 60, 3.5, 135), (100, 60, 28, 132), (100, 120, 28, 66), (400, 120, 28, 264)),
    ],
)
def test_the_default_blocks_are_those_of_ts_38_104(mhz, khz, ghz, blocks):
    scenario = radio_on_grid(mhz, khz, carrier_hz=ghz * 1e9)
    assert make_resource_grid(scenario).blocks == blocks
    assert describe_nonstandard_grid(scenario.fronthaul.bfp, scenario.signal) is None


@pytest.mark.parametrize(
    ("duration_s", "symbols"), [(5e-4, 14), (1e-2, 280), (143e-6, 4), (134e-6, 3), (1 / 30e3, 1)]
)
def test_symbols_include_the_cyclic_prefix(duration_s, symbols):
    assert make_resource_grid(radio_on_grid(duration_s=duration_s)).symbols == symbols
