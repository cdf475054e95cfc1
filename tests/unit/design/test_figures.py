"""A design computes its figures on first use, and its copies reuse those that still hold."""

from dataclasses import replace

import pytest

import cranpos
from cranpos.design import figures
from support import ring


@pytest.fixture
def proofs(monkeypatch):
    """Return a list that gains an entry whenever a design proves its worst case."""
    calls = []
    worst_case = figures.worst_case

    def counted(*arguments):
        calls.append(arguments)
        return worst_case(*arguments)

    monkeypatch.setattr(figures, "worst_case", counted)
    return calls


def test_the_worst_case_is_proven_on_first_use_and_once_for_all_copies(proofs):
    design = cranpos.solve(ring(4), "global")
    copy = design.with_changes(message="A remark.")
    assert proofs == []
    assert copy.worst_case_m == design.worst_case_m
    assert len(proofs) == 1


def test_a_copy_with_other_spectra_has_its_own_figures():
    design = cranpos.solve(ring(4), "global")
    worst_m = design.worst_case_m
    # A quarter of the tones doubles the error.
    fewer_tones = design.share / 4
    assert design.with_changes(share=fewer_tones).worst_case_m == pytest.approx(
        2 * worst_m, rel=1e-3
    )
    assert replace(design, share=fewer_tones).worst_case_m == pytest.approx(2 * worst_m, rel=1e-3)


@pytest.mark.slow
def test_a_design_whose_plan_is_dropped_answers_for_the_whole_region_again():
    planned = cranpos.plan(ring(4, radius=40), budget_bps_hz=4, coverage=0.5)
    worst_of_half_m = planned.worst_case_m
    whole_region_m = replace(planned, plan=None).worst_case_m
    assert whole_region_m > 1.02 * worst_of_half_m
    assert planned.with_changes(plan=None).worst_case_m == whole_region_m
