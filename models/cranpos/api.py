"""The public `locate`, which also writes a fix's map, GeoJSON and page; and the checks on where those go."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import cranpos
from cranpos.errors import InputError
from cranpos.output import PathLike, require_writable
from cranpos.recordings.fix import Fix
from cranpos.recordings.locate import find_fix
from cranpos.recordings.recording_set import Files
from cranpos.recordings.references import References
from cranpos.recordings.sources import SourceLike
from cranpos.scenario.readers.documents import read_document


def _files_named_in(table: Any) -> Iterator[str]:
    for key, value in (
        table.items()
        if isinstance(table, dict)
        else enumerate(table if isinstance(table, list) else ())
    ):
        yield from [value] if key == "file" and isinstance(value, str) else _files_named_in(value)


def _inputs(given: Sequence[Any]) -> Iterator[Path]:
    """Those of `given` that are paths, and the files that a scenario among them names."""
    for path in (Path(own) for own in given if isinstance(own, str | os.PathLike)):
        yield path
        if path.suffix.lower() in (".toml", ".json"):
            with suppress(InputError):  # Its own reader will say so.
                yield from (path.parent / name for name in _files_named_in(read_document(path)))


def check_outputs(
    outputs: Mapping[str, tuple[PathLike | None, Sequence[str]]], *inputs: Any
) -> None:
    """Each flag has its path, and the endings that it allows. A recording has none of those, and so is safe."""
    for flag, (path, endings) in outputs.items():
        if path is None:
            continue
        require_writable(path)
        if Path(path).exists() and any(
            own.exists() and own.samefile(path) for own in _inputs(inputs)
        ):
            raise InputError(
                f"{path} is an input, and would be overwritten. Choose another with {flag}."
            )
        if Path(path).suffix.lower() not in endings:
            raise InputError(
                f"cannot write {path}: the name for {flag} must end in {' or '.join(endings)}"
            )


def locate(
    source: SourceLike,
    files: Files,
    *,
    reference: References = (),
    region: PathLike | None = None,
    sample_rate_hz: float | None = None,
    plot: PathLike | None = None,
    out: PathLike | None = None,
    report: PathLike | None = None,
) -> Fix:
    """Find a transmitter from the sites' recordings, raw or encoded.

    `source` is a design, a scenario or a site list. `files` are paths, folders or `NAME=FILE`, or a dict by site name.
    `reference` maps the recordings of transmitters to their known places, which calibrate the sites' clocks.
    `plot` gets the map, `out` the same as GeoJSON, and `report` a page to send.
    """
    outputs = {"--out": (out, (".geojson", ".json")), "--plot": (plot, (".png", ".pdf", ".svg"))}
    check_outputs({**outputs, "--report": (report, (".html", ".htm"))}, source, region)
    fix = find_fix(source, files, reference, region, sample_rate_hz)
    if out is not None:
        from cranpos.presentation.exports.fix import write_fix

        write_fix(fix, out)
    if plot is not None:
        cranpos.plot(fix, plot)
    if report is not None:
        cranpos.report(fix, report)
    return fix
