"""What a surveyed scenario gives to the design, and what comes of it in a fix."""

from dataclasses import replace

import numpy as np
import pytest

import cranpos
from cranpos import CranposWarning, InputError
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.unknown_waveform_risks import range_error_warnings
from invent_recordings import Scene, write
from located_scenes import (
    SIGMAS_AT_95,
    TOWN,
    ellipse_size_m,
    encode_quietly,
    holds_the_truth,
    locate_quietly,
)


def test_the_scenario_has_each_sites_snr_where_the_signal_is_and_its_file_says_the_same():
    scenario = cranpos.survey("sites.csv", write(replace(TOWN, offset_hz=5e3), "."), "s.toml")
    links = cranpos.solve(scenario, "even").problem.links
    from_signal_centre_hz = np.abs(links.frequency_hz - 5e3)
    inside = from_signal_centre_hz < 13e3
    outside = from_signal_centre_hz > 17e3
    snr_db = np.mean(10 * np.log10(links.snr[:, inside]), axis=1)
    assert snr_db == pytest.approx(TOWN.snr_db, abs=1)
    assert not links.signal[outside].any()
    assert scenario.signal.known is False
    assert scenario.signal.bandwidth_hz == 50e3
    assert scenario.signal.duration_s == 1
    assert scenario.signal.center_frequency_hz == 433.92e6
    assert cranpos.load_scenario("s.toml") == scenario


@pytest.mark.slow
def test_the_whole_chain_meets_its_bound_with_raw_and_encoded_files_mixed():
    scene = replace(
        TOWN, frequency_offset_hz=(0, 400, -90, 33), start_s=(0, 0.01, 0.02, 0), spike=1.0
    )
    design = cranpos.solve(cranpos.survey("sites.csv", write(scene, "."), capacity_bps_hz=0.2))
    assert not design.share[:, design.problem.links.signal == 0].any()
    assert design.gap < 0.5

    # On another day, each oscillator has drifted by a few tones.
    scene = replace(scene, seed=1, frequency_offset_hz=(12, 390, -85, 21))
    raw_files = write(scene, ".")
    encoded_files = encode_quietly(design, raw_files)
    assert max(path.stat().st_size for path in encoded_files) <= 0.2 * 50e3 / 8
    encoded_fix = locate_quietly(design, encoded_files)
    mixed_fix = locate_quietly(design, [*encoded_files[:2], *raw_files[2:]])
    assert holds_the_truth(scene, encoded_fix)
    assert holds_the_truth(scene, mixed_fix)
    bound_m = cranpos.evaluate(design, scene.transmitter).points[0].error_m
    assert ellipse_size_m(mixed_fix) < ellipse_size_m(encoded_fix) < 1.5 * SIGMAS_AT_95 * bound_m

    encoded_files[1].write_bytes(encoded_files[1].read_bytes()[:700])
    with pytest.warns(CranposWarning, match="'Station'.*cut"):
        assert holds_the_truth(scene, cranpos.locate(design, encoded_files))
    with pytest.raises(InputError, match="design"):
        cranpos.locate("sites.csv", encoded_files)


def test_phase_distortion_goes_into_the_scenario_and_from_there_into_a_warning_and_the_ellipse():
    scene = replace(TOWN, sites=TOWN.sites[:3], snr_db=20, duration_s=0.4)
    raw_files = write(scene, ".", "cf32")
    frequency = (np.fft.fftfreq(20_000) * 50 / 15).clip(-1, 1)  # 1 at the signal's edge
    for site, path in enumerate(raw_files):
        phase = np.polyval([0.2 * (site - 1), 0.1 * site, 0, 0], frequency)
        distorted = np.fft.ifft(np.fft.fft(scene.samples(site)) * np.exp(1j * phase))
        distorted.astype(np.complex64).tofile(path)

    scenario = cranpos.survey("sites.csv", raw_files, capacity_bps_hz=0.2, sample_rate_hz=50e3)
    design = cranpos.solve(scenario, "even")
    assert "recordings.range_error_m" in next(range_error_warnings(design))
    assert forecast(design).percentiles_m["50"] > 3 * design.worst_case_m
    fix = locate_quietly(design, encode_quietly(design, raw_files, sample_rate_hz=50e3))
    assert min(site.error_m for site in fix.sites) >= design.scenario.recordings.range_error_m > 100


def test_a_site_that_overlaps_only_with_the_help_of_an_unheard_one_gets_no_capacity():
    # The first three sites overlap, and so do the last three, of which one hears only noise.
    scene = Scene(duration_s=1, start_s=(0, 0, 0.5, 1.1, 1.1), snr_db=(10, 10, 30, 10, -np.inf))
    with pytest.warns(CranposWarning) as caught:
        scenario = cranpos.survey("sites.csv", write(scene, "."))
    assert any("does not overlap" in str(warning.message) for warning in caught)
    has_capacity = np.array(scenario.fronthaul.capacity_bps_hz) > 0
    assert has_capacity.tolist() == [True, True, True, False, False]
