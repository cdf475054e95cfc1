"""A lower bound on the worst error of any design for an unknown waveform. docs/unknown-waveforms.md derives it.

With the changes of phase of `JointError` held, a point's precision is at most a sum over tones. Each tone's term is at
most a sum over sites of a u + b u^2, where u is the part of its SNR that the site keeps. The worst precision is at most
any weighted mean of these. The sites then separate, and a Lagrangian dual bounds each one's most within its capacity.
"""

import numpy as np

from cranpos.design.waterfilling.optimum import TRICKLE, waterfill
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import joint_error
from cranpos.physics.links import LN2, Allocation, Links
from cranpos.physics.pair_information import tone_snr
from cranpos.physics.rate import precision_for

_TOUCHING = (
    # The u at which X / (1 + X) is replaced by its tangent. Any gives a bound, and a weak signal's is this.
    0.7
)
# Nats a tone. Between two of them a tone is taken to keep as much as at the higher, for the price of the lower.
_NATS = np.concatenate(
    [[0], np.geomspace(1e-3, 0.5, 100, endpoint=False), np.geomspace(0.5, 60, 500)]
)
_TRICKLE = 1e-9  # A share that gives a silent site a phase of its own.
_SHARPNESS = 30  # A point's weight in the mean is its squared error to this power.


def _most(worth: np.ndarray, nats: float) -> float:
    """An upper bound on what one site's bins are worth for `nats`. `worth` is a whole bin's, `(bins, len(_NATS))`."""
    bins, least = np.arange(len(worth)), float(worth[:, -1].sum())
    high = np.log((worth[:, 1:] / _NATS[1:]).max() + 1e-300)
    low = high - 30
    for _ in range(14):
        price = np.exp(middle := (low + high) / 2)
        best = (worth - price * _NATS).argmax(axis=1)
        least = min(least, float(worth[bins, best].sum() + price * (nats - _NATS[best].sum())))
        low, high = (middle, high) if _NATS[best].sum() > nats else (low, middle)
    return least


def _coefficients(
    links: Links, snr: np.ndarray, sent: np.ndarray, phase: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """a and b, for each tone's `snr` before compression. All are `(points, bins, sites)`, and `phase` has two of them.

    A tone's term is 2 X / (1 + X) times the least weighted sum of squares about any one phase. `sent` chooses that.
    """
    common = (phase * sent[:, None]).sum(axis=-1, keepdims=True) / sent.sum(axis=-1, keepdims=True)[
        :, None
    ]
    squares, total = (
        2 * links.tones * snr * ((phase - common) ** 2).sum(axis=1),
        snr.sum(axis=-1, keepdims=True),
    )
    slope = 1 / (1 + _TOUCHING * total) ** 2
    # Since u v <= (u^2 + v^2) / 2.
    crossed = (squares * total + snr * squares.sum(axis=-1, keepdims=True)) / 2
    return (_TOUCHING * total) ** 2 * slope * squares, slope * crossed


def joint_bound(
    layout: Layout, links: Links, capacity: np.ndarray, near: Allocation, points: np.ndarray
) -> float:
    """In metres, for the worst of `points` and for `capacity`, `(sites,)` in bit/s/Hz.

    `near` is any design. The bound is tightest where that is the best one, and `points` are its worst.
    """
    found, gain = (
        joint_error(layout, links, near, points),
        layout.gain(layout.heard(points).distance),
    )
    if not np.isfinite(found.squared).all():
        return 0.0
    snr = (gain * (capacity > 0))[:, None] * links.snr.T
    sent = tone_snr(links, near.log_noise_ratio, gain) * near.share.T + _TRICKLE * snr + 1e-300
    linear, square = _coefficients(links, snr, sent, found.phase)
    weights = (found.squared / found.squared.max()) ** _SHARPNESS
    means = np.unique([weights / weights.sum(), np.eye(len(points))[weights.argmax()]], axis=0)
    loads, precisions = np.array([links.sized_for(own).load for own in gain]), means @ found.timing
    for site in np.flatnonzero(capacity):
        kept = precision_for(loads[:, site, :, None], np.append(_NATS[1:], np.inf))
        worth = (linear[..., site, None] + square[..., site, None] * kept) * kept
        precisions += [
            _most(np.tensordot(mean, worth, 1), capacity[site] * LN2 * kept.shape[1])
            for mean in means
        ]
    return float(precisions.min()) ** -0.5


def least_joint_error(
    layout: Layout, links: Links, capacity: np.ndarray, near: Allocation, points: np.ndarray
) -> float:
    """The best of `joint_bound`, the optimum for a known waveform at the first point, and that design's bound there."""
    sized = links.sized_for(layout.gain(layout.sightlines(points[0]).distance))
    known = waterfill(sized, np.maximum(capacity, TRICKLE))
    return max(
        joint_bound(layout, links, capacity, near, points),
        joint_bound(layout, links, capacity, sized.carried_to(links, known.allocation), points[:1]),
        float(position_error(layout, Curves(known.upper_bound * (capacity > 0)), points[:1])[0]),
    )
