"""The local search and the MILP for an O-RAN radio's sections, and what their designs report."""

from functools import cache
from itertools import combinations, product

import numpy as np
import pytest

import cranpos
from cranpos import CranposWarning, solve
from cranpos.design.classes import make_problem
from cranpos.model.sections import SectionsModel
from cranpos.optimize.oran import milp, prb_allocation
from cranpos.optimize.oran.network_design import choose_sections
from cranpos.optimize.oran.prb_allocation import PrbAllocator
from cranpos.physics.oran.radio import Section
from cranpos.solvers.discovery import open_solver
from support import CBC, GLPK, room

pytestmark = pytest.mark.filterwarnings("ignore:the radio.s grid is not one of 5G")

TINY_FRAME_BYTES = 75
TINY_SAMPLES = 126
WIDTH = 3
POOR_SECTIONS = (Section(symbol=0, start_prb=2, prbs=3, step=1, mantissa_bits=WIDTH),)


def radio(changes, **keys):
    """Return a room of O-RAN radios with these keys of `fronthaul.bfp`, and other `changes`."""
    return cranpos.load_scenario(room(fronthaul__quantizer="bfp", fronthaul__bfp=keys), changes)


@cache
def tiny_problem():
    """Return a grid of one symbol and seven blocks, on links that carry four blocks at most."""
    changes = {
        "signal.bandwidth_hz": 30e6,
        "signal.duration_s": 4.2e-6,
        "fronthaul.capacity_bps_hz": 8 * TINY_FRAME_BYTES / TINY_SAMPLES,
        "channel.sync_error_ns": 0,
    }
    scenario = radio(
        changes,
        subcarrier_spacing_hz=240e3,
        resource_blocks=7,
        mantissa_bits=[WIDTH],
        most_sections=2,
        every_other_block=True,
        shared_packets=True,
    )
    return make_problem(scenario)


def first_site_allocator(problem):
    frame_bytes = problem.resource_grid.frame_bytes(problem.capacity[0])
    max_lag_m = problem.layout.region.envelope.length / 2
    return PrbAllocator(
        problem.resource_grid, problem.operating.select_sites(np.array([0])), frame_bytes, max_lag_m
    )


def least_score_by_enumeration(allocator):
    """Return the least score of any one or two sections in the first symbol."""
    grid = allocator.grid
    shapes = product(range(grid.blocks), range(1, grid.blocks + 1), grid.steps)
    sections = [Section(0, start, length, step, WIDTH) for start, length, step in shapes]
    choices = [*combinations(sections, 1), *combinations(sections, 2)]
    return min(map(allocator.score, choices))


def test_the_local_search_does_clearly_better_than_each_of_its_starts(monkeypatch):
    # A thin link sends so few blocks that evenly spaced ones have strong aliases.
    changes = {"fronthaul.capacity_bps_hz": 0.3, "channel.sync_error_ns": 0}
    problem = make_problem(radio(changes, mantissa_bits=[4], most_sections=8, shared_packets=True))
    flat = np.ones(problem.resource_grid.blocks)
    # This one never searches, so it scores all three choices alike.
    score = first_site_allocator(problem).score

    even = first_site_allocator(problem).best_baseline()
    searched = first_site_allocator(problem).best(flat)
    monkeypatch.setattr(prb_allocation, "_RANDOM_MOVES", 0)
    best_pattern = first_site_allocator(problem).best(flat)

    assert score(best_pattern) < 0.5 * score(even) < np.inf
    assert score(searched) < 0.95 * score(best_pattern)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", CBC, GLPK])
def test_from_poor_sections_the_milp_reaches_the_optimum_and_proves_it(solver, monkeypatch):
    allocator = first_site_allocator(tiny_problem())
    least_score = least_score_by_enumeration(allocator)
    assert 1.1 * least_score < allocator.score(POOR_SECTIONS) < np.inf

    monkeypatch.setattr(PrbAllocator, "best", lambda *_: POOR_SECTIONS)
    sections, gaps = choose_sections(tiny_problem(), "sections", open_solver(solver, linear=True))
    assert allocator.score(sections[0]) == pytest.approx(least_score, rel=1e-4)
    assert max(gaps) <= 1e-4


@pytest.mark.parametrize("frame_bytes", [125, 140])
def test_the_milp_pays_for_each_sections_packet_and_its_padding(frame_bytes, monkeypatch):
    changes = {
        "fronthaul.capacity_bps_hz": 8 * frame_bytes / TINY_SAMPLES,
        "fronthaul.bfp.resource_blocks": 10,
        "fronthaul.bfp.every_other_block": False,
        "fronthaul.bfp.shared_packets": False,
    }
    problem = make_problem(cranpos.load_scenario(tiny_problem().scenario, changes))
    allocator = first_site_allocator(problem)
    assert allocator.frame_bytes == frame_bytes
    least_score = least_score_by_enumeration(allocator)

    monkeypatch.setattr(PrbAllocator, "best", lambda *_: POOR_SECTIONS)
    sections, gaps = choose_sections(problem, "sections", open_solver("highs", linear=True))
    assert allocator.score(sections[0]) == pytest.approx(least_score, rel=1e-4)
    assert max(gaps) <= 1e-4


@pytest.mark.slow
def test_on_a_larger_grid_the_relaxed_milp_tightens_the_gap():
    changes = {"fronthaul.capacity_bps_hz": 1, "channel.sync_error_ns": 0}
    scenario = radio(changes, shared_packets=True, every_other_block=True)
    bounded = solve(scenario)
    searched = solve(scenario, "global")
    assert bounded.sections == searched.sections
    assert 0.01 < bounded.gap < searched.gap


def test_a_wrong_bound_is_reported_and_proves_nothing(monkeypatch):
    add_cut = SectionsModel.add_cut

    def add_too_high_a_cut(self, times_sent, cost, negative_gradient):
        add_cut(self, times_sent, 9 * cost, negative_gradient)

    monkeypatch.setattr(SectionsModel, "add_cut", add_too_high_a_cut)
    with pytest.warns(CranposWarning, match="lower bound .* is above"):
        assert solve(tiny_problem().scenario).floor is None


@pytest.mark.slow
def test_a_design_says_what_made_it(cli):
    exact = solve(tiny_problem().scenario, "dc")
    assert (exact.method, exact.solver.split()[0], exact.status) == ("sections", "highs", "optimal")
    assert "'dc' does not apply" in exact.message
    assert "MILP" in exact.message

    quick = solve(tiny_problem().scenario, "global")
    assert quick.solver is None
    assert "local search" in quick.message
    assert "MILP" not in quick.message

    quick.save("d.json")
    ran = cli("solve d.json --method global --out again.json")
    assert ran.code == 0
    assert "NOT a solution" not in ran.out


def test_a_solver_that_was_never_run_is_not_named(monkeypatch):
    monkeypatch.setattr(milp, "_MAX_RELAXED_SIZE", 0)
    design = solve(tiny_problem().scenario)
    assert design.method == "sections"
    assert design.solver is None
    assert "MILP" not in design.message
