"""Run a study: solve each point that its folder does not hold yet, and tabulate the results."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranpos.errors import InputError, require_count, require_positive
from cranpos.experiments.studies.cluster import connect, run_on_cluster
from cranpos.experiments.studies.definition import StudyDefinition, StudyLike
from cranpos.experiments.studies.job import Job, JobResult, run_job
from cranpos.experiments.studies.store import RESULTS_FILE, Store, open_store
from cranpos.output import PathLike
from cranpos.progress import progress
from cranpos.workers import JobFailure, available_cores, run_jobs

if TYPE_CHECKING:
    import pandas
    from distributed import Client

_MAX_WORKERS = 1024  # A larger number is taken for a mistake.
# Every other column of the results is numeric.
_TEXT_COLUMNS = ("status", "solver_used", "message", "design")


def sweep(
    study: StudyLike,
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    timeout_s: float | None = None,
) -> "pandas.DataFrame":
    """Solve every point of a study, and return a table with one row for each.

    A point that fails has its cause in its row, and does not stop the others.

    Parameters
    ----------
    study
        The path of a study file, the name of a bundled study, or a dict.
    out
        The folder that keeps the results and the designs. A point that it holds already is not
        solved again. Without a folder, nothing is kept.
    workers
        The number of processes. The default is one for each core.
    scheduler
        A Dask scheduler's address, a cluster or a client, to be used in place of `workers`.
    timeout_s
        The time after which a point is stopped. It overrides the study's own `timeout_s`.
    """
    import pandas

    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        definition, store = stack.enter_context(
            finished_study(study, folder, workers, scheduler, timeout_s)
        )
        columns = definition.columns
        if out is None:
            columns.remove("design")  # Its files vanish with the temporary folder.
        header = ["point", *definition.points.keys, *columns]
        table = pandas.DataFrame(store.rows(columns), columns=header)
    numeric_types = {column: float for column in columns if column not in _TEXT_COLUMNS}
    return table.astype(numeric_types)


@contextmanager
def finished_study(
    study: StudyLike, out: PathLike, workers: int | None, scheduler: Any, timeout_s: float | None
) -> Iterator[tuple[StudyDefinition, Store]]:
    """Run a study, and keep its folder locked while the caller reads the results.

    The arguments are those of `sweep`.
    """
    if workers is not None and scheduler is not None:
        raise InputError(
            "give workers or a scheduler, not both: a Dask cluster has its own workers"
        )
    if workers is None:
        workers = available_cores()
    require_count("workers", workers, 1, _MAX_WORKERS)
    definition = StudyDefinition(study)
    if timeout_s is None:
        timeout_s = definition.study.timeout_s
    require_positive("timeout_s", timeout_s)
    definition.check(on_cluster=scheduler is not None)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        store = stack.enter_context(open_store(Path(out)))
        # If this run is killed, an older run's table must not pass for its result.
        (store.folder / RESULTS_FILE).unlink(missing_ok=True)
        try:
            _run_points(definition, store, client, workers, timeout_s)
        finally:
            # A run that is interrupted still lists the points that it finished.
            store.write_tables(definition.points.keys, definition.columns)
        yield definition, store


def _run_points(
    definition: StudyDefinition,
    store: Store,
    client: "Client | None",
    workers: int,
    timeout_s: float,
) -> None:
    """Solve the unfinished points, on the client's cluster or else here, and record each result."""
    with progress("Sweeping", definition.points.count) as advance:
        jobs = _unfinished_jobs(definition, store, advance)
        if client is None:
            results = run_jobs(run_job, jobs, workers, timeout_s)
        else:
            results = run_on_cluster(client, run_job, jobs, timeout_s)
        with closing(results):
            for job, result in results:
                if isinstance(result, JobFailure):
                    result = JobResult.failure(result.status, result.cause, is_final=False)
                store.record(job.key(), result)
                advance("")


def _unfinished_jobs(
    definition: StudyDefinition, store: Store, advance: Callable[[str], None]
) -> Iterator[Job]:
    """Add each point to the store, and yield the jobs of those that have no result yet.

    A point that is invalid or finished needs no job, so it advances the progress bar at once. An
    invalid point's failure is recorded here. Points are added only as the generator is consumed.
    """
    for number, point in enumerate(definition.points, start=1):
        varied_values = list(point.values())
        try:
            job = definition.make_job(point)
        except InputError as error:
            key = f"point {number}"  # There is no job to give it a key.
            store.add_point(number, key, varied_values)
            store.record(key, JobResult.failure("bad_input", str(error), is_final=False))
            advance("")
            continue

        is_finished = store.add_point(number, job.key(), varied_values)
        if is_finished:
            advance("")
        else:
            yield job
