"""SigMF: a pair of files, or an archive of one. The sigmf package cuts times to microseconds, so it is not used."""

import io
import json
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from cranpos import limits
from cranpos.dsp.recording import Recording, Unusable
from cranpos.errors import CranposError, InputError, warn
from cranpos.recordings.formats.gps_time import gps_seconds
from cranpos.recordings.formats.samples import (
    DAMAGED_ARCHIVE,
    RATES_HZ,
    Coding,
    Opener,
    Run,
    from_file,
    stated_rate,
)

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")
_DATATYPE = re.compile(r"([cr])(f(?:16|32|64)|[iu](?:8|16|32))(?:_([lb])e)?")
_MOST_MEMBERS = 10_000
_COARSE_S = Fraction(1, 1000)
_CRYSTAL = 1e-4  # The largest error of a receiver's sample rate.
# Of a drift, how far stamps may stray from its line. A single loss strays by a third or more.
_STEADY = 0.05


class _Capture(NamedTuple):
    start: int  # in the dataset
    header_bytes: int
    global_index: int | None
    frequency_hz: float | None
    time_s: Fraction | None
    digit_s: Fraction  # the worth of its time's last digit


class _Metadata:
    def __init__(self, label: str, stream: IO[bytes]) -> None:
        self.label = label
        if not (text := stream.read(limits.FILE_BYTES + 1)).strip():
            raise Unusable(f"{label} is empty: it has no metadata.")
        if len(text) > limits.FILE_BYTES:
            raise self.damaged(f"it is over {limits.FILE_BYTES:,} bytes")
        try:
            try:
                whole = json.loads(text)
            except UnicodeDecodeError:  # Only descriptions can be other than ASCII.
                whole = json.loads(text.decode("latin-1"))
        except (ValueError, RecursionError) as error:
            raise self.damaged(f"it is not JSON ({error})") from None
        if not isinstance(whole, dict) or not isinstance(whole.get("global"), dict):
            raise self.damaged("it has no 'global' object")
        self.whole, self.top = whole, whole["global"]

    def damaged(self, cause: str) -> Unusable:
        return Unusable(f"{self.label} has damaged SigMF metadata: {cause}.")

    def number(self, table: dict, key: str, least: float, most: float) -> Any:
        if (value := table.get(f"core:{key}")) is None:
            return None
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float)
            or not least <= value <= most
        ):
            raise self.damaged(
                f"core:{key} is {value!r:.60}, but must be a number from {least:g} to {most:g}"
            )
        return value

    def count(self, table: dict, key: str) -> int | None:
        if (value := self.number(table, key, 0, 2**64)) is not None and value != int(value):
            raise self.damaged(f"core:{key} is {value!r}, but must be a whole number")
        return None if value is None else int(value)

    def dataset(self) -> str | None:
        name = self.top.get("core:dataset")
        if name is not None and not (
            isinstance(name, str) and re.fullmatch(r"[^/\\\0\ud800-\udfff]{1,255}", name)
        ):
            raise self.damaged(
                f"core:dataset is {name!r:.60}, but must be the name of a file in the same folder"
            )
        return name

    def coding(self) -> Coding:
        datatype = self.top.get("core:datatype")
        if not isinstance(datatype, str) or not (
            found := _DATATYPE.fullmatch(datatype.strip().lower())
        ):
            raise self.damaged(
                f"core:datatype is {datatype!r:.60}, but must be a type such as 'ci16_le'"
            )
        if found[1] == "r":
            raise Unusable(
                f"{self.label} holds real samples ({datatype}). Only complex ones, I and Q, can be used."
            )
        if (channels := self.count(self.top, "num_channels")) not in (None, 1):
            raise Unusable(
                f"{self.label} has {channels} channels (core:num_channels). Give each its own recording."
            )
        return Coding(found[2][0], int(found[2][1:]) // 8, ">" if found[3] == "b" else "<")

    def captures(self) -> list[_Capture]:
        tables = self.whole.get("captures") or [{}]
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise self.damaged("'captures' is not a list of objects")
        captures = sorted(map(self._capture, tables), key=lambda capture: capture.start)
        offset = self.count(self.top, "offset") or 0
        # Writers differ on whether a capture's start counts core:offset in.
        if captures[0].start < offset:
            return captures
        return [capture._replace(start=capture.start - offset) for capture in captures]

    def _capture(self, table: dict) -> _Capture:
        stamp = table.get("core:datetime")
        try:
            time_s, digit_s = (
                (None, Fraction(1)) if stamp in (None, "") else gps_seconds(str(stamp))
            )
        except (ValueError, OverflowError) as error:
            raise self.damaged(f"core:datetime is {stamp!r:.60}: {error}") from None
        start, header, index = (
            self.count(table, key) for key in ("sample_start", "header_bytes", "global_index")
        )
        frequency_hz = float(self.number(table, "frequency", -1e13, 1e13) or 0) or None
        return _Capture(start or 0, header or 0, index, frequency_hz, time_s, digit_s)


def _counted(metadata: _Metadata, captures: list[_Capture]) -> list[int]:
    """The samples from the first capture to each, with those that are known to be lost."""
    counted, first = [0], captures[0]
    shift = 0 if first.global_index is None else first.global_index - first.start
    for last, capture in pairwise(captures):
        lost = 0 if capture.global_index is None else capture.global_index - capture.start - shift
        if lost < 0 and capture.time_s is None:
            raise metadata.damaged(
                f"core:global_index goes back at sample {capture.start}, which has no time"
            )
        shift += lost
        counted.append(counted[-1] + capture.start - last.start + max(lost, 0))
    return counted


def _true_rate(
    stamps: dict[int, Fraction], rate: Fraction, digit_s: Fraction, indexed: bool
) -> Fraction:
    """The stated rate, unless the stamps, by sample, drift steadily from it as a crystal would make them."""
    # Without an index, a single step could as well be a few lost samples.
    if len(stamps) < 3 - indexed:
        return rate
    first, start_s = next(iter(stamps.items()))
    elapsed = np.array([float((sample - first) / rate) for sample in stamps])
    excess = np.array(
        [float(time_s - start_s - (sample - first) / rate) for sample, time_s in stamps.items()]
    )
    if not 2 * digit_s < np.ptp(excess) < _CRYSTAL * np.ptp(elapsed):
        return rate
    line = np.polyfit(elapsed, excess, 1)
    steady = np.abs(excess - np.polyval(line, elapsed)).max() < max(
        digit_s, _STEADY * np.ptp(excess)
    )
    return Fraction(float(rate) / (1 + line[0])) if steady else rate


def _times(
    metadata: _Metadata, captures: list[_Capture], rate: Fraction
) -> tuple[list[Fraction], float]:
    """When each capture starts, and the true rate. Counting is exact, so a stamp must tell more to count."""
    counted = _counted(metadata, captures)
    stamps, previous = {}, None
    for capture, sample in zip(captures, counted, strict=True):
        # Some writers repeat the first.
        if capture.time_s is not None and capture.time_s != previous:
            stamps[sample] = previous = capture.time_s
    if not stamps:
        return [sample / rate for sample in counted], float(rate)
    digit_s = min(capture.digit_s for capture in captures)  # Some writers drop trailing zeros.
    rate = _true_rate(
        stamps, rate, digit_s, all(capture.global_index is not None for capture in captures)
    )
    origins = {sample: time_s - sample / rate for sample, time_s in stamps.items()}
    # Whole seconds are usually exact, as for bursts timed by a pulse. They were rounded if they make captures overlap.
    rounded = digit_s <= _COARSE_S or any(
        later < earlier for earlier, later in pairwise(origins.values())
    )
    origin, times = next(iter(origins.values())), []
    for sample in counted:
        jump = origins.get(sample, origin) - origin
        if not rounded or abs(jump) >= digit_s:
            whole = round(jump * rate) / rate
            origin += whole if 2 * digit_s * rate < 1 and abs(jump - whole) < digit_s else jump
        times.append(origin + sample / rate)
    return times, float(rate)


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
