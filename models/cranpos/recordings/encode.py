"""What a site runs: its recording, as the bytes that its link can carry."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cranpos.design.load import DesignLike, as_spectra
from cranpos.dsp.channelizer import cut
from cranpos.dsp.codec.stream import END_BYTES, Format, Header
from cranpos.dsp.framing import tuning_errors
from cranpos.dsp.recording import Chunk, Recording, Unusable
from cranpos.errors import InputError, Interrupted, as_input_error, require_choice
from cranpos.output import PathLike, atomic, figure, require_writable
from cranpos.progress import progress
from cranpos.recordings.encoded_files import is_encoded
from cranpos.recordings.encoder_settings import Encoding
from cranpos.recordings.formats.opening import open_recording
from cranpos.recordings.site_assignment import site_of
from cranpos.scenario.quantities import band_edges

PIPE = "-"
_LEAST_HEARD = 0.5  # Of the power of the design's signal.
# Frames, beside those that wait for the header. Lost samples never pay, so further ones are dropped.
_MOST_WAITING = 3


@dataclass(frozen=True)
class Sent:
    """What `encode` wrote."""

    site: str
    frames: int
    bytes: int  # of the whole file
    allowed_bytes: int  # by the site's capacity, in `seconds`
    seconds: float  # of samples that were recorded

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def headline(self) -> str:
        return (
            f"Site {self.site!r}: {figure(self.seconds, 4)} s in {self.frames:,} frame{'s' * (self.frames != 1)}, "
            f"{self.bytes:,} bytes of the {self.allowed_bytes:,} allowed"
        )


class _Link:
    """It writes a frame once the samples seen have paid for it, and for the header and the end mark."""

    def __init__(
        self, header: Header, form: Format, bytes_per_s: float, write: Callable[[bytes], None]
    ) -> None:
        self.header, self.form, self.bytes_per_s, self.write = header, form, bytes_per_s, write
        self.most_waiting = _MOST_WAITING + (len(header.packed()) + END_BYTES) // form.frame_bytes
        self.waiting: deque[tuple[int, bytes]] = deque()
        self.seconds, self.frames, self.written, self.since_header, self.last = 0.0, 0, 0, 0, 0

    @property
    def allowed(self) -> int:
        return int(self.bytes_per_s * self.seconds * (1 + 1e-12))

    def offer(self, number: int, payload: bytes) -> None:
        if len(self.waiting) < self.most_waiting:
            self.waiting.append((number, self.form.frame(number, payload)))
        self.pay(0)

    def pay(self, seconds: float) -> None:
        self.seconds += seconds
        while self.waiting:
            (number, content), count = self.waiting[0], self.since_header
            # A pause of days needs a new header.
            if not (self.frames and self.form.follows(number, self.last)):
                ending = self.form.end_mark(count) if self.frames else b""
                content, count = (
                    ending + self.header._replace(day=self.form.day(number)).packed() + content,
                    0,
                )
            if self.written + len(content) + END_BYTES > self.allowed:
                return
            self.waiting.popleft()
            self.frames, self.since_header, self.last = self.frames + 1, count + 1, number
            self.written += len(content)
            self.write(content)

    def end(self) -> None:
        self.pay(0)
        if self.frames:
            self.written += END_BYTES
            self.write(self.form.end_mark(self.since_header))


@contextmanager
def _writer(out: PathLike, is_live: bool) -> Iterator[Callable[[bytes], None]]:
    """Nothing is touched before the first bytes. Live samples cannot be had again, so they go straight to the file."""
    with ExitStack() as stack:
        stream: BinaryIO | None = sys.stdout.buffer if out == PIPE else None
        if stream is None:
            stack.enter_context(as_input_error(f"cannot write {out}", OSError))

        def write(content: bytes) -> None:
            nonlocal stream
            if stream is None:
                Path(out).parent.mkdir(parents=True, exist_ok=True)
                stream = stack.enter_context(
                    (Path(out) if is_live else stack.enter_context(atomic(out))).open("wb")
                )
            stream.write(content)
            if is_live or out == PIPE:
                stream.flush()

        yield write


def _require_output(out: PathLike, *inputs: object) -> None:
    if out == PIPE:
        if sys.stdout is None or sys.stdout.isatty():
            raise InputError(
                "the encoded bytes are not for a terminal. Pipe them on, or give --out a file's name."
            )
        return
    require_writable(out)
    for source in (Path(each) for each in inputs if isinstance(each, str | Path)):
        if Path(out).exists() and source.exists() and source.samefile(out):
            raise InputError(
                f"{out} is an input, and would be overwritten. Choose another with --out."
            )


def _require_band(recording: Recording, encoding: Encoding, offset_hz: float, label: str) -> None:
    centre_hz, tuned_hz = encoding.framing.centre_hz, recording.frequency_hz
    middle = (tuned_hz - centre_hz if centre_hz and tuned_hz else 0) - offset_hz
    edges, signal = band_edges(encoding.design.scenario), encoding.design.problem.links.signal
    within = np.diff(
        edges.clip(middle - recording.rate_hz / 2, middle + recording.rate_hz / 2)
    ) / np.diff(edges)
    if (heard := within @ signal / signal.sum()) < _LEAST_HEARD:
        has, wants = (
            f" at {figure(hz / 1e6, 9)} MHz" if hz else "" for hz in (tuned_hz, centre_hz)
        )
        raise InputError(
            f"{label} is of another frequency or too narrow a band: its {figure(recording.rate_hz / 1e3, 4)} kHz{has} "
            f"hold {heard:.0%} of the design's signal, which is in {figure((edges[-1] - edges[0]) / 1e3, 4)} kHz{wants}"
        )


def _assigned(
    site: str | None, recording: PathLike, names: tuple[str, ...]
) -> tuple[int, PathLike]:
    """The site's number, and the recording's path, which may be given as NAME=FILE."""
    name, _, rest = str(recording).partition("=")
    if rest and site in (None, name) and name in names and not Path(recording).exists():
        site, recording = name, rest
    if site is None and recording == PIPE:
        raise InputError("a pipe has no name to tell its site by. Give --site.")
    if site is None:
        return site_of(recording, names), recording
    require_choice("site", site, names)
    return names.index(site), recording


def encode(
    design: DesignLike,
    recording: PathLike,
    out: PathLike,
    site: str | None = None,
    sample_rate_hz: float | None = None,
    form: str | None = None,
) -> Sent:
    """Write one site's recording to `out`, within that site's capacity. Either may be "-", for a pipe.

    `site` is by default the one whose name is in the file's. A recording without a header needs `sample_rate_hz`, and
    `form`, such as "cu8", unless its suffix says that. Ctrl-C ends the file properly, and keeps it.
    """
    encoding = Encoding(as_spectra(design))
    if recording != PIPE and is_encoded(recording):
        raise InputError(f"{recording} is encoded already. Give the receiver's own recording.")
    number, recording = _assigned(site, recording, encoding.names)
    _require_output(out, design, recording)
    name, framing, (layout, codec) = (
        encoding.names[number],
        encoding.framing,
        encoding.of_site(number),
    )
    source = open_recording(os.fspath(recording), sample_rate_hz, form)
    offset_hz = tuning_errors(encoding.design.scenario)[number]
    label = f"{source.label} (site {name!r})"
    _require_band(source, encoding, offset_hz, label)
    header = Header(encoding.digest, number, name, source.clock)
    layout = replace(layout, stamped=source.clock != "none")
    expected = round(sum(end - start for start, end in source.spans) / framing.period_s) or None
    seen, is_interrupted = 0, False

    def chunks() -> Iterator[Chunk]:
        for chunk in source.chunks():
            # Within capacity by either rate.
            link.pay(len(chunk.samples) / max(chunk.rate_hz, source.rate_hz))
            yield chunk

    with (
        _writer(out, is_live=not source.spans) as write,
        progress(f"encoding {name}", expected) as step,
    ):
        link = _Link(header, layout, encoding.bytes_per_s(number), write)
        try:
            for frame in cut(source._replace(chunks=chunks), framing, float(offset_hz)):
                seen += 1
                if payload := codec.encode_frame(frame.values):
                    link.offer(frame.number, payload)
                step(f"{link.written:,} bytes")
        except KeyboardInterrupt:
            is_interrupted = True
        except InputError:  # What a pipe has given so far stays a whole file.
            link.end()
            raise
        link.end()
    sent = Sent(name, link.frames, link.written, link.allowed, link.seconds)
    if is_interrupted:
        kept = sent if link.frames else None
        raise Interrupted(
            "interrupted: " + ("what was encoded is kept" if kept else "no frame was ready"), kept
        )
    if seen and not (link.frames or link.waiting):
        raise Unusable(f"{label} holds only zeros, or no numbers, in the design's band")
    if not link.frames:
        least_s = (len(header.packed()) + layout.frame_bytes + END_BYTES) / link.bytes_per_s
        raise Unusable(
            f"{label} is too short to encode: it has {link.seconds:.3g} s of samples. It must cover a frame of "
            f"{float(framing.length_s):.3g} s, and the smallest file takes {least_s:.3g} s of the site's capacity."
        )
    return sent
