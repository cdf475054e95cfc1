"""The format of an encoded file: a header, frames of one size, and an end mark.

docs/reference/recording-formats.md gives the layout. Every part has a checksum, and every frame
starts with a sync word, so a reader can find the undamaged frames of a damaged file. Frames are
numbered by their time on the recording's clock, but state only their number within its week.
"""

import mmap
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cranpos.dsp.recording import Clock
from cranpos.errors import InputError

MAGIC = b"\x89CRP"
VERSION = 1

_SYNC_BYTES = 2
_SHORT_CHECK_BYTES = 2
_LONG_CHECK_BYTES = 4
# A frame of more bytes than this has the long checksum, which then costs under 0.5% more.
_MAX_SHORT_FRAME_BYTES = 400

# The end mark is a count of the frames, modulo `END_MARK_MODULUS`, and a short checksum.
_COUNT_BYTES = 2
END_MARK_MODULUS = 256**_COUNT_BYTES
END_MARK_BYTES = _COUNT_BYTES + _SHORT_CHECK_BYTES

# A header starts with the magic, version, digest, site, clock, day and the length of the name.
# Later versions keep this layout, so that a reader can say which version and site a file has.
_HEADER_FIELDS = struct.Struct(">4sB4sHB3sB")
_DAY_BYTES = 3
_MAX_NAME_BYTES = 255
# The header states a clock by its index here.
_CLOCKS: tuple[Clock, ...] = ("none", "week", "gps")
_DAYS_PER_WEEK = 7

# The contents of a file, which may be mapped into memory.
FileContents = bytes | mmap.mmap


def _checksum(content: bytes, size: int) -> bytes:
    """Return the last `size` bytes of the CRC-32 of `content`.

    The codec's own checksum has another polynomial, so damage has to pass two independent tests.
    """
    return zlib.crc32(content).to_bytes(4)[-size:]


class Header(NamedTuple):
    """The header of an encoded file."""

    digest: bytes  # Four bytes that identify the design.
    site: int  # The site's index in the scenario.
    name: str  # The site's name.
    clock: Clock
    day: int = 0  # The day of the first frame, on that clock.
    version: int = VERSION

    def to_bytes(self) -> bytes:
        """Return the header's bytes, or raise an `InputError` if the day does not fit its field.

        A name of more than `_MAX_NAME_BYTES` is cut short.
        """
        if abs(self.day) >= 2 ** (8 * _DAY_BYTES - 1):
            raise InputError(
                f"the recording of site {self.name!r} has a time that is over 20,000 years from now"
            )
        shortened = self.name.encode(errors="replace")[:_MAX_NAME_BYTES]
        # Decoding drops a character that the cut went through.
        name = shortened.decode(errors="ignore").encode()
        fields = _HEADER_FIELDS.pack(
            MAGIC,
            self.version,
            self.digest,
            self.site,
            _CLOCKS.index(self.clock),
            self.day.to_bytes(_DAY_BYTES, signed=True),
            len(name),
        )
        return fields + name + _checksum(fields + name, _SHORT_CHECK_BYTES)


def read_header(data: FileContents, start: int = 0) -> tuple[Header, int] | None:
    """Return the header at `start` and the offset of its end, or None if no valid one is there."""
    name_start = start + _HEADER_FIELDS.size
    fields = data[start:name_start]
    if len(fields) < _HEADER_FIELDS.size or not fields.startswith(MAGIC):
        return None
    _, version, digest, site, clock_index, day, name_bytes = _HEADER_FIELDS.unpack(fields)
    name_end = name_start + name_bytes
    name = data[name_start:name_end]
    end = name_end + _SHORT_CHECK_BYTES
    if data[name_end:end] != _checksum(fields + name, _SHORT_CHECK_BYTES):
        return None
    if version == VERSION and clock_index >= len(_CLOCKS):
        return None
    header = Header(
        digest=digest,
        site=site,
        name=name.decode(errors="replace"),
        # A later version may have more clocks. Its header is read only to be refused by name.
        clock=_CLOCKS[clock_index % len(_CLOCKS)],
        day=int.from_bytes(day, signed=True),
        version=version,
    )
    return header, end


class FilePart(NamedTuple):
    """An undamaged header or frame, and the offsets at which it starts and ends in its file."""

    content: Header | int  # The header, or the frame's number within the week.
    start: int
    end: int


@dataclass(frozen=True)
class FrameFormat:
    """The layout of one site's frames.

    It follows from the design, so frames can be found even where the file's header is lost.

    Attributes
    ----------
    digest, site
        As in the `Header`.
    has_clock
        Whether the recording had a clock.
    frames_per_week
        The number of frames in a week.
    frame_bytes
        The size of a frame, with its sync word, its number and its checksum.
    """

    digest: bytes
    site: int
    has_clock: bool
    frames_per_week: int
    frame_bytes: int

    @cached_property
    def _key(self) -> bytes:
        """The bytes that every checksum starts from, so that another site's frames fail it."""
        return bytes([VERSION]) + self.digest + self.site.to_bytes(2) + bytes([self.has_clock])

    @cached_property
    def _sync_word(self) -> bytes:
        return _checksum(self._key, _SYNC_BYTES)

    @cached_property
    def _number_bytes(self) -> int:
        return (self.frames_per_week.bit_length() + 7) // 8

    @cached_property
    def _payload_start(self) -> int:
        return _SYNC_BYTES + self._number_bytes

    @cached_property
    def _check_bytes(self) -> int:
        if self.frame_bytes > _MAX_SHORT_FRAME_BYTES:
            return _LONG_CHECK_BYTES
        return _SHORT_CHECK_BYTES

    @property
    def payload_bytes(self) -> int:
        """The bytes of a frame that are left for the codec."""
        return self.frame_bytes - self._payload_start - self._check_bytes

    def frame(self, number: int, payload: bytes) -> bytes:
        """Return the frame with this `number` that carries the codec's `payload`."""
        within_week = number % self.frames_per_week
        content = self._sync_word + within_week.to_bytes(self._number_bytes) + payload
        return content + _checksum(self._key + content, self._check_bytes)

    def payload(self, frame: bytes) -> bytes:
        """Return the codec's bytes of a frame, without checking it."""
        return frame[self._payload_start : -self._check_bytes]

    def end_mark(self, frames: int) -> bytes:
        """Return the mark that follows this many frames."""
        count = (frames % END_MARK_MODULUS).to_bytes(_COUNT_BYTES)
        return count + _checksum(self._key + count, _SHORT_CHECK_BYTES)

    def read_end_mark(self, mark: bytes) -> int | None:
        """Return the count of frames, modulo `END_MARK_MODULUS`, or None if `mark` is invalid."""
        count = int.from_bytes(mark[:_COUNT_BYTES])
        return count if mark == self.end_mark(count) else None

    def day_of_frame(self, number: int) -> int:
        """Return the day on which the frame with this `number` starts."""
        return number * _DAYS_PER_WEEK // self.frames_per_week

    def first_frame_of_day(self, day: int) -> int:
        """Return the number of the first frame that starts on a day."""
        # The division rounds up, and stays in whole numbers to be exact.
        return (day * self.frames_per_week + _DAYS_PER_WEEK - 1) // _DAYS_PER_WEEK

    def is_soon_after(self, number: int, last: int) -> bool:
        """Return whether a frame is so soon after frame `last` that its week can be inferred."""
        return 0 < number - last <= self.frames_per_week // 2

    def unwrap_number(self, within_week: int, last: int) -> int:
        """Return a frame's full number, in the week that puts it nearest to frame `last`."""
        ahead = (within_week - last) % self.frames_per_week
        if ahead > self.frames_per_week // 2:
            return last + ahead - self.frames_per_week
        return last + ahead

    def scan(
        self, data: FileContents, is_undamaged: Callable[[bytes], bool], stop: int | None = None
    ) -> Iterator[FilePart]:
        """Yield every undamaged header and frame, in order.

        `is_undamaged` is the codec's own test of a payload. With the offset `stop`, only the parts
        whose magic or sync word lies wholly before that offset are yielded.
        """
        stop = len(data) if stop is None else min(stop, len(data))
        position = 0
        # Each pattern is sought again only once it has been passed, so the scan takes linear time.
        next_sync = _find(data, self._sync_word, position, stop)
        next_magic = _find(data, MAGIC, position, stop)
        while min(next_sync, next_magic) < stop:
            start = min(next_sync, next_magic)
            part = None
            if start == next_magic:
                part = _header_at(data, start)
            if part is None and start == next_sync:
                part = self._frame_at(data, start, is_undamaged)

            if part is None:
                position = start + 1
            else:
                yield part
                position = part.end
            if next_sync < position:
                next_sync = _find(data, self._sync_word, position, stop)
            if next_magic < position:
                next_magic = _find(data, MAGIC, position, stop)

    def _frame_at(
        self, data: FileContents, start: int, is_undamaged: Callable[[bytes], bool]
    ) -> FilePart | None:
        """Return the frame that starts at `start`, or None if no valid one does."""
        end = start + self.frame_bytes
        if end > len(data):
            return None
        frame = data[start:end]
        number = int.from_bytes(frame[_SYNC_BYTES : self._payload_start])
        payload = self.payload(frame)
        if (
            number < self.frames_per_week
            and frame == self.frame(number, payload)
            and is_undamaged(payload)
        ):
            return FilePart(content=number, start=start, end=end)
        return None


def _header_at(data: FileContents, start: int) -> FilePart | None:
    """Return the header that starts at `start`, or None if no valid one does."""
    header_and_end = read_header(data, start)
    if header_and_end is None:
        return None
    header, end = header_and_end
    return FilePart(content=header, start=start, end=end)


def _find(data: FileContents, pattern: bytes, start: int, stop: int) -> int:
    """Return the first offset of `pattern` in `data[start:stop]`, or `stop` if it is not there."""
    offset = data.find(pattern, start, stop)
    return stop if offset < 0 else offset
