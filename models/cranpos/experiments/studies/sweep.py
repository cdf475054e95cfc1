"""`sweep`: run what a study's folder does not hold yet."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranpos.errors import InputError, require_count, require_positive
from cranpos.experiments.studies import job as jobs
from cranpos.experiments.studies.cluster import connected, run_on_cluster
from cranpos.experiments.studies.definition import Definition, StudyLike
from cranpos.experiments.studies.store import RESULTS, Store, open_store
from cranpos.output import PathLike
from cranpos.progress import progress
from cranpos.workers import Lost, default_workers, run_jobs

if TYPE_CHECKING:
    import pandas


def _pending(
    definition: Definition, store: Store, step: Callable[[str], None]
) -> Iterator[jobs.Job]:
    for number, values in enumerate(definition.points, 1):
        try:
            job = definition.job(values)
        except InputError as error:
            store.enter(number, f"point {number}", list(values.values()))
            store.record(f"point {number}", jobs.failure("bad_input", error, False))
        else:
            if not store.enter(number, job.key(), list(values.values())):
                yield job
                continue
        step("")


@contextmanager
def finished_study(
    study: StudyLike, out: PathLike, workers: int | None, scheduler: Any, timeout_s: float | None
) -> Iterator[tuple[Definition, Store]]:
    """Run a study, and hold its folder while the caller reads the results."""
    if workers is not None and scheduler is not None:
        raise InputError(
            "give workers or a scheduler, not both: a Dask cluster has its own workers"
        )
    workers = default_workers() if workers is None else workers
    require_count("workers", workers, 1, 1024)
    definition = Definition(study)
    timeout_s = definition.study.timeout_s if timeout_s is None else timeout_s
    require_positive("timeout_s", timeout_s)
    definition.check(remote=scheduler is not None)
    with ExitStack() as held:
        client = None if scheduler is None else held.enter_context(connected(scheduler))
        store = held.enter_context(open_store(Path(out)))
        # If this run is killed, an older table must not pass for it.
        (store.folder / RESULTS).unlink(missing_ok=True)
        try:
            with progress("Sweeping", len(definition.points)) as step:
                pending = _pending(definition, store, step)
                if client is None:
                    done = run_jobs(jobs.run, pending, workers, timeout_s)
                else:
                    done = run_on_cluster(client, jobs.run, pending, timeout_s)
                with closing(done):
                    for job, result in done:
                        store.record(
                            job.key(),
                            jobs.failure(*result, False) if isinstance(result, Lost) else result,
                        )
                        step("")
        finally:
            store.write(definition.points.keys, definition.columns)
        yield definition, store


def sweep(
    study: StudyLike,
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    timeout_s: float | None = None,
) -> "pandas.DataFrame":
    """One row for each point of a study: a file, a bundled name or a dict.

    `out` is the folder that keeps the results and the designs. Without one, nothing is kept.
    """
    import pandas

    with ExitStack() as held:
        folder = held.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        definition, store = held.enter_context(
            finished_study(study, folder, workers, scheduler, timeout_s)
        )
        columns = [column for column in definition.columns if out is not None or column != "design"]
        table = pandas.DataFrame(
            store.rows(columns), columns=["point", *definition.points.keys, *columns]
        )
    figures = [
        column for column in columns if column not in ("status", "solver_used", "message", "design")
    ]
    return table.astype(dict.fromkeys(figures, float))
