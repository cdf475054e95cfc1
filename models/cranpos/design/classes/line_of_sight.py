"""The paper's problem: a known waveform, heard over the direct path through a fixed quantizer.

A site's information is then proportional to its path gain. So one allocation is the best for every
position of the target, and water-filling finds it exactly.
"""

from functools import cached_property

import numpy as np

from cranpos.design.gap import relative_gap
from cranpos.design.operating_point import OperatingPoint
from cranpos.design.problem import EvaluatedDesign, Problem
from cranpos.design.waterfilling.optimum import Optimum, waterfill
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import even_allocation
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.physics.line_of_sight import LineOfSight
from cranpos.scenario.environments import environment_of
from cranpos.scenario.schema import Scenario

# A gap this large means that some site with capacity sends next to nothing. The worst case may
# hardly depend on that site, so the gap is then also computed from the worst case itself.
_UNINFORMATIVE_GAP = 100


class LineOfSightProblem(Problem):
    """A known waveform in free space, with a fixed quantizer."""

    signal_model = LineOfSight
    has_exact_optimum = True

    @classmethod
    def applies_to(cls, scenario: Scenario) -> bool:
        is_fixed = scenario.fronthaul.quantizer in (None, "fixed")
        return scenario.signal.known and is_fixed and environment_of(scenario).is_free_space

    def find_operating_point(self) -> OperatingPoint:
        """Return a gain of 1 for every site, since the gain makes no difference to the design."""
        return OperatingPoint(self.links, np.ones(len(self.capacity)))

    def information(self, allocation: Allocation) -> np.ndarray:
        return self.links.information(allocation)

    def optimize_sites(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        return waterfill(operating.links, capacity)

    def even(self) -> Allocation:
        return even_allocation(self.links, self.capacity)

    def renormalized_curves(
        self, allocation: Allocation, information: np.ndarray
    ) -> InformationCurves:
        # Without a table of shapes, a curve is `information` times the gain, which is exact here.
        return InformationCurves(information)

    @cached_property
    def best_curves(self) -> InformationCurves:
        return InformationCurves(self.optimum.upper_bound)

    def optimal_gap(self, is_plan: bool) -> float:
        return 0.01 if is_plan else 1e-4

    def design_gap(self, design: EvaluatedDesign) -> float:
        gap = self.gap(design.information)
        if gap <= _UNINFORMATIVE_GAP:
            return gap
        lower_bound_m = worst_case(self.layout, self.best_curves).error_at_point_m
        return min(gap, relative_gap(float(design.worst_case_bound.upper_bound_m), lower_bound_m))

    def prices(self, curves: InformationCurves, point: np.ndarray) -> np.ndarray:
        gain = self.layout.gain(self.layout.obstructed_sightlines(point).distance_m)
        max_information = gain * self.optimum.upper_bound
        return self.chain_prices(curves, point, max_information, gain * self.optimum.slope)
