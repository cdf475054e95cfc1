"""A scenario as arrays, with what every method needs worked out once."""

from functools import cached_property

import numpy as np

from cranpos.errors import InputError, SolveError
from cranpos.geometry.circles import Circles, circle_bounds, make_circles
from cranpos.geometry.cover import make_cover
from cranpos.geometry.layout import Layout, check_geometry, make_layout, peak_gain
from cranpos.links.spectra import make_links
from cranpos.links.waterfilling import Optimum, waterfill
from cranpos.scenario import quantities
from cranpos.scenario.load import load_scenario
from cranpos.scenario.schema import Scenario

_STAND_INS = 2000


class Problem:
    def __init__(self, scenario: Scenario) -> None:
        """Raises SolveError where the geometry cannot locate, or no link has capacity."""
        self.scenario = scenario
        self.layout = make_layout(scenario)
        self.links = make_links(scenario, peak_gain(scenario, self.layout))
        capacity = quantities.site_rates(scenario, "fronthaul", "capacity")
        if capacity is None:
            raise InputError(
                "the scenario gives no capacities. Set fronthaul.capacity_bps_hz or fronthaul.capacity_mbps."
            )
        if not capacity.any():
            raise SolveError("no link has any capacity, so the centre hears nothing. Raise the fronthaul capacity.")
        if not 1e-12 <= capacity[capacity > 0].min() <= capacity.max() <= 1e6:
            raise InputError("each fronthaul capacity must be 0, or from 1e-12 to 1e6 bit/s/Hz. Check its unit.")
        self.capacity: np.ndarray = capacity  # (sites,), bit/s/Hz
        self.active = np.flatnonzero(capacity)
        self.active_layout: Layout = self.layout.only(self.active)
        check_geometry(self.active_layout)

    def with_capacity(self, capacity: np.ndarray) -> "Problem":
        return Problem(load_scenario(self.scenario, {"fronthaul.capacity_bps_hz": capacity}))

    @cached_property
    def optimum(self) -> Optimum:
        return waterfill(self.links, self.capacity)

    @cached_property
    def convex(self) -> bool:
        return bool(self.links.rows(self.active).load.max() <= 1)

    @cached_property
    def circles(self) -> Circles | None:
        """The cover, whose site numbers index `active`. None where no cover within the limit gives a bound."""
        return make_cover(self.active_layout, self.scenario.cover, self.optimum.ceiling[self.active])

    @cached_property
    def model_circles(self) -> Circles:
        """The cover or, failing one, points of the region. The best design is the same for any of them."""
        if self.circles is not None:
            return self.circles
        points = self.layout.sample(_STAND_INS, np.random.default_rng(0))
        return make_circles(self.active_layout, points, np.zeros(len(points)))

    @cached_property
    def best_bounds(self) -> np.ndarray:
        """`circle_bounds` of the best design."""
        return self.circle_bounds(self.optimum.ceiling)

    def cover_bound(self, bounds: np.ndarray) -> float | None:
        """In metres, from `circle_bounds`. None where those are not a cover's, or are infinite."""
        return float(np.sqrt(bounds.max())) if self.circles is not None and np.isfinite(bounds.max()) else None

    def circle_bounds(self, information: np.ndarray) -> np.ndarray:
        """`(circles,)`, m^2, for `information`, `(sites,)`."""
        return circle_bounds(self.active_layout, self.model_circles, information[self.active])

    def gap(self, information: np.ndarray) -> float:
        """How far the error can be above that of the best design, at any point, as a ratio less one."""
        with np.errstate(divide="ignore"):
            shortfall = self.optimum.ceiling[self.active] / information[self.active]
        return max(float(np.sqrt(shortfall.max())) - 1, 0.0)
