"""The core of water-filling: the price of a nat at which a site's bins spend its budget.

A bin of value w adds w m to the objective. At the price v it takes the larger root m of

    (1 + s m)(1 - m) = v (1 + s) / w,

or is dropped if w m is less than the price of its nats. So each bin has an entry price, and is
sent only below that price. Here m is the fraction of its SNR that a forwarded tone keeps, and s is
its effective peak SNR. Such a tone takes ln(1 + s m) - ln(1 - m) nats (physics/rate.py).

1. Sort the bins by their entry prices, highest first. Most bins are dropped, so in a wide band
   only those with the highest entry prices are sorted.
2. Find the marginal bin, which is the last to enter before the budget is spent.
3. If only a part of the marginal bin fits, the price is its entry price, and it gets a share
   below 1. Otherwise lower the price, by Newton's method, until the budget is spent.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.rate import larger_root, log_entry_price, log_noise_ratio_for_nats

# Up to this many bins, it is quicker to sort them all than to pick candidates.
FEW_BINS = 128
# It is also quicker to sort them all if the candidates would be more than this fraction of them.
MAX_CANDIDATE_FRACTION = 0.75
# The candidates exceed the expected number of sent bins by this factor. Too few candidates cost a
# second attempt, and too many a longer sort.
_CANDIDATE_FACTOR = 1.25
# This many more are added, which is the margin where few bins are sent.
_EXTRA_CANDIDATES = 16

# This limits the time. A site that runs out of steps is reported as not converged.
_MAX_NEWTON_STEPS = 60
# Newton's method stops when the unspent nats are within these tolerances.
_RELATIVE_TOLERANCE = 1e-11
_ABSOLUTE_TOLERANCE_NATS = 1e-13
# The slope of a bin's rate is infinite at a double root. This keeps it finite.
_MIN_ROOT_SEPARATION = 1e-8
# The exponential of this, and its reciprocal, are still within the range of a float.
_MIN_EXPONENT = -700
# This avoids 0 / 0 in the share of a marginal bin that takes no rate.
_MIN_NATS = 1e-300


class Filling(NamedTuple):
    """The bins that are sent, in the order in which they enter.

    The first four arrays are `(sites, width)`. A site that sends fewer bins has shares of 0.
    """

    columns: np.ndarray  # The index of each bin.
    share: np.ndarray
    log_noise_ratio: np.ndarray
    kept: np.ndarray  # The share times m.
    dual: np.ndarray  # (sites,): an upper bound on the value that the budget can buy.
    price: np.ndarray  # (sites,): the value of one more nat.
    converged: np.ndarray  # (sites,): whether the price was found. The dual is a bound either way.


class _Spending(NamedTuple):
    """How a budget is spent on the sorted bins, up to the marginal one."""

    share: np.ndarray  # (sites, width)
    nats: np.ndarray  # (sites, width): the rate of each sample that is sent.
    log_price: np.ndarray  # (sites,)
    converged: np.ndarray  # (sites,)


class _SortedBins(NamedTuple):
    """Bins in the order in which they enter as the price falls. Each array is `(sites, width)`.

    At the price v, a bin takes `log_weight - ln(v) + 2 ln(root)` nats, where `root` is
    (1 + s m) / (1 + s) and depends only on `v * nonconvexity`.
    """

    log_entry_price: np.ndarray
    log_weight: np.ndarray  # ln((1 + s) w)
    nonconvexity: np.ndarray  # 4 s / ((1 + s) w)

    def _root(self, log_price: np.ndarray, width: int) -> np.ndarray:
        """Return (1 + s m) / (1 + s) for the first `width` bins, at each site's price."""
        return larger_root(np.exp(log_price)[:, None] * self.nonconvexity[:, :width])

    def find_marginal_bin(
        self, budget: np.ndarray, usable_count: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """Return the last bin whose entry leaves the bins before it within budget, `(sites,)`.

        With the roots held at the entry price of the guess, one running sum estimates the spending
        at every entry. The estimate is too high before the guess, and too low after it. So the
        answer lies between the guess and the estimated marginal bin.
        """
        sites = np.arange(len(budget))
        bins_before = np.arange(1, self.log_entry_price.shape[1])
        # The term -ln(v) of each bin's rate is moved to the budget's side.
        allowed = budget[:, None] + bins_before * self.log_entry_price[:, 1:]
        low = np.zeros(len(budget), dtype=int)
        high = usable_count - 1
        while (high != low).any():
            old_span = high - low
            width = high.max()
            guess = np.minimum(np.maximum(guess, low + 1), high)
            root = self._root(self.log_entry_price[sites, guess], width)
            spent = (self.log_weight[:, :width] + 2 * np.log(root)).cumsum(axis=1)
            is_over = spent > allowed[:, :width]
            estimate = np.where(is_over.any(axis=1), is_over.argmax(axis=1), width)
            estimate = np.minimum(np.maximum(estimate, low), high)

            guess_fits = estimate >= guess
            low = np.where(guess_fits, guess, estimate)
            high = np.where(guess_fits, estimate, guess - 1)
            # Bisection takes over where the estimate did not halve the interval.
            has_halved = 2 * (high - low) <= old_span
            guess = np.where(has_halved, estimate, (low + high + 1) // 2)
        return low

    def spend(self, budget: np.ndarray, marginal: np.ndarray) -> _Spending:
        """Spend each site's `budget`, in nats, on its bins up to the `marginal` one."""
        sites = np.arange(len(budget))
        width = marginal.max() + 1
        is_sent = np.arange(width) <= marginal[:, None]
        log_price = self.log_entry_price[sites, marginal]

        # If all of the marginal bin fits, the price falls further. Newton's steps are monotone.
        tolerance = _RELATIVE_TOLERANCE * budget + _ABSOLUTE_TOLERANCE_NATS
        for steps_taken in range(_MAX_NEWTON_STEPS + 1):
            root = self._root(log_price, width)
            nats = self.log_weight[:, :width] - log_price[:, None] + 2 * np.log(root)
            nats = np.maximum(nats, 0) * is_sent
            unspent = budget - nats.sum(axis=1)
            converged = unspent < tolerance
            # The loop always ends here, because the dual needs rates that belong to the price.
            if converged.all() or steps_taken == _MAX_NEWTON_STEPS:
                break
            slope = (is_sent / np.maximum(2 * root - 1, _MIN_ROOT_SEPARATION)).sum(axis=1)
            log_price = log_price - np.maximum(unspent, 0) / slope

        marginal_nats = np.maximum(nats[sites, marginal], _MIN_NATS)
        left_for_marginal = budget - (nats.sum(axis=1) - marginal_nats)
        share = is_sent.astype(float)
        share[sites, marginal] = np.clip(left_for_marginal / marginal_nats, 0, 1)
        return _Spending(share=share, nats=nats, log_price=log_price, converged=converged)


def guess_sent_count(log1p_snr: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """Guess how many bins each site sends, `(sites,)`, for its `budget` in nats.

    `log1p_snr` is ln(1 + s), `(sites, bins)`. If n of the N bins of a flat band are sent, each
    takes about ln(1 + s) + n / N nats. So n solves n (ln(1 + s) + n / N) = `budget`.
    """
    bins = log1p_snr.shape[1]
    entry_nats = log1p_snr.mean(axis=1)
    count = 2 * budget / (entry_nats + np.sqrt(entry_nats**2 + 4 * budget / bins))
    return np.minimum(count, bins).astype(int)


class Bins:
    """The bins of some sites, prepared to be filled many times, with other values each time.

    Parameters
    ----------
    peak_snr
        The effective peak SNR s, `(sites, bins)`.
    budget
        The rate that each site may spend on all its bins together, `(sites,)` in nats.
    """

    def __init__(self, peak_snr: np.ndarray, budget: np.ndarray) -> None:
        self._peak_snr = peak_snr
        self._log1p_snr = np.log1p(peak_snr)
        self._budget = budget
        # These are the entry prices of bins of value 1. An entry price is proportional to value.
        self._log_unit_entry_price = log_entry_price(peak_snr, self._log1p_snr)
        self._unit_entry_price = np.exp(self._log_unit_entry_price)
        # Each fill updates this, so that the next one starts near its answer.
        self._expected_count = guess_sent_count(self._log1p_snr, budget)

    def fill(self, rows: np.ndarray, value: np.ndarray) -> Filling:
        """Return the best use of the budgets of the sites `rows`.

        `value`, `(rows, bins)`, is what each bin is worth at m = 1. Each call remembers how many
        bins were sent, and the next call starts its search from that number.
        """
        bins = value.shape[1]
        entry_price = value * self._unit_entry_price[rows]
        width = int(_CANDIDATE_FACTOR * self._expected_count[rows].max()) + _EXTRA_CANDIDATES
        while bins > FEW_BINS and width < MAX_CANDIDATE_FRACTION * bins:
            ranked = np.argpartition(entry_price, bins - width - 1, axis=1)
            filling = self._fill_candidates(rows, value, ranked[:, -width:])
            # If the best bin that was left out would not enter at this price, then none would.
            best_left_out = entry_price[np.arange(len(rows)), ranked[:, -width - 1]]
            if (best_left_out <= filling.price).all():
                return filling
            width *= 2
        every_bin = np.broadcast_to(np.arange(bins), value.shape)
        return self._fill_candidates(rows, value, every_bin)

    def _fill_candidates(self, rows: np.ndarray, value: np.ndarray, columns: np.ndarray) -> Filling:
        """Return `fill`, with only the bins `columns`, `(rows, candidates)`, to choose from.

        It uses `take` with indices into flattened arrays, which is quicker than two indices.
        """
        bins = value.shape[1]
        budget = self._budget[rows]
        row_number = np.arange(len(rows))[:, None]

        # Each site's values are scaled so that the largest is 1. A bin of value 0 is unusable.
        value = value.take(row_number * bins + columns)
        value_unit = value.max(axis=1)
        with np.errstate(divide="ignore"):
            log_value = np.log(value / value_unit[:, None])
        usable_count = np.isfinite(log_value).sum(axis=1)
        log_value = np.maximum(log_value, _MIN_EXPONENT)

        # Step 1: sort the bins.
        cells = rows[:, None] * bins + columns
        log_entry = log_value + self._log_unit_entry_price.take(cells)
        order = np.argsort(-log_entry, axis=1) + row_number * columns.shape[1]
        cells = cells.take(order)
        log_value = log_value.take(order)
        value = np.exp(log_value)
        peak_snr = self._peak_snr.take(cells)
        sorted_bins = _SortedBins(
            log_entry_price=log_entry.take(order),
            log_weight=self._log1p_snr.take(cells) + log_value,
            nonconvexity=4 * peak_snr / (1 + peak_snr) / value,
        )

        # Steps 2 and 3: find the marginal bin, and then the price.
        marginal = sorted_bins.find_marginal_bin(budget, usable_count, self._expected_count[rows])
        self._expected_count[rows] = marginal
        spending = sorted_bins.spend(budget, marginal)

        width = spending.nats.shape[1]
        price = np.exp(spending.log_price)
        log_noise_ratio = log_noise_ratio_for_nats(peak_snr[:, :width], spending.nats)
        kept = spending.share / (1 + np.exp(-np.maximum(log_noise_ratio, _MIN_EXPONENT)))
        unspent = budget - (spending.share * spending.nats).sum(axis=1)
        dual = (kept * value[:, :width]).sum(axis=1) + price * unspent
        return Filling(
            columns=cells[:, :width] - rows[:, None] * bins,
            share=spending.share,
            log_noise_ratio=log_noise_ratio,
            kept=kept,
            dual=dual * value_unit,
            price=price * value_unit,
            converged=spending.converged,
        )
