"""Read two-channel WAV, with I on the left channel and Q on the right.

The readers of Python and SciPy are not used, because they trust the sizes in the header, and
recorders often leave those wrong.

A WAV file is a 12-byte header and then RIFF chunks, each with a 4-byte name and a 4-byte size.
These chunks matter here:

- "fmt " gives the sample type and the rate.
- "data" holds the samples.
- "ds64" gives the size of "data" in RF64, the variant for files over 4 GB.
- "auxi" gives the tuning, in the files of some SDR programs.
- "kiwi" is a GPS time stamp. A file that has one is left to the `kiwi` module.
"""

import re
import struct
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import IO

from cranpos.dsp.recording import Recording, UnusableRecording
from cranpos.recordings.formats.kiwi import parse_recorder_name, read_kiwi
from cranpos.recordings.formats.samples import SampleRun, SampleType, file_recording

# The file's header holds a signature, the size of the rest, and "WAVE".
_FILE_HEADER_BYTES = 12
_SIGNATURES = (b"RIFF", b"RF64", b"BW64")
# A RIFF chunk's header holds its name and its size.
_CHUNK_HEADER = struct.Struct("<4sI")
# "fmt " holds the format tag, channels, sample rate, bytes a second, bytes a sample and bit depth.
_FORMAT_FIELDS = struct.Struct("<HHIIHH")

# These are the format tags. An extensible format gives its real tag further on in "fmt ".
_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
_EXTENSIBLE_TAG_FIELD = slice(24, 26)

# This gives NumPy's kind of number for a format tag and the bytes of one number.
_NUMBER_KINDS = {
    (_PCM, 1): "u",
    (_PCM, 2): "i",
    (_PCM, 3): "i",
    (_PCM, 4): "i",
    (_FLOAT, 4): "f",
    (_FLOAT, 8): "f",
}

# In RF64, this size means that the real one is in "ds64".
_SIZE_IS_IN_DS64 = 0xFFFFFFFF
_DS64_DATA_SIZE_FIELD = slice(8, 16)
# A writer that cannot go back to fill in a size leaves one of these.
_PLACEHOLDER_SIZES = (0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
# In a binary "auxi", the tuning follows two times of 16 bytes each.
_AUXI_TUNING_FIELD = slice(32, 36)

# At most this many chunks are visited, which limits the work on a damaged file.
_MAX_CHUNKS = 1_000
# At most this much of a chunk other than the samples is kept, in case its stated size is wrong.
_MAX_METADATA_BYTES = 65_536


@dataclass
class _WavContents:
    """This is what a walk over a file's RIFF chunks has found."""

    # The body of the first chunk of each name, other than the samples.
    metadata: dict[bytes, bytes] = field(default_factory=dict)
    data_offset: int | None = None
    data_bytes: int = 0
    # The offset of the first "kiwi" chunk. The walk stops there.
    kiwi_offset: int | None = None
    is_cut_short: bool = False


def _is_chunk_at(stream: IO[bytes], offset: int, file_bytes: int) -> bool:
    """Return whether a chunk with a plausible name starts here, and fits in the file."""
    stream.seek(offset)
    header = stream.read(_CHUNK_HEADER.size)
    if not re.fullmatch(rb"[\w ]{4}", header[:4]):
        return False
    size = int.from_bytes(header[4:], "little")
    return offset + _CHUNK_HEADER.size + size <= file_bytes


def _walk_chunks(label: str, stream: IO[bytes], file_bytes: int) -> _WavContents:
    header = stream.read(_FILE_HEADER_BYTES)
    if header[:4] not in _SIGNATURES or header[8:] != b"WAVE":
        raise UnusableRecording(
            f"{label} is not a recording: it does not begin as a WAV file does."
        )
    riff_size = int.from_bytes(header[4:8], "little")

    contents = _WavContents()
    offset = _FILE_HEADER_BYTES
    # If this limit is reached before the samples are found, the caller reports an empty file.
    for _ in range(_MAX_CHUNKS):
        body_offset = offset + _CHUNK_HEADER.size
        if body_offset > file_bytes:
            break
        stream.seek(offset)
        name, size = _CHUNK_HEADER.unpack(stream.read(_CHUNK_HEADER.size))
        if name == b"kiwi":
            contents.kiwi_offset = offset
            contents.is_cut_short = riff_size not in _PLACEHOLDER_SIZES and riff_size > file_bytes
            break
        if name == b"data" and contents.data_offset is None:
            if size == _SIZE_IS_IN_DS64 and b"ds64" in contents.metadata:
                size = int.from_bytes(contents.metadata[b"ds64"][_DS64_DATA_SIZE_FIELD], "little")
            stated_end = body_offset + size
            contents.is_cut_short = size not in _PLACEHOLDER_SIZES and stated_end > file_bytes
            # The stated size is believed only if another chunk starts where it ends.
            if not _is_chunk_at(stream, stated_end, file_bytes):
                size = file_bytes - body_offset
            contents.data_offset = body_offset
            contents.data_bytes = size
        else:
            contents.metadata.setdefault(name, stream.read(min(size, _MAX_METADATA_BYTES)))
        padding = size % 2  # Every chunk starts at an even offset.
        offset = body_offset + size + padding
    return contents


def _parse_format(label: str, body: bytes) -> tuple[SampleType, float]:
    """Return the sample type and the sample rate in Hz, from the body of the "fmt " chunk."""
    if len(body) < _FORMAT_FIELDS.size:
        raise UnusableRecording(
            f"{label} is damaged: its header does not give the format of its samples."
        )
    tag, channels, rate_hz, _, sample_bytes, _ = _FORMAT_FIELDS.unpack_from(body)
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(body[_EXTENSIBLE_TAG_FIELD], "little")
    if channels != 2:
        count = "one channel" if channels == 1 else f"{channels} channels"
        raise UnusableRecording(
            f"{label} has {count}, but I and Q need two. "
            "Record in IQ mode, not the demodulated audio."
        )
    number_bytes, odd_byte = divmod(sample_bytes, 2)
    if odd_byte or (tag, number_bytes) not in _NUMBER_KINDS:
        raise UnusableRecording(
            f"{label} has WAV format {tag} with {sample_bytes} bytes a sample. "
            "Only PCM and floats can be read."
        )
    if rate_hz == 0:
        raise UnusableRecording(f"{label} is damaged: its header gives a sample rate of 0.")
    sample_type = SampleType(kind=_NUMBER_KINDS[tag, number_bytes], number_bytes=number_bytes)
    return sample_type, float(rate_hz)


def _parse_tuning_hz(auxi: bytes) -> float | None:
    """Return the tuning in the body of an "auxi" chunk, which may be binary or XML."""
    # The XML may be in UTF-16. Dropping the zero bytes and the byte order mark leaves ASCII.
    text = auxi.replace(b"\0", b"").lstrip(b"\xff\xfe")
    tuning_hz = 0
    if text.startswith(b"<"):
        match = re.search(rb'RadioCenterFreq="(\d{1,12})"', text)
        if match:
            tuning_hz = int(match[1])
    elif len(auxi) >= _AUXI_TUNING_FIELD.stop:
        tuning_hz = int.from_bytes(auxi[_AUXI_TUNING_FIELD], "little")
    return float(tuning_hz) if tuning_hz else None


def read_wav(path: Path, _rate_hz: float | None) -> Recording:
    """Open a WAV file. It always states its sample rate, so the user's is ignored."""
    label = str(path)
    file_bytes = path.stat().st_size
    with path.open("rb") as stream:
        contents = _walk_chunks(label, stream, file_bytes)
    sample_type, rate_hz = _parse_format(label, contents.metadata.get(b"fmt ", b""))
    if contents.kiwi_offset is not None:
        return read_kiwi(path, contents.kiwi_offset, sample_type, rate_hz, contents.is_cut_short)
    if contents.data_offset is None:
        raise UnusableRecording(f"{label} is empty: it has a header, but no samples.")

    frequency_hz = _parse_tuning_hz(contents.metadata.get(b"auxi", b""))
    if frequency_hz is None:
        frequency_hz = parse_recorder_name(path).frequency_hz
    sample_count, leftover_bytes = divmod(contents.data_bytes, sample_type.sample_bytes)
    run = SampleRun(
        offset_bytes=contents.data_offset,
        block_count=sample_count,
        stride_bytes=sample_type.sample_bytes,
        time_s=Fraction(0),
        rate_hz=rate_hz,
        frequency_hz=frequency_hz,
    )
    return file_recording(
        label=label,
        opener=lambda: path.open("rb"),
        sample_type=sample_type,
        runs=[run],
        rate_hz=rate_hz,
        clock="none",
        is_cut_short=contents.is_cut_short or leftover_bytes > 0,
    )
