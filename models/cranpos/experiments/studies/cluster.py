"""Running jobs on Dask distributed. Each runs in a child of a Dask worker, as it would here."""

import queue
import time
from asyncio import CancelledError
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any
from uuid import uuid4

from cranpos.errors import InputError, SolveError, as_input_error, warn
from cranpos.workers import Job, Lost, isolated

# A live scheduler answers at once. The wait is longer, so that a lost worker has time to be restarted.
_CONNECT_S, _WAIT_S, _LOOK_EVERY_S = 10, 60, 1
_RESUME = "Finished points are kept. Run the study again to do the rest."
_LEAST_IN_FLIGHT = 64  # Enough waiting work to make an adaptive cluster grow.


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address, a cluster or a client. One that the user made is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask. Run `pip install "dask[distributed]"`.') from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    with as_input_error(
        f"cannot reach a Dask scheduler at {scheduler}", OSError, ValueError, TypeError
    ):
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    with client:
        yield client


class _Watch:
    """Tells a cluster that is only slow from one that will never answer."""

    def __init__(self, client: Any, timeout_s: float) -> None:
        self.client, self.timeout_s = client, timeout_s
        self.last_result, self.empty_since = time.monotonic(), 0.0
        self.had_workers, self.other_dask = False, ""

    def _ask(self, question: str, **arguments: Any) -> Any:
        try:
            return self.client.sync(
                getattr(self.client.scheduler, question), callback_timeout=_CONNECT_S, **arguments
            )
        except (Exception, CancelledError):
            raise SolveError(f"the Dask scheduler was lost. {_RESUME}") from None

    def _compare_versions(self) -> None:
        from distributed import __version__ as ours

        try:
            found = self._ask("broadcast", msg={"op": "versions"})
            theirs = {str(versions["packages"]["distributed"]) for versions in found.values()} - {
                ours
            }
        except Exception:  # Versions that are far apart cannot even exchange this message.
            theirs = {"of a version that does not answer"}
        if theirs:
            self.other_dask = (
                f"the workers' Dask is {', '.join(sorted(theirs))}, and this one is {ours}"
            )
            warn(
                f"{self.other_dask}. If no point ends within {min(_WAIT_S, self.timeout_s):g} s, the study stops."
            )

    def look(self) -> None:
        """Raises SolveError once the wait is over."""
        now, has_workers = time.monotonic(), bool(self._ask("ncores"))
        # A cluster that is starting, or scales itself, may rightly have none for a while.
        patient = not self.had_workers or getattr(self.client.cluster, "_adaptive", None)
        wait_s = self.timeout_s if patient else min(_WAIT_S, self.timeout_s)
        if has_workers and (self.empty_since or not self.had_workers):
            self.had_workers, self.empty_since, self.last_result = True, 0.0, now
            self._compare_versions()
        elif not has_workers and not self.empty_since:
            self.empty_since = now
            state = "left" if self.had_workers else "yet"
            warn(f"the scheduler has no workers {state}. Waiting up to {wait_s:g} s for some.")
        if self.empty_since and now - self.empty_since > wait_s:
            raise SolveError(f"the Dask scheduler has had no workers for {wait_s:g} s. {_RESUME}")
        silence_s = min(_WAIT_S, self.timeout_s) if self.other_dask else self.timeout_s + _WAIT_S
        if has_workers and now - self.last_result > silence_s:
            cause = (
                self.other_dask
                or "the cluster may be busy with other work, or its Dask may differ from this one"
            )
            raise SolveError(f"no point has ended in {silence_s:g} s: {cause}. {_RESUME}")


def run_on_cluster(
    client: Any, function: Callable[[Job], Any], jobs: Iterable[Job], timeout_s: float
) -> Generator[tuple[Job, Any], None, None]:
    """Each job with its result, as they finish."""
    jobs, running, watch = iter(jobs), {}, _Watch(client, timeout_s)
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(count: int) -> None:
        for job in islice(jobs, count):
            # Bound in advance, or Dask would look inside the job for tasks of its own.
            future = client.submit(
                partial(isolated, function, job, timeout_s), key=f"cranpos-{uuid4()}"
            )
            running[future] = job
            future.add_done_callback(finished.put)

    watch.look()
    submit(max(4 * sum(client.nthreads().values()), _LEAST_IN_FLIGHT))
    while running:
        try:
            future = finished.get(timeout=_LOOK_EVERY_S)
        except queue.Empty:
            watch.look()
            continue
        try:
            result = future.result(timeout=_CONNECT_S)
        except (Exception, CancelledError) as error:
            if future.status in ("lost", "pending"):  # Its worker went, and its result with it.
                watch.look()
                finished.put(future)
                continue
            if future.status != "error":
                raise SolveError(f"the Dask scheduler was lost. {_RESUME}") from None
            result = Lost("crashed", f"{type(error).__name__}: {error}")
        watch.last_result, watch.other_dask = time.monotonic(), ""
        yield running.pop(future), result
        submit(1)
