import numpy as np
import pytest

import cranpos
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import position_error, precision_tangent
from support import JAMMER, C, error_at, paper, random_scenario, ring

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


@pytest.mark.parametrize("count", [3, 4, 7, 16])
@pytest.mark.parametrize("clock", ["known", "unknown"])
def test_equal_sites_on_a_circle_give_two_over_root_n_of_the_range_error(count, clock):
    design = cranpos.solve(
        ring(count, channel__clock=clock, cover={"centers_m": [[0, 0]], "radius_m": 30}), "white"
    )
    signal, noise = 1e-14 / 100**2, 10**-17.4 + 10 ** (design.quantization_noise_dbm_hz[0, 0] / 10)
    information = 8 * np.pi**2 / C**2 * signal / noise * 1e6**3 / 12 * (1 - 1 / 12**2)
    assert error_at(design, (0, 0)) == pytest.approx([2 / np.sqrt(count * information)], rel=1e-9)


def test_time_difference_of_arrival_matches_the_ewgeo_package():
    corners = [[0, 0], [100, 0], [100, 100], [0, 100]]
    more = {
        "channel__clock": "unknown",
        "channel__sync_error_ns": 1e9 / C,
        "signal__psd_dbm_hz": -20,
    }
    design = cranpos.solve(
        ring(4, sites__positions_m=corners, region=None, fronthaul__capacity_bps_hz=40, **more),
        "global",
    )
    assert error_at(design, (20, 30), (150, 30)) == pytest.approx([1.050056, 4.740752], abs=1e-6)


def numerical_error(design, point):
    """From finite differences of the received signal. Each gain, the clock and each timing error are unknowns."""
    scenario, links = design.scenario, design.problem.links
    sites = np.array([site.position_m for site in design.sites]) - (0, 0, scenario.region.height_m)
    count, frequency = len(sites), design.frequency_hz
    distance = np.linalg.norm(sites - (*point, 0), axis=1)
    width = scenario.signal.duration_s * scenario.signal.bandwidth_hz / len(frequency)
    weight = width * design.share / (links.noise + 10 ** (design.quantization_noise_dbm_hz / 10))
    amplitude = np.sqrt(
        distance[:, None] ** -scenario.channel.path_loss_exponent * links.signal * weight
    )

    def received(unknowns):
        (x, y, clock), (real, imaginary, timing) = unknowns[:3], unknowns[3:].reshape(3, count)
        ranges = np.linalg.norm(sites - (x, y, 0), axis=1) + clock + timing
        return (
            (real + 1j * imaginary)[:, None]
            * amplitude
            * np.exp(-2j * np.pi * frequency * ranges[:, None] / C)
        ).ravel()

    true = np.concatenate(
        [[*point, 0], np.cos(np.arange(count)), np.sin(np.arange(count)), np.zeros(count)]
    )
    slopes = (
        np.array(
            [received(true + step) - received(true - step) for step in 1e-3 * np.eye(len(true))]
        )
        / 2e-3
    )
    matrix = 2 * (slopes @ slopes.conj().T).real
    sigma = scenario.channel.sync_error_ns * 1e-9 * C
    matrix[-count:, -count:] += np.eye(count) / (sigma or 1) ** 2
    unknown = np.array(
        [True, True, scenario.channel.clock == "unknown", *[True] * 2 * count, *[sigma > 0] * count]
    )
    return np.sqrt(np.linalg.inv(matrix[np.ix_(unknown, unknown)])[:2, :2].trace())


@pytest.mark.parametrize("clock", ["known", "unknown"])
@pytest.mark.parametrize("sync_error_ns", [0, 20])
def test_the_bound_matches_a_numerical_fisher_matrix(clock, sync_error_ns):
    more = {
        "channel__clock": clock,
        "channel__sync_error_ns": sync_error_ns,
        "noise__interferers": [JAMMER | {"sites": [1, 2]}],
    }
    design = cranpos.solve(ring(5, sites__height_m=30, **more), "global")
    # Central differences with a step of 1 mm are good to about 1e-9.
    assert error_at(design, (12, -7)) == pytest.approx(
        [numerical_error(design, (12, -7))], rel=1e-6
    )


def test_a_jammed_half_band_counts_information_about_the_mean_frequency():
    design = cranpos.solve(paper(grid__rule="midpoint", noise__interferers=[JAMMER]), "global")
    assert design.worst_case_m == pytest.approx(7.3, abs=0.05)  # The reference has two digits.


@pytest.mark.parametrize("seed", range(4))
def test_the_tangent_of_precision_is_its_slope_and_lies_above_it(seed):
    design, random = cranpos.solve(random_scenario(seed), "global"), np.random.default_rng(seed)
    layout, information = design.problem.layout, design.information
    points = layout.sample(20, random)
    precision, gradient = precision_tangent(layout, Curves(information), points)
    nudge = 1e-6 * information * random.uniform(0.5, 1, len(information))
    moved = position_error(layout, Curves(information + nudge), points) ** -2
    assert moved - precision == pytest.approx(gradient @ nudge, rel=1e-3)
    other = information * random.lognormal(0, 2, len(information))
    assert (
        position_error(layout, Curves(other), points) ** -2
        <= precision + gradient @ (other - information)
    ).all()
