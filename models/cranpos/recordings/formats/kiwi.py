"""KiwiSDR's WAV, in which a GPS stamp comes before each block of samples."""

import re
import struct
from array import array
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np

from cranpos.dsp.recording import WEEK_S, Clock, Recording, Unusable
from cranpos.errors import warn
from cranpos.recordings.formats.gps_time import gps_seconds
from cranpos.recordings.formats.kiwi_stamps import Track, fitted, tracks
from cranpos.recordings.formats.samples import CHUNK, Coding, Run, from_file

_MARK = b"kiwi\x0a\0\0\0"
# The mark, the fix's age, the second of the week, nanoseconds, "data", its size.
_HEAD = struct.Struct("<8sBxII4sI")
# The age is in seconds. From here up it means that there was no fix, or none for a long time.
_NO_FIX = 252
_OLD_FIX_S = 30  # A crystal that drifts by 1e-9 a second is then half a microsecond out.
_SEARCH = 65_536


def named_by_recorder(path: Path) -> tuple[Fraction | None, float | None]:
    """The GPS time and the tuning in a name such as 20200813T065220Z_77500_site_iq.wav."""
    if found := re.search(r"(\d{8}T\d{6}Z)(?:_(\d{4,11})(?=[_.]))?", path.name, re.I):
        with suppress(ValueError):
            return gps_seconds(found[1])[0], float(found[2] or 0) or None
    return None, None


def _next_mark(stream: IO[bytes], place: int, end: int) -> int:
    for start in range(place, end, _SEARCH):
        stream.seek(start)
        if (found := stream.read(_SEARCH + len(_MARK)).find(_MARK)) >= 0:
            return start + found
    return end


def _index(path: Path, place: int, sample_bytes: int) -> tuple[np.ndarray, bool]:
    """`(4, blocks)`: offset, samples, stamp in ns or -1, and age of the fix. Also whether any part is missing."""
    rows, end, damaged = array("q"), path.stat().st_size, False
    with path.open("rb", buffering=0) as stream:
        while place + _HEAD.size <= end:
            stream.seek(place)
            mark, age, second, nanosecond, name, size = _HEAD.unpack(stream.read(_HEAD.size))
            if mark != _MARK or name != b"data" or size > CHUNK * sample_bytes:
                # Bytes may be missing from the block before, so the search starts there, and that block is dropped.
                suspect = mark != _MARK and rows and rows[-4] + rows[-3] * sample_bytes == place
                place = _next_mark(stream, rows[-4] if suspect else place + 1, end)
                if suspect and place < end:
                    del rows[-4:]
                # An editor may add its tags at the end.
                damaged = damaged or place < end or mark[:4] != b"LIST"
                continue
            place += _HEAD.size
            valid = (
                age < _NO_FIX
                and second <= WEEK_S
                and nanosecond <= 10**9
                and (second or nanosecond or rows)
            )
            if count := min(size, end - place) // sample_bytes:
                rows.extend((place, count, second * 10**9 + nanosecond if valid else -1, age))
            place += size
    return np.frombuffer(rows, np.int64).reshape(-1, 4).T, damaged or place != end


def _runs(
    track: Track, offsets: np.ndarray, counts: np.ndarray, sample_bytes: int
) -> Iterator[Run]:
    knots, times = fitted(track)
    blocks = np.arange(track.blocks[0], track.blocks[-1] + 1)
    offsets, counts = offsets[blocks], counts[blocks]
    in_file = np.cumsum(counts) - counts
    lost = track.samples - in_file[track.blocks - blocks[0]]
    before = lost[np.searchsorted(track.blocks, blocks, "right") - 1]
    after = lost[np.searchsorted(track.blocks, blocks, "left")]
    # A block without a good stamp, next to a loss, could lie on either side of it.
    timed = before == after
    offsets, counts, firsts = offsets[timed], counts[timed], (in_file + before)[timed]
    pieces = np.searchsorted(knots[1:-1], firsts, "right")
    strides = counts * sample_bytes + _HEAD.size
    even = (
        (np.diff(offsets) == strides[1:]) & (np.diff(firsts) == counts[1:]) & (np.diff(counts) == 0)
    )
    for low, high in pairwise(
        [0, *(np.flatnonzero(~even | (np.diff(pieces) > 0)) + 1).tolist(), len(firsts)]
    ):
        piece = pieces[low]
        rate_hz = float(int(knots[piece + 1] - knots[piece]) / (times[piece + 1] - times[piece]))
        time_s = times[piece] + int(firsts[low] - knots[piece]) / Fraction(rate_hz)
        yield Run(
            int(offsets[low]),
            high - low,
            int(strides[low]),
            time_s,
            rate_hz,
            None,
            int(counts[low]),
        )


def read_kiwi(path: Path, place: int, coding: Coding, rate_hz: float, cut: bool) -> Recording:
    """`place` is that of the first stamp."""
    label = str(path)
    (offsets, counts, stamps, ages), damaged = _index(path, place, coding.size)
    if not len(counts):
        raise Unusable(f"{label} is empty: it has a header, but no samples.")
    if (stamps <= 0).all():
        raise Unusable(
            f"{label} has no GPS fix, so its samples have no times. Record again when the receiver has one."
        )
    if not (found := tracks(counts, stamps, rate_hz)):
        raise Unusable(
            f"{label} has no usable GPS fix: too few of its time stamps agree with one another and with its sample "
            f"rate of {rate_hz:g} Hz."
        )
    runs = [run for track in found for run in _runs(track, offsets, counts, coding.size)]
    named_s, frequency_hz = named_by_recorder(path)
    weeks = 0 if named_s is None else round((named_s - min(run.time_s for run in runs)) / WEEK_S)
    runs = [
        run._replace(time_s=run.time_s + weeks * WEEK_S, frequency_hz=frequency_hz) for run in runs
    ]
    clock: Clock = "week" if named_s is None else "gps"
    recording = from_file(
        label, lambda: path.open("rb"), coding, runs, rate_hz, clock, cut or damaged
    )
    if (untimed := 1 - sum(run.blocks * run.block for run in runs) / counts.sum()) > 0.25:
        warn(
            f"{label} has no GPS fix, or wrong time stamps, for {untimed:.0%} of its samples. Those are left out."
        )
    if (age := np.median(ages[stamps >= 0])) > _OLD_FIX_S:
        warn(
            f"{label} was stamped about {age:.0f} s after its last GPS fix, so its times may be microseconds out."
        )
    return recording
