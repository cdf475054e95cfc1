"""A search or a proof that gives up says so, and is not taken for an answer."""

import pytest

import cranpos
from cranpos import CranposWarning, SolveError
from cranpos.design import filter_iteration, outages
from cranpos.design.classes import make_problem
from cranpos.design.waterfilling import mean_frequency, pricing
from cranpos.errors import BlindSpot
from support import JAMMER, ring, room

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")


def raising(error):
    def fail(*_):
        raise error

    return fail


def test_an_outage_whose_proof_gives_up_is_reported_as_unknown(monkeypatch):
    design = cranpos.solve(ring(4), "global")
    monkeypatch.setattr(outages, "worst_case", raising(SolveError("no bound could be proven")))
    with pytest.warns(CranposWarning, match="without site .* is not known.*could be proven"):
        assert [outage.worst_case_m for outage in design.outages] == [None] * 4


def test_an_outage_that_leaves_a_blind_spot_has_no_bound_and_no_warning(monkeypatch):
    design = cranpos.solve(ring(4), "global")
    monkeypatch.setattr(outages, "worst_case", raising(BlindSpot("too few directions")))
    assert [outage.worst_case_m for outage in design.outages] == [None] * 4


def test_an_outage_that_leaves_too_few_sites_has_no_bound_and_no_warning():
    design = cranpos.solve(ring(3), "global")
    assert [outage.worst_case_m for outage in design.outages] == [None] * 3


@pytest.mark.parametrize(
    ("module", "limit", "steps", "interferers"),
    [
        (pricing, "_MAX_NEWTON_STEPS", 0, []),
        (mean_frequency, "_MAX_STEPS", 1, [JAMMER | {"psd_dbm_hz": -165}]),
    ],
)
def test_water_filling_that_runs_out_of_steps_warns_and_its_gap_still_holds(
    module, limit, steps, interferers, monkeypatch
):
    scenario = ring(4, noise__interferers=interferers)
    best = cranpos.solve(scenario, "global")
    monkeypatch.setattr(module, limit, steps)
    with pytest.warns(CranposWarning, match="water-filling did not converge"):
        unfinished = cranpos.solve(scenario, "global")
    assert unfinished.status == "feasible"
    error_ratio = (best.information / unfinished.information).max() ** 0.5
    assert 1 < error_ratio <= 1 + unfinished.gap


def test_a_filter_iteration_that_runs_out_of_rounds_warns_only_if_it_is_well_short(monkeypatch):
    # With a strong signal and little multipath, the even start is far from the best spectrum.
    problem = make_problem(room(grid__bins=12, channel__delay_spread_ns=2, channel__k_factor_db=30))
    monkeypatch.setattr(filter_iteration, "_MAX_ROUNDS", 0)
    with pytest.warns(CranposWarning, match="best spectrum did not converge"):
        filter_iteration.best_allocation(problem.operating, problem.capacity)

    # With a tolerance of 0 no site ever converges, but each comes close to its bound.
    monkeypatch.setattr(filter_iteration, "_MAX_ROUNDS", 20)
    monkeypatch.setattr(filter_iteration, "_TOLERANCE", 0)
    allocation = filter_iteration.best_allocation(problem.operating, problem.capacity)
    assert problem.gap(problem.information(problem.at_peak_gain(allocation))) < 0.05
