"""Numerical helpers: functions that cannot overflow, and slicing of large arrays into chunks."""

import numpy as np

# A floor for a divisor, or for the argument of a logarithm, that can be exactly 0. It is near the
# smallest float, so it changes no other value.
TINY = 1e-300

# An array with this many elements stays in the processor's cache.
_CHUNK_ELEMENTS = 2**16


def chunk_slices(rows: int, width: int) -> list[slice]:
    """Split `rows` rows into chunks, for work that needs `width` array elements for each row.

    Working on one chunk at a time keeps the temporary arrays in the cache, and their memory the
    same however many rows there are.
    """
    rows_per_chunk = max(1, _CHUNK_ELEMENTS // max(width, 1))
    return [slice(start, start + rows_per_chunk) for start in range(0, rows, rows_per_chunk)]


def logistic(x: np.ndarray) -> np.ndarray:
    """Return 1 / (1 + e^-x), without overflow at any x.

    For a `log_noise_ratio`, the result is m = Sz / (Sz + Sq).
    """
    # `scipy.special.expit` rounds the last bit differently for about a quarter of all values.
    # Encoded files depend on numbers that are recomputed from this function, so it must stay.
    decay = np.exp(-np.abs(x))
    return np.where(x > 0, 1.0, decay) / (1 + decay)


def softplus(x: np.ndarray) -> np.ndarray:
    """Return ln(1 + e^x), without overflow, and several times as fast as `numpy.logaddexp`."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def diagonal_view(matrices: np.ndarray) -> np.ndarray:
    """Return the diagonals of `matrices`, `(..., n, n)`, as a view that can be written to."""
    return np.einsum("...jj->...j", matrices)
