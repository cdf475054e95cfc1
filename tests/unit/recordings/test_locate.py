"""From invented recordings to a fix."""

import warnings
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import CranposError, CranposWarning, InputError, SolveError
from invent_recordings import FORMS, LIGHT_M_S, Scene, as_bytes, write
from locating_trials import from_the_truth, judged, raw_bound_m

TOWN = Scene(sample_rate_hz=50e3, bandwidth_hz=30e3, duration_s=0.4)
FLAT = replace(
    TOWN,
    degrees=False,
    sites=((0, 0), (9e3, 1e3), (8e3, 9e3), (-1e3, 8e3), (4e3, 14e3)),
    transmitter=(3e3, 5e3),
)
SURE = 1.6  # Of the 95% ellipse, which then holds all but 1 fix in 2,000.


def located(scene, form="sigmf", files=None, **options):
    paths = write(scene, "a", form)
    with warnings.catch_warnings(action="ignore", category=CranposWarning):
        return cranpos.locate("a/sites.csv", files(paths) if files else paths, **options)


def assert_right(scene, fix, slack=1.5):
    """The truth is in the ellipse, and that is not much larger than the bound's."""
    assert judged(scene, fix)[1] < SURE
    assert np.hypot(*fix.ellipse[:2]) < slack * 2.448 * raw_bound_m(scene)


def rewritten(scene, change):
    """Files without stamps, whose samples have passed through `change(site, samples)`."""
    paths = write(scene, "a", "cf32")
    for site, path in enumerate(paths):
        path.write_bytes(as_bytes(change(site, scene.samples(site)), "<f4"))
    with warnings.catch_warnings(action="ignore", category=CranposWarning):
        return cranpos.locate("a/sites.csv", paths, sample_rate_hz=scene.sample_rate_hz)


def test_one_scene_gives_one_fix_in_every_form():
    mixed = ["kiwi", "sigmf", "archive", "kiwi", "sigmf"]
    fixes = [located(TOWN, form, sample_rate_hz=50e3) for form in (*FORMS, mixed)]
    errors = from_the_truth(TOWN, np.array([fix.position_deg for fix in fixes]))
    # Forms with and without stamps are cut into other frames, whose tapers leave out other samples.
    assert np.hypot(*(errors - errors[0]).T).max() < raw_bound_m(TOWN)
    assert_right(TOWN, fixes[0])
    assert [site.snr_db for site in fixes[0].sites] == pytest.approx([10] * 5, abs=1)


def test_the_ellipse_holds_the_truth_95_times_in_100_and_the_error_meets_the_bound():
    scene = replace(
        FLAT,
        sites=FLAT.sites[:4],
        snr_db=(0, 12, 5, 20),
        duration_s=0.1,
        frequency_offset_hz=(0, 40, -25, 9),
    )
    errors, units = np.transpose(
        [judged(scene, located(replace(scene, seed=seed))) for seed in range(40)]
    )
    assert np.sqrt(np.mean(errors**2)) < 1.3 * raw_bound_m(scene)
    # Of a chi-squared with 80 degrees of freedom, over 80.
    assert 0.7 < np.mean((2.448 * units) ** 2) / 2 < 1.4


@pytest.mark.parametrize(
    "changes",
    [
        {
            "sample_rate_hz": (50e3, 48e3, 64e3, 50e3, 100e3),
            "tuning_hz": (0, 3e3, -5e3, 0, 2e4),
            "start_s": (0, 0.0123, 0.02, 0, 0.005),
        },
        {"frequency_offset_hz": (0, 3000, -2200.5, 17.3, 900), "spike": 3.0},
        {
            "lost": {1: [(5000, 777)], 3: [(300, 20), (15000, 1001)]},
            "duration_s": 1.5,
            "snr_db": 20,
        },
        {"carrier_db": 25, "offset_hz": 1234.5, "waveform": "qpsk"},
        {"snr_db": -11},
        {"snr_db": (-20, 10, 0, 30, -15)},
        {"bandwidth_hz": 3e3, "offset_hz": -12e3, "duration_s": 1},
        {"transmitter": (5.35, 52.2)},
    ],
)
def test_the_fix_is_right_in_spite_of(changes):
    scene = replace(TOWN, **changes)
    fix = located(scene)
    assert_right(scene, fix, 2)  # Filters, lost samples and a curved valley each cost a little.
    assert all(site.used for site in fix.sites) and not fix.alternatives
    offsets = np.array([scene.of("frequency_offset_hz", site) for site in range(5)])
    assert [site.frequency_offset_hz for site in fix.sites] == pytest.approx(
        offsets - np.median(offsets), abs=2
    )


def test_sites_a_continent_apart_across_the_end_of_a_gps_week():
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
    assert_right(scene, located(scene, "kiwi"))


def test_a_long_recording_is_taken_in_batches(monkeypatch):
    monkeypatch.setattr("cranpos.recordings.arrival_times._MAX_BATCH_TONES_PER_SITE", 20_000)
    scene = replace(FLAT, duration_s=1.5)
    assert_right(scene, fix := located(scene))
    assert fix.duration_s > 1.45


def test_a_short_burst_is_not_drowned_by_the_silence_around_it():
    random, quiet = np.random.default_rng(0), replace(FLAT, snr_db=np.inf, duration_s=2)

    def burst(site, samples):
        noise = (
            random.standard_normal(2 * len(samples)).view(complex)
            * samples.std()
            * (50 / 30 / 2 / 10) ** 0.5
        )
        return samples * np.exp(-(((np.arange(len(samples)) - 40_000) / 2000) ** 8)) + noise

    # Frames are far longer than the burst.
    assert_right(replace(FLAT, duration_s=0.07), rewritten(quiet, burst), 3)


def test_the_ellipse_allows_for_receivers_that_bend_the_phase():
    def bent(site, samples):
        f, random = np.fft.fftfreq(len(samples)) * 50 / 15, np.random.default_rng(site)
        return np.fft.ifft(
            np.fft.fft(samples)
            * np.exp(0.1j * np.polyval(random.standard_normal(4), f.clip(-1, 1)))
        )

    scene = replace(FLAT, sites=FLAT.sites[:3], snr_db=25)
    error, units = judged(scene, rewritten(scene, bent))
    assert error > 20 * raw_bound_m(scene) and units < SURE


def test_three_sites_can_leave_two_places_and_a_region_tells_them_apart():
    scene = replace(FLAT, sites=FLAT.sites[:3], transmitter=(14e3, -3e3), snr_db=20)
    fix = located(scene)
    places = [replace(fix, **place._asdict()) for place in fix.alternatives]
    assert len(places) == 1 and min(judged(scene, own)[1] for own in (fix, *places)) < SURE
    assert "about as well" in fix.warnings[0]
    Path("r.csv").write_text("x,y\n13000,-9000\n30000,-9000\n30000,0\n13000,0\n")
    fix = located(scene, region="r.csv")
    assert judged(scene, fix)[1] < SURE and not fix.alternatives


@pytest.mark.parametrize("late_s", [3e-6, 5e-3])
def test_a_site_with_a_wrong_clock_is_set_aside_by_name(late_s):
    fix = located(scene := replace(TOWN, clock_error_s={3: late_s}))
    assert [site.name for site in fix.sites if not site.used] == [
        "Hospital"
    ] and "'Hospital'" in fix.warnings[0]
    assert fix.sites[3].residual_m == pytest.approx(late_s * LIGHT_M_S, abs=100)
    assert judged(scene, fix)[1] < SURE


def test_four_sites_that_disagree_widen_the_ellipse_and_say_so():
    fix = located(scene := replace(TOWN, sites=TOWN.sites[:4], clock_error_s={3: 2e-6}))
    assert all(site.used for site in fix.sites) and "disagree" in fix.warnings[0]
    assert judged(scene, fix)[1] < 1


@pytest.mark.parametrize("form", ["sigmf", "cs16"])
def test_references_calibrate_the_clocks(form):
    scene, known = replace(TOWN, clock_error_s=(0, 0.011, -0.02, 3e-5, 0.004)), {}
    for name, place in {"one": (5.0, 52.03), "two": (5.12, 52.08)}.items():
        write(replace(scene, transmitter=place, seed=len(known) + 1, centre_hz=1e8), name, form)
        known[name] = place
    write(replace(scene, snr_db=-np.inf, duration_s=0.05), "silent", form)
    known["silent"] = (5.0, 52.0)
    assert_right(scene, located(scene, form, reference=known, sample_rate_hz=50e3))
    assert_right(scene, located(scene, form, reference="one=5.0,52.03", sample_rate_hz=50e3), 2)
    with pytest.raises(SolveError, match="--reference"):
        located(scene, form, sample_rate_hz=50e3)
    with pytest.raises(InputError, match="longitude first"):
        located(scene, form, reference="one=52.03,5.0", sample_rate_hz=50e3)


def emptied(paths):
    paths[1].write_bytes(b"")
    return paths


@pytest.mark.parametrize(
    ("changes", "files", "words"),
    [
        ({"snr_db": {1: -np.inf}, "spike": 3.0}, None, "hears only noise"),
        ({"start_s": {1: 2.0}}, None, "does not overlap"),
        ({"tuning_hz": {1: 1e6}}, None, "another frequency"),
        ({}, emptied, "empty"),
    ],
)
def test_a_site_that_cannot_serve_is_named_and_is_fatal_only_among_three(changes, files, words):
    fix = located(scene := replace(TOWN, **changes), "kiwi", files)
    assert "'Station'" in fix.warnings[0] and words in fix.warnings[0] and not fix.sites[1].used
    assert judged(scene, fix)[1] < SURE
    with pytest.raises(CranposError, match=f"too few sites.*'Station'.*{words}"):
        located(replace(scene, sites=TOWN.sites[:3]), "kiwi", files)


@pytest.mark.parametrize("seed", range(3))
def test_noise_with_spikes_spurs_and_impulses_gives_no_fix(seed):
    def spoilt(site, samples):
        random = np.random.default_rng([seed, site])
        samples[random.integers(len(samples), size=5)] += 100
        return (
            samples
            + 2
            + np.exp(2j * np.pi * random.choice([0.125, random.random()]) * np.arange(len(samples)))
        )

    with pytest.raises(SolveError, match="only noise"):
        rewritten(
            replace(FLAT, sites=FLAT.sites[:3], snr_db=-np.inf, seed=seed, duration_s=0.1), spoilt
        )


def test_a_bare_carrier_gives_no_fix():
    scene = replace(FLAT, sites=FLAT.sites[:3], snr_db=-np.inf, duration_s=0.1)
    with pytest.raises(SolveError, match=r"too narrow|only noise"):
        rewritten(scene, lambda site, samples: samples + np.exp(0.7j * np.arange(len(samples))))
