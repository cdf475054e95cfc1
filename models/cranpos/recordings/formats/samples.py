"""Read samples from a file or a pipe, in chunks. Every format's reader ends here.

A reader describes its file by a `SampleType`, which says how one sample is stored, and by
`SampleRun`s, which say where the samples lie and when they were taken. `file_recording` and
`pipe_recording` turn those into a `Recording`. They also deal with the faults that any format can
have: a file that is cut short, samples that are not numbers, and a receiver that gave no signal.
"""

import gzip
import lzma
import math
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from fractions import Fraction
from functools import cache
from typing import IO, NamedTuple

import numpy as np

from cranpos.dsp.recording import Chunk, Clock, Recording, Span, UnusableRecording
from cranpos.errors import InputError, as_input_error, warn

# At most this many samples are read at once, so memory does not grow with a file's length.
CHUNK_SAMPLES = 2**18

# A stated sample rate outside these limits is taken for damage.
MIN_RATE_HZ = 1.0
MAX_RATE_HZ = 1e12

# The standard library raises these when an archive is cut short or damaged.
ARCHIVE_ERRORS = (
    EOFError,
    tarfile.TarError,
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    lzma.LZMAError,
)

# A larger sample counts as bad. No receiver's scale is this large, and
# sums of larger squares overflow single precision.
_MAX_AMPLITUDE = 1e12
# This many bad samples in a row become a gap. Fewer become zeros, which keeps chunks long.
_MIN_GAP_SAMPLES = 256
# Two times that differ by less than this are taken to be the same.
_TIME_TOLERANCE_SAMPLES = 0.1
# A pipe's chunks are no longer than this, so that live samples do not wait long to be sent.
_PIPE_CHUNK_S = 0.1
# A pipe is read as one run that is too long ever to end.
_ENDLESS_SAMPLES = 2**62

# An opener opens the stream of bytes anew each time that it is called.
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class SampleRun(NamedTuple):
    """A run holds samples that are consecutive in time, in evenly spaced blocks of the file.

    In most formats a block is one sample. In KiwiSDR's it is many, with a header between blocks.
    """

    offset_bytes: int  # From the start of the file to the first block.
    block_count: int
    stride_bytes: int  # From the start of one block to the start of the next.
    time_s: Fraction  # The time of the first sample.
    rate_hz: float
    frequency_hz: float | None = None
    block_samples: int = 1

    @property
    def end_s(self) -> Fraction:
        """Return the time at which the sample after the last would be taken."""
        return self.skip(self.block_count).time_s

    def skip(self, blocks: int) -> "SampleRun":
        """Return the run without its first `blocks` blocks."""
        return self._replace(
            offset_bytes=self.offset_bytes + blocks * self.stride_bytes,
            block_count=self.block_count - blocks,
            time_s=self.time_s + blocks * self.block_samples / Fraction(self.rate_hz),
        )


class SampleType(NamedTuple):
    """A complex sample is stored as two numbers of this type: I, and then Q."""

    kind: str  # As in NumPy: "i" is a signed integer, "u" an unsigned one, and "f" a float.
    number_bytes: int
    byte_order: str = "<"

    @property
    def sample_bytes(self) -> int:
        """Return the size of one complex sample."""
        return 2 * self.number_bytes

    def decode(self, data: bytes, blocks: int, run: SampleRun) -> np.ndarray:
        """Return the samples of the `blocks` blocks in `data`, which are laid out as in `run`.

        The result is `(samples,)`, complex64. The full scale of an integer type becomes 1.
        """
        numbers = self._stored_numbers(data, blocks, run)
        full_scale = 2.0 ** (8 * numbers.itemsize - 1)
        midpoint = full_scale - 0.5
        if self.kind == "u" and self.number_bytes == 4:
            # Subtract in double precision. Single would lose a weak signal beside the midpoint.
            numbers = numbers - midpoint
        with np.errstate(over="ignore", invalid="ignore"):
            values = numbers.astype(np.float32, order="C")
        if self.kind == "u" and self.number_bytes < 4:
            values -= midpoint
        if self.kind != "f":
            values *= 1 / full_scale
        return values.reshape(-1).view(np.complex64)

    def _stored_numbers(self, data: bytes, blocks: int, run: SampleRun) -> np.ndarray:
        """Return I and Q interleaved, unscaled, `(blocks, 2 * run.block_samples)`."""
        shape = (blocks, 2 * run.block_samples)
        strides = (run.stride_bytes, self.number_bytes)
        if self.number_bytes != 3:
            dtype = f"{self.byte_order}{self.kind}{self.number_bytes}"
            return np.ndarray(shape, dtype, buffer=data, strides=strides)
        # NumPy has no 24-bit type. So each number is read as 32 bits, together with the byte
        # before it, and that low byte is then cleared.
        dtype = f"{self.byte_order}{self.kind}4"
        widened = np.ndarray(shape, dtype, buffer=b"\0" + data, strides=strides)
        return widened & ~0xFF


def require_sample_rate(label: str, rate_hz: float | None) -> float:
    """Return the sample rate, or ask the user for it if there is none."""
    if rate_hz is None:
        raise InputError(f"{label} does not state its sample rate. Give it with --sample-rate-hz.")
    return float(rate_hz)


def merge_spans(spans: Iterable[Span], rate_hz: float) -> tuple[Span, ...]:
    """Join the ascending spans that follow one another with no sample missing."""
    merged: list[Span] = []
    for start, end in spans:
        if merged:
            previous_start, previous_end = merged[-1]
            if (start - previous_end) * rate_hz < _TIME_TOLERANCE_SAMPLES:
                merged[-1] = (previous_start, end)
                continue
        merged.append((start, end))
    return tuple(merged)


def _sort_without_overlap(runs: Iterable[SampleRun]) -> list[SampleRun]:
    """Sort the runs by time. Where two overlap, the later one loses its first blocks."""
    kept: list[SampleRun] = []
    for run in sorted(runs, key=lambda run: run.time_s):
        if kept:
            overlap_samples = float(kept[-1].end_s - run.time_s) * run.rate_hz
            excess_samples = overlap_samples - _TIME_TOLERANCE_SAMPLES
            if excess_samples > 0:
                run = run.skip(math.ceil(excess_samples / run.block_samples))
        if run.block_count > 0:
            kept.append(run)
    return kept


def _read_fully(stream: IO[bytes], size: int) -> bytes:
    """Read `size` bytes, or all that are left. One read of a pipe may give fewer."""
    pieces = []
    while size:
        piece = stream.read(size)
        if not piece:
            break
        pieces.append(piece)
        size -= len(piece)
    return b"".join(pieces)


class _ChunkReader:
    """A reader of one recording's chunks. It gives each warning once, however often it reads."""

    def __init__(self, label: str, sample_type: SampleType, chunk_samples: int) -> None:
        self._label = label
        self._sample_type = sample_type
        self._chunk_samples = chunk_samples
        self._warn_once = cache(warn)  # A repeated message hits the cache, and is not issued.

    def warn_cut_short(self) -> None:
        self._warn_once(f"{self._label} is cut short or damaged. What is left of it is used.")

    def read(self, stream: IO[bytes], run: SampleRun) -> Iterator[Chunk]:
        """Yield chunks from the stream's position, until the run or the stream ends."""
        blocks_per_chunk = max(self._chunk_samples // run.block_samples, 1)
        gap_bytes = run.stride_bytes - run.block_samples * self._sample_type.sample_bytes
        while run.block_count:
            wanted_blocks = min(blocks_per_chunk, run.block_count)
            data = _read_fully(stream, wanted_blocks * run.stride_bytes)
            # The last block is complete even if the gap after it is missing.
            blocks = (len(data) + gap_bytes) // run.stride_bytes
            if blocks:
                chunk = Chunk(
                    samples=self._sample_type.decode(data, blocks, run),
                    time_s=run.time_s,
                    rate_hz=run.rate_hz,
                    frequency_hz=run.frequency_hz,
                )
                if self._sample_type.kind == "f":
                    yield from self._without_bad_samples(chunk)
                else:
                    yield chunk
            if blocks < wanted_blocks:
                ends_inside_block = len(data) > blocks * run.stride_bytes
                if ends_inside_block:
                    self.warn_cut_short()
                return
            run = run.skip(blocks)

    def _without_bad_samples(self, chunk: Chunk) -> Iterator[Chunk]:
        """Zero the samples that are NaN or huge, and split the chunk where many are in a row."""
        numbers = chunk.samples.view(np.float32)
        # Every comparison with NaN is false, so NaN fails these tests too.
        with np.errstate(invalid="ignore"):
            all_good = numbers.min() > -_MAX_AMPLITUDE and numbers.max() < _MAX_AMPLITUDE
        if all_good:
            yield chunk
            return

        self._warn_once(
            f"{self._label} has samples that are not numbers, or are far too large. "
            "They count as lost."
        )
        with np.errstate(invalid="ignore"):
            is_good_number = np.abs(numbers) < _MAX_AMPLITUDE
        is_good = is_good_number[::2] & is_good_number[1::2]
        chunk.samples[~is_good] = 0
        good_indices = np.flatnonzero(is_good)
        if len(good_indices) == 0:
            return
        after_gaps = np.flatnonzero(np.diff(good_indices) > _MIN_GAP_SAMPLES) + 1
        for indices in np.split(good_indices, after_gaps):
            first = int(indices[0])
            yield chunk._replace(
                samples=chunk.samples[first : indices[-1] + 1],
                time_s=chunk.time_s + first / Fraction(chunk.rate_hz),
            )


class _SignalCheck:
    """A check that some two samples differ. A dead receiver gives one constant value."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._first_sample: complex | None = None
        self.has_signal = False

    def observe(self, chunk: Chunk) -> None:
        if self._first_sample is None:
            self._first_sample = chunk.samples[0]
        if not self.has_signal:
            self.has_signal = bool((chunk.samples != self._first_sample).any())

    def require_signal(self) -> None:
        if self._first_sample is None:
            raise UnusableRecording(f"{self._label} is empty: it has no samples.")
        if not self.has_signal:
            constant = "zeros" if self._first_sample == 0 else "the same"
            raise UnusableRecording(
                f"{self._label} holds no signal: its samples are all {constant}."
            )


def file_recording(
    *,
    label: str,
    opener: Opener,
    sample_type: SampleType,
    runs: Iterable[SampleRun],
    rate_hz: float,
    clock: Clock,
    is_cut_short: bool,
) -> Recording:
    """Return the recording that consists of these runs of a file.

    The file is read as far as the first two samples that differ, and `UnusableRecording` is raised
    if none do. `is_cut_short` says that the caller found part of the file missing, which gets a
    warning.
    """
    ordered_runs = _sort_without_overlap(runs)
    reader = _ChunkReader(label, sample_type, CHUNK_SAMPLES)

    def chunks() -> Iterator[Chunk]:
        with as_input_error(f"cannot read {label}", OSError):
            try:
                with opener() as stream:
                    for run in ordered_runs:
                        stream.seek(run.offset_bytes)
                        yield from reader.read(stream, run)
            except ARCHIVE_ERRORS:
                reader.warn_cut_short()

    check = _SignalCheck(label)
    for chunk in chunks():
        check.observe(chunk)
        if check.has_signal:
            break
    check.require_signal()
    if is_cut_short:
        reader.warn_cut_short()

    return Recording(
        label=label,
        rate_hz=rate_hz,
        frequency_hz=ordered_runs[0].frequency_hz,
        clock=clock,
        spans=merge_spans([(run.time_s, run.end_s) for run in ordered_runs], rate_hz),
        chunks=chunks,
    )


def pipe_recording(
    label: str, opener: Opener, sample_type: SampleType, rate_hz: float
) -> Recording:
    """Return the recording of a pipe, which can be read only once.

    If all the samples are the same, reading raises `UnusableRecording` when the pipe ends.
    """
    run = SampleRun(
        offset_bytes=0,
        block_count=_ENDLESS_SAMPLES,
        stride_bytes=sample_type.sample_bytes,
        time_s=Fraction(0),
        rate_hz=rate_hz,
    )
    chunk_samples = min(round(_PIPE_CHUNK_S * rate_hz), CHUNK_SAMPLES)

    def chunks() -> Iterator[Chunk]:
        reader = _ChunkReader(label, sample_type, chunk_samples)
        check = _SignalCheck(label)
        with as_input_error(f"cannot read {label}", OSError), opener() as stream:
            for chunk in reader.read(stream, run):
                check.observe(chunk)
                yield chunk
        check.require_signal()

    return Recording(
        label=label, rate_hz=rate_hz, frequency_hz=None, clock="none", spans=(), chunks=chunks
    )
