"""The transform codec of a design, its quantizers, and the report of an arrival time."""

from functools import cache

import numpy as np
import pytest

from cranpos import InputError, solve
from cranpos.design.encoder_configs import encoder_configs
from cranpos.dsp.codec.baselines import ArrivalTime
from cranpos.dsp.codec.transform_codec import TransformCodec
from cranpos.dsp.codec.uniform_quantizers import DROPPED, rate_and_noise
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.physics.band import make_band
from support import paper, room


def site_codec(design, site):
    all_senders = list(encoder_configs(design, make_band(design.scenario), design.allocation))
    return TransformCodec(all_senders[site])


def paper_codec(capacity, method="global", psd_dbm_hz=-60):
    """Return the third site's codec in the paper's scenario."""
    scenario = paper(capacity, 20, signal__duration_s=0.04, signal__psd_dbm_hz=psd_dbm_hz)
    return site_codec(solve(scenario, method), 2)


@cache
def adaptive_design(frame_bytes):
    return solve(room(fronthaul__capacity_bps_hz=8 * frame_bytes / 14300), "global")


def draw_signal(codec, snr):
    """Return Gaussian samples with `snr` in the best bin, and their tones over the noise."""
    band = codec.band
    amplitude = band.per_tone(np.sqrt((1 + snr * codec.snr_shape) / 2))
    tones = complex_noise(np.random.default_rng(0), band.samples) * amplitude
    samples = band.to_samples(tones * band.per_tone(np.sqrt(codec.noise_shape)))
    return samples, tones


@pytest.mark.parametrize("method", ["global", "white"])
@pytest.mark.parametrize("capacity", [0.02, 1, 12])
@pytest.mark.parametrize("snr", [0, 1, 1e4])
def test_a_frame_never_passes_the_capacity_however_loud_the_signal(method, capacity, snr):
    codec = paper_codec(capacity, method)
    samples, _ = draw_signal(codec, snr)
    rate = 8 * len(codec.encode(samples)) / len(samples)
    assert 0.4 * capacity < rate <= capacity


@pytest.mark.parametrize(
    ("capacity", "psd_dbm_hz", "snr"), [(0.5, -60, 0.1), (6, -60, 0.1), (1, -30, 300)]
)
def test_decoded_tones_are_unbiased_and_have_the_noise_that_the_decoder_reports(
    capacity, psd_dbm_hz, snr
):
    codec = paper_codec(capacity, psd_dbm_hz=psd_dbm_hz)
    samples, tones = draw_signal(codec, snr)
    decoded = codec.decode(codec.encode(samples))
    is_sent = decoded.noise < 30
    true = tones[decoded.tones][is_sent]
    error = decoded.values[is_sent] - true
    quantization_noise = decoded.noise[is_sent] - 1
    # Thousands of samples give these means to about 2%.
    assert abs(np.vdot(true, error)) < 0.03 * np.vdot(true, true).real
    assert np.mean(np.abs(error) ** 2 / quantization_noise) == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize("frame_bytes", [30, 89, 900])
@pytest.mark.parametrize("snr", [0, 30, 1e9])
def test_an_adaptive_frame_fills_its_link_at_any_level(frame_bytes, snr):
    codec = site_codec(adaptive_design(frame_bytes), 0)
    amplitude = np.float32(np.sqrt((1 + snr) / 2))
    tones = complex_noise(np.random.default_rng(frame_bytes), codec.band.samples) * amplitude
    frame = codec.encode(codec.band.to_samples(tones))
    assert 0.96 * frame_bytes <= len(frame) <= frame_bytes
    decoded = codec.decode(frame)
    assert np.mean(np.abs(decoded.values - tones[decoded.tones]) ** 2 / decoded.noise) < 1.5


def test_with_room_to_spare_the_quantization_noise_is_the_designs():
    codec = paper_codec(1, psd_dbm_hz=-30)
    samples, _ = draw_signal(codec, snr=30)
    quantization_noise = codec.decode(codec.encode(samples)).noise - 1
    designed = np.repeat(np.exp(-codec.log_noise_ratio), codec.kept_counts)
    # The noises of two neighbouring quantizers differ by 2%.
    assert quantization_noise == pytest.approx(designed, rel=0.02)


def test_the_quantizers_lie_between_the_ideal_and_its_known_high_rate_loss():
    ideal_bits = np.log2(1 + 1 / rate_and_noise().noise[:DROPPED])
    excess_bits = rate_and_noise().bits[:DROPPED] - ideal_bits
    assert excess_bits.min() > 0
    assert excess_bits.max() == pytest.approx(np.log2(np.pi * np.e / 6), abs=1e-3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda frame: frame[:-1], "truncated"),
        (lambda frame: frame[:3], "truncated"),
        (lambda frame: frame[:20] + b"??" + frame[22:], "damaged"),
    ],
)
def test_a_broken_stream_is_refused(damage, message):
    codec = paper_codec(0.1)
    samples, _ = draw_signal(codec, snr=0.1)
    with pytest.raises(InputError, match=message):
        codec.decode(damage(codec.encode(samples)))


@pytest.mark.parametrize(("bits", "frame_bytes"), [(9, 1), (1000, 5)])
def test_an_arrival_time_fits_its_link(bits, frame_bytes):
    codec = ArrivalTime((0, 256), bits)
    frame = codec.encode(100.2, 4.0)
    assert len(frame) == frame_bytes
    range_m, _ = codec.decode(frame)
    assert range_m == pytest.approx(100.2, abs=128 / codec.cells)
