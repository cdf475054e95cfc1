"""Work out when each capture of a SigMF recording starts.

Two things tell the time. Counting samples is exact, but does not see a pause or an unreported loss.
A time stamp sees both, but may be rounded by many samples. So the count is trusted, unless a
stamp differs from it by more than its rounding can explain:

1. Number each capture's first sample, including the losses that core:global_index reports.
2. If the stamps drift steadily from the stated sample rate, correct the rate.
3. Find each stamp's origin: the time of sample 0 that it implies. The origin stays the same until
   samples are lost or the recording pauses.
4. Give each capture the current origin, plus its sample number over the rate.
"""

from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cranpos.recordings.formats.sigmf_metadata import Capture, SigmfMetadata

# Stamps of this resolution or finer are taken to be rounded. Coarser ones are usually exact, as
# for bursts that a pulse starts on the second.
_ROUNDED_RESOLUTION_S = Fraction(1, 1000)
# A receiver's sample rate is wrong by at most this fraction.
_MAX_RATE_ERROR = 1e-4
# A drift is steady if no stamp is further from a straight line than this fraction of the total
# drift. After a single loss of samples, some stamp is off the line by a third of it or more.
_STEADY_DRIFT_TOLERANCE = 0.05


class CaptureTimes(NamedTuple):
    """These are the time of each capture's first sample, and the true sample rate."""

    starts_s: list[Fraction]
    rate_hz: float


def _sample_numbers(metadata: SigmfMetadata, captures: list[Capture]) -> list[int]:
    """Return the number of each capture's first sample, from 0, counting known losses too."""
    first = captures[0]
    # The global index runs ahead of the position in the dataset by this much. A loss adds to it.
    index_lead = 0
    if first.global_index is not None:
        index_lead = first.global_index - first.sample_start

    numbers = [0]
    for previous, capture in pairwise(captures):
        lost = 0
        if capture.global_index is not None:
            lost = capture.global_index - capture.sample_start - index_lead
        if lost < 0 and capture.stamp is None:
            raise metadata.damage_error(
                f"core:global_index goes back at sample {capture.sample_start}, which has no time"
            )
        index_lead += lost
        stored = capture.sample_start - previous.sample_start
        numbers.append(numbers[-1] + stored + max(lost, 0))
    return numbers


def _stamps_by_sample(captures: list[Capture], sample_numbers: list[int]) -> dict[int, Fraction]:
    """Return each stamp's time, by its sample's number.

    Some writers copy the first stamp to every capture, so a repeat of the last stamp is left out.
    """
    stamps_s = {}
    previous_s = None
    for capture, sample in zip(captures, sample_numbers, strict=True):
        if capture.stamp is not None and capture.stamp.seconds != previous_s:
            stamps_s[sample] = capture.stamp.seconds
            previous_s = capture.stamp.seconds
    return stamps_s


def _drift_corrected_rate(
    stamps_s: dict[int, Fraction], rate_hz: Fraction, resolution_s: Fraction
) -> Fraction:
    """Return the stated rate, unless the stamps drift from it steadily, as a crystal would."""
    first_sample = min(stamps_s)
    counted = []
    drift = []
    for sample, stamp_s in stamps_s.items():
        seconds_by_count = (sample - first_sample) / rate_hz
        seconds_by_stamp = stamp_s - stamps_s[first_sample]
        counted.append(float(seconds_by_count))
        drift.append(float(seconds_by_stamp - seconds_by_count))
    counted_s = np.array(counted)
    drift_s = np.array(drift)

    # The drift must be too large to be rounding, and small enough to be a crystal's.
    total_drift_s = np.ptp(drift_s)
    if not 2 * resolution_s < total_drift_s < _MAX_RATE_ERROR * np.ptp(counted_s):
        return rate_hz
    line = np.polyfit(counted_s, drift_s, 1)
    largest_residual_s = np.abs(drift_s - np.polyval(line, counted_s)).max()
    is_steady = largest_residual_s < max(resolution_s, _STEADY_DRIFT_TOLERANCE * total_drift_s)
    if not is_steady:
        return rate_hz
    slope, _ = line
    return Fraction(float(rate_hz) / (1 + slope))


def _snap_to_samples(jump_s: Fraction, rate_hz: Fraction, resolution_s: Fraction) -> Fraction:
    """Round a jump to whole samples, if the stamps resolve samples and agree with the result."""
    snapped_s = round(jump_s * rate_hz) / rate_hz
    resolves_samples = 2 * resolution_s * rate_hz < 1
    if resolves_samples and abs(jump_s - snapped_s) < resolution_s:
        return snapped_s
    return jump_s


def capture_times(metadata: SigmfMetadata, captures: list[Capture], rate_hz: float) -> CaptureTimes:
    """Return when each capture starts, in GPS time, or from the first sample if none is stamped.

    `rate_hz` is the stated sample rate.
    """
    rate = Fraction(rate_hz)
    sample_numbers = _sample_numbers(metadata, captures)
    stamps_s = _stamps_by_sample(captures, sample_numbers)
    if not stamps_s:
        return CaptureTimes(starts_s=[sample / rate for sample in sample_numbers], rate_hz=rate_hz)

    # Some writers drop trailing zeros, so the stamp with the most decimals gives the resolution.
    resolution_s = min(capture.stamp.resolution_s for capture in captures if capture.stamp)
    # Without a global index, the drift between just two stamps could as well be a few lost samples.
    losses_are_known = all(capture.global_index is not None for capture in captures)
    stamps_needed = 2 if losses_are_known else 3
    if len(stamps_s) >= stamps_needed:
        rate = _drift_corrected_rate(stamps_s, rate, resolution_s)

    origins_s = {sample: stamp_s - sample / rate for sample, stamp_s in stamps_s.items()}
    # Even coarse stamps must have been rounded, if they would make two captures overlap.
    would_overlap = any(second < first for first, second in pairwise(origins_s.values()))
    stamps_are_rounded = resolution_s <= _ROUNDED_RESOLUTION_S or would_overlap

    origin_s = origins_s[min(origins_s)]
    starts_s = []
    for sample in sample_numbers:
        if sample in origins_s:
            jump_s = origins_s[sample] - origin_s
            is_rounding = stamps_are_rounded and abs(jump_s) < resolution_s
            if not is_rounding:
                origin_s += _snap_to_samples(jump_s, rate, resolution_s)
        starts_s.append(origin_s + sample / rate)
    return CaptureTimes(starts_s=starts_s, rate_hz=float(rate))
