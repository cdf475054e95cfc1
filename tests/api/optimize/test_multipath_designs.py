"""Designs under multipath."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import InputError, build_model, load_design, load_scenario, plan, simulate, solve
from support import (
    capacities_of,
    dense_information,
    error_at,
    random_scenario,
    rates_of,
    room,
    slow,
    slow_except,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*the fading average")

#: The number of tones in one fix of `room`.
TONES = 14300


def synchronized_room(capacity=0.3, **more):
    """Return a room without timing errors, which would hide the effect of the design."""
    return room(channel__sync_error_ns=0, fronthaul__capacity_bps_hz=capacity, **more)


def office_gain(distance_m):
    """Return the path gain of the bundled office."""
    return 10**-4.32814 * distance_m**-1.73


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive"])
def test_the_bound_follows_from_the_design_file_by_the_manuals_formulas(quantizer):
    scenario = synchronized_room(fronthaul__quantizer=quantizer, channel__clock="known")
    design = solve(scenario, "global")
    target_m = np.array([9.0, 7.0, 1.0])
    signal_mw_hz = 10**2.3 / 1e8
    noise_mw_hz = 10**-16.9
    # The office has a K-factor of 7 dB, and an rms delay spread of 20 ns.
    echo_power = 10**-0.7
    echo_fraction = echo_power / (1 + echo_power)
    echo_decay_s = 20e-9 / np.sqrt(echo_fraction * (2 - echo_fraction))

    fisher = np.zeros((2, 2))
    for site in design.sites:
        x, y, _ = site.position_m
        distance_m = np.linalg.norm(target_m - site.position_m)
        gain = office_gain(distance_m)
        quantization_mw_hz = 10 ** (site.quantization_noise_dbm_hz / 10)
        if quantizer == "adaptive":
            nearest_m = np.linalg.norm([x - np.clip(x, 2, 38), y - np.clip(y, 2, 23), 2])
            peak_mw_hz = office_gain(nearest_m) * signal_mw_hz + noise_mw_hz
            quantization_mw_hz *= (gain * signal_mw_hz + noise_mw_hz) / peak_mw_hz
        direct_mw_hz = gain * signal_mw_hz / (1 + echo_power)
        energy = TONES / 40 * site.share * direct_mw_hz / (noise_mw_hz + quantization_mw_hz)
        information = dense_information(design.frequency_hz, energy, echo_power, echo_decay_s)
        direction = (target_m - site.position_m)[:2] / distance_m
        fisher += information * np.outer(direction, direction)

    expected_m = np.linalg.inv(fisher).trace() ** 0.5
    assert error_at(design, target_m[:2]) == pytest.approx([expected_m], rel=1e-3)


def points_in_the_random_scenarios_region(count, seed):
    """Return uniform points in that region, which is a square with one corner cut off."""
    points = np.random.default_rng(seed).uniform(-30, 30, (2 * count, 2))
    x, y = points.T
    return points[y <= 30 - 2 * x / 3][:count]


@pytest.mark.parametrize("seed", slow_except([1, 2, 4, 5, 13, 15, 17, 22], 13))
def test_every_method_beats_even_and_none_passes_the_lower_bound(seed):
    overrides = {
        "channel.environment": ["office", "factory", "street"][seed % 3],
        "fronthaul.quantizer": ["adaptive", "fixed"][seed // 3 % 2],
    }
    scenario = load_scenario(random_scenario(seed), overrides)
    even = solve(scenario, "even")
    designs = {method: solve(scenario, method) for method in ("global", "dc")}
    for method, design in designs.items():
        # `solve` may fall back to the even design at some sites, but it must not at all of them.
        assert design.method == method
        assert design.message is None or design.message.startswith("In whole tones the even")
        assert design.worst_case_m < even.worst_case_m
        assert design.gap <= 0.05

    best = designs["global"]
    by_dc = designs["dc"]
    assert by_dc.worst_case_m / (1 + by_dc.gap) <= best.worst_case_m
    assert rates_of(by_dc) == pytest.approx(capacities_of(by_dc), rel=1e-9)
    points = points_in_the_random_scenarios_region(2000, seed)
    assert max(error_at(best, *points)) <= best.worst_case_m


@pytest.mark.parametrize("method", ["even", "global", slow("dc"), slow("direct")])
def test_a_design_holds_whole_tones_and_survives_its_file(method):
    design = solve(room(grid__bins=50), method)
    tones_sent = design.share * (TONES // 50)
    assert tones_sent == pytest.approx(np.round(tones_sent))
    design.save("design.json")
    assert load_design("design.json").to_dict() == design.to_dict()


def gain_over_even(scenario):
    """Return the even design's error over the optimum's, which must be no fallback to it."""
    best = solve(scenario, "global")
    assert best.method == "global"
    assert best.message is None
    return solve(scenario, "even").worst_case_m / best.worst_case_m


def test_a_jammed_band_is_where_the_optimum_gains_most():
    jammer = {"offset_hz": 2e7, "bandwidth_hz": 5e7, "psd_dbm_hz": -100}
    assert 1 < gain_over_even(synchronized_room(noise__interferers=[])) < 1.03
    assert gain_over_even(synchronized_room(noise__interferers=[jammer])) > 1.03


def test_a_price_matches_a_finite_difference():
    design = solve(synchronized_room(), "global")
    prices = [site.shadow_price_m_per_bps_hz for site in design.sites]
    dearest = int(np.argmax(prices))

    def error_with(capacity):
        capacities = np.full(6, 0.3)
        capacities[dearest] = capacity
        return error_at(solve(synchronized_room(capacities), "global"), design.worst_point_m)[0]

    slope = (error_with(0.25) - error_with(0.35)) / 0.1
    # Rounding to whole tones makes the finite difference rough.
    assert prices[dearest] == pytest.approx(slope, rel=0.15)


@pytest.mark.parametrize("method", ["dc", slow("direct")])
def test_a_users_constraints_hold_under_echoes(method):
    model = build_model(synchronized_room(grid__bins=20))
    model.notch = pyo.Constraint(model.sites, range(4), rule=lambda m, j, k: m.share[j, k] == 0)
    model.off = pyo.Constraint(expr=model.rate[5] <= 0)
    design = solve(model, method)
    assert not design.share[:, :4].any()
    assert not design.share[5].any()
    assert design.status == "optimal"


@pytest.mark.slow
def test_a_limit_on_the_error_at_a_point_holds_for_the_true_bound():
    model = build_model(synchronized_room(grid__bins=20))
    model.objective.deactivate()
    model.total_rate = pyo.Objective(expr=sum(model.rate.values()))
    limit_m = 1.2 * pyo.value(model.squared_error_at(20, 12)) ** 0.5
    model.target = pyo.Constraint(expr=model.squared_error_at(20, 12) <= limit_m**2)
    (error_m,) = error_at(solve(model), (20, 12))
    assert 0.99 * limit_m < error_m <= limit_m * (1 + 1e-4)


def test_a_plan_counts_echoes_and_its_links_work():
    design = plan(room(), target_m=0.6)
    assert design.worst_case_m <= 0.6
    assert design.plan.floor_cost <= design.plan.cost
    bytes_a_fix = capacities_of(design) * TONES / 8
    assert (bytes_a_fix[bytes_a_fix != 0] >= 24).all()
    assert simulate(design, trials=3, workers=1).trials == 3
    with pytest.raises(InputError, match="too small"):
        plan(room(), budget_bps_hz=0.001)
