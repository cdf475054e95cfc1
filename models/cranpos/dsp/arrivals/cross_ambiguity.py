"""The search for the peak of two signals' cross-ambiguity function, over lag and frequency offset.

Both signals are spectra, `(frames, tones)`. Lags are in samples, and offsets are in tones. Each
frame has a phase of its own, so the frames are added in power (non-coherent integration), and the
oscillators need only be steady for one frame.

`find_peak` first searches a coarse grid, and compares the highest point with a threshold that has a
fixed chance of a false alarm. It then refines the offset and the lag in turn.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, fftfreq, ifft, next_fast_len
from scipy.special import gammainccinv

from cranpos.dsp.channelizer import phase_ramp

# The chance that one search finds a signal in noise alone.
_FALSE_ALARM_CHANCE = 1e-5
# The offset is refined on the sums of this many blocks of a frame, to save time.
_BLOCKS_PER_FRAME = 32
# The refined offset is sought within this many tones of the coarse one, on the grid below.
_FINE_SPAN_TONES = 0.75
_FINE_OFFSETS = np.linspace(-_FINE_SPAN_TONES, _FINE_SPAN_TONES, 751)
# About this many points of a frame's spectrum are enough to measure its noise.
_NOISE_POINTS = 4096
# A periodic signal has many peaks, so one that geometry rules out must win by this ratio of powers.
_OUT_OF_RANGE_POWER_RATIO = 1.5
# The coarse peak may be a sidelobe of a peak outside the search, so the refinement is repeated
# up to this many times.
_MAX_REFINEMENTS = 3
# This keeps a denominator above 0 for an empty frame or a flat peak, even in single precision.
_TINY = 1e-20


class Peak(NamedTuple):
    """A peak of the cross-ambiguity function of two signals."""

    lag: float  # samples by which the first signal is later than the second
    offset: float  # tones by which the first signal is higher than the second
    margin: float  # the peak's power, divided by the threshold of detection


class _CoarsePeak(NamedTuple):
    lag: float
    offset: float
    height: float  # the power there over that of the noise, summed over the frames
    grid_points: int  # how many pairs of lag and offset were tried


def power(values: np.ndarray) -> np.ndarray:
    """Return the squared magnitude of complex values."""
    return np.abs(values) ** 2


def delay(spectra: np.ndarray, lag: float) -> np.ndarray:
    """Return `spectra`, `(..., tones)`, delayed by `lag` samples."""
    if not lag:
        return spectra
    tones = spectra.shape[-1]
    return spectra * phase_ramp(-lag / tones, tones, -(tones // 2))


def shift_down(spectra: np.ndarray, offset: float) -> np.ndarray:
    """Return `spectra`, `(..., tones)`, moved down by `offset` tones. An absent tone stays 0."""
    whole_tones = round(offset)
    shifted = np.roll(spectra, -whole_tones, axis=-1)
    # Clear the tones that wrapped around the edge of the band.
    if whole_tones > 0:
        shifted[..., -whole_tones:] = 0
    else:
        shifted[..., :-whole_tones] = 0

    fraction = offset - whole_tones
    if not fraction:
        return shifted
    tones = shifted.shape[-1]
    samples = ifft(shifted) * phase_ramp(-fraction / tones, tones)
    return fft(samples, overwrite_x=True) * (shifted != 0)


def affordable_offset(fft_points: float, tones: int, max_lag: float) -> int:
    """Return the largest offset, in tones, that a search can reach with `fft_points` a frame.

    The offset is at least one tone, and at most an eighth of the band.
    """
    # `_search_coarse_grid` transforms about 16 * offset * channels points: half of them to get the
    # offsets, and half to get the lags.
    affordable = int(fft_points * _tones_per_channel(tones, max_lag) / (16 * tones))
    return max(min(affordable, tones // 8), 1)


def find_peak(
    first: np.ndarray, second: np.ndarray, max_lag: float, search_lag: float, search_offset: int
) -> Peak | None:
    """Return the peak of two signals' cross-ambiguity function, or None if there is only noise.

    Parameters
    ----------
    first, second
        The spectra, `(frames, tones)`.
    max_lag
        The largest lag that geometry allows, in samples. Peaks within it are preferred.
    search_lag, search_offset
        How far the coarse search goes either way, in samples and in tones.
    """
    coarse = _search_coarse_grid(first, second, search_lag, search_offset)
    # On noise, a point of the grid has a gamma distribution whose shape is the number of frames.
    threshold = float(gammainccinv(len(first), _FALSE_ALARM_CHANCE / coarse.grid_points))
    if coarse.height < threshold:
        return None

    lag = coarse.lag
    offset = coarse.offset
    # Running out of rounds is harmless. The peak is only the start for `lobes` and `delays`.
    for _ in range(_MAX_REFINEMENTS):
        offset, noise_variance = _refine_offset(first, second, lag, offset)
        previous_lag = lag
        lag, height = _refine_lag(shift_down(first, offset), second, noise_variance, max_lag)
        if abs(lag - previous_lag) < 0.5:
            break

    margin = float(height / threshold)
    if margin > 1:
        return Peak(lag=lag, offset=offset, margin=margin)
    return None


def _predicted_noise(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the variance of each frame's correlation, `(frames, 1)`, for steady noise alone."""
    return np.einsum("ft,ft->f", power(first), power(second))[:, None] + np.float32(_TINY)


def _tones_per_channel(tones: int, max_lag: float) -> int:
    """Return how many adjacent tones can be summed, at a loss of 1 dB at `max_lag` samples."""
    return max(int(tones / (4 * max_lag)), 1)


def _search_coarse_grid(
    first: np.ndarray, second: np.ndarray, max_lag: float, max_offset: int
) -> _CoarsePeak:
    """Return the highest point on a grid of about half a sample by half a tone.

    The band is divided into narrow channels. In each, the product of the two signals in time is
    transformed to offsets. A transform across the channels then gives the lags.
    """
    tones = first.shape[1]
    width = _tones_per_channel(tones, max_lag)
    channels = math.ceil(tones / width)
    padding = channels * width - tones
    # A channel of the first signal also holds the tones that an offset can move into it.
    wide_width = width + 2 * max_offset
    offset_fft_size = next_fast_len(wide_width)
    lag_fft_size = next_fast_len(2 * channels)
    lags = fftfreq(lag_fft_size, width / tones)
    searched = np.flatnonzero(np.abs(lags) <= max_lag)

    surface = np.zeros((4 * max_offset + 1, len(searched)), np.float32)  # (offsets, lags)
    for frame, noise_variance in enumerate(_predicted_noise(first, second)):
        padded = np.pad(first[frame], (max_offset, max_offset + padding))
        first_channels = sliding_window_view(padded, wide_width)[::width]
        second_channels = np.pad(second[frame], (0, padding)).reshape(channels, width).conj()
        product = ifft(first_channels, offset_fft_size) * fft(second_channels, offset_fft_size)
        by_offset = fft(product, 2 * offset_fft_size)[:, : len(surface)]
        ambiguity = ifft(by_offset.T, lag_fft_size, norm="forward")[:, searched]
        surface = surface + power(ambiguity) / noise_variance

    offset_index, lag_index = np.unravel_index(surface.argmax(), surface.shape)
    return _CoarsePeak(
        lag=float(lags[searched[lag_index]]),
        offset=float(offset_index / 2 - max_offset),
        height=float(surface.max()),
        grid_points=surface.size,
    )


def _refine_offset(
    first: np.ndarray, second: np.ndarray, lag: float, offset: float
) -> tuple[float, np.ndarray]:
    """Return the best offset at `lag`, and the variance of the noise, `(frames, 1)`.

    The offset is sought near `offset`, and near the strongest of all whole offsets. The noise is
    measured, because bursts and impulses raise it above the predicted level.
    """
    tones = first.shape[1]
    product = ifft(delay(first, -lag), norm="forward") * ifft(second).conj()
    by_offset = power(fft(product))
    # The power of noise is exponentially distributed, so its median is ln 2 times its mean.
    stride = tones // _NOISE_POINTS + 1
    noise_variance = np.median(by_offset[:, ::stride], axis=1, keepdims=True) / math.log(2)

    strongest = fftfreq(tones, 1 / tones)[by_offset.sum(axis=0).argmax()]
    centres = np.array([offset])
    if abs(strongest - offset) > _FINE_SPAN_TONES:
        centres = np.array([offset, strongest])

    edges = np.linspace(0, tones, _BLOCKS_PER_FRAME + 1).astype(int)
    block_phasors = np.exp(-1j * np.pi * np.outer(edges[1:] + edges[:-1], _FINE_OFFSETS) / tones)
    heights = []
    for centre in centres:
        block_sums = np.add.reduceat(
            product * phase_ramp(-centre / tones, tones), edges[:-1], axis=1
        )
        heights.append(power(block_sums @ block_phasors).sum(axis=0))
    best_centre, best_step = np.unravel_index(np.argmax(heights), np.shape(heights))
    return float(centres[best_centre] + _FINE_OFFSETS[best_step]), noise_variance


def _refine_lag(
    first: np.ndarray, second: np.ndarray, noise_variance: np.ndarray, max_lag: float
) -> tuple[float, np.floating]:
    """Return the best of all lags, and the correlation's power there over that of the noise.

    Lags beyond `max_lag` are searched too, since a site's clock may be wrong.
    """
    tones = first.shape[1]
    noise_variance = np.maximum(noise_variance, _predicted_noise(first, second))
    by_frame = power(ifft(first * second.conj(), 2 * tones, norm="forward")) / noise_variance
    # The lags are half a sample apart, and the roll puts lag 0 at the index `tones`.
    heights = np.roll(by_frame.sum(axis=0), tones)
    lags = np.arange(-tones, tones) / 2

    max_steps = math.ceil(2 * max_lag)
    start = max(tones - max_steps, 0)
    best = start + int(heights[start : tones + max_steps + 1].argmax())
    if heights.max() > _OUT_OF_RANGE_POWER_RATIO * heights[best]:
        # The taper makes the nearest of a periodic signal's peaks win.
        taper = 1 - np.abs(lags) / tones
        best = int((heights * taper).argmax())

    # Interpolate with a parabola through three amplitudes, which lie half a sample apart.
    before, at, after = np.sqrt(heights.take([best - 1, best, best + 1], mode="wrap"))
    correction = (after - before) / (2 * at - before - after + _TINY) / 4
    lag = lags[best] + np.clip(correction, -0.25, 0.25)
    return float(lag), heights[best]
