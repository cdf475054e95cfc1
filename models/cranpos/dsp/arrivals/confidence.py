"""How sure a fix is: its confidence ellipse, and the other positions that fit about as well.

The confidence region holds the positions whose cost is within a quantile of the minimum. Near the
sites it is the ellipse that the normal matrix gives. Far from them it is a long and curved valley,
so the valley is traced, and the ellipse is enlarged to hold it.

A *fix* is an estimate of the position. The *cost* is that of `multilateration`: the chi-squared of
the sites' ranges, plus a weak prior's term. Near a minimum, a move d raises it by d' N d, where N
is the normal matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from cranpos.dsp.arrivals.multilateration import Minimum, Multilateration
from cranpos.dsp.arrivals.pooling import ExcessVariance, estimate_excess_variance

# The chance that the ellipse holds the transmitter.
_CONFIDENCE = 0.95
# Another minimum is reported as an alternative unless the ranges reject it at this level.
_ALTERNATIVE_LEVEL = 0.01
_MAX_ALTERNATIVES = 5
# This stands for the infinite degrees of freedom of variances that are stated and not measured.
_MAX_DEGREES_OF_FREEDOM = 1e6
# The valley is sampled at these multiples of the semi-major axis, on both sides of the minimum.
_VALLEY_SAMPLES = np.geomspace(0.1, 300, 48)
# Each sample takes this many Newton steps across the valley, towards its floor. No test of
# convergence is needed, because a sample is judged by the last point whose cost was evaluated.
_VALLEY_STEPS = 8
# A longer ellipse can be narrower and still hold the valley. These multiples of the shortest length
# are tried, and the smallest area wins.
_LENGTH_FACTORS = np.array([1, 1.05, 1.15, 1.4])
# The ellipse ends a little beyond the farthest sample, since it has no width at its very end.
_LENGTH_MARGIN = 1.001


class Candidate(NamedTuple):
    """A position that may be the transmitter's, with its confidence ellipse."""

    minimum: Minimum
    semi_axes: np.ndarray  # (2, 2), m: one vector in each row

    def contains(self, point: np.ndarray) -> bool:
        """Return whether `point`, `(2,)`, is in the ellipse."""
        squared_lengths = (self.semi_axes**2).sum(axis=1)
        in_axis_units = self.semi_axes @ (point - self.minimum.point) / squared_lengths
        return bool(in_axis_units @ in_axis_units <= 1)


def estimate_range_excess(fit: Multilateration) -> ExcessVariance:
    """Return the variance of every range, beyond its stated one, that the fit's residuals show."""
    best = fit.best

    def chi_squared(extra_variance: float) -> float:
        inflated = fit.with_extra_variance(extra_variance)
        # A descent that runs out of steps gives too high a chi-squared, and so a wider ellipse.
        (minimum,) = inflated.descend(best.point[None], best.ranges_m[None])
        return minimum.chi_squared

    # Three sites have no degree of freedom, but their hyperbolas can still miss each other.
    degrees_of_freedom = max(fit.degrees_of_freedom, 1)
    return estimate_excess_variance(chi_squared, degrees_of_freedom, fit.baselines_m.max() ** 2)


def find_candidates(fit: Multilateration, excesses: Sequence[ExcessVariance]) -> list[Candidate]:
    """Return the best position, and then the others that fit about as well, each with its ellipse.

    A minimum inside the ellipse of a better one is not listed. `excesses` are those parts of the
    fit's variances that were themselves estimated from residuals.
    """
    quantile = _cost_quantile(fit, excesses)
    max_chi_squared = fit.best.chi_squared + max(chdtri(2, _ALTERNATIVE_LEVEL), quantile)
    candidates: list[Candidate] = []
    for minimum in fit.minima:
        if minimum.chi_squared > max_chi_squared:
            continue
        if any(candidate.contains(minimum.point) for candidate in candidates):
            continue
        candidates.append(Candidate(minimum=minimum, semi_axes=_semi_axes(fit, minimum, quantile)))
        if len(candidates) > _MAX_ALTERNATIVES:
            break
    return candidates


def _cost_quantile(fit: Multilateration, excesses: Sequence[ExcessVariance]) -> float:
    """Return how far above the minimum the cost is, at the edge of the confidence region.

    The result is twice a quantile of the F distribution with 2 and n degrees of freedom, where n
    comes from the Welch-Satterthwaite equation. With no estimated variances n is huge, and the
    result is the quantile of chi-squared for two coordinates.
    """
    typical_variance = np.median(fit.variance[fit.is_used])
    inverse_freedom = 1 / _MAX_DEGREES_OF_FREEDOM
    for excess in excesses:
        inverse_freedom += (excess.variance / typical_variance) ** 2 / excess.degrees_of_freedom
    return 2 * fdtri(2, 1 / inverse_freedom, _CONFIDENCE)


def _semi_axes(fit: Multilateration, minimum: Minimum, quantile: float) -> np.ndarray:
    """Return the semi-axes of an ellipse that holds the costs within `quantile` of `minimum`."""
    local = fit.linearize(minimum.point[None], minimum.ranges_m)
    eigenvalues, eigenvectors = np.linalg.eigh(local.normal_matrix[0])
    major_direction, minor_direction = eigenvectors.T
    semi_major_m, semi_minor_m = np.sqrt(quantile / eigenvalues)

    directions = np.array([major_direction, minor_direction])
    max_cost = local.cost[0] + quantile
    along_m, across_m = _trace_valley(fit, minimum, directions, semi_major_m, max_cost)

    # For each length, find the least width at which the ellipse holds every sample of the valley.
    lengths_m = max(semi_major_m, along_m.max(initial=0) * _LENGTH_MARGIN) * _LENGTH_FACTORS
    needed_widths_m = across_m / np.sqrt(1 - (along_m / lengths_m[:, None]) ** 2)
    widths_m = needed_widths_m.max(axis=1, initial=semi_minor_m)
    smallest = (lengths_m * widths_m).argmin()
    return np.array([lengths_m[smallest] * major_direction, widths_m[smallest] * minor_direction])


def _trace_valley(
    fit: Multilateration,
    minimum: Minimum,
    directions: np.ndarray,
    semi_major_m: float,
    max_cost: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return samples of the outer edge of the region about `minimum` with costs below `max_cost`.

    `directions`, `(2, 2)`, has the unit vectors of the major and the minor axis as rows. The
    results are the samples' distances from the minimum along each, `(samples,)`, in metres.
    """
    along, across = directions
    # No two points that the fit allows are further apart than twice its largest distance.
    one_side_m = np.minimum(semi_major_m * _VALLEY_SAMPLES, 2 * fit.max_distance_m)
    along_m = np.concatenate([-one_side_m, one_side_m])
    across_m = np.zeros(len(along_m))
    for _ in range(_VALLEY_STEPS):
        points = minimum.point + np.outer(along_m, along) + np.outer(across_m, across)
        points = fit.clip_to_max_distance(points)
        local = fit.linearize(points, minimum.ranges_m)
        step_m = local.right_side @ across / (across @ local.normal_matrix @ across)
        # A Gauss-Newton step can be huge where the valley is flat, so it is limited to the
        # sample's distance along the axis.
        across_m += np.clip(step_m, -np.abs(along_m), np.abs(along_m))

    # On each side, the region ends at the first sample whose cost is too high.
    is_low = (local.cost < max_cost).reshape(2, -1)
    is_inside = np.logical_and.accumulate(is_low, axis=1).ravel()
    floor_along_m, floor_across_m = np.abs(directions @ (points - minimum.point)[is_inside].T)
    curvature = across @ local.normal_matrix[is_inside] @ across
    half_width_m = np.sqrt((max_cost - local.cost[is_inside]) / curvature)
    return floor_along_m, floor_across_m + half_width_m
