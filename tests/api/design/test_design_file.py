"""Saving a design and opening it again, with files of this version and of earlier ones."""

import json
import pickle
import shutil
from dataclasses import FrozenInstanceError
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import CranposWarning, InputError
from support import paper, room

FORMAT_1 = Path(__file__).with_name("format_1.json")
# Version 0.3.0 wrote these two.
FACTORY = Path(__file__).with_name("factory_0_3.json")
RADIO = Path(__file__).with_name("radio_0_3.json")
# Version 0.4.0 wrote this plan. Its scenario states costs of 2.5 and 1.75, and 2 and 1 were used.
PLAN_WITH_ROUNDED_COSTS = Path(__file__).with_name("plan_0_4.json")


def test_a_saved_design_is_strict_json_and_opens_the_same():
    design = cranpos.solve(paper(bins=10))
    design.save("d.json")
    saved = json.loads(Path("d.json").read_text(), parse_constant=pytest.fail)
    assert None in saved["sites"][0]["quantization_noise_dbm_hz"]
    assert saved["frequency_hz"] == sorted(saved["frequency_hz"])
    opened = cranpos.load_design("d.json")
    assert opened == design
    assert opened.to_dict() == saved


def test_a_file_of_format_1_opens_whole():
    saved = json.loads(FORMAT_1.read_text())
    design = cranpos.load_design(FORMAT_1)
    assert design.plan.model_dump(mode="json").items() >= saved["plan"].items()
    assert design.share.tolist() == [site["share"] for site in saved["sites"]]
    assert design.scenario == cranpos.load_scenario(saved["scenario"])
    # Both are upper bounds within 1%.
    assert design.worst_case_m == pytest.approx(saved["worst_case_m"], rel=0.01)


@pytest.mark.filterwarnings("error")
def test_an_old_design_keeps_the_figures_that_its_environment_had():
    saved = json.loads(FACTORY.read_text())
    design = cranpos.load_design(FACTORY)
    assert design.status == saved["status"]
    assert design.scenario.channel.environment == "factory"
    assert design.worst_case_m == pytest.approx(saved["worst_case_m"], rel=0.01)
    # The gap is against designs with sidelobes as low, and this version counts more sidelobes.
    assert design.gap <= saved["gap"]
    assert cranpos.load_scenario(FACTORY) == design.scenario
    design.save("again.json")
    assert cranpos.load_design("again.json") == design


@pytest.mark.filterwarnings("error")
def test_an_old_o_ran_design_keeps_its_sections_and_its_figures():
    saved = json.loads(RADIO.read_text())
    design = cranpos.load_design(RADIO)
    assert design.sections[0][0].step == 2
    assert design.status == saved["status"]
    assert design.worst_case_m == pytest.approx(saved["worst_case_m"])
    for site, saved_site in zip(design.to_dict()["sites"], saved["sites"], strict=True):
        for key in ("sections", "rate_bps_hz", "quantization_noise_dbm_hz"):
            assert site[key] == saved_site[key]
    design.save("again.json")
    assert cranpos.load_design("again.json") == design

    simulation = cranpos.simulate(design, trials=1, workers=1)
    measured = [site.measured_bps_hz for site in simulation.sites]
    assert measured == pytest.approx([site.rate_bps_hz for site in design.sites])


def test_a_plan_that_was_made_with_rounded_costs_opens_with_them_and_says_so():
    saved = json.loads(PLAN_WITH_ROUNDED_COSTS.read_text())

    with pytest.warns(CranposWarning, match="plan.cost_per_bps_hz rounded down") as caught:
        design = cranpos.load_design(PLAN_WITH_ROUNDED_COSTS)

    assert len(caught) == 1
    assert design.status == saved["status"]
    assert design.plan.model_dump(mode="json").items() >= saved["plan"].items()
    assert design.scenario.plan.cost_per_bps_hz == {"1": 2, "3": 1}


@pytest.mark.filterwarnings("error")
def test_planning_such_a_file_again_uses_the_costs_that_it_states():
    design = cranpos.plan(PLAN_WITH_ROUNDED_COSTS, budget_cost=2)
    capacities = [site.capacity_bps_hz for site in design.sites]
    assert np.dot([2.5, 1, 1.75, 1], capacities) == pytest.approx(2)

    design.save("again.json")
    assert cranpos.load_design("again.json") == design


@pytest.mark.slow
def test_a_design_needs_none_of_its_scenarios_files(cli):
    cli("init job/s.toml --from campus")
    design = cranpos.solve("job/s.toml", "global")
    design.save("d.json")
    shutil.rmtree("job")
    assert cranpos.load_design("d.json").worst_case_m == design.worst_case_m


def test_a_design_is_immutable_and_can_be_pickled():
    design = cranpos.solve("paper", "global")
    copy = pickle.loads(pickle.dumps(design))
    assert copy == design
    assert hash(copy) == hash(design)
    assert copy.worst_case_m == design.worst_case_m
    with pytest.raises(FrozenInstanceError):
        design.status = "better"
    with pytest.raises(ValueError, match="read-only"):
        design.sites[0].share[0] = 0


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda saved: saved.update(format_version=2), "Upgrade cranpos"),
        (lambda saved: saved.pop("format_version"), "not a design file"),
        (lambda saved: saved["sites"].pop(), "do not fit"),
        (
            lambda saved: saved["scenario"]["fronthaul"].update(capacity_bps_hz=0.05),
            "over its capacity",
        ),
    ],
)
def test_a_damaged_file_is_refused(edit, message):
    saved = cranpos.solve(paper(bins=4), "global").to_dict()
    edit(saved)
    Path("d.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match=message):
        cranpos.load_design("d.json")


def save_poor_design_as_optimal(version):
    scenario = room(channel__sync_error_ns=0, channel__delay_spread_ns=20)
    saved = cranpos.solve(scenario, "white").to_dict()
    saved.update(status="optimal", gap=0.01, cranpos_version=version)
    Path("d.json").write_text(json.dumps(saved))


@pytest.mark.filterwarnings("error")
def test_a_design_that_was_optimal_under_a_lighter_penalty_is_regraded_without_a_warning():
    save_poor_design_as_optimal("0.3.0")
    design = cranpos.load_design("d.json")
    assert design.status == "feasible"
    assert "lighter" in design.message


def test_a_design_of_this_version_that_is_wrongly_called_optimal_is_called_changed():
    save_poor_design_as_optimal(cranpos.__version__)
    with pytest.warns(CranposWarning, match="changed after it was saved"):
        design = cranpos.load_design("d.json")
    assert design.status == "feasible"
    assert design.message is None
