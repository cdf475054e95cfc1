"""Fixtures for all tests.

The folder unit/ mirrors the source, and may import private modules. The folder api/ uses only the
public interface. A test that takes long is marked `slow`, and runs with `scripts/test --all`.
"""

import itertools
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pytest

# The tests run side by side already. This must be set before NumPy is imported.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

SECONDS_IN_A_DAY = 86400


class CommandResult(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capfd):
    """Return a function that runs a command, given as one string and any further words."""
    from cranpos.cli import main

    def run(command, *more):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([*command.split(), *map(str, more)])
        out, err = capfd.readouterr()
        return CommandResult(code=ended.value.code or 0, out=out, err=err)

    return run


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def brief_forecast(monkeypatch):
    """Cut each forecast to 4 trials, for a test that causes one but does not read it.

    A real forecast takes seconds. Every other test sees the figures that a user would.
    """
    monkeypatch.setattr("cranpos.experiments.simulation.forecast._MAX_TRIALS", 4)


@pytest.fixture(autouse=True)
def _no_forecast_from_another_test():
    from cranpos.experiments.simulation.forecast import _cached_forecast

    _cached_forecast.cache_clear()


@pytest.fixture(scope="session", autouse=True)
def _hidden_ipopt(tmp_path_factory):
    """Take `ipopt` off PATH, so that the default solver is the same on every machine.

    Yields its path, or None. The fixture `ipopt` puts it back for the tests of the executable.
    """
    executable = shutil.which("ipopt")
    folders = []
    for folder in os.environ.get("PATH", "").split(os.pathsep):
        if folder and shutil.which("ipopt", path=folder):
            folders.append(_link_all_but_ipopt(Path(folder), tmp_path_factory.mktemp("bin")))
        else:
            folders.append(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", os.pathsep.join(folders))
        patch.setenv("IDAES_DATA", str(tmp_path_factory.mktemp("idaes")))
        yield executable


def _link_all_but_ipopt(folder, copy):
    """Link the folder's other programs into `copy`, so that they stay on PATH."""
    hidden = Path(shutil.which("ipopt", path=folder)).absolute()
    for program in folder.absolute().iterdir():
        if program != hidden:
            (copy / program.name).symlink_to(program)
    return str(copy)


@pytest.fixture
def ipopt(_hidden_ipopt, monkeypatch):
    """Return the path of the real executable, which is back on PATH for this test."""
    if _hidden_ipopt is None:
        pytest.skip(
            "no ipopt executable on PATH. "
            "On Debian, scripts/fetch-ipopt prints a folder that has one"
        )
    monkeypatch.setenv("PATH", str(Path(_hidden_ipopt).parent), prepend=os.pathsep)
    return _hidden_ipopt


@pytest.fixture
def seconds_for_solves(monkeypatch):
    """Return a function that gives the time limit which lasts for so many solves.

    The solvers' clock is replaced by one that advances a day at each reading, so that a test of a
    time limit does not depend on the machine's speed.
    """
    readings = itertools.count(0, SECONDS_IN_A_DAY)
    clock = SimpleNamespace(monotonic=lambda: next(readings))
    monkeypatch.setattr("cranpos.solvers.driver.time", clock)
    # A session and its solve each count one reading.
    return lambda solves: (2 * solves + 0.5) * SECONDS_IN_A_DAY
