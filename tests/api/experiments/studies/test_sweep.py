"""Studies, run through `sweep` and its command."""

import csv
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pandas
import pytest

import cranpos
from cranpos import InputError, sweep
from support import CAPACITY

SMALL_STUDY = {"scenario": "paper", "set": {"grid.bins": 8}, "method": "global"}
STUDY_OF_150_POINTS = f"""
scenario = "paper"
method = "global"
[grid]
"{CAPACITY}" = {{start = 0.1, stop = 5, count = 150}}
"""


def write_solver(command):
    """Write a real solver that runs a shell command before each solve, and return its path."""
    pounce = Path(sysconfig.get_path("scripts"), "pounce")
    path = Path("faulty").absolute()
    path.write_text(
        "#!/bin/sh\n"
        f'if [ "$1" != -v ] && [ "$1" != --version ]; then {command}; fi\n'
        f'exec "{pounce}" "$@"\n'
    )
    path.chmod(0o755)
    return str(path)


def test_each_point_has_a_row_and_a_design_and_a_failure_has_its_cause_and_no_figures():
    table = sweep(
        SMALL_STUDY | {"grid": {CAPACITY: [0.1, 0, -1], "method": ["dc", "white"]}}, "out"
    )
    assert list(table.status[:2]) == ["optimal", "feasible"]
    assert list(table.status[2:]) == ["no_solution", "no_solution", "bad_input", "bad_input"]
    assert table[["worst_case_m", "gap"]][2:].isna().all(axis=None)
    assert "no link has any capacity" in table.message[2]

    design = cranpos.load_design(Path("out", table.design[0]))
    assert design.worst_case_m == table.worst_case_m[0]
    saved = pandas.read_csv("out/results.csv")
    assert np.allclose(saved.worst_case_m, table.worst_case_m, equal_nan=True)


@pytest.mark.slow
def test_plans_can_be_points():
    table = sweep({"scenario": "paper", "grid": {"target_m": [1.0, 0.5]}}, workers=1)
    assert list(table.status) == ["optimal", "no_solution"]
    assert table.floor_cost[0] <= table.total_bps_hz[0] < 16 * 0.4


def test_presolve_is_refused_for_a_plan():
    with pytest.raises(InputError, match="a plan takes"):
        sweep({"scenario": "paper", "presolve": False, "grid": {"target_m": [1.0]}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"fronthaul.capacty_bps_hz": [1]}}, "Did you mean 'capacity_bps_hz'"),
        ({"grid": {"capacity_bps_hz": [1]}}, "fronthaul.capacity_bps_hz"),
        ({"grid": {"method": ["global", "glboal"]}}, "glboal"),
        ({"grid": {"channel.clock": ["known", "unknwon"]}}, "unknwon"),
        ({"grid": {"solver": ["ipopt", "ipotp"]}, "method": "dc"}, "ipotp"),
        ({"grid": {CAPACITY: [1]}, "method": "dc", "solver_options": {"max_itr": 5}}, "max_itr"),
        ({"grid": {CAPACITY: {"start": 1, "stop": 2, "cuont": 3}}}, "Did you mean 'count'"),
        ({"grid": {CAPACITY: [-1, -2]}}, "capacity_bps_hz is -1"),
        ({"grid": {CAPACITY: []}}, "list of values"),
        ({"gird": {}}, "Did you mean 'grid'"),
    ],
)
def test_a_misspelling_stops_the_study_before_it_starts(changes, message):
    with pytest.raises(InputError, match=message):
        sweep(SMALL_STUDY | changes, "out")
    assert not Path("out").exists()


def test_a_changed_data_file_is_never_answered_from_old_results(cli):
    Path("s.toml").write_text(
        'scenario = "paper"\nmethod = "global"\n[grid]\n"sites.file" = ["=a.csv"]\n'
    )
    reused = []
    errors = []
    for first_site_x in (300, 300, 400):
        Path("=a.csv").write_text(f"x,y\n{first_site_x},0\n-300,300\n-300,-300\n")
        reused.append(cli("sweep s.toml --out out --json").json["reused"])
        (row,) = csv.DictReader(Path("out/results.csv").read_text().splitlines())
        errors.append(row["worst_case_m"])
    assert reused == [0, 1, 0]
    assert errors[0] == errors[1] != errors[2]
    # The quote keeps a spreadsheet from reading the name as a formula.
    assert row["sites.file"] == "'=a.csv"


@pytest.mark.slow
def test_two_runs_in_one_folder_share_the_work_and_corrupt_nothing():
    Path("s.toml").write_text(STUDY_OF_150_POINTS)
    command = [sys.executable, "-m", "cranpos", "sweep", "s.toml", "--out", "out", "--workers", "1"]
    runs = [
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) for _ in range(2)
    ]
    printed = b"".join(run.communicate()[0] for run in runs)
    assert b"which 0 were done" in printed
    assert b"which 150 were done" in printed
    assert list(pandas.read_csv("out/results.csv").point) == list(range(1, 151))


@pytest.mark.slow
def test_a_worker_that_crashes_costs_one_row_which_the_next_run_retries():
    crashing_solver = write_solver("kill -9 $PPID")
    study = SMALL_STUDY | {"method": "direct", "grid": {"solver": [crashing_solver, "ipopt"]}}
    assert list(sweep(study, "out", workers=1).status) == ["crashed", "optimal"]
    write_solver(":")
    assert list(sweep(study, "out", workers=1).status) == ["optimal", "optimal"]


@pytest.mark.slow
def test_a_point_that_never_ends_is_stopped_and_the_next_run_retries_it():
    hanging_solver = write_solver("tail -f /dev/null")
    study = SMALL_STUDY | {"method": "direct", "grid": {"solver": [hanging_solver]}}
    assert list(sweep(study, "out", workers=1, timeout_s=0.1).status) == ["timed_out"]
    write_solver(":")
    assert list(sweep(study, "out", workers=1).status) == ["optimal"]


@pytest.mark.slow
def test_serial_parallel_and_dask_runs_give_the_same_table(cli, tmp_path):
    from distributed import LocalCluster

    # The cluster's workers start where none of the study's files are.
    Path("elsewhere").mkdir()
    os.chdir("elsewhere")
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        scheduler_kwargs={"dashboard": False},
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster:
        os.chdir(tmp_path)
        cli("init --from campus")
        Path("s.toml").write_text(
            'scenario = "scenario.toml"\n'
            'set = {"grid.bins" = 10}\n'
            "[grid]\n"
            'method = ["dc", "global"]\n'
            '"fronthaul.capacity_mbps" = [0, 1, 5]\n'
        )
        flags_by_folder = {
            "serial": "--workers 1",
            "parallel": "--workers 2",
            "dask": f"--scheduler {cluster.scheduler_address}",
        }
        for folder, flags in flags_by_folder.items():
            assert cli(f"sweep s.toml --out {folder} {flags} --json").json["failed"] == 2
    tables = {Path(folder, "results.csv").read_text() for folder in flags_by_folder}
    assert len(tables) == 1
