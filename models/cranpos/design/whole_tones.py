"""Rounding each bin's share to whole tones.

A frame holds no fractions of tones, and under multipath a few tones tell only a few echoes apart.
So the rounding can cost much, and several are tried. Each site keeps the one of least cost, or the
even design if that is better. The *even design* sends the same share of every bin. A site's *cost*
is the variance of its range plus a penalty for sidelobes (operating_point.py).

In this module, `capacity` is `(sites,)` in bit/s/Hz. `tone_counts` is the number of tones in each
bin, `(bins,)`, or None if the bins are not made of whole tones and nothing is to be rounded.
"""

import numpy as np

from cranpos.design.operating_point import OperatingPoint
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import (
    even_allocation,
    even_allocation_with_share,
    fit_capacity,
)

# A rounded allocation has at least this many tones at each site.
_MIN_TONES = 4
# Roundings are tried with these multiples of the allocation's number of tones. The capacity is
# fixed, so a rounding with more tones has fewer bits for each.
_TONE_FACTORS = (1.0, 1.2, 1.5, 2.0, 3.0, 4.5)
# A site's search ends once its cost is within this factor of the cost before rounding.
_ACCEPTABLE_COST_RATIO = 1.01
# Floating-point error must not cost a tone, so this is added to a count before it is rounded down.
_COUNT_TOLERANCE = 1e-9


class _Incumbent:
    """Each site's best allocation so far, and its cost."""

    def __init__(self, operating: OperatingPoint, allocation: Allocation, cost: np.ndarray) -> None:
        self._operating = operating
        self.allocation = allocation
        self.cost = cost

    def offer(self, rows: np.ndarray, trial: Allocation) -> None:
        """Take `trial`, an allocation for the sites `rows`, at each site where it costs less.

        A site whose cost is still infinite takes any trial, so that it does not stay silent.
        """
        cost = self._operating.select_sites(rows).cost(trial).total
        is_better = (cost < self.cost[rows]) | np.isinf(self.cost[rows])
        self.allocation.assign(rows[is_better], trial.select_sites(is_better))
        self.cost[rows[is_better]] = cost[is_better]


def even_in_whole_tones(
    operating: OperatingPoint, capacity: np.ndarray, tone_counts: np.ndarray | None
) -> Allocation:
    """Return the even design, with the same whole number of tones in every bin."""
    unrounded = even_allocation(operating.links, capacity)
    if tone_counts is None:
        return unrounded

    tones_per_bin = unrounded.share.max(axis=1, keepdims=True) * tone_counts.max()
    silent = Allocation.silent(unrounded.share.shape)
    best = _Incumbent(operating, silent, cost=np.full(len(capacity), np.inf))
    for tones in (np.floor(tones_per_bin), np.ceil(tones_per_bin)):
        share = np.clip(tones, 1, tone_counts) / tone_counts
        best.offer(
            np.arange(len(capacity)), even_allocation_with_share(operating.links, capacity, share)
        )
    return best.allocation


def round_to_whole_tones(
    operating: OperatingPoint,
    allocation: Allocation,
    capacity: np.ndarray,
    tone_counts: np.ndarray | None,
) -> Allocation:
    """Return each site's best rounding of `allocation`, or its even design if that costs less."""
    baseline = even_in_whole_tones(operating, capacity, tone_counts)
    best = _Incumbent(operating, baseline, cost=operating.cost(baseline).total)
    rows = np.flatnonzero(allocation.share.any(axis=1))
    if tone_counts is None:
        best.offer(rows, allocation.select_sites(rows))
        return best.allocation

    acceptable_cost = _ACCEPTABLE_COST_RATIO * operating.cost(allocation).total
    for factor in _TONE_FACTORS:
        if len(rows) == 0:
            break
        wanted_tones = factor * allocation.share[rows] * tone_counts
        tones = np.array([_round_tones(wanted, tone_counts) for wanted in wanted_tones])
        rounded = Allocation(tones / tone_counts, allocation.log_noise_ratio[rows])
        best.offer(rows, fit_capacity(operating.links.select_sites(rows), rounded, capacity[rows]))
        rows = rows[best.cost[rows] > acceptable_cost[rows]]
    return best.allocation


def _round_tones(wanted: np.ndarray, tone_counts: np.ndarray) -> np.ndarray:
    """Return a whole number of tones for each bin, `(bins,)`, with about the total of `wanted`.

    Each bin is rounded down. The fractions that are left over become further tones, by stratified
    sampling across the band. Those tones lie at uneven intervals, since even ones would alias.
    """
    wanted = wanted * max(1, _MIN_TONES / wanted.sum())
    wanted = np.minimum(wanted, tone_counts)
    tones = np.floor(wanted + _COUNT_TOLERANCE)

    cumulative_fraction = np.maximum(wanted - tones, 0).cumsum()
    left_over = cumulative_fraction[-1]
    extra_count = round(left_over)
    if extra_count > 0:
        jitter = np.random.default_rng(0).uniform(0.1, 0.9, extra_count)
        positions = (np.arange(extra_count) + jitter) * left_over / extra_count
        extra_bins = np.searchsorted(cumulative_fraction, positions)
        tones += np.bincount(extra_bins, minlength=len(wanted))
    return np.minimum(tones, tone_counts)
