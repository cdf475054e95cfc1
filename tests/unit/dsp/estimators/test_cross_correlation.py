"""The parts of the estimator for an unknown waveform."""

from dataclasses import fields

import numpy as np
import pytest
from scipy.optimize import least_squares

import cranpos
from cranpos.dsp.estimators.delay_prior import DelayPrior
from cranpos.dsp.estimators.pair_correlation import PairCorrelator, WhitenedSpectra
from cranpos.dsp.estimators.pair_likelihood import PairLikelihood
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.dsp.estimators.site_gains import gains_from_coherence, gains_from_power
from cranpos.physics.geometry.layout import Layout, Sightlines, make_layout
from support import C

LAYOUT = make_layout(cranpos.load_scenario("monitoring"))
BANDWIDTH_HZ = 2e6
MAX_LAG_M = 9e3


def draw_spectra(seed, ranges_m, snr, tones=300, blocks=1):
    """Return tones at random frequencies, of which each site sends a part, and the true phases."""
    random = np.random.default_rng(seed)
    sites = len(ranges_m)
    frequency_hz = random.uniform(-0.5, 0.5, tones) * BANDWIDTH_HZ
    phase = random.uniform(-3, 3, sites)
    gaussian = random.standard_normal((sites + 1, blocks, 2 * tones)).view(complex) / 2**0.5
    waveform = gaussian[0]
    noise = gaussian[1:]
    response = np.exp(1j * (phase[:, None] - 2 * np.pi / C * np.outer(ranges_m, frequency_hz)))
    received = np.sqrt(snr)[:, None, None] * response[:, None] * waveform + noise
    is_sent = np.arange(tones) < random.uniform(0.6, 1, (sites, 1)) * tones
    spectra = WhitenedSpectra(
        frequency_hz=frequency_hz,
        values=(received * is_sent[:, None]).astype(np.complex64),
        snr_shape=is_sent.astype(float),
        looks=np.full(sites, float(blocks)),
    )
    return spectra, phase


def locate(spectra, layout=LAYOUT, timing_error_m=0.0):
    """Return the position of the likelihood's highest peak."""
    correlator = PairCorrelator(6, BANDWIDTH_HZ, 2 * MAX_LAG_M)
    correlations = correlator(spectra, gains_from_power(spectra).for_weights)
    likelihood = PairLikelihood(SearchSpace(layout), correlations, DelayPrior(timing_error_m))
    return likelihood.climb(likelihood.candidates()).position_m[0]


def gaussian_log_likelihood(spectra, snr, ranges_m, phase):
    """Return the log-likelihood, up to a constant, from each tone's full covariance matrix."""
    amplitude = np.sqrt(snr[:, None] * spectra.snr_shape)
    channel = (amplitude * np.exp(1j * (phase[:, None] - np.outer(ranges_m, spectra.wavenumber)))).T
    covariance = np.eye(len(snr)) + channel[:, :, None] * channel.conj()[:, None]
    values = spectra.values
    return -np.einsum("ibt,tij,jbt->", values.conj(), np.linalg.inv(covariance), values).real


@pytest.mark.parametrize("blocks", [1, 3])
def test_the_pairs_add_up_to_the_gaussian_log_likelihood(blocks):
    snr = np.array([0.3, 2, 40, 5])
    spectra, _ = draw_spectra(0, np.array([0, 900, -2000, 300]), snr, tones=60, blocks=blocks)
    correlations = PairCorrelator(4, BANDWIDTH_HZ, MAX_LAG_M)(spectra, snr)
    first, second = correlations.pairs
    random = np.random.default_rng(1)
    tried_ranges_m = random.uniform(-4e3, 4e3, (6, 4))
    tried_phases = random.uniform(-3, 3, (6, 4))

    from_pairs = []
    exact = []
    for ranges_m, phase in zip(tried_ranges_m, tried_phases, strict=True):
        values, _ = correlations.at(ranges_m[first] - ranges_m[second])
        rotation = np.exp(-1j * (phase[first] - phase[second]))
        from_pairs.append(2 * (values * rotation).real.sum())
        exact.append(gaussian_log_likelihood(spectra, snr, ranges_m, phase))
    # The differences are some hundreds, and are computed in single precision.
    assert np.diff(from_pairs) == pytest.approx(np.diff(exact), abs=0.01)


@pytest.mark.parametrize("deaf_site", range(6))
def test_any_site_may_hear_nothing_and_the_order_of_the_sites_changes_nothing(deaf_site):
    seed = deaf_site
    target = LAYOUT.random_points(1, np.random.default_rng(seed))[0]
    snr = np.ones(6)
    snr[deaf_site] = 0
    spectra, _ = draw_spectra(seed, LAYOUT.sightlines(target).distance_m + 5e3, snr)
    position = locate(spectra)
    assert position == pytest.approx(target, abs=25)  # The main lobe is 150 m wide.

    backward = spectra._replace(values=spectra.values[::-1], snr_shape=spectra.snr_shape[::-1])
    assert locate(backward, LAYOUT.select_sites(np.arange(6)[::-1])) == pytest.approx(
        position, abs=0.3
    )


def test_distances_need_not_be_those_of_a_plane():
    class Curved(Layout):
        def sightlines(self, points):
            ex, ey, chord = LAYOUT.sightlines(points)
            stretch = (1 - (chord / 1e4) ** 2) ** -0.5
            return Sightlines(ex * stretch, ey * stretch, 1e4 * np.arcsin(chord / 1e4))

    curved = Curved(**{field.name: getattr(LAYOUT, field.name) for field in fields(LAYOUT)})
    target = np.array([-1500.0, -900.0])
    ranges_m = curved.sightlines(target).distance_m
    spectra, _ = draw_spectra(0, ranges_m, np.full(6, 100), tones=100, blocks=4)
    assert locate(spectra, curved) == pytest.approx(target, abs=1)
    assert np.linalg.norm(locate(spectra) - target) > 30


@pytest.mark.parametrize("seed", range(4))
def test_timing_errors_of_several_lobes_leave_the_least_squares_fit(seed):
    timing_errors_m = np.random.default_rng(seed).normal(0, 300, 6)
    ranges_m = LAYOUT.sightlines(np.array([300.0, 200.0])).distance_m + timing_errors_m

    def residuals(state):
        return LAYOUT.sightlines(state[:2]).distance_m + state[2] - ranges_m

    fit = least_squares(residuals, np.zeros(3)).x
    spectra, _ = draw_spectra(seed, ranges_m, np.full(6, 30))
    assert locate(spectra, timing_error_m=300) == pytest.approx(fit[:2], abs=3)


def test_a_gain_under_the_noise_is_found_by_coherence_better_than_by_power():
    snr = np.array([100, 0.03, 0.03, 0.03])
    ranges_m = np.array([0, 500, 100, 2000])
    by_power = []
    by_coherence = []
    for seed in range(10):
        spectra, phase = draw_spectra(seed, ranges_m, snr, tones=2000)
        gains = gains_from_power(spectra)
        by_power.append(gains.estimate)
        by_coherence.append(gains_from_coherence(spectra, gains, ranges_m, phase).estimate)

    def weak_sites_error(estimates):
        relative_error = np.array(estimates) / snr - 1
        return np.sqrt(np.mean(relative_error[:, 1:] ** 2))

    assert weak_sites_error(by_coherence) < 0.3 < weak_sites_error(by_power) / 2
