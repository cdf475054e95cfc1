"""The Fisher information that pairs of sites have about an unknown waveform.

At one tone, let site j keep the SNR x_j, and let X be the sum over all sites. Sites i and j then
have the information 2 x_i x_j / (1 + X) about the difference of their phases. The sites' shares
of a bin are nested, so a pair has the smaller of its two shares in common.

The steps from an allocation to the information about the ranges are `tone_snr`,
`pair_information`, `eliminate_phases` and `attenuation`. docs/explanation/unknown-waveforms.md
derives them.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.links import Links
from cranpos.physics.numerics import diagonal_view, logistic
from cranpos.physics.pair_weights import laplacian
from cranpos.physics.units import SPEED_OF_LIGHT

# Only differences of carrier phase can be known, so the phases' information matrix is singular.
# This fraction of its diagonal is added to it.
_RIDGE = 1e-12
# A site with less information than this about its phase counts as silent. Scaling its row to 1
# could overflow.
_MIN_PHASE_INFORMATION = 1e-280


class ToneLayers(NamedTuple):
    """Each bin's tones, grouped into layers by the sites that send them.

    The shares are nested, so layer l is sent by the l + 1 sites that have the largest shares.
    There are as many layers as sites.
    """

    order: np.ndarray  # (bins, sites): the sites' indices, from the largest share to the smallest
    share: np.ndarray  # (bins, sites): the shares, in that order

    @classmethod
    def from_shares(cls, share: np.ndarray) -> "ToneLayers":
        """Return the layers of an allocation's shares, `(sites, bins)`."""
        return cls(order=np.argsort(-share.T, axis=1, kind="stable"), share=-np.sort(-share.T))

    @property
    def width(self) -> np.ndarray:
        """The fraction of each bin's tones that is in each layer, `(bins, layers)`."""
        return -np.diff(self.share, axis=1, append=0)

    def to_share_order(self, values: np.ndarray) -> np.ndarray:
        """Rearrange `values`, `(..., bins, sites)`, from the order of the sites to `order`."""
        bins = np.arange(len(self.order))[:, None]
        return values[..., bins, self.order]

    def to_site_order(self, values: np.ndarray) -> np.ndarray:
        """Rearrange `values`, `(..., bins, sites)`, from `order` back to the order of the sites."""
        bins = np.arange(len(self.order))[:, None]
        return values[..., bins, self.order.argsort(axis=1)]


class RangeInformation(NamedTuple):
    """What is known about the sites' ranges at some points, when their phases are unknown."""

    # (points, sites, sites), 1/m^2: the Fisher matrix of the ranges. Each row sums to 0, since the
    # target's clock is unknown.
    matrix: np.ndarray
    # (points, sites, sites), rad/m: it maps a change in the ranges to the change in the carrier
    # phases that hides it best.
    phase_response: np.ndarray


def reverse_cumsum(values: np.ndarray) -> np.ndarray:
    """Return the sum of each element and all that follow it, along the last axis."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def wavenumber(links: Links) -> np.ndarray:
    """Return each bin's wavenumber from the band's centre, 2 pi f / c, `(bins,)`, in rad/m."""
    return 2 * np.pi * links.frequency_hz / SPEED_OF_LIGHT


def tone_snr(links: Links, log_noise_ratio: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return the SNR x that a forwarded tone keeps, `(points, bins, sites)`.

    `log_noise_ratio` is an allocation's, `(sites, bins)`, and `gain` is `(points, sites)`.
    """
    unit_gain_snr = links.snr.T
    received_snr = gain[:, None] * unit_gain_snr
    log_noise_ratio = log_noise_ratio.T
    if links.adaptive:  # The quantization noise follows the received power.
        log_peak_power = np.log1p(links.peak_gain * unit_gain_snr)
        log_noise_ratio = log_noise_ratio + log_peak_power - np.log1p(received_snr)
    return received_snr * logistic(log_noise_ratio)


def pair_information(links: Links, layers: ToneLayers, snr: np.ndarray) -> np.ndarray:
    """Return each pair's information about its difference of phase in each bin.

    `snr` is the result of `tone_snr`. The result is `(points, bins, sites, sites)`, with a
    diagonal of 0.
    """
    # A layer's weight is 2 / (1 + X) for each of its tones, where X counts the sites that send it.
    layer_snr = layers.to_share_order(snr).cumsum(axis=-1)
    layer_weight = 2 * links.tones_per_bin * layers.width / (1 + layer_snr)
    # A site sends its own layer and all later ones. A pair shares the layers of whichever of the
    # two sends less, and that one has the smaller sum.
    site_weight = layers.to_site_order(reverse_cumsum(layer_weight))
    information = np.minimum(site_weight[..., :, None], site_weight[..., None, :])
    information *= snr[..., :, None]
    information *= snr[..., None, :]
    diagonal_view(information)[...] = 0
    return information


def eliminate_phases(links: Links, pairs: np.ndarray) -> RangeInformation:
    """Return the information about the ranges, from `pairs`, the result of `pair_information`.

    Let A_n be the Laplacian of the pairs' information, summed over the bins with the weight
    wavenumber^n. Eliminating the carrier phases leaves the Schur complement A_2 - A_1 A_0^-1 A_1.
    Timing errors are not included.
    """
    points, bins, sites, _ = pairs.shape
    wavenumber_powers = wavenumber(links) ** np.arange(3)[:, None]
    pair_moments = wavenumber_powers @ pairs.reshape(points, bins, -1)
    laplacians = laplacian(pair_moments.reshape(points, 3, sites, sites))
    phase_block, cross_block, range_block = laplacians.swapaxes(0, 1)

    # The sites' SNRs differ by many orders of magnitude, so A_0 is scaled to a diagonal of 1. A
    # silent site has a scale of 0, and gets its 1 from the ridge.
    diagonal = diagonal_view(phase_block)
    scale = np.where(diagonal > _MIN_PHASE_INFORMATION, diagonal, np.inf)[..., None] ** -0.5
    ridge = np.where(scale > 0, _RIDGE, 1) * np.eye(sites)
    scaled_phase_block = scale * phase_block * scale.swapaxes(1, 2) + ridge
    phase_response = -scale * np.linalg.solve(scaled_phase_block, scale * cross_block)
    return RangeInformation(
        matrix=range_block + cross_block @ phase_response, phase_response=phase_response
    )


def attenuation(information: np.ndarray, variance_m2: np.ndarray | float) -> np.ndarray:
    """Return the factor by which independent errors in the ranges reduce their information.

    `information` is the matrix F, `(points, sites, sites)`, in 1/m^2. `variance_m2` is the
    variance of each site's error, either one number or `(points, sites)`. The factor is
    (identity + diag(variance) F)^-1, and F times it is the information that remains.
    """
    identity = np.eye(information.shape[-1])
    return np.linalg.inv(identity + np.asarray(variance_m2)[..., None] * information)
