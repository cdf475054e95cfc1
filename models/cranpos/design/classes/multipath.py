"""A known waveform outside the paper's setting: under multipath, or through an adaptive quantizer.

No allocation is then the best at every path gain. Each site designs for one gain, its operating
point, and minimizes the variance of its range there plus a penalty for sidelobes.
"""

from typing import ClassVar

import numpy as np

from cranpos.design.filter_iteration import (
    best_allocation,
    information_upper_bound,
    majorizer_weights,
    minimize_majorizer,
)
from cranpos.design.gap import relative_gap
from cranpos.design.multipath_bound import error_lower_bound
from cranpos.design.operating_point import OperatingPoint, make_operating_point
from cranpos.design.problem import EvaluatedDesign, Problem
from cranpos.design.sample_points import hardest_points
from cranpos.design.waterfilling.optimum import Optimum, waterfill
from cranpos.design.whole_tones import even_in_whole_tones, round_to_whole_tones
from cranpos.physics.allocation import Allocation
from cranpos.physics.band import tone_counts
from cranpos.physics.curves import InformationCurves
from cranpos.physics.line_of_sight import LineOfSightWithSidelobes
from cranpos.physics.multipath import Multipath
from cranpos.physics.signal_model import SignalModel
from cranpos.scenario.environments import environment_of
from cranpos.scenario.schema import Scenario

# The relative step in capacity of the central difference that gives a price. It is well above the
# noise of the search for an optimum.
_PRICE_STEP = 0.02
# A second lower bound costs another optimization, and is tried only if the first leaves this gap.
_GAP_WORTH_A_SECOND_BOUND = 0.02
# This avoids 0 / 0 for a site whose weights are all 0.
_MIN_WEIGHT = 1e-300


class MultipathProblem(Problem):
    """A known waveform under multipath.

    Its methods are numerical, and need only the `range_accuracy` of the signal model. So a subclass
    with another `signal_model` is a complete problem class.
    """

    signal_model: ClassVar[type[SignalModel]] = Multipath
    needs_whole_tones = True

    @classmethod
    def applies_to(cls, scenario: Scenario) -> bool:
        return scenario.signal.known and environment_of(scenario).has_multipath

    def find_operating_point(self) -> OperatingPoint:
        return make_operating_point(
            self.layout, self.links, self.capacity_per_tone, lift_weak_sites=True
        )

    def information(self, allocation: Allocation) -> np.ndarray:
        cost = self.operating.cost(self.at_operating_gain(allocation))
        return 1 / (cost.total * self.operating.gain)

    def optimize_sites(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        allocation = best_allocation(operating, capacity)
        upper_bound, slope = information_upper_bound(operating, allocation, capacity)
        return Optimum(allocation=allocation, upper_bound=upper_bound, slope=slope)

    def even(self) -> Allocation:
        counts = tone_counts(self.scenario)
        return self.at_peak_gain(even_in_whole_tones(self.operating, self.capacity, counts))

    def buildable(self, allocation: Allocation) -> Allocation:
        """Return the allocation in whole tones. A site gets the even design if that is better."""
        counts = tone_counts(self.scenario)
        unrounded = self.at_operating_gain(allocation)
        return self.at_peak_gain(
            round_to_whole_tones(self.operating, unrounded, self.capacity, counts)
        )

    def design_gap(self, design: EvaluatedDesign) -> float:
        """Return the gap among the designs whose sidelobe penalty is no greater at any site."""
        worst_case_m = float(design.worst_case_bound.upper_bound_m)
        capacity = self.capacity * self.rate_scale
        points = hardest_points(
            self.layout, self.best_curves, design.worst_case_bound.near_worst_points
        )
        sidelobes = self.operating.cost(self.at_operating_gain(design.allocation)).sidelobes

        def lower_bound_m(tangent_at: Allocation, points: np.ndarray) -> float:
            return error_lower_bound(
                self.layout, self.operating, capacity, sidelobes, tangent_at, points
            )

        bound_m = lower_bound_m(self.at_operating_gain(self.optimum.allocation), points)
        if worst_case_m > bound_m * (1 + _GAP_WORTH_A_SECOND_BOUND):
            tangent_at = self._optimum_for_point(points[0], capacity)
            bound_m = max(bound_m, lower_bound_m(tangent_at, points[:1]))
        return relative_gap(worst_case_m, bound_m)

    def _optimum_for_point(self, point: np.ndarray, capacity: np.ndarray) -> Allocation:
        """Return the best design for a target at `point`, as it stands at the operating gains."""
        # Obstacles are ignored, because a site cannot be optimized for a gain of 0. The result
        # only places the tangents of the lower bound, which is valid for any allocation.
        gain = self.layout.gain(self.layout.sightlines(point).distance_m)
        links = self.operating.links
        at_point = OperatingPoint(links.at_gain(gain), gain, penalizes_sidelobes=False)
        return at_point.links.restate_allocation(
            links, self.optimize_sites(at_point, capacity).allocation
        )

    def prices(self, curves: InformationCurves, point: np.ndarray) -> np.ndarray:
        gain = self.layout.gain(self.layout.obstructed_sightlines(point).distance_m)
        lower_capacity = (1 - _PRICE_STEP) * self.capacity_per_tone
        higher_capacity = (1 + _PRICE_STEP) * self.capacity_per_tone
        lower = self._information_with_capacity(lower_capacity, gain)
        higher = self._information_with_capacity(higher_capacity, gain)
        max_information = (higher + lower) / 2 * (self.capacity > 0)
        slope = (higher - lower) / (higher_capacity - lower_capacity)
        return self.chain_prices(curves, point, max_information, slope)

    def _information_with_capacity(self, capacity: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Return the optimum's information at `gain`, after one step to a nearby `capacity`."""
        links = self.operating.links
        weights = majorizer_weights(
            self.operating.cost(self.optimum_at_operating_gain),
            self.optimum_at_operating_gain.kept_fraction,
        )
        allocation = minimize_majorizer(links, np.maximum(weights, _MIN_WEIGHT), capacity)
        energy = links.energy(allocation, gain)
        # A price is a slope of the error bound, which does not count the penalty on sidelobes.
        return np.array([links.signal_model.range_accuracy(row)[0].value for row in energy])


class SidelobeLimitedProblem(MultipathProblem):
    """A known waveform without multipath, but with an adaptive quantizer or blocked links.

    The information is the paper's. The design keeps its sidelobes low, as it does under multipath.
    """

    signal_model = LineOfSightWithSidelobes

    @classmethod
    def applies_to(cls, scenario: Scenario) -> bool:
        return scenario.signal.known

    def optimize_sites(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        if operating.penalizes_sidelobes:
            return super().optimize_sites(operating, capacity)
        # Without the penalty, the cost is the paper's variance, which water-filling minimizes.
        return waterfill(operating.links, capacity)
