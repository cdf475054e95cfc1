"""The training signal, and what a site hears of it. The signal is periodic, as with a cyclic prefix."""

import math
from dataclasses import dataclass

import numpy as np

from cranpos.links.band import Band
from cranpos.links.spectra import SPEED_OF_LIGHT


@dataclass(frozen=True)
class Channel:
    fading: bool
    echoes: int
    echo_power_db: float  # Of all echoes together, over the direct path.
    echo_delay_ns: float  # Their mean delay.


def complex_noise(random: np.random.Generator, count: int) -> np.ndarray:
    """`(count,)`, with a power of 2."""
    return random.standard_normal(2 * count, dtype=np.float32).view(np.complex64)


def training_signal(band: Band, seed: int) -> np.ndarray:
    """`(tones,)`: Gaussian, as the rate formula assumes, and scaled to a mean power of exactly 1 in each bin."""
    tones = complex_noise(np.random.default_rng([seed, 0]), band.samples)
    return tones * band.per_tone(
        np.sqrt(band.counts / np.add.reduceat(np.abs(tones) ** 2, band.edges[:-1], dtype=float))
    )


def paths(channel: Channel, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The complex gains of the direct path and its echoes, at a mean gain of 1, and their extra lengths in metres."""
    power, phase = random.exponential(), np.exp(2j * np.pi * random.random())
    echoes = complex_noise(random, channel.echoes) * np.sqrt(
        10 ** (channel.echo_power_db / 10) / 2 / max(channel.echoes, 1)
    )
    extra_m = random.exponential(channel.echo_delay_ns * 1e-9 * SPEED_OF_LIGHT, channel.echoes)
    return np.append(phase * (power**0.5 if channel.fading else 1), echoes), np.append(0, extra_m)


def response(band: Band, gains: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
    """`(tones,)`: the sum over paths of gain * exp(-i k range), as a product of two short tables."""
    turn = -2j * np.pi * band.bandwidth_hz / band.samples / SPEED_OF_LIGHT * ranges_m
    side = math.isqrt(band.samples) + 1
    coarse = gains * np.exp(np.outer(np.arange(side) * side - band.samples // 2, turn))
    fine = np.exp(np.outer(turn, np.arange(side)))
    coarse, fine = coarse.astype(np.complex64), fine.astype(np.complex64)
    return (coarse * fine if len(gains) == 1 else coarse @ fine).ravel()[: band.samples]


def received(
    band: Band,
    sent: np.ndarray,
    noise: np.ndarray,
    gains: np.ndarray,
    ranges_m: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """`(samples,)` in time, for the tones `sent` and a noise density of `noise`, `(bins,)`."""
    tones = complex_noise(random, band.samples)
    tones *= band.per_tone(np.sqrt(noise / 2))
    heard = response(band, gains, ranges_m)
    heard *= sent
    tones += heard
    return band.to_samples(tones)
