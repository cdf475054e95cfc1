"""Compare `solve(spread=0)` for an unknown waveform with an independent search. See docs/unknown-waveforms.md.

The search has its own statement of the bound, which CasADi differentiates, and descends it from random starts by Adam.
"""

import argparse
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi
import numpy as np

import cranpos
from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.physics.allocations import fit_capacity
from cranpos.physics.links import SPEED_OF_LIGHT, Allocation

SNRS_DB = (-15, -5, 5, 15, 25, 40)


def town(
    seed: int, sites: int | None = None, bins: int = 12, snr_db: float | None = None
) -> dict[str, Any]:
    """Sites about 5 km from the middle of a town, with unequal links, and an interferer at two of them."""
    random, band = np.random.default_rng([20, seed]), 50e3
    count = sites or int(random.integers(4, 7))
    angle = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count
    radius, height = random.uniform(4e3, 7e3, count), random.uniform(20, 60, count)
    snr_db = SNRS_DB[seed % len(SNRS_DB)] if snr_db is None else snr_db  # At 5 km.
    interferer = {
        "offset_hz": random.uniform(-0.45, 0.45) * band,
        "bandwidth_hz": 0.2 * band,
        "psd_dbm_hz": -174 + random.uniform(5, 25),
        "sites": (1 + random.choice(count, 2, replace=False)).tolist(),
    }
    return {
        "sites": {
            "positions_m": np.column_stack(
                [radius * np.cos(angle), radius * np.sin(angle), height]
            ).tolist()
        },
        "region": {"polygon_m": [[-3e3, -3e3], [3e3, -3e3], [3e3, 3e3], [-3e3, 3e3]]},
        "signal": {
            "bandwidth_hz": band,
            "psd_dbm_hz": snr_db - 144 + 30 * np.log10(5e3),
            "known": False,
        },
        "noise": {"interferers": [interferer]},
        "channel": {
            "path_loss_exponent": 3,
            "loss_at_1m_db": 30,
            "sync_error_ns": float(random.choice([0, 0, 10])),
        },
        "fronthaul": {
            "capacity_bps_hz": (
                random.choice([0.1, 0.3, 0.8]) * np.exp(random.uniform(-1, 1, count))
            ).tolist(),
            "quantizer": str(random.choice(["fixed", "adaptive"])),
        },
        "grid": {"bins": bins},
    }


def _at_a_point(problem: Problem) -> casadi.Function:
    """The squared error, from the shares, each tone's nats, and the sites' gains and directions."""
    links, (sites, bins) = problem.links, problem.links.noise.shape
    share, nats = (casadi.SX.sym(name, sites, bins) for name in ("share", "nats"))
    gain, direction = casadi.SX.sym("gain", sites), casadi.SX.sym("direction", sites, 2)
    heard = casadi.repmat(gain, 1, bins) * links.snr
    power = 1 + (heard if links.adaptive else links.peak_gain[:, None] * links.snr)
    x = heard / (1 + links.quantizer_loss * power / casadi.expm1(nats))
    moments = [casadi.SX(sites, sites) for _ in range(3)]
    for k, frequency in enumerate(links.frequency_hz):
        ranked = share[:, k] + 1e-12 * np.arange(sites)
        # The tones that site j sends, and that no site with a smaller share does.
        for j in range(sites):
            sent = x[:, k] * (ranked >= ranked[j])
            width, total = ranked[j] - casadi.mmax(ranked * (ranked < ranked[j])), casadi.sum1(sent)
            tone = (
                2 * links.tones * width / (1 + total) * (total * casadi.diag(sent) - sent @ sent.T)
            )
            moments = [
                a + (2 * np.pi * frequency / SPEED_OF_LIGHT) ** n * tone
                for n, a in enumerate(moments)
            ]
    zeroth, first, second = moments
    # Site 0's phase is the reference.
    ranges = second - first[:, 1:] @ casadi.solve(zeroth[1:, 1:], first[1:, :])
    if timing := problem.layout.sync_error_m**2:
        ranges = casadi.solve(np.eye(sites) + timing * ranges, ranges)
    error = casadi.trace(casadi.inv(direction.T @ ranges @ direction))
    return casadi.Function("error", [share, nats, gain, direction], [error])


def search(problem: Problem, points: np.ndarray, starts: int, steps: int = 500) -> Design:
    """The best design from so many random starts. It minimizes a high power mean of the errors at `points`."""
    links, (sites, bins) = problem.links, problem.links.noise.shape
    ex, ey, distance = problem.layout.sightlines(points)
    variables = casadi.MX.sym("variables", sites, 2 * bins)
    share, nats = variables[:, :bins], casadi.exp(variables[:, bins:])
    nats *= casadi.repmat(problem.capacity * np.log(2) * bins / casadi.sum2(share * nats), 1, bins)
    directions = np.stack([ex, ey], axis=1).reshape(-1, sites).T
    logs = casadi.log(
        _at_a_point(problem).map(len(points))(
            share, nats, problem.layout.gain(distance).T, directions
        )
    )
    slope = casadi.Function(
        "slope", [variables], [casadi.gradient(casadi.logsumexp(60 * logs.T), variables), nats]
    )
    random, designs = np.random.default_rng(0), []
    for _ in range(starts):
        usual = np.minimum(problem.capacity / random.uniform(1.5, 12), 0.9)[:, None]
        x = np.hstack([random.uniform(0.2, 1, (sites, bins)), random.normal(0, 0.2, (sites, bins))])
        unit = np.hstack([np.tile(np.minimum(3 * usual, 1), bins), np.ones((sites, bins))])
        x[:, :bins] *= usual
        mean = square = np.zeros_like(x)
        for step in range(1, steps + 1):
            gradient = np.nan_to_num(slope(x)[0].full())
            mean, square = 0.8 * mean + 0.2 * gradient, 0.98 * square + 0.02 * gradient**2
            x = x - 0.15 * 0.01 ** (step / steps) * unit * mean / (
                np.sqrt(square / (1 - 0.98**step)) + 1e-12
            )
            x[:, :bins] = np.clip(x[:, :bins], 1e-7, 1)
        found = Allocation(x[:, :bins], np.log(np.expm1(slope(x)[1].full()) / (1 + links.load)))
        designs.append(
            make_design(problem, fit_capacity(links, found, problem.capacity), "search", "feasible")
        )
    return min(designs, key=lambda design: design.worst_case_m)


def compare(scenario: dict[str, Any], starts: int) -> dict[str, float]:
    """Worst errors, in metres. The last is what the design for a known waveform gives when it is unknown."""
    even = cranpos.solve(scenario, "even")
    known = cranpos.load_scenario(scenario, {"signal.known": True, "channel.clock": "unknown"})
    grid = np.reshape(np.meshgrid(*[[-3e3, 0, 3e3]] * 2), (2, -1)).T
    designs = {"dc": cranpos.solve(scenario, spread=0)}
    with suppress(cranpos.SolveError):  # Its figure is then NaN.
        designs["direct"] = cranpos.solve(scenario, "direct", spread=0)
    designs["search"] = search(
        even.problem, np.unique(np.vstack([grid, even.worst_point_m]), axis=0), starts
    )
    designs |= {
        "even": even,
        "known": replace(cranpos.solve(known, "global"), scenario=even.scenario),
    }
    return {"direct": np.nan, "gap": designs["dc"].gap} | {
        name: own.worst_case_m for name, own in designs.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--scenarios", type=int, default=20)
    parser.add_argument("--starts", type=int, default=8)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for seed in range(given.first, given.first + given.scenarios):
        row = compare(town(seed), given.starts)
        ratios = "  ".join(
            f"{name} {row[name] / row['dc']:.4f}" for name in ("direct", "search", "even", "known")
        )
        snr_db = SNRS_DB[seed % len(SNRS_DB)]
        print(
            f"{seed:3} {snr_db:3} dB  dc {row['dc']:8.4g} m, gap {row['gap']:4.0%}; over it: {ratios}",
            flush=True,
        )


if __name__ == "__main__":
    main()
