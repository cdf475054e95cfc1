"""All sites' lags together, by maximum likelihood, with errors that are measured and not only predicted.

A pair's cross-spectrum has the weight sqrt(x_i x_j) / (1 + X) of the bound, once each site's noise has a power of 1.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.cross_spectra import Cells

_STEPS, _SETTLED = 12, 1e-3  # A step that gains less log-likelihood than this ends the climb.
# Powers of the frequency beyond the first; the chi-squared that noise passes in 1%.
_BENDS, _BEND_CHANCE = 3, 11.3


class Delays(NamedTuple):
    """In samples. Only differences between sites mean anything."""

    lags: np.ndarray  # (sites,)
    phases: np.ndarray  # (frames, sites)
    variance: np.ndarray  # (sites,), from noise
    # (sites,): a further variance, for a phase that is not straight across the band
    bend: np.ndarray


def _laplacian(weight: np.ndarray) -> np.ndarray:
    return np.eye(weight.shape[-1]) * weight.sum(axis=-1)[..., None] - weight


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of Laplacians, `(..., sites, sites)`. It holds for differences between sites."""
    diagonal = np.abs(np.einsum("...jj->...j", matrix))
    scale = np.where(diagonal > 1e-200, diagonal, np.inf) ** -0.5
    scale, null = (
        scale[..., None] * scale[..., None, :],
        np.sqrt(diagonal / (diagonal.sum(-1, keepdims=True) + 1e-300)),
    )
    return scale * np.linalg.inv(
        scale * matrix + null[..., None] * null[..., None, :] + 1e-9 * np.eye(null.shape[-1])
    )


class _Curvature:
    """Of the log-likelihood in the lags, with each frame's phases free. `weight` is each pair's, in its phase."""

    def __init__(self, weight: np.ndarray, omega: np.ndarray) -> None:
        frames, cells, sites, _ = weight.shape
        moments = (omega[:, None] ** np.arange(3)[:, None]) @ weight.reshape(frames, cells, -1)
        zeroth, first, second = _laplacian(moments.reshape(frames, 3, sites, sites)).swapaxes(0, 1)
        self.omega, self.of_phases = omega, _inverse(zeroth)
        self.centres = self.of_phases @ first
        self.information = (second - first @ self.centres).sum(axis=0)
        self.covariance = _inverse(self.information)

    def pull(self, slope: np.ndarray) -> np.ndarray:
        """Each cell's gradient in the lags, from that in the phases. Both are `(frames, cells, sites)`."""
        return slope @ self.centres - self.omega[..., None] * slope


def _own(covariance: np.ndarray) -> np.ndarray:
    """`(sites,)`: independent variances that best give those of all differences."""
    own = np.diag(covariance)
    apart = np.maximum(own[:, None] + own - 2 * covariance, 1e-30) + np.diag(
        np.full(len(own), np.inf)
    )
    weight = (apart.min() / apart) ** 2
    normal = weight + np.diag(weight.sum(axis=1) * (1 + 1e-6) + 1e-300)
    found = np.linalg.solve(normal, (apart.min() ** 2 / apart).sum(axis=1))
    return np.clip(found, 0.05 * apart.min(axis=1), apart.min(axis=1))


def _bend(weight: np.ndarray, slope: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Paths and filters bend the phase. The straight part of that is an error in lag which nothing reveals.

    So it is taken to be as large as the next few powers of the frequency together, where those stand out of the noise.
    """
    found = np.zeros(weight.shape[2])
    for site, own in enumerate(np.moveaxis(weight.sum(axis=3), 2, 0)):
        if not (total := own.sum()):
            continue
        offset = (omega - (own * omega).sum() / total).ravel()
        if not (spread := own.ravel() @ offset**2 / total):
            continue
        powers, root = (
            (offset[:, None] / spread**0.5) ** np.arange(_BENDS + 2),
            np.sqrt(own.ravel() / total),
        )
        shapes = np.linalg.svd(root[:, None] * powers[:, :2], full_matrices=False)[0]
        rest = root[:, None] * powers[:, 2:]
        shapes, sizes, _ = np.linalg.svd(rest - shapes @ (shapes.T @ rest), full_matrices=False)
        parts = (
            shapes[:, sizes > 1e-6] * (slope[..., site].ravel() / (total * root + 1e-300))[:, None]
        )
        noise = max((parts**2).sum() / _BENDS, 1 / total)
        size = (parts.sum(axis=0) ** 2).sum()
        found[site] = (size - _BENDS * noise) / spread * (size > _BEND_CHANCE * noise)
    return found


def weighted(cells: Cells, snr: np.ndarray) -> Cells:
    """So that the real parts of all pairs' cross-spectra add up to the log-likelihood."""
    return cells.scaled(np.sqrt(2 * snr * (1 + snr) / (1 + snr.sum(axis=2, keepdims=True))))


def fit_delays(cells: Cells, snr: np.ndarray) -> Delays:
    """`cells` have a mean power of 1, and `snr` is `(frames, cells, sites)`."""
    total, omega = 1 + snr.sum(axis=2, keepdims=True), 2 * np.pi * cells.frequency
    weight = 2 * cells.counts * (snr / total)[..., None] * snr[..., None, :]
    cells, expected = weighted(cells, snr), _Curvature(weight, omega)
    lags, phases = (
        np.zeros(snr.shape[2]),
        np.angle(np.linalg.eigh(cells.cross.sum(axis=1))[1][..., -1]),
    )
    for _ in range(_STEPS):
        cross = cells.turned(lags, phases).cross
        slope = cross.imag.sum(axis=3)
        pull, turn = (
            expected.pull(slope).sum(axis=(0, 1)),
            (expected.of_phases @ slope.sum(axis=1)[..., None])[..., 0],
        )
        step = expected.covariance @ pull
        if step @ pull + (turn * slope.sum(axis=1)).sum() < _SETTLED:
            break
        lags, phases = lags + step, phases + turn.clip(-1, 1) + expected.centres @ step
    # The sandwich estimate holds where the weights are wrong, and the predicted one where cells are few.
    observed = _Curvature(cross.real, omega)
    moves = observed.pull(slope).reshape(-1, len(lags)) @ observed.covariance
    variance = np.maximum(_own(expected.covariance), _own(moves.T @ moves))
    variance[np.diag(expected.information) <= 1e-12 * np.einsum("fcij->i", weight)] = np.inf
    return Delays(lags, phases, variance, _bend(weight, slope, omega))
