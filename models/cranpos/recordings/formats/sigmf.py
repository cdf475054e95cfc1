"""SigMF: a pair of files, or an archive of one. The sigmf package cuts times to microseconds, so it is not used."""

import io
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cranpos.dsp.recording import Recording, Unusable
from cranpos.errors import CranposError, InputError, warn
from cranpos.recordings.formats.samples import (
    DAMAGED_ARCHIVE,
    RATES_HZ,
    Opener,
    Run,
    from_file,
    stated_rate,
)
from cranpos.recordings.formats.sigmf_metadata import _Metadata
from cranpos.recordings.formats.sigmf_times import _times

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")
_MOST_MEMBERS = 10_000


def _recording(
    metadata: _Metadata, opener: Opener, size: int, rate_hz: float | None, cut: bool = False
) -> Recording:
    label, coding, captures = metadata.label, metadata.coding(), metadata.captures()
    rate_hz = stated_rate(label, metadata.number(metadata.top, "sample_rate", *RATES_HZ) or rate_hz)
    times, true_hz = _times(metadata, captures, Fraction(rate_hz))
    size -= metadata.count(metadata.top, "trailing_bytes") or 0
    runs, headers, frequency_hz = [], 0, None
    for capture, following, time_s in zip(captures, [*captures[1:], None], times, strict=True):
        headers += capture.header_bytes
        offset, frequency_hz = (
            headers + capture.start * coding.size,
            capture.frequency_hz or frequency_hz,
        )
        count, rest = divmod(size - offset, coding.size)
        if following is None:
            cut = cut or rest > 0 or count < 0
        elif count > following.start - capture.start:
            count = following.start - capture.start
        if count > 0:
            runs.append(Run(offset, count, coding.size, time_s, true_hz, frequency_hz))
    stamped = any(capture.time_s is not None for capture in captures)
    recording = from_file(label, opener, coding, runs, rate_hz, "gps" if stamped else "none", cut)
    kept = (
        sum(end - start for start, end in recording.spans)
        * rate_hz
        / sum(run.blocks for run in runs)
    )
    if kept < 0.99:  # A clock's drift overlaps them by far less.
        warn(
            f"{label} has captures whose times overlap. {1 - kept:.0%} of its samples are left out."
        )
    return recording


def _with_suffix(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def metadata_file(path: Path) -> Path:
    """The half of a pair that stands for both. Any other file stands for itself."""
    return _with_suffix(path, META) if path.suffix.lower() == DATA else path


def named_dataset(path: Path) -> Path | None:
    """The file that this one names in core:dataset, if it is metadata and does."""
    if path.suffix.lower() == META:
        with suppress(OSError, CranposError), path.open("rb") as stream:
            return path.parent / name if (name := _Metadata(str(path), stream).dataset()) else None
    return None


def _read_pair(path: Path, rate_hz: float | None) -> Recording:
    if not (meta := metadata_file(path)).is_file():
        raise InputError(f"{path} needs its metadata beside it, but there is no {meta.name}.")
    with meta.open("rb") as stream:
        metadata = _Metadata(str(meta), stream)
    data = meta.parent / name if (name := metadata.dataset()) else _with_suffix(meta, DATA)
    if not data.is_file():
        if metadata.top.get("core:metadata_only"):
            raise Unusable(
                f"{meta} is empty: it is metadata alone (core:metadata_only), with no samples."
            )
        raise InputError(f"{meta} needs its samples beside it, but there is no {data.name}.")
    return _recording(metadata, lambda: data.open("rb"), data.stat().st_size, rate_hz)


def _readable(path: Path) -> int:
    """How many bytes a damaged tar file gives, once it is decompressed."""
    size = 0
    with tarfile.open(path) as archive, suppress(*DAMAGED_ARCHIVE):
        stream: Any = archive.fileobj
        stream.seek(0)
        while part := stream.read1():
            size += len(part)
    # A decompressor reads ahead, and would meet the damage before it had given the last bytes.
    return size if isinstance(stream, io.BufferedReader) else size - io.DEFAULT_BUFFER_SIZE


def _members(path: Path, zipped: bool) -> tuple[dict[str, tuple[Any, int]], bool]:
    """Each file's entry and size, by its name, and whether the archive is cut short."""
    if zipped:
        with zipfile.ZipFile(path) as folder:
            return {entry.filename: (entry, entry.file_size) for entry in folder.infolist()}, False
    found: dict[str, tuple[Any, int]] = {}
    with tarfile.open(path) as archive:
        try:
            for entry in islice(archive, _MOST_MEMBERS):
                if entry.isreg() and not entry.issparse():
                    found[entry.name] = entry, entry.size
        except DAMAGED_ARCHIVE:
            end = _readable(path)
            return {
                name: (own, max(min(size, end - own.offset_data), 0))
                for name, (own, size) in found.items()
            }, True
    return found, False


@contextmanager
def _member(path: Path, entry: Any) -> Iterator[IO[bytes]]:
    with (
        zipfile.ZipFile(path)
        if isinstance(entry, zipfile.ZipInfo)
        else tarfile.open(path) as archive
    ):
        stream = (
            archive.open(entry)
            if isinstance(archive, zipfile.ZipFile)
            else archive.extractfile(entry)
        )
        assert stream is not None
        with stream:
            yield stream


def _read_archive(path: Path, rate_hz: float | None) -> Recording:
    with path.open("rb") as stream:
        zipped = stream.read(4) == b"PK\3\4"
    try:
        members, cut = _members(path, zipped)
        names = [
            name
            for name in members
            if name.endswith(META) and not PurePosixPath(name).name.startswith("._")
        ]
        if not names:
            raise Unusable(
                f"{path} {'is cut short before its' if cut else 'holds no'} SigMF metadata."
            )
        if len(names) > 1:
            raise InputError(
                f"{path} holds {len(names)} recordings. Unpack it, and give their files."
            )
        with _member(path, members[names[0]][0]) as stream:
            metadata = _Metadata(str(path), stream)
        meta = PurePosixPath(names[0])
        wanted = (
            meta.parent / (metadata.dataset() or meta.stem + DATA),
            meta.with_name(meta.stem + DATA),
        )
        if not (data := [members[name] for name in members if PurePosixPath(name) in wanted]):
            raise Unusable(f"{path} is empty: it holds metadata, but no {wanted[0].name}.")
        entry, size = data[0]
        if isinstance(entry, tarfile.TarInfo):
            entry.size = size  # So that what there is of a member can be read.
        return _recording(metadata, lambda: _member(path, entry), size, rate_hz, cut)
    except CranposError:
        raise
    except (*DAMAGED_ARCHIVE, OSError, ValueError, OverflowError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise Unusable(f"{path} is damaged, or is not a SigMF archive: {cause}.") from None


def read_sigmf(path: Path, rate_hz: float | None) -> Recording:
    return (_read_pair if path.suffix.lower() in (META, DATA) else _read_archive)(path, rate_hz)
