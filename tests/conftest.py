import json
import os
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


@pytest.fixture
def cli(capfd):
    """Run a command, given as one string or as words."""

    def run(command, *more):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([*command.split(), *map(str, more)])
        return Ran(ended.value.code or 0, *capfd.readouterr())

    return run
