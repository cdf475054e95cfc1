"""For an unknown waveform: the even design, the points that the model holds, and what a link's capacity is worth."""

import numpy as np

from cranpos.physics.allocations import even_at, fit_capacity
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sampling import samples, spread_out
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.physics.links import LN2, Allocation, Links
from cranpos.physics.pair_information import JointCurves

_POINTS = 24  # Of the region. They only choose among a few shares.
# A weak signal's information goes with the square of what a tone keeps, which is most at this rate.
_WEAK_NATS = 1.3
_FACTORS, _LEVELLING = 2.0 ** np.arange(-1.5, 2.1, 0.5), (0.0, 0.5, 1.0)
# The model's points lie closer together where the error is over this of the worst.
_HARD, _MOST_POINTS = 0.85, 300
_NUDGE = 0.02  # Of a capacity: the step of the central difference for its price.


def _errors(layout: Layout, links: Links, allocation: Allocation, points: np.ndarray) -> np.ndarray:
    return position_error(
        layout, JointCurves(np.ones(len(links.noise)), links=links, allocation=allocation), points
    )


def joint_even(layout: Layout, links: Links, sized: Links, capacity: np.ndarray) -> Allocation:
    """The same share of every bin that holds signal. `sized` are the `links` at their operating gains.

    Each site alone would send about ln(1 + s) nats a tone, but a tone that only one sends is lost. So the shares are
    the best of a few between each site's own and one for all.
    """
    corners = layout.corners[:: len(layout.corners) // _POINTS + 1]
    points = np.vstack(
        [corners[layout.allows(corners)], layout.sample(_POINTS, np.random.default_rng(0))]
    )
    live = links.signal > 0
    own = np.maximum(capacity * LN2 / live.mean(), 1e-300) / (
        _WEAK_NATS + np.log1p(sized.load[:, live]).mean(axis=1)
    )
    own = np.minimum(own, np.sort(own)[-2])
    usual = np.median(own[capacity > 1e-6 * capacity.max()])
    shares = [
        np.minimum(factor * own * (usual / own) ** level, 1)
        for level in _LEVELLING
        for factor in _FACTORS
    ]
    designs = (even_at(links, capacity, share[:, None]) for share in np.unique(shares, axis=0))
    return min(designs, key=lambda design: _errors(layout, links, design, points).max())


def joint_points(layout: Layout, curves: Curves) -> np.ndarray:
    """`(points, 2)`, m: the worst points of the design with these `curves`, and others all over the region."""
    points, errors = samples(layout, curves, worst_case(layout, curves).hot_points)
    width = layout.region.area**0.5
    hard = points[errors > _HARD * errors[0]]
    hard, rest = (
        hard[spread_out(hard, width / 40, _MOST_POINTS // 2)],
        points[spread_out(points, width / 12, _MOST_POINTS)],
    )
    return np.array(list(dict.fromkeys(map(tuple, np.vstack([hard, rest]))))[:_MOST_POINTS])


def joint_prices(
    layout: Layout, curves: JointCurves, capacity: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """`(sites,)`, m per bit/s/Hz: how fast the error at `point` falls as each site refines the tones that it sends.

    A silent site takes a little of the even design's.
    """
    links, allocation = curves.links, curves.allocation
    rates = links.rate(allocation)
    step = _NUDGE * np.where(rates > 0, rates, np.median(capacity[capacity > 0]))
    lent = even_at(links, 2 * step, np.tile(_NUDGE * allocation.share.max(axis=0), (len(rates), 1)))
    less, more = (
        fit_capacity(links, allocation, (rates + sign * step) * (rates > 0)) for sign in (-1, 1)
    )
    more.assign(rates == 0, lent.rows(rates == 0))
    errors = np.empty((2, len(rates)))
    for row, site in np.ndindex(errors.shape):
        mine, other = (np.arange(len(rates)) == site)[:, None], (less, more)[row]
        mixed = Allocation(
            *(np.where(mine, new, old) for new, old in zip(other, allocation, strict=True))
        )
        errors[row, site] = _errors(layout, links, mixed, point[None])[0]
    return (errors[0] - errors[1]) / (2 * step)
