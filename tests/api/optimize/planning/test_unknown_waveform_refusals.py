"""Requests that no plan for an unknown waveform can answer."""

import pytest

import cranpos
from towns import town

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

CANDIDATES = {"spacing_m": 900, "height_m": 9}


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({}, {"most_sites": 4}, "most_sites cannot be combined"),
        ({}, {"outages": 1}, "outages cannot be combined"),
        ({}, {"coverage": 0.9}, "coverage cannot be combined"),
        ({"plan.candidates": CANDIDATES}, {}, "plan.candidates cannot be combined"),
        ({"plan.cost_per_site": 1}, {}, "plan.cost_per_site cannot be combined"),
        ({}, {"budget_bps_hz": 0.15}, "5 links take at least"),
        ({"plan.groups": [{"sites": [1, 2], "limit_bps_hz": 0.05}]}, {}, "group 1 is too small"),
    ],
)
def test_what_cannot_be_planned_is_refused_by_name(changes, keywords, message):
    with pytest.raises(cranpos.InputError, match=message):
        cranpos.plan(town("timing", **changes), **{"budget_bps_hz": 2, **keywords})


def test_a_target_beyond_any_fronthaul_names_its_cause():
    with pytest.raises(cranpos.SolveError, match=r"no fronthaul meets.*timing error"):
        cranpos.plan(town("timing"), target_m=5)


@pytest.mark.slow
def test_a_target_beyond_the_ceilings_is_proven_to_be():
    with pytest.raises(cranpos.SolveError, match="no plan within the scenario's limits meets"):
        cranpos.plan(town("plain", 4, plan__ceiling_bps_hz=0.1), target_m=4)
