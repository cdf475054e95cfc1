"""The best spectra for a signal model without a closed form, such as multipath. Each site designs for one gain.

A site's cost is the variance of its range at that gain, plus the squared error from sidelobes. With the estimating
filter held fixed, the cost is a constant plus sum(pull / kept), whose optimum under a rate has a closed form. The
filter and the spectrum are updated in turn.
"""

import numpy as np

from cranpos.design.operating_point import Cost, OperatingPoint
from cranpos.design.waterfilling.pricing import Bins
from cranpos.physics.allocations import even, fit_capacity
from cranpos.physics.links import LN2, Allocation, Links
from cranpos.physics.rate import entry_precision, nats_at

# A gain in cost below this is a hundredth of the gap that is called optimal.
_ROUNDS, _SETTLED = 40, 5e-4
_LEAST_PULL = 1e-14  # Of a site's greatest. A bin that falls to it can still come back.


def pull_of(cost: Cost, kept: np.ndarray) -> np.ndarray:
    """`(sites, bins)`: the weights for which sum(pull / kept) has the cost's slope at `kept`."""
    return cost.fall * kept**2


def fill(links: Links, pull: np.ndarray, capacity: np.ndarray) -> Allocation:
    """The least sum(pull / kept) within `capacity`. A bin takes a share at its entry precision until it is whole."""
    load, budget = links.load, capacity * LN2 * pull.shape[1]
    entry = entry_precision(load)
    entry_nats = nats_at(load, entry, 1 - entry)
    pull = np.maximum(pull / pull.max(axis=1, keepdims=True), _LEAST_PULL)

    def at(log_price: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ratio = np.exp(log_price)[:, None] / pull
        # A whole bin's u solves (1 + s u)(1 - u) = ratio (1 + s) u^2.
        square = load + ratio * (1 + load)
        root = np.sqrt((load - 1) ** 2 + 4 * square)
        u = np.where(
            load > 1, (load - 1 + root) / (2 * square), 2 / np.maximum(root + 1 - load, 1e-300)
        )
        whole = u >= entry
        share = np.where(whole, 1.0, np.maximum(ratio * entry * entry_nats, 1) ** -0.5) * (
            links.signal > 0
        )
        return (
            share,
            np.where(whole, u, entry),
            np.where(whole, ratio * (1 + load) * u**2 / (1 + load * u), 1 - entry),
        )

    low, high = np.full(len(budget), -200.0), np.full(len(budget), 100.0)
    for _ in range(16):  # Near enough for `fit_capacity` to finish.
        share, m, n = at(middle := (low + high) / 2)
        over = (share * nats_at(load, m, n)).sum(axis=1) > budget
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return fit_capacity(links, Allocation(share, np.log(m / n)), capacity)


def best_allocation(operating: OperatingPoint, capacity: np.ndarray) -> Allocation:
    """From the even design. A step that pays is lengthened, and one that does not is shortened and tried again."""
    distinct, copies = operating.links.alike(operating.gain, capacity)
    operating, capacity = operating.rows(distinct), capacity[distinct]
    best = even(operating.links, capacity)
    cost = operating.cost(best)
    total, rows = cost.total, np.flatnonzero(np.isfinite(cost.total))
    wanted = np.log(np.maximum(pull_of(cost, best.kept), 1e-300))
    behind = np.log(np.maximum(best.kept**2, 1e-300))  # The pull that gives the present design.
    stride, calm = np.ones(len(total)), np.zeros(len(total), dtype=int)
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        part = operating.rows(rows)
        tried = behind[rows] + stride[rows, None] * (wanted[rows] - behind[rows])
        tried = np.maximum(tried - tried.max(axis=1, keepdims=True), np.log(_LEAST_PULL))
        found = fill(part.links, np.exp(tried), capacity[rows])
        cost = part.cost(found)
        gained = 1 - cost.total / total[rows]
        better, won = gained > 0, rows[gained > 0]
        best.assign(won, found.rows(better))
        pull = pull_of(cost, found.kept)[better]
        total[won], behind[won], wanted[won] = (
            cost.total[better],
            tried[better],
            np.log(np.maximum(pull, 1e-300)),
        )
        stride[rows] = np.where(better, np.minimum(1.6 * stride[rows], 8), stride[rows] / 3)
        calm[rows] = np.where(np.abs(gained) < _SETTLED, calm[rows] + 1, 0)
        rows = rows[calm[rows] < 2]
    return best.rows(copies)


def information_upper_bound(
    operating: OperatingPoint, best: Allocation, capacity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each `(sites,)`: an upper bound on 1 / (cost * gain), 1/m^2, and its slope for a bit/s/Hz of `capacity`.

    The cost is convex, so it lies above its tangent at `best`, and the Lagrangian dual bounds the least of that.
    """
    cost, links, nats = operating.cost(best), operating.links, LN2 * best.share.shape[1]
    distinct, copies = links.alike(operating.gain, capacity)
    fall = np.maximum(cost.fall, 1e-300)
    filled = Bins(links.load[distinct], capacity[distinct] * nats).fill(
        np.arange(len(distinct)), fall[distinct]
    )
    least = cost.total - (filled.dual[copies] - (fall * best.kept).sum(axis=1))
    if (vacuous := least <= 0).any():  # No design has less variance than unquantized samples.
        least = np.where(vacuous, operating.cost(links.unquantized()).variance, least)
    return 1 / (operating.gain * least), ~vacuous * filled.price[copies] * nats / (
        operating.gain * cost.total**2
    )
