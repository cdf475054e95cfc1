"""From recordings to a scenario, and on through the bytes to a fix."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import CranposWarning, InputError
from cranpos.design.problem import Problem
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.unknown_waveform_risks import bent_phase
from invent_recordings import Scene, write
from locating_trials import judged

TOWN = Scene(
    sites=Scene.sites[:4],
    sample_rate_hz=50e3,
    bandwidth_hz=30e3,
    duration_s=1,
    snr_db=(3, 15, 8, 22),
)
SURE = 1.6  # Of the 95% ellipse, which then holds all but 1 fix in 2,000.


def encoded(design, paths, **options):
    files = [Path(f"{number}.cranpos") for number in range(len(paths))]
    for path, out in zip(paths, files, strict=True):
        cranpos.encode(design, path, out, **options)
    return files


def test_the_scenario_has_each_sites_snr_where_the_signal_is_and_its_file_says_the_same():
    scenario = cranpos.survey("sites.csv", write(replace(TOWN, offset_hz=5e3), "."), "s.toml")
    links = Problem(scenario).links
    inside, outside = (
        np.abs(links.frequency_hz - 5e3) < 13e3,
        np.abs(links.frequency_hz - 5e3) > 17e3,
    )
    assert np.mean(10 * np.log10(links.snr[:, inside]), axis=1) == pytest.approx(TOWN.snr_db, abs=1)
    assert not links.signal[outside].any()
    signal = scenario.signal
    assert (signal.known, signal.bandwidth_hz, signal.duration_s, signal.center_frequency_hz) == (
        False,
        50e3,
        1,
        433.92e6,
    )
    assert cranpos.load_scenario("s.toml") == scenario


def test_the_whole_chain_meets_its_bound_with_raw_and_encoded_files_mixed():
    scene = replace(
        TOWN, frequency_offset_hz=(0, 400, -90, 33), start_s=(0, 0.01, 0.02, 0), spike=1.0
    )
    design = cranpos.solve(cranpos.survey("sites.csv", write(scene, "."), capacity_bps_hz=0.2))
    assert not design.share[:, design.problem.links.signal == 0].any() and design.gap < 0.5
    # On another day each oscillator has drifted by a few tones.
    paths = write(scene := replace(scene, seed=1, frequency_offset_hz=(12, 390, -85, 21)), ".")
    with warnings.catch_warnings(action="ignore", category=CranposWarning):
        files, bound = (
            encoded(design, paths),
            cranpos.evaluate(design, scene.transmitter).points[0].error_m,
        )
    assert max(path.stat().st_size for path in files) <= 0.2 * 50e3 / 8
    coded, mixed = cranpos.locate(design, files), cranpos.locate(design, [*files[:2], *paths[2:]])
    assert max(judged(scene, coded)[1], judged(scene, mixed)[1]) < SURE
    assert np.hypot(*mixed.ellipse[:2]) < np.hypot(*coded.ellipse[:2]) < 1.5 * 2.448 * bound
    files[1].write_bytes(files[1].read_bytes()[:700])
    with pytest.warns(CranposWarning, match="'Station'.*cut"):
        assert judged(scene, cranpos.locate(design, files))[1] < SURE
    with pytest.raises(InputError, match="design"):
        cranpos.locate("sites.csv", files)


def test_a_narrow_signal_off_the_centre_gets_a_narrower_band_also_without_headers():
    scene = replace(TOWN, sample_rate_hz=400e3, bandwidth_hz=6e3, offset_hz=-110e3, duration_s=0.5)
    paths, rate = write(scene, ".", "cs16"), {"sample_rate_hz": 400e3}
    scenario = cranpos.survey("sites.csv", paths, **rate)
    assert scenario.signal.bandwidth_hz < 400e3
    assert scenario.signal.bandwidth_hz * scenario.fronthaul.capacity_bps_hz == pytest.approx(
        0.05 * 400e3
    )
    design = cranpos.solve(scenario, "even")
    with warnings.catch_warnings(action="ignore", category=CranposWarning):
        assert judged(scene, cranpos.locate(design, encoded(design, paths, **rate)))[1] < SURE


def test_a_bent_phase_goes_into_the_scenario_and_from_there_into_a_warning_and_the_ellipse():
    scene, rate = (
        replace(TOWN, sites=TOWN.sites[:3], snr_db=20, duration_s=0.4),
        {"sample_rate_hz": 50e3},
    )
    for site, path in enumerate(paths := write(scene, ".", "cf32")):
        bend = np.polyval(
            [0.2 * (site - 1), 0.1 * site, 0, 0], (np.fft.fftfreq(20_000) * 50 / 15).clip(-1, 1)
        )
        np.fft.ifft(np.fft.fft(scene.samples(site)) * np.exp(1j * bend)).astype(
            np.complex64
        ).tofile(path)
    design = cranpos.solve(cranpos.survey("sites.csv", paths, capacity_bps_hz=0.2, **rate), "even")
    assert "recordings.range_error_m" in next(bent_phase(design))
    assert forecast(design).percentiles_m["50"] > 3 * design.worst_case_m
    with warnings.catch_warnings(action="ignore", category=CranposWarning):
        fix = cranpos.locate(design, encoded(design, paths, **rate))
    assert min(site.error_m for site in fix.sites) >= design.scenario.recordings.range_error_m > 100


def test_a_site_that_hears_only_noise_gets_no_capacity():
    with pytest.warns(CranposWarning, match="'Airfield' hears only noise"):
        scenario = cranpos.survey(
            "sites.csv", write(replace(TOWN, snr_db={2: -np.inf}, duration_s=0.2), ".")
        )
    assert scenario.fronthaul.capacity_bps_hz == (0.05, 0.05, 0, 0.05)
