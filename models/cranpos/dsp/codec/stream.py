"""The encoded file: a header, frames of one size, and an end mark. docs/recording-formats.md gives the layout."""

import mmap
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cranpos.dsp.recording import Clock
from cranpos.errors import InputError

MAGIC, VERSION = b"\x89CRP", 1
END_BYTES, COUNTS = 4, 2**16  # The end mark counts frames modulo the second.
_CLOCKS: tuple[Clock, ...] = ("none", "week", "gps")
# Magic, version, digest, site, clock, day and the name's length. Later versions keep it, so that they can be named.
_FIXED = struct.Struct(">4sB4sHB3sB")
_LONGEST_NAME = 255
_SYNC_BYTES, _SHORT_CHECK_BYTES, _LONG_CHECK_BYTES = 2, 2, 4
_SHORT_FRAME = 400  # bytes. Past it, the long checksum costs under 0.5% more.
_DAYS = 7

Bytes = bytes | mmap.mmap


def _checksum(content: bytes, size: int) -> bytes:
    """The codec's own is CRC-16, with another polynomial, so damage has to pass two independent tests."""
    return zlib.crc32(content).to_bytes(4)[-size:]


class Header(NamedTuple):
    digest: bytes
    site: int
    name: str
    clock: Clock
    day: int = 0  # Of the first frame, on that clock.
    version: int = VERSION

    def packed(self) -> bytes:
        name = self.name.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore").encode()
        if abs(self.day) >= 2**23:
            raise InputError(
                f"the recording of site {self.name!r} has a time that is over 20,000 years from now"
            )
        clock, day = _CLOCKS.index(self.clock), self.day.to_bytes(3, signed=True)
        content = (
            _FIXED.pack(MAGIC, self.version, self.digest, self.site, clock, day, len(name)) + name
        )
        return content + _checksum(content, _SHORT_CHECK_BYTES)


def read_header(data: Bytes, start: int = 0) -> tuple[Header, int] | None:
    """The header that is whole at `start`, and where it ends."""
    fixed = data[start : start + _FIXED.size]
    if len(fixed) < _FIXED.size or not fixed.startswith(MAGIC):
        return None
    _, version, digest, site, clock, day, length = _FIXED.unpack(fixed)
    name, end = (
        data[start + _FIXED.size : start + _FIXED.size + length],
        start + _FIXED.size + length,
    )
    if data[end : end + _SHORT_CHECK_BYTES] != _checksum(fixed + name, _SHORT_CHECK_BYTES):
        return None
    if version == VERSION and clock >= len(_CLOCKS):
        return None
    when = _CLOCKS[clock % len(_CLOCKS)], int.from_bytes(day, signed=True)
    return Header(
        digest, site, name.decode(errors="replace"), *when, version
    ), end + _SHORT_CHECK_BYTES


class Found(NamedTuple):
    """A whole part of a file: a header, or a frame's number within the week."""

    what: Header | int
    start: int
    end: int


@dataclass(frozen=True)
class Format:
    """That of one site's frames. It follows from the design, so frames can be found without their header."""

    digest: bytes
    site: int
    stamped: bool  # Whether the recording had a clock.
    per_week: int  # frames
    frame_bytes: int

    @cached_property
    def _key(self) -> bytes:
        return bytes([VERSION]) + self.digest + self.site.to_bytes(2) + bytes([self.stamped])

    @cached_property
    def _sync(self) -> bytes:
        return _checksum(self._key, _SYNC_BYTES)

    @cached_property
    def _lead_bytes(self) -> int:
        return _SYNC_BYTES + (self.per_week.bit_length() + 7) // 8

    @cached_property
    def _check_bytes(self) -> int:
        return _LONG_CHECK_BYTES if self.frame_bytes > _SHORT_FRAME else _SHORT_CHECK_BYTES

    @property
    def payload_bytes(self) -> int:
        return self.frame_bytes - self._lead_bytes - self._check_bytes

    def frame(self, number: int, payload: bytes) -> bytes:
        content = (
            self._sync + (number % self.per_week).to_bytes(self._lead_bytes - _SYNC_BYTES) + payload
        )
        return content + _checksum(self._key + content, self._check_bytes)

    def payload(self, frame: bytes) -> bytes:
        return frame[self._lead_bytes : -self._check_bytes]

    def end_mark(self, frames: int) -> bytes:
        count = (frames % COUNTS).to_bytes(2)
        return count + _checksum(self._key + count, _SHORT_CHECK_BYTES)

    def counted(self, mark: bytes) -> int | None:
        """The frames that an end mark counts, or None if it is none."""
        count = int.from_bytes(mark[:2])
        return count if mark == self.end_mark(count) else None

    def day(self, number: int) -> int:
        return number * _DAYS // self.per_week

    def first_of(self, day: int) -> int:
        """The number of a day's first frame."""
        return -(-day * self.per_week // _DAYS)

    def follows(self, number: int, last: int) -> bool:
        """Whether it is so soon after frame `last` that its number within the week is enough."""
        return 0 < number - last <= self.per_week // 2

    def unwrapped(self, within_week: int, last: int) -> int:
        """The whole number of a frame, in the week that puts it nearest to `last`."""
        number = last + (within_week - last) % self.per_week
        return number if number - last <= self.per_week // 2 else number - self.per_week

    def parts(
        self, data: Bytes, is_whole: Callable[[bytes], bool], stop: int | None = None
    ) -> Iterator[Found]:
        """Every whole header and frame that starts before `stop`. `is_whole` is the codec's test of a payload."""
        stop = len(data) if stop is None else min(stop, len(data))
        at, sync, magic = 0, -1, -1
        while True:
            sync = sync if sync >= at else _next(data, self._sync, at, stop)
            magic = magic if magic >= at else _next(data, MAGIC, at, stop)
            if (start := min(sync, magic)) >= stop:
                return
            at = start + 1
            if start == magic and (header := read_header(data, start)):
                at = header[1]
                yield Found(header[0], start, at)
            elif (
                start == sync
                and len(frame := data[start : start + self.frame_bytes]) == self.frame_bytes
            ):
                number, payload = (
                    int.from_bytes(frame[_SYNC_BYTES : self._lead_bytes]),
                    self.payload(frame),
                )
                if (
                    number < self.per_week
                    and frame == self.frame(number, payload)
                    and is_whole(payload)
                ):
                    at = start + self.frame_bytes
                    yield Found(number, start, at)


def _next(data: Bytes, pattern: bytes, start: int, stop: int) -> int:
    found = data.find(pattern, start, stop)
    return stop if found < 0 else found
