"""Run cases against one version of the source, and say where their results are cached."""

import hashlib
import io
import json
import os
import platform
import shutil
import subprocess
import sys
import zipfile
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from comparison import catalogue
from comparison.catalogue import ComparisonError

_SCRIPTS = Path(__file__).resolve().parents[1]
CHECKOUT = _SCRIPTS.parent

# Another version of one of these can change a result, a picture or a message.
_LIBRARIES = (
    "casadi",
    "click",
    "constriction",
    "contourpy",
    "highspy",
    "jinja2",
    "matplotlib",
    "numpy",
    "openpyxl",
    "pandas",
    "plotly",
    "pounce-solver",
    "pydantic",
    "pyogrio",
    "pyomo",
    "pyproj",
    "pyscipopt",
    "pyyaml",
    "rich",
    "scipy",
    "shapely",
    "typer",
)

# Threads change the order of sums, hash seeds that of sets, and the terminal the width of help.
_REPRODUCIBLE_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "PYTHONHASHSEED": "0",
    "COLUMNS": "80",
}


class Run(NamedTuple):
    """One run of one case, as the worker saved it."""

    outcome: dict[str, Any]
    cpu_s: float


def read_run(path: Path) -> Run:
    return Run(**json.loads(path.read_text(encoding="utf-8")))


def _git(*arguments: str) -> bytes:
    process = subprocess.run(["git", *arguments], cwd=CHECKOUT, capture_output=True)
    if process.returncode != 0:
        cause = process.stderr.decode(errors="replace").strip()
        raise ComparisonError(f"`git {' '.join(arguments)}` failed: {cause}")
    return process.stdout


def resolve(revision: str) -> str:
    """The full hash of the commit that a branch, a tag or a short hash names."""
    return _git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()


def unpack(commit: str, folder: Path) -> None:
    """Write a commit's source and bundled data into a folder."""
    archive = _git("archive", "--format=zip", commit, "models", "data")
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)


def _installed_version(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


@cache
def _installation() -> dict[str, str | None]:
    """What a result depends on, apart from the source and the case."""
    return {
        "python": sys.version,
        "platform": platform.platform(),
        "ipopt": shutil.which("ipopt"),  # An executable on PATH becomes the default solver.
        **{library: _installed_version(library) for library in _LIBRARIES},
    }


def cache_path(cache_folder: Path, commit: str, name: str) -> Path:
    """The file for a case's run at a commit. It changes with the case's code and the libraries."""
    code = catalogue.code_digest(catalogue.group_of(name))
    key = json.dumps([code, _installation(), _REPRODUCIBLE_ENVIRONMENT])
    digest = hashlib.sha256(key.encode()).hexdigest()
    return cache_folder.resolve() / commit / f"{name}.{digest[:16]}.json"


def run_cases(tree: Path, destinations: dict[str, Path], *, verbose: bool) -> None:
    """Run each named case against the source in `tree`, and save the run at its destination."""
    search_path = os.pathsep.join([str(tree / "models"), str(_SCRIPTS)])
    environment = {**os.environ, **_REPRODUCIBLE_ENVIRONMENT, "PYTHONPATH": search_path}
    job = {
        "tree": str(tree),
        "destinations": {name: str(path) for name, path in destinations.items()},
        "verbose": verbose,
    }
    # -P keeps the current folder off the search path.
    command = [sys.executable, "-P", "-m", "comparison.worker"]
    process = subprocess.run(command, input=json.dumps(job), text=True, env=environment)
    unfinished = [name for name, path in destinations.items() if not path.exists()]
    if unfinished:
        raise ComparisonError(
            f"the process for {tree} ended with status {process.returncode}, "
            f"before it finished the case {unfinished[0]}."
        )
