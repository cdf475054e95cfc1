"""The whole chain, its forecast and its warnings, for an unknown waveform."""

from pathlib import Path

import numpy as np
import pytest

from cranpos import InputError, load_scenario, simulate, solve
from cranpos.dsp.estimators.space import Space
from cranpos.experiments.channels.model import Drawn
from cranpos.experiments.simulation import unknown_waveform_risks as joint_risks
from cranpos.experiments.simulation.chain import Setup
from cranpos.experiments.simulation.forecast import _trial
from cranpos.experiments.simulation.pooled_pairs import PooledPairs, _white
from cranpos.experiments.simulation.risks import risks
from networks import network
from support import ring
from unknown_search import town


def brief(seed, snr_db, duration_s=0.01, **changes):
    scenario = town(seed, sites=5, bins=8, snr_db=snr_db)
    scenario["signal"] |= {"bandwidth_hz": 300e3, "duration_s": duration_s}
    scenario["fronthaul"]["capacity_bps_hz"] = [0.4, 0.6, 0.3, 0.9, 0.4]
    return load_scenario(
        scenario, {key.replace("__", "."): value for key, value in changes.items()}
    )


@pytest.mark.parametrize(("seed", "snr_db"), [(1, 0), (4, 30)])
def test_above_the_threshold_real_bytes_come_near_the_bound(seed, snr_db):
    design = solve(brief(seed, snr_db))
    result = simulate(design, trials=60, baselines=(), workers=1)
    assert not list(joint_risks.out_of_reach(design))
    assert 0.85 < result.rmse_m / result.bound_m < 1.3  # 60 trials are good to 7%.
    assert result.outlier_share <= 0.02 and result.outlier_risk < 0.01
    assert all(site.measured_bps_hz <= site.capacity_bps_hz * (1 + 1e-12) for site in result.sites)


def test_todays_practices_are_the_default_baselines_and_uncompressed_samples_reach_their_bound():
    design = solve(brief(4, 10, 0.03), "even")
    assert list(simulate(design, trials=1, workers=1).baselines) == ["burst", "slice"]
    found = simulate(design, trials=40, baselines=["burst", "slice", "none"], workers=1).baselines
    assert found["none"].rmse_m == pytest.approx(found["none"].bound_m, rel=0.2)
    for one in (found["burst"], found["slice"]):
        assert 0.8 < one.rmse_m / one.bound_m < 1.5
        assert all(site.measured_bps_hz <= site.capacity_bps_hz * (1 + 1e-12) for site in one.sites)


@pytest.mark.parametrize(
    ("known", "name"), [(False, "two-step"), (False, "bfp"), (True, "burst"), (True, "slice")]
)
def test_a_baseline_that_makes_no_sense_is_refused_by_name(known, name):
    with pytest.raises(InputError, match=f"{name} baseline"):
        simulate(solve(ring(4) if known else brief(4, 10), "even"), baselines=[name])


def test_below_the_threshold_there_is_a_warning_and_there_are_outliers():
    design = solve(brief(1, -12), "even")
    assert any("threshold of 13 dB" in risk for risk in risks(design))
    assert design.outlier_risk > 0.05
    assert simulate(design, trials=30, baselines=(), workers=1).outlier_share > 0.05


def test_frames_that_are_mostly_header_get_a_warning():
    (risk,) = joint_risks.out_of_reach(solve(brief(4, 30, fronthaul__capacity_bps_hz=0.03), "even"))
    assert "headers" in risk


def test_a_few_blocks_have_the_mean_and_variance_of_many():
    factor = _white(np.random.default_rng(0), 3, 50.0, 20_000)
    covariance = np.einsum("ibt,jbt->ijt", factor, factor.conj()) / 3
    assert covariance.mean(axis=2) == pytest.approx(np.eye(3), abs=0.005)
    assert covariance.var(axis=2) == pytest.approx(np.full((3, 3), 1 / 50), rel=0.05)


def test_a_quick_trial_of_a_long_signal_draws_few_tones_and_meets_the_bound():
    design = solve(brief(4, -15, 20.0), "even")
    chain = PooledPairs(Setup(design, Drawn(design.problem.links.environment), ("none",)))
    design_chain = PooledPairs(Setup(design, Drawn(design.problem.links.environment)))
    errors, bounds = np.transpose(
        [_trial(design_chain, design_chain.scene(number)) for number in range(50)]
    )
    assert min(chain.looks, design_chain.looks) > 100
    assert 0.85 < np.sqrt(np.mean((errors / bounds) ** 2)) < 1.4


def test_a_wall_and_an_environment_are_simulated_and_the_warning_says_what_the_bound_leaves_out():
    wall = {"shapes": [{"line_m": [[-2500, 500], [500, 2500]]}], "height_m": 80}
    design = solve(brief(4, 20, obstacles=wall, channel__environment="rural"), "even")
    result = simulate(design, trials=30, baselines=(), workers=1)
    assert result.bound_m < result.percentiles_m["80"] < 100  # The main lobe is a kilometre wide.
    (risk,) = joint_risks.multipath(design)
    assert "ignore the environment's multipath" in risk


def test_the_summary_says_what_counts_the_environment(cli):
    assert (
        "only the errors to expect count its multipath"
        in cli(
            "solve monitoring --method even --set grid.bins=4 --set channel.environment=rural"
        ).out
    )


def test_a_strong_signal_does_not_make_clear_links_look_blocked():
    # Four sites in a hall of 20 by 16 m. To drop a clear link leaves three, and then a fix can miss by 10 m.
    design = solve(network(7, 1, known=False)[1], "even")
    chain = PooledPairs(Setup(design, Drawn(design.problem.links.environment)))
    assert np.mean([chain.error(chain.scene(number)) > 2 for number in range(60)]) < 0.08


def trace(name, levels_dbm_hz):
    offsets_hz = np.linspace(-160e3, 160e3, len(levels_dbm_hz))
    rows = (f"{offset},{level}" for offset, level in zip(offsets_hz, levels_dbm_hz, strict=True))
    Path(name).write_text("\n".join(["frequency_hz,psd_dbm_hz", *rows]))
    return name


@pytest.mark.parametrize(("seed", "quantizer"), [(2, "fixed"), (3, "adaptive")])
def test_heights_timing_error_a_wall_and_measured_spectra_together_come_near_the_bound(
    seed, quantizer
):
    random = np.random.default_rng(seed)
    # It has unequal links, and an interferer at two sites.
    scenario = town(seed, sites=6, bins=8, snr_db=15)
    level = scenario["signal"].pop("psd_dbm_hz")
    scenario["signal"] |= {
        "bandwidth_hz": 300e3,
        "duration_s": 0.02,
        "file": trace("sent.csv", level + random.uniform(-6, 3, 17)),
    }
    scenario["noise"]["measured"] = [
        {"file": trace(f"noise{site}.csv", random.uniform(-174, -162, 17)), "sites": [site]}
        for site in (1, 4)
    ]
    # An aircraft. To take it as on the ground would miss by many bounds.
    scenario["region"]["height_m"] = 1500
    scenario["obstacles"] = {"shapes": [{"line_m": [[3300, -300], [3300, 300]]}], "height_m": 2000}
    scenario["channel"]["sync_error_ns"] = 20
    scenario["fronthaul"]["quantizer"] = quantizer
    design = solve(scenario, "even")
    result = simulate(design, trials=50, baselines=(), workers=1)
    assert not Space(design.problem.layout).sees(result.targets_m).all()
    assert 0.8 < result.rmse_m / result.bound_m < 1.3  # 50 trials are good to 8%.
    assert all(site.measured_bps_hz <= site.capacity_bps_hz * (1 + 1e-12) for site in result.sites)
