"""A recording from a file of any form, or from several files of one site."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

from cranpos.dsp.recording import WEEK_S, Chunk, Recording, Unusable
from cranpos.errors import InputError, as_input_error, require_choice, require_positive
from cranpos.recordings.formats.headerless import CODINGS, read_headerless, read_standard_input
from cranpos.recordings.formats.samples import RATES_HZ, merged
from cranpos.recordings.formats.sigmf import ARCHIVES, DATA, META, read_sigmf
from cranpos.recordings.formats.wav import read_wav

FORMS: dict[str, Callable[[Path, float | None], Recording]] = {
    "sigmf": read_sigmf,
    "wav": read_wav,
    **{form: partial(read_headerless, coding=coding) for form, coding in CODINGS.items()},
}
# The form that each ending of a file's name stands for.
SUFFIXES = (
    dict.fromkeys((META, DATA, *ARCHIVES), "sigmf")
    | {f".{form}": form for form in FORMS}
    | {".rf64": "wav"}
)
# Stamps are often cut to microseconds, so files that follow one another can overlap by this.
_ROUNDING_S = 1e-6


def suffix_of(path: Path) -> str | None:
    """Its entry in SUFFIXES, which may have two parts."""
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


def open_recording(
    path: Path | str, sample_rate_hz: float | None = None, form: str | None = None
) -> Recording:
    """The path "-" is standard input. `form` overrules the suffix. `sample_rate_hz` is for files that state none."""
    if sample_rate_hz is not None:
        require_positive("the sample rate", sample_rate_hz)
        if not RATES_HZ[0] <= sample_rate_hz <= RATES_HZ[1]:
            raise InputError(
                f"the sample rate is {sample_rate_hz:g} Hz, but must be from 1 to {RATES_HZ[1]:g}"
            )
    if form is not None:
        require_choice("form of recording", form := form.lower().lstrip("."), FORMS)
    if str(path) == "-":
        if form and form not in CODINGS:
            raise InputError(
                f"a pipe cannot carry {form}. Its samples must be headerless: {', '.join(CODINGS)}."
            )
        return read_standard_input(sample_rate_hz, CODINGS[form or "cu8"])
    path = Path(path)
    with as_input_error(f"cannot read {path}", OSError):
        size = path.stat().st_size
        if path.is_dir():
            raise InputError(f"{path} is a folder, where one recording is needed.")
        if not (form := form or SUFFIXES.get(suffix_of(path) or "")):
            raise InputError(
                f"the suffix of {path} does not tell its form. Use one of {', '.join(SUFFIXES)}."
            )
        if not path.is_file() and form not in CODINGS:
            raise InputError(
                f"{path} is a pipe, so its samples must be headerless: {', '.join(CODINGS)}."
            )
        if path.is_file() and not size:
            raise Unusable(f"{path} is empty.")
        return FORMS[form](path, sample_rate_hz)


def _moved(recording: Recording, seconds: int) -> Recording:
    def chunks() -> Iterator[Chunk]:
        return (chunk._replace(time_s=chunk.time_s + seconds) for chunk in recording.chunks())

    spans = tuple((start + seconds, end + seconds) for start, end in recording.spans)
    return recording._replace(spans=spans, chunks=chunks)


def joined(recordings: Sequence[Recording]) -> Recording:
    """One site's files as one, in order of time. A file that does not know its week takes the nearest."""
    if len(recordings) == 1:
        return recordings[0]
    for recording in recordings:
        if recording.clock == "none":
            other = next(other for other in recordings if other is not recording)
            raise InputError(
                f"{recording.label} has no time stamps, so it cannot be joined to {other.label}, which is of the same "
                "site. Give one file for that site."
            )
    anchor = min(recordings, key=lambda recording: recording.clock != "gps")
    parts = [
        _moved(
            part,
            WEEK_S
            * round((anchor.spans[0][0] - part.spans[0][0]) / WEEK_S)
            * (part.clock == "week"),
        )
        for part in recordings
    ]
    parts.sort(key=lambda part: part.spans[0])
    for earlier, later in pairwise(parts):
        # Less is the rounding of a measured rate.
        if abs(later.rate_hz / earlier.rate_hz - 1) > 1e-3:
            raise InputError(
                f"{earlier.label} and {later.label} are of one site, but their sample rates differ: "
                f"{earlier.rate_hz:g} and {later.rate_hz:g} Hz. Give files of one rate."
            )
        if earlier.spans[-1][1] - later.spans[0][0] > _ROUNDING_S + 1 / later.rate_hz:
            raise InputError(
                f"{earlier.label} and {later.label} are of one site, and overlap in time. Give one."
            )

    def chunks() -> Iterator[Chunk]:
        for part in parts:
            yield from part.chunks()

    first = parts[0]
    spans = merged((span for part in parts for span in part.spans), first.rate_hz)
    label = f"{first.label} and {len(parts) - 1} more"
    return Recording(label, first.rate_hz, first.frequency_hz, anchor.clock, spans, chunks)
