"""Pooling several measurements of all sites' ranges, each with a time origin of its own."""

import numpy as np
import pytest

from cranpos.dsp.arrivals.pooling import estimate_excess_variance, pool_measurements

MEASUREMENTS = 60
SITES = 8


def draw_ranges(error_m):
    """Return the true ranges, and measurements of them with this standard error."""
    random = np.random.default_rng(0)
    truth = random.uniform(-1e4, 1e4, SITES)
    origins = random.uniform(-1e6, 1e6, (MEASUREMENTS, 1))
    errors = random.normal(0, error_m, (MEASUREMENTS, SITES))
    return truth, truth + origins + errors


@pytest.fixture
def variance():
    """Every measurement states an error of 1 m."""
    return np.ones((MEASUREMENTS, SITES))


def test_errors_as_stated_give_the_plain_mean(variance):
    _, ranges = draw_ranges(error_m=1)
    pooled = pool_measurements(ranges, variance)
    assert np.diff(pooled.values) == pytest.approx(np.diff(ranges.mean(axis=0)))
    assert pooled.variance == pytest.approx(1 / MEASUREMENTS)
    assert pooled.excess.variance == 0
    assert pooled.outliers == 0


def test_larger_errors_are_measured_and_gross_ones_left_out(variance):
    truth, ranges = draw_ranges(error_m=10)
    ranges[[3, 20, 41], [0, 0, 5]] += 5e6
    variance[::2, 7] = np.inf
    pooled = pool_measurements(ranges, variance)
    assert pooled.excess.variance == pytest.approx(99, rel=0.2)
    assert pooled.outliers == 3
    assert np.ptp(pooled.values - truth) < 6 * pooled.variance.max() ** 0.5


def test_a_site_that_is_never_measured_has_a_range_of_0(variance):
    _, ranges = draw_ranges(error_m=1)
    variance[:, 3] = np.inf
    unequal_variance = variance[:2] * np.arange(1, SITES + 1)
    assert pool_measurements(ranges[:2], unequal_variance).values[3] == 0


def test_a_site_that_nothing_connects_to_the_others_is_unknown():
    is_measured = [[True, True, True, False, False], [False, False, False, True, True]]
    pooled = pool_measurements(np.zeros((2, 5)), np.where(is_measured, 1, np.inf))
    assert np.isinf(pooled.variance).tolist() == [False, False, False, True, True]


@pytest.mark.parametrize(("max_variance", "expected"), [(1e6, 99), (50, 50)])
def test_the_excess_variance_is_the_root_rounded_up_or_else_its_limit(max_variance, expected):
    def chi_squared(extra_variance):
        """Ten residuals of 10 m, each with a stated variance of 1 m^2."""
        return 10 * 10**2 / (1 + extra_variance)

    excess = estimate_excess_variance(chi_squared, 10, max_variance)
    assert expected * (1 - 1e-12) <= excess.variance < expected * 1.01
    assert excess.degrees_of_freedom == 10
