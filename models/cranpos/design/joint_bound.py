"""A lower bound on the worst error of any design for an unknown waveform. docs/unknown-waveforms.md derives it.

With the changes of phase of `JointError` held, a point's precision is at most a sum over tones. Each tone's term is at
most a sum over sites of a u + b u^2, where u is the part of its SNR that the site keeps. The sites then separate, and
each one's most within its capacity is bounded by a Lagrangian dual.
"""

import numpy as np

from cranpos.geometry.error import position_error
from cranpos.geometry.joint_error import joint_error
from cranpos.geometry.layout import Layout
from cranpos.links.curves import Curves
from cranpos.links.envelope import precision_for
from cranpos.links.joint import tone_snr
from cranpos.links.spectra import LN2, Allocation, Links, blocks
from cranpos.links.waterfilling import TRICKLE, waterfill

_TOUCHING = (0.5, 0.8)  # Values of u at which X / (1 + X) is replaced by its tangent. Any gives a bound.
# Nats a tone. Between two of them a tone is taken to keep as much as at the higher, for the price of the lower.
_NATS = np.append(0, np.geomspace(1e-3, 60, 700))
_TRICKLE = 1e-9  # A share that gives a silent site a phase of its own.


def _most(load: np.ndarray, linear: np.ndarray, square: np.ndarray, nats: float) -> float:
    """An upper bound on one site's sum of linear u + square u^2, for `nats` over its bins. Arrays are `(bins,)`."""
    worth = np.empty((len(load), len(_NATS)))
    for block in blocks(*worth.shape):
        kept = precision_for(load[block, None], np.append(_NATS[1:], np.inf))
        worth[block] = (linear[block, None] + square[block, None] * kept) * kept
    bins, least = np.arange(len(load)), float(worth[:, -1].sum())
    high = np.log((worth[:, 1:] / _NATS[1:]).max() + 1e-300)
    low = high - 30
    for _ in range(14):
        price = np.exp(middle := (low + high) / 2)
        best = (worth - price * _NATS).argmax(axis=1)
        least = min(least, float(worth[bins, best].sum() + price * (nats - _NATS[best].sum())))
        low, high = (middle, high) if _NATS[best].sum() > nats else (low, middle)
    return least


def least_joint_error(layout: Layout, links: Links, capacity: np.ndarray, near: Allocation, point: np.ndarray) -> float:
    """In metres, at `point`, for `capacity`, `(sites,)` in bit/s/Hz. `near` is any design, and best a good one.

    It is the best of three: the optimum for a known waveform, and the bounds from that design and from `near`.
    """
    sized = links.sized_for(layout.gain(layout.sightlines(point).distance))
    known = waterfill(sized, np.maximum(capacity, TRICKLE))
    bounds = [
        _bound(layout, links, capacity, design, point) for design in (near, sized.carried_to(links, known.allocation))
    ]
    return max(*bounds, float(position_error(layout, Curves(known.upper_bound * (capacity > 0)), point[None])[0]))


def _bound(layout: Layout, links: Links, capacity: np.ndarray, near: Allocation, point: np.ndarray) -> float:
    found, gain = joint_error(layout, links, near, point[None]), layout.gain(layout.heard(point).distance)
    if not np.isfinite(found.squared[0]):
        return 0.0
    snr = (gain * (capacity > 0))[:, None] * links.snr  # (sites, bins)
    sent = (tone_snr(links, near.log_noise_ratio, gain[None])[0] * near.share.T).T + _TRICKLE * snr + 1e-300
    phase = found.phase[0].swapaxes(1, 2)
    # A tone's term is 2 X / (1 + X) times the least weighted sum of squares about any one phase.
    squares = (
        2 * links.tones * snr * ((phase - (phase * sent).sum(axis=1, keepdims=True) / sent.sum(axis=0)) ** 2).sum(0)
    )
    total, load, precisions = snr.sum(axis=0), links.sized_for(gain).load, []
    for touching in _TOUCHING:
        slope = 1 / (1 + touching * total) ** 2
        intercept = (touching * total) ** 2 * slope
        square = slope * (squares * total + snr * squares.sum(axis=0)) / 2  # Since u v <= (u^2 + v^2) / 2.
        each = zip(load, intercept * squares, square, capacity * LN2 * len(total), strict=True)
        precisions.append(found.timing[0] + sum(_most(*site) for site in each if site[-1]))
    return float(min(precisions)) ** -0.5
