import pytest

import cranpos
from cranpos import load_scenario
from cranpos.experiments.simulation.risks import risks
from support import room

WIDE = {"grid.bins": None, "signal.bandwidth_hz": 500e6, "channel.environment": "factory"}


@pytest.mark.parametrize(
    ("changes", "bins"),
    [
        ({}, 218),  # 4 x 500 MHz x 108.7 ns
        ({"signal.bandwidth_hz": 100e6}, 100),
        ({"channel.environment": None}, 100),
        ({"grid.bins": 100}, 100),
        ({"signal.duration_s": 0.303e-6}, 152),  # One a tone.
        ({"channel.delay_spread_ns": 5000}, 512),
        ({"sites.positions_m": [[n % 40, n // 40] for n in range(1000)]}, 200),
    ],
)
def test_unstated_bins_suit_the_delay_spread_within_the_limits(changes, bins):
    assert load_scenario(room(), WIDE | changes).grid.bins == bins


def test_only_stated_bins_are_warned_of():
    for bins, is_warned in ((None, False), (100, True)):
        design = cranpos.solve(load_scenario(room(), WIDE | {"grid.bins": bins}), "even")
        assert any("Raise grid.bins to 218" in risk for risk in risks(design)) == is_warned


def test_a_loaded_scenario_chooses_again_but_a_design_keeps_its_bins():
    scenario, narrow = load_scenario(room(), WIDE), {"signal.bandwidth_hz": 20e6}
    design = cranpos.solve(scenario, "even")
    design.save("d.json")
    assert cranpos.load_design("d.json") == design
    assert [load_scenario(source, narrow).grid.bins for source in (scenario, design, "d.json")] == [
        100,
        218,
        218,
    ]


def test_a_measured_spectrum_is_read_into_the_chosen_bins():
    scenario = load_scenario("campus", {"channel.delay_spread_ns": 2000})
    assert scenario.grid.bins == len(scenario.noise.measured[0].spectrum.psd_dbm_hz) == 160
