"""From files to tones on one grid."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from cranpos.dsp.channelizer import cut
from cranpos.dsp.framing import Framing
from cranpos.recordings.formats.opening import open_recording
from invent_recordings import LIGHT_M_S, Scene, write

SCENE = Scene(
    [(0, 0), (0, 0)], (300, 400), False, bandwidth_hz=40e3, duration_s=0.45, snr_db=np.inf
)
FRAMING = Framing(50e3, SCENE.centre_hz, Fraction(1, 10))
HZ = (np.arange(FRAMING.tones) - FRAMING.tones // 2) / float(FRAMING.length_s)


def frames(scene, form="sigmf", offset_hz=0.0):
    paths = write(scene, ".", form)
    return [
        dict(cut(open_recording(path), FRAMING, site * offset_hz))
        for site, path in enumerate(paths)
    ]


def compared(first, second):
    """For each frame that both have: the second's delay, ns, from the slope of the phase, and their coherence."""
    results = []
    for number in sorted(first.keys() & second.keys()):
        a, b = first[number].astype(complex), second[number].astype(complex)
        cross = b * a.conj()
        slope = np.polyfit(HZ, np.angle(cross / cross.sum()), 1, w=np.sqrt(np.abs(cross)))[0]
        coherence = (
            abs(np.sum(cross * np.exp(-1j * slope * HZ))) / np.linalg.norm(a) / np.linalg.norm(b)
        )
        results.append((-slope / (2 * np.pi) * 1e9, coherence))
    return np.array(results).T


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
    delays, coherences = compared(
        *frames(scene, ["sigmf", "kiwi" if seed % 2 else "archive"], 37.3)
    )
    assert len(delays) == 4 and np.abs(delays).max() < 5  # A sample is 10,000 ns.
    assert coherences.min() > 0.998  # Each site loses about one tone of 4,000, at its own 0 Hz.


def test_a_longer_path_and_a_clock_that_is_ahead_are_delays():
    scene = replace(SCENE, sites=[(0, 0), (300, 1500)], clock_error_s={1: 1e-6}, waveform="qpsk")
    assert compared(*frames(scene))[0] == pytest.approx(600 / LIGHT_M_S * 1e9 + 1000, abs=5)


@pytest.mark.parametrize("form", ["sigmf", "kiwi"])
def test_lost_samples_do_not_shift_the_time(form):
    whole, broken = frames(replace(SCENE, lost={1: [(3333, 77), (21_000, 6001)]}), form)
    assert len(whole) == 4 and [number - min(whole) for number in broken] == [0, 1, 3]
    delays, coherences = compared(whole, broken)
    assert abs(delays[0]) < 150 and coherences[0] > 0.95  # The gap is noise in its own frame.
    assert np.abs(delays[1:]).max() < 5 and coherences[1:].min() > 0.999


@pytest.mark.parametrize("lost", [(), [(3333, 700)], [(100, 700)]])
def test_a_receivers_spike_at_0_hz_does_not_correlate(lost):
    first, second = frames(replace(SCENE, snr_db=-np.inf, spike=10, lost={0: lost, 1: lost}))
    for number, values in first.items():
        power = np.abs(values) ** 2
        assert power.max() < 15 * power.mean()  # Noise alone passes this in one frame of 600.
        assert abs(np.vdot(values, second[number])) < 0.05 * np.linalg.norm(
            values
        ) * np.linalg.norm(second[number])
    assert len(first) == 4
