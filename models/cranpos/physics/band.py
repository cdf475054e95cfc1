"""The tones of one observation, and which of them each bin of a design holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from cranpos import limits
from cranpos.errors import InputError
from cranpos.scenario.schema import Scenario

LEAST_FRAME_BYTES = 8  # Its header takes three, and the rest is the least that holds a few tones.


class Decoded(NamedTuple):
    """Unbiased estimates of some tones, and the variance of their error, both over the receiver's noise."""

    tones: np.ndarray | slice
    values: np.ndarray  # (tones,). For an unknown waveform it may be (blocks, tones).
    noise: np.ndarray | float
    looks: float = 1.0  # The independent observations that each tone stands for.


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """A hash of whole numbers, by SplitMix64. Unlike a library's random numbers, it is the same in every version."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return mixed


@dataclass(frozen=True, eq=False)
class Band:
    samples: int  # of one fix, and so its tones
    bandwidth_hz: float
    bins: int
    # Nested tones come this many side by side, so that they overlap still under a frequency offset.
    run: int = 1

    @cached_property
    def edges(self) -> np.ndarray:
        """`(bins + 1,)`: where each bin starts among the tones, which ascend in frequency."""
        return np.round(np.arange(self.bins + 1) * (self.samples / self.bins)).astype(int)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.diff(self.edges)  # (bins,): the tones of each

    def per_tone(self, values: np.ndarray) -> np.ndarray:
        """`(tones,)`, in single precision, from `(bins,)`."""
        return np.repeat(values.astype(np.float32), self.counts)

    def kept_counts(self, share: np.ndarray, nested: bool = False) -> np.ndarray:
        """`(bins,)`: the tones that a site forwards. Rounding errors are carried on, so the total is right.

        `nested` shares are rounded with one dither for all sites instead, so that equal shares give equal tones.
        """
        if nested:
            dither = (_scrambled(np.arange(self.bins)).argsort() + 0.5) / self.bins
            return np.floor(share * self.counts + dither).astype(int).clip(0, self.counts)
        return (
            np.diff(np.floor(np.cumsum(share * self.counts) + 0.5), prepend=0)
            .astype(int)
            .clip(0, self.counts)
        )

    def kept_tones(self, kept: np.ndarray, seed: int) -> np.ndarray:
        """The indices of `kept_counts` tones. They are spread over each bin with jitter, since even spacing aliases."""
        home = np.repeat(np.arange(self.bins), kept)
        rank = np.arange(len(home)) - (np.cumsum(kept) - kept)[home]
        first, after = ((rank + n) * self.counts[home] // kept[home] for n in (0, 1))
        return (self.edges[home] + np.random.default_rng(seed).integers(first, after)).astype(
            np.int32
        )

    def nested_tones(self, kept: np.ndarray) -> np.ndarray:
        """The same, ascending, where all sites send the first tones of one aperiodic order of each bin's runs."""
        chosen, offsets = [np.empty(0, dtype=int)], _scrambled(np.arange(self.bins)).tolist()
        for home in np.flatnonzero(kept):
            edge, count = self.edges[home], int(self.counts[home])
            run = min(self.run, count)
            keys = _scrambled(edge + np.arange(0, count, run))
            # One may be short, and one is sent in part.
            runs = min(kept[home] // run + 2, len(keys))
            first = keys.argpartition(runs - 1)[:runs]
            places = (first[keys[first].argsort(), None] * run + np.arange(run)).ravel()
            chosen.append(
                edge + np.sort((places[places < count][: kept[home]] + offsets[home] % run) % count)
            )
        return np.concatenate(chosen).astype(np.int32)

    def to_tones(self, samples: np.ndarray) -> np.ndarray:
        """`(tones,)`, ascending in frequency and of the same mean power, from `(samples,)`."""
        return scipy.fft.fftshift(scipy.fft.fft(samples, norm="ortho"))

    def to_samples(self, tones: np.ndarray) -> np.ndarray:
        return scipy.fft.ifft(scipy.fft.ifftshift(tones), norm="ortho", overwrite_x=True)


def frame_bytes(capacity: float, samples: float) -> int:
    """Whole bytes a fix, at `capacity` bit/s/Hz. Rounding must not cost an exact capacity its last byte."""
    return int(capacity * samples / 8 * (1 + 1e-12))


def tone_counts(scenario: Scenario) -> np.ndarray | None:
    """`(bins,)`: the tones of each bin. None where the signal is too short to put one in each."""
    samples, bins = (
        round(scenario.signal.bandwidth_hz * scenario.signal.duration_s),
        scenario.grid.bins,
    )
    return (
        Band(samples, scenario.signal.bandwidth_hz, bins).counts
        if bins <= samples < 2**53
        else None
    )


def make_band(scenario: Scenario) -> Band:
    signal, bins = scenario.signal, scenario.grid.bins
    samples = round(signal.bandwidth_hz * signal.duration_s)
    if samples < bins:
        raise InputError(
            f"the signal has {samples} samples, too few for a share of each of {bins} bins. "
            f"Raise signal.duration_s to {bins / signal.bandwidth_hz:.3g} or more, or lower grid.bins."
        )
    if samples > (most := limits.SAMPLES):
        raise InputError(
            f"the signal has {samples:,} samples, past the limit of {most:,}. Lower signal.duration_s."
        )
    return Band(samples, signal.bandwidth_hz, bins)
