"""The MILP of an O-RAN radio's sections, against enumeration, and what its designs say of themselves."""

from functools import cache
from itertools import product

import numpy as np
import pytest

import cranpos
from cranpos import CranposWarning, solve
from cranpos.design.classes import make_problem
from cranpos.model.sections import SectionsModel
from cranpos.optimize.oran.prb_allocation import PrbAllocator
from cranpos.optimize.oran.sections import choose_sections
from cranpos.physics.oran.radio import Section
from cranpos.solvers.discovery import open_solver
from support import CBC, GLPK, room

FRAME_BYTES = 75
pytestmark = pytest.mark.filterwarnings("ignore:the radio.s grid is not one of 5G")


def radio(changes=None, **keys):
    return cranpos.load_scenario(
        room(fronthaul__quantizer="bfp", fronthaul__bfp=keys), changes or {}
    )


@cache
def tiny():
    """One symbol of seven blocks, and a link that carries four of them at most."""
    signal = {"signal.bandwidth_hz": 30e6, "signal.duration_s": 4.2e-6}
    changes = {
        **signal,
        "fronthaul.capacity_bps_hz": 8 * FRAME_BYTES / 126,
        "channel.sync_error_ns": 0,
    }
    keys = {
        "subcarrier_spacing_hz": 240e3,
        "resource_blocks": 7,
        "mantissa_bits": [3],
        "most_sections": 2,
    }
    keys |= {"every_other_block": True, "shared_packets": True}
    return solve(radio(changes, **keys), "even").problem


def allocator():
    problem = tiny()
    reach_m = problem.layout.region.envelope.length / 2
    return PrbAllocator(problem.grid, problem.operating.rows(np.array([0])), FRAME_BYTES, reach_m)


@cache
def least_cost():
    ranges = [Section(0, *each, 3) for each in product(range(7), range(1, 8), (1, 2))]
    return min(
        map(
            allocator().score,
            [(a,) for a in ranges] + [(a, b) for a in ranges for b in ranges if a < b],
        )
    )


@pytest.mark.parametrize("solver", ["highs", CBC, GLPK])
def test_from_poor_sections_the_milp_reaches_the_optimum_and_proves_it(solver, monkeypatch):
    poor = (Section(0, 2, 3, 1, 3),)
    assert 1.1 * least_cost() < allocator().score(poor) < np.inf
    monkeypatch.setattr(PrbAllocator, "best", lambda *_: poor)
    sections, gaps = choose_sections(tiny(), "sections", open_solver(solver, linear=True))
    assert allocator().score(sections[0]) == pytest.approx(least_cost(), rel=1e-4)
    assert max(gaps) <= 1e-4


@pytest.mark.parametrize("frame_bytes", [125, 140])
def test_the_milp_pays_for_each_sections_packet_and_its_padding(frame_bytes, monkeypatch):
    capacity = {
        "fronthaul.capacity_bps_hz": 8 * frame_bytes / 126,
        "fronthaul.bfp.resource_blocks": 10,
    }
    plain = {"fronthaul.bfp.every_other_block": False, "fronthaul.bfp.shared_packets": False}
    problem = make_problem(cranpos.load_scenario(tiny().scenario, capacity | plain))
    reach_m = problem.layout.region.envelope.length / 2
    score = PrbAllocator(
        problem.grid, problem.operating.rows(np.array([0])), frame_bytes, reach_m
    ).score
    ranges = [Section(0, start, prbs, 1, 3) for start in range(10) for prbs in range(1, 11 - start)]
    least = min(
        map(score, [(a,) for a in ranges] + [(a, b) for a in ranges for b in ranges if a < b])
    )
    monkeypatch.setattr(PrbAllocator, "best", lambda *_: (Section(0, 2, 3, 1, 3),))
    sections, gaps = choose_sections(problem, "sections", open_solver("highs", linear=True))
    assert score(sections[0]) == pytest.approx(least, rel=1e-4) and max(gaps) <= 1e-4


def test_on_a_larger_grid_the_relaxed_milp_tightens_the_gap():
    scenario = radio(
        {"fronthaul.capacity_bps_hz": 1, "channel.sync_error_ns": 0},
        shared_packets=True,
        every_other_block=True,
    )
    bounded, searched = solve(scenario), solve(scenario, "global")
    assert bounded.sections == searched.sections and 0.01 < bounded.gap < searched.gap


def test_a_wrong_bound_is_reported_and_proves_nothing(monkeypatch):
    add_cut = SectionsModel.add_cut
    monkeypatch.setattr(
        SectionsModel, "add_cut", lambda self, at, cost, fall: add_cut(self, at, 9 * cost, fall)
    )
    with pytest.warns(CranposWarning, match="lower bound .* is above"):
        assert solve(tiny().scenario).floor is None


def test_a_design_says_what_made_it(cli):
    exact, quick = solve(tiny().scenario, "dc"), solve(tiny().scenario, "global")
    assert (exact.method, exact.solver.split()[0], exact.status) == ("sections", "highs", "optimal")
    assert "'dc' does not apply" in exact.message and "MILP" in exact.message
    assert quick.solver is None and "local search" in quick.message and "MILP" not in quick.message
    quick.save("d.json")
    ran = cli("solve d.json --method global --out again.json")
    assert (ran.code, "NOT a solution" in ran.out) == (0, False)


def test_a_solver_that_was_never_run_is_not_named(monkeypatch):
    monkeypatch.setattr("cranpos.optimize.oran.sections._LARGEST", 0)
    design = solve(tiny().scenario)
    assert (design.method, design.solver, "MILP" in design.message) == ("sections", None, False)
