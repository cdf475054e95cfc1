"""An upper bound on a weighted sum of one site's energies, at several gains at once, under its rate limit."""

import numpy as np

from cranpos.physics.links import LN2, Links
from cranpos.physics.rate import precision_for

# A grid of nats a sample. Its step keeps the margin between points near 1%, and it starts far below any useful rate.
# `_PLENTY` nats above the strongest bin's ln(1 + s), a bin has lost only e^-12 of its signal.
_STEP, _FIRST, _PLENTY = 0.25, 1e-4, 12.0


def most_worth(links: Links, gains: np.ndarray, worth: np.ndarray, capacity: float) -> np.ndarray:
    """For one site: upper bounds, `(cases,)`, on the sum of `worth`, `(cases, gains, bins)`, times the energy.

    Each is a Lagrangian dual. A bin's best precision is sought on a grid, with a margin for what lies between.
    """
    snr = gains[:, None] * links.snr
    load = np.broadcast_to(links.sized_for(gains).load, snr.shape)  # (gains, bins)
    most = max(np.log1p(load.max()), capacity * LN2) + _PLENTY
    nats = np.concatenate(
        [[0], np.geomspace(_FIRST, 6 * _STEP, 55)[:-1], np.arange(6 * _STEP, most + _STEP, _STEP)]
    )
    scale = worth * (links.signal_model.direct_share * links.tones * snr)
    value = np.einsum("cgk,gkn->ckn", scale, precision_for(load[..., None], nats), optimize=True)
    # Each term's curvature is at most its slope, so it rises above a chord by no more than this.
    width = np.diff(nats)
    bulge = np.diff(value, axis=2) * (width * np.exp(width) / 8)
    value[..., 1:] += np.maximum(bulge, np.roll(bulge, -1, axis=2))
    value[..., 1] += 3 * bulge[..., 0]  # So that the chord from 0 passes above the first interval.
    value[..., -1] = np.maximum(value[..., -1], scale.sum(axis=1))
    budget = capacity * LN2 * snr.shape[1]
    top = np.log((value[..., 1:] / nats[1:]).max(axis=(1, 2)) + 1e-300)
    low, high, least = top - 40, top, np.exp(top) * budget
    for _ in range(16):
        price = np.exp(middle := (low + high) / 2)
        surplus = value - price[:, None, None] * nats
        least = np.minimum(least, surplus.max(axis=2).sum(axis=1) + price * budget)
        over = nats[surplus.argmax(axis=2)].sum(axis=1) > budget
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return least
