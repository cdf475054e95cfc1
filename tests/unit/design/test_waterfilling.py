from itertools import product

import numpy as np
import pytest

import cranpos
from cranpos.design.classes import make_problem
from cranpos.design.waterfilling.optimum import waterfill
from cranpos.physics.links import Allocation
from support import CAPACITY, JAMMER, error_at, paper, random_scenario, ring


@pytest.mark.parametrize("seed", range(40))
def test_the_global_design_meets_its_upper_bound(seed):
    design = cranpos.solve(random_scenario(seed), "global")
    assert design.gap <= 1e-6
    assert (design.information <= design.problem.optimum.upper_bound * (1 + 1e-9)).all()
    assert [site.rate_bps_hz for site in design.sites] == pytest.approx(
        design.problem.capacity, rel=1e-9
    )


@pytest.mark.parametrize(("level", "jammed"), [(-145, False), (-120, False), (-120, True)])
def test_brute_force_on_three_bins_comes_up_to_the_upper_bound_and_never_passes_it(level, jammed):
    more = {
        "signal__psd_dbm_hz": level,
        "noise__interferers": [JAMMER | {"psd_dbm_hz": -165}] * jammed,
    }
    problem = make_problem(ring(3, grid__bins=3, **more))
    parts = np.array([(a, b, 60 - a - b) for a in range(61) for b in range(61 - a)]) / 60
    shares = np.array(list(product(np.geomspace(0.1, 1, 12), [0.5, 1], np.geomspace(0.1, 1, 12))))
    bits = (3 * parts[:, None] / shares).reshape(-1, 3)
    links = problem.links.rows(np.zeros(len(bits), dtype=int))
    with np.errstate(divide="ignore"):
        tried = Allocation(
            np.tile(shares, (len(parts), 1)), np.log((2**bits - 1) / (1 + links.load))
        )
    assert links.rate(tried) == pytest.approx(1)
    best = links.information(tried).max()
    assert (
        0.99 * problem.optimum.upper_bound[0] < best <= problem.optimum.upper_bound[0] * (1 + 1e-9)
    )  # The grid is coarse.


@pytest.mark.parametrize("seed", range(6))
def test_the_upper_bound_is_concave_and_its_slope_is_a_tangent(seed):
    problem = make_problem(random_scenario(seed))
    _, upper_bound, slope = problem.optimum
    for factor in (0.01, 0.9, 1.1, 30):
        other = waterfill(problem.links, problem.capacity * factor).upper_bound
        assert (
            other <= (upper_bound + slope * problem.capacity * (factor - 1)) + 1e-7 * upper_bound
        ).all()


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"signal__psd_dbm_hz": -30},
        {"noise__interferers": [JAMMER], "channel__clock": "unknown"},
    ],
)
@pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")
def test_shadow_prices_match_finite_differences(more):
    design = cranpos.solve(paper(0.3, 20, **more), "global")
    for site in (0, 2):
        step = 1e-4 * (np.arange(16) == site)
        less, extra = (
            cranpos.solve(cranpos.load_scenario(design.scenario, {CAPACITY: 0.3 + s}), "global")
            for s in (-step, step)
        )
        saved = error_at(less, design.worst_point_m)[0] - error_at(extra, design.worst_point_m)[0]
        assert design.sites[site].shadow_price_m_per_bps_hz == pytest.approx(saved / 2e-4, rel=1e-3)
