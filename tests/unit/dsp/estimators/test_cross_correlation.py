from dataclasses import fields

import numpy as np
import pytest

import cranpos
from cranpos.dsp.estimators.pair_correlation import Heard, PairCorrelator
from cranpos.dsp.estimators.pair_likelihood import DelayErrors, PairLikelihood
from cranpos.dsp.estimators.site_gains import from_coherence, from_power
from cranpos.dsp.estimators.space import Space
from cranpos.physics.geometry.layout import Layout, Sightlines, make_layout
from support import C

LAYOUT = make_layout(cranpos.load_scenario("monitoring"))
BAND_HZ, REACH_M = 2e6, 9e3


def scene(seed, ranges_m, snr, tones=300, blocks=1):
    """Tones at any frequencies, of which each site sends its own part. Also the sites' carrier phases."""
    random, sites = np.random.default_rng(seed), len(ranges_m)
    frequency_hz, phase = random.uniform(-0.5, 0.5, tones) * BAND_HZ, random.uniform(-3, 3, sites)
    waveform, *noise = random.standard_normal((sites + 1, blocks, 2 * tones)).view(complex) / 2**0.5
    response = np.exp(1j * (phase[:, None] - 2 * np.pi / C * np.outer(ranges_m, frequency_hz)))
    sent = 1.0 * (np.arange(tones) < random.uniform(0.6, 1, (sites, 1)) * tones)
    values = (np.sqrt(snr)[:, None, None] * response[:, None] * waveform + noise) * sent[:, None]
    return Heard(
        frequency_hz, values.astype(np.complex64), sent, np.full(sites, float(blocks))
    ), phase


def peaks_of(heard, layout=LAYOUT, sigma_m=0.0):
    correlations = PairCorrelator(6, BAND_HZ, 2 * REACH_M)(heard, from_power(heard).likely)
    likelihood = PairLikelihood(Space(layout), correlations, DelayErrors(sigma_m))
    return likelihood.climb(likelihood.candidates())


@pytest.mark.parametrize("blocks", [1, 3])
def test_the_pairs_add_up_to_the_gaussian_log_likelihood(blocks):
    random, snr = np.random.default_rng(1), np.array([0.3, 2, 40, 5])
    heard, _ = scene(0, np.array([0, 900, -2000, 300]), snr, 60, blocks)
    correlations = PairCorrelator(4, BAND_HZ, REACH_M)(heard, snr)
    first, second = correlations.pairs
    ours, exact = [], []
    for ranges, phase in zip(
        random.uniform(-4e3, 4e3, (6, 4)), random.uniform(-3, 3, (6, 4)), strict=True
    ):
        turn = np.exp(-1j * (phase[first] - phase[second]))
        ours.append(2 * (correlations.at(ranges[first] - ranges[second])[0] * turn).real.sum())
        h = (
            np.sqrt(snr[:, None] * heard.snr)
            * np.exp(1j * (phase[:, None] - np.outer(ranges, heard.wavenumber)))
        ).T
        inverse = np.linalg.inv(np.eye(4) + h[:, :, None] * h.conj()[:, None])
        exact.append(-np.einsum("ibt,tij,jbt->", heard.values.conj(), inverse, heard.values).real)
    # Of some hundreds, in single precision.
    assert np.diff(ours) == pytest.approx(np.diff(exact), abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_any_site_may_hear_nothing_and_the_order_of_the_sites_changes_nothing(seed):
    target = LAYOUT.sample(1, np.random.default_rng(seed))[0]
    heard, _ = scene(seed, LAYOUT.sightlines(target).distance + 5e3, 1.0 * (np.arange(6) != seed))
    found = peaks_of(heard).position_m[0]
    assert found == pytest.approx(target, abs=25)  # The main lobe is 150 m wide.
    backward = heard._replace(values=heard.values[::-1], snr=heard.snr[::-1])
    assert peaks_of(backward, LAYOUT.only(np.arange(6)[::-1])).position_m[0] == pytest.approx(
        found, abs=0.3
    )


def test_distances_need_not_be_those_of_a_plane():
    class Curved(Layout):
        def sightlines(self, points):
            ex, ey, chord = LAYOUT.sightlines(points)
            stretch = (1 - (chord / 1e4) ** 2) ** -0.5
            return Sightlines(ex * stretch, ey * stretch, 1e4 * np.arcsin(chord / 1e4))

    curved = Curved(**{field.name: getattr(LAYOUT, field.name) for field in fields(LAYOUT)})
    target = np.array([-1500.0, -900.0])
    heard, _ = scene(0, curved.sightlines(target).distance, np.full(6, 100), 100, blocks=4)
    assert peaks_of(heard, curved).position_m[0] == pytest.approx(target, abs=1)
    assert np.hypot(*(peaks_of(heard).position_m[0] - target)) > 30


@pytest.mark.parametrize("seed", range(4))
def test_timing_errors_of_several_lobes_leave_the_least_squares_fit(seed):
    from scipy.optimize import least_squares

    ranges = LAYOUT.sightlines(np.array([300.0, 200.0])).distance + np.random.default_rng(
        seed
    ).normal(0, 300, 6)
    fit = least_squares(lambda x: LAYOUT.sightlines(x[:2]).distance + x[2] - ranges, np.zeros(3)).x
    found = peaks_of(scene(seed, ranges, np.full(6, 30))[0], sigma_m=300)
    assert found.position_m[0] == pytest.approx(fit[:2], abs=3)


def test_a_gain_under_the_noise_is_found_by_coherence_better_than_by_power():
    snr, ranges, errors = np.array([100, 0.03, 0.03, 0.03]), np.array([0, 500, 100, 2000]), []
    for seed in range(10):
        heard, phase = scene(seed, ranges, snr, 2000)
        rough = from_power(heard)
        errors.append(
            [
                gains.value / snr - 1
                for gains in (rough, from_coherence(heard, rough, ranges, phase))
            ]
        )
    by_power, by_coherence = np.sqrt(np.mean(np.square(errors)[..., 1:], axis=(0, 2)))
    assert by_coherence < 0.3 < by_power / 2
