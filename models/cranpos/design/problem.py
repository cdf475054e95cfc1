"""A scenario as arrays, with what every method needs worked out once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cranpos.design.classes.unknown_waveform import joint_even, joint_points, joint_prices
from cranpos.design.filter_iteration import OperatingPoint
from cranpos.design.gap import relative_gap
from cranpos.design.kinds import QUANTIZERS, SIGNAL_MODELS, choose
from cranpos.design.operating_point import make_operating_point
from cranpos.design.waterfilling.optimum import TRICKLE, Optimum
from cranpos.design.whole_tones import whole_even, whole_tones
from cranpos.errors import InputError, SolveError
from cranpos.physics.allocations import even, fit_capacity
from cranpos.physics.band import tone_counts
from cranpos.physics.curves import Curves, make_curves
from cranpos.physics.geometry.circles import Circles, circle_bounds, make_circles
from cranpos.physics.geometry.cover import make_cover
from cranpos.physics.geometry.coverage import covered
from cranpos.physics.geometry.error import position_error, precision_tangent
from cranpos.physics.geometry.layout import Layout, check_geometry, make_layout, peak_gain
from cranpos.physics.links import (
    Allocation,
    Links,
    bin_frequencies,
    from_db,
    noise_density,
    signal_density,
)
from cranpos.physics.oran.radio import make_grid, on_grid
from cranpos.physics.pair_information import JointCurves
from cranpos.scenario import quantities
from cranpos.scenario.environments import environment_of
from cranpos.scenario.load import load_scenario
from cranpos.scenario.schema import Scenario

# Points in place of a cover. They only report an error, so more would just enlarge the model.
_STAND_INS = 2000
# Of a capacity: the step of the central difference for its price, well above the search's noise.
_NUDGE = 0.02


class Problem:
    # In design files before version 0.4, the cover was refined for the optimum.
    covers_the_optimum = False

    def __init__(self, scenario: Scenario) -> None:
        """Raises SolveError where the geometry cannot locate, or no link has capacity."""
        self.scenario = scenario
        self.layout = make_layout(scenario)
        self.quantizer = QUANTIZERS[scenario.fronthaul.quantizer or "fixed"]
        binned, environment = on_grid(scenario), environment_of(scenario)
        self.links = Links(
            frequency_hz=bin_frequencies(binned),
            peak_gain=peak_gain(scenario, self.layout),
            signal=signal_density(binned),
            noise=noise_density(binned),
            quantizer_loss=float(from_db(self.quantizer.loss_db(scenario))),
            tones=binned.signal.duration_s * (binned.signal.bandwidth_hz / binned.grid.bins),
            signal_kind=choose(SIGNAL_MODELS, scenario, environment),
            adaptive=self.quantizer.adaptive,
            environment=environment,
            reach_m=float(np.hypot(*np.ptp(np.reshape(self.layout.region.bounds, (2, 2)), axis=0))),
        )
        self.grid = make_grid(scenario)  # None but for an O-RAN radio.
        # From a capacity to bits a tone of `links`.
        self.rate_scale = self.grid.rate_scale if self.grid else 1.0
        capacity = quantities.site_rates(scenario, "fronthaul", "capacity")
        if capacity is None:
            raise InputError(
                "the scenario gives no capacities. Set fronthaul.capacity_bps_hz or fronthaul.capacity_mbps."
            )
        if not capacity.any():
            raise SolveError(
                "no link has any capacity, so the centre hears nothing. Raise the fronthaul capacity."
            )
        if not 1e-12 <= capacity[capacity > 0].min() <= capacity.max() <= 1e6:
            raise InputError(
                "each fronthaul capacity must be 0, or from 1e-12 to 1e6 bit/s/Hz. Check its unit."
            )
        self.capacity: np.ndarray = capacity  # (sites,), bit/s/Hz
        self.active = np.flatnonzero(capacity)
        check_geometry(self.layout.only(self.active))
        if self.layout.sight:
            self.layout = self.layout.over(covered(self.layout.only(self.active)))
            if not len(self.layout.triangles):
                raise SolveError(
                    f"no part of the region can be located: the obstacles leave none that {self.layout.needed} sites "
                    "with capacity see from different directions. Add sites, or raise them."
                )
        self.active_layout: Layout = self.layout.only(self.active)

    @cached_property
    def real_layout(self) -> Layout:
        """`active_layout`, with the range error that a survey found as more timing error. Trials use it."""
        layout, recordings = self.active_layout, self.scenario.recordings
        if not (recordings and recordings.range_error_m):
            return layout
        return replace(
            layout, sync_error_m=float(np.hypot(layout.sync_error_m, recordings.range_error_m))
        )

    def with_capacity(self, capacity: np.ndarray) -> "Problem":
        """`capacity` is `(sites,)`, in bit/s/Hz."""
        return Problem(load_scenario(self.scenario, {"fronthaul.capacity_bps_hz": capacity}))

    @cached_property
    def _priced(self) -> np.ndarray:
        return np.where(self.capacity > 0, self.capacity * self.rate_scale, TRICKLE)

    @cached_property
    def operating(self) -> OperatingPoint:
        """The gain that each site designs for. Where the links are linear it makes no difference."""
        if self.links.is_linear:
            return OperatingPoint(self.links, np.ones(len(self.capacity)))
        return make_operating_point(self.layout, self.links, self._priced)

    def at_operating_gain(self, allocation: Allocation) -> Allocation:
        """The same quantizers, with their noise as it is at the gains of `operating`. `at_peak_gain` undoes it."""
        return self.links.carried_to(self.operating.links, allocation)

    def at_peak_gain(self, allocation: Allocation) -> Allocation:
        return self.operating.links.carried_to(self.links, allocation)

    def information(self, allocation: Allocation) -> np.ndarray:
        """`(sites,)`, 1/m^2: what each site maximizes, its information at its operating gain over that gain."""
        return self.links.signal_model.information(
            self.operating, self.at_operating_gain(allocation)
        )

    def curves(self, allocation: Allocation, information: np.ndarray | None = None) -> Curves:
        """Each site's information against its gain. `information`, `(sites,)` in 1/m^2, is taken as their level.

        With it, they are those of a known waveform in any case.
        """
        if self.links.is_linear and information is not None:
            return Curves(information)
        curves = make_curves(self.links, allocation, self.layout.least_gain)
        if information is not None:
            return curves.counted_as(information)
        return (
            JointCurves(**vars(curves), links=self.links, allocation=allocation)
            if self.links.is_joint
            else curves
        )

    @cached_property
    def _unrounded(self) -> Optimum:
        return self.links.signal_model.optimum(self.operating, self._priced)

    @property
    def ideal(self) -> Allocation:
        """The optimum at the gains of `operating`, before rounding to whole tones. Silent sites send a trickle."""
        return self._unrounded.allocation

    @cached_property
    def optimum(self) -> Optimum:
        """`ideal` at the peak gain and without the trickle, with each site's upper bound on `information`."""
        (allocation, upper_bound, slope), sends = self._unrounded, self.capacity > 0
        if not sends.all():
            allocation = Allocation.silent(allocation.share.shape)
            allocation.assign(sends, self.ideal.rows(sends))
        return Optimum(self.at_peak_gain(allocation), upper_bound * sends, slope)

    @cached_property
    def best_curves(self) -> Curves:
        """Those of `optimum`, raised to its upper bound."""
        if self.links.is_linear:
            return Curves(self.optimum.upper_bound)
        allocation = self.at_peak_gain(self.ideal)
        return self.curves(allocation, self.information(allocation)).at_level(
            self.optimum.upper_bound
        )

    @cached_property
    def reference(self) -> Allocation:
        """The even design, unrounded. It sets the cover and the model's units, so neither depends on the optimum."""
        if self.links.is_joint:
            return joint_even(self.layout, self.links, self.operating.links, self._priced)
        return self.at_peak_gain(even(self.operating.links, self._priced))

    @cached_property
    def reference_curves(self) -> Curves:
        """Those of `reference`, with its `information` for their level. A silent site's level is 0."""
        information = self.information(self.reference)
        return self.curves(self.reference, information).at_level(information * (self.capacity > 0))

    @property
    def reference_error(self) -> float:
        """m^2: the largest of the even design's `circle_bounds`."""
        curves = self.curves(self.reference) if self.links.is_joint else self.reference_curves
        return float(self.circle_bounds(curves).max())

    def buildable(self, allocation: Allocation) -> Allocation:
        """In whole tones, where that matters, and at no site worse than `even`."""
        if self.links.signal_kind.is_linear:
            return allocation
        at_gain, counts = self.at_operating_gain(allocation), tone_counts(self.scenario)
        return self.at_peak_gain(whole_tones(self.operating, at_gain, self.capacity, counts))

    def even(self) -> Allocation:
        """The baseline with the same share of every bin, in whole tones where that matters."""
        if self.links.is_joint:
            return fit_capacity(self.links, self.reference, self.capacity)
        counts = None if self.links.signal_kind.is_linear else tone_counts(self.scenario)
        return self.at_peak_gain(whole_even(self.operating, self.capacity, counts))

    @cached_property
    def convex(self) -> bool:
        """Whether the rate is convex in u in every bin, so that whole bins are best."""
        return (
            bool(self.operating.links.rows(self.active).load.max() <= 1) and not self.links.is_joint
        )

    @cached_property
    def circles(self) -> Circles | None:
        """The cover, whose site numbers index `active`. None where no cover within the limit gives a bound."""
        if self.layout.sight:  # No circle keeps to one side of every shadow.
            return None
        # The paper's bound within a circle needs a weight for each site alone.
        if self.links.is_joint:
            return None
        curves = self.best_curves if self.covers_the_optimum else self.reference_curves
        return make_cover(self.active_layout, self.scenario.cover, curves[self.active])

    @cached_property
    def model_circles(self) -> Circles:
        """The cover or, failing one, points of the region. The best design is the same for any of them."""
        if self.circles is not None:
            return self.circles
        if self.links.is_joint:
            points = joint_points(self.active_layout, self.curves(self.reference)[self.active])
        else:
            points = self.layout.sample(_STAND_INS, np.random.default_rng(0))
        circles, sight = (
            make_circles(self.active_layout, points, np.zeros(len(points))),
            self.active_layout.sight,
        )
        seen = np.take_along_axis(sight.sees(points), circles.site, 1) if sight else 1
        return circles._replace(factor=circles.factor * seen)

    def cover_bound(self, bounds: np.ndarray) -> float | None:
        """In metres, from `circle_bounds`. None where those are not a cover's, or are infinite."""
        return (
            float(np.sqrt(bounds.max()))
            if self.circles is not None and np.isfinite(bounds.max())
            else None
        )

    def circle_bounds(self, curves: Curves) -> np.ndarray:
        """`(circles,)`, m^2: an upper bound on the squared error within each of `model_circles`."""
        if isinstance(curves, JointCurves):
            return (
                position_error(self.active_layout, curves[self.active], self.model_circles.centre)
                ** 2
            )
        return circle_bounds(self.active_layout, self.model_circles, curves[self.active])

    def prices(self, curves: Curves, point: np.ndarray) -> np.ndarray:
        """`(sites,)`, m per bit/s/Hz: how fast the error at `point` falls with each capacity.

        A design that is short of the best is taken to stay short by the same factor.
        """
        if isinstance(curves, JointCurves):
            return joint_prices(self.layout, curves, self.capacity, point)
        gain = self.layout.gain(self.layout.heard(point).distance)
        if self.links.is_linear:
            best, slope = gain * self.optimum.upper_bound, gain * self.optimum.slope
        else:
            links, steps = self.operating.links, np.outer([1 - _NUDGE, 1 + _NUDGE], self._priced)
            model = links.signal_model
            energies = (
                links.energy(model.widened(self.operating, self.ideal, capacity), gain)
                for capacity in steps
            )
            less, more = (
                np.array([model.assess(row)[0].value for row in energy]) for energy in energies
            )
            best, slope = (
                (more + less) / 2 * (self.capacity > 0),
                (more - less) / (steps[1] - steps[0]),
            )
        held = curves.at(gain)
        gain = np.maximum(gain, 1e-300)
        precision, gradient = precision_tangent(self.layout, Curves(held / gain), point[None])
        reached = np.divide(held, best, out=np.ones_like(best), where=best > 0)
        return 0.5 * precision[0] ** -1.5 * gradient[0] / gain * slope * reached * self.rate_scale

    def gap(self, information: np.ndarray) -> float:
        """How far the error can be above that of the best design, as a ratio less one.

        That is at any point where the links are linear, and otherwise at the gains of `operating`.
        """
        with np.errstate(divide="ignore"):
            shortfall = np.sqrt(self.optimum.upper_bound[self.active] / information[self.active])
        return max(relative_gap(float(ratio), 1.0) for ratio in (shortfall.min(), shortfall.max()))
