"""The places that fit some sites' times of arrival, and the ellipse about one.

The cost of a place is its chi-squared, less twice the logarithm of a weak prior: a Cauchy distribution as wide as the
network. That only matters where hyperbolas run side by side, and would otherwise send a fix to the horizon.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from cranpos.physics.geometry.layout import Layout

_STEPS, _SETTLED, _MOST_CHOICES = 80, 1e-6, 16
_RIVAL_COST = 2.0  # A site's second peak must fit better by this, to be preferred to its first.
_ALONG = np.geomspace(0.1, 300, 48)  # Steps along an ellipse's major axis, in its own length.


class Minimum(NamedTuple):
    point: np.ndarray  # (2,), m
    ranges: np.ndarray  # (sites,), m: those that it fits
    cost: float
    chi_squared: float


def _grid(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    return np.array(list(product(*np.linspace(low, high, 2 * count + 1)[1::2].T)))


@dataclass(frozen=True, eq=False)
class Multilateration:
    """The search starts all over `layout.region`, and can leave it for up to `farthest_m` from the sites."""

    layout: Layout
    ranges: np.ndarray  # (sites,), m
    variance: np.ndarray  # (sites,), m^2. It is infinite for a site that is not used.
    rivals: tuple[tuple[float, ...], ...]  # Each site's other ranges, less its first.
    farthest_m: float

    @cached_property
    def weight(self) -> np.ndarray:
        return 1 / self.variance

    @cached_property
    def network(self) -> tuple[np.ndarray, float]:
        """The sites' centre, and the distance of the farthest from it."""
        places = self.layout.sites[:, :2]
        return places.mean(axis=0), float(np.hypot(*(places - places.mean(axis=0)).T).max())

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """The transmitter's clock is unknown."""
        return values - (values @ self.weight / self.weight.sum())[..., None]

    def residuals(self, point: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        return self._centred(ranges - self.layout.sightlines(point).distance)

    def _local(self, points: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, ...]:
        """At `(points, 2)`: the cost, its chi-squared, and the matrix and right side of a Gauss-Newton step."""
        (ex, ey, distance), (centre, radius) = self.layout.sightlines(points), self.network
        residual, rows = self._centred(ranges - distance), self._centred(np.stack([ex, ey], axis=1))
        chi_squared, apart = residual**2 @ self.weight, ((points - centre) ** 2).sum(axis=1)
        prior = 3 / (radius**2 + apart)
        normal = (rows * self.weight) @ rows.swapaxes(1, 2) + prior[:, None, None] * np.eye(2)
        normal += 1e-13 * np.einsum("pii->p", normal)[:, None, None] * np.eye(2)
        pull = (rows @ (residual * self.weight)[..., None])[..., 0] - prior[:, None] * (
            points - centre
        )
        return chi_squared + 3 * np.log1p(apart / radius**2), chi_squared, normal, pull

    def _within_reach(self, points: np.ndarray) -> np.ndarray:
        offset = points - self.network[0]
        return (
            self.network[0] + offset / np.maximum(np.hypot(*offset.T) / self.farthest_m, 1)[:, None]
        )

    def descended(self, points: np.ndarray, ranges: np.ndarray) -> list[Minimum]:
        """From each of `points`, `(starts, 2)`, for its own row of `ranges`. A step that fails is shortened."""
        points, (centre, radius) = self._within_reach(points), self.network
        state, stride, going = (
            list(self._local(points, ranges)),
            np.ones(len(points)),
            np.arange(len(points)),
        )
        for _ in range(_STEPS):
            step = np.linalg.solve(state[2][going], state[3][going, :, None])[..., 0]
            room = (radius + np.hypot(*(points[going] - centre).T)) / 2
            step *= (stride[going] / np.maximum(np.hypot(*step.T) / room, 1))[:, None]
            moves = (step * state[3][going]).sum(axis=1) > _SETTLED * (1 + state[1][going])
            if not len(going := going[moves]):
                break
            there = self._local(
                tried := self._within_reach(points[going] + step[moves]), ranges[going]
            )
            better = there[0] < state[0][going]
            for own, new in zip([points, *state], [tried, *there], strict=True):
                own[going[better]] = new[better]
            stride[going] = np.where(better, np.minimum(2 * stride[going], 1), stride[going] / 4)
        return [
            Minimum(*row)
            for row in zip(points, ranges, state[0].tolist(), state[1].tolist(), strict=True)
        ]

    @cached_property
    def minima(self) -> list[Minimum]:
        """The best first. Many are the same."""
        places, (centre, _) = self.layout.sites[:, :2], self.network
        low, high = np.reshape(self.layout.region.bounds, (2, 2))
        starts = [_grid(low, high, 8), _grid(places.min(0), places.max(0), 5)]
        start = np.vstack(
            [*starts, *(centre + factor * (places[:24] - centre) for factor in (0.9, 1.1))]
        )
        choices = (
            (0.0, *own) if weight else (0.0,)
            for own, weight in zip(self.rivals, self.weight, strict=True)
        )
        shifts = np.array(
            sorted(islice(product(*choices), 4096), key=np.count_nonzero)[:_MOST_CHOICES]
        )
        found = self.descended(
            np.tile(start, (len(shifts), 1)), np.repeat(self.ranges + shifts, len(start), axis=0)
        )
        costs = _RIVAL_COST * np.repeat(np.count_nonzero(shifts, axis=1), len(start))
        return sorted(
            (m._replace(cost=m.cost + c) for m, c in zip(found, costs, strict=True)),
            key=lambda m: m.cost,
        )

    def axes(self, minimum: Minimum, quantile: float) -> np.ndarray:
        """`(2, 2)`: as rows, the semi-axes of an ellipse about `minimum` that holds costs within `quantile` of its own.

        Far from the sites that valley is long and curved, so it is followed, and the ellipse is widened to hold it.
        """
        (cost,), _, (normal,), _ = self._local(minimum.point[None], minimum.ranges)
        sizes, (along, across) = (found := np.linalg.eigh(normal))[0], found[1].T
        major, minor = np.sqrt(quantile / sizes)
        u = np.minimum(major * _ALONG, 2 * self.farthest_m) * [[-1], [1]]
        u, v = u.ravel(), np.zeros(u.size)
        for _ in range(8):
            points = self._within_reach(minimum.point + np.outer(u, along) + np.outer(v, across))
            there, _, normals, pull = self._local(points, minimum.ranges)
            v += np.clip(pull @ across / (across @ normals @ across), -np.abs(u), np.abs(u))
        inside = np.logical_and.accumulate((there < cost + quantile).reshape(2, -1), axis=1).ravel()
        u, v = np.abs([along, across] @ (points - minimum.point)[inside].T)
        v += np.sqrt((cost + quantile - there[inside]) / (across @ normals[inside] @ across))
        lengths = max(major, u.max(initial=0) * 1.001) * np.array([1, 1.05, 1.15, 1.4])
        widths = (v / np.sqrt(1 - (u / lengths[:, None]) ** 2)).max(axis=1, initial=minor)
        best = (lengths * widths).argmin()
        return np.array([lengths[best] * along, widths[best] * across])
