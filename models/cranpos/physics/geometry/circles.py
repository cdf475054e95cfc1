"""The paper's upper bound on the CRB within a circle, and its counterpart for TDoA.

Throughout a circle, a site adds at least w (e e' - shrink * identity) to the Fisher matrix. Here w
is the site's smallest weight in the circle times `Circles.factor`, and e is its direction at the
centre. The shrink allows for how far that direction can turn. The sum over the sites is the matrix
Q of the paper's (7a), and trace(Q^-1) bounds the CRB.

A weight is a site's Fisher information about range, in 1/m^2. It comes from the site's curve, which
is a factor, the level, times a function of the path gain (see `physics/curves.py`).

A site's term is indefinite, so a strong site can loosen the bound. But the bound stays valid if a
site is counted with any weight from 0 up to w. `best_counted_weights` searches for the best such
weights.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import fisher_from_weights
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.numerics import TINY, chunk_slices

# A circle may leave out any site. Counting at most this many keeps the work linear in the size of
# a large network.
_MAX_COUNTED_SITES = 64
# This many counted sites are the nearest. The rest are farther, in case the near ones are in a row.
_NEAREST_COUNTED_SITES = 48
# This avoids 0 / 0 for a site that is directly above a circle's centre.
_MIN_COS_ELEVATION = 1e-100
# This avoids 0 / 0 for a site that is inside a circle, at the target's height.
_TINY_M2 = 1e-100
# A weight is divided by a geometric weight of at least this, so that the ratio cannot overflow.
_MIN_GEOMETRIC_WEIGHT = 1e-200
# This stands for infinity where it may be multiplied by 0.
_UNLIMITED_SCALE = 1e100
# The higher this empirical exponent is, the less `_geometric_weights` counts a site whose direction
# is uncertain. It sets the ascent's first guess and the test `too_coarse`, and so shapes the cover.
_GEOMETRIC_WEIGHT_EXPONENT = 8

# The constants below tune the ascent in `best_counted_weights`. They are empirical, and trade its
# time against the tightness of its bound.

# The most steps in `rough_bounds`, which serves to rank circles and to decide which to split.
_ROUGH_STEPS = 20
# The most steps for a bound that is reported or linearized.
_TIGHT_STEPS = 400
# The step size is multiplied by this after a step that lowers the bound.
_STEP_GROWTH = 1.5
# The step size is multiplied by this after a step that is rejected.
_STEP_SHRINKAGE = 0.3
# One step changes the logarithm of a weight by at most this.
_MAX_LOG_CHANGE = 3
# A step must lower the bound by more than this fraction. A smaller change may be rounding error.
_MIN_IMPROVEMENT = 1e-13
# A circle's ascent has stalled when its step size falls to this.
_MIN_STEP_SIZE = 1e-4
# A circle's ascent has converged when its relative duality gap falls to this.
_GAP_TOLERANCE = 1e-9
# This many circles are tightened at once. Smaller batches stop sooner, and larger ones vectorize.
_CIRCLES_PER_BATCH = 16


class Circles(NamedTuple):
    """Circles, and the geometry of each site that they count.

    In a circle, a site adds at least weight * `factor` * (e e' - `shrink` * identity) to the Fisher
    matrix, where the weight is that at the circle's farthest point. All arrays but the first two
    are `(circles, counted sites)`.
    """

    centre: np.ndarray  # (circles, 2), m
    radius: np.ndarray  # (circles,), m
    site: np.ndarray  # The index of each counted site.
    # The direction e, from the site to the centre.
    ex: np.ndarray
    ey: np.ndarray
    shrink: np.ndarray
    factor: np.ndarray
    farthest_m: np.ndarray  # m, from the site to the circle's farthest point

    def select(self, which: slice | np.ndarray | list[int]) -> "Circles":
        """Return the circles that a slice, a mask or indices select."""
        return Circles(*(array[which] for array in self))

    def weight(self, layout: Layout, curves: InformationCurves) -> np.ndarray:
        """Return the largest weight with which each site may be counted, in 1/m^2."""
        return self.factor * layout.weight(self.farthest_m, curves[self.site])


class BoundTangent(NamedTuple):
    """The inverse of each circle's bound, and a plane in the curves' levels that lies above it."""

    precision: np.ndarray  # (circles,), 1/m^2
    intercept: np.ndarray  # (circles,), 1/m^2
    gradient: np.ndarray  # (circles, sites)


class _Evaluation(NamedTuple):
    """The circles' bounds for some counted weights.

    The derivative of a bound's inverse by a site's weight is its benefit less its harm. Both are
    `(circles, counted sites)`, and mean nothing where the bound is infinite.
    """

    bound: np.ndarray  # (circles,), m^2
    benefit: np.ndarray  # This comes from the term e e'.
    harm: np.ndarray  # This comes from the shrink.


def make_circles(layout: Layout, centre: np.ndarray, radius_m: np.ndarray) -> Circles:
    """Return the circles that have these centres, `(circles, 2)`, and radii, in metres."""
    site = _counted_sites(layout, centre)
    ex, ey, distance_m = layout.sightlines(centre, layout.sites[site])
    height_m = layout.sites[site, 2]
    cos_elevation = np.maximum(np.hypot(ex, ey), _MIN_COS_ELEVATION)
    horizontal_m = cos_elevation * distance_m
    radius_column_m = radius_m[:, None]

    if layout.unknown_clock:
        # Within the circle the unit vector moves by at most the chord d. So a component that is g
        # at the centre has a square of at least (1 - k) (g^2 - d^2 / k), for any k from 0 to 1.
        # With k = sqrt(d), the factor is 1 - sqrt(d) and the shrink is d^1.5.
        max_angle = np.arcsin(np.minimum(radius_column_m / distance_m, 1))
        chord = np.minimum(2 * np.sin(max_angle / 2), 1)
        shrink = chord**1.5
        factor = 1 - np.sqrt(chord)
    else:
        # This is the paper's bound, in the plane. The factor is the least squared cosine of the
        # site's elevation, which is 1 for a site at the target's height.
        ex = ex / cos_elevation
        ey = ey / cos_elevation
        shrink = np.minimum(radius_column_m / horizontal_m, 1)
        nearest_m = np.maximum(horizontal_m - radius_column_m, 0)
        factor = nearest_m**2 / (nearest_m**2 + height_m**2 + _TINY_M2)
    return Circles(
        centre=centre,
        radius=radius_m,
        site=site,
        ex=ex,
        ey=ey,
        shrink=shrink,
        factor=factor,
        farthest_m=np.hypot(horizontal_m + radius_column_m, height_m),
    )


def join_circles(groups: list[Circles]) -> Circles:
    """Concatenate several sets of circles."""
    fields = [np.concatenate(groups_of_field) for groups_of_field in zip(*groups, strict=True)]
    return Circles(*fields)


def too_coarse(circles: Circles, unknown_clock: bool) -> np.ndarray:
    """Return whether each circle is so large that it may give no finite bound, `(circles,)`.

    A circle that is not too coarse gives a bound for every design in which all its sites send.
    """
    return np.isinf(_evaluate(circles, _geometric_weights(circles), unknown_clock).bound)


def best_counted_weights(
    circles: Circles,
    weight: np.ndarray,
    unknown_clock: bool,
    steps: int,
    good_enough: float | np.ndarray = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose how much of each site's weight to count, so that each circle's bound is least.

    The method is a multiplicative ascent on the bound's inverse, which is concave. Each step scales
    a weight by a power of the site's benefit over its harm. Every iterate gives a valid bound, so
    running out of steps only leaves the bound looser.

    Parameters
    ----------
    weight
        `(circles, counted sites)`, 1/m^2: the upper limits, from `Circles.weight`.
    steps
        The largest number of steps.
    good_enough
        A circle stops as soon as its bound is below this, in m^2.

    Returns
    -------
    counted_weight
        `(circles, counted sites)`, 1/m^2.
    bound
        `(circles,)`, m^2.
    """
    counted_weight = _first_guess(circles, weight, unknown_clock)
    bound, benefit, harm = _evaluate(circles, counted_weight, unknown_clock)
    step_size = np.ones(len(bound))
    for _ in range(steps):
        # The bound's inverse is concave and scales with the weights, so it is at most its gradient
        # times any other weights. Hence no choice of weights gives a bound below this one.
        with np.errstate(all="ignore"):
            best_possible = 1 / (weight * np.maximum(benefit - harm, 0)).sum(axis=1)
        goal = np.maximum(best_possible * (1 + _GAP_TOLERANCE), good_enough)
        active = np.flatnonzero(np.isfinite(bound) & (bound > goal) & (step_size > _MIN_STEP_SIZE))
        if not len(active):
            break

        log_ratio = np.log(np.maximum(benefit[active], TINY) / np.maximum(harm[active], TINY))
        log_change = np.clip(step_size[active, None] * log_ratio, -_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)
        trial_weight = np.minimum(weight[active], counted_weight[active] * np.exp(log_change))
        trial = _evaluate(circles.select(active), trial_weight, unknown_clock)

        is_better = trial.bound < bound[active] * (1 - _MIN_IMPROVEMENT)
        step_size[active] *= np.where(is_better, _STEP_GROWTH, _STEP_SHRINKAGE)
        improved = active[is_better]
        counted_weight[improved] = trial_weight[is_better]
        bound[improved] = trial.bound[is_better]
        benefit[improved] = trial.benefit[is_better]
        harm[improved] = trial.harm[is_better]
    return counted_weight, bound


def rough_bounds(
    layout: Layout, circles: Circles, curves: InformationCurves, good_enough: float = 0.0
) -> np.ndarray:
    """Return a quick bound on the CRB in each circle, `(circles,)`, in m^2.

    The bounds are valid, but may be a little loose. A bound is not tightened further once it is
    below `good_enough`, in m^2.
    """
    circle_count, counted_site_count = circles.site.shape
    bounds = np.empty(circle_count)
    for chunk in chunk_slices(circle_count, counted_site_count):
        batch = circles.select(chunk)
        _, bounds[chunk] = best_counted_weights(
            batch, batch.weight(layout, curves), layout.unknown_clock, _ROUGH_STEPS, good_enough
        )
    return bounds


def circle_bounds(layout: Layout, circles: Circles, curves: InformationCurves) -> np.ndarray:
    """Return a bound on the CRB in each circle, `(circles,)`, in m^2. Only the largest is tight."""
    bounds = rough_bounds(layout, circles, curves)
    largest_first = np.argsort(-bounds)
    largest_tight_bound = 0.0
    for start in range(0, len(bounds), _CIRCLES_PER_BATCH):
        rows = largest_first[start : start + _CIRCLES_PER_BATCH]
        if bounds[rows[0]] <= largest_tight_bound:
            break  # No later circle can be the largest.
        batch = circles.select(rows)
        weight = batch.weight(layout, curves)
        _, bounds[rows] = best_counted_weights(
            batch, weight, layout.unknown_clock, _TIGHT_STEPS, good_enough=largest_tight_bound
        )
        largest_tight_bound = max(largest_tight_bound, bounds[rows].max())
    return bounds


def bound_tangent(layout: Layout, circles: Circles, curves: InformationCurves) -> BoundTangent:
    """Return the inverse of each circle's tight bound, and a tangent that lies above it."""
    weight = circles.weight(layout, curves)
    counted_weight, bound = best_counted_weights(
        circles, weight, layout.unknown_clock, _TIGHT_STEPS
    )
    _, benefit, harm = _evaluate(circles, counted_weight, layout.unknown_clock)
    # A site that does more harm than good is not counted in full, so more of its weight is no use.
    with np.errstate(invalid="ignore"):
        by_weight = np.where(np.isfinite(bound)[:, None], np.maximum(benefit - harm, 0), 0)

    # The bound's inverse is at most the sum of `by_weight` times the weights. Each weight is
    # concave in its level, so replacing it by its tangent keeps that sum above the inverse.
    weight_by_level = layout.weight_slope(circles.farthest_m, curves[circles.site])
    gradient = np.zeros((len(bound), len(curves)))
    np.put_along_axis(gradient, circles.site, by_weight * circles.factor * weight_by_level, axis=1)
    intercept = (by_weight * weight).sum(axis=1) - gradient @ curves.level
    return BoundTangent(precision=1 / bound, intercept=intercept, gradient=gradient)


def _counted_sites(layout: Layout, centre: np.ndarray) -> np.ndarray:
    """Return the indices of the sites that each circle counts, `(circles, counted sites)`."""
    site_count = len(layout.sites)
    if site_count <= _MAX_COUNTED_SITES:
        return np.broadcast_to(np.arange(site_count), (len(centre), site_count))

    far_count = _MAX_COUNTED_SITES - _NEAREST_COUNTED_SITES
    far_ranks = np.linspace(_NEAREST_COUNTED_SITES, site_count - 1, far_count).astype(int)
    ranks = np.concatenate([np.arange(_NEAREST_COUNTED_SITES), far_ranks])
    counted_sites = []
    for chunk in chunk_slices(len(centre), site_count):
        nearest_first = np.argsort(layout.sightlines(centre[chunk]).distance_m, axis=1)
        counted_sites.append(nearest_first[:, ranks])
    return np.concatenate(counted_sites)


def _evaluate(circles: Circles, counted_weight: np.ndarray, unknown_clock: bool) -> _Evaluation:
    matrix = fisher_from_weights(counted_weight, circles.ex, circles.ey, unknown_clock)
    total_shrink = (counted_weight * circles.shrink).sum(axis=1)
    major = matrix.major - total_shrink
    minor = matrix.minor - total_shrink
    with np.errstate(all="ignore"):  # Errors arise only where the bound is infinite.
        # The inverse of the bound is major * minor / (major + minor). It falls at this rate as both
        # eigenvalues shrink.
        harm_per_shrink = (major**2 + minor**2) / (major + minor) ** 2
        return _Evaluation(
            bound=matrix.squared_error(total_shrink),
            benefit=matrix.precision_gradient(total_shrink),
            harm=circles.shrink * harm_per_shrink[:, None],
        )


def _geometric_weights(circles: Circles) -> np.ndarray:
    """Return weights from geometry alone. A site whose direction is uncertain gets almost 0."""
    return (1 - circles.shrink) ** _GEOMETRIC_WEIGHT_EXPONENT * (circles.factor > 0)


def _first_guess(circles: Circles, weight: np.ndarray, unknown_clock: bool) -> np.ndarray:
    """Return each circle's full weights or its geometric ones, whichever bound it better."""
    # The geometric weights are scaled up until one of them reaches its site's full weight.
    geometric = _geometric_weights(circles) * (weight > 0)
    no_limit = weight.max() * _UNLIMITED_SCALE
    scale_limit = weight / np.maximum(geometric, _MIN_GEOMETRIC_WEIGHT)
    geometric *= np.where(geometric > 0, scale_limit, no_limit).min(axis=1, keepdims=True)

    full_bound = _evaluate(circles, weight, unknown_clock).bound
    geometric_bound = _evaluate(circles, geometric, unknown_clock).bound
    return np.where((full_bound <= geometric_bound)[:, None], weight, geometric)
