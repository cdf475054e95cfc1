"""A proven upper bound on the largest position CRB over the region, by branch and bound on triangles.

Inside a triangle the Fisher matrix is at least the linear interpolation of its corners, less a remainder
from its second derivative. trace(inverse(J)) is convex, so the corners then bound the whole triangle. The
remainder falls with the square of the triangle's size. It holds for any weight that is concave in the gain.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from cranpos.errors import BlindSpot, SolveError
from cranpos.physics.curves import Curves
from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.error import fisher, position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sight import Visibility
from cranpos.physics.links import blocks
from cranpos.progress import progress

TOLERANCE = 2e-3  # Relative. It is well within the 1% that `Design.worst_case_m` promises.
_LOOSEST_TOLERANCE = 9e-3  # Still within that 1%. It applies after `_PATIENCE` triangles.
# Limits on time: the search loosens its tolerance, then gives up.
_PATIENCE, _MOST_TRIANGLES = 300_000, 5_000_000
# Triangles bounded at once: enough to vectorize, and few enough to keep the search best-first.
_BATCH = 8192
# Triangles sampled for an incumbent among obstacles, where a point costs a visibility test.
_FIRST_SAMPLE = 300
# The largest second derivative of a unit vector, times the distance squared.
_CURVATURE = 2 / np.sqrt(3)
# The nearest sites are tried first: leaving sites out is cheaper, and keeps a bound valid.
_NEIGHBOURS = (24, 128)
_NEAR_WORST = 0.98  # Of the largest squared error, so within 1% of the worst error.


class ProofGaveUp(SolveError):
    """The branch and bound reached its limit on triangles."""


class WorstCase(NamedTuple):
    ceiling_m: float  # The upper bound on the root of the CRB, over the region.
    point_m: tuple[float, float]  # The worst point found.
    at_point_m: float  # The root of the CRB there, and so a lower bound on the worst case.
    hot_points: np.ndarray  # (points, 2), m: the points evaluated whose error is within 1% of that


def _remainder(exponent: float, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interpolation remainder of a site of weight 1: the multiples of e e' and of the identity to subtract.

    `size` is the triangle's radius over its least distance from the site.
    """
    a, b, x = exponent * (exponent + 1), 4 * exponent + 2 * _CURVATURE, 2 * size
    cross, half_square = a * x + b / 2, 0.5 * size * size
    # Any split of the cross term is valid. Small triangles can spare more along the site's own direction.
    split = np.maximum(0.02 / np.maximum(size, 1e-12), 1)
    return half_square * (a + cross * split), half_square * (cross / split + (a * x + b) * x + 2)


def _far_field(
    sites: np.ndarray, centre: np.ndarray, radius: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """`(triangles, count)`: the factor, at most 1, by which TDoA reduces the remainder's identity term.

    TDoA depends only on differences of unit vectors, so that of the sites' centroid may be subtracted from each. Far
    away the differences vary much more slowly than the vectors. A unit vector's third derivative is at most 3 / d^3.
    """
    middle = sites.mean(axis=1)
    apart = np.linalg.norm(sites - middle[:, None], axis=2)
    reach = (np.hypot(*(centre - middle[:, :2]).T) - radius)[:, None]
    clear = np.maximum(reach - apart, 1e-30)
    slower = apart * nearest / clear**2 * np.maximum(_CURVATURE, 3 / _CURVATURE * nearest / clear)
    return np.where(
        ((slower < 1) & (reach > apart)).all(axis=1, keepdims=True), np.minimum(slower, 1) ** 2, 1.0
    )


def triangle_bounds(
    layout: Layout, triangles: np.ndarray, sites: np.ndarray, curves: Curves, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The CRB, m^2: an upper bound over each triangle, `(triangles,)`, and its value at the corners, `(triangles, 3)`.

    `sites`, `(triangles or 1, count, 3)`, are those counted; leaving any out only raises both. `scale`, 1/m^2, is about
    the information that the worst point has. It only steers the choice between bounds that are all valid.
    """
    centre, radius = mesh.enclosing_circles(triangles)
    ex, ey, distance = layout.sightlines(triangles, sites[:, None])
    weight = layout.weight(distance, curves[:, None])
    across = np.sqrt((centre[:, :1] - sites[..., 0]) ** 2 + (centre[:, 1:] - sites[..., 1]) ** 2)
    nearest = np.sqrt(np.maximum(across - radius[:, None], 0) ** 2 + sites[..., 2] ** 2 + 1e-18)
    size = np.minimum(radius[:, None] / nearest, 1e3)
    most, least = layout.weight(nearest, curves), weight.min(axis=1)
    own, shrink = (most * part for part in _remainder(layout.exponent, size))

    # Where the GDOP is high, a site needs far more information than the error alone suggests.
    corners = fisher(weight, ex, ey, layout.unknown_clock).squared_error()
    needed = min(2 + layout.unknown_clock, least.shape[1])
    gdop_factor = (
        np.partition(least, -needed, axis=1)[:, -needed]
        * np.minimum(corners.min(axis=1), 1e100)
        / 20
    )
    matters = scale * np.maximum(gdop_factor, 1)[:, None]

    # A site that is near, or very strong, does better counted at a constant lower weight, or not at all.
    flat_own, flat_shrink = _remainder(0.0, size)
    if layout.unknown_clock:
        remains = _far_field(sites, centre, radius, nearest)
        shrink, flat_shrink = shrink * remains, flat_shrink * remains
    flat = (
        np.minimum(least, matters / np.sqrt(flat_shrink + 1e-300))
        * (flat_shrink < 0.4)
        * (flat_own < 1)
    )
    flat_loss = flat * flat_shrink + matters * (most / (most + matters) - flat / (flat + matters))
    exact = (own < least) & (shrink < flat_loss)
    counted = np.where(exact[:, None], weight - own[:, None], (flat * (1 - flat_own))[:, None])
    shrink = np.where(exact, shrink, flat * flat_shrink).sum(axis=1, keepdims=True)
    upper = fisher(counted, ex, ey, layout.unknown_clock).squared_error(shrink).max(axis=1)
    return upper, corners


class _Search:
    """The incumbent of the branch and bound, which is the worst point so far, and the bounding step."""

    def __init__(self, layout: Layout, curves: Curves) -> None:
        self.layout, self.curves = layout, curves
        self.worst, self.point = 0.0, np.zeros(2)
        self.seen: list[np.ndarray] = []
        self.counts = [count for count in _NEIGHBOURS if 2 * count <= len(curves)]
        if self.counts:
            from scipy.spatial import KDTree

            self.tree = KDTree(layout.sites[:, :2])

    def update_incumbent(self, points: np.ndarray, squared: np.ndarray) -> None:
        near = squared > _NEAR_WORST * self.worst
        points, squared = points[near], squared[near]
        allowed = ~self.layout.kept_out(points[:, None])
        points, squared = points[allowed], squared[allowed]
        self.seen.append(np.column_stack([points, squared]))
        if squared.max(initial=0) > self.worst:
            self.worst, self.point = float(squared.max()), points[squared.argmax()]
            ex, ey, _ = self.layout.sightlines(self.point)
            directions = fisher(np.ones_like(ex), ex, ey, self.layout.unknown_clock)
            if np.isinf(self.worst) or directions.minor < 1e-13 * len(ex):
                raise self.blind_spot()

    def evaluate_at(self, points: np.ndarray) -> None:
        squared = position_error(self.layout, self.curves, points) ** 2
        if self.layout.sight:
            squared[self.layout.sight.sees(points).sum(axis=1) < self.layout.needed] = np.inf
        self.update_incumbent(points, squared)

    def blind_spot(self) -> BlindSpot:
        error = BlindSpot(
            f"the sites cannot locate a target near ({self.point[0]:.6g}, {self.point[1]:.6g}): from there "
            "they lie in too few directions, and the error has no bound. Add a site, or shrink the region."
        )
        error.point = (float(self.point[0]), float(self.point[1]))
        return error

    def gave_up(self) -> ProofGaveUp:
        return ProofGaveUp(
            f"no upper bound on the error could be proven. It is at least {self.worst**0.5:.4g} m, near "
            f"({self.point[0]:.6g}, {self.point[1]:.6g}), where the sites lie in nearly one direction. "
            "Add a site, or shrink the region."
        )

    def _bounds(
        self, triangles: np.ndarray, seen: np.ndarray, count: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        upper, corners = np.empty(len(triangles)), np.empty((len(triangles), 3))
        for block in blocks(len(triangles), 6 * (count or len(self.curves))):
            near = self.tree.query(triangles[block].mean(axis=1), count)[1] if count else None
            sites, curves = self.layout.sites[near], self.curves[near]
            if self.layout.sight:
                in_sight = seen[block] if near is None else np.take_along_axis(seen[block], near, 1)
                curves = curves.at_level(curves.level * in_sight)
            scale = 2 / self.worst if self.worst else 1.0
            upper[block], corners[block] = triangle_bounds(
                self.layout, triangles[block], sites, curves, scale
            )
        return upper, corners

    def bound(self, triangles: np.ndarray, visible: Visibility) -> tuple[np.ndarray, np.ndarray]:
        """Each triangle's upper bound and its worst corner, from as few of the nearest sites as will do."""
        upper, priority = np.empty(len(triangles)), np.empty(len(triangles))
        rest = np.arange(len(triangles))
        for count in (*self.counts, None):
            upper[rest], corners = self._bounds(triangles[rest], visible.sure[rest], count)
            priority[rest] = corners.max(axis=1)
            if count:
                rest = rest[priority[rest] > 0.7 * self.worst]
        if not self.layout.sight:
            self.update_incumbent(triangles[rest].reshape(-1, 2), corners.ravel())
            return upper, priority
        # The error jumps at a shadow's edge, so a corner is evaluated just inside its triangle.
        too_few = visible.sure.sum(axis=1) < self.layout.needed
        upper[too_few] = priority[too_few] = np.inf
        rows = np.flatnonzero(priority > _NEAR_WORST * self.worst)
        rows = rows[np.lexsort((-priority[rows], ~visible.is_settled[rows]))[: 2 * _FIRST_SAMPLE]]
        self.evaluate_at(mesh.shrunk(triangles[rows], mesh.SLIVER_M).reshape(-1, 2))
        return upper, priority


def worst_case(layout: Layout, curves: Curves, tolerance: float = TOLERANCE) -> WorstCase:
    """The worst error for `curves`, `(sites,)`, to a relative `tolerance`, or to 0.9% where that is very slow.

    For an unknown waveform it is the worst that sampling finds.
    """
    layout, curves = layout.only(curves.level > 0), curves[curves.level > 0]
    return search_region(curves, layout, tolerance)


@singledispatch
def search_region(curves: Curves, layout: Layout, tolerance: float) -> WorstCase:
    search = _Search(layout, curves)
    triangles = mesh.at_least(layout.triangles, 32)
    stride = len(triangles) // _FIRST_SAMPLE + 1 if layout.sight else 1
    search.evaluate_at(layout.over(triangles[::stride]).corners)
    priority, proven, tried = np.zeros(len(triangles)), 0.0, 0
    with progress("Proving the worst case") as step:
        while len(triangles):
            # Largest error first: that finds the worst point, or a blind spot, before the queue can grow.
            order = np.argsort(-priority, kind="stable")
            batch, later = triangles[order[:_BATCH]], order[_BATCH:]
            batch = layout.without_slivers(batch[~layout.kept_out(batch)])
            upper, batch_priority = search.bound(batch, visible := layout.visibility(batch))
            tried += len(batch)
            if tried > _MOST_TRIANGLES:
                raise search.gave_up() if search.worst else layout.all_kept_out()
            allowed = max(
                tolerance, _LOOSEST_TOLERANCE * (tried > _PATIENCE * max(1, len(curves) / 200))
            )
            closed = upper <= search.worst * (1 + allowed) ** 2
            proven = max(proven, upper[closed].max(initial=0))
            parts, parent = visible.rows(~closed).split(batch[~closed])
            triangles = np.concatenate([triangles[later], parts])
            priority = np.concatenate([priority[later], batch_priority[~closed][parent]])
            step(f"{len(triangles)} triangles open")
    if not search.worst:
        raise layout.all_kept_out()
    seen = np.concatenate(search.seen)
    point = (float(search.point[0]), float(search.point[1]))
    near_worst = seen[seen[:, 2] > _NEAR_WORST * search.worst, :2]
    return WorstCase(max(proven, search.worst) ** 0.5, point, search.worst**0.5, near_worst)
