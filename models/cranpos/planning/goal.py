"""The error that a plan is held to: at points, as linear ceilings on precision, and as a proof."""

from typing import NamedTuple

import numpy as np

from cranpos.design.outages import dearest, without
from cranpos.geometry.error import errors_without_each, fisher
from cranpos.geometry.layout import Layout
from cranpos.geometry.worst_case import WorstCase, worst_case
from cranpos.links.curves import Curves
from cranpos.links.spectra import blocks

_TRACE = 1e-6  # Of its weight. Even a site that is off counts for this in a tangent, so that a blind spot has one.
_FAILURES = 2  # At each point, this many of the dearest get a tangent.


class Goal(NamedTuple):
    """The worst error over the layout's area, where any `outages` of the sites fail."""

    layout: Layout
    outages: int = 0

    @property
    def needed(self) -> int:
        return min(self.layout.needed, len(self.layout.sites)) + self.outages

    def errors(self, curves: Curves, connected: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`(points,)`, m. A site counts as far as it is `connected`, `(sites,)`."""
        sites = np.flatnonzero(connected)
        layout, curves, connected, squared = (
            self.layout.only(sites),
            curves[sites],
            connected[sites],
            np.empty(len(points)),
        )
        for block in blocks(len(points), len(curves)):
            ex, ey, distance = layout.heard(points[block])
            weight = connected * layout.weight(distance, curves)
            matrix = fisher(weight, ex, ey, layout.unknown_clock)
            found = (
                errors_without_each(matrix, weight, layout.unknown_clock).max(axis=1)
                if self.outages
                else matrix.squared_error()
            )
            squared[block] = np.where(np.isfinite(distance) @ (connected * 1.0) > self.needed - 0.5, found, np.inf)
        return np.sqrt(squared)

    def worth(self, curves: Curves, connected: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each `(rows, sites)`: distances; and factors whose sum with any weights is a ceiling on the precision."""
        (ex, ey, distance), clock = self.layout.heard(points), self.layout.unknown_clock
        weight = np.maximum(connected, _TRACE) * self.layout.weight(distance, curves)
        if self.outages:
            failed = np.lexsort((-weight, -errors_without_each(fisher(weight, ex, ey, clock), weight, clock)), axis=1)
            ex, ey, distance, weight = (np.repeat(part, _FAILURES, axis=0) for part in (ex, ey, distance, weight))
            cells = np.arange(len(weight)), failed[:, :_FAILURES].ravel()
            distance[cells], weight[cells] = np.inf, 0
        matrix = fisher(weight, ex, ey, clock)
        usable = matrix.major > 0
        return distance[usable], matrix.leverage()[usable]

    def prove(self, curves: Curves, tolerance: float) -> WorstCase:
        """Raises SolveError at a blind spot."""
        if not self.outages:
            return worst_case(self.layout, curves, tolerance)
        proofs = [without(self.layout, curves, site, tolerance) for site in dearest(self.layout, curves)]
        worst = max(proofs, key=lambda proof: proof.ceiling_m)
        return worst._replace(
            hot_points=np.vstack([p.hot_points for p in proofs if p.ceiling_m > 0.9 * worst.ceiling_m])
        )
