"""The estimators for a known waveform, against closed forms and exhaustive search."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import least_squares

from cranpos.dsp.estimators.branch_and_bound import BranchAndBound
from cranpos.dsp.estimators.correlation import Correlations, Correlator
from cranpos.dsp.estimators.first_path_estimator import FirstPathEstimator
from cranpos.dsp.estimators.line_of_sight_likelihood import LineOfSightLikelihood
from cranpos.dsp.estimators.matched_filter import MatchedFilter
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.geometry.layout import make_layout
from cranpos.scenario.environments import Environment
from support import C, ring

BAND = Band(samples=1024, bandwidth_hz=1e8, bins=8)
WAVENUMBER = 2 * np.pi * 1e8 / C * (np.arange(1024) - 511.5) / 1024
# A signal on these tones alone has high sidelobes.
BAND_EDGES = np.abs(WAVENUMBER) > 0.85
NARROW_BAND = Band(samples=1024, bandwidth_hz=1.8e5, bins=8)
TRAINING = np.ones(1024, np.complex64)
FLAT_SNR = np.ones(8)
TARGET = np.array([7.3, -11.9])
FACTORY = Environment(k_factor_db=7, delay_spread_ns=60, line_of_sight_m=580)
CLOCKS = pytest.mark.parametrize(("clock", "offset_m"), [("known", 0.0), ("unknown", 6.4)])


def ring_layout(clock="known", sites=6):
    return make_layout(ring(sites, 50.0, channel__clock=clock))


def distances(layout, points):
    return np.linalg.norm(np.asarray(points)[..., None, :] - layout.sites[:, :2], axis=-1)


def receive(paths, energy=1e3, random=None):
    """Return the tones for `paths` of (range, amplitude). An amplitude of 1 has `energy`.

    With a `random` generator, noise of power 1 is added.
    """
    response = sum(gain * np.exp(-1j * WAVENUMBER * range_m) for range_m, gain in paths)
    tones = response * np.sqrt(energy / 1024)
    if random:
        tones += random.standard_normal(2048).view(complex) / np.sqrt(2)
    return DecodedTones(slice(None), tones.astype(np.complex64), 1.0)


def edge_correlations(layout, tones):
    """Return the fast correlations of the band's edges of `tones`, `(sites, 1024)`."""
    correlator = Correlator(1024, 1e8, *SearchSpace(layout).common_window(0.3))
    values = np.array([correlator(row * BAND_EDGES) for row in tones])
    return Correlations(
        values=values / np.sqrt(BAND_EDGES.sum()),
        start_m=correlator.start_m,
        step_m=correlator.step_m,
        mean_hz=np.zeros(len(tones)),
        rms_bandwidth_hz=np.full(len(tones), WAVENUMBER[BAND_EDGES].std() * C / (2 * np.pi)),
    )


def edge_log_likelihood(tones, ranges_m):
    """Return their log-likelihood at `ranges_m`, `(..., sites)`, by a plain sum."""
    steering = np.exp(1j * ranges_m[..., None] * WAVENUMBER[BAND_EDGES])
    correlation = np.einsum("...st,st->...s", steering, tones[:, BAND_EDGES])
    return np.abs(correlation) ** 2 / BAND_EDGES.sum()


def narrow_band_estimator(environment, **changes):
    """Return the estimator for sites that are 3 km away, in a band of 180 kHz."""
    square = [[-2e3, -2e3], [2e3, -2e3], [2e3, 2e3], [-2e3, 2e3]]
    layout = make_layout(ring(6, 3000.0, region__polygon_m=square, **changes))
    return FirstPathEstimator(layout, NARROW_BAND, TRAINING, environment)


def test_the_distances_to_a_box_are_those_of_its_nearest_and_farthest_points():
    space = SearchSpace(ring_layout())
    grid = np.array(list(product(np.linspace(-8, 8, 161), repeat=2)))
    for centre in ([3.0, -9.0], [45.0, 2.0]):  # The second box holds a site.
        nearest, farthest = space.distance_bounds(np.array(centre), 8.0)
        sampled = distances(space.layout, centre + grid)
        assert nearest == pytest.approx(sampled.min(axis=0), abs=0.01)
        assert farthest == pytest.approx(sampled.max(axis=0))


@pytest.mark.parametrize(("clock", "unknowns"), [("known", 2), ("unknown", 3)])
@pytest.mark.parametrize("seed", range(3))
def test_branch_and_bound_keeps_every_state_that_passes_the_threshold(seed, clock, unknowns):
    space = SearchSpace(ring_layout(clock))
    random = np.random.default_rng(seed)
    start_m, end_m = space.common_window(1.0)
    table = random.random((6, int(end_m - start_m) + 2)) ** 4
    states = random.uniform(-1, 1, (20_000, 3)) * [20, 20, space.clock_m]
    ranges_m = distances(space.layout, states[:, :2]) + states[:, 2:]
    score = table[np.arange(6), np.rint(ranges_m - start_m).astype(int)].sum(axis=1)
    best = np.argsort(-score)[:40]

    search = BranchAndBound(space, table, start_m, step_m=1.0, resolution_m=0.4)
    cells = search.best_cells(threshold=score[best[-1]] - 1e-9, beam=10**7)
    to_nearest_cell_m = np.abs(states[best, None] - cells).max(axis=2).min(axis=1)
    # The region is 40 m wide, and is cut into 64 cells along each axis.
    assert to_nearest_cell_m.max() <= 40 / 128
    assert len(cells) < 0.2 * 64**unknowns


def test_no_range_within_half_a_step_passes_its_upper_bound():
    tones = receive([(47.0, 1)], 300, np.random.default_rng(0)).values[None]
    correlations = edge_correlations(ring_layout(), tones)
    offsets_m = correlations.step_m * np.linspace(-0.5, 0.5, 21)
    sampled_m = correlations.ranges_m[4:-4, None] + offsets_m
    highest = edge_log_likelihood(tones, sampled_m[..., None])[..., 0].max(axis=1)
    bounds = correlations.upper_bounds()[0, 4:-4]
    # Sidelobes can be this close to the main lobe.
    assert (bounds > highest - 1e-4 * highest.max()).all()
    # The 21 samples can miss a peak by this much.
    assert bounds == pytest.approx(highest, abs=2e-3 * highest.max())


@pytest.mark.parametrize("seed", range(3))
def test_the_likeliest_position_is_at_least_as_likely_as_any_on_a_fine_grid(seed):
    layout = ring_layout(sites=4)
    random = np.random.default_rng(seed)
    tones = np.array([receive([(r, 1)], 40, random).values for r in distances(layout, TARGET)])

    ranges_m = np.arange(20, 80, 0.01)
    table = edge_log_likelihood(tones, np.repeat(ranges_m[:, None], 4, axis=1))
    axis_m = np.linspace(-20, 20, 401)
    grid_m = distances(layout, np.stack(np.meshgrid(axis_m, axis_m), axis=-1))
    on_grid = sum(np.interp(grid_m[..., site], ranges_m, table[:, site]) for site in range(4))

    best = LineOfSightLikelihood(SearchSpace(layout), edge_correlations(layout, tones)).best_state()
    at_best = edge_log_likelihood(tones, distances(layout, best[:2])).sum()
    assert at_best >= on_grid.max() * (1 - 1e-5)


@CLOCKS
@pytest.mark.parametrize(
    ("kind", "environment", "within_m"),
    [(MatchedFilter, Environment(), 1e-3), (FirstPathEstimator, FACTORY, 0.15)],
)
def test_without_noise_both_routes_find_the_target(kind, environment, within_m, clock, offset_m):
    """The first-path estimator allows for multipath, which costs up to a twentieth of c / B."""
    layout = ring_layout(clock)
    estimator = kind(layout, BAND, TRAINING, environment)
    true_m = distances(layout, TARGET) + offset_m
    matches = [estimator.match(receive([(range_m, 1)]), FLAT_SNR) for range_m in true_m]
    assert estimator.locate(matches) == pytest.approx(TARGET, abs=within_m)
    ranges_m, precision = estimator.estimate_ranges(matches)
    assert ranges_m == pytest.approx(true_m, abs=within_m)
    assert estimator.trilaterate(ranges_m, 1 / precision) == pytest.approx(TARGET, abs=within_m)


def test_the_matched_filters_ranges_reach_the_cramer_rao_bound_and_report_it():
    layout = ring_layout()
    estimator = MatchedFilter(layout, BAND, TRAINING, Environment())
    random = np.random.default_rng(0)
    true_m = distances(layout, TARGET)
    errors_m = []
    precisions = []
    for _ in range(50):
        matches = [estimator.match(receive([(r, 1)], 1e3, random), FLAT_SNR) for r in true_m]
        ranges_m, precision = estimator.estimate_ranges(matches)
        errors_m.append(ranges_m - true_m)
        precisions.append(precision)

    information = 2 * 1e3 * (2 * np.pi * 1e8 / C) ** 2 / 12
    # The tolerance is three standard errors.
    assert np.mean(np.square(errors_m)) * information == pytest.approx(1, rel=0.25)
    assert np.mean(precisions) == pytest.approx(information, rel=0.01)


@CLOCKS
def test_trilateration_is_weighted_least_squares(clock, offset_m):
    layout = ring_layout(clock)
    sigma_m = np.array([0.1, 2, 0.5, 0.2, 1, 3])
    errors_m = sigma_m * np.random.default_rng(1).standard_normal(6)
    ranges_m = distances(layout, TARGET) + offset_m + errors_m

    def residuals(state):
        clock_m = state[2] if clock == "unknown" else 0.0
        return (distances(layout, state[:2]) + clock_m - ranges_m) / sigma_m

    fit = least_squares(residuals, [*TARGET, 0], ftol=1e-14).x
    estimator = MatchedFilter(layout, BAND, TRAINING, Environment())
    assert estimator.trilaterate(ranges_m, sigma_m**2) == pytest.approx(fit[:2], abs=1e-5)


@pytest.mark.parametrize(("kind", "expected_m"), [(FirstPathEstimator, 44), (MatchedFilter, 59)])
def test_only_the_first_path_estimator_ignores_a_stronger_reflection(kind, expected_m):
    signal = receive([(44.0, 1), (59.0, 1.5j)], 1e3, np.random.default_rng(0))
    estimator = kind(ring_layout(), BAND, TRAINING, FACTORY)
    ranges_m, _ = estimator.estimate_ranges([estimator.match(signal, FLAT_SNR)] * 6)
    assert ranges_m[0] == pytest.approx(expected_m, abs=0.3)  # This is a tenth of c / B.


@CLOCKS
def test_a_blocked_link_pulls_least_squares_away_but_not_the_robust_fit(clock, offset_m):
    layout = ring_layout(clock, sites=8)
    ranges_m = distances(layout, TARGET) + offset_m
    ranges_m[2] += 12

    def error_m(kind):
        estimator = kind(layout, BAND, TRAINING, FACTORY)
        return np.linalg.norm(estimator.trilaterate(ranges_m, np.full(8, 0.01)) - TARGET)

    assert error_m(FirstPathEstimator) < 0.1
    assert error_m(MatchedFilter) > 2


def test_the_first_path_is_found_among_high_sidelobes_wherever_it_falls_on_the_grid():
    estimator = narrow_band_estimator(Environment(k_factor_db=7, delay_spread_ns=60))
    wavenumber = WAVENUMBER * NARROW_BAND.bandwidth_hz / BAND.bandwidth_hz
    edges = np.flatnonzero(np.abs(wavenumber) > 0.9 * wavenumber.max())
    for range_m in np.linspace(2000, 3000, 21):
        tones = 10 * np.exp(-1j * wavenumber[edges] * range_m)
        candidates = estimator.match(DecodedTones(edges, tones.astype(np.complex64), 1.0), FLAT_SNR)
        assert candidates.range_m[0] == pytest.approx(range_m, abs=estimator.lobe_m / 20)


def test_in_a_narrow_band_blocked_links_locate_nearly_as_well_as_least_squares():
    environment = FACTORY._replace(line_of_sight_m=100, blocked_excess_ns=30)
    estimator = narrow_band_estimator(environment, channel__clock="unknown")
    layout = estimator.space.layout
    random = np.random.default_rng(0)

    def residuals(state, ranges_m):
        return distances(layout, state[:2]) + state[2] - ranges_m

    robust_errors_m = []
    least_squares_errors_m = []
    for target in random.uniform(-1900, 1900, (30, 2)):
        ranges_m = distances(layout, target) + random.normal(25, 100, 6)
        robust_errors_m.append(estimator.trilaterate(ranges_m, np.full(6, 100.0**2)) - target)
        fit = least_squares(residuals, [*target, 0], args=(ranges_m,)).x
        least_squares_errors_m.append(fit[:2] - target)
    assert np.linalg.norm(robust_errors_m) < 1.1 * np.linalg.norm(least_squares_errors_m)
