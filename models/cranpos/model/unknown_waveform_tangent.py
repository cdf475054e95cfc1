"""For an unknown waveform: the precision at some points, 1 / CRB, to first order in what the sites keep.

Nested shares put a kink in the precision wherever two of them are equal, and optima lie on such kinks. So a share's
slope is what the site adds to the tones that it has in common with others. Those slopes add up to more than a tone is
worth, and the excess is charged to `common`, the part of the bin that any site sends. It is the cost of learning the
waveform, and makes a tone that one site sends alone worth nothing.
"""

from typing import NamedTuple

import numpy as np

from cranpos.model.scaling import Scaling
from cranpos.physics.geometry.error import fisher
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import joint_error
from cranpos.physics.links import Allocation, Links, blocks, logistic
from cranpos.physics.pair_information import Layers, from_the_end, tone_snr, wavenumber

_TIE = 0.03  # Shares within this part of each other count as equal.
# Of a site's mean share, and of its share in the even design. Slopes are taken with so much added to every bin, which
# gives them to a bin that is dropped and to a site that is silent.
_TRICKLE, _SILENT = 1e-3, 1e-3


class Anchor(NamedTuple):
    """A design, with arrays `(sites with capacity, bins)`, as it stands at the operating gains."""

    share: np.ndarray
    m: np.ndarray
    n: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        return self.share * self.m

    @property
    def allocation(self) -> Allocation:
        with np.errstate(divide="ignore"):
            return Allocation(self.share, np.log(self.m) - np.log(self.n))


class Plane(NamedTuple):
    """Each point's precision, 1/m^2, is that of the paper's formula with these weights, plus a linear correction."""

    precision: np.ndarray  # (points,), at the anchor
    # (points, sites), 1/m^2: a site's information about range, for a unit of `model.information`
    weight: np.ndarray
    variance: np.ndarray  # (points, sites), m^2: of its range, from timing error and sidelobes
    by_kept: np.ndarray  # (points, sites, bins)
    by_share: np.ndarray  # (points, sites, bins)
    by_common: np.ndarray  # (points, bins), a cost
    constant: np.ndarray  # (points,)
    pull: np.ndarray  # (points, sites, bins): the whole slope in what is kept, with the share held
    # (points, sites, bins): a bin's part of the site's energy, for a unit that is kept
    energy: np.ndarray
    # (points, sites, bins): the part of `pull` from the sidelobe penalty's reciprocals
    by_gap: np.ndarray
    # (points, sites, bins): `pull`, times how far a finer quantizer has ceased to help
    saturation: np.ndarray


def sites_of(scaling: Scaling) -> np.ndarray:
    return np.array(list(scaling.cells_of))


def trickled(scaling: Scaling, anchor: Anchor) -> Anchor:
    """`anchor`, with a few more tones in every bin, at each site's usual precision."""
    even = scaling.even.rows(sites_of(scaling))
    parts = (
        anchor,
        Anchor(
            _SILENT * even.share, logistic(even.log_noise_ratio), logistic(-even.log_noise_ratio)
        ),
    )
    kept = sum(part.kept.mean(axis=1, keepdims=True) for part in parts)
    m = sum((part.kept * part.m).mean(axis=1, keepdims=True) for part in parts) / kept
    n = sum((part.kept * part.n).mean(axis=1, keepdims=True) for part in parts) / kept
    share = anchor.share + (extra := _TRICKLE * kept / m)
    return Anchor(
        share, (anchor.kept + extra * m) / share, (anchor.share * anchor.n + extra * n) / share
    )


def _slopes(
    links: Links, share: np.ndarray, snr: np.ndarray, by_pair: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Of the sum of `by_pair` times `pair_information`: its slopes in x and in the shares, and the cost of `common`.

    They are `(points, bins, sites)` twice, and `(points, bins)`.
    """
    layers, sites = Layers.of(share), np.arange(len(share))
    bins, order, x = np.arange(share.shape[1])[:, None], layers.order, layers.sorted(snr)
    # For each site and layer: what a unit of its x adds to the numerator of a tone's worth there.
    partners = (
        by_pair[:, bins[..., None], order[:, :, None], order[:, None, :]] * x[:, :, None, :]
    ).cumsum(axis=-1)
    numerator, total = (x * partners[..., sites, sites]).cumsum(axis=-1), 1 + x.cumsum(axis=-1)
    worth, tones = numerator / total, layers.width / total
    by_snr = (np.triu(partners) @ tones[..., None])[..., 0] - from_the_end(worth * tones)
    last = np.maximum(
        (layers.share[:, None, :] >= (1 - _TIE) * layers.share[:, :, None]).sum(axis=2) - 1, 1
    )
    rest = np.maximum(total[:, bins, last] - x, 1)
    by_share = (
        worth[:, bins, last]
        - (numerator[:, bins, last] - x * partners[:, bins, sites, last]) / rest
    )
    excess = (by_share * layers.share).sum(axis=-1) - (worth * layers.width).sum(axis=-1)
    by_share -= (np.minimum(excess, 0) / layers.share.sum(axis=1))[..., None]
    found = (
        layers.unsorted(by_snr),
        layers.unsorted(by_share),
        np.maximum(excess, 0) / layers.share[:, 0],
    )
    return tuple(2 * links.tones * part for part in found)


def known_precision(
    layout: Layout, points: np.ndarray, information: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By the paper's formula: the precision, `(points,)`, and its slope in `information`, `(points, sites)`."""
    ex, ey, _ = layout.sightlines(points)
    matrix = fisher(information / (1 + information * variance), ex, ey, True)
    return 1 / matrix.squared_error(), matrix.leverage() / (1 + information * variance) ** 2


def information_of(scaling: Scaling, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`model.information` for what is `kept`, `(sites with capacity, bins)`, and its gradient."""
    information, gradient = scaling.tangent(kept.ravel())
    return information[sites_of(scaling)], gradient.reshape(kept.shape)


def _plane(
    scaling: Scaling, anchor: Anchor, near: Anchor, points: np.ndarray, guard: bool
) -> Plane:
    sites = sites_of(scaling)
    layout, links = scaling.problem.layout.only(sites), scaling.problem.operating.links.rows(sites)
    found, gain = (
        joint_error(layout, links, near.allocation, points, guard),
        layout.gain(layout.heard(points).distance),
    )
    snr = tone_snr(links, near.allocation.log_noise_ratio, gain)
    by_snr, by_share, by_common = _slopes(links, near.share, snr, found.by_pair)
    by_snr, by_share, snr = (part.swapaxes(1, 2) for part in (by_snr, by_share, snr))
    noisier = (
        (1 + gain[..., None] * links.snr) / (1 + links.peak_gain[:, None] * links.snr)
        if links.adaptive
        else 1
    )
    pull = by_snr * snr * noisier / (near.m * (near.m + near.n * noisier) * near.share)
    by_share = by_share - pull * near.m
    saturation = np.abs(pull) * np.clip(
        by_share / np.maximum(by_share + pull * near.m, 1e-300), 0, 1
    )

    # The paper's formula gives the curvature: of geometry, of timing error, and of each site's mean frequency.
    energy, offset = found.energy, wavenumber(links)[:, None]
    offset = offset - (energy * offset).sum(axis=1, keepdims=True) / np.maximum(
        energy.sum(1, keepdims=True), 1e-300
    )
    ranging = 2 * (energy * offset**2).sum(axis=1)
    scale = 1 / np.maximum(
        found.squared * known_precision(layout, points, ranging, found.variance)[0], 1e-300
    )
    ranging *= np.clip(scale, 0.25, 4)[:, None]
    information, gradient = information_of(scaling, near.kept)
    weight = ranging / np.maximum(information, 1e-300)
    by_kept = (
        pull
        - (known_precision(layout, points, ranging, found.variance)[1] * weight)[..., None]
        * gradient
    )

    part = (energy / np.maximum(energy.sum(axis=1, keepdims=True), 1e-300)).swapaxes(
        1, 2
    ) / near.kept
    by_gap = (found.by_gap * energy).swapaxes(1, 2) / near.kept
    precision = 1 / joint_error(layout, links, anchor.allocation, points, guard).squared
    constant = (
        precision
        - known_precision(
            layout, points, weight * information_of(scaling, anchor.kept)[0], found.variance
        )[0]
    )
    constant += by_common @ anchor.share.max(axis=0) - (
        by_kept * anchor.kept + by_share * anchor.share
    ).sum(axis=(1, 2))
    return Plane(
        precision,
        weight,
        found.variance,
        by_kept,
        by_share,
        by_common,
        constant,
        pull,
        part,
        by_gap,
        saturation,
    )


def plane_at(
    scaling: Scaling, anchor: Anchor, near: Anchor, points: np.ndarray, guard: bool
) -> Plane:
    """Exact at `anchor`, with the slopes of `near`. With `guard`, the errors include those from sidelobes."""
    chunks = blocks(len(points), anchor.share.size * len(anchor.share) // 4)
    parts = [_plane(scaling, anchor, near, points[chunk], guard) for chunk in chunks]
    return Plane(*map(np.concatenate, zip(*parts, strict=True)))
