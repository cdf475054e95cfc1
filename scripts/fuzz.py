"""Fuzz a reader: python scripts/fuzz.py READER [CORPUS] [libFuzzer's flags]. It needs `pip install atheris`.

The readers are sites, region, spectrum, scenario, design and channels. Any input must give a result or a CranposError.
For example: python scripts/fuzz.py sites corpus -max_total_time=180 -rss_limit_mb=1500 -timeout=10
"""

import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import atheris

with atheris.instrument_imports(include=["cranpos"]):
    import cranpos
    from cranpos.channels.replay import read_channels
    from cranpos.design.load import load_design
    from cranpos.scenario.load import load_scenario

PLAIN = {"region": None, "cover": None, "grid.bins": 4, "signal.center_frequency_hz": 1e8}


@cache
def _problem() -> Any:
    return cranpos.solve("paper", "white").problem


READERS: dict[str, Callable[[Path], object]] = {
    "sites": lambda path: load_scenario("paper", PLAIN | {"sites.file": path}),
    "region": lambda path: load_scenario("paper", PLAIN | {"region.file": path}),
    "spectrum": lambda path: load_scenario("paper", PLAIN | {"noise.file": path, "noise.calibration_db": 0}),
    "scenario": load_scenario,
    "design": load_design,
    "channels": lambda path: read_channels(path, _problem()),
}

if __name__ == "__main__":
    reader = READERS[sys.argv.pop(1)]
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:

        def read(data: bytes) -> None:
            Path(folder, "input").write_bytes(data)
            with suppress(cranpos.CranposError):
                reader(Path(folder, "input"))

        atheris.Setup(sys.argv, read)
        atheris.Fuzz()
