"""How much of an unknown waveform the sites keep, against the threshold for locating it."""

import numpy as np

from cranpos.physics.allocation import Allocation
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import error_sensitivity
from cranpos.physics.links import Links

# Where `kept_signal_db` is under this, noise can exceed the true peak. The value is from
# simulation: see docs/explanation/unknown-waveforms.md.
KEPT_SIGNAL_THRESHOLD_DB = 13.0
# This keeps the logarithm finite for a site that keeps nothing.
_MIN_KEPT_ENERGY = 1e-30


def kept_signal_db(
    layout: Layout, links: Links, allocation: Allocation, points: np.ndarray
) -> np.ndarray:
    """Return the SNR, in dB, of the fourth best site's correlation with all the other sites.

    The time of sending is unknown, so any three arrival times fit some position. It takes a fourth
    site to tell true peaks from noise. In a network of three sites, the weakest counts. `points`
    is `(points, 2)`, and the result is `(points,)`.
    """
    # This is that SNR in each bin, as a ratio: `(points, bins, sites)`.
    energy_by_bin = error_sensitivity(layout, links, allocation, points).energy
    site_energy = energy_by_bin.sum(axis=1)  # (points, sites)
    rank = min(layout.sites_needed, len(layout.sites))
    energy = np.sort(site_energy, axis=1)[:, -rank]
    return 10 * np.log10(energy + _MIN_KEPT_ENERGY)
