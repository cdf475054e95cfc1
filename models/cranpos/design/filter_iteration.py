"""Each site's best allocation where there is no closed form, as under multipath.

A site's cost is the variance of its range at its operating point, plus a penalty for sidelobes.
With the estimator's filter held fixed, the cost is a constant plus `sum(weight / kept)` over the
bins, where `kept` is `Allocation.kept_fraction`, or share * m. This sum majorizes the true cost,
and has a closed-form optimum under a rate limit. So the method is majorization-minimization:

1. Find the majorizer's weights from the cost's gradient at the current allocation. This is the
   update of the filter.
2. Minimize the majorizer within the capacity.
3. Keep the result if it lowers the cost. Steps are taken in the logarithms of the weights, and are
   lengthened after a success and shortened after a failure.

`information_upper_bound` then shows how far the result can be from the optimum.

The *operating point* is the path gain that a site designs for. A *share* is the fraction of a bin's
tones that is sent, and m is the fraction of its SNR that such a tone keeps. The *even design* sends
the same share of every bin.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.bisection import Bracket, bisect
from cranpos.design.operating_point import OperatingPoint, SiteCost
from cranpos.design.waterfilling.pricing import Bins
from cranpos.errors import warn
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import even_allocation, fit_capacity
from cranpos.physics.links import Links
from cranpos.physics.rate import envelope_m_for, nats_for_m
from cranpos.physics.units import LN2

# This limits the time. `_warn_if_short` checks a site that runs out of rounds.
_MAX_ROUNDS = 40
# A round is quiet if it changes a site's cost by less than this fraction, which is a hundredth of
# the gap that is called optimal.
_TOLERANCE = 5e-4
# A site has converged after this many quiet rounds in a row.
_QUIET_ROUNDS = 2
# A site that runs out of rounds matters if its information is short of the bound by this factor.
# The factor is an error 5% above its bound, the largest gap at which a design is called optimal.
_HARMLESS_SHORTFALL = 1.05**2
# These empirical factors trade a quick start against rejected steps.
_STEP_GROWTH = 1.6
_STEP_REDUCTION = 3
_MAX_STEP = 8
# No weight falls under this fraction of the site's largest, so that a dropped bin can come back.
_MIN_RELATIVE_WEIGHT = 1e-14

# The logarithm of the price of a nat is sought in this range.
_MIN_LOG_PRICE = -200.0
_MAX_LOG_PRICE = 100.0
# These find the price to about 1%, and `fit_capacity` then spends the capacity exactly.
_BISECTIONS = 15
# This keeps logarithms and quotients finite in a bin that is dropped, or has no signal.
_TINY = 1e-300


class InformationBound(NamedTuple):
    """An upper bound on each site's information, and its slope. Both arrays are `(sites,)`."""

    upper_bound: np.ndarray  # 1/m^2
    slope: np.ndarray  # The derivative by the capacity in bit/s/Hz.


class _IterationResult(NamedTuple):
    allocation: Allocation
    converged: np.ndarray  # (sites,): false where the rounds ran out.


class _BinChoice(NamedTuple):
    """What each bin takes at some price. Each array is `(sites, bins)`."""

    share: np.ndarray
    m: np.ndarray  # The fraction of its SNR that a forwarded tone keeps.
    n: np.ndarray  # 1 - m, which is computed separately so that it stays exact at a high rate.


def best_allocation(operating: OperatingPoint, capacity: np.ndarray) -> Allocation:
    """Return each site's allocation of least cost for `capacity`, `(sites,)` in bit/s/Hz.

    Warns if a site runs out of rounds while it is well short of its upper bound.
    """
    distinct_sites, group_of_site = operating.links.distinct_sites(operating.gain, capacity)
    operating = operating.select_sites(distinct_sites)
    capacity = capacity[distinct_sites]
    allocation, converged = _iterate(operating, capacity)
    if not converged.all():
        rows = np.flatnonzero(~converged)
        _warn_if_short(operating.select_sites(rows), allocation.select_sites(rows), capacity[rows])
    return allocation.select_sites(group_of_site)


def _warn_if_short(operating: OperatingPoint, allocation: Allocation, capacity: np.ndarray) -> None:
    """Warn if any of these sites, which ran out of rounds, is well short of its upper bound.

    That bound holds at any allocation, so a design's gap shows the shortfall. But shadow prices
    take the allocation for the optimum, and nothing else shows that it is not.
    """
    information = 1 / (operating.cost(allocation).total * operating.gain)
    upper_bound = information_upper_bound(operating, allocation, capacity).upper_bound
    if (_HARMLESS_SHORTFALL * information < upper_bound).any():
        warn(
            "the search for each site's best spectrum did not converge for some sites. The gap "
            "still holds, but shadow prices may be inexact."
        )


def _iterate(operating: OperatingPoint, capacity: np.ndarray) -> _IterationResult:
    """Run the iteration for all sites at once, from the even design."""
    best = even_allocation(operating.links, capacity)
    cost = operating.cost(best)
    best_cost = cost.total
    # A step goes from the weights that give the best allocation, toward those of its majorizer.
    # The least sum(weight / kept) for a given sum of kept has kept^2 in proportion to the weight.
    log_weights = _safe_log(best.kept_fraction**2)
    log_target = _safe_log(majorizer_weights(cost, best.kept_fraction))
    step = np.ones(len(capacity))
    quiet_rounds = np.zeros(len(capacity), dtype=int)

    rows = np.flatnonzero(np.isfinite(best_cost))  # These sites are still being improved.
    for _ in range(_MAX_ROUNDS):
        if len(rows) == 0:
            break
        log_trial = log_weights[rows] + step[rows, None] * (log_target[rows] - log_weights[rows])
        log_trial -= log_trial.max(axis=1, keepdims=True)
        log_trial = np.maximum(log_trial, np.log(_MIN_RELATIVE_WEIGHT))
        remaining = operating.select_sites(rows)
        trial = minimize_majorizer(remaining.links, np.exp(log_trial), capacity[rows])
        cost = remaining.cost(trial)

        reduction = 1 - cost.total / best_cost[rows]
        is_better = reduction > 0
        improved = rows[is_better]
        best.assign(improved, trial.select_sites(is_better))
        best_cost[improved] = cost.total[is_better]
        log_weights[improved] = log_trial[is_better]
        log_target[improved] = _safe_log(majorizer_weights(cost, trial.kept_fraction)[is_better])

        longer_step = np.minimum(_STEP_GROWTH * step[rows], _MAX_STEP)
        step[rows] = np.where(is_better, longer_step, step[rows] / _STEP_REDUCTION)
        quiet_rounds[rows] = np.where(np.abs(reduction) < _TOLERANCE, quiet_rounds[rows] + 1, 0)
        rows = rows[quiet_rounds[rows] < _QUIET_ROUNDS]

    converged = np.ones(len(capacity), dtype=bool)
    converged[rows] = False
    return _IterationResult(allocation=best, converged=converged)


def _safe_log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, _TINY))


def majorizer_weights(cost: SiteCost, kept: np.ndarray) -> np.ndarray:
    """Return the weights, `(sites, bins)`, that give `sum(weight / kept)` the cost's gradient."""
    return cost.negative_gradient * kept**2


def minimize_majorizer(links: Links, weights: np.ndarray, capacity: np.ndarray) -> Allocation:
    """Return the allocation with the least `sum(weights / kept)` within `capacity`.

    `weights` is `(sites, bins)`, and `capacity` is `(sites,)` in bit/s/Hz. As the price of a nat
    falls, a bin takes a growing share at the tangent point of its rate's convex envelope. Once all
    of it is sent, its m rises. Bisection finds the price that spends the capacity.
    """
    peak_snr = links.peak_snr
    budget = capacity * LN2 * weights.shape[1]
    envelope_m = envelope_m_for(peak_snr)
    tangent_nats = nats_for_m(peak_snr, envelope_m, 1 - envelope_m)
    weights = np.maximum(weights / weights.max(axis=1, keepdims=True), _MIN_RELATIVE_WEIGHT)

    def choice_at(log_price: np.ndarray) -> _BinChoice:
        price_ratio = np.exp(log_price)[:, None] / weights
        m = _whole_bin_m(peak_snr, price_ratio)
        n = price_ratio * (1 + peak_snr) * m**2 / (1 + peak_snr * m)
        is_whole = m >= envelope_m
        # This share minimizes weight / (share * m) + price * share * nats, at the tangent point.
        partial_share = np.maximum(price_ratio * envelope_m * tangent_nats, 1) ** -0.5
        return _BinChoice(
            share=np.where(is_whole, 1.0, partial_share) * (links.signal > 0),
            m=np.where(is_whole, m, envelope_m),
            n=np.where(is_whole, n, 1 - envelope_m),
        )

    def overspends(log_price: np.ndarray) -> np.ndarray:
        choice = choice_at(log_price)
        nats = choice.share * nats_for_m(peak_snr, choice.m, choice.n)
        return nats.sum(axis=1) > budget

    bracket = Bracket(
        low=np.full(len(budget), _MIN_LOG_PRICE), high=np.full(len(budget), _MAX_LOG_PRICE)
    )
    choice = choice_at(bisect(overspends, bracket, _BISECTIONS).middle)
    allocation = Allocation(choice.share, np.log(choice.m / choice.n))
    return fit_capacity(links, allocation, capacity)


def _whole_bin_m(peak_snr: np.ndarray, price_ratio: np.ndarray) -> np.ndarray:
    """Return the positive root m of (1 + s m)(1 - m) = `price_ratio` (1 + s) m^2.

    Here s is `peak_snr`, and `price_ratio` is the price of a nat over the bin's weight. The root
    minimizes weight / m + price * r(m), where r is the rate of `physics.rate`.
    """
    leading = peak_snr + price_ratio * (1 + peak_snr)
    root = np.sqrt((peak_snr - 1) ** 2 + 4 * leading)
    # The two forms are equal. Each is used where it has no cancellation.
    strong_form = (peak_snr - 1 + root) / (2 * leading)
    weak_form = 2 / np.maximum(root + 1 - peak_snr, _TINY)
    return np.where(peak_snr > 1, strong_form, weak_form)


def information_upper_bound(
    operating: OperatingPoint, allocation: Allocation, capacity: np.ndarray
) -> InformationBound:
    """Return an upper bound on each site's information, 1 / (cost * gain), within `capacity`.

    The cost is convex, so it lies above its tangent at `allocation`, and water-filling bounds the
    least value of that tangent. The bound is valid for any allocation, and tight at the optimum.
    """
    links = operating.links
    cost = operating.cost(allocation)
    nats_per_bps_hz = LN2 * allocation.share.shape[1]
    value = np.maximum(cost.negative_gradient, _TINY)

    distinct_sites, group_of_site = links.distinct_sites(operating.gain, capacity)
    bins = Bins(links.peak_snr[distinct_sites], capacity[distinct_sites] * nats_per_bps_hz)
    # The dual is a bound even if the search for the price has not converged.
    filling = bins.fill(np.arange(len(distinct_sites)), value[distinct_sites])
    max_reduction = filling.dual[group_of_site] - (value * allocation.kept_fraction).sum(axis=1)
    min_cost = cost.total - max_reduction
    price = filling.price[group_of_site]

    is_vacuous = min_cost <= 0  # The tangent then proves nothing.
    if is_vacuous.any():
        # No design has less variance than unquantized samples, whatever the capacity.
        min_cost = np.where(is_vacuous, operating.cost(links.unquantized()).variance, min_cost)
        price = np.where(is_vacuous, 0.0, price)
    return InformationBound(
        upper_bound=1 / (operating.gain * min_cost),
        slope=price * nats_per_bps_hz / (operating.gain * cost.total**2),
    )
