"""From invented recordings to a fix."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from cranpos import CranposError, InputError, SolveError
from invent_recordings import FORMS, LIGHT_M_S, Scene, as_bytes, write
from located_scenes import SIGMAS_AT_95, assert_near_the_bound, holds_the_truth, locate_quietly
from locating_trials import measure_error, offsets_from_transmitter, raw_bound_m

# Five sites in degrees, and five in metres.
TOWN = Scene(sample_rate_hz=50e3, bandwidth_hz=30e3, duration_s=0.4)
FLAT = replace(
    TOWN,
    degrees=False,
    sites=((0, 0), (9e3, 1e3), (8e3, 9e3), (-1e3, 8e3), (4e3, 14e3)),
    transmitter=(3e3, 5e3),
)


def locate_scene(scene, form="sigmf", damage=None, **options):
    """Write the scene's files, let `damage(paths)` change them, and locate from them."""
    paths = write(scene, "a", form)
    if damage:
        damage(paths)
    return locate_quietly("a/sites.csv", paths, **options)


def locate_altered(scene, alter):
    """Locate from files without stamps, whose samples have been through `alter(site, samples)`."""
    paths = write(scene, "a", "cf32")
    for site, path in enumerate(paths):
        path.write_bytes(as_bytes(alter(site, scene.samples(site)), "<f4"))
    return locate_quietly("a/sites.csv", paths, sample_rate_hz=scene.sample_rate_hz)


def test_one_scene_gives_one_fix_in_every_form():
    mixed_forms = ["kiwi", "sigmf", "archive", "kiwi", "sigmf"]
    fixes = [locate_scene(TOWN, form, sample_rate_hz=50e3) for form in (*FORMS, mixed_forms)]
    errors_m = offsets_from_transmitter(TOWN, np.array([fix.position_deg for fix in fixes]))
    # Forms without stamps are cut into other frames, whose tapers leave out other samples.
    assert np.linalg.norm(errors_m - errors_m[0], axis=1).max() < raw_bound_m(TOWN)
    assert_near_the_bound(TOWN, fixes[0])
    assert [site.snr_db for site in fixes[0].sites] == pytest.approx([10] * 5, abs=1)


@pytest.mark.slow
def test_the_ellipse_holds_the_truth_95_times_in_100_and_the_error_meets_the_bound():
    scene = replace(
        FLAT,
        sites=FLAT.sites[:4],
        snr_db=(0, 12, 5, 20),
        duration_s=0.1,
        frequency_offset_hz=(0, 40, -25, 9),
    )
    errors = [measure_error(scene, locate_scene(replace(scene, seed=seed))) for seed in range(40)]
    rms_error_m = np.sqrt(np.mean([error.distance_m**2 for error in errors]))
    assert rms_error_m < 1.3 * raw_bound_m(scene)
    # This is a chi-squared with 80 degrees of freedom, divided by 80.
    reduced_chi_squared = np.mean([(SIGMAS_AT_95 * error.in_ellipses) ** 2 for error in errors]) / 2
    assert 0.7 < reduced_chi_squared < 1.4


HARDSHIPS = {
    "unequal rates, tunings and starts": {
        "sample_rate_hz": (50e3, 48e3, 64e3, 50e3, 100e3),
        "tuning_hz": (0, 3e3, -5e3, 0, 2e4),
        "start_s": (0, 0.0123, 0.02, 0, 0.005),
    },
    "frequency offsets": {"frequency_offset_hz": (0, 3000, -2200.5, 17.3, 900), "spike": 3.0},
    "lost samples": {
        "lost": {1: [(5000, 777)], 3: [(300, 20), (15000, 1001)]},
        "duration_s": 1.5,
        "snr_db": 20,
    },
    "a strong carrier": {"carrier_db": 25, "offset_hz": 1234.5, "waveform": "qpsk"},
    "a weak signal": {"snr_db": -11},
    "unequal SNRs": {"snr_db": (-20, 10, 0, 30, -15)},
    "a narrow signal": {"bandwidth_hz": 3e3, "offset_hz": -12e3, "duration_s": 1},
    "a distant transmitter": {"transmitter": (5.35, 52.2)},
}


@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_the_fix_is_right_in_spite_of(hardship):
    scene = replace(TOWN, **HARDSHIPS[hardship])
    fix = locate_scene(scene)
    # Filters, lost samples and a curved valley each cost a little.
    assert_near_the_bound(scene, fix, slack=2)
    assert all(site.used for site in fix.sites)
    assert not fix.alternatives
    true_offsets_hz = np.array([scene.of("frequency_offset_hz", site) for site in range(5)])
    offsets_hz = [site.frequency_offset_hz for site in fix.sites]
    assert offsets_hz == pytest.approx(true_offsets_hz - np.median(true_offsets_hz), abs=2)


def test_sites_a_continent_apart_locate_across_the_end_of_a_gps_week():
    scene = Scene(
        sites=((-9.1, 38.7), (24.9, 60.2), (23.7, 38.0), (-21.9, 64.1)),
        transmitter=(13.4, 52.5),
        sample_rate_hz=12e3,
        bandwidth_hz=5e3,
        centre_hz=9.5e6,
        duration_s=6,
        start_s=(0, 1.5, 0.2, 0.1),
        utc=datetime(2025, 3, 8, 23, 59, 41),
    )
    assert_near_the_bound(scene, locate_scene(scene, "kiwi"))


def test_a_short_burst_is_not_drowned_by_the_silence_around_it():
    random = np.random.default_rng(0)

    def cut_to_a_burst(site, samples):
        # The SNR is 10 dB in the signal's 30 kHz, of the 50 kHz that are recorded.
        noise_scale = samples.std() * (50 / 30 / 2 / 10) ** 0.5
        noise = random.standard_normal(2 * len(samples)).view(complex) * noise_scale
        envelope = np.exp(-(((np.arange(len(samples)) - 40_000) / 2000) ** 8))
        return samples * envelope + noise

    # The frames are far longer than the burst.
    fix = locate_altered(replace(FLAT, snr_db=np.inf, duration_s=2), cut_to_a_burst)
    assert_near_the_bound(replace(FLAT, duration_s=0.07), fix, slack=3)


def test_the_ellipse_allows_for_receivers_that_distort_the_phase():
    def distort(site, samples):
        frequency = (np.fft.fftfreq(len(samples)) * 50 / 15).clip(-1, 1)  # 1 at the signal's edge
        cubic = np.random.default_rng(site).standard_normal(4)
        return np.fft.ifft(np.fft.fft(samples) * np.exp(0.1j * np.polyval(cubic, frequency)))

    scene = replace(FLAT, sites=FLAT.sites[:3], snr_db=25)
    fix = locate_altered(scene, distort)
    assert measure_error(scene, fix).distance_m > 20 * raw_bound_m(scene)
    assert holds_the_truth(scene, fix)


def test_three_sites_can_leave_two_places_and_a_region_tells_them_apart():
    scene = replace(FLAT, sites=FLAT.sites[:3], transmitter=(14e3, -3e3), snr_db=20)
    fix = locate_scene(scene)
    assert len(fix.alternatives) == 1
    alternative = replace(fix, **fix.alternatives[0]._asdict())
    assert holds_the_truth(scene, fix) or holds_the_truth(scene, alternative)
    assert "about as well" in fix.warnings[0]

    Path("region.csv").write_text("x,y\n13000,-9000\n30000,-9000\n30000,0\n13000,0\n")
    fix = locate_scene(scene, region="region.csv")
    assert holds_the_truth(scene, fix)
    assert not fix.alternatives


@pytest.mark.parametrize("late_s", [3e-6, 5e-3], ids=["by chi-squared", "by the baselines"])
def test_a_site_with_a_wrong_clock_is_set_aside_by_name(late_s):
    scene = replace(TOWN, clock_error_s={3: late_s})
    fix = locate_scene(scene)
    assert [site.name for site in fix.sites if not site.used] == ["Hospital"]
    assert "'Hospital'" in fix.warnings[0]
    assert fix.sites[3].residual_m == pytest.approx(late_s * LIGHT_M_S, abs=100)
    assert holds_the_truth(scene, fix)


def test_four_sites_that_disagree_widen_the_ellipse_and_say_so():
    scene = replace(TOWN, sites=TOWN.sites[:4], clock_error_s={3: 2e-6})
    fix = locate_scene(scene)
    assert all(site.used for site in fix.sites)
    assert "disagree" in fix.warnings[0]
    assert measure_error(scene, fix).in_ellipses < 1


@pytest.mark.parametrize("form", [pytest.param("sigmf", marks=pytest.mark.slow), "cs16"])
def test_references_calibrate_the_clocks(form):
    scene = replace(TOWN, clock_error_s=(0, 0.011, -0.02, 3e-5, 0.004))
    references = {"one": (5.0, 52.03), "two": (5.12, 52.08), "silent": (5.0, 52.0)}
    write(replace(scene, transmitter=references["one"], seed=1, centre_hz=1e8), "one", form)
    write(replace(scene, transmitter=references["two"], seed=2, centre_hz=1e8), "two", form)
    write(replace(scene, snr_db=-np.inf, duration_s=0.05), "silent", form)

    def locate_with(reference):
        return locate_scene(scene, form, reference=reference, sample_rate_hz=50e3)

    assert_near_the_bound(scene, locate_with(references))
    assert_near_the_bound(scene, locate_with("one=5.0,52.03"), slack=2)
    with pytest.raises(SolveError, match="--reference"):
        locate_with(())
    with pytest.raises(InputError, match="longitude first"):
        locate_with("one=52.03,5.0")


def empty_the_second_file(paths):
    paths[1].write_bytes(b"")


@pytest.mark.parametrize(
    ("changes", "damage", "reason"),
    [
        ({"snr_db": {1: -np.inf}, "spike": 3.0}, None, "hears only noise"),
        ({"start_s": {1: 2.0}}, None, "does not overlap"),
        ({"tuning_hz": {1: 1e6}}, None, "another frequency"),
        ({}, empty_the_second_file, "empty"),
    ],
)
def test_a_site_that_cannot_serve_is_named_and_is_fatal_only_among_three(changes, damage, reason):
    scene = replace(TOWN, **changes)
    fix = locate_scene(scene, "kiwi", damage)
    assert "'Station'" in fix.warnings[0]
    assert reason in fix.warnings[0]
    assert not fix.sites[1].used
    assert holds_the_truth(scene, fix)
    with pytest.raises(CranposError, match=f"too few sites.*'Station'.*{reason}"):
        locate_scene(replace(scene, sites=TOWN.sites[:3]), "kiwi", damage)


@pytest.mark.parametrize("seed", range(3))
def test_noise_with_spikes_spurs_and_impulses_gives_no_fix(seed):
    def add_interference(site, samples):
        random = np.random.default_rng([seed, site])
        samples[random.integers(len(samples), size=5)] += 100
        spike = 2
        spur_frequency = random.choice([0.125, random.random()])  # Sites may share a spur.
        spur = np.exp(2j * np.pi * spur_frequency * np.arange(len(samples)))
        return samples + spike + spur

    scene = replace(FLAT, sites=FLAT.sites[:3], snr_db=-np.inf, seed=seed, duration_s=0.1)
    with pytest.raises(SolveError, match="only noise"):
        locate_altered(scene, add_interference)


def test_a_bare_carrier_gives_no_fix():
    def add_carrier(site, samples):
        return samples + np.exp(0.7j * np.arange(len(samples)))

    scene = replace(FLAT, sites=FLAT.sites[:3], snr_db=-np.inf, duration_s=0.1)
    with pytest.raises(SolveError, match=r"too narrow|only noise"):
        locate_altered(scene, add_carrier)
