"""The finite set of points that stands for the region. As in an exchange method, it grows where the error is worst."""

from collections.abc import Callable

import numpy as np
import shapely

from cranpos.physics.geometry import mesh
from cranpos.physics.geometry.layout import Layout

Errors = Callable[[np.ndarray], np.ndarray]  # From points, `(points, 2)`, to metres.
# The error has about one peak between neighbouring sites, so random points and grid cells are counted for each site.
_PER_SITE, _CELLS_PER_SITE = 8, 3
# Each step is a quarter of the last, so the third places a peak to a sixty-fourth of a cell.
_CLIMBS = 3
_NUDGE_M = 1e-3  # Far above rounding in a coordinate, and far under any error.


class SamplePoints:
    """`all` is `(points, 2)`, in metres. Points are thinned on a grid, since neighbours give nearly the same cut."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.random = np.random.default_rng(0)
        sites = len(layout.sites)
        self.cell = float(np.sqrt(layout.region.area / (_CELLS_PER_SITE * sites)))
        corners = self.random.permutation(layout.over(mesh.at_least(layout.triangles, 64)).corners)[
            : 500 + _PER_SITE * sites
        ]
        # A site says nothing about a target right below it, so the error often peaks there.
        marked = np.vstack([corners, self._off_walls(layout.sites[:, :2])])
        self.all = np.vstack(
            [marked[layout.counts(marked)], layout.sample(_PER_SITE * sites, self.random)]
        )
        self._violated = self.all[:1]

    def _off_walls(self, points: np.ndarray) -> np.ndarray:
        """Exactly on a wall, rounding decides who sees a point, and that can be no site at all."""
        return (
            points + self.random.normal(size=points.shape) * _NUDGE_M
            if self.layout.sight
            else points
        )

    def _counts(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` the plan answers for. They must lie in the region, or be nudged off one of its walls."""
        is_plain = self.layout.pieces is None and not self.layout.sight
        return ~self.layout.kept_out(points[:, None]) if is_plain else self.layout.counts(points)

    def _fresh(self) -> np.ndarray:
        """Random points, with some on the outline, where the error often peaks."""
        layout, sites = self.layout, len(self.layout.sites)
        rim = shapely.line_interpolate_point(
            layout.region.boundary, self.random.random(sites), normalized=True
        )
        rim = self._off_walls(shapely.get_coordinates(rim))
        return np.vstack([layout.sample(_PER_SITE * sites, self.random), rim[self._counts(rim)]])

    def _one_a_cell(self, points: np.ndarray, error: np.ndarray, cell: float) -> np.ndarray:
        """The worst point of each cell, worst first."""
        order = np.argsort(-error, kind="stable")
        return order[
            np.sort(np.unique(np.floor(points[order] / cell), axis=0, return_index=True)[1])
        ]

    def add(self, points: np.ndarray, errors: Errors) -> np.ndarray:
        """Add the worst of `points` in each small cell, and return those."""
        kept = points[self._one_a_cell(points, errors(points), self.cell / 4)]
        self.all = np.vstack([self.all, kept])
        return kept

    def latest(self, count: int) -> np.ndarray:
        """About `count` points: half are those added last, which are the hardest, and half are spread over the rest."""
        older = self.all[: -count // 2]
        return np.vstack([older[:: 2 * len(older) // count + 1], self.all[-count // 2 :]])

    def over(self, errors: Errors, limit_m: float) -> np.ndarray:
        """The points whose error is over `limit_m`, spread apart, worst first."""
        is_over = (error := errors(self.all)) > limit_m
        return self.all[is_over][self._one_a_cell(self.all[is_over], error[is_over], self.cell)]

    def worst(self, errors: Errors) -> float:
        return float(errors(self.all).max())

    def exceed(self, errors: Errors, limit_m: float) -> bool:
        """Whether any point's error is over `limit_m`. The few that were last violated are checked first."""
        return any(errors(points).max(initial=0) > limit_m for points in (self._violated, self.all))

    def violated(self, errors: Errors, above_m: float) -> np.ndarray:
        """SamplePoints, spread apart, whose error is over `above_m`. Each first climbs to a local peak of the error."""
        fresh = self._fresh()
        self.add(fresh[errors(fresh) > 0.97 * above_m], errors)
        error = errors(self.all)
        chosen = self._one_a_cell(self.all, error, self.cell)[: 2 * len(self.layout.sites) + 8]
        chosen = chosen[error[chosen] >= min(0.99 * above_m, error.max())]
        points, error = self.all[chosen], error[chosen]
        for climb in range(_CLIMBS):
            trial = points + self.random.normal(size=points.shape) * self.cell / 4 ** (climb + 1)
            outside = ~shapely.intersects_xy(self.layout.region, *trial.T)
            paths = shapely.shortest_line(self.layout.region, shapely.points(trial[outside]))
            trial[outside] = self._off_walls(shapely.get_coordinates(paths)[::2])
            trial = np.where(self._counts(trial)[:, None], trial, points)
            found = errors(trial)
            points, error = (
                np.where((found > error)[:, None], trial, points),
                np.maximum(found, error),
            )
        self.all = np.vstack([self.all, points[(points != self.all[chosen]).any(axis=1)]])
        self._violated = points[error >= min(above_m, error.max())]
        return self._violated
