"""The positions and clock offsets that an estimator searches, and the ranges that they imply.

A *state* is (x, y, clock offset), all in metres. A site's *range* is its distance from the
position plus the clock offset, which is the signal's time of arrival times the speed of light.
"""

from functools import cached_property

import numpy as np
import shapely

from cranpos.dsp.gauss_newton import normal_equations
from cranpos.errors import InputError
from cranpos.physics.geometry.layout import Layout

# A timing error is searched out to this many standard deviations, which leaves out 2e-9 of them.
TIMING_SIGMAS = 6
# This limits a table of ranges for all sites. The search holds about 20 tables of this size.
_MAX_TABLE_ENTRIES = 5_000_000
# A refined clock offset may reach this multiple of the largest one that is searched.
_CLOCK_MARGIN = 1.2
# A site's view of the region is sampled at this many points. More would be finer, and slower.
_VISIBILITY_SAMPLES = 500
# A square meets the region only if its centre is within sqrt(2) half sides of it. This factor is
# larger, since the outline is simplified and its grown corners are cut.
_GROWTH_IN_HALF_SIDES = 1.7
# This avoids 0 / 0 where no site has any weight.
_MIN_WEIGHT = 1e-300
# With a known clock, the clock's row of the normal equations is 0. This fraction of the largest
# weight is added to their diagonal, so that they can be solved.
_DAMPING = 1e-14


class SearchSpace:
    """The part of the layout's region within `bounds`, and the clock offsets, to be searched.

    `bounds` holds the lower and then the upper corner of a box, in m. The default is the box
    around the whole region.

    Attributes
    ----------
    low, high
        `(2,)`, m: the corners of that box.
    size_m
        The length of the box's longer side, in m.
    clock_m
        The largest clock offset that is searched, either way. It is 0 if the clock is known.
    """

    def __init__(self, layout: Layout, bounds: np.ndarray | None = None) -> None:
        self.layout = layout
        corners = layout.region.bounds if bounds is None else bounds
        self.low, self.high = np.reshape(corners, (2, 2))
        self.size_m = float((self.high - self.low).max())
        self.clock_m = self.size_m / 2 if layout.unknown_clock else 0.0
        self._grown_regions: dict[float, shapely.Geometry] = {}

    @cached_property
    def state_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest state, each `(3,)`, that refinement may reach.

        A state may leave the region a little, or else errors at the edge would look too small.
        """
        margin_m = self.size_m / 10
        clock_limit_m = _CLOCK_MARGIN * self.clock_m
        lowest = np.append(self.low - margin_m, -clock_limit_m)
        highest = np.append(self.high + margin_m, clock_limit_m)
        return lowest, highest

    def ranges(self, state: np.ndarray) -> np.ndarray:
        """Return each site's range, `(states, sites)` in m, for `state`, `(states, 3)`."""
        return self.layout.sightlines(state[:, :2]).distance_m + state[:, 2:]

    def distance_bounds(
        self, centres: np.ndarray, half_side_m: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest distance, `(..., sites)`, from each site to boxes.

        The boxes lie about `centres`, `(..., 2)`. `half_side_m` is a number, or one for each axis.
        """
        x, y, height = self.layout.sites.T
        half_x, half_y = np.broadcast_to(half_side_m, 2)
        dx = np.abs(centres[..., :1] - x)
        dy = np.abs(centres[..., 1:2] - y)
        gap_x = np.maximum(dx - half_x, 0)
        gap_y = np.maximum(dy - half_y, 0)
        nearest = np.sqrt(gap_x**2 + gap_y**2 + height**2)
        farthest = np.sqrt((dx + half_x) ** 2 + (dy + half_y) ** 2 + height**2)
        return nearest, farthest

    def distance_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each site's least and greatest distance, `(sites,)` in m, to any allowed state."""
        lowest, highest = self.state_limits
        centre = (lowest + highest)[:2] / 2
        half_sides_m = (highest - lowest)[:2] / 2
        return self.distance_bounds(centre, half_sides_m)

    def range_windows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest range, `(sites,)` in m, that each site can measure."""
        nearest, farthest = self.distance_limits()
        _, highest = self.state_limits
        slack_m = highest[2] + TIMING_SIGMAS * self.layout.sync_error_m
        return nearest - slack_m, farthest + slack_m

    def common_window(self, step_m: float) -> tuple[float, float]:
        """Return the least and the greatest range, in m, that any site can measure.

        Raises an `InputError` if that window is too long to search in steps of `step_m`.
        """
        nearest, farthest = self.range_windows()
        steps = (farthest.max() - nearest.min()) / step_m
        if steps * len(nearest) > _MAX_TABLE_ENTRIES:
            raise InputError(
                f"the region and the timing error span too many steps of {step_m:.3g} m to search. "
                "Use a smaller region, or fewer sites."
            )
        return float(nearest.min()), float(farthest.max())

    def is_unobstructed(self, state: np.ndarray) -> np.ndarray | float:
        """Return whether the scenario's obstacles leave each link clear, `(states, sites)`.

        Without obstacles the result is the scalar 1, which can be used as a factor like the mask.
        """
        if self.layout.sight is None:
            return 1.0
        return self.layout.sight.sees(np.clip(state[:, :2], self.low, self.high))

    @cached_property
    def unobstructed_share(self) -> np.ndarray | float:
        """The share of the region that each site sees, `(sites,)`, or 1 without obstacles."""
        if not self.layout.has_obstacles:
            return 1.0
        points = self.layout.random_points(_VISIBILITY_SAMPLES, np.random.default_rng(0))
        return np.mean(self.is_unobstructed(points), axis=0)

    def may_touch_region(self, centres: np.ndarray, half_side_m: float) -> np.ndarray:
        """Return whether each square about `centres`, `(squares, 2)`, may meet the region."""
        if half_side_m not in self._grown_regions:
            outline = self.layout.region.simplify(half_side_m / 8)
            grown = outline.buffer(_GROWTH_IN_HALF_SIDES * half_side_m, quad_segs=2)
            shapely.prepare(grown)
            self._grown_regions[half_side_m] = grown
        overlaps_box = (centres + half_side_m > self.low) & (centres - half_side_m < self.high)
        x, y = centres.T
        near_region = shapely.contains_xy(self._grown_regions[half_side_m], x, y)
        return overlaps_box.all(axis=1) & near_region

    def step_toward(
        self, state: np.ndarray, ranges_m: np.ndarray, weight: np.ndarray, max_step_m: float
    ) -> np.ndarray:
        """Return the states after one Gauss-Newton step toward measured ranges.

        Parameters
        ----------
        state
            `(states, 3)`: where the steps start.
        ranges_m
            `(sites,)` or `(states, sites)`: the measured ranges.
        weight
            `(states, sites)`: in proportion to the inverse variance of each range.
        max_step_m
            A step is shortened until it changes no coordinate by more than this.
        """
        ex, ey, distance = self.layout.sightlines(state[:, :2])
        clock_slope = np.ones_like(ex) if self.layout.unknown_clock else np.zeros_like(ex)
        jacobian = np.stack([ex, ey, clock_slope], axis=1)
        relative_weight = weight / np.maximum(weight.max(axis=1, keepdims=True), _MIN_WEIGHT)
        residual_m = ranges_m - distance - state[:, 2:]
        step = normal_equations(jacobian, relative_weight, residual_m).damped(_DAMPING).step()

        largest_change_m = np.abs(step).max(axis=1, keepdims=True)
        step *= max_step_m / np.maximum(largest_change_m, max_step_m)
        return np.clip(state + step, *self.state_limits)
