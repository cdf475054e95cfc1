"""The codec on tones that are not those of its design, and the runs that sites send."""

from dataclasses import replace

import numpy as np
import pytest

import cranpos
from cranpos.design.senders import senders
from cranpos.dsp.codec.recorded import RecordedCodec
from cranpos.physics.band import Band, _scrambled
from towns import town


@pytest.fixture(scope="module", params=["fixed", "adaptive"])
def sender(request):
    design = cranpos.solve(town(bins=8, fronthaul__quantizer=request.param), "even")
    return next(senders(design, Band(8000, 2e5, 8, run=64), design.allocation))


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * count).view(complex).astype(np.complex64)


def coherence(a, b):
    return abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a) * np.vdot(b, b)).real


@pytest.mark.parametrize("seed", range(8))
def test_runs_are_nested_and_runs_of_one_are_the_hashed_order_of_tones(seed):
    random = np.random.default_rng(seed)
    band = Band(
        int(random.integers(5, 3000)),
        1e6,
        int(random.integers(1, 40)),
        run=int(random.integers(1, 200)),
    )
    fewer, more = np.sort(random.integers(0, band.counts + 1, (2, band.bins)), axis=0)
    assert set(band.nested_tones(fewer)) <= set(tones := band.nested_tones(more))
    assert (np.diff(tones) > 0).all() and np.array_equal(
        np.diff(tones.searchsorted(band.edges)), more
    )
    # A short run, a part of one, the wrap.
    assert (np.diff(tones) > 1).sum() <= more.sum() / band.run + 3 * band.bins
    bins = np.split(np.arange(band.samples), band.edges[1:-1])
    wanted = np.concatenate(
        [own[_scrambled(own).argsort()[:count]] for own, count in zip(bins, more, strict=True)]
    )
    assert np.array_equal(replace(band, run=1).nested_tones(more), np.sort(wanted))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_any_scale_and_spectrum_come_out_level_and_as_accurate_as_the_design_s_own(sender, scale):
    codec, tones = RecordedCodec(sender), noise(8000)
    frame = codec.encode_frame(tones * sender.band.per_tone(scale * 10.0 ** np.arange(-4, 4)))
    values = codec.decode_frame(frame)
    assert len(frame) == codec.frame_bytes == int(sender.capacity * 1000)
    assert np.array_equal(np.flatnonzero(values), sender.band.nested_tones(sender.kept))
    powers = np.add.reduceat(np.abs(values) ** 2, sender.band.edges[:-1]) / sender.kept
    assert powers == pytest.approx(1, rel=0.15)
    # An entropy-coded uniform quantizer is 0.51 bit from the ideal.
    bits = 8 * len(frame) / sender.kept.sum()
    assert (
        1 - coherence(values[codec.tones], tones[codec.tones]) < 2 ** (0.6 - bits) + 0.005
    )  # The rest is the scaling.


def test_a_carrier_keeps_its_phase_and_costs_its_bin_nothing(sender):
    codec, tones = RecordedCodec(sender), noise(8000)
    plain, (carrier, *others) = (
        codec.decode_frame(codec.encode_frame(tones)),
        codec.tones[: sender.kept[0]],
    )
    tones[carrier] = 1e4j
    values = codec.decode_frame(codec.encode_frame(tones))
    assert values[carrier] == pytest.approx(8**0.5 * 1j, abs=1)
    assert coherence(values[others], tones[others]) > coherence(plain[others], tones[others]) - 0.03


def test_a_lone_tone_in_each_bin_keeps_its_amplitude():
    design = cranpos.solve(town(bins=100), "even")
    sender = next(senders(design, Band(8000, 2e5, 100, run=64), design.allocation))
    lone = sender.allocation._replace(share=np.full((1, 100), 1 / 80))
    codec, tones = RecordedCodec(sender._replace(allocation=lone)), noise(8000)
    assert codec.kept.tolist() == [1] * 100
    # Phases alone would give pi / 4.
    assert coherence(codec.levelled(tones), tones[codec.tones]) > 0.95


def test_a_frame_of_zeros_or_of_no_numbers_is_not_sent_and_a_sent_tone_is_never_zero(sender):
    codec, tones = RecordedCodec(sender), np.zeros(8000, np.complex64)
    assert codec.encode_frame(tones) is None and codec.encode_frame(tones + np.nan) is None
    tones[codec.tones[0]] = 1
    assert np.count_nonzero(codec.decode_frame(codec.encode_frame(tones))) == sender.kept.sum()
