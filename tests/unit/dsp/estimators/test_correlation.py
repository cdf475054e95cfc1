import numpy as np
import pytest

from cranpos.dsp.estimators.correlation import ACCURACY, Correlations, Correlator
from support import C


@pytest.mark.parametrize(("tones", "low", "high"), [(5003, -40, 260), (400, 100, 700)])
def test_the_fast_correlation_equals_the_plain_sum_on_its_grid_and_between(tones, low, high):
    wavenumber = 2 * np.pi * 1e8 / C * (np.arange(tones) - (tones - 1) / 2) / tones
    signal = (np.abs(wavenumber) > 0.9) * np.exp(-1j * wavenumber * 151.234)
    correlator = Correlator(tones, 1e8, low, high)
    found = Correlations(
        correlator(signal)[None],
        correlator.start_m,
        correlator.step_m,
        np.zeros(1),
        np.array([4.7e7]),
    )
    peak = np.abs(signal).sum()
    assert (
        np.abs(found.values[0] - np.exp(1j * np.outer(found.ranges_m, wavenumber)) @ signal).max()
        < ACCURACY * peak
    )
    between = np.random.default_rng(0).uniform(low, high, (200, 1))
    plain = np.abs(np.exp(1j * between * wavenumber) @ signal) ** 2
    assert np.abs(found.at(between)[0][:, 0] - plain).max() < ACCURACY * peak**2
    assert found.upper_bounds().max() == pytest.approx(peak**2, rel=ACCURACY)
