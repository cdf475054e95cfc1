"""The tones of one observation, and which of them a site sends for its share of each bin.

A tone is one coefficient of the observation's discrete Fourier transform, and a bin is a run of
neighbouring tones. A frame does not list its tones: the site and the centre each compute them from
the design. So any change to the counts or the choices here makes saved encoded files unreadable.

The centre is the central unit, to which the sites send their frames. Nested tones are chosen in one
order at all sites, so that the sites have tones in common to cross-correlate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from cranpos import limits
from cranpos.errors import InputError
from cranpos.scenario.schema import Scenario

# A frame's header takes three bytes, and the other five are enough for a few tones.
MIN_FRAME_BYTES = 8
# A capacity of exactly a whole number of bytes must not lose its last byte to rounding.
_ROUNDING_ALLOWANCE = 1 + 1e-12
# The edges of the bins are computed in floats, which hold whole numbers exactly below this.
_MAX_EXACT_INTEGER = 2**53


class DecodedTones(NamedTuple):
    """The tones that the centre has decoded from one site, scaled so that its noise has power 1.

    Attributes
    ----------
    tones
        The indices of the tones within the band.
    values
        `(tones,)`: an unbiased estimate of each. For an unknown waveform it may be
        `(blocks, tones)`, with a row for each block of time.
    noise
        The variance of each estimate's error.
    looks
        The number of independent observations that each tone stands for.
    """

    tones: np.ndarray | slice
    values: np.ndarray
    noise: np.ndarray | float
    looks: float = 1.0


@dataclass(frozen=True, eq=False)
class Band:
    """The tones of one observation, in ascending order of frequency, and their division into bins.

    Attributes
    ----------
    samples
        The number of samples in the observation, which is also its number of tones.
    bandwidth_hz
        The two-sided bandwidth, which is also the sample rate.
    bins
        The number of bins.
    run_length
        Nested tones are chosen in runs of this many neighbours. Two sites' tones then still
        overlap if their receivers are offset in frequency.
    """

    samples: int
    bandwidth_hz: float
    bins: int
    run_length: int = 1

    @cached_property
    def edges(self) -> np.ndarray:
        """The first tone of each bin, and then the number of tones, `(bins + 1,)`."""
        return np.round(np.arange(self.bins + 1) * (self.samples / self.bins)).astype(int)

    @cached_property
    def tones_per_bin(self) -> np.ndarray:
        """The number of tones in each bin, `(bins,)`."""
        return np.diff(self.edges)

    def per_tone(self, values: np.ndarray) -> np.ndarray:
        """Repeat each bin's value for its tones. The result is `(tones,)`, in single precision."""
        return np.repeat(values.astype(np.float32), self.tones_per_bin)

    def kept_counts(self, share: np.ndarray, nested: bool = False) -> np.ndarray:
        """Round a site's share of each bin, `(bins,)`, to a whole number of tones.

        Each bin's rounding error is carried on to the next, so that the total is right. `nested`
        shares are instead rounded with a dither that is the same for all sites, so that equal
        shares give equal counts.
        """
        exact_counts = share * self.tones_per_bin
        if nested:
            dither = (_splitmix64(np.arange(self.bins)).argsort() + 0.5) / self.bins
            rounded = np.floor(exact_counts + dither)
        else:
            running_total = np.floor(np.cumsum(exact_counts) + 0.5)
            rounded = np.diff(running_total, prepend=0)
        return rounded.astype(int).clip(0, self.tones_per_bin)

    def jittered_tones(self, kept_counts: np.ndarray, seed: int) -> np.ndarray:
        """Choose `kept_counts` tones of each bin, and return their indices in ascending order.

        This is stratified sampling: a bin is cut into equal strata, and one tone is drawn from
        each. Evenly spaced tones would alias.
        """
        bin_of_tone = np.repeat(np.arange(self.bins), kept_counts)
        kept_before_bin = np.cumsum(kept_counts) - kept_counts
        stratum = np.arange(len(bin_of_tone)) - kept_before_bin[bin_of_tone]
        bin_size = self.tones_per_bin[bin_of_tone]
        stratum_count = kept_counts[bin_of_tone]
        stratum_start = stratum * bin_size // stratum_count
        stratum_end = (stratum + 1) * bin_size // stratum_count
        # Encoded files rely on NumPy's stream staying the same. test_saved_encodings.py checks it.
        index_in_bin = np.random.default_rng(seed).integers(stratum_start, stratum_end)
        return (self.edges[bin_of_tone] + index_in_bin).astype(np.int32)

    def nested_tones(self, kept_counts: np.ndarray) -> np.ndarray:
        """Choose `kept_counts` tones of each bin in the same way at all sites, in ascending order.

        A hash ranks the runs of each bin, and every site sends the first tones in that ranking.
        So a site's tones include those of any site that sends fewer.
        """
        bin_hashes = _splitmix64(np.arange(self.bins)).tolist()
        tones = [np.empty(0, dtype=int)]
        for index in np.flatnonzero(kept_counts).tolist():
            tones.append(self._nested_tones_of_bin(index, kept_counts[index], bin_hashes[index]))
        return np.concatenate(tones).astype(np.int32)

    def _nested_tones_of_bin(self, index: int, kept_count: int, bin_hash: int) -> np.ndarray:
        first_tone = self.edges[index]
        bin_size = int(self.tones_per_bin[index])
        run_length = min(self.run_length, bin_size)
        run_hashes = _splitmix64(first_tone + np.arange(0, bin_size, run_length))

        # Two more runs may be needed, since the bin's last run can be short and another is sent
        # only in part.
        run_count = min(kept_count // run_length + 2, len(run_hashes))
        runs = run_hashes.argpartition(run_count - 1)[:run_count]
        runs = runs[run_hashes[runs].argsort()]
        ranked_tones = (runs[:, None] * run_length + np.arange(run_length)).ravel()
        chosen = ranked_tones[ranked_tones < bin_size][:kept_count]

        # Each bin shifts its runs by an offset of its own, so that they lie on no common grid.
        offset = bin_hash % run_length
        return first_tone + np.sort((chosen + offset) % bin_size)

    def to_tones(self, samples: np.ndarray) -> np.ndarray:
        """Transform samples to tones of the same mean power, in ascending order of frequency."""
        return scipy.fft.fftshift(scipy.fft.fft(samples, norm="ortho"))

    def to_samples(self, tones: np.ndarray) -> np.ndarray:
        """Transform all the tones back to samples. This inverts `to_tones`."""
        return scipy.fft.ifft(scipy.fft.ifftshift(tones), norm="ortho", overwrite_x=True)


def make_band(scenario: Scenario) -> Band:
    """Return the scenario's band, or raise an InputError if it has too few or too many samples."""
    bandwidth_hz = scenario.signal.bandwidth_hz
    bins = scenario.grid.bins
    samples = _sample_count(scenario)
    if samples < bins:
        raise InputError(
            f"the signal has {samples} samples, too few for a share of each of {bins} bins. "
            f"Raise signal.duration_s to {bins / bandwidth_hz:.3g} or more, or lower grid.bins."
        )
    if samples > limits.SAMPLES:
        raise InputError(
            f"the signal has {samples:,} samples, past the limit of {limits.SAMPLES:,}. "
            "Lower signal.duration_s."
        )
    return Band(samples=samples, bandwidth_hz=bandwidth_hz, bins=bins)


def tone_counts(scenario: Scenario) -> np.ndarray | None:
    """Return the number of tones in each bin, `(bins,)`.

    Returns None if the signal is too short to put a tone in each bin, or too long to count them.
    """
    samples = _sample_count(scenario)
    bins = scenario.grid.bins
    if not bins <= samples < _MAX_EXACT_INTEGER:
        return None
    return Band(samples=samples, bandwidth_hz=scenario.signal.bandwidth_hz, bins=bins).tones_per_bin


def frame_bytes(capacity: float, samples: float) -> int:
    """Return the whole bytes that a link of `capacity` bit/s/Hz carries for this many samples."""
    return int(capacity * samples / 8 * _ROUNDING_ALLOWANCE)


def _sample_count(scenario: Scenario) -> int:
    return round(scenario.signal.bandwidth_hz * scenario.signal.duration_s)


def _splitmix64(numbers: np.ndarray) -> np.ndarray:
    """Hash whole numbers by SplitMix64.

    Unlike a library's random numbers, the result is the same in every version.
    """
    state = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
