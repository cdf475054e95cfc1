"""What the sites of an unknown waveform send."""

import numpy as np
import pytest

import cranpos
from cranpos.design.encoder_configs import encoder_configs
from cranpos.dsp.codec.transform_codec import TransformCodec
from cranpos.experiments.simulation.sample_baselines import SAMPLE_BASELINES
from cranpos.physics.band import Band, make_band


@pytest.fixture(scope="module")
def design():
    return cranpos.solve("monitoring", "even")


def sender_of(design, site):
    return list(encoder_configs(design, make_band(design.scenario), design.allocation))[site]


def gaussian_samples(band, power):
    components = np.random.default_rng(0).standard_normal(2 * band.samples)
    return components.view(complex) * np.sqrt(power / 2)


def nested_tones(band, share):
    return band.nested_tones(band.kept_counts(share, nested=True))


@pytest.mark.parametrize("seed", range(5))
def test_a_smaller_share_is_part_of_a_larger_and_equal_shares_are_equal_tones(seed):
    band = Band(samples=1003, bandwidth_hz=1e6, bins=17)
    shares = np.random.default_rng(seed).random((2, 17)) ** 3
    shares[1, ::2] = shares[0, ::2]
    first = set(nested_tones(band, shares[0]))
    second = set(nested_tones(band, shares[1]))
    assert first & second == set(nested_tones(band, shares.min(axis=0)))

    bins_that_differ = band.edges.searchsorted(list(first ^ second), side="right") - 1
    assert (bins_that_differ % 2 == 1).all()
    # The tolerance is three standard deviations of 17 roundings.
    assert len(first) == pytest.approx(shares[0] @ band.tones_per_bin, abs=5)


@pytest.mark.parametrize("bins", [8, 2048])
def test_the_common_tones_have_no_alias(bins):
    band = Band(samples=4096, bandwidth_hz=1e6, bins=bins)
    spectrum = np.zeros(4096)
    spectrum[nested_tones(band, np.full(bins, 1 / 16))] = 1
    assert spectrum.sum() == 256
    # The highest of 2,048 random sidelobes is about 0.17 of the peak.
    assert np.abs(np.fft.fft(spectrum)[1:]).max() < 256 / 4


@pytest.mark.parametrize("snr", [3, 3e5])
def test_the_level_follows_what_is_heard_in_either_precision(design, snr):
    codec = TransformCodec(sender_of(design, 2))
    samples = gaussian_samples(codec.band, 1 + snr)
    frame = codec.encode(samples)
    assert frame == codec.encode(samples.astype(np.complex64))
    level = frame[codec.check_bytes]
    # Two neighbouring levels differ by 19%.
    assert codec.power_at_level(level) == pytest.approx(1 + snr, rel=0.3)


@pytest.mark.parametrize("name", SAMPLE_BASELINES)
def test_a_practice_fills_its_frame_and_has_the_noise_that_it_reports(design, name):
    sender = sender_of(design, 3)
    band = sender.band
    samples = gaussian_samples(band, 1e6)
    codec = SAMPLE_BASELINES[name](design.problem, band).codec(sender)
    frame = codec.encode(samples)
    decoded = codec.decode(frame)
    assert 0.97 * 400 < len(frame) <= 400  # The link has 32 kbit/s, for ten fixes a second.
    if name == "burst":
        # The frame holds 199 samples, which the decoder scales up to the mean power.
        samples = np.where(np.arange(band.samples) < 199, samples * np.sqrt(band.samples / 199), 0)
    else:
        assert (np.diff(decoded.tones) == 1).all()
    squared_error = np.abs(decoded.values - band.to_tones(samples)[decoded.tones]) ** 2
    assert squared_error.mean() == pytest.approx(np.mean(decoded.noise - 1), rel=0.25)
