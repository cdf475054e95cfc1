"""Running jobs in worker processes, so that a crash or a hang loses only one job.

A worker is a plain child interpreter. It reads pickled jobs from its standard input, and writes
pickled results to its standard output. In the parent, each worker is driven by a thread.

The usual pools each lack something that a study needs:

- `multiprocessing`, and `pebble`, which is built on it, spawn workers that import the user's script
  again, so the script needs a `__main__` guard. They cannot start a process inside a Dask worker,
  which is a daemon. And `pebble` stops only the worker at a timeout, and not a solver executable
  that the worker has started.
- `loky` needs no guard, but it has no time limit for a single job, and one worker's crash breaks
  its whole pool, with every job that is running.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cranpos.threads import ONE_THREAD

Job = TypeVar("Job")

# The child gets the parent's `sys.path` as its arguments, so that it can import the same modules.
_CHILD_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; from cranpos.workers import serve; serve()"
)
# Each worker has one job running and one waiting, so that it never idles between two.
_JOBS_PER_WORKER = 2
# On Windows, Ctrl-C is not seen until a wait ends, so no wait may be longer than this.
_MAX_WAIT_S = 0.5
# When a run is abandoned, its workers are killed at this interval until every job has ended.
_KILL_INTERVAL_S = 0.05


class JobFailure(NamedTuple):
    """What a job returns in place of its result, if it gave none."""

    status: str  # Either "crashed" or "timed_out".
    cause: str


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Worker:
    """One child process, which is started on first use, and again after a crash or a timeout.

    `environment` holds extra environment variables for the child.
    """

    def __init__(self, environment: dict[str, str] | None = None) -> None:
        self._environment = environment or {}
        self._process: subprocess.Popen[bytes] | None = None
        self._timed_out = False

    def call(self, function: Callable[[Job], Any], job: Job, timeout_s: float | None) -> Any:
        """Return `function(job)`, computed in the child, or a `JobFailure` if that gives no result.

        The function, the job and the result must all be picklable. An exception in the function
        also gives a `JobFailure`. With a `timeout_s` of None or 0 there is no time limit.
        """
        # Without a time limit the timer is never started, so its interval does not matter.
        interval_s = min(timeout_s, threading.TIMEOUT_MAX) if timeout_s else 0
        timer = threading.Timer(interval_s, self._time_out)
        timer.daemon = True
        try:
            process = self._ensure_process()
            assert process.stdin is not None and process.stdout is not None
            if timeout_s:
                timer.start()
            process.stdin.write(pickle.dumps((function, job)))
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            exit_status = self.close()
            if self._timed_out:
                cause = f"the worker gave no result in {timeout_s:g} s, and was stopped"
                return JobFailure(status="timed_out", cause=cause)
            cause = f"the worker process died with exit status {exit_status}"
            return JobFailure(status="crashed", cause=cause)
        finally:
            timer.cancel()

    def kill(self) -> None:
        """Kill the child, which ends any `call` in progress. Any thread may do this."""
        process = self._process
        if process is not None and process.returncode is None:
            _kill_with_descendants(process.pid)

    def close(self) -> int | None:
        """Kill the child, wait for it, and return its exit status, or None if there is no child."""
        self.kill()
        process = self._process
        self._process = None
        if process is None:
            return None

        assert process.stdin is not None and process.stdout is not None
        with suppress(OSError):  # Closing flushes the pipe, which nobody reads any more.
            process.stdin.close()
        process.stdout.close()
        return process.wait()

    def _time_out(self) -> None:
        self._timed_out = True
        self.kill()

    def _ensure_process(self) -> subprocess.Popen[bytes]:
        """Return the child, and first start a new one if there is none or it has timed out."""
        # The timer can fire just after a result has arrived, and leave a dead child behind.
        if self._process is not None and not self._timed_out:
            return self._process

        self.close()
        self._timed_out = False
        process = subprocess.Popen(
            [sys.executable, "-c", _CHILD_PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**ONE_THREAD, **os.environ, **self._environment},
            # In a process group of its own, the child does not get the Ctrl-C that is meant for
            # the parent. The first argument is for POSIX, and the second for Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._process = process
        return process


class _ThreadState(threading.local):
    worker: Worker | None = None  # The worker that this thread drives.


_this_thread = _ThreadState()


def run_in_worker(function: Callable[[Job], Any], job: Job, timeout_s: float | None) -> Any:
    """Return `function(job)`, computed by this thread's own worker, or else a `JobFailure`."""
    if _this_thread.worker is None:
        _this_thread.worker = Worker()
    return _this_thread.worker.call(function, job, timeout_s)


def run_jobs(
    function: Callable[[Job], Any],
    jobs: Iterable[Job],
    workers: int,
    timeout_s: float | None = None,
) -> Generator[tuple[Job, Any], None, None]:
    """Run the jobs on `workers` processes, and yield each job with its result as it finishes.

    The result is `function(job)`, or a `JobFailure`. `timeout_s` applies to each job. Only a few
    jobs are drawn ahead, so `jobs` can be a long generator. Closing this generator kills the
    workers.
    """
    all_workers = [Worker() for _ in range(workers)]
    unassigned_workers = list(all_workers)

    def assign_worker_to_thread() -> None:
        _this_thread.worker = unassigned_workers.pop()

    threads = ThreadPoolExecutor(workers, initializer=assign_worker_to_thread)
    waiting_jobs = iter(jobs)
    submitted: dict[Future[Any], Job] = {}
    try:
        while True:
            free_places = _JOBS_PER_WORKER * workers - len(submitted)
            for job in islice(waiting_jobs, free_places):
                future = threads.submit(run_in_worker, function, job, timeout_s)
                submitted[future] = job
            if not submitted:
                return
            for future in wait(submitted, _MAX_WAIT_S, return_when=FIRST_COMPLETED).done:
                yield submitted.pop(future), future.result()
    finally:
        _abandon(submitted, all_workers)
        threads.shutdown()
        for worker in all_workers:
            worker.close()


def _abandon(futures: Iterable[Future[Any]], workers: list[Worker]) -> None:
    """Cancel the jobs that have not started, and kill the workers until the others have ended."""
    running = []
    for future in futures:
        was_cancelled = future.cancel()
        if not was_cancelled:
            running.append(future)

    # One round of kills could miss a child that a thread is only just starting.
    while running and wait(running, timeout=_KILL_INTERVAL_S).not_done:
        for worker in workers:
            worker.kill()


def _kill_with_descendants(pid: int) -> None:
    """Kill a worker, and any solver that it has started. They may have ended already."""
    with suppress(OSError):
        if sys.platform != "win32":
            os.killpg(pid, signal.SIGKILL)
        else:
            _kill_process_tree(pid)


def _kill_process_tree(pid: int) -> None:
    """Kill a process and each of its descendants, since Windows cannot kill a process group."""
    import psutil

    # psutil raises an error for a process that has ended meanwhile.
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        processes = root.children(recursive=True)
        if pid == os.getpid():
            processes.append(root)  # This process must live until it has killed the others.
        else:
            processes.insert(0, root)  # The worker dies first, so that it starts no new solver.
        for process in processes:
            with suppress(psutil.Error):
                process.kill()


def serve() -> None:
    """Run jobs in the child. The child ends as soon as its parent does, even during a job."""
    # Solvers use the standard streams too, and must neither read our jobs nor write among our
    # results. So the pipes get new descriptors, and the standard ones lead nowhere.
    result_pipe = os.fdopen(os.dup(1), "wb")
    request_pipe = os.fdopen(os.dup(0), "rb")
    with Path(os.devnull).open("r+b") as null_device:
        for descriptor in (0, 1, 2):
            os.dup2(null_device.fileno(), descriptor)

    requests: queue.SimpleQueue[tuple[Callable[[Any], Any], Any]] = queue.SimpleQueue()

    def read_requests() -> None:
        try:
            while True:
                requests.put(pickle.load(request_pipe))
        finally:
            # The pipe closes when the parent ends, for whatever reason.
            _kill_with_descendants(os.getpid())

    threading.Thread(target=read_requests, daemon=True).start()
    while True:
        function, job = requests.get()
        try:
            result = function(job)
        except Exception as error:  # Whatever a job raises is reported as that job's failure.
            result = JobFailure(status="crashed", cause=f"{type(error).__name__}: {error}")
        result_pipe.write(pickle.dumps(result))
        result_pipe.flush()
