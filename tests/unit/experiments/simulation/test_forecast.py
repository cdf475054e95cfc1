import math

import numpy as np
import pytest

import cranpos
from cranpos import load_scenario, simulate, solve
from cranpos.experiments.channels.model import Drawn
from cranpos.experiments.simulation import forecast as forecasting
from cranpos.experiments.simulation import waveforms
from cranpos.experiments.simulation.chain import Chain, Setup
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.pooled import PooledChain
from support import LINE_OF_SIGHT, paper, room


def office(**changes):
    return load_scenario(
        "indoor-office", {key.replace("__", "."): value for key, value in changes.items()}
    )


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive", "bfp"])
def test_pooled_tones_keep_the_signal_to_noise_ratio_that_real_bytes_do(quantizer):
    scenario = (
        "factory-oran"
        if quantizer == "bfp"
        else office(fronthaul__quantizer=quantizer, signal__power_dbm=-20)
    )
    design = solve(scenario, "even")
    setup = Setup(design, Drawn(design.problem.links.environment))
    real, pooled, random, ratios = Chain(setup), PooledChain(setup), np.random.default_rng(0), []
    for site, link in enumerate(pooled.scene(0).links):
        response, codec = link.response(real.band, real.scale[site], 0), real.codecs[0][site]
        clean = response * real.sent
        samples = waveforms.received(
            real.band, real.sent, np.ones(real.band.bins), response, random
        )
        tones, values, *_ = codec.decode(codec.encode(samples))
        measured = np.sum(np.abs(clean[tones]) ** 2) / np.mean(np.abs(values - clean[tones]) ** 2)
        response, own = link.response(pooled.band, 1, 0), pooled.site(site)
        pools, _, noise, *_ = own.decoded(response, random)
        ratios.append(
            np.sum(np.abs(response[pools]) ** 2 * pooled.band.per_tone(own.snr)[pools] / noise)
            / measured
        )
    assert np.median(ratios) == pytest.approx(1, abs=0.25)  # 1 dB, which moves an error by 12%.


def test_without_outliers_the_forecast_is_a_gaussian_error_of_the_bounds_size(whole_forecast):
    design = solve(paper(bins=10), "global")
    found = forecast(design, Drawn(design.problem.links.environment, (0.0, 0.0)))
    bound = cranpos.evaluate(design, (0, 0), positions=1).points[0].error_m
    # Rayleigh's.
    assert found.percentiles_m["90"] == pytest.approx(bound * math.log(10) ** 0.5, rel=0.2)
    assert (found.note, found.outlier_share) == (None, 0)


def test_the_forecast_counts_outliers(whole_forecast, monkeypatch):
    # With fewer, a handful of outliers set the percentile.
    monkeypatch.setattr(forecasting, "_MOST_TRIALS", 120)
    design = solve(
        load_scenario(office(signal__power_dbm=-45, fronthaul__quantizer="fixed"), LINE_OF_SIGHT),
        "global",
    )
    found = simulate(design, trials=120, workers=1)
    assert found.outlier_share > 0.15
    assert 1 / 1.5 < found.percentiles_m["90"] / found.predicted_percentiles_m["90"] < 1.5


def test_sites_beyond_those_of_a_trial_count(monkeypatch, whole_forecast):
    design = solve(paper(bins=10), "global")
    whole = forecast(design).percentiles_m["80"]
    monkeypatch.setattr("cranpos.experiments.simulation.pooled._MOST_SITES", 5)
    forecasting._forecast.cache_clear()
    assert forecast(design).percentiles_m["80"] == pytest.approx(whole, rel=0.25)


@pytest.mark.parametrize(("wild", "is_forecast"), [(0.0, True), (0.1, False), (0.4, True)])
def test_no_figure_is_given_for_a_percentile_between_good_fixes_and_wild_ones(
    wild, is_forecast, cli, monkeypatch, whole_forecast
):
    errors = iter(np.tile(np.where(np.arange(10) < 10 * wild, 100.0, 1.0), 100))
    monkeypatch.setattr(PooledChain, "error", lambda chain, scene: next(errors))
    monkeypatch.setattr("cranpos.experiments.simulation.risks.advice", lambda design, found: "")
    first = cli("solve paper --method global --set grid.bins=4").out.splitlines()[0]
    assert (first.startswith("Errors to expect"), "within" in first) == (True, is_forecast)
    assert ("cannot be forecast" in first) != is_forecast


@pytest.mark.parametrize(("early_outliers", "trials", "tail_m"), [(0, 60, 1.0), (2, 200, 100.0)])
def test_trials_end_early_only_where_outliers_are_rare(early_outliers, trials, tail_m, monkeypatch):
    errors = np.where(np.r_[np.arange(60) < early_outliers, np.arange(140) % 3 == 0], 100.0, 1.0)
    monkeypatch.setattr(forecasting, "_trial", lambda chain, number: (errors[number], 1.0))
    monkeypatch.setattr(PooledChain, "scene", lambda chain, number: number)
    design = solve(paper(bins=4), "global")
    *_, found = forecasting.forecasts(
        PooledChain(Setup(design, Drawn(design.problem.links.environment))), 200
    )
    assert (len(found.errors_m), found.percentiles_m["90"]) == (
        trials,
        pytest.approx(tail_m, rel=0.01),
    )


def test_what_cannot_be_simulated_is_not_forecast():
    found = cranpos.evaluate(
        solve(paper(bins=10, signal__duration_s=1e-4), "global"), positions=1
    ).to_dict()
    assert (found["predicted_percentiles_m"], "too few" in found["forecast_note"]) == ({}, True)


def test_a_result_works_out_its_forecast_only_when_it_is_read(monkeypatch):
    chains = []
    monkeypatch.setattr(
        forecasting, "pooled_chain", lambda setup: chains.append(setup) or PooledChain(setup)
    )
    forecasting._forecast.cache_clear()
    found = simulate(solve(room(), "even"), trials=1, workers=1)
    assert not chains
    assert list(found.to_dict()["predicted_percentiles_m"]) == ["50", "80", "90"]
    assert len(chains) == 1


def test_ctrl_c_keeps_the_trials_that_are_done(monkeypatch):
    design, run = solve(room(), "even"), Chain.run

    def interrupted(chain, numbers):
        if numbers.start == 3:
            raise KeyboardInterrupt
        return run(chain, numbers)

    monkeypatch.setattr(Chain, "run", interrupted)
    with pytest.raises(KeyboardInterrupt, match="the 3 trials that were done, out of 50") as caught:
        simulate(design, trials=50, workers=1)
    found, whole = caught.value.kept, simulate(design, trials=3, workers=1)
    assert (found.trials, found.interrupted, whole.interrupted) == (3, True, False)
    assert (found.rmse_m, found.sites) == (whole.rmse_m, whole.sites)
