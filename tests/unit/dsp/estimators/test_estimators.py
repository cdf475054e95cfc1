"""The locator's parts, against closed forms and exhaustive search."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import least_squares

from cranpos.design.problem import Problem
from cranpos.dsp.estimators.branch_and_bound import Search
from cranpos.dsp.estimators.correlation import Correlations, Correlator
from cranpos.dsp.estimators.line_of_sight_likelihood import Likelihood
from cranpos.dsp.estimators.matched_filter import MatchedFilter
from cranpos.dsp.estimators.robust import FirstPathEstimator
from cranpos.dsp.estimators.space import Space
from cranpos.physics.band import Band, Decoded
from cranpos.scenario.environments import Environment
from support import C, ring

BAND = Band(samples=1024, bandwidth_hz=1e8, bins=8)
WAVENUMBER = 2 * np.pi * 1e8 / C * (np.arange(1024) - 511.5) / 1024
TRAINING, FLAT = np.ones(1024, np.complex64), np.ones(8)
TARGET, FACTORY = np.array([7.3, -11.9]), Environment(7, 60, 580)
CLOCKS = pytest.mark.parametrize(("clock", "offset_m"), [("known", 0.0), ("unknown", 6.4)])


def layout(clock="known", sites=6):
    return Problem(ring(sites, 50.0, channel__clock=clock)).layout


def distances(layout, points):
    return np.linalg.norm(np.asarray(points)[..., None, :] - layout.sites[:, :2], axis=-1)


def heard(paths, energy=1e3, random=None):
    """Tones over the noise, for `paths` of range and amplitude. An amplitude of 1 has `energy`."""
    tones = sum(gain * np.exp(-1j * WAVENUMBER * range_m) for range_m, gain in paths) * np.sqrt(
        energy / 1024
    )
    noise = random.standard_normal(2048).view(complex) / np.sqrt(2) if random else 0
    return Decoded(slice(None), (tones + noise).astype(np.complex64), 1.0)


def test_the_distances_to_a_box_are_those_of_its_nearest_and_farthest_points():
    space = Space(layout())
    grid = np.array(list(product(np.linspace(-8, 8, 161), repeat=2)))
    for centre in ([3.0, -9.0], [45.0, 2.0]):  # The second box holds a site.
        near, far = space.distances(np.array(centre), 8.0)
        sampled = distances(space.layout, centre + grid)
        assert near == pytest.approx(sampled.min(axis=0), abs=0.01)
        assert far == pytest.approx(sampled.max(axis=0))


@pytest.mark.parametrize("clock", ["known", "unknown"])
@pytest.mark.parametrize("seed", range(3))
def test_branch_and_bound_keeps_every_state_that_passes_the_threshold(seed, clock):
    space, random = Space(layout(clock)), np.random.default_rng(seed)
    start, end = space.window(1.0)
    table = random.random((6, int(end - start) + 2)) ** 4
    search = Search(space, table, start, 1.0, finest_m=0.4)
    states = random.uniform(-1, 1, (20_000, 3)) * [20, 20, space.clock_m]
    nearest = np.rint(distances(space.layout, states[:, :2]) + states[:, 2:] - start).astype(int)
    score = table[np.arange(6), nearest].sum(axis=1)
    best = np.argsort(-score)[:40]
    cells = search.cells(score[best[-1]] - 1e-9, 10**7)
    assert np.abs(states[best, None] - cells).max(axis=2).min(axis=1).max() <= 40 / 128
    assert len(cells) < 0.2 * 64 ** (2 + (clock == "unknown"))  # It does prune.


def correlations(layout, tones):
    """Of `tones`, `(sites, 1024)`, which hold only the band's edges, so that sidelobes are high."""
    edges = np.abs(WAVENUMBER) > 0.85
    correlator = Correlator(1024, 1e8, *Space(layout).window(0.3))
    values = np.array([correlator(row * edges) for row in tones]) / np.sqrt(edges.sum())
    spread_hz = np.full(len(tones), WAVENUMBER[edges].std() * C / (2 * np.pi))

    def plain(ranges_m):
        sums = np.einsum(
            "...st,st->...s", np.exp(1j * ranges_m[..., None] * WAVENUMBER[edges]), tones[:, edges]
        )
        return np.abs(sums) ** 2 / edges.sum()

    return Correlations(
        values, correlator.start_m, correlator.step_m, np.zeros(len(tones)), spread_hz
    ), plain


def test_no_range_within_half_a_step_passes_its_upper_bound():
    found, plain = correlations(
        layout(), heard([(47.0, 1)], 300, np.random.default_rng(0)).values[None]
    )
    within = found.ranges_m[4:-4, None] + found.step_m * np.linspace(-0.5, 0.5, 21)
    most, bounds = plain(within[..., None])[..., 0].max(axis=1), found.upper_bounds()[0, 4:-4]
    # Sidelobes can be this close to the main lobe.
    assert (bounds > most - 1e-4 * most.max()).all()
    # 21 points miss a peak by this much.
    assert bounds == pytest.approx(most, abs=2e-3 * most.max())


@pytest.mark.parametrize("seed", range(3))
def test_the_likeliest_position_is_at_least_as_likely_as_any_on_a_fine_grid(seed):
    sites, random = layout(sites=4), np.random.default_rng(seed)
    tones = np.array([heard([(r, 1)], 40, random).values for r in distances(sites, TARGET)])
    found, plain = correlations(sites, tones)
    ranges = np.arange(20, 80, 0.01)
    table = plain(np.repeat(ranges[:, None], 4, axis=1))
    grid = distances(sites, np.stack(np.meshgrid(*[np.linspace(-20, 20, 401)] * 2), axis=-1))
    exhaustive = sum(np.interp(grid[..., site], ranges, table[:, site]) for site in range(4)).max()
    best = Likelihood(Space(sites), found).best()
    assert plain(distances(sites, best[:2])).sum() >= exhaustive * (1 - 1e-5)


@CLOCKS
@pytest.mark.parametrize(
    ("kind", "environment", "within_m"),
    [(MatchedFilter, Environment(), 1e-3), (FirstPathEstimator, FACTORY, 0.15)],
)
def test_without_noise_both_routes_find_the_target(kind, environment, within_m, clock, offset_m):
    """The first-path estimator leaves room for multipath, which costs up to a twentieth of c / B."""
    estimator = kind(sites := layout(clock), BAND, TRAINING, environment)
    matches = [estimator.match(heard([(r + offset_m, 1)]), FLAT) for r in distances(sites, TARGET)]
    assert estimator.locate(matches) == pytest.approx(TARGET, abs=within_m)
    ranges_m, precision = estimator.arrivals(matches)
    assert ranges_m == pytest.approx(distances(sites, TARGET) + offset_m, abs=within_m)
    assert estimator.trilaterate(ranges_m, 1 / precision) == pytest.approx(TARGET, abs=within_m)


def test_the_matched_filters_ranges_reach_the_cramer_rao_bound_and_report_it():
    estimator, random = (
        MatchedFilter(sites := layout(), BAND, TRAINING, Environment()),
        np.random.default_rng(0),
    )
    true, information = distances(sites, TARGET), 2 * 1e3 * (2 * np.pi * 1e8 / C) ** 2 / 12
    trials = [
        estimator.arrivals([estimator.match(heard([(r, 1)], 1e3, random), FLAT) for r in true])
        for _ in range(50)
    ]
    ranges_m, precision = np.moveaxis(trials, 1, 0)
    # Three standard errors.
    assert np.mean((ranges_m - true) ** 2) * information == pytest.approx(1, rel=0.25)
    assert precision.mean() == pytest.approx(information, rel=0.01)


@CLOCKS
def test_trilateration_is_weighted_least_squares(clock, offset_m):
    sites, deviation = layout(clock), np.array([0.1, 2, 0.5, 0.2, 1, 3])
    ranges_m = (
        distances(sites, TARGET)
        + offset_m
        + deviation * np.random.default_rng(1).standard_normal(6)
    )

    def residuals(state):
        return (
            distances(sites, state[:2]) + state[2] * (clock == "unknown") - ranges_m
        ) / deviation

    found = MatchedFilter(sites, BAND, TRAINING, Environment()).trilaterate(ranges_m, deviation**2)
    assert found == pytest.approx(
        least_squares(residuals, [*TARGET, 0], ftol=1e-14).x[:2], abs=1e-5
    )


def test_the_first_path_wins_over_a_stronger_reflection():
    signal, found = heard([(44.0, 1), (59.0, 1.5j)], 1e3, np.random.default_rng(0)), []
    for kind in (FirstPathEstimator, MatchedFilter):
        estimator = kind(layout(), BAND, TRAINING, FACTORY)
        found.append(estimator.arrivals([estimator.match(signal, FLAT)] * 6)[0][0])
    assert found == pytest.approx([44, 59], abs=0.3)  # A tenth of c / B.


@CLOCKS
def test_a_blocked_link_pulls_least_squares_away_but_not_the_robust_fit(clock, offset_m):
    sites = layout(clock, sites=8)
    ranges_m = distances(sites, TARGET) + offset_m + 12 * (np.arange(8) == 2)
    robust, plain = (
        np.linalg.norm(
            kind(sites, BAND, TRAINING, FACTORY).trilaterate(ranges_m, np.full(8, 0.01)) - TARGET
        )
        for kind in (FirstPathEstimator, MatchedFilter)
    )
    assert robust < 0.1 and plain > 2


def narrow(environment, **more):
    """Sites 3 km away, in 180 kHz: the estimator, and each tone's wavenumber."""
    band = Band(1024, 1.8e5, 8)
    sites = Problem(
        ring(
            6,
            3000.0,
            region__polygon_m=[[-2e3, -2e3], [2e3, -2e3], [2e3, 2e3], [-2e3, 2e3]],
            **more,
        )
    ).layout
    return FirstPathEstimator(sites, band, TRAINING, environment), WAVENUMBER * 1.8e-3


def test_the_first_path_is_found_among_high_sidelobes_wherever_it_falls_on_the_grid():
    estimator, wavenumber = narrow(Environment(7, 60))
    edges = np.flatnonzero(np.abs(wavenumber) > 0.9 * wavenumber.max())
    for range_m in np.linspace(2000, 3000, 21):
        tones = 10 * np.exp(-1j * wavenumber[edges] * range_m)
        found = estimator.match(Decoded(edges, tones.astype(np.complex64), 1.0), FLAT)
        assert found.range_m[0] == pytest.approx(range_m, abs=estimator.lobe_m / 20)


def test_in_a_narrow_band_blocked_links_locate_nearly_as_well_as_least_squares():
    estimator, _ = narrow(Environment(7, 60, 100, blocked_excess_ns=30), channel__clock="unknown")
    random, sites, errors = np.random.default_rng(0), estimator.space.layout, []
    for target in random.uniform(-1900, 1900, (30, 2)):
        ranges_m = distances(sites, target) + random.normal(25, 100, 6)
        fit = least_squares(
            lambda s, r: distances(sites, s[:2]) + s[2] - r, [*target, 0], args=(ranges_m,)
        ).x[:2]
        errors.append(
            np.array([estimator.trilaterate(ranges_m, np.full(6, 100.0**2)), fit]) - target
        )
    ours, best = np.sqrt(np.square(errors).sum(axis=(0, 2)))
    assert ours < 1.1 * best, ours / best
