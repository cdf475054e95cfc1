"""The quick simulator for a known waveform, and the forecast that it makes."""

import itertools
import math

import numpy as np
import pytest

from cranpos import evaluate, load_scenario, simulate, solve
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.experiments.simulation import forecast as forecasting
from cranpos.experiments.simulation import waveforms
from cranpos.experiments.simulation.forecast import forecast, rescale_to_all_sites
from cranpos.experiments.simulation.full_simulator import FullSimulator
from cranpos.experiments.simulation.quick_known_waveform import KnownWaveformQuickSimulator
from cranpos.experiments.simulation.quick_simulator import QuickSimulator
from cranpos.experiments.simulation.trial import SimulatorInput
from support import LINE_OF_SIGHT, dotted, paper, room

GOOD_FIX_M = 1.0
OUTLIER_M = 100.0


def office(**changes):
    return load_scenario("indoor-office", dotted(changes))


def setup_of(design):
    return SimulatorInput(design=design, channels=RandomChannels(design.problem.links.environment))


def snr_through_codec(simulator, site, link, random):
    """Return the SNR, summed over the tones, that is left after a site's real codec."""
    band = simulator.band
    response = link.response(band, simulator.response_scale[site], 0)
    noiseless = response * simulator.known_signal
    samples = waveforms.received_samples(
        band, simulator.known_signal, np.ones(band.bins), response, random
    )
    codec = simulator.schemes[0].codecs[site]
    decoded = codec.decode(codec.encode(samples))
    signal = noiseless[decoded.tones]
    return np.sum(np.abs(signal) ** 2) / np.mean(np.abs(decoded.values - signal) ** 2)


def snr_of_pools(simulator, site, link, random):
    """Return the SNR, summed over the pools, that the quick simulator gives to a site."""
    response = link.response(simulator.band, 1, 0)
    decoded = simulator.decode_site(site, response, random)
    snr = np.abs(response) ** 2 * simulator.band.per_tone(simulator.site_noise(site).snr)
    return np.sum(snr[decoded.tones] / decoded.noise)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("indoor-office", {"fronthaul.quantizer": "fixed", "signal.power_dbm": -20}),
        ("indoor-office", {"fronthaul.quantizer": "adaptive", "signal.power_dbm": -20}),
        ("factory-oran", {}),
    ],
    ids=["fixed", "adaptive", "bfp"],
)
def test_pooled_tones_keep_the_signal_to_noise_ratio_that_real_bytes_do(name, changes):
    setup = setup_of(solve(load_scenario(name, changes), "even"))
    full = FullSimulator(setup)
    quick = KnownWaveformQuickSimulator(setup)
    random = np.random.default_rng(0)

    ratios = []
    for site, link in enumerate(quick.draw_scene(0).links):
        real_snr = snr_through_codec(full, site, link, random)
        ratios.append(snr_of_pools(quick, site, link, random) / real_snr)
    # The tolerance is 1 dB, which moves an error by 12%.
    assert np.median(ratios) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_without_outliers_the_forecast_is_a_gaussian_error_of_the_bounds_size():
    design = solve(paper(bins=10), "global")
    result = forecast(design, RandomChannels(design.problem.links.environment, point=(0.0, 0.0)))
    bound_m = evaluate(design, (0, 0), positions=1).points[0].error_m
    # The length of a circular Gaussian error has a Rayleigh distribution.
    rayleigh_90th_percentile_m = bound_m * math.log(10) ** 0.5
    assert result.percentiles_m["90"] == pytest.approx(rayleigh_90th_percentile_m, rel=0.2)
    assert result.note is None
    assert result.outlier_share == 0


@pytest.mark.slow
def test_the_forecast_counts_outliers(monkeypatch):
    # With fewer trials, a handful of outliers would set the percentile.
    monkeypatch.setattr(forecasting, "_MAX_TRIALS", 120)
    weak_signal = office(signal__power_dbm=-45, fronthaul__quantizer="fixed")
    design = solve(load_scenario(weak_signal, LINE_OF_SIGHT), "global")
    result = simulate(design, trials=120, workers=1)
    assert result.outlier_share > 0.15
    assert 1 / 1.5 < result.percentiles_m["90"] / result.predicted_percentiles_m["90"] < 1.5


@pytest.mark.slow
def test_sites_beyond_those_of_a_trial_count(monkeypatch):
    design = solve(paper(bins=10), "global")
    with_all_sites_m = forecast(design).percentiles_m["80"]
    monkeypatch.setattr("cranpos.experiments.simulation.quick_simulator._MAX_SITES", 5)
    forecasting._cached_forecast.cache_clear()
    assert forecast(design).percentiles_m["80"] == pytest.approx(with_all_sites_m, rel=0.25)


def test_sites_that_are_left_out_improve_a_good_fix_but_no_outlier():
    assert rescale_to_all_sites(3.0, subset_bound_m=2.0, full_bound_m=1.0) == 1.5
    assert rescale_to_all_sites(30.0, subset_bound_m=2.0, full_bound_m=1.0) == 30.0
    assert rescale_to_all_sites(3.0, subset_bound_m=math.inf, full_bound_m=1.0) == 3.0


@pytest.mark.parametrize(("outliers_in_ten", "has_figure"), [(0, True), (1, False), (4, True)])
def test_no_figure_is_given_for_a_percentile_between_good_fixes_and_outliers(
    outliers_in_ten, has_figure, cli, monkeypatch
):
    errors_m = itertools.cycle(np.where(np.arange(10) < outliers_in_ten, OUTLIER_M, GOOD_FIX_M))
    monkeypatch.setattr(QuickSimulator, "position_error_m", lambda self, scene: next(errors_m))
    monkeypatch.setattr("cranpos.experiments.simulation.risks.advise", lambda design, original: "")
    first_line = cli("solve paper --method global --set grid.bins=4").out.splitlines()[0]
    assert first_line.startswith("Errors to expect")
    assert ("within" in first_line) == has_figure
    assert ("cannot be forecast" in first_line) != has_figure


@pytest.mark.parametrize(
    ("early_outliers", "trials", "tail_m"), [(0, 60, GOOD_FIX_M), (2, 200, OUTLIER_M)]
)
def test_trials_end_early_only_where_outliers_are_rare(early_outliers, trials, tail_m, monkeypatch):
    # After the first 60 trials, every third one is an outlier.
    is_outlier = np.concatenate([np.arange(60) < early_outliers, np.arange(140) % 3 == 0])
    errors_m = np.where(is_outlier, OUTLIER_M, GOOD_FIX_M)
    monkeypatch.setattr(forecasting, "run_trial", lambda simulator, number: (errors_m[number], 1.0))
    simulator = KnownWaveformQuickSimulator(setup_of(solve(paper(bins=4), "global")))
    result = forecasting.run_until_settled(simulator, max_trials=200)
    assert len(result.errors_m) == trials
    assert result.percentiles_m["90"] == pytest.approx(tail_m, rel=0.01)


def test_a_result_computes_its_forecast_only_when_it_is_read(monkeypatch):
    setups = []

    def recording_simulator(setup):
        setups.append(setup)
        return KnownWaveformQuickSimulator(setup)

    monkeypatch.setattr(forecasting, "make_quick_simulator", recording_simulator)
    monkeypatch.setattr(forecasting, "_MAX_TRIALS", 4)
    forecasting._cached_forecast.cache_clear()
    result = simulate(solve(room(), "even"), trials=1, workers=1)
    assert not setups
    assert list(result.to_dict()["predicted_percentiles_m"]) == ["50", "80", "90"]
    assert len(setups) == 1


def test_ctrl_c_keeps_the_trials_that_are_done(monkeypatch):
    design = solve(room(), "even")
    run = FullSimulator.run

    def run_until_fourth_trial(simulator, numbers):
        if numbers.start == 3:
            raise KeyboardInterrupt
        return run(simulator, numbers)

    monkeypatch.setattr(FullSimulator, "run", run_until_fourth_trial)
    with pytest.raises(KeyboardInterrupt, match="the 3 trials that were done, out of 50") as caught:
        simulate(design, trials=50, workers=1)
    partial = caught.value.kept
    complete = simulate(design, trials=3, workers=1)
    assert partial.trials == 3
    assert partial.interrupted
    assert not complete.interrupted
    assert partial.rmse_m == complete.rmse_m
    assert partial.sites == complete.sites
