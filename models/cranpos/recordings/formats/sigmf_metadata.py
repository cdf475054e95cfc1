"""The metadata of a SigMF recording."""

import json
import re
from fractions import Fraction
from typing import IO, Any, NamedTuple

from cranpos import limits
from cranpos.dsp.recording import Unusable
from cranpos.recordings.formats.gps_time import gps_seconds
from cranpos.recordings.formats.samples import (
    Coding,
)

_DATATYPE = re.compile(r"([cr])(f(?:16|32|64)|[iu](?:8|16|32))(?:_([lb])e)?")


class _Capture(NamedTuple):
    start: int  # in the dataset
    header_bytes: int
    global_index: int | None
    frequency_hz: float | None
    time_s: Fraction | None
    digit_s: Fraction  # the worth of its time's last digit


class _Metadata:
    def __init__(self, label: str, stream: IO[bytes]) -> None:
        self.label = label
        if not (text := stream.read(limits.FILE_BYTES + 1)).strip():
            raise Unusable(f"{label} is empty: it has no metadata.")
        if len(text) > limits.FILE_BYTES:
            raise self.damaged(f"it is over {limits.FILE_BYTES:,} bytes")
        try:
            try:
                whole = json.loads(text)
            except UnicodeDecodeError:  # Only descriptions can be other than ASCII.
                whole = json.loads(text.decode("latin-1"))
        except (ValueError, RecursionError) as error:
            raise self.damaged(f"it is not JSON ({error})") from None
        if not isinstance(whole, dict) or not isinstance(whole.get("global"), dict):
            raise self.damaged("it has no 'global' object")
        self.whole, self.top = whole, whole["global"]

    def damaged(self, cause: str) -> Unusable:
        return Unusable(f"{self.label} has damaged SigMF metadata: {cause}.")

    def number(self, table: dict, key: str, least: float, most: float) -> Any:
        if (value := table.get(f"core:{key}")) is None:
            return None
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float)
            or not least <= value <= most
        ):
            raise self.damaged(
                f"core:{key} is {value!r:.60}, but must be a number from {least:g} to {most:g}"
            )
        return value

    def count(self, table: dict, key: str) -> int | None:
        if (value := self.number(table, key, 0, 2**64)) is not None and value != int(value):
            raise self.damaged(f"core:{key} is {value!r}, but must be a whole number")
        return None if value is None else int(value)

    def dataset(self) -> str | None:
        name = self.top.get("core:dataset")
        if name is not None and not (
            isinstance(name, str) and re.fullmatch(r"[^/\\\0\ud800-\udfff]{1,255}", name)
        ):
            raise self.damaged(
                f"core:dataset is {name!r:.60}, but must be the name of a file in the same folder"
            )
        return name

    def coding(self) -> Coding:
        datatype = self.top.get("core:datatype")
        if not isinstance(datatype, str) or not (
            found := _DATATYPE.fullmatch(datatype.strip().lower())
        ):
            raise self.damaged(
                f"core:datatype is {datatype!r:.60}, but must be a type such as 'ci16_le'"
            )
        if found[1] == "r":
            raise Unusable(
                f"{self.label} holds real samples ({datatype}). Only complex ones, I and Q, can be used."
            )
        if (channels := self.count(self.top, "num_channels")) not in (None, 1):
            raise Unusable(
                f"{self.label} has {channels} channels (core:num_channels). Give each its own recording."
            )
        return Coding(found[2][0], int(found[2][1:]) // 8, ">" if found[3] == "b" else "<")

    def captures(self) -> list[_Capture]:
        tables = self.whole.get("captures") or [{}]
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise self.damaged("'captures' is not a list of objects")
        captures = sorted(map(self._capture, tables), key=lambda capture: capture.start)
        offset = self.count(self.top, "offset") or 0
        # Writers differ on whether a capture's start counts core:offset in.
        if captures[0].start < offset:
            return captures
        return [capture._replace(start=capture.start - offset) for capture in captures]

    def _capture(self, table: dict) -> _Capture:
        stamp = table.get("core:datetime")
        try:
            time_s, digit_s = (
                (None, Fraction(1)) if stamp in (None, "") else gps_seconds(str(stamp))
            )
        except (ValueError, OverflowError) as error:
            raise self.damaged(f"core:datetime is {stamp!r:.60}: {error}") from None
        start, header, index = (
            self.count(table, key) for key in ("sample_start", "header_bytes", "global_index")
        )
        frequency_hz = float(self.number(table, "frequency", -1e13, 1e13) or 0) or None
        return _Capture(start or 0, header or 0, index, frequency_hz, time_s, digit_s)
