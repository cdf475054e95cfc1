"""The true times of samples, from stamps on their blocks that jitter, skip, and are sometimes wrong."""

import math
from array import array
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from cranpos.dsp.recording import WEEK_S

_WEEK_NS = WEEK_S * 10**9
_RATE_ERROR = 0.01  # Of a header's rate, which is rounded and nominal.
# Each new GPS solution moves the stamps, by up to 200 ns in the recordings tried.
_JITTER_NS = 3_000
_DRIFT = 2e-6  # Of a crystal's rate, from its median over a recording.
_LONGEST_NS = 60e9  # Stamps further apart are not compared.
_LEAST_STAMPS = 3  # The first one or two are stale, and can agree with each other.
_RIVALS = 8
# Long enough to average ten GPS solutions, and too short for a crystal's drift to bend the line.
_PIECE_S = 20.0
_OUTLIER = 7.5  # Times the median residual: five standard deviations.


class Track(NamedTuple):
    """Stamps that agree with one another. Each array has an entry for each."""

    blocks: np.ndarray  # its block's number in the file
    samples: np.ndarray  # the number of that block's first sample, counting lost ones
    stamps_ns: np.ndarray  # running on past the end of the week


def _wrapped(step_ns: np.ndarray) -> np.ndarray:
    return (step_ns + _WEEK_NS // 2) % _WEEK_NS - _WEEK_NS // 2


def _chains(firsts: memoryview, stamps: memoryview, sample_ns: float, block: int) -> list[array]:
    """Each stamp joins the longest recent chain whose last stamp it follows, with or without whole blocks lost."""

    def lost(earlier: int, later: int) -> int | None:
        step = (stamps[later] - stamps[earlier]) % _WEEK_NS
        extra = step - (firsts[later] - firsts[earlier]) * sample_ns
        blocks = round(extra / (block * sample_ns))
        agrees = abs(extra - blocks * block * sample_ns) < _JITTER_NS + _DRIFT * step
        return blocks if agrees and blocks >= 0 and 0 < step < _LONGEST_NS else None

    chains: list[array] = []
    recent: list[array] = []
    for number in range(len(stamps)):
        for chain in recent:
            if lost(chain[-1], number) is not None:
                break
            if len(chain) > 1 and lost(chain[-2], chain[-1]) and lost(chain[-2], number) == 0:
                chain.pop()  # That stamp was wrong by whole blocks, and none was lost.
                break
        else:
            if len(recent) == _RIVALS:
                recent.remove(
                    min(recent, key=lambda chain: (len(chain) >= _LEAST_STAMPS, chain[-1]))
                )
            chains.append(chain := array("q"))
            recent.append(chain)
        chain.append(number)
        if chain is not recent[0]:
            recent.sort(key=len, reverse=True)
    return [chain for chain in chains if len(chain) >= _LEAST_STAMPS]


def tracks(counts: np.ndarray, stamps_ns: np.ndarray, rate_hz: float) -> list[Track]:
    """From each block's samples, and its time of the week or -1. No two tracks share a part of the file."""
    stamped = np.flatnonzero(stamps_ns >= 0)
    firsts, stamps_ns = (np.cumsum(counts) - counts)[stamped], stamps_ns[stamped]
    steps = _wrapped(np.diff(stamps_ns)) / np.diff(firsts)
    if not len(steps := steps[np.abs(steps * rate_hz / 1e9 - 1) < _RATE_ERROR]):
        return []
    sample_ns, block = float(np.median(steps)), int(np.median(counts))
    found: list[Track] = []
    taken = np.zeros(len(stamped), bool)
    for chain in sorted(
        _chains(firsts.data, stamps_ns.data, sample_ns, block), key=len, reverse=True
    ):
        own = np.array(chain)
        step_ns = _wrapped(np.diff(stamps_ns[own]))
        lost = (
            np.round((step_ns / sample_ns - np.diff(firsts[own])) / block).astype(np.int64) * block
        )
        samples = firsts[own] + np.cumsum(np.r_[0, lost])
        start = stamps_ns[own[0]]
        if found:
            start = found[0].stamps_ns[0] + _wrapped(start - found[0].stamps_ns[0])
        times = start + np.cumsum(np.r_[0, step_ns])
        # A stale stamp, left from the receiver's last user, can look like a good one before a loss.
        stale = max(
            (n + 1 for n in range(_LEAST_STAMPS - 1) if lost[n] and stamped[own[n]] < 2), default=0
        )
        if len(own) - stale >= _LEAST_STAMPS and not taken[own[0] : own[-1] + 1].any():
            taken[own[0] : own[-1] + 1] = True
            found.append(Track(stamped[own[stale:]], samples[stale:], times[stale:]))
    return found


def fitted(track: Track) -> tuple[np.ndarray, list[Fraction]]:
    """The least-squares broken line through a track: the samples at its knots, and their times in seconds."""
    samples, elapsed = track.samples - track.samples[0], track.stamps_ns - track.stamps_ns[0]
    pieces = min(
        math.ceil(len(samples) * np.median(np.diff(elapsed)) / 1e9 / _PIECE_S), len(samples) // 2
    )
    knots = samples[np.linspace(0, len(samples) - 1, pieces + 1).round().astype(int)]
    piece = np.searchsorted(knots[1:-1], samples, "right")
    right = (samples - knots[piece]) / np.diff(knots)[piece]
    slope = elapsed[-1] / samples[-1]
    left, excess, weight = 1 - right, elapsed - slope * samples, np.ones(len(samples))

    def sums(on_left: np.ndarray, on_right: np.ndarray) -> np.ndarray:
        return np.bincount(piece, weight * on_left, pieces + 1) + np.bincount(
            piece + 1, weight * on_right, pieces + 1
        )

    for _ in range(3):
        bands = [sums(0 * left, left * right), sums(left**2, right**2)]
        at_knots = solveh_banded(bands, sums(left * excess, right * excess))
        residual = np.abs(excess - np.interp(samples, knots, at_knots))
        # Not 0, so that each knot is held.
        weight = np.where(residual > _OUTLIER * np.median(residual) + 1, 1e-6, 1.0)
    start = Fraction(int(track.stamps_ns[0]), 10**9)
    return knots + track.samples[0], [
        start + Fraction(round(1e3 * ns), 10**12) for ns in at_knots + slope * knots
    ]
