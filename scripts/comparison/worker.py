"""The child process, which runs cases against whichever cranpos is first on PYTHONPATH.

It reads its job from standard input: see `versions.run_cases`.
"""

import contextlib
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import cranpos
from comparison import catalogue, outcomes


def run_case(name: str, tree: Path) -> dict[str, Any]:
    """Run a case in an empty folder, and return the fields of a `versions.Run`."""
    case = catalogue.find(name)
    started_s = time.process_time()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        placeholders = {
            str(Path.cwd()): "<folder>",
            str(tree): "<source>",
            f"cranpos {cranpos.__version__}": "cranpos <version>",
        }
        outcome = outcomes.with_placeholders(outcomes.observe(case), placeholders)
    return {"outcome": outcome, "cpu_s": time.process_time() - started_s}


def save(run: dict[str, Any], path: Path) -> None:
    """Write atomically, since other processes may be reading or filling the same cache."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.partial")
    partial.write_text(json.dumps(run), encoding="utf-8")
    partial.replace(path)


def main() -> None:
    job = json.load(sys.stdin)
    tree = Path(job["tree"]).resolve()
    if not Path(cranpos.__file__).resolve().is_relative_to(tree):
        sys.exit(f"error: cranpos was imported from {cranpos.__file__}, and not from {tree}.")

    for name, destination in job["destinations"].items():
        run = run_case(name, tree)
        save(run, Path(destination))
        if job["verbose"]:
            line = f"{run['cpu_s']:6.2f} s  {name}"
            if "raised" in run["outcome"]:
                line += f"  (raised {run['outcome']['raised']['class']})"
            print(line, flush=True)


if __name__ == "__main__":
    main()
