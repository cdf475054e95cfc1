"""Fisher information for an unknown waveform, which only pairs of sites have. docs/unknown-waveforms.md derives it.

At a tone where site j keeps the signal-to-noise ratio x_j, and X is their sum, each pair of sites has the information
2 x_i x_j / (1 + X) about the difference of its phases. Shares are nested, so a pair has the smaller one in common.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cranpos.errors import BlindSpot
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import (
    Fisher,
    centred_directions,
    diagonalized,
    position_information,
)
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sampling import samples
from cranpos.physics.geometry.worst_case import (
    _FIRST_SAMPLE,
    _LOOSEST_TOLERANCE,
    _NEAR_WORST,
    WorstCase,
    search_region,
    worst_case,
)
from cranpos.physics.links import Allocation, Links
from cranpos.physics.numerics import blocks
from cranpos.physics.site_pairs import (
    Layers,
    attenuation,
    from_the_end,  # noqa: F401  moved
    pair_information,
    ranges_from,
    tone_snr,
    wavenumber,  # noqa: F401  moved
)


@dataclass(frozen=True, eq=False)
class JointCurves(Curves):
    """As curves, it is each site's information were the waveform known. `range_information` gives what there is.

    A site whose level is 0 sends nothing.
    """

    links: Links = field(kw_only=True)
    allocation: Allocation = field(kw_only=True)

    def __getitem__(self, which: Any) -> Curves:
        own = super().__getitem__(which)
        if own.level.ndim != 1:
            return own
        return replace(
            self, **vars(own), links=self.links.rows(which), allocation=self.allocation.rows(which)
        )

    def range_information(self, gain: np.ndarray, variance: float) -> np.ndarray:
        """`(points, sites, sites)`, 1/m^2, at `gain`, `(points, sites)`, with a timing error of `variance`, m^2."""
        links, (share, log_noise_ratio) = self.links, self.allocation
        layers, snr = (
            Layers.of(share * (self.level > 0)[:, None]),
            tone_snr(links, log_noise_ratio, gain),
        )
        found = ranges_from(links, pair_information(links, layers, snr)).information
        return found @ attenuation(found, variance) if variance else found


@position_information.register
def _from_pairs(curves: JointCurves, layout: Layout, points: np.ndarray) -> Fisher:
    ex, ey, distance = layout.heard(points)
    gain, width = (
        layout.gain(distance).reshape(-1, len(curves)),
        curves.allocation.share.size * len(curves) // 4,
    )
    parts = [
        curves.range_information(gain[block], layout.sync_error_m**2)
        for block in blocks(len(gain), width)
    ]
    information = np.concatenate(parts).reshape(*ex.shape, -1)
    return diagonalized(information, *centred_directions(information, ex, ey))


@search_region.register
def _sampled(curves: JointCurves, layout: Layout, tolerance: float) -> WorstCase:
    """The proof for a known waveform finds any blind spot, and the narrow ridges of error that a mesh could miss."""
    known = worst_case(layout, Curves(curves.level, curves.shapes, curves.row), _LOOSEST_TOLERANCE)
    suspects = np.vstack(
        [known.point_m, known.hot_points[:: len(known.hot_points) // _FIRST_SAMPLE + 1]]
    )
    points, errors = samples(layout, curves, suspects)
    (x, y), worst = points[0].tolist(), float(errors[0])
    if np.isinf(worst):
        error = BlindSpot(
            f"the sites cannot locate a target near ({x:.6g}, {y:.6g}): too few of those that hear it send tones in "
            "common, and the error has no bound."
        )
        error.point = (x, y)
        raise error
    return WorstCase(worst, (x, y), worst, points[errors**2 > _NEAR_WORST * worst**2])
