"""The number of bins that is chosen for a scenario that states none."""

import pytest

import cranpos
from cranpos import load_scenario
from support import room

WIDE = {"grid.bins": None, "signal.bandwidth_hz": 500e6, "channel.environment": "factory"}


@pytest.mark.parametrize(
    ("changes", "bins"),
    [
        ({}, 218),  # 4 x 500 MHz x 108.7 ns
        ({"signal.bandwidth_hz": 100e6}, 100),
        ({"channel.environment": None}, 100),
        ({"grid.bins": 100}, 100),
        ({"signal.duration_s": 0.303e-6}, 152),  # There is one bin for each tone.
        ({"channel.delay_spread_ns": 5000}, 512),
        ({"sites.positions_m": [[n % 40, n // 40] for n in range(1000)]}, 200),
    ],
)
def test_unstated_bins_suit_the_delay_spread_within_the_limits(changes, bins):
    assert load_scenario(room(), WIDE | changes).grid.bins == bins


def test_a_loaded_scenario_chooses_again_but_a_design_keeps_its_bins():
    scenario = load_scenario(room(), WIDE)
    design = cranpos.solve(scenario, "even")
    design.save("d.json")
    assert cranpos.load_design("d.json") == design

    narrow = {"signal.bandwidth_hz": 20e6}
    assert load_scenario(scenario, narrow).grid.bins == 100
    assert load_scenario(design, narrow).grid.bins == 218
    assert load_scenario("d.json", narrow).grid.bins == 218


def test_a_measured_spectrum_is_read_into_the_chosen_bins():
    scenario = load_scenario("campus", {"channel.delay_spread_ns": 2000})
    assert scenario.grid.bins == len(scenario.noise.measured[0].spectrum.psd_dbm_hz) == 160
