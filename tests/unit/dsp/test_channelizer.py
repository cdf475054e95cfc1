"""Test that the channelizer puts the samples of different receivers on one grid of tones."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from cranpos.dsp.channelizer import channelize
from cranpos.dsp.framing import Framing
from cranpos.recordings.formats.opening import open_recording
from invent_recordings import LIGHT_M_S, Scene, write

SCENE = Scene(
    sites=[(0, 0), (0, 0)],
    transmitter=(300, 400),
    degrees=False,
    bandwidth_hz=40e3,
    duration_s=0.45,
    snr_db=np.inf,
)
FRAMING = Framing(bandwidth_hz=50e3, centre_hz=SCENE.centre_hz, period_s=Fraction(1, 10))
TONES_HZ = (np.arange(FRAMING.tone_count) - FRAMING.tone_count // 2) / float(FRAMING.length_s)


def record_frames(scene, form="sigmf", second_offset_hz=0.0):
    """Return each of the two sites' tones, by the number of the frame."""
    first_path, second_path = write(scene, ".", form)
    first = dict(channelize(open_recording(first_path), FRAMING))
    second = dict(channelize(open_recording(second_path), FRAMING, second_offset_hz))
    return first, second


def delays_and_coherences(first, second):
    """Return the second site's delay in ns, and the coherence, in each frame that both have."""
    delays_ns = []
    coherences = []
    for number in sorted(first.keys() & second.keys()):
        first_tones = first[number].astype(complex)
        second_tones = second[number].astype(complex)
        cross_spectrum = second_tones * first_tones.conj()
        # A delay is a slope of the phase.
        phases = np.angle(cross_spectrum / cross_spectrum.sum())
        slope, _ = np.polyfit(TONES_HZ, phases, 1, w=np.sqrt(np.abs(cross_spectrum)))
        delays_ns.append(-slope / (2 * np.pi) * 1e9)
        peak = abs(np.sum(cross_spectrum * np.exp(-1j * slope * TONES_HZ)))
        coherences.append(peak / np.linalg.norm(first_tones) / np.linalg.norm(second_tones))
    return np.array(delays_ns), np.array(coherences)


@pytest.mark.parametrize("seed", range(6))
def test_sites_with_different_rates_starts_and_tunings_give_the_same_tones(seed):
    random = np.random.default_rng(seed)
    rates = (100e3, random.choice([62_500, 96_000, 71_234.567, 250e3]))
    scene = replace(
        SCENE,
        sample_rate_hz=rates,
        start_s=-random.uniform(0, 0.04, 2),
        tuning_hz=random.integers(-5000, 5000, 2),
        frequency_offset_hz={1: 37.3},
        seed=seed,
    )
    forms = ["sigmf", "kiwi" if seed % 2 else "archive"]
    delays, coherences = delays_and_coherences(*record_frames(scene, forms, second_offset_hz=37.3))
    assert len(delays) == 4
    assert np.abs(delays).max() < 5  # A sample is 10,000 ns.
    assert coherences.min() > 0.998  # Each site loses about one tone of 4,000, at its own 0 Hz.


def test_a_longer_path_and_a_clock_that_is_ahead_are_delays():
    scene = replace(SCENE, sites=[(0, 0), (300, 1500)], clock_error_s={1: 1e-6}, waveform="qpsk")
    delays, _ = delays_and_coherences(*record_frames(scene))
    assert delays == pytest.approx(600 / LIGHT_M_S * 1e9 + 1000, abs=5)


@pytest.mark.parametrize("form", ["sigmf", "kiwi"])
def test_lost_samples_do_not_shift_the_time(form):
    intact, broken = record_frames(replace(SCENE, lost={1: [(3333, 77), (21_000, 6001)]}), form)
    assert len(intact) == 4
    assert [number - min(intact) for number in broken] == [0, 1, 3]
    delays, coherences = delays_and_coherences(intact, broken)
    assert abs(delays[0]) < 150
    assert coherences[0] > 0.95  # The gap is noise in its own frame.
    assert np.abs(delays[1:]).max() < 5
    assert coherences[1:].min() > 0.999


@pytest.mark.parametrize("lost", [(), [(3333, 700)], [(100, 700)]])
def test_a_receivers_spike_at_0_hz_does_not_correlate(lost):
    first, second = record_frames(replace(SCENE, snr_db=-np.inf, spike=10, lost={0: lost, 1: lost}))
    for number, values in first.items():
        power = np.abs(values) ** 2
        assert power.max() < 15 * power.mean()  # Noise alone passes this in one frame of 600.
        norms = np.linalg.norm(values) * np.linalg.norm(second[number])
        assert abs(np.vdot(values, second[number])) < 0.05 * norms
    assert len(first) == 4
