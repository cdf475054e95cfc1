import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas
import pytest
import shapely

import cranpos
from cranpos import CranposWarning, InputError, SolveError
from cranpos.cli import _as_command, solve
from cranpos.experiments.studies import cluster
from cranpos.presentation.exports.geojson import write_error_map
from cranpos.presentation.plots.study import _short_names
from support import CAPACITY, LINE_OF_SIGHT, paper


def test_check_shows_what_was_read_without_capacities(cli):
    ran = cli("check campus --plot read.png")
    assert all(
        word in ran.out
        for word in ("Nearest pair", "longitude", "square metres", "noise.measured[0]")
    )
    assert Path("read.png").stat().st_size > 10_000
    found = cli("check paper --set fronthaul=null --json").json
    assert (found["sites"], found["extent_m"], found["region_area_m2"]) == (16, [500, 500], 40_000)
    assert found["nearest_pair"]["distance_m"] == 125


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


def test_distinct_values_keep_distinct_labels():
    lists = [json.dumps((1 - np.eye(12)[n] * (n < 9)).tolist()) for n in range(10)]
    names = _short_names(pandas.Series(lists))
    assert (len(set(names.values())), names[lists[8]], names[lists[9]]) == (
        10,
        "#9: 0.0",
        "the usual",
    )
    for values in ([1.0000001, 1.0000002], ["x" * 40 + end + "y" * 40 for end in "ab"]):
        assert len(set(_short_names(pandas.Series(values)).values())) == 2


def test_a_study_whose_last_worker_goes_says_so_and_keeps_its_points(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(cluster, "_WAIT_S", 2)
    study = {
        "scenario": "paper",
        "method": "global",
        "grid": {CAPACITY: {"start": 0.1, "stop": 1, "count": 300}},
    }
    quiet = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **quiet
    ) as local:

        def leave():
            while not any(Path("out/designs").glob("*.json")):
                threading.Event().wait(0.05)
            local.scale(0)

        threading.Thread(target=leave, daemon=True).start()
        with (
            pytest.warns(CranposWarning, match="no workers left"),
            pytest.raises(SolveError, match="no workers for 2 s"),
        ):
            cranpos.sweep(study, "out", scheduler=local.scheduler_address)
    assert 0 < len(pandas.read_csv("out/results.csv")) < 300


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no full device")
def test_a_full_device_gets_one_line():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "cranpos", "check", "paper", "--json"]
        ran = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (ran.returncode, ran.stderr) == (
        2,
        "error: cannot write the output: No space left on device\n",
    )


def test_an_argument_that_typer_lets_through_as_none_is_named():
    with pytest.raises(InputError, match="SCENARIO is missing"):
        _as_command(solve)(scenario=None)


@pytest.mark.filterwarnings("error::cranpos.CranposWarning")
def test_a_plan_has_no_word_on_capacities_that_it_does_not_use():
    assert cranpos.plan("campus", budget_mbps=20).plan.total_bps_hz == pytest.approx(1)


def test_a_map_is_cut_at_the_antimeridian():
    write_error_map(
        cranpos.solve(paper(bins=4, sites__origin_deg=[179.9997, -16.5]), "global"), "m.geojson"
    )
    parts = shapely.get_parts(
        shapely.get_parts(shapely.from_geojson(Path("m.geojson").read_text()))
    )
    west, _, east, _ = shapely.bounds(parts).T
    assert (west.min(), east.max()) == (-180, 180)
    assert (east - west).max() < 1e-3
