"""Simulations and forecasts under multipath and blocked links."""

import math
from pathlib import Path

import numpy as np
import pytest

from cranpos import evaluate, load_scenario, simulate, solve
from support import CAPACITY, room


@pytest.mark.slow
def test_a_thin_link_is_as_good_as_uncompressed_samples_and_as_forecast():
    design = solve(load_scenario("indoor-office", {CAPACITY: 0.03}), "global")
    result = simulate(design, trials=60, baselines=["none", "two-step"], workers=1)
    error_m = result.percentiles_m["80"]
    for baseline in result.baselines.values():
        assert error_m < 1.25 * baseline.percentiles_m["80"]
    assert result.baselines["two-step"].percentiles_m["80"] < 1.25 * error_m
    assert 0.5 < error_m / result.predicted_percentiles_m["80"] < 2
    for site in result.sites:
        assert 0.97 * 0.03 < site.mean_bps_hz <= site.measured_bps_hz <= 0.03
    # The targets cover the whole office.
    assert np.ptp(result.targets_m, axis=0) == pytest.approx([120, 50], rel=0.15)


@pytest.mark.slow
def test_with_every_link_clear_the_estimator_is_near_the_bound_that_echoes_set():
    clear_room = room(
        channel__sync_error_ns=0,
        channel__line_of_sight_m=math.inf,
        signal__power_dbm=-20,
        grid__bins=100,
    )
    design = solve(load_scenario(clear_room, {CAPACITY: 0.5}), "global")
    result = simulate(design, at=(14, 9), trials=80, workers=1)
    # The echoes are few, so they are not quite Gaussian.
    assert 0.75 < result.rmse_m / result.bound_m < 1.3


@pytest.mark.slow
def test_the_forecast_counts_blocked_links():
    clear = evaluate(solve(room(channel__line_of_sight_m=math.inf), "even"), positions=2)
    cluttered_design = solve(room(channel__line_of_sight_m=3), "even")
    cluttered = evaluate(cluttered_design, positions=2)
    assert clear.percentiles_m == cluttered.percentiles_m
    expected_median_m = 0.8 * clear.percentiles_m["50"]
    assert clear.predicted_percentiles_m["50"] == pytest.approx(expected_median_m, rel=0.15)

    simulation = simulate(cluttered_design, trials=80, workers=1)
    for percent in ("50", "80"):
        forecast_m = cluttered.predicted_percentiles_m[percent]
        simulated_m = simulation.percentiles_m[percent]
        # Either percentile is good to about 10%, in the forecast and in the simulation.
        assert forecast_m == pytest.approx(simulated_m, rel=0.25)
        # A forecast that took every link as clear would fail that by far.
        assert min(forecast_m, simulated_m) > 2 * clear.predicted_percentiles_m[percent]


def test_a_signal_lost_in_noise_is_not_called_safe():
    assert solve(room(signal__power_dbm=-120), "global").outlier_risk == 1


@pytest.mark.usefixtures("brief_forecast")
def test_the_command_draws_a_map_of_the_errors(cli):
    solve(room(), "even").save("d.json")
    ran = cli("simulate d.json --trials 4 --plot map.png")
    assert ran.code == 0
    assert ran.err == ""
    assert "forecast" in ran.out
    assert Path("map.png").stat().st_size > 10_000


@pytest.mark.slow
def test_coarse_quantizers_put_no_false_path_ahead_of_the_first():
    # The campus has a narrow band and loud links, and most tones get less than one bit.
    design = solve(load_scenario("campus", {"channel.line_of_sight_m": 1e9}), "global")
    result = simulate(design, at=(0, 20), trials=20, workers=1)
    assert result.rmse_m < 2 * result.bound_m
