"""The error that a plan is held to: at points, as linear ceilings on precision, and as a proof."""

from typing import NamedTuple

import numpy as np

from cranpos.geometry.error import fisher
from cranpos.geometry.layout import Layout
from cranpos.geometry.worst_case import WorstCase, worst_case
from cranpos.links.curves import Curves
from cranpos.links.spectra import blocks

_TRACE = 1e-6  # Of its weight. Even a site that is off counts for this in a tangent, so that a blind spot has one.


class Goal(NamedTuple):
    layout: Layout

    def errors(self, curves: Curves, connected: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`(points,)`, m. A site counts as far as it is `connected`, `(sites,)`."""
        squared = np.empty(len(points))
        for block in blocks(len(points), len(curves)):
            ex, ey, distance = self.layout.sightlines(points[block])
            weight = connected * self.layout.weight(distance, curves)
            squared[block] = fisher(weight, ex, ey, self.layout.unknown_clock).squared_error()
        return np.sqrt(squared)

    def worth(self, curves: Curves, connected: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each `(points, sites)`: distances; and factors whose sum with any weights is a ceiling on the precision."""
        ex, ey, distance = self.layout.sightlines(points)
        weight = np.maximum(connected, _TRACE) * self.layout.weight(distance, curves)
        return distance, fisher(weight, ex, ey, self.layout.unknown_clock).leverage()

    def prove(self, curves: Curves, tolerance: float) -> WorstCase:
        """Raises SolveError at a blind spot."""
        return worst_case(self.layout, curves, tolerance)
