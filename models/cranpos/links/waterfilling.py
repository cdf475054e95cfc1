"""The best allocation of each site, and a ceiling that no allocation passes, from the Lagrangian dual.

At a price v for a nat, a bin of value w takes the larger root u of (1 + s u)(1 - u) = v (1 + s) / w, or
is dropped if that pays more. docs/model.md has the derivation.
"""

from typing import NamedTuple

import numpy as np

from cranpos.links.allocations import fit_capacity, mix
from cranpos.links.envelope import half_root, log_entry_price
from cranpos.links.spectra import LN2, Allocation, Links, inverse_softplus

_TOLERANCE = 1e-9  # Of information, between the ceiling and the design, when the mean frequency is searched for.
_TRICKLE = 1e-9  # bit/s/Hz: a silent link is priced by its first bits.


class Optimum(NamedTuple):
    allocation: Allocation
    ceiling: np.ndarray  # (sites,), 1/m^2: the most information that any design has
    slope: np.ndarray  # (sites,): of the ceiling, per bit/s/Hz


class _Bins:
    """A block of sites, ready to be filled for any values of their bins."""

    def __init__(self, load: np.ndarray) -> None:
        self.log_load = np.log1p(load)
        self.bend = 4 * load / (1 + load)
        self.entry = log_entry_price(load, self.log_load)

    def fill(
        self, rows: np.ndarray, value: np.ndarray, budget: np.ndarray
    ) -> tuple[Allocation, np.ndarray, np.ndarray]:
        """The allocation that spends `budget` nats best, the dual value, and the price of a nat."""
        unit = value.max(axis=1)
        with np.errstate(divide="ignore"):
            log_value = np.log(value / unit[:, None])
        order = np.argsort(-(log_value + self.entry[rows]), axis=1)
        site = np.arange(len(rows))
        log_value = log_value[site[:, None], order]
        log_load, bend, entry = (a[rows[:, None], order] for a in (self.log_load, self.bend, self.entry))
        usable = np.isfinite(log_value).sum(axis=1)
        entry += log_value
        rank = np.arange(value.shape[1])
        level = np.where(rank < usable[:, None], log_load + log_value, 0.0)
        bend *= np.exp(-np.maximum(log_value, -700))

        def spend(log_price: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Nats in each of the first `count` bins, their half roots, and which bins those are."""
            width = max(count.max(), 1)
            half = half_root(np.exp(log_price)[:, None] * bend[:, :width])
            on = rank[:width] < count[:, None]
            return np.maximum(level[:, :width] - log_price[:, None] + 2 * np.log(half), 0) * on, half, on

        # Bisect for the marginal bin: the last whose entry leaves the bins before it within budget.
        marginal, beyond = np.zeros(len(rows), dtype=int), usable
        while (beyond - marginal > 1).any():
            middle = (marginal + beyond) // 2
            fits = spend(entry[site, middle], middle)[0].sum(axis=1) <= budget
            marginal, beyond = np.where(fits, middle, marginal), np.where(fits, beyond, middle)

        log_price = entry[site, marginal]
        for _ in range(60):  # If the marginal bin fits whole, the price falls further. Newton's steps are monotone.
            nats, half, on = spend(log_price, marginal + 1)
            left = budget - nats.sum(axis=1)
            if (left < 1e-11 * budget + 1e-13).all():
                break
            log_price = log_price - np.maximum(left, 0) / (on / np.maximum(2 * half - 1, 1e-8)).sum(axis=1)

        share = on.astype(float)
        last = np.maximum(nats[site, marginal], 1e-300)
        share[site, marginal] = np.clip((budget - (nats.sum(axis=1) - last)) / last, 0, 1)
        width = nats.shape[1]
        fineness = inverse_softplus(nats) - log_load[:, :width]
        kept = np.exp(log_value[:, :width]) / (1 + np.exp(-np.maximum(fineness, -700)))
        price = np.exp(log_price)
        dual = (share * kept).sum(axis=1) + price * (budget - (share * nats).sum(axis=1))
        allocation = Allocation.silent(value.shape)
        allocation.share[site[:, None], order[:, :width]] = share
        allocation.fineness[site[:, None], order[:, :width]] = fineness
        return allocation, dual * unit, price * unit


def _fill_folded(links: Links, budget: np.ndarray) -> Optimum:
    """Even spectra: the mean frequency is 0, and the upper half of the band stands for both."""
    bins = len(links.frequency_hz)
    upper = slice(bins - bins // 2, None)
    value = links.snr[:, upper] * links.frequency_hz[upper] ** 2
    half, dual, price = _Bins(links.load[:, upper]).fill(np.arange(len(budget)), value, budget / 2)
    allocation = Allocation.silent(links.noise.shape)
    for whole, part in zip(allocation, half, strict=True):
        whole[:, upper], whole[:, : bins // 2] = part, part[:, ::-1]
    return Optimum(allocation, 2 * dual, price)


def _best_mixture(below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weight of `below` that gives the most information, that information, and the mean frequency.

    Each argument is `(3, sites)`: the moments of a design.
    """
    (mass_a, mean_a, spread_a), (mass_b, mean_b, spread_b) = below, above
    apart = np.maximum(mean_a - mean_b, 1e-100)
    # The best mixture has its mean where the designs' second moments about it are equal.
    offset = (spread_b - spread_a) / apart**2 + mass_b
    with np.errstate(over="ignore"):
        root = np.sqrt(np.maximum(mass_b**2 + (mass_a - mass_b) * offset, 0))
    toward_b = np.clip(offset / (mass_b + root), 0, 1)
    weight = (1 - toward_b) * mass_b / ((1 - toward_b) * mass_b + toward_b * mass_a)
    information = weight * (spread_a + mass_a * (toward_b * apart) ** 2)
    information += (1 - weight) * (spread_b + mass_b * ((1 - toward_b) * apart) ** 2)
    return weight, information, mean_a - toward_b * apart


def _fill_lopsided(links: Links, budget: np.ndarray) -> Optimum:
    """Any spectra. The dual is convex in the reference frequency, and is minimized by cutting planes.

    A design made for a reference below the best one has its mean above that reference, and the other way
    round. A mixture of the last design of each kind closes the gap.
    """
    bins, snr, sites = _Bins(links.load), links.snr, len(budget)
    sides = [Allocation.silent(snr.shape), Allocation.silent(snr.shape)]
    moments = np.zeros((2, 3, sites))
    ceiling, price = np.full(sites, np.inf), np.zeros(sites)

    def probe(rows: np.ndarray, reference: np.ndarray) -> None:
        value = snr[rows] * (links.frequency_hz - reference[:, None]) ** 2
        allocation, dual, nat_price = bins.fill(rows, value, budget[rows])
        lower = dual < ceiling[rows]
        ceiling[rows[lower]], price[rows[lower]] = dual[lower], nat_price[lower]
        found = np.array(links.moments(links.rows(rows).kept_snr(allocation)))
        for side, mine in enumerate((found[1] >= reference, found[1] <= reference)):
            sides[side].assign(rows[mine], allocation.rows(mine))
            moments[side][:, rows[mine]] = found[:, mine]

    for end in links.frequency_hz[links.signal > 0][[0, -1]]:
        probe(np.arange(sites), np.full(sites, end))
    for _ in range(80):
        weight, information, reference = _best_mixture(*moments)
        rows = np.flatnonzero(information < ceiling * (1 - _TOLERANCE))
        if not len(rows):
            break
        probe(rows, reference[rows])
    return Optimum(mix(sides[0], sides[1], weight), ceiling, price)


def waterfill(links: Links, capacity: np.ndarray) -> Optimum:
    """The design with the most information at every site, for `capacity`, `(sites,)` in bit/s/Hz."""
    nats_per_unit = LN2 * len(links.frequency_hz)
    budget = np.where(capacity > 0, capacity, _TRICKLE) * nats_per_unit
    best = Optimum(Allocation.silent(links.noise.shape), np.empty(len(budget)), np.empty(len(budget)))
    for block in links.blocks:
        part = links.rows(block)
        allocation, dual, price = (_fill_folded if links.symmetric else _fill_lopsided)(part, budget[block])
        best.allocation.assign(block, fit_capacity(part, allocation, capacity[block]))
        best.ceiling[block] = links.information_scale * dual * (capacity[block] > 0)
        best.slope[block] = links.information_scale * price * nats_per_unit
    return best
