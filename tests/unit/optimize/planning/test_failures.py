"""What a plan says when its solver stops, a proof gives up, or its bound is wrong."""

import warnings

import numpy as np
import pytest

import cranpos
from cranpos import CranposWarning, SolveError, plan
from cranpos.errors import BlindSpot, UnusedCapacitiesWarning
from cranpos.optimize.planning import equal, known_waveform, sizing, trade_off
from cranpos.optimize.planning import plan as plan_module
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.master import MasterProblem
from cranpos.optimize.planning.outer_approximation import OuterApproximation
from support import paper

WITHOUT_WARNINGS = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

BUDGET = {"budget_bps_hz": 1.6}
TARGET = {"target_m": 1.5}
GAVE_UP = "no upper bound on the error could be proven"


def score(design):
    return design.plan.cost if design.plan.target_m else design.worst_case_m


def lower_bound(design):
    return design.plan.floor_cost if design.plan.target_m else design.plan.floor_m


def give_up(*_, **__):
    raise SolveError(GAVE_UP)


@pytest.mark.parametrize(("goal", "factor"), [(BUDGET, 0.9), (TARGET, 1.1)])
def test_a_wrong_bound_is_shown_as_it_is_and_proves_nothing(goal, factor, monkeypatch):
    real_certify = MasterProblem.certify

    def certify_wrongly(master, objective):
        certificate = real_certify(master, objective)
        return certificate._replace(optimum=factor * certificate.optimum)

    monkeypatch.setattr(MasterProblem, "certify", certify_wrongly)
    with pytest.warns(CranposWarning, match="lower bound .* is above"):
        design = plan(paper(bins=8), **goal)
    assert design.status == "feasible"
    with pytest.warns(CranposWarning, match="lower bound .* is above"):
        assert design.gap == np.inf
    assert lower_bound(design) > score(design)


@pytest.mark.parametrize("solves", [0, 2])
@pytest.mark.parametrize("goal", [BUDGET, TARGET])
def test_a_plan_that_runs_out_of_time_has_only_the_gap_that_it_proved(
    goal, solves, seconds_for_solves
):
    with pytest.raises(SolveError, match="time_limit") as failure:
        plan(paper(bins=8), **goal, time_limit_s=seconds_for_solves(solves))
    kept = failure.value.design
    best = plan(paper(bins=8), **goal)

    true_gap = score(kept) / score(best) - 1
    assert kept.status == "time_limit"
    assert 0.01 < true_gap <= kept.gap < np.inf
    assert kept.worst_case_m <= goal.get("target_m", np.inf)
    assert kept.problem.capacity.sum() <= goal.get("budget_bps_hz", np.inf)
    kept.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == kept.to_dict()


def test_ctrl_c_keeps_the_best_plan_so_far_and_says_so(cli, monkeypatch):
    real_add_cuts = OuterApproximation.add_cuts
    calls = 0

    def interrupt_the_fourth_call(*arguments, **keywords):
        nonlocal calls
        calls += 1
        if calls == 4:
            raise KeyboardInterrupt
        return real_add_cuts(*arguments, **keywords)

    monkeypatch.setattr(OuterApproximation, "add_cuts", interrupt_the_fourth_call)
    ran = cli("plan paper --budget-bps-hz 1.6 --set grid.bins=10")
    assert ran.code == 130
    assert "best plan so far is kept" in ran.err

    kept = cranpos.load_design("paper-plan.design.json")
    assert kept.status == "interrupted"
    assert kept.plan.total_bps_hz <= 1.6 * (1 + 1e-9)
    assert kept.plan.saving >= 0


def fail_the_proofs_of_equal_links(monkeypatch, error):
    real_prove = ErrorCriterion.prove

    def prove(criterion, curves, tolerance):
        if tolerance == equal.TOLERANCE:
            raise error
        return real_prove(criterion, curves, tolerance)

    monkeypatch.setattr(ErrorCriterion, "prove", prove)


def test_a_proof_that_gives_up_on_equal_links_is_reported(monkeypatch):
    fail_the_proofs_of_equal_links(monkeypatch, SolveError(GAVE_UP))
    with pytest.warns(CranposWarning, match=f"not compared with equal links.*{GAVE_UP}"):
        design = plan(paper(bins=8), **TARGET)
    assert design.status == "optimal"
    assert design.plan.equal_cost is None


@WITHOUT_WARNINGS
def test_a_blind_spot_of_equal_links_only_leaves_no_baseline(monkeypatch):
    fail_the_proofs_of_equal_links(monkeypatch, BlindSpot("the sites cannot locate"))
    assert plan(paper(bins=8), **TARGET).plan.equal_cost is None


def test_equal_links_that_run_out_of_rounds_are_reported(monkeypatch):
    # With a negative margin, the proof always exceeds the target.
    monkeypatch.setattr(equal._EqualLinkScaling, "margin", -1e-3)
    monkeypatch.setattr(equal._EqualLinkScaling, "max_rounds", 2)
    with pytest.warns(CranposWarning, match="did not converge in 2 rounds"):
        assert plan(paper(bins=8), **TARGET).plan.equal_cost is None


def test_sizing_that_never_gets_a_proof_names_that_cause(monkeypatch):
    monkeypatch.setattr(known_waveform.KnownWaveformPlanner, "_prove", give_up)
    monkeypatch.setattr(sizing, "_MAX_ROUNDS", 25)
    with pytest.raises(SolveError, match=f"in 25 rounds.*{GAVE_UP}"):
        plan(paper(bins=8), **BUDGET)


@WITHOUT_WARNINGS
def test_the_trade_off_has_a_silent_gap_where_the_budget_is_too_small():
    _, errors_m = trade_off.trade_off(paper(bins=8), np.array([1e-6, 1.6]))
    for too_small, enough in errors_m.values():
        assert np.isnan(too_small)
        assert 1 < enough < np.inf


def test_the_trade_off_names_any_other_cause_of_a_gap(monkeypatch):
    monkeypatch.setattr(trade_off, "plan", give_up)
    with pytest.warns(CranposWarning, match=f"gap at a total of 1.6 bit/s/Hz: {GAVE_UP}"):
        _, errors_m = trade_off.trade_off(paper(bins=8), np.array([1.6]))
    assert np.isnan(errors_m["planned"][0])


@WITHOUT_WARNINGS
def test_unused_capacities_are_not_mentioned_in_any_wording(monkeypatch):
    scenario = paper(bins=8)

    def load_with_warning(*_):
        warnings.warn("in other words", UnusedCapacitiesWarning, stacklevel=1)
        return scenario

    monkeypatch.setattr(plan_module, "load_scenario", load_with_warning)
    assert plan_module.load_for_planning(scenario) is scenario
