"""The codec on tones that are not those of its design, and the runs of tones that sites send."""

from dataclasses import replace

import numpy as np
import pytest

import cranpos
from cranpos.design.encoder_configs import encoder_configs
from cranpos.dsp.codec.recorded_codec import RecordedCodec
from cranpos.physics.band import Band, _splitmix64
from towns import town

TONES = 8000


def first_sender(design, bins):
    band = Band(samples=TONES, bandwidth_hz=2e5, bins=bins, run_length=64)
    return next(encoder_configs(design, band, design.allocation))


@pytest.fixture(scope="module", params=["fixed", "adaptive"])
def sender(request):
    design = cranpos.solve(town(bins=8, fronthaul__quantizer=request.param), "even")
    return first_sender(design, bins=8)


def gaussian_tones():
    return np.random.default_rng(0).standard_normal(2 * TONES).view(complex).astype(np.complex64)


def coherence(a, b):
    return abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a) * np.vdot(b, b)).real


def round_trip(codec, tones):
    return codec.decode_frame(codec.encode_frame(tones))


@pytest.mark.parametrize("seed", range(8))
def test_runs_are_nested_and_runs_of_one_are_the_hashed_order_of_tones(seed):
    random = np.random.default_rng(seed)
    band = Band(
        samples=int(random.integers(5, 3000)),
        bandwidth_hz=1e6,
        bins=int(random.integers(1, 40)),
        run_length=int(random.integers(1, 200)),
    )
    fewer, more = np.sort(random.integers(0, band.tones_per_bin + 1, (2, band.bins)), axis=0)
    tones = band.nested_tones(more)
    assert set(band.nested_tones(fewer)) <= set(tones)
    assert (np.diff(tones) > 0).all()
    assert np.array_equal(np.diff(tones.searchsorted(band.edges)), more)
    # Each bin can have three more gaps: from a short run, a part of a run, and a run that wraps.
    gaps = np.count_nonzero(np.diff(tones) > 1)
    assert gaps <= more.sum() / band.run_length + 3 * band.bins

    expected = []
    tones_by_bin = np.split(np.arange(band.samples), band.edges[1:-1])
    for bin_tones, count in zip(tones_by_bin, more, strict=True):
        expected.extend(bin_tones[_splitmix64(bin_tones).argsort()[:count]])
    assert np.array_equal(replace(band, run_length=1).nested_tones(more), sorted(expected))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_any_scale_and_spectrum_come_out_level_and_as_accurate_as_the_design_s_own(sender, scale):
    codec = RecordedCodec(sender)
    tones = gaussian_tones()
    frame = codec.encode_frame(tones * sender.band.per_tone(scale * 10.0 ** np.arange(-4, 4)))
    values = codec.decode_frame(frame)
    assert len(frame) == codec.frame_bytes == int(sender.capacity * 1000)
    assert np.array_equal(np.flatnonzero(values), sender.band.nested_tones(sender.kept_counts))
    bin_power = np.add.reduceat(np.abs(values) ** 2, sender.band.edges[:-1]) / sender.kept_counts
    assert bin_power == pytest.approx(1, rel=0.15)

    # An entropy-coded uniform quantizer is 0.51 bit from the ideal. The scaling adds a little.
    bits_per_tone = 8 * len(frame) / sender.kept_counts.sum()
    distortion = 1 - coherence(values[codec.tones], tones[codec.tones])
    assert distortion < 2 ** (0.6 - bits_per_tone) + 0.005


def test_a_carrier_keeps_its_phase_and_costs_its_bin_nothing(sender):
    codec = RecordedCodec(sender)
    carrier, *others = codec.tones[: sender.kept_counts[0]]
    tones = gaussian_tones()
    without_carrier = coherence(round_trip(codec, tones)[others], tones[others])
    tones[carrier] = 1e4j
    values = round_trip(codec, tones)
    assert values[carrier] == pytest.approx(8**0.5 * 1j, abs=1)
    assert coherence(values[others], tones[others]) > without_carrier - 0.03


def test_a_lone_tone_in_each_bin_keeps_its_amplitude():
    sender = first_sender(cranpos.solve(town(bins=100), "even"), bins=100)
    one_tone_a_bin = sender.allocation._replace(share=np.full((1, 100), 1 / 80))
    codec = RecordedCodec(sender._replace(allocation=one_tone_a_bin))
    assert codec.kept_counts.tolist() == [1] * 100
    tones = gaussian_tones()
    # The phases alone would give a coherence of pi / 4.
    assert coherence(codec.equalize(tones), tones[codec.tones]) > 0.95


def test_a_frame_of_zeros_or_of_no_numbers_is_not_sent_and_a_sent_tone_is_never_zero(sender):
    codec = RecordedCodec(sender)
    tones = np.zeros(TONES, np.complex64)
    assert codec.encode_frame(tones) is None
    assert codec.encode_frame(tones + np.nan) is None
    tones[codec.tones[0]] = 1
    assert np.count_nonzero(round_trip(codec, tones)) == sender.kept_counts.sum()
