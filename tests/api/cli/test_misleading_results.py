"""Cases in which a figure, a file or a warning could give a user false confidence."""

import json
from pathlib import Path

import pytest

import cranpos
from cranpos import CranposWarning, InputError
from support import LINE_OF_SIGHT, paper


def test_the_worst_under_fading_is_never_under_the_worst_without():
    design = cranpos.solve(cranpos.load_scenario("indoor-office", LINE_OF_SIGHT), "global")
    assert cranpos.evaluate(design, positions=20).rayleigh_worst_m >= design.worst_case_m / 1.002


def reopen_after_edit(design, edit):
    """Return the design, opened from a file whose contents the function `edit` has changed."""
    saved = design.to_dict()
    edit(saved)
    Path("d.json").write_text(json.dumps(saved))
    return cranpos.load_design("d.json")


def add_20_db_of_noise(saved):
    for site in saved["sites"]:
        site["quantization_noise_dbm_hz"] = [
            None if level is None else level + 20 for level in site["quantization_noise_dbm_hz"]
        ]


def understate_the_cost(saved):
    saved["plan"].update(total_bps_hz=0.01, cost=0.01)


def overstate_the_lower_bound(saved):
    saved["plan"].update(floor_cost=99.0)


def test_claims_that_the_spectra_refute_are_dropped_or_refused():
    design = cranpos.solve(paper(bins=10), "global")
    with pytest.warns(CranposWarning, match="called optimal"):
        assert reopen_after_edit(design, add_20_db_of_noise).status == "feasible"
    with pytest.raises(InputError, match="status"):
        reopen_after_edit(design, lambda saved: saved.update(status="perfect"))

    planned = cranpos.plan(paper(bins=10), target_m=2)
    assert reopen_after_edit(planned, understate_the_cost).plan == planned.plan
    for edit in (add_20_db_of_noise, overstate_the_lower_bound):
        with pytest.warns(CranposWarning, match="plan is dropped"):
            assert reopen_after_edit(planned, edit).plan is None


def test_a_study_solves_again_a_design_that_was_cut_short():
    study = {"scenario": "paper", "method": "global", "grid": {"grid.bins": [4]}}
    path = Path("out", cranpos.sweep(study, "out", workers=1).design[0])
    complete = path.read_bytes()
    path.write_bytes(complete[:500])
    cranpos.sweep(study, "out", workers=1)
    assert path.read_bytes() == complete


@pytest.mark.filterwarnings("error::cranpos.CranposWarning")
def test_a_plan_has_no_word_on_capacities_that_it_does_not_use():
    assert cranpos.plan("campus", budget_mbps=20).plan.total_bps_hz == pytest.approx(1)
