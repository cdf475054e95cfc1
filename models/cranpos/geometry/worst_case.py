"""A proven ceiling on the position error over the region, by branch and bound on triangles.

Inside a triangle the Fisher matrix is at least the linear interpolation of its corners, less a remainder
from its second derivative. trace(inverse(J)) is convex, so the corners then bound the whole triangle. The
remainder falls with the square of the triangle's size. It holds for any weight that is concave in the gain.
"""

from typing import NamedTuple

import numpy as np

from cranpos.errors import BlindSpot, SolveError
from cranpos.geometry import mesh
from cranpos.geometry.error import fisher, position_error
from cranpos.geometry.layout import Layout
from cranpos.geometry.sight import Survey
from cranpos.links.curves import Curves
from cranpos.links.spectra import blocks
from cranpos.progress import progress

TOLERANCE = 2e-3
_LOOSEST_TOLERANCE = 9e-3
_PATIENCE, _MOST_TRIANGLES, _BATCH = 300_000, 5_000_000, 8192
_FIRST_LOOK = 300  # triangles
_TURN = 2 / np.sqrt(3)  # The most that a unit vector's second derivative can be, times the distance squared.
_NEIGHBOURS = (24, 128)


class WorstCase(NamedTuple):
    ceiling_m: float
    point_m: tuple[float, float]
    at_point_m: float
    hot_points: np.ndarray  # (points, 2): those seen whose error was near the worst


def _remainder(exponent: float, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a site of weight 1 can lose between corners: along its own direction, and in every direction.

    `size` is the triangle's radius over its least distance from the site.
    """
    a, b, x = exponent * (exponent + 1), 4 * exponent + 2 * _TURN, 2 * size
    cross, half_square = a * x + b / 2, 0.5 * size * size
    # Any split of the cross term is valid. Small triangles can spare more along the site's own direction.
    split = np.maximum(0.02 / np.maximum(size, 1e-12), 1)
    return half_square * (a + cross * split), half_square * (cross / split + (a * x + b) * x + 2)


def _far_field(sites: np.ndarray, centre: np.ndarray, radius: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """`(triangles, count)`: how much of the loss in every direction remains when the clock is unknown.

    Then only differences of directions count, so all may be taken from that of the sites' middle. From afar those
    differences turn far more slowly than the directions. The third derivative of a unit vector is at most 3 / d^3.
    """
    middle = sites.mean(axis=1)
    apart = np.linalg.norm(sites - middle[:, None], axis=2)
    reach = (np.hypot(*(centre - middle[:, :2]).T) - radius)[:, None]
    clear = np.maximum(reach - apart, 1e-30)
    slower = apart * nearest / clear**2 * np.maximum(_TURN, 3 / _TURN * nearest / clear)
    return np.where(((slower < 1) & (reach > apart)).all(axis=1, keepdims=True), np.minimum(slower, 1) ** 2, 1.0)


def triangle_bounds(
    layout: Layout, triangles: np.ndarray, sites: np.ndarray, curves: Curves, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Squared errors: a ceiling over each triangle, and the value at each of its corners.

    `sites`, `(triangles or 1, count, 3)`, are those counted; leaving any out only raises both. `scale`, the
    weight that matters, steers the choice between bounds that are all valid.
    """
    centre, radius = mesh.enclosing_circles(triangles)
    ex, ey, distance = layout.sightlines(triangles, sites[:, None])
    weight = layout.weight(distance, curves[:, None])
    across = np.sqrt((centre[:, :1] - sites[..., 0]) ** 2 + (centre[:, 1:] - sites[..., 1]) ** 2)
    nearest = np.sqrt(np.maximum(across - radius[:, None], 0) ** 2 + sites[..., 2] ** 2 + 1e-18)
    size = np.minimum(radius[:, None] / nearest, 1e3)
    most, least = layout.weight(nearest, curves), weight.min(axis=1)
    own, shrink = (most * part for part in _remainder(layout.exponent, size))

    # Where the sites lie in nearly one direction, it takes far more weight than the error alone suggests.
    corners = fisher(weight, ex, ey, layout.unknown_clock).squared_error()
    needed = min(2 + layout.unknown_clock, least.shape[1])
    dilution = np.partition(least, -needed, axis=1)[:, -needed] * np.minimum(corners.min(axis=1), 1e100) / 20
    matters = scale * np.maximum(dilution, 1)[:, None]

    # A site that is near, or very strong, does better counted at a constant lower weight, or not at all.
    flat_own, flat_shrink = _remainder(0.0, size)
    if layout.unknown_clock:
        remains = _far_field(sites, centre, radius, nearest)
        shrink, flat_shrink = shrink * remains, flat_shrink * remains
    flat = np.minimum(least, matters / np.sqrt(flat_shrink + 1e-300)) * (flat_shrink < 0.4) * (flat_own < 1)
    flat_loss = flat * flat_shrink + matters * (most / (most + matters) - flat / (flat + matters))
    exact = (own < least) & (shrink < flat_loss)
    counted = np.where(exact[:, None], weight - own[:, None], (flat * (1 - flat_own))[:, None])
    shrink = np.where(exact, shrink, flat * flat_shrink).sum(axis=1, keepdims=True)
    ceiling = fisher(counted, ex, ey, layout.unknown_clock).squared_error(shrink).max(axis=1)
    return ceiling, corners


class _Search:
    """The worst point so far, and the means to bound triangles against it."""

    def __init__(self, layout: Layout, curves: Curves) -> None:
        self.layout, self.curves = layout, curves
        self.worst, self.point = 0.0, np.zeros(2)
        self.seen: list[np.ndarray] = []
        self.counts = [count for count in _NEIGHBOURS if 2 * count <= len(curves)]
        if self.counts:
            from scipy.spatial import KDTree

            self.tree = KDTree(layout.sites[:, :2])

    def consider(self, points: np.ndarray, squared: np.ndarray) -> None:
        near = squared > 0.98 * self.worst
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

    def look_at(self, points: np.ndarray) -> None:
        squared = position_error(self.layout, self.curves, points) ** 2
        if self.layout.sight:
            squared[self.layout.sight.sees(points).sum(axis=1) < self.layout.needed] = np.inf
        self.consider(points, squared)

    def blind_spot(self) -> BlindSpot:
        error = BlindSpot(
            f"the sites cannot locate a target near ({self.point[0]:.6g}, {self.point[1]:.6g}): from there "
            "they lie in too few directions, and the error has no bound. Add a site, or shrink the region."
        )
        error.point = (float(self.point[0]), float(self.point[1]))
        return error

    def gave_up(self) -> SolveError:
        return SolveError(
            f"no ceiling on the error could be proven. It is at least {self.worst**0.5:.4g} m, near "
            f"({self.point[0]:.6g}, {self.point[1]:.6g}), where the sites lie in nearly one direction. "
            "Add a site, or shrink the region."
        )

    def _bounds(self, triangles: np.ndarray, seen: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        ceiling, corners = np.empty(len(triangles)), np.empty((len(triangles), 3))
        for block in blocks(len(triangles), 6 * (count or len(self.curves))):
            near = self.tree.query(triangles[block].mean(axis=1), count)[1] if count else None
            sites, curves = self.layout.sites[near], self.curves[near]
            if self.layout.sight:
                curves = curves.at_level(
                    curves.level * (seen[block] if near is None else np.take_along_axis(seen[block], near, 1))
                )
            scale = 2 / self.worst if self.worst else 1.0
            ceiling[block], corners[block] = triangle_bounds(self.layout, triangles[block], sites, curves, scale)
        return ceiling, corners

    def bound(self, triangles: np.ndarray, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
        """Each triangle's ceiling and its worst corner, from as few of the nearest sites as will do."""
        ceiling, heat = np.empty(len(triangles)), np.empty(len(triangles))
        rest = np.arange(len(triangles))
        for count in (*self.counts, None):
            ceiling[rest], corners = self._bounds(triangles[rest], survey.sure[rest], count)
            heat[rest] = corners.max(axis=1)
            if count:
                rest = rest[heat[rest] > 0.7 * self.worst]
        if not self.layout.sight:
            self.consider(triangles[rest].reshape(-1, 2), corners.ravel())
            return ceiling, heat
        # A corner on a shadow's edge has two errors. Just inside the triangle it has the one that counts here.
        too_few = survey.sure.sum(axis=1) < self.layout.needed
        ceiling[too_few] = heat[too_few] = np.inf
        hot = np.flatnonzero(heat > 0.98 * self.worst)
        hot = hot[np.lexsort((-heat[hot], ~survey.is_settled[hot]))[: 2 * _FIRST_LOOK]]
        self.look_at(mesh.shrunk(triangles[hot], mesh.SLIVER_M).reshape(-1, 2))
        return ceiling, heat


def worst_case(layout: Layout, curves: Curves, tolerance: float = TOLERANCE) -> WorstCase:
    """A ceiling that is within `tolerance` of the error at the point returned, or 0.9% where that is very slow."""
    layout, curves = layout.only(curves.level > 0), curves[curves.level > 0]
    search = _Search(layout, curves)
    triangles = mesh.at_least(layout.triangles, 32)
    search.look_at(layout.over(triangles[:: len(triangles) // _FIRST_LOOK + 1] if layout.sight else triangles).corners)
    heat, proven, tried = np.zeros(len(triangles)), 0.0, 0
    with progress("Proving the worst case") as step:
        while len(triangles):
            # Hottest first: it finds the worst point, or a blind spot, before the queue can grow.
            order = np.argsort(-heat, kind="stable")
            batch, later = triangles[order[:_BATCH]], order[_BATCH:]
            batch = layout.without_slivers(batch[~layout.kept_out(batch)])
            ceiling, batch_heat = search.bound(batch, survey := layout.survey(batch))
            tried += len(batch)
            if tried > _MOST_TRIANGLES:
                raise search.gave_up() if search.worst else layout.all_kept_out()
            allowed = max(tolerance, _LOOSEST_TOLERANCE * (tried > _PATIENCE * max(1, len(curves) / 200)))
            closed = ceiling <= search.worst * (1 + allowed) ** 2
            proven = max(proven, ceiling[closed].max(initial=0))
            parts, parent = survey.rows(~closed).split(batch[~closed])
            triangles = np.concatenate([triangles[later], parts])
            heat = np.concatenate([heat[later], batch_heat[~closed][parent]])
            step(f"{len(triangles)} triangles open")
    if not search.worst:
        raise layout.all_kept_out()
    seen = np.concatenate(search.seen)
    point = (float(search.point[0]), float(search.point[1]))
    return WorstCase(
        max(proven, search.worst) ** 0.5, point, search.worst**0.5, seen[seen[:, 2] > 0.98 * search.worst, :2]
    )
