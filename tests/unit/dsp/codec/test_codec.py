import numpy as np
import pytest

from cranpos import InputError, solve
from cranpos.design.senders import senders
from cranpos.dsp.codec.baselines import ArrivalTime
from cranpos.dsp.codec.frames import Codec
from cranpos.dsp.codec.uniform import performance
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.physics.band import make_band
from support import paper, room


def site_and_samples(capacity, snr, method="global", level=-60):
    """The third site's codec, and Gaussian samples with `snr` in the best bin. Also their tones, over the noise."""
    design = solve(paper(capacity, 20, signal__duration_s=0.04, signal__psd_dbm_hz=level), method)
    band = make_band(design.scenario)
    codec = Codec(list(senders(design, band, design.allocation))[2])
    tones = complex_noise(np.random.default_rng(0), band.samples) * band.per_tone(
        np.sqrt((1 + snr * codec.snr) / 2)
    )
    return codec, band.to_samples(tones * band.per_tone(np.sqrt(codec.noise))), tones


@pytest.mark.parametrize("method", ["global", "white"])
@pytest.mark.parametrize("capacity", [0.02, 1, 12])
@pytest.mark.parametrize("snr", [0, 1, 1e4])
def test_a_frame_never_passes_the_capacity_however_loud_the_signal(method, capacity, snr):
    codec, samples, _ = site_and_samples(capacity, snr, method)
    assert 0.4 * capacity < 8 * len(codec.encode(samples)) / len(samples) <= capacity


@pytest.mark.parametrize(
    ("capacity", "level", "snr"), [(0.5, -60, 0.1), (6, -60, 0.1), (1, -30, 300)]
)
def test_decoded_tones_are_unbiased_and_have_the_noise_that_the_decoder_reports(
    capacity, level, snr
):
    codec, samples, tones = site_and_samples(capacity, snr, level=level)
    kept, values, noise = codec.decode(codec.encode(samples))[:3]
    sent = noise < 30
    true, error = tones[kept][sent], (values - tones[kept])[sent]
    # Thousands of samples give these means to about 2%.
    assert abs(np.vdot(true, error)) < 0.03 * np.vdot(true, true).real
    assert np.mean(np.abs(error) ** 2 / (noise[sent] - 1)) == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize("size", [30, 89, 900])
@pytest.mark.parametrize("snr", [0, 30, 1e9])
def test_an_adaptive_frame_fills_its_link_at_any_level(size, snr):
    design = solve(room(fronthaul__capacity_bps_hz=8 * size / 14300), "global")
    band = make_band(design.scenario)
    codec = Codec(next(senders(design, band, design.allocation)))
    tones = complex_noise(np.random.default_rng(size), band.samples) * np.float32(
        np.sqrt((1 + snr) / 2)
    )
    frame = codec.encode(band.to_samples(tones))
    assert 0.96 * size <= len(frame) <= size
    kept, values, noise = codec.decode(frame)[:3]
    assert np.mean(np.abs(values - tones[kept]) ** 2 / noise) < 1.5


def test_with_room_to_spare_the_quantization_noise_is_the_designs():
    codec, samples, _ = site_and_samples(1, 30, level=-30)
    noise = codec.decode(codec.encode(samples)).noise
    assert noise - 1 == pytest.approx(
        np.repeat(np.exp(-codec.log_noise_ratio), codec.kept), rel=0.02
    )  # One rung is 2%.


def test_the_quantizers_lie_between_the_ideal_and_its_known_high_rate_loss():
    bits, noise = (column[:-1] for column in performance())
    excess = bits - np.log2(1 + 1 / noise)
    assert excess.min() > 0
    assert excess.max() == pytest.approx(np.log2(np.pi * np.e / 6), abs=1e-3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: f[:-1], "truncated"),
        (lambda f: f[:3], "truncated"),
        (lambda f: f[:20] + b"??" + f[22:], "damaged"),
    ],
)
def test_a_broken_stream_is_refused(damage, message):
    codec, samples, _ = site_and_samples(0.1, 0.1)
    with pytest.raises(InputError, match=message):
        codec.decode(damage(codec.encode(samples)))


@pytest.mark.parametrize(("bits", "size"), [(9, 1), (1000, 5)])
def test_an_arrival_time_fits_its_link(bits, size):
    report = ArrivalTime((0, 256), bits)
    frame = report.encode(100.2, 4.0)
    assert len(frame) == size
    assert report.decode(frame)[0] == pytest.approx(100.2, abs=128 / report.levels)
