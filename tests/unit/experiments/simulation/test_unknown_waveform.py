"""The two simulators and the warnings, for an unknown waveform."""

from pathlib import Path

import numpy as np
import pytest

from cranpos import CranposWarning, InputError, SolveError, load_scenario, simulate, solve
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.experiments.simulation import sample_baselines
from cranpos.experiments.simulation.forecast import run_trial
from cranpos.experiments.simulation.quick_unknown_waveform import (
    UnknownWaveformQuickSimulator,
    draw_wishart_factor,
)
from cranpos.experiments.simulation.risks import design_warnings
from cranpos.experiments.simulation.trial import SimulatorInput
from cranpos.experiments.simulation.unknown_waveform_risks import bound_warnings, multipath_warnings
from networks import network
from support import dotted, ring
from unknown_search import town


def small_town(seed, snr_db, duration_s=0.01, **changes):
    """Return a scenario with five sites and a narrow band, which is quick to simulate."""
    scenario = town(seed, sites=5, bins=8, snr_db=snr_db)
    scenario["signal"] |= {"bandwidth_hz": 300e3, "duration_s": duration_s}
    scenario["fronthaul"]["capacity_bps_hz"] = [0.4, 0.6, 0.3, 0.9, 0.4]
    return load_scenario(scenario, dotted(changes))


def quick_simulator(design, scheme="design"):
    channels = RandomChannels(design.problem.links.environment)
    return UnknownWaveformQuickSimulator(
        SimulatorInput(design=design, channels=channels, schemes=(scheme,))
    )


def assert_within_capacity(result):
    for site in result.sites:
        assert site.measured_bps_hz <= site.capacity_bps_hz * (1 + 1e-12)


def write_spectrum(name, levels_dbm_hz):
    """Write a measured spectrum that covers the band, and return its file's name."""
    offsets_hz = np.linspace(-160e3, 160e3, len(levels_dbm_hz))
    rows = [f"{offset},{level}" for offset, level in zip(offsets_hz, levels_dbm_hz, strict=True)]
    Path(name).write_text("\n".join(["frequency_hz,psd_dbm_hz", *rows]))
    return name


@pytest.mark.parametrize(("seed", "snr_db"), [pytest.param(1, 0, marks=pytest.mark.slow), (4, 30)])
def test_above_the_threshold_real_bytes_come_near_the_bound(seed, snr_db):
    design = solve(small_town(seed, snr_db))
    result = simulate(design, trials=60, baselines=(), workers=1)
    assert not list(bound_warnings(design))
    assert 0.85 < result.rmse_m / result.bound_m < 1.3  # 60 trials are good to 7%.
    assert result.outlier_share <= 0.02
    assert result.outlier_risk < 0.01
    assert_within_capacity(result)


def test_a_burst_and_a_slice_are_the_default_baselines():
    design = solve(small_town(4, 10, duration_s=0.03), "even")
    assert list(simulate(design, trials=1, workers=1).baselines) == ["burst", "slice"]


@pytest.mark.slow
def test_the_baselines_come_near_their_bounds():
    design = solve(small_town(4, 10, duration_s=0.03), "even")
    result = simulate(design, trials=40, baselines=["burst", "slice", "none"], workers=1)
    uncompressed = result.baselines["none"]
    assert uncompressed.rmse_m == pytest.approx(uncompressed.bound_m, rel=0.2)
    for name in ("burst", "slice"):
        baseline = result.baselines[name]
        assert 0.8 < baseline.rmse_m / baseline.bound_m < 1.5
        assert_within_capacity(baseline)


def test_a_comparison_with_the_baselines_that_gives_up_says_so(monkeypatch):
    def give_up(layout, curves):
        raise SolveError("the proof gave up")

    design = solve(small_town(4, 10), "even")
    monkeypatch.setattr(sample_baselines, "worst_case", give_up)
    with pytest.warns(CranposWarning, match="could not be compared .* the proof gave up"):
        assert sample_baselines.sample_baseline_bounds_m(design) == {}


@pytest.mark.parametrize(
    ("is_known", "name"), [(False, "two-step"), (False, "bfp"), (True, "burst"), (True, "slice")]
)
def test_a_baseline_that_makes_no_sense_is_refused_by_name(is_known, name):
    scenario = ring(4) if is_known else small_town(4, 10)
    with pytest.raises(InputError, match=f"{name} baseline"):
        simulate(solve(scenario, "even"), baselines=[name])


def test_below_the_threshold_there_is_a_warning_and_there_are_outliers(monkeypatch):
    monkeypatch.setattr("cranpos.experiments.simulation.forecast._MAX_TRIALS", 4)
    design = solve(small_town(1, -12), "even")
    assert any("threshold of 13 dB" in warning for warning in design_warnings(design))
    assert design.outlier_risk > 0.05
    assert simulate(design, trials=30, baselines=(), workers=1).outlier_share > 0.05


def test_frames_that_are_mostly_header_get_a_warning():
    design = solve(small_town(4, 30, fronthaul__capacity_bps_hz=0.03), "even")
    (warning,) = bound_warnings(design)
    assert "headers" in warning


def test_a_few_blocks_have_the_mean_and_variance_of_many():
    factor = draw_wishart_factor(np.random.default_rng(0), rows=3, looks=50.0, tones=20_000)
    covariance = np.einsum("ibt,jbt->ijt", factor, factor.conj()) / 3
    assert covariance.mean(axis=2) == pytest.approx(np.eye(3), abs=0.005)
    assert covariance.var(axis=2) == pytest.approx(np.full((3, 3), 1 / 50), rel=0.05)


def test_a_quick_trial_of_a_long_signal_draws_few_tones_and_meets_the_bound():
    design = solve(small_town(4, -15, duration_s=20.0), "even")
    simulator = quick_simulator(design)
    assert simulator.looks > 100
    assert quick_simulator(design, scheme="none").looks > 100
    errors_m, bounds_m = np.transpose([run_trial(simulator, number) for number in range(50)])
    assert 0.85 < np.sqrt(np.mean((errors_m / bounds_m) ** 2)) < 1.4


def test_a_wall_and_an_environment_are_simulated_and_the_warning_says_what_the_bound_leaves_out():
    wall = {"shapes": [{"line_m": [[-2500, 500], [500, 2500]]}], "height_m": 80}
    design = solve(small_town(4, 20, obstacles=wall, channel__environment="rural"), "even")
    result = simulate(design, trials=30, baselines=(), workers=1)
    assert result.bound_m < result.percentiles_m["80"] < 100  # The main lobe is a kilometre wide.
    (warning,) = multipath_warnings(design)
    assert "ignore the environment's multipath" in warning


@pytest.mark.usefixtures("brief_forecast")
def test_the_summary_says_what_counts_the_environment(cli):
    ran = cli("solve monitoring --method even --set grid.bins=4 --set channel.environment=rural")
    assert "only the errors to expect count its multipath" in ran.out


def test_a_strong_signal_does_not_make_clear_links_look_blocked():
    # This is a hall of 20 by 16 m with four sites. If a clear link were dropped, a fix from the
    # other three could miss by 10 m.
    simulator = quick_simulator(solve(network(7, 1, known=False)[1], "even"))
    errors_m = [simulator.position_error_m(simulator.draw_scene(number)) for number in range(60)]
    assert np.mean(np.array(errors_m) > 2) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "quantizer"), [(2, "fixed"), (3, "adaptive")])
def test_heights_timing_error_a_wall_and_measured_spectra_together_come_near_the_bound(
    seed, quantizer
):
    random = np.random.default_rng(seed)
    # The town has unequal links, and an interferer at two sites.
    scenario = town(seed, sites=6, bins=8, snr_db=15)
    level_dbm_hz = scenario["signal"].pop("psd_dbm_hz")
    signal_file = write_spectrum("sent.csv", level_dbm_hz + random.uniform(-6, 3, 17))
    scenario["signal"] |= {"bandwidth_hz": 300e3, "duration_s": 0.02, "file": signal_file}
    scenario["noise"]["measured"] = []
    for site in (1, 4):
        noise_file = write_spectrum(f"noise{site}.csv", random.uniform(-174, -162, 17))
        scenario["noise"]["measured"].append({"file": noise_file, "sites": [site]})
    # The target is an aircraft. To take it as on the ground would miss by many times the bound.
    scenario["region"]["height_m"] = 1500
    scenario["obstacles"] = {"shapes": [{"line_m": [[3300, -300], [3300, 300]]}], "height_m": 2000}
    scenario["channel"]["sync_error_ns"] = 20
    scenario["fronthaul"]["quantizer"] = quantizer

    design = solve(scenario, "even")
    result = simulate(design, trials=50, baselines=(), workers=1)
    assert not SearchSpace(design.problem.layout).is_unobstructed(result.targets_m).all()
    assert 0.8 < result.rmse_m / result.bound_m < 1.3  # 50 trials are good to 8%.
    assert_within_capacity(result)
