"""The public `locate`, and the checks on the files that it and `survey` write.

The locating itself is in `cranpos/recordings/locate.py`, which also lists every rule that leaves a
site out. `locate` here wraps it to write the fix as a map, as GeoJSON and as a page. It lives above
both packages because `recordings` may not import `presentation`.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import cranpos
from cranpos.errors import InputError
from cranpos.output import PathLike, require_writable
from cranpos.recordings.fix import Fix
from cranpos.recordings.locate import find_fix
from cranpos.recordings.references import References
from cranpos.recordings.site_assignment import RecordingFiles
from cranpos.recordings.site_setup import SiteSetupLike
from cranpos.scenario.readers.documents import read_document


def locate(
    source: SiteSetupLike,
    files: RecordingFiles,
    *,
    reference: References = (),
    region: PathLike | None = None,
    sample_rate_hz: float | None = None,
    plot: PathLike | None = None,
    out: PathLike | None = None,
    report: PathLike | None = None,
) -> Fix:
    """Find a transmitter from the sites' recordings, raw or encoded.

    A site that cannot take part, or whose time disagrees with the others', is left out with a
    warning. The module `cranpos.recordings.locate` does the work, and lists those rules. This
    function adds the files that `plot`, `out` and `report` ask for.

    Parameters
    ----------
    source
        A design, a scenario or a site list. Encoded files need the design that they were made for.
    files
        The recordings: paths, folders or `NAME=FILE`, or a dict of paths by site name.
    reference
        Recordings of other transmitters, mapped to their known places. They calibrate the clocks.
    region
        A file with the outline of where the transmitter can be.
    sample_rate_hz
        The sample rate of files that do not state their own.
    plot, out, report
        Files to write: a map as a picture, the same as GeoJSON, and an HTML page to send.

    Returns
    -------
    Fix
        The position, its 95% ellipse, any other places that fit, and each site's figures.
    """
    outputs = {
        "--out": (out, (".geojson", ".json")),
        "--plot": (plot, (".png", ".pdf", ".svg")),
        "--report": (report, (".html", ".htm")),
    }
    check_outputs(outputs, source, region)
    fix = find_fix(source, files, reference, region, sample_rate_hz)
    if out is not None:
        from cranpos.presentation.exports.fix import write_fix

        write_fix(fix, out)
    if plot is not None:
        cranpos.plot(fix, plot)
    if report is not None:
        cranpos.report(fix, report)
    return fix


def check_outputs(
    outputs: Mapping[str, tuple[PathLike | None, Sequence[str]]], *inputs: object
) -> None:
    """Raise InputError if an output cannot be written, is an input, or has the wrong suffix.

    `outputs` maps each flag to a pair: its path or None, and the suffixes that it allows. No output
    may be one of the paths among `inputs`, or a file that a scenario among them names. Recordings
    need not be listed in `inputs`, since no recording has the suffix of an output.
    """
    for flag, (path, suffixes) in outputs.items():
        if path is None:
            continue
        require_writable(path)
        if _is_an_input(Path(path), inputs):
            raise InputError(
                f"{path} is an input, and would be overwritten. Choose another with {flag}."
            )
        if Path(path).suffix.lower() not in suffixes:
            raise InputError(
                f"cannot write {path}: the name for {flag} must end in {' or '.join(suffixes)}"
            )


def _is_an_input(output: Path, inputs: Sequence[object]) -> bool:
    if not output.exists():
        return False
    return any(path.exists() and path.samefile(output) for path in _input_paths(inputs))


def _input_paths(inputs: Sequence[object]) -> Iterator[Path]:
    """Yield those of `inputs` that are paths, and the files that a scenario among them names."""
    for given in inputs:
        if not isinstance(given, str | os.PathLike):
            continue
        path = Path(given)
        yield path
        if path.suffix.lower() not in (".toml", ".json"):
            continue
        try:
            document = read_document(path)
        except InputError:
            continue  # The error is reported later, when the file is loaded as an input.
        for name in _files_named_in(document):
            yield path.parent / name


def _files_named_in(node: object) -> Iterator[str]:
    """Yield the value of every key `file` in a document, at any depth."""
    if isinstance(node, list):
        for item in node:
            yield from _files_named_in(item)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key == "file" and isinstance(value, str):
                yield value
            else:
                yield from _files_named_in(value)
