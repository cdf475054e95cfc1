"""An upper bound on a weighted sum of one site's energies, at several gains at once, under its rate limit."""

import numpy as np

from cranpos.design.operating_point import OperatingPoint
from cranpos.physics.geometry.error import fisher
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import LN2, Allocation, Links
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


def least_error(
    layout: Layout,
    operating: OperatingPoint,
    capacity: np.ndarray,
    sidelobes: np.ndarray,
    near: Allocation,
    points: np.ndarray,
) -> float:
    """A lower bound, in metres, on the worst error of any design whose sites' `sidelobes`, m^2, are no greater.

    Precision, 1 / error^2, is concave in each bin's energy, so it lies under its tangent at the design `near`. The
    worst precision is at most any weighted mean of those tangents over `points`, `(points, 2)`. That mean is linear in
    the energies, so each site's most within its `capacity`, bit/s/Hz, is a Lagrangian dual of its own.
    """
    links, (ex, ey, distance) = operating.links, layout.heard(points)
    gains = np.vstack([layout.gain(distance), operating.gain])
    energy = np.array([links.energy(near, gain) for gain in gains])  # (points + 1, sites, bins)
    found = [[links.signal_model.assess(row)[0] for row in rows] for rows in energy[:-1]]
    information = np.array([[slope.value for slope in row] for row in found])
    matrix = fisher(weight := layout.with_timing(information), ex, ey, layout.unknown_clock)
    precision = 1 / matrix.squared_error()
    pull = matrix.leverage() * (weight / np.maximum(information, 1e-300)) ** 2
    means = np.array(
        [(precision.min() / np.maximum(precision, 1e-300)) ** power for power in (30, 300, 3e4)]
    )
    means /= means.sum(axis=1, keepdims=True)
    upper_bounds = means @ precision
    for site in np.flatnonzero(capacity):
        worth = (means * pull[:, site])[..., None] * np.array([row[site].gradient for row in found])
        own, peaks = links.signal_model.assess(energy[-1, site], sidelobes=True)
        # Any multiplier on the sidelobes gives a bound. Try some near the design's, which weighs them like variance.
        usual = means @ (pull[:, site] * information[:, site] * own.value)
        prices = np.outer(
            [0, 0.4, 0.7, 1, 1.5, 3] if peaks.value * own.value > 1e-5 else [0], usual
        )
        worth = np.concatenate(
            [np.tile(worth, (len(prices), 1, 1)), -prices.reshape(-1, 1, 1) * peaks.gradient], 1
        )
        gained = most_worth(
            links.rows(slice(site, site + 1)), gains[:, site], worth, capacity[site]
        )
        gained -= (worth * energy[:, site]).sum(axis=(1, 2))
        upper_bounds += (
            gained.reshape(prices.shape) + prices * (sidelobes[site] - peaks.value)
        ).min(axis=0)
    return float(max(upper_bounds.min(), 1e-300) ** -0.5)
