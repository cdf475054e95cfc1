"""Measure random channels as a channel sounder would, and compare them with TR 38.901.

docs/reference/environments.md gives the sources of the figures.
"""

import numpy as np
import pytest

from cranpos import InputError
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.scenario.environments import environment_of
from support import C, room

DRAWS = 1500
# The tolerance on a deviation, a median or a share is about three standard errors at that many
# draws. This one, on the delay spread, also allows for the rounding of the presets, and for the
# median of 24 paths falling a little short of their profile.
SPREAD_TOLERANCE = 0.08


def sound(distance_m=30.0, hidden=False, point=None, **keys):
    """Return the power and the excess delay in ns of many links' paths, each `(DRAWS, paths)`."""
    scenario = room(**{f"channel__{key}": value for key, value in keys.items()})
    channels = RandomChannels(environment_of(scenario), point)
    random = np.random.default_rng(0)
    links = [channels._draw_link(distance_m, 1.0, hidden, random) for _ in range(DRAWS)]
    gains = np.array([link.gains for link in links])
    ranges_m = np.array([link.ranges_m for link in links])
    return np.abs(gains) ** 2, (ranges_m - distance_m) / C * 1e9


def rms_ns(power, delay_ns):
    """Return the median of the links' RMS delay spreads."""
    mean = np.average(delay_ns, weights=power, axis=1)
    mean_square = np.average(delay_ns**2, weights=power, axis=1)
    return np.median(np.sqrt(mean_square - mean**2))


def k_db(power):
    """Return each link's Rician K factor."""
    return 10 * np.log10(power[:, 0] / power[:, 1:].sum(axis=1))


def shadowing_db(power):
    """Return the standard deviation of the links' total powers."""
    return np.std(10 * np.log10(power.sum(axis=1)))


@pytest.mark.parametrize(
    ("name", "log_spread_s", "k", "k_deviation", "shadowing"),
    [
        ("office", -7.692 - 0.01 * np.log10(7), 7, 4, 3),
        ("mixed-office", -7.692 - 0.01 * np.log10(7), 7, 4, 3),
        ("factory", np.log10(26 * 4.55 + 14) - 9.35, 7, 8, 4.3),
        ("urban", -6.955 - 0.0963 * np.log10(6), 9, 3.5, 4),
        ("rural", -7.49, 7, 4, 4),
    ],
)
def test_clear_links_match_the_standard(name, log_spread_s, k, k_deviation, shadowing):
    power, delay_ns = sound(environment=name, line_of_sight_m="inf")
    assert rms_ns(power, delay_ns) == pytest.approx(10 ** (log_spread_s + 9), rel=SPREAD_TOLERANCE)
    assert np.median(k_db(power)) == pytest.approx(k, abs=0.1 * k_deviation)
    assert np.std(k_db(power)) == pytest.approx(k_deviation, rel=0.07)
    assert shadowing_db(power) == pytest.approx(shadowing, rel=0.07)


@pytest.mark.parametrize(
    ("name", "log_spread_s", "shadowing", "log_excess_s", "decades"),
    [
        ("office", -7.173 - 0.28 * np.log10(7), 8.03, -8.6, 0.1),
        ("factory", np.log10(30 * 4.55 + 32) - 9.44, 5.9, -7.5, 0.4),
        ("urban", -6.28 - 0.204 * np.log10(6), 6, -7.4, 0.2),
        ("rural", -7.43, 8, -8.33, 0.26),
    ],
)
def test_blocked_links_match_the_standard(name, log_spread_s, shadowing, log_excess_s, decades):
    power, delay_ns = sound(hidden=True, environment=name)
    excess = np.log10(delay_ns.min(axis=1) * 1e-9)
    assert rms_ns(power, delay_ns) == pytest.approx(10 ** (log_spread_s + 9), rel=SPREAD_TOLERANCE)
    assert excess.mean() == pytest.approx(log_excess_s, abs=0.1 * decades)
    assert (excess.std(), shadowing_db(power)) == pytest.approx((decades, shadowing), rel=0.07)


@pytest.mark.parametrize(
    ("name", "distance_m", "share"),
    [
        ("office", 30, 0.703),
        ("office", 100, 0.424),
        ("mixed-office", 4, 0.551),
        ("mixed-office", 30, 0.156),
        ("urban", 15, 1),
        ("urban", 100, 0.348),
        ("urban", 500, 0.036),
        ("rural", 1000, 0.372),
    ],
)
def test_links_are_clear_as_often_as_in_the_standard(name, distance_m, share):
    _, delay_ns = sound(distance_m, environment=name)
    clear = delay_ns[:, 0] == 0
    assert clear.mean() == pytest.approx(share, abs=3 * np.sqrt(share * (1 - share) / DRAWS))


def test_a_stated_line_of_sight_is_exponential_in_any_environment():
    place = environment_of(room(channel__environment="urban", channel__line_of_sight_m=50))
    assert place.line_of_sight_probability(100) == pytest.approx(np.exp(-2))


@pytest.mark.parametrize("k", [-10, 3, 15])
def test_each_key_for_the_delay_spread_means_what_it_says(k):
    stated = {"environment": None, "k_factor_db": k}
    assert rms_ns(*sound(rms_delay_spread_ns=50, **stated)) == pytest.approx(
        50, rel=SPREAD_TOLERANCE
    )
    power, delay_ns = sound(delay_spread_ns=50, **stated)
    assert np.average(delay_ns[:, 1:], weights=power[:, 1:]) == pytest.approx(50, rel=0.02)


def test_links_to_a_chosen_point_keep_the_median_k_and_power():
    power, _ = sound(point=(0, 0), environment="factory", line_of_sight_m="inf")
    assert power[:, 0] == pytest.approx(1 / (1 + 10**-0.7))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"delay_spread_ns": 9, "rms_delay_spread_ns": 9},
            "give delay_spread_ns or rms_delay_spread_ns, not both",
        ),
        ({"environment": None, "rms_delay_spread_ns": 9}, "needs both k_factor_db"),
        (
            {"k_factor_db": 100, "rms_delay_spread_ns": 90},
            "rms_delay_spread_ns is 90, which at a K factor of 100",
        ),
    ],
)
def test_delay_spreads_that_make_no_sense_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        sound(**keys)
