"""Read KiwiSDR's variant of WAV, in which a GPS time stamp comes before each block of samples.

Each block is a "kiwi" RIFF chunk, which holds the stamp, and a "data" chunk. Reading takes three
steps:

1. Index the blocks, and step over any damage.
2. Fit the true times of the samples to the stamps, which `kiwi_stamps` does.
3. Group the blocks into runs that have one sample rate and no loss.

A stamp gives only the time within the GPS week. The week comes from the file's name, if the file
still has the name that kiwirecorder gave it.
"""

import re
import struct
from array import array
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from cranpos.dsp.recording import WEEK_S, Clock, Recording, UnusableRecording, weeks_between
from cranpos.errors import warn
from cranpos.recordings.formats.gps_time import parse_gps_time
from cranpos.recordings.formats.kiwi_stamps import Track, find_tracks, fit_clock
from cranpos.recordings.formats.samples import CHUNK_SAMPLES, SampleRun, SampleType, file_recording

# Every block starts with the name of the "kiwi" chunk and its size, which is 10.
_BLOCK_MARKER = b"kiwi\x0a\0\0\0"
# A block's header holds the marker, the age of the GPS fix in seconds, a spare byte, the second of
# the week, the nanosecond, the name "data", and the size of the samples.
_BLOCK_HEADER = struct.Struct("<8sBxII4sI")
# An age from this value up means that the receiver had no fix, or none for a long time.
_NO_FIX_AGE = 252
# The user is warned of a GPS fix older than this. If a crystal's relative rate drifts by d = 1e-9 a
# second, the error after t = 30 s is d t^2 / 2, or about half a microsecond.
_OLD_FIX_S = 30
# The user is warned if more than this fraction of the samples cannot be timed.
_MAX_UNTIMED_FRACTION = 0.25
# The search for the next marker in a damaged file reads this much at a time.
_SEARCH_BYTES = 65_536

_RECORDER_NAME = re.compile(
    r"(?P<time>\d{8}T\d{6}Z)(?:_(?P<frequency_hz>\d{4,11})(?=[_.]))?", re.IGNORECASE
)


class RecorderName(NamedTuple):
    """This is what a file's name states. A field that the name does not state is None."""

    gps_time_s: Fraction | None = None
    frequency_hz: float | None = None


def parse_recorder_name(path: Path) -> RecorderName:
    """Return the time and the tuning in a name such as 20200813T065220Z_77500_site_iq.wav."""
    match = _RECORDER_NAME.search(path.name)
    if match is None:
        return RecorderName()
    try:
        gps_time_s = parse_gps_time(match["time"]).seconds
    except ValueError:  # The digits are not a date, so some other program named the file.
        return RecorderName()
    frequency_hz = float(match.groupdict(default="0")["frequency_hz"])
    if frequency_hz == 0:
        return RecorderName(gps_time_s=gps_time_s)
    return RecorderName(gps_time_s=gps_time_s, frequency_hz=frequency_hz)


class _BlockIndex(NamedTuple):
    """The index describes a file's blocks. Each array is `(blocks,)`."""

    offsets: np.ndarray  # The offset of each block's first sample, in bytes.
    sample_counts: np.ndarray
    has_stamp: np.ndarray  # False if the receiver had no fix, or the stamp is not a valid time.
    stamps_ns: np.ndarray  # From the start of the GPS week.
    fix_ages_s: np.ndarray
    is_damaged: bool


def _find_marker(stream: IO[bytes], start: int, file_bytes: int) -> int:
    """Return the offset of the next block from `start`, or the file's size if there is none."""
    for offset in range(start, file_bytes, _SEARCH_BYTES):
        stream.seek(offset)
        # The reads overlap, since a marker may lie across the end of one.
        index = stream.read(_SEARCH_BYTES + len(_BLOCK_MARKER)).find(_BLOCK_MARKER)
        if index >= 0:
            return offset + index
    return file_bytes


def _is_valid_stamp(fix_age_s: int, second: int, nanosecond: int, is_first: bool) -> bool:
    if fix_age_s >= _NO_FIX_AGE or second > WEEK_S or nanosecond > 10**9:
        return False
    # In the first block a stamp of 0 is an unset one. Later it can be the start of a week.
    is_unset = is_first and second == 0 and nanosecond == 0
    return not is_unset


def _index_blocks(path: Path, offset: int, sample_bytes: int) -> _BlockIndex:
    """Read the header of every block, from the one at `offset`."""
    file_bytes = path.stat().st_size
    # A long recording has millions of blocks, so these are compact arrays and not lists.
    offsets = array("q")
    sample_counts = array("q")
    has_stamp = array("b")
    stamps_ns = array("q")
    fix_ages_s = array("q")
    is_damaged = False

    with path.open("rb", buffering=0) as stream:
        while offset + _BLOCK_HEADER.size <= file_bytes:
            stream.seek(offset)
            header = stream.read(_BLOCK_HEADER.size)
            marker, fix_age_s, second, nanosecond, name, size = _BLOCK_HEADER.unpack(header)

            if marker == _BLOCK_MARKER and name == b"data" and size <= CHUNK_SAMPLES * sample_bytes:
                offset += _BLOCK_HEADER.size
                sample_count = min(size, file_bytes - offset) // sample_bytes
                if sample_count:
                    is_first = len(offsets) == 0
                    offsets.append(offset)
                    sample_counts.append(sample_count)
                    has_stamp.append(_is_valid_stamp(fix_age_s, second, nanosecond, is_first))
                    stamps_ns.append(second * 10**9 + nanosecond)
                    fix_ages_s.append(fix_age_s)
                offset += size
                continue

            ends_a_block = (
                bool(offsets) and offset == offsets[-1] + sample_counts[-1] * sample_bytes
            )
            if ends_a_block and marker != _BLOCK_MARKER:
                # Bytes may be missing from the block before. The next marker would then lie
                # inside it, so the search starts there, and that block is dropped.
                offset = _find_marker(stream, offsets[-1], file_bytes)
                if offset < file_bytes:
                    for column in (offsets, sample_counts, has_stamp, stamps_ns, fix_ages_s):
                        column.pop()
            else:
                offset = _find_marker(stream, offset + 1, file_bytes)
            # An audio editor may add a "LIST" chunk of tags at the end, which is no damage.
            is_trailing_tags = offset >= file_bytes and marker.startswith(b"LIST")
            if not is_trailing_tags:
                is_damaged = True

    return _BlockIndex(
        offsets=np.frombuffer(offsets, np.int64),
        sample_counts=np.frombuffer(sample_counts, np.int64),
        has_stamp=np.frombuffer(has_stamp, bool),
        stamps_ns=np.frombuffer(stamps_ns, np.int64),
        fix_ages_s=np.frombuffer(fix_ages_s, np.int64),
        is_damaged=is_damaged or offset != file_bytes,
    )


def _number_samples(track: Track, sample_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the blocks that a track can time, and the number of the first sample of each.

    A block without a good stamp is included if no samples were lost between the good stamps before
    and after it. Otherwise the block could lie on either side of the loss, and is left out.
    """
    blocks = np.arange(track.blocks[0], track.blocks[-1] + 1)
    counts = sample_counts[blocks]
    stored_before = np.cumsum(counts) - counts
    lost_at_stamps = track.sample_numbers - stored_before[track.blocks - blocks[0]]
    lost_at_previous_stamp = lost_at_stamps[np.searchsorted(track.blocks, blocks, "right") - 1]
    lost_at_next_stamp = lost_at_stamps[np.searchsorted(track.blocks, blocks, "left")]
    is_timed = lost_at_previous_stamp == lost_at_next_stamp
    sample_numbers = stored_before + lost_at_previous_stamp
    return blocks[is_timed], sample_numbers[is_timed]


def _track_runs(track: Track, index: _BlockIndex, sample_bytes: int) -> Iterator[SampleRun]:
    """Yield the runs of samples that one track of stamps can time."""
    clock = fit_clock(track)
    blocks, sample_numbers = _number_samples(track, index.sample_counts)
    offsets = index.offsets[blocks]
    counts = index.sample_counts[blocks]
    strides = counts * sample_bytes + _BLOCK_HEADER.size
    segments = clock.segments_of(sample_numbers)

    # A block continues a run if it directly follows the block before it, both in the file and in
    # time, and has the same size and the same fitted rate.
    continues_run = (
        (np.diff(offsets) == strides[1:])
        & (np.diff(sample_numbers) == counts[1:])
        & (np.diff(counts) == 0)
        & (np.diff(segments) <= 0)
    )
    breaks = (np.flatnonzero(~continues_run) + 1).tolist()
    for first, stop in pairwise([0, *breaks, len(blocks)]):
        yield SampleRun(
            offset_bytes=int(offsets[first]),
            block_count=stop - first,
            stride_bytes=int(strides[first]),
            time_s=clock.time_s(segments[first], sample_numbers[first]),
            rate_hz=clock.rate_hz(segments[first]),
            block_samples=int(counts[first]),
        )


def _timed_runs(
    label: str, index: _BlockIndex, sample_bytes: int, rate_hz: float
) -> list[SampleRun]:
    """Return the runs of all samples that can be timed, with their times within the GPS week."""
    if len(index.offsets) == 0:
        raise UnusableRecording(f"{label} is empty: it has a header, but no samples.")
    if not index.stamps_ns[index.has_stamp].any():
        raise UnusableRecording(
            f"{label} has no GPS fix, so its samples have no times. "
            "Record again when the receiver has one."
        )
    tracks = find_tracks(index.sample_counts, index.has_stamp, index.stamps_ns, rate_hz)
    if not tracks:
        raise UnusableRecording(
            f"{label} has no usable GPS fix: too few of its time stamps agree with one another "
            f"and with its sample rate of {rate_hz:g} Hz."
        )
    runs: list[SampleRun] = []
    for track in tracks:
        runs.extend(_track_runs(track, index, sample_bytes))
    return runs


def _warn_of_poor_timing(label: str, index: _BlockIndex, runs: list[SampleRun]) -> None:
    timed_samples = sum(run.block_count * run.block_samples for run in runs)
    untimed_fraction = 1 - timed_samples / index.sample_counts.sum()
    if untimed_fraction > _MAX_UNTIMED_FRACTION:
        warn(
            f"{label} has no GPS fix, or wrong time stamps, for {untimed_fraction:.0%} of its "
            "samples. Those are left out."
        )
    fix_age_s = np.median(index.fix_ages_s[index.has_stamp])
    if fix_age_s > _OLD_FIX_S:
        warn(
            f"{label} was stamped about {fix_age_s:.0f} s after its last GPS fix, "
            "so its times may be microseconds out."
        )


def read_kiwi(
    path: Path, first_block_offset: int, sample_type: SampleType, rate_hz: float, is_cut_short: bool
) -> Recording:
    """Open a KiwiSDR file, given what `wav.read_wav` found in its header."""
    label = str(path)
    index = _index_blocks(path, first_block_offset, sample_type.sample_bytes)
    runs = _timed_runs(label, index, sample_type.sample_bytes, rate_hz)

    name = parse_recorder_name(path)
    clock: Clock = "week"
    week_start_s = 0
    if name.gps_time_s is not None:
        clock = "gps"
        start_s = min(run.time_s for run in runs)
        week_start_s = weeks_between(start_s, name.gps_time_s) * WEEK_S
    runs = [
        run._replace(time_s=run.time_s + week_start_s, frequency_hz=name.frequency_hz)
        for run in runs
    ]

    recording = file_recording(
        label=label,
        opener=lambda: path.open("rb"),
        sample_type=sample_type,
        runs=runs,
        rate_hz=rate_hz,
        clock=clock,
        is_cut_short=is_cut_short or index.is_damaged,
    )
    _warn_of_poor_timing(label, index, runs)
    return recording
