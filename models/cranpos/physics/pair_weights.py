"""The maximum-likelihood weights of pairs of sites that hear an unknown waveform.

The waveform is taken to be Gaussian. At one tone, let y_j be what site j receives, scaled so that
its noise has a power of 1 and with its delay and carrier phase removed. Let x_j be its
signal-to-noise ratio (SNR), and X the sum of all sites' SNRs. The part of the log-likelihood that
depends on the delays and phases is then the sum, over tones and over pairs i < j, of

    2 Re(y_i conj(y_j)) sqrt(x_i x_j) / (1 + X).

docs/explanation/unknown-waveforms.md gives the bound that follows from this likelihood.
"""

from typing import Literal

import numpy as np


def site_weights(snr: np.ndarray, site_axis: int, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """Return each site's factor of the pairs' weights, sqrt(scale x_j / (1 + X)).

    With a `scale` of 1, the product of two sites' factors is the weight of their pair. So it is
    enough to weight each site's tones once, before they are cross-correlated.

    Parameters
    ----------
    snr
        The linear SNR of each site, in an array of any shape. The result has the same shape.
    site_axis
        The axis of `snr` that runs over the sites.
    scale
        A factor on the power of the weighted tones, which broadcasts against `snr`.
    """
    total_snr = snr.sum(axis=site_axis, keepdims=True)
    return np.sqrt(snr * scale / (1 + total_snr))


def laplacian(pair_weight: np.ndarray) -> np.ndarray:
    """Return the graph Laplacians of symmetric matrices of weights, `(..., sites, sites)`.

    If each pair has this much Fisher information about the difference of its two phases, the
    Laplacian is the information matrix of all phases. The diagonal of `pair_weight` cancels out.
    """
    matrix = -pair_weight
    diagonal = np.einsum("...jj->...j", matrix)  # This is a view, so it writes to `matrix`.
    diagonal += pair_weight.sum(axis=-1)
    return matrix


def principal_phases(correlation: np.ndarray, triangle: Literal["L", "U"] = "L") -> np.ndarray:
    """Estimate the sites' carrier phases, `(..., sites)` in rad, up to a common phase.

    They are the phases of the principal eigenvector of the weighted cross-correlations, which is
    the spectral method of phase synchronization. It comes close to the likelihood's maximum.

    `correlation` is Hermitian, `(..., sites, sites)`. Only its lower ("L") or its upper ("U")
    `triangle` is read.
    """
    _, eigenvectors = np.linalg.eigh(correlation, UPLO=triangle)
    return np.angle(eigenvectors[..., -1])
