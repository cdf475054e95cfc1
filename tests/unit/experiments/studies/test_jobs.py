"""The parts of a study: its points, its jobs, and the folder that keeps their results."""

import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import cranpos
from cranpos.experiments.studies import job
from cranpos.experiments.studies.definition import StudyDefinition
from cranpos.experiments.studies.job import Job, JobResult, run_job
from cranpos.experiments.studies.schema import PointSettings
from cranpos.experiments.studies.store import open_store
from cranpos.workers import Worker
from support import CAPACITY, paper

STUDY_OF_150_POINTS = f"""
scenario = "paper"
method = "global"
[grid]
"{CAPACITY}" = {{start = 0.1, stop = 5, count = 150}}
"""
PROGRAM_THAT_DIES_AFTER_TEN_POINTS = """
import itertools
import signal

import cranpos
from cranpos.experiments.studies.store import Store

record = Store.record
recorded = itertools.count(1)

def record_and_die(*arguments):
    record(*arguments)
    if next(recorded) == 10:
        signal.raise_signal(signal.SIGKILL)

Store.record = record_and_die
cranpos.sweep("s.toml", "out", workers=1)
"""


def points_of(**tables):
    return list(StudyDefinition({"scenario": "paper", **tables}).points)


def test_lists_and_ranges_make_a_full_grid():
    grid = {
        CAPACITY: {"start": 0.1, "stop": 10, "count": 3, "scale": "log"},
        "grid": {"bins": {"start": 4, "stop": 8, "count": 2}},
    }
    assert points_of(grid=grid) == [
        {CAPACITY: capacity, "grid.bins": bins} for capacity in (0.1, 1, 10) for bins in (4, 8)
    ]


def test_a_latin_hypercube_is_seeded_and_has_one_point_in_each_stratum():
    sample = {"count": 10, CAPACITY: {"start": 0, "stop": 10}, "method": ["dc", "white"]}
    points = points_of(sample=sample)
    assert sorted(int(point[CAPACITY]) for point in points) == list(range(10))
    assert [point["method"] for point in points].count("dc") == 5
    assert points == points_of(sample=sample)
    assert points != points_of(sample=sample | {"seed": 1})


@pytest.mark.slow
def test_a_killed_study_loses_nothing_and_does_only_the_rest(cli):
    Path("s.toml").write_text(STUDY_OF_150_POINTS)
    killed = subprocess.run([sys.executable, "-c", PROGRAM_THAT_DIES_AFTER_TEN_POINTS], check=False)
    assert killed.returncode == -signal.SIGKILL

    summary = cli("sweep s.toml --out out --json").json
    assert summary["points"] == 150
    assert summary["reused"] == 10
    assert summary["failed"] == 0


def test_a_worker_takes_the_next_job_after_one_that_never_ends():
    with closing(Worker()) as worker:
        assert worker.call(os.system, "tail -f /dev/null", 0.1).status == "timed_out"
        assert worker.call(abs, -3, None) == 3


def test_a_solved_point_keeps_its_message_and_is_no_failure(monkeypatch):
    design = cranpos.solve(paper(bins=4), "white").with_changes(message="a remark")
    monkeypatch.setattr(job, "solve", lambda *arguments, **keywords: design)
    solved = run_job(Job(scenario=design.scenario, settings=PointSettings()))
    failed = JobResult.failure("no_solution", "a cause", is_final=True)

    with open_store(Path("out")) as store:
        for number, result in enumerate([solved, failed], start=1):
            store.add_point(number, str(number), [])
            store.record(str(number), result)
        assert list(store.rows(["message"])) == [[1, "a remark"], [2, "a cause"]]
        summary = store.summary()
    assert summary["failed"] == 1
    assert summary["first_failure"] == "point 2: a cause"


def test_presolve_is_handed_to_solve(monkeypatch):
    presolve_arguments = []

    def recording_solve(scenario, **keywords):
        presolve_arguments.append(keywords["presolve"])
        return cranpos.solve(scenario, **keywords)

    monkeypatch.setattr(job, "solve", recording_solve)
    study = StudyDefinition(
        {"scenario": "paper", "set": {"grid.bins": 4}, "grid": {"presolve": [True, False]}}
    )
    for point in study.points:
        assert run_job(study.make_job(point)).row["status"] == "optimal"
    assert presolve_arguments == [True, False]
