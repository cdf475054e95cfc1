"""Two-channel WAV, with I on the left. Python's and SciPy's readers trust its sizes, which recorders leave wrong."""

import re
import struct
from fractions import Fraction
from pathlib import Path
from typing import IO

from cranpos.dsp.recording import Recording, Unusable
from cranpos.recordings.formats.kiwi import named_by_recorder, read_kiwi
from cranpos.recordings.formats.samples import Coding, Run, from_file

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_CODINGS = {
    (_PCM, 1): "u",
    (_PCM, 2): "i",
    (_PCM, 3): "i",
    (_PCM, 4): "i",
    (_FLOAT, 4): "f",
    (_FLOAT, 8): "f",
}
# Sizes from writers that cannot go back to mend them.
_UNSTATED = (0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
_MOST_CHUNKS, _MOST_BYTES = 1_000, 65_536  # Of those beside the samples, and what is read of each.


def _format(label: str, body: bytes) -> tuple[Coding, float]:
    if len(body) < 16:
        raise Unusable(f"{label} is damaged: its header does not give the format of its samples.")
    tag, channels, rate, _, size, _ = struct.unpack_from("<HHIIHH", body)
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(body[24:26], "little")
    if channels != 2:
        count = "one channel" if channels == 1 else f"{channels} channels"
        raise Unusable(
            f"{label} has {count}, but I and Q need two. Record in IQ mode, not the demodulated audio."
        )
    if size % 2 or (tag, size // 2) not in _CODINGS:
        raise Unusable(
            f"{label} has WAV format {tag} with {size} bytes a sample. Only PCM and floats can be read."
        )
    if not rate:
        raise Unusable(f"{label} is damaged: its header gives a sample rate of 0.")
    return Coding(_CODINGS[tag, size // 2], size // 2), float(rate)


def _tuning(auxi: bytes) -> float | None:
    """It follows two times of 16 bytes, or is an attribute in XML."""
    if (text := auxi.replace(b"\0", b"").lstrip(b"\xff\xfe")).startswith(b"<"):
        found = re.search(rb'RadioCenterFreq="(\d{1,12})"', text)
        return float(found[1]) or None if found else None
    return float(int.from_bytes(auxi[32:36], "little")) or None if len(auxi) >= 36 else None


def _chunk_at(stream: IO[bytes], place: int, end: int) -> bool:
    stream.seek(place)
    head = stream.read(8)
    return (
        bool(re.fullmatch(rb"[\w ]{4}", head[:4]))
        and place + 8 + int.from_bytes(head[4:], "little") <= end
    )


def read_wav(path: Path, _rate_hz: float | None) -> Recording:
    label, end = str(path), path.stat().st_size
    bodies: dict[bytes, bytes] = {}
    data, cut, place = None, False, 12
    with path.open("rb") as stream:
        head = stream.read(12)
        if head[:4] not in (b"RIFF", b"RF64", b"BW64") or head[8:] != b"WAVE":
            raise Unusable(f"{label} is not a recording: it does not begin as a WAV file does.")
        for _ in range(_MOST_CHUNKS):
            if place + 8 > end:
                break
            stream.seek(place)
            name, size = struct.unpack("<4sI", stream.read(8))
            if name == b"kiwi":
                promised = int.from_bytes(head[4:8], "little")
                short = promised not in _UNSTATED and promised > end
                return read_kiwi(path, place, *_format(label, bodies.get(b"fmt ", b"")), short)
            place += 8
            if name == b"data" and data is None:
                if size == 0xFFFFFFFF and b"ds64" in bodies:
                    size = int.from_bytes(bodies[b"ds64"][8:16], "little")
                cut = size not in _UNSTATED and place + size > end
                # What follows is more samples, if anything.
                if not _chunk_at(stream, place + size, end):
                    size = end - place
                data = place, size
            else:
                bodies.setdefault(name, stream.read(min(size, _MOST_BYTES)))
            place += size + size % 2
    coding, rate_hz = _format(label, bodies.get(b"fmt ", b""))
    if data is None:
        raise Unusable(f"{label} is empty: it has a header, but no samples.")
    frequency_hz = _tuning(bodies.get(b"auxi", b"")) or named_by_recorder(path)[1]
    run = Run(data[0], data[1] // coding.size, coding.size, Fraction(0), rate_hz, frequency_hz)
    return from_file(
        label,
        lambda: path.open("rb"),
        coding,
        [run],
        rate_hz,
        "none",
        cut or data[1] % coding.size > 0,
    )
