"""`encode`, which a site runs to compress its recording to the bytes that its link can carry.

The samples stream through three stages: `dsp.channelizer` turns them into frames of tones, the
site's codec quantizes each frame, and a rate limiter writes the frames. The rate limiter is a token
bucket. Each second of samples earns the link's capacity in bytes, and a frame is written only once
it is earned. So the file is within capacity wherever the recording stops.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cranpos.design.load import DesignLike, as_unverified_design
from cranpos.dsp.channelizer import channelize
from cranpos.dsp.codec.file_format import END_MARK_BYTES, FrameFormat, Header
from cranpos.dsp.framing import Framing, tuning_errors_hz
from cranpos.dsp.recording import Chunk, Recording, UnusableRecording
from cranpos.errors import InputError, Interrupted, as_input_error, require_choice
from cranpos.output import PathLike, atomic_write, format_significant, require_writable
from cranpos.progress import progress
from cranpos.recordings.encoded_files import is_encoded
from cranpos.recordings.encoder_settings import BYTE_ROUNDING_MARGIN, EncoderSettings, SiteSettings
from cranpos.recordings.formats.opening import open_recording
from cranpos.recordings.site_assignment import site_of
from cranpos.scenario.quantities import band_edges

# This path stands for standard input or standard output.
_PIPE = "-"
# A recording's band must hold at least this fraction of the power of the design's signal.
_MIN_SIGNAL_FRACTION = 0.5
# This many frames may wait in the queue, in addition to those that wait while the header is earned.
# Further frames are dropped. A frame with missing samples costs its full size but earns fewer
# bytes, so a backlog of such frames would never clear.
_MAX_QUEUED_FRAMES = 3

_Write = Callable[[bytes], None]


@dataclass(frozen=True)
class Sent:
    """This is the summary of what `encode` wrote.

    Attributes
    ----------
    site
        The site's name.
    frames
        The number of frames in the file.
    bytes
        The size of the whole file.
    allowed_bytes
        What the site's capacity allows in `seconds`.
    seconds
        The duration of the samples that were recorded, without any gaps.
    """

    site: str
    frames: int
    bytes: int
    allowed_bytes: int
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as a dictionary, for JSON."""
        return asdict(self)

    def headline(self) -> str:
        """Return the summary as one line of text."""
        noun = "frame" if self.frames == 1 else "frames"
        return (
            f"Site {self.site!r}: {format_significant(self.seconds, 4)} s in {self.frames:,} "
            f"{noun}, {self.bytes:,} bytes of the {self.allowed_bytes:,} allowed"
        )


class _QueuedFrame(NamedTuple):
    number: int
    content: bytes


class _RateLimiter:
    """A token bucket that writes a frame once the samples so far have earned its bytes.

    The bytes of any header before the frame, and of the final end mark, must be earned too.
    """

    def __init__(
        self, header: Header, file_format: FrameFormat, bytes_per_s: float, write: _Write
    ) -> None:
        self._header = header
        self._format = file_format
        self._bytes_per_s = bytes_per_s
        self._write = write
        self._file_overhead_bytes = len(header.to_bytes()) + END_MARK_BYTES
        frames_delayed = self._file_overhead_bytes // file_format.frame_bytes
        self._queue_limit = _MAX_QUEUED_FRAMES + frames_delayed
        self._queue: deque[_QueuedFrame] = deque()
        self._frames_since_header = 0
        self._last_number = 0
        self.earned_s = 0.0
        self.frames_written = 0
        self.bytes_written = 0

    @property
    def allowed_bytes(self) -> int:
        return int(self._bytes_per_s * self.earned_s * BYTE_ROUNDING_MARGIN)

    @property
    def has_queued_frames(self) -> bool:
        return len(self._queue) > 0

    @property
    def smallest_file_s(self) -> float:
        """Return how long it takes to earn a file of one frame."""
        return (self._file_overhead_bytes + self._format.frame_bytes) / self._bytes_per_s

    def earn(self, seconds: float) -> None:
        """Add the allowance for this many seconds of samples, and write any frames now earned."""
        self.earned_s += seconds
        self._write_earned_frames()

    def submit(self, number: int, payload: bytes) -> None:
        """Queue a frame, or drop it if the queue is full. Then write the frames that are earned."""
        if len(self._queue) < self._queue_limit:
            content = self._format.frame(number, payload)
            self._queue.append(_QueuedFrame(number=number, content=content))
        self._write_earned_frames()

    def finish(self) -> None:
        """Write the end mark, unless nothing was written. Frames still unearned are not sent."""
        self._write_earned_frames()
        if self.frames_written:
            self.bytes_written += END_MARK_BYTES
            self._write(self._format.end_mark(self._frames_since_header))

    def _write_earned_frames(self) -> None:
        while self._queue:
            frame = self._queue[0]
            preamble = self._preamble(frame.number)
            content = preamble + frame.content
            if self.bytes_written + len(content) + END_MARK_BYTES > self.allowed_bytes:
                return
            self._queue.popleft()
            if preamble:
                self._frames_since_header = 0
            self._frames_since_header += 1
            self._last_number = frame.number
            self.frames_written += 1
            self.bytes_written += len(content)
            self._write(content)

    def _preamble(self, number: int) -> bytes:
        """Return the bytes that must come before a frame. For most frames there are none."""
        if self.frames_written and self._format.is_soon_after(number, self._last_number):
            return b""
        header = self._header._replace(day=self._format.day_of_frame(number)).to_bytes()
        if not self.frames_written:
            return header
        # A frame states its time only within the week, so a pause of days needs a new header.
        return self._format.end_mark(self._frames_since_header) + header


def _write_to_standard_output(content: bytes) -> None:
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()


@contextmanager
def _open_output(out: PathLike, is_live: bool) -> Iterator[_Write]:
    """Yield a function that writes to `out`. No file is touched before the first bytes.

    A file normally replaces `out` only when it is complete. Live samples cannot be read again, so
    their frames go straight to `out`.
    """
    if out == _PIPE:
        yield _write_to_standard_output
        return

    with as_input_error(f"cannot write {out}", OSError), ExitStack() as stack:
        file: BinaryIO | None = None

        def write(content: bytes) -> None:
            nonlocal file
            if file is None:
                Path(out).parent.mkdir(parents=True, exist_ok=True)
                path = Path(out) if is_live else stack.enter_context(atomic_write(out))
                file = stack.enter_context(path.open("wb"))
            file.write(content)
            if is_live:
                file.flush()

        yield write


def _require_usable_output(out: PathLike, design: DesignLike, recording: PathLike) -> None:
    if out == _PIPE:
        if sys.stdout is None or sys.stdout.isatty():
            raise InputError(
                "the encoded bytes are not for a terminal. "
                "Pipe them on, or give --out a file's name."
            )
        return
    require_writable(out)
    input_paths = [Path(given) for given in (design, recording) if isinstance(given, str | Path)]
    for path in input_paths:
        if Path(out).exists() and path.exists() and path.samefile(out):
            raise InputError(
                f"{out} is an input, and would be overwritten. Choose another with --out."
            )


def _describe_band(width_hz: float, centre_hz: float | None) -> str:
    width = f"{format_significant(width_hz / 1e3, 4)} kHz"
    if not centre_hz:
        return width
    return f"{width} at {format_significant(centre_hz / 1e6, 9)} MHz"


def _require_signal_in_band(
    recording: Recording, settings: EncoderSettings, tuning_error_hz: float, label: str
) -> None:
    """Refuse a recording whose band misses most of the signal that the design is for."""
    centre_hz = settings.framing.centre_hz
    # These frequencies are measured from the centre of the design's band.
    tuning_hz = 0.0
    if centre_hz and recording.frequency_hz:
        tuning_hz = recording.frequency_hz - centre_hz
    tuning_hz -= tuning_error_hz
    edges_hz = band_edges(settings.design.scenario)
    recorded_edges_hz = edges_hz.clip(
        tuning_hz - recording.rate_hz / 2, tuning_hz + recording.rate_hz / 2
    )

    bin_coverage = np.diff(recorded_edges_hz) / np.diff(edges_hz)
    signal_psd = settings.design.problem.links.signal
    signal_fraction = bin_coverage @ signal_psd / signal_psd.sum()
    if signal_fraction < _MIN_SIGNAL_FRACTION:
        recorded_band = _describe_band(recording.rate_hz, recording.frequency_hz)
        design_band = _describe_band(edges_hz[-1] - edges_hz[0], centre_hz)
        raise InputError(
            f"{label} is of another frequency or too narrow a band: its {recorded_band} "
            f"hold {signal_fraction:.0%} of the design's signal, which is in {design_band}"
        )


def _resolve_site(
    site: str | None, recording: PathLike, names: tuple[str, ...]
) -> tuple[int, PathLike]:
    """Return the site's index and the recording's path, which may be given as NAME=FILE."""
    name, _, path = str(recording).partition("=")
    if path and name in names and site in (None, name) and not Path(recording).exists():
        return names.index(name), path
    if site is not None:
        require_choice("site", site, names)
        return names.index(site), recording
    if recording == _PIPE:
        raise InputError("a pipe has no name to tell its site by. Give --site.")
    return site_of(recording, names), recording


def _expected_frames(recording: Recording, framing: Framing) -> int | None:
    """Return about how many frames a recording has, or None if that is unknown, as for a pipe."""
    duration_s = sum(end - start for start, end in recording.spans)
    count = round(duration_s / framing.period_s)
    return count if count else None


def _meter_recording(recording: Recording, limiter: _RateLimiter) -> Recording:
    """Return a copy of the recording that credits `limiter` with each chunk as it is read."""

    def chunks() -> Iterator[Chunk]:
        for chunk in recording.chunks():
            # The higher of the measured and the stated sample rate gives the shorter duration, so
            # the file is within capacity by either rate.
            rate_hz = max(chunk.rate_hz, recording.rate_hz)
            limiter.earn(len(chunk.samples) / rate_hz)
            yield chunk

    return recording._replace(chunks=chunks)


def _no_frames_error(
    label: str, frames_read: int, limiter: _RateLimiter, framing: Framing
) -> UnusableRecording:
    """Return the error that says why no frame was written."""
    if frames_read and not limiter.has_queued_frames:
        return UnusableRecording(f"{label} holds only zeros, or no numbers, in the design's band")
    return UnusableRecording(
        f"{label} is too short to encode: it has {limiter.earned_s:.3g} s of samples. "
        f"It must cover a frame of {float(framing.length_s):.3g} s, and the smallest file takes "
        f"{limiter.smallest_file_s:.3g} s of the site's capacity."
    )


def _encode_recording(
    recording: Recording, settings: EncoderSettings, site_settings: SiteSettings, out: PathLike
) -> Sent:
    site = site_settings.format.site
    name = settings.names[site]
    label = f"{recording.label} (site {name!r})"
    framing = settings.framing
    tuning_error_hz = float(tuning_errors_hz(settings.design.scenario)[site])
    _require_signal_in_band(recording, settings, tuning_error_hz, label)
    file_format, codec = site_settings.with_stamps(recording.clock != "none")
    header = Header(digest=settings.digest, site=site, name=name, clock=recording.clock)

    frames_read = 0
    was_interrupted = False
    is_pipe = not recording.spans  # A pipe's spans are not known in advance.
    with (
        _open_output(out, is_live=is_pipe) as write,
        progress(f"encoding {name}", _expected_frames(recording, framing)) as report_step,
    ):
        limiter = _RateLimiter(header, file_format, settings.bytes_per_s(site), write)
        try:
            for frame in channelize(_meter_recording(recording, limiter), framing, tuning_error_hz):
                frames_read += 1
                payload = codec.encode_frame(frame.values)
                if payload:  # A frame of zeros has no payload, and is not sent.
                    limiter.submit(frame.number, payload)
                report_step(f"{limiter.bytes_written:,} bytes")
        except KeyboardInterrupt:
            was_interrupted = True
        except InputError:
            limiter.finish()  # What a pipe has given so far stays a complete file.
            raise
        limiter.finish()

    if not limiter.frames_written:
        if was_interrupted:
            raise Interrupted("interrupted: no frame was ready", None)
        raise _no_frames_error(label, frames_read, limiter, framing)
    sent = Sent(
        site=name,
        frames=limiter.frames_written,
        bytes=limiter.bytes_written,
        allowed_bytes=limiter.allowed_bytes,
        seconds=limiter.earned_s,
    )
    if was_interrupted:
        raise Interrupted("interrupted: what was encoded is kept", sent)
    return sent


def encode(
    design: DesignLike,
    recording: PathLike,
    out: PathLike,
    site: str | None = None,
    sample_rate_hz: float | None = None,
    form: str | None = None,
) -> Sent:
    """Compress one site's recording to a file that is within that site's capacity.

    Ctrl-C ends the file properly and keeps it, and KeyboardInterrupt is then raised.

    Parameters
    ----------
    design
        A design for an unknown waveform, or the path of one.
    recording
        The receiver's file, or "-" for standard input. NAME=FILE also gives the site.
    out
        The file to write, or "-" for standard output.
    site
        The site's name. By default it is the site that the file's name mentions.
    sample_rate_hz
        The sample rate of a recording that does not state it.
    form
        The recording's format, such as "cu8". By default the file's suffix tells it.

    Returns
    -------
    Sent
        The number of frames and bytes that were written, and the bytes that were allowed.
    """
    settings = EncoderSettings(as_unverified_design(design))
    if recording != _PIPE and is_encoded(recording):
        raise InputError(f"{recording} is encoded already. Give the receiver's own recording.")
    site_index, path = _resolve_site(site, recording, settings.names)
    _require_usable_output(out, design, path)
    site_settings = settings.for_site(site_index)
    samples = open_recording(os.fspath(path), sample_rate_hz, form)
    return _encode_recording(samples, settings, site_settings, out)
