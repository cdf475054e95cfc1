"""Fisher information for an unknown waveform, which only pairs of sites have. docs/unknown-waveforms.md derives it.

At a tone where site j keeps the signal-to-noise ratio x_j, and X is their sum, each pair of sites has the information
2 x_i x_j / (1 + X) about the difference of its phases. Shares are nested, so a pair has the smaller one in common.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cranpos.physics.curves import Curves
from cranpos.physics.links import Allocation, Links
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
