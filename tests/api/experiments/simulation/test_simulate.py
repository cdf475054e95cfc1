import numpy as np
import pytest

import cranpos
from cranpos import InputError, simulate, solve
from support import CAPACITY, JAMMER, LINE_OF_SIGHT, dotted, paper, ring

IN_HALL = (47, 22)


def office(spread=0.0, **changes):
    return solve(
        cranpos.load_scenario("indoor-office", LINE_OF_SIGHT | dotted(changes)),
        "global",
        spread=spread,
    )


def test_at_a_tenth_of_a_bit_the_design_is_near_its_bound_and_beats_white_threefold():
    design = solve(paper(signal__duration_s=0.01), "global")
    result = simulate(design, (0, 0), 400, baselines=["none"], workers=1)
    white = simulate(design, (0, 0), 60, baselines=["white"], workers=1).baselines["white"]
    assert 0.95 < result.rmse_m / result.bound_m <= 1.3
    assert white.rmse_m > 3 * result.rmse_m
    assert result.baselines["none"].rmse_m == pytest.approx(
        result.baselines["none"].bound_m, rel=0.1
    )
    assert (
        result.rmse_interval_m[0] < result.rmse_m < result.rmse_interval_m[1] < 1.1 * result.rmse_m
    )
    assert all(0.09 < site.measured_bps_hz <= 0.1 for site in (*result.sites, *white.sites))


def test_at_one_bit_the_design_is_nearer_still():
    result = simulate(
        solve(paper(1, signal__duration_s=0.004), "global"), (40, -25), 400, workers=1
    )
    assert 0.93 < result.rmse_m / result.bound_m <= 1.15


def test_every_scheme_reaches_its_bound_with_an_unknown_clock_timing_error_and_a_jammer():
    more = {
        "channel__clock": "unknown",
        "channel__sync_error_ns": 2,
        "signal__duration_s": 0.003,
        "sites__height_m": 20,
    }
    design = solve(
        ring(
            6,
            signal__psd_dbm_hz=-125,
            noise__interferers=[JAMMER],
            fronthaul__capacity_bps_hz=4,
            **more,
        ),
        "global",
    )
    result = simulate(design, (5, -3), 120, baselines=["none", "bfp", "two-step"], workers=1)
    for one in (result, *result.baselines.values()):
        # 120 trials give 5%, and real bits cost some more.
        assert one.rmse_m == pytest.approx(one.bound_m, rel=0.2)


def test_any_number_of_workers_gives_the_same_result():
    design = office()
    one, two = (
        simulate(design, IN_HALL, 64, seed=3, fading=True, workers=workers) for workers in (1, 2)
    )
    assert one.to_dict() == two.to_dict()
    assert not np.array_equal(simulate(design, IN_HALL, 2, seed=4).estimates_m, one.estimates_m[:2])


@pytest.mark.parametrize(("power", "at_risk"), [(-35, False), (-51, True)])
def test_the_predicted_risk_of_outliers_matches_simulation(power, at_risk):
    design = office(signal__power_dbm=power, channel__clock="known", channel__sync_error_ns=0)
    result = simulate(design, IN_HALL, 150, workers=1)
    assert (result.outlier_risk > 0.01) == (result.outlier_share > 0.01) == at_risk
    # It is a union bound.
    assert result.outlier_share == pytest.approx(result.outlier_risk, rel=0.6, abs=0.01)


def test_spreading_cures_the_outliers_that_echoes_cause():
    bare, widened = (
        simulate(office(spread), IN_HALL, 30, echoes=3, workers=1) for spread in (0, 0.3)
    )
    assert bare.outlier_share > 0.25
    assert widened.outlier_share == 0
    assert widened.bound_m < 1.01 * bare.bound_m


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
        simulate(solve(cranpos.load_scenario("paper", changes), "global"), at, 2)
