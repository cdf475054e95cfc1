"""Open a recording in any format, and join several files of one site into one recording.

To add a format, write a function that takes a path and the user's sample rate and returns a
`Recording`, and enter it in `_READERS`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

from cranpos.dsp.recording import (
    WEEK_S,
    Chunk,
    Recording,
    UnusableRecording,
    shift_in_time,
    weeks_between,
)
from cranpos.errors import InputError, as_input_error, require_choice, require_positive
from cranpos.recordings.formats.headerless import (
    HEADERLESS_TYPES,
    read_headerless,
    read_standard_input,
)
from cranpos.recordings.formats.samples import MAX_RATE_HZ, MIN_RATE_HZ, merge_spans
from cranpos.recordings.formats.sigmf import SIGMF_SUFFIXES, read_sigmf
from cranpos.recordings.formats.wav import read_wav

# The keys are the values that the public argument `form` can take.
_READERS: dict[str, Callable[[Path, float | None], Recording]] = {
    "sigmf": read_sigmf,
    "wav": read_wav,
    **{
        form: partial(read_headerless, sample_type=sample_type)
        for form, sample_type in HEADERLESS_TYPES.items()
    },
}
FORM_BY_SUFFIX = {
    **dict.fromkeys(SIGMF_SUFFIXES, "sigmf"),
    **{f".{form}": form for form in _READERS},
    ".rf64": "wav",
}
# This is what rtl_sdr writes.
_DEFAULT_PIPE_FORM = "cu8"

# Time stamps are often cut to microseconds, so files that follow one another can overlap by this.
_STAMP_ROUNDING_S = 1e-6
# Two sample rates that differ by less than this fraction are one measured rate, rounded two ways.
_RATE_TOLERANCE = 1e-3


def recording_suffix(path: Path) -> str | None:
    """Return the suffix that marks the file as a recording, such as ".sigmf.gz", or None."""
    for suffix in FORM_BY_SUFFIX:
        if path.name.lower().endswith(suffix):
            return suffix
    return None


def open_recording(
    path: Path | str, sample_rate_hz: float | None = None, form: str | None = None
) -> Recording:
    """Open one file or pipe as a recording.

    Parameters
    ----------
    path
        The file, or "-" for standard input.
    sample_rate_hz
        The sample rate. It is used only if the file states none.
    form
        The format, such as "sigmf" or "cu8". By default the file's suffix tells it.

    Raises
    ------
    UnusableRecording
        If the file's contents are at fault, so that other sites' files may still serve.
    InputError
        If the arguments are at fault.
    """
    if sample_rate_hz is not None:
        _require_plausible_rate(sample_rate_hz)
    if form is not None:
        form = form.lower().lstrip(".")
        require_choice("form of recording", form, _READERS)
    if str(path) == "-":
        return _open_standard_input(sample_rate_hz, form)
    path = Path(path)
    with as_input_error(f"cannot read {path}", OSError):
        return _open_file(path, sample_rate_hz, form)


def _require_plausible_rate(rate_hz: float) -> None:
    require_positive("the sample rate", rate_hz)
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"the sample rate is {rate_hz:g} Hz, "
            f"but must be from {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g}"
        )


def _open_standard_input(rate_hz: float | None, form: str | None) -> Recording:
    if form is None:
        form = _DEFAULT_PIPE_FORM
    if form not in HEADERLESS_TYPES:
        raise InputError(
            f"a pipe cannot carry {form}. "
            f"Its samples must be headerless: {', '.join(HEADERLESS_TYPES)}."
        )
    return read_standard_input(rate_hz, HEADERLESS_TYPES[form])


def _open_file(path: Path, rate_hz: float | None, form: str | None) -> Recording:
    size_bytes = path.stat().st_size
    if path.is_dir():
        raise InputError(f"{path} is a folder, where one recording is needed.")
    if form is None:
        suffix = recording_suffix(path)
        if suffix is None:
            raise InputError(
                f"the suffix of {path} does not tell its form. "
                f"Use one of {', '.join(FORM_BY_SUFFIX)}."
            )
        form = FORM_BY_SUFFIX[suffix]
    is_pipe = not path.is_file()
    if is_pipe and form not in HEADERLESS_TYPES:
        raise InputError(
            f"{path} is a pipe, so its samples must be headerless: {', '.join(HEADERLESS_TYPES)}."
        )
    if not is_pipe and size_bytes == 0:
        raise UnusableRecording(f"{path} is empty.")
    return _READERS[form](path, rate_hz)


def join_recordings(recordings: Sequence[Recording]) -> Recording:
    """Join the files of one site into one recording, in order of time.

    A file that does not know its GPS week takes the week that puts it nearest to the first file
    that knows its week. If no file does, the first file serves. InputError is raised if the files
    lack time stamps, differ in sample rate, or overlap in time.
    """
    if len(recordings) == 1:
        return recordings[0]
    _require_time_stamps(recordings)

    # The clock "gps" counts from the start of GPS time, and "week" from that of an unknown week.
    dated = [recording for recording in recordings if recording.clock == "gps"]
    anchor = dated[0] if dated else recordings[0]
    pieces = [_shift_to_week_of(anchor, recording) for recording in recordings]
    pieces.sort(key=lambda piece: piece.spans[0])
    for previous, following in pairwise(pieces):
        _require_continuation(previous, following)

    def chunks() -> Iterator[Chunk]:
        for piece in pieces:
            yield from piece.chunks()

    first = pieces[0]
    spans = [span for piece in pieces for span in piece.spans]
    return Recording(
        label=f"{first.label} and {len(pieces) - 1} more",
        rate_hz=first.rate_hz,
        frequency_hz=first.frequency_hz,
        clock=anchor.clock,
        spans=merge_spans(spans, first.rate_hz),
        chunks=chunks,
    )


def _require_time_stamps(recordings: Sequence[Recording]) -> None:
    for recording in recordings:
        if recording.clock == "none":
            others = [other for other in recordings if other is not recording]
            raise InputError(
                f"{recording.label} has no time stamps, so it cannot be joined to "
                f"{others[0].label}, which is of the same site. Give one file for that site."
            )


def _shift_to_week_of(anchor: Recording, recording: Recording) -> Recording:
    if recording.clock != "week":
        return recording
    anchor_start_s, _ = anchor.spans[0]
    start_s, _ = recording.spans[0]
    return shift_in_time(recording, weeks_between(start_s, anchor_start_s) * WEEK_S)


def _require_continuation(previous: Recording, following: Recording) -> None:
    labels = f"{previous.label} and {following.label}"
    if abs(following.rate_hz / previous.rate_hz - 1) > _RATE_TOLERANCE:
        raise InputError(
            f"{labels} are of one site, but their sample rates differ: "
            f"{previous.rate_hz:g} and {following.rate_hz:g} Hz. Give files of one rate."
        )
    _, previous_end_s = previous.spans[-1]
    following_start_s, _ = following.spans[0]
    if previous_end_s - following_start_s > _STAMP_ROUNDING_S + 1 / following.rate_hz:
        raise InputError(f"{labels} are of one site, and overlap in time. Give one.")
