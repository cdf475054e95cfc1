"""Where a search looks. A state is (x, y, clock offset), all in metres."""

from functools import cached_property

import numpy as np
import shapely

from cranpos.dsp.gauss_newton import normal_equations
from cranpos.errors import InputError
from cranpos.physics.geometry.layout import Layout

TIMING_SIGMAS = 6  # The timing error's prior ends here, which leaves out 2e-9 of it.
_MOST_RANGES = 5_000_000  # Over all sites. The search holds about 20 tables of this size.


class Space:
    """Where to look: the part of the region in `bounds`, and clock offsets up to `clock_m` either way."""

    def __init__(self, layout: Layout, bounds: np.ndarray | None = None) -> None:
        self.layout = layout
        self.low, self.high = np.reshape(layout.region.bounds if bounds is None else bounds, (2, 2))
        self.size = float((self.high - self.low).max())
        self.clock_m = self.size / 2 if layout.unknown_clock else 0.0
        self._grown: dict[float, shapely.Geometry] = {}

    def distances(
        self, centre: np.ndarray, half: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most distance, `(..., sites)`, from each site to boxes about `centre`, `(..., 2)`."""
        (x, y, z), (half_x, half_y) = self.layout.sites.T, np.broadcast_to(half, 2)
        dx, dy = np.abs(centre[..., :1] - x), np.abs(centre[..., 1:2] - y)
        near = np.sqrt(np.maximum(dx - half_x, 0) ** 2 + np.maximum(dy - half_y, 0) ** 2 + z * z)
        return near, np.sqrt((dx + half_x) ** 2 + (dy + half_y) ** 2 + z * z)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a refined state. It may leave the region a little, or errors at the edge would look too small."""
        margin = self.size / 10
        return np.append(self.low - margin, -1.2 * self.clock_m), np.append(
            self.high + margin, 1.2 * self.clock_m
        )

    def sees(self, state: np.ndarray) -> np.ndarray | float:
        """`(states, sites)`: whether the scenario's obstacles leave each link clear."""
        return (
            self.layout.sight.sees(np.clip(state[:, :2], self.low, self.high))
            if self.layout.sight
            else 1.0
        )

    @cached_property
    def seen_share(self) -> np.ndarray | float:
        """`(sites,)`: the share of the region that each site sees."""
        return (
            np.mean(self.sees(self.layout.sample(500, np.random.default_rng(0))), 0)
            if self.layout.sight
            else 1.0
        )

    def windows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each `(sites,)`: the least and the most range at which a site can see the signal arrive."""
        low, high = self.limits
        near, far = self.distances((low + high)[:2] / 2, (high - low)[:2] / 2)
        slack = high[2] + TIMING_SIGMAS * self.layout.sync_error_m
        return near - slack, far + slack

    def window(self, step_m: float) -> tuple[float, float]:
        """One window for all sites, which must be of a size that can be searched in steps of `step_m`."""
        near, far = self.windows()
        if (far.max() - near.min()) / step_m * len(near) > _MOST_RANGES:
            raise InputError(
                f"the region and the timing error span too many steps of {step_m:.3g} m to search. "
                "Use a smaller region, or fewer sites."
            )
        return float(near.min()), float(far.max())

    def touches(self, centres: np.ndarray, half: float) -> np.ndarray:
        """Whether squares about `centres`, `(squares, 2)`, can hold part of the region."""
        if half not in self._grown:
            self._grown[half] = self.layout.region.simplify(half / 8).buffer(
                1.7 * half, quad_segs=2
            )
            shapely.prepare(self._grown[half])
        inside = ((centres + half > self.low) & (centres - half < self.high)).all(axis=1)
        return inside & shapely.contains_xy(self._grown[half], *centres.T)

    def fit(
        self, state: np.ndarray, ranges_m: np.ndarray, weight: np.ndarray, most_m: float
    ) -> np.ndarray:
        """One Gauss-Newton step of `state`, `(states, 3)`, toward measured ranges with these weights."""
        ex, ey, distance = self.layout.sightlines(state[:, :2])
        rows = np.stack([ex, ey, np.full_like(ex, self.layout.unknown_clock)], axis=1)
        relative_weight = weight / np.maximum(weight.max(axis=1, keepdims=True), 1e-300)
        residual = ranges_m - distance - state[:, 2:]
        step = normal_equations(rows, relative_weight, residual).damped(1e-14).step()
        step *= most_m / np.maximum(np.abs(step).max(axis=1, keepdims=True), most_m)
        return np.clip(state + step, *self.limits)

    def ranges(self, state: np.ndarray) -> np.ndarray:
        return self.layout.sightlines(state[:, :2]).distance + state[:, 2:]
