"""From bytes to chunks. The reader of each form says where its samples lie, and this reads them."""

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

from cranpos.dsp.recording import Chunk, Clock, Recording, Span, Unusable
from cranpos.errors import InputError, as_input_error, warn

CHUNK = 2**18
RATES_HZ = (1.0, 1e12)  # A stated rate outside these is damage.
DAMAGED_ARCHIVE = (
    EOFError,
    tarfile.TarError,
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    lzma.LZMAError,
)
# No receiver's scale is this large, and sums of larger squares overflow single precision.
_LARGEST = 1e12
# So many bad samples in a row are a gap. Fewer become zeros, which keeps chunks long.
_LONG_GAP = 256
_SAME_TIME = 0.1  # Samples.
_PIPE_S = 0.1  # Live samples wait no longer for their chunk to fill.

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class Coding(NamedTuple):
    """That of I, and then of Q."""

    kind: str  # "i", "u" or "f", as in NumPy
    width: int  # bytes
    order: str = "<"

    @property
    def size(self) -> int:
        return 2 * self.width

    def decode(self, data: bytes, blocks: int, block: int, stride: int) -> np.ndarray:
        """So many blocks of `block` samples, `stride` bytes apart. The full scale of integers becomes 1."""
        width = 4 if self.width == 3 else self.width
        if self.width == 3:  # Each number is read with the byte before it, which is then cleared.
            data = b"\0" + data
        raw = np.ndarray(
            (blocks, 2 * block), f"{self.order}{self.kind}{width}", data, 0, (stride, self.width)
        )
        if self.width == 3:
            raw = raw & -256
        half = 2.0 ** (8 * width - 1)
        # Single precision would lose a weak signal beside the offset.
        if self.kind == "u" and width == 4:
            raw = raw - (half - 0.5)
        with np.errstate(over="ignore", invalid="ignore"):
            values = raw.astype(np.float32, order="C")
        if self.kind == "u" and width < 4:
            values -= half - 0.5
        if self.kind != "f":
            values *= 1 / half
        return values.reshape(-1).view(np.complex64)


class Run(NamedTuple):
    """Samples that follow one another in time, and lie evenly in the file."""

    offset: int  # bytes
    blocks: int
    stride: int  # bytes from one block to the next
    time_s: Fraction
    rate_hz: float
    frequency_hz: float | None = None
    block: int = 1  # samples

    @property
    def end_s(self) -> Fraction:
        return self.after(self.blocks).time_s

    def after(self, blocks: int) -> "Run":
        time_s = self.time_s + blocks * self.block / Fraction(self.rate_hz)
        return self._replace(
            offset=self.offset + blocks * self.stride, blocks=self.blocks - blocks, time_s=time_s
        )


def stated_rate(label: str, rate_hz: float | None) -> float:
    """The user's, for a file that states none."""
    if rate_hz is None:
        raise InputError(f"{label} does not state its sample rate. Give it with --sample-rate-hz.")
    return float(rate_hz)


def cut_short(label: str) -> str:
    return f"{label} is cut short or damaged. What is left of it is used."


def _in_order(runs: Iterable[Run]) -> list[Run]:
    """Where two claim the same time, the earlier keeps it."""
    kept: list[Run] = []
    for run in sorted(runs, key=lambda run: run.time_s):
        if kept and (overlap := float(kept[-1].end_s - run.time_s) * run.rate_hz) > _SAME_TIME:
            run = run.after(math.ceil((overlap - _SAME_TIME) / run.block))
        if run.blocks > 0:
            kept.append(run)
    return kept


def merged(spans: Iterable[Span], rate_hz: float) -> tuple[Span, ...]:
    whole: list[Span] = []
    for start, end in spans:
        touches = whole and (start - whole[-1][1]) * rate_hz < _SAME_TIME
        whole.append((whole.pop()[0] if touches else start, end))
    return tuple(whole)


def _read(stream: IO[bytes], size: int) -> bytes:
    """Fewer bytes only at the end, however few a pipe gives at a time."""
    parts = []
    while size and (part := stream.read(size)):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


def _finite(chunk: Chunk, label: str, tell: Callable[[str], None]) -> Iterator[Chunk]:
    parts = chunk.samples.view(np.float32)
    with np.errstate(invalid="ignore"):
        good = (
            None if parts.min() > -_LARGEST and parts.max() < _LARGEST else np.abs(parts) < _LARGEST
        )
    if good is None:
        yield chunk
        return
    tell(f"{label} has samples that are not numbers, or are far too large. They count as lost.")
    good = good[::2] & good[1::2]
    chunk.samples[~good] = 0
    places = np.flatnonzero(good)
    for own in (
        np.split(places, np.flatnonzero(np.diff(places) > _LONG_GAP) + 1) if len(places) else ()
    ):
        time_s = chunk.time_s + int(own[0]) / Fraction(chunk.rate_hz)
        yield chunk._replace(samples=chunk.samples[own[0] : own[-1] + 1], time_s=time_s)


def _chunks(
    stream: IO[bytes],
    run: Run,
    coding: Coding,
    label: str,
    tell: Callable[[str], None],
    most: int = CHUNK,
) -> Iterator[Chunk]:
    """From where the stream stands, to the end of the run or of the stream."""
    between = run.stride - run.block * coding.size
    while run.blocks:
        wanted = min(max(most // run.block, 1), run.blocks)
        data = _read(stream, wanted * run.stride)
        blocks = (len(data) + between) // run.stride
        if blocks:
            samples = coding.decode(data, blocks, run.block, run.stride)
            chunk = Chunk(samples, run.time_s, run.rate_hz, run.frequency_hz)
            yield from _finite(chunk, label, tell) if coding.kind == "f" else (chunk,)
        if blocks < wanted:
            if len(data) > blocks * run.stride:
                tell(cut_short(label))
            return
        run = run.after(blocks)


def _varying(chunks: Iterable[Chunk], label: str) -> Iterator[tuple[Chunk, bool]]:
    """Each with whether any two samples have differed yet. It is an error if none ever do."""
    first, varied = None, False
    for chunk in chunks:
        first = chunk.samples[0] if first is None else first
        varied = varied or bool((chunk.samples != first).any())
        yield chunk, varied
    if first is None:
        raise Unusable(f"{label} is empty: it has no samples.")
    if not varied:
        raise Unusable(
            f"{label} holds no signal: its samples are all {'the same' if first else 'zeros'}."
        )


def from_file(
    label: str,
    opener: Opener,
    coding: Coding,
    runs: Iterable[Run],
    rate_hz: float,
    clock: Clock,
    cut: bool = False,
) -> Recording:
    """`cut` says that part of the file is missing."""
    # Each warning is given once, however often the file is read.
    ordered, tell = _in_order(runs), cache(warn)

    def chunks() -> Iterator[Chunk]:
        with as_input_error(f"cannot read {label}", OSError):
            try:
                with opener() as stream:
                    for run in ordered:
                        stream.seek(run.offset)
                        yield from _chunks(stream, run, coding, label, tell)
            except DAMAGED_ARCHIVE:
                tell(cut_short(label))

    next(chunk for chunk, varied in _varying(chunks(), label) if varied)
    if cut:
        tell(cut_short(label))
    spans = merged(((run.time_s, run.end_s) for run in ordered), rate_hz)
    return Recording(label, rate_hz, ordered[0].frequency_hz, clock, spans, chunks)


def from_pipe(label: str, opener: Opener, coding: Coding, rate_hz: float) -> Recording:
    def chunks() -> Iterator[Chunk]:
        endless = Run(0, 2**62, coding.size, Fraction(0), rate_hz)
        with as_input_error(f"cannot read {label}", OSError), opener() as stream:
            read = _chunks(
                stream, endless, coding, label, cache(warn), min(round(_PIPE_S * rate_hz), CHUNK)
            )
            yield from (chunk for chunk, _ in _varying(read, label))

    return Recording(label, rate_hz, None, "none", (), chunks)
