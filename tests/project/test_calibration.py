"""A few networks of the study in docs/explanation/accuracy.md."""

import dataclasses

import numpy as np
import pytest

import calibration
import cranpos
from networks import network

# A design must be shown, with 99.5% confidence, to have less than this many times the error of the
# even design. So one that is this much worse fails, however few the trials are.
TOLERATED_RATIO_TO_EVEN = 1.5
# With this many trials, the confidence interval of a design that is as good as the even one ends
# at about 1.2, and seldom above 1.35. With 40 trials it can pass 1.5 by chance.
TRIALS = 100


def assert_no_worse_than_even(outcome):
    _, highest_ratio = outcome.over_even
    assert highest_ratio < TOLERATED_RATIO_TO_EVEN, "the design may be far worse than even"
    assert not outcome.is_worse_than_even


def test_every_generated_network_is_a_valid_scenario_within_the_stated_ranges():
    scenarios = [cranpos.load_scenario(network(0, number).scenario) for number in range(60)]
    site_counts = [len(scenario.sites.positions_m) for scenario in scenarios]
    environments = {scenario.channel.environment for scenario in scenarios}
    assert min(site_counts) == 4
    assert max(site_counts) == 20
    assert len(environments) == 7


def test_a_network_depends_only_on_its_seed_and_its_number():
    assert network(0, 7) == network(0, 7)
    assert network(0, 7) != network(1, 7)


def test_a_network_has_the_same_sites_for_an_unknown_waveform():
    assert network(0, 1, known=False).scenario["sites"] == network(0, 1).scenario["sites"]


# Network 1 is Wi-Fi with no environment, and network 5 is NB-IoT in open country. In both, a
# design that sends only the edges of the band would have outliers.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "known", "method"), [(1, True, "global"), (5, True, "global"), (1, False, "dc")]
)
def test_the_design_is_no_worse_than_even_and_its_forecast_holds(number, known, method):
    outcome = calibration.study(number, seed=0, method=method, trials=TRIALS, known=known).outcome

    # A design that fell back to the even one, even at a single site, would say so here.
    assert outcome.method == method
    assert outcome.message is None
    assert_no_worse_than_even(outcome)
    assert outcome.forecast_miss <= 1.5


@pytest.mark.slow
def test_a_design_that_ignores_the_multipath_fails_the_comparison_with_even():
    scenario = cranpos.load_scenario(network(0, 5).scenario)
    papers_setting = {"channel.environment": None, "fronthaul.quantizer": "fixed"}
    band_edges = cranpos.solve(cranpos.load_scenario(scenario, papers_setting), "global")
    spoilt = dataclasses.replace(band_edges, scenario=scenario)

    outcome = calibration.measure(spoilt, TRIALS, seed=1)
    with pytest.raises(AssertionError, match="far worse than even"):
        assert_no_worse_than_even(outcome)


@pytest.mark.parametrize("method", ["dc", "direct", "global"])
def test_an_adaptive_design_without_an_environment_keeps_its_sidelobes_down(method):
    weak = {"grid.bins": 20, "signal.power_dbm": -20, "fronthaul.capacity_bps_hz": 0.2}
    scenario = cranpos.load_scenario(network(0, 10).scenario, weak)
    design = cranpos.solve(scenario, method)
    assert design.method == method

    problem = design.problem
    energy = problem.links.energy(design.allocation, problem.operating.gain)
    lags_s = np.linspace(0.7, 10, 200) / scenario.signal.bandwidth_hz
    correlation = energy @ np.exp(2j * np.pi * np.outer(design.frequency_hz, lags_s))
    main_lobe = energy.sum(axis=1)
    highest_sidelobe = np.abs(correlation).max(axis=1)
    margin_in_standard_deviations = np.sqrt(main_lobe - highest_sidelobe)
    assert margin_in_standard_deviations.min() > 3


@pytest.mark.slow
def test_walls_without_multipath_do_not_turn_the_designs_sidelobes_into_paths():
    overrides = {"signal.duration_s": 5e-5, "fronthaul.capacity_bps_hz": 0.8}
    scenario = cranpos.load_scenario(network(2412, 15).scenario, overrides)
    design = cranpos.solve(scenario, "global")
    simulation = cranpos.simulate(design, trials=25, baselines=["even"], workers=1)

    # Timing errors of 1.3 m dominate. The two schemes share them, so their fixes should agree.
    offsets_m = simulation.estimates_m - simulation.baselines["even"].estimates_m
    assert np.percentile(np.linalg.norm(offsets_m, axis=1), 90) < 0.3
