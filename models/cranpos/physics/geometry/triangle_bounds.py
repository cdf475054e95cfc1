"""An upper bound on the position CRB that holds throughout a triangle.

Inside a triangle, the Fisher matrix J is at least the linear interpolation of its values at the
corners, less a remainder from its second derivative. The function trace(J^-1) is convex, so its
values at the corners then bound the whole triangle. The remainder vanishes as the triangle shrinks,
and `_remainder` derives it. The argument holds for any weight that is concave in the gain.

The bound stays valid if a site is counted with less than its true weight. So each site is counted
in one of two ways, whichever is expected to lose less:

- With its true weight at each corner. The remainder must then allow for the change of the weight
  across the triangle, as well as for that of the direction.
- With a constant weight, which is at most the site's smallest weight in the triangle. Only the
  direction then changes. This suits a site that is very near or very strong.

The symbols w and e are those of the module `error`. A triangle's relative size is its radius over
its smallest distance from a site.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import fisher_from_weights
from cranpos.physics.geometry.layout import MIN_SQUARED_DISTANCE_M2, Layout
from cranpos.physics.numerics import TINY

# As the target moves along a line, the second derivative of the unit vector from a site is at most
# this over the squared distance.
_CURVATURE = 2 / np.sqrt(3)

# Each of these four limits keeps the arithmetic finite in one degenerate case.
_MIN_RELATIVE_SIZE = 1e-12  # The triangle has no size.
_MAX_RELATIVE_SIZE = 1e3  # The triangle touches a site.
_MIN_CLEARANCE_M = 1e-30  # The triangle lies among the sites.
_MAX_SQUARED_ERROR_M2 = 1e100  # J is singular at every corner.

# The constants below are empirical. They choose among bounds that are all valid, so they affect
# how tight a bound is, and hence how many triangles a proof needs.

# Below this relative size, more of the remainder's cross term goes on the site's own direction.
_SMALL_RELATIVE_SIZE = 0.02
# Above this squared geometric dilution of precision (GDOP), the estimate of the weight that a site
# needs grows in proportion to the squared GDOP.
_HIGH_SQUARED_GDOP = 20
# A site's constant weight is 0 if its isotropic remainder would be this fraction of it, or more.
_MAX_ISOTROPIC_REMAINDER = 0.4


class _Remainder(NamedTuple):
    """The multiples of e e' and of the identity that must be subtracted from a site's term of J."""

    radial: np.ndarray
    isotropic: np.ndarray


def triangle_bounds(
    layout: Layout,
    triangles: np.ndarray,
    sites: np.ndarray,
    curves: InformationCurves,
    typical_information: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return an upper bound on the CRB in each triangle, and the CRB at its corners.

    Parameters
    ----------
    layout
        The source of the path loss, the timing error and the kind of clock.
    triangles
        `(triangles, 3, 2)`, m.
    sites
        `(triangles, count, 3)`, m: the sites that are counted in each triangle. The first axis may
        have the length 1. Leaving out a site only raises both results.
    curves
        The curves of those sites, `(triangles, count)` or `(1, count)`.
    typical_information
        Roughly the eigenvalue of J at the worst point, in 1/m^2. It only guides the choice among
        valid bounds.

    Returns
    -------
    upper_bound
        `(triangles,)`, m^2.
    at_corners
        `(triangles, 3)`, m^2.
    """
    centre, radius_m = mesh.enclosing_circles(triangles)
    ex, ey, distance_m = layout.sightlines(triangles, sites[:, None])
    corner_weight = layout.weight(distance_m, curves[:, None])
    at_corners = fisher_from_weights(corner_weight, ex, ey, layout.unknown_clock).squared_error()

    nearest_m = _nearest_distance(sites, centre, radius_m)
    relative_size = np.minimum(radius_m[:, None] / nearest_m, _MAX_RELATIVE_SIZE)
    max_weight = layout.weight(nearest_m, curves)
    min_weight = corner_weight.min(axis=1)
    far_field_factor = np.ones_like(nearest_m)
    if layout.unknown_clock:
        far_field_factor = _far_field_factor(sites, centre, radius_m, nearest_m)

    # The first way counts each site with its true weights.
    true_remainder = _remainder(layout.path_loss_exponent, relative_size)
    true_radial = max_weight * true_remainder.radial
    true_isotropic = max_weight * true_remainder.isotropic * far_field_factor

    # The second way counts it with a constant weight, as if the path loss exponent were 0.
    constant_remainder = _remainder(0.0, relative_size)
    isotropic_fraction = constant_remainder.isotropic * far_field_factor
    useful_weight = _useful_weight(min_weight, at_corners, typical_information, layout)
    is_usable = (isotropic_fraction < _MAX_ISOTROPIC_REMAINDER) & (constant_remainder.radial < 1)
    # The root gives about the weight that minimizes `constant_loss`, below.
    constant_weight = np.minimum(min_weight, useful_weight / np.sqrt(isotropic_fraction + TINY))
    constant_weight *= is_usable
    constant_isotropic = constant_weight * isotropic_fraction

    # The first way loses its isotropic remainder. The second also loses the weight that it omits.
    # A weight w is valued at useful * w / (w + useful), which saturates at the useful weight.
    max_saturation = max_weight / (max_weight + useful_weight)
    constant_saturation = constant_weight / (constant_weight + useful_weight)
    constant_loss = constant_isotropic + useful_weight * (max_saturation - constant_saturation)
    use_true_weight = (true_radial < min_weight) & (true_isotropic < constant_loss)

    counted_weight = np.where(
        use_true_weight[:, None],
        corner_weight - true_radial[:, None],
        (constant_weight * (1 - constant_remainder.radial))[:, None],
    )
    isotropic = np.where(use_true_weight, true_isotropic, constant_isotropic)
    matrix = fisher_from_weights(counted_weight, ex, ey, layout.unknown_clock)
    upper_bound = matrix.squared_error(isotropic.sum(axis=1, keepdims=True)).max(axis=1)
    return upper_bound, at_corners


def _nearest_distance(sites: np.ndarray, centre: np.ndarray, radius_m: np.ndarray) -> np.ndarray:
    """Return the distance in 3-D from each site to each circle, `(triangles, count)`, in metres."""
    dx = centre[:, :1] - sites[..., 0]
    dy = centre[:, 1:] - sites[..., 1]
    horizontal_m = np.maximum(np.sqrt(dx**2 + dy**2) - radius_m[:, None], 0)
    return np.sqrt(horizontal_m**2 + sites[..., 2] ** 2 + MIN_SQUARED_DISTANCE_M2)


def _remainder(path_loss_exponent: float, relative_size: np.ndarray) -> _Remainder:
    """Return the remainder of the interpolation, for a site whose largest weight is 1.

    Let g be the magnitude of e's component on any axis, and d the distance from the site. Along any
    line, the second derivative of w g^2 is at most (a g^2 + b g + 2) / d^2. Linear interpolation
    errs by at most radius^2 / 2 times that. Within the triangle g exceeds its value at a corner by
    at most t. So, with g as that value, the error is at most

        relative_size^2 / 2 * (a g^2 + 2 (a t + b / 2) g + (a t + b) t + 2).

    The term in g^2 is radial, the constant is isotropic, and the cross term in g is split.
    """
    weight_curvature = path_loss_exponent * (path_loss_exponent + 1)  # a
    mixed_curvature = 4 * path_loss_exponent + 2 * _CURVATURE  # b
    max_turn = 2 * relative_size  # t
    cross_term = weight_curvature * max_turn + mixed_curvature / 2
    turn_term = (weight_curvature * max_turn + mixed_curvature) * max_turn

    # By Young's inequality, 2 g <= split g^2 + 1 / split for any split above 0. A small triangle
    # has a small radial remainder, so it can afford a larger split.
    split = np.maximum(_SMALL_RELATIVE_SIZE / np.maximum(relative_size, _MIN_RELATIVE_SIZE), 1)
    half_squared_size = 0.5 * relative_size * relative_size
    return _Remainder(
        radial=half_squared_size * (weight_curvature + cross_term * split),
        isotropic=half_squared_size * (cross_term / split + turn_term + 2),
    )


def _far_field_factor(
    sites: np.ndarray, centre: np.ndarray, radius_m: np.ndarray, nearest_m: np.ndarray
) -> np.ndarray:
    """Return the factor, at most 1, by which TDoA reduces the isotropic remainder.

    The result is `(triangles, count)`. TDoA depends only on differences of directions, so the
    direction from the sites' centroid may be subtracted from each. Far from the sites, those
    differences change much more slowly than the directions themselves.
    """
    centroid = sites.mean(axis=1)
    site_offset_m = np.linalg.norm(sites - centroid[:, None], axis=2)
    to_centre = centre - centroid[:, :2]
    triangle_distance_m = (np.hypot(to_centre[:, 0], to_centre[:, 1]) - radius_m)[:, None]
    clearance_m = np.maximum(triangle_distance_m - site_offset_m, _MIN_CLEARANCE_M)

    # `speed_ratio` bounds the first and the second derivative of the difference, relative to the
    # bounds on those of the direction itself. The 3 is from a unit vector's third derivative, which
    # is at most 3 over the cube of the distance.
    derivative_factor = np.maximum(_CURVATURE, 3 / _CURVATURE * nearest_m / clearance_m)
    speed_ratio = site_offset_m * nearest_m / clearance_m**2 * derivative_factor
    is_far = (speed_ratio < 1) & (triangle_distance_m > site_offset_m)
    # The centroid's direction must be subtracted from every site or from none.
    is_far_from_all = is_far.all(axis=1, keepdims=True)
    # With s as the speed ratio, b and t of `_remainder` shrink by s, and its 2 by s^2. Since
    # 2 s g <= split g^2 + s^2 / split, the radial part stays, and the isotropic one shrinks by s^2.
    return np.where(is_far_from_all, np.minimum(speed_ratio, 1) ** 2, 1.0)


def _useful_weight(
    min_weight: np.ndarray, at_corners: np.ndarray, typical_information: float, layout: Layout
) -> np.ndarray:
    """Estimate the weight beyond which a site adds little, `(triangles, 1)`, in 1/m^2.

    Where the geometric dilution of precision (GDOP) is high, a site needs far more information
    than the error alone suggests.
    """
    unknowns = 3 if layout.unknown_clock else 2
    sites_needed = min(unknowns, min_weight.shape[1])
    weakest_needed = np.partition(min_weight, -sites_needed, axis=1)[:, -sites_needed]
    squared_gdop = weakest_needed * np.minimum(at_corners.min(axis=1), _MAX_SQUARED_ERROR_M2)
    return typical_information * np.maximum(squared_gdop / _HIGH_SQUARED_GDOP, 1)[:, None]
