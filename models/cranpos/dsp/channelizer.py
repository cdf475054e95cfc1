"""A recording as frames of tones. Resampling, retuning and the transform are one step, on a stream."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from cranpos import limits
from cranpos.dsp.framing import Frame, Framing
from cranpos.dsp.recording import Chunk, Recording, Unusable

# Of a frame, at each end. It costs 7% of the information, and a carrier's leakage falls by 18 dB an octave from 16
# tones away.
_TAPER = 1 / 16
LEAST_FILL = Fraction(3, 4)  # A frame with fewer of its samples is left out.
# Samples. A jump in time that is this near a whole number of them is that many lost samples.
_ON_GRID = 0.1
_EXACT = 4  # Decimals of a sample, over a frame, to which rates are followed.


def ramp(cycles: float, count: int, first: int = 0) -> np.ndarray:
    """exp(2 pi i `cycles` n) for `count` whole n from `first`, in single precision. Two short tables multiply to it."""
    width = math.isqrt(count) + 1
    coarse, fine = (
        np.exp(2j * np.pi * cycles * n)
        for n in (first + width * np.arange(width), np.arange(width))
    )
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


@lru_cache(maxsize=8)
def _window(count: int) -> np.ndarray:
    edge = np.minimum(np.arange(count) + 0.5, np.arange(count)[::-1] + 0.5) / (_TAPER * count)
    return (np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2).astype(np.float32)


@lru_cache(maxsize=8)
def _chirps(span: float, count: int, tones: int) -> tuple[np.ndarray, ...]:
    def chirp(n: np.ndarray) -> np.ndarray:
        angle = (2 * np.pi * (n * n / (2 * span) % 1)).astype(np.float32)
        return np.cos(angle) + 1j * np.sin(angle)

    wanted = np.arange(tones) - tones // 2
    kernel = fft(
        chirp(np.arange(wanted[0] - count + 1, wanted[-1] + 1)), next_fast_len(count + tones - 1)
    )
    return chirp(np.arange(count)).conj(), kernel, chirp(wanted).conj()


def _transform(samples: np.ndarray, span: float, centre: float, tones: int) -> np.ndarray:
    """`tones` of them about `centre`, where tone k makes k cycles in `span` samples. Neither need be whole."""
    count, lowest = len(samples), round(centre) - tones // 2
    if span == count:
        if centre != round(centre):
            samples *= ramp((round(centre) - centre) / span, count)
        spectrum, first = fft(samples, overwrite_x=True), lowest % count
        laps, rest = divmod(first + tones, count)
        if not laps:
            return spectrum[first:rest].copy()
        return np.concatenate([spectrum[first:], *[spectrum] * (laps - 1), spectrum[:rest]])
    before, kernel, after = _chirps(span, count, tones)  # Bluestein's algorithm.
    samples *= before * ramp(-centre / span, count)
    return (
        ifft(fft(samples, len(kernel)) * kernel, overwrite_x=True)[count - 1 : count - 1 + tones]
        * after
    )


class _Stretch:
    """The latest chunks that lie on one grid of samples, each with the number of its first."""

    def __init__(self, chunk: Chunk) -> None:
        self.held = [(0, chunk)]

    def takes(self, chunk: Chunk) -> bool:
        first, last = self.held[-1]
        gap = float(chunk.time_s - last.end_s) * chunk.rate_hz
        if (
            fits := chunk.frequency_hz == last.frequency_hz
            and round(gap) >= 0
            and abs(gap - round(gap)) < _ON_GRID
        ):
            self.held.append((first + len(last.samples) + round(gap), chunk))
        return fits

    def place(self, time_s: Fraction) -> float:
        """In samples from the first that is held."""
        first, chunk = next((held for held in self.held if held[1].end_s >= time_s), self.held[-1])
        return first - self.held[0][0] + float((time_s - chunk.time_s) * Fraction(chunk.rate_hz))

    def forget(self, before_s: Fraction) -> None:
        self.held = [held for held in self.held[:-1] if held[1].end_s > before_s] + self.held[-1:]

    def tones(self, start_s: Fraction, framing: Framing, offset_hz: float) -> np.ndarray | None:
        place, chunk = self.place(start_s), self.held[0][1]
        span = round(self.place(start_s + framing.length_s) - place, _EXACT)
        samples, first, parts = np.zeros(int(span), np.complex64), round(place), []
        window, weight = _window(len(samples)), 0.0
        for number, own in self.held:
            low = number - self.held[0][0] - first
            parts.append(part := samples[max(low, 0) : max(low + len(own.samples), 0)])
            part[:] = own.samples[max(-low, 0) :][: len(part)]
            weight += float(window[max(low, 0) :][: len(part)].sum())
        if (filled := sum(map(len, parts))) < LEAST_FILL * len(samples) or filled < 2:
            return None
        spike = np.einsum("i,i->", samples, window) / weight  # The receiver's own, at 0 Hz.
        for part in parts:
            part -= spike
        samples *= window
        if framing.centre_hz and chunk.frequency_hz:
            offset_hz += framing.centre_hz - chunk.frequency_hz
        tones, centre = framing.tones, offset_hz * float(framing.length_s)
        if abs(centre) >= (span + tones) / 2:
            return None
        values = _transform(samples, span, centre, tones)
        if first != place:
            values *= ramp((place - first) / span, tones, -(tones // 2))
        values[: max(math.ceil(tones // 2 - centre - span / 2), 0)] = 0  # These would be aliases.
        values[max(math.ceil(tones // 2 - centre + span / 2), 0) :] = 0
        return values


def cut(recording: Recording, framing: Framing, offset_hz: float = 0.0) -> Iterator[Frame]:
    """Its frames, in order. `offset_hz` is how far above the band's own frequencies the receiver hears them."""
    if recording.rate_hz * framing.length_s > limits.SAMPLES:
        raise Unusable(
            f"{recording.label}: its sample rate is too far above the band. Lower recordings.frame_s."
        )
    stretch, number, slack = None, None, (1 - LEAST_FILL) * framing.length_s

    def ready(stretch: _Stretch, until_s: Fraction) -> Iterator[Frame]:
        nonlocal number
        while number is not None and (start := framing.start(number)) is not None:
            stretch.forget(start)
            if start + framing.length_s > until_s:
                return
            number = max(number + 1, framing.first_from(stretch.held[0][1].time_s - slack))
            if (values := stretch.tones(start, framing, offset_hz)) is not None:
                yield Frame(framing.first_from(start), values)
        stretch.forget(until_s)

    for chunk in recording.chunks():
        if stretch is None or not stretch.takes(chunk):
            yield from ready(stretch, stretch.held[-1][1].end_s + slack) if stretch else ()
            stretch, first = _Stretch(chunk), framing.first_from(chunk.time_s - slack)
            number = first if number is None else max(number, first)
        yield from ready(stretch, chunk.end_s)
    yield from ready(stretch, stretch.held[-1][1].end_s + slack) if stretch else ()
