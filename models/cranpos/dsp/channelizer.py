"""Turn a stream of samples into frames of tones, on the grid that all sites share.

A receiver's sample rate, tuning and starting time need not match the grid (see `dsp.framing`).
No resampler or mixer is needed, since a chirp-z transform evaluates the spectrum directly at the
grid's frequencies. Each frame takes these steps:

1. Collect the samples of its interval. Lost samples count as zeros.
2. Subtract the receiver's DC offset, and apply a Tukey window.
3. Transform, by an FFT if the frame is a whole number of samples, and else by Bluestein's
   algorithm.
4. Correct the phase for the fraction of a sample between the frame's start and its first sample.
5. Zero the tones that lie outside the receiver's band.

Only the chunks that the current frame needs are held, so memory does not grow with the recording.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from cranpos import limits
from cranpos.dsp.framing import Frame, Framing
from cranpos.dsp.recording import Chunk, Recording, UnusableRecording

# The window tapers this fraction of a frame at each end. The taper costs 7% of the information. In
# return, a carrier's leakage falls by 18 dB per octave beyond a distance of 16 tones.
_TAPER_FRACTION = 1 / 16
# A frame that has a smaller fraction of its samples is left out.
_MIN_FILL = Fraction(3, 4)
# A gap between two chunks counts as lost samples if it is within this tolerance of a whole number
# of samples. Any other gap means that the grid of sample times has changed.
_GRID_TOLERANCE_SAMPLES = 0.1
# A frame's length in samples is rounded to this many decimals. Frames of nearly equal length can
# then share their cached chirps, and one of nearly whole length takes the plain FFT.
_LENGTH_DECIMALS = 4


def phase_ramp(cycles: float, count: int, first: int = 0) -> np.ndarray:
    """Return exp(2 pi i `cycles` n) for `count` integers n from `first`, as complex64.

    The ramp is built as the outer product of two short tables, which takes only about
    2 sqrt(`count`) exponentials.
    """
    width = math.isqrt(count) + 1
    phase_step = 2j * np.pi * cycles
    coarse = np.exp(phase_step * (first + width * np.arange(width)))
    fine = np.exp(phase_step * np.arange(width))
    table = np.outer(coarse.astype(np.complex64), fine.astype(np.complex64))
    return table.ravel()[:count]


@lru_cache(maxsize=8)
def _tukey_window(count: int) -> np.ndarray:
    from_start = np.arange(count) + 0.5
    from_nearest_end = np.minimum(from_start, from_start[::-1])
    rise = np.minimum(from_nearest_end / (_TAPER_FRACTION * count), 1)
    return (np.sin(np.pi / 2 * rise) ** 2).astype(np.float32)


class _BluesteinFactors(NamedTuple):
    input_chirp: np.ndarray  # (samples,)
    kernel_spectrum: np.ndarray  # (FFT size,)
    output_chirp: np.ndarray  # (tones,)


@lru_cache(maxsize=8)
def _bluestein_factors(frame_samples: float, count: int, tones: int) -> _BluesteinFactors:
    """Return the chirps that turn the transform of `count` samples into a convolution."""

    def chirp(n: np.ndarray) -> np.ndarray:
        # Whole cycles are dropped first, so that single precision is enough for the angle.
        cycles = n * n / (2 * frame_samples) % 1
        angle = (2 * np.pi * cycles).astype(np.float32)
        return np.cos(angle) + 1j * np.sin(angle)

    tone_numbers = np.arange(tones) - tones // 2
    lags = np.arange(tone_numbers[0] - count + 1, tone_numbers[-1] + 1)
    return _BluesteinFactors(
        input_chirp=chirp(np.arange(count)).conj(),
        kernel_spectrum=fft(chirp(lags), next_fast_len(count + tones - 1)),
        output_chirp=chirp(tone_numbers).conj(),
    )


def _tones_by_fft(samples: np.ndarray, centre_tone: float, tones: int) -> np.ndarray:
    """Return `tones` tones about `centre_tone`, of a frame that is exactly these samples long.

    Tone k makes k cycles in a frame. `centre_tone` need not be whole. `samples` is overwritten.
    """
    count = len(samples)
    nearest_tone = round(centre_tone)
    if centre_tone != nearest_tone:
        samples *= phase_ramp((nearest_tone - centre_tone) / count, count)
    spectrum = fft(samples, overwrite_x=True)

    # The spectrum is periodic, and the wanted tones may wrap round its end, even several times.
    start = (nearest_tone - tones // 2) % count
    wraps, stop = divmod(start + tones, count)
    if wraps == 0:
        return spectrum[start:stop].copy()
    whole_periods = [spectrum] * (wraps - 1)
    return np.concatenate([spectrum[start:], *whole_periods, spectrum[:stop]])


def _tones_by_bluestein(
    samples: np.ndarray, frame_samples: float, centre_tone: float, tones: int
) -> np.ndarray:
    """Return `tones` tones about `centre_tone`, of a frame that is `frame_samples` long.

    Unlike in `_tones_by_fft`, that length need not be a whole number. `samples` is overwritten.
    """
    count = len(samples)
    factors = _bluestein_factors(frame_samples, count, tones)
    samples *= factors.input_chirp * phase_ramp(-centre_tone / frame_samples, count)
    product = fft(samples, len(factors.kernel_spectrum)) * factors.kernel_spectrum
    convolution = ifft(product, overwrite_x=True)
    return convolution[count - 1 : count - 1 + tones] * factors.output_chirp


def _zero_aliases(values: np.ndarray, frame_samples: float, centre_tone: float) -> None:
    """Zero the tones that are over half the sample rate from the receiver's tuning."""
    tuning_index = len(values) // 2 - centre_tone
    first_inside = max(math.ceil(tuning_index - frame_samples / 2), 0)
    first_above = max(math.ceil(tuning_index + frame_samples / 2), 0)
    values[:first_inside] = 0
    values[first_above:] = 0


class _BufferedChunk(NamedTuple):
    first_sample: int  # The number of its first sample, counting lost samples too.
    chunk: Chunk


class _SampleBuffer:
    """The buffer holds the latest chunks that share one tuning and one grid of sample times.

    A position counts samples from the start of the oldest chunk, so `discard_before` invalidates
    the positions that were returned before it. The buffer is never empty.
    """

    def __init__(self, chunk: Chunk) -> None:
        self._entries = [_BufferedChunk(first_sample=0, chunk=chunk)]

    @property
    def oldest(self) -> Chunk:
        return self._entries[0].chunk

    @property
    def newest(self) -> Chunk:
        return self._entries[-1].chunk

    def try_append(self, chunk: Chunk) -> bool:
        """Add the chunk if it continues this grid and tuning, and return whether it does."""
        if chunk.frequency_hz != self.newest.frequency_hz:
            return False
        gap_samples = float(chunk.time_s - self.newest.end_s) * chunk.rate_hz
        lost_samples = round(gap_samples)
        if lost_samples < 0 or abs(gap_samples - lost_samples) >= _GRID_TOLERANCE_SAMPLES:
            return False
        first_sample = self._entries[-1].first_sample + len(self.newest.samples) + lost_samples
        self._entries.append(_BufferedChunk(first_sample=first_sample, chunk=chunk))
        return True

    def discard_before(self, time_s: Fraction) -> None:
        """Drop the chunks that have ended by `time_s`, except the newest."""
        *older, newest = self._entries
        self._entries = [entry for entry in older if entry.chunk.end_s > time_s]
        self._entries.append(newest)

    def position(self, time_s: Fraction) -> float:
        """Return the position of a time, by the sample rate of the chunk that it falls in."""
        entry = self._entry_at(time_s)
        within_chunk = float((time_s - entry.chunk.time_s) * Fraction(entry.chunk.rate_hz))
        return self._start_of(entry) + within_chunk

    def _entry_at(self, time_s: Fraction) -> _BufferedChunk:
        for entry in self._entries:
            if entry.chunk.end_s >= time_s:
                return entry
        return self._entries[-1]

    def _start_of(self, entry: _BufferedChunk) -> int:
        return entry.first_sample - self._entries[0].first_sample

    def windowed_samples(self, first: int, count: int) -> np.ndarray | None:
        """Return `count` samples from position `first`, without their DC offset, and windowed.

        The result is None if too many of the samples are lost.
        """
        samples = np.zeros(count, np.complex64)
        window = _tukey_window(count)
        filled_views = []
        filled_weight = 0.0
        for entry in self._entries:
            # The offset is negative if the chunk starts before the frame.
            offset = self._start_of(entry) - first
            start = max(offset, 0)
            stop = max(offset + len(entry.chunk.samples), 0)
            skipped = max(-offset, 0)
            view = samples[start:stop]
            view[:] = entry.chunk.samples[skipped : skipped + len(view)]
            filled_views.append(view)
            filled_weight += float(window[start:stop].sum())

        filled_count = sum(len(view) for view in filled_views)
        if filled_count < _MIN_FILL * count or filled_count < 2:
            return None

        # Every receiver has a spike at 0 Hz, and two sites' spikes would correlate.
        dc_offset = np.einsum("i,i->", samples, window) / filled_weight
        # Subtracting through the views leaves the lost samples at 0.
        for view in filled_views:
            view -= dc_offset
        samples *= window
        return samples


def _frame_tones(
    buffer: _SampleBuffer, start_s: Fraction, framing: Framing, offset_hz: float
) -> np.ndarray | None:
    """Return the tones of the frame at `start_s`.

    The result is None if too many samples are lost, or if the receiver was tuned outside the band.
    """
    start = buffer.position(start_s)
    end = buffer.position(start_s + framing.length_s)
    frame_samples = round(end - start, _LENGTH_DECIMALS)
    first_sample = round(start)
    samples = buffer.windowed_samples(first_sample, int(frame_samples))
    if samples is None:
        return None

    # Find where the centre of the grid's band lies in the receiver's baseband. If either frequency
    # is unknown, the receiver is assumed to be tuned to that centre.
    centre_hz = offset_hz
    if framing.centre_hz and buffer.oldest.frequency_hz:
        centre_hz += framing.centre_hz - buffer.oldest.frequency_hz
    centre_tone = centre_hz * float(framing.length_s)
    tones = framing.tone_count
    bands_overlap = abs(centre_tone) < (frame_samples + tones) / 2
    if not bands_overlap:
        return None

    if frame_samples == len(samples):
        values = _tones_by_fft(samples, centre_tone, tones)
    else:
        values = _tones_by_bluestein(samples, frame_samples, centre_tone, tones)
    if first_sample != start:
        # A delay by a fraction of a sample is a phase ramp across the tones.
        values *= phase_ramp((start - first_sample) / frame_samples, tones, first=-(tones // 2))
    _zero_aliases(values, frame_samples, centre_tone)
    return values


class _Channelizer:
    """Takes chunks in order of time, and yields each frame once its samples have arrived.

    The methods are generators that advance the state, so each must be exhausted before the next.
    """

    def __init__(self, first_chunk: Chunk, framing: Framing, offset_hz: float) -> None:
        self._framing = framing
        self._offset_hz = offset_hz
        # A frame may reach this far beyond the samples, and still be full enough.
        self._overhang_s = (1 - _MIN_FILL) * framing.length_s
        self._buffer = _SampleBuffer(first_chunk)
        self._next_number = self._earliest_number()

    def push(self, chunk: Chunk) -> Iterator[Frame]:
        """Take the next chunk, and yield the frames that it completes."""
        if not self._buffer.try_append(chunk):
            # The tuning or the grid of samples has changed, and no frame can span such a change.
            yield from self.flush()
            self._buffer = _SampleBuffer(chunk)
            self._next_number = max(self._next_number, self._earliest_number())
        yield from self.frames_until(chunk.end_s)

    def flush(self) -> Iterator[Frame]:
        """Yield the last frames of the buffered samples, which no further chunk will complete."""
        yield from self.frames_until(self._buffer.newest.end_s + self._overhang_s)

    def frames_until(self, until_s: Fraction) -> Iterator[Frame]:
        """Yield the frames that end by `until_s`, and have not been yielded."""
        while True:
            number = self._next_number
            start_s = self._framing.frame_start_s(number)
            if start_s is None:
                # The framing lists no more frames.
                self._buffer.discard_before(until_s)
                return
            self._buffer.discard_before(start_s)
            if start_s + self._framing.length_s > until_s:
                return
            # A long pause in the recording is skipped in one step.
            self._next_number = max(number + 1, self._earliest_number())
            values = _frame_tones(self._buffer, start_s, self._framing, self._offset_hz)
            if values is not None:
                # The number looked up here is `number`, unless the framing lists a start twice.
                yield Frame(number=self._framing.first_frame_from(start_s), values=values)

    def _earliest_number(self) -> int:
        """Return the number of the first frame that the buffered samples could fill."""
        return self._framing.first_frame_from(self._buffer.oldest.time_s - self._overhang_s)


def channelize(recording: Recording, framing: Framing, offset_hz: float = 0.0) -> Iterator[Frame]:
    """Yield a recording's frames in order. A frame that lacks too many samples is left out.

    `offset_hz` is the receiver's tuning error: how far above its true frequency it hears a signal.
    Raises `UnusableRecording` if one frame would hold more samples than `limits.SAMPLES`.
    """
    if recording.rate_hz * framing.length_s > limits.SAMPLES:
        raise UnusableRecording(
            f"{recording.label}: its sample rate is too far above the band. "
            "Lower recordings.frame_s."
        )
    channelizer = None
    for chunk in recording.chunks():
        if channelizer is None:
            channelizer = _Channelizer(chunk, framing, offset_hz)
            yield from channelizer.frames_until(chunk.end_s)
        else:
            yield from channelizer.push(chunk)
    if channelizer is not None:
        yield from channelizer.flush()
