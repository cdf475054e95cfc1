"""Every command that shows a design, on one for an unknown waveform."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import cranpos
from support import CAPACITY
from towns import FEATURES, dc_design, even_design, town, with_known_waveform

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


@pytest.mark.parametrize("feature", FEATURES)
def test_evaluate_and_the_map_give_the_bound_for_an_unknown_waveform(feature, cli):
    design = even_design(feature)
    point = design.worst_point_m
    evaluation = cranpos.evaluate(design, point, positions=4, draws=200)
    assert evaluation.worst_case_is_sampled
    assert "sampled" in evaluation.headline()
    assert "sampled" in design.headline()
    assert evaluation.points[0].error_m == pytest.approx(design.worst_case_m)

    if_known = cranpos.evaluate(with_known_waveform(design), point, positions=4, draws=200)
    assert evaluation.points[0].error_m > if_known.points[0].error_m
    assert evaluation.rayleigh_worst_m > max(if_known.rayleigh_worst_m, design.worst_case_m)

    design.save("d.json")
    assert cli("export d.json --out map.geojson").code == 0
    features = json.loads(Path("map.geojson").read_text())["features"]
    worst_point = features[-1]["properties"]
    assert worst_point["is_sampled"]
    worst_cell_m = max(cell["properties"].get("error_m") or 0 for cell in features[:-1])
    assert evaluation.percentiles_m["90"] < worst_cell_m <= worst_point["error_m"] * 1.001


def test_an_outage_is_the_design_without_that_site():
    design = even_design("measured")
    outage = design.outages[0]
    stays = np.array([site.name != outage.site for site in design.sites])
    capacity = np.array([site.capacity_bps_hz for site in design.sites])
    scenario = cranpos.load_scenario(design.scenario, {CAPACITY: capacity * stays})
    noise = np.where(stays[:, None], design.quantization_noise_dbm_hz, np.inf)
    without = cranpos.Design(scenario, design.share * stays[:, None], noise, "even", "feasible")
    assert outage.worst_case_m == pytest.approx(without.worst_case_m, rel=1e-6)


def test_summaries_say_sampled_and_never_proven(cli):
    dc_design().save("d.json")
    for command in (
        "solve d.json --method even --out e.json",
        "evaluate d.json --positions 2 --draws 20",
    ):
        ran = cli(command)
        assert ran.code == 0
        assert "sampled" in ran.out
        assert "prove" not in ran.out
    assert "unknown" in cli("check d.json").out


def test_compare_leaves_out_water_filling(cli, monkeypatch):
    monkeypatch.setattr(cranpos, "solve", lambda scenario, method, **_: dc_design())
    dc_design().save("d.json")
    found = cli("compare d.json --json").json
    assert [row["method"] for row in found["methods"]] == ["white", "even", "dc", "direct"]
    assert found["worst_case_is_sampled"]


@pytest.mark.parametrize("name", ["m.nl", "m.gms", "t.csv", "t.steps.csv"])
def test_only_an_exported_model_warns_that_it_is_one_round(cli, name):
    even_design("measured").save("d.json")
    warnings.simplefilter("always", cranpos.CranposWarning)
    ran = cli(f"export d.json --out {name}")
    assert ran.code == 0
    if name.endswith("csv"):
        assert "one round of dc" not in ran.err
        assert len(list(csv.DictReader(Path(name).read_text().splitlines()))) == 5 * 6
    else:
        assert "one round of dc" in ran.err
        assert "common" in Path(name.replace(".nl", ".col")).read_text()


def test_a_study_marks_its_sampled_points():
    study = {
        "scenario": town().to_dict(),
        "method": "even",
        "grid": {"signal.known": [True, False]},
    }
    table = cranpos.sweep(study, "out", workers=1)
    assert table.worst_case_is_sampled.tolist() == [False, True]
    assert table.worst_case_m[1] == pytest.approx(even_design("plain").worst_case_m)
    assert "sampled" in cranpos.plot("out").axes[0].get_ylabel()
    assert "that worst case is sampled" in cranpos.report("out", "study.html").read_text()
