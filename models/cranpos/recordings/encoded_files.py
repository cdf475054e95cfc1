"""Read the files that `encode` writes. Damage loses only the frames that it touches.

A file has one or more segments. Each is a header, frames of one size, and an end mark that counts
those frames. `dsp.codec.file_format` defines their bytes. A file is opened in three steps:

1. Identify the site, from the header. If that is lost, try each site's checksum on the frames.
2. Scan the file for intact frames, and count what is missing, for one warning.
3. Decode the frames, one at a time, when they are asked for.

A file's clock says what its times count from: "gps" is the start of GPS time, "week" is the start
of an unknown GPS week, and "none" is the first sample, since the recording had no time stamps.
"""

import mmap
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.codec.file_format import (
    END_MARK_BYTES,
    END_MARK_MODULUS,
    MAGIC,
    VERSION,
    FileContents,
    Header,
    read_header,
)
from cranpos.dsp.framing import Frame, Framing
from cranpos.dsp.recording import Clock, Span, UnusableRecording
from cranpos.errors import InputError, as_input_error, warn
from cranpos.output import PathLike, format_significant
from cranpos.recordings.encoder_settings import EncoderSettings, SiteSettings

ENCODED_SUFFIX = ".cranpos"

# Without a header, the file is searched for the frames of each site in turn. The first search
# covers only this many bytes, so that each wrong site does not cost a scan of the whole file.
_FIRST_SEARCH_BYTES = 2**16
# If no site's frame is found, the search is repeated over this many times as many bytes.
_SEARCH_GROWTH = 16


class EncodedRecording(NamedTuple):
    """An encoded recording describes one site's file, and decodes its frames on demand.

    Attributes
    ----------
    label
        What messages call the file.
    site
        The site's index in the design.
    clock
        What the times count from.
    spans
        The intervals that have frames, ascending.
    frames
        A function that yields the frames in order. A tone is 0 if and only if it was not sent.
    """

    label: str
    site: int
    clock: Clock
    spans: tuple[Span, ...]
    frames: Callable[[], Iterator[Frame]]


@contextmanager
def _mapped_bytes(path: PathLike) -> Iterator[FileContents]:
    """Map a file into memory, so that it can be searched without being loaded."""
    file_path = Path(path)
    with as_input_error(f"cannot read {path}", OSError):
        if file_path.exists() and not file_path.is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        with file_path.open("rb") as file:
            if file_path.stat().st_size == 0:
                yield b""  # An empty file cannot be mapped.
                return
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                yield data


def is_encoded(path: PathLike) -> bool:
    """Return whether a file is encoded, by its first bytes or, as those may be lost, its suffix."""
    # A file that cannot be read is reported when it is opened.
    with suppress(InputError), _mapped_bytes(path) as data:
        if data[: len(MAGIC)] == MAGIC:
            return True
    return Path(path).suffix.lower() == ENCODED_SUFFIX


def _leading_header(data: FileContents) -> Header | None:
    result = read_header(data)
    if result is None:
        return None
    header, _ = result
    return header


def site_name_in_header(path: PathLike) -> str | None:
    """Return the site's name in a file's header, or None if the header is lost."""
    with _mapped_bytes(path) as data:
        header = _leading_header(data)
    return None if header is None else header.name


def _version_error(label: str, version: int) -> InputError:
    return InputError(
        f"{label} has format {version}, and this cranpos reads {VERSION}. Upgrade cranpos."
    )


def _require_same_design(header: Header, settings: EncoderSettings, path: PathLike) -> None:
    label = f"{path} (site {header.name!r})"
    if header.version != VERSION:
        raise _version_error(label, header.version)
    if header.digest != settings.digest or header.site not in settings.senders:
        raise InputError(
            f"{label} was encoded for another design. "
            "Give the design that it was encoded with, or encode it again."
        )


def _site_of_first_frame(
    data: FileContents, settings: EncoderSettings, path: PathLike
) -> SiteSettings | None:
    """Return the site's settings under which some frame's checksum holds, or None if none do.

    InputError is raised if the search meets a header of another design.
    """
    candidates = []
    for site in settings.senders:
        try:
            site_settings = settings.for_site(site)
        except InputError:  # This site has too little capacity to have encoded anything.
            continue
        candidates.append(site_settings.with_stamps(True))
        candidates.append(site_settings.with_stamps(False))

    searched_bytes = 0
    while searched_bytes < len(data):
        searched_bytes = max(_SEARCH_GROWTH * searched_bytes, _FIRST_SEARCH_BYTES)
        for candidate in candidates:
            parts = candidate.format.scan(data, candidate.codec.is_undamaged, searched_bytes)
            for content, _, _ in parts:
                if not isinstance(content, Header):
                    return candidate
                _require_same_design(content, settings, path)
    return None


def _identify_site(data: FileContents, settings: EncoderSettings, path: PathLike) -> SiteSettings:
    """Return the settings that a file was encoded with, or say why they cannot be told."""
    if len(data) == 0:
        raise UnusableRecording(f"{path} is empty")
    header = _leading_header(data)
    if header is not None:
        _require_same_design(header, settings, path)
        return settings.for_site(header.site).with_stamps(header.clock != "none")

    site_settings = _site_of_first_frame(data, settings, path)
    if site_settings is not None:
        return site_settings
    # A later format may have a header that cannot be parsed. Its version follows the magic bytes.
    if len(data) > len(MAGIC) and data[: len(MAGIC)] == MAGIC:
        version = data[len(MAGIC)]
        if version > VERSION:
            raise _version_error(str(path), version)
    raise UnusableRecording(
        f"{path} has no header and no whole frame. It is cut, damaged, or for another design."
    )


class _FrameIndex(NamedTuple):
    """The index says where a file's intact frames are, and what is missing from it."""

    numbers: np.ndarray  # The frames' numbers, ascending, `(frames,)`.
    offsets: np.ndarray  # Where each frame starts in the file, in bytes.
    clock: Clock
    has_header: bool
    lacks_end_mark: bool  # True if any segment lacks its end mark, and not only the last.
    lost_frames: int  # This is a lower bound if an end mark is lacking.
    unused_bytes: int


class _Scanner:
    """A scanner makes the index of a file, in one pass over the intact headers and frames."""

    def __init__(self, data: FileContents, site_settings: SiteSettings) -> None:
        self._data = data
        self._format = site_settings.format
        self._codec = site_settings.codec

        self._numbers = array("q")
        self._offsets = array("q")
        # Without a header the week is unknown, but the frames' checksums tell if there are stamps.
        self._clock: Clock = "week" if self._format.has_clock else "none"
        self._has_header = False
        self._lacks_end_mark = False
        self._lost_frames = 0
        self._unused_bytes = 0

        self._position = 0  # The end of the last intact header or frame.
        # A frame states its number only within the week. This nearby full number gives the week.
        # It is None until the first header or frame.
        self._nearby_number: int | None = None
        self._segment_start = 0  # The index in `_numbers` of the current segment's first frame.
        self._segment_skipped_bytes = 0  # The damaged bytes between that segment's frames.

    def scan(self, check_header: Callable[[Header], None]) -> _FrameIndex:
        """Return the index. `check_header` is called on each header, and may raise an error."""
        for content, start, end in self._format.scan(self._data, self._codec.is_undamaged):
            if isinstance(content, Header):
                check_header(content)
                self._begin_segment(content, start)
            else:
                self._add_frame(content, start)
            self._position = end
        self._end_segment(len(self._data))

        # Parts of the file may have been moved or repeated, so the frames are sorted.
        numbers, first_copies = np.unique(self._numbers, return_index=True)
        repeated_frames = len(self._numbers) - len(numbers)
        return _FrameIndex(
            numbers=numbers,
            offsets=np.asarray(self._offsets)[first_copies],
            clock=self._clock,
            has_header=self._has_header,
            lacks_end_mark=self._lacks_end_mark,
            lost_frames=self._lost_frames,
            unused_bytes=self._unused_bytes + repeated_frames * self._format.frame_bytes,
        )

    def _begin_segment(self, header: Header, start: int) -> None:
        # `_has_header` says whether the file's first intact part is a header, and not a frame.
        is_first_part = not self._has_header and len(self._numbers) == 0
        if is_first_part:
            self._has_header = True
            self._clock = header.clock
            self._unused_bytes = start
        else:
            self._end_segment(start)
        # If the first header is lost, the frames so far count from an unknown week. The later
        # frames must count from the same one, so a later header's day is not used.
        if self._has_header:
            self._nearby_number = self._format.first_frame_of_day(header.day)
        self._segment_start = len(self._numbers)
        self._segment_skipped_bytes = 0

    def _add_frame(self, number_in_week: int, start: int) -> None:
        number = number_in_week
        if self._nearby_number is not None:
            number = self._format.unwrap_number(number_in_week, self._nearby_number)
        self._nearby_number = number
        self._numbers.append(number)
        self._offsets.append(start)
        self._segment_skipped_bytes += start - self._position

    def _end_segment(self, stop: int) -> None:
        """Count what is lost from the current segment, which ends at the offset `stop`."""
        stated_count = self._read_end_mark(stop)
        unread_bytes = self._segment_skipped_bytes + stop - self._position
        if stated_count is None:
            self._lacks_end_mark = True
            self._lost_frames += unread_bytes // self._format.frame_bytes
        else:
            unread_bytes -= END_MARK_BYTES
            intact_count = len(np.unique(self._numbers[self._segment_start :]))
            # The end mark counts modulo END_MARK_MODULUS, so it gives the lost frames only up to a
            # multiple of that. The number of unread bytes tells which multiple.
            lost_by_count = (stated_count - intact_count) % END_MARK_MODULUS
            lost_by_size = unread_bytes // self._format.frame_bytes
            wraps = max(round((lost_by_size - lost_by_count) / END_MARK_MODULUS), 0)
            self._lost_frames += lost_by_count + END_MARK_MODULUS * wraps
        self._unused_bytes += unread_bytes

    def _read_end_mark(self, stop: int) -> int | None:
        """Return the count of an end mark that follows the last frame, or ends at `stop`."""
        if stop - self._position < END_MARK_BYTES:
            return None
        for offset in (self._position, stop - END_MARK_BYTES):
            count = self._format.read_end_mark(self._data[offset : offset + END_MARK_BYTES])
            if count is not None:
                return count
        return None


def _describe_frames(count: int, period_s: float) -> str:
    noun = "frame" if count == 1 else "frames"
    return f"{count:,} {noun} ({format_significant(count * period_s)} s)"


def _describe_damage(index: _FrameIndex, period_s: float) -> str | None:
    """Return the words that follow a damaged file's name in a warning, or None if it is intact."""
    faults = []
    if not index.has_header:
        if index.clock == "week":
            faults.append("its header is lost, and with it the GPS week")
        else:
            faults.append("its header is lost")
    if index.unused_bytes:
        noun = "byte" if index.unused_bytes == 1 else "bytes"
        faults.append(f"{index.unused_bytes:,} {noun} cannot be used")
    if index.lacks_end_mark:
        # The words suit a file that is cut short. They are also given if an earlier segment lacks
        # its mark, although the later segments are then read.
        faults.append("it has no end mark, so whatever followed is lost")
    if not faults and index.lost_frames:
        faults.append("frames are missing")
    if not faults:
        return None

    state = "is cut short or damaged" if index.lacks_end_mark else "is damaged"
    sentences = [f"{state}: {'; '.join(faults)}."]
    lost = _describe_frames(index.lost_frames, period_s)
    if not index.lacks_end_mark:
        sentences.append(f"Lost: {lost}.")
    elif index.lost_frames:
        sentences.append(f"Lost: {lost} or more.")
    sentences.append(f"Used: {_describe_frames(len(index.numbers), period_s)}.")
    return " ".join(sentences)


def _frame_spans(numbers: np.ndarray, framing: Framing) -> tuple[Span, ...]:
    """Return the interval of each run of consecutive frames. `numbers` ascend."""
    after_gaps = np.flatnonzero(np.diff(numbers) > 1) + 1
    spans = []
    for run in np.split(numbers, after_gaps):
        start_s = int(run[0]) * framing.period_s
        end_s = int(run[-1]) * framing.period_s + framing.length_s
        spans.append((start_s, end_s))
    return tuple(spans)


def _decode_frames(
    path: PathLike, label: str, site_settings: SiteSettings, index: _FrameIndex
) -> Iterator[Frame]:
    file_format = site_settings.format
    with as_input_error(f"cannot read {label}", OSError), Path(path).open("rb") as file:
        for number, offset in zip(index.numbers, index.offsets, strict=True):
            file.seek(int(offset))
            stored = file.read(file_format.frame_bytes)
            payload = file_format.payload(stored)
            if stored != file_format.frame(int(number), payload):
                raise InputError(f"{label} changed while it was read")
            yield Frame(number=int(number), values=site_settings.codec.decode_frame(payload))


def _require_encoder_settings(design: Design, path: PathLike) -> EncoderSettings:
    """Return the design's settings. If it cannot encode, raise that the file is for another."""
    try:
        return EncoderSettings(design)
    except InputError as error:
        name = site_name_in_header(path)
        label = f"{path} (site {name!r})" if name else str(path)
        raise InputError(f"{label} is for another design: {error}") from error


def open_encoded(path: PathLike, design: Design) -> EncodedRecording:
    """Open a file that was encoded for this design, and warn once of any damage in it.

    `UnusableRecording` is raised if no frame is intact, and InputError if the file is for another
    design.
    """
    settings = _require_encoder_settings(design, path)
    with _mapped_bytes(path) as data:
        site_settings = _identify_site(data, settings, path)
        site = site_settings.format.site
        label = f"{path} (site {settings.names[site]!r})"

        def check_header(header: Header) -> None:
            _require_same_design(header, settings, path)
            if header.site != site:
                raise InputError(
                    f"{label} holds frames of site {header.name!r} too. "
                    "Give each site a file of its own."
                )

        index = _Scanner(data, site_settings).scan(check_header)

    if len(index.numbers) == 0:
        raise UnusableRecording(f"{label} has no whole frame. It is cut short or damaged.")
    damage = _describe_damage(index, float(settings.framing.period_s))
    if damage is not None:
        warn(f"{label} {damage}")
    return EncodedRecording(
        label=label,
        site=site,
        clock=index.clock,
        spans=_frame_spans(index.numbers, settings.framing),
        frames=lambda: _decode_frames(path, label, site_settings, index),
    )
