"""Rounding shares to whole tones. A frame holds no half tones, and few tones tell few echoes apart."""

import numpy as np

from cranpos.design.operating_point import OperatingPoint
from cranpos.physics.allocations import even, even_at, fit_capacity
from cranpos.physics.links import Allocation

LEAST_TONES = 4
# Times the tones of the unrounded design, each of them coarser.
_MORE = (1.0, 1.2, 1.5, 2.0, 3.0, 4.5)
_HARMLESS = 1.01  # A cost within this of the unrounded one ends the search.


def _rounded(wanted: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`(bins,)`. The fractions become tones at uneven intervals, since even ones would alias."""
    wanted = np.minimum(wanted * max(1, LEAST_TONES / wanted.sum()), counts)
    whole = np.floor(wanted + 1e-9)
    running = np.maximum(wanted - whole, 0).cumsum()
    if extra := round(running[-1]):
        places = (
            (np.arange(extra) + np.random.default_rng(0).uniform(0.1, 0.9, extra))
            * running[-1]
            / extra
        )
        whole += np.bincount(np.searchsorted(running, places), minlength=len(wanted))
    return np.minimum(whole, counts)


def _cheapest(
    operating: OperatingPoint,
    best: Allocation,
    total: np.ndarray,
    rows: np.ndarray,
    tried: Allocation,
) -> None:
    cost = operating.rows(rows).cost(tried).total
    better = (cost < total[rows]) | np.isinf(total[rows])
    best.assign(rows[better], tried.rows(better))
    total[rows[better]] = cost[better]


def whole_even(
    operating: OperatingPoint, capacity: np.ndarray, counts: np.ndarray | None
) -> Allocation:
    """The even design with as many whole tones in every bin. `counts` are the tones of each, where it has any."""
    ideal = even(operating.links, capacity)
    if counts is None:
        return ideal
    wanted, rows = ideal.share.max(axis=1, keepdims=True) * counts.max(), np.arange(len(capacity))
    best, total = Allocation.silent(ideal.share.shape), np.full(len(capacity), np.inf)
    for tones in (np.floor(wanted), np.ceil(wanted)):
        _cheapest(
            operating,
            best,
            total,
            rows,
            even_at(operating.links, capacity, np.clip(tones, 1, counts) / counts),
        )
    return best


def whole_tones(
    operating: OperatingPoint,
    allocation: Allocation,
    capacity: np.ndarray,
    counts: np.ndarray | None,
) -> Allocation:
    """The best of several roundings, and of the even design, for each site."""
    best = whole_even(operating, capacity, counts)
    total, rows = operating.cost(best).total, np.flatnonzero(allocation.share.any(axis=1))
    if counts is None:
        _cheapest(operating, best, total, rows, allocation.rows(rows))
        return best
    enough = _HARMLESS * operating.cost(allocation).total
    for more in _MORE:
        share = np.array(
            [_rounded(more * row * counts, counts) / counts for row in allocation.share[rows]]
        )
        tried = fit_capacity(
            operating.links.rows(rows),
            Allocation(share, allocation.log_noise_ratio[rows]),
            capacity[rows],
        )
        _cheapest(operating, best, total, rows, tried)
        if not len(rows := rows[total[rows] > enough[rows]]):
            break
    return best
