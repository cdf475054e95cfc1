"""A user's constraints, each against an answer that does not come from the Pyomo model."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import SolveError, build_model, load_design, solve
from support import paper, rates_of, ring, room, slow

# The peak SNRs are about -4 and 56 dB.
at_low_and_high_snr = pytest.mark.parametrize("signal_dbm_hz", [slow(-140), -80])
by_both_methods = pytest.mark.parametrize("method", ["dc", slow("direct")])
CLOSE = 5e-3
# These options limit SCIP's work. A time limit would make the result depend on the machine.
ONE_NODE = {"limits/nodes": 1, "separating/maxroundsroot": 1, "propagating/obbt/freq": -1}


def square(signal_dbm_hz, capacity=1, **more):
    """Return a scenario of four sites, which by symmetry are worth the same."""
    return ring(4, signal__psd_dbm_hz=signal_dbm_hz, fronthaul__capacity_bps_hz=capacity, **more)


def jammer_in_bin(k):
    """Return an interferer that drowns one of the 12 bins of `square`."""
    return {"offset_hz": (2 * k - 11) / 24 * 1e6, "bandwidth_hz": 1e6 / 12.0001, "psd_dbm_hz": 0}


@by_both_methods
@at_low_and_high_snr
def test_a_notch_costs_what_a_jammer_there_would(signal_dbm_hz, method):
    notch = [0, 1, 2, 11]
    model = build_model(square(signal_dbm_hz))
    model.notch = pyo.Constraint(model.sites, notch, rule=lambda m, j, k: m.bits[j, k] <= 0)
    design = solve(model, method)
    jammers = [jammer_in_bin(k) for k in notch]
    best = solve(square(signal_dbm_hz, noise__interferers=jammers), "global")
    assert design.cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)
    assert design.status == "optimal"


@by_both_methods
@at_low_and_high_snr
def test_a_shared_link_is_split_evenly_among_equal_sites(signal_dbm_hz, method):
    model = build_model(square(signal_dbm_hz))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 0.8)
    design = solve(model, method)
    best = solve(square(signal_dbm_hz, capacity=0.2), "global")
    assert design.cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)
    assert design.status == "optimal"


@by_both_methods
@at_low_and_high_snr
def test_sites_switched_off_match_links_without_capacity(signal_dbm_hz, method):
    model = build_model(ring(6, signal__psd_dbm_hz=signal_dbm_hz))
    model.off = pyo.Constraint([1, 3], rule=lambda m, j: m.rate[j] <= 0)
    design = solve(model, method)
    capacities = [1, 0, 1, 0, 1, 1]
    four_links = ring(6, signal__psd_dbm_hz=signal_dbm_hz, fronthaul__capacity_bps_hz=capacities)
    assert design.worst_case_m == pytest.approx(solve(four_links, "global").worst_case_m, rel=CLOSE)
    assert design.status == "optimal"


@by_both_methods
@at_low_and_high_snr
def test_the_least_fronthaul_for_an_error_is_what_gives_that_error(signal_dbm_hz, method):
    target_m = solve(square(signal_dbm_hz, capacity=0.2), "global").cover_bound_m
    model = build_model(square(signal_dbm_hz))
    model.objective.deactivate()
    model.target = pyo.Constraint(expr=model.squared_error <= target_m**2)
    model.total_rate = pyo.Objective(expr=sum(model.rate.values()))
    design = solve(model, method)
    assert rates_of(design).sum() == pytest.approx(0.8, rel=CLOSE)
    assert design.floor.best <= 0.8 * (1 + 1e-6)
    assert design.status == "optimal"


@pytest.mark.parametrize("solver", ["pounce", slow("ipopt_executable")])
def test_a_second_solver_agrees_under_a_shared_link(solver, request):
    if solver == "ipopt_executable":
        request.getfixturevalue("ipopt")
    model = build_model(square(-80))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 0.8)
    best = solve(square(-80, capacity=0.2), "global")
    assert solve(model, solver=solver).cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)


@pytest.mark.slow
def test_scip_chooses_sites_within_a_limit_on_nodes():
    def hexagon(capacity):
        return ring(6, signal__psd_dbm_hz=-110, grid__bins=4, fronthaul__capacity_bps_hz=capacity)

    model = build_model(hexagon(1))
    model.on = pyo.Var(model.sites, domain=pyo.Binary)
    model.switch = pyo.Constraint(
        model.sites, rule=lambda m, j: m.rate[j] <= m.capacity[j] * m.on[j]
    )
    model.site_limit = pyo.Constraint(expr=sum(model.on.values()) <= 5)
    design = solve(model, "direct", "scip", solver_options=ONE_NODE)

    all_but_one = 1 - np.eye(6)
    best_m = min(solve(hexagon(capacities), "global").worst_case_m for capacities in all_but_one)
    assert design.status == "optimal"
    assert np.count_nonzero(rates_of(design) > 1e-6) == 5
    # The model minimizes the cover bound, and not the worst case.
    assert design.worst_case_m == pytest.approx(best_m, rel=0.03)


@pytest.mark.parametrize(
    ("scenario", "target_m", "tier_bps_hz", "domain"),
    [
        pytest.param(paper(bins=4), 7, 0.1, pyo.Binary, id="line of sight"),
        slow(room(grid__bins=10), 4, 0.025, pyo.NonNegativeIntegers, id="multipath"),
    ],
)
def test_whole_link_tiers_meet_their_target_wherever_the_search_stops(
    scenario, target_m, tier_bps_hz, domain
):
    model = build_model(scenario)
    model.objective.deactivate()
    model.target = pyo.Constraint(expr=model.squared_error <= target_m**2)
    model.tier = pyo.Var(model.sites, domain=domain)
    model.link = pyo.Constraint(model.sites, rule=lambda m, j: m.rate[j] <= tier_bps_hz * m.tier[j])
    model.cost = pyo.Objective(expr=sum(model.tier.values()))
    try:
        design = solve(model, "direct", "scip", solver_options=ONE_NODE)
    except SolveError as failure:
        design = failure.design

    tiers = np.array([round(tier.value) for tier in model.tier.values()])
    assert design.cover_bound_m <= target_m * (1 + 1e-6)
    assert (rates_of(design) <= tier_bps_hz * tiers + 1e-6).all()
    assert design.floor.value == pytest.approx(model.cost())
    assert design.floor.best <= design.floor.value


def test_a_lower_bound_is_saved_and_lapses_when_the_spectra_change():
    model = build_model(paper(1, 6))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 2)
    design = solve(model)
    path = Path("design.json")
    design.save(path)
    assert load_design(path).gap == design.gap < 1e-4

    saved = json.loads(path.read_text())
    site = saved["sites"][2]
    site["share"] = [share / 2 for share in site["share"]]
    path.write_text(json.dumps(saved))
    assert load_design(path).gap > 0.1


def test_an_objective_without_a_lower_bound_claims_no_gap(cli):
    model = build_model(square(-140, capacity=0.5))
    model.objective.deactivate()
    model.quadratic = pyo.Objective(expr=model.t + sum(rate**2 for rate in model.rate.values()))
    design = solve(model)
    design.save("design.json")
    assert design.status == "local_optimum"
    assert design.to_dict()["gap"] is None
    assert "not known" in cli("evaluate design.json --positions 2 --draws 2").out


def test_a_lower_limit_on_m_holds_where_the_share_is_free():
    model = build_model(square(-80))
    model.m[:, :].setlb(0.99)
    design = solve(model)
    assert min(m.value for m in model.m.values()) >= 0.99 - 1e-7
    assert rates_of(design) == pytest.approx(1, rel=1e-6)
    assert design.status == "optimal"


def test_an_objective_to_maximize_gives_what_its_negative_gives_when_minimized():
    kept = {}
    for sense in (pyo.maximize, pyo.minimize):
        model = build_model(square(-80, capacity=0.2))
        kept_in_one_bin = sum(model.share[j, 3] * model.m[j, 3] for j in model.sites)
        model.objective.deactivate()
        if sense == pyo.maximize:
            model.wanted = pyo.Objective(expr=kept_in_one_bin, sense=sense)
        else:
            model.wanted = pyo.Objective(expr=-kept_in_one_bin, sense=sense)
        solve(model)
        kept[sense] = pyo.value(kept_in_one_bin)
    assert kept[pyo.minimize] > 0.1
    assert kept[pyo.maximize] == pytest.approx(kept[pyo.minimize], rel=1e-4)
