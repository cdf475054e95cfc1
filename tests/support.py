"""Scenarios for the tests, and the rate formula written out again, without the package."""

import shutil

import numpy as np
import pytest

import cranpos

C = 299_792_458.0
CAPACITY = "fronthaul.capacity_bps_hz"
JAMMER = {"offset_hz": 2.5e5, "bandwidth_hz": 5e5, "psd_dbm_hz": -150}
LINE_OF_SIGHT = {
    "channel.environment": None,
    "channel.line_of_sight_m": None,
    "fronthaul.quantizer": None,
}


def needs(program, package):
    return pytest.mark.skipif(
        not shutil.which(program), reason=f"no {program} on PATH. Debian has it in {package}"
    )


CBC = pytest.param("cbc", marks=needs("cbc", "coinor-cbc"))
GLPK = pytest.param("glpk", marks=needs("glpsol", "glpk-utils"))
MILP_SOLVERS = ["highs", "scip", CBC, GLPK]


def dotted(keywords):
    """Overrides are spelt with a double underscore, as in signal__psd_dbm_hz."""
    return {key.replace("__", "."): value for key, value in keywords.items()}


def paper(capacity=0.1, bins=100, **more):
    return cranpos.load_scenario("paper", {CAPACITY: capacity, "grid.bins": bins, **dotted(more)})


def ring(count, radius=100.0, **more):
    """Equal sites on a circle about a small region."""
    angle = 2 * np.pi * np.arange(count) / count
    document = {
        "sites": {"positions_m": radius * np.column_stack([np.cos(angle), np.sin(angle)])},
        "region": {"polygon_m": [[-20, -20], [20, -20], [20, 20], [-20, 20]]},
        "signal": {"bandwidth_hz": 1e6, "psd_dbm_hz": -140},
        "channel": {"path_loss_exponent": 2},
        "fronthaul": {"capacity_bps_hz": 1},
        "grid": {"bins": 12},
    }
    return cranpos.load_scenario(document, dotted(more))


def random_scenario(seed):
    """Peak SNR from -30 to 70 dB, unequal capacities, and sites inside the region. Odd seeds add every impairment."""
    random = np.random.default_rng(seed)
    count = int(random.integers(5, 9))
    angle = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.5, count)) / count
    places = np.column_stack([np.cos(angle), np.sin(angle)]) * random.uniform(20, 90, (count, 1))
    exponent = random.uniform(2, 4)
    snr_db = -30 + 100 * (seed * 0.381966 % 1)
    document = {
        "sites": {
            "positions_m": np.vstack(
                [np.column_stack([places, random.uniform(3, 8, count)]), [5, -8, 3]]
            )
        },
        "region": {"polygon_m": [[-30, -30], [30, -30], [30, 10], [0, 30], [-30, 30]]},
        "signal": {
            "bandwidth_hz": 1e7,
            "psd_dbm_hz": -174 + snr_db + 10 * exponent * np.log10(3),
            "duration_s": 0.01,
        },
        "noise": {"ar1_rho": random.choice([0, 0.5, 0.9])},
        "channel": {"path_loss_exponent": exponent},
        "fronthaul": {"capacity_bps_hz": 10 ** random.uniform(-3, np.log10(20), count + 1)},
        "grid": {"bins": random.choice([12, 17, 24])},
    }
    if seed % 2:
        level = random.uniform(-175, -140)
        jammer = {
            "offset_hz": random.uniform(-4e6, 4e6),
            "bandwidth_hz": 3e6,
            "psd_dbm_hz": level,
            "sites": [1, 3, 4],
        }
        document["noise"]["interferers"] = [jammer]
        document["channel"] |= {"clock": "unknown", "sync_error_ns": random.choice([0.0, 1.0])}
        document["fronthaul"]["quantizer_loss_db"] = random.choice([0, 1.5])
    return cranpos.load_scenario(document)


def paper_rates(saved):
    """Each site's rate from a design file of the paper's scenario."""
    frequency, scenario = np.array(saved["frequency_hz"]), saved["scenario"]
    noise = (
        10 ** (scenario["noise"]["psd_dbm_hz"] / 10)
        * 0.19
        / np.abs(1 - 0.9 * np.exp(-2j * np.pi * frequency / 1e6)) ** 2
    )
    loss = 10 ** (scenario["fronthaul"]["quantizer_loss_db"] / 10)
    rates = []
    for site in saved["sites"]:
        nearest = min(
            np.hypot(*(np.array(site["position_m"][:2]) - c))
            for c in scenario["cover"]["centers_m"]
        )
        heard = (nearest - 50 * np.sqrt(2)) ** -6 * 10 ** (scenario["signal"]["psd_dbm_hz"] / 10)
        quantization = np.array(
            [np.inf if q is None else 10 ** (q / 10) for q in site["quantization_noise_dbm_hz"]]
        )
        rates.append(
            np.mean(site["share"] * np.log1p(loss * (heard + noise) / quantization)) / np.log(2)
        )
    return np.array(rates)


def error_at(design, *points):
    return [
        point.error_m for point in cranpos.evaluate(design, points, positions=1, draws=2).points
    ]


def dense_information(frequency_hz, energy, echo_power, spread_s):
    """The information about range under echoes, straight from its formula."""
    frequency_hz, energy = frequency_hz[energy > 0], energy[energy > 0]
    clutter = echo_power / (
        1 + 2j * np.pi * np.subtract.outer(frequency_hz, frequency_hz) * spread_s
    )
    inverse, slope = np.linalg.inv(clutter + np.diag(1 / energy)), 2 * np.pi * frequency_hz / C
    return (
        2 * (slope @ inverse @ slope - abs(inverse.sum(axis=0) @ slope) ** 2 / inverse.sum()).real
    )


def room(**more):
    """Six sites in an office of 40 by 25 m, with the halls' radios."""
    changes = {
        "sites.positions_m": [[0, 0], [40, 0], [40, 25], [0, 25], [20, 0], [20, 25]],
        "region.polygon_m": [[2, 2], [38, 2], [38, 23], [2, 23]],
        "grid.bins": 40,
        CAPACITY: 0.05,
    }
    return cranpos.load_scenario("indoor-office", changes | dotted(more))
