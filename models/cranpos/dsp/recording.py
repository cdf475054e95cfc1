"""The samples that a receiver recorded, and their times, whatever the format of its file.

Times are exact fractions of a second. A float holds the present GPS time only to about 0.2
microseconds, in which a signal travels 70 m.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from cranpos.errors import InputError

WEEK_S = 604_800

# A clock says what a recording's times count from:
#   "gps":  the start of GPS time, in 1980;
#   "week": the start of a GPS week, though the recording does not say which week;
#   "none": the first sample, since the recording has no time stamps.
Clock = Literal["gps", "week", "none"]

# A span is the start and the end of an interval of time, in seconds.
Span = tuple[Fraction, Fraction]


class UnusableRecording(InputError):
    """One site's file holds nothing to locate with.

    Unlike other input errors, this one need not stop the work: the site is left out if enough
    other sites remain.
    """


class Chunk(NamedTuple):
    """A chunk holds consecutive samples, with none lost between them.

    Attributes
    ----------
    samples
        The I/Q samples, `(samples,)`, complex64, on any scale.
    time_s
        The time of the first sample.
    rate_hz
        The sample rate that the time stamps imply, or else the stated one.
    frequency_hz
        The frequency that the receiver was tuned to, if the file states it.
    """

    samples: np.ndarray
    time_s: Fraction
    rate_hz: float
    frequency_hz: float | None

    @property
    def end_s(self) -> Fraction:
        """Return the time at which the sample after the last would be taken."""
        return self.time_s + len(self.samples) / Fraction(self.rate_hz)


class Recording(NamedTuple):
    """A recording describes one site's samples, and reads them on demand.

    Attributes
    ----------
    label
        What messages call the recording.
    rate_hz
        The stated sample rate.
    frequency_hz
        The tuning of the first chunk, if the file states it.
    clock
        What the times count from.
    spans
        The intervals that have samples, ascending. For a pipe they are unknown, and this is empty.
    chunks
        A function that yields the samples in order of time. A file can be read many times, and a
        pipe only once.
    """

    label: str
    rate_hz: float
    frequency_hz: float | None
    clock: Clock
    spans: tuple[Span, ...]
    chunks: Callable[[], Iterator[Chunk]]


def shift_spans(spans: tuple[Span, ...], seconds: Fraction | int) -> tuple[Span, ...]:
    """Return the spans with `seconds` added to each start and end."""
    return tuple((start + seconds, end + seconds) for start, end in spans)


def shift_in_time(recording: Recording, seconds: Fraction | int) -> Recording:
    """Return the recording with `seconds` added to all its times."""
    if not seconds:
        return recording

    def shifted_chunks() -> Iterator[Chunk]:
        for chunk in recording.chunks():
            yield chunk._replace(time_s=chunk.time_s + seconds)

    return recording._replace(spans=shift_spans(recording.spans, seconds), chunks=shifted_chunks)


def weeks_between(start_s: Fraction, end_s: Fraction) -> int:
    """Return the whole number of weeks that brings `start_s` nearest to `end_s`."""
    return round((end_s - start_s) / WEEK_S)
