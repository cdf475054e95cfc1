"""How the benchmark measures time and memory."""

import math
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable

Job = Callable[[], object]


def best_times(
    *jobs: Job, repeats: int, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Return the shortest time of each job, in seconds, over `repeats` runs.

    The jobs take turns, so that a passing load on the machine slows all of them alike.
    """
    best_s = [math.inf] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            started = clock()
            job()
            elapsed_s = clock() - started
            best_s[index] = min(best_s[index], elapsed_s)
    return best_s


def peak_mb() -> float:
    """Return the largest resident memory that this process has had so far, in MB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "darwin":
        return peak / 1e6  # macOS counts bytes, and Linux kilobytes.
    return peak / 1e3


def allocated_mb(job: Job) -> float:
    """Run a job, and return the peak of what Python and NumPy allocated for it, in MB."""
    tracemalloc.start()
    job()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6
