"""A study's folder: a journal of finished points, their designs, and the table made from them."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic_core import from_json

from cranpos.errors import as_input_error, warn
from cranpos.experiments.studies.job import Result
from cranpos.output import atomic, require_writable, write_table

RESULTS = "results.csv"
# The lock is exclusive, so the write-ahead log needs no shared memory, and works on a network drive.
_SET_UP = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS results (key TEXT PRIMARY KEY, row TEXT, final INTEGER, seconds REAL);
    CREATE TEMPORARY TABLE points (number INTEGER PRIMARY KEY, key TEXT, varied TEXT, reused INTEGER);
    DELETE FROM results WHERE NOT final;
"""


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _is_whole(design: Path) -> bool:
    try:
        return "sites" in from_json(design.read_bytes())
    except (OSError, ValueError, TypeError):
        return False


class Store:
    def __init__(self, folder: Path, journal: sqlite3.Connection) -> None:
        self.folder, self._journal = folder, journal

    def enter(self, number: int, key: str, varied: Sequence[Any]) -> bool:
        """Make `key` the result of a point of this run. Returns whether that result is already here, whole."""
        found = self._journal.execute(
            "SELECT row FROM results WHERE key = ? AND final", (key,)
        ).fetchone()
        design = found and json.loads(found[0]).get("design")
        finished = bool(found) and (design is None or _is_whole(self.folder / design))
        if found and not finished:
            self._journal.execute("DELETE FROM results WHERE key = ?", (key,))
        shown = json.dumps([_cell(value) for value in varied], default=repr)
        self._journal.execute(
            "INSERT INTO points VALUES (?, ?, ?, ?)", (number, key, shown, finished)
        )
        return finished

    def record(self, key: str, result: Result) -> None:
        """The design first, so that a journal entry always has its file."""
        row = result.row
        if result.design is not None:
            row = row | {"design": f"designs/{key}.json"}
            with atomic(self.folder / row["design"]) as scratch:
                scratch.write_bytes(result.design)
        entry = (key, json.dumps(row), result.final, result.seconds)
        self._journal.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?)", entry)

    def _finished(self) -> Iterator[tuple[int, str, str, float, int]]:
        return self._journal.execute(
            "SELECT number, varied, row, seconds, reused FROM points JOIN results USING (key) ORDER BY number"
        )

    def rows(self, columns: Sequence[str]) -> Iterator[list[Any]]:
        for number, varied, row, _, _ in self._finished():
            yield [number, *json.loads(varied), *map(json.loads(row).get, columns)]

    def write(self, keys: Sequence[str], columns: Sequence[str]) -> None:
        write_table(self.folder / RESULTS, ["point", *keys, *columns], self.rows(columns))
        # In a file of their own, so that the results are the same on any machine and any number of workers.
        write_table(
            self.folder / "timings.csv",
            ["point", "seconds"],
            ((r[0], r[3]) for r in self._finished()),
        )

    def summary(self) -> dict[str, Any]:
        """A point has failed if it has no figures. One that was solved can have a message too."""
        found: dict[str, Any] = {"points": 0, "reused": 0, "failed": 0, "first_failure": None}
        for number, _, text, _, reused in self._finished():
            found["points"] += 1
            found["reused"] += reused
            if "worst_case_m" not in (row := json.loads(text)):
                found["failed"] += 1
                found["first_failure"] = (
                    found["first_failure"] or f"point {number}: {row['message']}"
                )
        return found | {"results": str(self.folder / RESULTS)}


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """One run has the folder at a time. A second waits, and then finds the work done."""
    require_writable(folder / RESULTS)
    lock, path = FileLock(folder / ".lock"), folder / "journal.sqlite"
    fix = "If it is damaged, delete it to solve every point again."
    with as_input_error(f"cannot use the folder {folder}", OSError), ExitStack() as held:
        (folder / "designs").mkdir(parents=True, exist_ok=True)
        try:
            held.enter_context(lock.acquire(timeout=0))
        except Timeout:
            warn(f"another study is running in {folder}. Waiting for it to end.")
            held.enter_context(lock)
        for scratch in (folder / "designs").glob(".*.part"):  # Left by a run that was killed.
            scratch.unlink()
        with as_input_error(f"cannot use {path}", sqlite3.Error, fix=fix):
            journal = held.enter_context(closing(sqlite3.connect(path, isolation_level=None)))
            journal.executescript(_SET_UP)
            yield Store(folder, journal)
