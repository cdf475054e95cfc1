"""Simulations of a known waveform under line of sight."""

import numpy as np
import pytest

from cranpos import InputError, load_scenario, simulate, solve
from support import CAPACITY, JAMMER, LINE_OF_SIGHT, dotted, paper, ring

OFFICE_POINT = (47, 22)


def office_design(spread=0.0, **changes):
    """Return the design for the bundled office, without its multipath."""
    scenario = load_scenario("indoor-office", LINE_OF_SIGHT | dotted(changes))
    return solve(scenario, "global", spread=spread)


@pytest.mark.slow
def test_at_a_tenth_of_a_bit_the_design_is_near_its_bound_and_beats_white_threefold():
    design = solve(paper(signal__duration_s=0.01), "global")
    result = simulate(design, (0, 0), 400, baselines=["none"], workers=1)
    uncompressed = result.baselines["none"]
    white = simulate(design, (0, 0), 60, baselines=["white"], workers=1).baselines["white"]

    assert 0.95 < result.rmse_m / result.bound_m <= 1.3
    assert white.rmse_m > 3 * result.rmse_m
    assert uncompressed.rmse_m == pytest.approx(uncompressed.bound_m, rel=0.1)
    low_m, high_m = result.rmse_interval_m
    assert low_m < result.rmse_m < high_m < 1.1 * result.rmse_m
    for site in (*result.sites, *white.sites):
        assert 0.09 < site.measured_bps_hz <= 0.1


@pytest.mark.slow
def test_at_one_bit_the_design_is_nearer_still():
    design = solve(paper(1, signal__duration_s=0.004), "global")
    result = simulate(design, (40, -25), 400, workers=1)
    assert 0.93 < result.rmse_m / result.bound_m <= 1.15


@pytest.mark.slow
def test_every_scheme_reaches_its_bound_with_an_unknown_clock_timing_error_and_a_jammer():
    scenario = ring(
        6,
        signal__psd_dbm_hz=-125,
        signal__duration_s=0.003,
        noise__interferers=[JAMMER],
        fronthaul__capacity_bps_hz=4,
        channel__clock="unknown",
        channel__sync_error_ns=2,
        sites__height_m=20,
    )
    design = solve(scenario, "global")
    result = simulate(design, (5, -3), 120, baselines=["none", "bfp", "two-step"], workers=1)
    for scheme in (result, *result.baselines.values()):
        # With 120 trials the error is good to 5%, and real bits cost some more.
        assert scheme.rmse_m == pytest.approx(scheme.bound_m, rel=0.2)


@pytest.mark.slow
@pytest.mark.usefixtures("brief_forecast")
def test_any_number_of_workers_gives_the_same_result():
    design = office_design()
    serial = simulate(design, OFFICE_POINT, 64, seed=3, fading=True, workers=1)
    parallel = simulate(design, OFFICE_POINT, 64, seed=3, fading=True, workers=2)
    assert serial.to_dict() == parallel.to_dict()
    other_seed = simulate(design, OFFICE_POINT, 2, seed=4)
    assert not np.array_equal(other_seed.estimates_m, serial.estimates_m[:2])


@pytest.mark.slow
@pytest.mark.parametrize(("power_dbm", "is_at_risk"), [(-35, False), (-51, True)])
def test_the_predicted_risk_of_outliers_matches_simulation(power_dbm, is_at_risk):
    design = office_design(
        signal__power_dbm=power_dbm, channel__clock="known", channel__sync_error_ns=0
    )
    result = simulate(design, OFFICE_POINT, 150, workers=1)
    assert (result.outlier_risk > 0.01) == is_at_risk
    assert (result.outlier_share > 0.01) == is_at_risk
    # The risk is a union bound, so it is only rough.
    assert result.outlier_share == pytest.approx(result.outlier_risk, rel=0.6, abs=0.01)


def test_spreading_cures_the_outliers_that_echoes_cause():
    plain = simulate(office_design(spread=0), OFFICE_POINT, 30, echoes=3, workers=1)
    spread = simulate(office_design(spread=0.3), OFFICE_POINT, 30, echoes=3, workers=1)
    assert plain.outlier_share > 0.25
    assert spread.outlier_share == 0
    assert spread.bound_m < 1.01 * plain.bound_m


@pytest.mark.parametrize(
    ("changes", "at", "message"),
    [
        ({"signal.duration_s": 1e-5}, (0, 0), "too few for a share"),
        (
            {"signal.duration_s": 2e-4, "signal.psd_dbm_hz": -30, CAPACITY: 0.01},
            (0, 0),
            "narrowest share",
        ),
        ({"signal.duration_s": 3e-4}, (0, 0), "its frame holds 3 bytes"),
        ({"signal.duration_s": 100}, (0, 0), "past the limit"),
        ({}, (101, 0), "outside the region"),
    ],
)
def test_what_cannot_be_simulated_is_refused(changes, at, message):
    with pytest.raises(InputError, match=message):
        simulate(solve(load_scenario("paper", changes), "global"), at, 2)
