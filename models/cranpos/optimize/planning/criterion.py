"""The error that a plan is held to: the worst over an area, and over the failure of any one site.

`ErrorCriterion` gives that error at points, its tangents for the master problem, and a proof of
its maximum over the area.

`curves` give each site's information about range against its path gain (physics/curves.py). A
site's weight at a point is the inverse variance of its range there. To prove a worst case is to
compute an upper bound on the error that holds at every point of the area.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.outages import critical_sites, worst_case_without
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import fisher_from_weights, leave_one_out_errors
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.worst_case import WorstCase, worst_case
from cranpos.physics.numerics import chunk_slices

# In a tangent, even a site that is off keeps this share of its weight. Otherwise the Fisher matrix
# at a blind spot would be singular, and give no tangent.
_MIN_CONNECTION = 1e-6
# At each point, this many of the worst failures get a tangent. Guarding against the worst one
# makes the next the worst.
_FAILURES_PER_POINT = 2
# A failure adds its worst points to a proof if its error is above this fraction of the largest.
_NEAR_WORST_FRACTION = 0.9


class PrecisionTangents(NamedTuple):
    """Tangents of the precision, 1 / error^2, in the sites' Fisher weights. Each row is one.

    For any weights, the sum along a row of leverage times weight is an upper bound on the precision
    at that row's point.
    """

    distance_m: np.ndarray  # (rows, sites), infinite for a site that is blocked or has failed
    leverage: np.ndarray  # (rows, sites): the derivative of the precision by the site's weight


class ErrorCriterion(NamedTuple):
    """The worst error over the layout's area, if any `outages` of the sites fail (0 or 1)."""

    layout: Layout
    outages: int = 0

    @property
    def sites_needed(self) -> int:
        """The number of connected sites that must see each point."""
        return min(self.layout.sites_needed, len(self.layout.sites)) + self.outages

    def without_outages(self) -> "ErrorCriterion":
        """Return the criterion for the same area, with every site working."""
        return self._replace(outages=0)

    def errors(
        self, curves: InformationCurves, connected: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """Return the error in metres at each of `points`, `(points, 2)`.

        Each site's weight is multiplied by `connected`, `(sites,)`, which is a mask or a share.
        The error is infinite where too few sites see the point.
        """
        sites = np.flatnonzero(connected)
        layout = self.layout.select_sites(sites)
        curves = curves[sites]
        connected = connected[sites].astype(float)

        squared_error = np.empty(len(points))
        for block in chunk_slices(len(points), len(curves)):
            ex, ey, distance_m = layout.obstructed_sightlines(points[block])
            weight = connected * layout.weight(distance_m, curves)
            matrix = fisher_from_weights(weight, ex, ey, layout.unknown_clock)
            if self.outages:
                block_error = leave_one_out_errors(matrix, weight, layout.unknown_clock).max(axis=1)
            else:
                block_error = matrix.squared_error()
            sites_in_sight = np.isfinite(distance_m) @ connected
            # Sites that are connected in part make the count a fraction, so it is rounded.
            is_seen = sites_in_sight > self.sites_needed - 0.5
            squared_error[block] = np.where(is_seen, block_error, np.inf)
        return np.sqrt(squared_error)

    def tangents(
        self, curves: InformationCurves, connected: np.ndarray, points: np.ndarray
    ) -> PrecisionTangents:
        """Return the tangents of the precision at `points`, for the same arguments as `errors`."""
        unknown_clock = self.layout.unknown_clock
        ex, ey, distance_m = self.layout.obstructed_sightlines(points)
        weight = np.maximum(connected, _MIN_CONNECTION) * self.layout.weight(distance_m, curves)

        if self.outages:
            matrix = fisher_from_weights(weight, ex, ey, unknown_clock)
            error_without = leave_one_out_errors(matrix, weight, unknown_clock)
            # The failures are sorted by falling error, and ties by the site's falling weight.
            worst_first = np.lexsort((-weight, -error_without), axis=1)
            failed_site = worst_first[:, :_FAILURES_PER_POINT].ravel()

            # Each point gets one row for each of its failures.
            ex = np.repeat(ex, _FAILURES_PER_POINT, axis=0)
            ey = np.repeat(ey, _FAILURES_PER_POINT, axis=0)
            distance_m = np.repeat(distance_m, _FAILURES_PER_POINT, axis=0)
            weight = np.repeat(weight, _FAILURES_PER_POINT, axis=0)
            rows = np.arange(len(weight))
            distance_m[rows, failed_site] = np.inf
            weight[rows, failed_site] = 0

        matrix = fisher_from_weights(weight, ex, ey, unknown_clock)
        # `major` is the larger eigenvalue. A point without any information gives no row.
        has_tangent = matrix.major > 0
        return PrecisionTangents(
            distance_m=distance_m[has_tangent], leverage=matrix.precision_gradient()[has_tangent]
        )

    def prove(self, curves: InformationCurves, tolerance: float) -> WorstCase:
        """Return the worst case over the whole area, proven to a relative `tolerance`.

        Raises
        ------
        BlindSpot
            If the error is infinite at some point.
        ProofGaveUp
            If no bound could be proven. The error may still be finite, and even small.
        SolveError
            If a failure leaves sites whose geometry cannot locate, such as too few of them.
        """
        if not self.outages:
            return worst_case(self.layout, curves, tolerance)

        proofs = [
            worst_case_without(self.layout, curves, site, tolerance)
            for site in critical_sites(self.layout, curves)
        ]
        worst = max(proofs, key=lambda proof: proof.upper_bound_m)
        near_worst_m = _NEAR_WORST_FRACTION * worst.upper_bound_m
        near_worst_points = [
            proof.near_worst_points for proof in proofs if proof.upper_bound_m > near_worst_m
        ]
        return worst._replace(near_worst_points=np.vstack(near_worst_points))
