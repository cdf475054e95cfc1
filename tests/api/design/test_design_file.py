import json
import pickle
import shutil
from dataclasses import FrozenInstanceError
from pathlib import Path

import pytest

import cranpos
from cranpos import InputError
from cranpos.output import atomic
from cranpos.scenario.environments import environment_of
from support import paper, room

FORMAT_1 = Path(__file__).with_name("format_1.json")
FACTORY = Path(__file__).with_name("factory_0_3.json")  # Written by version 0.3.0.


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
    saved, design = json.loads(FORMAT_1.read_text()), cranpos.load_design(FORMAT_1)
    assert design.plan.model_dump(mode="json").items() >= saved["plan"].items()
    assert design.share.tolist() == [site["share"] for site in saved["sites"]]
    assert design.scenario == cranpos.load_scenario(saved["scenario"])
    # Both are ceilings within 1%.
    assert design.worst_case_m == pytest.approx(saved["worst_case_m"], rel=0.01)


@pytest.mark.filterwarnings("error")
def test_a_design_keeps_the_figures_that_its_environment_had():
    saved, design = json.loads(FACTORY.read_text()), cranpos.load_design(FACTORY)
    assert (design.status, design.scenario.channel.environment) == (saved["status"], "factory")
    assert design.worst_case_m == pytest.approx(saved["worst_case_m"], rel=0.01)
    # It is against designs with sidelobes as low, and more sidelobes count now.
    assert design.gap <= saved["gap"]
    assert design.problem.links.environment[:3] == (7, 60, 580)
    assert cranpos.load_scenario(FACTORY) == design.scenario
    design.save("again.json")
    assert cranpos.load_design("again.json") == design


def test_an_old_design_keeps_its_own_keys_and_its_obstacles():
    saved = json.loads(FACTORY.read_text())
    saved["scenario"]["channel"]["k_factor_db"] = 3
    saved["scenario"]["obstacles"] = {"shapes": [{"line_m": [[5, 5], [6, 6]]}]}
    Path("d.json").write_text(json.dumps(saved))
    assert environment_of(cranpos.load_scenario("d.json"))[:3] == (3, 60, float("inf"))


def test_a_design_needs_none_of_its_scenarios_files(cli):
    cli("init job/s.toml --from campus")
    design = cranpos.solve("job/s.toml", "global")
    design.save("d.json")
    shutil.rmtree("job")
    assert cranpos.load_design("d.json").worst_case_m == design.worst_case_m


def test_a_design_is_immutable_lazy_and_can_be_pickled():
    design = cranpos.solve("paper", "global")
    assert "proof" not in vars(design)
    assert pickle.loads(pickle.dumps(design)).worst_case_m == design.worst_case_m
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


def test_a_failed_write_leaves_the_old_file():
    Path("d.json").write_text("old")
    with pytest.raises(InputError, match="No space"), atomic("d.json") as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(("version", "is_changed"), [("0.3.0", False), (cranpos.__version__, True)])
def test_a_design_that_was_optimal_under_a_lighter_penalty_is_regraded_and_not_called_changed(
    version, is_changed, recwarn
):
    saved = cranpos.solve(
        room(channel__sync_error_ns=0, channel__delay_spread_ns=20), "white"
    ).to_dict()
    Path("d.json").write_text(
        json.dumps(saved | {"status": "optimal", "gap": 0.01, "cranpos_version": version})
    )
    design = cranpos.load_design("d.json")
    assert (design.status, bool(recwarn), bool(design.message)) == (
        "feasible",
        is_changed,
        not is_changed,
    )


@pytest.mark.filterwarnings("error")
def test_an_o_ran_design_of_0_3_keeps_its_grid_its_sections_and_its_figures():
    # 54 blocks in 20 MHz, 15 symbols a slot, and every other block.
    path = Path(__file__).with_name("radio_0_3.json")
    saved, design = json.loads(path.read_text()), cranpos.load_design(path)
    assert (
        design.problem.grid.blocks,
        design.problem.grid.symbols,
        design.sections[0][0].step,
    ) == (54, 15, 2)
    assert (design.status, design.worst_case_m) == (
        saved["status"],
        pytest.approx(saved["worst_case_m"]),
    )
    for ours, theirs in zip(design.to_dict()["sites"], saved["sites"], strict=True):
        assert all(
            ours[key] == theirs[key]
            for key in ("sections", "rate_bps_hz", "quantization_noise_dbm_hz")
        )
    design.save("again.json")
    assert cranpos.load_design("again.json") == design
    measured = [
        site.measured_bps_hz for site in cranpos.simulate(design, trials=1, workers=1).sites
    ]
    assert measured == pytest.approx(design.rates)
