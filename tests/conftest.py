import itertools
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):  # Tests run side by side already.
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402

from cranpos.cli import main  # noqa: E402


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _brief_forecasts(request, monkeypatch):
    """Most commands make a forecast, and few tests read it. Those that do use `whole_forecast`."""
    if "whole_forecast" not in request.fixturenames:
        monkeypatch.setattr("cranpos.experiments.simulation.forecast._MAX_TRIALS", 4)


@pytest.fixture
def whole_forecast():
    from cranpos.experiments.simulation.forecast import _cached_forecast

    _cached_forecast.cache_clear()


@pytest.fixture(scope="session", autouse=True)
def _hidden_ipopt(tmp_path_factory):
    """Take `ipopt` off PATH, so that the default solver is the same on every machine. Yields where it was."""
    found = shutil.which("ipopt")
    folders = os.environ.get("PATH", "").split(os.pathsep)
    for place, folder in enumerate(folders):
        if folder and (program := shutil.which("ipopt", path=folder)):
            # The folder's other programs stay on PATH.
            folders[place] = rest = tmp_path_factory.mktemp("bin")
            for other in set(Path(folder).absolute().iterdir()) - {Path(program).absolute()}:
                (rest / other.name).symlink_to(other)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", os.pathsep.join(map(str, folders)))
        patch.setenv("IDAES_DATA", str(tmp_path_factory.mktemp("idaes")))
        yield found


@pytest.fixture
def ipopt(_hidden_ipopt, monkeypatch):
    """The real executable's path. It is back on PATH for this test."""
    if _hidden_ipopt is None:
        pytest.skip(
            "no ipopt executable on PATH. On Debian, scripts/fetch-ipopt prints a folder that has "
            "one"
        )
    monkeypatch.setenv("PATH", str(Path(_hidden_ipopt).parent), prepend=os.pathsep)
    return _hidden_ipopt


@pytest.fixture
def seconds_for_solves(monkeypatch):
    """Stop the solvers' clock, but for a day at each reading. Gives the time limit that lasts for so many solves."""
    readings = itertools.count(0, 86400)
    monkeypatch.setattr(
        "cranpos.solvers.driver.time", SimpleNamespace(monotonic=lambda: next(readings))
    )
    # A session and its solve each count one reading.
    return lambda solves: (2 * solves + 0.5) * 86400


@pytest.fixture
def cli(capfd):
    """Run a command, given as one string or as words."""

    def run(command, *more):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([*command.split(), *map(str, more)])
        return Ran(ended.value.code or 0, *capfd.readouterr())

    return run
