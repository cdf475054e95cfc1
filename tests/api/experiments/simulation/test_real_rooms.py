import math
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import load_scenario, simulate, solve
from support import room


def test_a_thin_link_is_as_good_as_uncompressed_samples_and_as_forecast(whole_forecast):
    design = solve(
        cranpos.load_scenario("indoor-office", {"fronthaul.capacity_bps_hz": 0.03}), "global"
    )
    result = simulate(design, trials=60, baselines=["none", "two-step"], workers=1)
    ours = result.percentiles_m["80"]
    assert all(ours < 1.25 * other.percentiles_m["80"] for other in result.baselines.values())
    assert result.baselines["two-step"].percentiles_m["80"] < 1.25 * ours
    assert 0.5 < ours / result.predicted_percentiles_m["80"] < 2
    assert all(
        0.97 * 0.03 < site.mean_bps_hz <= site.measured_bps_hz <= 0.03 for site in result.sites
    )
    assert np.ptp(result.targets_m, axis=0) == pytest.approx([120, 50], rel=0.15)


def test_with_every_link_clear_the_estimator_is_near_the_bound_that_echoes_set():
    clear = room(
        channel__sync_error_ns=0,
        channel__line_of_sight_m=math.inf,
        signal__power_dbm=-20,
        **{"grid__bins": 100},
    )
    result = simulate(
        solve(cranpos.load_scenario(clear, {"fronthaul.capacity_bps_hz": 0.5}), "global"),
        (14, 9),
        80,
        workers=1,
    )
    # The echoes are few, so they are not quite Gaussian.
    assert 0.75 < result.rmse_m / result.bound_m < 1.3


def test_the_forecast_counts_blocked_links(whole_forecast):
    designs = [solve(room(channel__line_of_sight_m=length), "even") for length in (math.inf, 3)]
    clear, cluttered = (cranpos.evaluate(design, positions=2) for design in designs)
    assert clear.percentiles_m == cluttered.percentiles_m
    assert clear.predicted_percentiles_m["50"] == pytest.approx(
        0.8 * clear.percentiles_m["50"], rel=0.15
    )
    simulated = simulate(designs[1], trials=80, workers=1).percentiles_m
    for share in ("50", "80"):
        # Either percentile is good to about 10%, in the forecast and in the simulation.
        assert cluttered.predicted_percentiles_m[share] == pytest.approx(simulated[share], rel=0.25)
        # So a forecast that took every link as clear would fail that by far.
        assert (
            min(cluttered.predicted_percentiles_m[share], simulated[share])
            > 2 * clear.predicted_percentiles_m[share]
        )


def test_a_signal_lost_in_noise_is_not_called_safe():
    assert solve(room(signal__power_dbm=-120), "global").outlier_risk == 1


def test_the_command_draws_a_map_of_the_errors(cli):
    solve(room(), "even").save("d.json")
    ran = cli("simulate d.json --trials 4 --plot map.png")
    assert (ran.code, ran.err, "forecast" in ran.out, Path("map.png").stat().st_size > 10_000) == (
        0,
        "",
        True,
        True,
    )


def test_coarse_quantizers_put_no_false_path_ahead_of_the_first():
    # A narrow band and loud links, where most tones get under a bit.
    design = solve(load_scenario("campus", {"channel.line_of_sight_m": 1e9}), "global")
    found = simulate(design, at=(0, 20), trials=20, workers=1)
    assert found.rmse_m < 2 * found.bound_m
