"""The transmitted signal, and what a site hears of it. The signal is periodic, as with a cyclic prefix."""

import numpy as np

from cranpos.physics.band import Band


def complex_noise(random: np.random.Generator, count: int) -> np.ndarray:
    """`(count,)`, with a power of 2."""
    return random.standard_normal(2 * count, dtype=np.float32).view(np.complex64)


def training_signal(band: Band, seed: int) -> np.ndarray:
    """`(tones,)`: Gaussian, as the rate formula assumes, and scaled to a mean power of exactly 1 in each bin."""
    tones = complex_noise(np.random.default_rng([seed, 0]), band.samples)
    energy = np.add.reduceat(np.abs(tones) ** 2, band.edges[:-1], dtype=float)
    return tones * band.per_tone(np.sqrt(band.counts / energy))


def unknown_signal(band: Band, random: np.random.Generator) -> np.ndarray:
    """`(tones,)`: Gaussian, with a power of 1 only on average."""
    return complex_noise(random, band.samples) * np.float32(0.5**0.5)


def received(
    band: Band,
    sent: np.ndarray,
    noise: np.ndarray,
    response: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """`(samples,)` in time, for the tones `sent` and a noise density of `noise`, `(bins,)`. It uses up `response`."""
    tones = complex_noise(random, band.samples)
    tones *= band.per_tone(np.sqrt(noise / 2))
    response *= sent
    tones += response
    return band.to_samples(tones)
