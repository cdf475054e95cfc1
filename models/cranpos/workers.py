"""Worker processes. One that crashes or hangs loses only the job that it was running.

They are plain child interpreters, not `multiprocessing` ones. So a user's script needs no `__main__` guard,
and a Dask worker, which is a daemon, can have one too.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cranpos.threads import ONE_THREAD

Job = TypeVar("Job")
_START = "import sys; sys.path[:] = sys.argv[1:]; from cranpos.workers import serve; serve()"
_WAKE_S = 0.5  # On Windows, Ctrl-C is not seen until a wait ends.
_own = threading.local()


class Lost(NamedTuple):
    """Stands for the result of a job that gave none."""

    status: str  # crashed or timed_out
    cause: str


def default_workers() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_tree(pid: int) -> None:
    """End a process and its descendants, which on Windows outlive it. It may be this process."""
    import psutil

    with suppress(psutil.Error):
        root = psutil.Process(pid)
        descendants = root.children(recursive=True)
        # A parent goes first, or it could start another solver. But this process must live to end the rest.
        for process in [*descendants, root] if pid == os.getpid() else [root, *descendants]:
            with suppress(psutil.Error):
                process.kill()


def _end(pid: int) -> None:
    """End a worker, and any solver that it has started."""
    with suppress(OSError):
        if sys.platform != "win32":
            os.killpg(pid, signal.SIGKILL)
        else:
            _end_tree(pid)


class Worker:
    """One child process, started on first use and again after a loss."""

    def __init__(self, environment: dict[str, str] | None = None) -> None:
        self._environment = environment or {}
        self._process: Any = None
        self._timed_out = False

    def kill(self, timed_out: bool = False) -> None:
        self._timed_out = timed_out
        if (process := self._process) and process.returncode is None:
            _end(process.pid)

    def close(self) -> int | None:
        self.kill(self._timed_out)
        process, self._process = self._process, None
        if process is None:
            return None
        with suppress(OSError):
            process.stdin.close()
        process.stdout.close()
        return process.wait()

    def call(self, function: Callable[[Job], Any], job: Job, timeout_s: float | None) -> Any:
        """`function(job)` in the child, or else a `Lost`. Both, and the result, must be picklable."""
        timer = threading.Timer(min(timeout_s or 0, threading.TIMEOUT_MAX), self.kill, [True])
        timer.daemon = True
        try:
            if self._process is None or self._timed_out:
                self.close()
                self._timed_out = False
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**ONE_THREAD, **os.environ, **self._environment},
                    # This, or on Windows the next, keeps Ctrl-C for the parent.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            if timeout_s:
                timer.start()
            self._process.stdin.write(pickle.dumps((function, job)))
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            code = self.close()
            if self._timed_out:
                return Lost(
                    "timed_out", f"the worker gave no result in {timeout_s:g} s, and was stopped"
                )
            return Lost("crashed", f"the worker process died with exit status {code}")
        finally:
            timer.cancel()


def isolated(function: Callable[[Job], Any], job: Job, timeout_s: float | None) -> Any:
    """`function(job)` in this thread's own worker, or else a `Lost`."""
    if not hasattr(_own, "worker"):
        _own.worker = Worker()
    return _own.worker.call(function, job, timeout_s)


def run_jobs(
    function: Callable[[Job], Any],
    jobs: Iterable[Job],
    workers: int,
    timeout_s: float | None = None,
) -> Generator[tuple[Job, Any], None, None]:
    """Each job with its result, as they finish. Only a few jobs are drawn ahead."""
    team = [Worker() for _ in range(workers)]
    idle, jobs = list(team), iter(jobs)

    def adopt() -> None:
        _own.worker = idle.pop()

    pool = ThreadPoolExecutor(workers, initializer=adopt)
    running: dict[Any, Job] = {}
    try:
        while True:
            for job in islice(jobs, 2 * workers - len(running)):
                running[pool.submit(isolated, function, job, timeout_s)] = job
            if not running:
                return
            for future in wait(running, _WAKE_S, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        running = {future: job for future, job in running.items() if not future.cancel()}
        while running and wait(running, timeout=0.05).not_done:
            for worker in team:
                worker.kill()
        pool.shutdown()
        for worker in team:
            worker.close()


def serve() -> None:
    """The child's side. It ends as soon as its parent does, even in the middle of a job."""
    results = os.fdopen(os.dup(1), "wb")
    requests = os.fdopen(os.dup(0), "rb")
    # Solvers must neither read our jobs nor write among our results.
    with Path(os.devnull).open("r+b") as nothing:
        for descriptor in (0, 1, 2):
            os.dup2(nothing.fileno(), descriptor)
    waiting: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                waiting.put(pickle.load(requests))
        finally:
            _end(os.getpid())

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, job = waiting.get()
        try:
            result = function(job)
        except Exception as error:
            result = Lost("crashed", f"{type(error).__name__}: {error}")
        results.write(pickle.dumps(result))
        results.flush()
