"""The Fisher matrix J of the target's position, and the Cramér-Rao bound (CRB) that it gives.

A site's weight w is its Fisher information about range, in 1/m^2. Its direction e = (ex, ey) is the
horizontal part of the unit vector from it to the target. For a known waveform the sites' ranges are
independent, and J is the sum of w e e', as in the paper's (4). The CRB on the squared error is
trace(J^-1), and its inverse is called the precision.

A site's curve gives its information as a factor, the level, times a function of the path gain. See
`physics/curves.py`.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.numerics import TINY, chunk_slices, diagonal_view

# J counts as singular if the ratio of its eigenvalues is below this. The smaller one could then be
# nothing but the square of a rounding error in the directions.
_MIN_EIGENVALUE_RATIO = 1e-26
# If losing a site leaves less than this fraction of J's determinant, the rest cannot locate.
_MIN_DETERMINANT_RATIO = 1e-9


class FisherMatrix(NamedTuple):
    """Fisher matrices of the position, each in its own principal axes.

    Attributes
    ----------
    major, minor
        `(...)`, 1/m^2: the larger and the smaller eigenvalue.
    angle
        `(...)`, rad: the direction of the major axis, along which the position is known best.
    along, across
        `(..., sites)`: the component of each site's direction on the major and on the minor axis.
    """

    major: np.ndarray
    minor: np.ndarray
    angle: np.ndarray
    along: np.ndarray
    across: np.ndarray

    def squared_error(self, shrink: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the CRB, in m^2, for the matrix J - `shrink` * identity.

        It is infinite where that matrix is not positive definite.
        """
        major = self.major - shrink
        minor = self.minor - shrink
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            is_definite = np.minimum(major, minor) > _MIN_EIGENVALUE_RATIO * major
            return np.where(is_definite, 1 / major + 1 / minor, np.inf)

    def precision_gradient(self, shrink: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the derivative of 1 / `squared_error` by each site's weight, `(..., sites)`."""
        major = (self.major - shrink)[..., None]
        minor = (self.minor - shrink)[..., None]
        squared_trace = np.maximum((major + minor) ** 2, TINY)
        return ((self.along * minor) ** 2 + (self.across * major) ** 2) / squared_trace


def fisher_from_weights(
    weight: np.ndarray, ex: np.ndarray, ey: np.ndarray, unknown_clock: bool
) -> FisherMatrix:
    """Return J for sites whose ranges are independent. The arrays are `(..., sites)`.

    With an unknown clock, which is TDoA, the weighted mean of the directions is first subtracted
    from each. The time that this takes is linear in the number of sites.
    """
    if unknown_clock:
        ex, ey = _subtract_weighted_mean(weight, ex, ey)
    weighted_ex = weight * ex
    j_xx = _sum_over_sites(weighted_ex, ex)
    j_xy = _sum_over_sites(weighted_ex, ey)
    j_yy = _sum_over_sites(weight * ey, ey)
    angle = 0.5 * np.arctan2(2 * j_xy, j_xx - j_yy)

    # The eigenvalues are summed anew in the principal axes. That stays accurate where one site
    # outweighs the rest by 1e16 or more, and the determinant would be all rounding error.
    along, across = _in_rotated_axes(ex, ey, angle)
    return FisherMatrix(
        major=_sum_over_sites(weight * along, along),
        minor=_sum_over_sites(weight * across, across),
        angle=angle,
        along=along,
        across=across,
    )


def fisher_from_range_matrix(
    information: np.ndarray, ex: np.ndarray, ey: np.ndarray
) -> FisherMatrix:
    """Return J = E' F E, for sites whose ranges are correlated.

    F is the `information` about the ranges, `(..., sites, sites)`, in 1/m^2. The rows of E are the
    sites' directions, whose components are `(..., sites)`. `fisher_from_weights` is the case of a
    diagonal F.
    """

    def bilinear_form(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return _sum_over_sites(left, (information @ right[..., None])[..., 0])

    j_xx = bilinear_form(ex, ex)
    j_xy = bilinear_form(ex, ey)
    j_yy = bilinear_form(ey, ey)
    angle = 0.5 * np.arctan2(2 * j_xy, j_xx - j_yy)
    along, across = _in_rotated_axes(ex, ey, angle)
    return FisherMatrix(
        major=bilinear_form(along, along),
        minor=bilinear_form(across, across),
        angle=angle,
        along=along,
        across=across,
    )


def centred_directions(
    information: np.ndarray, ex: np.ndarray, ey: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Subtract a mean direction from the sites' directions, to reduce the rounding error in J.

    The rows of `information`, `(..., sites, sites)`, sum to 0, so only J's rounding changes.
    """
    return _subtract_weighted_mean(diagonal_view(information), ex, ey)


@singledispatch
def position_information(
    curves: InformationCurves, layout: Layout, points: np.ndarray
) -> FisherMatrix:
    """Return J at `points`, by the rule for this class of curves. Call it through `fisher_at`.

    By default the sites' ranges are independent. A subclass of `InformationCurves` for which they
    are not registers its own function.
    """
    ex, ey, distance_m = layout.obstructed_sightlines(points)
    return fisher_from_weights(layout.weight(distance_m, curves), ex, ey, layout.unknown_clock)


def fisher_at(layout: Layout, curves: InformationCurves, points: np.ndarray) -> FisherMatrix:
    """Return the Fisher matrix of the position at `points`, `(..., 2)`, in metres."""
    return position_information(curves, layout, points)


def position_error(layout: Layout, curves: InformationCurves, points: np.ndarray) -> np.ndarray:
    """Return the root of the CRB, `(points,)`, at `points`, `(points, 2)`. Both are in metres."""
    squared_error = np.empty(len(points))
    for chunk in chunk_slices(len(points), len(curves)):
        squared_error[chunk] = fisher_at(layout, curves, points[chunk]).squared_error()
    return np.sqrt(squared_error)


def precision_tangent(
    layout: Layout, curves: InformationCurves, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision at each point, in 1/m^2, and its gradient in the curves' levels.

    They are `(points,)` and `(points, sites)`. The precision is concave in the levels, so the
    tangent lies above it. The sites' ranges must be independent.
    """
    ex, ey, distance_m = layout.obstructed_sightlines(points)
    matrix = fisher_from_weights(layout.weight(distance_m, curves), ex, ey, layout.unknown_clock)
    precision = 1 / matrix.squared_error()
    gradient = matrix.precision_gradient() * layout.weight_slope(distance_m, curves)
    return precision, gradient


def leave_one_out_errors(
    matrix: FisherMatrix, weight: np.ndarray, unknown_clock: bool
) -> np.ndarray:
    """Return the CRB if one site is lost, for each site in turn, `(..., sites)`, in m^2.

    `matrix` is the result of `fisher_from_weights` for this `weight`. Losing a site changes J by a
    matrix of rank 1, so the Sherman-Morrison formula gives the new inverse.
    """
    with np.errstate(all="ignore"):  # A singular J gives NaN here, and infinity in the result.
        # These are the components of J^-1 e.
        solved_along = matrix.along / matrix.major[..., None]
        solved_across = matrix.across / matrix.minor[..., None]
        range_variance = solved_along * matrix.along + solved_across * matrix.across
        if unknown_clock:  # The estimate of the clock adds its own variance.
            range_variance = range_variance + 1 / weight.sum(axis=-1, keepdims=True)
        determinant_ratio = 1 - weight * range_variance
        increase = weight * (solved_along**2 + solved_across**2) / determinant_ratio
        increase = np.where(determinant_ratio > _MIN_DETERMINANT_RATIO, increase, np.inf)
    return matrix.squared_error()[..., None] + increase


def _sum_over_sites(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the dot products of two arrays along their last axis."""
    return np.einsum("...j,...j->...", left, right)


def _subtract_weighted_mean(
    weight: np.ndarray, ex: np.ndarray, ey: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    total_weight = np.maximum(weight.sum(axis=-1), TINY)
    mean_x = _sum_over_sites(weight, ex) / total_weight
    mean_y = _sum_over_sites(weight, ey) / total_weight
    return ex - mean_x[..., None], ey - mean_y[..., None]


def _in_rotated_axes(
    ex: np.ndarray, ey: np.ndarray, angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions' components along the axis at `angle`, and across it."""
    cos = np.cos(angle)[..., None]
    sin = np.sin(angle)[..., None]
    return cos * ex + sin * ey, cos * ey - sin * ex
