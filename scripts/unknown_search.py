"""Compare `solve(spread=0)` for an unknown waveform with an independent search.

It makes the table of the optimizer in docs/explanation/accuracy.md, on generated towns.

The search has its own statement of the Cramer-Rao bound, which CasADi differentiates. From random
starts it minimizes a smooth maximum of the errors at a few points, by the Adam method. It takes
only the problem's data from private modules, and has cranpos grade the designs that it finds.
"""

import argparse
import dataclasses
import math
import warnings
from typing import Any

import casadi
import numpy as np
from scipy.constants import speed_of_light

import cranpos
from cranpos.design.design import make_design
from cranpos.design.problem import Problem
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import fit_capacity

# The towns take these SNRs in turn. Each holds at the reference distance from the transmitter.
SNRS_DB = (-15, -5, 5, 15, 25, 40)
_REFERENCE_DISTANCE_M = 5e3
_BANDWIDTH_HZ = 50e3
_HALF_SIDE_M = 3e3  # The region is a square about the origin.
_THERMAL_NOISE_DBM_HZ = -174
_LOSS_AT_1M_DB = 30
_PATH_LOSS_EXPONENT = 3

# Multiples of this are added to the sites' shares of a bin, so that no two of them are equal.
_TIE_BREAK = 1e-12
# The search minimizes the sum of the squared errors to this power, which is near their maximum.
_SMOOTH_MAX_POWER = 60
# A share stays positive, since a site's rate is scaled by dividing by a sum over its shares.
_MIN_SHARE = 1e-7

# Adam starts with this step size.
_FIRST_STEP_SIZE = 0.15
# The step size falls geometrically, to this fraction of the first one at the last step.
_STEP_SIZE_DECAY = 0.01
# The newest gradient has this weight in Adam's moving average of the gradient: 1 - beta1.
_FIRST_MOMENT_WEIGHT = 0.2
# It has this weight in the moving average of the squared gradient: 1 - beta2.
_SECOND_MOMENT_WEIGHT = 0.02
# This keeps Adam's step finite where the gradient is zero.
_ADAM_EPSILON = 1e-12


def town(
    seed: int, sites: int | None = None, bins: int = 12, snr_db: float | None = None
) -> dict[str, Any]:
    """Return the scenario of a town, with sites about 5 km from its middle.

    The links are unequal, and two sites hear an interferer. By default the seed chooses the number
    of sites, from 4 to 6, and the SNR.
    """
    random = np.random.default_rng([20, seed])
    if sites is None:
        sites = int(random.integers(4, 7))
    if snr_db is None:
        snr_db = _default_snr_db(seed)

    positions_m = _draw_sites(random, sites)
    interferer = {
        "offset_hz": random.uniform(-0.45, 0.45) * _BANDWIDTH_HZ,
        "bandwidth_hz": 0.2 * _BANDWIDTH_HZ,
        "psd_dbm_hz": _THERMAL_NOISE_DBM_HZ + random.uniform(5, 25),
        "sites": (1 + random.choice(sites, 2, replace=False)).tolist(),
    }
    sync_error_ns = float(random.choice([0, 0, 10]))
    typical_capacity = random.choice([0.1, 0.3, 0.8])
    capacities = typical_capacity * np.exp(random.uniform(-1, 1, sites))
    quantizer = str(random.choice(["fixed", "adaptive"]))

    psd_for_1m_dbm_hz = snr_db + (_THERMAL_NOISE_DBM_HZ + _LOSS_AT_1M_DB)
    further_loss_db = 10 * _PATH_LOSS_EXPONENT * np.log10(_REFERENCE_DISTANCE_M)
    corners_m = _HALF_SIDE_M * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    return {
        "sites": {"positions_m": positions_m.tolist()},
        "region": {"polygon_m": corners_m.tolist()},
        "signal": {
            "bandwidth_hz": _BANDWIDTH_HZ,
            "psd_dbm_hz": psd_for_1m_dbm_hz + further_loss_db,
            "known": False,
        },
        "noise": {"interferers": [interferer]},
        "channel": {
            "path_loss_exponent": _PATH_LOSS_EXPONENT,
            "loss_at_1m_db": _LOSS_AT_1M_DB,
            "sync_error_ns": sync_error_ns,
        },
        "fronthaul": {"capacity_bps_hz": capacities.tolist(), "quantizer": quantizer},
        "grid": {"bins": bins},
    }


def _default_snr_db(seed: int) -> int:
    return SNRS_DB[seed % len(SNRS_DB)]


def _draw_sites(random: np.random.Generator, count: int) -> np.ndarray:
    """Return `(count, 3)` positions, in m, on a jittered ring about the origin."""
    angle = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count
    radius_m = random.uniform(4e3, 7e3, count)
    height_m = random.uniform(20, 60, count)
    return np.column_stack([radius_m * np.cos(angle), radius_m * np.sin(angle), height_m])


def _squared_error_function(problem: Problem) -> casadi.Function:
    """Return the bound on the squared error at one point, in m^2, as a function of four arguments.

    The arguments are each bin's share and its nats per tone, both `(sites, bins)`, and each
    site's path gain, `(sites,)`, and direction to the point, `(sites, 2)`.
    """
    links = problem.links
    sites, bins = links.noise.shape
    share = casadi.SX.sym("share", sites, bins)
    nats = casadi.SX.sym("nats", sites, bins)
    gain = casadi.SX.sym("gain", sites)
    direction = casadi.SX.sym("direction", sites, 2)

    received_snr = casadi.repmat(gain, 1, bins) * links.snr
    # An adaptive quantizer is scaled to what it receives, and a fixed one to the strongest signal.
    quantizer_snr = received_snr if links.adaptive else links.peak_gain[:, None] * links.snr
    quantization_noise = links.quantizer_loss * (1 + quantizer_snr) / casadi.expm1(nats)
    quantized_snr = received_snr / (1 + quantization_noise)

    range_fisher = _range_fisher(problem, share, quantized_snr)
    timing_variance_m2 = problem.layout.sync_error_m**2
    if timing_variance_m2 > 0:
        # For the matrix J and the variance v, this is (J^-1 + v I)^-1, in a form that allows a
        # singular J.
        range_fisher = casadi.solve(np.eye(sites) + timing_variance_m2 * range_fisher, range_fisher)
    position_fisher = direction.T @ range_fisher @ direction
    squared_error = casadi.trace(casadi.inv(position_fisher))
    return casadi.Function("error", [share, nats, gain, direction], [squared_error])


def _range_fisher(problem: Problem, share: casadi.SX, snr: casadi.SX) -> casadi.SX:
    """Return the Fisher matrix of the sites' ranges, in 1/m^2, with their phases unknown.

    Within a bin, the tones of a site with a smaller share are among those of any site with a larger
    one. So the bin splits into one group of tones for each site, which that site sends together
    with all sites that have larger shares. `snr` is after quantization, `(sites, bins)`.
    """
    links = problem.links
    sites = share.shape[0]
    # `blocks[p]` sums the information about the phases over the bins, weighted by wavenumber^p.
    blocks = [casadi.SX(sites, sites) for _ in range(3)]
    for k, frequency_hz in enumerate(links.frequency_hz):
        wavenumber = 2 * np.pi * frequency_hz / speed_of_light
        shares = share[:, k] + _TIE_BREAK * np.arange(sites)
        for j in range(sites):
            next_smaller_share = casadi.mmax(shares * (shares < shares[j]))
            group_share = shares[j] - next_smaller_share
            group_snr = snr[:, k] * (shares >= shares[j])
            total_snr = casadi.sum1(group_snr)
            laplacian = total_snr * casadi.diag(group_snr) - group_snr @ group_snr.T
            phase_fisher = 2 * links.tones_per_bin * group_share / (1 + total_snr) * laplacian
            for power in range(3):
                blocks[power] = blocks[power] + wavenumber**power * phase_fisher

    # The Schur complement removes the phases. Site 0's phase is the reference, so it is left out.
    phase_block, cross_block, range_block = blocks
    return range_block - cross_block[:, 1:] @ casadi.solve(phase_block[1:, 1:], cross_block[1:, :])


def _gradient_function(problem: Problem, points_m: np.ndarray) -> casadi.Function:
    """Return a function from the search's variables to the objective's gradient and the nats.

    The variables are `(sites, 2 * bins)`: the shares, and then the logarithms of each tone's nats.
    Each site's nats are scaled so that its link is exactly full, which removes that constraint.
    """
    sites, bins = problem.links.noise.shape
    variables = casadi.MX.sym("variables", sites, 2 * bins)
    share = variables[:, :bins]
    unscaled_nats = casadi.exp(variables[:, bins:])
    allowed_nats = problem.capacity * np.log(2) * bins
    scale = allowed_nats / casadi.sum2(share * unscaled_nats)
    nats = unscaled_nats * casadi.repmat(scale, 1, bins)

    # A mapped CasADi function takes the arguments of all points side by side, as columns.
    ex, ey, distance_m = problem.layout.sightlines(points_m)
    gains = problem.layout.gain(distance_m).T
    directions = np.stack([ex, ey], axis=1).reshape(-1, sites).T
    at_all_points = _squared_error_function(problem).map(len(points_m))
    log_errors = casadi.log(at_all_points(share, nats, gains, directions))

    objective = casadi.logsumexp(_SMOOTH_MAX_POWER * log_errors.T)
    return casadi.Function("gradient", [variables], [casadi.gradient(objective, variables), nats])


def _draw_start(random: np.random.Generator, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return random values of the variables, and the scale of each variable's steps."""
    sites, bins = problem.links.noise.shape
    bits_per_tone = random.uniform(1.5, 12)
    typical_share = np.minimum(problem.capacity / bits_per_tone, 0.9)[:, None]
    share = random.uniform(0.2, 1, (sites, bins)) * typical_share
    log_nats = random.normal(0, 0.2, (sites, bins))

    share_scale = np.tile(np.minimum(3 * typical_share, 1), bins)
    log_nats_scale = np.ones((sites, bins))
    return np.hstack([share, log_nats]), np.hstack([share_scale, log_nats_scale])


def _descend(
    gradient_and_nats: casadi.Function, variables: np.ndarray, step_scale: np.ndarray, steps: int
) -> np.ndarray:
    """Return the variables after `steps` steps of Adam, with the shares kept within bounds."""
    bins = variables.shape[1] // 2
    beta1 = 1 - _FIRST_MOMENT_WEIGHT
    beta2 = 1 - _SECOND_MOMENT_WEIGHT
    first_moment = np.zeros_like(variables)
    second_moment = np.zeros_like(variables)
    for step in range(1, steps + 1):
        raw_gradient, _ = gradient_and_nats(variables)
        gradient = np.nan_to_num(raw_gradient.full())
        first_moment = beta1 * first_moment + _FIRST_MOMENT_WEIGHT * gradient
        second_moment = beta2 * second_moment + _SECOND_MOMENT_WEIGHT * gradient**2
        # Only the second moment has its bias corrected, which just shortens the first few steps.
        gradient_rms = np.sqrt(second_moment / (1 - beta2**step)) + _ADAM_EPSILON

        step_size = _FIRST_STEP_SIZE * _STEP_SIZE_DECAY ** (step / steps)
        variables = variables - step_size * step_scale * first_moment / gradient_rms
        variables[:, :bins] = np.clip(variables[:, :bins], _MIN_SHARE, 1)
    return variables


def search(problem: Problem, points_m: np.ndarray, starts: int, steps: int = 500) -> cranpos.Design:
    """Return the best design from `starts` random starts. `points_m` is `(points, 2)`."""
    links = problem.links
    _, bins = links.noise.shape
    gradient_and_nats = _gradient_function(problem, points_m)
    random = np.random.default_rng(0)
    designs = []
    for _ in range(starts):
        start, step_scale = _draw_start(random, problem)
        variables = _descend(gradient_and_nats, start, step_scale, steps)

        _, nats = gradient_and_nats(variables)
        log_noise_ratio = np.log(np.expm1(nats.full()) / (1 + links.peak_snr))
        allocation = Allocation(share=variables[:, :bins], log_noise_ratio=log_noise_ratio)
        allocation = fit_capacity(links, allocation, problem.capacity)
        designs.append(make_design(problem, allocation, "search", "feasible"))
    return min(designs, key=lambda design: design.worst_case_m)


def compare(scenario: dict[str, Any], starts: int) -> dict[str, float]:
    """Return the worst error of several designs for a town, in m, and the "gap" of `dc`.

    The designs are "dc", "direct", "search", "even" and "known". The last is the design for a known
    waveform, used where the waveform is unknown. The error of "direct" is NaN if its solver fails.
    """
    even = cranpos.solve(scenario, "even")
    dc = cranpos.solve(scenario, spread=0)
    try:
        direct_m = cranpos.solve(scenario, "direct", spread=0).worst_case_m
    except cranpos.SolveError:
        direct_m = math.nan

    # The search looks at a grid of 3 by 3 points, and at the worst point of the even design.
    axis_m = [-_HALF_SIDE_M, 0, _HALF_SIDE_M]
    grid_m = [(x_m, y_m) for x_m in axis_m for y_m in axis_m]
    points_m = np.unique([*grid_m, even.worst_point_m], axis=0)
    searched = search(even.problem, points_m, starts)

    as_known = cranpos.load_scenario(scenario, {"signal.known": True, "channel.clock": "unknown"})
    known = dataclasses.replace(cranpos.solve(as_known, "global"), scenario=even.scenario)
    return {
        "gap": dc.gap,
        "dc": dc.worst_case_m,
        "direct": direct_m,
        "search": searched.worst_case_m,
        "even": even.worst_case_m,
        "known": known.worst_case_m,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--scenarios", type=int, default=20, help="the number of towns")
    parser.add_argument("--starts", type=int, default=8, help="the random starts for each town")
    arguments = parser.parse_args()

    warnings.simplefilter("ignore", cranpos.CranposWarning)
    for seed in range(arguments.first, arguments.first + arguments.scenarios):
        row = compare(town(seed), arguments.starts)
        others = ("direct", "search", "even", "known")
        ratios = "  ".join(f"{name} {row[name] / row['dc']:.4f}" for name in others)
        print(
            f"{seed:3} {_default_snr_db(seed):3} dB  dc {row['dc']:8.4g} m, "
            f"gap {row['gap']:4.0%}; over it: {ratios}",
            flush=True,
        )


if __name__ == "__main__":
    main()
