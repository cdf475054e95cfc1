"""The largest position CRB over the region, proven by branch and bound on triangles.

1. Cut the region into triangles, and evaluate their corners. The worst point so far is the
   incumbent, and its error is a lower bound on the worst case.
2. Take the open triangles that have the largest errors, and bound the CRB in each from above. The
   module `triangle_bounds` does that.
3. Close each triangle whose bound is within the tolerance of the incumbent. Split the others.
4. Repeat from step 2 until no triangle is open. The largest closed bound is then proven.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from cranpos.errors import BlindSpot, ProofGaveUp
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import fisher_from_weights, position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sight import Visibility
from cranpos.physics.geometry.triangle_bounds import triangle_bounds
from cranpos.physics.numerics import chunk_slices
from cranpos.progress import progress

# The relative tolerance on the error. It is well within the 1% that `Design.worst_case_m` promises.
TOLERANCE = 2e-3
# A slow proof settles for this tolerance, which is still within that 1%.
LOOSEST_TOLERANCE = 9e-3
# A proof counts as slow after this many triangles.
_TRIANGLES_BEFORE_LOOSENING = 300_000
# A network of more sites than this is allowed more triangles, in proportion to its sites.
_LARGE_NETWORK_SITES = 200
# After this many triangles the proof gives up, which limits its time.
_MAX_TRIANGLES = 5_000_000

# A squared error above this fraction of the largest is an error within 1% of the worst.
NEAR_WORST = 0.98
# This many triangles are bounded at once. That is enough to vectorize, and few enough that the
# worst triangles still come first.
_BATCH_TRIANGLES = 8192
# Among obstacles each point costs a test of visibility. So the first incumbent is sought at the
# corners of at most this many triangles.
_MAX_EVALUATED_AT_START = 300
# For the same reason, at most this many triangles of each batch may update the incumbent.
_MAX_EVALUATED_PER_BATCH = 600
# A triangle is first bounded with only this many of its nearest sites. That is cheaper, and leaving
# out sites keeps a bound valid.
_NEIGHBOUR_COUNTS = (24, 128)
# More sites are tried if a corner's squared error is above this fraction of the incumbent's. A
# lower value costs time in the bounds, and a higher one splits triangles that could have closed.
_RETRY_FRACTION = 0.7
# A point is a blind spot if, with a weight of 1 for each site, the smaller eigenvalue of J is under
# this times the number of sites. The directions then differ only by rounding error.
_MIN_DIRECTION_SPREAD = 1e-13


class WorstCase(NamedTuple):
    """The worst position error over a region. An error is the root of the CRB.

    Attributes
    ----------
    upper_bound_m
        An upper bound on the error. If the worst case is only sampled, it is the largest one seen.
    point_m
        The worst point that was found.
    error_at_point_m
        The error at that point, which is a lower bound on the worst case.
    near_worst_points
        `(points, 2)`, m: the points that were evaluated and have an error within 1% of that.
    """

    upper_bound_m: float
    point_m: tuple[float, float]
    error_at_point_m: float
    near_worst_points: np.ndarray


def worst_case(
    layout: Layout, curves: InformationCurves, tolerance: float = TOLERANCE
) -> WorstCase:
    """Return the worst position error over the layout's assessed area, for `curves`, `(sites,)`.

    The upper bound is within the relative `tolerance` of the truth, or within 0.9% where that would
    be very slow. For an unknown waveform the worst case is sampled, and not proven.

    Raises
    ------
    BlindSpot
        If the error is infinite somewhere.
    ProofGaveUp
        If no bound could be proven within the limit on triangles.
    InputError
        If the keep-out discs cover the whole assessed area.
    """
    # The level is the factor on a site's information, and is 0 if the site sends nothing.
    is_sending = curves.level > 0
    return search_region(curves[is_sending], layout.select_sites(is_sending), tolerance)


@singledispatch
def search_region(curves: InformationCurves, layout: Layout, tolerance: float) -> WorstCase:
    """Find the worst case by the method for this class of curves. Call it through `worst_case`.

    The default is the branch and bound, which needs the sites' ranges to be independent. A subclass
    of `InformationCurves` for which they are not registers its own function.
    """
    return _BranchAndBound(layout, curves).run(tolerance)


class _BranchAndBound:
    """One proof of the worst case. All errors in it are squared, in m^2."""

    def __init__(self, layout: Layout, curves: InformationCurves) -> None:
        self.layout = layout
        self.curves = curves
        self.worst_error = 0.0
        self.worst_point = np.zeros(2)
        # These hold every point that was near the worst when it was evaluated.
        self.recorded_points: list[np.ndarray] = []
        self.recorded_errors: list[np.ndarray] = []

        # Trying the nearest sites first pays only if they are at most half of all sites.
        self.neighbour_counts = [count for count in _NEIGHBOUR_COUNTS if 2 * count <= len(curves)]
        if self.neighbour_counts:
            from scipy.spatial import KDTree

            self.site_tree = KDTree(layout.sites[:, :2])

    def run(self, tolerance: float) -> WorstCase:
        """Split triangles until every one is closed, and return what has been proven."""
        layout = self.layout
        open_triangles = mesh.refine_to_count(layout.triangles, mesh.MIN_START_TRIANGLES)
        stride = len(open_triangles) // _MAX_EVALUATED_AT_START + 1 if layout.has_obstacles else 1
        self.evaluate_at(layout.with_assessed_area(open_triangles[::stride]).corners)

        priority = np.zeros(len(open_triangles))
        largest_closed_bound = 0.0
        triangles_bounded = 0
        with progress("Proving the worst case") as report:
            while len(open_triangles):
                # Taking the largest errors first finds the worst point, or a blind spot, before
                # the queue can grow.
                order = np.argsort(-priority, kind="stable")
                batch = open_triangles[order[:_BATCH_TRIANGLES]]
                waiting = order[_BATCH_TRIANGLES:]
                batch = layout.without_slivers(batch[~layout.is_kept_out(batch)])

                visibility = layout.visibility(batch)
                upper_bound, worst_corner = self.bound(batch, visibility)
                triangles_bounded += len(batch)
                if triangles_bounded > _MAX_TRIANGLES:
                    self._require_incumbent()
                    raise self._gave_up_error()

                is_closed = upper_bound <= self._closing_level(tolerance, triangles_bounded)
                largest_closed_bound = max(
                    largest_closed_bound, upper_bound[is_closed].max(initial=0)
                )
                children, parents = visibility.select(~is_closed).split(batch[~is_closed])
                open_triangles = np.concatenate([open_triangles[waiting], children])
                priority = np.concatenate([priority[waiting], worst_corner[~is_closed][parents]])
                report(f"{len(open_triangles)} triangles open")
        return self._result(largest_closed_bound)

    def _closing_level(self, tolerance: float, triangles_bounded: int) -> float:
        """Return the largest upper bound with which a triangle is closed."""
        size_factor = max(1, len(self.curves) / _LARGE_NETWORK_SITES)
        if triangles_bounded > _TRIANGLES_BEFORE_LOOSENING * size_factor:
            tolerance = max(tolerance, LOOSEST_TOLERANCE)
        return self.worst_error * (1 + tolerance) ** 2

    def _result(self, largest_closed_bound: float) -> WorstCase:
        self._require_incumbent()
        points = np.concatenate(self.recorded_points)
        errors = np.concatenate(self.recorded_errors)
        return WorstCase(
            upper_bound_m=max(largest_closed_bound, self.worst_error) ** 0.5,
            point_m=(float(self.worst_point[0]), float(self.worst_point[1])),
            error_at_point_m=self.worst_error**0.5,
            near_worst_points=points[errors > NEAR_WORST * self.worst_error],
        )

    # Upper bounds

    def bound(self, triangles: np.ndarray, visibility: Visibility) -> tuple[np.ndarray, np.ndarray]:
        """Return each triangle's upper bound and its largest error at a corner, `(triangles,)`.

        This also updates the incumbent from the corners, which raises BlindSpot at a blind spot.
        """
        upper_bound = np.empty(len(triangles))
        worst_corner = np.empty(len(triangles))
        remaining = np.arange(len(triangles))
        for neighbour_count in [*self.neighbour_counts, None]:  # None stands for all sites.
            upper_bound[remaining], at_corners = self._bound_with_nearest_sites(
                triangles[remaining], visibility.sees_all[remaining], neighbour_count
            )
            worst_corner[remaining] = at_corners.max(axis=1)
            if neighbour_count is not None:
                remaining = remaining[worst_corner[remaining] > _RETRY_FRACTION * self.worst_error]

        if self.layout.has_obstacles:
            # Fewer sites than this leave the position ambiguous, even where the CRB is finite.
            sees_too_few = visibility.sees_all.sum(axis=1) < self.layout.sites_needed
            upper_bound[sees_too_few] = np.inf
            worst_corner[sees_too_few] = np.inf
            self._evaluate_inside_corners(triangles, visibility, worst_corner)
        else:
            # The last pass counted all sites, so its errors at the corners are the true ones.
            self._update_incumbent(triangles[remaining].reshape(-1, 2), at_corners.ravel())
        return upper_bound, worst_corner

    def _bound_with_nearest_sites(
        self, triangles: np.ndarray, is_visible: np.ndarray, neighbour_count: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `triangle_bounds` with the nearest `neighbour_count` sites, or all if None."""
        upper_bound = np.empty(len(triangles))
        at_corners = np.empty((len(triangles), 3))
        # Two equal eigenvalues of this size would give the incumbent's error.
        typical_information = 2 / self.worst_error if self.worst_error else 1.0
        site_count = len(self.curves) if neighbour_count is None else neighbour_count
        # A site's direction has two components at each of the three corners.
        for chunk in chunk_slices(len(triangles), 6 * site_count):
            if neighbour_count is None:
                sites = self.layout.sites[np.newaxis]
                curves = self.curves[np.newaxis]
                in_sight = is_visible[chunk]
            else:
                _, nearest = self.site_tree.query(triangles[chunk].mean(axis=1), neighbour_count)
                sites = self.layout.sites[nearest]
                curves = self.curves[nearest]
                in_sight = np.take_along_axis(is_visible[chunk], nearest, axis=1)
            if self.layout.has_obstacles:
                curves = curves.with_level(curves.level * in_sight)
            upper_bound[chunk], at_corners[chunk] = triangle_bounds(
                self.layout, triangles[chunk], sites, curves, typical_information
            )
        return upper_bound, at_corners

    # The incumbent

    def evaluate_at(self, points: np.ndarray) -> None:
        """Compute the error at `points`, `(points, 2)`, and update the incumbent."""
        errors = position_error(self.layout, self.curves, points) ** 2
        if self.layout.sight is not None:
            visible_sites = self.layout.sight.sees(points).sum(axis=1)
            errors[visible_sites < self.layout.sites_needed] = np.inf
        self._update_incumbent(points, errors)

    def _evaluate_inside_corners(
        self, triangles: np.ndarray, visibility: Visibility, worst_corner: np.ndarray
    ) -> None:
        """Evaluate the most promising triangles just inside their corners.

        The error jumps at the edge of a shadow, so a corner itself could belong to either side.
        """
        candidates = np.flatnonzero(worst_corner > NEAR_WORST * self.worst_error)
        # Triangles that no shadow's edge crosses come first, since their corners' errors are true.
        order = np.lexsort((-worst_corner[candidates], ~visibility.is_uniform[candidates]))
        chosen = candidates[order[:_MAX_EVALUATED_PER_BATCH]]
        self.evaluate_at(mesh.inset(triangles[chosen], mesh.SLIVER_M).reshape(-1, 2))

    def _update_incumbent(self, points: np.ndarray, errors: np.ndarray) -> None:
        """Record the points near the worst. Raise BlindSpot if a new worst is a blind spot."""
        near_worst = np.flatnonzero(errors > NEAR_WORST * self.worst_error)
        candidates = near_worst[~self.layout.is_kept_out(points[near_worst, None])]
        points = points[candidates]
        errors = errors[candidates]
        self.recorded_points.append(points)
        self.recorded_errors.append(errors)
        if errors.max(initial=0) > self.worst_error:
            self.worst_error = float(errors.max())
            self.worst_point = points[errors.argmax()]
            self._check_for_blind_spot()

    # Failures

    def _check_for_blind_spot(self) -> None:
        """Raise BlindSpot if no weights at all could locate a target at the worst point."""
        ex, ey, _ = self.layout.sightlines(self.worst_point)
        unweighted = fisher_from_weights(np.ones_like(ex), ex, ey, self.layout.unknown_clock)
        if np.isinf(self.worst_error) or unweighted.minor < _MIN_DIRECTION_SPREAD * len(ex):
            x, y = self.worst_point
            error = BlindSpot(
                f"the sites cannot locate a target near ({x:.6g}, {y:.6g}): from there they lie in "
                "too few directions, and the error has no bound. Add a site, or shrink the region."
            )
            error.point = (float(x), float(y))
            raise error

    def _require_incumbent(self) -> None:
        """Raise an InputError if every point so far was inside a keep-out disc."""
        if not self.worst_error:
            raise self.layout.empty_region_error()

    def _gave_up_error(self) -> ProofGaveUp:
        x, y = self.worst_point
        return ProofGaveUp(
            "no upper bound on the error could be proven. It is at least "
            f"{self.worst_error**0.5:.4g} m, near ({x:.6g}, {y:.6g}), where the sites lie in "
            "nearly one direction. Add a site, or shrink the region."
        )
