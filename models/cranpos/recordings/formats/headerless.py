"""Files and pipes of samples alone, as rtl_sdr, hackrf_transfer and GNU Radio write them."""

import sys
from contextlib import nullcontext
from fractions import Fraction
from pathlib import Path

from cranpos.dsp.recording import Recording
from cranpos.errors import InputError
from cranpos.recordings.formats.samples import Coding, Run, from_file, from_pipe, stated_rate

CODINGS = {
    "cu8": Coding("u", 1),
    "cs8": Coding("i", 1),
    "cs16": Coding("i", 2),
    "cf32": Coding("f", 4),
    "cfile": Coding("f", 4),
}


def read_headerless(path: Path, rate_hz: float | None, coding: Coding) -> Recording:
    label = str(path)
    rate_hz = stated_rate(label, rate_hz)
    if not path.is_file():  # A named pipe.
        return from_pipe(label, lambda: path.open("rb"), coding, rate_hz)
    count, rest = divmod(path.stat().st_size, coding.size)
    run = Run(0, count, coding.size, Fraction(0), rate_hz)
    return from_file(label, lambda: path.open("rb"), coding, [run], rate_hz, "none", cut=rest > 0)


def read_standard_input(rate_hz: float | None, coding: Coding) -> Recording:
    label = "standard input"
    rate_hz = stated_rate(label, rate_hz)
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(
            "the recording is '-', but nothing is piped in. Give a file, or pipe the samples in."
        )
    return from_pipe(label, lambda: nullcontext(sys.stdin.buffer), coding, rate_hz)
