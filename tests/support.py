"""Scenarios and checks that several test modules share.

The formulas here are written out again without the package, so that they can judge its results.
"""

import shutil

import numpy as np
import pytest

import cranpos

#: The speed of light, in m/s.
C = 299_792_458.0
CAPACITY = "fronthaul.capacity_bps_hz"
#: An interferer that covers the upper half of a band of 1 MHz.
JAMMER = {"offset_hz": 2.5e5, "bandwidth_hz": 5e5, "psd_dbm_hz": -150}
#: Overrides that put a bundled scenario into the paper's setting.
LINE_OF_SIGHT = {
    "channel.environment": None,
    "channel.line_of_sight_m": None,
    "fronthaul.quantizer": None,
}

# Multiples of this number, modulo 1, cover the interval from 0 to 1 evenly.
_GOLDEN_SECTION = 0.381966


def needs(program, package):
    """Return a mark that skips a test if `program`, from the Debian `package`, is missing."""
    reason = f"no {program} on PATH. Debian has it in {package}"
    return pytest.mark.skipif(not shutil.which(program), reason=reason)


CBC = pytest.param("cbc", marks=needs("cbc", "coinor-cbc"))
GLPK = pytest.param("glpk", marks=needs("glpsol", "glpk-utils"))
MILP_SOLVERS = ["highs", "scip", CBC, GLPK]


def slow(*values, id=None):
    """Return one case of a parametrized test that the quick tier leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def slow_except(cases, *quick):
    """Return the `cases` of a test with one parameter, of which only those in `quick` are quick."""
    return [case if case in quick else slow(case) for case in cases]


def dotted(keywords):
    """Turn keywords such as `signal__psd_dbm_hz` into overrides such as "signal.psd_dbm_hz"."""
    return {key.replace("__", "."): value for key, value in keywords.items()}


def paper(capacity=0.1, bins=100, **more):
    """Return the paper's scenario of 16 sites. `more` holds overrides, as for `dotted`."""
    return cranpos.load_scenario("paper", {CAPACITY: capacity, "grid.bins": bins, **dotted(more)})


def ring(count, radius=100.0, **more):
    """Return a scenario of `count` equal sites on a circle about a small square region."""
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


def room(**more):
    """Return a multipath scenario of six sites in an office of 40 by 25 m."""
    overrides = {
        "sites.positions_m": [[0, 0], [40, 0], [40, 25], [0, 25], [20, 0], [20, 25]],
        "region.polygon_m": [[2, 2], [38, 2], [38, 23], [2, 23]],
        "grid.bins": 40,
        CAPACITY: 0.05,
    }
    return cranpos.load_scenario("indoor-office", overrides | dotted(more))


def random_scenario(seed):
    """Return a scenario in line of sight, with unequal capacities and sites inside its region.

    The peak SNR lies between -30 and 70 dB. An odd seed adds an interferer and an unknown clock,
    and may add a timing error and a quantizer's loss.
    """
    random = np.random.default_rng(seed)
    count = int(random.integers(5, 9))
    angle = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.5, count)) / count
    radius_m = random.uniform(20, 90, (count, 1))
    places_m = np.column_stack([np.cos(angle), np.sin(angle)]) * radius_m
    exponent = random.uniform(2, 4)
    heights_m = random.uniform(3, 8, count)
    inner_site_m = [5, -8, 3]
    positions_m = np.vstack([np.column_stack([places_m, heights_m]), inner_site_m])

    # The SNR is that of a target 3 m below the inner site.
    snr_db = -30 + 100 * (seed * _GOLDEN_SECTION % 1)
    signal_dbm_hz = -174 + snr_db + 10 * exponent * np.log10(3)
    document = {
        "sites": {"positions_m": positions_m},
        "region": {"polygon_m": [[-30, -30], [30, -30], [30, 10], [0, 30], [-30, 30]]},
        "signal": {"bandwidth_hz": 1e7, "psd_dbm_hz": signal_dbm_hz, "duration_s": 0.01},
        "noise": {"ar1_rho": random.choice([0, 0.5, 0.9])},
        "channel": {"path_loss_exponent": exponent},
        "fronthaul": {"capacity_bps_hz": 10 ** random.uniform(-3, np.log10(20), count + 1)},
        "grid": {"bins": random.choice([12, 17, 24])},
    }
    if seed % 2:
        jammer_dbm_hz = random.uniform(-175, -140)
        jammer = {
            "offset_hz": random.uniform(-4e6, 4e6),
            "bandwidth_hz": 3e6,
            "psd_dbm_hz": jammer_dbm_hz,
            "sites": [1, 3, 4],
        }
        document["noise"]["interferers"] = [jammer]
        document["channel"] |= {"clock": "unknown", "sync_error_ns": random.choice([0.0, 1.0])}
        document["fronthaul"]["quantizer_loss_db"] = random.choice([0, 1.5])
    return cranpos.load_scenario(document)


def paper_noise_mw_hz(saved):
    """Return the coloured noise, `(bins,)`, from a design file of the paper's scenario."""
    rho = 0.9
    bandwidth_hz = 1e6
    mean_mw_hz = 10 ** (saved["scenario"]["noise"]["psd_dbm_hz"] / 10)
    delay = np.exp(-2j * np.pi * np.array(saved["frequency_hz"]) / bandwidth_hz)
    return mean_mw_hz * (1 - rho**2) / np.abs(1 - rho * delay) ** 2


def paper_bits(saved, interference_mw_hz=0.0):
    """Return the bits a sample, `(sites, bins)`, from a design file of the paper's scenario."""
    scenario = saved["scenario"]
    noise_mw_hz = paper_noise_mw_hz(saved) + interference_mw_hz
    signal_mw_hz = 10 ** (scenario["signal"]["psd_dbm_hz"] / 10)
    quantizer_loss = 10 ** (scenario["fronthaul"]["quantizer_loss_db"] / 10)
    centres_m = np.array(scenario["cover"]["centers_m"])
    circle_radius_m = 50 * np.sqrt(2)

    bits = []
    for site in saved["sites"]:
        to_centres_m = np.linalg.norm(centres_m - site["position_m"][:2], axis=1)
        peak_gain = (to_centres_m.min() - circle_radius_m) ** -6
        received_mw_hz = peak_gain * signal_mw_hz + noise_mw_hz
        levels_dbm_hz = [np.inf if q is None else q for q in site["quantization_noise_dbm_hz"]]
        quantization_mw_hz = 10 ** (np.array(levels_dbm_hz) / 10)
        bits.append(np.log1p(quantizer_loss * received_mw_hz / quantization_mw_hz) / np.log(2))
    return np.array(bits)


def paper_rates(saved):
    """Return each site's rate, in bit/s/Hz, from a design file of the paper's scenario."""
    share = np.array([site["share"] for site in saved["sites"]])
    return np.mean(share * paper_bits(saved), axis=1)


def rates_of(design):
    """Return the rate that each site uses, in bit/s/Hz."""
    return np.array([site.rate_bps_hz for site in design.sites])


def capacities_of(design):
    """Return the capacity of each site's link, in bit/s/Hz."""
    return np.array([site.capacity_bps_hz for site in design.sites])


def error_at(design, *points):
    """Return a list with the design's error bound at each point, in metres."""
    evaluation = cranpos.evaluate(design, points, positions=1, draws=2)
    return [point.error_m for point in evaluation.points]


def dense_information(frequency_hz, energy, echo_power, spread_s):
    """Return the Fisher information about range under echoes, in 1/m^2, by a dense inverse.

    `energy` is the direct path's SNR in each bin. The echoes have an exponential delay profile with
    the time constant `spread_s`, and `echo_power` relative to the direct path.
    """
    is_sent = energy > 0
    frequency_hz = frequency_hz[is_sent]
    energy = energy[is_sent]
    separation_hz = np.subtract.outer(frequency_hz, frequency_hz)
    echo_covariance = echo_power / (1 + 2j * np.pi * separation_hz * spread_s)
    precision = np.linalg.inv(echo_covariance + np.diag(1 / energy))
    wavenumber = 2 * np.pi * frequency_hz / C
    with_known_phase = wavenumber @ precision @ wavenumber
    lost_to_phase = abs(precision.sum(axis=0) @ wavenumber) ** 2 / precision.sum()
    return 2 * (with_known_phase - lost_to_phase).real


def assert_constraints_hold(model):
    """Check every active constraint by Pyomo's own arithmetic, with none of the package's."""
    import pyomo.environ as pyo  # It is slow to import, and most test modules do without it.

    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        right_side = pyo.value(constraint.expr.args[-1])
        assert constraint.slack() > -2e-6 * max(1, abs(right_side)), constraint.name


def under_one_budget(first, second, budget_bps_hz):
    """Return a model whose blocks `a` and `b` are two scenarios that share a total rate."""
    import pyomo.environ as pyo

    top = pyo.ConcreteModel()
    top.a = cranpos.build_model(first)
    top.b = cranpos.build_model(second)
    top.a.objective.deactivate()
    top.b.objective.deactivate()
    total_rate = sum(top.a.rate.values()) + sum(top.b.rate.values())
    top.budget = pyo.Constraint(expr=total_rate <= budget_bps_hz)
    top.objective = pyo.Objective(expr=top.a.t + top.b.t)
    return top
