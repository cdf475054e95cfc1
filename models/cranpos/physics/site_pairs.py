"""Fisher information of pairs of sites."""

from typing import NamedTuple

import numpy as np

from cranpos.physics.links import SPEED_OF_LIGHT, Links, logistic

# Of each site's own information about its carrier phase. Only differences of phase can be known, so the matrix is
# singular without it.
_RIDGE = 1e-12


class Layers(NamedTuple):
    """Each bin's tones, by the sites that send them. Layer l is sent by the l + 1 sites with the largest shares."""

    order: np.ndarray  # (bins, sites): the sites, by falling share
    share: np.ndarray  # (bins, sites), in that order

    @classmethod
    def of(cls, share: np.ndarray) -> "Layers":
        """`share` is `(sites, bins)`."""
        return cls(np.argsort(-share.T, axis=1, kind="stable"), -np.sort(-share.T, axis=1))

    @property
    def width(self) -> np.ndarray:
        """`(bins, layers)`: the part of the bin in each layer."""
        return -np.diff(self.share, axis=1, append=0)

    def sorted(self, values: np.ndarray) -> np.ndarray:
        """`(..., bins, sites)`, from the sites' own order to `order`. `unsorted` undoes it."""
        return values[..., np.arange(len(self.order))[:, None], self.order]

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        return values[..., np.arange(len(self.order))[:, None], self.order.argsort(axis=1)]


def from_the_end(values: np.ndarray) -> np.ndarray:
    """Running sums along the last axis, from its end."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def tone_snr(links: Links, log_noise_ratio: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """`(points, bins, sites)`: x, of a tone that is sent, at `gain`, `(points, sites)`."""
    snr = links.snr.T
    heard, fineness = gain[:, None] * snr, log_noise_ratio.T
    if links.adaptive:
        fineness = fineness + np.log1p(links.peak_gain * snr) - np.log1p(heard)
    return heard * logistic(fineness)


def pair_information(links: Links, layers: Layers, snr: np.ndarray) -> np.ndarray:
    """`(points, bins, sites, sites)`: each pair's information about its difference of phase, from `tone_snr`."""
    tones = layers.unsorted(
        from_the_end(2 * links.tones * layers.width / (1 + layers.sorted(snr).cumsum(axis=-1)))
    )
    pairs = np.minimum(tones[..., :, None], tones[..., None, :])
    pairs *= snr[..., :, None]
    pairs *= snr[..., None, :]
    np.einsum("...jj->...j", pairs)[...] = 0
    return pairs


def wavenumber(links: Links) -> np.ndarray:
    """`(bins,)`, rad/m."""
    return 2 * np.pi * links.frequency_hz / SPEED_OF_LIGHT


class Ranges(NamedTuple):
    """What is known of the ranges. Both are `(points, sites, sites)`."""

    information: np.ndarray  # 1/m^2. Its rows add up to 0, since the clock is unknown.
    phase: np.ndarray  # rad/m: the carrier phases that hide a change in the ranges best


def ranges_from(links: Links, pairs: np.ndarray) -> Ranges:
    """Without timing error. Each site's carrier phase is unknown, and is eliminated by a Schur complement."""
    points, bins, sites, _ = pairs.shape
    moments = -(wavenumber(links) ** np.arange(3)[:, None] @ pairs.reshape(points, bins, -1))
    moments = moments.reshape(points, 3, sites, sites)
    np.einsum("...jj->...j", moments)[...] = -moments.sum(axis=-1)
    zeroth, first, second = moments.swapaxes(0, 1)
    own = np.einsum("pjj->pj", zeroth)
    scale = np.where(own > 1e-280, own, np.inf)[..., None] ** -0.5
    phase = -scale * np.linalg.solve(
        scale * zeroth * scale.swapaxes(1, 2) + np.where(scale > 0, _RIDGE, 1) * np.eye(sites),
        scale * first,
    )
    return Ranges(second + first @ phase, phase)


def attenuation(information: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """`(points, sites, sites)`: the part of a change in the ranges that errors of their own cannot explain.

    `variance`, m^2, is that of each site's error. The `information` that is left is itself times this.
    """
    return np.linalg.inv(
        np.eye(information.shape[-1]) + np.asarray(variance)[..., None] * information
    )
