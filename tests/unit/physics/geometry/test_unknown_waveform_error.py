"""The bound for an unknown waveform, against other derivations of it."""

import numpy as np
import pytest

from cranpos import load_scenario, solve
from cranpos.design.classes import make_problem
from cranpos.design.design import make_design
from cranpos.design.unknown_waveform_bound import unknown_waveform_lower_bound
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import fit_capacity
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.unknown_waveform_error import error_sensitivity
from support import C
from unknown_search import town

TONES = 4  # in each bin


def any_design(problem, random):
    """Return a random design whose shares are whole tones. Some are equal, and some are 0."""
    share = random.integers(0, TONES + 1, problem.links.noise.shape) / TONES
    share[:, [0, -1]] = np.maximum(share[:, [0, -1]], 1 / TONES)
    allocation = Allocation(share, random.normal(0, 1, share.shape))
    return make_design(
        problem, fit_capacity(problem.links, allocation, problem.capacity), "any", "feasible"
    )


def slepian_bangs(design, point):
    """Return the root of the CRB from the Slepian-Bangs formula, tr(R^-1 dR R^-1 dR) at each tone.

    The derivatives of the covariance R are central differences. The unknowns are the position, the
    clock, each site's phase, timing error and amplitude, and each bin's power.
    """
    scenario = design.scenario
    links = design.problem.links
    channel = scenario.channel
    places = np.array(scenario.sites.positions_m)
    sites, bins = design.share.shape
    timing_m = channel.sync_error_ns * 1e-9 * C

    def ranges(target):
        return np.linalg.norm(places - [*target, 0], axis=1)

    gain = 10 ** (-channel.loss_at_1m_db / 10) * ranges(point) ** -channel.path_loss_exponent
    quantization_noise = 10 ** (design.quantization_noise_dbm_hz / 10)
    if scenario.fronthaul.quantizer == "adaptive":
        power = 1 + gain[:, None] * links.snr
        peak_power = 1 + links.peak_gain[:, None] * links.snr
        quantization_noise = quantization_noise * power / peak_power
    noise = links.noise + quantization_noise

    def covariance(unknowns, k, is_sent):
        starts = np.cumsum([2, 1, sites, sites, sites])
        shift, clock, phase, timing, log_amplitude, log_power = np.split(unknowns, starts)
        delay = (ranges(point + shift) - ranges(point) + clock + timing) / C
        exponent = log_amplitude + 1j * phase - 2j * np.pi * links.frequency_hz[k] * delay
        snr = links.signal[k] * np.exp(log_power[k]) / noise[:, k]
        steering = (gain**0.5 * np.exp(exponent) * snr**0.5)[is_sent]
        return np.outer(steering, steering.conj()) + np.eye(len(steering))

    steps = np.diag([1e-2] * 3 + [1e-5] * sites + [1e-2] * sites + [1e-5] * (sites + bins))
    information = np.zeros(steps.shape)
    for k, tone in np.ndindex(bins, TONES):
        is_sent = design.share[:, k] * TONES > tone + 0.5
        inverse = np.linalg.inv(covariance(np.zeros(len(steps)), k, is_sent))
        slopes = []
        for step in steps:
            difference = covariance(step, k, is_sent) - covariance(-step, k, is_sent)
            slopes.append(inverse @ difference / 2 / step.sum())
        information += np.einsum("aij,bji->ab", slopes, slopes).real

    # A delay or a phase that all sites share cannot be known, and nor can an amplitude that the
    # powers make up for. So the clock, the first phase and the first amplitude are fixed.
    fixed = [2, 3, 3 + 2 * sites]
    timing_errors = np.arange(3 + sites, 3 + 2 * sites)
    if timing_m:
        information[timing_errors, timing_errors] += timing_m**-2.0
    else:
        fixed.extend(timing_errors)
    free = [n for n in range(len(steps)) if n not in fixed and information[n, n] > 0]
    covariance_bound = np.linalg.inv(information[np.ix_(free, free)])
    return np.trace(covariance_bound[:2, :2]) ** 0.5


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_that_of_slepian_and_bangs(seed):
    random = np.random.default_rng(seed)
    changes = {"signal.duration_s": 6 * TONES / 50e3, "channel.sync_error_ns": [0, 300][seed % 2]}
    scenario = load_scenario(town(seed, bins=6), changes | {"fronthaul.capacity_bps_hz": 4})
    design = any_design(make_problem(scenario), random)
    point = random.uniform(-3e3, 3e3, 2)
    problem = design.problem
    expected = slepian_bangs(design, point)
    assert position_error(problem.layout, design.curves, point[None]) == pytest.approx(
        expected, rel=1e-6
    )
    found = error_sensitivity(problem.layout, problem.links, design.allocation, point[None])
    assert found.squared_error**0.5 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("snr_db", [-15, 10, 40])
def test_two_sites_have_knapp_and_carters_bound(snr_db):
    design = solve(town(0, snr_db=snr_db), "white")
    links = design.problem.links
    gain = design.problem.links.peak_gain[:2] / [30, 7]
    pair = design.curves[np.arange(2)]
    snr = (
        links.select_sites(slice(2)).energy(design.allocation.select_sites(slice(2)), gain)
        / links.tones_per_bin
    )
    coherence = (snr / (1 + snr)).prod(axis=0)  # Its squared magnitude.
    weight = coherence / (1 - coherence)
    angular = 2 * np.pi * links.frequency_hz
    variance = 1 / (
        2 * links.tones_per_bin * weight @ (angular - np.average(angular, weights=weight)) ** 2
    )
    expected = np.array([[1, -1], [-1, 1]]) / (C**2 * variance)
    assert pair.range_information(gain[None], 0.0)[0] == pytest.approx(expected, rel=1e-6)


def test_a_tone_that_one_site_sends_alone_is_worth_nothing():
    design = any_design(make_problem(load_scenario(town(2))), np.random.default_rng(0))
    share, log_noise_ratio = design.allocation
    trimmed = Allocation(np.minimum(share, np.sort(share, axis=0)[-2]), log_noise_ratio)
    assert (trimmed.share < share).any()
    assert make_design(design.problem, trimmed, "", "").worst_case_m == pytest.approx(
        design.worst_case_m, rel=1e-9
    )


def test_the_sidelobe_penalty_has_the_gradient_of_its_values_and_spares_an_even_spread():
    model = make_problem(load_scenario(town(0))).links.signal_model
    random = np.random.default_rng(0)
    energy = random.uniform(0, 1, (4, 12)) ** 4 * [[1], [20], [100], [1e4]]
    step = 1e-6 * energy * random.normal(size=energy.shape)
    snr = random.uniform(0.1, 10, 12)
    less, penalty, more = (model.sidelobe_penalty(energy + n * step, snr) for n in (-1, 0, 1))
    assert (penalty.gradient * step).sum(axis=1) == pytest.approx(
        (more.value - less.value) / 2, rel=1e-5, abs=0
    )
    assert model.sidelobe_penalty(7 * snr / (1 + snr), snr).value < 1e-9 * penalty.value[0]


@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 2, 4, 5))]
)
def test_no_design_is_under_the_lower_bound_whichever_design_it_is_taken_from(seed):
    problem = make_problem(load_scenario(town(seed, bins=6)))
    random = np.random.default_rng(seed)
    designs = [solve(problem.scenario, spread=0), *(any_design(problem, random) for _ in range(3))]
    points = np.vstack([designs[0].worst_point_m, random.uniform(-3e3, 3e3, (2, 2))])
    for some in (points, points[:1], points[1:]):
        bounds = [
            unknown_waveform_lower_bound(
                problem.layout, problem.links, problem.capacity, d.allocation, some
            )
            for d in designs
        ]
        assert (
            0
            < max(bounds)
            <= min(position_error(problem.layout, design.curves, some).max() for design in designs)
        )
    assert designs[0].gap < 1


@pytest.mark.parametrize("seed", range(4))
def test_the_sampled_worst_case_is_that_of_a_fine_grid(seed):
    wall = {"obstacles.shapes": [{"line_m": [[-1e3, 500], [500, 1e3]]}]} if seed % 2 else {}
    outside = {"region.polygon_m": [[-9e3, -8e3], [9e3, -8e3], [0, 9e3]]} if seed > 1 else {}
    design = solve(load_scenario(town(seed, sites=6, bins=4), wall | outside), "even")
    layout = design.problem.layout
    grid = np.reshape(
        np.meshgrid(*np.linspace(*np.reshape(layout.region.bounds, (2, 2)), 90).T), (2, -1)
    ).T
    worst = position_error(layout, design.curves, grid[layout.is_assessed(grid)]).max()
    assert design.worst_case_is_sampled
    assert design.worst_case_m >= 0.995 * worst
    assert position_error(layout, design.curves, np.array([design.worst_point_m])) == pytest.approx(
        design.worst_case_m
    )
