"""The position error and its worst case for an unknown waveform.

Geometry takes a design in the form of its `InformationCurves`, and has two functions that depend on
their class: `position_information` and `search_region`. This module defines the class for an
unknown waveform, and registers its version of each function.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cranpos.errors import BlindSpot
from cranpos.physics.allocation import Allocation
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import (
    FisherMatrix,
    centred_directions,
    fisher_from_range_matrix,
    position_information,
)
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sampling import sample_errors
from cranpos.physics.geometry.worst_case import (
    LOOSEST_TOLERANCE,
    NEAR_WORST,
    WorstCase,
    search_region,
    worst_case,
)
from cranpos.physics.links import Links
from cranpos.physics.numerics import chunk_slices
from cranpos.physics.site_pairs import (
    ToneLayers,
    attenuation,
    eliminate_phases,
    pair_information,
    tone_snr,
)

# At most this many of the points that are worst for a known waveform are sampled. Each one costs
# an evaluation of all pairs of sites.
_MAX_SEED_POINTS = 300


@dataclass(frozen=True, eq=False)
class UnknownWaveformCurves(InformationCurves):
    """A design for an unknown waveform, whose information belongs to pairs of sites.

    The inherited curves are each site's information if the waveform were known, which is an upper
    bound. `range_information` gives the true information. A site whose level is 0 sends nothing.
    """

    links: Links = field(kw_only=True)
    allocation: Allocation = field(kw_only=True)

    def __getitem__(self, which: Any) -> InformationCurves:
        curves = super().__getitem__(which)
        if curves.level.ndim != 1:
            # The result is not one set of sites, so only the upper bound carries over.
            return curves
        return UnknownWaveformCurves(
            level=curves.level,
            shapes=curves.shapes,
            shape_row=curves.shape_row,
            links=self.links.select_sites(which),
            allocation=self.allocation.select_sites(which),
        )

    def range_information(self, gain: np.ndarray, timing_variance_m2: float) -> np.ndarray:
        """Return the Fisher matrix of the sites' ranges, `(points, sites, sites)`, in 1/m^2.

        `gain` is `(points, sites)`. Every site has a timing error of the given variance.
        """
        is_sending = self.level > 0
        layers = ToneLayers.from_shares(self.allocation.share * is_sending[:, None])
        snr = tone_snr(self.links, self.allocation.log_noise_ratio, gain)
        pairs = pair_information(self.links, layers, snr)
        information = eliminate_phases(self.links, pairs).matrix
        if timing_variance_m2:
            return information @ attenuation(information, timing_variance_m2)
        return information


@position_information.register
def _information_from_pairs(
    curves: UnknownWaveformCurves, layout: Layout, points: np.ndarray
) -> FisherMatrix:
    """Return J = E' F E, where F is the full matrix of information about the ranges."""
    ex, ey, distance_m = layout.obstructed_sightlines(points)
    gain = layout.gain(distance_m).reshape(-1, len(curves))
    # A point takes bins * sites^2 elements. The chunks are four times the usual size.
    elements_per_point = curves.allocation.share.size * len(curves)
    matrices = [
        curves.range_information(gain[chunk], layout.sync_error_m**2)
        for chunk in chunk_slices(len(gain), elements_per_point // 4)
    ]
    information = np.concatenate(matrices).reshape(*ex.shape, -1)
    ex, ey = centred_directions(information, ex, ey)
    return fisher_from_range_matrix(information, ex, ey)


@search_region.register
def _sample_worst_case(
    curves: UnknownWaveformCurves, layout: Layout, tolerance: float
) -> WorstCase:
    """Return the worst case that sampling finds. It is not proven, and ignores `tolerance`."""
    # The proof for a known waveform finds any blind spot of the geometry, and the narrow ridges of
    # error that a mesh could miss.
    known_curves = InformationCurves(
        level=curves.level, shapes=curves.shapes, shape_row=curves.shape_row
    )
    known = worst_case(layout, known_curves, LOOSEST_TOLERANCE)
    stride = len(known.near_worst_points) // _MAX_SEED_POINTS + 1
    seed_points = np.vstack([known.point_m, known.near_worst_points[::stride]])

    points, errors_m = sample_errors(layout, curves, seed_points)
    x, y = points[0].tolist()
    worst_m = float(errors_m[0])
    if np.isinf(worst_m):
        error = BlindSpot(
            f"the sites cannot locate a target near ({x:.6g}, {y:.6g}): too few of those that "
            "hear it send tones in common, and the error has no bound."
        )
        error.point = (x, y)
        raise error
    return WorstCase(
        upper_bound_m=worst_m,
        point_m=(x, y),
        error_at_point_m=worst_m,
        near_worst_points=points[errors_m**2 > NEAR_WORST * worst_m**2],
    )
