"""Read SigMF: a pair of a metadata file and a dataset, or an archive that holds one such pair.

The `sigmf` package is not used, because it cuts times to microseconds, in which a signal travels
300 m. `sigmf_metadata` parses the metadata, and `sigmf_times` works out the times of its captures.
This module finds the files, and the samples in them. An archive is read without unpacking it.
"""

import io
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast

from cranpos.dsp.recording import Recording, UnusableRecording
from cranpos.errors import CranposError, InputError, warn
from cranpos.recordings.formats.samples import (
    ARCHIVE_ERRORS,
    Opener,
    SampleRun,
    file_recording,
    require_sample_rate,
)
from cranpos.recordings.formats.sigmf_metadata import Capture, SigmfMetadata
from cranpos.recordings.formats.sigmf_times import CaptureTimes, capture_times

_META_SUFFIX = ".sigmf-meta"
_DATA_SUFFIX = ".sigmf-data"
_ARCHIVE_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")
SIGMF_SUFFIXES = (_META_SUFFIX, _DATA_SUFFIX, *_ARCHIVE_SUFFIXES)

_ZIP_SIGNATURE = b"PK\3\4"
# At most this many members of a tar archive are read. An archive of one recording has two or three.
_MAX_TAR_MEMBERS = 10_000
# The user is warned if overlapping captures leave less than this fraction of the samples. A
# clock's drift makes them overlap by far less.
_MIN_KEPT_FRACTION = 0.99


def read_sigmf(path: Path, rate_hz: float | None) -> Recording:
    """Open either file of a pair, or an archive. `rate_hz` is used if the metadata has none."""
    if path.suffix.lower() in (_META_SUFFIX, _DATA_SUFFIX):
        return _read_pair(path, rate_hz)
    with path.open("rb") as stream:
        is_zip = stream.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE
    try:
        return _read_archive(path, is_zip, rate_hz)
    except CranposError:
        raise
    except (*ARCHIVE_ERRORS, OSError, ValueError, OverflowError, RuntimeError) as error:
        # tarfile and zipfile raise all of these for nonsense in an archive's headers.
        first_line, _, _ = str(error).partition("\n")
        cause = first_line.rstrip(":")
        raise UnusableRecording(
            f"{path} is damaged, or is not a SigMF archive: {cause}."
        ) from error


def metadata_file(path: Path) -> Path:
    """Return the metadata file that belongs to a .sigmf-data file, or any other path unchanged."""
    if path.suffix.lower() == _DATA_SUFFIX:
        return _with_suffix(path, _META_SUFFIX)
    return path


def named_dataset(path: Path) -> Path | None:
    """Return the file that a metadata file names in core:dataset, or None for any other file."""
    if path.suffix.lower() != _META_SUFFIX:
        return None
    try:
        with path.open("rb") as stream:
            name = SigmfMetadata(str(path), stream).dataset_name()
    except (OSError, UnusableRecording):
        return None  # The fault is reported when the recording is opened.
    if name is None:
        return None
    return path.parent / name


def _with_suffix(path: Path, suffix: str) -> Path:
    """Replace the suffix, in upper case if the old one is."""
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _capture_runs(
    captures: list[Capture], times: CaptureTimes, sample_bytes: int, end_offset: int
) -> tuple[list[SampleRun], bool]:
    """Return a run for each capture that has samples, and whether the dataset is cut short.

    `end_offset` is where the samples end in the dataset, in bytes.
    """
    runs = []
    is_cut_short = False
    header_bytes = 0
    frequency_hz = None
    for number, capture in enumerate(captures):
        header_bytes += capture.header_bytes
        # A capture that states no tuning keeps that of the one before.
        if capture.frequency_hz is not None:
            frequency_hz = capture.frequency_hz
        offset = header_bytes + capture.sample_start * sample_bytes
        sample_count, leftover_bytes = divmod(end_offset - offset, sample_bytes)
        if number + 1 < len(captures):
            until_next = captures[number + 1].sample_start - capture.sample_start
            sample_count = min(sample_count, until_next)
        else:
            is_cut_short = leftover_bytes > 0 or sample_count < 0
        if sample_count > 0:
            run = SampleRun(
                offset_bytes=offset,
                block_count=sample_count,
                stride_bytes=sample_bytes,
                time_s=times.starts_s[number],
                rate_hz=times.rate_hz,
                frequency_hz=frequency_hz,
            )
            runs.append(run)
    return runs, is_cut_short


def _read_dataset(
    metadata: SigmfMetadata,
    opener: Opener,
    dataset_bytes: int,
    default_rate_hz: float | None,
    archive_is_cut_short: bool = False,
) -> Recording:
    """Return the recording that the metadata describes, in the dataset that `opener` opens."""
    sample_type = metadata.sample_type()
    captures = metadata.captures()
    rate_hz = metadata.sample_rate_hz()
    if rate_hz is None:
        rate_hz = default_rate_hz
    rate_hz = require_sample_rate(metadata.label, rate_hz)
    times = capture_times(metadata, captures, rate_hz)
    end_offset = dataset_bytes - metadata.trailing_bytes()
    runs, is_cut_short = _capture_runs(captures, times, sample_type.sample_bytes, end_offset)
    is_stamped = any(capture.stamp is not None for capture in captures)
    recording = file_recording(
        label=metadata.label,
        opener=opener,
        sample_type=sample_type,
        runs=runs,
        rate_hz=rate_hz,
        clock="gps" if is_stamped else "none",
        is_cut_short=is_cut_short or archive_is_cut_short,
    )

    kept_s = sum(end - start for start, end in recording.spans)
    stored_samples = sum(run.block_count for run in runs)
    kept_fraction = kept_s * rate_hz / stored_samples
    if kept_fraction < _MIN_KEPT_FRACTION:
        warn(
            f"{metadata.label} has captures whose times overlap. "
            f"{1 - kept_fraction:.0%} of its samples are left out."
        )
    return recording


def _read_pair(path: Path, rate_hz: float | None) -> Recording:
    meta_path = metadata_file(path)
    if not meta_path.is_file():
        raise InputError(f"{path} needs its metadata beside it, but there is no {meta_path.name}.")
    with meta_path.open("rb") as stream:
        metadata = SigmfMetadata(str(meta_path), stream)

    dataset_name = metadata.dataset_name()
    standard_path = _with_suffix(meta_path, _DATA_SUFFIX)
    data_path = standard_path if dataset_name is None else meta_path.parent / dataset_name
    if not data_path.is_file():
        if metadata.is_metadata_only():
            raise UnusableRecording(
                f"{meta_path} is empty: it is metadata alone (core:metadata_only), with no samples."
            )
        raise InputError(
            f"{meta_path} needs its samples beside it, but there is no {data_path.name}."
        )
    return _read_dataset(metadata, lambda: data_path.open("rb"), data_path.stat().st_size, rate_hz)


class _Member(NamedTuple):
    """A member is one file in an archive."""

    entry: zipfile.ZipInfo | tarfile.TarInfo
    readable_bytes: int  # This is less than the entry's size if the archive is cut short.


class _Listing(NamedTuple):
    members: dict[str, _Member]  # By name.
    is_cut_short: bool


def _list_zip(path: Path) -> _Listing:
    members = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            members[entry.filename] = _Member(entry=entry, readable_bytes=entry.file_size)
    return _Listing(members=members, is_cut_short=False)


def _list_tar(path: Path) -> _Listing:
    entries = []
    is_cut_short = False
    with tarfile.open(path) as archive:
        try:
            for entry in islice(archive, _MAX_TAR_MEMBERS):
                if entry.isreg() and not entry.issparse():
                    entries.append(entry)
        except ARCHIVE_ERRORS:
            is_cut_short = True

    archive_bytes = _readable_tar_bytes(path) if is_cut_short else None
    members = {}
    for entry in entries:
        readable_bytes = entry.size
        if archive_bytes is not None:
            readable_bytes = max(min(entry.size, archive_bytes - entry.offset_data), 0)
        members[entry.name] = _Member(entry=entry, readable_bytes=readable_bytes)
    return _Listing(members=members, is_cut_short=is_cut_short)


def _readable_tar_bytes(path: Path) -> int:
    """Return how many bytes a damaged tar file gives, once it is decompressed."""
    total = 0
    with tarfile.open(path) as archive, suppress(*ARCHIVE_ERRORS):
        stream = cast(io.BufferedIOBase, archive.fileobj)
        stream.seek(0)
        for piece in iter(stream.read1, b""):
            total += len(piece)
    is_compressed = not isinstance(stream, io.BufferedReader)
    if is_compressed:
        # A decompressor reads ahead, and would meet the damage before it had given the last bytes.
        total -= io.DEFAULT_BUFFER_SIZE
    return total


@contextmanager
def _open_member(path: Path, member: _Member) -> Iterator[IO[bytes]]:
    if isinstance(member.entry, zipfile.ZipInfo):
        with zipfile.ZipFile(path) as zip_file, zip_file.open(member.entry) as zip_stream:
            yield zip_stream
    else:
        with tarfile.open(path) as tar_file:
            tar_stream = tar_file.extractfile(member.entry)
            assert tar_stream is not None  # Only regular files are listed.
            with tar_stream:
                yield tar_stream


def _find_metadata_name(path: Path, listing: _Listing) -> str:
    # macOS adds a member "._NAME" for the attributes of each file.
    names = [
        name
        for name in listing.members
        if name.endswith(_META_SUFFIX) and not PurePosixPath(name).name.startswith("._")
    ]
    if not names and listing.is_cut_short:
        raise UnusableRecording(f"{path} is cut short before its SigMF metadata.")
    if not names:
        raise UnusableRecording(f"{path} holds no SigMF metadata.")
    if len(names) > 1:
        raise InputError(f"{path} holds {len(names)} recordings. Unpack it, and give their files.")
    return names[0]


def _find_dataset(
    path: Path, listing: _Listing, meta_path: PurePosixPath, dataset_name: str | None
) -> _Member:
    """Return the first member that has the name in core:dataset, or the standard name."""
    standard_path = meta_path.with_name(meta_path.stem + _DATA_SUFFIX)
    named_path = standard_path if dataset_name is None else meta_path.parent / dataset_name
    for name, member in listing.members.items():
        if PurePosixPath(name) in (named_path, standard_path):
            return member
    raise UnusableRecording(f"{path} is empty: it holds metadata, but no {named_path.name}.")


def _read_archive(path: Path, is_zip: bool, rate_hz: float | None) -> Recording:
    listing = _list_zip(path) if is_zip else _list_tar(path)
    meta_name = _find_metadata_name(path, listing)
    with _open_member(path, listing.members[meta_name]) as stream:
        metadata = SigmfMetadata(str(path), stream)
    dataset = _find_dataset(path, listing, PurePosixPath(meta_name), metadata.dataset_name())
    if isinstance(dataset.entry, tarfile.TarInfo):
        # tarfile refuses a read that passes the end of the archive, so it is told the true size.
        dataset.entry.size = dataset.readable_bytes
    return _read_dataset(
        metadata,
        opener=lambda: _open_member(path, dataset),
        dataset_bytes=dataset.readable_bytes,
        default_rate_hz=rate_hz,
        archive_is_cut_short=listing.is_cut_short,
    )
