"""Fuzz a reader: python scripts/fuzz.py READER [CORPUS] [libFuzzer's flags]. It needs `pip install atheris`.

The readers are the keys of READERS below. Any input must give a result or a CranposError.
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
import numpy as np

with atheris.instrument_imports(include=["cranpos"]):
    import cranpos
    from cranpos.design.load import load_design
    from cranpos.experiments.channels.replay import read_channels
    from cranpos.recordings.encoded_files import open_encoded, stated_site
    from cranpos.recordings.encoder_settings import Encoding
    from cranpos.recordings.formats.opening import open_recording
    from cranpos.scenario.load import load_scenario

PLAIN = {"region": None, "cover": None, "grid.bins": 4, "signal.center_frequency_hz": 1e8}


@cache
def _problem() -> Any:
    return cranpos.solve("paper", "white").problem


@cache
def _sample() -> tuple[Any, Any]:
    """The design of tests/fixes/format_1.cranpos, which is a seed for "encoded", and the codec of its site."""
    design = load_design(Path(__file__).parents[1] / "tests/fixes/format_1.design.json")
    return design, Encoding(design).of_site(1).codec


def _encoded(path: Path) -> None:
    stated_site(path)
    numbers = [frame.number for frame in open_encoded(path, _sample()[0]).frames()]
    assert numbers == sorted(set(numbers))


def _frame(path: Path) -> None:
    """Any code under a right checksum, which no mutation would find."""
    codec = _sample()[1]
    assert abs(
        codec.decode_frame(codec.sealed(b"\0" + path.read_bytes()[: codec.room + 1]))
    ).max() < float("inf")


def _recording(path: Path, form: str) -> None:
    for chunk in open_recording(path, 1e5, form).chunks():
        assert len(chunk.samples) and np.isfinite(chunk.samples).all()


def _sigmf_pair(path: Path) -> None:
    path.with_suffix(".sigmf-data").write_bytes(bytes(range(256)) * 16)
    _recording(path.replace(path.with_suffix(".sigmf-meta")), "sigmf")


READERS: dict[str, Callable[[Path], object]] = {
    "sites": lambda path: load_scenario("paper", PLAIN | {"sites.file": path}),
    "region": lambda path: load_scenario("paper", PLAIN | {"region.file": path}),
    "spectrum": lambda path: load_scenario(
        "paper", PLAIN | {"noise.file": path, "noise.calibration_db": 0}
    ),
    "scenario": load_scenario,
    "design": load_design,
    "wav": lambda path: _recording(path, "wav"),
    "cf32": lambda path: _recording(path, "cf32"),
    "sigmf": _sigmf_pair,
    "archive": lambda path: _recording(path, "sigmf"),
    "channels": lambda path: read_channels(path, _problem()),
    "encoded": _encoded,
    "frame": _frame,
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
