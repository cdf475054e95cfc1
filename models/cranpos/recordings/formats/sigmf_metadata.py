"""Parse and check the JSON metadata of a SigMF recording.

The metadata has a "global" object, which describes the whole dataset, and a list of "captures".
A capture is a stretch of samples with a time and a tuning of its own. Only keys of the "core:"
namespace are read.
"""

import json
import re
from typing import IO, Any, NamedTuple

from cranpos import limits
from cranpos.dsp.recording import UnusableRecording
from cranpos.recordings.formats.gps_time import GpsTime, parse_gps_time
from cranpos.recordings.formats.samples import MAX_RATE_HZ, MIN_RATE_HZ, SampleType

JsonObject = dict[str, Any]

# In "ci16_le", the samples are complex, and are signed 16-bit integers in little-endian order.
_DATATYPE = re.compile(
    r"(?P<domain>[cr])(?P<number>f(?:16|32|64)|[iu](?:8|16|32))(?:_(?P<order>[lb])e)?"
)
# A plain file name has no separator, no NUL and no lone surrogate.
_PLAIN_FILE_NAME = re.compile(r"[^/\\\0\ud800-\udfff]{1,255}")
# A larger count of samples or bytes is taken for damage.
_MAX_COUNT = 2**64
# A higher frequency is taken for damage. No radio tunes to 10 THz.
_MAX_FREQUENCY_HZ = 1e13


class Capture(NamedTuple):
    """This is one entry of "captures". A value that the metadata does not state is None."""

    sample_start: int  # The number of its first sample in the dataset.
    header_bytes: int  # Bytes that lie just before its samples, and are not samples.
    global_index: int | None  # The number of its first sample, counting lost samples too.
    frequency_hz: float | None
    stamp: GpsTime | None


class SigmfMetadata:
    """The contents of one metadata file. Each value is checked when it is asked for.

    A value that cannot be used raises `UnusableRecording`, with `label` as the name of the
    recording.
    """

    def __init__(self, label: str, stream: IO[bytes]) -> None:
        self.label = label
        document = self._parse_json(stream)
        if not isinstance(document, dict) or not isinstance(document.get("global"), dict):
            raise self.damage_error("it has no 'global' object")
        self._document: JsonObject = document
        self._global: JsonObject = document["global"]

    def damage_error(self, cause: str) -> UnusableRecording:
        """Return the error to raise for a fault in this metadata."""
        return UnusableRecording(f"{self.label} has damaged SigMF metadata: {cause}.")

    def is_metadata_only(self) -> bool:
        """Return whether the metadata declares that it comes without samples."""
        return bool(self._global.get("core:metadata_only"))

    def sample_rate_hz(self) -> float | None:
        """Return the sample rate, if it is stated."""
        return self._number(self._global, "core:sample_rate", MIN_RATE_HZ, MAX_RATE_HZ)

    def trailing_bytes(self) -> int:
        """Return how many bytes at the end of the dataset are not samples."""
        return self._count_or_zero(self._global, "core:trailing_bytes")

    def dataset_name(self) -> str | None:
        """Return the name of the file of samples, if the metadata names one."""
        name = self._global.get("core:dataset")
        if name is None:
            return None
        if not isinstance(name, str) or not _PLAIN_FILE_NAME.fullmatch(name):
            raise self.damage_error(
                f"core:dataset is {name!r:.60}, but must be the name of a file in the same folder"
            )
        return name

    def sample_type(self) -> SampleType:
        """Return how a sample is stored. The samples must be complex, and of one channel."""
        datatype = self._global.get("core:datatype")
        match = None
        if isinstance(datatype, str):
            match = _DATATYPE.fullmatch(datatype.strip().lower())
        if match is None:
            raise self.damage_error(
                f"core:datatype is {datatype!r:.60}, but must be a type such as 'ci16_le'"
            )
        if match["domain"] == "r":
            raise UnusableRecording(
                f"{self.label} holds real samples ({datatype}). "
                "Only complex ones, I and Q, can be used."
            )
        channels = self._count(self._global, "core:num_channels")
        if channels not in (None, 1):
            raise UnusableRecording(
                f"{self.label} has {channels} channels (core:num_channels). "
                "Give each its own recording."
            )
        kind = match["number"][0]
        bits = int(match["number"][1:])
        byte_order = ">" if match["order"] == "b" else "<"
        return SampleType(kind=kind, number_bytes=bits // 8, byte_order=byte_order)

    def captures(self) -> list[Capture]:
        """Return the captures in the order of their samples. There is always at least one."""
        entries = self._document.get("captures")
        if not entries:
            entries = [{}]
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise self.damage_error("'captures' is not a list of objects")
        captures = [self._parse_capture(entry) for entry in entries]
        captures.sort(key=lambda capture: capture.sample_start)

        # core:offset is the number of the dataset's first sample. Some writers add it to each
        # core:sample_start, and others do not. If the first start is below the offset, the starts
        # cannot include the offset. Otherwise they are assumed to, and the offset is subtracted.
        offset = self._count_or_zero(self._global, "core:offset")
        if captures[0].sample_start < offset:
            return captures
        return [
            capture._replace(sample_start=capture.sample_start - offset) for capture in captures
        ]

    def _parse_json(self, stream: IO[bytes]) -> object:
        content = stream.read(limits.FILE_BYTES + 1)
        if not content.strip():
            raise UnusableRecording(f"{self.label} is empty: it has no metadata.")
        if len(content) > limits.FILE_BYTES:
            raise self.damage_error(f"it is over {limits.FILE_BYTES:,} bytes")
        try:
            return _load_json(content)
        except (ValueError, RecursionError) as error:
            raise self.damage_error(f"it is not JSON ({error})") from error

    def _parse_capture(self, entry: JsonObject) -> Capture:
        stamp = self._parse_stamp(entry)
        sample_start = self._count_or_zero(entry, "core:sample_start")
        header_bytes = self._count_or_zero(entry, "core:header_bytes")
        global_index = self._count(entry, "core:global_index")
        frequency_hz = self._number(entry, "core:frequency", -_MAX_FREQUENCY_HZ, _MAX_FREQUENCY_HZ)
        return Capture(
            sample_start=sample_start,
            header_bytes=header_bytes,
            global_index=global_index,
            # A frequency of 0 counts as not stated.
            frequency_hz=float(frequency_hz) if frequency_hz else None,
            stamp=stamp,
        )

    def _parse_stamp(self, entry: JsonObject) -> GpsTime | None:
        text = entry.get("core:datetime")
        if text in (None, ""):
            return None
        try:
            return parse_gps_time(str(text))
        except (ValueError, OverflowError) as error:
            raise self.damage_error(f"core:datetime is {text!r:.60}: {error}") from error

    def _number(self, table: JsonObject, key: str, lowest: float, highest: float) -> float | None:
        value = table.get(key)
        if value is None:
            return None
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not is_number or not lowest <= value <= highest:
            raise self.damage_error(
                f"{key} is {value!r:.60}, but must be a number from {lowest:g} to {highest:g}"
            )
        return value

    def _count(self, table: JsonObject, key: str) -> int | None:
        value = self._number(table, key, 0, _MAX_COUNT)
        if value is None:
            return None
        if value != int(value):
            raise self.damage_error(f"{key} is {value!r}, but must be a whole number")
        return int(value)

    def _count_or_zero(self, table: JsonObject, key: str) -> int:
        count = self._count(table, key)
        return 0 if count is None else count


def _load_json(content: bytes) -> object:
    try:
        return json.loads(content)
    except UnicodeDecodeError:
        # The file is not valid Unicode. The bytes at fault are most likely in free text, such as a
        # description, which is not used. Latin-1 decodes any bytes, and leaves ASCII as it is.
        return json.loads(content.decode("latin-1"))
