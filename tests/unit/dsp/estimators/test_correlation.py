"""The fast correlation with a training signal, against the plain sum."""

import numpy as np
import pytest

from cranpos.dsp.estimators.correlation import LIKELIHOOD_TOLERANCE, Correlations, Correlator
from support import C


@pytest.mark.parametrize(("tones", "low_m", "high_m"), [(5003, -40, 260), (400, 100, 700)])
def test_the_fast_correlation_equals_the_plain_sum_on_its_grid_and_between(tones, low_m, high_m):
    wavenumber = 2 * np.pi * 1e8 / C * (np.arange(tones) - (tones - 1) / 2) / tones
    at_band_edges = np.abs(wavenumber) > 0.9
    signal = at_band_edges * np.exp(-1j * wavenumber * 151.234)
    peak = np.abs(signal).sum()

    def plain_sum(ranges_m):
        return np.exp(1j * np.outer(ranges_m, wavenumber)) @ signal

    correlator = Correlator(tones, 1e8, low_m, high_m)
    fast = Correlations(
        values=correlator(signal)[None],
        start_m=correlator.start_m,
        step_m=correlator.step_m,
        mean_hz=np.zeros(1),
        rms_bandwidth_hz=np.array([4.7e7]),
    )
    assert np.abs(fast.values[0] - plain_sum(fast.ranges_m)).max() < LIKELIHOOD_TOLERANCE * peak

    between_m = np.random.default_rng(0).uniform(low_m, high_m, 200)
    interpolated = fast.at(between_m[:, None]).log_likelihood[:, 0]
    assert (
        np.abs(interpolated - np.abs(plain_sum(between_m)) ** 2).max()
        < LIKELIHOOD_TOLERANCE * peak**2
    )
    assert fast.upper_bounds().max() == pytest.approx(peak**2, rel=LIKELIHOOD_TOLERANCE)
