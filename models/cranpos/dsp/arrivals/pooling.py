"""One range for each site, from several measurements of them all that each have a clock of their own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

# Residuals that stated errors would reach with a smaller chance show that there are further ones.
SIGNIFICANT = 0.01
# A gross error is so many deviations. Few residuals cannot tell one.
_ROUNDS, _GROSS, _LEAST_FREEDOM = 25, 10.0, 3
_HUBER = 1.5  # Deviations, past which a residual pulls no harder.
_MAD = 1.4826  # A Gaussian's standard deviation, over its median absolute deviation.


class Scatter(NamedTuple):
    """An error of every range beyond the stated ones, as residuals measure it."""

    variance: float = 0.0  # m^2
    freedom: float = np.inf  # the degrees of freedom of that


class Pooled(NamedTuple):
    range_m: np.ndarray  # (sites,)
    # (sites,), m^2. It is infinite for a site that nothing ties to the others.
    variance: np.ndarray
    scatter: Scatter
    gross: int  # measurements that were left out


def scatter_of(chi_squared: Callable[[float], float], freedom: int, most: float) -> Scatter:
    """By Paule and Mandel: the variance, up to `most`, that brings the function down to its degrees of freedom."""
    if freedom < 1 or chi_squared(0.0) < chdtri(freedom, SIGNIFICANT):
        return Scatter()
    low, high = np.log(most) - 40, np.log(most)
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if chi_squared(np.exp(middle)) > freedom else (low, middle)
    return Scatter(float(np.exp(high)), freedom)


def _fit(ranges: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's range, and the residuals, by least squares."""
    part = weight / (weight.sum(axis=1, keepdims=True) + 1e-300)
    normal, centred = (
        np.diag(weight.sum(axis=0)) - weight.T @ part,
        ranges - (part * ranges).sum(axis=1, keepdims=True),
    )
    scale = np.where(weight.any(axis=0), weight.sum(axis=0), np.inf) ** -0.5
    found = (
        scale
        * np.linalg.lstsq(
            scale[:, None] * normal * scale, scale * (weight * centred).sum(axis=0), 1e-12
        )[0]
    )
    return found, centred - found + (part @ found)[:, None]


def _tied(has: np.ndarray) -> np.ndarray:
    """`has`, but only within the largest set of sites that measurements tie together."""
    has = has & (has.sum(axis=1, keepdims=True) > 1)
    linked = has.T @ has
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    return has & linked[linked.sum(axis=1).argmax()]


def pooled(ranges: np.ndarray, variance: np.ndarray) -> Pooled:
    """Both are `(measurements, sites)`. The variance is infinite where there is none."""
    has = kept = _tied(np.isfinite(variance))
    variance = np.where(has, variance, np.inf)

    def freedom(has: np.ndarray) -> int:
        return int(has.sum() - has.any(axis=0).sum() - has.any(axis=1).sum() + has.any())

    # Cauchy's weights find gross errors, from a start that they cannot outweigh.
    if freedom(has) >= _LEAST_FREEDOM:
        weight, spread = has * 1.0, variance
        for _ in range(_ROUNDS):
            residual = _fit(ranges, weight)[1]
            spread = np.maximum(
                variance, (_MAD * np.median(np.abs(residual[has]))) ** 2 * has.sum() / freedom(has)
            )
            weight = 1 / (spread + residual**2 / 4)
        kept = _tied(has & (residual**2 < _GROSS**2 * spread))

    def chi_squared(more: float) -> float:
        return float(
            (kept / (variance + more) * _fit(ranges, kept / (variance + more))[1] ** 2).sum()
        )

    scatter = scatter_of(
        chi_squared, freedom(kept), np.ptp(ranges[has]) ** 2 + 1 if has.any() else 1
    )
    weight = kept / (variance + scatter.variance)
    found, residual = _fit(ranges, weight)
    for _ in range(_ROUNDS * bool(scatter.variance)):  # Multipath has long tails.
        found, residual = _fit(
            ranges, weight / np.maximum(np.abs(residual) * np.sqrt(weight) / _HUBER, 1)
        )
    with np.errstate(divide="ignore"):
        return Pooled(found, 1 / weight.sum(axis=0), scatter, int(has.sum() - kept.sum()))
