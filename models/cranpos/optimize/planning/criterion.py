"""The error that a plan is held to: at points, as linear upper bounds on precision, and as a proof."""

from typing import NamedTuple

import numpy as np

from cranpos.design.outages import critical_sites, worst_case_without
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import errors_without_each, fisher
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.worst_case import WorstCase, worst_case
from cranpos.physics.links import blocks

# Of its weight. Even a site that is off counts for this in a tangent, so that a blind spot has one.
_TRACE = 1e-6
# At each point, the worst failures that get a tangent. Guarding against one makes the next the worst.
_FAILURES = 2


class ErrorCriterion(NamedTuple):
    """The worst error over the layout's area, where any `outages` of the sites fail."""

    layout: Layout
    outages: int = 0

    @property
    def needed(self) -> int:
        """How many sites must see a point."""
        return min(self.layout.needed, len(self.layout.sites)) + self.outages

    def errors(self, curves: Curves, connected: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`(points,)`, m. A site counts as far as it is `connected`, `(sites,)`."""
        sites = np.flatnonzero(connected)
        layout, curves, connected = self.layout.only(sites), curves[sites], connected[sites]
        squared = np.empty(len(points))
        for block in blocks(len(points), len(curves)):
            ex, ey, distance = layout.heard(points[block])
            weight = connected * layout.weight(distance, curves)
            matrix = fisher(weight, ex, ey, layout.unknown_clock)
            found = (
                errors_without_each(matrix, weight, layout.unknown_clock).max(axis=1)
                if self.outages
                else matrix.squared_error()
            )
            squared[block] = np.where(
                np.isfinite(distance) @ (connected * 1.0) > self.needed - 0.5, found, np.inf
            )
        return np.sqrt(squared)

    def tangents(
        self, curves: Curves, connected: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tangents of the precision, 1 / error^2, at `points`: distances (m) and leverages, each `(rows, sites)`.

        For any Fisher weights, the sum of leverage times weight along a row is an upper bound on the precision.
        """
        (ex, ey, distance), clock = self.layout.heard(points), self.layout.unknown_clock
        weight = np.maximum(connected, _TRACE) * self.layout.weight(distance, curves)
        if self.outages:
            failed = np.lexsort(
                (-weight, -errors_without_each(fisher(weight, ex, ey, clock), weight, clock)),
                axis=1,
            )
            ex, ey, distance, weight = (
                np.repeat(part, _FAILURES, axis=0) for part in (ex, ey, distance, weight)
            )
            cells = np.arange(len(weight)), failed[:, :_FAILURES].ravel()
            distance[cells], weight[cells] = np.inf, 0
        matrix = fisher(weight, ex, ey, clock)
        usable = matrix.major > 0
        return distance[usable], matrix.leverage()[usable]

    def prove(self, curves: Curves, tolerance: float) -> WorstCase:
        """The worst case over the whole area, to a relative `tolerance`. Raises SolveError at a blind spot."""
        if not self.outages:
            return worst_case(self.layout, curves, tolerance)
        proofs = [
            worst_case_without(self.layout, curves, site, tolerance)
            for site in critical_sites(self.layout, curves)
        ]
        worst = max(proofs, key=lambda proof: proof.ceiling_m)
        return worst._replace(
            hot_points=np.vstack(
                [p.hot_points for p in proofs if p.ceiling_m > 0.9 * worst.ceiling_m]
            )
        )
