"""O-RAN's block floating point (BFP) compression.

The 12 tones of a resource block are 24 real numbers of 16 bits. BFP sends one exponent for the
block, and a short signed mantissa for each number.
"""

from functools import cache

import numpy as np

from cranpos.physics.oran.numerology import TONES_PER_BLOCK

SAMPLE_BITS = 16
# A radio scales the strongest signal that it expects to this RMS amplitude of a complex tone. That
# leaves 18 dB for peaks and fading.
FULL_LEVEL_AMPLITUDE = 2.0 ** (SAMPLE_BITS - 4)

# The largest mantissa is one less than a power of two. With this factor, a peak of exactly that
# power takes the next exponent.
_PEAK_MARGIN = 1 + 1e-6
# The noise of the format is measured on this many random blocks.
_NOISE_TRIAL_BLOCKS = 4000


def block_bytes(mantissa_bits: int) -> int:
    """Return the size of a compressed block, which is one byte of exponent and 24 mantissas."""
    return 1 + 3 * mantissa_bits


def compress(
    blocks: np.ndarray, mantissa_bits: int, rounding: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return the exponents, `(blocks,)`, and mantissas, `(blocks, 24)`, of blocks of real numbers.

    Without `rounding` the mantissas are truncated. Numbers beyond 16 bits saturate.
    """
    mantissa_limit = 2 ** (mantissa_bits - 1)
    needed_step = np.maximum(np.abs(blocks).max(axis=1) * _PEAK_MARGIN / mantissa_limit, 1)
    exponent = np.minimum(np.ceil(np.log2(needed_step)), SAMPLE_BITS - mantissa_bits).astype(int)
    offset = 0.5 if rounding else 0.0
    mantissas = np.floor(blocks / 2.0 ** exponent[:, None] + offset)
    return exponent, mantissas.clip(-mantissa_limit, mantissa_limit - 1).astype(int)


def expand(exponent: np.ndarray, mantissas: np.ndarray, rounding: bool = True) -> np.ndarray:
    """Return the numbers that the result of `compress` stands for, `(blocks, 24)`."""
    offset = 0.0 if rounding else 0.5  # A truncated mantissa stands for the middle of its step.
    return (mantissas + offset) * 2.0 ** exponent[:, None]


@cache
def relative_quantization_noise(mantissa_bits: int, rounding: bool = True) -> float:
    """Return the power of the format's quantization noise, relative to that of its input.

    It is measured on Gaussian tones with a fixed seed. The noise depends on where their level lies
    between two exponents, so the levels span one octave. The octave is centred on
    `FULL_LEVEL_AMPLITUDE` / sqrt(2), which is the RMS of the loudest tone's real or imaginary part.
    """
    random = np.random.default_rng(0)
    octave = np.linspace(0, 1, _NOISE_TRIAL_BLOCKS, endpoint=False)[:, None]
    level = FULL_LEVEL_AMPLITUDE / 2 * 2.0**octave
    tones = random.standard_normal((_NOISE_TRIAL_BLOCKS, 2 * TONES_PER_BLOCK))
    exponent, mantissas = compress(tones * level, mantissa_bits, rounding)
    restored = expand(exponent, mantissas, rounding) / level
    # A coarse quantizer also changes the signal's gain, which is not noise.
    unbiased = restored / np.mean(restored * tones) * np.mean(tones**2)
    return float(np.mean((unbiased - tones) ** 2))
