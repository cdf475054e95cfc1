"""The bounds that a gap rests on, against designs from an independent search."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cranpos.design.classes import make_problem
from cranpos.design.dual_bound import least_error
from cranpos.physics.allocations import white
from cranpos.physics.links import Allocation
from support import dense_information, ring

MULTIPATH = {
    "channel__k_factor_db": 7,
    "channel__delay_spread_ns": 200,
    "signal__duration_s": 0.01,
    "grid__bins": 6,
}


def best_error_at_the_middle(problem):
    """Of four equal sites at right angles, by SLSQP over the bits of whole bins. Shares do not pay at this SNR."""
    links, gain = problem.links, problem.layout.gain(np.array(100.0))
    snr, sized_for = (
        gain * links.snr[0],
        links.snr[0] * (gain if links.adaptive else links.peak_gain[0]),
    )

    def error(bits):
        energy = links.tones * snr / (1 + (1 + sized_for) / (2**bits - 1)) / (1 + 10**-0.7)
        return dense_information(links.frequency_hz, energy, 10**-0.7, 200e-9) ** -0.5

    spent = {"type": "eq", "fun": lambda bits: bits.mean() - problem.capacity[0]}
    return minimize(
        error, np.ones(6), method="SLSQP", bounds=[(1e-9, 6)] * 6, constraints=spent, tol=1e-12
    ).fun


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive"])
def test_the_lower_bound_under_multipath_is_under_the_best_error_from_any_tangent_and_tight_from_the_best(
    quantizer,
):
    problem = make_problem(
        ring(4, signal__psd_dbm_hz=-140, fronthaul__quantizer=quantizer, **MULTIPATH)
    )
    best, operating = best_error_at_the_middle(problem), problem.operating
    sidelobes = operating.cost(problem.ideal).sidelobes
    tight, loose = (
        least_error(problem.layout, operating, problem.capacity, sidelobes, near, np.zeros((1, 2)))
        for near in (problem.ideal, white(operating.links, problem.capacity))
    )
    assert loose < tight <= best < 1.01 * tight


def test_the_gap_is_the_excess_error_of_the_weakest_site():
    problem = make_problem(ring(4))
    share, log_noise_ratio = problem.optimum.allocation
    quarter = Allocation(share * np.array([[1], [0.25], [1], [1]]), log_noise_ratio)
    # A quarter of the tones doubles the error.
    assert problem.gap(problem.information(quarter)) == pytest.approx(1)
