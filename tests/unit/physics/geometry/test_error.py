"""The position error for a known waveform, against other derivations of it."""

import numpy as np
import pytest

import cranpos
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import position_error, precision_tangent
from support import JAMMER, C, error_at, random_scenario, ring

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


@pytest.mark.parametrize("count", [3, 4, 7, 16])
@pytest.mark.parametrize("clock", ["known", "unknown"])
def test_equal_sites_on_a_circle_give_two_over_root_n_of_the_range_error(count, clock):
    design = cranpos.solve(
        ring(count, channel__clock=clock, cover={"centers_m": [[0, 0]], "radius_m": 30}), "white"
    )
    signal = 1e-14 / 100**2
    noise = 10**-17.4 + 10 ** (design.quantization_noise_dbm_hz[0, 0] / 10)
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
    """Return the root of the CRB, from finite differences of the received signal.

    The unknowns are the position, the clock, and each site's complex gain and timing error.
    """
    scenario = design.scenario
    links = design.problem.links
    frequency = design.frequency_hz
    sites = np.array([site.position_m for site in design.sites]) - (0, 0, scenario.region.height_m)
    count = len(sites)
    distance = np.linalg.norm(sites - (*point, 0), axis=1)
    gain = distance[:, None] ** -scenario.channel.path_loss_exponent
    tones_per_bin = scenario.signal.duration_s * scenario.signal.bandwidth_hz / len(frequency)
    noise = links.noise + 10 ** (design.quantization_noise_dbm_hz / 10)
    amplitude = np.sqrt(gain * links.signal * tones_per_bin * design.share / noise)

    def received(unknowns):
        x, y, clock = unknowns[:3]
        real, imaginary, timing = unknowns[3:].reshape(3, count)
        ranges = np.linalg.norm(sites - (x, y, 0), axis=1) + clock + timing
        delay_response = np.exp(-2j * np.pi * frequency * ranges[:, None] / C)
        return ((real + 1j * imaginary)[:, None] * amplitude * delay_response).ravel()

    phases = np.arange(count)
    true = np.concatenate([[*point, 0], np.cos(phases), np.sin(phases), np.zeros(count)])
    steps = 1e-3 * np.eye(len(true))
    slopes = np.array([received(true + step) - received(true - step) for step in steps]) / 2e-3
    matrix = 2 * (slopes @ slopes.conj().T).real

    is_unknown = np.ones(len(true), dtype=bool)
    is_unknown[2] = scenario.channel.clock == "unknown"
    timing_m = scenario.channel.sync_error_ns * 1e-9 * C
    if timing_m:
        matrix[-count:, -count:] += np.eye(count) / timing_m**2
    else:
        is_unknown[-count:] = False
    return np.sqrt(np.linalg.inv(matrix[np.ix_(is_unknown, is_unknown)])[:2, :2].trace())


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


@pytest.mark.parametrize("seed", range(4))
def test_the_tangent_of_precision_is_its_slope_and_lies_above_it(seed):
    design = cranpos.solve(random_scenario(seed), "global")
    random = np.random.default_rng(seed)
    layout = design.problem.layout
    information = design.information
    points = layout.random_points(20, random)
    precision, gradient = precision_tangent(layout, InformationCurves(information), points)
    nudge = 1e-6 * information * random.uniform(0.5, 1, len(information))
    moved = position_error(layout, InformationCurves(information + nudge), points) ** -2
    assert moved - precision == pytest.approx(gradient @ nudge, rel=1e-3)
    other = information * random.lognormal(0, 2, len(information))
    assert (
        position_error(layout, InformationCurves(other), points) ** -2
        <= precision + gradient @ (other - information)
    ).all()
