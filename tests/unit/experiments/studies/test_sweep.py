import csv
import os
import signal
import subprocess
import sys
import sysconfig
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas
import pytest

import cranpos
from cranpos import InputError, sweep
from cranpos.experiments.studies import job
from cranpos.experiments.studies.definition import Definition
from cranpos.experiments.studies.schema import Settings
from cranpos.experiments.studies.store import open_store
from cranpos.workers import Worker
from support import CAPACITY, paper

SMALL = {"scenario": "paper", "set": {"grid.bins": 8}, "method": "global"}
LONG = f'scenario = "paper"\nmethod = "global"\n[grid]\n"{CAPACITY}" = {{start = 0.1, stop = 5, count = 150}}\n'
KILLED_AFTER_TEN = """
import itertools, signal, cranpos
from cranpos.studies.store import Store

def record(*arguments, original=Store.record, count=itertools.count(1)):
    original(*arguments)
    if next(count) == 10:
        signal.raise_signal(signal.SIGKILL)

Store.record = record
cranpos.sweep("s.toml", "out", workers=1)
"""


def points(**tables):
    return list(Definition({"scenario": "paper", **tables}).points)


def start(*words):
    return subprocess.Popen(
        [sys.executable, "-m", "cranpos", *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def test_lists_and_ranges_make_a_full_grid():
    grid = {
        CAPACITY: {"start": 0.1, "stop": 10, "count": 3, "scale": "log"},
        "grid": {"bins": {"start": 4, "stop": 8, "count": 2}},
    }
    assert points(grid=grid) == [
        {CAPACITY: c, "grid.bins": bins} for c in (0.1, 1, 10) for bins in (4, 8)
    ]


def test_a_latin_hypercube_is_seeded_and_has_one_point_in_each_stratum():
    sample = {"count": 10, CAPACITY: {"start": 0, "stop": 10}, "method": ["dc", "white"]}
    found = points(sample=sample)
    assert sorted(int(point[CAPACITY]) for point in found) == list(range(10))
    assert sum(point["method"] == "dc" for point in found) == 5
    assert found == points(sample=sample) != points(sample=sample | {"seed": 1})


def test_each_point_has_a_row_and_a_design_and_a_failure_has_its_cause_and_no_figures():
    table = sweep(SMALL | {"grid": {CAPACITY: [0.1, 0, -1], "method": ["dc", "white"]}}, "out")
    assert list(table.status) == [
        "optimal",
        "feasible",
        "no_solution",
        "no_solution",
        "bad_input",
        "bad_input",
    ]
    assert table[["worst_case_m", "gap"]][2:].isna().all(axis=None)
    assert "no link has any capacity" in table.message[2]
    assert cranpos.load_design(Path("out", table.design[0])).worst_case_m == table.worst_case_m[0]
    assert np.allclose(
        pandas.read_csv("out/results.csv").worst_case_m, table.worst_case_m, equal_nan=True
    )


def test_plans_can_be_points():
    table = sweep({"scenario": "paper", "grid": {"target_m": [1.0, 0.5]}}, workers=1)
    assert list(table.status) == ["optimal", "no_solution"]
    assert table.floor_cost[0] <= table.total_bps_hz[0] < 16 * 0.4


@pytest.mark.parametrize(
    ("more", "message"),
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
def test_a_misspelling_stops_the_study_before_it_starts(more, message):
    with pytest.raises(InputError, match=message):
        sweep(SMALL | more, "out")
    assert not Path("out").exists()


def test_a_changed_data_file_is_never_answered_from_old_results(cli):
    Path("s.toml").write_text(
        'scenario = "paper"\nmethod = "global"\n[grid]\n"sites.file" = ["=a.csv"]\n'
    )
    found = []
    for far in (300, 300, 400):
        Path("=a.csv").write_text(f"x,y\n{far},0\n-300,300\n-300,-300\n")
        reused = cli("sweep s.toml --out out --json").json["reused"]
        row = next(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
        found.append((reused, row["worst_case_m"]))
    assert [reused for reused, _ in found] == [0, 1, 0]
    assert found[0][1] == found[1][1] != found[2][1]
    assert row["sites.file"] == "'=a.csv"


def test_a_killed_study_loses_nothing_and_does_only_the_rest(cli):
    Path("s.toml").write_text(LONG)
    assert (
        subprocess.run([sys.executable, "-c", KILLED_AFTER_TEN], check=False).returncode
        == -signal.SIGKILL
    )
    summary = cli("sweep s.toml --out out --json").json
    assert (summary["points"], summary["reused"], summary["failed"]) == (150, 10, 0)


def test_two_runs_in_one_folder_share_the_work_and_corrupt_nothing():
    Path("s.toml").write_text(LONG)
    runs = [start("sweep", "s.toml", "--out", "out", "--workers", "1") for _ in range(2)]
    printed = b"".join(run.communicate()[0] for run in runs)
    assert b"which 0 were done" in printed and b"which 150 were done" in printed
    assert list(pandas.read_csv("out/results.csv").point) == list(range(1, 151))


def write_solver(first):
    """A real solver, which runs the shell command `first` before each solve."""
    pounce, path = Path(sysconfig.get_path("scripts"), "pounce"), Path("faulty").absolute()
    path.write_text(
        f'#!/bin/sh\nif [ "$1" != -v ] && [ "$1" != --version ]; then {first}; fi\nexec "{pounce}" "$@"\n'
    )
    path.chmod(0o755)
    return str(path)


def test_a_worker_that_crashes_costs_one_row_which_the_next_run_retries():
    study = SMALL | {
        "method": "direct",
        "grid": {"solver": [write_solver("kill -9 $PPID"), "ipopt"]},
    }
    assert list(sweep(study, "out", workers=1).status) == ["crashed", "optimal"]
    write_solver(":")
    assert list(sweep(study, "out", workers=1).status) == ["optimal", "optimal"]


def test_a_point_that_never_ends_is_stopped_and_the_next_run_retries_it():
    study = SMALL | {"method": "direct", "grid": {"solver": [write_solver("tail -f /dev/null")]}}
    assert list(sweep(study, "out", workers=1, timeout_s=0.1).status) == ["timed_out"]
    write_solver(":")
    assert list(sweep(study, "out", workers=1).status) == ["optimal"]


def test_a_worker_takes_the_next_job_after_one_that_never_ends():
    with closing(Worker()) as worker:
        assert worker.call(os.system, "tail -f /dev/null", 0.1).status == "timed_out"
        assert worker.call(abs, -3, None) == 3


def test_serial_parallel_and_dask_runs_give_the_same_table(cli, tmp_path):
    from distributed import LocalCluster

    Path("far").mkdir()
    os.chdir("far")  # The cluster's workers start where none of the study's files are.
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **settings
    ) as cluster:
        os.chdir(tmp_path)
        cli("init --from campus")
        grid = '[grid]\nmethod = ["dc", "global"]\n"fronthaul.capacity_mbps" = [0, 1, 5]\n'
        Path("s.toml").write_text('scenario = "scenario.toml"\nset = {"grid.bins" = 10}\n' + grid)
        ways = ["--workers 1", "--workers 2", f"--scheduler {cluster.scheduler_address}"]
        assert [
            cli(f"sweep s.toml --out {n} {way} --json").json["failed"] for n, way in enumerate(ways)
        ] == [2] * 3
    assert len({Path(str(n), "results.csv").read_text() for n in range(3)}) == 1


def test_a_solved_point_keeps_its_message_and_is_no_failure(monkeypatch):
    design = cranpos.solve(paper(bins=4), "white").restated(message="a remark")
    monkeypatch.setattr(job, "solve", lambda *arguments, **keywords: design)
    with open_store(Path("out")) as store:
        results = [
            job.run(job.Job(design.scenario, Settings())),
            job.failure("no_solution", "a cause", True),
        ]
        for number, result in enumerate(results, 1):
            store.enter(number, str(number), [])
            store.record(str(number), result)
        assert list(store.rows(["message"])) == [[1, "a remark"], [2, "a cause"]]
        assert (store.summary()["failed"], store.summary()["first_failure"]) == (
            1,
            "point 2: a cause",
        )


def test_presolve_is_handed_to_solve_and_refused_for_a_plan(monkeypatch):
    asked = []
    monkeypatch.setattr(
        job,
        "solve",
        lambda *both, **more: asked.append(more["presolve"]) or cranpos.solve(*both, **more),
    )
    study = Definition(
        {"scenario": "paper", "set": {"grid.bins": 4}, "grid": {"presolve": [True, False]}}
    )
    assert [job.run(study.job(values)).row["status"] for values in study.points] == [
        "optimal",
        "optimal",
    ]
    assert asked == [True, False]
    with pytest.raises(InputError, match="a plan takes"):
        sweep({"scenario": "paper", "presolve": False, "grid": {"target_m": [1.0]}})
