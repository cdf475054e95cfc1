"""The times of the captures of a SigMF recording."""

from fractions import Fraction
from itertools import pairwise

import numpy as np

from cranpos.recordings.formats.sigmf_metadata import _Capture, _Metadata

_COARSE_S = Fraction(1, 1000)
_CRYSTAL = 1e-4  # The largest error of a receiver's sample rate.
# Of a drift, how far stamps may stray from its line. A single loss strays by a third or more.
_STEADY = 0.05


def _counted(metadata: _Metadata, captures: list[_Capture]) -> list[int]:
    """The samples from the first capture to each, with those that are known to be lost."""
    counted, first = [0], captures[0]
    shift = 0 if first.global_index is None else first.global_index - first.start
    for last, capture in pairwise(captures):
        lost = 0 if capture.global_index is None else capture.global_index - capture.start - shift
        if lost < 0 and capture.time_s is None:
            raise metadata.damaged(
                f"core:global_index goes back at sample {capture.start}, which has no time"
            )
        shift += lost
        counted.append(counted[-1] + capture.start - last.start + max(lost, 0))
    return counted


def _true_rate(
    stamps: dict[int, Fraction], rate: Fraction, digit_s: Fraction, indexed: bool
) -> Fraction:
    """The stated rate, unless the stamps, by sample, drift steadily from it as a crystal would make them."""
    # Without an index, a single step could as well be a few lost samples.
    if len(stamps) < 3 - indexed:
        return rate
    first, start_s = next(iter(stamps.items()))
    elapsed = np.array([float((sample - first) / rate) for sample in stamps])
    excess = np.array(
        [float(time_s - start_s - (sample - first) / rate) for sample, time_s in stamps.items()]
    )
    if not 2 * digit_s < np.ptp(excess) < _CRYSTAL * np.ptp(elapsed):
        return rate
    line = np.polyfit(elapsed, excess, 1)
    steady = np.abs(excess - np.polyval(line, elapsed)).max() < max(
        digit_s, _STEADY * np.ptp(excess)
    )
    return Fraction(float(rate) / (1 + line[0])) if steady else rate


def _times(
    metadata: _Metadata, captures: list[_Capture], rate: Fraction
) -> tuple[list[Fraction], float]:
    """When each capture starts, and the true rate. Counting is exact, so a stamp must tell more to count."""
    counted = _counted(metadata, captures)
    stamps, previous = {}, None
    for capture, sample in zip(captures, counted, strict=True):
        # Some writers repeat the first.
        if capture.time_s is not None and capture.time_s != previous:
            stamps[sample] = previous = capture.time_s
    if not stamps:
        return [sample / rate for sample in counted], float(rate)
    digit_s = min(capture.digit_s for capture in captures)  # Some writers drop trailing zeros.
    rate = _true_rate(
        stamps, rate, digit_s, all(capture.global_index is not None for capture in captures)
    )
    origins = {sample: time_s - sample / rate for sample, time_s in stamps.items()}
    # Whole seconds are usually exact, as for bursts timed by a pulse. They were rounded if they make captures overlap.
    rounded = digit_s <= _COARSE_S or any(
        later < earlier for earlier, later in pairwise(origins.values())
    )
    origin, times = next(iter(origins.values())), []
    for sample in counted:
        jump = origins.get(sample, origin) - origin
        if not rounded or abs(jump) >= digit_s:
            whole = round(jump * rate) / rate
            origin += whole if 2 * digit_s * rate < 1 and abs(jump - whole) < digit_s else jump
        times.append(origin + sample / rate)
    return times, float(rate)
