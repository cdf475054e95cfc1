"""The transmitted signal, and what a site receives of it.

The signal is periodic, as with a cyclic prefix, so a channel multiplies each tone by one number.
All signals are complex, and in single precision.
"""

import numpy as np

from cranpos.physics.band import Band

# The training signal draws from this random stream of a seed. `trial` numbers the other streams.
_TRAINING_STREAM = 0


def complex_noise(random: np.random.Generator, count: int) -> np.ndarray:
    """Return `(count,)` complex Gaussian values with a mean power of 2: 1 each in I and Q."""
    return random.standard_normal(2 * count, dtype=np.float32).view(np.complex64)


def unit_power_noise(random: np.random.Generator, count: int) -> np.ndarray:
    """Return `(count,)` complex Gaussian values with a mean power of 1."""
    return complex_noise(random, count) * np.float32(0.5**0.5)


def training_signal(band: Band, seed: int) -> np.ndarray:
    """Return the known waveform, `(tones,)`, with a mean power of exactly 1 in each bin.

    It is Gaussian, as the rate formula assumes.
    """
    random = np.random.default_rng([seed, _TRAINING_STREAM])
    tones = complex_noise(random, band.samples)
    energy_per_bin = np.add.reduceat(np.abs(tones) ** 2, band.edges[:-1], dtype=float)
    return tones * band.per_tone(np.sqrt(band.tones_per_bin / energy_per_bin))


def received_samples(
    band: Band,
    sent: np.ndarray,
    noise: np.ndarray,
    response: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Return what a site receives, as `(samples,)` in time.

    Parameters
    ----------
    sent
        `(tones,)`: the transmitted signal.
    noise
        `(bins,)`: the power of the receiver's noise in a tone of each bin.
    response
        `(tones,)`: the channel's frequency response. It is overwritten, to save memory.
    """
    tones = complex_noise(random, band.samples)
    tones *= band.per_tone(np.sqrt(noise / 2))
    response *= sent
    tones += response
    return band.to_samples(tones)
