"""The part `studies`, which measures the bookkeeping of a study, and what a second worker gains."""

import csv
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.halls import CAPACITY
from benchmarks.measuring import best_times, peak_mb

# The command runs this function. The public `sweep` would add pandas and its table to the memory.
from cranpos.experiments.studies.sweep import finished_study


class StudyTimes(NamedTuple):
    """The time of a whole study, and the part of it that the workers spent on the points."""

    total_s: float
    solving_s: float


def studies() -> None:
    """Print the cost of long studies by `global`, and of a study by `dc` on one worker and two."""
    for points in (1000, 10_000):
        times = _run_study("global", points, workers=1)
        bookkeeping_share = 1 - times.solving_s / times.total_s
        print(
            f"{points} global points: {times.total_s:.3g} s, "
            f"{bookkeeping_share:.1%} bookkeeping, peak {peak_mb():.0f} MB"
        )

    one_worker_s, two_workers_s = best_times(
        partial(_run_study, "dc", points=200, workers=1),
        partial(_run_study, "dc", points=200, workers=2),
        repeats=2,
    )
    print(
        f"200 dc points: {one_worker_s:.3g} s on one worker, {two_workers_s:.3g} s on two, "
        f"{one_worker_s / two_workers_s:.2f}x"
    )


def _run_study(method: str, points: int, workers: int) -> StudyTimes:
    study = {
        "scenario": "paper",
        "method": method,
        "grid": {CAPACITY: {"start": 0.1, "stop": 5, "count": points}},
    }
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        with finished_study(study, folder, workers, scheduler=None, timeout_s=None):
            total_s = time.perf_counter() - started
        with Path(folder, "timings.csv").open() as file:
            solving_s = sum(float(row["seconds"]) for row in csv.DictReader(file))
    return StudyTimes(total_s=total_s, solving_s=solving_s)
