"""Water-filling, against its own dual, brute force and finite differences."""

from itertools import product

import numpy as np
import pytest

import cranpos
from cranpos.design.classes import make_problem
from cranpos.design.waterfilling.optimum import waterfill
from cranpos.physics.allocation import Allocation
from support import CAPACITY, JAMMER, error_at, paper, random_scenario, ring


@pytest.mark.parametrize("seed", range(40))
def test_the_global_design_meets_its_upper_bound(seed):
    design = cranpos.solve(random_scenario(seed), "global")
    assert design.gap <= 1e-6
    assert (design.information <= design.problem.optimum.upper_bound * (1 + 1e-9)).all()
    rates = [site.rate_bps_hz for site in design.sites]
    assert rates == pytest.approx(design.problem.capacity, rel=1e-9)


def three_bin_grid():
    """Return the shares and the bits, both `(designs, 3)`, of many designs of 1 bit/s/Hz."""
    splits = np.array([(a, b, 60 - a - b) for a in range(61) for b in range(61 - a)]) / 60
    edge_shares = np.geomspace(0.1, 1, 12)
    shares = np.array(list(product(edge_shares, [0.5, 1], edge_shares)))
    bits = (3 * splits[:, None] / shares).reshape(-1, 3)
    return np.tile(shares, (len(splits), 1)), bits


@pytest.mark.parametrize(
    ("signal_dbm_hz", "interferers"),
    [(-145, []), (-120, []), (-120, [JAMMER | {"psd_dbm_hz": -165}])],
)
def test_brute_force_on_three_bins_comes_up_to_the_upper_bound_and_never_passes_it(
    signal_dbm_hz, interferers
):
    scenario = ring(
        3, grid__bins=3, signal__psd_dbm_hz=signal_dbm_hz, noise__interferers=interferers
    )
    problem = make_problem(scenario)
    shares, bits = three_bin_grid()
    # Each design is tried on its own copy of the first site's link.
    links = problem.links.select_sites(np.zeros(len(bits), dtype=int))
    with np.errstate(divide="ignore"):
        tried = Allocation(shares, np.log((2**bits - 1) / (1 + links.peak_snr)))
    np.testing.assert_allclose(links.rate(tried), 1, rtol=1e-6)

    upper_bound = problem.optimum.upper_bound[0]
    # The grid is coarse, so it comes only within 1%.
    assert 0.99 * upper_bound < links.information(tried).max() <= upper_bound * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_upper_bound_is_concave_and_its_slope_is_a_tangent(seed):
    problem = make_problem(random_scenario(seed))
    _, upper_bound, slope = problem.optimum
    for factor in (0.01, 0.9, 1.1, 30):
        other = waterfill(problem.links, problem.capacity * factor).upper_bound
        tangent = upper_bound + slope * problem.capacity * (factor - 1)
        assert (other <= tangent + 1e-7 * upper_bound).all()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"signal__psd_dbm_hz": -30}, marks=pytest.mark.slow),
        pytest.param(
            {"noise__interferers": [JAMMER], "channel__clock": "unknown"}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")
def test_shadow_prices_match_finite_differences(changes):
    design = cranpos.solve(paper(0.3, 20, **changes), "global")

    def error_with_extra_capacity(site, extra):
        capacity = np.full(16, 0.3)
        capacity[site] += extra
        scenario = cranpos.load_scenario(design.scenario, {CAPACITY: capacity})
        return error_at(cranpos.solve(scenario, "global"), design.worst_point_m)[0]

    for site in (0, 2):
        saved = error_with_extra_capacity(site, -1e-4) - error_with_extra_capacity(site, 1e-4)
        assert design.sites[site].shadow_price_m_per_bps_hz == pytest.approx(saved / 2e-4, rel=1e-3)
