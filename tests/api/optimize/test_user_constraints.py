"""A user's constraints, each against an answer that does not come from the Pyomo model."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import cranpos
from cranpos import build_model, solve
from support import CAPACITY, paper, ring, room

# Peak SNRs of about -4 and 56 dB.
at_low_and_high_snr = pytest.mark.parametrize("level", [-140, -80])
by_both_methods = pytest.mark.parametrize("method", ["dc", "direct"])
CLOSE = 5e-3
# A limit without a clock.
ONE_NODE = {"limits/nodes": 1, "separating/maxroundsroot": 1, "propagating/obbt/freq": -1}


def square(level, **more):
    """By symmetry, its four sites are worth the same."""
    return ring(4, signal__psd_dbm_hz=level, **more)


def most_information(scenario, most_bits=30.0, most_in_top=np.inf):
    """Of the first site, as a linear program over a fine ladder of quantizers in each bin."""
    links = solve(scenario, "white").problem.links
    bits = np.linspace(0, most_bits, 601)[1:]
    kept = (2**bits - 1) / (2**bits + links.load[0, :, None])
    worth = (links.snr[0] * links.frequency_hz**2)[:, None] * kept
    count = len(worth)
    rate, edges = (
        np.tile(bits, count) / count,
        np.repeat(np.isin(np.arange(count), [0, count - 1]), len(bits)),
    )
    rows = [*np.kron(np.eye(count), np.ones(len(bits))), rate, rate * edges]
    limits = [*np.ones(count), scenario.fronthaul.capacity_bps_hz, min(most_in_top, 1e3)]
    return (
        -linprog(-worth.ravel() / worth.max(), rows, limits).fun
        * worth.max()
        * links.information_scale
    )


@by_both_methods
@at_low_and_high_snr
def test_a_notch_costs_what_a_jammer_there_would(level, method):
    model = build_model(square(level))
    model.notch = pyo.Constraint(model.sites, [0, 1, 2, 11], rule=lambda m, j, k: m.bits[j, k] <= 0)
    jammers = [
        {"offset_hz": (2 * k - 11) / 24 * 1e6, "bandwidth_hz": 1e6 / 12.0001, "psd_dbm_hz": 0}
        for k in (0, 1, 2, 11)
    ]
    design, best = solve(model, method), solve(square(level, noise__interferers=jammers), "global")
    assert design.cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)
    assert design.status == "optimal"


@by_both_methods
@at_low_and_high_snr
def test_a_cap_on_bits_matches_a_linear_program(level, method):
    model = build_model(square(level))
    model.cap = pyo.Constraint(model.sites, model.bins, rule=lambda m, j, k: m.bits[j, k] <= 2)
    design = solve(model, method)
    assert design.information == pytest.approx(
        most_information(square(level), most_bits=2), rel=CLOSE
    )
    assert design.status == "optimal"


@at_low_and_high_snr
def test_a_limit_on_part_of_the_band_matches_a_linear_program(level):
    model = build_model(square(level))
    model.edges = pyo.Constraint(
        model.sites,
        rule=lambda m, j: sum(m.share[j, k] * m.bits[j, k] for k in (0, 11)) / 12 <= 0.1,
    )
    assert solve(model).information == pytest.approx(
        most_information(square(level), most_in_top=0.1), rel=CLOSE
    )


@by_both_methods
@at_low_and_high_snr
def test_a_shared_link_is_split_evenly_among_equal_sites(level, method):
    model = build_model(square(level))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 0.8)
    design, best = (
        solve(model, method),
        solve(square(level, fronthaul__capacity_bps_hz=0.2), "global"),
    )
    assert design.cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)
    assert design.status == "optimal"


@by_both_methods
@at_low_and_high_snr
def test_sites_switched_off_match_links_without_capacity(level, method):
    model = build_model(ring(6, signal__psd_dbm_hz=level))
    model.off = pyo.Constraint([1, 3], rule=lambda m, j: m.rate[j] <= 0)
    best = solve(
        ring(6, signal__psd_dbm_hz=level, fronthaul__capacity_bps_hz=[1, 0, 1, 0, 1, 1]), "global"
    )
    design = solve(model, method)
    assert design.worst_case_m == pytest.approx(best.worst_case_m, rel=CLOSE)
    assert design.status == "optimal"


@by_both_methods
@at_low_and_high_snr
def test_the_least_fronthaul_for_an_error_is_what_gives_that_error(level, method):
    model = build_model(square(level))
    model.objective.deactivate()
    target = solve(square(level, fronthaul__capacity_bps_hz=0.2), "global").cover_bound_m
    model.target = pyo.Constraint(expr=model.squared_error <= target**2)
    model.thrift = pyo.Objective(expr=sum(model.rate.values()))
    design = solve(model, method)
    assert design.rates.sum() == pytest.approx(0.8, rel=CLOSE)
    assert design.floor.best <= 0.8 * (1 + 1e-6) and design.status == "optimal"


@pytest.mark.parametrize("solver", ["pounce", "ipopt_executable"])
def test_a_second_solver_agrees_under_a_shared_link(solver, request):
    if solver == "ipopt_executable":
        request.getfixturevalue("ipopt")
    model = build_model(square(-80))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 0.8)
    best = solve(square(-80, fronthaul__capacity_bps_hz=0.2), "global")
    assert solve(model, solver=solver).cover_bound_m == pytest.approx(best.cover_bound_m, rel=CLOSE)


def test_scip_chooses_sites_within_a_limit_on_nodes():
    model = build_model(ring(6, signal__psd_dbm_hz=-110, grid__bins=4))
    model.on = pyo.Var(model.sites, domain=pyo.Binary)
    model.switch = pyo.Constraint(
        model.sites, rule=lambda m, j: m.rate[j] <= m.capacity[j] * m.on[j]
    )
    model.few = pyo.Constraint(expr=sum(model.on.values()) <= 5)
    design = solve(model, "direct", "scip", solver_options=ONE_NODE)
    best = min(
        solve(
            ring(6, signal__psd_dbm_hz=-110, grid__bins=4, fronthaul__capacity_bps_hz=on), "global"
        ).worst_case_m
        for on in 1 - np.eye(6)
    )
    assert (design.status, (design.rates > 1e-6).sum()) == ("optimal", 5)
    # It minimizes the cover bound, not the worst case.
    assert design.worst_case_m == pytest.approx(best, rel=0.03)


def tiers(scenario, target, step, domain):
    model = build_model(scenario)
    model.objective.deactivate()
    model.target = pyo.Constraint(expr=model.squared_error <= target**2)
    model.y = pyo.Var(model.sites, domain=domain)
    model.tier = pyo.Constraint(model.sites, rule=lambda m, j: m.rate[j] <= step * m.y[j])
    model.thrift = pyo.Objective(expr=sum(model.y.values()))
    return model


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("scenario", "target", "step", "domain"),
    [(paper(bins=4), 7, 0.1, pyo.Binary), (room(grid__bins=10), 4, 0.025, pyo.NonNegativeIntegers)],
    ids=["line of sight", "multipath"],
)
def test_whole_link_tiers_meet_their_target_wherever_the_search_stops(
    scenario, target, step, domain
):
    model = tiers(scenario, target, step, domain)
    try:
        design = solve(model, "direct", "scip", solver_options=ONE_NODE)
    except cranpos.SolveError as failure:
        design = failure.design
    assert design.cover_bound_m <= target * (1 + 1e-6)
    assert (
        design.rates <= step * np.array([round(y.value) for y in model.y.values()]) + 1e-6
    ).all()
    assert design.floor.best <= design.floor.value == pytest.approx(model.thrift())


def test_a_floor_is_saved_and_lapses_when_the_spectra_change(cli):
    model = build_model(paper(1, 6))
    model.shared = pyo.Constraint(expr=sum(model.rate.values()) <= 2)
    design = solve(model)
    design.save("d.json")
    assert cranpos.load_design("d.json").gap == design.gap < 1e-4
    saved = json.loads(Path("d.json").read_text())
    saved["sites"][2]["share"] = [share / 2 for share in saved["sites"][2]["share"]]
    Path("d.json").write_text(json.dumps(saved))
    assert cranpos.load_design("d.json").gap > 0.1


def test_an_objective_without_a_floor_claims_no_gap(cli):
    model = build_model(cranpos.load_scenario(square(-140), {CAPACITY: 0.5}))
    model.objective.deactivate()
    model.curved = pyo.Objective(expr=model.t + sum(rate**2 for rate in model.rate.values()))
    design = solve(model)
    design.save("d.json")
    assert (design.status, design.to_dict()["gap"]) == ("local_optimum", None)
    assert "not known" in cli("evaluate d.json --positions 2 --draws 2").out
