"""An upper bound on what one site's bins can be worth within its rate, by Lagrangian duality.

Each bin takes one rate from a grid, and the rates must add up to no more than a budget. At any
price of a nat, let each bin take the rate with the largest surplus of value over price. The total
surplus plus the price of the budget is the dual, and is an upper bound on the best total value.
Bisection seeks the price at which the bins spend the budget, where that bound is least.
"""

import numpy as np

from cranpos.design.bisection import Bracket, bisect

# This keeps the logarithm of the highest price finite if no bin has any value.
_MIN_PRICE = 1e-300


def log_price_range(value: np.ndarray, nats: np.ndarray, span: float) -> Bracket:
    """Return a range of ln(price), `(cases,)`, whose top leaves no positive rate a surplus.

    The range is `span` wide. The other arguments are those of `least_dual`.
    """
    high = np.log((value[..., 1:] / nats[1:]).max(axis=(1, 2)) + _MIN_PRICE)
    return Bracket(low=high - span, high=high)


def least_dual(
    value: np.ndarray, nats: np.ndarray, budget: float, log_prices: Bracket, bisections: int
) -> np.ndarray:
    """Return the smallest dual among the prices that bisection tries, `(cases,)`.

    Parameters
    ----------
    value
        What each bin is worth at each rate, `(cases, bins, rates)`. The cases are independent.
    nats
        The grid of rates, `(rates,)`. It starts at 0.
    budget
        The limit on the total rate, in nats.
    log_prices, bisections
        The range of the search, and its number of steps. They affect only how tight the bound is.
    """
    duals = []
    # These arrays are large. `argmax` would copy one that is not contiguous, at every step.
    value = np.ascontiguousarray(value)
    surplus = np.empty_like(value)

    def overspends(log_price: np.ndarray) -> np.ndarray:
        """Record the dual at this price, and return whether the bins then spend too much."""
        price = np.exp(log_price)
        np.subtract(value, price[:, None, None] * nats, out=surplus)
        best_rate = surplus.argmax(axis=2)
        best_surplus = np.take_along_axis(surplus, best_rate[..., None], axis=2)[..., 0]
        duals.append(best_surplus.sum(axis=1) + price * budget)
        return nats[best_rate].sum(axis=1) > budget

    bisect(overspends, log_prices, bisections)
    return np.min(duals, axis=0)
