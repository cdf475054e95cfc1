"""A slice of the study in docs/calibration.md."""

import numpy as np
import pytest

import calibration
import cranpos
from networks import network


def test_every_generated_network_is_a_valid_scenario_within_the_stated_ranges():
    scenarios = [cranpos.load_scenario(network(0, number)[1]) for number in range(60)]
    sites = [len(scenario.sites.positions_m) for scenario in scenarios]
    assert (min(sites), max(sites)) == (4, 20)
    assert len({scenario.channel.environment for scenario in scenarios}) == 7
    assert network(0, 7) == network(0, 7) != network(1, 7)


# Wi-Fi with no environment, and NB-IoT in open country. A design of the band's edges aliases in both.
@pytest.mark.parametrize("number", [1, 5])
def test_the_design_is_no_worse_than_even_and_its_forecast_holds(number, whole_forecast):
    row = calibration.study(number, seed=0, method="global", trials=40)
    assert row["method"] == "global"
    assert row["over_even"][0] <= 1
    assert calibration.miss(row) <= 1.5


@pytest.mark.parametrize("method", ["dc", "direct", "global"])
def test_an_adaptive_design_without_an_environment_keeps_its_sidelobes_down(method):
    weak = {"grid.bins": 20, "signal.power_dbm": -20, "fronthaul.capacity_bps_hz": 0.2}
    design = cranpos.solve(cranpos.load_scenario(network(0, 10)[1], weak), method)
    problem = design.problem
    energy = problem.links.energy(design.allocation, problem.operating.gain)
    lags_s = np.linspace(0.7, 10, 200) / design.scenario.signal.bandwidth_hz
    sidelobes = np.abs(energy @ np.exp(2j * np.pi * np.outer(design.frequency_hz, lags_s))).max(
        axis=1
    )
    assert design.method == method
    # Standard deviations under the main lobe.
    assert np.sqrt(energy.sum(axis=1) - sidelobes).min() > 3


def test_walls_without_multipath_do_not_turn_the_designs_sidelobes_into_paths():
    scenario = cranpos.load_scenario(
        network(2412, 15)[1], {"signal.duration_s": 5e-5, "fronthaul.capacity_bps_hz": 0.8}
    )
    run = cranpos.simulate(
        cranpos.solve(scenario, "global"), trials=25, baselines=["even"], workers=1
    )
    apart_m = np.hypot(*(run.estimates_m - run.baselines["even"].estimates_m).T)
    # Timing errors of 1.3 m rule, and the two schemes share them.
    assert np.percentile(apart_m, 90) < 0.3


def test_the_forecast_holds_for_an_unknown_waveform(whole_forecast):
    row = calibration.study(1, seed=0, method="dc", trials=40, known=False)
    assert row["over_even"][0] <= 1
    assert calibration.miss(row) <= 1.5
    assert network(0, 1, known=False)[1]["sites"] == network(0, 1)[1]["sites"]
