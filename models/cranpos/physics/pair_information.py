"""Fisher information for an unknown waveform, which only pairs of sites have. docs/unknown-waveforms.md derives it.

At a tone where site j keeps the signal-to-noise ratio x_j, and X is their sum, each pair of sites has the information
2 x_i x_j / (1 + X) about the difference of its phases. Shares are nested, so a pair has the smaller one in common.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cranpos.physics.curves import Curves
from cranpos.physics.links import SPEED_OF_LIGHT, Allocation, Links, logistic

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


@dataclass(frozen=True, eq=False)
class JointCurves(Curves):
    """As curves, it is each site's information were the waveform known. `range_information` gives what there is.

    A site whose level is 0 sends nothing.
    """

    links: Links = field(kw_only=True)
    allocation: Allocation = field(kw_only=True)

    def __getitem__(self, which: Any) -> Curves:
        own = super().__getitem__(which)
        if own.level.ndim != 1:
            return own
        return replace(
            self, **vars(own), links=self.links.rows(which), allocation=self.allocation.rows(which)
        )

    def range_information(self, gain: np.ndarray, variance: float) -> np.ndarray:
        """`(points, sites, sites)`, 1/m^2, at `gain`, `(points, sites)`, with a timing error of `variance`, m^2."""
        links, (share, log_noise_ratio) = self.links, self.allocation
        layers, snr = (
            Layers.of(share * (self.level > 0)[:, None]),
            tone_snr(links, log_noise_ratio, gain),
        )
        found = ranges_from(links, pair_information(links, layers, snr)).information
        return found @ attenuation(found, variance) if variance else found
