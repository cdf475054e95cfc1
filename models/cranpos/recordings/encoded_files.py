"""Reading what `encode` wrote. Damage loses the frames that it touches, and no others."""

import mmap
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.codec.stream import (
    COUNTS,
    END_BYTES,
    MAGIC,
    VERSION,
    Bytes,
    Format,
    Header,
    read_header,
)
from cranpos.dsp.framing import Frame, Framing
from cranpos.dsp.recording import Clock, Span, Unusable
from cranpos.errors import InputError, as_input_error, warn
from cranpos.output import PathLike, figure
from cranpos.recordings.encoder_settings import Encoding, SiteEncoding

SUFFIX = ".cranpos"
# bytes. Without a header every site's frames are sought, so the search widens by steps.
_FIRST_SEARCH = 2**16


class Encoded(NamedTuple):
    label: str  # for messages
    site: int  # from 0
    clock: Clock
    spans: tuple[Span, ...]  # The times that have frames, ascending.
    frames: Callable[[], Iterator[Frame]]  # In order. A tone is 0 just where it was not sent.


@contextmanager
def _contents(path: PathLike) -> Iterator[Bytes]:
    with as_input_error(f"cannot read {path}", OSError):
        if Path(path).exists() and not Path(path).is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        with Path(path).open("rb") as file:
            if not Path(path).stat().st_size:
                yield b""
                return
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                yield data


def is_encoded(path: PathLike) -> bool:
    """By its first bytes or, since those may be lost, by its name."""
    with suppress(InputError), _contents(path) as data:
        if data[: len(MAGIC)] == MAGIC:
            return True
    return Path(path).suffix.lower() == SUFFIX


def stated_site(path: PathLike) -> str | None:
    """The name in its header. None where that is lost, and `open_encoded` can then still tell the site."""
    with _contents(path) as data:
        found = read_header(data)
    return found[0].name if found else None


def _require_ours(header: Header, encoding: Encoding, path: PathLike) -> None:
    label = f"{path} (site {header.name!r})"
    if header.version != VERSION:
        raise InputError(
            f"{label} has format {header.version}, and this cranpos reads {VERSION}. Upgrade cranpos."
        )
    if header.digest != encoding.digest or header.site not in encoding.senders:
        raise InputError(
            f"{label} was encoded for another design. Give the design that it was encoded with, or encode it again."
        )


def _identified(data: Bytes, encoding: Encoding, path: PathLike) -> SiteEncoding:
    """That of the site in the header or, failing one, of the first whole frame."""
    if found := read_header(data):
        _require_ours(header := found[0], encoding, path)
        own = encoding.of_site(header.site)
        return own._replace(format=replace(own.format, stamped=header.clock != "none"))
    candidates, stop = [], 0
    for site in encoding.senders:
        with suppress(InputError):  # That site cannot have encoded anything.
            own = encoding.of_site(site)
            candidates += [own, own._replace(format=replace(own.format, stamped=False))]
    while stop < len(data):
        stop = max(16 * stop, _FIRST_SEARCH)
        for own in candidates:
            for part in own.format.parts(data, own.codec.is_whole, stop):
                if not isinstance(part.what, Header):
                    return own
                _require_ours(part.what, encoding, path)
    if data[: len(MAGIC)] == MAGIC and data[len(MAGIC) : len(MAGIC) + 1] > bytes([VERSION]):
        raise InputError(
            f"{path} has format {data[len(MAGIC)]}, and this cranpos reads {VERSION}. Upgrade cranpos."
        )
    if not len(data):
        raise Unusable(f"{path} is empty")
    raise Unusable(
        f"{path} has no header and no whole frame. It is cut, damaged, or for another design."
    )


class _Index:
    """Where a file's whole frames are, and what is lost. A file is one or more of: header, frames and end mark."""

    def __init__(
        self, data: Bytes, own: SiteEncoding, require_ours: Callable[[Header], None]
    ) -> None:
        self.form: Format = own.format
        self.clock: Clock = "week" if self.form.stamped else "none"
        self.has_header = self.is_cut = False
        self.lost_frames = self.unused_bytes = 0
        numbers, starts = array("q"), array("q")
        last, at, first, skipped = None, 0, 0, 0  # The last two count from the latest header.
        for what, start, end in self.form.parts(data, own.codec.is_whole):
            if isinstance(what, Header):
                require_ours(what)
                if self.has_header or numbers:
                    self._end(data, at, start, numbers[first:], skipped)
                else:
                    self.has_header, self.clock, self.unused_bytes = True, what.clock, start
                last, first, skipped = (
                    self.form.first_of(what.day) if self.has_header else last,
                    len(numbers),
                    0,
                )
            else:
                numbers.append(last := what if last is None else self.form.unwrapped(what, last))
                starts.append(start)
                skipped += start - at
            at = end
        self._end(data, at, len(data), numbers[first:], skipped)
        # Parts may have been moved, or repeated.
        self.numbers, places = np.unique(numbers, return_index=True)
        self.starts = np.asarray(starts)[places]
        self.unused_bytes += (len(numbers) - len(places)) * self.form.frame_bytes

    def _end(
        self, data: Bytes, start: int, stop: int, numbers: Sequence[int], skipped: int
    ) -> None:
        """Account for one header's frames. `skipped` bytes lie between them, and `start` to `stop` after them."""
        places = (start, stop - END_BYTES) if stop - start >= END_BYTES else ()
        counts = [
            n for at in places if (n := self.form.counted(data[at : at + END_BYTES])) is not None
        ]
        unread = skipped + stop - start - END_BYTES * bool(counts)
        lost = unread // self.form.frame_bytes
        if counts:  # The count wraps, and the bytes tell how often.
            missing = (counts[0] - len(np.unique(numbers))) % COUNTS
            lost = missing + COUNTS * max(round((lost - missing) / COUNTS), 0)
        self.is_cut |= not counts
        self.lost_frames, self.unused_bytes = self.lost_frames + lost, self.unused_bytes + unread

    def damage(self, period_s: float) -> str | None:
        def frames(count: int) -> str:
            return f"{count:,} frame{'s' * (count != 1)} ({figure(count * period_s)} s)"

        faults = {
            "its header is lost"
            + ", and with it the GPS week" * self.form.stamped: not self.has_header,
            f"{self.unused_bytes:,} byte{'s' * (self.unused_bytes != 1)} cannot be used": self.unused_bytes,
            "it has no end mark, so whatever followed is lost": self.is_cut,
        }
        found = [fault for fault, holds in faults.items() if holds]
        if not (found or self.lost_frames):
            return None
        kept, lost = frames(len(self.numbers)), frames(self.lost_frames)
        amount = (
            f"Lost: {lost}"
            if not self.is_cut
            else f"Lost: {lost} or more"
            if self.lost_frames
            else ""
        )
        state = "is cut short or damaged" if self.is_cut else "is damaged"
        return f"{state}: {'; '.join(found or ['frames are missing'])}. {amount and amount + '. '}Used: {kept}."

    def spans(self, framing: Framing) -> tuple[Span, ...]:
        runs: list[list[int]] = []
        for number in map(int, self.numbers):
            if not runs or number > runs[-1][1] + 1:
                runs.append([number, number])
            runs[-1][1] = number
        return tuple(
            (first * framing.period_s, last * framing.period_s + framing.length_s)
            for first, last in runs
        )


def open_encoded(path: PathLike, design: Design) -> Encoded:
    """It checks the whole file, and warns once of what is lost. Frames are decoded only as they are asked for."""
    try:
        encoding = Encoding(design)
    except InputError as error:
        name = stated_site(path)
        raise InputError(
            f"{path}{f' (site {name!r})' if name else ''} is for another design: {error}"
        ) from None
    with _contents(path) as data:
        own = _identified(data, encoding, path)
        form, label = own.format, f"{path} (site {encoding.names[own.format.site]!r})"

        def require_ours(header: Header) -> None:
            _require_ours(header, encoding, path)
            if header.site != form.site:
                raise InputError(
                    f"{label} holds frames of site {header.name!r} too. Give each site a file of its own."
                )

        index = _Index(data, own, require_ours)
    if not len(index.numbers):
        raise Unusable(f"{label} has no whole frame. It is cut short or damaged.")
    if damage := index.damage(float(encoding.framing.period_s)):
        warn(f"{label} {damage}")

    def frames() -> Iterator[Frame]:
        with as_input_error(f"cannot read {label}", OSError), Path(path).open("rb") as file:
            for number, start in zip(map(int, index.numbers), map(int, index.starts), strict=True):
                file.seek(start)
                payload = form.payload(frame := file.read(form.frame_bytes))
                if frame != form.frame(number, payload):
                    raise InputError(f"{label} changed while it was read")
                yield Frame(number, own.codec.decode_frame(payload))

    return Encoded(label, form.site, index.clock, index.spans(encoding.framing), frames)
