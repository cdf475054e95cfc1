"""Numerical helpers."""

import numpy as np

_BLOCK = 2**16  # Array elements that stay in the processor's cache.


def blocks(rows: int, width: int) -> list[slice]:
    """Slices of `rows` that keep work on `(rows, width)` arrays in cache, and its memory flat."""
    step = max(1, _BLOCK // max(width, 1))
    return [slice(start, start + step) for start in range(0, rows, step)]


def logistic(x: np.ndarray) -> np.ndarray:
    """1 / (1 + e^-x), at any x. Of a `log_noise_ratio`, it is Sz / (Sz + Sq)."""
    small = np.exp(-np.abs(x))
    return np.where(x > 0, 1.0, small) / (1 + small)


def softplus(x: np.ndarray) -> np.ndarray:
    """ln(1 + e^x), at any x, and several times as fast as `numpy.logaddexp`."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
