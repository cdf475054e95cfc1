"""O-RAN's block floating point: 16-bit samples as an exponent for each resource block, and short mantissas."""

from functools import cache

import numpy as np

from cranpos.physics.oran.numerology import TONES

SAMPLE_BITS = 16
# The amplitude at which a radio holds the strongest signal that it expects. It leaves 18 dB for peaks and fading.
LOUDEST = 2.0 ** (SAMPLE_BITS - 4)


def block_bytes(width: int) -> int:
    return 1 + 3 * width  # An exponent, and 24 mantissas of `width` bits.


def compress(
    blocks: np.ndarray, width: int, rounding: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """`(blocks, 24)` real numbers as an exponent for each block, and signed mantissas. Beyond 16 bits they saturate."""
    most = 2 ** (width - 1)
    peak = np.maximum(np.abs(blocks).max(axis=1) * (1 + 1e-6) / most, 1)
    exponent = np.minimum(np.ceil(np.log2(peak)), SAMPLE_BITS - width).astype(int)
    return exponent, np.floor(blocks / 2.0 ** exponent[:, None] + rounding / 2).clip(
        -most, most - 1
    ).astype(int)


def expand(exponent: np.ndarray, mantissas: np.ndarray, rounding: bool = True) -> np.ndarray:
    """Mantissa times two to the exponent. A truncated mantissa stands for the middle of its step."""
    return (mantissas + (not rounding) / 2) * 2.0 ** exponent[:, None]


@cache
def noise_of(width: int, rounding: bool = True) -> float:
    """The format's noise over its input's power, for Gaussian tones within an octave about the loudest level."""
    random = np.random.default_rng(0)
    level = LOUDEST / 2 * 2.0 ** np.linspace(0, 1, 4000, endpoint=False)[:, None]
    tones = random.standard_normal((len(level), 2 * TONES))
    found = expand(*compress(tones * level, width, rounding), rounding) / level
    return float(np.mean((found / np.mean(found * tones) * np.mean(tones**2) - tones) ** 2))
