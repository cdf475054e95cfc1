"""Recover the true times of a KiwiSDR's samples from the GPS stamps on its blocks.

The stamps jitter, some are wrong, and whole blocks may have been lost on the network. The times
are recovered in two steps:

1. `find_tracks` groups the stamps into tracks. Within a track, the time from each stamp to the
   next agrees with the samples between them, plus a whole number of lost blocks. A wrong stamp
   agrees with no neighbour, and so joins no track.
2. `fit_clock` fits a piecewise linear function from sample number to time through one track, by
   iteratively reweighted least squares. That averages the jitter, and follows the crystal's drift.
"""

import math
from array import array
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from cranpos.dsp.recording import WEEK_S

_WEEK_NS = WEEK_S * 10**9

# The header's sample rate is nominal and rounded. The true rate is within this fraction of it.
_HEADER_RATE_TOLERANCE = 0.01
# Two stamps may disagree by this much. Each new GPS solution moves the stamps, by up to 200 ns in
# the recordings that were tried.
_JITTER_NS = 3_000
# A crystal's rate stays within this fraction of its median over a recording.
_MAX_DRIFT = 2e-6
# Stamps that are further apart than this are not compared.
_MAX_STEP_NS = 60e9
# This many stamps at the start of a file may be stale, left from the receiver's last user.
_MAX_STALE_STAMPS = 2
# Stale stamps can agree with each other, so a track must have more stamps than that.
_MIN_TRACK_STAMPS = _MAX_STALE_STAMPS + 1
# A stamp is compared with at most this many chains, which bounds the work on a file of nonsense.
_MAX_OPEN_CHAINS = 8

# A straight segment of this length averages ten GPS solutions, and a crystal's drift does not
# bend it.
_SEGMENT_S = 20.0
# The fit is made this many times, each without the outliers of the one before. A track has no
# gross errors, so there is no test of convergence.
_FIT_PASSES = 3
# A residual over this many times the median residual is an outlier. For Gaussian jitter, that is
# five standard deviations.
_OUTLIER_RATIO = 7.5
# Stamps are whole nanoseconds, so a residual of this size is never an outlier.
_STAMP_RESOLUTION_NS = 1
# An outlier keeps a little weight, so that a knot with only outliers near it is still determined.
_OUTLIER_WEIGHT = 1e-6


class Track(NamedTuple):
    """A track is a series of stamps that agree with one another. Each array is `(stamps,)`."""

    blocks: np.ndarray  # The number in the file of each stamp's block.
    sample_numbers: np.ndarray  # The number of that block's first sample, counting lost samples.
    stamps_ns: np.ndarray  # These run on past the end of the week, and do not wrap.


class FittedClock(NamedTuple):
    """A piecewise linear function gives each sample's time. Segment k is from knot k to k + 1."""

    knot_samples: np.ndarray  # (knots,)
    knot_times_s: list[Fraction]

    def segments_of(self, sample_numbers: np.ndarray) -> np.ndarray:
        """Return the segment that each sample lies in."""
        return _segments_of(self.knot_samples, sample_numbers)

    def rate_hz(self, segment: int) -> float:
        """Return the sample rate within a segment."""
        samples = int(self.knot_samples[segment + 1] - self.knot_samples[segment])
        seconds = self.knot_times_s[segment + 1] - self.knot_times_s[segment]
        return float(samples / seconds)

    def time_s(self, segment: int, sample_number: int) -> Fraction:
        """Return the time of a sample that lies in this segment."""
        past_knot = int(sample_number - self.knot_samples[segment])
        return self.knot_times_s[segment] + past_knot / Fraction(self.rate_hz(segment))


def _segments_of(knot_samples: np.ndarray, sample_numbers: np.ndarray) -> np.ndarray:
    return np.searchsorted(knot_samples[1:-1], sample_numbers, "right")


def _wrap_to_half_week(step_ns: np.ndarray) -> np.ndarray:
    """Wrap differences of stamps to within half a week of 0, since stamps restart each week."""
    return (step_ns + _WEEK_NS // 2) % _WEEK_NS - _WEEK_NS // 2


def _running_total(steps: np.ndarray) -> np.ndarray:
    """Return the cumulative sums of the steps, after a leading 0."""
    return np.cumsum(np.r_[0, steps])


class _ChainFinder:
    """A finder sorts stamps into chains, in which each stamp agrees with the one before it.

    A chain is an array of indices of stamps. Each stamp joins the longest open chain that it
    agrees with, or else starts a chain.
    """

    def __init__(
        self, stored_before: np.ndarray, stamps_ns: np.ndarray, sample_ns: float, block_samples: int
    ) -> None:
        # Single items are much faster to read from a memoryview than from an array.
        self._stored_before = stored_before.data
        self._stamps_ns = stamps_ns.data
        self._sample_ns = sample_ns
        self._block_samples = block_samples
        self._open_chains: list[array] = []  # The longest is first.

    def find(self) -> list[array]:
        """Return the chains that are long enough to be tracks, longest first."""
        chains = []
        for stamp in range(len(self._stamps_ns)):
            chain = self._match_to_chain(stamp)
            if chain is None:
                chain = self._open_new_chain()
                chains.append(chain)
            chain.append(stamp)
            if chain is not self._open_chains[0]:
                self._open_chains.sort(key=len, reverse=True)
        long_chains = [chain for chain in chains if len(chain) >= _MIN_TRACK_STAMPS]
        return sorted(long_chains, key=len, reverse=True)

    def _lost_blocks(self, earlier: int, later: int) -> int | None:
        """Return how many blocks were lost between two stamps, or None if the stamps disagree."""
        step_ns = (self._stamps_ns[later] - self._stamps_ns[earlier]) % _WEEK_NS
        stored_samples = self._stored_before[later] - self._stored_before[earlier]
        missing_ns = step_ns - stored_samples * self._sample_ns
        lost_blocks = round(missing_ns / (self._block_samples * self._sample_ns))
        error_ns = abs(missing_ns - lost_blocks * self._block_samples * self._sample_ns)
        tolerance_ns = _JITTER_NS + _MAX_DRIFT * step_ns
        if error_ns < tolerance_ns and lost_blocks >= 0 and 0 < step_ns < _MAX_STEP_NS:
            return lost_blocks
        return None

    def _match_to_chain(self, stamp: int) -> array | None:
        """Return the longest open chain that a stamp can extend, or None if there is none.

        If the stamp shows that the chain's last stamp was wrong, that last stamp is removed.
        """
        for chain in self._open_chains:
            if self._lost_blocks(chain[-1], stamp) is not None:
                return chain
            if len(chain) < 2:
                continue
            # A stamp that is late by whole blocks looks like a loss, until the next one shows
            # that nothing was lost.
            last_implied_loss = bool(self._lost_blocks(chain[-2], chain[-1]))
            if last_implied_loss and self._lost_blocks(chain[-2], stamp) == 0:
                chain.pop()
                return chain
        return None

    def _open_new_chain(self) -> array:
        if len(self._open_chains) == _MAX_OPEN_CHAINS:
            # Close the chain that has waited longest for a stamp. A chain that is long enough to be
            # a track is closed only if all are.
            short_chains = [chain for chain in self._open_chains if len(chain) < _MIN_TRACK_STAMPS]
            closable = short_chains if short_chains else self._open_chains
            self._open_chains.remove(min(closable, key=lambda chain: chain[-1]))
        chain = array("q")
        self._open_chains.append(chain)
        return chain


def _median_sample_ns(
    stored_before: np.ndarray, stamps_ns: np.ndarray, rate_hz: float
) -> float | None:
    """Return the median time between samples, or None if no stamps fit the header's rate."""
    sample_ns = _wrap_to_half_week(np.diff(stamps_ns)) / np.diff(stored_before)
    is_plausible = np.abs(sample_ns * rate_hz / 1e9 - 1) < _HEADER_RATE_TOLERANCE
    if not is_plausible.any():
        return None
    return float(np.median(sample_ns[is_plausible]))


def _count_stale_stamps(blocks: np.ndarray, lost_samples: np.ndarray) -> int:
    """Return how many stamps to drop from the start of a chain.

    A stale stamp can look like a good one that is followed by a loss. So at the start of the file,
    no stamp before a loss is trusted.
    """
    stale_count = 0
    for position in range(_MAX_STALE_STAMPS):
        if lost_samples[position] and blocks[position] < _MAX_STALE_STAMPS:
            stale_count = position + 1
    return stale_count


def find_tracks(
    sample_counts: np.ndarray, has_stamp: np.ndarray, stamps_ns: np.ndarray, rate_hz: float
) -> list[Track]:
    """Return the tracks of stamps that agree, longest first. No two share a part of the file.

    Parameters
    ----------
    sample_counts
        The number of samples in each block of the file, `(blocks,)`.
    has_stamp
        Whether each block has a stamp, `(blocks,)`.
    stamps_ns
        The time of each block's first sample within the GPS week, `(blocks,)`.
    rate_hz
        The sample rate that the file's header states.
    """
    stamped_blocks = np.flatnonzero(has_stamp)
    stamps_ns = stamps_ns[stamped_blocks]
    # This is the number of samples that the file holds before each stamp.
    stored_before = (np.cumsum(sample_counts) - sample_counts)[stamped_blocks]
    sample_ns = _median_sample_ns(stored_before, stamps_ns, rate_hz)
    if sample_ns is None:
        return []
    block_samples = int(np.median(sample_counts))

    tracks: list[Track] = []
    is_claimed = np.zeros(len(stamped_blocks), bool)
    for chain in _ChainFinder(stored_before, stamps_ns, sample_ns, block_samples).find():
        members = np.array(chain)
        blocks = stamped_blocks[members]
        steps_ns = _wrap_to_half_week(np.diff(stamps_ns[members]))
        missing_samples = steps_ns / sample_ns - np.diff(stored_before[members])
        lost_samples = np.round(missing_samples / block_samples).astype(np.int64) * block_samples

        stale_count = _count_stale_stamps(blocks, lost_samples)
        extent = slice(members[0], members[-1] + 1)
        if len(members) - stale_count < _MIN_TRACK_STAMPS or is_claimed[extent].any():
            continue
        is_claimed[extent] = True

        start_ns = stamps_ns[members[0]]
        if tracks:
            # All tracks count from the same week as the first one.
            reference_ns = tracks[0].stamps_ns[0]
            start_ns = reference_ns + _wrap_to_half_week(start_ns - reference_ns)
        sample_numbers = stored_before[members] + _running_total(lost_samples)
        unwrapped_ns = start_ns + _running_total(steps_ns)
        track = Track(
            blocks=blocks[stale_count:],
            sample_numbers=sample_numbers[stale_count:],
            stamps_ns=unwrapped_ns[stale_count:],
        )
        tracks.append(track)
    return tracks


def _place_knots(samples: np.ndarray, elapsed_ns: np.ndarray) -> np.ndarray:
    """Return the sample numbers of the knots. They lie on stamps, about `_SEGMENT_S` apart."""
    stamp_count = len(samples)
    stamped_s = stamp_count * np.median(np.diff(elapsed_ns)) / 1e9
    segment_count = min(math.ceil(stamped_s / _SEGMENT_S), stamp_count // 2)
    knot_stamps = np.linspace(0, stamp_count - 1, segment_count + 1).round().astype(int)
    return samples[knot_stamps]


def _fit_linear_spline(
    samples: np.ndarray, values_ns: np.ndarray, weights: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """Return the values at the knots of the weighted least-squares linear spline."""
    segments = _segments_of(knots, samples)
    # At each stamp, only the basis functions of the knots on its left and right are not 0.
    right = (samples - knots[segments]) / np.diff(knots)[segments]
    left = 1 - right

    def sum_by_knot(knot_numbers: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return np.bincount(knot_numbers, weights=weights * terms, minlength=len(knots))

    # The normal equations are therefore tridiagonal.
    diagonal = sum_by_knot(segments, left**2) + sum_by_knot(segments + 1, right**2)
    superdiagonal = sum_by_knot(segments + 1, left * right)
    left_projections = sum_by_knot(segments, left * values_ns)
    right_projections = sum_by_knot(segments + 1, right * values_ns)
    return solveh_banded([superdiagonal, diagonal], left_projections + right_projections)


def fit_clock(track: Track) -> FittedClock:
    """Fit a piecewise linear function from sample number to time through a track's stamps."""
    samples = track.sample_numbers - track.sample_numbers[0]
    elapsed_ns = track.stamps_ns - track.stamps_ns[0]
    knots = _place_knots(samples, elapsed_ns)

    # Only the small deviation from a straight line is fitted, which limits rounding error.
    mean_sample_ns = elapsed_ns[-1] / samples[-1]
    deviation_ns = elapsed_ns - mean_sample_ns * samples
    weights = np.ones(len(samples))
    for _ in range(_FIT_PASSES):
        knot_deviation_ns = _fit_linear_spline(samples, deviation_ns, weights, knots)
        residual_ns = np.abs(deviation_ns - np.interp(samples, knots, knot_deviation_ns))
        threshold_ns = _OUTLIER_RATIO * np.median(residual_ns) + _STAMP_RESOLUTION_NS
        weights = np.where(residual_ns > threshold_ns, _OUTLIER_WEIGHT, 1.0)

    start_s = Fraction(int(track.stamps_ns[0]), 10**9)
    knot_times_s = []
    for knot_ns in knot_deviation_ns + mean_sample_ns * knots:
        picoseconds = round(1e3 * knot_ns)
        knot_times_s.append(start_s + Fraction(picoseconds, 10**12))
    return FittedClock(knot_samples=knots + track.sample_numbers[0], knot_times_s=knot_times_s)
