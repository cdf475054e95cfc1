"""What a receiver recorded, whatever the form of its file."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from cranpos.errors import InputError

WEEK_S = 604_800

# What times count from: the start of GPS time; the start of some GPS week; or, without stamps, the first sample.
Clock = Literal["gps", "week", "none"]
Span = tuple[Fraction, Fraction]


class Unusable(InputError):
    """One site's file has nothing to locate with. Where enough others have, it is set aside."""


class Chunk(NamedTuple):
    """Samples with none lost between them. Times are exact, since a float's 0.2 microseconds would be 70 m."""

    samples: np.ndarray  # (samples,), complex64, on any scale
    time_s: Fraction  # of the first
    rate_hz: float  # the true rate, where stamps tell it
    frequency_hz: float | None  # the tuning, where it is stated

    @property
    def end_s(self) -> Fraction:
        return self.time_s + len(self.samples) / Fraction(self.rate_hz)


class Recording(NamedTuple):
    label: str  # for messages
    rate_hz: float  # as stated
    frequency_hz: float | None  # that of the first chunk
    clock: Clock
    # The times that have samples, ascending. A pipe's are not known, and it has none.
    spans: tuple[Span, ...]
    # In order of time. A file can be read again, and a pipe only once.
    chunks: Callable[[], Iterator[Chunk]]
