"""Run jobs on a Dask cluster.

Each job runs in a child process of a Dask worker, so a crash or a timeout is handled as it is on
one machine. Dask itself would wait for ever on a cluster that has no workers, or whose workers
cannot talk to this client. `_ClusterMonitor` ends such a wait with an error.
"""

import queue
import time
from asyncio import CancelledError
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from cranpos.errors import InputError, SolveError, as_input_error, warn
from cranpos.workers import Job, JobFailure, run_in_worker

if TYPE_CHECKING:
    from distributed import Client, Future

# A live scheduler answers at once, so this long a silence means that it is gone.
_REPLY_TIMEOUT_S = 10
# This is long enough for a lost worker to be restarted.
_WORKER_RESTART_WAIT_S = 60
# While no job ends, the cluster is checked at this interval.
_CHECK_INTERVAL_S = 1
# This many jobs are submitted ahead for each thread of the cluster, so that none of them idles.
_JOBS_PER_THREAD = 4
# An adaptive cluster grows only if work is waiting, so at least this many jobs are submitted.
_MIN_SUBMITTED_JOBS = 64

_HOW_TO_RESUME = "Finished points are kept. Run the study again to do the rest."
_SCHEDULER_LOST = f"the Dask scheduler was lost. {_HOW_TO_RESUME}"


@contextmanager
def connect(scheduler: Any) -> Iterator["Client"]:
    """Yield a client for an address, a cluster or a client. The user's own client is left open.

    An InputError is raised if Dask is not installed, or if the scheduler cannot be reached.
    """
    try:
        from distributed import Client
    except ImportError as error:
        message = 'a scheduler needs Dask. Run `pip install "dask[distributed]"`.'
        raise InputError(message) from error
    if isinstance(scheduler, Client):
        yield scheduler
        return
    failure = f"cannot reach a Dask scheduler at {scheduler}"
    with as_input_error(failure, OSError, ValueError, TypeError):
        client = Client(scheduler, timeout=_REPLY_TIMEOUT_S, set_as_default=False)
    with client:
        yield client


def run_on_cluster(
    client: "Client", function: Callable[[Job], Any], jobs: Iterable[Job], timeout_s: float
) -> Generator[tuple[Job, Any], None, None]:
    """Run the jobs on a cluster, and yield each job with its result as it finishes.

    The result is `function(job)`, or a `JobFailure`. `timeout_s` applies to each job. A SolveError
    is raised if the cluster stops working.
    """
    waiting_jobs = iter(jobs)
    submitted: dict[Future, Job] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    monitor = _ClusterMonitor(client, timeout_s)

    def submit(count: int) -> None:
        for job in islice(waiting_jobs, count):
            # A job is a tuple. Passed as an argument, Dask would search it for nested tasks.
            task = partial(run_in_worker, function, job, timeout_s)
            future = client.submit(task, key=f"cranpos-{uuid4()}")
            submitted[future] = job
            future.add_done_callback(ended.put)

    monitor.check()
    thread_count = sum(client.nthreads().values())
    submit(max(_JOBS_PER_THREAD * thread_count, _MIN_SUBMITTED_JOBS))
    while submitted:
        try:
            future = ended.get(timeout=_CHECK_INTERVAL_S)
        except queue.Empty:
            monitor.check()
            continue

        try:
            result = future.result(timeout=_REPLY_TIMEOUT_S)
        except (Exception, CancelledError) as error:
            # Dask re-raises whatever the task raised. So only the future's status tells a failed
            # task from a lost worker or a lost scheduler.
            if future.status in ("lost", "pending"):
                # The result went with its worker, and Dask will compute it again.
                monitor.check()
                ended.put(future)
                continue
            if future.status != "error":
                raise SolveError(_SCHEDULER_LOST) from error
            result = JobFailure(status="crashed", cause=f"{type(error).__name__}: {error}")
        monitor.note_result()
        yield submitted.pop(future), result
        submit(1)


class _ClusterMonitor:
    """Tells a cluster that is only slow from one that will never answer."""

    def __init__(self, client: "Client", job_timeout_s: float) -> None:
        self._client = client
        self._job_timeout_s = job_timeout_s
        # This limit applies where a fault is already suspected: lost workers, or another version.
        self._short_wait_s = min(_WORKER_RESTART_WAIT_S, job_timeout_s)
        self._has_had_workers = False
        # The `time.monotonic` of the last result, or of the workers' arrival if that was later.
        self._silent_since = time.monotonic()
        # The `time.monotonic` at which no workers were first seen, or None while there are some.
        self._without_workers_since: float | None = None
        # This describes how the workers' version of Dask differs from ours, if it does.
        self._version_mismatch: str | None = None

    def note_result(self) -> None:
        """Note that a job has ended, which shows that the cluster works whatever its version."""
        self._silent_since = time.monotonic()
        self._version_mismatch = None

    def check(self) -> None:
        """Raise a SolveError if the cluster has gone too long without workers or results.

        Each call asks the scheduler for its workers, and updates the timers. It warns when the
        workers are first missed, and when workers arrive with another version of Dask.
        """
        now = time.monotonic()
        has_workers = bool(self._ask_scheduler("ncores"))
        if not has_workers:
            self._check_wait_for_workers(now)
            return

        workers_are_new = self._without_workers_since is not None or not self._has_had_workers
        if workers_are_new:
            self._has_had_workers = True
            self._without_workers_since = None
            self._silent_since = now
            self._compare_versions()
        self._check_wait_for_results(now)

    def _check_wait_for_workers(self, now: float) -> None:
        # A cluster that is starting, or that scales itself, may have no workers for a while.
        is_adaptive = getattr(self._client.cluster, "_adaptive", None)
        may_be_starting = is_adaptive or not self._has_had_workers
        max_wait_s = self._job_timeout_s if may_be_starting else self._short_wait_s

        if self._without_workers_since is None:
            self._without_workers_since = now
            state = "left" if self._has_had_workers else "yet"
            warn(f"the scheduler has no workers {state}. Waiting up to {max_wait_s:g} s for some.")
        if now - self._without_workers_since > max_wait_s:
            raise SolveError(
                f"the Dask scheduler has had no workers for {max_wait_s:g} s. {_HOW_TO_RESUME}"
            )

    def _check_wait_for_results(self, now: float) -> None:
        if self._version_mismatch is not None:
            max_wait_s = self._short_wait_s
            cause = self._version_mismatch
        else:
            # A worker stops each job at its timeout, so by now one of them should have ended.
            max_wait_s = self._job_timeout_s + _WORKER_RESTART_WAIT_S
            cause = "the cluster may be busy with other work, or its Dask may differ from this one"
        if now - self._silent_since > max_wait_s:
            raise SolveError(f"no point has ended in {max_wait_s:g} s: {cause}. {_HOW_TO_RESUME}")

    def _compare_versions(self) -> None:
        """Warn if any worker has another version of Dask, since it may then never answer.

        The mismatch is also recorded, which shortens the wait for a first result.
        """
        from distributed import __version__ as our_version

        try:
            replies = self._ask_scheduler("broadcast", msg={"op": "versions"})
            versions = {str(reply["packages"]["distributed"]) for reply in replies.values()}
        except (SolveError, LookupError, TypeError, AttributeError):
            # Versions that are far apart cannot exchange this message, or reply in another form.
            versions = {"of a version that does not answer"}

        other_versions = ", ".join(sorted(versions - {our_version}))
        if other_versions:
            self._version_mismatch = (
                f"the workers' Dask is {other_versions}, and this one is {our_version}"
            )
            warn(
                f"{self._version_mismatch}. "
                f"If no point ends within {self._short_wait_s:g} s, the study stops."
            )

    def _ask_scheduler(self, operation: str, **arguments: Any) -> Any:
        """Return the reply to a remote call of the scheduler, or raise a SolveError."""
        try:
            call = getattr(self._client.scheduler, operation)
            return self._client.sync(call, callback_timeout=_REPLY_TIMEOUT_S, **arguments)
        except (Exception, CancelledError) as error:
            # Only Dask's code runs above, and it has no one class for a connection that is lost.
            raise SolveError(_SCHEDULER_LOST) from error
