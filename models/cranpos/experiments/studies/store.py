"""A study's folder, which keeps finished points so that a later run need not solve them again.

The folder holds:

- `journal.sqlite`, with one row for each finished job, under the job's key;
- `designs/KEY.json`, the design of each such job;
- `results.csv` and `timings.csv`, which each run writes anew from the journal.

The journal's table `results` lasts from run to run. Its temporary table `points` lists the points
of the present run, each with the key of its result.
"""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from pydantic_core import from_json

from cranpos.errors import as_input_error, warn
from cranpos.experiments.studies.job import JobResult
from cranpos.output import atomic_write, require_writable, write_table

RESULTS_FILE = "results.csv"

# With an exclusive lock the write-ahead log needs no shared memory, so it works on a network drive.
# The last statement forgets the failures that are worth another try.
_PREPARE_JOURNAL = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS results
        (key TEXT PRIMARY KEY, row TEXT, final INTEGER, seconds REAL);
    CREATE TEMPORARY TABLE points
        (number INTEGER PRIMARY KEY, key TEXT, varied TEXT, reused INTEGER);
    DELETE FROM results WHERE NOT final;
"""


class _FinishedPoint(NamedTuple):
    """A point of the present run that has a result."""

    number: int
    varied_values: list[Any]
    row: dict[str, Any]
    seconds: float
    was_reused: bool  # Whether an earlier run solved the point.


class Store:
    """An open study folder. Create one with `open_store`."""

    def __init__(self, folder: Path, journal: sqlite3.Connection) -> None:
        self.folder = folder
        self._journal = journal

    def add_point(self, number: int, key: str, varied_values: Sequence[Any]) -> bool:
        """Add a point to the present run, and return whether the folder has its result already.

        `key` is that of the point's job. A result whose design file is lost or damaged is deleted,
        so that the point is solved again.
        """
        query = "SELECT row FROM results WHERE key = ? AND final"
        saved = self._journal.execute(query, (key,)).fetchone()
        is_finished = False
        if saved is not None:
            design_path = json.loads(saved[0]).get("design")
            is_finished = design_path is None or _is_intact(self.folder / design_path)
            if not is_finished:
                self._journal.execute("DELETE FROM results WHERE key = ?", (key,))

        cells = json.dumps([_as_cell(value) for value in varied_values], default=repr)
        entry = (number, key, cells, is_finished)
        self._journal.execute("INSERT INTO points VALUES (?, ?, ?, ?)", entry)
        return is_finished

    def record(self, key: str, result: JobResult) -> None:
        """Save a job's result. The design goes first, so no row names a missing file."""
        row = dict(result.row)
        if result.design_file is not None:
            row["design"] = f"designs/{key}.json"
            with atomic_write(self.folder / row["design"]) as scratch:
                scratch.write_bytes(result.design_file)
        entry = (key, json.dumps(row), result.is_final, result.seconds)
        self._journal.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?)", entry)

    def rows(self, columns: Sequence[str]) -> Iterator[list[Any]]:
        """Yield each finished point's number, its varied values, and its cells in `columns`."""
        for point in self._finished_points():
            cells = [point.row.get(column) for column in columns]
            yield [point.number, *point.varied_values, *cells]

    def write_tables(self, varied_keys: Sequence[str], columns: Sequence[str]) -> None:
        """Write results.csv and timings.csv, for the points that are finished."""
        header = ["point", *varied_keys, *columns]
        write_table(self.folder / RESULTS_FILE, header, self.rows(columns))
        # The times have their own file, so that the results are the same on any machine.
        timings = ((point.number, point.seconds) for point in self._finished_points())
        write_table(self.folder / "timings.csv", ["point", "seconds"], timings)

    def summary(self) -> dict[str, Any]:
        """Return the counts of points that `cranpos sweep` prints, and the first failure."""
        finished = 0
        reused = 0
        failures = []
        for point in self._finished_points():
            finished += 1
            if point.was_reused:
                reused += 1
            # A solved point can have a message too, so a failure is known by its lack of figures.
            if "worst_case_m" not in point.row:
                failures.append(f"point {point.number}: {point.row['message']}")
        return {
            "points": finished,
            "reused": reused,
            "failed": len(failures),
            "first_failure": failures[0] if failures else None,
            "results": str(self.folder / RESULTS_FILE),
        }

    def _finished_points(self) -> Iterator[_FinishedPoint]:
        query = (
            "SELECT number, varied, row, seconds, reused "
            "FROM points JOIN results USING (key) ORDER BY number"
        )
        for number, varied, row, seconds, reused in self._journal.execute(query):
            yield _FinishedPoint(
                number=number,
                varied_values=json.loads(varied),
                row=json.loads(row),
                seconds=seconds,
                was_reused=bool(reused),
            )


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """Open a study's folder, or create it, and lock it until the block ends.

    A second run in the same folder waits for the first, and then finds the work done. Opening
    deletes half-written designs, and the results that are not final. An error of the file system
    or of SQLite, here or within the block, is raised as an InputError.
    """
    require_writable(folder / RESULTS_FILE)
    lock = FileLock(folder / ".lock")
    journal_path = folder / "journal.sqlite"
    with as_input_error(f"cannot use the folder {folder}", OSError), ExitStack() as stack:
        (folder / "designs").mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(lock.acquire(timeout=0))
        except Timeout:
            warn(f"another study is running in {folder}. Waiting for it to end.")
            stack.enter_context(lock)

        # A run that was killed can leave half-written designs behind.
        for scratch in (folder / "designs").glob(".*.part"):
            scratch.unlink()

        fix = "If it is damaged, delete it to solve every point again."
        with as_input_error(f"cannot use {journal_path}", sqlite3.Error, fix=fix):
            journal = sqlite3.connect(journal_path, isolation_level=None)
            stack.enter_context(closing(journal))
            journal.executescript(_PREPARE_JOURNAL)
            yield Store(folder, journal)


def _as_cell(value: Any) -> Any:
    """Return a varied value as one cell of a table, in which a list or a dict is JSON text."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def _is_intact(design_path: Path) -> bool:
    """Return whether a design's file exists, and was written to its end."""
    try:
        return "sites" in from_json(design_path.read_bytes())
    except (OSError, ValueError, TypeError):  # It is unreadable, not JSON, or not a JSON object.
        return False
