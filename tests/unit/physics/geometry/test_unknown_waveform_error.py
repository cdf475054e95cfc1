"""The bound for an unknown waveform, against other derivations of it."""

import numpy as np
import pytest

from cranpos import InputError, load_scenario, solve
from cranpos.design.classes import make_problem
from cranpos.design.design import make_design
from cranpos.design.unknown_waveform_bound import least_joint_error
from cranpos.physics.allocations import fit_capacity
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.unknown_waveform_error import joint_error
from cranpos.physics.links import Allocation
from support import C
from unknown_search import town

TONES = 4  # in each bin


def any_design(problem, random):
    """With shares of whole tones, some of them equal and some 0."""
    share = random.integers(0, TONES + 1, problem.links.noise.shape) / TONES
    share[:, [0, -1]] = np.maximum(share[:, [0, -1]], 1 / TONES)
    allocation = Allocation(share, random.normal(0, 1, share.shape))
    return make_design(
        problem, fit_capacity(problem.links, allocation, problem.capacity), "any", "feasible"
    )


def slepian_bangs(design, point):
    """The CRB from tr(R^-1 dR R^-1 dR) at each tone, by central differences of its covariance R.

    The unknowns are the position, the clock, each site's phase, timing error and amplitude, and each bin's power.
    """
    scenario, links = design.scenario, design.problem.links
    places, (sites, bins) = np.array(scenario.sites.positions_m), design.share.shape
    channel, timing = scenario.channel, scenario.channel.sync_error_ns * 1e-9 * C

    def ranges(at):
        return np.linalg.norm(places - [*at, 0], axis=1)

    gain = 10 ** (-channel.loss_at_1m_db / 10) * ranges(point) ** -channel.path_loss_exponent
    added = 10 ** (design.quantization_noise_dbm_hz / 10)
    if scenario.fronthaul.quantizer == "adaptive":
        added = added * (1 + gain[:, None] * links.snr) / (1 + links.peak_gain[:, None] * links.snr)

    def covariance(unknowns, k, sent):
        moved, clock, phase, late, amplitude, power = np.split(
            unknowns, np.cumsum([2, 1, sites, sites, sites])
        )
        delay = (ranges(point + moved) - ranges(point) + clock + late) / C
        seen = gain**0.5 * np.exp(
            amplitude + 1j * phase - 2j * np.pi * links.frequency_hz[k] * delay
        )
        seen = (seen * (links.signal[k] * np.exp(power[k]) / (links.noise + added)[:, k]) ** 0.5)[
            sent
        ]
        return np.outer(seen, seen.conj()) + np.eye(len(seen))

    steps = np.diag([1e-2] * 3 + [1e-5] * sites + [1e-2] * sites + [1e-5] * (sites + bins))
    information = np.zeros(steps.shape)
    for k, tone in np.ndindex(bins, TONES):
        sent = design.share[:, k] * TONES > tone + 0.5
        inverse = np.linalg.inv(covariance(0 * steps[0], k, sent))
        slopes = [
            inverse @ (covariance(step, k, sent) - covariance(-step, k, sent)) / 2 / step.sum()
            for step in steps
        ]
        information += np.einsum("aij,bji->ab", slopes, slopes).real
    late = np.arange(3 + sites, 3 + 2 * sites)
    information[late, late] += timing**-2.0 if timing else 0
    # A delay or a phase that all sites share, and an amplitude that the powers make up for, cannot be known.
    held = [2, 3, 3 + 2 * sites, *late[: sites * (not timing)]]
    free = [n for n in range(len(steps)) if n not in held and information[n, n] > 0]
    return np.trace(np.linalg.inv(information[np.ix_(free, free)])[:2, :2]) ** 0.5


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_that_of_slepian_and_bangs(seed):
    random = np.random.default_rng(seed)
    changes = {"signal.duration_s": 6 * TONES / 50e3, "channel.sync_error_ns": [0, 300][seed % 2]}
    scenario = load_scenario(town(seed, bins=6), changes | {"fronthaul.capacity_bps_hz": 4})
    design, point = any_design(make_problem(scenario), random), random.uniform(-3e3, 3e3, 2)
    problem, expected = design.problem, slepian_bangs(design, point)
    assert position_error(problem.layout, design.curves, point[None]) == pytest.approx(
        expected, rel=1e-6
    )
    found = joint_error(problem.layout, problem.links, design.allocation, point[None])
    assert found.squared**0.5 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("snr_db", [-15, 10, 40])
def test_two_sites_have_knapp_and_carters_bound(snr_db):
    design = solve(town(0, snr_db=snr_db), "white")
    links, gain = design.problem.links, design.problem.links.peak_gain[:2] / [30, 7]
    pair = design.curves[np.arange(2)]
    snr = links.rows(slice(2)).energy(design.allocation.rows(slice(2)), gain) / links.tones
    coherence = (snr / (1 + snr)).prod(axis=0)  # Its squared magnitude.
    weight, angular = coherence / (1 - coherence), 2 * np.pi * links.frequency_hz
    # s^2
    variance = 1 / (2 * links.tones * weight @ (angular - np.average(angular, weights=weight)) ** 2)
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
    model, random = (
        make_problem(load_scenario(town(0))).links.signal_model,
        np.random.default_rng(0),
    )
    energy = random.uniform(0, 1, (4, 12)) ** 4 * [[1], [20], [100], [1e4]]
    step, snr = 1e-6 * energy * random.normal(size=energy.shape), random.uniform(0.1, 10, 12)
    less, penalty, more = (model.sidelobe_penalty(energy + n * step, snr) for n in (-1, 0, 1))
    assert (penalty.gradient * step).sum(axis=1) == pytest.approx(
        (more.value - less.value) / 2, rel=1e-5, abs=0
    )
    assert model.sidelobe_penalty(7 * snr / (1 + snr), snr).value < 1e-9 * penalty.value[0]


@pytest.mark.parametrize("seed", range(6))
def test_no_design_is_under_the_lower_bound_whichever_design_it_is_taken_from(seed):
    problem, random = make_problem(load_scenario(town(seed, bins=6))), np.random.default_rng(seed)
    designs = [solve(problem.scenario, spread=0), *(any_design(problem, random) for _ in range(3))]
    points = np.vstack([designs[0].worst_point_m, random.uniform(-3e3, 3e3, (2, 2))])
    for some in (points, points[:1], points[1:]):
        bounds = [
            least_joint_error(problem.layout, problem.links, problem.capacity, d.allocation, some)
            for d in designs
        ]
        assert (
            0
            < max(bounds)
            <= min(position_error(problem.layout, design.curves, some).max() for design in designs)
        )
    assert designs[0].gap < 1


def test_for_a_weak_signal_the_lower_bound_is_far_above_the_known_waveforms_optimum():
    design = solve(town(0, bins=6), "even")
    known = solve(
        load_scenario(design.scenario, {"signal.known": True, "channel.clock": "unknown"}), "global"
    )
    assert design.worst_case_m / (1 + design.gap) > 1.5 * known.worst_case_m


@pytest.mark.parametrize("seed", range(4))
def test_the_sampled_worst_case_is_that_of_a_fine_grid(seed):
    wall = {"obstacles.shapes": [{"line_m": [[-1e3, 500], [500, 1e3]]}]} if seed % 2 else {}
    outside = {"region.polygon_m": [[-9e3, -8e3], [9e3, -8e3], [0, 9e3]]} if seed > 1 else {}
    design = solve(load_scenario(town(seed, sites=6, bins=4), wall | outside), "even")
    layout = design.problem.layout
    grid = np.reshape(
        np.meshgrid(*np.linspace(*np.reshape(layout.region.bounds, (2, 2)), 90).T), (2, -1)
    ).T
    worst = position_error(layout, design.curves, grid[layout.counts(grid)]).max()
    assert design.worst_case_is_sampled
    assert design.worst_case_m >= 0.995 * worst
    assert position_error(layout, design.curves, np.array([design.worst_point_m])) == pytest.approx(
        design.worst_case_m
    )


def test_what_cannot_be_combined_with_an_unknown_waveform_is_refused_by_name():
    with pytest.raises(InputError, match=r"signal\.known = false cannot be combined with .*bfp"):
        load_scenario("factory-oran", {"signal.known": False})
    with pytest.raises(InputError, match=r'"global" has no answer where signal\.known is false'):
        solve(town(0), "global")
    with pytest.raises(InputError, match=r"101 sites, and signal\.known is false"):
        load_scenario(town(0, sites=101))
