import math

import numpy as np
import pyomo.environ as pyo
import pytest

import cranpos
from cranpos import InputError, build_model, plan, solve
from cranpos.scenario.environments import PRESETS
from support import dense_information, error_at, random_scenario, room

pytestmark = pytest.mark.filterwarnings("ignore:.*the fading average")
IN_STEP = {"channel__sync_error_ns": 0, "fronthaul__capacity_bps_hz": 0.3}


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive"])
def test_the_bound_follows_from_the_design_file_by_the_manuals_formulas(quantizer):
    design = solve(
        room(fronthaul__quantizer=quantizer, channel__clock="known", **IN_STEP), "global"
    )
    point, signal, noise, matrix = (
        np.array([9.0, 7.0, 1.0]),
        10**2.3 / 1e8,
        10**-16.9,
        np.zeros((2, 2)),
    )
    share = 1 / (1 + 10**0.7)
    spread_s = 20e-9 / (share * (2 - share)) ** 0.5  # From the office's rms delay spread.
    for site in design.sites:
        x, y, _ = site.position_m
        nearest = np.linalg.norm([x - np.clip(x, 2, 38), y - np.clip(y, 2, 23), 2])
        distance = np.linalg.norm(point - site.position_m)
        gain, peak = 10**-4.32814 * np.array([distance, nearest]) ** -1.73
        added = 10 ** (site.quantization_noise_dbm_hz / 10)
        added *= (gain * signal + noise) / (peak * signal + noise) if quantizer == "adaptive" else 1
        energy = gain / (1 + 10**-0.7) * 14300 / 40 * site.share * signal / (noise + added)
        direction = (point - site.position_m)[:2] / distance
        matrix += dense_information(design.frequency_hz, energy, 10**-0.7, spread_s) * np.outer(
            direction, direction
        )
    assert error_at(design, point[:2]) == pytest.approx(
        [np.linalg.inv(matrix).trace() ** 0.5], rel=1e-3
    )


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 13, 15, 17, 22])
def test_every_method_beats_even_and_none_passes_the_floor(seed):
    place = {"channel.environment": ["office", "factory", "street"][seed % 3]}
    place["fronthaul.quantizer"] = ["adaptive", "fixed"][seed // 3 % 2]
    scenario = cranpos.load_scenario(random_scenario(seed), place)
    even, best, default = (solve(scenario, method) for method in ("even", "global", "dc"))
    # And not the even design, in their place.
    assert (best.method, default.method) == ("global", "dc")
    assert max(best.worst_case_m, default.worst_case_m) < even.worst_case_m
    assert max(best.gap, default.gap) <= 0.05
    assert default.worst_case_m / (1 + default.gap) <= best.worst_case_m
    assert default.rates == pytest.approx(default.problem.capacity, rel=1e-9)
    layout = best.problem.layout
    assert (
        max(error_at(best, *layout.sample(2000, np.random.default_rng(seed)))) <= best.worst_case_m
    )


@pytest.mark.parametrize("method", ["even", "global", "dc", "direct"])
def test_a_design_holds_whole_tones_and_survives_its_file(method):
    design = solve(room(grid__bins=50), method)
    assert design.share * 286 == pytest.approx(np.round(design.share * 286))
    design.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == design.to_dict()


def test_a_jammed_band_is_where_the_optimum_gains_most():
    jammer = [{"offset_hz": 2e7, "bandwidth_hz": 5e7, "psd_dbm_hz": -100}]
    clean, jammed = (room(noise__interferers=found, **IN_STEP) for found in ([], jammer))
    gains = [
        solve(s, "even").worst_case_m / solve(s, "global").worst_case_m for s in (clean, jammed)
    ]
    assert 1 <= gains[0] < 1.03 < gains[1]


def test_a_price_matches_a_finite_difference():
    design = solve(room(**IN_STEP), "global")
    site = int(np.argmax([site.shadow_price_m_per_bps_hz for site in design.sites]))
    steps = (0.3 + sign * 0.05 * (np.arange(6) == site) for sign in (-1, 1))
    nearby = (
        solve(room(**IN_STEP | {"fronthaul__capacity_bps_hz": capacity}), "global")
        for capacity in steps
    )
    less, more = (error_at(other, design.worst_point_m)[0] for other in nearby)
    # Whole tones.
    assert design.sites[site].shadow_price_m_per_bps_hz == pytest.approx(
        (less - more) / 0.1, rel=0.15
    )


@pytest.mark.parametrize("method", ["dc", "direct"])
def test_a_users_constraints_hold_under_echoes(method):
    model = build_model(room(grid__bins=20, **IN_STEP))
    model.notch = pyo.Constraint(model.sites, range(4), rule=lambda m, j, k: m.share[j, k] == 0)
    model.off = pyo.Constraint(expr=model.rate[5] <= 0)
    design = solve(model, method)
    assert not design.share[:, :4].any() and not design.share[5].any()
    assert design.status == "optimal"


def test_a_limit_on_the_error_at_a_point_holds_for_the_true_bound():
    model = build_model(room(grid__bins=20, **IN_STEP))
    model.objective.deactivate()
    model.thrift = pyo.Objective(expr=sum(model.rate.values()))
    limit = 1.2 * pyo.value(model.squared_error_at(20, 12)) ** 0.5
    model.enough = pyo.Constraint(expr=model.squared_error_at(20, 12) <= limit**2)
    assert 0.99 * limit < error_at(solve(model), (20, 12))[0] <= limit * (1 + 1e-4)


def test_a_plan_counts_echoes_and_its_links_work():
    design = plan(room(), target_m=0.6)
    assert design.worst_case_m <= 0.6
    assert design.plan.floor_cost <= design.plan.cost
    assert all(
        site.capacity_bps_hz == 0 or site.capacity_bps_hz * 14300 >= 8 * 24 for site in design.sites
    )
    assert cranpos.simulate(design, trials=3, workers=1).trials == 3
    with pytest.raises(InputError, match="too small"):
        plan(room(), budget_bps_hz=0.001)


def test_the_environments_figures_can_be_overruled_and_must_be_whole():
    scenario = room(channel__line_of_sight_m=math.inf, channel__k_factor_db=20)
    solve(scenario, "even").save("d.json")
    assert cranpos.load_design("d.json").problem.links.environment[:3] == (
        20,
        PRESETS["office"].delay_spread_ns,
        math.inf,
    )
    with pytest.raises(InputError, match="both k_factor_db and delay_spread_ns"):
        room(channel__environment=None, channel__k_factor_db=7)
