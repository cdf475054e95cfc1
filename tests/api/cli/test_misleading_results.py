import json
from pathlib import Path

import pytest

import cranpos
from cranpos import CranposWarning, InputError
from support import LINE_OF_SIGHT, paper


def test_the_worst_under_fading_is_never_under_the_worst_without():
    design = cranpos.solve(cranpos.load_scenario("indoor-office", LINE_OF_SIGHT), "global")
    assert cranpos.evaluate(design, positions=20).rayleigh_worst_m >= design.worst_case_m / 1.002


def edited(design, change):
    saved = design.to_dict()
    change(saved)
    Path("d.json").write_text(json.dumps(saved))
    return cranpos.load_design("d.json")


def coarsen(saved):
    for site in saved["sites"]:
        site["quantization_noise_dbm_hz"] = [
            q and q + 20 for q in site["quantization_noise_dbm_hz"]
        ]


def test_claims_that_the_spectra_refute_are_dropped_or_refused():
    design, planned = (
        cranpos.solve(paper(bins=10), "global"),
        cranpos.plan(paper(bins=10), target_m=2),
    )
    with pytest.warns(CranposWarning, match="called optimal"):
        assert edited(design, coarsen).status == "feasible"
    with pytest.raises(InputError, match="status"):
        edited(design, lambda saved: saved.update(status="perfect"))
    assert (
        edited(planned, lambda saved: saved["plan"].update(total_bps_hz=0.01, cost=0.01)).plan
        == planned.plan
    )
    for change in (coarsen, lambda saved: saved["plan"].update(floor_cost=99.0)):
        with pytest.warns(CranposWarning, match="plan is dropped"):
            assert edited(planned, change).plan is None


def test_a_study_solves_again_a_design_that_was_cut_short():
    study = {"scenario": "paper", "method": "global", "grid": {"grid.bins": [4]}}
    path = Path("out", cranpos.sweep(study, "out", workers=1).design[0])
    whole = path.read_bytes()
    path.write_bytes(whole[:500])
    cranpos.sweep(study, "out", workers=1)
    assert path.read_bytes() == whole


@pytest.mark.filterwarnings("error::cranpos.CranposWarning")
def test_a_plan_has_no_word_on_capacities_that_it_does_not_use():
    assert cranpos.plan("campus", budget_mbps=20).plan.total_bps_hz == pytest.approx(1)
