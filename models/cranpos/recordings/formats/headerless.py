"""Read files and pipes that hold only samples, as rtl_sdr, hackrf_transfer and GNU Radio write.

They have no time stamps and no tuning, and the user must give the sample rate.
"""

import sys
from contextlib import nullcontext
from fractions import Fraction
from pathlib import Path

from cranpos.dsp.recording import Recording
from cranpos.errors import InputError
from cranpos.recordings.formats.samples import (
    SampleRun,
    SampleType,
    file_recording,
    pipe_recording,
    require_sample_rate,
)

# The name of each format is also the suffix of its files.
HEADERLESS_TYPES = {
    "cu8": SampleType(kind="u", number_bytes=1),
    "cs8": SampleType(kind="i", number_bytes=1),
    "cs16": SampleType(kind="i", number_bytes=2),
    "cf32": SampleType(kind="f", number_bytes=4),
    "cfile": SampleType(kind="f", number_bytes=4),
}


def read_headerless(path: Path, rate_hz: float | None, sample_type: SampleType) -> Recording:
    """Open a headerless file, or a named pipe."""
    label = str(path)
    rate_hz = require_sample_rate(label, rate_hz)
    if not path.is_file():
        return pipe_recording(label, lambda: path.open("rb"), sample_type, rate_hz)

    sample_count, leftover_bytes = divmod(path.stat().st_size, sample_type.sample_bytes)
    run = SampleRun(
        offset_bytes=0,
        block_count=sample_count,
        stride_bytes=sample_type.sample_bytes,
        time_s=Fraction(0),
        rate_hz=rate_hz,
    )
    return file_recording(
        label=label,
        opener=lambda: path.open("rb"),
        sample_type=sample_type,
        runs=[run],
        rate_hz=rate_hz,
        clock="none",
        is_cut_short=leftover_bytes > 0,
    )


def read_standard_input(rate_hz: float | None, sample_type: SampleType) -> Recording:
    """Open the samples that are piped to this process."""
    label = "standard input"
    rate_hz = require_sample_rate(label, rate_hz)
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(
            "the recording is '-', but nothing is piped in. Give a file, or pipe the samples in."
        )
    return pipe_recording(label, lambda: nullcontext(sys.stdin.buffer), sample_type, rate_hz)
