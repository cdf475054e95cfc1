"""Running jobs on Dask distributed. Each runs in a child of a Dask worker, as it would here."""

from asyncio import CancelledError
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any
from uuid import uuid4

from cranpos.errors import InputError, SolveError, warn
from cranpos.workers import Job, Lost, isolated

_CONNECT_S = 10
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
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client


def run_on_cluster(
    client: Any, function: Callable[[Job], Any], jobs: Iterable[Job], timeout_s: float
) -> Generator[tuple[Job, Any], None, None]:
    """Each job with its result, as they finish."""
    from distributed import as_completed

    jobs, running, finishing = iter(jobs), {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for job in islice(jobs, count):
            # Bound in advance, or Dask would look inside the job for tasks of its own.
            future = client.submit(partial(isolated, function, job, timeout_s), key=f"cranpos-{uuid4()}")
            running[future] = job
            finishing.add(future)

    threads = sum(client.nthreads().values())
    if not threads:
        warn("the scheduler has no workers yet. Waiting for some.")
    submit(max(4 * threads, _LEAST_IN_FLIGHT))
    for future in finishing:
        try:
            result = future.result()
        except (Exception, CancelledError) as error:
            if future.status != "error":
                raise SolveError("the Dask scheduler was lost. Run the study again to do the rest.") from None
            result = Lost("crashed", f"{type(error).__name__}: {error}")
        yield running.pop(future), result
        submit(1)
