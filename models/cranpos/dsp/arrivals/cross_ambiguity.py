"""The peak of two signals' cross-ambiguity function, over lag and frequency offset.

Both are `(frames, tones)`. Lags are in samples and offsets in tones. Each frame has a phase of its own, so frames add
in power, and oscillators need only be steady for a frame.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, fftfreq, ifft, next_fast_len
from scipy.special import gammainccinv

from cranpos.dsp.channelizer import ramp

_FALSE_ALARM = 1e-5  # The chance that one search finds a signal in noise alone.
# A frame's parts, and the offsets that are tried on their sums.
_BLOCKS, _FINE = 32, np.linspace(-0.75, 0.75, 751)
# In power. A peak that geometry rules out must win by this, since a periodic signal has many.
_STRONGER = 1.5


class Peak(NamedTuple):
    """The first signal is `lag` later than the second, and `offset` higher."""

    lag: float
    offset: float
    margin: float  # Its power over the threshold of detection.


def power(values: np.ndarray) -> np.ndarray:
    return np.abs(values) ** 2


def delayed(values: np.ndarray, lag: float) -> np.ndarray:
    tones = values.shape[-1]
    return values * ramp(-lag / tones, tones, -(tones // 2)) if lag else values


def lowered(values: np.ndarray, offset: float) -> np.ndarray:
    """Moved down by `offset` tones. A tone that was absent stays so."""
    values, part = np.roll(values, -round(offset), axis=-1), offset - round(offset)
    values[..., slice(-round(offset), None) if round(offset) > 0 else slice(-round(offset))] = 0
    if not part:
        return values
    tones = values.shape[-1]
    return fft(ifft(values) * ramp(-part / tones, tones), overwrite_x=True) * (values != 0)


def _noise(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`(frames, 1)`: the variance of each frame's correlation, were the signals independent and steady."""
    return np.einsum("ft,ft->f", power(first), power(second))[:, None] + np.float32(1e-20)


def _group(tones: int, reach: float) -> int:
    """Tones that can be summed first, at a loss of 1 dB at the furthest lag."""
    return max(int(tones / (4 * reach)), 1)


def offsets_within(work: float, tones: int, reach: float) -> int:
    """How far either way offsets can be searched, for `work` points of transforms in a frame."""
    return max(min(int(work * _group(tones, reach) / (16 * tones)), tones // 8), 1)


def _coarse(
    first: np.ndarray, second: np.ndarray, reach: float, most: int
) -> tuple[float, float, float, int]:
    """The best lag and offset on a grid of half steps, the power there, and the size of the grid.

    Each group of tones is a narrow channel, whose product in time is transformed to offsets. A transform across the
    channels then gives the lags.
    """
    tones, group = first.shape[1], _group(first.shape[1], reach)
    channels, length = -(-tones // group), next_fast_len(group + 2 * most)
    across, extra = next_fast_len(2 * channels), channels * group - tones
    lags = fftfreq(across, group / tones)
    rows, total = np.flatnonzero(np.abs(lags) <= reach), np.float32(0)
    for a, b, noise in zip(first, second, _noise(first, second), strict=True):
        wide = sliding_window_view(np.pad(a, (most, most + extra)), group + 2 * most)[::group]
        product = ifft(wide, length) * fft(
            np.pad(b, (0, extra)).reshape(channels, group).conj(), length
        )
        shifted = fft(product, 2 * length)[:, : 4 * most + 1]
        total = total + power(ifft(shifted.T, across, norm="forward")[:, rows]) / noise
    offset, row = np.unravel_index(np.argmax(total), np.shape(total))
    return float(lags[rows[row]]), float(offset / 2 - most), float(np.max(total)), np.size(total)


def _best_offset(
    first: np.ndarray, second: np.ndarray, lag: float, offset: float
) -> tuple[float, np.ndarray]:
    """At `lag`: the best offset, near `offset` or anywhere. The second is the noise's variance, `(frames, 1)`.

    It is measured, since bursts and impulses raise it.
    """
    tones = first.shape[1]
    product = ifft(delayed(first, -lag), norm="forward") * ifft(second).conj()
    every, edges = power(fft(product)), np.linspace(0, tones, _BLOCKS + 1).astype(int)
    noise = np.median(every[:, :: tones // 4096 + 1], axis=1, keepdims=True) / math.log(2)
    turns = np.exp(-1j * np.pi * np.outer(edges[1:] + edges[:-1], _FINE) / tones)
    starts = np.array([offset, fftfreq(tones, 1 / tones)[every.sum(axis=0).argmax()]])
    starts = starts[: 1 + (abs(starts[1] - offset) > 0.75)]
    sums = (
        np.add.reduceat(product * ramp(-start / tones, tones), edges[:-1], axis=1)
        for start in starts
    )
    found = np.array([power(own @ turns).sum(axis=0) for own in sums])
    start, step = np.unravel_index(found.argmax(), found.shape)
    return float(starts[start] + _FINE[step]), noise


def _best_lag(
    first: np.ndarray, second: np.ndarray, noise: np.ndarray, reach: float, threshold: float
) -> Peak:
    """Over all lags. Those beyond `reach` are for a site whose clock is wrong."""
    tones, noise = first.shape[1], np.maximum(noise, _noise(first, second))
    total = (power(ifft(first * second.conj(), 2 * tones, norm="forward")) / noise).sum(axis=0)
    total, lags = np.roll(total, tones), np.arange(-tones, tones) / 2
    inside = slice(max(tones - math.ceil(2 * reach), 0), tones + math.ceil(2 * reach) + 1)
    best = inside.start + int(total[inside].argmax())
    # Of a periodic signal's peaks, this takes the nearest.
    if total.max() > _STRONGER * total[best]:
        best = int((total * (1 - np.abs(lags) / tones)).argmax())
    before, at, after = np.sqrt(total.take([best - 1, best, best + 1], mode="wrap"))
    lag = lags[best] + np.clip(
        (after - before) / (2 * at - before - after + 1e-20) / 4, -0.25, 0.25
    )
    return Peak(float(lag), 0.0, float(total[best] / threshold))


def find_peak(
    first: np.ndarray, second: np.ndarray, reach: float, searched: float, most: int
) -> Peak | None:
    """None where there is only noise within `searched` samples and `most` tones. Geometry allows `reach` samples."""
    lag, offset, height, size = _coarse(first, second, searched, most)
    if height < (threshold := float(gammainccinv(len(first), _FALSE_ALARM / size))):
        return None
    for _ in range(3):  # What was found may be a sidelobe of a peak outside the search.
        offset, noise = _best_offset(first, second, lag, offset)
        peak = _best_lag(lowered(first, offset), second, noise, reach, threshold)
        lag, moved = peak.lag, abs(peak.lag - lag)
        if moved < 0.5:
            break
    return peak._replace(offset=offset) if peak.margin > 1 else None
