"""One range for each site, pooled from several measurements that each have their own time origin.

The measurements are the batches of a long recording, or the recordings of several references. The
model is a two-way layout with random effects: a measured range is the site's value, plus the
measurement's own offset, plus an error. `pool_measurements` has four steps:

1. Keep the largest set of sites that the measurements connect.
2. Leave out gross errors, which iteratively reweighted least squares with Cauchy's weights finds.
3. Estimate the variance beyond the stated errors, by the method of Paule and Mandel.
4. Fit by weighted least squares or, if there is such a variance, by Huber's M-estimator.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

# Residuals are significantly large if the stated errors would give them with less than this chance.
SIGNIFICANCE_LEVEL = 0.01
# Reweighting has this fixed number of rounds, and no test of convergence. Each round's result is a
# valid weighted fit, and the later rounds only shift weight further away from the outliers.
_REWEIGHTING_ROUNDS = 25
# A residual of this many standard deviations is a gross error.
_GROSS_ERROR_SIGMAS = 10.0
# With fewer degrees of freedom than this, the residuals cannot tell which range is wrong.
_MIN_FREEDOM_FOR_OUTLIERS = 3
# Cauchy's weight halves at a residual of this many standard deviations.
_CAUCHY_SIGMAS = 2
# Huber's weight starts to fall at a residual of this many standard deviations.
_HUBER_SIGMAS = 1.5
# The standard deviation of a Gaussian is this many times its median absolute deviation.
_SIGMA_PER_MAD = 1.4826
# The excess variance is sought down to exp(-40) times its upper limit, which is rounding error.
_LOG_VARIANCE_SPAN = 40
# The estimate is uncertain by tens of percent. It is rounded up to this step in its logarithm,
# about 1%, so that a fix does not depend on where the root finder happened to stop.
_LOG_VARIANCE_STEP = _LOG_VARIANCE_SPAN / 4096
# The root finder's tolerance is far below that step.
_LOG_VARIANCE_TOLERANCE = 1e-6
# The common offset of all sites is undetermined. This cutoff drops its singular value.
_SINGULAR_VALUE_CUTOFF = 1e-12
# This keeps a denominator above 0 for a measurement that has no sites.
_TINY = 1e-300


class ExcessVariance(NamedTuple):
    """An error of every range beyond its stated one, as the residuals of a fit measure it."""

    variance: float = 0.0  # m^2
    degrees_of_freedom: float = np.inf  # of the residuals that measured it


class PooledEstimate(NamedTuple):
    """One value for each site. Only differences between sites mean anything."""

    values: np.ndarray  # (sites,), in the unit of the measurements
    variance: np.ndarray  # (sites,); infinite for a site that nothing connects to the others
    excess: ExcessVariance  # of a single measurement
    outliers: int  # how many single values were left out as gross errors


def estimate_excess_variance(
    chi_squared: Callable[[float], float], degrees_of_freedom: int, max_variance: float
) -> ExcessVariance:
    """Return the variance that brings a fit's chi-squared down to its degrees of freedom.

    This is the estimator of Paule and Mandel. `chi_squared(extra)` refits with `extra` added to the
    variance of every measurement. The result is 0 unless `chi_squared(0)` is significantly large,
    and it is at most `max_variance`.
    """
    if degrees_of_freedom < 1:
        return ExcessVariance()
    if chi_squared(0.0) < chdtri(degrees_of_freedom, SIGNIFICANCE_LEVEL):
        return ExcessVariance()

    def surplus(log_variance: float) -> float:
        return chi_squared(np.exp(log_variance)) - degrees_of_freedom

    log_max = np.log(max_variance)
    log_min = log_max - _LOG_VARIANCE_SPAN
    if surplus(log_max) > 0:
        log_root = log_max
    elif surplus(log_min) <= 0:
        log_root = log_min
    else:
        log_root = brentq(surplus, log_min, log_max, xtol=_LOG_VARIANCE_TOLERANCE)

    steps_below_max = math.floor((log_max - log_root) / _LOG_VARIANCE_STEP)
    variance = float(np.exp(log_max - steps_below_max * _LOG_VARIANCE_STEP))
    return ExcessVariance(variance=variance, degrees_of_freedom=degrees_of_freedom)


def pool_measurements(measured: np.ndarray, variance: np.ndarray) -> PooledEstimate:
    """Combine several measurements of all sites, each with an unknown offset, into one.

    Both arguments are `(measurements, sites)`. The variance is infinite where a value is missing,
    and that value must still be finite. The pooled variance is approximate: it takes the offsets as
    known, and ignores Huber's weights.
    """
    is_present = _keep_largest_component(np.isfinite(variance))
    variance = np.where(is_present, variance, np.inf)
    is_inlier = is_present
    if _degrees_of_freedom(is_present) >= _MIN_FREEDOM_FOR_OUTLIERS:
        is_inlier = _keep_largest_component(_find_inliers(measured, variance, is_present))

    def chi_squared(extra_variance: float) -> float:
        weight = is_inlier / (variance + extra_variance)  # The mask gives the others no weight.
        _, residual = _fit_least_squares(measured, weight)
        return float((weight * residual**2).sum())

    # No error exceeds the span of the values. Adding 1 keeps the limit above 0.
    span = np.ptp(measured[is_present]) if is_present.any() else 0
    excess = estimate_excess_variance(chi_squared, _degrees_of_freedom(is_inlier), span**2 + 1)

    weight = is_inlier / (variance + excess.variance)
    values, residual = _fit_least_squares(measured, weight)
    if excess.variance:
        # The excess may be from multipath, whose errors have long tails.
        for _ in range(_REWEIGHTING_ROUNDS):
            sigmas = np.abs(residual) * np.sqrt(weight)
            huber_weight = weight / np.maximum(sigmas / _HUBER_SIGMAS, 1)
            values, residual = _fit_least_squares(measured, huber_weight)

    with np.errstate(divide="ignore"):
        pooled_variance = 1 / weight.sum(axis=0)
    return PooledEstimate(
        values=values,
        variance=pooled_variance,
        excess=excess,
        outliers=int(is_present.sum() - is_inlier.sum()),
    )


def _degrees_of_freedom(is_present: np.ndarray) -> int:
    """Return the number of values in a mask, `(measurements, sites)`, less that of the unknowns."""
    if not is_present.any():
        return 0
    sites = is_present.any(axis=0).sum()
    measurements = is_present.any(axis=1).sum()
    unknowns = sites + measurements - 1  # A constant can move between the sites and the offsets.
    return int(is_present.sum() - unknowns)


def _keep_largest_component(is_present: np.ndarray) -> np.ndarray:
    """Restrict a mask, `(measurements, sites)`, to the largest set of sites that it connects."""
    # A measurement of a single site tells only its own offset.
    is_present = is_present & (is_present.sum(axis=1, keepdims=True) > 1)
    # Squaring the sites' adjacency matrix again and again gives its transitive closure.
    is_connected = is_present.T @ is_present
    for _ in range(len(is_connected).bit_length()):
        is_connected = is_connected @ is_connected
    in_largest = is_connected[is_connected.sum(axis=1).argmax()]
    return is_present & in_largest


def _find_inliers(measured: np.ndarray, variance: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """Return the mask of the values that are present, and are not gross errors."""
    freedom = _degrees_of_freedom(is_present)
    # With equal weights at the start, a wrong value cannot win by claiming a small variance.
    weight = is_present.astype(float)
    for _ in range(_REWEIGHTING_ROUNDS):
        _, residual = _fit_least_squares(measured, weight)
        robust_sigma = _SIGMA_PER_MAD * np.median(np.abs(residual[is_present]))
        # Residuals are smaller than errors, by what the unknowns have absorbed.
        robust_variance = robust_sigma**2 * is_present.sum() / freedom
        error_variance = np.maximum(variance, robust_variance)
        weight = 1 / (error_variance + residual**2 / _CAUCHY_SIGMAS**2)
    return is_present & (residual**2 < _GROSS_ERROR_SIGMAS**2 * error_variance)


def _fit_least_squares(measured: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's value, `(sites,)`, and the residuals, `(measurements, sites)`."""
    # Subtracting each measurement's weighted mean eliminates its offset.
    mean_weight = weight / (weight.sum(axis=1, keepdims=True) + _TINY)
    centred = measured - (mean_weight * measured).sum(axis=1, keepdims=True)
    site_weight = weight.sum(axis=0)
    normal_matrix = np.diag(site_weight) - weight.T @ mean_weight
    right_side = (weight * centred).sum(axis=0)

    # The sites' weights can differ by many orders of magnitude, so the equations are scaled.
    scale = np.where(weight.any(axis=0), site_weight, np.inf) ** -0.5
    scaled_matrix = scale[:, None] * normal_matrix * scale
    scaled_values = np.linalg.lstsq(scaled_matrix, scale * right_side, _SINGULAR_VALUE_CUTOFF)[0]
    values = scale * scaled_values
    return values, centred - values + (mean_weight @ values)[:, None]
