"""A scenario as arrays, and the interface that every problem class implements.

`Problem` holds what all problem classes share: the layout, the links and the capacities. Its
abstract methods are the places where the mathematics differs. The package `design.classes` has one
subclass for each problem class, and `make_problem` there chooses among them.

Terms:

- A site's *curve* is its information about range as a function of its path gain. It is stored as a
  factor, the *level*, times a shape (physics/curves.py).
- Its *operating gain* is the path gain that it designs for, and its *peak gain* is its largest. An
  adaptive quantizer's noise follows the power that it receives, so an allocation is stated for one
  of the two. A design's allocation is for the peak gain.
- The *even design* is the baseline in which a site sends the same share of every bin.
- The *cover* is a set of circles that together contain the region.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np

from cranpos.design.gap import relative_gap
from cranpos.design.operating_point import OperatingPoint
from cranpos.design.quantizers import QUANTIZERS
from cranpos.design.waterfilling.optimum import SILENT_LINK_CAPACITY, Optimum
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.first_path_estimator import FirstPathEstimator
from cranpos.dsp.estimators.matched_filter import MatchedFilter
from cranpos.dsp.estimators.outlier_risk import Deployment, known_waveform_outlier_risk
from cranpos.errors import InputError, SolveError
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import even_allocation, white_allocation
from cranpos.physics.curves import InformationCurves, make_curves
from cranpos.physics.geometry.circles import Circles, circle_bounds, make_circles
from cranpos.physics.geometry.cover import make_cover
from cranpos.physics.geometry.coverage import covered_area
from cranpos.physics.geometry.error import precision_tangent
from cranpos.physics.geometry.layout import Layout, check_geometry, make_layout, peak_gain
from cranpos.physics.geometry.worst_case import WorstCase
from cranpos.physics.links import Links
from cranpos.physics.oran.radio import make_resource_grid, on_resource_grid
from cranpos.physics.signal_model import SignalModel
from cranpos.physics.spectral_densities import bin_frequencies, noise_density, signal_density
from cranpos.physics.units import from_db
from cranpos.scenario import quantities
from cranpos.scenario.environments import Environment, environment_of
from cranpos.scenario.load import load_scenario
from cranpos.scenario.schema import Scenario

# The number of sample points that stand in for a cover where there is none. They only report an
# error, so more of them would just enlarge the model.
_STAND_IN_POINTS = 2000
# A blocked link has no gain. This keeps a division by its gain from giving 0 / 0.
_MIN_GAIN = 1e-300


class EvaluatedDesign(Protocol):
    """What a gap is computed from. `Figures` computes each of these only when it is first read."""

    @property
    def allocation(self) -> Allocation: ...

    @property
    def information(self) -> np.ndarray: ...

    @property
    def curves(self) -> InformationCurves: ...

    @property
    def worst_case_bound(self) -> WorstCase: ...


class Problem(ABC):
    """A scenario as arrays. Create one with `design.classes.make_problem`.

    Attributes
    ----------
    layout, active_layout
        The geometry of all sites, and of the sites that have capacity.
    links
        The spectra, and the gains for which the rates are reserved.
    quantizer
        The kind of quantizer that the sites use.
    resource_grid
        The resource grid of an O-RAN radio, or None.
    rate_scale
        The bits for each tone of `links` that a capacity of 1 bit/s/Hz carries.
    capacity
        `(sites,)`, in bit/s/Hz.
    active
        The indices of the sites that have capacity.
    """

    #: The physics of one site's link.
    signal_model: ClassVar[type[SignalModel]]
    #: Whether one allocation is the best at every path gain, so that each site's exact optimum is
    #: also the optimum of the whole problem. This is the paper's case.
    has_exact_optimum: ClassVar[bool] = False
    #: Whether the worst case is only the worst that a search found, and not a proven bound.
    worst_case_is_sampled: ClassVar[bool] = False
    #: Whether `buildable` rounds shares to whole tones. Few tones tell few echoes apart.
    needs_whole_tones: ClassVar[bool] = False
    #: The best method of `solve` that needs no solver: "global", or else "even".
    solver_free_method: ClassVar[str] = "global"
    #: The `spread` that a design records if the user gave none.
    default_spread: ClassVar[float | None] = 0.0

    def __init__(self, scenario: Scenario, cover_for_optimum: bool = False) -> None:
        """Turn the scenario into arrays.

        Raises SolveError if the geometry cannot locate, or if no link has capacity. Raises
        InputError if the capacities are missing or out of range.

        The cover is refined for the even design. With `cover_for_optimum` it is refined for the
        optimum instead, as design files from before version 0.4 expect.
        """
        self.scenario = scenario
        self._cover_for_optimum = cover_for_optimum
        self.layout = make_layout(scenario)
        self.quantizer = QUANTIZERS[scenario.fronthaul.quantizer or "fixed"]
        self.links = self._make_links()
        self.resource_grid = make_resource_grid(scenario)
        self.rate_scale = self.resource_grid.rate_scale if self.resource_grid else 1.0
        self.capacity = _checked_capacity(scenario)
        self.active = np.flatnonzero(self.capacity)
        check_geometry(self.layout.select_sites(self.active))
        if self.layout.has_obstacles:
            self.layout = _restrict_to_coverage(self.layout, self.active)
        self.active_layout: Layout = self.layout.select_sites(self.active)

    def _make_links(self) -> Links:
        scenario = self.scenario
        binned = on_resource_grid(scenario)
        environment = environment_of(scenario)
        region_extent_m = np.ptp(np.reshape(self.layout.region.bounds, (2, 2)), axis=0)
        bin_width_hz = binned.signal.bandwidth_hz / binned.grid.bins
        return Links(
            frequency_hz=bin_frequencies(binned),
            peak_gain=peak_gain(scenario, self.layout),
            signal=signal_density(binned),
            noise=noise_density(binned),
            quantizer_loss=float(from_db(self.quantizer.loss_db(scenario))),
            tones_per_bin=binned.signal.duration_s * bin_width_hz,
            signal_model_class=self.signal_model,
            adaptive=self.quantizer.adaptive,
            environment=environment,
            search_radius_m=float(np.hypot(*region_extent_m)),
        )

    # What each problem class must supply.

    @classmethod
    @abstractmethod
    def applies_to(cls, scenario: Scenario) -> bool:
        """Return whether this class can describe the scenario."""

    @abstractmethod
    def find_operating_point(self) -> OperatingPoint:
        """Return the path gain that each site designs for."""

    @abstractmethod
    def information(self, allocation: Allocation) -> np.ndarray:
        """Return what each site maximizes, `(sites,)` in 1/m^2.

        This is the site's information about range at its operating gain, divided by that gain.
        A problem class may reduce it by a penalty for sidelobes.
        """

    @abstractmethod
    def optimize_sites(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        """Return each site's best allocation for itself, and an upper bound on its information.

        `capacity` is `(sites,)`, in bits for each tone, and must be above 0 at every site.
        """

    @abstractmethod
    def even(self) -> Allocation:
        """Return the baseline that sends the same share of every bin."""

    @abstractmethod
    def design_gap(self, design: EvaluatedDesign) -> float:
        """Return how far the design's worst error can be above the optimum, as a ratio less 1."""

    @abstractmethod
    def prices(self, curves: InformationCurves, point: np.ndarray) -> np.ndarray:
        """Return how fast the error at `point` falls with each link's capacity.

        The result is `(sites,)`, in metres per bit/s/Hz. `curves` are those of a design.
        """

    # What a problem class may replace.

    def optimal_gap(self, is_plan: bool) -> float:
        """Return the largest gap at which a design, or a plan, is called optimal."""
        return 0.05  # Outside the paper's setting, the lower bounds are a few percent loose.

    def estimator_for(self, environment: Environment) -> type[Estimator]:
        """Return the estimator that a centre would use if it expected this environment."""
        return MatchedFilter if environment.is_free_space else FirstPathEstimator

    def outlier_risk(self, deployment: Deployment, point: np.ndarray) -> float:
        """Return the probability of taking a wrong peak, for a target at `point`, `(2,)` in m."""
        return known_waveform_outlier_risk(deployment, point)

    def default_start(self) -> Allocation:
        """Return where `dc` and `direct` begin. The paper begins at white quantization noise."""
        return white_allocation(self.links, self.capacity)

    def buildable(self, allocation: Allocation) -> Allocation:
        """Return the allocation as a real frame can hold it, where that changes its error."""
        return allocation

    def curves(self, allocation: Allocation) -> InformationCurves:
        """Return each site's information about range, as a function of its path gain."""
        return make_curves(self.links, allocation, self.layout.min_gain)

    def renormalized_curves(
        self, allocation: Allocation, information: np.ndarray
    ) -> InformationCurves:
        """Return each site's curve, split anew into a level and a shape.

        The values of the curves do not change. The shapes are rescaled so that the levels equal
        `information`, `(sites,)` in 1/m^2. A later `with_level` then scales a curve from there.
        """
        return make_curves(self.links, allocation, self.layout.min_gain).renormalized(information)

    @cached_property
    def best_curves(self) -> InformationCurves:
        """The curves of `optimum`, raised to its upper bound."""
        allocation = self.at_peak_gain(self.optimum_at_operating_gain)
        curves = self.renormalized_curves(allocation, self.information(allocation))
        return curves.with_level(self.optimum.upper_bound)

    @cached_property
    def unrounded_even(self) -> Allocation:
        """The even design before rounding.

        It sets the cover and the model's units, so that neither depends on the optimum.
        """
        return self.at_peak_gain(even_allocation(self.operating.links, self.capacity_per_tone))

    @property
    def even_squared_error(self) -> float:
        """The largest of the even design's `circle_bounds`, in m^2."""
        return float(self.circle_bounds(self.even_curves).max())

    @cached_property
    def convex(self) -> bool:
        """Whether the rate is convex in every bin, so that it is best to send whole bins."""
        return bool(self.operating.links.select_sites(self.active).peak_snr.max() <= 1)

    @cached_property
    def circles(self) -> Circles | None:
        """The cover, whose site numbers index `active`, or None if no cover gives a bound."""
        if self.layout.has_obstacles:  # No circle stays on one side of every shadow.
            return None
        curves = self.best_curves if self._cover_for_optimum else self.even_curves
        return make_cover(self.active_layout, self.scenario.cover, curves[self.active])

    def stand_in_points(self) -> np.ndarray:
        """Return the points, `(points, 2)` in metres, that a model holds if there is no cover."""
        return self.layout.random_points(_STAND_IN_POINTS, np.random.default_rng(0))

    def circle_bounds(self, curves: InformationCurves) -> np.ndarray:
        """Return an upper bound on the squared error within each of `model_circles`, in m^2."""
        return circle_bounds(self.active_layout, self.model_circles, curves[self.active])

    # What all problem classes share.

    def with_capacity(self, capacity: np.ndarray) -> Self:
        """Return the same problem with other capacities, `(sites,)` in bit/s/Hz."""
        return type(self)(load_scenario(self.scenario, {"fronthaul.capacity_bps_hz": capacity}))

    def with_capacity_at_same_gains(self, capacity: np.ndarray) -> Self:
        """Return `with_capacity`, but with the operating point of this problem.

        A model needs this when its capacities change, because its variables stand for the gains
        that it was built at.
        """
        problem = self.with_capacity(capacity)
        # The cover is cached, and must come from the new problem's own operating point. So it is
        # computed before that point is replaced.
        _ = problem.circles
        problem.operating = self.operating
        return problem

    @cached_property
    def trial_layout(self) -> Layout:
        """`active_layout` for trials, which count a surveyed range error as more timing error."""
        layout = self.active_layout
        recordings = self.scenario.recordings
        if not (recordings and recordings.range_error_m):
            return layout
        sync_error_m = float(np.hypot(layout.sync_error_m, recordings.range_error_m))
        return replace(layout, sync_error_m=sync_error_m)

    @cached_property
    def capacity_per_tone(self) -> np.ndarray:
        """The capacities times `rate_scale`, `(sites,)`, in bits for each tone of `links`.

        A site without capacity gets `SILENT_LINK_CAPACITY`, so that it has a shadow price.
        """
        return np.where(self.capacity > 0, self.capacity * self.rate_scale, SILENT_LINK_CAPACITY)

    @cached_property
    def operating(self) -> OperatingPoint:
        """The path gain that each site designs for, and its link at that gain."""
        return self.find_operating_point()

    def at_operating_gain(self, allocation: Allocation) -> Allocation:
        """Return the same quantizers, with the noise that they have at the operating gains."""
        return self.links.restate_allocation(self.operating.links, allocation)

    def at_peak_gain(self, allocation: Allocation) -> Allocation:
        """Undo `at_operating_gain`."""
        return self.operating.links.restate_allocation(self.links, allocation)

    @cached_property
    def _unrounded_optimum(self) -> Optimum:
        return self.optimize_sites(self.operating, self.capacity_per_tone)

    @property
    def optimum_at_operating_gain(self) -> Allocation:
        """Each site's optimum for `capacity_per_tone`, before rounding."""
        return self._unrounded_optimum.allocation

    @cached_property
    def optimum(self) -> Optimum:
        """Each site's optimum at the peak gain, in which a site without capacity sends nothing."""
        unrounded = self._unrounded_optimum
        sends = self.capacity > 0
        allocation = unrounded.allocation
        if not sends.all():
            allocation = Allocation.silent(allocation.share.shape)
            allocation.assign(sends, self.optimum_at_operating_gain.select_sites(sends))
        return Optimum(
            allocation=self.at_peak_gain(allocation),
            upper_bound=unrounded.upper_bound * sends,
            slope=unrounded.slope,
        )

    @cached_property
    def even_curves(self) -> InformationCurves:
        """The curves of `unrounded_even`, with `information` as the level. A silent site has 0."""
        information = self.information(self.unrounded_even)
        curves = self.renormalized_curves(self.unrounded_even, information)
        return curves.with_level(information * (self.capacity > 0))

    @cached_property
    def model_circles(self) -> Circles:
        """The circles that a model can hold: the cover, or else `stand_in_points`."""
        if self.circles is not None:
            return self.circles
        points = self.stand_in_points()
        circles = make_circles(self.active_layout, points, np.zeros(len(points)))
        sight = self.active_layout.sight
        if not sight:
            return circles
        # `factor` multiplies a site's weight in a circle, so a site that is blocked adds nothing.
        is_seen = np.take_along_axis(sight.sees(points), circles.site, 1)
        return circles._replace(factor=circles.factor * is_seen)

    def cover_bound(self, bounds: np.ndarray) -> float | None:
        """Return the root of the largest of `circle_bounds`, or None if that bounds nothing."""
        if self.circles is None or not np.isfinite(bounds.max()):
            return None
        return float(np.sqrt(bounds.max()))

    def gap(self, information: np.ndarray) -> float:
        """Return the gap in range error of the site that is furthest from its own optimum.

        `information` is `(sites,)`, in 1/m^2. With `has_exact_optimum`, this bounds the gap of the
        position error at every point. Otherwise it holds only at the operating gains.
        """
        with np.errstate(divide="ignore"):
            error_ratio = np.sqrt(self.optimum.upper_bound[self.active] / information[self.active])
        # A ratio below 1 would show that the bound is wrong. `relative_gap` then warns and returns
        # infinity, so the least ratio is passed to it too.
        extremes = (error_ratio.min(), error_ratio.max())
        return max(relative_gap(float(ratio), 1.0) for ratio in extremes)

    def chain_prices(
        self,
        curves: InformationCurves,
        point: np.ndarray,
        max_information: np.ndarray,
        slope: np.ndarray,
    ) -> np.ndarray:
        """Return `prices` by the chain rule, where each site has information of its own.

        `max_information` is the optimum of each site at `point`, in 1/m^2, and `slope` is its
        derivative by the capacity. A design that is short of that optimum is assumed to stay short
        by the same factor as the capacity grows.
        """
        gain = self.layout.gain(self.layout.obstructed_sightlines(point).distance_m)
        information = curves.information_at(gain)
        gain = np.maximum(gain, _MIN_GAIN)
        precision, gradient = precision_tangent(
            self.layout, InformationCurves(information / gain), point[None]
        )
        efficiency = np.divide(
            information,
            max_information,
            out=np.ones_like(max_information),
            where=max_information > 0,
        )
        # The error is precision^-0.5. Dividing by the gain turns a derivative by the level into one
        # by the information at the point.
        error_slope = 0.5 * precision[0] ** -1.5 * gradient[0] / gain
        return error_slope * slope * efficiency * self.rate_scale


def _checked_capacity(scenario: Scenario) -> np.ndarray:
    """Return the scenario's capacities, `(sites,)` in bit/s/Hz."""
    capacity = quantities.site_rates(scenario, "fronthaul", "capacity")
    if capacity is None:
        raise InputError(
            "the scenario gives no capacities. "
            "Set fronthaul.capacity_bps_hz or fronthaul.capacity_mbps."
        )
    if not capacity.any():
        raise SolveError(
            "no link has any capacity, so the centre hears nothing. Raise the fronthaul capacity."
        )
    if not 1e-12 <= capacity[capacity > 0].min() <= capacity.max() <= 1e6:
        raise InputError(
            "each fronthaul capacity must be 0, or from 1e-12 to 1e6 bit/s/Hz. Check its unit."
        )
    return capacity


def _restrict_to_coverage(layout: Layout, active: np.ndarray) -> Layout:
    """Return the layout over the part of the region that the active sites can locate."""
    layout = layout.with_assessed_area(covered_area(layout.select_sites(active)))
    if not len(layout.triangles):
        raise SolveError(
            "no part of the region can be located: the obstacles leave none that "
            f"{layout.sites_needed} sites with capacity see from different directions. "
            "Add sites, or raise them."
        )
    return layout
