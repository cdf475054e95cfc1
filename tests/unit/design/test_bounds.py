"""The bounds that a gap rests on, against designs from an independent search."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cranpos.design.classes import make_problem
from cranpos.design.multipath_bound import error_lower_bound
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import white_allocation
from support import dense_information, ring

BINS = 6
MULTIPATH = {
    "channel__k_factor_db": 7,
    "channel__delay_spread_ns": 200,
    "signal__duration_s": 0.01,
    "grid__bins": BINS,
}
DIFFUSE_POWER = 10**-0.7  # This is relative to the direct path, at that K-factor.
DELAY_SPREAD_S = 200e-9


def best_error_at_the_middle(problem):
    """Return the least error of four equal sites at right angles, by SLSQP over each bin's bits.

    Every bin is sent whole, since a share of one does not pay at this SNR.
    """
    links = problem.links
    gain = problem.layout.gain(np.array(100.0))
    snr = gain * links.snr[0]
    peak_gain = gain if links.adaptive else links.peak_gain[0]
    peak_snr = peak_gain * links.snr[0]

    def error(bits):
        quantization_noise = (1 + peak_snr) / (2**bits - 1)
        energy = links.tones_per_bin * snr / (1 + quantization_noise) / (1 + DIFFUSE_POWER)
        return dense_information(links.frequency_hz, energy, DIFFUSE_POWER, DELAY_SPREAD_S) ** -0.5

    rate_limit = {"type": "eq", "fun": lambda bits: bits.mean() - problem.capacity[0]}
    bounds = [(1e-9, 6)] * BINS
    result = minimize(
        error, np.ones(BINS), method="SLSQP", bounds=bounds, constraints=rate_limit, tol=1e-12
    )
    return result.fun


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive"])
def test_the_multipath_lower_bound_holds_from_any_tangent_and_is_tight_from_the_best(quantizer):
    scenario = ring(4, signal__psd_dbm_hz=-140, fronthaul__quantizer=quantizer, **MULTIPATH)
    problem = make_problem(scenario)
    operating = problem.operating
    sidelobes = operating.cost(problem.optimum_at_operating_gain).sidelobes
    middle = np.zeros((1, 2))

    def lower_bound(near):
        return error_lower_bound(
            problem.layout, operating, problem.capacity, sidelobes, near, middle
        )

    tight = lower_bound(problem.optimum_at_operating_gain)
    loose = lower_bound(white_allocation(operating.links, problem.capacity))
    assert loose < tight <= best_error_at_the_middle(problem) < 1.01 * tight


def test_the_gap_is_the_excess_error_of_the_weakest_site():
    problem = make_problem(ring(4))
    share, log_noise_ratio = problem.optimum.allocation
    quarter = Allocation(share * np.array([[1], [0.25], [1], [1]]), log_noise_ratio)
    # A quarter of the tones doubles the error.
    assert problem.gap(problem.information(quarter)) == pytest.approx(1)
