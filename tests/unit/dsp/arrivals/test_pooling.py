import numpy as np
import pytest

from cranpos.dsp.arrivals.pooling import pooled


def measurements(deviation):
    random = np.random.default_rng(0)
    truth = random.uniform(-1e4, 1e4, 8)
    return (
        truth,
        truth + random.uniform(-1e6, 1e6, (60, 1)) + random.normal(0, deviation, (60, 8)),
        np.ones((60, 8)),
    )


def test_errors_as_stated_give_the_plain_mean():
    _, ranges, variance = measurements(1)
    found = pooled(ranges, variance)
    assert np.diff(found.range_m) == pytest.approx(np.diff(ranges.mean(axis=0)))
    assert (found.variance, found.scatter.variance, found.gross) == (pytest.approx(1 / 60), 0, 0)


def test_larger_errors_are_measured_and_gross_ones_left_out():
    truth, ranges, variance = measurements(10)
    ranges[[3, 20, 41], [0, 0, 5]] += 5e6
    variance[::2, 7] = np.inf
    found = pooled(ranges, variance)
    assert (found.scatter.variance, found.gross) == (pytest.approx(99, rel=0.2), 3)
    assert np.ptp(found.range_m - truth) < 6 * found.variance.max() ** 0.5


def test_a_site_that_is_never_measured_has_a_range_of_0():
    _, ranges, variance = measurements(1)
    variance[:, 3] = np.inf
    assert pooled(ranges[:2], variance[:2] * np.arange(1, 9)).range_m[3] == 0


def test_a_site_that_nothing_ties_to_the_others_is_unknown():
    variance = np.where([[1, 1, 1, 0, 0], [0, 0, 0, 1, 1]], 1, np.inf)
    assert (
        np.isinf(pooled(np.zeros((2, 5)), variance).variance).tolist() == [False] * 3 + [True] * 2
    )
