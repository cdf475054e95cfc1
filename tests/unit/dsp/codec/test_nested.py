"""What the sites of an unknown waveform send."""

import numpy as np
import pytest

import cranpos
from cranpos.design.senders import senders
from cranpos.dsp.codec.frames import Codec
from cranpos.experiments.simulation.practices import PRACTICES
from cranpos.physics.band import Band, make_band


@pytest.fixture(scope="module")
def design():
    return cranpos.solve("monitoring", "even")


def samples_of(band, power, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * band.samples).view(complex) * np.sqrt(
        power / 2
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_smaller_share_is_part_of_a_larger_and_equal_shares_are_equal_tones(seed):
    random, band = np.random.default_rng(seed), Band(1003, 1e6, 17)
    shares = random.random((2, 17)) ** 3
    shares[1, ::2] = shares[0, ::2]
    first, second, least = (
        set(band.nested_tones(band.kept_counts(s, True))) for s in (*shares, shares.min(axis=0))
    )
    assert first & second == least
    assert not (band.edges.searchsorted(list(first ^ second), side="right") % 2).any()
    # Three deviations of 17 roundings.
    assert len(first) == pytest.approx(shares[0] @ band.counts, abs=5)


@pytest.mark.parametrize("bins", [8, 2048])
def test_the_common_tones_have_no_alias(bins):
    band, comb = Band(4096, 1e6, bins), np.zeros(4096)
    comb[band.nested_tones(band.kept_counts(np.full(bins, 1 / 16), True))] = 1
    assert comb.sum() == 256
    # The highest of 2,048 random sidelobes is about 0.17.
    assert np.abs(np.fft.fft(comb)[1:]).max() < 256 / 4


def test_the_level_follows_what_is_heard_in_either_precision(design):
    band = make_band(design.scenario)
    codec = Codec(list(senders(design, band, design.allocation))[2])
    for snr in (3, 3e5):
        frame = codec.encode(samples := samples_of(band, 1 + snr))
        assert frame == codec.encode(samples.astype(np.complex64))
        # A step is 19%.
        assert codec.power(frame[codec.check_bytes]) == pytest.approx(1 + snr, rel=0.3)


@pytest.mark.parametrize("name", PRACTICES)
def test_a_practice_fills_its_frame_and_has_the_noise_that_it_reports(design, name):
    band = make_band(design.scenario)
    sender = list(senders(design, band, design.allocation))[3]
    samples = samples_of(band, 1e6)
    codec = PRACTICES[name](design.problem, band).codec(sender)
    frame = codec.encode(samples)
    decoded = codec.decode(frame)
    assert 0.97 * 400 < len(frame) <= 400  # 32 kbit/s, at ten fixes a second.
    if name == "burst":
        samples = np.where(np.arange(band.samples) < 199, samples * np.sqrt(band.samples / 199), 0)
    else:
        assert (np.diff(decoded.tones) == 1).all()
    error = np.abs(decoded.values - band.to_tones(samples)[decoded.tones]) ** 2
    assert error.mean() == pytest.approx(np.mean(decoded.noise - 1), rel=0.25)
