"""A non-uniform FFT of type 1, from tones at any frequencies to evenly spaced lags.

It computes the sum over tones of z exp(i k lag), for values z at wavenumbers k, in three steps:

1. Spread each tone over a few points of an even grid, with a smooth kernel.
2. Transform that grid by an inverse FFT.
3. Divide by the kernel's own transform.

The kernel is the "exponential of a semicircle", as in the library FINUFFT. That library is not
used, for two reasons. No one version of it has wheels for every supported platform. And it needs
double precision to be as accurate as this, which makes it about twice as slow at our sizes.
"""

import numpy as np
from scipy.fft import ifft, next_fast_len

# The kernel spans this many grid points. On a grid that is twice as fine as the lags need, this
# width and sharpness make the transform as exact as single precision.
_KERNEL_WIDTH = 8
_KERNEL_SHARPNESS = 2.3 * _KERNEL_WIDTH
# The kernel's transform is integrated on this many Gauss-Legendre nodes.
_QUADRATURE_NODES = 4 * _KERNEL_WIDTH


def _kernel(offset: np.ndarray) -> np.ndarray:
    """Return the kernel at `offset` grid points from its centre."""
    semicircle = np.sqrt(np.maximum(1 - (2 / _KERNEL_WIDTH * offset) ** 2, 0))
    return np.exp(_KERNEL_SHARPNESS * (semicircle - 1))


class NonuniformFft:
    """The transform to the lags of up to `max_steps` steps of `step_m`, either side of 0.

    `spread` is linear, so the grids of several batches of tones can be added before `to_lags`.
    """

    def __init__(self, max_steps: int, step_m: float) -> None:
        self._steps = np.arange(-max_steps, max_steps + 1)
        self._step_m = step_m
        self.grid_length = next_fast_len(2 * len(self._steps))

        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        half_width = _KERNEL_WIDTH / 2
        offsets = nodes * half_width
        cosines = np.cos(2 * np.pi / self.grid_length * np.outer(self._steps, offsets))
        kernel_transform = cosines @ (weights * half_width * _kernel(offsets))
        self._kernel_transform = kernel_transform.astype(np.float32)

    def __call__(self, wavenumber: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Transform `values`, `(tones, series)`, at `wavenumber`, rad/m, to `(series, lags)`."""
        return self.to_lags(self.spread(wavenumber, values))

    def spread(self, wavenumber: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Spread `values`, `(tones, series)`, onto the even grid, `(grid_length, series)`."""
        from scipy.sparse import csc_array

        position = wavenumber * (self._step_m * self.grid_length / (2 * np.pi))
        index = np.floor(position)
        taps = np.arange(1 - _KERNEL_WIDTH // 2, 1 + _KERNEL_WIDTH // 2, dtype=np.int32)
        rows = (index.astype(np.int32)[:, None] + taps) % self.grid_length
        weights = _kernel(taps - (position - index)[:, None]).astype(np.float32)
        column_starts = np.arange(0, rows.size + 1, _KERNEL_WIDTH, dtype=np.int32)
        spreading = csc_array(
            (weights.ravel(), rows.ravel(), column_starts), shape=(self.grid_length, len(position))
        )
        # The matrix is real, so it is applied to the real and imaginary parts side by side.
        components = np.ascontiguousarray(values, np.complex64).view(np.float32)
        return (spreading @ components).view(np.complex64)

    def to_lags(self, grid: np.ndarray) -> np.ndarray:
        """Transform a `grid` that `spread` gave to `(series, lags)`."""
        at_lags = ifft(grid.T, norm="forward").take(self._steps, axis=1, mode="wrap")
        return at_lags / self._kernel_transform
