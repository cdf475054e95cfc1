"""The price of a nat at which bins of given values spend a budget, and what each bin then takes.

At a price v, a bin of value w takes the larger root u of (1 + s u)(1 - u) = v (1 + s) / w, or is dropped
if that pays more. Most bins are dropped, so only the highest bidders are sorted and filled.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.rate import half_root, log_entry_price, log_noise_ratio_for

FEW_BINS = 128  # Up to here, sorting them all costs less than picking some.


class Filled(NamedTuple):
    """The bins that are sent, best first. The first four arrays are `(sites, width)`, padded with shares of 0."""

    columns: np.ndarray
    share: np.ndarray
    log_noise_ratio: np.ndarray
    kept: np.ndarray  # share times u
    dual: np.ndarray  # (sites,): the most value that the budget can buy
    price: np.ndarray  # (sites,): of a nat


class _Queue(NamedTuple):
    """Bins in the order that they enter as the price falls. Each array is `(sites, width)`."""

    entry: np.ndarray  # ln of the price at which the bin enters
    level: np.ndarray  # ln((1 + s) w)
    bend: np.ndarray  # 4 s / ((1 + s) w)

    def marginal(self, budget: np.ndarray, usable: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """`(sites,)`: the last bin whose entry leaves the bins before it within budget.

        With the half roots held at the guess's price, one running sum gives the spending at every entry: too
        much before the guess and too little after it. So each guess bounds the answer from both sides.
        """
        site, before = np.arange(len(budget)), np.arange(1, self.entry.shape[1])
        allowed = budget[:, None] + before * self.entry[:, 1:]
        low, high = np.zeros(len(budget), dtype=int), usable - 1
        while (span := high - low).any():
            guess, width = np.minimum(np.maximum(guess, low + 1), high), high.max()
            half = half_root(np.exp(self.entry[site, guess])[:, None] * self.bend[:, :width])
            over = (self.level[:, :width] + 2 * np.log(half)).cumsum(axis=1) > allowed[:, :width]
            last = np.minimum(
                np.maximum(np.where(over.any(axis=1), over.argmax(axis=1), width), low), high
            )
            fits = last >= guess
            low, high = np.where(fits, guess, last), np.where(fits, last, guess - 1)
            guess = np.where(2 * (high - low) <= span, last, (low + high + 1) // 2)
        return low

    def spend(
        self, budget: np.ndarray, marginal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The share and the nats of each bin up to the marginal one, and ln of the price."""
        site, width = np.arange(len(budget)), marginal.max() + 1
        on = np.arange(width) <= marginal[:, None]
        log_price = self.entry[site, marginal]
        # If the marginal bin fits whole, the price falls further. Newton's steps are monotone.
        for _ in range(60):
            half = half_root(np.exp(log_price)[:, None] * self.bend[:, :width])
            nats = np.maximum(self.level[:, :width] - log_price[:, None] + 2 * np.log(half), 0) * on
            left = budget - nats.sum(axis=1)
            if (left < 1e-11 * budget + 1e-13).all():
                break
            log_price = log_price - np.maximum(left, 0) / (on / np.maximum(2 * half - 1, 1e-8)).sum(
                axis=1
            )
        share = on.astype(float)
        last = np.maximum(nats[site, marginal], 1e-300)
        share[site, marginal] = np.clip((budget - (nats.sum(axis=1) - last)) / last, 0, 1)
        return share, nats, log_price


def likely_count(log_load: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """`(sites,)`: a guess at how many bins are sent. In a flat band, n of N take about ln(1 + s) + n / N nats each."""
    bins, toll = log_load.shape[1], log_load.mean(axis=1)
    return np.minimum(2 * budget / (toll + np.sqrt(toll**2 + 4 * budget / bins)), bins).astype(int)


class Bins:
    """A block of sites, ready to spend `budget`, `(sites,)` in nats, for any values of their bins."""

    def __init__(self, load: np.ndarray, budget: np.ndarray) -> None:
        self._load, self._log_load, self._budget = load, np.log1p(load), budget
        self._entry = log_entry_price(load, self._log_load)
        self._entry_price = np.exp(self._entry)
        # Then the count at each site's last fill.
        self._sent = likely_count(self._log_load, budget)

    def fill(self, rows: np.ndarray, value: np.ndarray) -> Filled:
        """The best use of the budgets of `rows`. `value`, `(rows, bins)`, is what each bin is worth at u = 1."""
        site, bins = np.arange(len(rows))[:, None], value.shape[1]
        bid = value * self._entry_price[rows]
        width = int(1.25 * self._sent[rows].max()) + 16
        while bins > FEW_BINS and width < 0.75 * bins:
            ranked = np.argpartition(bid, bins - width - 1, axis=1)
            filled = self._fill_among(rows, value, ranked[:, -width:])
            # If the best bin left out would not enter at this price, then none would, and the dual is exact.
            if (bid[site[:, 0], ranked[:, -width - 1]] <= filled.price).all():
                return filled
            width *= 2
        return self._fill_among(rows, value, np.broadcast_to(np.arange(bins), value.shape))

    def _fill_among(self, rows: np.ndarray, value: np.ndarray, columns: np.ndarray) -> Filled:
        site, bins, budget = np.arange(len(rows))[:, None], value.shape[1], self._budget[rows]
        value = value.take(site * bins + columns)
        unit = value.max(axis=1)
        with np.errstate(divide="ignore"):
            log_value = np.log(value / unit[:, None])
        usable = np.isfinite(log_value).sum(axis=1)
        log_value = np.maximum(log_value, -700)
        cells = rows[:, None] * bins + columns
        entry = log_value + self._entry.take(cells)
        order = np.argsort(-entry, axis=1) + site * columns.shape[1]
        cells, log_value, entry = cells.take(order), log_value.take(order), entry.take(order)
        load, log_load, value = (
            self._load.take(cells),
            self._log_load.take(cells),
            np.exp(log_value),
        )

        queue = _Queue(entry, log_load + log_value, 4 * load / (1 + load) / value)
        self._sent[rows] = marginal = queue.marginal(budget, usable, self._sent[rows])
        share, nats, log_price = queue.spend(budget, marginal)

        sent, price = np.s_[:, : nats.shape[1]], np.exp(log_price)
        log_noise_ratio = log_noise_ratio_for(load[sent], nats)
        kept = share / (1 + np.exp(-np.maximum(log_noise_ratio, -700)))
        dual = (kept * value[sent]).sum(axis=1) + price * (budget - (share * nats).sum(axis=1))
        return Filled(
            cells[sent] - rows[:, None] * bins,
            share,
            log_noise_ratio,
            kept,
            dual * unit,
            price * unit,
        )
